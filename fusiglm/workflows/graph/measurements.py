"""The nodes that look at a recording before anything is fitted: motion, confounds and quality."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import EstimateConfounds
from fusiglm.interfaces.quality import MeasureQuality
from fusiglm.io.studies.study import one_or_all
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.specs.settings import ConfoundSpec, TaskSpec
from fusiglm.workflows.graph.alignment import add_motion, with_estimated_transform
from fusiglm.workflows.graph.spaces import of_recording, with_carried_masks
from fusiglm.workflows.graph.wiring import Port, Wiring, section


@dataclass(frozen=True)
class Measurements:
    files: Mapping[str, Any]  # the run's, with its transform, and its masks on its own grid
    motion: Port | None
    confounds: Port | None
    censored: Port | None
    quality: BaseNode


def _add_nuisance(
    wiring: Wiring,
    entities: Mapping[str, str],
    files: Mapping[str, Any],
    first: FirstLevelSection,
    motion: Port | None,
) -> tuple[Port | None, Port | None]:
    """Return the ports of the estimated confounds and of the censored frames, if any."""
    compcor = "noise_mask" in files if first.compcor is None else first.compcor
    estimates = first.global_signal or compcor
    if not (estimates or first.censor_bursts or first.censor_columns or first.drop_first):
        return None, None
    of_residuals = compcor and "noise_mask" not in files
    reads_tables = first.censor_columns or (of_residuals and first.regressors)
    task = first.subset(TaskSpec) if of_residuals else {}
    node = wiring.once(
        entities,
        "confounds",
        EstimateConfounds(**first.subset(ConfoundSpec), **task, allow_missing=True),
        {"censor_file": Publication("desc-censored_timeseries")},
        in_file=files["recording"],
        motion_file=motion,
        mask_file=files.get("mask"),
        noise_mask_file=files.get("noise_mask"),
        events_file=one_or_all(files, "events") if of_residuals else None,
        confounds_file=one_or_all(files, "confounds") if reads_tables else None,
    )
    return Port(node, "confounds_file") if estimates else None, Port(node, "censor_file")


def add_measurements(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> Measurements:
    """Add them once for a recording, however many analyses it is in."""
    motion = add_motion(wiring, entities, files, model)
    files = with_estimated_transform(wiring, entities, files, model)
    files = with_carried_masks(wiring, entities, files, model)
    entities, first = of_recording(entities, model), model.require_first_level()
    confounds, censored = _add_nuisance(wiring, entities, files, first, motion)
    minds_wheels = first.movement_columns or first.movement_confounds
    heading = wiring.heading("quality", entities)
    quality = wiring.once(
        entities,
        "quality",
        MeasureQuality(heading=heading | ({"entities": entities} if "title" in heading else {})),
        section("quality"),
        in_file=files["recording"],
        motion_file=motion,
        censor_file=censored,
        mask_file=files.get("mask"),
        events_file=one_or_all(files, "events"),
        task={"condition_column": first.condition_column, "conditions": first.conditions},
        confounds_file=one_or_all(files, "confounds") if minds_wheels else None,
        modelled=first.signal_patterns if first.movement_confounds else None,
        movement_columns=first.movement_columns,
    )
    return Measurements(files, motion, confounds, censored, quality)
