"""Every adaptive step, in the order in which a fit takes them, and the record of a run's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiglm.core.adapt import (
    absorbed_baselines,
    baseline_steps,
    blank_frames,
    column_roles,
    crosstalk,
    filtered_confounds,
    filtered_least_squares,
    frame_weights,
    gap_classes,
    high_pass,
    hrf_mismatch,
    low_pass,
    noise_order,
    noise_peaks,
    shrinkage,
    single_precision,
    slow_blocks,
    variance_classes,
)
from fusiglm.core.decisions import Decision, Switches

STEPS = (
    blank_frames.STEP,
    column_roles.STEP,
    filtered_confounds.STEP,
    slow_blocks.STEP,
    baseline_steps.STEP,
    variance_classes.STEP,
    frame_weights.STEP,
    absorbed_baselines.STEP,
    gap_classes.STEP,
    high_pass.STEP,
    low_pass.STEP,
    hrf_mismatch.STEP,
    crosstalk.STEP,
    noise_peaks.STEP,
    noise_order.STEP,
    filtered_least_squares.STEP,
    single_precision.STEP,
    shrinkage.STEP,
)


def _plain(value: Any) -> Any:
    """Round a number to four digits, so that the last bits of a sum do not show in a file."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.4g}") if np.isfinite(value) else None


def describe_steps(decisions: Sequence[Decision], switches: Switches) -> list[dict[str, Any]]:
    """Return an entry of the diagnostics for each step. One that was not tried has no statistic.

    Of a run's clocks and classes of voxels, the one that called most for the step speaks for all.
    """
    entries = []
    for step in STEPS:
        entry: dict[str, Any] = {"Name": step.name, "Enabled": step.is_on(switches), "Fired": False}
        if own := [each for each in decisions if each.step is step]:
            most = max(own, key=lambda each: (each.fired, each.indicated, each.statistic))
            entry |= {"Fired": most.fired, "Indicated": most.indicated, "Measure": step.measure}
            found = {"Statistic": most.statistic, "Threshold": most.threshold, **most.found}
            entry |= {key: _plain(value) for key, value in found.items()}
        entries.append(entry | ({"Description": step.methods} if entry["Fired"] else {}))
    return entries
