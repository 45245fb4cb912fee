"""The steps that adapt a fit to its data, and the record of what each one decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

# The setting `adapt`: whether a step may be taken, by its name. A step that is not named may.
Switches: TypeAlias = Mapping[str, bool]


@dataclass(frozen=True)
class AdaptiveStep:
    name: str  # of its switch
    measure: str  # what its statistic is
    methods: str  # what it does, as the end of the sentence "In 3 of 8 runs ..."
    harm: str = ""  # what is wrong with a result if the data call for the step and it is off

    def is_on(self, switches: Switches) -> bool:
        return switches.get(self.name, True)

    def decide(
        self,
        switches: Switches,
        statistic: float,
        threshold: float,
        *,
        indicated: bool | None = None,
        possible: bool = True,
        **found: Any,
    ) -> "Decision":
        """Take the step if it is `indicated`, by default by a statistic above the threshold."""
        indicated = bool(statistic > threshold if indicated is None else indicated)
        fired = indicated and possible and self.is_on(switches)
        return Decision(self, indicated, fired, float(statistic), float(threshold), found)


@dataclass(frozen=True)
class Decision:
    step: AdaptiveStep
    indicated: bool  # whether the data call for the step
    fired: bool  # whether it was taken
    statistic: float
    threshold: float
    found: Mapping[str, Any] = field(default_factory=dict)  # under its keys in the diagnostics
