"""The height of each condition's response in each voxel, averaged over its uncertain timing.

Each stretch of the HRF gives a height and a t value. They are averaged with the weights
prior * exp(t² / 2), so a clear response takes its own timing, and a weak one leans on the HRF's.
Meanwhile the other conditions' deviations from the HRF are random effects, as large as their own
heights make them likely.

The unknowns of the normal equations are, in order: the conditions' heights, their derivatives,
whatever else the design holds, and each condition's deviations.
"""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.contrasts.heights import Heights
from fusiglm.core.numerics import packed
from fusiglm.core.response.stretch import LOG_STRETCHES, PRIOR, PRIOR_SD, UNSTRETCHED, Stretches

# A mean of regressors that differ in timing is shorter than they are, so a weak response comes out
# too low. It is divided by this power of its squared length. In simulations, that leaves no bias in
# a response that has the HRF's own timing.
_LENGTH_POWER = 0.6
# Under noise alone, a variance grows with its own statistic, so a mean of runs would have too small
# a one. Those far from significance make up for that, by this factor, which was set by simulation.
_FOR_MEANS = 1.5
# The weights are never narrower than about this many steps, so that they interpolate between them.
_NARROWEST = 0.6
# A precision this many times that of the data holds an unknown at zero.
_HELD = 1e8


def _diagonal(places: Indices) -> Indices:
    """Return where some entries of a matrix's diagonal lie in its packed triangle."""
    return places * (places + 3) // 2


def _block(places: Indices) -> Indices:
    """Return where the packed triangle of some ascending rows lies in that of the whole."""
    rows, columns = np.tril_indices(places.size)
    return places[rows] * (places[rows] + 1) // 2 + places[columns]


@dataclass(frozen=True)
class _Posterior:
    height: Floats
    variance: Floats
    log_stretch: Floats
    log_stretch_variance: Floats


class _Condition:
    """One condition's stretches, as coefficients of its own column and of its deviations."""

    def __init__(self, loadings: Floats) -> None:
        self.shapes = np.c_[np.ones(len(loadings)), loadings]
        self.squares = packed.doubled(packed.outer(self.shapes.T).T)
        before, after = self.shapes[[UNSTRETCHED, UNSTRETCHED + 1]]
        self.neighbours = packed.doubled(
            packed.pack(np.outer(before, after) + np.outer(after, before))
        )

    def _energy(self, precision: Floats, weights: Floats) -> Floats:
        """Return the squared length of each voxel's own mix of the stretched regressors."""
        products = packed.outer(self.shapes.T @ weights)
        return np.einsum("p,pv,pv->v", packed.doubled(np.ones(len(products))), products, precision)

    def posterior(self, precision: Floats, scores: Floats) -> _Posterior:
        """`precision` and `scores` are its normal equations, in units of each voxel's noise."""
        errors = 1 / np.sqrt(self.squares @ precision)
        t = self.shapes @ scores * errors
        alike = self.neighbours @ precision / 2 * errors[UNSTRETCHED] * errors[UNSTRETCHED + 1]
        top = np.max(t**2, axis=0)
        temper = 1 / (1 + _NARROWEST**2 * top * np.maximum(1 - alike**2, 0))
        weights = np.exp((t**2 - top - (LOG_STRETCHES[:, None] / PRIOR_SD) ** 2) * (temper / 2))
        total = weights.sum(axis=0)
        weights /= total
        log_stretch = LOG_STRETCHES @ weights
        # Tempering widens the weights, which is taken back out of their variances.
        log_variance = temper * (LOG_STRETCHES**2 @ weights - log_stretch**2)

        learned = 1 - np.minimum(log_variance / PRIOR_SD**2, 1)  # the share of the timing
        # Twice the log of the mean likelihood ratio has the tail of one squared z, however many
        # stretches could fit the noise.
        evidence = top + 2 * np.log(total * PRIOR[UNSTRETCHED] * np.sqrt(temper)) / temper
        evidence = np.maximum(evidence, 1e-9)

        # Stretches that the design measures poorly would add more noise than they have to say.
        leaning = errors**-0.5
        leaning /= np.einsum("kv,kv->v", weights, leaning)
        shares, heights = weights * leaning, t * errors
        mean = np.einsum("kv,kv->v", shares, heights)
        # Timing that was learned has fitted some noise too, which the second factor takes off.
        length = self._energy(precision, weights * errors)
        gain = length**-_LENGTH_POWER * (1 - learned / (1 + evidence))
        scatter = temper * np.einsum("kv,kv->v", shares * leaning, (heights - mean) ** 2)
        variance = gain**2 * (self._energy(precision, shares * errors**2) + learned * scatter)
        variance *= 1 + _FOR_MEANS * (1 - length) * np.exp(-evidence)
        variance = np.fmax(variance, (gain * mean) ** 2 / evidence)
        return _Posterior(gain * mean, variance, log_stretch, log_variance)


class HeightEstimator:
    """Fills in the heights of a fit, block by block."""

    def __init__(self, stretches: Stretches, n_voxels: int) -> None:
        self.stretches, self.found = (
            stretches,
            Heights.empty(stretches.columns, stretches.scales, n_voxels),
        )
        self.conditions = list(map(_Condition, stretches.loadings))

    @property
    def own_columns(self) -> Indices:
        return np.r_[self.stretches.columns, self.stretches.companions]

    @property
    def own_scales(self) -> Floats:
        """What takes the coefficients of `own_columns` to the first unknowns."""
        return np.r_[self.stretches.scales, np.ones(self.stretches.companions.size)]

    def coordinates(self, to_theta: Floats) -> tuple[Floats, Floats]:
        """Return the matrix from the coefficients of a basis to the unknowns, and its inverse."""
        own = to_theta[self.own_columns] * self.own_scales[:, None]
        others = np.linalg.svd(own)[2][len(own) :]
        forward = np.vstack([own, others])
        return forward, np.linalg.inv(forward)

    @np.errstate(all="ignore")
    def record(
        self, voxels: slice | Indices, normal: Floats, scores: Floats, dispersion: Floats
    ) -> None:
        """`normal` is packed, and `scores` is its right-hand side, both per unit of dispersion."""
        count, _, n_each = self.stretches.loadings.shape
        first, mains = len(scores) - count * n_each, np.arange(count)
        # From here on each voxel is in units of its own noise.
        unit = np.sqrt(dispersion)
        scores = scores / unit
        # The plain fit, without the deviations, says how large each response is.
        factor = packed.factorise(normal[: _diagonal(np.array(first - 1)) + 1].copy())
        plain = packed.invert(factor)
        sizes = packed.solve(factor, scores[:first])[:count] ** 2 + plain[_diagonal(mains)]
        normal[_diagonal(count + np.arange(self.stretches.companions.size))] *= _HELD
        normal[_diagonal(np.arange(first, len(scores)))] += np.repeat(1 / sizes, n_each, axis=0)
        factor = packed.factorise(normal)
        joint, means = packed.invert(factor), packed.solve(factor, scores)

        each = []
        for number, condition in enumerate(self.conditions):
            own = np.r_[number, first + number * n_each + np.arange(n_each)]
            factor = packed.factorise(joint[_block(own)])
            # Its own deviations follow the stretch, so their Gaussian prior is taken out again.
            precision = packed.invert(factor)
            precision[_diagonal(np.arange(1, own.size))] -= 1 / sizes[number]
            each.append(condition.posterior(precision, packed.solve(factor, means[own])))

        found, among = self.found, _block(mains)
        widening = np.sqrt([own.variance for own in each] / joint[_diagonal(mains)])
        found.effects[:, voxels] = [own.height * unit for own in each]
        found.covariance[:, voxels] = joint[among] * packed.outer(widening)
        found.plain_covariance[:, voxels] = plain[among]
        found.log_stretch[:, voxels] = [own.log_stretch for own in each]
        found.log_stretch_variance[:, voxels] = [own.log_stretch_variance for own in each]
