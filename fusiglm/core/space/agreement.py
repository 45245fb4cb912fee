"""How well a recording fits its template, as it is placed and under the usual slips.

The fit is the mutual information of the two images' ranks, which asks nothing of how one's
brightness relates to the other's. So the template may be vessels, histology or labels.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Array, Floats, Indices
from fusiglm.core.space import sampling
from fusiglm.core.space.placement import Frame, Placement
from fusiglm.core.space.transforms import LPS, Chain

LEAST_OVERLAP = 0.25
_SAMPLE, _FEWEST_POINTS, _MOST_BINS = 12_000, 100, 12
# A rival must have this many times the fit, and this many bits more.
_BETTER, _MARGIN = 1.25, 0.04
_SHIFTS = (-5, -2, 2, 5)  # in voxels
# An animal stands out below this share of the others' median fit, if they fit at all.
_FAR_WORSE, _LEAST_USUAL_FIT = 0.6, 0.1


@dataclass(frozen=True)
class Agreement:
    overlap: float  # the share of the recording in the template or, if larger, the reverse
    fit: float | None  # in bits, if the recording's anatomy is known

    def beats(self, other: "Agreement") -> bool:
        if other.overlap < LEAST_OVERLAP and self.overlap > max(2 * other.overlap, LEAST_OVERLAP):
            return self.fit is None or other.fit is None or self.fit > other.fit
        if self.fit is None or other.fit is None or self.overlap < 0.8 * other.overlap:
            return False
        return self.fit > _BETTER * other.fit + _MARGIN


def _spread_sample(count: int) -> Indices:
    """Return up to _SAMPLE voxels, at strides of the golden ratio so that they form no stripes."""
    if count <= _SAMPLE:
        return np.arange(count)
    return np.sort((np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1 * count).astype(np.intp))


def _bins(values: Floats, count: int) -> Indices:
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.searchsorted(edges, values)


def mutual_information(first: Floats, second: Floats) -> float:
    """Return the bits that two samples share, less Miller and Madow's bias."""
    count = int(np.clip(np.sqrt(first.size / 12), 2, _MOST_BINS))
    cells = _bins(first, count) * count + _bins(second, count)
    joint = np.bincount(cells, minlength=count**2).reshape(count, count) / first.size
    rows, columns, used = joint.sum(axis=1), joint.sum(axis=0), joint > 0
    nats = np.sum(joint[used] * np.log(joint[used] / np.outer(rows, columns)[used]))
    bias = (np.count_nonzero(rows) - 1) * (np.count_nonzero(columns) - 1) / (2 * first.size)
    return max(float(nats - bias) / np.log(2), 0.0)


class Judge:
    """Scores placements of one recording, from its mean image if that is known."""

    def __init__(self, placement: Placement, template: Array, mean_image: Floats | None) -> None:
        self.placement, self.template = placement, template
        recording = placement.recording
        self.voxels = _spread_sample(len(recording.affines) * recording.size)
        self.anatomy = None if mean_image is None else mean_image[self.voxels]
        some = _spread_sample(template.size)
        known = template[some][np.isfinite(template[some])]
        # The lowest value is the surround of the brain if it is common, and not all there is.
        is_surround = known.size and 0.02 < np.mean(known == known.min()) < 1
        self.floor = known.min() if is_surround else -np.inf
        self.brain = placement.template.points(some[template[some] > self.floor])

    def _share_of_brain(self, transform: Chain) -> float:
        recording, points = self.placement.recording, transform(self.brain)
        covered = [
            sampling.is_inside(sampling.moved(np.linalg.inv(affine), points), recording.shape)
            for affine in recording.affines
        ]
        return float(np.mean(np.any(covered, axis=0))) if self.brain.size else 0.0

    def misses(self) -> bool:
        """Say whether the recording lies outside the template's grid, and not only its brain."""
        frame, transform = self.placement.template, self.placement.transform
        places = frame.places(self.placement.in_template(self.voxels))
        reaches_grid = sampling.is_inside(places, frame.shape).any()
        return not reaches_grid and not self._share_of_brain(transform)

    def agreement(self, transform: Chain) -> Agreement:
        frame = self.placement.template
        points = replace(self.placement, transform=transform).in_template(self.voxels)
        found = sampling.nearest(self.template, frame.shape, frame.places(points))
        overlap = max(float(np.mean(found > self.floor)), self._share_of_brain(transform))
        if self.anatomy is None:
            return Agreement(overlap, None)
        both = np.isfinite(found) & np.isfinite(self.anatomy)
        if both.sum() < _FEWEST_POINTS:
            return Agreement(overlap, None)
        return Agreement(overlap, mutual_information(self.anatomy[both], found[both]))


def _mirrors(frame: Frame) -> Iterator[Floats]:
    """Yield the reflections of an image along each of its axes, about its centre."""
    affine = frame.affines[0]
    for axis in np.flatnonzero(np.array(frame.shape[::-1]) > 1):
        flip = np.eye(4)
        flip[axis, axis], flip[axis, 3] = -1, 2 * frame.places(frame.centre)[axis, 0]
        yield affine @ flip @ np.linalg.inv(affine)


def mirror_images(placement: Placement) -> list[Chain]:
    """Return the transform with the template or the recording reflected, in each way."""
    transform, same = placement.transform, np.eye(4)
    about_origin = [np.diag(1.0 - 2 * row) for row in np.eye(4)[:3]]
    return [
        *(transform.between(m, same) for m in (*_mirrors(placement.template), *about_origin)),
        *(transform.between(same, m) for m in (*_mirrors(placement.recording), *about_origin)),
    ]


def half_turns(placement: Placement) -> list[Chain]:
    transform, same = placement.transform, np.eye(4)
    before, after = (
        [first @ second for first, second in itertools.combinations(_mirrors(frame), 2)]
        for frame in (placement.template, placement.recording)
    )
    return [
        *(transform.between(turn, same) for turn in before),
        *(transform.between(same, turn) for turn in after),
    ]


def shifts(placement: Placement) -> list[Chain]:
    """Return the transform with the recording moved a few voxels along each of its axes."""
    frame, moves = placement.recording, []
    for axis, count in itertools.product(np.flatnonzero(np.array(frame.shape[::-1]) > 1), _SHIFTS):
        moves.append(np.eye(4))
        moves[-1][:3, 3] = count * frame.affines[0, :3, axis]
    return [placement.transform.between(np.eye(4), move) for move in moves]


def in_reverse_order(transform: Chain) -> Chain:
    """Return the transform if its numbers were over z, y and x."""
    swap = np.eye(4)[[2, 1, 0, 3]]
    return transform.between(swap, swap)


def in_other_convention(transform: Chain) -> Chain:
    """Return the transform if its numbers were ITK's and were read as NIfTI's, or the reverse."""
    return transform.between(LPS, LPS)


def far_worse(fits: Sequence[float | None], owners: Sequence[str]) -> dict[int, float]:
    """Return the fits that are far below the median of other animals', each with that median."""
    found, known = {}, {index: fit for index, fit in enumerate(fits) if fit is not None}
    for index, fit in known.items():
        others = [known[other] for other in known if owners[other] != owners[index]]
        usual = float(np.median(others)) if len(others) > 1 else 0.0
        if usual > _LEAST_USUAL_FIT and fit < _FAR_WORSE * usual:
            found[index] = usual
    return found
