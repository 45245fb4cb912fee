"""An animal's designs and response, as an estimator shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.matrix import design_values
from fusiglm.core.errors import naming, warn
from fusiglm.core.response.pooling import AnimalEvidence
from fusiglm.io.images.frames import Recording
from fusiglm.io.stored.responses import StoredHrf
from fusiglm.models.arrays.template import Template
from fusiglm.models.designs import (
    Designs,
    RunTables,
    build_designs,
    check_response_names,
    given_hrf,
)
from fusiglm.models.learning import LearnedHrf, learn_hrf, report_learning
from fusiglm.models.preparation import RunInputs
from fusiglm.specs.settings import DesignSpec, FitSpec


@dataclass(frozen=True)
class AnimalDesigns:
    """Each run's designs, those as the estimator shows them, and the response that they share."""

    designs: list[Designs]
    shown: list[Any]
    hrf: xr.DataArray | None = None
    time_to_peak: xr.Dataset | None = None
    evidence: AnimalEvidence | None = None  # if the response was learned


def animal_designs(
    runs: list[RunInputs],
    tables: list[RunTables],
    settings: DesignSpec,
    spec: FitSpec,
    template: Template | None,
    pooled: StoredHrf | None,
) -> AnimalDesigns:
    """`pooled` is the settings' HRF, if that came from `pool_hrfs`. Maps need the `template`."""
    hrf, time_to_peak, evidence = pooled or given_hrf(settings), None, None
    if parse_hrf(settings.hrf_model).name == "shared":
        warn(
            "a FirstLevelModel sees one animal, so hrf_model 'shared' is its own HRF, as 'auto' "
            "is. Give pool_hrfs(models) as the hrf_model of each."
        )
    if parse_hrf(settings.hrf_model).is_learned:
        found = learn_hrf(runs, tables, settings, spec, allow_gaps=False)
        report_learning(found.learned, spec.effect)
        hrf, evidence = StoredHrf.of(found.learned), found.evidence
        time_to_peak = _time_to_peak(found, template) if template else None
    built = [
        build_designs(run.recording, own, settings, hrf, allow_gaps=False)
        for run, own in zip(runs, tables, strict=True)
    ]
    shown = [_stack(own.matrices) for own in built]
    return AnimalDesigns(
        built, shown, _response_used(settings, hrf, runs[0].recording), time_to_peak, evidence
    )


def ready_made_designs(
    runs: list[RunInputs], given: list[Any], conditions: Sequence[str] | None
) -> AnimalDesigns:
    designs = []
    for run, design in zip(runs, given, strict=True):
        stacked = isinstance(design, pd.DataFrame) and design.index.names[0] == "clock"
        count = run.recording.n_clocks if stacked else 1
        with naming(run.recording.source):
            names, values = design_values(design, count * run.recording.n_frames)
        designs.append(Designs.ready_made(names, np.split(values, count), None, conditions))
    check_response_names(conditions, [name for own in designs for name in own.names])
    return AnimalDesigns(designs, given)


def _response_used(
    settings: DesignSpec, hrf: StoredHrf | None, recording: Recording
) -> xr.DataArray | None:
    """Return the response per second, so that its area is one."""
    if hrf and hrf.learned:
        times, values = hrf.table.times, hrf.table.values
    elif not hrf and not parse_hrf(settings.hrf_model).convolves:
        return None
    else:
        table = hrf.table if hrf else parse_hrf(settings.hrf_model).table
        model = table.kernel if table else settings.hrf_model
        step = recording.clocks()[0].step
        spacing = step / settings.oversampling
        values = hrf_kernels(model, step, settings.oversampling)[0] / spacing
        times = np.arange(values.size, dtype=np.float64) * spacing
    return hrf_array(times, values)


def hrf_array(times: Floats, values: Floats) -> xr.DataArray:
    coords = {"time": ("time", times.copy(), {"units": "s"})}
    return xr.DataArray(values, coords, ("time",), "hrf", {"units": "1/s"})


def _time_to_peak(found: LearnedHrf, template: Template) -> xr.Dataset:
    maps = {"seconds": found.time_to_peak, "se": found.standard_error}
    return xr.Dataset({name: template.wrap(values, name) for name, values in maps.items()})


def _stack(matrices: list[pd.DataFrame]) -> pd.DataFrame:
    if len(matrices) == 1:
        return matrices[0]
    return pd.concat(matrices, keys=range(len(matrices)), names=["clock", "time"])
