"""The output folder: our files placed whole, and nothing else ever replaced or removed."""

import itertools
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fusiglm.core.errors import InputError, Problems, warn
from fusiglm.engine import digests
from fusiglm.io.bids_names import split_extension
from fusiglm.io.stored import record
from fusiglm.io.text import PARTIAL, json_bytes, replacing, write_atomically

EDITED, EARLIER = "edited", "earlier"


@dataclass(frozen=True)
class Output:
    """A file to publish: bytes, a file to copy, or None if it is in place already."""

    source: bytes | Path | None
    sha256: str
    step: str | None = None
    output: str | None = None
    custom: bool = False

    @classmethod
    def of(cls, content: bytes, step: str | None = None, output: str | None = None) -> "Output":
        return cls(content, digests.of_bytes(content), step, output)

    def listed(self) -> record.PublishedFile:
        file = record.PublishedFile(sha256=self.sha256, step=self.step, output=self.output)
        return file.model_copy(update={"custom": True}) if self.custom else file


def move_aside(path: Path, wanted: Path) -> Path:
    """Move a file to a name that no other content has: `wanted`, numbered if need be."""
    stem, extension = split_extension(wanted.name)
    numbered = (wanted.with_name(f"{stem}_{number}{extension}") for number in itertools.count(2))
    digest = digests.current(path) if path.is_file() else ""
    target = next(
        each
        for each in itertools.chain([wanted], numbered)
        if not os.path.lexists(each) or digests.current(each) == digest
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(path, target)
    return target


class OutputFolder:
    """Knows which files are ours from the record, and from a list that survives a killed run."""

    def __init__(self, path: Path) -> None:
        self.path, self._list = path, path / ".fusiglm" / "owned.json"
        self.owned: dict[str, list[str]] = {}  # the digests that we gave each file
        self.interrupted = False
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._list.read_bytes())
            self.owned, self.interrupted = dict(stored["files"]), stored["writing"]
        self.earlier: record.Record | None = None
        if (path / record.NAME).exists():
            try:
                self.earlier = record.load_record(path)
            except InputError as error:
                if record.NAME not in self.owned or "Upgrade" in str(error):
                    raise
            self.owned.setdefault(record.NAME, [])
        self.parts = self.earlier.parts if self.earlier else []
        self._own(self.parts)
        if self.interrupted:
            self.parts = [self._without_replaced(part) for part in self.parts]

    def _own(self, parts: Iterable[record.Part]) -> None:
        for name, file in (entry for part in parts for entry in part.outputs.items()):
            if not record.is_elsewhere(name):
                known = self.owned.setdefault(name, [])
                if not file.custom and file.sha256 not in known:
                    known.append(file.sha256)

    def _without_replaced(self, part: record.Part) -> record.Part:
        """Leave out the steps whose files a killed run had begun to replace."""
        spoilt = {
            file.step
            for name, file in part.outputs.items()
            if self.is_unedited(name) and self.digest(name) != file.sha256
        }
        outputs = {name: file for name, file in part.outputs.items() if file.step not in spoilt}
        return part.model_copy(update={"outputs": outputs})

    def digest(self, name: str) -> str | None:
        return digests.current(record.place_of(self.path, name))

    def exists(self, name: str) -> bool:
        return os.path.lexists(record.place_of(self.path, name))

    def is_unedited(self, name: str) -> bool:
        return self.digest(name) in self.owned.get(name, ())

    def refuse_foreign(self, wanted: dict[str, str | None]) -> None:
        """Stop if a file that we did not write has one of the names, and other content."""
        problems = Problems()
        for name, digest in wanted.items():
            if name in self.owned or not self.exists(name):
                continue
            if digest is None or self.digest(name) != digest:
                problems.add(
                    f"{self.path / name}: fusiglm did not write this file, and will not replace "
                    "it. Move it, or choose another output folder."
                )
        problems.raise_any()

    def _save_list(self, *, writing: bool) -> None:
        write_atomically(self._list, json.dumps({"writing": writing, "files": self.owned}).encode())

    def set_aside(self, name: str, folder: str) -> str:
        """Move a file to the same place below one of our folders, and return its new name."""
        target = move_aside(record.inside(self.path, name), self.path / folder / name)
        return target.relative_to(self.path).as_posix()

    def place(self, outputs: dict[str, Output]) -> None:
        fresh = {name: output for name, output in outputs.items() if output.source is not None}
        if self.interrupted:
            for partial in self.path.rglob(f".*{PARTIAL}"):
                partial.unlink(missing_ok=True)
            self.interrupted = False
        self.refuse_foreign({name: output.sha256 for name, output in fresh.items()})
        self.owned.setdefault(record.NAME, [])
        for name, output in fresh.items():
            self.owned[name] = [*self.owned.get(name, []), output.sha256]
        self._save_list(writing=True)
        for name, output in fresh.items():
            path, found = record.inside(self.path, name), self.digest(name)
            if found == output.sha256:
                continue
            if self.exists(name) and found not in self.owned[name]:
                warn(f"{path} had been edited. Your version is now {self.set_aside(name, EDITED)}.")
            with replacing(path) as partial:
                if isinstance(output.source, Path):
                    shutil.copyfile(output.source, partial)
                else:
                    partial.write_bytes(output.source or b"")

    def can_remove(self, name: str) -> bool:
        """Say whether a file is as we wrote it, and not reached through a link to elsewhere."""
        path = Path(os.path.realpath(record.inside(self.path, name)))
        return self.is_unedited(name) and path.is_relative_to(os.path.realpath(self.path))

    def remove(self, name: str) -> None:
        path = record.inside(self.path, name)
        path.unlink()
        with suppress(OSError):
            for folder in path.parents[: len(Path(name).parts) - 1]:
                folder.rmdir()

    def write_record(self, content: record.Record) -> None:
        """Replace the record, keeping the earlier one in the folder `provenance`."""
        path = self.path / record.NAME
        if path.exists():
            names = (
                self.path / "provenance" / f"provenance-{n:04d}.json" for n in itertools.count(1)
            )
            write_atomically(next(name for name in names if not name.exists()), path.read_bytes())
        write_atomically(path, json_bytes(content.to_json()))
        listed = {name for part in content.parts for name in part.outputs}
        # An edited file stays on the list, so that a later run sets it aside and does not refuse.
        self.owned = {
            name: known
            for name, known in self.owned.items()
            if name not in listed and self.exists(name)
        }
        self._own(content.parts)
        self._save_list(writing=False)
