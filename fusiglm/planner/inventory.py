"""A few lines on what a study holds, and on what its analysis leaves out."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from fusiglm.core.errors import InputError, counted, listing, notify, warn
from fusiglm.io.bids_names import raw_dataset
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.stored.record import Inventory
from fusiglm.io.studies.names import title
from fusiglm.io.studies.spaces import REGIONS_TOO
from fusiglm.io.studies.study import Run, Study, Unused
from fusiglm.io.studies.unused_files import preprocessed
from fusiglm.planner.conditions import modelled_rows
from fusiglm.specs.model import FirstLevelSection, ModelSpec

_MOST_WARNINGS, _MOST_CONDITIONS = 20, 12


def _range(values: Iterable[float]) -> str:
    ordered = sorted(values)
    low, high = (f"{end:.4g}" if end < 1e4 else f"{end:.0f}" for end in (ordered[0], ordered[-1]))
    return low if low == high else f"{low} to {high}"


def _timing(runs: Sequence[Run]) -> str:
    clocks = []
    for run in runs:
        with suppress(InputError):
            clocks.append(open_recording(run.main).clocks()[0])
    if not clocks:
        return ""
    rates, frames = _range(1 / c.step for c in clocks), _range(c.times.size for c in clocks)
    return f" at {rates} Hz, of {frames} frames ({_range(c.times.size * c.step for c in clocks)} s)"


def _events(runs: Sequence[Run], first: FirstLevelSection) -> Iterator[str]:
    counts = []
    for run in (run for run in runs if run.events):
        with suppress(InputError):
            counts.append(Counter(modelled_rows(tuple(run.events), first)["trial_type"]))
    names = list(dict.fromkeys(name for each in counts for name in each))
    shown = [f"{name!r} {_range(each[name] for each in counts)}" for name in names]
    if len(shown) > _MOST_CONDITIONS:
        shown[_MOST_CONDITIONS:] = [f"and {len(shown) - _MOST_CONDITIONS} more conditions"]
    if shown:
        yield f"Events per run: {', '.join(shown)}."


def _labels(subjects: Sequence[str]) -> str:
    """Give labels that count up as a range, and list any others."""
    parts = [re.fullmatch(r"(.*?)(\d{1,9})", label) for label in subjects]
    offsets = {part and (part[1], int(part[2]) - place) for place, part in enumerate(parts)}
    if len(subjects) > 2 and len(offsets) == 1 and None not in offsets:
        return f"{subjects[0]} to {subjects[-1]}"
    return listing(subjects)


def _holdings(study: Study, model: ModelSpec) -> Iterator[str]:
    for runs in study.analyses():
        if model.regions_beside_voxels and REGIONS_TOO.items() <= runs[0].entities.items():
            continue
        subjects = list(dict.fromkeys(run.subject for run in runs))
        place = title(dict(runs[0].analysis))
        animals = f"{counted(len(subjects), 'animal')} ({_labels(subjects)})"
        start = f"{place}: {animals}" if place else animals
        if study.of_maps or model.first_level is None:
            yield f"{start}, {counted(len(runs), 'map')}."
        else:
            yield f"{start}, {counted(len(runs), 'run')}{_timing(runs)}."
            yield from _events(runs, model.first_level)


def _logs(clocks: Sequence[Mapping[str, float]]) -> Iterator[str]:
    if clocks:
        offsets, drifts = (_range(each[key] for each in clocks) for key in ("Offset", "DriftPPM"))
        yield f"The scans start {offsets} s into their logs, whose clocks run {drifts} ppm fast."


def _sources(study: Study) -> Iterator[str]:
    if not study.path.is_dir():
        return
    if raw := raw_dataset(study.path):
        yield f"This is a derivative. Events, sidecars and participants also come from {raw}."
    elif others := [path.relative_to(study.path).as_posix() for path in preprocessed(study.path)]:
        text = (
            f"the raw recordings are analysed, not those in {listing(others)}. For those, give "
            "that folder as the study."
        )
        notify(text)
        yield text[0].upper() + text[1:]


def take_inventory(
    study: Study,
    model: ModelSpec,
    unused: Sequence[Unused],
    clocks: Sequence[Mapping[str, float]] = (),
) -> Inventory:
    """Describe a study, and warn of what is left out of it but looks meant to be in."""
    doubtful = [each for each in unused if each.warns]
    for each in doubtful[:_MOST_WARNINGS]:
        warn(str(each))
    if len(doubtful) > _MOST_WARNINGS:
        warn(f"{len(doubtful) - _MOST_WARNINGS} more things are not used. The report lists them.")
    sources = list(_sources(study))
    # The steps give these warnings, each under its own name.
    with warnings.catch_warnings(action="ignore"):
        holdings = list(_holdings(study, model))
    left_out: dict[str, list[str]] = {}
    for each in sorted(unused, key=lambda each: not each.warns):
        left_out.setdefault(each.why, []).append(each.what)
    return Inventory(holdings=[*holdings, *_logs(clocks), *sources], left_out=left_out)
