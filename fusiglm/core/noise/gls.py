"""Generalised least squares with one covariance for all voxels: known, or estimated by ReML."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.errors import InputError, warn
from fusiglm.core.noise.autoregression import fit_autoregressive
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.numerics.basis import orthonormalise
from fusiglm.core.numerics.series import Series
from fusiglm.core.numerics.threads import map_blocks

_MOST_ITERATIONS = 100


def check_dense_size(n_frames: int) -> None:
    if n_frames > limits.DENSE_FRAMES:
        raise InputError(
            f"a full noise covariance is limited to {limits.DENSE_FRAMES} frames, and this run has "
            f"{n_frames}. Use noise_model='auto'."
        )


def covariance_stack(matrices: ArrayLike, n_frames: int) -> Floats:
    """Check one or more frames-by-frames matrices, and return them as a stack."""
    stack = np.asarray(matrices, dtype=np.float64)
    stack = stack[None] if stack.ndim == 2 else stack
    if stack.shape[1:] != (n_frames, n_frames) or not np.isfinite(stack).all():
        raise InputError(
            f"noise covariances must be finite {n_frames} by {n_frames} matrices, one row per "
            f"frame, but their shape is {stack.shape}."
        )
    if not all(np.allclose(q, q.T, atol=1e-10 * np.abs(q).max()) for q in stack):
        raise InputError("a noise covariance is not symmetric. Check how it was built.")
    return stack


def default_components(times: Floats, time_constants: Sequence[float]) -> Floats:
    """Return white noise and one AR(1) correlation matrix per time constant in seconds."""
    distance = np.abs(times[:, None] - times)
    return np.array([np.eye(times.size), *(np.exp(-distance / tau) for tau in time_constants)])


def _factor(covariance: Floats) -> Floats:
    try:
        return np.asarray(linalg.cholesky(covariance, lower=True))
    except linalg.LinAlgError:
        raise InputError(
            "the noise covariance is not positive definite. Add some white noise to it."
        ) from None


def _restricted_likelihood(
    covariance: Floats, vectors: Floats, scatter: Floats
) -> tuple[float, Floats]:
    """Return twice the restricted log-likelihood per voxel, and the residual-forming precision."""
    factor = _factor(covariance)
    precision = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
    precision += np.tril(precision, -1).T
    weighted = precision @ vectors
    information = vectors.T @ weighted
    precision -= weighted @ np.linalg.solve(information, weighted.T)
    log_det = 2 * np.log(np.diag(factor)).sum() + np.linalg.slogdet(information)[1]
    return float(-log_det - np.vdot(precision, scatter)), precision


def _maximise(components: Floats, vectors: Floats, scatter: Floats) -> Floats:
    """Find non-negative weights by Fisher scoring, halving any step that does not climb."""
    from scipy import optimize

    sizes = np.linalg.norm(components, axis=(1, 2))
    weights = np.trace(scatter) / np.sqrt(len(scatter)) / sizes / len(components)

    def evaluate(candidate: Floats) -> tuple[float, Floats]:
        return _restricted_likelihood(np.tensordot(candidate, components, 1), vectors, scatter)

    height, precision = evaluate(weights)
    for _ in range(_MOST_ITERATIONS):
        products = precision @ components
        fisher = np.array([[np.einsum("ij,ji", a, b) for b in products] for a in products])
        observed = np.tensordot(components, precision @ scatter @ precision, 2)
        norms = np.sqrt(np.diag(fisher))
        root = linalg.cholesky(fisher / np.outer(norms, norms) + 1e-12 * np.eye(len(norms)))
        target = linalg.solve_triangular(root, observed / norms, trans="T")
        step = optimize.nnls(root, target)[0] / norms - weights
        if step @ fisher @ step < 1e-10:
            return weights + step
        for _ in range(30):
            try:
                new_height, precision = evaluate(weights + step)
            except InputError:
                new_height = -np.inf
            if new_height >= height - 1e-12 * abs(height):
                break
            step /= 2
        weights, height = weights + step, new_height
    warn("ReML did not converge. Use fewer or more distinct noise components.")
    return weights


def pooled_reml(series: Series, design: Floats, components: Floats, *, standardise: bool) -> Floats:
    """Return the ReML weights of `components`, with every usable voxel as one replicate."""
    basis = orthonormalise(design)
    ols = fit_autoregressive(series, basis, 0)
    noisy = np.flatnonzero(ols.usable & (ols.dispersion > 0))
    if not noisy.size:
        raise InputError("no voxel holds any noise for ReML. Check the recording and its mask.")
    scatter = np.zeros((len(design), len(design)))
    for chunk in np.array_split(noisy, -(-noisy.size // 1024)):
        residuals = series.take(chunk).read() - design @ ols.theta[:, chunk]
        if standardise:
            residuals /= np.sqrt(ols.dispersion[chunk])
        scatter += residuals @ residuals.T
    return _maximise(components, basis.vectors, scatter / noisy.size)


def estimate_reml(Y: ArrayLike, design: ArrayLike, components: ArrayLike) -> Floats:
    """Estimate the components of a noise covariance by restricted maximum likelihood (ReML).

    The model is `V = sum(weights * components)`, with one V for all voxels.

    Parameters
    ----------
    Y : (n_frames, n_voxels) or (n_frames,) array
        The data. The voxels are pooled as they are, without being standardised.
    design : (n_frames, n_regressors) array
        The design matrix.
    components : (n_components, n_frames, n_frames) array
        Symmetric covariance components, such as the identity and an AR(1) correlation matrix.

    Returns
    -------
    (n_components,) ndarray
        The weights that maximise the restricted likelihood, among those that are not negative. V is
        in the squared units of `Y`.
    """
    matrix = np.asarray(design, dtype=np.float64)
    series = Series.of(np.asarray(Y).reshape(len(matrix), -1))
    return pooled_reml(series, matrix, covariance_stack(components, len(matrix)), standardise=False)


def effective_dof(design: ArrayLike, covariance: ArrayLike) -> float:
    """Return Satterthwaite's degrees of freedom for least squares with correlated noise.

    Parameters
    ----------
    design : (n_frames, n_regressors) array
        The design matrix.
    covariance : (n_frames, n_frames) array
        The noise covariance V. Its scale does not matter.

    Returns
    -------
    float
        tr(RV)² / tr(RVRV), where R is the design's residual-forming matrix. For white noise, this
        is the number of frames minus the design's rank.
    """
    vectors = orthonormalise(np.asarray(design, dtype=np.float64)).vectors
    product = covariance_stack(covariance, len(vectors))[0]
    product = product - vectors @ (vectors.T @ product)
    return float(np.trace(product) ** 2 / np.sum(product * product.T))


def fit_gls(
    series: Series,
    design: Floats,
    covariance: Floats,
    lack_of_fit: LackOfFitScores | None,
    n_jobs: int | None,
) -> tuple[Fit, Floats]:
    """Fit with errors proportional to `covariance`. Also return the whitening matrix."""
    whitener = linalg.solve_triangular(_factor(covariance), np.eye(len(design)), lower=True)
    ols = fit_autoregressive(
        series, orthonormalise(design), 0, n_jobs=n_jobs, lack_of_fit=lack_of_fit
    )
    white = orthonormalise(whitener @ design)
    # Whitening turns V into the identity, for which tr(RV)² / tr(RVRV) is frames less rank.
    dof = len(design) - white.rank

    @np.errstate(all="ignore")
    def work(voxels: slice) -> None:
        residuals = whitener @ (series.take(voxels).read() - design @ ols.theta[:, voxels])
        step = white.vectors.T @ residuals
        ols.theta[:, voxels] += white.columns.to_theta @ step
        ols.dispersion[voxels] = np.sum((residuals - white.vectors @ step) ** 2, axis=0) / dof

    map_blocks(work, series.voxels.size, 256, n_jobs)
    return ols.with_map(white.columns.to_theta), whitener
