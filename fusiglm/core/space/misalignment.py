"""How far apart the anatomy lies in images that are pooled voxel by voxel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.space.estimation import Registrar
from fusiglm.core.space.sampling import moved
from fusiglm.core.space.vessels import Vessels

# Images are compared at no more voxels across than this.
_MOST_ACROSS = 64
# A place must fit this many times as well as the one that an image has.
_BETTER = 1.1


@dataclass(frozen=True)
class Misalignment:
    """The images are known by their positions in a list."""

    largest_mm: float = 0.0  # of those that are a voxel or more
    pair: tuple[int, int] = (0, 0)
    unlike: tuple[int, ...] = ()  # those that could not be laid on the reference
    reference: int = 0


def _place(image: Vessels, reference: Vessels) -> Floats | None:
    registrar, same = Registrar(image, reference), np.eye(4)
    own, found = registrar.fit_of(same), registrar.near(same)
    if not found.is_sure or registrar.apart(found.matrix, same) > registrar.voxel_mm:
        found = registrar.estimate()
    if found.is_poor:
        return None
    return found.matrix if found.is_sure and found.fit > _BETTER * own else same


def measure_misalignment(images: Sequence[Vessels]) -> Misalignment:
    usable = [index for index, image in enumerate(images) if image.shows_vessels]
    if len(usable) < 2:
        return Misalignment()
    coarse = {i: images[i].as_volume().binned(images[i].width_mm / _MOST_ACROSS) for i in usable}
    # If the first image is the odd one, the last tells.
    places: dict[int, Floats] = {}
    for trial in (usable[0], usable[-1]):
        each = {i: np.eye(4) if i == trial else _place(coarse[i], coarse[trial]) for i in usable}
        found = {index: matrix for index, matrix in each.items() if matrix is not None}
        if len(found) > len(places):
            places, reference = found, trial
        if 2 * len(places) >= len(usable):
            break
    points = coarse[reference].known_points
    moves = np.array([moved(matrix, points) for matrix in places.values()])
    apart = np.array([np.sqrt(np.mean(np.sum((moves - m) ** 2, axis=1), axis=1)) for m in moves])
    first, second = np.unravel_index(apart.argmax(), apart.shape)
    largest = float(apart.max()) if apart.max() > 0.95 * images[reference].voxel_mm else 0.0
    unlike = tuple(index for index in usable if index not in places)
    return Misalignment(largest, (list(places)[first], list(places)[second]), unlike, reference)
