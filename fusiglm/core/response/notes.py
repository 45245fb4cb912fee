"""What a design's numbers do not tell: how its columns of responses were made."""

from collections.abc import Mapping
from dataclasses import dataclass

from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.events import Stimulus


@dataclass(frozen=True)
class DesignNotes:
    hrf: str  # the response's name, as a message gives it
    stimuli: Mapping[str, Stimulus]  # what was convolved with it, by column name
    nuisance: tuple[str, ...]  # the confounds and drifts
    learned: bool = False
    selection: Selection | None = None
    baseline: tuple[float, float] | None = None  # its seconds, if the conditions are phases
