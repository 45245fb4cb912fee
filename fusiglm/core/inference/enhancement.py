"""Cluster mass and threshold-free cluster enhancement (TFCE) over neighbours.

Those are voxels that share a face or, as in the network-based statistic (Zalesky et al., 2010),
edges that share a region.
"""

import numpy as np

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.numerics.jit import kernel


def neighbour_table(mask: Flags, joined: tuple[bool, ...]) -> Array:
    """Return each masked voxel's neighbours by their position in the mask; itself if none."""
    own = np.arange(mask.sum(), dtype=np.int32)
    index = np.full(mask.shape, -1, dtype=np.int32)
    index[mask] = own
    padded, inner = np.pad(index, 1, constant_values=-1), (slice(1, -1),) * mask.ndim
    axes = [axis for axis in range(mask.ndim) if joined[axis] and mask.shape[axis] > 1]
    found = [np.roll(padded, step, axis)[inner][mask] for axis in axes for step in (1, -1)]
    return np.column_stack([np.where(each < 0, own, each) for each in found or [own]])


@kernel("f8[1] i8[2] i8[1] i4[2]!")
def _chain(height: Floats, ends: Indices, ascending: Indices, neighbours: Array) -> None:
    # For each node and sign, the last edge that was seen there, and which of its ends that was.
    last, last_end = np.full((2, 2, ends.max() + 1), -1, np.int64)
    for edge in ascending:
        sign = 1 if height[edge] > 0 else 0
        for end in range(2):
            node = ends[end, edge]
            if last[sign, node] >= 0:
                neighbours[edge, 2 * end] = last[sign, node]
                neighbours[last[sign, node], 2 * last_end[sign, node] + 1] = edge
            last[sign, node], last_end[sign, node] = edge, end


def edge_neighbours(height: Floats, ends: Indices, floor: float) -> Array:
    """Return a table like `neighbour_table`'s, for edges beyond ±`floor`.

    At each end an edge has only the next lower and the next higher of its sign. At any threshold
    that joins the same edges as the hundreds of true neighbours would.
    """
    neighbours = np.arange(height.size, dtype=np.int32).repeat(4).reshape(-1, 4)
    beyond = np.flatnonzero(np.abs(height) > floor)
    _chain(height, ends, beyond[np.argsort(np.abs(height[beyond]))], neighbours)
    return neighbours


@kernel("f8[1] i4[2] f8 f8[1]!")
def _flood(height: Floats, neighbours: Array, floor: float, mass: Floats) -> None:
    queue = np.empty(height.size, np.int32)
    for seed in range(height.size):
        if abs(height[seed]) <= floor or mass[seed] != 0:
            continue
        sign = 1.0 if height[seed] > 0 else -1.0
        queue[0], mass[seed] = seed, 1.0
        done, found, total = 0, 1, 0.0
        while done < found:
            voxel = queue[done]
            done += 1
            total += sign * height[voxel] - floor
            for direction in range(neighbours.shape[1]):
                other = neighbours[voxel, direction]
                if mass[other] == 0 and sign * height[other] > floor:
                    queue[found], mass[other] = other, 1.0
                    found += 1
        for k in range(found):
            mass[queue[k]] = total


def cluster_mass(height: Floats, neighbours: Array, floor: float) -> Floats:
    """Give each voxel beyond ±`floor` the summed excess of its cluster."""
    mass = np.zeros(height.size)
    _flood(height, neighbours, floor, mass)
    return mass


@kernel("f8[1] i4[2] i8[1] f8[1]!")
def _integrate(height: Floats, neighbours: Array, ascending: Indices, score: Floats) -> None:
    n = height.size
    # Going down in height, each voxel becomes the parent of the clusters that it touches. A
    # cluster's members lead, through `root`, to one entry that holds its size and lowest voxel.
    root, size, lowest = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    parent, extent, side = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int8)
    for voxel in range(n):
        side[voxel] = 0
    for k in range(n - 1, -1, -1):
        voxel = own = ascending[k]
        root[voxel], size[voxel], parent[k] = voxel, 1, k
        sign = 1 if height[voxel] > 0 else -1
        for direction in range(neighbours.shape[1]):
            other = neighbours[voxel, direction]
            if side[other] != sign:
                continue
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            if other != own:
                parent[lowest[other]] = k
                large, small = (other, own) if size[other] >= size[own] else (own, other)
                root[small], own = large, large
                size[large] += size[small]
        side[voxel], lowest[own], extent[k] = sign, k, size[own]
    # A cluster's extent is constant between a voxel and its parent, so the integral is exact.
    cubes, sums = np.empty(n), np.empty(n)
    for k in range(n):
        top, below = abs(height[ascending[k]]), parent[k]
        cubes[k] = top * top * top / 3
        cube, total = (0.0, 0.0) if below == k else (cubes[below], sums[below])
        score[ascending[k]] = sums[k] = total + np.sqrt(extent[k]) * (cubes[k] - cube)


def tfce(height: Floats, neighbours: Array) -> Floats:
    """Return the integral of extent^0.5 h² dh up to each voxel's |height|, for each sign apart."""
    score = np.zeros(height.size)
    _integrate(height, neighbours, np.argsort(np.abs(height)), score)
    return score
