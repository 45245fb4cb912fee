"""`Contrast`: an effect with its test, which can be added and scaled."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import (
    Estimate,
    StatType,
    choose_stat_type,
    tails,
    two_sided_pvalue,
)
from fusiglm.core.contrasts.fixed_effects import combine
from fusiglm.core.errors import InputError, warn

if TYPE_CHECKING:
    from fusiglm.core.run.regression import RegressionResults


@dataclass(eq=False)
class Contrast:
    """A t or F contrast in every voxel. Build it with `from_estimate` or `from_results`.

    `a + b` is the sum of two independent estimates, and `a * 2` or `a / 2` rescales one. The
    baseline is added or rescaled with the effect.

    Attributes
    ----------
    effect : (n_voxels,) or (dim, n_voxels) ndarray
        The estimate, in the data's units. For an F contrast from `from_results`, the rows are
        decorrelated and scaled so that they share one variance.
    variance : (n_voxels,) ndarray
        The variance of the effect, or of each of its rows.
    dim : int
        The number of rows, which is the numerator degrees of freedom of F.
    dof : float or (n_voxels,) ndarray
        The degrees of freedom of the variance.
    stat_type : {"t", "F"}
        The kind of test.
    baseline : float
        The effect's value under the null hypothesis.
    statistic : (n_voxels,) ndarray
        The value of t or F.
    pvalue : (n_voxels,) ndarray
        The upper-tail p-value, not corrected for multiple tests. See also `two_sided_pvalue`.
    one_minus_pvalue : (n_voxels,) ndarray
        The lower tail, which stays accurate where `pvalue` rounds to one.
    zscore : (n_voxels,) ndarray
        The standard normal quantile whose upper tail is `pvalue`.
    tiny : float
        The smallest variance that the statistic is computed with.
    dofmax : float
        The largest degrees of freedom that the p-value is computed with.
    """

    effect: Floats
    variance: Floats
    dim: int
    dof: Any
    stat_type: StatType
    baseline: float
    statistic: Floats
    pvalue: Floats
    one_minus_pvalue: Floats
    zscore: Floats
    tiny: float = 1e-50
    dofmax: float = 1e10
    _source: Estimate | None = field(default=None, init=False, repr=False)

    @classmethod
    def from_estimate(
        cls,
        effect: ArrayLike,
        variance: ArrayLike,
        *,
        dim: int | None = None,
        dof: float = 1e10,
        stat_type: StatType = "t",
        baseline: float = 0.0,
        tiny: float = 1e-50,
        dofmax: float = 1e10,
    ) -> "Contrast":
        """Test effects whose variance has been estimated already.

        t is `(effect - baseline) / sqrt(variance)`, and F is the mean of its square over the rows.

        Parameters
        ----------
        effect : (n_voxels,) or (dim, n_voxels) array
            The estimates. Several rows must be uncorrelated, and have the same variance.
        variance : (n_voxels,) array
            The variance of the effect, or of each of its rows.
        dim : int, optional
            The numerator degrees of freedom of F; by default the number of rows.
        dof : float
            The degrees of freedom of the variance. The default in effect treats it as known.
        stat_type : {"t", "F"}
            The kind of test. With several rows, "t" becomes "F" with a warning.
        baseline : float
            The effect's value under the null hypothesis.
        tiny : float
            A variance below this is raised to it, to avoid a division by zero.
        dofmax : float
            Degrees of freedom above this are lowered to it.

        Returns
        -------
        Contrast
            The effects with their statistics, p-values and z-scores.
        """
        effects, variances = np.asarray(effect, dtype=np.float64), np.asarray(variance, np.float64)
        if effects.ndim not in (1, 2) or variances.ndim != 1:
            raise InputError(
                f"effect must be 1D or 2D and variance 1D, not {effects.ndim}D and "
                f"{variances.ndim}D."
            )
        if stat_type not in ("t", "F"):
            raise InputError(f"stat_type is {stat_type!r}. Use 't' or 'F'.")
        rows = np.atleast_2d(effects) - baseline
        dim = len(rows) if dim is None else dim
        if max(dim, len(rows)) > 1 and stat_type == "t":
            warn(f"a contrast of {dim} rows has no t statistic, so F was computed.")
            stat_type = "F"
        floor = np.maximum(variances, tiny)
        statistic = (
            rows[0] / np.sqrt(floor) if stat_type == "t" else np.sum(rows**2, 0) / dim / floor
        )
        tested = tails(statistic, stat_type, dim, np.minimum(dof, dofmax))
        return cls(
            effects, variances, dim, dof, stat_type, baseline, statistic, *tested, tiny, dofmax
        )

    @classmethod
    def from_results(
        cls,
        results: "RegressionResults",
        contrast_vec: ArrayLike,
        *,
        stat_type: StatType | None = None,
        baseline: float = 0.0,
    ) -> "Contrast":
        """Estimate and test a contrast of a fitted model's coefficients.

        Parameters
        ----------
        results : RegressionResults
            The fitted model.
        contrast_vec : (n_regressors,) or (n_rows, n_regressors) array
            The weights, in the order of the design's columns. Short rows are padded with zeros.
        stat_type : {"t", "F"}, optional
            By default "t" for one row, and "F" for several.
        baseline : float
            The contrast's value under the null hypothesis.

        Returns
        -------
        Contrast
            The effects with their statistics, p-values and z-scores.
        """
        kind = choose_stat_type(len(np.atleast_2d(contrast_vec)), stat_type)
        estimate = results._estimate(contrast_vec, baseline)
        return cls._from_source(replace(estimate, stat_type=kind, baseline=baseline))

    @classmethod
    def _from_source(cls, source: Estimate) -> "Contrast":
        effect, variance = source.reported()
        uniform = not source.satterthwaite and source.present.any()
        contrast = cls.from_estimate(
            effect,
            variance,
            dof=float(np.nanmin(source.dof)) if uniform else source.dof,  # type: ignore[arg-type]
            stat_type=source.stat_type,
            baseline=source.baseline,
        )
        if source.search:
            contrast.pvalue, contrast.one_minus_pvalue, contrast.zscore = tails(
                contrast.statistic, source.stat_type, contrast.dim, source.dof, source.search
            )
        contrast._source = source
        return contrast

    @property
    def two_sided_pvalue(self) -> Floats:
        """The `(n_voxels,)` p-values of an effect of either sign. For F, they equal `pvalue`."""
        return two_sided_pvalue(self.zscore) if self.stat_type == "t" else self.pvalue

    def _with(self, effect: Floats, variance: Floats, dof: float, baseline: float) -> "Contrast":
        return self.from_estimate(
            effect,
            variance,
            dim=self.dim,
            dof=dof,
            stat_type=self.stat_type,
            baseline=baseline,
            tiny=self.tiny,
            dofmax=self.dofmax,
        )

    def __add__(self, other: "Contrast") -> "Contrast":
        if not isinstance(other, Contrast):
            return NotImplemented
        if (self.stat_type, self.dim) != (other.stat_type, other.dim):
            raise InputError("only contrasts of the same stat_type and dimension can be added.")
        baseline = self.baseline + other.baseline
        if self._source is not None and other._source is not None:
            sources = [replace(each, baseline=0.0) for each in (self._source, other._source)]
            return self._from_source(replace(combine(sources, weights=[1, 1]), baseline=baseline))
        effect, variance = self.effect + other.effect, self.variance + other.variance
        return self._with(effect, variance, self.dof + other.dof, baseline)

    def __mul__(self, scalar: float) -> "Contrast":
        factor = float(scalar)
        if self._source is not None:
            return self._from_source(combine([self._source], weights=[factor]))
        effect, variance = self.effect * factor, self.variance * factor**2
        return self._with(effect, variance, self.dof, self.baseline * factor)

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> "Contrast":
        return self * (1 / float(scalar))
