"""The recordings, tables, designs and contrasts of each run, checked."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from fusiglm.core.arrays import Flags
from fusiglm.core.contrasts.across_runs import Support, choose_runs
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.design.expression import parse_contrast, parse_for
from fusiglm.core.design.hrf_names import seed_column
from fusiglm.core.design.phases import BASELINE
from fusiglm.core.errors import (
    InputError,
    NotEstimableError,
    Problems,
    given_by,
    listing,
    naming,
    suggest,
    warn,
)
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import open_recording
from fusiglm.io.stored.responses import load_hrf
from fusiglm.io.studies.names import stem
from fusiglm.io.studies.signal_tables import read_flags
from fusiglm.io.studies.study import Run, group_by
from fusiglm.models.designs import build_designs, read_run_tables
from fusiglm.models.fitting import RunDriver
from fusiglm.models.frames import check_scaling
from fusiglm.models.learning import PROVISIONAL_HRF
from fusiglm.models.preparation import RunInputs
from fusiglm.models.readouts.connectivity import check_matrices
from fusiglm.models.readouts.courses import course_model
from fusiglm.planner.contrasts import NamedContrast
from fusiglm.planner.outline import Outline
from fusiglm.planner.spaces import check_images
from fusiglm.specs.model import ModelSpec


class _RunCheck:
    """A run's grid and design, as far as its files allow."""

    def __init__(self, run: Run, outline: Outline, model: ModelSpec, problems: Problems) -> None:
        self.run, self.is_fitted = run, outline.is_fitted
        self.has_matrices = any(contrast.matrix for contrast in outline.contrasts)
        self.lacking_matrices: dict[str, str] = {}  # why, by phase
        self.grid: Grid | None = None  # unless a template makes the runs' grids free to differ
        self.scalable: bool | None = None  # whether its signal suits the scaling, if that is known
        self.fit: GridFit | None = None  # of no voxel
        first, files = model.require_first_level(), run.files
        # For each seed, why the run lacks it, if it does.
        self.seeds: dict[str, str | None] = dict.fromkeys(first.seed_columns)
        if self.is_fitted and "events" not in files and not first.regressors and not first.seeds:
            problems.add(
                f"{run.main}: no events table applies to this recording. Add one, or select the "
                "tasks that have events with [inputs] task. For rest, see [connectivity]."
            )
        with problems.gather():
            recording = open_recording(run.main)
            if "template" not in files:
                self.grid = self._fitted_grid(recording)
            with problems.gather():
                self._check_images(recording, model)
            kept = np.arange(recording.n_frames) >= first.drop_first
            with problems.gather():
                patterns = first.censor_columns
                flags = read_flags(run.confounds, patterns, recording, allow_missing=True)
                if flags is not None:
                    kept &= ~flags
            self._check_design(recording, kept, model)

    def _fitted_grid(self, recording: Recording) -> Grid:
        return Grid.of_regions([]) if "regions" in self.run.files else recording.grid

    def _check_design(self, recording: Recording, kept: Flags, model: ModelSpec) -> None:
        run, first = self.run, model.require_first_level()
        confounds = run.confounds if first.reads_tables else None
        tables = read_run_tables(recording, first, run.events, confounds, allow_missing=True)
        hrf = PROVISIONAL_HRF if model.learns_hrf else None
        if "hrf" in run.files:
            hrf = load_hrf(run.files["hrf"])
        designs = build_designs(recording, tables, first, hrf, allow_gaps=True)
        inputs = RunInputs(recording, kept=kept[None], dry=True)
        if self.has_matrices and model.connectivity:
            self.lacking_matrices = check_matrices(inputs, designs, model.connectivity)
        if not self.is_fitted:
            return
        driver = RunDriver(
            inputs, designs, first, {} if first.seeds else None, band=model.seed_band
        )
        prepared, summary = driver.prepare()
        if model.time_courses and designs.notes and designs.notes.events:
            with naming(run.main):
                course_model(prepared, model.time_courses)
        seeds = [name for name, lack in self.seeds.items() if not lack]
        columns = prepared.groups[0].basis.columns
        timed = list(designs.notes.conditions) if designs.notes and prepared.has_heights else []
        self.fit = GridFit.of_design(prepared.names, columns, summary, seeds, timed)

    def support(self, contrast: NamedContrast) -> Support:
        """Try a contrast on the design alone, with the warnings that the fit would give."""
        if contrast.matrix:
            phases = [
                contrast.matrix.phase or "",
                *([BASELINE] if contrast.matrix.is_change else []),
            ]
            return Support(next(filter(None, map(self.lacking_matrices.get, phases)), None))
        if not self.fit:
            return Support()
        task, terms = (
            self.run.entities.get("task"),
            [*self.fit.names, *self.seeds, *self.fit.timings],
        )
        qualified = [f"{task}.{name}" for name in terms]
        rows = parse_contrast(contrast.definition, [*terms, *qualified], self.fit.names)
        try:
            with given_by(stem(self.run.entities)):
                self.fit.estimate(rows)
        except NotEstimableError as error:
            reason = self.seeds.get(next(iter(rows[0]))) or error.reason
            return Support(reason, self.fit.estimable_columns(rows, task))
        return Support()

    def _check_images(self, recording: Recording, model: ModelSpec) -> None:
        first = model.require_first_level()
        inside, regions = check_images(self.run, recording, model)
        if self.has_matrices and len(regions) < 2:
            raise InputError(
                f"{recording.source}: [connectivity] needs two regions or more, and it has "
                f"{listing(regions)}. Check the label image and merge_regions."
            )
        if not self.is_fitted:
            return
        if first.seeds and not regions:
            raise InputError(
                "[first_level] seeds names regions. Give their image in [inputs] regions."
            )
        for name in (name for name in first.seeds or () if name not in regions):
            self.seeds[seed_column(name)] = f"it has no region {name!r}. {suggest(name, regions)}"
        if first.smoothing_fwhm:
            with naming(recording.source):
                self._fitted_grid(recording).in_voxels(first.smoothing_fwhm)
        if model.inputs.mask != "auto":
            self.scalable = False
            with naming(recording.source):
                check_scaling(recording, inside, first.signal_scaling)
            self.scalable = True


def check_grids(grids: Sequence[tuple[Path, Grid | None]], problems: Problems) -> None:
    known = [(path, grid) for path, grid in grids if grid]
    for path, grid in known[1:]:
        with problems.gather():
            known[0][1].index_into(grid, (known[0][0], path))


def _subjects_fault(contrast: NamedContrast, checks: Sequence[_RunCheck]) -> str | None:
    """Return why a subject has no estimate of a contrast. Warn of the runs that it leaves out."""
    sessions, labels = [], []
    for session, own in group_by(checks, lambda check: check.run.session).items():
        supports = [check.support(contrast) for check in own]
        names = [stem(check.run.entities) for check in own]
        sessions.append(choose_runs(supports, names, contrast.definition, "mean").support)
        labels.append(f"sub-{own[0].run.subject}_ses-{session}")
    return choose_runs(sessions, labels, contrast.definition, "mean").support.reason


def _check_contrast(
    contrast: NamedContrast, outline: Outline, subjects: dict[str, list[_RunCheck]]
) -> None:
    """Warn of the subjects that cannot estimate a contrast, and require one that can."""
    having = [s for s, runs in outline.subjects.items() if not outline.lacking(contrast, runs)]
    bearing = {id(run) for runs in outline.runs_for(contrast).values() for run in runs}
    checked = {s: [c for c in subjects[s] if id(c.run) in bearing] for s in having if s in subjects}
    designs = [[*c.fit.terms, *c.seeds] for each in checked.values() for c in each if c.fit]
    if not designs and not contrast.matrix:
        return
    if not outline.across_tasks and not contrast.matrix:
        parse_for(contrast.definition, designs)
    faults = {s: fault for s, each in checked.items() if (fault := _subjects_fault(contrast, each))}
    for subject, fault in faults.items():
        if len(faults) == len(having):
            run = checked[subject][0].run
            raise InputError(
                f"{run.files.get('events', run.main)}: no run of subject {subject!r}, or of any "
                f"other, can estimate contrast {contrast.name!r}: {fault}"
            )
        warn(f"subject {subject!r} was left out of contrast {contrast.name!r}: {fault}")


def _check_outline(outline: Outline, checks: dict[int, _RunCheck], problems: Problems) -> None:
    own = {
        s: [checks[id(run)] for run in runs]
        for s, runs in outline.subjects.items()
        if id(runs[0]) in checks
    }
    examples = {check.scalable: check.run.main for each in own.values() for check in each}
    if {True, False} <= examples.keys():
        problems.add(
            f"{examples[True]}: this recording is not centred, though others are. Without scaling, "
            "their effects would be in different units. Prepare all runs in the same way."
        )
    for each in own.values():
        check_grids([(check.run.main, check.grid) for check in each], problems)
    for contrast in outline.contrasts:
        with problems.gather(), naming(f"[contrasts] {contrast.name}"):
            _check_contrast(contrast, outline, own)


def check_runs(
    outlines: Sequence[Outline], model: ModelSpec, subjects: Collection[str], problems: Problems
) -> None:
    checks: dict[int, _RunCheck] = {}
    for outline in outlines:
        for run in (r for r in outline.runs if r.subject in subjects and id(r) not in checks):
            with given_by(stem(run.entities)):
                checks[id(run)] = _RunCheck(run, outline, outline.model(model), problems)
        _check_outline(outline, checks, problems)
    tested = {id(run) for outline in outlines if outline.contrasts for run in outline.runs}
    for outline in outlines:
        if problems.messages:
            return
        runs = outline.runs
        if tested.isdisjoint(map(id, runs)) and any(id(run) in checks for run in runs):
            problems.add(
                f"{runs[0].main}: no contrast applies to this recording. Add events or a "
                "contrast for it, or select other runs with [inputs]."
            )
