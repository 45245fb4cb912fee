"""The parts of a simulated slice: its vessels, its responding regions and its slow noise."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from fusiglm.core.arrays import Floats
from fusiglm.core.run.simulated_noise import coloured_noise

# In voxels: the standard deviation of the Gaussian over which neighbours share their noise.
_SHARING_REACH = 4.0
# How deep in the brain each voxel is, and how far across, from 0 to 1.
Places: TypeAlias = tuple[Floats, Floats]


def probe_placement(
    shape: tuple[int, int], voxel_mm: float, shift: Floats, degrees: float
) -> Floats:
    """Return the 4 by 4 that turns a slice about its middle, and then shifts it in x and y."""
    angle, middle = np.radians(degrees), (np.array(shape[::-1]) - 1) * voxel_mm / 2
    matrix = np.eye(4)
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    matrix[:2, 3] = middle + shift - matrix[:2, :2] @ middle
    return matrix


def brain_places(
    shape: tuple[int, int], voxel_mm: float = 1.0, placement: Floats | None = None
) -> Places:
    """Return where each voxel is in the brain, which `placement` takes into the probe's view."""
    depth, across = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    if placement is None:
        return depth, across
    extent = np.maximum(np.array(shape[::-1]) - 1, 1)[:, None, None] * voxel_mm
    seen = np.array([across, depth]) * extent - placement[:2, 3, None, None]
    across, depth = np.tensordot(placement[:2, :2].T, seen, 1) / extent
    return depth, across


def vessel_map(places: Places) -> Floats:
    """Return a map from 0 to 1 of wavy vessels that descend from the surface. It is fixed."""
    random, (depth, across) = np.random.default_rng(0), places
    vessels = np.exp(-(((depth - 0.04 - 0.25 * (across - 0.5) ** 2) / 0.02) ** 2))
    for start in np.linspace(0.04, 0.96, 17):
        length, phase, width = random.uniform((0.35, 0, 0.006), (1.0, 6.3, 0.013))
        path = start + 0.25 * (0.5 - start) * depth + 0.012 * np.sin(9 * depth + phase)
        tube = np.exp(-(((across - path) / width) ** 2)) / (1 + np.exp(25 * (depth - length)))
        vessels = np.maximum(vessels, tube * random.uniform(0.4, 1.0))
    return np.asarray(vessels)


def resting_power(vessels: Floats) -> Floats:
    """Return the power Doppler of some vessels, which fades with the distance from the probe."""
    fading = 10 ** (-0.5 * np.linspace(0, 1, len(vessels)))[:, None]
    return 1e4 * 10 ** (1.8 * vessels) * fading


def region_radii(names: Sequence[str], places: Places) -> dict[str, Floats]:
    """Return each voxel's squared distance from the middle of each region, whose edge is at one."""
    depth, across = places
    centres = (np.arange(len(names)) + 0.5) / len(names)
    return {
        name: ((depth - 0.35) / 0.17) ** 2 + ((across - centre) * len(names) / 0.26) ** 2
        for name, centre in zip(names, centres, strict=True)
    }


def faded(radii: Floats, fade: float) -> Floats:
    """Return one inside a region, falling to zero over the outer share `fade` of its radius."""
    if not fade:
        return (radii < 1).astype(np.float64)
    return np.sin(np.pi / 2 * np.clip((1 - np.sqrt(radii)) / fade, 0, 1))


def slow_noise(
    shape: tuple[int, ...], rate: float, shared: float, random: np.random.Generator
) -> Floats:
    """Return `(frames, depth, width)` AR(1) noise with a variance of one, some of it `shared`."""
    rho = np.exp(-1 / (3.0 * rate))

    def draw() -> Floats:
        return coloured_noise(shape, [rho], random, burn_in=int(10 * rate)) * np.sqrt(1 - rho**2)

    own = draw()
    if not shared:
        return own
    common = draw()
    for axis in (1, 2):
        weights = ndimage.gaussian_filter1d(np.eye(shape[axis]), _SHARING_REACH, mode="constant")
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        common = np.moveaxis(np.tensordot(weights, common, (1, axis)), 0, axis)
    return np.sqrt(1 - shared) * own + np.sqrt(shared) * common
