"""Frames that tissue motion has filled with clutter: single flashes, and bouts of some seconds.

A response can raise the power of a whole plane just as much. But it fades over a second or more,
and its pattern is the same from frame to frame, while clutter ends at once and its speckle is new
in every frame. So a rise counts only with one of those signs, or if it is too large for a response.
"""

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Flags, Floats
from fusiglm.core.motion.intensity import Intensity
from fusiglm.core.numerics.spans import flagged_spans
from fusiglm.core.numerics.tails import SD_PER_MAD
from fusiglm.core.preparation.slice_group import SliceGroup

_VOXELS, _USUAL_THRESHOLD = 64, 5.0
# Bursts matter if they hold this share of a typical voxel's residuals, and as many times their due.
_HARMFUL_SHARE, _TIMES_THEIR_DUE = 0.1, 5.0
# As shares of the power: the least leap, and one that no response of a whole plane reaches.
_LEAST_LEAP, _BEYOND_RESPONSES = 0.1, 0.6
# In seconds: no response fades with a shorter time constant, and no bout is taken to last longer.
_FASTEST_DECAY, _LONGEST_BOUT = 0.6, 30.0
_LULL = 3.0  # seconds that do not end a lasting change
# Speckle is measured in at least so many voxels, after so many repeating patterns are taken out.
_FEWEST_VOXELS, _PATTERNS = 64, 6
# Ratios to the usual variance of the steps between frames: in a bout's worst frame, and in any.
_BOUT_PEAK, _BOUT_EDGE = 1.4, 1.1


def brief_stretches(flags: Flags, step: float) -> Flags:
    """Return the flagged frames that are no part of anything longer than a bout."""
    joined = ndimage.grey_closing(flags.astype(np.uint8), round(_LULL / step) + 1, mode="nearest")
    brief = flags.copy()
    for frames in flagged_spans(joined > 0):
        brief[frames] &= (frames.stop - frames.start) * step <= _LONGEST_BOUT
    return brief


def find_leaps(
    level: Floats, step: float, threshold: float, *, is_power: bool, speckled: Flags | None = None
) -> Flags:
    """Flag the frames whose mean is `threshold` robust SDs above the running median of 10 s."""
    trend = ndimage.median_filter(level, 2 * max(int(5 / step), 5) + 1, mode="mirror")
    excess = level - trend
    # A running median equals the signal wherever that is monotonic, so steps set a floor.
    spread = max(np.median(np.abs(excess)), np.median(np.abs(np.diff(level))) / 2**0.5)
    spread *= SD_PER_MAD
    leaps = (excess > threshold * spread) & (excess > is_power * _LEAST_LEAP * trend)
    falls = -np.diff(excess, append=0)
    # Slow frames cannot show that an end is abrupt.
    steepest = 1 - np.exp(-step / _FASTEST_DECAY) if step <= 2 * _FASTEST_DECAY else np.inf
    for frames in flagged_spans(leaps):
        peak = excess[frames].max()
        leaps[frames] = (
            falls[frames].max() > steepest * peak + 2 * spread
            or (is_power and peak > _BEYOND_RESPONSES * trend[frames].mean())
            or (speckled is not None and speckled[frames].mean() >= 0.5)
        )
    return np.asarray(leaps)


def _without_patterns(steps: Array) -> Array:
    """Take from `(frames, voxels)` the spatial patterns that many frames have in common."""
    steps = steps - steps.mean(axis=1, keepdims=True)
    # At equal norms, one large flash does not make a pattern.
    rows = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    patterns = rows[np.linspace(0, len(rows) - 1, _PATTERNS).astype(int)].T
    for _ in range(4):
        patterns = np.linalg.qr(rows.T @ (rows @ patterns))[0]
    return np.asarray(steps - steps @ patterns @ patterns.T)


def _speckle(values: Array, step: float) -> Floats:
    """Return the log of how much more than usual each frame differs from both its neighbours."""
    steps = _without_patterns(np.diff(values, axis=0))
    # No single voxel makes a frame noisy.
    spread = np.log(np.minimum(steps**2, 25.0).mean(axis=1, dtype=np.float64) + 1e-6)
    spread = np.minimum(np.append(spread[0], spread), np.append(spread, spread[-1]))
    # An opening follows lasting changes of the noise, however abrupt, and passes under the bouts.
    smooth = ndimage.median_filter(spread, 2 * max(round(1 / step), 2) + 1, mode="mirror")
    usual = ndimage.grey_opening(smooth, max(round(_LONGEST_BOUT / step), 15), mode="mirror")
    return np.asarray(spread - usual)


def _bouts(logs: Array, step: float, threshold: float) -> Flags:
    some = np.diff(logs, axis=0)[:: len(logs) // 256 + 1]
    noise = SD_PER_MAD * np.median(np.abs(some), axis=0)
    if np.sum(noise > 0) < _FEWEST_VOXELS or len(logs) < 8 * _PATTERNS:
        return np.zeros(len(logs), dtype=bool)
    values = (logs - logs[0])[:, noise > 0] / noise[noise > 0]
    excess, level = _speckle(values, step), values.mean(axis=1, dtype=np.float64)
    # The quietest frames tell the usual spread, even if an animal runs half of the time.
    low, high = np.percentile(excess, [10, 35])
    spread = (high - low) / 0.896
    excess -= high + 0.385 * spread
    raised = excess > max(np.log(_BOUT_EDGE), 0.5 * threshold * spread)
    for lull in flagged_spans(~raised):
        is_inside = lull.start > 0 and lull.stop < raised.size
        raised[lull] = is_inside and (lull.stop - lull.start) * step <= 1.0
    frames, quiet = np.arange(raised.size), np.flatnonzero(~raised)
    if not quiet.size:
        return ~raised
    lift = level - np.interp(frames, quiet, ndimage.uniform_filter1d(level[quiet], 3))
    for bout in flagged_spans(raised):
        is_clear = excess[bout].max() > max(np.log(_BOUT_PEAK), threshold * spread)
        # Clutter only adds power, so noise that grows without that is something else.
        speckle = np.sqrt(max(np.expm1(excess[bout]).mean(), 0) / 2)
        raised[bout] = is_clear and lift[bout].mean() > 0.25 * speckle
    return np.asarray(raised)


@np.errstate(all="ignore")
def find_bursts(values: Array, step: float, threshold: float) -> Flags:
    """Flag the flashes and bouts in the `(frames, voxels)` of one plane."""
    images = values[:, None, None]
    intensity = Intensity.of(images[:: len(images) // 32 + 1])
    logs, is_power = intensity.to_log(images)[:, 0, 0], intensity.offset is not None
    bouts = _bouts(logs, step, threshold)
    bursts = bouts.copy()
    levels = [np.nan_to_num(values.mean(axis=1, dtype=np.float64))]
    if is_power:
        # Clutter adds about the same power everywhere, so the darkest voxels show it best.
        brightness = np.median(logs[:: len(logs) // 32 + 1], axis=0)
        dark = logs[:, brightness <= np.percentile(brightness, 25)]
        levels.append(np.exp(dark.mean(axis=1, dtype=np.float64)))
    # Where flashes crowd they raise the running median, so look again without those found.
    for level in 2 * levels:
        rest = ~bursts | bouts
        if rest.sum() > 2:
            bursts[rest] |= find_leaps(
                level[rest], step, threshold, is_power=is_power, speckled=bouts[rest]
            )
    return bursts


@np.errstate(all="ignore")
def count_bursts_left(group: SliceGroup) -> int:
    """Count the bursts in a sample of voxels that the design leaves, if they are enough to harm."""
    values = group.series.take(group.series.sample(_VOXELS)).read()
    means, spreads = values.mean(axis=0), values.std(axis=0)
    # Centred data have no level that a leap could be measured against.
    is_power = (spreads > 0) & (means > spreads)
    if not is_power.any():
        return 0
    residuals = group.beyond_responses(values[:, is_power] / means[is_power] - 1)
    power = 1 + residuals.mean(axis=1)
    bursts = find_leaps(power, group.clock.step, _USUAL_THRESHOLD, is_power=True)
    share = np.median(np.sum(residuals[bursts] ** 2, axis=0) / np.sum(residuals**2, axis=0))
    return int(bursts.sum()) if share > max(_HARMFUL_SHARE, _TIMES_THEIR_DUE * bursts.mean()) else 0
