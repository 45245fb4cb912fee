"""The nodes that bring a run to rest and into place: its motion, the template and its transform."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fusiglm.engine.nodes.base import Publication
from fusiglm.interfaces import BuildTemplate, CorrectMotion, EstimateTransform
from fusiglm.interfaces.registration import AverageFrames
from fusiglm.io.studies.names import stem
from fusiglm.io.studies.study import AUTO, POOLED, Run
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.graph.spaces import of_recording
from fusiglm.workflows.graph.wiring import Port, Wiring, diagnostic

_TRANSFORM = Publication("from-pwd_to-template_mode-image_xfm")


def add_motion(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> Port | None:
    """It takes no mask of the template's space, since that would have to wait for the transform."""
    if (mode := model.require_first_level().motion) == "none":
        return None
    node = wiring.once(
        of_recording(entities, model),
        "motion",
        CorrectMotion(motion=mode, write_frames=False),
        dict.fromkeys(("motion_file", "summary_file"), Publication("desc-motion_timeseries")),
        in_file=files["recording"],
        mask_file=files.get("mask"),
    )
    return Port(node, "motion_file")


def _add_mean(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> Port:
    node = wiring.once(
        of_recording(entities, model),
        "anatomy",
        AverageFrames(),
        {"mean_file": diagnostic("mean", Description="The image that was registered.")},
        in_file=files["recording"],
        motion_file=add_motion(wiring, entities, files, model),
    )
    return Port(node, "mean_file")


def add_template(
    wiring: Wiring,
    runs: Sequence[Run],
    files_of: Callable[[Run], Mapping[str, Any]],
    model: ModelSpec,
) -> Port:
    """Add the one template of a whole study."""
    means, subjects, kinds = {}, {}, {}
    for run in runs:
        wiring.owner, name = run.subject, stem(of_recording(run.entities, model))
        means[name], subjects[name] = (
            _add_mean(wiring, run.entities, files_of(run), model),
            run.subject,
        )
        pooled = {k: v for k, v in of_recording(run.entities, model).items() if k not in POOLED}
        # A run whose transform is given need not be like any other.
        kinds[name] = stem(pooled) if run.files["transform"] == AUTO else name
    wiring.owner = None
    node = wiring.add(
        {},
        "template",
        BuildTemplate(registration=model.inputs.registration),
        {"template_file": Publication("template")},
        in_files=list(means.values()),
        subjects=list(subjects.values()),
        labels=list(means),
        kinds=list(kinds.values()),
    )
    node.metadata.study_wide = True
    return Port(node, "template_file")


def with_estimated_transform(
    wiring: Wiring, entities: Mapping[str, str], files: Mapping[str, Any], model: ModelSpec
) -> Mapping[str, Any]:
    """Return a run's files with a port for a transform that is "auto", once it has a template."""
    if files.get("transform") != AUTO or files["template"] == AUTO:
        return files
    node = wiring.once(
        of_recording(entities, model),
        "transform",
        EstimateTransform(registration=model.inputs.registration),
        dict.fromkeys(("transform_file", "summary_file"), _TRANSFORM),
        in_file=_add_mean(wiring, entities, files, model),
        template_file=files["template"],
        label=getattr(files["recording"], "name", None)
        or wiring.heading("run", entities).get("title"),
    )
    return {**files, "transform": Port(node, "transform_file")}
