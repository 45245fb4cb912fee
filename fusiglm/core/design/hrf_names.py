"""The ways to name an HRF, and the design columns that each gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fusiglm.core.errors import InputError, suggest

HrfModel: TypeAlias = str | Mapping[str, Any] | Callable[..., Any] | None

PRESETS = (
    "verhoef2025",
    "claron2021",
    "spm",
    "glover",
    "gamma",
    "gamma_difference",
    "inverse_gamma",
    "boynton",
)
DERIVATIVES = ("derivative", "dispersion")


@dataclass(frozen=True)
class HrfChoice:
    """A preset, "fir", "none" or "callable", with its parameters and derivatives."""

    name: str
    parameters: Mapping[str, float] = field(default_factory=dict)
    derivatives: tuple[str, ...] = ()

    def suffixes(self, fir_delays: Sequence[int] | None) -> list[str]:
        """Return what follows a condition's name in each of its columns."""
        if self.name == "fir":
            return [f"_delay_{int(delay)}" for delay in delays_or_default(fir_delays)]
        return ["", *(f"_{name}" for name in self.derivatives)]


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
    parameters: dict[str, Any] = dict(model) if isinstance(model, Mapping) else {"name": model}
    text = parameters.pop("name", None)
    if not isinstance(text, str):
        raise InputError(
            'hrf_model needs a name, as in "spm" or { name = "gamma", peak_delay = 2.0 }.'
        )
    name, *derivatives = (word.strip().lower() for word in text.split("+"))
    known = (*PRESETS, "fir", "none")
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
