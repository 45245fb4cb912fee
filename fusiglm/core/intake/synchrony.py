"""A log's clock set against the frames', by the pulses that the scanner sends for each frame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, counted, notify, warn

_NEAR = 0.2  # of a frame's interval: how far a pulse may be from its frame
_JITTER = 0.05  # the same, without a warning
_MOST_FAULTS = 0.05  # the share of the pulses that may be lost, and that may be extra
# By how much the clocks' rates may differ without a warning, and at all.
_DOUBTFUL, _IMPOSSIBLE = 0.005, 0.25


@dataclass(frozen=True)
class Synchrony:
    offset: float = 0.0  # the log's time when the frames' is zero
    rate: float = 1.0  # the log's seconds in one of the frames'
    lost: int = 0  # frames without a pulse
    extra: int = 0  # pulses without a frame
    error: float = 0.0  # how far the pulses are from their frames at worst, in seconds

    def on_frames(self, times: Floats) -> Floats:
        return (times - self.offset) / self.rate


def _through(pulses: Floats, frames: Floats) -> Synchrony:
    slope, start = np.polyfit(frames - frames[0], pulses - pulses[0], 1)
    return Synchrony(float(pulses[0] + start - slope * frames[0]), float(slope))


def _on_the_beat(pulses: Floats) -> Floats:
    """Drop the pulses that are no whole number of periods from most of their neighbours."""
    intervals = np.diff(pulses)
    period = intervals[np.abs(intervals / np.median(intervals) - 1) < 0.25]
    if pulses.size < 8 or not period.size:
        return pulses
    padded = np.pad(pulses, 3, constant_values=np.nan)
    beats = (
        np.array([padded[n : n + pulses.size] - pulses for n in (0, 1, 2, 4, 5, 6)]) / period.mean()
    )
    agree = (np.abs(beats - np.rint(beats)) < 0.75 * _NEAR) & (np.abs(beats) > 0.5)
    return np.asarray(pulses[2 * agree.sum(axis=0) >= np.isfinite(beats).sum(axis=0)])


def _without_strays(pulses: Floats) -> Floats:
    """Drop the pulses at either end that stand apart from the rest."""
    if not (intervals := np.diff(pulses)).size:
        return pulses
    close = np.flatnonzero(intervals <= 1.5 * np.median(intervals))
    return pulses[close[0] : close[-1] + 2]


def _matched(guess: Synchrony, pulses: Floats, frames: Floats, step: float) -> Synchrony | None:
    """Refit a guess to the pulse nearest each frame, if nearly all of both are then paired."""
    for _ in range(2):
        mapped = guess.on_frames(pulses)
        nearest = np.searchsorted((mapped[1:] + mapped[:-1]) / 2, frames)
        paired = np.abs(mapped[nearest] - frames) < _NEAR * step
        if (lost := int(np.sum(~paired))) > max(_MOST_FAULTS * frames.size, 1) or paired.sum() < 2:
            return None
        guess = _through(pulses[nearest[paired]], frames[paired])
    within = np.sum((mapped > frames[0] - step / 2) & (mapped < frames[-1] + step / 2))
    # The scanner may have sent pulses for frames that it did not store.
    dropped = np.clip(np.rint(np.diff(frames) / step) - 1, 0, 4).sum()
    if within - paired.sum() > max(_MOST_FAULTS * frames.size, 2) + dropped:
        return None
    # Frames that lack pulses here, and pulses left over at an end, may as well be a pause.
    beyond = np.minimum(np.abs(mapped - frames[0]), np.abs(mapped - frames[-1])) < 1.2 * step
    goes_on = beyond & ((mapped < frames[0] - 0.8 * step) | (mapped > frames[-1] + 0.8 * step))
    if (
        goes_on.any()
        and not paired[np.argmax(paired) : frames.size - np.argmax(paired[::-1])].all()
    ):
        return None
    errors = np.abs(guess.on_frames(pulses[nearest[paired]]) - frames[paired])
    return Synchrony(
        guess.offset,
        guess.rate,
        lost,
        int(pulses.size - paired.sum()),
        float(np.quantile(errors, 0.98)),
    )


def _guesses(
    pulses: Floats, frames: Floats, step: float, anchor: str | None
) -> Iterator[tuple[Floats, Synchrony]]:
    """Yield the pulses that may be the frames', with the clock that their ends would give."""
    each, rest = divmod(pulses.size, frames.size)
    # A scanner may send a pulse for each slice.
    for own in ([pulses[::each]] if each and not rest else []) + [pulses]:
        clean = _on_the_beat(own)
        for some in (clean, own, _without_strays(clean)):
            if some.size > 1:
                yield own, _through(some[[0, -1]], frames[[0, -1]])
    if anchor and clean.size > 1:
        beats = np.append(0, np.cumsum(np.rint(np.diff(clean) / np.median(np.diff(clean)))))
        slots = np.append(0, np.cumsum(np.rint(np.diff(frames) / step)))
        rate = (
            np.polyfit(beats, clean - clean[0], 1)[0] / np.polyfit(slots, frames - frames[0], 1)[0]
        )
        end = 0 if anchor == "first" else -1
        yield pulses, Synchrony(float(clean[end] - rate * frames[end]), float(rate))


def _remedy(pulses: Floats, frames: Floats, anchor: str | None) -> str:
    if pulses.size == frames.size:
        differences = np.diff(pulses) - np.diff(frames)
        at = int(np.abs(differences).argmax())
        return (
            f"After frame {at + 1} the pulses wait {np.diff(pulses)[at]:.4g} s, and the frames "
            f"{np.diff(frames)[at]:.4g} s. Give the recording its true times: a trial_period, or "
            "VolumeTiming in a sidecar."
        )
    check = "Check that it is this run's log, and that the line pulses once for each frame."
    if anchor or pulses.size < (1 - _MOST_FAULTS) * frames.size:
        return check
    return (
        f"{check} If the pulses stop early or go on, set anchor = 'first'; if they start late or "
        "early, 'last'."
    )


def synchronise(
    pulses: Floats, frames: Floats, name: str, anchor: str | None = None, sample: float = 0.0
) -> Synchrony:
    """Match the starts of a line's pulses to those of the frames.

    A pulse too few or too many at either end leaves the match in doubt by a frame, so `anchor`
    must then say whether the "first" or the "last" pulse is that frame's.
    `sample` is the log's step.
    """
    step = float(np.median(np.diff(frames)))
    guesses = _guesses(pulses, frames, step, anchor) if pulses.size > 1 else iter(())
    found = next(filter(None, (_matched(guess, own, frames, step) for own, guess in guesses)), None)
    if found is None:
        raise InputError(
            f"the line {name!r} has {pulses.size} pulses, but the recording has {frames.size} "
            f"frames, and they cannot be matched. {_remedy(pulses, frames, anchor)}"
        )
    if abs(found.rate - 1) > _DOUBTFUL:
        rates = (
            f"the pulses of {name!r} come at {1 / (step * found.rate):.4g} Hz, but the recording's "
            f"frames at {1 / step:.4g} Hz."
        )
        if abs(found.rate - 1) > _IMPOSSIBLE:
            raise InputError(
                f"{rates} Correct the recording's rate, or the unit of the log's times."
            )
        warn(f"{rates} The events are at the right frames, but check the recording's rate.")
    if found.error > sample + _JITTER * step:
        warn(
            f"the pulses of {name!r} are up to {found.error:.2g} s from a steady clock, as when "
            "the scanner stalls, and the onsets may be as far off. Give the frames' true times."
        )
    if found.lost or found.extra:
        notify(
            f"{counted(found.lost, 'frame')} had no pulse in {name!r}, and "
            f"{counted(found.extra, 'pulse')} no frame."
        )
    return found
