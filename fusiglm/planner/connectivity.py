"""The matrices that [connectivity] asks of a study, and the settings that sit badly with them."""

from collections.abc import Sequence

from fusiglm.core.design.hrf_names import parse_hrf
from fusiglm.core.design.phases import BASELINE
from fusiglm.core.errors import InputError, listing, notify, warn
from fusiglm.io.bids_names import LABELLED, split_extension
from fusiglm.io.images.recordings import TABLES, read_grid
from fusiglm.io.studies.names import label
from fusiglm.io.studies.study import Run, Study
from fusiglm.planner.contrasts import MatrixChoice, NamedContrast, contrast_names, of_events
from fusiglm.specs.connectivity import REMOVES_NETWORKS, report_idle_passband
from fusiglm.specs.model import ModelSpec

NAME = "connectivity"
_ONLY_FOR_FITS = (
    "smoothing_fwhm",
    "baseline_window",
    "effect",
    "noise_model",
    "reml_time_constants",
    "single_trials",
)


def _matrix(name: str, choice: MatrixChoice) -> NamedContrast:
    needs = (choice.phase,) if choice.phase and choice.phase != BASELINE else ()
    return NamedContrast(name, name, is_f=False, needs=needs, matrix=choice)


def matrix_contrasts(model: ModelSpec, responses: Sequence[str]) -> list[NamedContrast]:
    """Return one matrix or, of phases, that of each with its change from the baseline."""
    first, matrices = model.require_first_level(), [_matrix(NAME, MatrixChoice())]
    if parse_hrf(first.hrf_model).name == "phases":
        matrices = [_matrix(f"{NAME} {BASELINE}", MatrixChoice(BASELINE))]
        for phase, name in contrast_names(of_events(first, responses)).items():
            matrices.append(_matrix(f"{NAME} {name}", MatrixChoice(phase)))
            matrices.append(_matrix(f"{NAME} {name} change", MatrixChoice(phase, is_change=True)))
    taken = {label(matrix.name).lower() for matrix in matrices}
    for name in (name for name in model.contrasts if label(name).lower() in taken):
        raise InputError(
            f"[contrasts] {name}: a matrix of [connectivity] has that name. Rename it."
        )
    return matrices


def has_traces(run: Run) -> bool:
    """Say whether a run is of regions, or is to be averaged within some."""
    extension = split_extension(run.main.name)[1]
    if extension in LABELLED and "regions" not in run.files and run.main.exists():
        return read_grid(run.main).regions is not None
    return "regions" in run.files or extension in TABLES


def has_matrix(run: Run, model: ModelSpec) -> bool:
    """A label image that only marks a seed has none, though [connectivity] gives its band."""
    if not model.connectivity or not has_traces(run):
        return False
    if not model.seed_band or "regions" not in run.files or not run.files["regions"].exists():
        return True
    from fusiglm.planner.spaces import atlas_of_run

    atlas = atlas_of_run(run, model)
    if atlas and len(atlas.every().names) < 2:
        notify("there is only one region, so [connectivity] gives no matrix, only the seed's band.")
        return False
    return True


def warn_of_settings(study: Study, model: ModelSpec, *, is_fitted: bool) -> None:
    """`is_fitted` says whether any run has conditions or seeds to fit."""
    first = model.require_first_level()
    has_masks = all({"noise_mask", "template_noise_mask"} & run.files.keys() for run in study.runs)
    if first.compcor and not has_masks and (first.seeds or model.connectivity):
        warn(REMOVES_NETWORKS)
    if not model.connectivity:
        return
    report_idle_passband(first.passband, only_correlations=not is_fitted)
    defaults = type(first).model_fields
    idle = [name for name in _ONLY_FOR_FITS if getattr(first, name) != defaults[name].default]
    idle += ["[time_courses]"] if model.time_courses else []
    idle += ["analyse"] if model.regions_beside_voxels else []
    if idle and not is_fitted:
        warn(
            f"{listing(idle)} had no effect: the runs have no events or seeds, so only matrices "
            "of regions were estimated. Those are never smoothed, and need no noise model."
        )
