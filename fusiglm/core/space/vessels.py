"""An image of vessels, and its detail at each scale, which is what registration compares.

The detail is the logarithm, band-passed and divided by its local size. So gain, decibels and
display curves make little difference, and no bright vessel outweighs the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.core.space import sampling
from fusiglm.core.space.placement import Frame, Placement
from fusiglm.core.space.transforms import Chain

# A stack of fewer planes does not tell what lies between them.
_THINNEST_VOLUME = 6
# The standard deviations of the Gaussians, in units of a scale: the two of the band-pass, and that
# of the local size.
_FINE, _BROAD, _LOCAL = 0.8, 3.2, 6.0
_NOISE_FLOOR = 0.1  # of the median
_FEWEST_VOXELS, _LEAST_SMOOTHNESS = 200, 0.3


def _smoothed(values: Array, sigmas: Floats) -> Array:
    axes = [axis for axis in range(3) if sigmas[axis] > 0.25]
    widths, along = sigmas[axes].tolist(), [axis + 1 for axis in axes]
    return np.asarray(
        ndimage.gaussian_filter(values, widths, mode="constant", truncate=3, axes=along)
    )


@dataclass(frozen=True, eq=False)
class Vessels:
    frame: Frame
    values: Array  # (poses, k, j, i), NaN where nothing is known

    @classmethod
    def of(cls, frame: Frame, values: Array) -> "Vessels":
        """Take flat values in the order of the frame. Exact zeros are outside a mask."""
        image = np.array(values, np.float32).reshape(-1, *frame.shape)
        image[(image == 0) | np.isinf(image)] = np.nan
        return cls(frame, image)

    @cached_property
    def spacing(self) -> Floats:
        """Along k, j and i, in mm."""
        return np.asarray(np.linalg.norm(self.frame.affines[0, :3, 2::-1], axis=0))

    @cached_property
    def directions(self) -> Floats:
        """A row for each of k, j and i."""
        return self.frame.affines[0, :3, 2::-1].T / self.spacing[:, None]

    @cached_property
    def thin_axis(self) -> int | None:
        """The axis across a slice, or across a few planes or planes with gaps between them."""
        known = np.nonzero(np.isfinite(self.values).any(axis=0))
        for axis in np.argsort(self.frame.shape, kind="stable").tolist():
            filled = np.bincount(known[axis], minlength=self.frame.shape[axis]) > 0
            if filled.size < _THINNEST_VOLUME or not (filled[1:] & filled[:-1]).any():
                return int(axis)
        return None

    @cached_property
    def wide_axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.thin_axis]

    @cached_property
    def normal(self) -> Floats:
        """The direction of the thin axis, at right angles to the others."""
        normal = np.cross(*self.directions[self.wide_axes])
        return np.asarray(normal / np.linalg.norm(normal))

    @cached_property
    def voxel_mm(self) -> float:
        """The size of a voxel in the plane that is best resolved."""
        return float(np.sort(self.spacing[self.wide_axes])[1])

    @property
    def width_mm(self) -> float:
        return float(np.sort((self.spacing * self.frame.shape)[self.wide_axes])[-2:].mean())

    @property
    def extent(self) -> float:
        """The area or the volume that is known."""
        return float(np.isfinite(self.values).sum() * self.spacing[self.wide_axes].prod())

    @cached_property
    def known_points(self) -> Floats:
        """The `(3, n)` places of some of the voxels that have a value."""
        known = np.flatnonzero(np.isfinite(self.values))
        return self.frame.points(known[evenly_spread(known.size, 500)])

    @np.errstate(all="ignore")
    def binned(self, size: float) -> "Vessels":
        """Return the means of blocks of voxels that are up to `size` mm across."""
        factors = np.clip(
            size / self.spacing + 0.05, 1, np.maximum(np.array(self.frame.shape) // 6, 1)
        )
        factors = np.where(np.arange(3) == self.thin_axis, 1, factors.astype(int))
        if (factors == 1).all():
            return self
        counts = self.frame.shape // factors
        blocks = self.values[(slice(None), *map(slice, counts * factors))]
        totals, known = np.nan_to_num(blocks), np.isfinite(blocks).astype(np.float32)
        for axis, factor in enumerate(factors, start=1):
            shape = (*totals.shape[:axis], -1, factor, *totals.shape[axis + 1 :])
            totals, known = (each.reshape(shape).sum(axis=axis + 1) for each in (totals, known))
        to_fine = np.diag([*factors[::-1], 1.0])
        to_fine[:3, 3] = (factors[::-1] - 1) / 2
        means = np.where(known >= factors.prod() / 2, totals / known, np.nan)
        return Vessels(Frame(tuple(counts.tolist()), self.frame.affines @ to_fine), means)

    def logs(self) -> "Vessels":
        """Return the logarithm of power. Values that are often negative are taken to be in dB."""
        known = self.values[np.isfinite(self.values)]
        if not known.size or np.mean(known < 0) > 0.05:
            return self
        floor = _NOISE_FLOOR * np.median(known[:: known.size // 10_007 + 1])
        return Vessels(self.frame, np.log(np.maximum(self.values, 0) / floor + 1, dtype=np.float32))

    @np.errstate(all="ignore")
    def detail(
        self, size: float, across: tuple[int, float] | None = None, sharpness: float = 1.0
    ) -> "Vessels":
        """Return the detail at a scale of `size` mm, whose mean square is about one.

        `across` is an axis and a thickness, to see a volume as slices along that axis would.
        """
        image = self.binned(size / sharpness)
        sigmas = np.where(np.arange(3) == self.thin_axis, 0.0, size / image.spacing)
        fine, known = _FINE * sigmas / sharpness, np.isfinite(image.values).astype(np.float32)
        if across and self.thin_axis is None:
            axis, thickness = across
            sigmas[axis], fine[axis] = 0.0, max(fine[axis], 0.3 * thickness / image.spacing[axis])

        def mean(values: Array, widths: Floats) -> Array:
            return np.asarray(
                _smoothed(np.where(known, values, 0), widths) / _smoothed(known, widths)
            )

        band = mean(image.values, fine) - mean(image.values, _BROAD * sigmas / sharpness)
        band[known == 0] = np.nan
        local = mean(band**2, _LOCAL * sigmas)
        floor = np.nanmean(band**2) if known.any() else 0.0
        return Vessels(image.frame, np.clip(band / np.sqrt((local + floor) / 2 + 1e-12), -3, 3))

    @cached_property
    @np.errstate(all="ignore")
    def shows_vessels(self) -> bool:
        """Say whether it is large enough, and neighbours are more alike than in noise."""
        if sum(length >= 8 for length in self.frame.shape) < 2:
            return False
        values = self.values[np.isfinite(self.values)]
        if values.size < _FEWEST_VOXELS or not values.std() > 1e-3 * np.abs(values).mean():
            return False
        logs = self.binned(self.width_mm / 200).logs().values
        steps = [np.nanmean(np.diff(logs, axis=axis + 1) ** 2) for axis in self.wide_axes]
        return bool(1 - np.nanmin(steps) / (2 * np.nanvar(logs)) > _LEAST_SMOOTHNESS)

    @property
    def corners(self) -> Floats:
        """The `(3, n)` centres of the outermost voxels of each pose."""
        ends = np.array(list(product(*((0.0, n - 1.0) for n in self.frame.shape[::-1])))).T
        return np.hstack([sampling.moved(affine, ends) for affine in self.frame.affines])

    def mirrored(self) -> "Vessels":
        """Return it as if the probe had been turned round: reversed along x."""
        flip = np.diag([-1.0, 1, 1, 1])
        flip[0, 3] = 2 * self.frame.centre[0, 0]
        return Vessels(Frame(self.frame.shape, flip @ self.frame.affines), self.values)

    def as_volume(self) -> "Vessels":
        """Put poses on one grid. Planes lie on it at their usual distance from each other."""
        if len(self.values) == 1:
            return self
        affine = self.frame.affines[0].copy()
        if 1 in self.frame.shape:
            axis = 2 - self.frame.shape.index(1)
            gaps = np.diff(np.sort(self.frame.places(self.frame.affines[:, :3, 3].T)[axis]))
            affine[:3, axis] *= np.median(gaps[gaps > 0.05]) if (gaps > 0.05).any() else 1.0
        frame = Frame.around(self.corners, affine)
        carried = Placement(frame, self.frame, Chain()).to_template(self.values.reshape(1, -1))
        values = np.full(frame.size, np.nan, np.float32)
        values[carried.voxels] = carried.values[0]
        return Vessels(frame, values.reshape(1, *frame.shape))

    def at(self, points: Floats) -> Floats:
        """Interpolate an image of one pose."""
        flat = self.values.reshape(1, -1)
        return np.asarray(sampling.linear(flat, self.frame.shape, self.frame.places(points))[0])
