"""`FirstLevelModel`: the GLM of one animal's runs, on labelled arrays."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fusiglm.core.advice import knowing_its_settings
from fusiglm.core.contrasts.estimate import Estimate, StatType
from fusiglm.core.contrasts.grid_fit import GridFit, columns_across, estimate_across
from fusiglm.core.design.hrf_names import HrfModel
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.core.run.diagnostics import summarise
from fusiglm.core.run.run_results import RunResults
from fusiglm.models.arrays.designs import animal_designs, ready_made_designs
from fusiglm.models.arrays.motion import RunsMotion
from fusiglm.models.arrays.pooling import pooled_hrf
from fusiglm.models.arrays.readouts import Readouts
from fusiglm.models.arrays.runs import kept_frames, open_runs, per_run, run_tables, warn_of_compcor
from fusiglm.models.arrays.template import Template
from fusiglm.models.fitting import RunDriver
from fusiglm.models.preparation import RunInputs
from fusiglm.models.spaces.pooling import warn_of_misalignment
from fusiglm.specs.settings import CombineSpec, DesignSpec, EventsSpec, FitSpec, RolesSpec


def _is_one_per_run(contrast: Any, n_runs: int) -> bool:
    if not isinstance(contrast, list | tuple) or len(contrast) != n_runs:
        return False
    if all(isinstance(item, str) for item in contrast):
        return n_runs > 1 and len(set(contrast)) == 1
    return all(isinstance(item, list | tuple | np.ndarray) for item in contrast)


def _progress(items: Sequence[int], show: bool) -> Iterable[int]:
    if not show:
        return items
    from rich.progress import track

    return track(items, description="Fitting runs", transient=True)


class FirstLevelModel(BaseEstimator):
    """The voxel-wise GLM of one or more runs of one animal.

    For fUSI, name an `hrf_model` and set `noise_model="auto"`. The methods are described in
    docs/statistics.md.

    Parameters
    ----------
    hrf_model : str, mapping, DataArray, callable or None
        The haemodynamic response function (see docs/hrf.md), in any form that
        `make_first_level_design_matrix` takes, such as "mouse", "fir" or "phases". It may also be
        "auto", which learns one response from all the runs, or `{"file": "hrf.tsv"}`. The default,
        None, fits boxcars that are not convolved.
    drift_model : {"cosine", "polynomial", None}
        The regressors of slow drift.
    low_cutoff : float or "auto"
        The highest frequency of the cosine drifts, in hertz. "auto" takes the highest, up to
        0.01 Hz, that adds little to the variance of the conditions' effects.
    drift_order : int
        The highest degree of the polynomial drifts.
    fir_delays : list of int, optional
        The delays of "fir", in frames. The default is the single delay 0.
    noise_model : {"auto", "ols", "arN", "reml", "gls"}
        The model of the noise's autocorrelation. "auto" fits each voxel's noise spectrum, "ols"
        assumes white noise, and "ar1", "ar2" and so on fit an autoregression in each voxel. "reml"
        estimates one covariance for all voxels, and "gls" takes a known one. Use "auto" at fUSI
        frame rates: the default, "ar1", gives too many small p-values there.
    minimize_memory : bool
        If false, `results_` keep the data, and can give residuals and fitted values.
    oversampling : int
        The number of HRF samples per frame interval, from 1 to 1000.
    min_onset : float
        Stimulation earlier than this, in seconds from the first frame, is left out.
    uniformity_tolerance : float
        How far an interval between frames may be from the median interval, as a fraction of it.
    smoothing_fwhm : float or mapping, optional
        The full width at half maximum of Gaussian smoothing, in mm: one number, or one per axis
        name, as in `{"x": 0.3, "y": 0.2}`. By default nothing is smoothed.
    mask : DataArray, array, path or "auto", optional
        Nonzero in the voxels to fit, on the runs' spatial grid. The others are NaN in every map.
        "auto" leaves out a dark background, if there is one. By default all voxels are fitted.
    show_progress : bool
        Whether to show a progress bar over the runs.
    signal_scaling : {"percent", "proportional", "grand_mean", None}
        The units of the effects: percent of each voxel's mean, of each frame's global mean, or of
        the run's global mean. None keeps the data's own units.
    n_jobs : int, optional
        The number of threads; all cores by default.
    baseline_window : (start, stop), optional
        The period whose mean "percent" refers to, in seconds on the frames' clock. The default is
        the whole run or, under "phases", the baseline phase.
    weighting : {"mean", "precision"}
        Whether the runs' effects are averaged equally, or weighted by their inverse variances.
    noise_covariance : array, optional
        For "gls", the `(n_frames, n_frames)` covariance of the noise, up to a scale. For "reml", a
        list of such matrices, which replace the default components.
    reml_time_constants : list of float
        The default components of "reml" are white noise and an AR(1) process for each of these time
        constants, in seconds.
    phase_bins : int, optional
        Under "phases", cut each phase into bins of this many seconds.
    passband : "auto", "full" or (low, high)
        The band in hertz that the "auto" noise model fits, for data that were filtered in time.
        "auto" detects it from the data, and "full" takes them as unfiltered.
    conditions : list of str, optional
        The conditions to model; by default all. The others count as rest.
    modulators : list of str, optional
        Columns of the events to use as parametric modulators. Each adds a centred regressor
        `<condition>_by_<column>` to every condition.
    time_courses : True, (start, stop) or mapping, optional
        Also estimate each condition's response with no assumed shape, over these seconds from its
        onset (see docs/readouts.md). True takes -5 to 25 s, or more for long events. A mapping has
        the keys "window" and "step", both in seconds.
    single_trials : True, "lss" or "lsa", optional
        Also estimate the effect of each event. True or "lss" fits each event beside the sum of the
        others, and "lsa" fits all events at once.
    seeds : mapping or list, optional
        The seeds of correlation maps: masks by name or, if the runs hold regions' traces, a list of
        those regions. Each gives the contrast "seed_<name>", whose effect is Fisher's z. The runs
        then need no events.
    adapt : mapping, optional
        Automatic steps to switch off, as in `{"baseline_steps": False}`. `diagnostics_` and
        docs/methods.md list the steps.
    effect : {"plateau", "height"}
        What a condition's effect measures. "plateau" is the level that an endless event would
        reach. "height" is the peak of the response to one event of the median duration, with each
        voxel's own timing. Heights can be compared between animals and regions, and contrasts can
        then also name "<condition>_time_to_peak", in seconds.
    motion : {"none", "measure", "correct", "auto"}
        What to do about the rigid motion of each run (see docs/movement.md). "measure" changes no
        frame, "correct" corrects every run, and "auto" corrects those that clearly move.
    movement_confounds : bool
        Whether to regress out the measured movement, both as it is and convolved. It needs a
        `motion` other than "none".
    movement_columns : list of str, optional
        Columns of `confounds` to regress out in the same way, such as a wheel's speed.
    band : (low, high), optional
        The frequencies in hertz within which `seeds` are correlated. Conditions do not use it.

    Attributes
    ----------
    design_matrices_ : list of DataFrame
        Each run's `(n_frames, n_regressors)` design, indexed by time in seconds. If slices or poses
        have their own clocks, their designs are stacked and indexed by (clock, time).
    results_ : list of RegressionResults
        Each run's coefficients and residual variance, over the voxels that were fitted. The
        coefficients stay plateaus even if `effect` is "height", which only contrasts follow.
    diagnostics_ : list of dict
        Each run's noise order, censored frames, residual whiteness and fit of the HRF. Its "Steps"
        say what each automatic step found.
    r_squared_ : list of DataArray
        Each run's map of the share of variance that least squares on the whole design explains,
        including the drifts and confounds.
    motion_ : list of DataFrame, or None
        Each run's motion, as `correct_motion` gives it. It is None if `motion` is "none".
    hrf_ : DataArray or None
        The response that was used, per second, over `time` in seconds. It is None for "fir",
        "phases", boxcars and ready-made designs.
    time_to_peak_ : Dataset or None
        If the HRF was learned, maps of each responding voxel's own time to peak in `seconds`, and
        of its standard error `se`.
    time_courses_ : Dataset or None
        With `time_courses`, the runs' mean `effect` with its `se`, `dof` and 95% limits `ci_low`
        and `ci_high`, over `condition`, `delay` in seconds and the spatial dimensions. Each curve
        also has its `peak`, its `time_to_peak` and `width` at half height in seconds, and its
        `area` from the onset to the delay given in `until`.
    trial_effects_ : DataArray or None
        With `single_trials`, the effects of all runs' events, over `trial` and the spatial
        dimensions.
    trials_ : DataFrame or None
        A row for each of those events: its `run` and its `trial` in that run, both counted from 1;
        the columns of the events; and `relative_se`, its standard error over the run's median.

    Examples
    --------
    Recover a simulated response of 3%.

    >>> import pandas as pd
    >>> from fusiglm import FirstLevelModel, simulate_run
    >>> events = pd.DataFrame({"onset": range(15, 280, 30), "duration": 10, "trial_type": "puff"})
    >>> run = simulate_run(events, {"puff": 3.0}, shape=(8, 10), hrf_model="mouse")
    >>> model = FirstLevelModel("mouse", noise_model="auto", signal_scaling="percent")
    >>> effect = model.fit(run, events).compute_contrast("puff", output_type="effect")
    >>> effect.dims
    ('k', 'j', 'i')
    >>> round(float(effect.mean()))
    3
    """

    def __init__(
        self,
        hrf_model: HrfModel = None,
        drift_model: str | None = "cosine",
        low_cutoff: float | str = 0.01,
        drift_order: int = 1,
        fir_delays: Sequence[int] | None = None,
        noise_model: str = "ar1",
        minimize_memory: bool = True,
        oversampling: int = 50,
        min_onset: float = -24.0,
        uniformity_tolerance: float = 0.01,
        *,
        smoothing_fwhm: float | Mapping[str, float] | None = None,
        mask: Any = None,
        show_progress: bool = False,
        signal_scaling: str | None = None,
        n_jobs: int | None = None,
        baseline_window: Sequence[float] | None = None,
        weighting: str = "mean",
        noise_covariance: Any = None,
        reml_time_constants: Sequence[float] = (1.0, 4.0),
        phase_bins: int | None = None,
        passband: str | Sequence[float] = "auto",
        conditions: Sequence[str] | None = None,
        modulators: Sequence[str] | None = None,
        time_courses: bool | Sequence[float] | Mapping[str, Any] | None = None,
        single_trials: bool | str | None = None,
        seeds: Mapping[str, Any] | Sequence[str] | None = None,
        adapt: Mapping[str, bool] | None = None,
        effect: str = "plateau",
        motion: str = "none",
        movement_confounds: bool = False,
        movement_columns: Sequence[str] | None = None,
        band: Sequence[float] | None = None,
    ) -> None:
        self.hrf_model = hrf_model
        self.drift_model = drift_model
        self.low_cutoff = low_cutoff
        self.drift_order = drift_order
        self.fir_delays = fir_delays
        self.noise_model = noise_model
        self.minimize_memory = minimize_memory
        self.oversampling = oversampling
        self.min_onset = min_onset
        self.uniformity_tolerance = uniformity_tolerance
        self.smoothing_fwhm = smoothing_fwhm
        self.mask = mask
        self.show_progress = show_progress
        self.signal_scaling = signal_scaling
        self.n_jobs = n_jobs
        self.baseline_window = baseline_window
        self.weighting = weighting
        self.noise_covariance = noise_covariance
        self.reml_time_constants = reml_time_constants
        self.phase_bins = phase_bins
        self.passband = passband
        self.conditions = conditions
        self.modulators = modulators
        self.time_courses = time_courses
        self.single_trials = single_trials
        self.seeds = seeds
        self.adapt = adapt
        self.effect = effect
        self.motion = motion
        self.movement_confounds = movement_confounds
        self.movement_columns = movement_columns
        self.band = band

    @knowing_its_settings
    def fit(
        self,
        run_data: xr.DataArray | Sequence[xr.DataArray],
        events: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        confounds: Any = None,
        design_matrices: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        *,
        sample_masks: Any = None,
        regressors: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        conditions: Sequence[str] | None = None,
    ) -> Self:
        """Fit each run.

        Every argument from `events` to `regressors` is one item that serves all runs, or a list
        with one item for each run.

        Parameters
        ----------
        run_data : DataArray or list of DataArray
            The runs, each with a `time` dimension. All other dimensions are spatial, and must be
            the same in every run.
        events : DataFrame, optional
            One row per event, with `onset` and `duration` on the clock and in the unit of the
            `time` coordinate, and optionally `trial_type` and `modulation`. Events are needed
            unless there are `design_matrices`, `regressors` or `seeds`.
        confounds : (n_frames, n_confounds) array or DataFrame, optional
            Nuisance regressors, which are not convolved. A table with a `time` column on the
            events' clock may have any sampling rate. A run's item may be a list of tables.
        design_matrices : (n_frames, n_regressors) DataFrame, optional
            A ready-made design, used instead of the events, confounds and design settings.
        sample_masks : array, optional
            The frames to keep, as indices from zero or as `n_frames` booleans, such as those of
            `estimate_confounds`. The other frames are censored.
        regressors : DataFrame, optional
            Continuous signals to convolve with the HRF, in the same forms as `confounds`.
        conditions : list of str, optional
            The columns of `design_matrices` that are responses, in all runs. The others are then
            confounds and drifts. By default this is inferred from the columns' values and names.

        Returns
        -------
        FirstLevelModel
            This model, fitted.
        """
        runs: list[Any] = list(run_data) if isinstance(run_data, list | tuple) else [run_data]
        if not all(isinstance(run, xr.DataArray) for run in runs):
            raise TypeError("run_data must be an xarray.DataArray or a list of them.")
        if not runs or all(
            given is None for given in (events, design_matrices, regressors, self.seeds)
        ):
            raise InputError("give at least one run, and either events or design_matrices.")
        spec, n = FitSpec.taken_from(self), len(runs)
        CombineSpec.taken_from(self)
        template = Template.of(runs, "run 1")
        recordings = open_runs(runs, template)
        automatic = isinstance(self.mask, str) and self.mask == "auto"
        mask = template.mask(None if automatic else self.mask)
        kept = list(map(kept_frames, per_run(sample_masks, n, "sample_masks"), recordings))
        inputs = [
            RunInputs(recording, mask, automatic, own, self.n_jobs)
            for recording, own in zip(recordings, kept, strict=True)
        ]
        moving = RunsMotion.of(self, inputs)
        inputs = moving.runs
        if design_matrices is not None:
            moving.refuse_confounds()
            named = RolesSpec.check({"conditions": conditions}).conditions
            built = ready_made_designs(
                inputs, per_run(design_matrices, n, "design_matrices"), named
            )
        elif conditions is not None:
            raise InputError(
                "fit's conditions name columns of design_matrices. To choose among the events, "
                "give conditions to FirstLevelModel."
            )
        else:
            tables = run_tables(runs, events, confounds, regressors, EventsSpec.taken_from(self))
            tables = moving.added_to(tables)
            settings, pooled = DesignSpec.taken_from(self), pooled_hrf(self.hrf_model)
            built = animal_designs(inputs, tables, settings, spec, template, pooled)
        readouts = Readouts(self, template, [own.notes for own in built.designs])
        if readouts.seeds:
            warn_of_compcor(confounds)
        seeds, fits, results, diagnostics = readouts.seeds or None, [], [], []
        for index in _progress(range(n), self.show_progress):
            fit = RunDriver(
                inputs[index],
                built.designs[index],
                spec,
                seeds,
                self.noise_covariance,
                readouts.band,
            ).fit()
            with naming(recordings[index].source):
                readouts.add(fit, self.n_jobs)
            fits.append(fit.fit)
            results.append(RunResults(fit, keep_data=not self.minimize_memory))
            diagnostics.append(summarise(fit, spec.switches))
            del fit  # It holds the smoothed frames.
        if n > 1:
            means = [(template.grid, fit.gather("mean")) for fit in fits]
            warn_of_misalignment(means, [f"run {index + 1}" for index in range(n)])
        self._template, self._fits, self.diagnostics_ = template, fits, diagnostics
        self.design_matrices_, self.results_ = built.shown, results
        self.hrf_, self.time_to_peak_ = built.hrf, built.time_to_peak
        self._hrf_evidence, self.motion_ = built.evidence, moving.tables()
        self.time_courses_ = readouts.time_courses(spec)
        self.trial_effects_, self.trials_ = readouts.trials()
        self.r_squared_ = [template.wrap(f.gather("r_squared"), "r_squared") for f in self._fits]
        return self

    def _fitted(self) -> list[GridFit]:
        if not hasattr(self, "results_"):
            raise NotFittedError("this model has not been fitted. Call fit first.")
        return self._fits

    def _estimate(
        self, contrast: Any, stat_type: str | None = None, baseline: float = 0.0
    ) -> Estimate:
        fits = self._fitted()
        return estimate_across(fits, contrast, stat_type, baseline, self.weighting, self.n_jobs)

    def compute_contrast(
        self,
        contrast_def: Any,
        stat_type: StatType | None = None,
        output_type: str = "zscore",
        baseline: float = 0.0,
        *,
        two_sided: bool = False,
    ) -> xr.DataArray:
        """Return a map of a contrast, combined over the runs that can estimate it.

        Parameters
        ----------
        contrast_def : str, mapping, list or array
            An expression such as "A - B", weights by name, or weights in the order of the first
            run's columns. A list of expressions or a 2-D array gives the rows of an F contrast, and
            "basis(A)" is the F contrast over all of a condition's columns.
        stat_type : {"t", "F"}, optional
            By default "t" for one row, and "F" for several.
        output_type : {"zscore", "statistic", "pvalue", "effect", "variance", "dof", "correlation"}
            The map to return. "statistic" is t or F, and "dof" its error degrees of freedom.
            "effect" is in the units of `signal_scaling`, and "variance" in their square. P-values
            are not corrected for multiple tests. "correlation" is the partial r of a t contrast,
            averaged over runs as Fisher's z.
        baseline : float
            The contrast's value under the null hypothesis, in the effect's units.
        two_sided : bool
            Whether the "pvalue" of t counts both tails, rather than the upper one.

        Returns
        -------
        DataArray
            The map, over the runs' spatial dimensions, with NaN in voxels that were not fitted. The
            "effect" of an F contrast also has the dimension `contrast_dim`, whose rows are
            decorrelated and scaled so that they share one variance.
        """
        if stat_type != "F" and _is_one_per_run(contrast_def, len(self._fitted())):
            warn(
                "a list is the rows of one F contrast, which has no sign, and not a contrast for "
                "each run as in nilearn. Give one vector or expression, which serves all runs. If "
                "F is meant, say stat_type='F'."
            )
        estimate = self._estimate(contrast_def, stat_type, baseline)
        found = self._template.contrast_map(estimate, output_type, two_sided, self.n_jobs)
        if output_type == "effect":
            found.attrs["signal_scaling"] = self.signal_scaling or "none"
        return found

    def response_curve(self, condition: str) -> xr.Dataset:
        """Return a condition's response at each delay of a model fitted with `hrf_model="fir"`.

        Parameters
        ----------
        condition : str
            The name of the condition.

        Returns
        -------
        Dataset
            The FIR coefficients `effect` and their standard errors `se`, combined over the runs and
            in the units of `signal_scaling`. They are over `delay` in seconds and the spatial
            dimensions.
        """
        pattern = re.compile(re.escape(condition) + r"_delay_(-?\d+)")
        found = (pattern.fullmatch(name) for fit in self._fitted() for name in fit.names)
        columns = dict(sorted({int(match[1]): match[0] for match in found if match}.items()))
        if not columns:
            raise InputError(f"{condition!r} has no FIR columns. Fit it with hrf_model='fir'.")
        steps = [summary["FrameInterval"] for summary in self.diagnostics_]
        if not np.allclose(steps, steps[0], rtol=0.02):
            raise InputError("the runs differ in frame rate, so their FIR delays do not match.")
        estimates = columns_across(self._fits, [*columns.values()], self.weighting, self.n_jobs)
        curves = {
            "effect": np.array([estimate.effect[0] for estimate in estimates]),
            "se": np.sqrt([estimate.variance for estimate in estimates]),
        }
        maps = {name: self._template.wrap(values, name, "delay") for name, values in curves.items()}
        return xr.Dataset(maps).assign_coords(delay=np.array(list(columns)) * steps[0])
