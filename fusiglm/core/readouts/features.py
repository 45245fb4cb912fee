"""The peak, time to peak, width and area of time courses."""

from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.readouts.curves import Curves

FEATURES = ("peak", "time_to_peak", "width", "area", "until")


def _at(values: Floats, rows: Indices) -> Floats:
    """Return one row of each column, NaN beyond the ends."""
    found = np.take_along_axis(values, np.clip(rows, 0, len(values) - 1)[None], axis=0)[0]
    return np.where((rows >= 0) & (rows < len(values)), found, np.nan)


def _crossing(heights: Floats, below: Indices, inwards: int, level: Floats) -> Floats:
    """Return the place where a curve passes `level`, between the point `below` and the next."""
    outer, inner = _at(heights, below), _at(heights, below + inwards)
    return np.asarray(below + inwards * (level - outer) / (inner - outer))


@np.errstate(all="ignore")
def _of_condition(delays: Floats, effect: Array) -> list[Floats]:
    values, step = effect.astype(np.float64), delays[1] - delays[0]
    after = np.where(delays[:, None] >= 0, values, np.nan)
    top = np.nan_to_num(np.abs(after), nan=-1.0).argmax(axis=0)
    sign = np.sign(_at(after, top))
    heights = values * sign
    # A parabola through the highest point and its neighbours places the peak between them.
    before, middle, following = (_at(after * sign, top + shift) for shift in (-1, 0, 1))
    offset = np.nan_to_num((before - following) / (2 * (before - 2 * middle + following)))
    peak = middle + np.nan_to_num((following - before) * offset / 4)
    rows, outside = np.arange(delays.size)[:, None], ~(heights >= peak / 2)
    rise = np.where(outside & (rows < top), rows, -1).max(axis=0)
    fall = np.where(outside & (rows > top), rows, delays.size).min(axis=0)
    width = _crossing(heights, fall, -1, peak / 2) - _crossing(heights, rise, 1, peak / 2)
    # Points at the middles of bins each stand for a whole step; others are joined by lines.
    strips = (after[1:] + after[:-1]) / 2 if (delays == 0).any() else after
    area = np.nansum(strips, axis=0) * step
    until = np.where(np.isfinite(after), delays[:, None], -np.inf).max(axis=0)
    # An area over a hole would come out too small.
    area[(np.isnan(after) & (delays[:, None] >= 0) & (delays[:, None] < until)).any(axis=0)] = (
        np.nan
    )
    found = (sign * peak, delays[top] + offset * step, width * step, area, until)
    return [np.where(np.isfinite(sign), feature, np.nan) for feature in found]


def common_span(animals: Sequence[Curves]) -> Flags:
    """Flag the points that all animals with that curve have, over which features compare."""
    known = np.isfinite([own.effect for own in animals])
    return np.asarray((known | ~known.any(axis=2, keepdims=True)).all(axis=0))


def features_of(curves: Curves, span: Flags | None = None) -> dict[str, Floats]:
    """Return `(conditions, voxels)` values, of the largest excursion after the onset."""
    effects = curves.effect if span is None else np.where(span, curves.effect, np.nan)
    each = [_of_condition(curves.axes.delays, effect) for effect in effects]
    return dict(zip(FEATURES, np.swapaxes(each, 0, 1), strict=True))
