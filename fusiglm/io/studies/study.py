"""A study as a list of runs or maps, whichever form it came in."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fusiglm.core.errors import InputError, Problems, listing
from fusiglm.io.bids_names import same_label
from fusiglm.io.stored.record import RecordedRun, RecordedStudy
from fusiglm.io.text import file_size
from fusiglm.specs.model import ENTITIES, ModelSpec

POOLED = ("sub", "ses", "run")
_SHORT = {"subject": "sub", "session": "ses"}


def natural(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts 2 before 10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part) if index % 2 else -1, part) for index, part in enumerate(parts)]


@dataclass(frozen=True)
class Run:
    """One recording, or one map, with its BIDS entities and its files by role."""

    entities: dict[str, str]
    files: dict[str, Path]

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    @property
    def main(self) -> Path:
        return self.files.get("recording") or self.files["effect"]

    @property
    def analysis(self) -> tuple[tuple[str, str], ...]:
        """The entities whose different values are never pooled."""
        return tuple((key, value) for key, value in self.entities.items() if key not in POOLED)

    def order(self) -> list[Any]:
        labels = [self.entities.get(key, "") for key in POOLED]
        return [self.analysis, *map(natural, labels), natural(str(self.main))]


@dataclass(frozen=True)
class Study:
    path: Path  # the BIDS folder or the table
    runs: tuple[Run, ...]
    # Tables of covariates, each with the subject that it describes if it does not say.
    tables: dict[Path, str] = field(default_factory=dict)

    @property
    def of_maps(self) -> bool:
        return "effect" in self.runs[0].files

    @property
    def subjects(self) -> list[str]:
        return sorted({run.subject for run in self.runs}, key=natural)

    def analyses(self) -> list[list[Run]]:
        return list(group_by(self.runs, lambda run: run.analysis).values())

    def only(self, key: str, labels: Sequence[str], setting: str) -> "Study":
        """Keep the runs whose entity `key` has one of the labels, all of which must occur."""
        wanted = [label.removeprefix(f"{key}-") for label in labels]
        present = sorted(
            {run.entities[key] for run in self.runs if key in run.entities}, key=natural
        )
        chosen, problems = set(), Problems()
        for label in wanted:
            found = [label] if label in present else [p for p in present if same_label(p, label)]
            chosen |= set(found)
            if not found:
                problems.add(
                    f"{self.path}: no run has {key}-{label} (found: {listing(present)}). "
                    f"Correct {setting}."
                )
        problems.raise_any()
        if not chosen:
            raise InputError(f"{setting} is empty, so it selects no run. Remove it.")
        return replace(self, runs=tuple(r for r in self.runs if r.entities.get(key) in chosen))

    def selected(self, model: ModelSpec) -> "Study":
        """Keep the entities that a model names, and add its masks, regions and HRF to each run."""
        study, inputs = self, model.inputs
        for name in ENTITIES:
            if (labels := getattr(inputs, name)) is not None:
                study = study.only(_SHORT.get(name, name), labels, f"[inputs] {name}")
        shared = {role: getattr(inputs, role) for role in ("mask", "noise_mask", "regions")}
        shared = {role: text for role, text in shared.items() if text not in (None, "auto")}
        shared |= {"region_names": inputs.region_names} if inputs.region_names else {}
        shared |= {"hrf": model.hrf_file} if model.hrf_file and not self.of_maps else {}
        runs = [
            replace(
                run, files={role: _fill(text, run) for role, text in shared.items()} | run.files
            )
            for run in study.runs
        ]
        return replace(study, runs=tuple(runs))

    def require_files(self) -> None:
        for path in (path for run in self.runs for path in run.files.values()):
            file_size(path)

    def to_record(self) -> RecordedStudy:
        runs = [
            RecordedRun(
                entities=run.entities, files={role: str(path) for role, path in run.files.items()}
            )
            for run in self.runs
        ]
        tables = {str(path): subject for path, subject in self.tables.items()}
        return RecordedStudy(path=str(self.path), runs=runs, tables=tables)

    @classmethod
    def from_record(cls, stored: RecordedStudy, locate: Callable[[str], Path]) -> "Study":
        runs = [
            Run(run.entities, {role: locate(path) for role, path in run.files.items()})
            for run in stored.runs
        ]
        tables = {locate(path): subject for path, subject in stored.tables.items()}
        return cls(locate(stored.path), tuple(runs), tables)


def _fill(template: str, run: Run) -> Path:
    """Put a run's labels in the place of {subject}, {session} and the other entities."""
    for name in ENTITIES:
        template = template.replace(f"{{{name}}}", run.entities.get(_SHORT.get(name, name), ""))
    return Path(template)


def group_by(runs: Sequence[Run], key: Callable[[Run], Any]) -> dict[Any, list[Run]]:
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups
