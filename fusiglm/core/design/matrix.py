"""First-level design matrices."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.design.baselines import Columns, Drifts, baseline_columns
from fusiglm.core.design.clock import Clock
from fusiglm.core.design.drift import drift_columns
from fusiglm.core.design.events import (
    Stimulus,
    boxcar,
    check_alignment,
    convolve,
    delayed,
    split_conditions,
    trim,
)
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import HrfModel, delays_or_default, parse_hrf
from fusiglm.core.design.phases import Phases
from fusiglm.core.errors import InputError, listing, notify
from fusiglm.core.intake.event_rows import check_conditions, condition_names


def make_first_level_design_matrix(
    volume_times: ArrayLike,
    events: pd.DataFrame | None = None,
    hrf_model: HrfModel = None,
    drift_model: str | None = "cosine",
    low_cutoff: float | str = 0.01,
    drift_order: int = 1,
    fir_delays: Sequence[int] | None = None,
    confounds: ArrayLike | pd.DataFrame | None = None,
    confound_names: Sequence[str] | None = None,
    oversampling: int = 50,
    min_onset: float = -24.0,
    uniformity_tolerance: float = 0.01,
    *,
    regressors: pd.DataFrame | None = None,
    phase_bins: int | None = None,
    conditions: Sequence[str] | None = None,
    modulators: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Build the design matrix of one run.

    Parameters
    ----------
    volume_times : (n_frames,) array
        When each frame was recorded, in seconds.
    events : DataFrame, optional
        Columns `onset` and `duration` in seconds; optionally `trial_type` and `modulation`.
    hrf_model : str, mapping, DataArray, callable or None
        A preset such as "mouse" or "spm + derivative"; a mapping of "name" and parameters; a
        measured response over `time`; "fir"; a function of `(dt, oversampling)`; "phases", for
        conditions that last minutes; or None for plain boxcars.
    drift_model : {"cosine", "polynomial", None}
        Cosines up to `low_cutoff` hertz, or polynomials up to `drift_order`. A cut-off of "auto"
        is the highest, up to 0.01 Hz, that costs the conditions little.
    fir_delays : list of int, optional
        Delays in frames for "fir".
    confounds : (n_frames, n_confounds) array or DataFrame, optional
        Regressors that enter as they are, named by `confound_names` or their columns.
    oversampling : int
        HRF samples per frame.
    min_onset : float
        Stimulation earlier than this, relative to the first frame, is left out.
    uniformity_tolerance : float
        How far an interval between frames may be from the median one, as a fraction.
    regressors : DataFrame, optional
        Continuous signals, one row per frame, that are convolved like a condition.
    phase_bins : int, optional
        The seconds of the bins that "phases" are cut into.
    conditions : list of str, optional
        The conditions to model; by default all.
    modulators : list of str, optional
        Columns of `events`. Each adds a regressor `<condition>_by_<column>` to every condition,
        whose events are scaled by the column less its mean in that condition.

    Returns
    -------
    DataFrame
        Indexed by time: conditions, regressors, confounds, segments, drifts and `constant`.
    """
    clock = Clock.from_times(volume_times)
    clock.check_uniform(uniformity_tolerance, allow_gaps=False)
    stimuli = {} if events is None else split_conditions(events, conditions, modulators)
    check_conditions(conditions, condition_names(events))
    check_alignment(stimuli, clock, min_onset)
    recipe = Recipe(
        hrf_model=hrf_model,
        fir_delays=fir_delays,
        phase_bins=phase_bins,
        oversampling=oversampling,
        min_onset=min_onset,
        drifts=Drifts(drift_model, low_cutoff, drift_order),
    )
    signals = signal_columns(confounds, clock.times.size, confound_names)
    columns = design_columns([clock], stimuli, regressors, signals, recipe)
    return assemble([*columns.responses[0], *columns.nuisance], clock)


@dataclass(frozen=True)
class Recipe:
    hrf_model: HrfModel
    fir_delays: Sequence[int] | None
    phase_bins: int | None
    oversampling: int
    min_onset: float
    drifts: Drifts


@dataclass(frozen=True)
class DesignColumns:
    responses: list[Columns]  # for each clock
    nuisance: Columns
    phases: Phases | None = None


def design_columns(
    clocks: Sequence[Clock],
    conditions: dict[str, Stimulus],
    regressors: pd.DataFrame | None,
    confounds: Columns,
    recipe: Recipe,
) -> DesignColumns:
    clock, drifts = clocks[0], recipe.drifts
    if parse_hrf(recipe.hrf_model).name == "phases":
        phases = Phases.of(conditions, clock)
        columns = phases.columns(recipe.phase_bins)
        columns += signal_columns(regressors, clock.times.size, None)
        # Cosines would absorb a phase, and so would a new baseline after a pause for an injection.
        model = None if drifts.model == "cosine" else drifts.model
        trends = drift_columns(clock, model, drifts.low_cutoff, drifts.order)
        nuisance = [*confounds, *phases.nuisance(trends, recipe.phase_bins).items()]
        return DesignColumns([columns] * len(clocks), nuisance, phases)
    if recipe.phase_bins is not None:
        raise InputError("phase_bins has no effect unless hrf_model is 'phases'. Leave it out.")
    responses = [_response_columns(own, conditions, regressors, recipe) for own in clocks]
    names = [*conditions, *dict(signal_columns(regressors, clock.times.size, None))]
    baselines = baseline_columns(clock, drifts, responses[0], confounds, names)
    return DesignColumns(responses, [*confounds, *baselines.items()])


def named_stimuli(
    clock: Clock,
    conditions: dict[str, Stimulus],
    regressors: pd.DataFrame | None,
    min_onset: float,
    *,
    convolved: bool = True,
) -> list[tuple[str, Stimulus]]:
    """Return the conditions, and the continuous regressors as one boxcar per frame."""
    stimuli = [(name, trim(s, clock.times[0] + min_onset)) for name, s in conditions.items()]
    # Each sample holds until the next, so that jitter leaves neither holes nor overlaps.
    spans = np.append(np.diff(clock.times), clock.step)
    spans[clock.breaks - 1] = clock.step
    starts = clock.times - clock.step / 2 if convolved else clock.times
    for name, values in signal_columns(regressors, clock.times.size, None):
        stimuli.append((name, Stimulus(starts, spans, values)))
    return stimuli


def _response_columns(
    clock: Clock, conditions: dict[str, Stimulus], regressors: pd.DataFrame | None, recipe: Recipe
) -> Columns:
    """Return the named columns of the conditions and continuous regressors."""
    fir_delays, oversampling = recipe.fir_delays, recipe.oversampling
    choice = parse_hrf(recipe.hrf_model)
    suffixes, convolved = choice.suffixes(fir_delays), choice.convolves
    stimuli = named_stimuli(clock, conditions, regressors, recipe.min_onset, convolved=convolved)
    _check_width(len(stimuli) * len(suffixes))
    kernels = hrf_kernels(recipe.hrf_model, clock.step, oversampling) if convolved else []
    columns: list[tuple[str, Floats]] = []
    for name, stimulus in stimuli:
        if convolved:
            basis = [convolve(stimulus, clock, k, clock.step / oversampling) for k in kernels]
        elif choice.name == "fir":
            basis = [delayed(stimulus, clock, delay) for delay in delays_or_default(fir_delays)]
        else:
            basis = [boxcar(stimulus, clock) if name in conditions else stimulus.height]
        columns += zip([name + suffix for suffix in suffixes], basis, strict=True)
    return columns


def signal_columns(
    signals: Any, n_frames: int, names: Sequence[str] | None
) -> list[tuple[str, Floats]]:
    """Check signals that have one row per frame, and return them as named columns."""
    if signals is None:
        return []
    if hasattr(signals, "dims"):
        signals = signals.transpose("time", ...).to_pandas()
    if isinstance(signals, pd.DataFrame) and "time" in signals:
        # As in confusius, this column is the table's clock and not a regressor.
        if not signals["time"].is_monotonic_increasing:
            raise InputError("the confounds' time column is not in order. Sort the rows by time.")
        signals = signals.drop(columns="time")
    try:
        values = np.array(signals, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("confounds must hold numbers only. Leave out the text columns.") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != n_frames:
        raise InputError(
            f"the confounds have {len(np.atleast_1d(values))} rows but the recording has "
            f"{n_frames} frames. Give a table with one row per frame."
        )
    if names is None:
        labels = signals.columns if isinstance(signals, pd.DataFrame) else range(values.shape[1])
        names = [name if isinstance(name, str) else f"confound_{name}" for name in labels]
    if len(names) != values.shape[1]:
        raise InputError(f"there are {len(names)} confound_names for {values.shape[1]} confounds.")
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column[0]):
            column[0] = 0.0
            notify(f"confound {name!r} has no value in its first row; zero was used.")
        if not np.isfinite(column).all():
            raise InputError(
                f"confound {name!r} is NaN or infinite in row {np.argmin(np.isfinite(column)) + 1}."
                " Fill it in, or leave the column out."
            )
    return list(zip(names, values.T, strict=True))


def _check_width(count: int) -> None:
    if count > limits.REGRESSORS:
        raise InputError(
            f"the design would have {count} regressors, over the limit of {limits.REGRESSORS}. "
            "Check the condition column, fir_delays and the confounds."
        )


def assemble(columns: list[tuple[str, Floats]], clock: Clock) -> pd.DataFrame:
    _check_width(len(columns))
    names = [name for name, _ in columns]
    check_unique(names)
    values = np.array([column for _, column in columns]).T
    return pd.DataFrame(values, index=clock.times, columns=names, copy=False)


def check_unique(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"design columns need unique names, but {listing(repeated)} would name two. "
            "Rename the condition, confound or covariate."
        )


def design_values(design: Any, n_rows: int) -> tuple[tuple[str, ...], Floats]:
    """Check a ready-made design, and return its column names and numbers."""
    frame = pd.DataFrame(design)
    names = tuple(str(name) for name in frame.columns)
    check_unique(names)
    _check_width(len(names))
    if len(frame) != n_rows:
        raise InputError(
            f"the design matrix has {len(frame)} rows but the data have {n_rows}. "
            "Give one row per frame or map."
        )
    try:
        return names, frame.to_numpy(dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the design matrix must hold numbers only.") from None
