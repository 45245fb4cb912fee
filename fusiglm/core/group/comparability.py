"""Warnings that the animals' effects are on scales that differ as the tested factors do."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.scale import EffectScale, check_durations
from fusiglm.core.errors import warn
from fusiglm.core.numerics.basis import orthonormalise

# Responses of one height must give plateaus that differ by this factor, and beyond chance.
_CLEAR_RATIO, _LEVEL = 1.12, 0.05
_CONSEQUENCES = {
    "plateau": (
        "differ in the shape of their responses. Effects are plateaus, so equal heights would "
        "differ by about {share:.0%}. Compare the conditions' heights, with effect = 'height'."
    ),
    "time to peak": (
        "have HRFs whose times to peak differ by about {share:.0%}. Where nothing responds "
        "clearly, that alone will come out as a significant difference. Read only the regions or "
        "voxels that respond, and within a task set hrf_model = 'shared'."
    ),
}


def _ratio_along(logs: Floats, design: Floats, *, about_zero: bool) -> float:
    """Return the largest ratio that a design finds in some logs, or one if chance explains it."""
    vectors = orthonormalise(np.c_[design, np.ones(logs.size)]).vectors
    fitted = vectors @ (vectors.T @ logs)
    count, dof = vectors.shape[1] - (not about_zero), logs.size - vectors.shape[1]
    if not count or not dof:
        return 1.0
    explained = np.sum((fitted - (0 if about_zero else fitted.mean())) ** 2) / count
    noise = max(np.sum((logs - fitted) ** 2) / dof, 1e-12)
    if special.fdtrc(count, dof, explained / noise) > _LEVEL:
        return 1.0
    return float(np.exp(np.abs(fitted).max() if about_zero else np.ptp(fitted)))


def check_comparable(scales: Sequence[EffectScale | None], design: Floats) -> None:
    """`design` has a row for each animal."""
    check_durations(scales)
    known = [scale for scale in scales if scale and scale.measure in _CONSEQUENCES]
    if len(known) < len(scales):
        return
    if 0 < (count := sum(scale.stand_in for scale in known)) < len(known):
        warn(
            f"{count} of {len(known)} animals have the stand-in HRF and the others a learned one, "
            "so their effects are on different scales. Set hrf_model = 'shared'."
        )
        return
    logs = np.array([scale.log_height for scale in known])
    ratios = {"animals": _ratio_along(logs, design, about_zero=False)}
    if all(scale.imbalance is not None for scale in known):
        logs = np.array([scale.imbalance for scale in known])
        ratios["conditions or sessions"] = _ratio_along(logs, design, about_zero=True)
    for compared, ratio in ratios.items():
        if ratio > _CLEAR_RATIO:
            consequence = _CONSEQUENCES[known[0].measure].format(share=ratio - 1)
            warn(f"the {compared} that are compared {consequence}")
