"""The ways to name an HRF, and the design columns that each gives."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fusiglm.core.design.hrf_table import HrfTable, as_hrf_table
from fusiglm.core.errors import InputError, suggest

# A name, a mapping, a function, None, or a DataArray over time, which the core cannot name.
HrfModel: TypeAlias = Any

PRESETS = (
    "verhoef2025",
    "claron2021",
    "spm",
    "glover",
    "gamma",
    "gamma_difference",
    "inverse_gamma",
    "boynton",
    "mouse",
)
DERIVATIVES = ("derivative", "dispersion")


@dataclass(frozen=True)
class HrfChoice:
    """A preset with its parameters and derivatives, or another kind of response.

    The others are "fir", "none", "phases", "callable", "auto", "shared", "table" and "file".
    """

    name: str
    parameters: Mapping[str, float] = field(default_factory=dict)
    derivatives: tuple[str, ...] = ()
    table: HrfTable | None = None
    file: str | None = None

    @property
    def convolves(self) -> bool:
        return self.name not in ("fir", "none", "phases")

    @property
    def is_learned(self) -> bool:
        return self.name in ("auto", "shared")

    @property
    def label(self) -> str:
        """What a message calls this response."""
        others = {"none": "a boxcar", "callable": "a function", "table": "a measured response"}
        values = ", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())
        name = others.get(self.name, self.name)
        return f"{name} with {values}" if values else name

    def suffixes(self, fir_delays: Sequence[int] | None) -> list[str]:
        """Return what follows a condition's name in each of its columns."""
        if self.name == "fir":
            return [f"_delay_{int(delay)}" for delay in delays_or_default(fir_delays)]
        return ["", *(f"_{name}" for name in self.derivatives)]


def seed_column(region: str) -> str:
    return f"seed_{region}"


def timing_column(condition: str) -> str:
    return f"{condition}_time_to_peak"


def delays_or_default(fir_delays: Sequence[int] | None) -> list[int]:
    delays = [0] if fir_delays is None else list(fir_delays)
    if not delays or any(delay != int(delay) for delay in delays):
        raise InputError("fir_delays must list whole numbers of frames, such as [0, 1, 2].")
    return delays


def parse_hrf(model: HrfModel) -> HrfChoice:
    if model is None:
        return HrfChoice("none")
    if callable(model):
        return HrfChoice("callable")
    if table := as_hrf_table(model):
        return HrfChoice("table", table=table)
    if isinstance(model, Mapping) and "file" in model:
        if len(model) > 1 or not isinstance(model["file"], str | os.PathLike):
            raise InputError('an HRF from a table is written { file = "hrf.tsv" }, with no more.')
        return HrfChoice("file", file=os.fspath(model["file"]))
    parameters: dict[str, Any] = dict(model) if isinstance(model, Mapping) else {"name": model}
    text = parameters.pop("name", None)
    if not isinstance(text, str):
        raise InputError(
            'hrf_model needs a name, as in "spm" or { name = "gamma", peak_delay = 2.0 }. Give a '
            'measured response as { file = "hrf.tsv" } or, in Python, as a DataArray over time.'
        )
    name, *derivatives = (word.strip().lower() for word in text.split("+"))
    known = ("auto", "shared", *PRESETS, "fir", "none", "phases")
    if name not in known and os.path.splitext(text)[1][1:].isalpha():
        raise InputError(f"hrf_model {text!r} is no name. For a table, write {{ file = ... }}.")
    if name not in known:
        raise InputError(f"hrf_model {name!r} is unknown. {suggest(name, known)}")
    if tuple(derivatives) != DERIVATIVES[: len(derivatives)]:
        raise InputError(
            f"hrf_model {text!r} is unknown. Write '{name} + derivative' or "
            f"'{name} + derivative + dispersion'."
        )
    if name not in PRESETS and (derivatives or parameters):
        raise InputError(f"hrf_model {name!r} takes no derivatives or parameters. Remove them.")
    for key, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"the HRF's {key} is {value!r}. It must be a number.")
    return HrfChoice(name, parameters, tuple(derivatives))
