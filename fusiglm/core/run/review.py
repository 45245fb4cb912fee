"""The warnings and errors of a fit that follow from its design and settings, before any frame."""

from itertools import compress

import numpy as np

from fusiglm.core import limits
from fusiglm.core.adapt.slow_blocks import SLOW_SHARE, slow_shares
from fusiglm.core.decisions import Switches
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.design.events import convolve
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.noise.autoregression import ar_order
from fusiglm.core.noise.gls import check_dense_size
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.preparation.scaling import baseline_frames
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.run.movement import report_censored_conditions

_SHORTEST_RUN = 28.0


def _check_group(group: SliceGroup, run: PreparedRun, noise_model: str) -> None:
    n_frames, rank, order = group.series.frames.size, group.basis.rank, ar_order(noise_model)
    if n_frames <= rank + order or order > limits.AR_ORDER:
        raise InputError(
            f"{n_frames} frames are too few for {rank} regressors under "
            f"noise_model={noise_model!r}. Use fewer regressors, a lower order, or censor fewer "
            "frames."
        )
    if noise_model in ("reml", "gls"):
        check_dense_size(group.kept.size)
    if run.scaling == "percent" and not group.basis.columns.has_constant:
        raise InputError("signal_scaling='percent' needs a constant in the design. Add one.")
    if run.baseline_window:
        baseline_frames(group.series, group.clock, run.baseline_window)


def _check_heights(run: PreparedRun, group: SliceGroup) -> None:
    """Require the events and the HRF that the conditions' columns were made of."""
    notes = run.notes
    if notes is None or (notes.is_convolved and notes.kernel is None):
        raise InputError(
            "effect 'height' needs the events and the HRF behind the design, which a ready-made "
            "one lacks. Build the design from events, or set effect to 'plateau'."
        )
    for name, stimulus in notes.conditions.items():
        if notes.kernel and name in run.names:
            built = convolve(stimulus, group.clock, notes.kernel.values, notes.kernel.spacing)
            if np.std(group.design[:, run.names.index(name)] - built) > 0.05 * np.std(built):
                raise InputError(
                    f"the design's column {name!r} is not its events convolved with the HRF, so it "
                    "has no height. Leave it as it was built, or set effect to 'plateau'."
                )


def _report_slow(run: PreparedRun, group: SliceGroup, noise_model: str) -> None:
    subject, remedy = "a phase", ""
    if noise_model != "auto":
        remedy = " Only under noise_model = 'auto' is its variance that of the phase's mean."
    if not run.of_phases:
        slow = list(compress(group.responses.labels(run.names), slow_shares(group) > SLOW_SHARE))
        if not slow:
            return
        subject = f"{listing(slow, 6)}, lasting minutes,"
        remedy = (
            " A response of another shape than the design's can also come out far too small. For "
            "the mean change from the baseline, set hrf_model = 'phases'."
        )
    warn(
        f"one run cannot tell {subject} from noise that is as slow, so the p-values of a single "
        "animal are too small. Let the test across animals, or against vehicle, carry the "
        f"claim.{remedy}"
    )


def review_design(
    run: PreparedRun, noise_model: str, switches: Switches, *, only_seeds: bool
) -> DesignSummary:
    """With `only_seeds` no condition is tested, so the noise model has no part in the results."""
    for group in run.groups:
        _check_group(group, run, "ols" if only_seeds else noise_model)
    # The designs of the clocks differ by less than a frame, so the last speaks for all.
    if run.effect == "height":
        _check_heights(run, group)
    responses, names = group.responses, run.names
    summary = DesignSummary.of(group.design, group.kept, group.clock, responses.whole)
    summary.check(responses.contrasts(len(names)), responses.labels(names), names)
    report_censored_conditions(group, names)
    if run.timed and not only_seeds:
        _report_slow(run, group, noise_model)
    if noise_model == "auto" and not only_seeds and group.seconds < _SHORTEST_RUN:
        warn(
            f"a run of {group.seconds:.3g} s is too short to show its slow noise, so p-values may "
            "be too small. Give trials as one recording, with gaps in its frame times, so that "
            "they share a noise model."
        )
    if run.baseline_window and run.of_phases:
        warn(
            "baseline_window only sets what percent refers to. To choose the frames that "
            "phases are compared with, list them in the events as 'baseline'."
        )
    if off := sorted(name for name, is_on in switches.items() if not is_on):
        warn(
            f"adapt switches off {listing(off, len(off))}, so this is not the analysis whose "
            "p-values were calibrated. To take every step, leave adapt out."
        )
    return summary
