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
    lagged,
    signal_stimulus,
    split_conditions,
    trim,
)
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import HrfModel, delays_or_default, parse_hrf
from fusiglm.core.design.hrf_table import Kernel
from fusiglm.core.design.phases import Phases
from fusiglm.core.errors import InputError, listing
from fusiglm.core.intake.event_rows import check_conditions, condition_names
from fusiglm.core.intake.signals import FrameTimes, Signal, signals_of

# Of the response to a level of one.
_NEGLIGIBLE = 0.01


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
        One row per event, with `onset` and `duration` in seconds on the frames' clock. An optional
        `trial_type` names the condition, which is otherwise "event", and an optional `modulation`
        scales the event. A duration of zero is an impulse.
    hrf_model : str, mapping, DataArray, callable or None
        The haemodynamic response function (see docs/hrf.md). It is one of:

        - a preset, such as "mouse", "verhoef2025" or "spm + derivative";
        - a preset with parameters, such as `{"name": "gamma", "peak_delay": 2.0}`;
        - a measured response, as a DataArray over `time` in seconds;
        - a function of `(dt, oversampling)` that returns a kernel, such as `spm_hrf`;
        - "fir", for one column per delay in `fir_delays`;
        - "phases", for conditions that last minutes (see docs/designs.md);
        - None, for boxcars that are not convolved.
    drift_model : {"cosine", "polynomial", None}
        The regressors of slow drift: cosines up to `low_cutoff`, or polynomials up to
        `drift_order`. Under "phases", no cosines are added.
    low_cutoff : float or "auto"
        The highest frequency of the cosines, in hertz. "auto" takes the highest, up to 0.01 Hz,
        that adds little to the variance of the conditions' effects.
    drift_order : int
        The highest degree of the polynomials.
    fir_delays : list of int, optional
        The delays of "fir", in frames. The default is the single delay 0.
    confounds : (n_frames, n_confounds) array or DataFrame, optional
        Nuisance regressors, which are not convolved. A table with a `time` column in seconds may
        have any sampling rate, and a list of tables is taken together.
    confound_names : list of str, optional
        The confounds' names. By default they are the table's columns, or "confound_0" and so on.
    oversampling : int
        The number of HRF samples per frame interval, from 1 to 1000.
    min_onset : float
        Stimulation earlier than this, in seconds from the first frame, is left out.
    uniformity_tolerance : float
        How far an interval between frames may be from the median interval, as a fraction of it.
    regressors : DataFrame, optional
        Continuous signals, such as running speed, that are convolved like a condition. They take
        the same forms as `confounds`.
    phase_bins : int, optional
        Under "phases", cut each phase into bins of this many seconds.
    conditions : list of str, optional
        The conditions to model; by default all. The others count as rest.
    modulators : list of str, optional
        Columns of `events` to use as parametric modulators. Each adds to every condition a
        regressor `<condition>_by_<column>`, whose events are scaled by the column minus its mean in
        that condition.

    Returns
    -------
    (n_frames, n_regressors) DataFrame
        Indexed by time in seconds. The columns are the conditions, the regressors, the confounds, a
        baseline for each segment that follows a long gap, the drifts and `constant`, in that order.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from fusiglm import make_first_level_design_matrix
    >>> events = pd.DataFrame({"onset": [20, 70], "duration": 10, "trial_type": ["left", "right"]})
    >>> design = make_first_level_design_matrix(np.arange(240) / 2, events, "mouse")
    >>> list(design.columns)
    ['left', 'right', 'cosine_1', 'cosine_2', 'constant']
    >>> design.shape
    (240, 5)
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
    frames = FrameTimes(clock.times[None], clock.step)
    signals = signals_of(confounds, frames, confound_names)
    columns = design_columns([clock], stimuli, signals_of(regressors, frames), signals, recipe)
    return assemble([*columns.responses[0], *columns.nuisance[0]], clock)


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
    """The columns of each clock."""

    responses: list[Columns]
    nuisance: list[Columns]  # the confounds first
    phases: Phases | None = None
    kernel: Kernel | None = None  # what the responses were convolved with


def _in_frames(signals: Sequence[Signal], clock: Clock) -> Columns:
    return [(signal.name, signal.at(clock.times, clock.step)) for signal in signals]


def design_columns(
    clocks: Sequence[Clock],
    conditions: dict[str, Stimulus],
    regressors: Sequence[Signal],
    confounds: Sequence[Signal],
    recipe: Recipe,
) -> DesignColumns:
    clock, drifts = clocks[0], recipe.drifts
    signals = [_in_frames(confounds, own) for own in clocks]
    if parse_hrf(recipe.hrf_model).name == "phases":
        phases = Phases.of(conditions, clock)
        columns = phases.columns(recipe.phase_bins)
        responses: list[Columns] = [[*columns, *_in_frames(regressors, own)] for own in clocks]
        # Cosines would absorb a phase, and so would a new baseline after a pause for an injection.
        model = None if drifts.model == "cosine" else drifts.model
        trends = drift_columns(clock, model, drifts.low_cutoff, drifts.order)
        slow = phases.nuisance(trends, recipe.phase_bins).items()
        return DesignColumns(responses, [[*own, *slow] for own in signals], phases)
    if recipe.phase_bins is not None:
        raise InputError("phase_bins has no effect unless hrf_model is 'phases'. Leave it out.")
    kernels = []
    if parse_hrf(recipe.hrf_model).convolves:
        each = hrf_kernels(recipe.hrf_model, clock.step, recipe.oversampling)
        kernels = [Kernel(values, clock.step / recipe.oversampling) for values in each]
    responses = [_response_columns(own, conditions, regressors, recipe, kernels) for own in clocks]
    kernel = next(iter(kernels), None)
    unknown = _unknown_pasts(clocks, regressors, kernel)
    signals = [[*own, *more] for own, more in zip(signals, unknown, strict=True)]
    names = [*conditions, *(signal.name for signal in regressors)]
    baselines = baseline_columns(clock, drifts, responses[0], signals[0], names)
    return DesignColumns(responses, [[*own, *baselines.items()] for own in signals], None, kernel)


def _unknown_pasts(
    clocks: Sequence[Clock], regressors: Sequence[Signal], kernel: Kernel | None
) -> list[Columns]:
    """Return, for tables that start with the run, the response to whatever came before them."""
    timed = sorted((s.times[0], s.name) for s in regressors if s.times is not None)
    if not timed or kernel is None:
        return [[] for _ in clocks]
    step = clocks[0].step
    length, latest = kernel.values.size * kernel.spacing + 2 * step, -np.inf
    pasts: dict[str, list[Floats]] = {}
    for start, name in timed:
        past = Stimulus(np.array([start - length]), np.array([length]), np.ones(1))
        columns = [convolve(past, clock, kernel.values, kernel.spacing) for clock in clocks]
        # Tables that start within a frame of each other share a column.
        if np.abs(columns[0]).max() > _NEGLIGIBLE and start > latest + step:
            pasts[f"before_{name}"], latest = columns, start
    return [[(name, own[n]) for name, own in pasts.items()] for n in range(len(clocks))]


def named_stimuli(
    clock: Clock,
    conditions: dict[str, Stimulus],
    regressors: Sequence[Signal],
    min_onset: float,
    *,
    convolved: bool = True,
) -> list[tuple[str, Stimulus]]:
    """Return the conditions, and the continuous regressors as rows of boxcars."""
    stimuli = [(name, trim(s, clock.times[0] + min_onset)) for name, s in conditions.items()]
    for signal in regressors:
        stimuli.append(
            (signal.name, signal_stimulus(signal, clock, min_onset, convolved=convolved))
        )
    return stimuli


def _response_columns(
    clock: Clock,
    conditions: dict[str, Stimulus],
    regressors: Sequence[Signal],
    recipe: Recipe,
    kernels: Sequence[Kernel],
) -> Columns:
    """Return the named columns of the conditions and continuous regressors."""
    choice = parse_hrf(recipe.hrf_model)
    suffixes, convolved = choice.suffixes(recipe.fir_delays), choice.convolves
    stimuli = named_stimuli(clock, conditions, regressors, recipe.min_onset, convolved=convolved)
    _check_width(len(stimuli) * len(suffixes))
    signals: list[Signal | None] = [*[None] * len(conditions), *regressors]
    columns: list[tuple[str, Floats]] = []
    for (name, stimulus), signal in zip(stimuli, signals, strict=True):
        if convolved:
            basis = [convolve(stimulus, clock, k.values, k.spacing) for k in kernels]
        elif choice.name != "fir":
            basis = [signal.at(clock.times, clock.step) if signal else boxcar(stimulus, clock)]
        elif signal and signal.times is not None:
            basis = lagged(signal, clock, delays_or_default(recipe.fir_delays))
        else:
            basis = [delayed(stimulus, clock, d) for d in delays_or_default(recipe.fir_delays)]
        columns += zip([name + suffix for suffix in suffixes], basis, strict=True)
    return columns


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
