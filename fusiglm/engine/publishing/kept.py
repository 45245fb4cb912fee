"""What becomes of the files of earlier runs: few are removed, and the rest are kept and judged."""

from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from fusiglm.core.errors import warn
from fusiglm.engine import digests
from fusiglm.engine.nodes.foreign import with_companions
from fusiglm.engine.publishing.outputs import EARLIER, Output, OutputFolder
from fusiglm.engine.versions import changed_since
from fusiglm.io.stored.record import FinishedStep, Part, PublishedFile, name_in

SUPERSEDED = "the model or an earlier step has changed since"
_UNRECORDED = "the run that made it left no record"


class Relation(Enum):
    """How an earlier file stands to a run."""

    OWN = auto()  # of this analysis, and within this run's scope
    BESIDE = auto()  # of this analysis, and outside that scope
    OTHER = auto()  # of another analysis


class Claims(Protocol):
    """What a run regards as its own."""

    def relation(self, part: Part, name: str) -> Relation: ...

    def is_same_result(self, part: Part, name: str) -> bool:
        """Say whether one of this run's steps remakes an earlier file that has the same name."""

    def supersedes(self, step: FinishedStep) -> bool:
        """Say whether this run shows that a step beside it is no longer the analysis's."""


@dataclass
class Earlier:
    """The files of earlier runs, to be sorted against those of this run."""

    folder: OutputFolder
    claims: Claims
    inputs: Set[str]  # the names of the files that this run reads

    def taken(self) -> dict[str, str]:
        """Return the digest of each file whose name is not this run's to use."""
        others = [
            name
            for part in self.folder.parts
            for name, file in part.outputs.items()
            if file.step and self.claims.relation(part, name) is Relation.OTHER
        ]
        found = {name: self.folder.digest(name) for name in (*others, *self.inputs)}
        return {name: digest for name, digest in found.items() if digest}

    def _needed_by_others(self) -> set[str]:
        needed = set(self.inputs)
        for part in self.folder.parts:
            theirs = {
                name: file
                for name, file in part.outputs.items()
                if file.step and self.claims.relation(part, name) is not Relation.OWN
            }
            used = (f for step in part.steps_behind(theirs.values()) for f in step.used_files)
            needed |= {*theirs, *(name_in(self.folder.path, f.path) for f in used if not f.step)}
        return needed

    def unwanted(self, wanted: Collection[str]) -> list[str]:
        """Return this run's own files that it no longer asks for, and that nothing else needs."""
        names = [
            name
            for part in self.folder.parts
            for name, file in part.outputs.items()
            if name not in wanted and file.step and not file.custom and self.folder.exists(name)
            if self.claims.relation(part, name) is Relation.OWN
        ]
        return sorted(set(names) - self._needed_by_others()) if names else []

    def _make_room(self, part: Part, name: str, new: Output) -> str | None:
        """Return the name under which an earlier file lives on, if `new` does not replace it."""
        file = part.outputs[name]
        if not file.step or not new.step:
            return None
        if self.claims.relation(part, name) is Relation.OTHER:
            return name if new.sha256 == file.sha256 else None
        if new.source is None or self.claims.is_same_result(part, name):
            return None
        warn(
            f"{self.folder.path} held results that had the same names, but were of other "
            f"data. They are now in its folder {EARLIER!r}. To have both in place, give each "
            "workflow its own name."
        )
        return self.folder.set_aside(name, EARLIER)

    def keep(self, outputs: dict[str, Output], dropped: Set[str]) -> list[Part]:
        """Return the parts with the files that stay, after moving those that are in the way."""
        kept = []
        for part in self.folder.parts:
            files = {}
            for name, file in part.outputs.items():
                if name in dropped or not self.folder.exists(name):
                    continue
                stays = self._make_room(part, name, outputs[name]) if name in outputs else name
                if stays == name:
                    files[name] = file
                elif stays:
                    # What has been moved out of the way is the user's to delete.
                    files[stays] = file.model_copy(update={"custom": True})
            if any(file.step for file in files.values()):
                steps = [step.carried() for step in part.steps_behind(files.values())]
                rest = part.model_copy(update={"outputs": files, "steps": steps})
                kept.append(rest.model_copy(update={"outputs": self._marked(rest)}))
        return kept

    def _superseded(self, part: Part) -> set[str | None]:
        """Return the steps that this run supersedes, and all that follow them."""
        names: set[str | None] = set()
        for step in part.steps:
            if self.claims.supersedes(step) or any(f.step in names for f in step.used_files):
                names.add(step.name)
        return names

    def _marked(self, part: Part) -> dict[str, PublishedFile]:
        superseded, marked = self._superseded(part), {}
        for name, file in part.outputs.items():
            relation = self.claims.relation(part, name) if file.step else Relation.OTHER
            beside = relation is Relation.BESIDE and file.step in superseded
            if (relation is Relation.OWN or beside) and not file.out_of_date:
                marked[name] = file.model_copy(update={"out_of_date": SUPERSEDED})
        return part.outputs | marked

    def unrecorded(self, listed: Collection[str]) -> list[Part]:
        """Return a part for any files that a killed run placed, or whose record is lost."""
        files = {
            name: PublishedFile(sha256=digest, out_of_date=_UNRECORDED)
            for name, known in self.folder.owned.items()
            if name not in listed and (digest := self.folder.digest(name)) in known and digest
        }
        return [Part(created="", versions={}, outputs=files, steps=[])] if files else []


def _changed_input(step: FinishedStep, folder: OutputFolder, stale: Collection[str]) -> str | None:
    raw = {file.path: file.sha256 for file in step.used_files if not file.step}
    for path in with_companions(raw):
        if path not in raw or digests.current(path) != raw[path]:
            return f"its input {path} has changed or is gone"
        if name_in(folder.path, path) in stale:
            return f"its input {path} is out of date"
    return None


def out_of_date(parts: Sequence[Part]) -> dict[str, str]:
    files = (entry for part in parts for entry in part.outputs.items())
    return {name: file.out_of_date for name, file in files if file.out_of_date}


def _judged(part: Part, folder: OutputFolder, stale: Collection[str]) -> Part:
    changed = changed_since(part.versions)
    reasons: dict[str | None, str | None] = {}
    open_to_doubt = [f for f in part.outputs.values() if f.out_of_date in (None, SUPERSEDED)]
    for step in part.steps_behind(open_to_doubt):
        if changed:
            reasons[step.name] = f"it was made with another version of {', '.join(changed)}"
        else:
            inherited = (reasons.get(file.step) for file in step.used_files)
            reasons[step.name] = next(filter(None, inherited), None) or _changed_input(
                step, folder, stale
            )
    outputs = {
        name: file.model_copy(update={"out_of_date": reason})
        if (reason := reasons.get(file.step))
        else file
        for name, file in part.outputs.items()
    }
    return part.model_copy(update={"outputs": outputs})


def judge(parts: Sequence[Part], folder: OutputFolder) -> list[Part]:
    """Mark the kept files whose inputs or versions have changed, once the new ones are in place."""
    judged = list(parts)
    # One analysis may have read the results of another, so a mark can lead to more.
    while True:
        stale = out_of_date(judged).keys()
        judged = [_judged(part, folder, stale) for part in judged]
        if out_of_date(judged).keys() == stale:
            return judged
