"""The estimators' fits, seen as `RegressionResults` over the voxels that were fitted."""

from functools import cached_property

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.noise.autoregression import ArNoise, whiten
from fusiglm.core.run.first_level import RunFit
from fusiglm.core.run.regression import RegressionResults, dropped


class GridResults(RegressionResults):
    """Results under one design for all voxels."""

    def __init__(self, fit: GridFit, data: Array | None, design: Floats) -> None:
        self._fit, self._data, self._design, self.model = fit, data, design, None
        self._voxels = np.sort(np.concatenate([part.voxels for part in fit.parts]))
        inside = slice(None) if self._voxels.size == fit.n_voxels else self._voxels
        self.theta = fit.gather("theta")[:, inside]
        self.dispersion = fit.gather("dispersion")[inside]
        self._count(len(design), len(design) - int(fit.parts[0].fit.dof))

    def _places(self) -> list[Array]:
        return [np.searchsorted(self._voxels, part.voxels) for part in self._fit.parts]

    def _observed(self, data: Array) -> Floats:
        return data[:, self._voxels]

    def _fitted(self) -> Floats:
        return self._design @ self.theta

    def _whitened(self, values: Floats) -> Floats | None:
        return values

    @cached_property
    def Y(self) -> Floats | None:  # type: ignore[override]
        return None if self._data is None else self._observed(self._data)

    @property
    def predicted(self) -> Floats:
        if self._data is None:
            raise dropped("predicted")
        return self._fitted()

    @cached_property
    def whitened_Y(self) -> Floats | None:  # type: ignore[override]
        return None if self.Y is None else self._whitened(self.Y)

    @cached_property
    def whitened_residuals(self) -> Floats | None:  # type: ignore[override]
        return None if self.Y is None else self._whitened(self.residuals)

    @cached_property
    def cov(self) -> Floats:  # type: ignore[override]
        parts = [part.fit.unit_covariance() for part in self._fit.parts]
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((self._voxels.size, len(self.theta), len(self.theta)))
        for part, place in zip(parts, self._places(), strict=True):
            whole[place] = part
        return whole

    def _estimate_matrix(self, matrix: Floats) -> Estimate:
        rows = [dict(zip(self._fit.names, row, strict=True)) for row in matrix]
        return self._fit.estimate(rows).take(self._voxels)


class RunResults(GridResults):
    """Results of a run: data and residuals are in the fit's units, NaN in censored frames."""

    def __init__(self, fit: RunFit, *, keep_data: bool) -> None:
        # Nothing is kept that refers to the frames, unless they are wanted.
        self._origin, self._gain, self._baselines = fit.origin, fit.gain, fit.baselines
        self._designs = [plan.group.design for plan in fit.plans]
        self._kept = [plan.group.kept for plan in fit.plans]
        self._noise_model = fit.plans[0].noise_model
        data = fit.run.data if keep_data else None
        super().__init__(fit.fit, data, self._designs[0][self._kept[0]])

    def _observed(self, data: Array) -> Floats:
        scaled = (data[:, self._voxels] - self._origin[self._voxels]) * self._gain[self._voxels]
        for kept, place in zip(self._kept, self._places(), strict=True):
            scaled[np.ix_(~kept, place)] = np.nan
        return np.asarray(scaled)

    def _fitted(self) -> Floats:
        fitted = np.empty((self._kept[0].size, self._voxels.size))
        for design, baselines, place in zip(
            self._designs, self._baselines, self._places(), strict=True
        ):
            fitted[:, place] = design @ np.vstack([self.theta[:, place], baselines])
        return fitted

    def _whitened(self, values: Floats) -> Floats | None:
        """Return filtered values under "ols" and "arN"; other models keep no filter in time."""
        if self._noise_model in ("auto", "reml", "gls"):
            return None
        white = values.copy()
        for kept, part, place in zip(self._kept, self._fit.parts, self._places(), strict=True):
            if isinstance(part.fit.noise, ArNoise):
                used = np.ix_(kept, place)
                white[used] = whiten(values[used], part.fit.noise.rho)
        return white
