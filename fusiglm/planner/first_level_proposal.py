"""The first level that suits a study: of events, of phases, or of rest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from fusiglm.core.design.hrf_names import PRESETS
from fusiglm.core.design.movement import is_movement
from fusiglm.core.errors import InputError, Problems, listing, warn
from fusiglm.core.intake.event_rows import condition_names
from fusiglm.io.bids_names import split_extension
from fusiglm.io.images.recordings import TABLES, open_recording, read_mask
from fusiglm.io.studies.signal_tables import column_names
from fusiglm.io.studies.study import Run, with_role
from fusiglm.io.tables.table import is_time
from fusiglm.models.designs import read_phases
from fusiglm.models.frames import looks_centred
from fusiglm.planner.conditions import event_tables, modelled_rows
from fusiglm.planner.group_proposal import term
from fusiglm.planner.proposal_text import comment, distinct, toml
from fusiglm.planner.rig_proposal import FoundLines
from fusiglm.specs.settings import ColumnsSpec

# In seconds.
_LONGEST_MARK, _LONG_AFTER = 60.0, 300.0


def _is_centred(run: Run) -> bool:
    try:
        recording, mask = open_recording(run.main), run.files.get("mask")
        return looks_centred(recording, read_mask(mask, recording.grid, run.main) if mask else None)
    except InputError:  # The checks before a run will say what is wrong with the file.
        return False


def _phases(runs: Sequence[Run]) -> list[str]:
    """Return the names of the phases, if that is what the events of every run are."""
    names = []
    for run in runs:
        if not run.events:
            return []
        try:
            phases = read_phases(run.main, run.events, ColumnsSpec())
        except InputError:
            return []
        if not phases.last_minutes:
            return []
        names += list(phases.elapsed)
    return distinct(names)


def _warn_of_markers(runs: Sequence[Run]) -> None:
    """Warn if a long run's only event is brief, as the mark of an injection would be."""
    for run in (run for run in runs if run.events):
        with suppress(InputError):
            events = modelled_rows(run.events, ColumnsSpec())
            if len(events) != 1 or not events["duration"].iloc[0] < _LONGEST_MARK:
                continue
            end = open_recording(run.main).clocks()[0].times[-1]
            if end > events["onset"].iloc[0] + _LONG_AFTER:
                warn(
                    f"{run.files['events']}: its only event is brief, so it is modelled as a "
                    "stimulus. If it marks an injection, give it the duration of the drug's phase."
                )
                return


def _confounds(runs: Sequence[Run], lines: FoundLines | None, problems: Problems) -> list[str]:
    confounds = list(lines.others) if lines else []
    for path in dict.fromkeys(path for run in runs for path in run.confounds):
        with problems.gather():
            confounds += [name for name in column_names(path) if not is_time(name)]
    for path in dict.fromkeys(p for run in runs for p in with_role(run.files, "continuous")):
        with suppress(InputError):
            confounds += column_names(path)
    return distinct(confounds)


def _cleaning(runs: Sequence[Run], confounds: list[str], *, is_centred: bool) -> Iterator[str]:
    if is_centred and all(split_extension(run.main.name)[1] in TABLES for run in runs):
        # With no level and no speckle, only its shape could tell a flash from a response.
        yield "# censor_bursts = true"
    else:
        yield 'motion = "auto"  # corrects the runs that clearly move'
        yield "movement_confounds = true  # regresses out what is left of their movement"
        yield "censor_bursts = true  # flashes, bouts of clutter, and frames out of the plane"
    if confounds:
        yield comment(f"Confound columns: {listing(confounds, 60)}.")
        yield f"# confounds = {toml(confounds[:6])}"
        if wheels := list(filter(is_movement, confounds)):
            yield f"# movement_columns = {toml(wheels[:1])}  # instead, treated as movement"


def propose_rest(
    runs: Sequence[Run], lines: FoundLines | None, problems: Problems
) -> Iterator[str]:
    yield "\n[first_level]"
    confounds = _confounds(runs, lines, problems)
    yield from _cleaning(runs, confounds, is_centred=all(map(_is_centred, runs)))
    yield "# global_signal = true  # takes out arousal, but makes some correlations negative"
    yield "\n[connectivity]"
    yield comment(
        "The runs have no events, so every pair of regions is correlated. If they had a task, give "
        "them their events and run init again."
    )
    yield 'kind = "correlation"  # or "partial"'
    yield "# band = [0.01, 0.1]  # Hz"


def propose_first_level(
    runs: Sequence[Run], lines: FoundLines | None, problems: Problems
) -> Iterator[str]:
    conditions = list(lines.conditions) if lines else []
    for paths in [] if lines else event_tables(runs):
        with problems.gather():
            conditions += condition_names(modelled_rows(paths, ColumnsSpec()))
    conditions, confounds = distinct(conditions), _confounds(runs, lines, problems)
    yield "\n[first_level]"
    if phases := _phases(runs):
        conditions = phases
        yield comment(
            "These conditions last minutes, so each effect is the mean change over a phase from "
            "the time before the first. Only the test across animals can be trusted."
        )
        yield 'hrf_model = "phases"'
        yield "# phase_bins = 300  # seconds; also tests each bin of a phase"
        yield 'drift_model = "none"  # "polynomial" carries on the baseline\'s trend'
    else:
        yield comment(
            "shared learns one response function from all the animals, so a new animal changes it "
            "and refits all. To freeze it, copy group/*hrf.tsv with its .json, and write "
            '{ file = "hrf.tsv" }. auto learns each animal\'s own. A preset '
            f"({', '.join(PRESETS)}), fir, phases and none also work."
        )
        _warn_of_markers(runs)
        yield 'hrf_model = "shared"'
        yield 'effect = "height"  # the peak of the response to one event, whatever its timing'
        yield 'low_cutoff = "auto"  # drifts up to 0.01 Hz, or fewer if blocks are long'
    yield 'noise_model = "auto"'
    if is_centred := all(map(_is_centred, runs)):
        yield 'signal_scaling = "none"  # these data are centred, so they have no percent'
    else:
        yield 'signal_scaling = "percent"  # "none" for data that are centred or in dB'
    yield "# smoothing_fwhm = 0.3  # mm"
    yield from _cleaning(runs, confounds, is_centred=is_centred)
    if confounds:
        yield f"# regressors = {toml(confounds[:1])}  # instead, convolved and tested"
    if not phases:
        yield "# single_trials = true  # also an estimate of each event, for a decoder"
    yield "\n# [time_courses]  # each condition's response against the time from its onset"
    if not phases:
        yield "# window = [-5, 25]  # seconds"
    yield "\n[contrasts]"
    reference = "the baseline" if phases else "rest"
    yield comment(
        f"Conditions: {listing(conditions, 60)}. By default each is tested against {reference}."
    )
    if len(conditions) > 1:
        yield f"# difference = {toml(' - '.join(map(term, conditions[:2])))}"
        yield f"# any = {toml([term(name) for name in conditions[:12]])}  # a list is an F test"
