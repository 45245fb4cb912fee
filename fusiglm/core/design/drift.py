"""Slow trends: the discrete cosine basis and orthogonal polynomials."""

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError


def cosines(slots: Indices, n_slots: int, orders: Indices) -> Floats:
    """Return DCT-II basis functions of the given orders, one per column, at the given slots."""
    # The angle is a whole multiple of pi / 2n, so one period of the cosine serves all columns.
    period = np.sqrt(2.0 / n_slots) * np.cos(np.arange(4 * n_slots) * (np.pi / (2 * n_slots)))
    return period[np.outer(orders, 2 * slots + 1) % (4 * n_slots)].T


def count_cosines(clock: Clock, cutoff: float) -> int:
    """Return how many cosines have a frequency of up to `cutoff` hertz."""
    # The margin keeps rounding in the frame times from deciding a whole-number case.
    return int(min(2 * clock.n_slots * (clock.step + clock.slack) * cutoff, 1e9))


def step_columns(starts: Indices, n_frames: int) -> list[Floats]:
    """Return a column of ones for each stretch that begins at one of the frames `starts`."""
    if starts.size >= limits.REGRESSORS:
        raise InputError(
            f"the run has {starts.size + 1} segments, and a design at most {limits.REGRESSORS} "
            "columns. Split it into several runs."
        )
    stretch = np.searchsorted(starts, np.arange(n_frames), side="right")
    return [(stretch == number) * 1.0 for number in range(1, starts.size + 1)]


def _check_count(count: int, clock: Clock, setting: str) -> None:
    if count + 1 >= min(clock.times.size, limits.REGRESSORS):
        raise InputError(
            f"{setting} asks for {count} drift regressors, too many for {clock.times.size} frames "
            f"(the limit in any design is {limits.REGRESSORS}). Lower it."
        )


def drift_columns(
    clock: Clock, model: str | None, low_cutoff: float | str, order: int
) -> dict[str, Floats]:
    """Return the drift regressors by name, ending with the constant."""
    if model == "cosine":
        if isinstance(low_cutoff, str) or not 0 < low_cutoff < np.inf:
            raise InputError(
                f"low_cutoff is {low_cutoff}. Give a positive frequency in hertz, or 'auto'."
            )
        count = count_cosines(clock, low_cutoff)
        _check_count(count, clock, f"low_cutoff = {low_cutoff:g} Hz")
        prefix, columns = "cosine", cosines(clock.slots, clock.n_slots, np.arange(1, count + 1))
    elif model == "polynomial":
        if order < 0 or order != int(order):
            raise InputError(f"drift_order is {order}. Give a whole number, zero or more.")
        _check_count(order, clock, f"drift_order = {order}")
        prefix, columns = "poly", _polynomials(clock.slots / clock.slots[-1], int(order))
    elif model in (None, "none"):
        prefix, columns = "", np.empty((clock.times.size, 0))
    else:
        raise InputError(f"drift_model {model!r} is unknown. Use 'cosine', 'polynomial' or None.")
    named = {f"{prefix}_{k}": column for k, column in enumerate(columns.T, start=1)}
    return named | {"constant": np.ones(clock.times.size)}


def _polynomials(x: Floats, order: int) -> Floats:
    """Return the monic orthogonal polynomials of degree 1 to `order` on the points `x`."""
    columns = np.ones((x.size, order + 1))
    for degree in range(1, order + 1):
        lower, raised = columns[:, :degree], x * columns[:, degree - 1]
        columns[:, degree] = raised - lower @ (raised @ lower / np.sum(lower**2, axis=0))
    return columns[:, 1:]
