"""`FirstLevelModel`: the GLM of one animal's runs, on labelled arrays."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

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
    """The voxel-wise GLM of one or more runs.

    The design settings are those of `make_first_level_design_matrix`.

    Parameters
    ----------
    hrf_model : str, mapping, DataArray, callable or None
        Also "auto", which learns one response from all the runs, and `{"file": "hrf.tsv"}`.
    noise_model : {"auto", "ols", "arN", "reml", "gls"}
        Use "auto" at fUSI rates: the default, "ar1", gives too many small p-values there.
    minimize_memory : bool
        If false, `results_` keep the data, and can give residuals and fitted values.
    smoothing_fwhm : float or mapping, optional
        Gaussian smoothing in mm, or a width per axis name.
    mask : DataArray, array, path or "auto", optional
        The voxels to fit. Others are NaN in every map.
    show_progress : bool
        Whether to show a progress bar over runs.
    signal_scaling : {"percent", "proportional", "grand_mean", None}
        Percent of each voxel's mean, of each frame's global mean, or of the run's.
    n_jobs : int, optional
        Threads; all cores by default.
    baseline_window : (start, stop), optional
        The seconds that "percent" refers to, if not the whole run or the baseline of "phases".
    weighting : {"mean", "precision"}
        How runs are averaged.
    noise_covariance : array, optional
        For "gls", the `(n_frames, n_frames)` covariance. For "reml", a list of components.
    reml_time_constants : list of float
        In seconds, of the AR(1) components that "reml" otherwise adds to white noise.
    passband : "auto", "full" or (low, high)
        The band in hertz that the "auto" noise model fits, for data that were filtered in time.
    time_courses : True, (start, stop) or mapping, optional
        Also estimate each condition's response over these seconds from its onset. A mapping has
        the keys "window" and "step".
    single_trials : True, "lss" or "lsa", optional
        Also estimate each event: against the rest, or with "lsa" all at once.
    seeds : mapping or list, optional
        Masks by name or, if the runs are of regions, some of those. Each gives the contrast
        "seed_<name>", whose effect is Fisher's z. The runs then need no events.
    adapt : mapping, optional
        Automatic steps to switch off, as in `{"baseline_steps": False}`. `diagnostics_` lists them.
    effect : {"plateau", "height"}
        What contrasts measure of a condition: the level that an endless event would reach, or the
        peak of the response to one of its usual duration, with each voxel's own timing. Heights
        can be compared between animals and regions, and give the term "<condition>_time_to_peak".
    motion : {"none", "measure", "correct", "auto"}
        Rigid motion of each run. "auto" corrects those that clearly move.
    movement_confounds : bool
        Whether to regress out the measured movement, as it is and convolved.
    movement_columns : list of str, optional
        Columns of `confounds` to regress out in the same way, such as a wheel's speed.
    band : (low, high), optional
        The frequencies in hertz within which seeds are correlated. Conditions do not use it.

    Attributes
    ----------
    design_matrices_ : list of DataFrame
        One per run; indexed by (clock, time) if slices or poses have their own clocks.
    results_ : list of RegressionResults
    diagnostics_ : list of dict
        Each run's noise order, censored frames, residual whiteness and fit of the HRF; and under
        "Steps", what each automatic step found.
    r_squared_ : list of DataArray
    motion_ : list of DataFrame, or None
        Each run's motion, as `correct_motion` gives it.
    hrf_ : DataArray or None
        The response used, over `time` in seconds. None for FIR, boxcars and ready-made designs.
    time_to_peak_ : Dataset or None
        Under "auto", each responding voxel's own time to peak: `seconds`, and its `se`.
    time_courses_ : Dataset or None
        The runs' mean `effect`, with `se`, `dof`, `ci_low` and `ci_high`, over `condition` and
        `delay`; and each curve's `peak`, `time_to_peak`, `width` and `area` `until` its end.
    trial_effects_ : DataArray or None
        Over `trial`, for the events of all runs.
    trials_ : DataFrame or None
        A row for each of those: its `run`, and its events' columns.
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
        """Fit each run. Every other argument is one item for all runs, or a list with one each.

        Parameters
        ----------
        run_data : DataArray or list of DataArray
            With a `time` dimension; all other dimensions are spatial.
        events : DataFrame
            Onsets and durations on the clock, and in the unit, of the `time` coordinate.
        confounds : (n_frames, n_confounds) array or DataFrame
            With a `time` column, on the events' clock, it may have any rate. A run's item may be
            a list of tables.
        design_matrices : DataFrame
            A ready-made design, used instead of events, confounds and the design settings.
        sample_masks : array
            The frames to keep, as indices or booleans. The others are censored.
        regressors : DataFrame
            Continuous signals to convolve with the HRF, in the same forms.
        conditions : list of str
            The columns of `design_matrices` that are responses, in all runs. The others are then
            confounds and drifts. By default their values and names tell.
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
            An expression such as "A - B", weights by name, or weights for the first run's
            columns. A list of expressions, a 2-D array or "basis(A)" is an F contrast.
        stat_type : {"t", "F"}, optional
        output_type : {"zscore", "statistic", "pvalue", "effect", "variance", "dof", "correlation"}
            The last is the partial r of a t contrast, averaged over runs as Fisher's z.
        baseline : float
            The contrast's value under the null hypothesis.
        two_sided : bool
            Whether the p-value of t counts both tails, rather than the upper one.
        """
        if stat_type != "F" and _is_one_per_run(contrast_def, len(self._fitted())):
            warn(
                "a list is the rows of one F contrast, which has no sign, and not a contrast for "
                "each run as in nilearn. Give one vector or expression, which serves all runs. If "
                "F is meant, say stat_type='F'."
            )
        estimate = self._estimate(contrast_def, stat_type, baseline)
        return self._template.contrast_map(estimate, output_type, two_sided, self.n_jobs)

    def response_curve(self, condition: str) -> xr.Dataset:
        """Return a condition's FIR `effect` and standard error `se`, by `delay` in seconds."""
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
