"""A template from a study's own images, in which different planes of the brain stay apart.

Each animal's images are averaged first, so that it counts once. Then the animals' are. Everything
is taken in an order that follows from the images' content.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment

from fusiglm.core.arrays import Floats
from fusiglm.core.space.averaging import Aligned, View
from fusiglm.core.space.estimation import Estimated, Registrar, fits_better_mirrored
from fusiglm.core.space.placement import Frame
from fusiglm.core.space.sampling import inverse, moved
from fusiglm.core.space.search import orientations
from fusiglm.core.space.vessels import Vessels

# The fit of two slices of one animal that show the same plane, and of two whose headers deny that.
# Real slices that are one thickness apart have 0.6.
_SAME_PLANE, _DESPITE_HEADERS = 0.7, 0.9
_FEWEST_IN_SWEEP = 3
_OF_ANOTHER_SIZE = 0.5  # the least affine fit that joins images which a rigid one cannot
# Slices are of two planes if they fit each other less than this share of how they fit within each.
_ANOTHER_PLANE, _ALONE_IN_A_PLANE = 0.75, 0.55


@dataclass(frozen=True)
class Built:
    template: Vessels
    places: list[tuple[int, ...]]  # the images that were put together, the most first
    mirrored: list[int]  # those of the others that match the first place's mirror image


def _rank(image: Vessels) -> tuple[bool, float, bytes]:
    """Volumes come first, and then fine voxels, because the first image gives the grid."""
    content = hashlib.sha256(image.values.tobytes() + image.frame.affines.tobytes()).digest()
    return image.thin_axis is not None, round(image.voxel_mm, 4), content


def _depth(image: Vessels, first: Vessels) -> float:
    """Return how far the headers put a slice from the first one's plane, in its thicknesses."""
    if 1 not in first.frame.shape or image.frame.shape != first.frame.shape:
        return 0.0
    return float(first.frame.places(image.frame.centre)[2 - first.frame.shape.index(1), 0])


def _by_anatomy(views: Sequence[View]) -> list[Aligned]:
    """Gather one animal's images by the place that they show."""
    places: list[Aligned] = []
    for view in views:
        for number, place in enumerate(places):
            first = place.views[0].image
            found = Registrar(view.image, first).estimate()
            least = _DESPITE_HEADERS if abs(_depth(view.image, first)) > 0.5 else _SAME_PLANE
            if found.is_sure and (first.thin_axis is None or found.fit > least):
                places[number] = place.plus(view, found.matrix)
                break
        else:
            places.append(Aligned.of(view))
    return places


def _of_animal(views: Sequence[View]) -> list[View]:
    first, owner = views[0].image, views[0].owner
    planes = {round(_depth(view.image, first), 1): view.image for view in views}
    places = _by_anatomy(views) if len(planes) < _FEWEST_IN_SWEEP else []
    is_sweep = len(planes) > 1 and len(places) in (0, len(planes))
    if is_sweep and all(view.image.frame.shape == first.frame.shape for view in views):
        # The files are the poses of a sweep, and their headers say how those lie.
        affines = np.concatenate([image.frame.affines for image in planes.values()])
        values = np.concatenate([image.values for image in planes.values()])
        sweep = Vessels(Frame(first.frame.shape, affines), values).as_volume()
        return [View(sweep, owner, tuple(sorted(view.sources[0] for view in views)))]
    settled = (place.settled(affine=False, rounds=0) for place in places or _by_anatomy(views))
    return [View(place.mean, owner, place.sources) for place in settled]


def _link(image: Vessels, other: Vessels, *, affine: bool) -> Estimated:
    registrar = Registrar(image, other)
    found = registrar.estimate(affine=affine)
    if found.is_sure or affine:
        return found
    scaled = registrar.near(found.matrix, affine=True)
    return replace(scaled, matrix=found.matrix) if scaled.fit > _OF_ANOTHER_SIZE else found


def _with_animal(places: list[Aligned], views: Sequence[View], *, affine: bool) -> list[Aligned]:
    """Add each of an animal's views to another place, or make it a new one."""
    found = [[_link(v.image, p.views[0].image, affine=affine) for p in places] for v in views]
    fits = np.reshape([e.fit * e.is_sure for row in found for e in row], (len(views), len(places)))
    chosen, places = dict(zip(*linear_sum_assignment(-fits), strict=True)), list(places)
    for number, view in enumerate(views):
        if (place := chosen.get(number)) is not None and fits[number, place] > 0:
            places[place] = places[place].plus(view, found[number][place].matrix)
        else:
            places.append(Aligned.of(view))
    return places


def _merged(places: list[Aligned], *, affine: bool) -> list[Aligned]:
    """Join the places whose means match, although their first views did not."""
    kept: list[Aligned] = []
    for place in sorted(places, key=lambda place: -len(place.views)):
        place = place.settled(affine=affine)
        owners = {view.owner for view in place.views}
        for number, other in enumerate(kept):
            if any(view.owner in owners for view in other.views):
                continue
            if (found := _link(place.mean, other.mean, affine=affine)).is_sure:
                matrices = (matrix @ found.matrix for matrix in place.matrices)
                both = Aligned(other.views + place.views, (*other.matrices, *matrices))
                kept[number] = both.settled(affine=affine)
                break
        else:
            kept.append(place)
    return kept


@np.errstate(all="ignore")
def _likeness(place: Aligned) -> Floats:
    """Return the correlation of each two views' detail, where both are known."""
    images = (Vessels(place.frame, place.on_frame(n)) for n in range(len(place.views)))
    details = np.array([image.detail(image.voxel_mm).values.ravel() for image in images])
    known, values = np.isfinite(details).astype(np.float32), np.nan_to_num(details)
    powers = values**2 @ known.T
    return np.asarray(np.nan_to_num(values @ values.T / np.sqrt(powers * powers.T)), np.float64)


def _two_planes(place: Aligned) -> list[list[int]] | None:
    """Find slices that could be laid on each other, but fall into groups that are more alike."""
    likeness = _likeness(place)
    tree = hierarchy.linkage(1 - likeness[np.triu_indices(len(likeness), 1)].clip(max=1), "average")
    in_first = hierarchy.cut_tree(tree, 2).ravel() == 0
    groups = [np.flatnonzero(in_first), np.flatnonzero(~in_first)]
    within = [
        likeness[np.ix_(g, g)][np.triu_indices(g.size, 1)].mean() for g in groups if g.size > 1
    ]
    share = _ANOTHER_PLANE if len(within) == 2 else _ALONE_IN_A_PLANE
    are_alike = likeness[np.ix_(*groups)].mean() > share * min(within)
    return None if are_alike else [group.tolist() for group in groups]


def _by_plane(place: Aligned, *, affine: bool) -> list[Aligned]:
    if len(place.views) < 3 or place.views[0].image.thin_axis is None or not _two_planes(place):
        return [place]
    # Brains of different sizes are unlike too, until they are scaled.
    if not (groups := _two_planes(place.settled(affine=True, rounds=4))):
        return [place]
    parts = (place.only(group).settled(affine=affine) for group in groups)
    return [plane for part in parts for plane in _by_plane(part, affine=affine)]


def _by_side(place: Aligned, *, affine: bool) -> list[Aligned]:
    """Part the views that mirror the rest. A brain is symmetric enough to hide them."""
    numbers, turned = list(range(len(place.views))), list[int]()
    # The least alike comes first, and if it is not one, none is.
    for suspect in np.argsort(_likeness(place).sum(axis=1), kind="stable").tolist()[:-1]:
        others = [n for n in numbers if n not in (suspect, *turned)]
        image, rest = place.views[suspect].image, place.only(others)
        own = Registrar(image, rest.mean).near(
            place.matrices[suspect] @ inverse(place.matrices[others[0]])
        )
        if not fits_better_mirrored(image, rest.mean, own):
            break
        turned.append(suspect)
    if not turned:
        return [place]
    groups = [n for n in numbers if n not in turned], sorted(turned)
    return [place.only(group).settled(affine=affine) for group in groups]


def _is_mirror_image(place: Aligned, other: Aligned) -> bool:
    return fits_better_mirrored(
        place.mean, other.mean, Registrar(place.mean, other.mean).estimate()
    )


def _stacked(means: Sequence[Vessels]) -> Vessels:
    """Lay images behind each other, with empty planes between them."""
    first = means[0]
    axis = 2 - (0 if first.thin_axis is None else first.thin_axis)
    step, affine = first.frame.affines[0, :3, axis], first.frame.affines[0]
    stack, end = Aligned.of(View(first, 0, ())), first.frame.shape[2 - axis] - 1.0
    for mean in means[1:]:
        forward = np.eye(4)
        forward[:3, :3] = orientations(mean, first)[0]
        forward[:3, 3:] = first.frame.centre - forward[:3, :3] @ mean.frame.centre
        depths = moved(inverse(affine) @ forward, mean.corners)[axis]
        start = np.ceil(end + 1 + mean.spacing[mean.thin_axis or 0] / np.linalg.norm(step) - 1e-3)
        forward[:3, 3] += (start - depths.min()) * step
        stack, end = stack.plus(View(mean, 0, ()), inverse(forward)), start + np.ptp(depths)
    return stack.mean


def build(images: Sequence[Vessels], owners: Sequence[str], *, affine: bool = False) -> Built:
    images = [image.as_volume() for image in images]
    by_animal: dict[str, list[View]] = {}
    for index in sorted(range(len(images)), key=lambda index: _rank(images[index])):
        own = by_animal.setdefault(owners[index], [])
        own.append(View(images[index], list(by_animal).index(owners[index]), (index,)))
    animals = map(_of_animal, by_animal.values())
    places: list[Aligned] = []
    # An animal that shows several places tells them apart for the others.
    for views in sorted(animals, key=lambda own: (own[0].image.thin_axis is not None, -len(own))):
        places = _with_animal(places, views, affine=affine)
    places = [p for each in _merged(places, affine=affine) for p in _by_plane(each, affine=affine)]
    places = [side for place in places for side in _by_side(place, affine=affine)]
    places.sort(key=lambda place: -len(place.views))
    mirrored = [
        n for place in places[1:] if _is_mirror_image(place, places[0]) for n in place.sources
    ]
    return Built(_stacked([p.mean for p in places]), [p.sources for p in places], mirrored)
