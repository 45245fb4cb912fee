"""The files that a run publishes: their names, which are all different, and their sidecars."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from fusiglm.core.errors import listing, warn
from fusiglm.engine.lineage import branch_of
from fusiglm.engine.nodes.base import NodeMetadata, Publication
from fusiglm.engine.publishing.outputs import Output
from fusiglm.engine.publishing.publish import SIDECAR, Finished
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.record import FinishedStep, RecordedStudy
from fusiglm.io.studies.names import label, node_name, output_stem
from fusiglm.io.text import json_bytes

SECTIONS = ".fusiglm/report"
Branch: TypeAlias = tuple[str, ...]
Files: TypeAlias = dict[str, Output]


def _source_name(path: str, study: RecordedStudy | None) -> str:
    """Name a raw file without saying where the study is, which keeps the sidecars repeatable."""
    if study:
        root = os.path.dirname(study.path) if study.is_table else study.path
        if path.startswith(root + os.sep):
            return path[len(root) + 1 :].replace(os.sep, "/")
    return os.path.basename(path)


def _raw_sources(steps: Sequence[FinishedStep], study: RecordedStudy | None) -> dict[str, set[str]]:
    """Return, for each step, the raw files that it goes back to."""
    sources: dict[str, set[str]] = {}
    for step in steps:
        sources[step.name] = set()
        for file in step.used_files:
            own = sources[file.step] if file.step else {_source_name(file.path, study)}
            sources[step.name] |= own
    return sources


def entities_of_step(step: FinishedStep, node_metadata: NodeMetadata) -> dict[str, str]:
    given = step.settings.get("entities", {})
    return dict(node_metadata.entities) | {
        key: given[key] for key in node_metadata.open_entities if key in given
    }


def stem_of(entities: Mapping[str, str], place: Publication, metadata: Mapping[str, Any]) -> str:
    if place.hidden:
        return f"{SECTIONS}/{node_name(entities, place.ending)}"
    return output_stem(entities, place.ending.format_map(metadata))


def _step_files(
    step: FinishedStep, node_metadata: NodeMetadata, sources: set[str], variant: str | None
) -> Files:
    files, shared = {}, {}
    entities = entities_of_step(step, node_metadata) | ({"variant": variant} if variant else {})
    if node_metadata.publish and "metadata_file" in step.outputs:
        shared = json.loads(Path(step.outputs["metadata_file"].path).read_bytes())
    for name, place in node_metadata.publish.items():
        if name not in step.outputs:
            continue
        made, stem = step.outputs[name], stem_of(entities, place, shared)
        extension = split_extension(os.path.basename(made.path))[1]
        files[stem + extension] = Output(Path(made.path), made.sha256, step.name, name)
        if place.sidecar is not None:
            content = shared | dict(place.sidecar)
            content["Units"] = content.get("Units", "1").format(units=shared.get("Units"))
            sidecar = json_bytes(content | {"Sources": sorted(sources)})
            files[stem + ".json"] = Output.of(sidecar, step.name, SIDECAR + name)
    return files


def _clashes(branches: Mapping[Branch, Files], taken: Mapping[str, str]) -> dict[Branch, str]:
    """Return the branches that want a name which other content has, each with one such name."""
    # Some file systems take no account of case.
    contents = {name.lower(): {digest} for name, digest in taken.items()}
    wanted = [
        (branch, name, file.sha256)
        for branch, files in branches.items()
        for name, file in files.items()
        if not name.startswith(SECTIONS)
    ]
    for _, name, digest in wanted:
        contents.setdefault(name.lower(), set()).add(digest)
    return {branch: name for branch, name, _ in wanted if len(contents[name.lower()]) > 1}


def _variants(branches: Sequence[Branch], workflow: str, attempt: int) -> dict[Branch, str]:
    """Label branches by the nested workflows and iterables that tell them apart."""
    variants: dict[Branch, str] = {}
    for branch in sorted(branches):
        own = [part for part in branch if not all(part in other for other in branches)]
        name = label(" ".join(own or [workflow]))
        variants[branch] = name + (f"n{len(variants) + attempt}" if attempt else "")
    return variants


def _with_free_section_names(files: Files, placed: Files, taken: Mapping[str, str]) -> Files:
    """Rename the report's sections that differ where the results do not."""

    def digest_at(name: str) -> str | None:
        return placed[name].sha256 if name in placed else taken.get(name)

    renamed = {}
    for name, file in files.items():
        while digest_at(name) not in (None, file.sha256):
            name = f"{SECTIONS}/more_{name.removeprefix(f'{SECTIONS}/')}"
        renamed[name] = file
    return renamed


def published_files(
    run: Finished, taken: Mapping[str, str], workflow: str, study: RecordedStudy | None
) -> Files:
    """Return the files of a run's steps. Branches whose names clash are published as variants."""
    sources = _raw_sources(run.steps, study)
    members: dict[Branch, list[tuple[FinishedStep, NodeMetadata]]] = {}
    for step in run.steps:
        if node := run.nodes.get(step.name):
            members.setdefault(branch_of(node), []).append((step, node.metadata))

    def files_of(branch: Branch, variant: str | None) -> Files:
        each = (_step_files(s, meta, sources[s.name], variant) for s, meta in members[branch])
        return {name: file for files in each for name, file in files.items()}

    branches = {branch: files_of(branch, None) for branch in members}
    clashing, attempt = _clashes(branches, taken), 0
    variants: dict[Branch, str] = {}
    while more := _clashes(branches, taken):
        variants = _variants([*{*variants, *more}], workflow, attempt)
        branches |= {branch: files_of(branch, variant) for branch, variant in variants.items()}
        attempt += 1
    if variants:
        warn(
            f"different results would share names such as {min(clashing.values())}, so these were "
            f"published as the variants {listing(variants.values(), 4)}. If they are of different "
            "animals, connect each one's label to inputnode.subject."
        )
    placed: Files = {}
    for files in branches.values():
        placed |= _with_free_section_names(files, placed, taken)
    return placed
