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
    """Average the animals' time courses, with a confidence band from the variation between them.

    Parameters
    ----------
    animals : list of FirstLevelModel, Dataset or DataArray
        One item per animal, all on the same grid: a model that was fitted with `time_courses`, its
        `time_courses_`, or effects over `delay` in seconds, such as the mean of a cluster.
    groups : list, optional
        A label for each animal. Each group is then averaged separately.
    min_coverage : float
        The share of animals, above 0 and up to 1, that must have a value at a point of a curve, or
        else the point is NaN. Only the animals that have that condition are counted.

    Returns
    -------
    Dataset
        The mean `effect` in the animals' units, its standard error `se`, its pointwise 95% limits
        `ci_low` and `ci_high`, and `n_subjects`. They are over `condition`, `delay` in seconds and
        the spatial dimensions, and with `groups` also over `group`.

    Examples
    --------
    Four simulated animals have a response of 5% to blocks of 10 s.

    >>> import pandas as pd
    >>> from fusiglm import FirstLevelModel, average_time_courses, simulate_run
    >>> events = pd.DataFrame({"onset": range(15, 280, 45), "duration": 10, "trial_type": "puff"})
    >>> settings = {"noise_model": "auto", "signal_scaling": "percent", "time_courses": (-5, 20)}
    >>> models = []
    >>> for seed in range(4):
    ...     run = simulate_run(events, {"puff": 5.0}, shape=(4, 5), hrf_model="mouse", seed=seed)
    ...     models.append(FirstLevelModel("mouse", **settings).fit(run, events))
    >>> effect = average_time_courses(models)["effect"]
    >>> effect.dims
    ('condition', 'delay', 'k', 'j', 'i')
    >>> round(float(effect.sel(delay=slice(4, 10)).mean()))
    5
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
