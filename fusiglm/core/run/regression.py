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
    """Ordinary least squares on plain arrays, with one design for all voxels.

    Parameters
    ----------
    design : (n_frames, n_regressors) or (n_frames,) array
        The design matrix. No constant is added, and the columns may be collinear.

    Attributes
    ----------
    design : (n_frames, n_regressors) ndarray
        The design matrix.
    df_total, df_model, df_residuals : int
        The number of frames, the design's rank, and the difference between them.

    Examples
    --------
    >>> import numpy as np
    >>> from fusiglm import OLSModel
    >>> design = np.column_stack([np.linspace(-1, 1, 200), np.ones(200)])
    >>> simulated = design @ [2, 5] + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> OLSModel(design).fit(simulated).theta.round(1)
    array([2., 5.])
    """

    def __init__(self, design: ArrayLike) -> None:
        self.initialize(design)

    def initialize(self, design: ArrayLike) -> None:
        """Replace the design, and update the degrees of freedom.

        Parameters
        ----------
        design : (n_frames, n_regressors) or (n_frames,) array
            The new design matrix.
        """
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
        """The design after `whiten`, as `(n_frames, n_regressors)`. `wdesign` is the same.

        If each voxel has its own AR coefficients, it is `(n_frames, n_regressors, n_voxels)`.
        """
        n_voxels = self._coefficients().shape[1]
        return self.whiten(self.design if n_voxels == 1 else self.design[:, :, None])

    wdesign = whitened_design

    def whiten(self, X: ArrayLike) -> Floats:
        """Apply the model's whitening filter: x[n] - sum(rho[k] x[n - k]) over the lags k.

        Samples before the first count as zero. Under `OLSModel`, the values do not change.

        Parameters
        ----------
        X : (n_frames, ...) array
            The series to filter. If each voxel has its own AR coefficients, the last axis is that
            of the voxels, and a single series is filtered once for each voxel.

        Returns
        -------
        (n_frames, ...) ndarray
            The filtered series.
        """
        values, rho = np.asarray(X, dtype=np.float64), self._coefficients()
        if rho.shape[1] == 1:
            return whiten(values, rho[:, 0])
        values = values[:, None] if values.ndim == 1 else values
        return whiten(np.broadcast_to(values, (*values.shape[:-1], rho.shape[1])), rho)

    def fit(self, Y: ArrayLike) -> "RegressionResults":
        """Fit the design to each voxel.

        Parameters
        ----------
        Y : (n_frames, n_voxels) or (n_frames,) array
            The data, or a single series.

        Returns
        -------
        RegressionResults
            The coefficients and residuals, from which contrasts can be computed.
        """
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
        """Return the Gaussian log-likelihood of the whitened residuals at given coefficients.

        Parameters
        ----------
        beta : (n_regressors, n_voxels) or (n_regressors,) array
            The coefficients.
        Y : (n_frames, n_voxels) or (n_frames,) array
            The data.
        nuisance : dict, optional
            Its "sigma" is the variance of the whitened residuals, not their standard deviation. The
            default is the maximum-likelihood estimate, their sum of squares over `n_frames`.

        Returns
        -------
        (n_voxels,) ndarray or float
            The log-likelihood of each voxel, or of the single series.
        """
        squares = np.sum(self.whiten(np.asarray(Y) - self.design @ np.asarray(beta)) ** 2, axis=0)
        variance = squares / self.df_total if nuisance is None else nuisance["sigma"]
        return -(self.df_total * np.log(2 * np.pi * variance) + squares / variance) / 2


class ARModel(OLSModel):
    """Least squares on plain arrays, with autoregressive (AR) errors of known coefficients.

    The coefficients are never estimated here. `FirstLevelModel` estimates them from the data.

    Parameters
    ----------
    design : (n_frames, n_regressors) or (n_frames,) array
        The design matrix. No constant is added.
    rho : int, float, (order,) array or (order, n_voxels) array
        The AR coefficients from lag 1 on, for all voxels or for each. A float is the coefficient of
        an AR(1) model. An integer is an order, and that many coefficients start at zero.

    Attributes
    ----------
    rho : (order,) or (order, n_voxels) ndarray
        The AR coefficients.
    order : int
        The number of lags.
    design : (n_frames, n_regressors) ndarray
        The design matrix, before whitening.
    df_total, df_model, df_residuals : int
        The number of frames, the design's rank, and the difference between them.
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
    """The coefficients, residuals and contrasts of a fitted model.

    `OLSModel.fit` and `ARModel.fit` return one, and the estimators keep theirs in `results_`. Each
    parameter is also an attribute. After the fit of a single series, `theta`, `dispersion` and the
    residuals have no axis of voxels.

    Parameters
    ----------
    theta : (n_regressors, n_voxels) array
        The coefficients, in the order of the design's columns.
    Y : (n_frames, n_voxels) array
        The data.
    model : OLSModel or ARModel
        The model that was fitted.
    whitened_Y, whitened_residuals : (n_frames, n_voxels) array
        The data and the residuals after the model's whitening filter.
    dispersion : (n_voxels,) array
        The variance of the whitened residuals, in the data's units squared.
    cov : (n_regressors, n_regressors) or (n_voxels, n_regressors, n_regressors) array
        The covariance of `theta` per unit dispersion, for all voxels or for each.

    Attributes
    ----------
    df_total, df_model, df_residuals : int
        The number of frames, the design's rank, and the difference between them.

    Notes
    -----
    In an estimator's `results_`, the voxels are those that were fitted, flattened, and `model` is
    None. A `FirstLevelModel` keeps the data only with `minimize_memory=False`. Otherwise `Y` and
    the whitened arrays are None, and `predicted`, `residuals`, `sse` and `mse` raise a
    `RuntimeError`. Its `Y` is in the units of `signal_scaling`, with NaN in censored frames, and
    its whitened arrays exist only under the noise models "ols" and "arN".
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
        """The fitted values, as `(n_frames, n_voxels)`."""
        if self.model is None:
            raise dropped("predicted")
        return self.model.design @ self.theta

    @property
    def residuals(self) -> Floats:
        """The data minus the fitted values, as `(n_frames, n_voxels)`. They are not whitened."""
        if self.Y is None:
            raise dropped("residuals")
        return self.Y - self.predicted

    @property
    def sse(self) -> Floats:
        """The sum of squared whitened residuals, as `(n_voxels,)`."""
        if self.Y is None:
            raise dropped("sse")
        return self.dispersion * self.df_residuals

    @property
    def mse(self) -> Floats:
        """`sse` over the residual degrees of freedom, as `(n_voxels,)`."""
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
        """Compute the t statistic of a one-row contrast.

        Parameters
        ----------
        contrast : (n_regressors,) array
            The weights, in the order of the design's columns. A short row is padded with zeros.

        Returns
        -------
        dict
            The "effect", its standard error "sd" and "t", each `(n_voxels,)`, and the degrees of
            freedom "df_den". That is one number, or one per voxel if they are Satterthwaite's.
        """
        choose_stat_type(len(np.atleast_2d(contrast)), "t")
        estimate = self._estimate(contrast)
        found = {
            "effect": estimate.effect[0],
            "sd": np.sqrt(estimate.variance),
            "t": estimate.standardised()[0],
        }
        return {key: v.squeeze() for key, v in found.items()} | {"df_den": self._dof(estimate)}

    def compute_f_contrast(self, contrast: ArrayLike) -> dict[str, Any]:
        """Compute the F statistic of a contrast with any number of rows.

        Parameters
        ----------
        contrast : (n_rows, n_regressors) or (n_regressors,) array
            The weights, in the order of the design's columns. Short rows are padded with zeros, and
            rows that depend linearly on the others are dropped.

        Returns
        -------
        dict
            With q independent rows, it holds:

            - "effect", `(q, n_voxels)`, and its "covariance", `(n_voxels, q, q)`;
            - "whitened_effect", `(q, n_voxels)`: the effect with its rows decorrelated, and scaled
              so that each has the variance "dispersion";
            - "dispersion" and "F", each `(n_voxels,)`;
            - the degrees of freedom "df_num", which is q, and "df_den", as for a t contrast.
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
