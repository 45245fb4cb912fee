"""The pulses of a sampled line, and the stimuli that they make up."""

from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.errors import InputError, counted, notify, warn
from fusiglm.core.numerics.series import evenly_spread
from fusiglm.core.numerics.tails import SD_PER_MAD

# Two levels must be this many of the noise's standard deviations apart.
_CLEAR, _SAMPLE = 7.5, 5000
# In seconds: the longest bounce of a contact, and the longest rest within a train of pulses.
_BOUNCE, _LONGEST_REST = 0.005, 1.5
# The rests between stimuli are this many times those within a train.
_APART = 3.0
_LEAST_SWING, _FAINT = 0.2, 0.05  # in volts, and as a share of that of the log's other lines
_GLITCH = 20  # how many times shorter than the usual stimulus


@dataclass(frozen=True)
class Pulses:
    """Each runs from its first sample to the first sample after it, in the log's seconds."""

    starts: Floats
    ends: Floats
    swing: float  # between the line's two levels

    def joined(self, gap: float) -> "Pulses":
        """Make one of the pulses that are no more than `gap` apart."""
        if not self.starts.size:
            return self
        apart = self.starts[1:] - self.ends[:-1] > gap
        return Pulses(
            self.starts[np.append(True, apart)], self.ends[np.append(apart, True)], self.swing
        )

    def only(self, kept: Flags) -> "Pulses":
        return Pulses(self.starts[kept], self.ends[kept], self.swing)


def _unclear(name: str) -> InputError:
    return InputError(
        f"the line {name!r} does not keep to two clear levels, so its pulses are not certain. "
        "Name a digital line, or threshold this one into a column of 0 and 1 for each condition."
    )


def _some(values: Floats) -> Floats:
    return values[evenly_spread(values.size, _SAMPLE)] if values.size > _SAMPLE else values


def _spread(deviations: Floats) -> float:
    return SD_PER_MAD * float(np.median(np.abs(deviations)))


def _levels(values: Floats, name: str) -> tuple[float, float, float] | None:
    """Return a line's low and high level and its noise, unless it never switches."""
    some, least, most = _some(values), float(values.min()), float(values.max())
    if np.all((values == least) | (values == most)):
        return (least, most, 0.0) if least < most else None
    usual = float(np.median(some))
    spread = _spread(some - usual)
    # That spread holds any hum, but also the pulses if they fill half of the time.
    noise = min(spread, 4 * _spread(np.diff(values[:_SAMPLE])))
    far = _some(values[(values > usual + _CLEAR * noise) | (values < usual - _CLEAR * noise)])
    if not far.size and spread <= 2 * noise:
        if abs(np.mean(((some - usual) / (noise or 1)) ** 3)) > 0.3:
            raise _unclear(name)
        return None
    # Pulses may be too rare for a plain sample, and a few spikes must not set the threshold.
    both = np.append(some, far)
    cut = (usual + np.quantile(far, 0.9 if far.mean() > usual else 0.1)) / 2 if far.size else usual
    cut = cut if both.min() < cut < both.max() else (both.min() + both.max()) / 2
    for _ in range(4):
        low, high = float(np.median(both[both <= cut])), float(np.median(both[both > cut]))
        cut = (low + high) / 2
    noise = _spread(some - np.where(some > cut, high, low))
    if high - low < _CLEAR * noise:
        raise _unclear(name)
    return low, high, noise


def _is_high(values: Floats, name: str) -> tuple[Flags, float]:
    """A line switches only when it has come most of the way to its other level."""
    if (levels := _levels(values, name)) is None:
        return np.zeros(values.size, dtype=bool), 0.0
    low, high, noise = levels
    margin = max(0.12 * (high - low), 3.5 * noise)
    between = (values > low + margin) & (values < high - margin)
    starts, stops = np.flatnonzero(np.diff(between, prepend=False, append=False)).reshape(-1, 2).T
    state = values > (low + high) / 2
    before, after = state[np.maximum(starts - 1, 0)], state[np.minimum(stops, values.size - 1)]
    # An edge may be slow. But a line that stays between its levels and goes back has a third.
    if ((before == after) & (stops - starts > 4)).any():
        raise _unclear(name)
    reach = 0.35 * (high - low)
    unsure = np.flatnonzero((values > low + reach) & (values < high - reach))
    for index in unsure[unsure > 0].tolist():
        state[index] = state[index - 1]
    return np.asarray(state), high - low


def _rests_high(times: Floats, is_high: Flags, name: str) -> bool:
    """Tell a line's rest by where it starts and ends, and by how long each level lasts."""
    edges = np.flatnonzero(is_high[1:] != is_high[:-1]) + 1
    if not edges.size:
        return bool(is_high[0])
    lengths = np.diff(times[np.r_[0, edges, -1]])
    first_share = lengths[::2].sum() / lengths.sum()
    waits_first = edges.size == 1 or lengths[0] > 1.5 * np.median(lengths[::2])
    rests_first = is_high[0] == is_high[-1] or waits_first or first_share > 0.5
    rests_high = bool(is_high[0] == rests_first)
    is_plain = rests_first and first_share > 0.4 and (not rests_high or is_high[-1])
    # A log that starts among steady pulses does not show which level is the rest.
    if not is_plain or (rests_high and edges.size > 30 and not waits_first):
        warn(
            f"the line {name!r} was taken to rest {'high' if rests_high else 'low'}, which its log "
            "does not make certain. State its polarity."
        )
    elif rests_high:
        notify(f"the line {name!r} rests high, so its pulses are where it is low.")
    return rests_high


def find_pulses(times: Floats, values: Floats, name: str, polarity: str | None = None) -> Pulses:
    """Samples with no value are passed over."""
    if not (known := np.isfinite(times) & np.isfinite(values)).all():
        times, values = times[known], values[known]
    if times.size < 3:
        raise InputError(f"the line {name!r} has fewer than three samples. Give the whole log.")
    (is_high, swing), step = _is_high(values, name), float(np.median(np.diff(times[:_SAMPLE])))
    is_on = is_high != (polarity == "low" if polarity else _rests_high(times, is_high, name))
    is_on &= swing > 0
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    inner = edges[(edges > 0) & (edges < times.size)]
    waits = times[inner] - times[inner - 1]
    # A log that has a row only when something changes has no usual step.
    if inner.size < times.size / 10 and (late := waits > max(10 * step, 0.1)).any():
        warn(
            f"the line {name!r} switched in a gap of the log, before {times[inner[late][0]]:g} s, "
            f"so that edge may be up to {waits[late].max():.2g} s late."
        )
    moments = times[np.minimum(edges, times.size - 1)] + step * (edges == times.size)
    starts, ends = moments.reshape(-1, 2).T
    return Pulses(starts, ends, swing).joined(1.001 * _BOUNCE)


def _rest_within_trains(pulses: Pulses) -> float:
    """Return the longest rest between the pulses of one stimulus, or zero if none is a train."""
    rests = np.sort(pulses.starts[1:] - pulses.ends[:-1])
    if not rests.size or rests[-1] < 0.5:
        return float(rests.max(initial=0))
    jumps = np.flatnonzero((rests[1:] > _APART * rests[:-1]) & (rests[:-1] < _LONGEST_REST))
    return float(rests[jumps[-1]]) if jumps.size else 0.0


def stimuli_of(pulses: Pulses, name: str, merge_gap: float | None, log_start: float) -> Pulses:
    gap = _rest_within_trains(pulses) if merge_gap is None else merge_gap
    stimuli = pulses.joined(gap)
    if merge_gap is None and stimuli.starts.size < pulses.starts.size:
        spans = stimuli.ends - stimuli.starts
        are_even = spans.size > 1 and np.mean(np.abs(spans / np.median(spans) - 1) < 0.2) > 0.8
        (notify if are_even else warn)(
            f"the pulses of {name!r} come in {'' if are_even else 'uneven '}trains, each of which "
            "was taken for one event. If every pulse is its own, set merge_gap = 0."
        )
    if stimuli.starts.size and stimuli.starts[0] <= log_start:
        warn(f"the line {name!r} is on when the log starts, so that event's onset is a guess.")
    lengths = stimuli.ends - stimuli.starts
    usual = np.sum(lengths**2) / lengths.sum() if lengths.sum() else 0.0
    if (brief := (lengths * _GLITCH < usual) & (lengths < 0.05)).any():
        warn(
            f"{counted(brief.sum(), 'pulse')} of {name!r}, the first at "
            f"{stimuli.starts[brief][0]:g} s of "
            "the log, lasted far less than the others. Those were taken for glitches."
        )
    return stimuli.only(~brief)


def without_interference(pulses: Pulses, name: str, usual_swing: float) -> Pulses:
    """A line that is not connected may still flicker, or pick up its neighbours."""
    is_small, is_smaller = 0 < pulses.swing < _LEAST_SWING, pulses.swing < _FAINT * usual_swing
    if pulses.swing and (is_small or is_smaller):
        fate = "They were left out" if is_small and is_smaller else "Check that it was connected"
        warn(f"the pulses of {name!r} are only {pulses.swing:.2g} high, and may be noise. {fate}.")
    return pulses.only(np.full(pulses.starts.size, not (is_small and is_smaller)))
