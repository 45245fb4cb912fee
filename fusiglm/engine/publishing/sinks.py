"""DataSink's files, placed by us: copied rather than linked, and never over a file of value."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import DataSink
from nipype.interfaces.base import isdefined
from nipype.utils.filemanip import get_related_files
from nipype.utils.misc import flatten

from fusiglm.core.errors import warn
from fusiglm.engine import digests
from fusiglm.engine.nodes.base import shortened
from fusiglm.engine.nodes.foreign import Outcome
from fusiglm.engine.publishing.outputs import EARLIER, EDITED, OutputFolder, move_aside
from fusiglm.engine.publishing.publish import Presenter
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored.record import MadeFile, is_elsewhere, name_in, place_of
from fusiglm.io.text import absolute, replacing

_LONGEST_TAG = 48


def _is_plain_sink(interface: Any) -> bool:
    """Say whether an interface only copies files to a local folder, as DataSink does."""
    if not isinstance(interface, DataSink):
        return False
    is_remote = str(interface.inputs.base_directory).lower().startswith("s3://")
    is_usual = type(interface)._list_outputs is DataSink._list_outputs
    return is_usual and not is_remote


def _base(sink: Any, cwd: Path) -> Path:
    given = [
        path for path in (sink.inputs.local_copy, sink.inputs.base_directory) if isdefined(path)
    ]
    return absolute(cwd.joinpath(*given[:1]))


def _copies(sink: Any, cwd: Path) -> Iterator[tuple[Path, Path]]:
    """Yield each file that a sink is given, and where Nipype's own rules put it."""
    top = _base(sink, cwd) / (sink.inputs.container or "")
    for key, value in sink.inputs._outputs.items():
        folder = top.joinpath(*(name for name in key.split(".") if not name.startswith("@")))
        for given in flatten(list(value) if isinstance(value, list | tuple) else [value]):
            if given is None or not isdefined(given):
                continue
            source = absolute(cwd / given)
            target = cwd / sink._substitute(os.path.join(folder, sink._get_dst(str(source))))
            if source.is_dir():
                files = sorted(path for path in source.rglob("*") if path.is_file())
                yield from ((path, target / path.relative_to(source)) for path in files)
            elif source.exists():
                pairs = zip(*(get_related_files(str(p)) for p in (source, target)), strict=False)
                related = [(Path(a), Path(b)) for a, b in pairs if a != str(source)]
                yield from [(source, target), *(pair for pair in related if pair[0].exists())]
            else:
                warn(f"the sink's input {key!r} is {given!r}, which is no file, and was left out.")


def _tagged(path: Path, tag: str) -> Path:
    stem, extension = split_extension(path.name)
    ending = shortened(re.sub(r"[^A-Za-z0-9-]+", "_", tag).strip("_"), _LONGEST_TAG)
    return path.with_name(f"{stem}_{ending}{extension}")


@dataclass(frozen=True)
class _Claim:
    source: Path
    digest: str
    tag: str  # what tells this file from another that wants its name


class Sinks:
    """Places the files of all the sinks of one run."""

    def __init__(
        self,
        workflow: str,
        folder: OutputFolder | None,
        presenter: Presenter,
        repeats: Path | None,
    ) -> None:
        self.workflow, self.out, self.repeats = workflow, folder and folder.path, repeats
        self.ours: dict[Path, set[str]] = {}  # the digests that this workflow gave each file
        self.data: dict[Path, Set[str]] = {}  # the paths and digests that each was made from
        self.read: set[str] = set()  # those that this run has read so far
        self.reserved: set[Path] = set()  # other analyses' results, and this run's inputs
        self.claims: dict[Path, _Claim | None] = {}  # None once two files have wanted the name
        self.moved: dict[str, str] = {}
        self.names: Mapping[Any, str] = {}
        if folder:
            self._note_earlier(folder, presenter)

    def _note_earlier(self, folder: OutputFolder, presenter: Presenter) -> None:
        for part in folder.parts:
            own, data = presenter.made(part), presenter.data_behind(part)
            for name, file in part.outputs.items():
                path = place_of(folder.path, name)
                if own and file.custom:
                    self.ours.setdefault(path, set()).add(file.sha256)
                    self.data[path] = data.get(file.step, set())
                else:
                    self.reserved.add(path)

    def take_over(self, names: Mapping[Any, str]) -> None:
        self.names = {node: name for node, name in names.items() if _is_plain_sink(node.interface)}
        for node in self.names:
            node.sinks, node.run_without_submitting, node.overwrite = self, True, True

    def note_inputs(self, node: Any) -> None:
        """Keep the sinks off the files that a step has read."""
        if self.names and not node.sinks:
            contents = getattr(node, "contents", None) or {}
            for entry in (entry for files in contents.values() for entry in files):
                self.reserved.add(Path(entry["path"]))
                self.read.update(entry.values())

    def recall(self, stored: dict[str, Any] | None) -> None:
        """Note what a sink placed last time, from its own record."""
        for made in (stored or {}).get("outputs", {}).values():
            self.ours.setdefault(Path(made["file"]), set()).add(made["sha256"])

    def _in_repeat(self, target: Path, base: Path) -> Path:
        """Keep a repeat's files in its own output folder."""
        if not self.repeats or not self.out or not is_elsewhere(name_in(self.out, target)):
            return target
        if not is_elsewhere(name := name_in(self.repeats, target)):
            return self.out / name
        start = base.parent if target.is_relative_to(base) else Path(target.anchor)
        return self.out / "sunk" / target.relative_to(start)

    def _copy(self, claim: _Claim, target: Path) -> None:
        found = digests.current(target)
        if found == claim.digest:
            return
        if os.path.lexists(target) and found not in self.ours.get(target, ()):
            kept = move_aside(target, target.parent / EDITED / target.name)
            warn(f"{target} was not as this workflow had left it. That version is now {kept}.")
        elif found and self.data.get(target) and self.read.isdisjoint(self.data[target]):
            kept = move_aside(target, target.parent / EARLIER / target.name)
            warn(f"{target} held a result of other data, which is now {kept}.")
        with replacing(target) as partial:
            shutil.copyfile(claim.source, partial)

    def _place(self, claim: _Claim, target: Path) -> Path:
        if target in self.reserved and digests.current(target) not in (None, claim.digest):
            free = _tagged(target, self.workflow)
            warn(f"{target} is an input or another analysis's result, so this one is {free.name}.")
            return self._place(claim, free)
        first = self.claims.setdefault(target, claim)
        if first and first.digest == claim.digest:
            self._copy(claim, target)
            return target
        warn(f"several files would be sunk as {target}, so each name tells its step.")
        if first:
            # Neither keeps the name, or it would go to whichever happened to finish first.
            self.claims[target] = None
            self.moved[str(target)] = str(self._place(first, _tagged(target, first.tag)))
            target.unlink()
        return self._place(claim, _tagged(target, claim.tag))

    def run(self, node: Any) -> Outcome:
        name = self.names.get(node) or ".".join(node.folder.parts[-4:])
        placed: dict[str, None] = {}
        wanted: dict[Path, int] = {}
        for source, target in _copies(node.interface, node.folder):
            target = self._in_repeat(absolute(target), _base(node.interface, node.folder))
            wanted[target] = wanted.get(target, 0) + 1
            tag = name if wanted[target] == 1 else f"{name} {wanted[target]}"
            placed[str(self._place(_Claim(source, digests.of_path(source), tag), target))] = None
        paths = [self.moved.get(path, path) for path in placed]
        outside = [path for path in paths if not Path(path).is_relative_to(node.folder)]
        if len(outside) < len(paths):
            warn(
                "this sink's files are in the work folder, which is disposable. Give it an "
                "absolute base_directory."
            )
        return Outcome({"out_file": paths}, dict.fromkeys(outside, "sunk"))

    def settled(self, outputs: dict[str, MadeFile]) -> dict[str, MadeFile]:
        """Return a sink's outputs where they are now, since a later sink may have moved some."""
        return {
            name: made.model_copy(update={"path": self.moved.get(made.path, made.path)})
            for name, made in outputs.items()
        }
