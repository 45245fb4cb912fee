"""What speaks against a registration, from its geometry and from the recording's anatomy."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.space.agreement import (
    LEAST_OVERLAP,
    Agreement,
    Judge,
    far_worse,
    half_turns,
    in_other_convention,
    in_reverse_order,
    mirror_images,
    shifts,
)
from fusiglm.core.space.estimation import Registrar
from fusiglm.core.space.transforms import Chain
from fusiglm.core.space.vessels import Vessels
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.text import PathLike
from fusiglm.models.motion import open_corrected
from fusiglm.models.spaces.anatomy import early_mean
from fusiglm.models.spaces.carrying import covers_nothing
from fusiglm.models.spaces.images import Image, in_image_order
from fusiglm.models.spaces.registration import Registration

_LEAST_TELLING_FIT, _MOST_SCALING = 0.05, 3.0
# The estimator's place counts against the given one if it is so many voxels away, and fits so much
# better. Below the last fit, a better place is sought all over the template.
_TOLERANCE, _BETTER, _CONVINCING = 2.0, 1.25, 0.6
_USUAL_FAULTS = "Check that the transform is this recording's, and the affines and units of both."


@dataclass(frozen=True)
class _Rival:
    transform: Chain
    when: str
    remedy: str


@dataclass(frozen=True)
class Look:
    image: Image
    anatomy: Floats | None
    shown: Floats  # the anatomy or, if that is not known, the effects


def look_at(path: PathLike, motion_file: PathLike | None, *, of_map: bool) -> Look:
    if not of_map:
        recording = open_corrected(path, motion_file)
        mean = early_mean(recording)
        return Look(Image(recording.source, recording.grid), mean, mean)
    stored = load_effect(path)
    image = Image(os.fspath(path), stored.grid)
    if np.isnan(stored.background).all():
        return Look(image, None, stored.estimate.effect[0])
    return Look(image, stored.background, stored.background)


def _other_readings(registration: Registration) -> Iterator[_Rival]:
    """Yield what the same files would mean, if they were made the other way round."""
    given, flags = list(registration.transforms), list(registration.inverted)
    opposite = [not flag for flag in flags]
    choices = [opposite] if given else []
    if len(given) > 1:
        choices += [[*flags[:n], opposite[n], *flags[n + 1 :]] for n in range(len(given))]
    for choice in choices:
        setting = json.dumps(choice if len(choice) > 1 else choice[0])
        remedy = f"If it was made the other way round, set invert_transform to {setting}"
        yield _Rival(registration.chain(given, choice), "with the inverse", remedy)
    if len(given) > 1:
        remedy = "The one nearest the template must come first"
        yield _Rival(registration.chain(given[::-1], flags[::-1]), "in the other order", remedy)
        remedy = "If the chain was made the other way round, reverse it and invert each"
        yield _Rival(registration.chain(given[::-1], opposite[::-1]), "with the inverse", remedy)
    if given:
        chain = registration.chain(given, flags)
        remedy = "A plain matrix must be in NIfTI's coordinates, and ITK's have the other signs"
        yield _Rival(in_other_convention(chain), "with x and y reversed", remedy)
        remedy = "A plain matrix must be over x, y and z, and confusius's are over z, y and x"
        yield _Rival(in_reverse_order(chain), "with x and z swapped", remedy)


def _distance_off(registration: Registration, mean_image: Floats) -> float | None:
    """Return how far the vessels put a recording from its given place, in mm, if they tell."""
    placement = registration.placement
    own = Vessels.of(placement.recording, mean_image)
    template = registration.template.vessels()
    if not (placement.transform.is_linear and own.shows_vessels and template.shows_vessels):
        return None
    registrar, given = Registrar(own, template), placement.transform.matrix
    found = registrar.near(given)
    if found.is_poor or found.fit < _CONVINCING:
        found = max(found, registrar.estimate(), key=lambda each: each.fit * each.is_sure)
    if not found.is_sure:
        return None
    apart = registrar.apart(found.matrix, given)
    is_off = apart > _TOLERANCE * registrar.voxel_mm
    return apart if is_off and found.fit > _BETTER * registrar.fit_of(given) else 0.0


def _rivals(
    registration: Registration, mirrors: list[Chain], has_anatomy: bool, *, shifted: bool
) -> list[_Rival]:
    rivals, placement = list(_other_readings(registration)), registration.placement
    if not has_anatomy:
        return rivals
    if shifted:
        remedy = "Look at it in the report"
        rivals += [_Rival(each, "when shifted", remedy) for each in shifts(placement)]
    remedy = "Left and right may be swapped"
    rivals += [_Rival(each, "when mirrored", remedy) for each in mirrors]
    rivals += [_Rival(each, "when turned round", remedy) for each in half_turns(placement)]
    if registration.transforms:
        remedy = "A recording that is resampled already needs none"
        rivals.append(_Rival(registration.chain([], []), "with no transform", remedy))
    return rivals


def _best_rival(judge: Judge, own: Agreement, rivals: list[_Rival]) -> str:
    """Return a sentence on the first rival that is as good as any, if it beats the given one."""
    scores = [judge.agreement(rival.transform) for rival in rivals]
    better = [(r, s) for r, s in zip(rivals, scores, strict=True) if s.beats(own)]
    for rival, score in better:
        if not any(other.beats(score) for _, other in better):
            figures = f"{score.overlap:.0%} overlap, against {own.overlap:.0%}"
            if own.fit is not None and score.fit is not None and own.overlap >= LEAST_OVERLAP:
                figures = f"{score.fit:.2f} bits, against {own.fit:.2f}"
            return f"it fits the template better {rival.when} ({figures}). {rival.remedy}."
    return ""


def _warn_of_two_affines(image: Image) -> None:
    forms, affine = image.grid.nifti, np.array(image.grid.affine)
    if forms.get("sform_code") and "qform" in forms:
        step = np.linalg.norm(affine[:3, :3], axis=0).min()
        if not np.allclose(forms["qform"], affine, rtol=1e-3, atol=0.01 * step):
            warn(
                f"{image.source}: its sform and qform disagree. The sform was used. If the "
                "transform was made for the qform, set affine_name to 'world_to_qform'."
            )


def _warn_of_headers(registration: Registration) -> None:
    recording, template = registration.recording, registration.template
    for image, end in ((template, 0), (recording, -1)):
        is_itk = registration.transforms and registration.transforms[end].is_itk
        if not (registration.affine_name or is_itk):
            _warn_of_two_affines(image)
    sizes = np.asarray(recording.grid.voxel_size_mm())
    is_thin = np.array(recording.grid.image_shape) == 1
    if 1 not in template.volume.shape and np.isclose(sizes[is_thin], 1).any() and sizes.min() < 0.5:
        warn(
            "a slice is 1 mm thick, which is what a file says if it was told nothing, and it "
            "covers that much of the template. State its thickness in its affine."
        )


def _warn_of_two_readings(registration: Registration, judge: Judge, own: Agreement) -> None:
    """A 2-D transform does not say whether its tool kept the slices' directions."""
    placement, other = registration.placement, replace(registration, keeps_directions=True)
    if not placement.transform.is_planar:
        return
    theirs = other.placement.transform
    if not np.allclose(theirs.matrix, placement.transform.matrix) and not own.beats(
        judge.agreement(theirs)
    ):
        warn(
            f"{registration.names[0]} is 2-D, and was read as antsRegistration -d 2 reads files of "
            "(x, y, 1): without their directions. If it was made from slices that kept those, as "
            "SimpleITK's image[:, :, 0] does, save the template as a 2-D file."
        )


def _is_too_thin(registration: Registration) -> bool:
    """Say whether a recording falls between the template's voxels."""
    own, template = registration.recording.grid, registration.template.grid
    thickness = np.min(np.multiply(own.image_shape, np.asarray(own.voxel_size_mm())))
    if thickness > np.linalg.norm(np.asarray(template.voxel_size_mm())):
        return False
    return not any(reach.voxels.size for reach in registration.placement.reaches())


def check_registration(
    registration: Registration, mean_image: Floats | None, *, measure: bool = True
) -> Agreement:
    """Warn of each sign that a registration is wrong. Refuse one that misses the template.

    `measure` also asks how far it is from the best one, which takes longer.
    """
    placement, template = registration.placement, registration.template
    who = os.path.basename(registration.recording.source)
    _warn_of_headers(registration)
    if mean_image is not None:
        mean_image = in_image_order(mean_image, registration.recording.grid)
    judge = Judge(placement, in_image_order(template.values, template.grid), mean_image)
    own, mirrors = judge.agreement(placement.transform), mirror_images(placement)
    _warn_of_two_readings(registration, judge, own)
    worth_trying = mean_image is not None or own.overlap < LEAST_OVERLAP
    off = _distance_off(registration, mean_image) if measure and mean_image is not None else None
    rivals = _rivals(registration, mirrors, mean_image is not None, shifted=measure and off is None)
    better = _best_rival(judge, own, rivals) if worth_trying else ""
    if off:
        better = f"its vessels fit the template best when shifted by {off:.2g} mm" + (
            f", and {better}" if better else '. transform = "auto" would put it there.'
        )
    under = f" under {', '.join(registration.names)}" if registration.names else ""
    if not own.overlap and judge.misses():
        raise InputError(
            f"{registration.recording.source}: it lies wholly outside the template{under}"
            + (f"; {better} {_USUAL_FAULTS}" if better else f". {_USUAL_FAULTS}")
        )
    if _is_too_thin(registration):
        raise covers_nothing(registration)
    if own.overlap < LEAST_OVERLAP:
        warn(f"{who} barely overlaps the template{under} ({own.overlap:.0%}). {_USUAL_FAULTS}")
    if better:
        warn(f"{who} may be misplaced{under}: {better} {_USUAL_FAULTS}")
    matrix = placement.transform.matrix[:3, :3]
    scale = max(1 / np.linalg.svd(matrix)[1], key=lambda each: abs(np.log(each)))
    if not 1 / _MOST_SCALING < scale < _MOST_SCALING:
        warn(f"{who} is scaled {scale:.2g} times{under}. Check the units of both images.")
    if np.linalg.det(matrix) < 0 and "mirrored" not in better:
        if own.fit is None or not all(own.beats(judge.agreement(each)) for each in mirrors):
            warn(
                f"{who} is mirrored{under}, so left and right may be swapped, which a symmetric "
                "brain cannot show. If it is meant, put the reflection in the recording's affine."
            )
    if own.fit is not None and own.fit < _LEAST_TELLING_FIT and not better:
        notify(f"{who} has little in common with the template. Check its place by eye.")
    return own


def warn_of_poor_fits(
    fits: Sequence[float | None], subjects: Sequence[str], titles: Sequence[str]
) -> None:
    for index, usual in far_worse(fits, subjects).items():
        warn(
            f"{titles[index]} fits the template far worse than the other animals "
            f"({fits[index]:.2f} bits, against {usual:.2f}). Look at it in the report, and check "
            "that its transform is its own."
        )
