"""What a model asks of a study: which runs are pooled, and the contrasts of each such analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fusiglm.core.errors import InputError, Problems, listing, naming, notify, suggest, warn
from fusiglm.io.bids_names import split_extension
from fusiglm.io.images.edges import is_square_table
from fusiglm.io.images.recordings import TABLES
from fusiglm.io.studies.names import check_distinct, title
from fusiglm.io.studies.study import CONDITION, Run, Study, group_by
from fusiglm.planner.conditions import check_choices, responses_of
from fusiglm.planner.connectivity import has_matrix, has_traces, matrix_contrasts, warn_of_settings
from fusiglm.planner.contrasts import (
    NamedContrast,
    contrasts_of_maps,
    contrasts_of_runs,
    timing_contrasts,
)
from fusiglm.specs.model import ModelSpec


@dataclass(frozen=True)
class Outline:
    """Runs that are pooled with each other."""

    entities: dict[str, str]
    subjects: dict[str, list[Run]]
    contrasts: list[NamedContrast]
    group: list[str]  # the subjects of the group level; none if it is skipped
    conditions: dict[int, list[str]]  # of each run, by its id
    across_tasks: bool = False  # whether its runs are those of other outlines
    is_fitted: bool = True  # false if its runs only give matrices

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.subjects.values() for run in runs]

    @property
    def group_runs(self) -> list[Run]:
        return [run for subject in self.group for run in self.subjects[subject]]

    @property
    def regions(self) -> bool:
        run = self.runs[0]
        return "regions" in run.files or split_extension(run.main.name)[1] in TABLES

    @property
    def is_placed(self) -> bool:
        return "template" in self.runs[0].files

    def table_of(self, contrast: NamedContrast) -> str:
        """Return what the rows of a contrast's table are."""
        run = self.runs[0]
        if contrast.matrix or (
            self.regions and "effect" in run.files and is_square_table(run.main)
        ):
            return "edges"
        return "regions" if self.regions else "clusters"

    def model(self, model: ModelSpec, contrast: NamedContrast | None = None) -> ModelSpec:
        """Return a model as it applies here: for regions beside more, less what they cannot use."""
        if not self.regions or not (model.regions_beside_voxels or model.connectivity):
            return model
        changed: dict[str, Any] = {}
        if model.regions_beside_voxels or not self.is_fitted:
            first = model.require_first_level()
            changed["first_level"] = first.model_copy(update={"smoothing_fwhm": None})
        if model.permutes and contrast and self.table_of(contrast) == "regions":
            changed["inference"] = model.inference.model_copy(update={"correction": "max_t"})
        return model.model_copy(update=changed)

    @property
    def units(self) -> list[Any]:
        """Each subject of the group level, with its sessions."""
        return [[s, list(group_by(self.subjects[s], lambda run: run.session))] for s in self.group]

    def lacking(self, contrast: NamedContrast, runs: Sequence[Run]) -> list[str]:
        """Return the conditions of a contrast that none of some runs has."""
        present = {name for run in runs for name in self.conditions[id(run)]}
        return [name for name in contrast.needs if name not in present]

    def runs_for(self, contrast: NamedContrast) -> dict[str, list[Run]]:
        """Return each subject's runs for a contrast.

        Runs with none of its conditions need no warning if all subjects have as many of them.
        """
        bearing = {
            subject: [r for r in runs if set(contrast.needs) & set(self.conditions[id(r)])]
            for subject, runs in self.subjects.items()
        }
        others = [len(self.subjects[s]) - len(runs) for s, runs in bearing.items() if runs]
        by_design = len(others) > 1 and len(set(others)) == 1
        return bearing if by_design and not contrast.others else self.subjects


def _distinct(runs: Sequence[Run], conditions: dict[int, list[str]]) -> list[str]:
    return list(dict.fromkeys(name for run in runs for name in conditions[id(run)]))


def _outline(
    runs: Sequence[Run],
    entities: dict[str, str],
    conditions: dict[int, list[str]],
    group_subjects: Sequence[str] | None,
) -> Outline:
    subjects = group_by(sorted(runs, key=lambda run: run.order()[1:]), lambda run: run.subject)
    group = [s for s in subjects if group_subjects is None or s in group_subjects]
    return Outline(entities, subjects, [], group if len(group) > 1 else [], conditions)


def _of_maps(
    study: Study, model: ModelSpec, outlines: list[Outline], problems: Problems
) -> list[Outline]:
    for section in ("time_courses", "connectivity"):
        if getattr(model, section):
            warn(f"[{section}] was not used: {study.path.name} lists maps, and no recordings.")
    if CONDITION not in study.runs[0].entities:
        if model.contrasts:
            warn(
                f"[contrasts] was not used: no column named condition tells apart the maps of an "
                f"animal's session in {study.path.name}. Add one, or remove [contrasts]."
            )
        effect = NamedContrast("effect", "effect", False)
        return [replace(outline, contrasts=[effect]) for outline in outlines]
    conditions = _distinct(study.runs, outlines[0].conditions)
    if not model.contrasts:
        warn(
            f"{study.path.name} has maps of the conditions {listing(conditions)}. Each is tested "
            "on its own. To compare or average them, write [contrasts]."
        )
    return _placed(
        contrasts_of_maps(model, conditions, problems), outlines, bool(model.contrasts), problems
    )


def _qualified(run: Run, names: Sequence[str]) -> list[str]:
    """Return the names that tell a run's conditions from their namesakes in other tasks."""
    return [f"{run.entities['task']}.{name}" for name in names] if "task" in run.entities else []


def _across_tasks(contrast: NamedContrast, outlines: Sequence[Outline]) -> Iterator[Outline]:
    """Yield the analyses whose tasks have a contrast's conditions between them."""
    families: dict[Any, list[Outline]] = {}
    for outline in (outline for outline in outlines if "task" in outline.entities):
        shared = tuple((k, v) for k, v in outline.entities.items() if k != "task")
        families.setdefault(shared, []).append(outline)
    for shared, family in families.items():
        conditions = {
            id(run): [*(own := family[0].conditions[id(run)]), *_qualified(run, own)]
            for outline in family
            for run in outline.runs
        }
        runs = [run for outline in family for run in outline.runs]
        runs = [run for run in runs if set(conditions[id(run)]) & set(contrast.needs)]
        group = [subject for outline in family for subject in outline.group]
        joined = _outline(runs, dict(shared), conditions, group)
        if not joined.lacking(contrast, runs):
            yield replace(joined, contrasts=[contrast], across_tasks=True)


def _unknown(contrast: NamedContrast, outlines: Sequence[Outline]) -> str:
    """Say what a contrast across tasks names, beside conditions."""
    own = [(run, outline.conditions[id(run)]) for outline in outlines for run in outline.runs]
    known = dict.fromkeys(name for run, names in own for name in (*names, *_qualified(run, names)))
    return (
        f"[contrasts] {contrast.name}: no run has the condition {contrast.others[0]!r}. "
        f"{suggest(contrast.others[0], known)}"
    )


def _placed(
    contrasts: Sequence[NamedContrast], outlines: list[Outline], stated: bool, problems: Problems
) -> list[Outline]:
    """Give each contrast to the analyses that have its conditions, or else to several together."""
    across: list[Outline] = []
    for contrast in contrasts:
        homes = [o for o in outlines if not o.lacking(contrast, o.runs)]
        if contrast.others and not homes:
            problems.add(_unknown(contrast, outlines))
            continue
        for outline in outlines:
            if any(outline is home for home in homes):
                outline.contrasts.append(contrast)
            elif homes and stated:
                notify(
                    f"contrast {contrast.name!r} is skipped for {title(outline.entities)}, which "
                    "lacks its conditions."
                )
        joined = [] if homes else list(_across_tasks(contrast, outlines))
        if not homes and not joined:
            problems.add(
                f"[contrasts] {contrast.name}: it would have no map, since its conditions "
                f"({listing(contrast.needs)}) are in recordings that are never pooled. Only runs, "
                "sessions and tasks can be compared. Correct it, or relabel the recordings."
            )
        across += joined
    for outline in outlines:
        with problems.gather():
            check_distinct((contrast.name for contrast in outline.contrasts), "contrasts")
    return [*outlines, *across]


def _is_fitted(outline: Outline, model: ModelSpec) -> bool:
    if not model.connectivity:
        return True
    is_asked_for = model.inputs.analyse != "voxels" or "regions" not in outline.runs[0].files
    return is_asked_for and bool(_distinct(outline.runs, outline.conditions))


def _with_matrices(outlines: list[Outline], model: ModelSpec, problems: Problems) -> list[Outline]:
    """Give the analyses of regions their matrices, and drop any that have nothing to give."""
    if not any(has_traces(outline.runs[0]) for outline in outlines):
        remedy = "[connectivity] needs regions. Name a label image in [inputs] regions."
        if not any(outline.is_fitted for outline in outlines):
            remedy = f"no events table applies to this recording. Add one; or for rest, {remedy}"
        problems.add(f"{outlines[0].runs[0].main}: {remedy}")
        return outlines
    for outline in outlines:
        with problems.gather():
            if has_matrix(outline.runs[0], model):
                responses = _distinct(outline.runs, outline.conditions)
                outline.contrasts.extend(matrix_contrasts(model, responses))
                check_distinct((contrast.name for contrast in outline.contrasts), "contrasts")
    return [outline for outline in outlines if outline.is_fitted or outline.contrasts]


def outline_study(
    study: Study, model: ModelSpec, group_subjects: Sequence[str] | None, problems: Problems
) -> list[Outline]:
    analyses, outlines = study.analyses(), []
    for key in {key for run in study.runs for key in run.entities} - {"run"}:
        with problems.gather(), naming(study.path):
            labels = (run.entities[key] for run in study.runs if key in run.entities)
            check_distinct(labels, "conditions" if key == CONDITION else f"{key} labels")
    conditions = {id(run): [run.entities.get(CONDITION, "effect")] for run in study.runs}
    if not study.of_maps:
        with problems.gather():
            check_choices(study, model.require_first_level())
        for runs in analyses:
            each = responses_of(runs, model.require_first_level(), problems)
            conditions |= zip(map(id, runs), each, strict=True)
    for runs in analyses:
        outline = _outline(runs, dict(runs[0].analysis), conditions, group_subjects)
        outlines.append(outline)
        if not outline.group:
            place = (
                f" for {title(outline.entities)}" if len(analyses) > 1 and outline.entities else ""
            )
            notify(f"the group level is skipped{place}, since it needs two subjects or more.")
        with problems.gather():
            _check_uniform(outline.subjects)
    with problems.gather():
        check_distinct(model.contrasts, "contrasts")
    if study.of_maps:
        return _of_maps(study, model, outlines, problems)
    outlines = [replace(o, is_fitted=_is_fitted(o, model)) for o in outlines]
    fitted = [outline for outline in outlines if outline.is_fitted]
    warn_of_settings(study, model, is_fitted=bool(fitted))
    qualified = [name for run in study.runs for name in _qualified(run, conditions[id(run)])]
    contrasts = contrasts_of_runs(model, _distinct(study.runs, conditions), qualified, problems)
    placed = _placed(contrasts, fitted, bool(model.contrasts), problems)
    for outline in fitted:
        if outline.regions:
            outline.contrasts.extend(
                timing_contrasts(model.require_first_level(), outline.contrasts)
            )
    if not model.connectivity:
        return placed
    return [*_with_matrices(outlines, model, problems), *placed[len(fitted) :]]


def _require_all_or_none(what: str, runs: Sequence[Run], lacking: Sequence[Run]) -> None:
    if 0 < len(lacking) < len(runs):
        raise InputError(
            f"{lacking[0].main}: it has no {what}, but others do. Give all one, or none."
        )


def _check_uniform(subjects: dict[str, list[Run]]) -> None:
    """Refuse runs that could not be told apart, or combined, for want of a label or a file."""
    runs = [run for each in subjects.values() for run in each]
    sessions = group_by(
        runs, lambda run: (run.subject, run.session, run.entities.get(CONDITION))
    ).values()
    for role in ("regions", "variance"):
        _require_all_or_none(role, runs, [run for run in runs if role not in run.files])
    for key, groups in (("ses", subjects.values()), ("run", sessions)):
        for each in groups:
            _require_all_or_none(key, each, [run for run in each if key not in run.entities])
    for each in sessions:
        with naming(each[0].main):
            check_distinct((run.entities.get("run", "") for run in each), "run labels")
