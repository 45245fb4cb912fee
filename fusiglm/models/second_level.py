"""`SecondLevelModel`: the GLM of a group of animals, on labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from fusiglm.core.contrasts.estimate import StatType
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.design.matrix import design_values
from fusiglm.core.errors import InputError, warn
from fusiglm.core.group.comparability import check_comparable
from fusiglm.core.group.design import check_labels, make_second_level_design_matrix
from fusiglm.core.group.factors import group_rows
from fusiglm.core.group.second_level import fit_group
from fusiglm.core.group.selection import Selected, select_group
from fusiglm.core.inference.permutation import PermutationOptions, permutation_pvalues
from fusiglm.core.intake.joins import bare_label, is_key_name, rows_by_label
from fusiglm.core.run.run_results import GridResults
from fusiglm.models.animals import animal_effects
from fusiglm.models.first_level import FirstLevelModel
from fusiglm.specs.settings import GroupSpec, PermutationSpec


def _joined(table: Any, labels: list[str] | None, allow_missing: bool) -> Any:
    """Order a table's rows by label, if the maps have labels."""
    if isinstance(table, xr.DataArray):
        table = table.to_series() if table.ndim == 1 else table.to_pandas()
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        return table
    table = pd.DataFrame(table)
    if labels is not None:
        return rows_by_label(table, labels, allow_missing)
    if keys := [name for name in (*table.columns, *table.index.names) if is_key_name(name)]:
        warn(
            f"the table is labelled by {keys[0]!r}, but the maps are not, so its rows were "
            "taken in their order. Give labels, to join them by it."
        )
    return table


class SecondLevelModel(BaseEstimator):
    """The voxel-wise GLM of one effect map per animal; by default a one-sample t-test.

    The methods are described in docs/statistics.md, and common designs in docs/designs.md.

    Parameters
    ----------
    method : {"ols", "mixed"}
        "ols" is least squares on the effects alone. "mixed" weights each animal by the inverse of
        its own variance plus a between-animal variance, which is estimated by ReML.
    formula : str, optional
        A design over the columns of `confounds`, such as "1 + age + group". Numeric covariates are
        then centred, and text becomes a factor. Without a formula, the design is the `confounds` as
        they are and an intercept.
    variance_groups : str or list of str, optional
        The column of `confounds`, or of `design_matrix`, whose levels have their own variances.
        With several columns, each combination of levels has its own. By default all animals share
        one variance.
    allow_missing : bool
        Whether an animal that lacks a covariate is left out, rather than raising an error.
    mask : DataArray, array or path, optional
        Nonzero in the voxels to fit, on the maps' grid. By default all voxels are fitted.
    min_coverage : float
        The share of animals, above 0 and up to 1, that must have a value in a voxel for it to be
        fitted.
    n_jobs : int, optional
        The number of threads; all cores by default.

    Attributes
    ----------
    design_matrix_ : DataFrame
        The design, with a row for each animal that was used.
    results_ : RegressionResults or None
        The coefficients and residuals, with animals in the place of frames. It is None if each
        animal has several effects.
    coverage_ : DataArray
        A map of how many animals have a value in each voxel.
    between_variance_ : DataArray or None
        Under "mixed", a map of the between-animal variance, in the effects' units squared.

    Examples
    --------
    Six simulated animals have a response of 3%.

    >>> import pandas as pd
    >>> from fusiglm import FirstLevelModel, SecondLevelModel, simulate_run
    >>> events = pd.DataFrame({"onset": range(15, 280, 30), "duration": 10, "trial_type": "puff"})
    >>> runs = [simulate_run(events, {"puff": 3.0}, shape=(4, 5), seed=n) for n in range(6)]
    >>> settings = {"hrf_model": "verhoef2025", "noise_model": "auto", "signal_scaling": "percent"}
    >>> models = [FirstLevelModel(**settings).fit(run, events) for run in runs]
    >>> group = SecondLevelModel(method="mixed").fit(models, "puff")
    >>> effect = group.compute_contrast(output_type="effect")
    >>> round(float(effect.mean())), effect.attrs["n_subjects"]
    (3, 6)
    """

    def __init__(
        self,
        *,
        method: str = "ols",
        formula: str | None = None,
        variance_groups: str | Sequence[str] | None = None,
        allow_missing: bool = False,
        mask: Any = None,
        min_coverage: float = 1.0,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.formula = formula
        self.variance_groups = variance_groups
        self.allow_missing = allow_missing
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
        """Fit the group design to the animals' effects.

        Parameters
        ----------
        second_level_input : list of FirstLevelModel, or list of DataArray
            One fitted model or one effect map for each animal, all on the same grid. A map is NaN
            where its animal has no value.
        first_level_contrast : str, mapping, list or array, optional
            The contrast to take from each fitted model, as for `FirstLevelModel.compute_contrast`.
            It also applies to maps that have a `condition` dimension. The rows of an F contrast are
            tested together, and an animal that lacks one of its conditions is left out.
        confounds : (n_subjects, n_covariates) DataFrame, optional
            The animals' covariates. Without `labels`, the rows follow the order of the inputs.
        design_matrix : (n_subjects, n_regressors) DataFrame, optional
            A ready-made design, used instead of `confounds` and `formula`. No intercept is added.
            Without `labels`, the rows follow the order of the inputs.
        labels : list of str, optional
            The name of each input's animal. The rows of `confounds` or `design_matrix` are then
            matched to the inputs by the column or index that holds these names, such as `subject`.
        variances : list of DataArray, optional
            The variance of each effect map, which "mixed" needs. Fitted models bring their own.

        Returns
        -------
        SecondLevelModel
            This model, fitted.
        """
        settings = {name: getattr(self, name) for name in GroupSpec.model_fields}
        spec = GroupSpec.check(settings | {"formula": self.formula or "1"})
        given = animal_effects(second_level_input, first_level_contrast, variances)
        n_inputs, template = len(second_level_input), given.template
        names = None if labels is None else [bare_label(label) for label in labels]
        if names is not None:
            check_labels(names, n_inputs)
        tables = _joined(confounds, names, spec.allow_missing), _joined(design_matrix, names, False)
        selected, self.design_matrix_ = self._select(*tables, names, n_inputs, given.reasons, spec)
        effects = np.array([given.effects[index] for index in selected.used])
        own = np.array([given.variances[i] for i in selected.used]) if given.variances else None
        check_comparable(list(map(given.scales.get, selected.used)), selected.design.values)
        mask = template.mask(self.mask)
        group = fit_group(
            effects,
            selected.design,
            mask,
            template.grid.layout,
            variances=own,
            method=spec.method,
            min_coverage=spec.min_coverage,
            n_jobs=self.n_jobs,
        )
        self._template, self._fit, self._effects, self._mask = template, group.fit, effects, mask
        self._selected, self._n_inputs, self.results_ = selected, n_inputs, None
        if isinstance(group.fit, GridFit):
            self.results_ = GridResults(group.fit, effects[:, 0], selected.design.values)
        self.coverage_ = template.wrap(group.coverage, "coverage")
        between = group.between_variance
        self.between_variance_ = (
            None if between is None else template.wrap(between, "between_variance")
        )
        return self

    def _select(
        self,
        confounds: Any,
        design_matrix: Any,
        labels: list[str] | None,
        n: int,
        reasons: dict[int, str],
        spec: GroupSpec,
    ) -> tuple[Selected, pd.DataFrame]:
        """Return the animals to fit, and their design as the user sees it."""
        grouping = spec.variance_groups or []
        if design_matrix is None:
            table = make_second_level_design_matrix(n, confounds)
            covariates = table.drop(columns="intercept")
            # Without a formula, a column of text can only be there to mark the variance groups.
            texts = [name for name in grouping if name in table and table[name].dtype.kind == "O"]
            table = table.drop(columns=texts)
        else:
            table = pd.DataFrame(design_matrix)
            design_values(table, n)
            is_own = confounds is None or all(name in table for name in grouping)
            covariates = table if is_own else make_second_level_design_matrix(n, confounds)
        by_formula = self.formula is not None and design_matrix is None
        selected = select_group(
            covariates.set_axis(labels or [str(number) for number in range(1, n + 1)]),
            spec.formula if by_formula else table,
            reasons,
            variance_groups=grouping,
            allow_missing=spec.allow_missing,
            labelled=labels is not None,
        )
        if by_formula:
            return selected, selected.design.table.set_axis(selected.used)
        return selected, table.iloc[selected.used]

    def _require_fit(self) -> None:
        if not hasattr(self, "results_"):
            raise NotFittedError("this model has not been fitted. Call fit first.")

    def _counted(self, array: xr.DataArray) -> xr.DataArray:
        return array.assign_attrs(n_subjects=len(self._selected.used))

    def compute_contrast(
        self,
        second_level_contrast: Any = "intercept",
        stat_type: StatType | None = None,
        output_type: str = "zscore",
        baseline: float = 0.0,
        *,
        two_sided: bool = False,
    ) -> xr.DataArray:
        """Return a map of a group contrast.

        Parameters
        ----------
        second_level_contrast : str, mapping, list or array
            An expression over the columns of `design_matrix_`, weights by name, or weights in the
            columns' order. A list of expressions or a 2-D array gives the rows of an F contrast.
            Under a formula, an expression may call `mean()`, `mean(factor=level)`, `main(factor)`
            and `interaction(factor, other)` (see docs/model-file.md). If the formula has a factor,
            "intercept" is the mean of its first level only, and "mean()" that of all levels.
        stat_type : {"t", "F"}, optional
            By default "t" for one row and one effect per animal, and otherwise "F".
        output_type : {"zscore", "statistic", "pvalue", "effect", "variance", "dof"}
            The map to return. "statistic" is t or F, and "dof" its error degrees of freedom.
            "effect" is in the units of the animals' effects, and "variance" in their square.
            P-values are not corrected for multiple tests.
        baseline : float
            The contrast's value under the null hypothesis, in the effect's units.
        two_sided : bool
            Whether the "pvalue" of t counts both tails, rather than the upper one.

        Returns
        -------
        DataArray
            The map, over the inputs' spatial dimensions, with NaN in voxels that were not fitted.
            Its attribute `n_subjects` counts the animals. The "effect" of an F contrast also has
            the dimension `contrast_dim`, as at the first level.
        """
        self._require_fit()
        rows = group_rows(second_level_contrast, self._fit.names, self._selected.design.terms)
        estimate = self._fit.estimate(rows, stat_type, baseline, self.n_jobs)
        return self._counted(
            self._template.contrast_map(estimate, output_type, two_sided, self.n_jobs)
        )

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
        """Return p-values that are corrected for the family-wise error by permutation.

        Signs are flipped if the contrast involves the mean, or if there are `variance_groups`.
        Otherwise the animals are permuted. The model must have `method="ols"`.

        Parameters
        ----------
        contrast : str, mapping, list or array
            The group contrast, as for `compute_contrast`.
        statistic : {"max_t", "cluster_mass", "tfce"}
            The statistic whose maximum over the map gives the null distribution: each voxel's t,
            the mass of each cluster, or threshold-free cluster enhancement. Regions have no
            neighbours, so they allow only "max_t".
        n_permutations : int
            The number of random rearrangements. If no more than this exist, all are enumerated.
        seed : int
            The seed of the rearrangements; zero or more.
        two_sided : bool
            Whether negative effects count too, rather than positive ones only.
        cluster_forming_p : float
            The uncorrected p-value, below 0.5, that forms the clusters of "cluster_mass". It is
            two-sided if the test is.
        blocks : list, optional
            The exchangeability block of each input. Animals are permuted within blocks, and signs
            are flipped for whole blocks.

        Returns
        -------
        DataArray
            A map of corrected p-values, for the `corrected_pvalues` of `threshold_map`. It is NaN
            outside the mask, and wherever any animal has no value.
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
        design, grid = self._selected.design, self._template.grid
        if blocks is not None and len(blocks) == self._n_inputs:
            blocks = [block for index, block in enumerate(blocks) if index in self._selected.used]
        options = PermutationOptions(**dict(spec), n_jobs=self.n_jobs)
        rows = group_rows(contrast, design.names, design.terms)
        pvalues = permutation_pvalues(
            self._effects, design, rows, self._mask, grid.layout, blocks, options
        )
        return self._counted(self._template.wrap(pvalues, "pvalue"))
