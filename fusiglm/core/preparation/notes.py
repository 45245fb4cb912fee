"""What a design's numbers do not tell: how its columns of responses were made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.events import Stimulus


@dataclass(frozen=True)
class TrialNotes:
    """The events that are to be estimated one by one, in the order of their table."""

    method: str  # "lss" or "lsa"
    table: dict[str, list[Any]]  # all their columns
    onsets: Floats
    durations: Floats
    heights: dict[str, Floats]  # how much of each is in a column of the design, by its name
    kernel: Floats | None  # the response; None for boxcars
    spacing: float  # the seconds between its samples
    earliest: float  # the time from which stimulation is modelled


@dataclass(frozen=True)
class DesignNotes:
    hrf: str  # the response's name, as a message gives it
    stimuli: Mapping[str, Stimulus]  # what was convolved with it, by column name
    nuisance: tuple[str, ...]  # the confounds and drifts
    learned: bool = False
    selection: Selection | None = None
    baseline: tuple[float, float] | None = None  # its seconds, if the conditions are phases
    signals: tuple[str, ...] = ()  # the stimuli that are continuous regressors
    trials: TrialNotes | None = None

    @property
    def events(self) -> dict[str, Stimulus]:
        return {name: own for name, own in self.stimuli.items() if name not in self.signals}
