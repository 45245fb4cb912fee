"""What speaks against a registration, from its geometry and from the recording's anatomy."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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
from fusiglm.core.space.transforms import Chain
from fusiglm.io.images.frames import Recording
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.text import PathLike
from fusiglm.models.motion import open_corrected
from fusiglm.models.spaces.carrying import covers_nothing
from fusiglm.models.spaces.images import Image, in_image_order
from fusiglm.models.spaces.registration import Registration

_MOST_FRAMES, _MOST_BYTES = 100, 2**25
_LEAST_TELLING_FIT, _MOST_SCALING = 0.05, 3.0
_USUAL_FAULTS = "Check that the transform is this recording's, and the affines and units of both."


@dataclass(frozen=True)
class _Rival:
    transform: Chain
    when: str
    remedy: str


@np.errstate(all="ignore")
def early_mean(recording: Recording) -> Floats:
    """Return the mean of the first frames, which shows the anatomy and is quick to read."""
    fitting = _MOST_BYTES * recording.n_frames // recording.n_bytes
    frames = recording.read(0, int(np.clip(fitting, 1, min(_MOST_FRAMES, recording.n_frames))))
    known = np.isfinite(frames)
    return np.sum(frames, axis=0, dtype=np.float64, where=known) / known.sum(axis=0)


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


def _rivals(registration: Registration, mirrors: list[Chain], has_anatomy: bool) -> list[_Rival]:
    rivals, placement = list(_other_readings(registration)), registration.placement
    if not has_anatomy:
        return rivals
    rivals += [
        _Rival(each, "when shifted", "Look at it in the report") for each in shifts(placement)
    ]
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
                f"{image.source}: its sform and qform disagree. The sform was used, but ITK and "
                "ANTs may have read the qform. Make them agree, or set affine_name to "
                "'world_to_qform'."
            )


def _warn_of_headers(registration: Registration) -> None:
    recording, template = registration.recording, registration.template
    if not registration.affine_name:
        _warn_of_two_affines(template)
        _warn_of_two_affines(recording)
    sizes = np.asarray(recording.grid.voxel_size_mm())
    is_thin = np.array(recording.grid.image_shape) == 1
    if 1 not in template.volume.shape and np.isclose(sizes[is_thin], 1).any() and sizes.min() < 0.5:
        warn(
            "a slice is 1 mm thick, which is what a file says if it was told nothing, and it "
            "covers that much of the template. State its thickness in its affine."
        )


def _is_too_thin(registration: Registration) -> bool:
    """Say whether a recording falls between the template's voxels."""
    own, template = registration.recording.grid, registration.template.grid
    thickness = np.min(np.multiply(own.image_shape, np.asarray(own.voxel_size_mm())))
    if thickness > np.linalg.norm(np.asarray(template.voxel_size_mm())):
        return False
    return not any(reach.voxels.size for reach in registration.placement.reaches())


def check_registration(registration: Registration, mean_image: Floats | None) -> Agreement:
    """Warn of each sign that a registration is wrong. Refuse one that misses the template."""
    placement, template = registration.placement, registration.template
    who = os.path.basename(registration.recording.source)
    _warn_of_headers(registration)
    if mean_image is not None:
        mean_image = in_image_order(mean_image, registration.recording.grid)
    judge = Judge(placement, in_image_order(template.values, template.grid), mean_image)
    own, mirrors = judge.agreement(placement.transform), mirror_images(placement)
    worth_trying = mean_image is not None or own.overlap < LEAST_OVERLAP
    rivals = _rivals(registration, mirrors, mean_image is not None) if worth_trying else []
    better = _best_rival(judge, own, rivals)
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
    matrix = registration.chain(registration.transforms, registration.inverted).matrix[:3, :3]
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
