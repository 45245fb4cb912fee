"""Each animal's effects, from the fitted models or the labelled arrays that a group is given."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.fixed_effects import SWAMPING_ANIMAL, find_swamping
from fusiglm.core.contrasts.scale import EffectScale, check_measures
from fusiglm.core.design.expression import contrast_matrix, parse_for
from fusiglm.core.errors import InputError, NotEstimableError, listing, warn
from fusiglm.core.group.coverage import zeros_as_missing
from fusiglm.core.numerics.basis import independent_rows
from fusiglm.models.arrays.template import Template
from fusiglm.models.first_level import FirstLevelModel
from fusiglm.models.spaces.pooling import warn_of_misalignment

_CONDITION = "condition"


@dataclass(frozen=True)
class AnimalEffects:
    template: Template
    effects: dict[int, Floats]  # (rows, voxels), by input
    variances: dict[int, Floats] | None  # of the first row
    reasons: dict[int, str]  # why the other inputs have none
    scales: dict[int, EffectScale | None] = field(default_factory=dict)


def _flat(template: Template, array: xr.DataArray, name: str) -> Floats:
    values = template.flatten(array, name)
    return values if template.grid.names else zeros_as_missing(values)


def _least_variance(template: Template, array: xr.DataArray, name: str) -> Floats:
    """Return a map of variances, as small as an interpolation may have left them."""
    share = getattr(array, "attrs", {}).get("independent_share", 1.0)
    return template.flatten(array, name) * share


def _of_models(models: Sequence[FirstLevelModel], contrast: Any) -> AnimalEffects:
    if contrast is None:
        raise InputError(
            "first_level_contrast is needed to take effects from FirstLevelModel objects."
        )
    if len({model.signal_scaling or "none" for model in models}) > 1:
        raise InputError("the models differ in signal_scaling, so their effects cannot be pooled.")
    rows = parse_for(contrast, [fit.terms for model in models for fit in model._fitted()])
    template = Template.of([model._template.blank for model in models], "map 1")
    effects, variances, reasons, by_design, scales = {}, {}, {}, {}, {}
    for index, model in enumerate(models):
        try:
            estimate = model._estimate(rows)
        except NotEstimableError as error:
            reasons[index] = error.reason
            continue
        name, wrap = f"map {index + 1}", model._template.wrap
        effects[index] = np.array(
            [_flat(template, wrap(e, "effect"), name) for e in estimate.effect]
        )
        variances[index] = template.flatten(wrap(estimate.variance, "variance"), name)
        by_design[index], scales[index] = estimate.design_variance, estimate.scale
    if not effects:
        raise NotEstimableError(reasons[0])
    means = [(model._template.grid, model._fitted()[0].gather("mean")) for model in models]
    warn_of_misalignment(means, [f"model {index + 1}" for index in range(len(models))])
    reasons |= find_swamping([by_design.get(i) for i in range(len(models))], SWAMPING_ANIMAL)
    check_measures(scale.measure if scale else "other" for scale in scales.values())
    return AnimalEffects(template, effects, variances, reasons, scales)


def _of_conditions(
    maps: Sequence[xr.DataArray], variances: Sequence[xr.DataArray] | None, contrast: Any
) -> AnimalEffects:
    each = [list(map(str, np.atleast_1d(array[_CONDITION].values))) for array in maps]
    rows = parse_for(contrast, each)
    names = list(dict.fromkeys(name for row in rows for name in row))
    matrix = contrast_matrix(rows, names)
    matrix = matrix[independent_rows(matrix, 0.0)]
    template = Template.of([array.isel({_CONDITION: 0}, drop=True) for array in maps], "map 1")

    def stack(array: xr.DataArray, name: str) -> Floats:
        own = list(map(str, array[_CONDITION].values))
        if len(set(own)) < len(own) or not set(names) <= set(own):
            raise InputError(f"{name} has the conditions {listing(own)}. Give each of them once.")
        parts = (array.isel({_CONDITION: own.index(n)}, drop=True) for n in names)
        return np.array([_flat(template, part, name) for part in parts])

    effects, own_variances, reasons = {}, {}, {}
    for index, array in enumerate(maps):
        if lacking := [name for name in names if name not in each[index]]:
            reasons[index] = f"it has no {listing(lacking)}."
            continue
        values = stack(array, f"map {index + 1}")
        if empty := [name for name, own in zip(names, values, strict=True) if np.isnan(own).all()]:
            reasons[index] = f"its map of {listing(empty)} is empty."
        effects[index] = matrix @ values
        if variances is not None:
            own_variances[index] = matrix[0] ** 2 @ stack(variances[index], f"variance {index + 1}")
            own_variances[index] *= variances[index].attrs.get("independent_share", 1.0)
    return AnimalEffects(template, effects, None if variances is None else own_variances, reasons)


def _of_maps(
    maps: Sequence[xr.DataArray], variances: Sequence[xr.DataArray] | None
) -> AnimalEffects:
    # Maps may be of different contrasts, so one that seems uninformative only gets a warning.
    by_design = [array.attrs.get("design_variance") for array in maps]
    for index, reason in find_swamping(by_design, SWAMPING_ANIMAL).items():
        warn(f"input {index + 1} of {len(maps)} may swamp the group. Leave it out: {reason}")
    template = Template.of(maps, "map 1")
    effects = {i: _flat(template, array, f"map {i + 1}")[None] for i, array in enumerate(maps)}
    own = {
        i: _least_variance(template, v, f"variance {i + 1}") for i, v in enumerate(variances or ())
    }
    return AnimalEffects(template, effects, own or None, {})


def animal_effects(
    inputs: Any, contrast: Any, variances: Sequence[xr.DataArray] | None
) -> AnimalEffects:
    refusal = TypeError("second_level_input must be a list of FirstLevelModel or of DataArray.")
    if not isinstance(inputs, list | tuple):
        raise refusal
    if not inputs:
        raise InputError("second_level_input is empty. Give one map or model per subject.")
    if all(isinstance(item, FirstLevelModel) for item in inputs):
        if variances is not None:
            warn("variances were not used: fitted models bring their own. Leave them out.")
        return _of_models(inputs, contrast)
    if not all(isinstance(item, xr.DataArray) for item in inputs):
        raise refusal
    if {item.attrs.get("long_name") for item in inputs} & {"zscore", "statistic", "pvalue"}:
        warn("these maps are statistics, not effects. Pass maps made with output_type='effect'.")
    check_measures(filter(None, (item.attrs.get("effect_measure") for item in inputs)))
    if len(scalings := {item.attrs.get("signal_scaling") for item in inputs} - {None}) > 1:
        warn(
            f"these maps differ in signal_scaling ({listing(sorted(map(str, scalings)))}), and so "
            "in their units. Fit every animal with the same."
        )
    if variances is not None and len(variances) != len(inputs):
        raise InputError(f"there are {len(variances)} variances for {len(inputs)} maps.")
    if contrast is not None and all(_CONDITION in item.dims for item in inputs):
        return _of_conditions(inputs, variances, contrast)
    if contrast is not None:
        warn(
            "first_level_contrast was not used, since these maps have no condition dimension. "
            "Give the fitted models, or maps of that contrast."
        )
    return _of_maps(inputs, None if variances is None else list(variances))
