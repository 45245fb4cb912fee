"""Family-wise corrected p-values by permutation, with Freedman and Lane's method for covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.expression import contrast_matrix, parse_for
from fusiglm.core.errors import InputError, notify
from fusiglm.core.group.design import group_basis
from fusiglm.core.inference.arrangements import Arrangements
from fusiglm.core.inference.enhancement import cluster_mass, neighbour_table, tfce
from fusiglm.core.numerics.basis import independent_rows
from fusiglm.core.numerics.jit import kernel
from fusiglm.core.numerics.threads import map_blocks, single_blas

_TILE = 2040


@dataclass(frozen=True)
class PermutationOptions:
    statistic: str = "max_t"
    n_permutations: int = 10_000
    seed: int = 0
    two_sided: bool = True
    cluster_forming_p: float = 0.001
    n_jobs: int | None = None


@kernel("f8[3] i8 f8 f8[2]! i8")
def _signed_f(projections: Floats, q: int, scale: float, out: Floats, start: int) -> None:
    """Turn projections of unit-length data, the first q of them tested, into F with t's sign."""
    n, rank, width = projections.shape
    left = np.empty(width)
    for i in range(n):
        target, first = out[i, start : start + width], projections[i, 0]
        for v in range(width):
            target[v] = first[v] * (abs(first[v]) if q == 1 else first[v])
            left[v] = 1.0 - first[v] * first[v]
        for j in range(1, rank):
            row, tested = projections[i, j], 1.0 if j < q else 0.0
            for v in range(width):
                target[v] += tested * row[v] * row[v]
                left[v] -= row[v] * row[v]
        for v in range(width):
            target[v] *= scale / max(left[v], 1e-12)


class _Statistics:
    """The statistic of every voxel under rearranged designs."""

    def __init__(self, residuals: Floats, q: int, dof: int, two_sided: bool) -> None:
        self.n_voxels, self.q, self.scale, self.two_sided = (
            residuals.shape[1],
            q,
            dof / q,
            two_sided,
        )
        unit = residuals / np.linalg.norm(residuals, axis=0)
        self.tiles = {s: unit[:, s : s + _TILE].copy() for s in range(0, self.n_voxels, _TILE)}

    def _fill(self, bases: Floats, tile: Floats, out: Floats, start: int) -> None:
        projections = bases.reshape(-1, len(tile)) @ tile
        _signed_f(projections.reshape(*bases.shape[:2], -1), self.q, self.scale, out, start)

    def heights(self, bases: Floats) -> Floats:
        """Return t, or the root of F, as `(arrangements, voxels)`."""
        f = np.empty((len(bases), self.n_voxels))
        for start, tile in self.tiles.items():
            self._fill(bases, tile, f, start)
        for row in f:
            np.copysign(np.sqrt(np.abs(row)), row, out=row)
        return f

    def maxima(self, bases: Floats) -> Floats:
        best, f = np.full(len(bases), -np.inf), np.empty((len(bases), _TILE))
        # With no other regressor, t rises with the projection, so only the largest is converted.
        alone = bases.shape[1] == 1
        for tile in self.tiles.values():
            if alone:
                values = bases[:, 0] @ tile
            else:
                self._fill(bases, tile, f, 0)
                values = f[:, : tile.shape[1]]
            best = np.maximum(best, values.max(axis=1))
            if self.two_sided:
                best = np.maximum(best, -values.min(axis=1))
        if alone:
            _signed_f(best[None, None].copy(), 1, self.scale, best[None], 0)
        return np.copysign(np.sqrt(np.abs(best)), best)


def _partition(design: Floats, names: Sequence[str], contrast: Any) -> tuple[Floats, int]:
    """Return an orthonormal basis whose first q vectors are what the contrast tests."""
    basis = group_basis(design)
    matrix = contrast_matrix(parse_for(contrast, [names]), names)
    rows = basis.columns.rows(matrix[independent_rows(matrix, 0.0)], names)
    rotation, triangle = np.linalg.qr(rows.T, mode="complete")
    return basis.vectors @ rotation * np.sign(triangle[0, 0]), len(rows)


def _enhancer(
    tested: Flags, joined: tuple[bool, ...], q: int, dof: int, options: PermutationOptions
) -> Callable[[Floats], Floats]:
    if options.statistic == "max_t":
        return lambda height: np.abs(height) if options.two_sided else height
    if not any(joined):
        raise InputError(f"{options.statistic} needs an image. For regions, use max_t.")
    neighbours = neighbour_table(tested, joined)
    tail = options.cluster_forming_p * (2 if q == 1 and not options.two_sided else 1)
    floor = float(np.sqrt(special.fdtri(q, dof, 1 - min(tail, 1.0))))

    def enhance(height: Floats) -> Floats:
        height = height if options.two_sided else np.maximum(height, 0.0)
        if options.statistic == "tfce":
            return tfce(height, neighbours)
        return cluster_mass(height, neighbours, floor)

    return enhance


def _announce(arrangements: Arrangements, mirrored: bool) -> None:
    if arrangements.count < 2:
        raise InputError(
            "no rearrangement changes the design: the tested effect is constant within every "
            "block. Remove the blocks, or test an effect that varies within them."
        )
    if arrangements.exact:
        kind = "sign flips" if arrangements.flip else "permutations"
        sides, least = ("two-sided ", 2) if mirrored else ("", 1)
        notify(
            f"all {arrangements.count} {kind} were enumerated, so {sides}p cannot go below "
            f"{least / arrangements.count:.3g}."
        )


def arrange(
    names: Sequence[str],
    design: Floats,
    contrast: Any,
    blocks: Sequence[Any] | None,
    options: PermutationOptions,
) -> Arrangements:
    """Choose the rearrangements, and say if they are so few that they bound the p-values."""
    vectors, q = _partition(design, names, contrast)
    n, nuisance = len(vectors), vectors[:, q:]
    flip = bool(np.abs(nuisance @ nuisance.sum(axis=0) - 1).max() > 1e-8)
    labels = (np.arange(n) if flip else np.zeros(n)) if blocks is None else blocks
    if len(labels) != n:
        raise InputError(f"there are {len(labels)} blocks for {n} subjects. Give one each.")
    groups = np.unique(labels, return_inverse=True)[1]
    arrangements = Arrangements(design, groups, flip, options.n_permutations, options.seed)
    _announce(arrangements, flip and (options.two_sided or q > 1))
    return arrangements


def permutation_pvalues(
    effects: Floats,
    names: Sequence[str],
    design: Floats,
    contrast: Any,
    mask: Flags,
    joined: tuple[bool, ...],
    blocks: Sequence[Any] | None,
    options: PermutationOptions,
) -> Floats:
    """Return corrected p-values of `(subjects, voxels)` effects on the grid of `mask`.

    Signs are flipped when the contrast involves the mean; otherwise subjects are permuted.
    Voxels that any subject lacks are not tested.
    """
    vectors, q = _partition(design, names, contrast)
    n, nuisance = len(vectors), vectors[:, q:]
    with single_blas(), np.errstate(all="ignore"):
        residuals = effects - nuisance @ (nuisance.T @ effects)
        tested = mask.ravel() & np.isfinite(residuals).all(axis=0) & (np.ptp(effects, axis=0) > 0)
        tested &= np.any(residuals != 0, axis=0)
    if not tested.any():
        raise InputError("no voxel is covered by all subjects and varies. Check the maps and mask.")
    arrangements = arrange(names, design, contrast, blocks, options)
    dof = n - vectors.shape[1]
    statistics = _Statistics(residuals[:, tested], q, dof, options.two_sided)
    enhance = _enhancer(tested.reshape(mask.shape), joined, q, dof, options)

    def work(which: slice) -> Floats:
        bases = np.ascontiguousarray(arrangements.apply(vectors, which).transpose(0, 2, 1))
        if options.statistic == "max_t":
            return statistics.maxima(bases)
        few = np.array_split(bases, -(-len(bases) // 16))
        return np.array([enhance(h).max() for some in few for h in statistics.heights(some)])

    null = np.sort(np.concatenate(map_blocks(work, arrangements.count, 64, options.n_jobs)))
    with single_blas():
        observed = enhance(statistics.heights(np.ascontiguousarray(vectors.T[None]))[0])
    pvalues = np.full(tested.size, np.nan)
    # Rounding must not keep the observed arrangement, or its mirror image, from counting.
    below = np.searchsorted(null, observed - 1e-9 * np.abs(observed))
    pvalues[tested] = (null.size - below) / null.size
    return pvalues
