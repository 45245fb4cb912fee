"""The output folder: our files placed whole, ours alone replaced or removed."""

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
from fusiglm.io.stored import record
from fusiglm.io.text import PARTIAL, json_bytes, replacing, write_atomically


@dataclass(frozen=True)
class Output:
    """A file to publish: bytes, a file to copy, or None if it is in place from an earlier run."""

    source: bytes | Path | None
    sha256: str
    step: str | None = None
    output: str | None = None

    @classmethod
    def of(cls, content: bytes, step: str | None = None, output: str | None = None) -> "Output":
        return cls(content, digests.of_bytes(content), step, output)


class OutputFolder:
    """Knows which files are ours from the record, and from a list that survives a killed run."""

    def __init__(self, path: Path) -> None:
        self.path, self._list = path, path / ".fusiglm" / "owned.json"
        self.owned: dict[str, list[str]] = {}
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
        for relative, entry in self.published.items():
            self.owned[relative] = [*self.owned.get(relative, []), entry.sha256]

    @property
    def published(self) -> dict[str, record.PublishedFile]:
        """The files that the earlier record lists."""
        return self.earlier.outputs if self.earlier else {}

    def refuse_foreign(self, wanted: dict[str, str | None]) -> None:
        """Stop if a file that we did not write has one of the names, and other content."""
        problems = Problems()
        for relative, digest in wanted.items():
            path = record.inside(self.path, relative)
            if (
                relative not in self.owned
                and os.path.lexists(path)
                and (digest is None or digests.current(path) != digest)
            ):
                problems.add(
                    f"{path}: fusiglm did not write this file, and will not replace it. "
                    "Move it, or choose another output folder."
                )
        problems.raise_any()

    def _save_list(self, *, writing: bool) -> None:
        write_atomically(self._list, json.dumps({"writing": writing, "files": self.owned}).encode())

    def place(self, outputs: dict[str, Output]) -> None:
        self.refuse_foreign({relative: output.sha256 for relative, output in outputs.items()})
        if self.interrupted:
            for partial in self.path.rglob(f".*{PARTIAL}"):
                partial.unlink(missing_ok=True)
            self.interrupted = False
        self.owned.setdefault(record.NAME, [])
        for relative, output in outputs.items():
            self.owned[relative] = [*self.owned.get(relative, []), output.sha256]
        self._save_list(writing=True)
        for relative, output in outputs.items():
            path = record.inside(self.path, relative)
            if output.source is None or digests.current(path) == output.sha256:
                continue
            with replacing(path) as partial:
                if isinstance(output.source, bytes):
                    partial.write_bytes(output.source)
                else:
                    shutil.copyfile(output.source, partial)

    def remove_all_but(self, wanted: Iterable[str]) -> None:
        root = os.path.realpath(self.path)
        for relative in self.owned.keys() - {*wanted, record.NAME}:
            path = record.inside(self.path, relative)
            found = digests.current(path)
            if found in self.owned[relative] and Path(os.path.realpath(path)).is_relative_to(root):
                path.unlink()
                with suppress(OSError):
                    for folder in path.parents[: len(Path(relative).parts) - 1]:
                        folder.rmdir()
            elif found:
                warn(f"{path} is from an earlier model, but was kept because it has been edited.")
            del self.owned[relative]

    def write_record(self, content: record.Record) -> None:
        """Replace the record, keeping the earlier one in the folder `provenance`."""
        path = self.path / record.NAME
        if path.exists():
            names = (
                self.path / "provenance" / f"provenance-{n:04d}.json" for n in itertools.count(1)
            )
            write_atomically(next(name for name in names if not name.exists()), path.read_bytes())
        write_atomically(path, json_bytes(content.to_json()))
        self.owned = {name: [entry.sha256] for name, entry in content.outputs.items()}
        self.owned[record.NAME] = []
        self._save_list(writing=False)
