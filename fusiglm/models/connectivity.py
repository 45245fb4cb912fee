"""`estimate_connectivity`: the correlations between regions, on labelled arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.across_runs import Support, choose_runs
from fusiglm.core.contrasts.estimate import Estimate, two_sided_pvalue
from fusiglm.core.contrasts.fixed_effects import combine
from fusiglm.core.contrasts.seeded import SEED_UNITS
from fusiglm.core.design.phases import BASELINE
from fusiglm.core.errors import InputError, NotEstimableError, notify
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.images.grid import Grid
from fusiglm.models.arrays.designs import animal_designs
from fusiglm.models.arrays.motion import RunsMotion
from fusiglm.models.arrays.pooling import pooled_hrf
from fusiglm.models.arrays.runs import (
    kept_frames,
    open_run,
    open_runs,
    per_run,
    run_tables,
    warn_of_compcor,
)
from fusiglm.models.arrays.template import Template
from fusiglm.models.preparation import RunInputs
from fusiglm.models.readouts.connectivity import RunMatrices
from fusiglm.models.regions import region_means, regions_of
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.specs.connectivity import ConnectivitySpec
from fusiglm.specs.settings import (
    CombineSpec,
    DesignSpec,
    EventsSpec,
    FitSpec,
    RegionSpec,
    ResponseSpec,
    RunMotionSpec,
    ScalingSpec,
    TimingSpec,
)

_MAPS = ("correlation", "effect", "variance", "zscore", "pvalue")


class _Settings(
    ConnectivitySpec, RunMotionSpec, RegionSpec, ScalingSpec, CombineSpec, TimingSpec, ResponseSpec
):
    """All that `estimate_connectivity` takes by keyword."""


def _as_array(run: Any) -> xr.DataArray:
    if isinstance(run, xr.DataArray):
        return run
    if not isinstance(run, pd.DataFrame):
        raise TypeError("a run must be an xarray.DataArray, or a DataFrame with a time column.")
    if "time" not in (*run.columns, run.index.name):
        raise InputError("a table of traces needs a column or an index named time, in seconds.")
    table = run.set_index("time") if "time" in run.columns else run
    if unnamed := [name for name in table.columns if str(name).startswith("Unnamed: ")]:
        notify(f"the column {unnamed[0]!r} was taken for a saved index, and not for a region.")
        table = table.drop(columns=unnamed)
    coords = {"time": table.index.to_numpy(), "region": list(map(str, table.columns))}
    return xr.DataArray(table.to_numpy(np.float64), coords, ("time", "region"))


def _traces(run: RunInputs, atlas: Atlas | None) -> RunInputs:
    recording = run.recording
    if atlas:
        regions = regions_of(recording, atlas, None, None)
        traces = region_means(recording, regions, run.kept, None)[0]
        return RunInputs(
            traces, kept=None if run.kept is None else np.atleast_2d(run.kept.all(axis=0))
        )
    if len(dims := recording.grid.dims) != 1:
        raise InputError(f"{recording.source}: it is of voxels. Give their label image as regions.")
    names = list(map(str, recording.grid.coords.get(dims[0], range(recording.grid.size))))
    if len(set(names)) < len(names):
        raise InputError(f"{recording.source}: two regions have the same name. Rename one.")
    return replace(run, recording=replace(recording, grid=Grid.of_regions(names)))


def _matrices_of(run: RunMatrices, grid: EdgeGrid) -> dict[str, Estimate | str]:
    """Return each matrix of a run, or why it has none. That of a whole run has no name."""
    found: dict[str, Estimate | str] = {}
    for phase in run.phases or [""]:
        try:
            stored = run.matrix(phase or None)[0]
            found[phase] = (
                stored if run.grid == grid else stored.on(grid, ("run 1", run.source))
            ).estimate
        except NotEstimableError as error:
            found[phase] = error.reason
    for phase in list(run.phases)[1:]:
        pair = [own for own in (found[phase], found[BASELINE]) if isinstance(own, Estimate)]
        if len(pair) == 2:
            found[f"{phase} - {BASELINE}"] = combine(pair, weights=[1, -1])
    return found


def _mean_of_runs(each: Sequence[Estimate | str], weighting: str) -> Estimate:
    supports = [Support(own if isinstance(own, str) else None) for own in each]
    labels = [f"run {number}" for number in range(1, len(each) + 1)]
    if reason := choose_runs(supports, labels, None, weighting).support.reason:
        raise NotEstimableError(reason)
    return combine([own for own in each if isinstance(own, Estimate)], weighting)


def _matrices(estimate: Estimate, grid: EdgeGrid) -> dict[str, Floats]:
    maps = estimate.maps(1)
    maps["pvalue"] = two_sided_pvalue(maps["zscore"])
    squares = {name: grid.as_square(maps[name]) for name in _MAPS[1:]}
    if (correlation := estimate.correlation) is None:
        return squares | {"correlation": np.full_like(squares["effect"], np.nan)}
    return squares | {"correlation": grid.as_square(correlation, 1.0)}


def _dataset(found: dict[str, Estimate], grid: EdgeGrid) -> xr.Dataset:
    each = [_matrices(estimate, grid) for estimate in found.values()]
    coords = {} if "" in found else {"condition": list(found)}
    coords |= {end: list(grid.nodes) for end in ENDS}
    variables = {}
    for name in _MAPS:
        values = each[0][name] if "" in found else np.array([own[name] for own in each])
        variables[name] = (tuple(coords), values, {"long_name": name})
    return xr.Dataset(variables, coords, {"units": SEED_UNITS})


def estimate_connectivity(
    runs: Any,
    kind: Literal["correlation", "partial"] = "correlation",
    *,
    band: Sequence[float] | None = None,
    regions: Any = None,
    region_names: Any = None,
    confounds: Any = None,
    sample_masks: Any = None,
    events: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Correlate every pair of an animal's regions, and test each edge.

    The choices and methods are described in docs/connectivity.md.

    Parameters
    ----------
    runs : DataArray, DataFrame or list of them
        Traces over `time` and one other dimension, or a table with a `time` column in seconds. With
        `regions`, images. Several runs are averaged as Fisher's z.
    kind : {"correlation", "partial"}
        "partial" takes all other regions out of each pair.
    band : (low, high), optional
        The frequencies to correlate, in hertz. Confounds are filtered alike. By default all
        frequencies that the drifts leave are used.
    regions : DataArray or path, optional
        A label image on the runs' grid, zero outside the regions.
    region_names : path, optional
        A table of those labels' names, with the columns index and name.
    confounds : (n_frames, n_confounds) array or DataFrame, optional
        The signals to regress out, as for `FirstLevelModel.fit`.
    sample_masks : array, optional
        The frames to keep, as for `FirstLevelModel.fit`.
    events : DataFrame, optional
        A task whose responses are regressed out, as for `FirstLevelModel.fit`.
    **settings
        The model file's settings of drifts, HRF, motion, regions, scaling and weighting, such as
        `drift_model="cosine"` or `hrf_model="phases"`. Unlike a study, this function fits no
        drifts unless it is asked to. With events, `hrf_model` is "auto".

    Returns
    -------
    Dataset
        Symmetric matrices over `region_a` and `region_b`: the `correlation`, its Fisher's z as the
        `effect`, that effect's `variance`, and its `zscore` and two-sided `pvalue`, which allow
        for autocorrelation and are not corrected. Under "phases" they have a `condition` dimension:
        "baseline", each phase or bin, and each change, such as "drug - baseline".

    Examples
    --------
    Of three simulated traces, only S1 and S2 share a signal.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from fusiglm import estimate_connectivity
    >>> times = np.arange(600) / 2
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, times.size))
    >>> traces = pd.DataFrame({"time": times, "S1": a, "S2": a + b, "V1": c})
    >>> matrices = estimate_connectivity(traces, band=(0.01, 0.1))
    >>> (matrices["pvalue"].loc["S1", ["S2", "V1"]] < 0.001).values.tolist()
    [True, False]
    """
    drifts = (
        "cosine"
        if "low_cutoff" in settings
        else "polynomial"
        if "drift_order" in settings
        else None
    )
    defaults = {"drift_model": drifts, "hrf_model": None if events is None else "auto"}
    spec = _Settings.check(defaults | settings | {"kind": kind, "band": band})
    arrays = list(map(_as_array, runs if isinstance(runs, list | tuple) else [runs]))
    if not arrays:
        raise InputError("runs is empty. Give one run or more.")
    if regions is None:
        # Traces are matched by their names, so each run may have its own, in its own order.
        recordings = [open_run(own, f"run {n}") for n, own in enumerate(arrays, start=1)]
    else:
        recordings = open_runs(arrays, Template.of(arrays, "run 1"))
    kept = map(kept_frames, per_run(sample_masks, len(arrays), "sample_masks"), recordings)
    moving = RunsMotion.of(
        spec, [RunInputs(r, kept=k) for r, k in zip(recordings, kept, strict=True)]
    )
    atlas = None if regions is None else Atlas.of(regions, region_names, None, spec)
    traces = [_traces(run, atlas) for run in moving.runs]
    warn_of_compcor(confounds)
    designs = animal_designs(
        traces,
        moving.added_to(run_tables(arrays, events, confounds, None, EventsSpec())),
        DesignSpec.check(spec.subset(TimingSpec) | spec.subset(ResponseSpec)),
        FitSpec.check(spec.subset(ScalingSpec)),
        None,
        pooled_hrf(spec.hrf_model),
    ).designs
    prepared = [RunMatrices.of(*run, spec, spec) for run in zip(traces, designs, strict=True)]
    grid = prepared[0].grid.united([run.grid for run in prepared])
    each = [_matrices_of(run, grid) for run in prepared]
    means = {
        name: _mean_of_runs([own.get(name, f"it has no {name!r}.") for own in each], spec.weighting)
        for name in dict.fromkeys(name for own in each for name in own)
    }
    return _dataset(means, grid)
