"""What a design's numbers do not tell: how its columns of responses were made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.events import Stimulus
from fusiglm.core.design.hrf_table import Kernel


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
    kernel: Kernel | None = None  # None if nothing was convolved
    modulators: tuple[str, ...] = ()  # the stimuli that are a condition's events, modulated

    @property
    def is_convolved(self) -> bool:
        """Also known of an earlier release's notes, which have no kernel."""
        return self.hrf not in ("a boxcar", "fir", "phases")

    @property
    def conditions(self) -> dict[str, Stimulus]:
        """The events that have a height, unlike modulators."""
        events = self.events.items()
        return {name: own for name, own in events if own.onset.size and name not in self.modulators}

    @property
    def events(self) -> dict[str, Stimulus]:
        return {name: own for name, own in self.stimuli.items() if name not in self.signals}
