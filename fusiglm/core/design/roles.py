"""Which columns of a design are responses, and which are drifts or confounds."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fusiglm.core.arrays import Floats, Indices

_COMPANIONS = ("_derivative", "_dispersion")
_DELAY = re.compile(r"(.*)_delay_(-?\d+)")
_NUISANCE = re.compile(
    r"(cosine|poly|drift|segment|confound|(._)?comp_?cor|trans|rot|motion_outlier)_?(\d+|[xyz])(_.*)?"
    r"|(outside_phases|global_signal|framewise_displacement|(std_)?dvars)(_.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Responses:
    """Which columns of a design model responses."""

    main: Indices  # one per condition; for FIR, its last delay
    whole: Indices  # those, and their derivatives or other delays
    owners: Indices  # the place in `main` of each of those
    shaped: bool  # whether they assume a shape, which FIR does not

    def contrasts(self, n_columns: int) -> Floats:
        """Return a row of weights for each condition: its own column, or the sum of its delays."""
        rows = np.zeros((self.main.size, n_columns))
        if self.shaped:
            rows[np.arange(self.main.size), self.main] = 1
        else:
            rows[self.owners, self.whole] = 1
        return rows

    def labels(self, names: Sequence[str]) -> list[str]:
        own = [names[index] for index in self.main]
        return own if self.shaped else [_DELAY.sub(r"\1", name) for name in own]


def _is_trend(column: Floats) -> bool:
    power = fft.dct(column)[1:] ** 2
    return bool(max(power.max(), power[:3].sum()) >= 0.99 * power.sum())


def _looks_computed(column: Floats) -> bool:
    """Tell a response, which has no noise, from a measured confound, a drift or a spike."""
    steps = np.diff(column)
    if column.size < 8 or np.count_nonzero(column != np.median(column)) < 2:
        return False
    still = np.abs(steps) <= 1e-7 * np.ptp(column)
    if np.mean(still[1:] & still[:-1]) > 0.1:
        return True
    if _is_trend(column):
        return False
    starts_at_rest = not column[0] and column.min() > -0.5 * column.max()
    # For a random walk this ratio is 20, and for white noise 35.
    smooth = np.sum(np.diff(steps, 3) ** 2) < 4 * np.sum(steps**2)
    return bool(starts_at_rest or smooth or (still[1:] & still[:-1]).any())


def _rests_and_rises(column: Floats) -> bool:
    """Say whether a column leaves an exact level of rest, mostly in one direction, and returns.

    No measured signal does that. Steps and spikes, which have only two values, do not count.
    """
    still = np.abs(np.diff(column)) <= 1e-7 * np.ptp(column)
    resting = np.flatnonzero(still[1:] & still[:-1])
    if not resting.size or np.unique(column).size <= 2 or _is_trend(column):
        return False
    # A confound that was set to zero in censored frames lies on both sides of that level.
    lesser, greater = sorted([column[resting[0]] - column.min(), column.max() - column[resting[0]]])
    return bool(lesser < 0.35 * greater)


def _is_response(name: str, column: Floats) -> bool:
    """Guess a column's role. The usual name of a confound counts only if the values leave doubt."""
    return _rests_and_rises(column) if _NUISANCE.fullmatch(name) else _looks_computed(column)


def _fir_columns(names: Sequence[str], design: Floats, conditions: Collection[str]) -> set[str]:
    """Return the columns that are named as FIR delays, and are indeed delayed copies."""
    families: dict[str, dict[int, int]] = {}
    for index, name in enumerate(names):
        if (delay := _DELAY.fullmatch(name)) and name not in conditions:
            families.setdefault(delay[1], {})[int(delay[2])] = index
    found = set()
    for stem, places in families.items():
        first, second = (sorted(places) * 2)[:2]
        pair = design[:, [places[first], places[second]]]
        pair = pair - np.median(pair, axis=0)
        later = pair[second - first :, 1]
        earlier = pair[: later.size, 0]
        if stem in conditions or earlier @ later >= 0.5 * max(earlier @ earlier, later @ later):
            found |= {names[index] for index in places.values()}
    return found


def condition_of(name: str) -> str:
    """Return a column's name without the ending of a derivative or an FIR delay."""
    return re.sub(r"_(derivative|dispersion|delay_-?\d+)$", "", name)


def find_responses(
    names: Sequence[str], design: Floats, conditions: Collection[str], nuisance: Collection[str]
) -> Responses:
    """Find the columns of `conditions`, and any others that look like responses."""
    main: dict[str, int] = {}
    owners: dict[int, str] = {}
    latest: dict[str, int] = {}
    shaped, of_fir = False, _fir_columns(names, design, conditions)
    for index, name in enumerate(names):
        column, stem = design[:, index], condition_of(name)
        if name in nuisance or not np.ptp(column):
            continue
        if name in of_fir:
            owners[index], delay = stem, int(name.rpartition("_")[2])
            if delay >= latest.setdefault(stem, delay):
                main[stem], latest[stem] = index, delay
        elif name.endswith(_COMPANIONS) and stem in main and name not in conditions:
            owners[index] = stem
        elif name in conditions or _is_response(name, column):
            main[name], owners[index], shaped = index, name, True
    places = {name: place for place, name in enumerate(main)}
    return Responses(
        main=np.array([*main.values()], np.intp),
        whole=np.array([*owners], np.intp),
        owners=np.array([places[name] for name in owners.values()], np.intp),
        shaped=shaped,
    )
