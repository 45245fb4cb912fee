"""The sentences of the methods paragraph that describe the fit of each run."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.report.phrases import in_runs, in_words, span

_SCALING = {
    "percent": "expressed as percent change from each voxel's {reference}",
    "proportional": "scaled in each frame to a global mean of 100",
    "grand_mean": "scaled in each run to a grand mean of 100",
}
_SEGMENTS = "each segment between gaps in the recording had its own baseline"


def _widths(fwhm: float | dict[str, float]) -> str:
    if isinstance(fwhm, dict):
        return in_words([f"{width:g} mm along {axis}" for axis, width in fwhm.items()])
    return f"{fwhm:g} mm"


def describe_preparation(
    first: dict[str, Any], inputs: dict[str, Any], regions: bool
) -> Iterator[str]:
    steps = ["averaged within labelled regions"] if regions else []
    if inputs.get("mask"):
        steps.append("masked automatically" if inputs["mask"] == "auto" else "masked")
    if first.get("smoothing_fwhm"):
        steps.append(f"smoothed with a Gaussian of {_widths(first['smoothing_fwhm'])} FWHM")
    if scaling := _SCALING.get(first["signal_scaling"]):
        window = first.get("baseline_window")
        usual = "baseline" if parse_hrf(first["hrf_model"]).name == "phases" else "mean"
        reference = f"mean from {window[0]:g} to {window[1]:g} s" if window else usual
        steps.append(scaling.format(reference=reference))
    if steps:
        yield f"Signals were {in_words(steps)}."
    censored = [f"the first {first['drop_first']} frames"] if first["drop_first"] else []
    if first["censor_bursts"]:
        censored.append(
            f"flashes and bouts of clutter of more than {first['burst_threshold']:g} robust "
            "standard deviations"
        )
    if first["censor_bursts"] and first.get("motion", "none") != "none":
        censored.append("any frames that had left the imaging plane")
    if first["censor_columns"]:
        censored.append(f"frames marked in {in_words(first['censor_columns'])}")
    if censored:
        yield f"Censoring removed {in_words(censored)}."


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
    used = f" ({span([run.get('HighestDrift', 0) for run in runs])} Hz)" if runs else ""
    return [f"cosine drifts up to the highest frequency that cost the conditions little{used}"]


def describe_phases(first: dict[str, Any]) -> str:
    bins = f", and over each {first['phase_bins']} s of it," if first.get("phase_bins") else ""
    return (
        f"The effect of a phase was the mean change over it{bins} from the baseline before the "
        "first phase, by least squares."
    )


def _steps_taken(run: dict[str, Any]) -> list[str]:
    if "Steps" in run:
        return [step["Description"] for step in run["Steps"] if step["Fired"]]
    # The diagnostics of an earlier release have a key for some steps, and no list of them.
    from fusiglm.core.adapt import baseline_steps, frame_weights

    by_key = {
        "BaselineJumps": baseline_steps.STEP.methods,
        "FramesWeighted": frame_weights.STEP.methods,
        "Filtered": "only the band of frequencies that a filter had left was fitted",
    }
    return [text for key, text in by_key.items() if run.get(key)]


def describe_adjustments(runs: list[dict[str, Any]]) -> Iterator[str]:
    """Describe the adaptive steps that the runs took, and name those that were switched off."""
    taken: Counter[str] = Counter()
    for run in runs:
        taken.update([_SEGMENTS] if run.get("Segments") else [])
        taken.update(_steps_taken(run))
    if always := [text for text, count in taken.items() if count == len(runs)]:
        yield f"{in_runs(len(runs), runs)} {'; '.join(always)}."
    for text, count in taken.items():
        if count < len(runs):
            yield f"{in_runs(count, runs)} {text}."
    off = [step["Name"] for run in runs for step in run.get("Steps", ()) if not step["Enabled"]]
    if off:
        yield (
            f"Automatic steps were switched off ({in_words(list(dict.fromkeys(off)))}), so this is "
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
            f"{in_runs(count, runs)} the effects were estimated by {ways[name]}, and tested with "
            "Satterthwaite degrees of freedom."
        )


def describe_design(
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
    elif hrf.name == "shared":
        response = "a boxcar convolved with one haemodynamic response for all animals"
    elif hrf.name in ("file", "table"):
        response = "a boxcar convolved with a haemodynamic response that was given as a table"
    else:
        parameters = ", ".join(f"{name} = {value:g}" for name, value in hrf.parameters.items())
        kinds = ["temporal", "dispersion"][: len(hrf.derivatives)]
        response = f"a boxcar convolved with the {hrf.name} haemodynamic response"
        response += f" ({parameters})" if parameters else ""
        noun = "derivatives" if len(kinds) > 1 else "derivative"
        response += f" and its {in_words(kinds)} {noun}" if kinds else ""
    others = [
        f"each condition modulated by its centred {name}" for name in first.get("modulators", ())
    ]
    others += _drifts(first, runs)
    others += [f"{name} (convolved)" for name in first["regressors"]]
    others += [f"the confounds {in_words(first['confounds'])}"] if first["confounds"] else []
    others += ["the global signal"] if first["global_signal"] else []
    if count := first.get("compcor", 5 * has_noise_mask):
        source = " of the task's residuals" if responds and not has_noise_mask else ""
        others.append(f"{count} CompCor components{source}")
    chosen = f" ({in_words(first['conditions'])})" if first.get("conditions") else ""
    nuisance = in_words([*others, "a constant"])
    if not responds:
        return f"Each run's design held {nuisance}."
    return f"For each condition{chosen}, a run's design held {response}. It also held {nuisance}."


def _shared_learning(hrfs: list[dict[str, Any]]) -> Iterator[str]:
    if learned := [hrf for hrf in hrfs if hrf["Responds"]]:
        yield (
            f"The response was learned from {span([hrf['NumberOfSubjects'] for hrf in learned])} "
            "animals, each counting about equally, as the difference of two gamma functions that "
            "best explained their responding voxels when each could stretch it in time (time to "
            f"peak {span([hrf['TimeToPeak'] for hrf in learned])} s). P-values within an animal "
            "allow for this choice, by the volume-of-tube formula."
        )
    if silent := [hrf for hrf in hrfs if not hrf["Responds"]]:
        where = f"In {len(silent)} of {len(hrfs)} analyses no" if learned else "No"
        yield (
            f"{where} response was detected in the animals together, and a gamma function peaking "
            f"at {silent[0]['TimeToPeak']:g} s was used."
        )


def describe_measure(runs: list[dict[str, Any]]) -> Iterator[str]:
    """Say what the effects of convolved conditions measure."""
    if any(run.get("EffectMeasure") == "plateau" for run in runs):
        yield "A condition's effect was the plateau that a sustained stimulus would reach."
    if not (heights := [run for run in runs if run.get("EffectMeasure") == "height"]):
        return
    durations = span([each for run in heights for each in run["UsualDurations"].values()])
    yield (
        "A condition's effect was the height of the fitted response to one event of its median "
        f"duration ({durations} s). In each voxel and run the response was stretched in time, and "
        "heights and times to peak were averaged over the posterior of the stretch, under a "
        "log-normal prior with an SD of 0.6."
    )
    if count := sum(not run["HRFStretched"] for run in heights):
        yield f"{in_runs(count, runs)} the heights were those of the unstretched response."


def describe_learning(hrfs: list[dict[str, Any]]) -> Iterator[str]:
    if any("NumberOfSubjects" in hrf for hrf in hrfs):
        yield from _shared_learning(hrfs)
        return
    peaks = [hrf["TimeToPeak"] for hrf in hrfs if hrf["Responds"]]
    found = f" (time to peak {span(peaks)} s)" if peaks else ""
    yield (
        "The response was learned from the animal's runs, as the gamma function that best "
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


def describe_noise(
    first: dict[str, Any], runs: list[dict[str, Any]], *, has_covariance: bool = False
) -> str:
    model = first["noise_model"]
    if model == "auto":
        if isinstance(band := first.get("passband"), list):
            fitted = f" estimated by ReML between {band[0]:g} and {band[1]:g} Hz."
        else:
            fitted = " estimated by ReML."
        orders = f", of order {span([run['NoiseOrder'] for run in runs])}," if runs else ""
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
        constants = in_words([f"{value:g}" for value in first["reml_time_constants"]] or ["no"])
        return (
            "Noise was modelled as white plus AR(1) components with time constants of "
            f"{constants} s, "
            "weighted by ReML pooled over voxels."
        )
    if model == "ols":
        return "Models were fitted by ordinary least squares."
    return f"Noise was modelled in each voxel as AR({model[2:]}), estimated by Yule-Walker."


def describe_readouts(first: dict[str, Any], courses: dict[str, Any] | None) -> Iterator[str]:
    if seeds := first.get("seeds"):
        yield (
            f"The mean signal of each seed ({in_words(seeds)}) was correlated with every other "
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
