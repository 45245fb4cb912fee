"""What an effect measures, carried through every combination so that like is compared with like."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.errors import InputError, warn

# Heights are of clearly different events if the durations and the heights differ by these factors.
_OTHER_DURATION, _OTHER_HEIGHT = 1.25, 1.1


@dataclass(frozen=True)
class EffectScale:
    """The scale of a convolved condition's effect, or of a weighted sum of such effects."""

    measure: str  # "height", "plateau" or "time to peak"
    duration: float  # of the usual event, in seconds
    # The log of one event's height over the plateau. Of plateaus, it follows the responding voxels.
    # Of a time to peak, it is the log of the HRF's own.
    log_height: float
    # For a difference, `log_height` of its positive side less that of its negative side.
    imbalance: float | None = None
    stand_in: bool = False  # whether an HRF was to be learned, and none could be


def check_measures(measures: Iterable[str]) -> None:
    if len(found := set(measures)) > 1 and "height" in found:
        raise InputError(
            "some of these effects are heights and others are not, so they cannot be combined. Fit "
            "every run with the same effect, 'height' or 'plateau', and test modulators on "
            "their own."
        )


def check_durations(scales: Sequence[EffectScale | None]) -> None:
    """Warn if the heights of one contrast, in several runs or animals, are of unlike events."""
    heights = [scale for scale in scales if scale and scale.measure == "height"]
    durations, logs = [s.duration for s in heights], [s.log_height for s in heights]
    if heights and max(durations) > _OTHER_DURATION * min(durations):
        if np.ptp(logs) > np.log(_OTHER_HEIGHT):
            warn(
                f"these are the heights of events that usually last from {min(durations):.3g} to "
                f"{max(durations):.3g} s, and a longer event rises higher. To compare the response "
                "per second of stimulus, set effect = 'plateau' under one HRF."
            )


def summed_scale(scales: Sequence[EffectScale | None], weights: ArrayLike) -> EffectScale | None:
    """Return the scale of a weighted sum of effects, of which some may have none."""
    pairs = [(s, w) for s, w in zip(scales, np.asarray(weights), strict=True) if s and w]
    if not pairs:
        return None
    known, signed = [scale for scale, _ in pairs], np.array([weight for _, weight in pairs])
    check_measures(scale.measure for scale in known)
    logs, shares = np.array([scale.log_height for scale in known]), abs(signed) / abs(signed).sum()
    imbalance = None
    if all(scale.imbalance is not None for scale in known):
        sides = np.sign(signed) * shares @ [scale.imbalance for scale in known]
        imbalance = float(sides * (2 if signed.min() < 0 < signed.max() else 1))
    elif signed.min() < 0 < signed.max():
        plus, minus = (np.average(logs, weights=shares * side) for side in (signed > 0, signed < 0))
        imbalance = float(plus - minus)
    return EffectScale(
        measure=known[0].measure,
        duration=float(shares @ [scale.duration for scale in known]),
        log_height=float(shares @ logs),
        imbalance=imbalance,
        stand_in=any(scale.stand_in for scale in known),
    )
