"""The runs that an estimator is given, with their events and sample masks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Flags
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.core.intake.event_rows import OFFSETS, check_conditions, condition_names
from fusiglm.core.intake.signals import is_several
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.labelled import recording_of, seconds_per_unit
from fusiglm.models.arrays.template import Template
from fusiglm.models.designs import RunTables
from fusiglm.specs.connectivity import REMOVES_NETWORKS
from fusiglm.specs.settings import EventsSpec

# The attribute of a table whose CompCor components were taken without a noise mask.
OF_HIGH_VARIANCE = "compcor_of_high_variance"


def per_run(value: Any, n_runs: int, name: str) -> list[Any]:
    """Return one item per run from a list of them, or from one that serves all."""
    if not isinstance(value, list | tuple) or (len(value) and np.isscalar(value[0])):
        return [value] * n_runs
    if len(value) != n_runs:
        raise InputError(f"there are {len(value)} {name} for {n_runs} runs. Give one for each.")
    return list(value)


def _per_run_tables(value: Any, n_runs: int, name: str) -> list[Any]:
    """The same for tables of signals, of which a single run may be given several."""
    return [value] if n_runs == 1 and is_several(value) else per_run(value, n_runs, name)


def kept_frames(sample_mask: Any, recording: Recording) -> Flags | None:
    if sample_mask is None:
        return None
    mask, n = np.asarray(sample_mask), recording.n_frames
    if mask.dtype == bool and mask.shape in ((n,), (recording.n_clocks, n)):
        return np.atleast_2d(mask)
    indices = mask.dtype.kind in "iu" and mask.ndim == 1 and np.unique(mask).size == mask.size
    if not indices or not mask.size or mask.min() < 0 or mask.max() >= n:
        raise InputError(
            f"{recording.source}: a sample mask lists the distinct indices of the frames to keep, "
            f"below {n}, or is boolean with {n} entries."
        )
    return np.isin(np.arange(n), mask)[None]


def _events_in_seconds(events: Any, run: xr.DataArray) -> Any:
    factor = seconds_per_unit(run)
    if factor == 1 or not isinstance(events, pd.DataFrame):
        return events
    span = float(run["time"].max() - run["time"].min())
    if {"onset", "duration"} <= set(events) and (events.onset + events.duration).max() < span / 200:
        raise InputError(
            f"the time coordinate is in {run['time'].attrs['units']}, but the events look like "
            "seconds. Give both in one unit."
        )
    times = ("onset", "duration", *(() if "duration" in events else OFFSETS))
    return events.assign(**{c: events[c] * factor for c in times if c in events})


def run_tables(
    runs: list[xr.DataArray], events: Any, confounds: Any, regressors: Any, chosen: EventsSpec
) -> list[RunTables]:
    """Give each run its own tables, from one item for all or a list with one each."""
    n_runs = len(runs)
    listed = per_run(events, n_runs, "events tables")
    present = [name for table in listed for name in condition_names(table)]
    check_conditions(chosen.conditions, present)
    signals = _per_run_tables(confounds, n_runs, "confounds")
    convolved = _per_run_tables(regressors, n_runs, "regressors")
    return [
        RunTables(
            events=_events_in_seconds(listed[index], run),
            confounds=signals[index],
            regressors=convolved[index],
            chosen=chosen,
            unit=seconds_per_unit(run),
        )
        for index, run in enumerate(runs)
    ]


def warn_of_compcor(confounds: Any) -> None:
    """Warn if any of some tables has `estimate_confounds`' components of high variance."""
    if isinstance(confounds, list | tuple):
        for table in confounds:
            warn_of_compcor(table)
    elif getattr(confounds, "attrs", {}).get(OF_HIGH_VARIANCE):
        warn(REMOVES_NETWORKS)


def open_run(run: xr.DataArray, name: str) -> Recording:
    with naming(name):
        return recording_of(run, name)


def open_runs(runs: list[xr.DataArray], template: Template) -> list[Recording]:
    """Open each run with its voxels in the first run's order."""
    recordings = []
    for number, run in enumerate(runs, start=1):
        name = f"run {number}"
        if set(run.dims) == set(runs[0].dims):
            run = run.transpose(*runs[0].dims)
        recording = open_run(run, name)
        if number > 1:
            index = template.index_into(run, name)
            if not np.array_equal(index, np.arange(recording.grid.size)):
                raise InputError(f"{name}: its voxels or regions are not those of run 1, in order.")
        recordings.append(replace(recording, grid=template.grid))
    return recordings
