"""Family-wise corrected p-values by permutation, with Freedman and Lane's method for covariates.

Animals with different variances cannot be exchanged. Their residuals' signs are flipped instead,
which leaves each its own variance.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.design.expression import contrast_matrix
from fusiglm.core.errors import InputError, notify
from fusiglm.core.group.coverage import sample
from fusiglm.core.group.design import GroupDesign, group_basis
from fusiglm.core.group.factors import group_rows
from fusiglm.core.group.repeated import check_size, regular
from fusiglm.core.group.variances import GroupedNoise, estimate_ratios, side_by_side
from fusiglm.core.inference.arrangements import Arrangements
from fusiglm.core.inference.enhancement import cluster_mass, edge_neighbours, neighbour_table, tfce
from fusiglm.core.inference.statistics import PlainStatistics, Statistics, WaldStatistics
from fusiglm.core.numerics.basis import independent_rows
from fusiglm.core.numerics.layout import Layout
from fusiglm.core.numerics.threads import map_blocks, single_blas

# Arrangements in one task, and of those, how many have their whole maps in memory together.
_BATCH, _MAPS_AT_ONCE = 64, 16


@dataclass(frozen=True)
class PermutationOptions:
    statistic: str = "max_t"
    n_permutations: int = 10_000
    seed: int = 0
    two_sided: bool = True
    cluster_forming_p: float = 0.001
    n_jobs: int | None = None


def _partition(design: GroupDesign, contrast: Any, scales: Any = 1.0) -> tuple[Floats, int]:
    """Return an orthonormal basis whose first q vectors are what the contrast tests."""
    basis, names = group_basis(design.values * scales), design.names
    matrix = contrast_matrix(group_rows(contrast, names, design.terms, warns=False), names)
    rows = basis.columns.rows(matrix[independent_rows(matrix, 0.0)], names)
    rotation, triangle = np.linalg.qr(rows.T, mode="complete")
    return basis.vectors @ rotation * np.sign(triangle[0, 0]), len(rows)


def _enhancer(
    tested: Flags, layout: Layout, q: int, dof: float, options: PermutationOptions
) -> Callable[[Floats], Floats]:
    if options.statistic == "max_t":
        return lambda height: np.abs(height) if options.two_sided else height
    if not layout.has_clusters:
        raise InputError(f"{options.statistic} needs an image. For regions, use max_t.")
    tail = options.cluster_forming_p * (2 if q == 1 and not options.two_sided else 1)
    is_tfce = options.statistic == "tfce"
    floor = 0.0 if is_tfce else float(np.sqrt(special.fdtri(q, dof, 1 - min(tail, 1.0))))
    ends = None if layout.ends is None else np.ascontiguousarray(layout.ends[:, tested])
    of_image = neighbour_table(layout.spread(tested), layout.joined)

    def enhance(height: Floats) -> Floats:
        height = height if options.two_sided else np.maximum(height, 0.0)
        neighbours = of_image if ends is None else edge_neighbours(height, ends, floor)
        return tfce(height, neighbours) if is_tfce else cluster_mass(height, neighbours, floor)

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
    design: GroupDesign,
    contrast: Any,
    blocks: Sequence[Any] | None,
    options: PermutationOptions,
    n_rows: int = 1,
) -> Arrangements:
    """Choose the rearrangements, and say if they are so few that they bound the p-values."""
    vectors, q = _partition(design, contrast)
    n, nuisance = len(vectors), vectors[:, q:]
    tests_mean = bool(np.abs(nuisance @ nuisance.sum(axis=0) - 1).max() > 1e-8)
    flip = tests_mean or design.variance_levels is not None
    labels = (np.arange(n) if flip else np.zeros(n)) if blocks is None else blocks
    if len(labels) != n:
        raise InputError(f"there are {len(labels)} blocks for {n} subjects. Give one each.")
    groups = np.unique(labels, return_inverse=True)[1]
    arrangements = Arrangements(design.values, groups, flip, options.n_permutations, options.seed)
    _announce(arrangements, flip and (options.two_sided or q * n_rows > 1))
    return arrangements


def _null_residuals(effects: Floats, vectors: Floats, q: int) -> Floats:
    nuisance, flat = vectors[:, q:], side_by_side(effects)
    return (flat - nuisance @ (nuisance.T @ flat)).reshape(effects.shape)


def _grouped_statistics(
    effects: Floats, design: GroupDesign, groups: Indices, contrast: Any, two_sided: bool
) -> WaldStatistics:
    vectors, some = _partition(design, contrast)[0], sample(np.arange(effects.shape[2]))
    flat = side_by_side(effects[:, :, some])
    prior = estimate_ratios(vectors, flat, np.ones_like(flat), groups)
    # The ratios are not estimated again for each flip, so they weight the animals only as far as
    # they do not rest on any one voxel.
    trust = prior.prior_dof / (prior.prior_dof + (len(vectors) - vectors.shape[1]) / 2)
    scales = prior.by_animal[:, None] ** (-trust / 2)
    vectors, q = _partition(design, contrast, scales)
    even = replace(prior, ratios=np.ones(prior.ratios.size))
    noise = GroupedNoise.fixed(vectors, np.ones((len(vectors), 1)), even)
    shares = noise.shares(np.eye(vectors.shape[1])[:q], slice(None))
    residuals = _null_residuals(effects * scales[:, None], vectors, q)
    weights, dof = shares.error_weights[groups, 0], float(shares.dof[0])
    return WaldStatistics(residuals, vectors, q, two_sided, weights, dof)


@np.errstate(all="ignore")
def _statistics(
    effects: Floats, design: GroupDesign, contrast: Any, mask: Flags, two_sided: bool
) -> tuple[Statistics, Flags]:
    """Return the statistics of the voxels that can be tested, and which those are."""
    (vectors, q), (n_animals, n_rows, _) = _partition(design, contrast), effects.shape
    residuals = _null_residuals(effects, vectors, q)
    tested = mask & np.isfinite(residuals).all(axis=(0, 1))
    tested &= np.all((np.ptp(effects, axis=0) > 0) & np.any(residuals != 0, axis=0), axis=0)
    if n_rows > 1:
        errors = _null_residuals(effects, vectors, 0)
        tested &= np.isfinite(regular(np.einsum("niv,njv->vij", errors, errors))[:, 0, 0])
    if not tested.any():
        raise InputError("no voxel is covered by all subjects and varies. Check the maps and mask.")
    if (groups := design.variance_groups) is not None:
        grouped = _grouped_statistics(effects[:, :, tested], design, groups, contrast, two_sided)
        return grouped, tested
    if n_rows == 1:
        return PlainStatistics(residuals[:, 0, tested], vectors, q, two_sided), tested
    dof = n_animals - vectors.shape[1]
    weights = np.full(n_animals, 1 / dof)
    return WaldStatistics(residuals[:, :, tested], vectors, q, two_sided, weights, dof), tested


def _bases(statistics: Statistics, arrangements: Arrangements, which: slice) -> Floats:
    return np.ascontiguousarray(arrangements.apply(statistics.columns, which).transpose(0, 2, 1))


def _each_map(statistics: Statistics, bases: Floats) -> Iterator[Floats]:
    for some in np.array_split(bases, -(-len(bases) // _MAPS_AT_ONCE)):
        yield from statistics.heights(some)


def _stepped_down(
    statistics: Statistics,
    arrangements: Arrangements,
    observed: Floats,
    options: PermutationOptions,
) -> Floats:
    """Compare each voxel with the maximum over those no higher, as Westfall and Young do.

    Flips of a small group leave much of a real effect in place, which would hide weaker ones.
    """
    order, counts, lock = np.argsort(observed), np.zeros(observed.size), threading.Lock()
    ascending = observed[order]

    def work(which: slice) -> None:
        exceeded = np.zeros(order.size, dtype=np.intp)
        for heights in _each_map(statistics, _bases(statistics, arrangements, which)):
            ordered = np.abs(heights[order]) if options.two_sided else heights[order]
            exceeded += np.maximum.accumulate(ordered) >= ascending
        with lock:
            counts[order] += exceeded

    map_blocks(work, arrangements.count, _BATCH, options.n_jobs)
    # With few regions, flips of a small, noisy group give less than the uncorrected p-value.
    alone = special.fdtrc(statistics.dim, statistics.dof, observed**2)
    alone /= 2 if statistics.dim == 1 and not options.two_sided else 1
    pvalues = np.maximum(counts / arrangements.count, alone)
    pvalues[order[::-1]] = np.maximum.accumulate(pvalues[order[::-1]])
    return pvalues


def permutation_pvalues(
    effects: Floats,
    design: GroupDesign,
    contrast: Any,
    mask: Flags,
    layout: Layout,
    blocks: Sequence[Any] | None,
    options: PermutationOptions,
) -> Floats:
    """Return corrected p-values of `(subjects, rows, voxels)` effects within `mask`.

    Signs are flipped when the contrast involves the mean, or groups have their own variances;
    otherwise subjects are permuted. Voxels that any subject lacks are not tested.
    """
    check_size(design.values, effects.shape[1])
    with single_blas():
        statistics, tested = _statistics(effects, design, contrast, mask, options.two_sided)
    arrangements = arrange(design, contrast, blocks, options, effects.shape[1])
    enhance = _enhancer(tested, layout, statistics.dim, statistics.dof, options)
    with single_blas():
        observed = enhance(statistics.heights(np.ascontiguousarray(statistics.columns.T[None]))[0])
    # Rounding must not keep the observed arrangement, or its mirror image, from counting.
    observed -= 1e-9 * np.abs(observed)
    pvalues = np.full(tested.size, np.nan)
    if design.variance_levels and options.statistic == "max_t":
        pvalues[tested] = _stepped_down(statistics, arrangements, observed, options)
        return pvalues

    def work(which: slice) -> Floats:
        bases = _bases(statistics, arrangements, which)
        if options.statistic == "max_t":
            return statistics.maxima(bases)
        return np.array([enhance(heights).max() for heights in _each_map(statistics, bases)])

    null = np.sort(np.concatenate(map_blocks(work, arrangements.count, _BATCH, options.n_jobs)))
    pvalues[tested] = (null.size - np.searchsorted(null, observed)) / null.size
    return pvalues
