"""The filters over time that preprocessing tools apply, and which of them explains some data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fusiglm.core.arrays import Floats

ZERO_PHASE, CAUSAL = "zero-phase Butterworth", "causal Butterworth"
GAUSSIAN, FOURIER = "Gaussian", "ideal"
CENTRED, TRAILING = "centred moving average", "trailing moving average"
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 12, 20)
# A cutoff is looked for within this factor of its first guess, to this relative precision.
_REACH, _PRECISION = 2.5, 0.001
# A moving average of n frames halves the amplitude at this many cycles per n frames.
_HALVED_AT = 0.6


@dataclass(frozen=True)
class TimeFilter:
    """Cutoffs are in cycles per frame. A smoothing kernel halves the amplitude at `high`."""

    kind: str
    order: int  # of a Butterworth filter, or the frames in an average; otherwise zero
    low: float | None
    high: float | None

    def __call__(self, values: Floats) -> Floats:
        """Filter the columns of `(frames, columns)` values that are evenly sampled."""
        from scipy import ndimage, signal

        if self.kind == GAUSSIAN and self.high:
            return ndimage.gaussian_filter1d(values, 0.1874 / self.high, axis=0)
        if self.kind in (CENTRED, TRAILING):
            origin = (self.order - 1) // 2 if self.kind == TRAILING else 0
            return ndimage.uniform_filter1d(values, self.order, axis=0, origin=origin)
        if self.kind == FOURIER:
            cycles = np.fft.rfftfreq(len(values))[:, None]
            passed = (cycles >= (self.low or 0)) & (cycles <= (self.high or 1))
            return np.fft.irfft(np.fft.rfft(values, axis=0) * passed, len(values), axis=0)
        side = "bandpass" if self.low and self.high else "highpass" if self.low else "lowpass"
        cutoffs = np.squeeze([edge for edge in (self.low, self.high) if edge])
        sections = signal.butter(self.order, cutoffs, side, fs=1, output="sos")
        if self.kind == CAUSAL:
            return signal.sosfilt(sections, values - values.mean(axis=0), axis=0)
        padding = min(3 * (2 * len(sections) + 1), len(values) - 1)
        return signal.sosfiltfilt(sections, values, axis=0, padlen=padding)


Cost = Callable[[TimeFilter], float]


def _with_best_cutoff(guess: TimeFilter, side: str, cost: Cost) -> tuple[float, TimeFilter]:
    from scipy.optimize import minimize_scalar

    def moved(log_cutoff: float) -> TimeFilter:
        cutoff = float(np.exp(log_cutoff))
        return replace(guess, high=cutoff) if side == "high" else replace(guess, low=cutoff)

    start = getattr(guess, side)
    floor = 1.1 * (guess.low or 0) if side == "high" else 0
    ceiling = 0.499 if side == "high" else 0.9 * (guess.high or 0.5)
    # A gentle filter's fall shows only well beyond its cutoff.
    reach = _REACH * (3 if guess.order in (1, 2) else 1)
    bounds = np.log([max(start / reach, floor), min(start * reach, ceiling)])
    if guess.kind == FOURIER:
        # Its cost changes in steps, which would mislead a search from afar.
        grid = np.linspace(bounds[0], bounds[1], 50)
        least = np.argmin([cost(moved(each)) for each in grid])
        bounds = grid[np.clip([least - 1, least + 1], 0, grid.size - 1)]
    found = minimize_scalar(
        lambda each: cost(moved(each)), bounds=bounds, options={"xatol": _PRECISION}
    )
    return float(found.fun), moved(found.x)


def _with_best_cutoffs(guess: TimeFilter, cost: Cost) -> tuple[float, TimeFilter]:
    for side in ("high", "low"):
        if getattr(guess, side):
            least, guess = _with_best_cutoff(guess, side, cost)
    return least, guess


def _with_best_order(guess: TimeFilter, cost: Cost) -> tuple[float, TimeFilter]:
    """Go up the orders, and then down, for as long as that helps."""
    least, best = _with_best_cutoffs(guess, cost)
    place = _ORDERS.index(guess.order)
    for orders in (_ORDERS[place + 1 :], _ORDERS[:place][::-1]):
        for order in orders:
            value, tried = _with_best_cutoffs(replace(guess, order=order), cost)
            if value >= least:
                break
            least, best = value, tried
    return least, best


def find_filter(low: float | None, high: float | None, cost: Cost) -> TimeFilter:
    """Return the filter of least cost, from rough cutoffs."""
    tried = [
        _with_best_order(TimeFilter(kind, 4, low, high), cost) for kind in (ZERO_PHASE, CAUSAL)
    ]
    tried.append(_with_best_cutoffs(TimeFilter(FOURIER, 0, low, high), cost))
    if high and not low:
        tried.append(_with_best_cutoffs(TimeFilter(GAUSSIAN, 0, None, high), cost))
        lengths = range(2, int(_REACH * _HALVED_AT / high) + 2)
        for kind, length in product((CENTRED, TRAILING), lengths):
            average = TimeFilter(kind, length, None, min(_HALVED_AT / length, 0.5))
            tried.append((cost(average), average))
    return min(tried, key=lambda each: each[0])[1]
