"""The columns of a design that allow for movement.

Movement spoils frames while it lasts, and then raises the blood volume for some seconds. That rise
need not have the timing of the response to a stimulus, so it gets a small basis of its own, which
also serves designs that have no HRF.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.events import Stimulus, boxcar
from fusiglm.core.intake.signals import Signal

# The seconds to the peaks of the gamma functions that make the delayed copies of a signal.
DELAYS = (1.0, 3.0)
_RESPONSE_DELAYS = (0.75, 1.5, 3.0, 6.0)
FOLLOWS_THE_TASK = 0.3  # a correlation
_PREFIX = "motion_"
_NAMES = re.compile(
    r"motion|movement|displacement|speed|velocity|wheel|running|^(trans|rot)_?[xyz]|^fd$", re.I
)


def is_movement(name: str) -> bool:
    """Say whether a confound is named like a measure of movement."""
    return bool(_NAMES.search(name))


def advice_on(confounds: Sequence[str]) -> str:
    """Say what to do about confounds that follow the task."""
    if all(map(is_movement, confounds)):
        return "Keep the movement in the model: without it, movement would pass for a response."
    return (
        "A measure of movement must stay in the model. A signal from tissue that responds may "
        "absorb or invert the response, so take it from other tissue."
    )


def delayed_copies(values: Floats, clock: Clock, delays: Sequence[float] = DELAYS) -> list[Floats]:
    """Convolve one value per frame with a gamma function of unit area for each delay."""
    level = np.median(values)
    filled, copies = np.zeros(clock.n_slots), []
    filled[clock.slots] = values - level
    for delay in delays:
        # Each frame stands for its interval, so a kernel is averaged over those.
        edges = 3 * (np.arange(min(6 * delay / clock.step + 2, clock.n_slots)) + 0.5) * clock.step
        edges /= delay
        areas = 1 - np.exp(-edges) * (1 + edges + edges**2 / 2 + edges**3 / 6)
        kernel = np.diff(areas, prepend=0)
        copies.append(level + np.convolve(filled, kernel)[clock.slots])
    return copies


def response_basis(stimuli: Mapping[str, Stimulus], clock: Clock) -> list[Floats]:
    """Return columns that span the responses to some stimuli, nearly whatever their HRF."""
    boxcars = [boxcar(stimulus, clock) for stimulus in stimuli.values()]
    if 4 * (1 + len(_RESPONSE_DELAYS)) * len(boxcars) > clock.times.size:
        boxcars = [np.sum(boxcars, axis=0)]
    return [c for own in boxcars for c in (own, *delayed_copies(own, clock, _RESPONSE_DELAYS))]


def movement_columns(signals: Sequence[Signal], clock: Clock) -> list[Signal]:
    """Return each measure of how much an animal moves as it is, and convolved."""
    columns = []
    # An encoder's sign says which way the wheel turns, and the blood volume rises either way.
    signed = [signal for signal in signals if signal.values.min() < 0 < signal.values.max()]
    sizes = [Signal(f"{own.name}_size", np.abs(own.values), own.times) for own in signed]
    for signal in (*signals, *sizes):
        name, values = (
            _PREFIX + signal.name.removeprefix(_PREFIX),
            signal.at(clock.times, clock.step),
        )
        if np.ptp(values):
            copies = zip(DELAYS, delayed_copies(values, clock), strict=True)
            columns.append(Signal(name, signal.values, signal.times))
            columns += [Signal(f"{name}_after_{delay:g}s", own) for delay, own in copies]
    return columns
