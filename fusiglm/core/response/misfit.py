"""Whether the voxels that respond follow the design's HRF, and if not, when they peak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from fusiglm.core.adapt.plan import FitPlan
from fusiglm.core.adapt.planner import Planner
from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.contrasts.fit import Fit
from fusiglm.core.design.flexible import shifted
from fusiglm.core.errors import InputError, warn
from fusiglm.core.noise.lack_of_fit import LackOfFitScores
from fusiglm.core.numerics.series import Series
from fusiglm.core.preparation.notes import DesignNotes
from fusiglm.core.preparation.run import PreparedRun
from fusiglm.core.response.evidence import Tally
from fusiglm.core.response.family import LATEST
from fusiglm.core.response.learning import fit_shape
from fusiglm.core.response.objective import tempered
from fusiglm.core.response.plateaus import heights_per_plateau
from fusiglm.core.response.probe import Probe, Probed, effective_count
from fusiglm.core.response.scores import in_order, score_voxels
from fusiglm.core.response.stretch import within_reach

# The voxels to look at: those that the design fits best, those in which it misses most, and some
# from all over.
_N_STRONGEST, _N_MISSED, _N_SPREAD = 20, 8, 12
_MOST_CLOCKS = 4
_LEVEL = 0.01
# A noise level is only good to a few percent, so a mean over voxels has no more dof than this.
_MOST_DOF = 100
# The least share of a response that an HRF should explain. One that was learned is the best
# that there is for all regions together. Derivatives may make up for a poor one, but only so far.
_LEAST_SHARE, _LEAST_IF_LEARNED, _LEAST_WITHOUT_DERIVATIVES = 0.9, 0.6, 0.5
_FEWEST_MISSED = 4
_LONGEST_SHIFT = 8.0


@dataclass(frozen=True)
class Misfit:
    """What the responding voxels of one clock say about the HRF."""

    n_voxels: int
    share: float  # of their response that the design explains
    wrong: bool = False
    time_to_peak: float | None = None  # if it is wrong, and the stimuli are known
    delay: float | None = None  # if they are not: the seconds by which the data trail the design
    # By condition: the height of its response in these voxels, per unit of its plateau.
    heights: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class _Part:
    """The sums of squares of some directions in each voxel, and what noise would give each."""

    squares: Floats
    level: Floats
    count: int
    dof: float

    @classmethod
    def of(
        cls, probe: Probe, probed: Probed, directions: Floats, squares: Floats | None = None
    ) -> "_Part":
        weights, dof = probe.level_weights(directions)
        if squares is None:
            squares = np.sum(probed.along(directions) ** 2, axis=0)
        return cls(squares, probed.levels(weights), directions.shape[1], dof)

    def pvalues(self) -> Floats:
        ratios = self.squares / self.level / self.count
        return np.nan_to_num(special.fdtrc(self.count, self.dof, ratios), nan=1.0)

    def pooled_pvalue(self, voxels: Indices, count: float) -> float:
        ratio = self.squares[voxels] @ (1 / self.level[voxels]) / voxels.size / self.count
        dof = min(self.count * count, _MOST_DOF)
        return float(np.nan_to_num(special.fdtrc(dof, self.dof * count, ratio), nan=1.0))

    def excess(self, voxels: Indices, weights: Floats) -> float:
        beyond = (self.squares - self.count * self.level)[voxels] * weights[voxels]
        return max(float(beyond.sum()), 0.0)

    def excess_variance(self, voxels: Indices, weights: Floats) -> float:
        """Return the variance of `excess`, were the voxels independent."""
        level, noise = self.level[voxels], self.count * self.level[voxels]
        signal = np.maximum(self.squares[voxels] - noise, 0)
        variances = 4 * signal * level + 2 * noise * level + 2 * noise**2 / self.dof
        return float(variances @ weights[voxels] ** 2)


def _largest(values: Floats, count: int) -> Indices:
    """Return the places of the largest few, the first among equals, without sorting all."""
    rank = max(values.size - count, 0)
    known = np.nan_to_num(values, nan=-1.0)
    known.partition(rank)
    places = np.flatnonzero(values >= known[rank])
    return places[np.argsort(-values[places], kind="stable")[:count]]


@dataclass(frozen=True)
class MismatchSample:
    """The few voxels of one clock in which to test the HRF."""

    plan: FitPlan  # of those voxels alone
    screened: Flags  # which of them were picked for their misfit
    strength: float  # the largest response among them, fitted or missed, over its noise

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, plan: FitPlan, fit: Fit, lack_of_fit: LackOfFitScores) -> "MismatchSample | None":
        group, noisy, whole = plan.noise_group, fit.noisy, plan.group.responses.whole
        if not group.responses.shaped or not group.flexible.values.size or not noisy.size:
            return None
        variance = fit.spread[noisy] ** 2 * (1 - fit.r_squared[noisy])
        fitted = np.zeros(noisy.size)
        for column in whole:
            if scale := np.linalg.norm(fit.columns.to_theta[column]):
                fitted += (fit.theta[column, noisy] / scale) ** 2
        fitted /= variance
        missed = lack_of_fit.squares[noisy] / variance
        spread = group.series.take(noisy).sample(_N_SPREAD)
        chosen = np.unique(
            np.r_[_largest(fitted, _N_STRONGEST), spread, _largest(missed, _N_MISSED)]
        )
        few = replace(plan, group=group.take(noisy[chosen]), spectral=None)
        return cls(few, ~np.isin(chosen, spread), float(np.nanmax(fitted + missed)))


def _best_delay(probe: Probe, probed: Probed, weights: Floats) -> float:
    """Return the shift of the design that explains most. `weights` are those of the voxels."""
    columns, step = probe.group.design[:, probe.group.responses.main], probe.group.clock.step
    stride, reach = max(round(0.2 / step), 1), int(min(_LONGEST_SHIFT / step, len(columns) // 4))
    shifts = [stride * k for k in range(-(reach // stride), reach // stride + 1)]
    copies = np.array([shifted(column, step, shifts) for column in columns.T])
    products = (probed.along(probe.directions(own.T)) for own in copies.swapaxes(0, 1))
    explained = [np.nansum(own**2 * weights) for own in products]
    return shifts[int(np.argmax(explained))] * step


def _best_peak(probe: Probe, series: Series, notes: DesignNotes) -> float:
    stimuli = in_order(notes.stimuli, list(notes.stimuli))
    tally = Tally(len(stimuli), series.voxels.size)
    scores = score_voxels(series, probe, stimuli, 1)
    tally.add([replace(scores, voxels=np.arange(scores.voxels.size))])
    return fit_shape(tally.evidence()).time_to_peak


@np.errstate(all="ignore")
def _measure(
    sample: MismatchSample, n_voxels: int, run: PreparedRun, planner: Planner
) -> Misfit | None:
    """Compare what the design explains with what the flexible columns add, where voxels respond."""
    group, notes = sample.plan.group, run.notes
    responses, chosen = group.responses, group.series
    try:
        probe = Probe(sample.plan, planner)
    except InputError:  # The run is too short to say what its noise is.
        return None
    probed, projector = probe.read(chosen), probe.projector
    directions = probe.directions(group.design[:, responses.whole])
    model = _Part.of(probe, probed, directions)
    near = _Part.of(probe, probed, probe.gain * projector.main)
    extra = _Part.of(probe, probed, probe.gain * projector.vectors, probed.misfit)
    responds = model.pvalues() < 2 * _LEVEL / n_voxels
    picked_from = np.where(sample.screened, n_voxels, chosen.voxels.size)
    departs = np.minimum(near.pvalues(), extra.pvalues()) < _LEVEL / 4 / picked_from
    voxels = np.flatnonzero((responds | departs) & (model.level > 0))
    if not voxels.size:
        return None
    weights = tempered((model.squares + extra.squares) / model.level) / model.level
    whole, missed = (part.excess(voxels, weights) for part in (model, extra))
    share = whole / (whole + missed) if missed else 1.0
    main = _Part.of(probe, probed, probe.directions(group.design[:, responses.main]))
    null_scores = probed.null_scores(probe.null_directions(directions)) / np.sqrt(model.level)
    count = effective_count(null_scores[:, voxels])
    clear = min(part.pooled_pvalue(voxels, count) for part in (near, extra)) < _LEVEL / 2
    least = _LEAST_IF_LEARNED if notes and notes.selection else _LEAST_SHARE
    # The share is below the least if this is above zero, by more than its error.
    shortfall = least * missed - (1 - least) * whole
    variance = least**2 * extra.excess_variance(voxels, weights)
    variance += (1 - least) ** 2 * model.excess_variance(voxels, weights)
    too_low = shortfall > -special.ndtri(_LEVEL) * np.sqrt(variance * voxels.size / count)
    main_share = main.excess(voxels, weights) / (whole + missed or 1.0)
    if main.count < model.count and main_share < _LEAST_WITHOUT_DERIVATIVES:
        slopes = replace(
            model, squares=model.squares - main.squares, count=model.count - main.count
        )
        share, too_low = main_share, True
        clear = clear or slopes.pooled_pvalue(voxels, count) < _LEVEL / 2
    # One region that the design misses must not hide behind another that it fits. For a learned
    # HRF, that was looked into over all voxels and runs.
    beyond = extra.squares - extra.count * extra.level
    worst = np.intersect1d(voxels, np.flatnonzero(departs & (beyond > model.squares)))
    some_missed = worst.size >= _FEWEST_MISSED and not (notes and notes.selection)
    has_plateaus = not run.has_heights or bool(notes and notes.modulators)
    heights = heights_per_plateau(probed, model.level, run) if has_plateaus else {}
    found = Misfit(voxels.size, share, heights=heights)
    if not some_missed and not (clear and too_low):
        return found
    if worst.size >= min(_FEWEST_MISSED, voxels.size / 2):
        voxels = worst
    wrong = replace(found, wrong=True)
    if notes is None or not notes.stimuli:
        is_used = np.isin(np.arange(chosen.voxels.size), voxels)
        return replace(wrong, delay=_best_delay(probe, probed, is_used / model.level))
    return replace(wrong, time_to_peak=_best_peak(probe, chosen.take(voxels), notes))


def measure_misfit(
    clocks: Sequence[MismatchSample | None],
    n_voxels: int,
    run: PreparedRun,
    planner: Planner,
) -> Misfit | None:
    """Test the clocks with the largest responses. An HRF is wrong if most voxels say so."""
    ranked = sorted(filter(None, clocks), key=lambda sample: -sample.strength)
    tested = [_measure(sample, n_voxels, run, planner) for sample in ranked[:_MOST_CLOCKS]]
    found = [misfit for misfit in tested if misfit]
    wrong = [misfit for misfit in found if misfit.wrong]
    right = [misfit for misfit in found if not misfit.wrong]
    sides = sorted((wrong, right), key=lambda side: -sum(misfit.n_voxels for misfit in side))
    return max(sides[0], key=lambda misfit: misfit.n_voxels, default=None)


def report_misfit(misfit: Misfit | None, run: PreparedRun) -> None:
    if misfit is None or not misfit.wrong:
        return
    notes = run.notes
    if run.has_heights and notes and notes.kernel and misfit.time_to_peak:
        if within_reach(misfit.time_to_peak, notes.kernel.time_to_peak):
            return
    if misfit.time_to_peak is not None:
        bound = " or more" if misfit.time_to_peak > 0.98 * LATEST else ""
        timing = f"The time to peak that fits them is {misfit.time_to_peak:.1f} s{bound}."
    elif misfit.delay:
        unit = "s" if run.timed else "frames"
        side = "later" if misfit.delay > 0 else "earlier"
        timing = f"The time to peak that fits them is about {abs(misfit.delay):.1f} {unit} {side}."
    else:
        timing = "Their time to peak is about the same, but their shape is not."
    remedy = "Set hrf_model = 'auto' to learn the response from the data."
    if notes and notes.learned:
        remedy = (
            "Check the onsets and their clock. If they are right, regions or runs differ: see the "
            "map of the time to peak, or estimate the response with hrf_model = 'fir'."
        )
    name = f"the HRF ({notes.hrf})" if notes else "the design's HRF"
    warn(
        f"voxels that respond do not follow {name}, so effects may be too small or have the "
        f"wrong sign. {timing} {remedy}"
    )
