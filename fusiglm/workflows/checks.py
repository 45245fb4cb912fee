"""Every input of a study checked before anything is fitted."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fusiglm.core.design.expression import contrast_matrix, parse_contrast, parse_for
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import PRESETS, parse_hrf
from fusiglm.core.errors import InputError, NotEstimableError, Problems, naming
from fusiglm.core.group.design import design_from_formula, group_basis
from fusiglm.core.numerics.basis import ColumnMap, orthonormalise
from fusiglm.core.numerics.threads import single_blas
from fusiglm.io.images.frames import Recording
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import open_recording, read_mask
from fusiglm.io.stored.contrast import load_effect
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.run_tables import read_flags
from fusiglm.io.studies.study import Run, Study
from fusiglm.io.text import file_size
from fusiglm.models.designs import build_designs, read_run_tables
from fusiglm.models.regions import read_labels, read_region_names
from fusiglm.specs.model import FirstLevelSection, ModelSpec
from fusiglm.workflows.first_level import NamedContrast
from fusiglm.workflows.outline import Outline, covariate_columns

_GLIMPSE_BYTES = 2**20


def _check_positive(recording: Recording, mask: np.ndarray | None, scaling: str | None) -> None:
    """Catch centred data from their first frames. The fit makes the full check."""
    if scaling in (None, "none"):
        return
    count = np.clip(_GLIMPSE_BYTES * recording.n_frames // recording.n_bytes, 2, recording.n_frames)
    frames = recording.read(0, int(count)).astype(np.float64)[
        :, slice(None) if mask is None else mask
    ]
    frames = frames[:, np.isfinite(frames).all(axis=0) & (frames != frames[0]).any(axis=0)]
    low = frames.mean(axis=0) <= 0.2 * frames.std(axis=0) * (count == recording.n_frames)
    if low.size and low.mean() > 0.3:
        raise InputError(
            f"{recording.source}: the signal's mean is near or below zero, so signal_scaling = "
            f'"{scaling}" has no meaning. If the data are centred or in dB, set signal_scaling = '
            '"none"; if that is background, give a mask.'
        )


class _RunCheck:
    """A run's grid and design, as far as its files allow."""

    def __init__(self, run: Run, model: ModelSpec, problems: Problems) -> None:
        self.run, self.grid = run, None
        self.design: tuple[list[str], ColumnMap] | None = None
        first, files = model.require_first_level(), run.files
        if "events" not in files and not first.regressors:
            problems.add(
                f"{run.main}: no events table applies to this recording. Add one, or select the "
                "tasks that have events with [inputs] task."
            )
        with problems.gather():
            recording = open_recording(run.main)
            self.grid = Grid.of_regions([]) if "regions" in files else recording.grid
            with problems.gather():
                self._check_images(recording, first, model.inputs.mask == "auto")
            with problems.gather():
                read_flags(files.get("confounds"), first.censor_columns, recording)
            confounds = files.get("confounds") if first.confounds or first.regressors else None
            tables = read_run_tables(recording, first, files.get("events"), confounds)
            design = build_designs(recording, tables, first, allow_gaps=True)[0]
            basis = orthonormalise(design.to_numpy())
            if recording.n_frames - first.drop_first <= basis.rank:
                raise InputError(
                    f"{run.main}: its {recording.n_frames} frames are too few for "
                    f"{basis.rank} regressors. Use fewer regressors, or drop fewer frames."
                )
            self.design = list(design.columns), basis.columns

    def _check_images(
        self, recording: Recording, first: FirstLevelSection, auto_mask: bool
    ) -> None:
        files, grid = self.run.files, recording.grid
        masks = {
            r: read_mask(files[r], grid, recording.source)
            for r in ("mask", "noise_mask")
            if r in files
        }
        inside = masks.get("mask")
        if "regions" in files:
            inside = read_labels(files["regions"], recording, inside) != 0
            read_region_names(files.get("region_names"))
            grid = Grid.of_regions([])
        if first.smoothing_fwhm:
            with naming(recording.source):
                grid.in_voxels(first.smoothing_fwhm)
        if not auto_mask:
            _check_positive(recording, inside, first.signal_scaling)


def _check_grids(grids: Sequence[tuple[Path, Grid | None]], problems: Problems) -> None:
    known = [(path, grid) for path, grid in grids if grid]
    for path, grid in known[1:]:
        with problems.gather():
            known[0][1].index_into(grid, (known[0][0], path))


def _check_contrast(
    contrast: NamedContrast, subjects: dict[str, list[_RunCheck]], problems: Problems
) -> None:
    """Require each subject to have a run that can estimate the contrast."""
    designs = {s: [c.design for c in each if c.design] for s, each in subjects.items()}
    if not any(designs.values()):
        return
    parse_for(contrast.definition, [names for each in designs.values() for names, _ in each])
    for subject, each in designs.items():
        reasons = []
        for names, columns in each:
            try:
                columns.rows(
                    contrast_matrix(parse_contrast(contrast.definition, names), names), names
                )
            except NotEstimableError as error:
                reasons.append(error)
        if len(reasons) == len(subjects[subject]):
            run = subjects[subject][0].run
            problems.add(
                f"{run.files.get('events', run.main)}: no run of subject {subject!r} can estimate "
                f"contrast {contrast.name!r}: {reasons[0]}"
            )


def _check_runs(
    outline: Outline, model: ModelSpec, subjects: Collection[str], problems: Problems
) -> None:
    checked = {
        subject: [_RunCheck(run, model, problems) for run in runs]
        for subject, runs in outline.subjects.items()
        if subject in subjects
    }
    for each in checked.values():
        _check_grids([(check.run.main, check.grid) for check in each], problems)
    for contrast in outline.contrasts:
        with problems.gather(), naming(f"[contrasts] {contrast.name}"):
            _check_contrast(contrast, checked, problems)
    if checked and not outline.contrasts and not problems.messages:
        problems.add(
            f"{outline.runs[0].main}: no contrast applies to this recording. Add events or a "
            "contrast for it, or select other runs with [inputs]."
        )


def _grid_of(run: Run, problems: Problems) -> Grid | None:
    with problems.gather():
        if "effect" not in run.files:
            return Grid.of_regions([]) if "regions" in run.files else open_recording(run.main).grid
        grid = load_effect(run.main, run.files.get("variance")).grid
        if "mask" in run.files:
            read_mask(run.files["mask"], grid, run.main)
        return grid
    return None


def _check_group(study: Study, outline: Outline, model: ModelSpec, problems: Problems) -> None:
    runs = [r for s in outline.group for r in outline.subjects[s][: None if study.of_maps else 1]]
    _check_grids([(run.main, _grid_of(run, problems)) for run in runs], problems)
    if study.of_maps and "variance" not in runs[0].files and model.group.method == "mixed":
        problems.add(f"{study.path}: method 'mixed' needs a variance column. Add it, or use 'ols'.")
    if outline.regions and model.inference.correction in ("cluster_mass", "tfce"):
        problems.add(
            f"[inference] correction {model.inference.correction!r} needs images. For "
            "regions, use 'max_t'."
        )
    columns = covariate_columns(model)
    table = Covariates(study.tables).table(columns, outline.units) if columns else {}
    with naming("[group] formula"):
        rows = pd.DataFrame(table, outline.group, dtype=object).drop(
            columns="subject", errors="ignore"
        )
        design = design_from_formula(model.group.formula, rows)
        basis, names = group_basis(design.to_numpy()), list(design.columns)
    for name, definition in model.group.contrasts.items():
        with problems.gather(), naming(f"[group] contrast {name}"):
            basis.columns.rows(contrast_matrix(parse_for(definition, [names]), names), names)


def check_study(
    study: Study,
    model: ModelSpec,
    outlines: Sequence[Outline],
    subjects: Collection[str],
    group: bool,
    problems: Problems,
) -> None:
    """Gather the problems of some subjects' first level, and of the group level if it runs."""
    if (
        not study.of_maps
        and parse_hrf(hrf := model.require_first_level().hrf_model).name in PRESETS
    ):
        with naming("[first_level] hrf_model"):
            hrf_kernels(hrf, 1.0, 50)
    with single_blas():
        for outline in outlines:
            for path in {
                p for run in outline.runs if run.subject in subjects for p in run.files.values()
            }:
                with problems.gather():
                    file_size(path)
            if not study.of_maps:
                _check_runs(outline, model, subjects, problems)
            if group and outline.group:
                with problems.gather():
                    _check_group(study, outline, model, problems)
