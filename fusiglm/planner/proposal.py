"""The model that suits what a study holds, as a commented model file."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from fusiglm.core.design.hrf_names import PRESETS
from fusiglm.core.design.movement import is_movement
from fusiglm.core.errors import InputError, Problems, listing, warn
from fusiglm.core.intake.event_rows import condition_names
from fusiglm.io.bids_names import ARRAYS, split_extension
from fusiglm.io.images.recordings import TABLES, open_recording, read_mask
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.registrations import find_registration
from fusiglm.io.studies.signal_tables import column_names
from fusiglm.io.studies.study import CONDITION, Run, Study, group_by, with_role
from fusiglm.io.tables.table import is_time
from fusiglm.models.designs import read_phases
from fusiglm.models.frames import looks_centred
from fusiglm.models.spaces.anatomy import early_mean
from fusiglm.models.spaces.estimating import checked_vessels
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.pooling import misalignment_of
from fusiglm.planner.conditions import event_tables, modelled_rows
from fusiglm.planner.group_proposal import propose_group, term
from fusiglm.planner.rig_proposal import FoundArray, FoundLines, find_array, find_lines
from fusiglm.specs.settings import ColumnsSpec

# In seconds.
_LONGEST_MARK, _LONG_AFTER = 60.0, 300.0


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return textwrap.fill(text, 98, initial_indent="# ", subsequent_indent="# ")


def _distinct(values: Iterable[str | None]) -> list[str]:
    return [value for value in dict.fromkeys(values) if value]


def _why_to_align(runs: Sequence[Run]) -> str | None:
    """Say what shows that the runs are not aligned, if they can be."""
    if any({"effect", "regions", "transform"} & run.files.keys() for run in runs):
        return None
    if len(runs) > 1 and any(split_extension(run.main.name)[1] in ARRAYS for run in runs):
        return "a rig's arrays are not aligned"
    anatomies = {}
    try:
        for run in runs:
            recording = open_recording(run.main)
            anatomies[id(run)] = recording.grid, early_mean(recording)
            checked_vessels(Image(recording.source, recording.grid), anatomies[id(run)][1])
    except InputError:  # The checks before a run will say if anything is wrong with the file.
        return None
    for pooled in group_by(runs, lambda run: run.analysis).values():
        own = [anatomies[id(run)] for run in pooled]
        if not all(grid.holds_same_voxels(own[0][0]) for grid, _ in own):
            return "their grids differ"
        if apart := misalignment_of(own).largest_mm:
            return f"they lie up to {apart:.2g} mm apart"
    return None


def _inputs(study: Study, usable: Sequence[Run]) -> Iterator[str]:
    yield "\n[inputs]"
    tasks, chosen = (
        _distinct(r.entities.get("task") for r in runs) for runs in (study.runs, usable)
    )
    if tasks:
        skipped = [task for task in tasks if task not in chosen]
        without = f" Without events: {listing(skipped)}." if skipped else ""
        yield _comment(f"Tasks: {listing(tasks)}.{without}")
    if chosen and all("task" in run.entities for run in usable):
        yield f"task = {_toml(chosen[0] if len(chosen) == 1 else chosen)}"
    for key in _distinct(key for run in usable for key, _ in run.analysis if key != "task"):
        if len(labels := _distinct(run.entities.get(key) for run in usable)) > 1:
            yield f"# {key} = {_toml(labels)}  # each is analysed apart"
    yield '# exclude = ["sub-03", "sub-05_run-2"]'
    if not study.of_maps:
        yield "# exclude_if = { censored = 0.25 }  # limits on the columns of quality.tsv"
    or_auto = "" if study.of_maps else ', or "auto"'
    yield f'# mask = "mask.nii.gz"  # relative to this file{or_auto}'
    if found := find_registration(replace(study, runs=tuple(usable))):
        yield f"template = {_toml(str(found.template))}"
        chain, flags = found.transforms, found.inverted
        yield f"transform = {_toml(chain if len(chain) > 1 else chain[0])}"
        if any(flags):
            yield f"invert_transform = {_toml(flags if len(flags) > 1 else True)}"
    elif reason := _why_to_align(usable):
        yield f'template = "auto"  # built from the animals, since {reason}'
        yield 'transform = "auto"'
    else:
        yield f'# template = "template.nii.gz"  # to align the animals on{or_auto}'
        if any("transform" in run.files for run in usable):
            yield "# The table's transforms are applied only once a template is named."
        else:
            yield '# transform = "sub-{subject}_xfm.h5"  # from the template to each animal'
    if found and found.atlas:
        yield f"# regions = {_toml(str(found.atlas))}"
        yield '# analyse = "both"  # regions and voxels; "voxels" only names the clusters'
    elif not study.of_maps:
        yield '# regions = "sub-{subject}_dseg.nii.gz"  # analyse region means instead of voxels'
        yield '# region_names = "dseg.tsv"  # with the columns index and name'


def _recordings(found: FoundArray) -> Iterator[str]:
    yield "\n[recordings]"
    others = f" The file also has {listing(found.others, 8)}." if found.others else ""
    yield _comment(
        f"This array has the shape {found.shape}.{others} The next three cannot be known from it, "
        "so fill them in and remove their #."
    )
    yield f"variable = {_toml(found.name)}"
    yield '# axes = ""  # as in "y,x,t": x across the probe, y in depth, z across slices'
    yield "# rate = 0  # frames per second"
    yield "# voxel_size = []  # in mm: x, y and z"


def _triggers(found: FoundLines, runs: Sequence[Run]) -> Iterator[str]:
    yield "\n[triggers]"
    pairs = (f"{_toml(name)} = {_toml(line)}" for name, line in found.conditions.items())
    yield f"conditions = {{ {', '.join(pairs)} }}"
    if found.frames or found.clocks:
        yield _comment(f"Lines that pulse steadily: {listing(found.clocks)}.")
        yield f"frames = {_toml(found.frames or '?')}  # the one that marks each frame"
    else:
        yield "# frames = \"frame_ttl\"  # without it, the log's times are taken to be the frames'"
    if not found.is_timed:
        yield "# rate = 0  # the log has no times, so give its samples per second"
    if any(run.confounds for run in runs):
        yield "# signals = true  # if the confounds' times are on the log's clock; else false"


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
    return _distinct(names)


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


def _first_level(
    runs: Sequence[Run], lines: FoundLines | None, problems: Problems
) -> Iterator[str]:
    conditions, confounds = (list(lines.conditions), list(lines.others)) if lines else ([], [])
    for paths in [] if lines else event_tables(runs):
        with problems.gather():
            conditions += condition_names(modelled_rows(paths, ColumnsSpec()))
    for path in dict.fromkeys(path for run in runs for path in run.confounds):
        with problems.gather():
            confounds += [name for name in column_names(path) if not is_time(name)]
    for path in dict.fromkeys(p for run in runs for p in with_role(run.files, "continuous")):
        with suppress(InputError):
            confounds += column_names(path)
    conditions, confounds = _distinct(conditions), _distinct(confounds)
    yield "\n[first_level]"
    if phases := _phases(runs):
        conditions = phases
        yield _comment(
            "These conditions last minutes, so each effect is the mean change over a phase from "
            "the time before the first. Only the test across animals can be trusted."
        )
        yield 'hrf_model = "phases"'
        yield "# phase_bins = 300  # seconds; also tests each bin of a phase"
        yield 'drift_model = "none"  # "polynomial" carries on the baseline\'s trend'
    else:
        yield _comment(
            "shared learns one response function from all the animals, so a new animal changes it "
            "and refits all. To freeze it, copy group/*_hrf.tsv with its .json, and write "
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
    if is_centred and all(split_extension(run.main.name)[1] in TABLES for run in runs):
        # With no level and no speckle, only its shape could tell a flash from a response.
        yield "# censor_bursts = true"
    else:
        yield 'motion = "auto"  # corrects the runs that clearly move'
        yield "movement_confounds = true  # regresses out what is left of their movement"
        yield "censor_bursts = true  # flashes, bouts of clutter, and frames out of the plane"
    if confounds:
        yield _comment(f"Confound columns: {listing(confounds, 60)}.")
        yield f"# confounds = {_toml(confounds[:6])}"
        yield f"# regressors = {_toml(confounds[:1])}  # instead, convolved and tested"
        if wheels := list(filter(is_movement, confounds)):
            yield f"# movement_columns = {_toml(wheels[:1])}  # instead, treated as movement"
    if not phases:
        yield "# single_trials = true  # also an estimate of each event, for a decoder"
    yield "\n# [time_courses]  # each condition's response against the time from its onset"
    if not phases:
        yield "# window = [-5, 25]  # seconds"
    yield "\n[contrasts]"
    reference = "the baseline" if phases else "rest"
    yield _comment(
        f"Conditions: {listing(conditions, 60)}. By default each is tested against {reference}."
    )
    if len(conditions) > 1:
        yield f"# difference = {_toml(' - '.join(map(term, conditions[:2])))}"
        yield f"# any = {_toml([term(name) for name in conditions[:12]])}  # a list is an F test"


def _steps(levels: Sequence[str]) -> str:
    """Return the F contrast of whether some levels differ at all."""
    return _toml([f"{term(level)} - {term(levels[0])}" for level in levels[1:12]])


def _conditions_of_maps(runs: Sequence[Run]) -> Iterator[str]:
    conditions = _distinct(run.entities.get(CONDITION) for run in runs)
    if len(conditions) > 1:
        yield "\n[contrasts]"
        yield from (f"{_toml(name)} = {_toml(term(name))}" for name in conditions)
        yield f"# difference = {_toml(' - '.join(map(term, conditions[:2])))}"
    if len(conditions) > 2:
        yield f"# anyDifference = {_steps(conditions)}  # a list is an F test"


def _sessions(runs: Sequence[Run]) -> Iterator[str]:
    subjects = group_by(runs, lambda run: run.subject).values()
    if any(len({run.session for run in each}) > 1 for each in subjects):
        sessions = _distinct(run.session for run in runs)
        yield "\n[session_contrasts]"
        yield _comment(
            f"Sessions: {listing(sessions)}. They are averaged within each animal; to compare them:"
        )
        yield f"# paired = {_toml(' - '.join(map(term, sessions[:2])))}"
        if len(sessions) > 2:
            yield f"# anyDifference = {_steps(sessions)}  # a list is an F test"
            yield '# trend = "slope()"  # if their labels, or a session_column, are numbers'


def _group(study: Study, runs: Sequence[Run], formula: str | None) -> Iterator[str]:
    yield "\n[group]"
    if covariates := Covariates(study.tables).names:
        yield _comment(
            f"Covariates: {listing(covariates, 60)}. For another design with its contrasts, give "
            'init a formula, as in --formula "1 + genotype * sex + age".'
        )
    proposed = propose_group(study, runs, formula)
    yield f"formula = {_toml(proposed.formula)}"
    if names := proposed.variance_groups:
        chosen = _toml(names if len(names) > 1 else names[0])
        yield f"variance_groups = {chosen}  # each level has its own variance"
    yield 'method = "ols"  # or "mixed", which also uses each animal\'s own variance'
    if not study.of_maps:
        yield "min_coverage = 0.75  # the edge of the image moves out of view in some animals"
    if proposed.formula == "1":
        yield 'contrasts = { mean = "intercept" }'
    else:
        yield "\n[group.contrasts]"
        yield from (f"{name} = {_toml(text)}" for name, text in proposed.contrasts.items())


def _inference() -> Iterator[str]:
    yield "\n[inference]"
    yield 'correction = "fdr"  # or none, bonferroni, holm, fdr_by, max_t, cluster_mass, tfce'
    yield "alpha = 0.05"


def propose_model(study: Study, formula: str | None = None) -> str:
    problems = Problems()
    usable = [run for run in study.runs if "events" in run.files] or list(study.runs)
    kind = "map(s)" if study.of_maps else "run(s)"
    lines = [f"# A fusiglm model for {len(study.runs)} {kind} of {len(study.subjects)} subject(s)."]
    lines += ["format_version = 1", *_inputs(study, usable)]
    if study.of_maps:
        lines += _conditions_of_maps(usable)
    else:
        array, log = find_array(usable), find_lines(usable)
        lines += [*(_recordings(array) if array else ()), *(_triggers(log, usable) if log else ())]
        lines += _first_level(usable, log, problems)
    lines += _sessions(usable)
    with problems.gather():
        lines += _group(study, usable, formula)
    lines += _inference()
    if not study.of_maps:
        lines += ["\n[outputs]", "run_maps = false  # true also publishes each run's own maps"]
    problems.raise_any()
    return "\n".join(lines)
