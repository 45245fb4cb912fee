"""Regression on plain arrays: `OLSModel`, `ARModel` and their results."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.contrasts.estimate import Estimate, choose_stat_type
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.errors import InputError
from fusiglm.core.noise.autoregression import fit_autoregressive, whiten
from fusiglm.core.numerics.basis import independent_rows, orthonormalise
from fusiglm.core.numerics.series import Series


class OLSModel:
    """Ordinary least squares on a `(n_frames, n_regressors)` design."""

    def __init__(self, design: ArrayLike) -> None:
        self.initialize(design)

    def initialize(self, design: ArrayLike) -> None:
        """Take a new design."""
        matrix = np.asarray(design, dtype=np.float64)
        self.design = matrix[:, None] if matrix.ndim == 1 else matrix
        self._basis = orthonormalise(self.design)
        self.df_total, self.df_model = len(self.design), self._basis.rank
        self.df_residuals = self.df_total - self.df_model

    def _coefficients(self) -> Floats:
        return np.empty((0, 1))

    @property
    def df_resid(self) -> int:
        """Another name for `df_residuals`."""
        return self.df_residuals

    @property
    def whitened_design(self) -> Floats:
        """The filtered design; `(n_frames, n_regressors, n_voxels)` if each voxel has its rho."""
        n_voxels = self._coefficients().shape[1]
        return self.whiten(self.design if n_voxels == 1 else self.design[:, :, None])

    wdesign = whitened_design

    def whiten(self, X: ArrayLike) -> Floats:
        """Filter along the first axis, taking samples before the first as zero."""
        values, rho = np.asarray(X, dtype=np.float64), self._coefficients()
        if rho.shape[1] == 1:
            return whiten(values, rho[:, 0])
        values = values[:, None] if values.ndim == 1 else values
        return whiten(np.broadcast_to(values, (*values.shape[:-1], rho.shape[1])), rho)

    def fit(self, Y: ArrayLike) -> "RegressionResults":
        """Fit `(n_frames, n_voxels)` data, or one series."""
        data, rho = np.asarray(Y), self._coefficients()
        if data.ndim not in (1, 2) or len(data) != self.df_total:
            raise InputError(
                f"Y has shape {data.shape}, but the design has {self.df_total} rows. "
                "Give (n_frames, n_voxels) data."
            )
        series = Series.of(data[:, None] if data.ndim == 1 else data)
        if rho.shape[1] not in (1, series.voxels.size) or len(rho) >= self.df_total:
            raise InputError(
                f"rho has shape {rho.shape} and Y {data.shape}. Give one column of rho per voxel, "
                "with fewer lags than frames."
            )
        return _ModelResults(fit_autoregressive(series, self._basis, len(rho), rho), data, self)

    def logL(self, beta: ArrayLike, Y: ArrayLike, nuisance: dict[str, Any] | None = None) -> Any:
        """Return the Gaussian log-likelihood of the whitened residuals at `beta`.

        `nuisance["sigma"]` is their variance; by default its maximum-likelihood estimate, SSE / n.
        """
        squares = np.sum(self.whiten(np.asarray(Y) - self.design @ np.asarray(beta)) ** 2, axis=0)
        variance = squares / self.df_total if nuisance is None else nuisance["sigma"]
        return -(self.df_total * np.log(2 * np.pi * variance) + squares / variance) / 2


class ARModel(OLSModel):
    """Least squares with AR(p) errors whose coefficients are given.

    `rho` is an integer order (the coefficients start at zero), one coefficient, `(order,)`
    coefficients, or `(order, n_voxels)`.
    """

    def __init__(self, design: ArrayLike, rho: int | ArrayLike) -> None:
        is_order = isinstance(rho, int | np.integer)
        if (is_order and rho < 0) or np.ndim(rho) > 2:  # type: ignore[operator]
            raise InputError("rho must be an order of zero or more, or a 1-D or 2-D array.")
        self.rho = np.zeros(rho) if is_order else np.array(rho, dtype=np.float64, ndmin=1)  # type: ignore[arg-type]
        self.order = len(self.rho)
        super().__init__(design)

    def _coefficients(self) -> Floats:
        rho = np.array(self.rho, dtype=np.float64, ndmin=1)
        return rho[:, None] if rho.ndim == 1 else rho


def dropped(what: str) -> RuntimeError:
    return RuntimeError(f"{what} needs the data, which were not kept. Set minimize_memory=False.")


class RegressionResults:
    """Coefficients, residuals and contrasts of a fitted model.

    Attributes
    ----------
    theta : (n_regressors, n_voxels) array
    dispersion : (n_voxels,) array
        The residual variance.
    cov : (n_regressors, n_regressors) or (n_voxels, n_regressors, n_regressors) array
        The covariance of `theta` per unit dispersion.
    df_total, df_model, df_residuals : int
    """

    def __init__(
        self,
        theta: Floats,
        Y: Array,
        model: OLSModel,
        whitened_Y: Floats,
        whitened_residuals: Floats,
        dispersion: Floats,
        cov: Floats,
    ) -> None:
        self.theta, self.dispersion, self.cov = theta, dispersion, cov
        self.Y: Array | None = Y
        self.model: OLSModel | None = model
        self.whitened_Y: Floats | None = whitened_Y
        self.whitened_residuals: Floats | None = whitened_residuals
        self._count(model.df_total, model.df_model)

    def _count(self, total: int, rank: int) -> None:
        self.df_total, self.df_model, self.df_residuals = total, rank, total - rank

    @property
    def predicted(self) -> Floats:
        """The fitted values."""
        if self.model is None:
            raise dropped("predicted")
        return self.model.design @ self.theta

    @property
    def residuals(self) -> Floats:
        """The data less the fitted values."""
        if self.Y is None:
            raise dropped("residuals")
        return self.Y - self.predicted

    @property
    def sse(self) -> Floats:
        """The sum of squared whitened residuals."""
        if self.Y is None:
            raise dropped("sse")
        return self.dispersion * self.df_residuals

    @property
    def mse(self) -> Floats:
        """`sse` over the residual degrees of freedom."""
        return self.sse / self.df_residuals

    def _estimate_matrix(self, matrix: Floats) -> Estimate:
        if self.model is not None:
            self.model._basis.columns.rows(matrix)
        dispersion = np.atleast_1d(self.dispersion)
        covariance = matrix @ self.cov @ matrix.T * dispersion[:, None, None]
        effect = matrix @ self.theta.reshape(len(self.theta), -1)
        return Estimate(effect, covariance, dispersion, np.full(dispersion.size, self.df_residuals))

    def _estimate(self, contrast: ArrayLike, baseline: float = 0.0) -> Estimate:
        matrix = np.array(contrast, dtype=np.float64, ndmin=2)
        missing = len(self.theta) - matrix.shape[1]
        if matrix.ndim != 2 or missing < 0 or not np.isfinite(matrix).all():
            raise InputError(
                f"the contrast has shape {matrix.shape}, but there are {len(self.theta)} "
                "regressors. Give at most one finite weight for each."
            )
        matrix = np.pad(matrix, ((0, 0), (0, missing)))
        return self._estimate_matrix(matrix[independent_rows(matrix, baseline)])

    def _dof(self, estimate: Estimate) -> Any:
        return estimate.dof if estimate.satterthwaite else self.df_residuals

    def compute_t_contrast(self, contrast: ArrayLike) -> dict[str, Any]:
        """Return the "effect", "sd", "t" and "df_den" of a one-row contrast."""
        choose_stat_type(len(np.atleast_2d(contrast)), "t")
        estimate = self._estimate(contrast)
        found = {
            "effect": estimate.effect[0],
            "sd": np.sqrt(estimate.variance),
            "t": estimate.standardised()[0],
        }
        return {key: v.squeeze() for key, v in found.items()} | {"df_den": self._dof(estimate)}

    def compute_f_contrast(self, contrast: ArrayLike) -> dict[str, Any]:
        """Return the "effect", "whitened_effect", "covariance", "dispersion", "F", "df_num" and
        "df_den" of a contrast with any number of rows.
        """
        estimate = self._estimate(contrast)
        standard = estimate.standardised()
        return {
            "effect": estimate.effect,
            "whitened_effect": standard * np.sqrt(estimate.dispersion),
            "covariance": estimate.covariance,
            "dispersion": estimate.dispersion,
            "F": np.mean(standard**2, axis=0),
            "df_num": len(standard),
            "df_den": self._dof(estimate),
        }


class _ModelResults(RegressionResults):
    """Results that work out their large arrays only when asked."""

    def __init__(self, fit: Fit, data: Array, model: OLSModel) -> None:
        self._fit, self._whiten, self.Y, self.model = fit, model.whiten, data, model
        self.theta = fit.theta if data.ndim == 2 else fit.theta[:, 0]
        self.dispersion = fit.dispersion if data.ndim == 2 else fit.dispersion[0]
        self._count(model.df_total, model.df_model)

    @cached_property
    def cov(self) -> Floats:  # type: ignore[override]
        return self._fit.unit_covariance()

    @cached_property
    def whitened_Y(self) -> Floats:  # type: ignore[override]
        return self._whiten(np.asarray(self.Y))

    @cached_property
    def whitened_residuals(self) -> Floats:  # type: ignore[override]
        return self._whiten(self.residuals)

    def _estimate_matrix(self, matrix: Floats) -> Estimate:
        return self._fit.estimate(matrix)
