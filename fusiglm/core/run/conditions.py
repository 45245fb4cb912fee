"""What a fit keeps of each convolved condition: the scale of its effect, and its time to peak."""

from dataclasses import replace
from math import log

import numpy as np

from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.contrasts.scale import EffectScale
from fusiglm.core.design.hrf_names import timing_column
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.response.misfit import Misfit
from fusiglm.core.response.stretch import peak_response, usual_duration


def _scales(notes: DesignNotes, measure: str, misfit: Misfit | None) -> dict[str, EffectScale]:
    assert notes.kernel
    scales, measured = {}, misfit.heights if misfit else {}
    stand_in = notes.learned and notes.selection is None
    for name, stimulus in notes.conditions.items():
        duration = usual_duration(stimulus)
        if (height := peak_response(notes.kernel, duration)) <= 0:
            continue
        plateau = EffectScale("plateau", duration, log(measured.get(name, height)), None, stand_in)
        scales[name] = (
            EffectScale(measure, duration, log(height)) if measure == "height" else plateau
        )
        # A modulator is always a plateau, on the scale of its condition's.
        scales |= {own: plateau for own in notes.modulators if own.startswith(f"{name}_by_")}
    return scales


def _timings(fit: GridFit, time_to_peak: float) -> dict[str, Estimate]:
    """Return the HRF's time to peak times each voxel's stretch, by the name of its term."""
    maps: dict[str, np.ndarray] = {}
    for part in fit.parts:
        heights = part.fit.heights
        for row, column in enumerate(heights.columns if heights else ()):
            assert heights
            own = maps.setdefault(
                timing_column(fit.names[column]), np.full((3, fit.n_voxels), np.nan)
            )
            seconds = np.where(
                part.fit.usable, time_to_peak * np.exp(heights.log_stretch[row]), np.nan
            )
            variance = seconds**2 * heights.log_stretch_variance[row]
            own[:, part.voxels] = seconds, variance, np.full(seconds.size, part.fit.dof)
    return {name: Estimate.of_map(*own) for name, own in maps.items() if name not in fit.names}


def with_conditions(
    fit: GridFit, notes: DesignNotes | None, measure: str, misfit: Misfit | None
) -> GridFit:
    if notes is None or notes.kernel is None:
        return fit
    scales, timings = _scales(notes, measure, misfit), _timings(fit, notes.kernel.time_to_peak)
    scales |= dict.fromkeys(
        timings, EffectScale("time to peak", 0.0, log(max(notes.kernel.time_to_peak, 0.01)))
    )
    return replace(fit, scales=scales, timings=timings)
