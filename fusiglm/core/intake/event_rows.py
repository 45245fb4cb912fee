"""The rows of an events table that a design models, and its parametric modulators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, counted, listing, notify, suggest, warn
from fusiglm.core.intake.labels import likeness, look_alike, nearest

OFFSETS = ("offset", "end", "stop")
_CONDITIONS = ("trial_type", "condition", "cond", "type", "stimulus", "stim", "stim_type", "event")
_HEIGHTS = ("modulation", "amplitude", "weight", "intensity", "height")


def _numbers(events: pd.DataFrame, column: str) -> Floats:
    if column not in events:
        raise InputError(
            f"the events have no {column!r} column (found: {listing(events.columns)}). Add it."
        )
    if events[column].dtype.kind == "m":
        return np.asarray(events[column].dt.total_seconds(), dtype=np.float64)
    try:
        return np.asarray(events[column].to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        raise InputError(f"the events' {column!r} column must hold numbers.") from None


def _durations(events: pd.DataFrame, onset: Floats) -> Floats:
    offset = next((name for name in OFFSETS if name in events), None)
    if offset and "duration" not in events:
        return _numbers(events, offset) - onset
    return _numbers(events, "duration")


def _label(value: Any) -> str | None:
    return None if pd.isna(value) or str(value).lower() in ("", "n/a", "#n/a") else str(value)


def _warn_of_ignored(events: pd.DataFrame, rows: pd.DataFrame, used: Sequence[str]) -> None:
    """Name the columns that look as if they should have shaped the design."""
    for name in (str(name) for name in events.columns if name not in (*used, *OFFSETS)):
        values = events.loc[rows.index, name].dropna().astype(str)
        is_misspelt = "trial_type" not in events and nearest(name, ["trial_type"])
        if not is_misspelt and not (values.groupby(rows["trial_type"]).nunique() > 1).any():
            continue
        is_text = pd.to_numeric(values, errors="coerce").isna().any()
        # Without names, any text that repeats may be them.
        repeats = is_text and "trial_type" not in events and values.duplicated().any()
        is_condition = likeness(name) in ("condition", "trialtype") and is_text
        if repeats or is_condition or ("trial_type" not in events and nearest(name, _CONDITIONS)):
            warn(
                f"the events' column {name!r} is not used, so its values "
                f"{listing(dict.fromkeys(values), 4)} were pooled. To tell them apart, set "
                f"condition_column = {name!r}, or name it trial_type."
            )
        elif not is_text and nearest(name, _HEIGHTS, 0.8):
            warn(
                f"the events' column {name!r} is not used, so all events count the same. List it "
                "in modulators, or name it modulation to scale the response by it."
            )


def _complete(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows that BIDS allows to be without an onset, a name or a duration."""
    for column, what in {"onset": "onset", "trial_type": "condition name"}.items():
        if (lacking := rows[column].isna()).any():
            notify(f"{counted(lacking.sum(), 'event')} had no {what}, and so went unused.")
            rows = rows[~lacking]
    return rows


def _with_durations(rows: pd.DataFrame) -> pd.DataFrame:
    lacking, remedy = rows["duration"].isna(), "For an impulse, give a duration of 0."
    if lacking.any() and lacking.all():
        raise InputError(f"no event has a duration. {remedy}")
    if lacking.any():
        names = listing(dict.fromkeys(rows["trial_type"][lacking]), 6)
        warn(
            f"{counted(lacking.sum(), 'event')} of {names} had no duration, and so went unused. "
            f"{remedy}"
        )
    return rows[~lacking]


def _chosen(rows: pd.DataFrame, conditions: Sequence[str]) -> pd.DataFrame:
    present, wanted = list(dict.fromkeys(rows["trial_type"])), rows["trial_type"].isin(conditions)
    if absent := [name for name in conditions if name not in present]:
        notify(f"this run has no {listing(absent)} of conditions. {suggest(absent[0], present)}")
    if others := [name for name in present if name not in conditions]:
        notify(f"the events of {listing(others)} are not among conditions, and count as rest.")
    for alike in look_alike([*conditions, *others]):
        if alike[0] in conditions and alike[-1] in others:
            warn(
                f"{alike[-1]!r} is not modelled, but {alike[0]!r} is. If they are one, spell it so."
            )
    return rows[wanted]


def _check_values(rows: pd.DataFrame) -> None:
    has_duration = rows["duration"].between(0, np.inf, inclusive="left")
    faults = {
        "an onset that is not finite": np.isinf(rows["onset"]),
        "a duration that is negative or not finite (use 0 for an impulse)": ~has_duration,
        "no modulation (use 1 for none)": ~np.isfinite(rows["modulation"]),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            raise InputError(f"event {faulty.idxmax() + 1} has {fault}. Correct that row.")


def _modulated(rows: pd.DataFrame, values: Floats, column: str) -> list[pd.DataFrame]:
    """Return each condition again, scaled by a column less its mean in that condition."""
    tables = []
    for name, own in rows.groupby("trial_type", sort=False):
        known = own[np.isfinite(values[own.index])]
        heights = values[known.index]
        if not heights.size or not np.ptp(heights):
            notify(f"{column!r} does not vary within {name!r}, so it does not modulate it.")
            continue
        if len(known) < len(own):
            notify(
                f"{counted(len(own) - len(known), 'event')} of {name!r} got the mean {column!r}."
            )
        centred = known["modulation"] * (heights - heights.mean())
        tables.append(known.assign(trial_type=f"{name}_by_{column}", modulation=centred))
    return tables


def modelled_events(
    events: pd.DataFrame,
    conditions: Sequence[str] | None = None,
    modulators: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return the `onset`, `duration`, `trial_type` and `modulation` of each event to model."""
    if not isinstance(events, pd.DataFrame):
        raise TypeError(f"events must be a pandas DataFrame, not {type(events).__name__}.")
    events = events.reset_index(drop=True)
    conditions, modulators = ([n] if isinstance(n, str) else n for n in (conditions, modulators))
    onset = _numbers(events, "onset")
    labels = events["trial_type"] if "trial_type" in events else ["event"] * len(events)
    rows = pd.DataFrame(
        {
            "onset": onset,
            "duration": _durations(events, onset),
            "trial_type": pd.Series([_label(value) for value in labels], dtype=object),
            "modulation": _numbers(events, "modulation") if "modulation" in events else 1.0,
        }
    )
    rows = _complete(rows)
    rows = _with_durations(rows if conditions is None else _chosen(rows, conditions))
    _check_values(rows)
    _warn_of_ignored(events, rows, [*rows.columns, *(modulators or ())])
    tables = [rows]
    for column in modulators or ():
        if column not in events:
            known = map(str, events.columns)
            raise InputError(f"the events have no modulator {column!r}. {suggest(column, known)}")
        added = _modulated(rows, _numbers(events, column), column)
        if taken := {t["trial_type"].iloc[0] for t in added} & set(rows["trial_type"]):
            raise InputError(f"{listing(taken)} would also name a modulator. Rename the condition.")
        tables += added
    return pd.concat(tables) if len(tables) > 1 else rows


def condition_names(events: pd.DataFrame | None) -> list[str]:
    """Return every name in a table, whether or not it is modelled."""
    if not isinstance(events, pd.DataFrame):
        return []
    if "trial_type" not in events:
        return ["event"]
    return [name for name in dict.fromkeys(map(_label, events["trial_type"])) if name]


def check_conditions(conditions: Sequence[str] | None, present: Sequence[str]) -> None:
    """Refuse a chosen condition that none of the runs has."""
    wanted = [conditions] if isinstance(conditions, str) else conditions or ()
    for name in wanted:
        if name not in present:
            raise InputError(
                f"conditions names {name!r}, which no events have. {suggest(name, present)}"
            )
