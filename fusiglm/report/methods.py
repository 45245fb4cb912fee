"""The methods paragraph, written from the settings that were used."""

from collections.abc import Iterator
from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.io.stored.record import Part, RecordedStudy
from fusiglm.report.matrix_methods import describe_band, describe_matrices
from fusiglm.report.motion_methods import (
    describe_exclusion,
    describe_motion,
    describe_movement_confounds,
)
from fusiglm.report.phrases import in_words, span
from fusiglm.report.run_methods import (
    describe_adjustments,
    describe_design,
    describe_learning,
    describe_measure,
    describe_noise,
    describe_phases,
    describe_preparation,
    describe_readouts,
)
from fusiglm.specs.base import Spec
from fusiglm.specs.connectivity import ConnectivitySpec
from fusiglm.specs.settings import (
    ColumnsSpec,
    ConfoundSpec,
    CorrectionSpec,
    DesignSpec,
    FitSpec,
    GroupSpec,
    PermutationSpec,
    ResamplingSpec,
    ThresholdSpec,
)

CORRECTIONS = {
    "none": "no correction",
    "bonferroni": "Bonferroni correction",
    "holm": "Holm correction",
    "fdr": "FDR (Benjamini-Hochberg)",
    "fdr_by": "FDR (Benjamini-Yekutieli)",
    "max_t": "permutation of the maximum statistic",
    "cluster_mass": "permutation of cluster mass",
    "tfce": "permutation of TFCE",
}


def _stated(contrast: Any) -> str:
    is_f = isinstance(contrast, list) and all(isinstance(row, str) for row in contrast)
    return f"an F test of {in_words(contrast)}" if is_f else str(contrast)


def _triggers(triggers: dict[str, Any] | None) -> Iterator[str]:
    if triggers and triggers["conditions"]:
        yield "Events were taken from the edges of logged trigger lines."
    if triggers and triggers.get("frames"):
        yield "Each log's clock was fitted to the scanner's by a line through the frames' pulses."


def _estimation(inputs: dict[str, Any], study: RecordedStudy) -> Iterator[str]:
    is_estimated = {
        r.files.get("recording"): r.files.get("transform") == "auto" for r in study.runs
    }
    if inputs.get("template") == "auto":
        yield (
            "A template was built from the runs' mean images, which were aligned within each "
            "subject and then between subjects, and averaged at their mean position."
        )
    if any(is_estimated.values()):
        given = len(is_estimated) - sum(is_estimated.values())
        others = f"; for {given} run{'s' * (given > 1)} it was given instead" if given else ""
        yield (
            f"The {inputs.get('registration', 'rigid')} transform of each run to the template was "
            f"estimated by the correlation of their band-passed log images{others}."
        )


def _spaces(inputs: dict[str, Any], study: RecordedStudy) -> Iterator[str]:
    """Describe how the template and the atlas were used."""
    roles = [run.files.keys() for run in study.runs]
    of_regions = any("regions" in own for own in roles)
    of_voxels = not all("regions" in own for own in roles)
    if of_regions and of_voxels:
        yield (
            "Those figures are of the voxels. The means of labelled regions were analysed beside "
            "them in the same way, but without smoothing, and in any permutation test by the "
            "maximum statistic."
        )
    if any("template" in own for own in roles):
        has_transforms = inputs.get("affine_name") or any("transform" in own for own in roles)
        means = "the given transforms" if has_transforms else "the images' affines"
        if estimated := list(_estimation(inputs, study)):
            means = "those transforms"
            yield from estimated
        if of_voxels:
            yield (
                f"Effects and their variances were carried to the template by {means}, with one "
                "linear interpolation, within each run's own field of view."
            )
        if any(own & {"template_mask", "template_noise_mask"} for own in roles):
            yield "Masks were carried from the template to each recording by nearest label."
        if of_regions and any("atlas" in own for own in roles):
            yield f"Regions were carried from the template by {means}, by nearest label."
    if merged := inputs.get("merge_regions"):
        into = f"up to depth {merged}" if isinstance(merged, int) else f"into {in_words(merged)}"
        yield f"The atlas's regions were merged {into}."
    if sides := inputs.get("hemispheres"):
        yield f"The hemispheres were {'joined' if sides == 'merge' else 'kept apart'}."


def _within_subjects(
    model: dict[str, Any], study: RecordedStudy, groups: list[dict[str, Any]]
) -> Iterator[str]:
    weights = "equal" if model["fixed_effects"]["weighting"] == "mean" else "precision"
    kinds = [
        frozenset((key, label) for key, label in run.entities.items() if key not in ("ses", "run"))
        for run in study.runs
    ]
    if "recording" in study.runs[0].files or len(set(kinds)) < len(kinds):
        yield f"Runs, then any sessions, were averaged within each subject with {weights} weights."
    if spanning := dict.fromkeys(s["names"]["contrast"] for s in groups if s.get("spans_runs")):
        yield (
            f"For {in_words(list(spanning))}, whose conditions were in different runs, each "
            "condition was averaged over its own runs before they were compared."
        )
    if paired := list(map(_stated, model["session_contrasts"].values())):
        yield f"Sessions were also compared within each subject ({'; '.join(paired)})."


def _left_out(groups: list[dict[str, Any]]) -> Iterator[str]:
    lost: dict[str, dict[str, None]] = {}
    for section in groups:
        for subject in section.get("lacking", {}) | section.get("left_out", {}):
            names = section.get("names", {})
            name = names.get("contrast", "the group") + (" (paired)" if "paired" in names else "")
            lost.setdefault(name, {})[subject] = None
    if each := [f"{in_words(list(subjects))} from {name}" for name, subjects in lost.items()]:
        yield f"Subjects that lacked what a test needed were left out of it: {'; '.join(each)}."


def _group_fit(
    group: dict[str, Any], groups: list[dict[str, Any]], *, permutes: bool
) -> Iterator[str]:
    method = f"{'weighted' if group.get('variance_groups') else 'ordinary'} least squares"
    if group["method"] == "mixed" and not all(each.get("repeated") for each in groups):
        method = (
            "a mixed model, with the between-animal variance estimated by ReML and a "
            "modified Knapp-Hartung test"
        )
    design = f"the design {group['formula']} (numeric covariates centred)"
    if group["formula"].strip() == "1":
        design = "a one-sample design"
    size = span([section["n_subjects"] for section in groups])
    yield f"The effects of {size} subjects entered {design}, fitted by {method}."
    yield from _left_out(groups)
    if names := group.get("variance_groups"):
        flips = ", and permutation flipped the signs of null-model residuals" if permutes else ""
        kinds = (
            "edges" if s.get("edges") else "regions" if s["regions"] else "voxels" for s in groups
        )
        yield (
            f"Each level of {in_words(names)} had its own variance, with the ratios moderated "
            f"across {in_words(list(dict.fromkeys(kinds)))}, and Satterthwaite degrees of "
            f"freedom{flips}."
        )
    if any(section.get("repeated") for section in groups):
        yield (
            "The rows of a within-subject F contrast were tested together, with no assumption "
            "of sphericity, by Wilks's lambda (Rao's F) after least squares."
        )
    if group["min_coverage"] < 1:
        unit = "A region or edge" if any(each.get("edges") for each in groups) else "A voxel"
        yield f"{unit} was fitted if at least {group['min_coverage']:.0%} of them covered it."


def _resampling(inference: dict[str, Any]) -> str:
    details = [f"up to {inference['n_permutations']} rearrangements", f"seed {inference['seed']}"]
    if inference["correction"] == "cluster_mass":
        details.append(f"clusters formed at p < {inference['cluster_forming_p']:g}")
    if "blocks" in inference:
        details.append(f"in blocks of {inference['blocks']}")
    return ", ".join(details)


def _inference(
    group: dict[str, Any], inference: dict[str, Any], groups: list[dict[str, Any]]
) -> Iterator[str]:
    correction = CORRECTIONS[inference["correction"]]
    permutes = correction.startswith("permutation")
    if groups:
        yield from _group_fit(group, groups, permutes=permutes)
    if permutes:
        # Only a group can be permuted, so the maps of single animals get the FDR.
        correction = f"{correction} ({_resampling(inference)})" if groups else CORRECTIONS["fdr"]
    members = "voxels or edges" if any(each.get("edges") for each in groups) else "voxels"
    sides, size = "two" if inference["two_sided"] else "one", inference["min_cluster_size"]
    clusters = f", in clusters of at least {size} {members}" if size > 1 else ""
    yield f"Tests were {sides}-sided, at {inference['alpha']:g} with {correction}{clusters}."


def _first_level(
    model: dict[str, Any],
    study: RecordedStudy,
    runs: list[dict[str, Any]],
    hrfs: list[dict[str, Any]],
) -> Iterator[str]:
    first, inputs, roles = model["first_level"], model["inputs"], study.runs[0].files.keys()
    masks = {"mask": "file"} if {"mask", "template_mask"} & roles else {}
    of_regions = "regions" in roles and all("regions" in run.files for run in study.runs)
    if model.get("connectivity") and not runs and first["signal_scaling"] != "proportional":
        first = first | {"signal_scaling": "none"}  # A correlation has no units.
    for text in describe_preparation(first, inputs | masks, of_regions):
        yield text.replace("voxel's", "region's") if of_regions else text
    responds = bool(first["regressors"]) or any("events" in run.files for run in study.runs)
    has_noise_mask = bool({"noise_mask", "template_noise_mask"} & roles)
    yield describe_design(first, runs, has_noise_mask, responds=responds)
    yield from describe_movement_confounds(first, runs)
    hrf = parse_hrf(first["hrf_model"]).name
    if hrf == "phases":
        yield describe_phases(first)
    of_fits = [*describe_learning(hrfs)] if hrf in ("auto", "shared") and responds else []
    of_fits += describe_measure(runs)
    of_fits += [describe_noise(first, runs)] if responds else []
    of_fits += describe_adjustments(runs)
    yield from (text.replace("voxel", "region") if of_regions else text for text in of_fits)
    yield from describe_readouts(first, model.get("time_courses"))


def _shared(part: Part, interface: str, spec: type[Spec]) -> dict[str, Any] | None:
    """Return the settings of an interface's steps, if it has any and they all agree."""
    each = [
        {name: step.settings.get(name) for name in spec.model_fields}
        for step in part.steps
        if step.interface == interface
    ]
    return each[0] if each and all(other == each[0] for other in each) else None


def _custom_motion(part: Part, quality: list[dict[str, Any]]) -> Iterator[str]:
    if settings := _shared(part, "CorrectMotion", CorrectionSpec):
        yield from describe_motion(settings["motion"], quality)


def _custom(
    part: Part,
    runs: list[dict[str, Any]],
    hrfs: list[dict[str, Any]],
    groups: list[dict[str, Any]],
    matrices: list[dict[str, Any]],
) -> Iterator[str]:
    """Describe each stage of a custom workflow whose steps were all set alike."""
    kinds = {step.interface for step in part.steps}
    used = {(step.interface, name) for step in part.steps for name in step.inputs}
    fit, design = _shared(part, "FitFirstLevel", FitSpec), _shared(part, "BuildDesign", DesignSpec)
    columns = _shared(part, "BuildDesign", ColumnsSpec)
    confounds = _shared(part, "EstimateConfounds", ConfoundSpec)
    if fit and design and columns and (confounds or "EstimateConfounds" not in kinds):
        first = dict(ConfoundSpec()) | (confounds or {}) | fit | design | columns
        first = {name: value for name, value in first.items() if value is not None}
        given = "auto" if "EstimateHRF" in kinds else {"file": "hrf.tsv"}
        given = "shared" if "PoolHRFs" in kinds else given
        stated = given if ("BuildDesign", "hrf_file") in used else first.get("hrf_model", "none")
        every = ["of a table"] if ("BuildDesign", "confounds_file") in used else []
        first = {"signal_scaling": "none", "drift_model": "none", "confounds": every} | first
        masks = {"mask": "file"} if ("FitFirstLevel", "mask_file") in used else {}
        first["hrf_model"] = stated
        yield from describe_preparation(first, masks, "ExtractRegions" in kinds)
        yield describe_design(first, runs, ("EstimateConfounds", "noise_mask_file") in used)
        yield from describe_movement_confounds(first, runs)
        if stated in ("auto", "shared"):
            yield from describe_learning(hrfs)
        yield from describe_measure(runs)
        yield describe_noise(
            first, runs, has_covariance=("FitFirstLevel", "covariance_file") in used
        )
        yield from describe_adjustments(runs)
    if settings := _shared(part, "EstimateConnectivity", ConnectivitySpec):
        yield from describe_matrices(settings["kind"], matrices, beside_fits=bool(fit))
        yield from describe_band(settings["band"])
    if ("ApplyTransform", "contrast_file") in used:
        yield "Effects and their variances were carried to a template with one interpolation."
    group = _shared(part, "FitSecondLevel", GroupSpec)
    inference = _shared(part, "ThresholdMap", ThresholdSpec)
    resampling = _shared(part, "PermutationTest", PermutationSpec)
    if group and inference and groups and (resampling or "PermutationTest" not in kinds):
        inference = dict(ResamplingSpec()) | (resampling or {}) | inference
        if resampling and ("ThresholdMap", "pvalue_file") in used:
            inference["correction"] = resampling["statistic"]
        tests = [step for step in part.steps if step.interface == "PermutationTest"]
        if blocks := next((s.settings["blocks"] for s in tests if s.settings.get("blocks")), None):
            inference["blocks"] = blocks if isinstance(blocks, str) else "given labels"
        yield from _inference(group, inference, groups)
    own = [s.name for s in part.steps if s.code and not all(f.role for f in s.outputs.values())]
    if names := dict.fromkeys(name.partition("[")[0].rpartition(".")[2] for name in own):
        yield f"The workflow also had nodes of its own ({in_words(list(names))})."
    yield "The table below gives the settings of every step."


def methods_text(
    record: Part,
    runs: list[dict[str, Any]],
    hrfs: list[dict[str, Any]],
    groups: list[dict[str, Any]],
    quality: list[dict[str, Any]],
    matrices: list[dict[str, Any]],
) -> str:
    """Describe an analysis from its record, its runs, its HRFs and its groups' sections."""
    model = record.model
    origin = "Simulated data" if record.simulated else "Data"
    sentences = [f"{origin} were analysed with fusiglm {record.versions['fusiglm']}."]
    if not model or not record.study:
        return " ".join(
            [
                *sentences,
                *_custom_motion(record, quality),
                *_custom(record, runs, hrfs, groups, matrices),
            ]
        )
    if excluded := model["inputs"].get("exclude"):
        sentences.append(f"The analysis excluded {in_words(excluded)}.")
    if "recording" in record.study.runs[0].files:
        sentences += _triggers(model.get("triggers"))
        sentences += describe_motion(model["first_level"].get("motion", "none"), quality)
        sentences += describe_exclusion(model["inputs"].get("exclude_if"), quality)
        sentences += _first_level(model, record.study, runs, hrfs)
        if connectivity := model.get("connectivity"):
            if matrices:
                sentences += describe_matrices(
                    connectivity["kind"], matrices, beside_fits=bool(runs)
                )
            sentences += describe_band(connectivity.get("band"))
    sentences += _spaces(model["inputs"], record.study)
    sentences += _within_subjects(model, record.study, groups)
    sentences += _inference(model["group"], model["inference"], groups)
    if record.changes and record.changes.exceptions:
        sentences.append(f"The exceptions to this were: {'; '.join(record.changes.exceptions)}.")
    return " ".join(sentences)
