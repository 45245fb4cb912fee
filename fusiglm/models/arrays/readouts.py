"""Time courses and single trials as labelled arrays, and the settings that ask for them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Array, Flags
from fusiglm.core.errors import InputError
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.readouts.curves import Axes, Curves, mean_of_runs
from fusiglm.core.readouts.features import features_of
from fusiglm.core.run.first_level import RunFit
from fusiglm.models.arrays.template import Template
from fusiglm.models.readouts.courses import courses_of_fit
from fusiglm.models.readouts.seeds import own_regions, seed_masks
from fusiglm.models.readouts.trials import Trials, trials_of
from fusiglm.models.readouts.window import common_window
from fusiglm.specs.connectivity import BandSpec
from fusiglm.specs.settings import CourseSpec, FitSpec, SeedSpec


def _course_spec(setting: Any) -> CourseSpec | None:
    if setting is None or setting is False:
        return None
    if setting is True:
        return CourseSpec()
    values = setting if isinstance(setting, Mapping) else {"window": setting}
    return CourseSpec.check(values, "time_courses")


def _masks_of_seeds(seeds: Any, template: Template) -> dict[str, Flags]:
    if isinstance(seeds, Mapping):
        return {str(name): template.mask(mask, f"seed {name!r}") for name, mask in seeds.items()}
    if seeds is None:
        return {}
    if template.grid.regions is None:
        raise InputError("seeds of voxels are masks by name, as in {'S1': mask}. Give those.")
    names = SeedSpec.check({"seeds": seeds}).seeds or ()
    return seed_masks(names, own_regions(template.grid), allow_missing=False)


def _wrapped(values: Array, name: str, template: Template, labels: dict[str, Any]) -> xr.DataArray:
    blank = template.blank.expand_dims(labels)
    array = blank.copy(deep=False, data=values.reshape(blank.shape)).rename(name)
    return array.assign_attrs(long_name=name)


def course_dataset(curves: Curves, template: Template, units: str, *, of_group: bool) -> xr.Dataset:
    conditions, over_time = {"condition": list(curves.axes.conditions)}, curves.with_errors()
    over_time |= {"n_subjects": curves.dof + 1} if of_group else {"dof": curves.dof}
    labels = conditions | {"delay": curves.axes.delays}
    arrays = {name: _wrapped(own, name, template, labels) for name, own in over_time.items()}
    features = {} if of_group else features_of(curves)
    arrays |= {name: _wrapped(own, name, template, conditions) for name, own in features.items()}
    dataset = xr.Dataset(arrays, attrs={"units": units})
    dataset["delay"].attrs["units"] = "s"
    return dataset


class Readouts:
    """What an estimator's settings ask for besides the fits, gathered run by run."""

    def __init__(
        self, settings: Any, template: Template, notes: Sequence[DesignNotes | None]
    ) -> None:
        self.template, self.window = template, _course_spec(settings.time_courses)
        self.seeds = _masks_of_seeds(settings.seeds, template)
        self.band = BandSpec.taken_from(settings).for_seeds(bool(self.seeds))
        self.courses: list[Curves] = []
        self.runs: list[Trials | None] = []
        if (self.window or settings.single_trials) and not any(n and n.events for n in notes):
            raise InputError(
                "time_courses and single_trials need events, which a ready-made design does not "
                "tell. Give events instead of design_matrices."
            )
        of_events = [own.events for own in notes if own and own.baseline is None]
        if self.window and of_events:
            each = [{n: s.duration for n, s in own.items() if s.onset.size} for own in of_events]
            self.window = common_window(self.window, each)

    def add(self, fit: RunFit, n_jobs: int | None) -> None:
        if self.window and fit.run.notes and fit.run.notes.events:
            self.courses.append(courses_of_fit(fit, self.window, n_jobs))
        self.runs.append(trials_of(fit, n_jobs))

    def time_courses(self, spec: FitSpec) -> xr.Dataset | None:
        if not self.courses:
            return None
        axes = Axes.spanning([own.axes for own in self.courses])
        voxels = np.arange(self.template.grid.size)
        mean = mean_of_runs(own.placed(axes, voxels) for own in self.courses)
        return course_dataset(mean, self.template, spec.units, of_group=False)

    def trials(self) -> tuple[xr.DataArray | None, pd.DataFrame | None]:
        runs = {number: own for number, own in enumerate(self.runs, start=1) if own}
        if not runs:
            return None, None
        tables = [own.table({"run": [number] * len(own.values)}) for number, own in runs.items()]
        table = pd.concat(map(pd.DataFrame, tables), ignore_index=True)
        each = [own.values for own in runs.values()]
        values = each[0] if len(each) == 1 else np.vstack(each)
        return _wrapped(values, "effect", self.template, {"trial": np.arange(len(table))}), table
