"""The band of frequencies to fit: the one that was given, or what filters have left."""

from collections.abc import Sequence
from typing import TypeAlias

from fusiglm.core.adapt import high_pass, low_pass
from fusiglm.core.adapt.filter_evidence import FEWEST_COSINES, FilterEvidence
from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.decisions import Decision, Switches
from fusiglm.core.design.clock import Clock
from fusiglm.core.errors import InputError, notify, warn
from fusiglm.core.noise.bands import Passband

# "auto", "full", or the lowest and highest frequency in hertz.
BandSetting: TypeAlias = str | Sequence[float]

_WELL_BEYOND, _LEAST_INSIDE = 1.2, 0.1
# A trial with fewer cycles of a filter's edge is mostly the distortion at its ends.
_FEWEST_CYCLES = 20


def _given_band(hertz: Sequence[float], clock: Clock) -> tuple[int, int]:
    n_slots, step = clock.n_slots, clock.step
    low, high = (min(round(2 * n_slots * step * edge), n_slots) for edge in hertz)
    if high - low < FEWEST_COSINES:
        raise InputError(
            f"passband {list(hertz)} leaves too little of a run of {n_slots * step:g} s at "
            f"{1 / step:.3g} Hz. Give a wider band in hertz, below half that rate."
        )
    return low, high


def choose_passband(
    evidence: FilterEvidence, clock: Clock, first: int, setting: BandSetting, switches: Switches
) -> tuple[Passband, list[Decision]]:
    """Filters are looked for even if the band is given. The drifts end at the cosine `first`."""
    (low, low_fall), (high, high_fall) = high_pass.find_edge(evidence), low_pass.find_edge(evidence)
    if high - max(low, evidence.slowest) < FEWEST_COSINES:
        low, high = 0, clock.n_slots
    found = Passband(low, high, evidence.slowest, clock)
    each = [
        (high_pass.STEP, low_fall, high_pass.FALL, found.high_passed),
        (low_pass.STEP, high_fall, low_pass.CLIFF, found.low_passed),
    ]
    lower, upper = decisions = [
        step.decide(
            switches,
            fall,
            limit,
            indicated=is_found,
            possible=setting == "auto",
            Edge=float(edge) if is_found else None,
        )
        for (step, fall, limit, is_found), edge in zip(each, found.hertz, strict=True)
    ]
    low, high = low if lower.fired else 0, high if upper.fired else clock.n_slots
    if not isinstance(setting, str):
        low, high = _given_band(setting, clock)
    low, power = max(low, first), evidence.response_power
    share = float(power[low:high].sum() / power.sum()) if power.any() else 1.0
    return Passband(low, high, evidence.slowest, clock, share), decisions


def report(plan: FitPlan, setting: BandSetting) -> None:
    band, group = plan.passband, plan.group
    if band is None:
        return
    low, high = band.hertz
    decided = {each.step: each for each in plan.decisions}
    otherwise = "If these are unfiltered, set passband = 'full'."
    if decided[high_pass.STEP].fired:
        warn(
            f"the data look high-pass filtered, so frequencies below {low:.2g} Hz were left out. "
            "Any slower response is lost, and p-values can be a little too small. Prefer "
            f"unfiltered data, with low_cutoff in place of the filter. {otherwise}"
        )
    if decided[low_pass.STEP].fired:
        notify(
            "the data look low-pass filtered or smoothed in time, so they were fitted up to "
            f"{high:.2g} Hz only. Brief responses come out too small. {otherwise}"
        )
    if band.filtered and group.responses.shaped and band.response_share < _LEAST_INSIDE:
        warn(
            f"the responses lie almost wholly outside the fitted band, {low:.2g} to "
            f"{high:.2g} Hz, so neither effects nor p-values can be trusted. Give "
            "unfiltered data, or a wider passband."
        )
    edge = decided[low_pass.STEP].found["Edge"]
    if edge and setting != "auto" and high > _WELL_BEYOND * edge:
        warn(
            f"the data look low-pass filtered at {edge:.2g} Hz, well inside the "
            "passband that was given, so effects may be far too small. Set passband to 'auto'."
        )
    n_trials = plan.trial_starts.size + 1
    if band.low_passed and n_trials > 1 and high * group.seconds / n_trials < _FEWEST_CYCLES:
        warn(
            "these trials look low-pass filtered, and are so short that much of each is distorted. "
            "P-values may be too small. Give unfiltered trials."
        )
