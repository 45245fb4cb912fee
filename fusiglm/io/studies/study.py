"""A study as a list of runs or maps, whichever form it came in."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from fusiglm.core.errors import InputError, Problems, listing
from fusiglm.io.bids_names import same_label
from fusiglm.io.stored.record import RecordedRun, RecordedStudy
from fusiglm.io.studies.signal_tables import needed_recordings
from fusiglm.io.text import file_size
from fusiglm.specs.model import ENTITIES, ModelSpec

# What a map is of, if an animal has several. No key in a file's name can have an underscore.
CONDITION = "map_of"
POOLED = ("sub", "ses", CONDITION, "run")
# The entities of the parts of one volume, which a template puts together.
_PARTS = ("pose", "chunk")
# It stands in the place of a template or a transform that is to be estimated.
AUTO = Path("auto")
_FROM_RIGS = ("recording", "events", "confounds")
_SHORT = {"subject": "sub", "session": "ses"}


def natural(text: str) -> list[tuple[int, str]]:
    """Return a key that sorts 2 before 10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part) if index % 2 else -1, part) for index, part in enumerate(parts)]


def numbered_roles(role: str, paths: Sequence[Path]) -> dict[str, Path]:
    """Return several files of one role, such as FSL's events or a chain of transforms."""
    return {role if n == 1 else f"{role} {n}": path for n, path in enumerate(paths, start=1)}


def with_role(files: Mapping[str, Any], role: str) -> list[Any]:
    return [path for name, path in files.items() if name.partition(" ")[0] == role]


def without_roles(files: Mapping[str, Any], *roles: str) -> dict[str, Any]:
    return {name: path for name, path in files.items() if name.partition(" ")[0] not in roles}


def one_or_all(files: Mapping[str, Any], role: str) -> Any:
    """Return the files of a role as a node takes them: none, one, or a list."""
    return with_role(files, role) if f"{role} 2" in files else files.get(role)


@dataclass(frozen=True)
class Unused:
    """A folder, file, row or column of a study that its analysis leaves out."""

    what: str
    why: str
    warns: bool = False  # whether it looks meant to be used

    def __str__(self) -> str:
        return f"left out {self.what}: {self.why}."


@dataclass(frozen=True)
class Run:
    """One recording, or one map, with its BIDS entities and its files by role."""

    entities: dict[str, str]
    files: dict[str, Path]
    # The files as they were given, if some of those above have been made from a rig's own.
    given: dict[str, Path] = field(default_factory=dict)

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
    def events(self) -> list[Path]:
        return with_role(self.files, "events")

    @property
    def confounds(self) -> list[Path]:
        return with_role(self.files, "confounds")

    @property
    def needed_files(self) -> list[Path]:
        """The files that must hold something. One of several files of events need not."""
        optional = self.events if len(self.events) > 1 else []
        return [path for path in self.files.values() if path not in (*optional, AUTO)]

    @property
    def analysis(self) -> tuple[tuple[str, str], ...]:
        """The entities whose different values are never pooled."""
        pooled = POOLED + (_PARTS if "template" in self.files else ())
        return tuple((key, value) for key, value in self.entities.items() if key not in pooled)

    def as_given(self) -> dict[str, Path]:
        """Return the files, with the rig's own in the place of what was made of them."""
        if not self.given:
            return self.files
        own = {r: path for r, path in self.given.items() if r.partition(" ")[0] in _FROM_RIGS}
        return own | without_roles(self.files, *_FROM_RIGS)

    def is_map_of(self, condition: str) -> bool:
        own = self.entities.get(CONDITION)
        return condition in (own, f"{self.entities.get('task')}.{own}")

    def order(self) -> list[Any]:
        labels = [self.entities.get(key, "") for key in POOLED]
        return [self.analysis, *map(natural, labels), natural(str(self.main))]


@dataclass(frozen=True)
class Study:
    path: Path  # the BIDS folder or the table
    runs: tuple[Run, ...]
    # Tables of covariates, each with the subject that it describes if it does not say.
    tables: dict[Path, str] = field(default_factory=dict)
    unused: tuple[Unused, ...] = ()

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
            if label in present and key != "run":
                chosen.add(label)
            elif found := [p for p in present if same_label(p, label)]:
                chosen.update(found)
            else:
                problems.add(
                    f"{self.path}: no run has {key}-{label} (found: {listing(present)}). "
                    f"Correct {setting}."
                )
        problems.raise_any()
        if not chosen:
            raise InputError(f"{setting} is empty, so it selects no run. Remove it.")
        return replace(self, runs=tuple(r for r in self.runs if r.entities.get(key) in chosen))

    def _narrowed(self, key: str, labels: Sequence[str], setting: str) -> "Study":
        """Select as `only` does, and note what that leaves out."""
        study = self.only(key, labels, setting)
        kept, why = {run.main for run in study.runs}, f"{setting} does not select it"
        lost = [] if key == "sub" else [s for s in self.subjects if s not in study.subjects]
        unused = [Unused(f"sub-{s}", f"{setting} selects none of its runs", True) for s in lost]
        unused += [Unused(run.main.name, why) for run in self.runs if run.main not in kept]
        return replace(study, unused=(*study.unused, *unused))

    def _excluding(self, items: Sequence[str]) -> "Study":
        """Leave out the runs that have all the labels of an item, such as sub-05_run-2."""
        gone: set[int] = set()
        problems = Problems()
        for item in items:
            if not (found := {id(run) for run in self.runs if _is_named_by(run, item)}):
                example = "_".join(map("-".join, _labels(self.runs[0]).items()))
                problems.add(
                    f"{self.path}: no run is named by {item!r}. Correct [inputs] exclude, with "
                    f"labels such as {example}."
                )
            gone |= found
        problems.raise_any()
        if len(gone) == len(self.runs):
            raise InputError(f"{self.path}: [inputs] exclude leaves no run. Shorten it.")
        why = "[inputs] exclude names it"
        unused = [Unused(run.main.name, why) for run in self.runs if id(run) in gone]
        runs = tuple(run for run in self.runs if id(run) not in gone)
        return replace(self, runs=runs, unused=(*self.unused, *unused))

    def _with_conditions_as_sessions(self) -> "Study":
        """Leave conditions to the session contrasts, if each session has only one."""
        kinds = {(r.analysis, r.subject, r.session, r.entities.get(CONDITION)) for r in self.runs}
        if len({kind[:3] for kind in kinds}) < len(kinds):
            return self
        runs = (
            replace(run, entities={k: v for k, v in run.entities.items() if k != CONDITION})
            for run in self.runs
        )
        return replace(self, runs=tuple(runs))

    def selected(self, model: ModelSpec) -> "Study":
        """Keep the entities that a model names, and add its masks, regions and HRF to each run."""
        inputs = model.inputs
        study = self._excluding(inputs.exclude or ())
        if model.session_contrasts:
            study = study._with_conditions_as_sessions()
        for name, labels in inputs.selection().items():
            study = study._narrowed(_SHORT.get(name, name), labels, f"[inputs] {name}")
        shared = {role: getattr(inputs, role) for role in ("mask", "noise_mask", "regions")}
        shared = {role: text for role, text in shared.items() if text not in (None, "auto")}
        shared |= {"region_names": inputs.region_names} if inputs.region_names else {}
        shared |= {"hrf": model.hrf_file} if model.hrf_file and not self.of_maps else {}
        runs = [
            replace(run, files={role: fill(text, run) for role, text in shared.items()} | run.files)
            for run in (_with_named_recordings(run, model) for run in study.runs)
        ]
        named = {path for run in runs for path in run.files.values()}
        unused = [each for each in study.unused if study.path / each.what not in named]
        idle = (path for run in study.runs for path in with_role(run.files, "continuous"))
        why = "the model names none of its columns"
        unused += [Unused(path.name, why) for path in dict.fromkeys(idle) if path not in named]
        return replace(study, runs=tuple(runs), unused=tuple(unused))

    def require_files(self) -> None:
        for path in (path for run in self.runs for path in run.needed_files):
            file_size(path)

    def to_record(self) -> RecordedStudy:
        runs = [
            RecordedRun(entities=run.entities, files={r: str(p) for r, p in run.as_given().items()})
            for run in self.runs
        ]
        tables = {str(path): subject for path, subject in self.tables.items()}
        return RecordedStudy(path=str(self.path), runs=runs, tables=tables)

    @classmethod
    def from_record(cls, stored: RecordedStudy, locate: Callable[[str], Path]) -> "Study":
        def find(path: str) -> Path:
            return AUTO if path == str(AUTO) else locate(path)

        runs = [
            Run(run.entities, {role: find(path) for role, path in run.files.items()})
            for run in stored.runs
        ]
        tables = {locate(path): subject for path, subject in stored.tables.items()}
        return cls(locate(stored.path), tuple(runs), tables)


def _with_named_recordings(run: Run, model: ModelSpec) -> Run:
    """Add to a run's confounds those of its _physio and _stim files that the model needs."""
    if not (recordings := with_role(run.files, "continuous")):
        return run
    names = model.first_level.signal_patterns if model.first_level else []
    if model.triggers and (logs := needed_recordings(recordings, [], model.triggers.lines)):
        run = replace(run, files=without_roles(run.files, "events") | {"events": logs[0]})
    tables = [*run.confounds, *needed_recordings(recordings, run.confounds, names)]
    files = without_roles(run.files, "continuous")
    return replace(run, files=files | numbered_roles("confounds", tables))


def _labels(run: Run) -> dict[str, str]:
    return {"condition" if key == CONDITION else key: label for key, label in run.entities.items()}


def _is_named_by(run: Run, item: str) -> bool:
    """Say whether a run has an item's labels. A label may itself hold an underscore or a dash."""
    own, item = _labels(run), item.strip()
    keyed = item if item.startswith(tuple(f"{key}-" for key in own)) else f"sub-{item}"
    _, *parts = re.split(f"(?:^|[_/])({'|'.join(map(re.escape, own))})-", keyed)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return item == run.main.name or all(same_label(own[key], label) for key, label in pairs)


def fill(template: str, run: Run) -> Path:
    """Put a run's labels in the place of {subject}, {session} and the other entities."""
    for name in (*ENTITIES, *run.entities):
        template = template.replace(f"{{{name}}}", run.entities.get(_SHORT.get(name, name), ""))
    return Path(template)


Item = TypeVar("Item")


def group_by(items: Sequence[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
