"""Patches of an image in which the groups' variances have other ratios than in the rest.

A group may vary more only where it responds. The whole image's ratios would hide that, and no one
voxel can show it, so the evidence is summed over neighbours.
"""

import numpy as np
from scipy import ndimage, special

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.group.variances import VarianceRatios
from fusiglm.core.group.weighted import Regression
from fusiglm.core.numerics.layout import Layout

# The standard deviations of the kernels, in voxels. Small patches are looked for first.
_SCALES = (1.2, 2.5, 5.0)
_FALSE_ALARMS = 0.002
# Chance is judged from the image itself, so it must hold several kernels.
_FEWEST_KERNELS, _MOST_TWINS = 6, 8
# A patch reaches as far as its evidence is above this z, and above this share of its peak.
_EDGE, _EDGE_SHARE = 1.5, 0.35


def _excess(solved: Regression, member: Floats) -> Floats:
    """Return the z of a group's variance over the others', in each voxel."""
    sides = np.array([member, 1 - member])
    dof = sides @ solved.freedom()
    own, others = sides @ solved.squares / dof
    return np.clip(special.ndtri(special.fdtr(dof[0], dof[1], own / others)), -4, 4)


class _Neighbours:
    """Sums over neighbours, as z-scores for values that are as smooth as the `twins`."""

    def __init__(self, inside: Flags, layout: Layout, sigmas: Floats, twins: Floats) -> None:
        self.inside, self.layout, self.sigmas = inside, layout, sigmas
        # Voxels at an edge have fewer neighbours.
        self.cover = self._blurred(inside * 1.0, sigmas)
        self.squares = self._blurred(inside * 1.0, sigmas / 2**0.5)
        sums = [self._sums(twin)[inside].var() for twin in twins]
        self.gain = np.sqrt(np.sum(sums) / twins[:, inside].var(axis=1).sum())

    def _blurred(self, values: Array, sigmas: Floats) -> Floats:
        image = ndimage.gaussian_filter(self.layout.spread(values), sigmas, mode="constant")
        return self.layout.gather(image)

    def _sums(self, values: Floats) -> Floats:
        kept = np.where(self.inside, values, 0.0)
        means = self._blurred(kept, self.sigmas) / self.cover
        # The values themselves may be skewed, so the usual level is the median of their means.
        excess = means - np.median(means[self.inside])
        return np.where(self.inside, excess * self.cover / np.sqrt(self.squares), 0.0)

    def zscores(self, values: Floats) -> Floats:
        return self._sums(values) / (self.gain * values[self.inside].std())


def _grown(zscores: Floats, layout: Layout, threshold: float) -> Flags:
    if not (seeds := zscores > threshold).any():
        return seeds
    edge = max(_EDGE, _EDGE_SHARE * zscores.max())
    reach = layout.spread(seeds | (zscores > edge))
    return layout.gather(ndimage.binary_propagation(layout.spread(seeds), mask=reach))


@np.errstate(all="ignore")
def find_patches(
    vectors: Floats, effects: Floats, whole: VarianceRatios, layout: Layout
) -> Indices:
    """Number the voxels of `(animals, rows, voxels)` effects by their zone; most are in zone 0.

    The patches in which a group varies more than elsewhere are one zone, and those in which it
    varies less another. `whole` has the ratios of the whole image.
    """
    weights = np.isfinite(effects[:, 0]) / whole.by_animal[:, None]
    each = [Regression(vectors, row, weights) for row in np.nan_to_num(effects).swapaxes(0, 1)]
    # Of two groups, the second says what the first does.
    members = whole.members[:1] if whole.ratios.size == 2 else whole.members
    excess = np.array([np.sum([_excess(own, m) for own in each], axis=0) for m in members])
    inside, zones = np.isfinite(excess).all(axis=0), np.zeros(effects.shape[2], dtype=np.intp)
    # The product of two animals' residuals is as smooth as a variance is, and has no patches.
    white = np.sqrt(weights / each[0].squares.sum(axis=0)) * each[0].residuals
    twins = (white[1:] * white[:-1])[:_MOST_TWINS]
    shape = np.array(layout.shape)
    axes = np.array(layout.joined) & (shape > 1)
    if not axes.any():
        return zones
    for scale in _SCALES:
        if inside.sum() < _FEWEST_KERNELS * np.minimum(shape, 3.5 * scale)[axes].prod():
            break
        sigmas, tests = scale * axes, len(members) * max(inside.sum() / scale ** axes.sum(), 1)
        threshold = -special.ndtri(_FALSE_ALARMS / tests)
        neighbours = _Neighbours(inside, layout, sigmas, twins)
        for group, values in enumerate(excess):
            evidence = neighbours.zscores(values)
            for zone, sign in enumerate((1, -1), start=1 + 2 * group):
                zones[_grown(sign * evidence, layout, threshold) & (zones == 0)] = zone
        inside = inside & (zones == 0)
    return np.unique(zones, return_inverse=True)[1].ravel()
