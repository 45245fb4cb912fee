"""The nodes that a template and an atlas add to a run, given as its entities and files by role."""

from collections.abc import Mapping
from typing import Any

from fusiglm.engine.nodes.base import BaseNode
from fusiglm.interfaces import ApplyTransform, EstimateTransform
from fusiglm.interfaces.figures import CheckRegistration
from fusiglm.interfaces.regions import PlaceRegions
from fusiglm.io.studies.spaces import REGIONS_TOO
from fusiglm.io.studies.study import one_or_all
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import RegionSpec, TransformSpec
from fusiglm.workflows.graph.wiring import Port, Wiring, section


def of_recording(entities: Mapping[str, str], model: ModelSpec) -> dict[str, str]:
    """Return the entities of what the analyses of regions and of voxels share."""
    dropped = REGIONS_TOO if model.regions_beside_voxels else {}
    return {key: label for key, label in entities.items() if key not in dropped}


def _is_estimated(files: Mapping[str, Any]) -> bool:
    source = files.get("transform")
    return isinstance(source, Port) and isinstance(source.node.interface, EstimateTransform)


def transform_inputs(files: Mapping[str, Any], model: ModelSpec) -> dict[str, Any]:
    chain = one_or_all(files, "transform")
    given = {"template_file": files["template"], "transform_files": chain}
    return given if _is_estimated(files) else given | model.inputs.subset(TransformSpec)


def atlas_inputs(files: Mapping[str, Any], model: ModelSpec, role: str = "atlas") -> dict[str, Any]:
    if role not in files:
        return {}
    return model.inputs.subset(RegionSpec) | {
        "regions_file": files[role],
        "names_file": files.get("region_names"),
        "hemispheres_file": files.get("hemisphere_map"),
    }


def region_inputs(files: Mapping[str, Any], model: ModelSpec, role: str) -> dict[str, Any]:
    """Return the inputs that find regions in a run, through its transform if they need that."""
    inputs = atlas_inputs(files, model, role)
    if "template" in files and "atlas" in files:
        inputs |= transform_inputs(files, model)
    return inputs


def goes_to_template(files: Mapping[str, Any]) -> bool:
    """Say whether a run's results are carried. Those of regions are matched by name instead."""
    return "template" in files and "regions" not in files


def with_carried_masks(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> dict[str, Any]:
    """Return a run's files, with the masks of the template's space carried to its own grid."""
    carried = {}
    for role in ("mask", "noise_mask"):
        if f"template_{role}" not in files:
            continue
        node = wiring.once(
            of_recording(entities, model),
            role,
            ApplyTransform(interpolation="nearest", to_recording=True, check=False),
            in_file=files[f"template_{role}"],
            recording_file=files["recording"],
            **transform_inputs(files, model),
        )
        carried[role] = Port(node, "out_file")
    return {**files, **carried}


def _carrying(files: Mapping[str, Any], model: ModelSpec) -> dict[str, Any]:
    return transform_inputs(files, model) | {
        # Its content is then part of the step's key, so it is given only if it is needed.
        "recording_file": files.get("recording") if model.inputs.affine_name else None,
        "mask_file": files.get("template_mask"),
    }


def add_carried(
    wiring: Wiring,
    entities: Mapping[str, str],
    files: Mapping[str, Any],
    model: ModelSpec,
    contrast: BaseNode | None = None,
) -> BaseNode:
    """Carry a run's contrast, or without one a study's map, to the template."""
    return wiring.once(
        entities,
        "carry",
        ApplyTransform(check=False),
        contrast_file=Port(contrast, "contrast_file") if contrast else files["effect"],
        variance_file=files.get("variance"),
        **_carrying(files, model),
    )


def add_carried_courses(
    wiring: Wiring,
    entities: Mapping[str, str],
    files: Mapping[str, Any],
    model: ModelSpec,
    courses: Port,
) -> Port:
    node = wiring.add(
        entities,
        "carry_courses",
        ApplyTransform(check=False),
        course_file=courses,
        **_carrying(files, model),
    )
    return Port(node, "course_file")


def add_check(
    wiring: Wiring,
    entities: Mapping[str, str],
    files: Mapping[str, Any],
    model: ModelSpec,
    motion: Port | None,
) -> BaseNode:
    entities = of_recording(entities, model)
    return wiring.once(
        entities,
        "registration",
        CheckRegistration(heading=wiring.heading("registration", entities)),
        section("registration"),
        in_file=files.get("recording") or files["effect"],
        motion_file=motion,
        of_map="effect" in files,
        estimated=_is_estimated(files),
        **transform_inputs(files, model),
        **atlas_inputs(files, model),
    )


def add_seed_regions(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> dict[str, Port]:
    """Return the inputs that tell a fit of voxels where its seeds are."""
    if "seed_regions" not in files:
        return {}
    node = wiring.add(
        entities,
        "seeds",
        PlaceRegions(),
        in_file=files["recording"],
        **region_inputs(files, model, "seed_regions"),
    )
    return {name: Port(node, name) for name in ("regions_file", "names_file")}
