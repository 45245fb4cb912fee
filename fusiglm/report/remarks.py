"""Warnings and notices for a reader: each kind once, with where it applies, and the worst first.

Two texts are of one kind if they differ only in their numbers, quoted names and files. That needs
nothing but the texts, so it also serves the records of earlier releases.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fusiglm.core.advice import without_taken_advice
from fusiglm.io.stored.record import Notice
from fusiglm.io.studies.spaces import REGIONS_TOO

_QUOTED = r"(?<!\w)'[^']*'"
_PARTICULARS = re.compile(rf"{_QUOTED}(, {_QUOTED})*( and \d+ more)?|\S*(\d|\w\.\w)\S*")
# The size of a number, whatever its sign, but no label such as the 01 of sub-01.
_NUMBER = re.compile(r"(?<![\w.])(?<!\w-)\d+(\.\d+)?")
_OF_REGIONS = "".join(f"_{key}-{label}" for key, label in REGIONS_TOO.items())
# What a warning says may follow, from the worst down. The rest come last.
_CONSEQUENCES = (
    "wrong sign|swapped|is wrong|be false|false effect|pass(es)? for|cannot be trusted|"
    "misplaced|in doubt|barely overlaps|different places|may be those|likely cause|far too high",
    "p-values|far too small|far off|different scales|one of movement|will seem to differ",
    "left out|dropped|missed|hide|not tested|are lost|cannot be told|censored",
)
# In these, the smaller number is the worse.
_SMALL_IS_BAD = re.compile(
    "leaves about|overlaps|fits the template|are only|far fewer|courses end there"
)


@dataclass(frozen=True)
class Case:
    text: str
    steps: list[str]

    @property
    def places(self) -> list[str]:
        return _once_each(self.steps)


@dataclass(frozen=True)
class Remark:
    cases: list[Case]  # the worst first

    @property
    def text(self) -> str:
        return self.cases[0].text

    @property
    def places(self) -> list[str]:
        return _once_each(place for case in self.cases for place in case.steps)


def _place(step: str) -> str:
    """Return the run or test of a study's step."""
    if not step.startswith(("sub-", "group_")) or " " in step:
        return step
    return "_".join(word for word in step.split("_") if "-" in word or word == "group")


def _once_each(places: Iterable[str]) -> list[str]:
    """Leave out the regions of a run whose voxels are named, and mark those of any other."""
    named = list(dict.fromkeys(places))
    plain = [place.replace(_OF_REGIONS, "") for place in named]
    return [
        run if run == place else f"{run} (regions)"
        for place, run in zip(named, plain, strict=True)
        if run == place or run not in named
    ]


def _worst_first(cases: Sequence[Case]) -> list[Case]:
    """Order the cases of one kind by the first number in which they differ."""
    numbers = [
        [float(found[0]) for found in _NUMBER.finditer(re.sub(_QUOTED, "", case.text))]
        for case in cases
    ]
    descending = not _SMALL_IS_BAD.search(cases[0].text)
    order = sorted(range(len(cases)), key=numbers.__getitem__, reverse=descending)
    return [cases[number] for number in order]


def _gravity(remark: Remark) -> tuple[int, int]:
    said = (bool(re.search(words, remark.text, re.I)) for words in (*_CONSEQUENCES, ""))
    return list(said).index(True), -len(remark.places)


def remarks_of(
    notices: Iterable[Notice], level: str, settings: Iterable[Mapping[str, Any]]
) -> list[Remark]:
    """Return the remarks of one level, with no advice that any of the steps' `settings` follow."""
    taken = {name: value for own in settings for name, value in own.items() if value}
    kinds: dict[str, dict[str, dict[str, None]]] = {}
    for notice in (notice for notice in notices if notice.level == level):
        text = without_taken_advice(notice.text, taken)
        places = kinds.setdefault(_PARTICULARS.sub("#", text), {}).setdefault(text, {})
        places |= {_place(notice.step): None} if notice.step else {}
    found = [
        Remark(_worst_first([Case(text, list(places)) for text, places in kind.items()]))
        for kind in kinds.values()
    ]
    return sorted(found, key=_gravity) if level == "warning" else found
