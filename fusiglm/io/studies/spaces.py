"""A study's template, transforms and atlas, given to each run by role.

An image in the template's space has the role template_mask, template_noise_mask or atlas. Without
a template, the atlas is the label image that names a run's clusters. Beside voxels, the one that
has their seeds is seed_regions.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.io.bids_names import entities_in, with_extension
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import read_grid
from fusiglm.io.studies.study import (
    AUTO,
    Run,
    Study,
    Unused,
    fill,
    numbered_roles,
    with_role,
    without_roles,
)
from fusiglm.specs.model import InputsSection, ModelSpec

# The entity of the analysis of regions, when that of voxels runs beside it.
REGIONS_TOO = {"seg": "regions"}
_IMAGES = ("mask", "noise_mask", "regions")


def _model_chain(run: Run, inputs: InputsSection) -> list[Path]:
    chain = [fill(text, run) for text in inputs.transform or () if text != str(AUTO)]
    is_given = any(path.exists() for path in chain)
    return [AUTO] if inputs.estimates_transforms and not is_given else chain


def _with_transforms(run: Run, inputs: InputsSection) -> Run:
    own = with_role(run.files, "transform")
    files = without_roles(run.files, "transform")
    if inputs.template:
        chain = own or _model_chain(run, inputs)
        files |= {"template": fill(inputs.template, run)} | numbered_roles("transform", chain)
    return replace(run, files=files)


def _report_estimation(study: Study, runs: list[Run], inputs: InputsSection) -> None:
    if not any(AUTO in run.files.values() for run in runs):
        return
    if study.of_maps:
        raise InputError(
            f"{study.path}: 'auto' registers the vessels of recordings, but this lists maps. Name "
            "a template and the transforms, which estimate_transform can give."
        )
    given = [run.main.name for run in runs if run.files.get("transform", AUTO) != AUTO]
    if given and len(given) < len(runs):
        notify(f"the transforms of {listing(given, 4)} were given, and the others are estimated.")
    elif not given and (paths := [text for text in inputs.transform or () if text != str(AUTO)]):
        warn(f"no run has a file {paths[0]}, so all transforms are estimated. Check that path.")


def _is_for_all(study: Study, inputs: InputsSection, role: str, path: Path) -> bool:
    if str(path) == getattr(inputs, role):
        return len(study.subjects) > 1 or "sub" not in entities_in(path.name)
    return len(study.subjects) > 1 and all(run.files.get(role) == path for run in study.runs)


def _in_template_space(run: Run, role: str, for_all: bool, grid_of: Callable[[Path], Grid]) -> bool:
    """Go by an image's grid. If that fits both or neither, one for all is the template's."""
    with suppress(InputError):  # The checks will say what is wrong with a file.
        grid, path = grid_of(run.files[role]), run.files[role]
        is_built = run.files["template"] == AUTO
        on_template = not is_built and grid_of(run.files["template"]).holds_same_voxels(grid)
        on_recording = grid_of(run.main).holds_same_voxels(grid)
        if on_template and on_recording:
            whose, space = (path.name, "the template's") if for_all else (role, "each animal's own")
            notify(
                f"{whose} fits the template's grid and the recordings', and was taken to be in "
                f"{space} space. in_template_space can say otherwise."
            )
        elif is_built and for_all:
            warn(
                f"{path.name} serves all animals, but is applied to each run before they are "
                "aligned. Give each its own, or draw one on group/template.nii.gz and name a copy "
                "of that as the template."
            )
        elif on_recording and for_all:
            warn(
                f"{path.name} is on the recordings' grid, so no transform was applied to it, "
                f"though it serves all animals. Say which space it is in: list {role!r} in "
                "[inputs] in_template_space, or give that list without it."
            )
        if on_template != on_recording:
            return on_template
    return for_all and run.files["template"] != AUTO


def _with_placed_images(
    run: Run, study: Study, inputs: InputsSection, grid_of: Callable[[Path], Grid]
) -> Run:
    files = dict(run.files)
    to_place = [role for role in _IMAGES if role in files and "template" in files]
    for role in to_place:
        if inputs.in_template_space is None:
            for_all = _is_for_all(study, inputs, role, files[role])
            is_carried = _in_template_space(run, role, for_all, grid_of)
        else:
            is_carried = role in inputs.in_template_space
        if is_carried and role == "regions":
            files["atlas"] = files[role]
        elif is_carried:
            files[f"template_{role}"] = files.pop(role)
    if "regions" not in files:
        return replace(run, files=files)
    if "template" not in files and (inputs.analyse in ("voxels", "both") or study.of_maps):
        files["atlas"] = files["regions"]
    if inputs.hemisphere_map:
        files["hemisphere_map"] = fill(inputs.hemisphere_map, run)
    beside = with_extension(files["regions"], ".tsv")
    # A model that asks for nothing new keeps the numbers that its regions were named by.
    if "region_names" not in files and (inputs.template or inputs.analyse) and beside.is_file():
        files["region_names"] = beside
    return replace(run, files=files)


def _of_voxels(run: Run, *, seeded: bool) -> Run:
    files = dict(run.files)
    if (regions := files.pop("regions", None)) and seeded:
        files["seed_regions"] = regions
    return replace(run, files=files)


def _by_unit(study: Study, runs: list[Run], model: ModelSpec) -> list[Run]:
    """Give the analysis of regions runs of its own, if voxels are analysed too."""
    inputs, seeded = model.inputs, bool(model.first_level and model.first_level.seeds)
    if not any("regions" in run.files for run in runs):
        for name in ("analyse", "merge_regions", "hemispheres"):
            if getattr(inputs, name) not in (None, "voxels"):
                raise InputError(f"[inputs] {name} needs regions. Name a label image.")
        return runs
    if study.of_maps and inputs.analyse in ("regions", "both"):
        raise InputError(
            f"{study.path}: regions only name the clusters of maps, since a region's mean needs "
            "the recordings. Remove [inputs] analyse, or give tables of regions as the effects."
        )
    of_voxels = [_of_voxels(run, seeded=seeded and not study.of_maps) for run in runs]
    if study.of_maps or (inputs.analyse == "voxels" and not model.regions_beside_voxels):
        return of_voxels
    if seeded and inputs.analyse is None:
        notify("seeds are correlated with the regions' means. For maps, set analyse = 'voxels'.")
    if not model.regions_beside_voxels:
        return runs
    if clashing := [run for run in runs if REGIONS_TOO.keys() & run.entities.keys()]:
        raise InputError(
            f"{clashing[0].main}: beside voxels, the regions' results are marked by seg, which "
            "this name has already. Analyse regions and voxels in two runs."
        )
    twins = [replace(run, entities=run.entities | REGIONS_TOO) for run in runs]
    return [*of_voxels, *twins]


def in_common_space(study: Study, model: ModelSpec) -> Study:
    """Complete the files of a study whose runs are selected."""
    inputs = model.inputs
    runs, unused = [_with_transforms(run, inputs) for run in study.runs], list(study.unused)
    if not inputs.template and any("transform" in run.files for run in study.runs):
        why = "the model has no [inputs] template, so no transform is applied"
        unused.append(Unused(f"the column 'transform' of {study.path.name}", why, warns=True))
    _report_estimation(study, runs, inputs)
    lacking = [run.main.name for run in runs if "transform" not in run.files]
    if lacking and len(lacking) < len(runs):
        warn(f"{listing(lacking, 4)} has no transform, but others do. Its affine alone places it.")

    @cache
    def grid_of(path: Path) -> Grid:
        with warnings.catch_warnings(action="ignore"):
            return read_grid(path)

    runs = _by_unit(study, [_with_placed_images(r, study, inputs, grid_of) for r in runs], model)
    named = {path for run in runs for path in run.files.values()}
    unused = [each for each in unused if study.path / each.what not in named]
    return replace(study, runs=tuple(sorted(runs, key=Run.order)), unused=tuple(unused))
