"""What a run's fit has to tell the user about its design and its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.disturbances.unsteady import noise_ratio
from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.core.noise.bands import Bands
from fusiglm.core.noise.problem import Problem
from fusiglm.core.noise.whiteness import Whiteness

_SHORTEST_RUN = 28.0
_WELL_BEYOND, _LEAST_INSIDE = 1.2, 0.1
# A trial with fewer cycles of a filter's edge is mostly the distortion at its ends.
_FEWEST_CYCLES = 20


@dataclass
class Findings:
    """What was seen in any of a run's clocks."""

    slow: set[int] = field(default_factory=set)  # the conditions that last minutes
    n_bursts: int = 0  # those that were not censored
    n_joins: int = 0
    n_jumps_left: int = 0
    noise_ratio: float = 1.0  # of the noisiest frames to the quietest, if that follows the task
    rough_weights: bool = False
    band: tuple[float, float] | None = None  # in hertz, if it is narrower than the design's
    high_passed: bool = False  # whether that was detected, rather than given
    low_passed: bool = False
    ignored_edge: float | None = None  # of a low-pass filter well inside the band that was given
    short_trials: bool = False  # whether low-passed trials are too short for their filter
    outside_band: bool = False  # whether the responses lie nearly all outside the band

    def add_band(self, bands: Bands, problem: Problem) -> None:
        if any(bands.filtered) and problem.responses.shaped:
            self.outside_band |= bands.share_inside() < _LEAST_INSIDE
        if bands.found_edge and bands.passband[1] > _WELL_BEYOND * bands.found_edge:
            self.ignored_edge = bands.found_edge
        if bands.filtered[1] and problem.starts.size:
            seconds = problem.series.frames.size * problem.stream.clock.step
            cycles = bands.passband[1] * seconds / (problem.starts.size + 1)
            self.short_trials = bool(cycles < _FEWEST_CYCLES)
        if any(bands.filtered):
            self.band = (float(bands.passband[0]), float(bands.passband[1]))
            self.high_passed, self.low_passed = (bands.detected and f for f in bands.filtered)

    def add_weights(self, weights: Floats | None) -> None:
        if weights is not None:
            self.noise_ratio = max(self.noise_ratio, noise_ratio(weights))


def report_voxels(fit: GridFit) -> None:
    inside = sum(part.voxels.size for part in fit.parts)
    usable = sum(int(part.fit.usable.sum()) for part in fit.parts)
    if not usable:
        raise InputError(
            "every voxel is constant or not finite. Check the recording and its mask, and censor "
            "any frames that are NaN."
        )
    if usable < fit.n_voxels:
        notify(
            f"{fit.n_voxels - usable} of {fit.n_voxels} voxels are NaN in every map: "
            f"{fit.n_voxels - inside} masked out, {inside - usable} constant or not finite."
        )


def report_whiteness(whiteness: Whiteness, noise_model: str) -> None:
    if whiteness.failing > 0.25:
        remedy = "Look for artefacts" if noise_model == "auto" else "Use noise_model='auto'"
        warn(
            f"the residuals are far from white in {whiteness.failing:.0%} of the voxels tested "
            f"under noise_model={noise_model!r}, so p-values may be too small. {remedy}."
        )


def report_slow(labels: Sequence[str], found: Findings, *, phases: bool) -> None:
    if not phases and not found.slow:
        return
    subject, remedy = "a phase", ""
    if not phases:
        slow = [labels[index] for index in sorted(found.slow)]
        subject = f"{listing(slow, 6)}, lasting minutes,"
        remedy = (
            " A response of another shape than the design's can also come out far too small. For "
            "the mean change from the baseline, set hrf_model = 'phases'."
        )
    warn(
        f"one run cannot tell {subject} from noise that is as slow, so the p-values of a single "
        "animal are too small. Let the test across animals, or against vehicle, carry the "
        f"claim.{remedy}"
    )


def report_length(seconds: float) -> None:
    if seconds < _SHORTEST_RUN:
        warn(
            f"a run of {seconds:.3g} s is too short to show its slow noise, so p-values may be too "
            "small. Give trials as one recording, with gaps in its frame times, so that they share "
            "a noise model."
        )


def report_filter(found: Findings) -> None:
    otherwise = "If these are unfiltered, set passband = 'full'."
    if found.band and found.high_passed:
        warn(
            f"the data look high-pass filtered, so frequencies below {found.band[0]:.2g} Hz were "
            "left out. Any slower response is lost, and p-values can be a little too small. "
            "Prefer unfiltered data, with low_cutoff in "
            f"place of the filter. {otherwise}"
        )
    if found.band and found.low_passed:
        notify(
            "the data look low-pass filtered or smoothed in time, so they were fitted up to "
            f"{found.band[1]:.2g} Hz only. Brief responses come out too small. {otherwise}"
        )
    if found.band and found.outside_band:
        warn(
            f"the responses lie almost wholly outside the fitted band, {found.band[0]:.2g} to "
            f"{found.band[1]:.2g} Hz, so neither effects nor p-values can be trusted. Give "
            "unfiltered data, or a wider passband."
        )
    if found.ignored_edge:
        warn(
            f"the data look low-pass filtered at {found.ignored_edge:.2g} Hz, well inside the "
            "passband that was given, so effects may be far too small. Set passband to 'auto'."
        )
    if found.short_trials:
        warn(
            "these trials look low-pass filtered, and are so short that much of each is distorted. "
            "P-values may be too small. Give unfiltered trials."
        )


def report_bursts(found: Findings) -> None:
    if found.n_bursts:
        warn(
            "some frames leap far above their neighbours, as when an animal moves. Such bursts "
            "spoil effects and learned HRFs, and may be the cause of other warnings. Set "
            "censor_bursts = true; in Python, take sample_masks from estimate_confounds."
        )


def report_noise(found: Findings, noise_model: str) -> None:
    if found.n_joins:
        notify(
            f"the baseline jumps at {found.n_joins} frame(s), as where trials are joined or the "
            "probe moves. Each stretch between them was given its own."
        )
    if found.n_jumps_left:
        warn(
            f"the baseline jumps at {found.n_jumps_left} frame(s) where a new baseline would "
            "absorb a condition, so effects may be those jumps. Check for movement, and correct it."
        )
    if found.noise_ratio > 1:
        fact = f"the noise changes with the task, to {found.noise_ratio:.1f} times its least size"
        if found.rough_weights:
            warn(
                f"{fact}, and mostly in its slow part. The frames were weighted for it, but "
                "p-values may still be a little too small. Add any confounds for movement."
            )
        elif noise_model == "auto":
            notify(f"{fact}, as when an animal moves. The frames were weighted for it.")
        else:
            warn(f"{fact}, so p-values may be too small. Use noise_model='auto', which weights it.")
