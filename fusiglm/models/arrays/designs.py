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
from fusiglm.core.response.notes import DesignNotes
from fusiglm.io.images.frames import Recording
from fusiglm.io.stored.responses import StoredHrf
from fusiglm.models.arrays.template import Template
from fusiglm.models.designs import build_designs, given_hrf
from fusiglm.models.learning import AnimalRun, LearnedHrf, LearningOptions, learn_hrf
from fusiglm.specs.settings import DesignSpec


@dataclass(frozen=True)
class AnimalDesigns:
    """Each run's design with its notes, and the response that they share."""

    designs: list[Any]
    notes: Sequence[DesignNotes | None]
    hrf: xr.DataArray | None = None
    time_to_peak: xr.Dataset | None = None


def animal_designs(
    runs: list[AnimalRun], options: LearningOptions, template: Template
) -> AnimalDesigns:
    settings = options.design
    hrf, time_to_peak = given_hrf(settings), None
    if parse_hrf(settings.hrf_model).name == "auto":
        found = learn_hrf(runs, options)
        hrf, time_to_peak = found.stored, _time_to_peak(found, template)
    built = [build_designs(r.recording, r.tables, settings, hrf, allow_gaps=False) for r in runs]
    return AnimalDesigns(
        designs=[_stack(own.matrices) for own in built],
        notes=[own.notes for own in built],
        hrf=_response_used(settings, hrf, runs[0].recording),
        time_to_peak=time_to_peak,
    )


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
    coords = {"time": ("time", times.copy(), {"units": "s"})}
    return xr.DataArray(values, coords, ("time",), "hrf", {"units": "1/s"})


def _time_to_peak(found: LearnedHrf, template: Template) -> xr.Dataset:
    maps = {"seconds": found.time_to_peak, "se": found.standard_error}
    return xr.Dataset({name: template.wrap(values, name) for name, values in maps.items()})


def _stack(matrices: list[pd.DataFrame]) -> pd.DataFrame:
    if len(matrices) == 1:
        return matrices[0]
    return pd.concat(matrices, keys=range(len(matrices)), names=["clock", "time"])


def unstack(design: Any, recording: Recording) -> tuple[Sequence[str], list[Floats]]:
    stacked = isinstance(design, pd.DataFrame) and design.index.names[0] == "clock"
    count = recording.n_clocks if stacked else 1
    names, values = design_values(design, count * recording.n_frames)
    return names, np.split(values, count)
