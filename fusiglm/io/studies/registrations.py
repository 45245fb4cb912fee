"""The template and the transforms that a BIDS folder holds, found by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fusiglm.io.bids_names import entities_in, suffix_of
from fusiglm.io.studies.study import Run, Study, fill

_PLACES = ("derivatives", "derivatives/*", "derivatives/*/*", "derivatives/*/tpl-*/*")
# What `from-` may call the recordings' own space, and what it may call an anatomical scan.
_RECORDING = (
    "pwd",
    "fusi",
    "fus",
    "func",
    "bold",
    "boldref",
    "pwdref",
    "native",
    "scanner",
    "orig",
)
_ANATOMY = re.compile("angio|anat|T[12]w", re.I)
_NOT_ANATOMY = ("dseg", "probseg", "mask", "xfm")
_FIELDS = {"sub": "subject", "ses": "session", "task": "task", "run": "run", "pose": "pose"}


@dataclass(frozen=True)
class FoundRegistration:
    template: Path
    transforms: list[str]  # paths with {subject} and the like, the template's end first
    inverted: list[bool]
    atlas: Path | None


def _pattern(path: Path, root: Path, run: Run) -> str:
    text = path.relative_to(root).as_posix()
    for key in _FIELDS.keys() & run.entities.keys():
        pair = rf"(?<![^/_]){key}-{re.escape(run.entities[key])}(?![^/_])"
        text = re.sub(pair, f"{key}-{{{_FIELDS[key]}}}", text)
    return str(root / text)


@dataclass(frozen=True)
class _Step:
    """The transforms that carry every run's images from one named space to another."""

    pattern: str
    source: str | None
    target: str
    inverted: bool


def _steps(study: Study) -> list[_Step]:
    """Return each transform, as it is and then inverted."""
    root, first, found = study.path, study.runs[0], []
    for path in sorted(root.glob("derivatives/**/*_xfm.*")):
        named, pattern = entities_in(path.name), _pattern(path, root, first)
        is_own = all(first.entities.get(key, own) == own for key, own in named.items())
        if "to" not in named or path.suffix == ".json" or not is_own:
            continue
        if all(fill(pattern, run).is_file() for run in study.runs):
            # A file for points maps them as its name says, and one for images the other way.
            found.append(
                _Step(pattern, named.get("from"), named["to"], named.get("mode") == "points")
            )
    return found + [_Step(s.pattern, s.target, s.source, not s.inverted) for s in found if s.source]


def _chain_to(
    label: str, steps: Sequence[_Step], passed: tuple[str, ...] = ()
) -> list[_Step] | None:
    """Return the only way from the recordings to a space, with that space's end first."""
    leading = [step for step in steps if step.target == label and step.source not in passed]
    ways = []
    for step in leading:
        if step.source is None or step.source.lower() in _RECORDING:
            ways.append([step])
        elif rest := _chain_to(step.source, steps, (*passed, label)):
            ways.append([step, *rest])
    costs = [(len(way), sum(step.inverted for step in way)) for way in ways]
    return ways[costs.index(min(costs))] if ways and costs.count(min(costs)) == 1 else None


def _only_step(label: str, steps: Sequence[_Step]) -> list[_Step] | None:
    """Return a study's one transform, whatever it calls the recordings' space."""
    own = steps[: len({step.pattern for step in steps})]
    is_plain = all(label in (step.source, step.target) for step in own)
    leading = [step for step in own if step.target == label]
    if is_plain and len(leading) == 1 and not _ANATOMY.search(leading[0].source or ""):
        return leading
    return None


def find_registration(study: Study) -> FoundRegistration | None:
    """Find the one `tpl-<label>` image, and the `*_xfm` files that lead each run to it."""
    root = study.path
    if not root.is_dir() or any("space" in run.entities for run in study.runs):
        return None
    images = sorted(path for place in _PLACES for path in root.glob(f"{place}/tpl-*.nii*"))
    templates = [path for path in images if suffix_of(path.name) not in _NOT_ANATOMY]
    if len(templates) != 1:
        return None
    label, steps = entities_in(templates[0].name).get("tpl", ""), _steps(study)
    chain = _chain_to(label, steps) or _only_step(label, steps)
    if not chain or not any("{subject}" in step.pattern for step in chain):
        return None
    atlases = [path for path in images if suffix_of(path.name) == "dseg"]
    patterns, flags = [step.pattern for step in chain], [step.inverted for step in chain]
    return FoundRegistration(
        templates[0], patterns, flags, atlases[0] if len(atlases) == 1 else None
    )
