"""The model that suits what a study holds, as a commented model file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fusiglm.core.errors import InputError, Problems, counted, listing
from fusiglm.io.bids_names import ARRAYS, SCAN, split_extension
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.registrations import FoundRegistration, find_registration
from fusiglm.io.studies.study import CONDITION, Run, Study, group_by
from fusiglm.models.spaces.anatomy import early_mean
from fusiglm.models.spaces.estimating import checked_vessels
from fusiglm.models.spaces.images import Image
from fusiglm.models.spaces.pooling import misalignment_of
from fusiglm.planner.first_level_proposal import propose_first_level, propose_rest
from fusiglm.planner.group_proposal import propose_group, term
from fusiglm.planner.proposal_text import comment, distinct, toml
from fusiglm.planner.rig_proposal import FoundArray, FoundLines, find_array, find_lines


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


def _inputs(
    study: Study, usable: Sequence[Run], found: FoundRegistration | None, *, at_rest: bool
) -> Iterator[str]:
    yield "\n[inputs]"
    tasks, chosen = (
        distinct(r.entities.get("task") for r in runs) for runs in (study.runs, usable)
    )
    if tasks:
        skipped = [task for task in tasks if task not in chosen]
        without = f" Without events: {listing(skipped)}." if skipped else ""
        yield comment(f"Tasks: {listing(tasks)}.{without}")
    if chosen and all("task" in run.entities for run in usable):
        yield f"task = {toml(chosen[0] if len(chosen) == 1 else chosen)}"
    for key in distinct(key for run in usable for key, _ in run.analysis if key != "task"):
        if len(labels := distinct(run.entities.get(key) for run in usable)) > 1:
            yield f"# {key} = {toml(labels)}  # each is analysed apart"
    yield '# exclude = ["sub-03", "sub-05_run-2"]'
    if not study.of_maps:
        yield "# exclude_if = { censored = 0.25 }  # limits on the columns of quality.tsv"
    or_auto = "" if study.of_maps else ', or "auto"'
    yield f'# mask = "mask.nii.gz"  # relative to this file{or_auto}'
    if found:
        yield f"template = {toml(str(found.template))}"
        chain, flags = found.transforms, found.inverted
        yield f"transform = {toml(chain if len(chain) > 1 else chain[0])}"
        if any(flags):
            yield f"invert_transform = {toml(flags if len(flags) > 1 else True)}"
    elif reason := _why_to_align(usable):
        yield f'template = "auto"  # built from the animals, since {reason}'
        yield 'transform = "auto"'
    else:
        yield f'# template = "template.nii.gz"  # to align the animals on{or_auto}'
        if any("transform" in run.files for run in usable):
            yield "# The table's transforms are applied only once a template is named."
        else:
            yield '# transform = "sub-{subject}_xfm.h5"  # from the template to each animal'
    if found and found.atlas and at_rest:
        yield f"regions = {toml(str(found.atlas))}"
    elif found and found.atlas:
        yield f"# regions = {toml(str(found.atlas))}"
        yield '# analyse = "both"  # regions and voxels; "voxels" only names the clusters'
    elif not study.of_maps:
        use = "[connectivity] needs them" if at_rest else "analyse region means instead of voxels"
        yield f'# regions = "sub-{{subject}}_dseg.nii.gz"  # {use}'
        yield '# region_names = "dseg.tsv"  # with the columns index and name'


def _recordings(found: FoundArray) -> Iterator[str]:
    yield "\n[recordings]"
    others = f" The file also has {listing(found.others, 8)}." if found.others else ""
    yield comment(
        f"This array has the shape {found.shape}.{others} The next three cannot be known from it, "
        "so fill them in and remove their #."
    )
    yield f"variable = {toml(found.name)}"
    yield '# axes = ""  # as in "y,x,t": x across the probe, y in depth, z across slices'
    yield "# rate = 0  # frames per second"
    yield "# voxel_size = []  # in mm: x, y, and z or the slice's thickness"


def _triggers(found: FoundLines, runs: Sequence[Run]) -> Iterator[str]:
    yield "\n[triggers]"
    pairs = (f"{toml(name)} = {toml(line)}" for name, line in found.conditions.items())
    yield f"conditions = {{ {', '.join(pairs)} }}"
    if found.frames or found.clocks:
        yield comment(f"Lines that pulse steadily: {listing(found.clocks)}.")
        yield f"frames = {toml(found.frames or '?')}  # the one that marks each frame"
    else:
        yield "# frames = \"frame_ttl\"  # without it, the log's times are taken to be the frames'"
    if not found.is_timed:
        yield "# rate = 0  # the log has no times, so give its samples per second"
    if any(run.confounds for run in runs):
        yield "# signals = true  # if the confounds' times are on the log's clock; else false"


def _steps(levels: Sequence[str]) -> str:
    """Return the F contrast of whether some levels differ at all."""
    return toml([f"{term(level)} - {term(levels[0])}" for level in levels[1:12]])


def _conditions_of_maps(runs: Sequence[Run]) -> Iterator[str]:
    conditions = distinct(run.entities.get(CONDITION) for run in runs)
    if len(conditions) > 1:
        yield "\n[contrasts]"
        yield from (f"{toml(name)} = {toml(term(name))}" for name in conditions)
        yield f"# difference = {toml(' - '.join(map(term, conditions[:2])))}"
    if len(conditions) > 2:
        yield f"# anyDifference = {_steps(conditions)}  # a list is an F test"


def _sessions(runs: Sequence[Run]) -> Iterator[str]:
    subjects = group_by(runs, lambda run: run.subject).values()
    if any(len({run.session for run in each}) > 1 for each in subjects):
        sessions = distinct(run.session for run in runs)
        yield "\n[session_contrasts]"
        yield comment(
            f"Sessions: {listing(sessions)}. They are averaged within each animal; to compare them:"
        )
        yield f"# paired = {toml(' - '.join(map(term, sessions[:2])))}"
        if len(sessions) > 2:
            yield f"# anyDifference = {_steps(sessions)}  # a list is an F test"
            yield '# trend = "slope()"  # if their labels, or a session_column, are numbers'


def _group(study: Study, runs: Sequence[Run], formula: str | None) -> Iterator[str]:
    yield "\n[group]"
    if covariates := Covariates(study.tables).names:
        yield comment(
            f"Covariates: {listing(covariates, 60)}. For another design with its contrasts, give "
            'init a formula, as in --formula "1 + genotype * sex + age".'
        )
    proposed = propose_group(study, runs, formula)
    yield f"formula = {toml(proposed.formula)}"
    if names := proposed.variance_groups:
        chosen = toml(names if len(names) > 1 else names[0])
        yield f"variance_groups = {chosen}  # each level has its own variance"
    yield 'method = "ols"  # or "mixed", which also uses each animal\'s own variance'
    if not study.of_maps:
        yield "min_coverage = 0.75  # the edge of the image moves out of view in some animals"
    if proposed.formula == "1":
        yield 'contrasts = { mean = "intercept" }'
    else:
        yield "\n[group.contrasts]"
        yield from (f"{name} = {toml(text)}" for name, text in proposed.contrasts.items())


def _inference() -> Iterator[str]:
    yield "\n[inference]"
    yield 'correction = "fdr"  # or none, bonferroni, holm, fdr_by, max_t, cluster_mass, tfce'
    yield "alpha = 0.05"


def _may_have_events(run: Run) -> bool:
    """A scan may hold its own, which is known once it is converted."""
    return bool(run.events) or split_extension(run.main.name)[1] == SCAN


def propose_model(study: Study, formula: str | None = None) -> str:
    problems = Problems()
    usable = [run for run in study.runs if "events" in run.files] or list(study.runs)
    runs = counted(len(study.runs), "map" if study.of_maps else "run")
    lines = [f"# A fusiglm model for {runs} of {counted(len(study.subjects), 'subject')}."]
    found = find_registration(replace(study, runs=tuple(usable)))
    log = None if study.of_maps else find_lines(usable)
    has_events = bool(log.conditions) if log else any(map(_may_have_events, usable))
    at_rest = not study.of_maps and not has_events
    lines += ["format_version = 1", *_inputs(study, usable, found, at_rest=at_rest)]
    if study.of_maps:
        lines += _conditions_of_maps(usable)
    else:
        array = find_array(usable)
        lines += [*(_recordings(array) if array else ()), *(_triggers(log, usable) if log else ())]
        lines += (propose_rest if at_rest else propose_first_level)(usable, log, problems)
    lines += _sessions(usable)
    with problems.gather():
        lines += _group(study, usable, formula)
    lines += _inference()
    if not study.of_maps:
        lines += ["\n[outputs]", "run_maps = false  # true also publishes each run's own maps"]
    problems.raise_any()
    return "\n".join(lines)
