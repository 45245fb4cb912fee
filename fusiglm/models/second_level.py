"""`SecondLevelModel`: the GLM of a group of animals, on labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import StatType
from fusiglm.core.contrasts.fixed_effects import SWAMPING_ANIMAL, find_swamping
from fusiglm.core.contrasts.grid_fit import estimate_across
from fusiglm.core.design.expression import parse_for
from fusiglm.core.design.matrix import design_values
from fusiglm.core.errors import InputError, warn
from fusiglm.core.group.coverage import zeros_as_missing
from fusiglm.core.group.design import (
    check_labels,
    design_from_formula,
    make_second_level_design_matrix,
)
from fusiglm.core.group.second_level import fit_group
from fusiglm.core.inference.permutation import PermutationOptions, permutation_pvalues
from fusiglm.core.intake.joins import bare_label, is_key_name, rows_by_label
from fusiglm.core.run.run_results import GridResults
from fusiglm.models.first_level import FirstLevelModel
from fusiglm.models.template import Template
from fusiglm.specs.settings import GroupSpec, PermutationSpec


def _from_models(models: Sequence[FirstLevelModel], contrast: Any) -> list[list[xr.DataArray]]:
    if contrast is None:
        raise InputError(
            "first_level_contrast is needed to take effects from FirstLevelModel objects."
        )
    if len({model.signal_scaling or "none" for model in models}) > 1:
        raise InputError("the models differ in signal_scaling, so their effects cannot be pooled.")
    rows = parse_for(contrast, [fit.names for model in models for fit in model._fitted()])
    estimates = [model._estimate(rows) for model in models]
    if any(len(estimate.effect) > 1 for estimate in estimates):
        raise InputError("first_level_contrast is an F contrast, which has no single effect.")
    pairs = list(zip(models, estimates, strict=True))
    return [
        [model._template.contrast_map(estimate, "effect", False, 1) for model, estimate in pairs],
        [model._template.wrap(estimate.variance, "variance") for model, estimate in pairs],
    ]


def _informative(maps: Sequence[xr.DataArray], *, of_models: bool) -> list[int]:
    """Return the inputs to fit. Maps may be of different contrasts, so they only get a warning."""
    variances = [item.attrs.get("design_variance") for item in maps]
    reasons = find_swamping(variances, SWAMPING_ANIMAL)
    for index, reason in reasons.items():
        fate = "was left out of the group" if of_models else "may swamp the group. Leave it out"
        warn(f"input {index + 1} of {len(maps)} {fate}: {reason}")
    return [index for index in range(len(maps)) if not (of_models and index in reasons)]


def _joined(table: Any, labels: list[str] | None) -> Any:
    """Order a table's rows by label, if the maps have labels."""
    if isinstance(table, xr.DataArray):
        table = table.to_series() if table.ndim == 1 else table.to_pandas()
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        return table
    table = pd.DataFrame(table)
    if labels is not None:
        return rows_by_label(table, labels)
    if keys := [name for name in (*table.columns, *table.index.names) if is_key_name(name)]:
        warn(
            f"the table is labelled by {keys[0]!r}, but the maps are not, so its rows were "
            "taken in their order. Give labels, to join them by it."
        )
    return table


class SecondLevelModel(BaseEstimator):
    """The voxel-wise GLM of one effect map per animal; by default a one-sample t-test.

    Parameters
    ----------
    method : {"ols", "mixed"}
        "mixed" adds a between-animal variance, estimated by ReML, to each animal's own.
    formula : str, optional
        A design over the columns of `confounds`, such as "1 + age + group". Numeric covariates
        are then centred. Without it, `confounds` enter as they are.
    mask : DataArray, array or path, optional
    min_coverage : float
        The share of animals that must have a value in a voxel for it to be fitted.
    n_jobs : int, optional
        Threads; all cores by default.

    Attributes
    ----------
    design_matrix_ : DataFrame
    results_ : RegressionResults
    coverage_ : DataArray
        How many animals have a value in each voxel.
    between_variance_ : DataArray or None
    """

    def __init__(
        self,
        *,
        method: str = "ols",
        formula: str | None = None,
        mask: Any = None,
        min_coverage: float = 1.0,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.formula = formula
        self.mask = mask
        self.min_coverage = min_coverage
        self.n_jobs = n_jobs

    def fit(
        self,
        second_level_input: Sequence[FirstLevelModel] | Sequence[xr.DataArray],
        first_level_contrast: Any = None,
        confounds: pd.DataFrame | None = None,
        design_matrix: pd.DataFrame | None = None,
        *,
        labels: Sequence[str] | None = None,
        variances: Sequence[xr.DataArray] | None = None,
    ) -> Self:
        """Fit a list of effect maps, or of fitted models with `first_level_contrast`.

        `design_matrix` replaces `confounds`. Rows of either follow the inputs' order; with
        `labels`, they are joined by the column or index that holds those, such as `subject`.
        `variances` are the maps' own, for "mixed"; fitted models bring theirs.
        """
        spec = GroupSpec.check({"method": self.method, "min_coverage": self.min_coverage})
        if not isinstance(second_level_input, list | tuple):
            raise TypeError("second_level_input must be a list of FirstLevelModel or of DataArray.")
        maps: list[Any] = list(second_level_input)
        if not maps:
            raise InputError("second_level_input is empty. Give one map or model per subject.")
        if of_models := all(isinstance(item, FirstLevelModel) for item in maps):
            maps, variances = _from_models(maps, first_level_contrast)
        elif not all(isinstance(item, xr.DataArray) for item in maps):
            raise TypeError("second_level_input must be a list of FirstLevelModel or of DataArray.")
        if {item.attrs.get("long_name") for item in maps} & {"zscore", "statistic", "pvalue"}:
            warn(
                "these maps are statistics, not effects. Pass maps made with output_type='effect'."
            )
        names = None if labels is None else [bare_label(label) for label in labels]
        if names is not None:
            check_labels(names, len(maps))
        if variances is not None and len(variances) != len(maps):
            raise InputError(f"there are {len(variances)} variances for {len(maps)} maps.")
        tables = _joined(confounds, names), _joined(design_matrix, names)
        design = self._design(len(maps), *tables, names)
        template = Template.of(maps, "map 1")

        def stack(arrays: Sequence[xr.DataArray], kind: str) -> Floats:
            return np.array([template.flatten(a, f"{kind} {n}") for n, a in enumerate(arrays, 1)])

        used = _informative(maps, of_models=of_models)
        effects = stack(maps, "map")[used]
        if template.grid.regions is None:
            effects = np.array([zeros_as_missing(effect) for effect in effects])
        mask, (columns, values) = template.mask(self.mask), design_values(design, len(maps))
        design, values = design.iloc[used], values[used]
        group = fit_group(
            effects,
            columns,
            values,
            variances=None if variances is None else stack(variances, "variance")[used],
            method=spec.method,
            mask=mask,
            min_coverage=spec.min_coverage,
            n_jobs=self.n_jobs,
        )
        self._template, self._fit, self._data = (
            template,
            group.fit,
            (effects, columns, values, mask),
        )
        self._used, self._n_inputs, self.design_matrix_ = used, len(maps), design
        self.results_ = GridResults(group.fit, effects, values)
        self.coverage_ = template.wrap(group.coverage, "coverage")
        between = group.between_variance
        self.between_variance_ = (
            None if between is None else template.wrap(between, "between_variance")
        )
        return self

    def _design(
        self, n: int, confounds: Any, design_matrix: Any, labels: list[str] | None
    ) -> pd.DataFrame:
        if design_matrix is not None:
            return pd.DataFrame(design_matrix)
        design = make_second_level_design_matrix(n, confounds)
        if self.formula is None:
            return design
        rows = design.index if labels is None else labels
        covariates = design.drop(columns="intercept").set_axis(rows)
        return design_from_formula(self.formula, covariates).reset_index(drop=True)

    def _require_fit(self) -> None:
        if not hasattr(self, "results_"):
            raise NotFittedError("this model has not been fitted. Call fit first.")

    def compute_contrast(
        self,
        second_level_contrast: Any = "intercept",
        stat_type: StatType | None = None,
        output_type: str = "zscore",
        baseline: float = 0.0,
        *,
        two_sided: bool = False,
    ) -> xr.DataArray:
        """Return a map of a group contrast, with the arguments of `FirstLevelModel`'s method."""
        self._require_fit()
        estimate = estimate_across(
            [self._fit], second_level_contrast, stat_type, baseline, n_jobs=self.n_jobs
        )
        return self._template.contrast_map(estimate, output_type, two_sided, self.n_jobs)

    def permutation_test(
        self,
        contrast: Any = "intercept",
        statistic: str = "max_t",
        n_permutations: int = 10_000,
        seed: int = 0,
        *,
        two_sided: bool = True,
        cluster_forming_p: float = 0.001,
        blocks: Sequence[Any] | None = None,
    ) -> xr.DataArray:
        """Return family-wise corrected p-values by "max_t", "cluster_mass" or "tfce".

        `blocks` gives each input's exchangeability block: animals are permuted within blocks,
        and signs are flipped for whole blocks.
        """
        self._require_fit()
        if self.method != "ols":
            raise InputError("permutation tests use the 'ols' statistic. Fit with method='ols'.")
        spec = PermutationSpec.check(
            {
                "statistic": statistic,
                "n_permutations": n_permutations,
                "seed": seed,
                "two_sided": two_sided,
                "cluster_forming_p": cluster_forming_p,
            }
        )
        (effects, names, design, mask), grid = self._data, self._template.grid
        if blocks is not None and len(blocks) == self._n_inputs:
            blocks = [block for index, block in enumerate(blocks) if index in self._used]
        options = PermutationOptions(**dict(spec), n_jobs=self.n_jobs)
        pvalues = permutation_pvalues(
            effects, names, design, contrast, mask.reshape(grid.shape), grid.joined, blocks, options
        )
        return self._template.wrap(pvalues, "pvalue")
