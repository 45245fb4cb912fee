"""The methods paragraph, written from the settings that were used."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.io.stored.record import Part, RecordedStudy
from fusiglm.specs.base import Spec
from fusiglm.specs.settings import (
    ColumnsSpec,
    ConfoundSpec,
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
_SCALING = {
    "percent": "expressed as percent change from each voxel's {reference}",
    "proportional": "scaled in each frame to a global mean of 100",
    "grand_mean": "scaled in each run to a grand mean of 100",
}
_STEPS_BY_KEY = {
    "Segments": "each segment between gaps in the recording had its own baseline",
    "BaselineJumps": "a new baseline was fitted after each jump found in the data",
    "FramesWeighted": "frames were weighted for noise whose size followed the task",
    "Filtered": "only the band of frequencies that a filter had left was fitted",
}


def _series(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def _span(values: list[float]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"{low} to {high}"


def _preparation(first: dict[str, Any], inputs: dict[str, Any], regions: bool) -> Iterator[str]:
    steps = ["averaged within labelled regions"] if regions else []
    if inputs.get("mask"):
        steps.append("masked automatically" if inputs["mask"] == "auto" else "masked")
    if first.get("smoothing_fwhm"):
        steps.append(f"smoothed with a Gaussian of {first['smoothing_fwhm']} mm FWHM")
    if scaling := _SCALING.get(first["signal_scaling"]):
        window = first.get("baseline_window")
        usual = "baseline" if parse_hrf(first["hrf_model"]).name == "phases" else "mean"
        reference = f"mean from {window[0]:g} to {window[1]:g} s" if window else usual
        steps.append(scaling.format(reference=reference))
    if steps:
        yield f"Signals were {_series(steps)}."
    censored = [f"the first {first['drop_first']} frames"] if first["drop_first"] else []
    if first["censor_bursts"]:
        censored.append(
            f"bursts of more than {first['burst_threshold']:g} robust standard deviations"
        )
    if first["censor_columns"]:
        censored.append(f"frames marked in {_series(first['censor_columns'])}")
    if censored:
        yield f"Censoring removed {_series(censored)}."


def _drifts(first: dict[str, Any], runs: list[dict[str, Any]]) -> list[str]:
    of_phases = parse_hrf(first["hrf_model"]).name == "phases"
    if first["drift_model"] == "polynomial":
        origin = ", fitted to the baseline" if of_phases else ""
        return [f"polynomial drifts up to degree {first['drift_order']}{origin}"]
    if first["drift_model"] != "cosine" or of_phases:
        return []
    n_with = sum("HighestDrift" in run for run in runs)
    if runs and not n_with:
        return []
    if first["low_cutoff"] != "auto":
        some = f" (in {n_with} of {len(runs)} runs)" if n_with < len(runs) else ""
        return [f"cosine drifts up to {first['low_cutoff']:g} Hz{some}"]
    used = f" ({_span([run.get('HighestDrift', 0) for run in runs])} Hz)" if runs else ""
    return [f"cosine drifts up to the highest frequency that cost the conditions little{used}"]


def _phases(first: dict[str, Any]) -> str:
    bins = f", and over each {first['phase_bins']} s of it," if first.get("phase_bins") else ""
    return (
        f"The effect of a phase was the mean change over it{bins} from the baseline before the "
        "first phase, by least squares."
    )


def _in_runs(count: int, runs: list[dict[str, Any]]) -> str:
    return "In every run" if count == len(runs) else f"In {count} of {len(runs)} runs"


def _adjustments(runs: list[dict[str, Any]]) -> Iterator[str]:
    """Describe the adaptive steps that the runs took, and name those that were switched off."""
    taken: Counter[str] = Counter()
    for run in runs:
        # The diagnostics of an earlier release have a key for some steps, and no list of them.
        keys = ["Segments"] if "Steps" in run else list(_STEPS_BY_KEY)
        taken.update(_STEPS_BY_KEY[key] for key in keys if run.get(key))
        taken.update(step["Description"] for step in run.get("Steps", ()) if step["Fired"])
    if always := [text for text, count in taken.items() if count == len(runs)]:
        yield f"In every run {'; '.join(always)}."
    for text, count in taken.items():
        if count < len(runs):
            yield f"{_in_runs(count, runs)} {text}."
    off = [step["Name"] for run in runs for step in run.get("Steps", ()) if not step["Enabled"]]
    if off:
        yield (
            f"Automatic steps were switched off ({_series(list(dict.fromkeys(off)))}), so this is "
            "not the analysis whose error rates were calibrated."
        )


def _estimators(runs: list[dict[str, Any]]) -> Iterator[str]:
    """Say how the effects were estimated under the "auto" noise model."""
    ways = {
        "GLS": "generalised least squares, with Kenward-Roger variances",
        "least squares": "ordinary least squares, with sandwich variances from that noise",
        "GLS and least squares": "generalised least squares in some voxels, and ordinary least "
        "squares with sandwich variances in the others",
    }
    for name, count in Counter(run["Estimator"] for run in runs if "Estimator" in run).items():
        yield (
            f"{_in_runs(count, runs)} the effects were estimated by {ways[name]}, and tested with "
            "Satterthwaite degrees of freedom."
        )


def _design(
    first: dict[str, Any],
    runs: list[dict[str, Any]],
    has_noise_mask: bool,
    *,
    responds: bool = True,
) -> str:
    hrf = parse_hrf(first["hrf_model"])
    if hrf.name == "fir":
        response = f"a finite impulse response at delays of {first.get('fir_delays', [0])} frames"
    elif hrf.name in ("none", "phases"):
        response = "a boxcar"
    elif hrf.name == "auto":
        response = "a boxcar convolved with the animal's own haemodynamic response"
    elif hrf.name in ("file", "table"):
        response = "a boxcar convolved with a haemodynamic response that was given as a table"
    else:
        parameters = ", ".join(f"{name} = {value:g}" for name, value in hrf.parameters.items())
        kinds = ["temporal", "dispersion"][: len(hrf.derivatives)]
        response = f"a boxcar convolved with the {hrf.name} haemodynamic response"
        response += f" ({parameters})" if parameters else ""
        noun = "derivatives" if len(kinds) > 1 else "derivative"
        response += f" and its {_series(kinds)} {noun}" if kinds else ""
    others = [
        f"each condition modulated by its centred {name}" for name in first.get("modulators", ())
    ]
    others += _drifts(first, runs)
    others += [f"{name} (convolved)" for name in first["regressors"]]
    others += [f"the confounds {_series(first['confounds'])}"] if first["confounds"] else []
    others += ["the global signal"] if first["global_signal"] else []
    if count := first.get("compcor", 5 * has_noise_mask):
        others.append(f"{count} CompCor components")
    chosen = f" ({_series(first['conditions'])})" if first.get("conditions") else ""
    nuisance = _series([*others, "a constant"])
    if not responds:
        return f"Each run's design held {nuisance}."
    return f"Each run's design held {response} per condition{chosen}, with {nuisance}."


def _learning(hrfs: list[dict[str, Any]]) -> Iterator[str]:
    peaks = [hrf["TimeToPeak"] for hrf in hrfs if hrf["Responds"]]
    found = f" (time to peak {_span(peaks)} s)" if peaks else ""
    yield (
        "That response was learned from the animal's runs, as the gamma function that best "
        f"explained its responding voxels{found}, with its width and an undershoot fitted where "
        "they improved the fit significantly, and was scaled to unit area. P-values within an "
        "animal allow for this choice, by the volume-of-tube formula."
    )
    if count := sum(hrf["Compromise"] for hrf in hrfs):
        yield (
            f"In {count} of {len(hrfs)} cases the voxels differed widely in their time to peak, "
            "and the gamma function that correlated best with their own responses was used."
        )
    if silent := [hrf for hrf in hrfs if not hrf["Responds"]]:
        yield (
            f"In {len(silent)} of {len(hrfs)} cases no response was detected, and a gamma "
            f"function peaking at {silent[0]['TimeToPeak']:g} s was used."
        )


def _noise(
    first: dict[str, Any], runs: list[dict[str, Any]], *, has_covariance: bool = False
) -> str:
    model = first["noise_model"]
    if model == "auto":
        if isinstance(band := first.get("passband"), list):
            fitted = f" estimated by ReML between {band[0]:g} and {band[1]:g} Hz."
        else:
            fitted = " estimated by ReML."
        orders = f", of order {_span([run['NoiseOrder'] for run in runs])}," if runs else ""
        noise = f"Noise was modelled in each voxel by a frequency-warped autoregression{orders}"
        return " ".join([noise + fitted, *_estimators(runs)])
    if model == "gls":
        return "Models were fitted by generalised least squares, with a given noise covariance."
    if model == "reml" and has_covariance:
        return (
            "Noise was modelled as given covariance components, weighted by ReML pooled over "
            "voxels."
        )
    if model == "reml":
        constants = _series([f"{value:g}" for value in first["reml_time_constants"]] or ["no"])
        return (
            "Noise was modelled as white plus AR(1) components with time constants of "
            f"{constants} s, "
            "weighted by ReML pooled over voxels."
        )
    if model == "ols":
        return "Models were fitted by ordinary least squares."
    return f"Noise was modelled in each voxel as AR({model[2:]}), estimated by Yule-Walker."


def _readouts(first: dict[str, Any], courses: dict[str, Any] | None) -> Iterator[str]:
    if seeds := first.get("seeds"):
        yield (
            f"The mean signal of each seed ({_series(seeds)}) was correlated with every other "
            "signal, given the design, tested under that signal's own residual spectrum, and "
            "expressed as Fisher's z."
        )
    if method := first.get("single_trials"):
        how = "all at once" if method == "lsa" else "each against the rest"
        yield f"Single trials were estimated {how}."
    if courses is not None and parse_hrf(first["hrf_model"]).name == "phases":
        yield "Time courses were the means of bins of frames, less that of the baseline."
    elif courses is not None:
        yield (
            "Time courses were cubic splines of the time from each onset, fitted together by least "
            "squares and referred to their mean before the onset, with pointwise 95% intervals."
        )


def _stated(contrast: Any) -> str:
    is_f = isinstance(contrast, list) and all(isinstance(row, str) for row in contrast)
    return f"an F test of {_series(contrast)}" if is_f else str(contrast)


def _spaces(inputs: dict[str, Any], study: RecordedStudy) -> Iterator[str]:
    """Describe how the template and the atlas were used."""
    roles = [run.files.keys() for run in study.runs]
    of_regions = any("regions" in own for own in roles)
    of_voxels = not all("regions" in own for own in roles)
    if of_regions and of_voxels:
        yield (
            "The means of labelled regions were analysed beside the voxels, without smoothing, "
            "and in any permutation test by the maximum statistic."
        )
    if any("template" in own for own in roles):
        has_transforms = inputs.get("affine_name") or any("transform" in own for own in roles)
        means = "the given transforms" if has_transforms else "the images' affines"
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
        into = f"up to depth {merged}" if isinstance(merged, int) else f"into {_series(merged)}"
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
            f"For {_series(list(spanning))}, whose conditions were in different runs, each "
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
    if each := [f"{_series(list(subjects))} from {name}" for name, subjects in lost.items()]:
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
    size = _span([section["n_subjects"] for section in groups])
    yield f"The effects of {size} subjects entered {design}, fitted by {method}."
    yield from _left_out(groups)
    if names := group.get("variance_groups"):
        flips = ", and permutation flipped the signs of null-model residuals" if permutes else ""
        yield (
            f"Each level of {_series(names)} had its own variance, with the ratios moderated "
            f"across voxels and Satterthwaite degrees of freedom{flips}."
        )
    if any(section.get("repeated") for section in groups):
        yield (
            "The rows of a within-subject F contrast were tested together, with no assumption "
            "of sphericity, by Wilks's lambda (Rao's F) after least squares."
        )
    if group["min_coverage"] < 1:
        yield f"A voxel was fitted if at least {group['min_coverage']:.0%} of them covered it."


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
    sides, size = "two" if inference["two_sided"] else "one", inference["min_cluster_size"]
    clusters = f", in clusters of at least {size} voxels" if size > 1 else ""
    yield f"Tests were {sides}-sided, at {inference['alpha']:g} with {correction}{clusters}."


def _first_level(
    model: dict[str, Any],
    study: RecordedStudy,
    runs: list[dict[str, Any]],
    hrfs: list[dict[str, Any]],
) -> Iterator[str]:
    first, inputs, roles = model["first_level"], model["inputs"], study.runs[0].files.keys()
    masks = {"mask": "file"} if {"mask", "template_mask"} & roles else {}
    of_regions = "regions" in roles and inputs.get("analyse") != "both"
    yield from _preparation(first, inputs | masks, of_regions)
    responds = bool(first["regressors"]) or any("events" in run.files for run in study.runs)
    has_noise_mask = bool({"noise_mask", "template_noise_mask"} & roles)
    yield _design(first, runs, has_noise_mask, responds=responds)
    hrf = parse_hrf(first["hrf_model"]).name
    if hrf == "phases":
        yield _phases(first)
    if hrf == "auto" and responds:
        yield from _learning(hrfs)
    if responds:
        yield _noise(first, runs)
    yield from _adjustments(runs)
    yield from _readouts(first, model.get("time_courses"))


def _shared(part: Part, interface: str, spec: type[Spec]) -> dict[str, Any] | None:
    """Return the settings of an interface's steps, if it has any and they all agree."""
    each = [
        {name: step.settings.get(name) for name in spec.model_fields}
        for step in part.steps
        if step.interface == interface
    ]
    return each[0] if each and all(other == each[0] for other in each) else None


def _custom(
    part: Part, runs: list[dict[str, Any]], hrfs: list[dict[str, Any]], groups: list[dict[str, Any]]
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
        stated = given if ("BuildDesign", "hrf_file") in used else first.get("hrf_model", "none")
        every = ["of a table"] if ("BuildDesign", "confounds_file") in used else []
        first = {"signal_scaling": "none", "drift_model": "none", "confounds": every} | first
        masks = {"mask": "file"} if ("FitFirstLevel", "mask_file") in used else {}
        first["hrf_model"] = stated
        yield from _preparation(first, masks, "ExtractRegions" in kinds)
        yield _design(first, runs, ("EstimateConfounds", "noise_mask_file") in used)
        if stated == "auto":
            yield from _learning(hrfs)
        yield _noise(first, runs, has_covariance=("FitFirstLevel", "covariance_file") in used)
        yield from _adjustments(runs)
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
        yield f"The workflow also had nodes of its own ({_series(list(names))})."
    yield "The table below gives the settings of every step."


def methods_text(
    record: Part,
    runs: list[dict[str, Any]],
    hrfs: list[dict[str, Any]],
    groups: list[dict[str, Any]],
) -> str:
    """Describe an analysis from its record, its runs, its HRFs and its groups' sections."""
    model = record.model
    origin = "Simulated data" if record.simulated else "Data"
    sentences = [f"{origin} were analysed with fusiglm {record.versions['fusiglm']}."]
    if not model or not record.study:
        return " ".join([*sentences, *_custom(record, runs, hrfs, groups)])
    if excluded := model["inputs"].get("exclude"):
        sentences.append(f"The analysis excluded {_series(excluded)}.")
    if "recording" in record.study.runs[0].files:
        sentences += _first_level(model, record.study, runs, hrfs)
    sentences += _spaces(model["inputs"], record.study)
    sentences += _within_subjects(model, record.study, groups)
    sentences += _inference(model["group"], model["inference"], groups)
    if record.changes and record.changes.exceptions:
        sentences.append(f"The exceptions to this were: {'; '.join(record.changes.exceptions)}.")
    return " ".join(sentences)
