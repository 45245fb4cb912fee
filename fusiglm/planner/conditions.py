"""The conditions that a study's runs have, by name."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from fusiglm.core import limits
from fusiglm.core.design.events import check_names
from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.phases import bin_weights
from fusiglm.core.errors import InputError, Problems, listing, naming, notify, suggest, warn
from fusiglm.core.intake.event_rows import check_conditions, condition_names, modelled_events
from fusiglm.core.intake.labels import look_alike, nearest
from fusiglm.io.bids_names import is_continuous
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.studies.signal_tables import chosen_in, column_names
from fusiglm.io.studies.study import Run, Study
from fusiglm.io.tables.table import is_wild, matching
from fusiglm.specs.model import FirstLevelSection
from fusiglm.specs.settings import ColumnsSpec


def _phases(runs: Sequence[Run], first: FirstLevelSection, problems: Problems) -> list[list[str]]:
    """Return each run's phases but the baseline, with those of their bins that all runs reach."""
    from fusiglm.models.designs import read_phases

    each: list[dict[str, list[str]]] = [{} for _ in runs]
    for run, bins in zip(runs, each, strict=True):
        with problems.gather():
            if "events" in run.files:
                phases = read_phases(run.main, run.events, first)
                columns = list(dict(phases.columns(first.phase_bins)))
                bins |= {name: list(bin_weights(name, columns)) for name in phases.elapsed}
    tested = {}
    for name in dict.fromkeys(name for bins in each for name in bins):
        own = [bins[name] for bins in each if name in bins]
        common = [column for column in own[0] if all(column in columns for columns in own)]
        tested[name] = [name, *common]
        if rest := dict.fromkeys(c for columns in own for c in columns if c not in common):
            notify(f"only some runs reach the bins {listing(rest, 4)}, so they are not tested.")
    return [[column for name in bins for column in tested[name]] for bins in each]


def event_tables(runs: Iterable[Run]) -> list[tuple[Path, ...]]:
    """Return the files of each run's events, once for all the runs that share them."""
    return list(dict.fromkeys(tuple(run.events) for run in runs if run.events))


def _events(paths: Sequence[Path], columns: ColumnsSpec) -> pd.DataFrame:
    # The design gives these warnings, under its run's name.
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame(read_events(paths, columns.condition_column))


def modelled_rows(paths: Sequence[Path], columns: ColumnsSpec) -> pd.DataFrame:
    """Return the events that a run's design will have, without its warnings."""
    events = _events(paths, columns)
    with warnings.catch_warnings(action="ignore"), naming(paths[0]):
        return modelled_events(events, columns.conditions, columns.modulators)


def _check_spellings(each: Sequence[list[str]]) -> None:
    """Warn of conditions that runs spell differently. A design warns of those within its run."""
    for alike in look_alike(name for names in each for name in names):
        if not any(set(alike) <= set(names) for names in each):
            check_names(alike)


def responses_of(
    runs: Sequence[Run], first: FirstLevelSection, problems: Problems
) -> list[list[str]]:
    """Return the names of each run's conditions, convolved regressors and seeds."""
    if parse_hrf(first.hrf_model).name == "phases":
        each = _phases(runs, first, problems)
    else:
        found: dict[tuple[Path, ...], list[str]] = {}
        for paths in event_tables(runs):
            with problems.gather():
                found[paths] = condition_names(modelled_rows(paths, first))
        each = [list(found.get(tuple(run.events), ())) for run in runs]
    for run, names in zip(runs, each, strict=True):
        if len(names) > limits.REGRESSORS:
            raise InputError(
                f"{run.events[0]}: it has {len(names)} conditions, over the limit of "
                f"{limits.REGRESSORS} regressors. Check its column of conditions; for an estimate "
                "of each event, use single_trials."
            )
    _check_spellings(each)
    for run, names in zip(runs, each, strict=True):
        if first.regressors:
            with problems.gather():
                for path in run.confounds:
                    columns = column_names(path)
                    for pattern in first.regressors:
                        names += chosen_in(path, pattern, columns)
        names += first.seed_columns
    return each


def _warn_of_near_matches(headers: dict[Path, list[str]], chosen: list[str]) -> None:
    """Warn of a column that a wildcard misses, in a run that lacks one of nearly that name."""
    for path, names in headers.items():
        lacking = [name for name in chosen if name not in names]
        for name in names:
            if not lacking or name in chosen:
                continue
            is_own = not all(name in others for others in headers.values())
            if is_own and (meant := nearest(name, lacking, 0.85)):
                warn(f"{path.name}: the column {name!r} is not used. Other runs have {meant!r}.")


def check_choices(study: Study, first: FirstLevelSection) -> None:
    """Refuse a condition or a wildcard that no run at all has."""
    if first.conditions:
        tables = event_tables(study.runs)
        present = [name for paths in tables for name in condition_names(_events(paths, first))]
        with naming("[first_level]"):
            check_conditions(first.conditions, list(dict.fromkeys(present)))
    patterns = first.signal_patterns
    paths = [path for run in study.runs for path in run.confounds if not is_continuous(path)]
    if paths and (wild := list(filter(is_wild, patterns))):
        headers = {path: column_names(path) for path in paths}
        columns = list(dict.fromkeys(name for names in headers.values() for name in names))
        _warn_of_near_matches(headers, [n for each in patterns for n in matching(each, columns)])
        for pattern in wild:
            if not matching(pattern, columns):
                raise InputError(
                    f"{paths[0]}: no column matches {pattern!r}, here or in any other run. "
                    f"{suggest(pattern, columns)}"
                )
