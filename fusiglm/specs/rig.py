"""How the files of a rig are read: its arrays of frames, and its logs of trigger lines."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from fusiglm.core.errors import InputError, suggest
from fusiglm.specs.base import Positive, Spec


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class RecordingsSpec(Spec):
    variable: str | None = Field(
        default=None, description="The array of frames, such as 'scan.I', if a file has several."
    )
    axes: str | None = Field(
        default=None,
        description="Its axes in order, as in 'y,x,t': x across the probe, y in depth, z across "
        "slices, t, and any trial.",
    )
    rate: Positive | None = Field(default=None, description="Frames per second.")
    voxel_size: Annotated[list[Positive], BeforeValidator(_listed)] | None = Field(
        default=None, description="In mm: one for all axes, or x, y and z."
    )
    trial_period: Positive | None = Field(
        default=None, description="With a trial axis, the seconds between the starts of trials."
    )


class LinesSpec(Spec):
    conditions: dict[str, str] = Field(
        default={}, description="The line of each condition, as in { whisker = 'whisker_ttl' }."
    )
    frames: str | None = Field(
        default=None,
        description="The line that pulses at the start of each frame. Without it, the log's times "
        "are the frames'.",
    )
    rate: Positive | None = Field(
        default=None, description="Samples per second, for a log that has no time column."
    )
    polarity: dict[str, Literal["high", "low"]] = Field(
        default={},
        description="The level at which a line is on, as in { whisker_ttl = 'low' }; by default "
        "not that at which it rests.",
    )
    merge_gap: Annotated[float, Field(ge=0)] | None = Field(
        default=None,
        description="Pulses up to this many seconds apart make one event; by default, those that "
        "come in clear trains.",
    )
    anchor: Literal["first", "last"] | None = Field(
        default=None,
        description="Which frame pulse is certainly that frame's, if the other end has too few or "
        "too many.",
    )

    @property
    def lines(self) -> list[str]:
        return [*self.conditions.values(), *([self.frames] if self.frames else [])]

    @model_validator(mode="after")
    def _names_its_lines(self) -> Self:
        if not self.lines:
            raise InputError("no line is named. Give conditions, frames, or both.")
        if len(set(self.lines)) < len(self.lines):
            raise InputError(
                "one line is named twice. Give each condition, and the frames, its own."
            )
        if self.anchor and not self.frames:
            raise InputError("anchor has no effect without frames. Name that line.")
        for name in self.polarity.keys() - self.lines:
            raise InputError(
                f"polarity names {name!r}, which is not used. {suggest(name, self.lines)}"
            )
        return self


class TriggersSpec(LinesSpec):
    signals: bool | None = Field(
        default=None,
        description="Whether a run's other tables with a time column are on the log's clock. It "
        "must be stated if the model uses any.",
    )
