"""Cluster mass and threshold-free cluster enhancement (TFCE) over voxels that share a face."""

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
