"""Files checked against a provenance record, also after the study has moved."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath

from fusiglm.engine import digests
from fusiglm.io.bids_names import LABELLED, companions, is_from_raw, split_extension
from fusiglm.io.stored.record import FinishedStep, Origin, Part, place_of
from fusiglm.io.text import PathLike, absolute


def locator(record: Origin, study: PathLike | None) -> Callable[[str], Path]:
    """Return a function from recorded paths to where the files are, if the study has moved."""
    if study is None or record.study is None:
        return Path
    kind = PurePosixPath if record.study.path.startswith("/") else PureWindowsPath
    old, new = kind(record.study.path), absolute(study)
    old_root = old.parent if record.study.is_table else old
    new_root = new if new.is_dir() else new.parent

    def locate(recorded: str) -> Path:
        path = kind(recorded)
        if path == old and not new.is_dir():
            return new
        for ups, ancestor in enumerate([old_root, *old_root.parents]):
            if path.is_relative_to(ancestor):
                moved = absolute(
                    new_root.joinpath(*[".."] * ups, *path.relative_to(ancestor).parts)
                )
                # A file from outside the study, such as a mask, may have stayed where it was.
                return moved if not ups or not os.path.exists(recorded) else Path(recorded)
        return Path(recorded)

    return locate


def _faults(kind: str, files: Iterable[tuple[Path, str]], afresh: bool = True) -> Iterator[str]:
    """Name each file that does not have its expected digest."""
    for path, expected in files:
        if (found := digests.current(path, afresh=afresh)) != expected:
            yield f"{'changed' if found else 'missing'} {kind}: {path}"


def _was_read_at_first(sidecar: Path, path: Path) -> bool:
    """Say whether a record of version 1 would list a sidecar: only an image's, in its dataset."""
    return split_extension(path.name)[1] not in LABELLED and not is_from_raw(sidecar, path)


def changed_inputs(
    steps: Iterable[FinishedStep],
    locate: Callable[[str], Path],
    *,
    afresh: bool = True,
    all_sidecars: bool = True,
) -> list[str]:
    # Steps may have read different states of one file.
    read = dict.fromkeys(
        (locate(f.path), f.sha256) for s in steps for f in s.used_files if not f.step
    )
    faults, inputs = list(dict.fromkeys(_faults("input", read, afresh))), {path for path, _ in read}
    added = {
        other
        for path in inputs
        for other in companions(path)
        if other not in inputs and (all_sidecars or _was_read_at_first(other, path))
    }
    return faults + [f"new sidecar of an input: {path}" for path in sorted(added)]


def changed_outputs(part: Part, folder: Path) -> list[str]:
    outputs = ((place_of(folder, name), entry.sha256) for name, entry in part.outputs.items())
    return list(_faults("output", outputs))
