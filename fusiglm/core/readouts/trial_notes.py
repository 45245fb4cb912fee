"""The events of a design, described so that each can be estimated on its own."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fusiglm.core.design.clock import Clock
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.matrix import Recipe
from fusiglm.core.errors import FusiglmWarning, InputError
from fusiglm.core.intake.event_rows import modelled_events
from fusiglm.core.preparation.notes import TrialNotes


def describe_trials(
    events: pd.DataFrame,
    conditions: Sequence[str] | None,
    modulators: Sequence[str] | None,
    method: str,
    recipe: Recipe,
    clock: Clock,
) -> TrialNotes | None:
    choice = parse_hrf(recipe.hrf_model)
    if choice.name in ("fir", "phases"):
        raise InputError(
            f"single_trials needs a response of one shape, unlike hrf_model {choice.name!r}. "
            "Use 'auto', or name an HRF."
        )
    with warnings.catch_warnings(action="ignore", category=FusiglmWarning):
        # The design has given these warnings. A modulator's rows repeat the labels of their events.
        rows = modelled_events(events, conditions, modulators)
    own = rows[~rows.index.duplicated()]
    if own.empty:
        return None
    table = events.reset_index(drop=True).loc[own.index]
    known = {name: own[name] for name in ("onset", "duration", "trial_type")}
    table = table.drop(columns=list(known), errors="ignore").astype(object)
    others = {str(name): column.where(column.notna(), None) for name, column in table.items()}
    heights = {
        str(name): some["modulation"].reindex(own.index, fill_value=0.0).to_numpy(np.float64)
        for name, some in rows.groupby("trial_type", sort=False)
    }
    kernel = None
    if choice.convolves:
        kernel = hrf_kernels(recipe.hrf_model, clock.step, recipe.oversampling)[0]
    return TrialNotes(
        method=method,
        table={name: column.tolist() for name, column in (known | others).items()},
        onsets=own["onset"].to_numpy(np.float64),
        durations=own["duration"].to_numpy(np.float64),
        heights=heights,
        kernel=kernel,
        spacing=clock.step / recipe.oversampling,
        earliest=float(clock.times[0] + recipe.min_onset),
    )
