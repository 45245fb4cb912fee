"""The responses among the columns of a ready-made design, guessed unless they are named."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.decisions import AdaptiveStep, Decision, Switches
from fusiglm.core.design.roles import Responses, condition_of, find_responses
from fusiglm.core.preparation.notes import DesignNotes

STEP = AdaptiveStep(
    "column_roles",
    measure="columns that were taken for responses",
    methods="the responses among the design's columns were told from the confounds by their form",
)


def assign_roles(
    names: Sequence[str],
    design: Floats,
    notes: DesignNotes | None,
    conditions: Sequence[str] | None,
    switches: Switches,
) -> tuple[Responses, Decision | None]:
    """Use what the notes of a built design, or the user's `conditions`, say. Guess the rest."""
    named = {*(notes.stimuli if notes else ()), *(conditions or ())}
    nuisance = set(notes.nuisance if notes else ()) - named
    unknown = [name for name in names if not {name, condition_of(name)} & (named | nuisance)]
    if notes and notes.baseline:
        unknown = []  # The bins of a phase have names of their own.
    if conditions is not None:
        nuisance, unknown = nuisance | set(unknown), []
    responses = find_responses(names, design, named, nuisance)
    guessed = [names[index] for index in responses.whole if names[index] in unknown]
    decision = STEP.decide(switches, len(guessed), 0)
    if guessed and not decision.fired:
        responses, guessed = find_responses(names, design, named, {*nuisance, *unknown}), []
    varying = [name for name, size in zip(names, np.ptp(design, axis=0), strict=True) if size]
    confounds = [name for name in varying if name in unknown and name not in guessed]
    found = {"Responses": guessed, "Confounds": confounds}
    return responses, replace(decision, found=found) if unknown else None
