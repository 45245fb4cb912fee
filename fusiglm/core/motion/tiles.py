"""One Gauss-Newton step of many frames towards a reference image, by robust least squares.

The log images are cut into tiles. In each, the difference from the reference is

    a plane + a multiple of the reference - gradient . displacement + noise.

The first two terms are the tile's own, so that flashes and responses, which are smooth or follow
the vessels, do not pass for motion. The smoothed gradient serves as an instrument, which leaves out
the finest detail with its noise and aliasing. A tile that still fits badly counts for less.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Flags, Floats, Indices
from fusiglm.core.motion.rigid import Geometry, velocities

# The fewest and the most voxels along the side of a tile, by the number of axes.
_SIDES = {2: (5, 8), 3: (3, 5)}
_WANTED_TILES, FEWEST_TILES, _MOST_TILES = 48, 6, 1024
# Neighbouring tiles may err together, so errors are judged from this many groups of them.
N_PARTS = 24
_SMOOTHING = 0.7  # in voxels
# A sixth-order central difference.
_DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_OUT_OF_VIEW_WEIGHT = 1e-3


def cut_tiles(geometry: Geometry, known: Flags, mask: Flags | None = None) -> Indices:
    """Return the `(tiles, voxels)` of the tiles that are wholly known, and mostly in any mask."""
    axes = geometry.axes
    margins = [int(length >= 10) for length in geometry.shape]
    inner = np.array(geometry.shape) - 2 * np.array(margins)
    side = np.clip((inner.prod() / _WANTED_TILES) ** (1 / len(axes)), *_SIDES[len(axes)])
    sides = np.minimum(inner, int(side))
    counts = inner // sides
    starts = (np.array(geometry.shape) - counts * sides) // 2
    voxels = np.arange(known.size).reshape(geometry.shape)
    voxels = voxels[tuple(map(slice, starts, starts + counts * sides))]
    voxels = voxels.reshape(np.c_[counts, sides].ravel()).transpose(0, 2, 4, 1, 3, 5)
    tiles = voxels.reshape(counts.prod(), -1)
    tiles = tiles[known.ravel()[tiles].all(axis=1)]
    if mask is not None:
        inside = mask.ravel()[tiles].mean(axis=1) >= 0.5
        tiles = tiles[inside] if inside.sum() >= 3 * FEWEST_TILES else tiles
    return tiles[np.linspace(0, len(tiles) - 1, min(len(tiles), _MOST_TILES)).astype(int)]


@dataclass(frozen=True)
class Step:
    change: Floats  # (frames, 6): the parameters of the motion that is left
    influence: (
        Array  # (frames, parts, 6): each part's pull on them; their squares add to a variance
    )
    correlation: Floats  # (frames,): of the frame's detail with the reference's
    slope: Floats  # (frames,): of the one on the other, which noise does not lower


def _jacobian(image: Array, geometry: Geometry, tiles: Indices, moves: Floats) -> Floats:
    """Return how the `(tiles, voxels)` of an image change with each free parameter."""
    gradient = np.zeros((*tiles.shape, 3))
    for axis in geometry.axes:
        slope = ndimage.correlate1d(image, _DERIVATIVE, axis, mode="nearest")
        gradient[..., 2 - axis] = slope.ravel()[tiles] / geometry.spacing[axis]
    return np.asarray(-np.einsum("tva,tvap->tvp", gradient, moves))


class TiledReference:
    def __init__(self, image: Array, geometry: Geometry, tiles: Indices) -> None:
        self.geometry, self.tiles, free = geometry, tiles, geometry.free
        voxels = np.stack(np.unravel_index(tiles, geometry.shape), axis=-1)
        self.centres = np.c_[voxels.mean(axis=1), np.ones(len(tiles))].T
        self.reach = np.ptp(voxels[0], axis=0) / 2
        moves = velocities(geometry.points(voxels.reshape(-1, 3)))[..., free]
        moves = moves.reshape(*tiles.shape, 3, -1)
        self.values = image.ravel()[tiles]
        plane = np.linalg.qr(np.c_[np.ones(tiles.shape[1]), voxels[0][:, geometry.axes]])[0]
        detail = self.values - self.values @ plane @ plane.T
        self.contrast = np.linalg.norm(detail, axis=1)
        detail /= np.maximum(self.contrast, np.finfo(np.float32).tiny)[:, None]
        own = np.concatenate([np.tile(plane, (len(tiles), 1, 1)), detail[..., None]], axis=2)
        smooth = ndimage.gaussian_filter(image, _SMOOTHING, mode="nearest", axes=geometry.axes)
        instruments = _jacobian(smooth, geometry, tiles, moves)
        instruments -= own @ (own.mT @ instruments)
        self.hessians = instruments.mT @ _jacobian(image, geometry, tiles, moves)
        self.columns = np.concatenate([own, instruments], axis=2).astype(np.float32)
        # Ones and zeros that add the tiles of each part.
        parts = np.arange(len(tiles)) * min(N_PARTS, len(tiles)) // len(tiles)
        self.parts = (np.arange(N_PARTS)[:, None] == parts).astype(np.float64)
        self.dof_factor = np.sqrt((parts[-1] + 1) / max(parts[-1] + 1 - free.size, 1))

    def _in_view(self, matrices: Floats) -> Flags:
        places = self.geometry.in_voxels(matrices)[:, :3] @ self.centres
        highest = np.array(self.geometry.shape) - 0.5 - self.reach
        inside = (places > self.reach[:, None] - 0.5) & (places < highest[:, None])
        return np.asarray(inside.all(axis=1))

    @np.errstate(all="ignore")
    def step(self, images: Array, matrices: Floats) -> Step:
        """Compare images that were resampled under `matrices` with the reference."""
        free, n_frames = self.geometry.free, len(images)
        difference = images.reshape(n_frames, -1).take(self.tiles, axis=1)
        difference -= self.values
        sums = (difference.swapaxes(0, 1) @ self.columns).swapaxes(0, 1)
        own, scores = sums[..., : -free.size], sums[..., -free.size :]
        left = np.einsum("ftv,ftv->ft", difference, difference) - np.einsum("ftc,ftc->ft", own, own)
        left = np.maximum(left, 1e-9)
        in_view = np.where(self._in_view(matrices), 1.0, _OUT_OF_VIEW_WEIGHT)
        weights = in_view / np.maximum(left, np.median(left, axis=1, keepdims=True))

        hessians = self.hessians.reshape(len(self.tiles), -1)
        total = (weights @ hessians).reshape(n_frames, free.size, -1)
        ridge = 1e-9 * np.trace(total, axis1=1, axis2=2) + 1e-30
        inverse = np.linalg.inv(total + ridge[:, None, None] * np.eye(free.size))
        pulls = self.parts @ (weights[..., None] * scores)
        change = (inverse @ pulls.sum(axis=1)[..., None])[..., 0]
        expected = (change @ self.hessians.mT).swapaxes(0, 1)
        pulls -= self.parts @ (weights[..., None] * expected)

        along = self.contrast + own[..., -1]
        shared, whole = (in_view * along) @ self.contrast, in_view @ self.contrast**2
        correlation = shared / np.sqrt(np.sum(in_view * (along**2 + left), axis=1) * whole)
        influence = np.zeros((n_frames, N_PARTS, 6), np.float32)
        influence[..., free] = self.dof_factor * pulls @ inverse.mT
        correlation, slope = np.nan_to_num([correlation, shared / whole])
        return Step(change @ np.eye(6)[free], influence, correlation, slope)
