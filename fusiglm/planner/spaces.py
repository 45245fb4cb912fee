"""A run's masks, regions and place in the template, checked."""

import numpy as np

from fusiglm.core.arrays import Flags
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.recordings import as_mask, read_mask
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.studies.study import AUTO, Run, with_role
from fusiglm.models.regions import regions_of
from fusiglm.models.spaces.anatomy import early_mean
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.spaces.carrying import check_in_template, to_recording
from fusiglm.models.spaces.checking import check_registration, look_at
from fusiglm.models.spaces.estimating import checked_vessels
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.registration import Registration
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import RegionSpec, TransformSpec


def _registration(run: Run, image: Image, model: ModelSpec) -> Registration:
    template, chain = Image.of(run.files["template"]), with_role(run.files, "transform")
    return Registration.of(template, image, chain, TransformSpec.taken_from(model.inputs))


def atlas_of_run(run: Run, model: ModelSpec) -> Atlas | None:
    path = run.files.get("regions") or run.files.get("atlas") or run.files.get("seed_regions")
    if not path:
        return None
    names, sides = run.files.get("region_names"), run.files.get("hemisphere_map")
    return Atlas.of(path, names, sides, RegionSpec.taken_from(model.inputs))


def _check_template(run: Run) -> None:
    template = Image.of(run.files["template"])
    checked_vessels(template)
    for role in ("template_mask", "template_noise_mask", "atlas"):
        if role in run.files:
            check_in_template(Image.of(run.files[role]), template)


def _seed_names(regions: Regions, atlas: Atlas, run: Run, model: ModelSpec) -> list[str]:
    """Return the regions that can be seeds. Among region means, one is without its listed parts."""
    wholes = regions.wholes()
    if "regions" not in run.files:
        return list(wholes)
    names = [regions.names[label] for label in np.unique(regions.labels).tolist() if label]
    for seed in (seed for seed in model.require_first_level().seeds or () if seed in wholes):
        parts = [regions.names[n] for n in wholes[seed] if regions.names[n] != seed]
        if seed not in names and seed not in atlas.every().names.values():
            raise InputError(
                f"[first_level] seeds: {seed!r} has no mean of its own, since its parts "
                f"{listing(parts, 4)} are the regions. Set analyse = 'voxels' for a map of the "
                "whole of it, or name it in merge_regions."
            )
        if parts and seed in names:
            warn(
                f"the seed {seed!r} is without its parts {listing(parts, 4)}, which are regions of "
                "their own. For the whole of it, set analyse = 'voxels', or merge them into it."
            )
    return names


def check_images(
    run: Run, recording: Recording, model: ModelSpec
) -> tuple[Flags | None, list[str]]:
    """Return the voxels of a recording that are analysed, if not all are, and its regions."""
    files, registration, masks = run.files, None, {}
    image = Image(recording.source, recording.grid)
    if AUTO in files.values():
        checked_vessels(image, early_mean(recording))
        if files["template"] != AUTO:
            _check_template(run)
    elif "template" in files:
        registration = _registration(run, image, model)
        check_registration(registration, early_mean(recording), measure=False)
    for role in ("mask", "noise_mask"):
        if role in files:
            masks[role] = read_mask(files[role], recording.grid, recording.source)
        elif registration and (path := files.get(f"template_{role}")):
            carried = to_recording(Image.of(path), registration, "nearest")
            masks[role] = as_mask(carried, f"{path}, as carried to {run.main.name}")
    if not (atlas := atlas_of_run(run, model)):
        return masks.get("mask"), recording.grid.regions or []
    if "atlas" in files and not registration:
        # Until the run is placed, it may have any of the regions.
        return masks.get("mask"), _seed_names(atlas.every(), atlas, run, model)
    placed = registration if "atlas" in files else None
    regions = regions_of(recording, atlas, placed, masks.get("mask"))
    inside = regions.labels != 0 if "regions" in files else masks.get("mask")
    return inside, _seed_names(regions, atlas, run, model)


def check_map(run: Run, model: ModelSpec) -> None:
    atlas = atlas_of_run(run, model)
    if "template" not in run.files:
        if atlas:
            atlas.on(load_effect(run.main).grid, run.main)
        return
    if "mask" in run.files:
        raise InputError(
            f"{run.files['mask']}: with a template, the mask of a table of maps must be in the "
            "template's space. Give one that is, or set the maps to NaN outside their masks."
        )
    load_effect(run.main, run.files.get("variance"))
    look = look_at(run.main, None, of_map=True)
    registration = _registration(run, look.image, model)
    check_registration(registration, look.anatomy, measure=False)
    if "template_mask" in run.files:
        check_in_template(Image.of(run.files["template_mask"]), registration.template)
    if atlas:
        atlas.carried(registration)
