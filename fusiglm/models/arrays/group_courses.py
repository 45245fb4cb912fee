"""`average_time_courses`: the time courses of a group, from those of its animals."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from fusiglm.core.errors import InputError
from fusiglm.core.readouts.curves import Axes, Curves, mean_of_animals
from fusiglm.models.arrays.readouts import course_dataset
from fusiglm.models.arrays.template import Template
from fusiglm.specs.settings import CoverageSpec


def _effects(given: Any, number: int) -> xr.DataArray:
    courses = getattr(given, "time_courses_", given)
    effect = courses.get("effect") if isinstance(courses, xr.Dataset) else courses
    if not isinstance(effect, xr.DataArray) or "delay" not in effect.dims:
        raise InputError(
            f"animal {number} has no time courses. Give models that were fitted with time_courses, "
            "or arrays over delay."
        )
    if "condition" not in effect.coords:
        effect = effect.assign_coords(condition="event")
    if "condition" not in effect.dims:
        effect = effect.expand_dims("condition")
    return effect.transpose("condition", "delay", ...)


def _spatial(effect: xr.DataArray) -> xr.DataArray:
    return effect.isel(condition=0, delay=0, drop=True)


def _axes(effect: xr.DataArray) -> Axes:
    return Axes(tuple(map(str, effect["condition"].values)), effect["delay"].values)


def average_time_courses(
    animals: Sequence[Any], groups: Sequence[Any] | None = None, *, min_coverage: float = 1.0
) -> xr.Dataset:
    """Return the mean `effect` of animals, with its `se`, `ci_low`, `ci_high` and `n_subjects`.

    Parameters
    ----------
    animals : list of FirstLevelModel, Dataset or DataArray
        Fitted with `time_courses`; or their `time_courses_`; or effects over `delay`, such as
        those averaged within a cluster.
    groups : list, optional
        A label for each animal. The result then has the dimension `group`.
    min_coverage : float
        The share of a condition's animals that must have a point.
    """
    CoverageSpec.check({"min_coverage": min_coverage})
    effects = [_effects(given, number) for number, given in enumerate(animals, start=1)]
    labels = [""] * len(effects) if groups is None else list(groups)
    if not effects or len(labels) != len(effects) or pd.isna(labels).any():
        raise InputError("give at least one animal, and either no groups or a label for each.")
    units = {
        getattr(getattr(own, "time_courses_", own), "attrs", {}).get("units") for own in animals
    }
    if len(units - {None}) > 1:
        raise InputError("the animals differ in signal_scaling, so their effects cannot be pooled.")
    template = Template.of(list(map(_spatial, effects)), "animal 1")
    axes = Axes.spanning(list(map(_axes, effects)))

    def curves(index: int) -> Curves:
        effect = effects[index]
        values = effect.values.reshape(*effect.shape[:2], -1)
        voxels = template.index_into(_spatial(effect), f"animal {index + 1}")
        return Curves(_axes(effect), values, values, values).placed(axes, voxels)

    means = {}
    for label in sorted(set(labels), key=str):
        members = [index for index, own in enumerate(labels) if own == label]
        mean = mean_of_animals(map(curves, members), min_coverage)
        means[label] = course_dataset(mean, template, max(units, key=bool) or "", of_group=True)
    if groups is None:
        return means[""]
    return xr.concat(list(means.values()), pd.Index(list(means), name="group"))
