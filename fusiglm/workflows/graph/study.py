"""The nodes of a study: each animal's runs, sessions and contrasts, and then the groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fusiglm.core.design.expression import parse_contrast
from fusiglm.core.errors import Problems, warn
from fusiglm.engine.nodes.base import BaseNode
from fusiglm.interfaces import CombineFixedEffects, ComputeContrast
from fusiglm.interfaces.second_level import GatherCovariates
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.names import stem
from fusiglm.io.studies.study import AUTO, CONDITION, Run, Study, group_by, with_role
from fusiglm.planner.contrasts import NamedContrast
from fusiglm.planner.courses import course_units
from fusiglm.planner.members import (
    Pairing,
    covariate_columns,
    lacking_conditions,
    lacking_sessions,
    pairings_of,
)
from fusiglm.planner.outline import Outline
from fusiglm.specs.model import ModelSpec
from fusiglm.workflows.graph.alignment import add_template, with_estimated_transform
from fusiglm.workflows.graph.comparisons import (
    compare_movement,
    compare_regions,
    compare_registrations,
    movement_inputs,
)
from fusiglm.workflows.graph.courses import CourseWiring, ShownMap
from fusiglm.workflows.graph.group import add_group
from fusiglm.workflows.graph.measurements import Measurements, add_measurements
from fusiglm.workflows.graph.rig import wired_files
from fusiglm.workflows.graph.runs import (
    Animal,
    RunNodes,
    add_animal,
    add_combination,
    add_fits,
    add_shared_hrf,
    averaging,
)
from fusiglm.workflows.graph.spaces import (
    add_carried,
    add_check,
    atlas_inputs,
    goes_to_template,
)
from fusiglm.workflows.graph.wiring import Port, Wiring, add_result


@dataclass(frozen=True)
class _Result:
    """A contrast, as the mean of each animal's sessions or compared between them."""

    contrast: NamedContrast
    runs: dict[str, list[Run]]  # by subject
    gaps: dict[str, str]  # the subjects that lack it, and why
    pair: str | None = None
    pairings: dict[str, Pairing] = field(default_factory=dict)
    nodes: dict[str, BaseNode] = field(default_factory=dict)  # by subject, once they are added

    @property
    def entities(self) -> dict[str, str]:
        return {"contrast": self.contrast.name} | ({"paired": self.pair} if self.pair else {})

    @property
    def n_rows(self) -> int:
        whole = (pairing.n_rows for pairing in self.pairings.values() if not pairing.missing)
        return self.contrast.n_rows * next(whole, 1)


def _variance_files(runs: Sequence[Run]) -> list[Any] | None:
    """Return the variances of plain maps. One that is carried to a template takes its own along."""
    plain = [run.files for run in runs if "template" not in run.files]
    return [files["variance"] for files in plain if "variance" in files] or None


def _spaces_of(runs: Sequence[Run], built: Port | None) -> dict[str, Any]:
    """Return the template and the atlas of some runs' voxels by role, if they all share them."""
    roles = ("template", "atlas", "region_names", "hemisphere_map")
    return {
        role: built if path == AUTO else path
        for role, path in runs[0].files.items()
        if role in roles and "regions" not in runs[0].files
        if all(run.files.get(role) == path for run in runs)
    }


def _hierarchy_of(runs: Sequence[Run]) -> dict[str, Any]:
    return {"names_file": runs[0].files.get("region_names")}


class StudyWiring(Wiring):
    def __init__(self, study: Study, model: ModelSpec, converted: set[str]) -> None:
        super().__init__()
        self.converted = converted  # the subjects whose recordings are a rig's own files
        self.study, self.model, self.averaging = study, model, averaging(model)
        self.covariates = Covariates(study.tables) if model.fixed_effects.session_column else None
        self.runs: dict[int, RunNodes] = {}  # by the run's id
        self.shown: list[ShownMap] = []  # of the analysis that is being added
        self.template = None
        if model.inputs.template == str(AUTO):
            self.template = add_template(self, study.runs, self._own_files, model)

    def _own_files(self, run: Run) -> dict[str, Any]:
        return wired_files(self, run, self.model, self.converted)

    def _files(self, run: Run) -> Mapping[str, Any]:
        """Return a run's files, with ports for those that are estimated."""
        files = self._own_files(run) | ({"template": self.template} if self.template else {})
        return with_estimated_transform(self, run.entities, files, self.model)

    def _counts(self, runs: Sequence[Run]) -> list[Port]:
        return [port for run in runs if (port := self.runs[id(run)].counts)]

    def _of_run(self, run: Run, contrast: NamedContrast) -> BaseNode:
        nodes, entities = self.runs[id(run)], {**run.entities, "contrast": contrast.name}
        node = nodes.contrasts.get(contrast.name) or self.add(
            entities,
            "piece",
            ComputeContrast(allow_missing=True, stat_type="F" if contrast.is_f else "t"),
            fit_file=Port(nodes.fit, "fit_file"),
            contrast=contrast.definition,
            task=run.entities["task"],
        )
        if not goes_to_template(run.files):
            return node
        return add_carried(self, entities, self._files(run), self.model, node)

    def _map(self, run: Run) -> Any:
        if "template" not in run.files:
            return run.main
        return Port(add_carried(self, run.entities, run.files, self.model), "contrast_file")

    def _of_conditions(
        self, entities: Mapping[str, str], contrast: NamedContrast, maps: dict[str, list[Run]]
    ) -> BaseNode:
        """Take a contrast across conditions, after averaging the maps of each."""
        means = {
            name: self.add(
                {**entities, CONDITION: name},
                "mean",
                CombineFixedEffects(**self.averaging),
                contrast_files=list(map(self._map, runs)),
                variance_files=_variance_files(runs),
            )
            for name, runs in maps.items()
        }
        rows = parse_contrast(contrast.definition, list(maps))
        weights = [[row.get(name, 0.0) for name in maps] for row in rows]
        return add_combination(
            self, entities, replace(contrast, is_f=contrast.n_rows > 1), means, weights=weights
        )

    def _of_session(
        self, entities: Mapping[str, str], contrast: NamedContrast, runs: list[Run], may_lack: bool
    ) -> BaseNode:
        """Combine the runs of one session, or of a subject that has no sessions."""
        settings = self.averaging
        if not self.study.of_maps:
            parts: dict[str, Any] = {stem(r.entities): self._of_run(r, contrast) for r in runs}
            return add_combination(
                self, entities, contrast, parts, allow_missing=may_lack, **settings
            )
        if not contrast.needs:
            parts, variances = {stem(r.entities): self._map(r) for r in runs}, _variance_files(runs)
            return add_combination(
                self, entities, contrast, parts, variance_files=variances, **settings
            )
        maps = {name: [run for run in runs if run.is_map_of(name)] for name in contrast.needs}
        return self._of_conditions(entities, contrast, maps)

    def _add_contrast(self, outline: Outline, subject: str, results: Sequence[_Result]) -> None:
        """Add a subject's sessions for one contrast, their mean, and their differences."""
        contrast, runs = results[0].contrast, results[0].runs[subject]
        entities = {"sub": subject, **outline.entities, "contrast": contrast.name}
        may_lack, by_session = len(outline.subjects) > 1, group_by(runs, lambda run: run.session)
        if self.study.of_maps:
            by_session = {
                s: own for s, own in by_session.items() if not outline.lacking(contrast, own)
            }
        sessions = {
            session: self._of_session(entities | {"ses": session}, contrast, own, True)
            for session, own in by_session.items()
            if session
        }
        for result in results:
            if subject in result.gaps:
                continue
            named, settings = entities | result.entities, dict[str, Any](allow_missing=may_lack)
            if pairing := result.pairings.get(subject):
                kind = replace(contrast, is_f=contrast.is_f or pairing.n_rows > 1)
                parts = {session: sessions[session] for session in pairing.names}
                weights = pairing.rows if len(pairing.rows) > 1 else pairing.rows[0]
                settings |= {"per": pairing.per}
                labels = list(pairing.names.values())
                node = add_combination(
                    self, named, kind, parts, weights=weights, labels=labels, **settings
                )
            elif sessions:
                parts = {f"sub-{subject}_ses-{label}": node for label, node in sessions.items()}
                node = add_combination(self, named, contrast, parts, **self.averaging, **settings)
            else:
                node = self._of_session(named, contrast, runs, may_lack)
            result.nodes[subject] = node
            if not self.study.of_maps:
                # One animal has nothing to permute.
                own = {"correction": "fdr"} if self.model.permutes else {}
                inference = dict(self.model.inference) | own
                threshold = add_result(
                    self,
                    named,
                    node,
                    inference,
                    table=outline.table_of(contrast),
                    allow_missing=may_lack,
                    atlas=atlas_inputs(_spaces_of(runs, self.template), self.model),
                    counts=None if contrast.matrix else self._counts(runs),
                    of_edges=_hierarchy_of(runs) if contrast.matrix else None,
                )
                if len(outline.subjects) == 1 and contrast.has_courses:
                    self.shown.append(ShownMap(threshold, contrast.needs))

    def _add_animal(self, outline: Outline, subject: str) -> Animal:
        self.owner, model = subject, outline.model(self.model)
        runs = [(run.entities, self._files(run)) for run in outline.subjects[subject]]
        entities = {"sub": subject, **outline.entities}
        return add_animal(self, entities, runs, model, pooled=model.shares_hrf)

    def _add_subjects(
        self, outline: Outline, results: Sequence[_Result], problems: Problems
    ) -> None:
        has_fits, animals, shared = not (self.study.of_maps or outline.across_tasks), {}, None
        if has_fits and self.model.shares_hrf:
            animals = {subject: self._add_animal(outline, subject) for subject in outline.subjects}
            self.owner = None
            shared = add_shared_hrf(self, outline.entities, animals.values())
        for subject, runs in outline.subjects.items():
            self.owner = None if self.study.of_maps else subject
            contrasts = [r.contrast for r in results if not r.pair and subject not in r.gaps]
            with problems.gather():
                if has_fits:
                    animal = animals.get(subject) or self._add_animal(outline, subject)
                    added = add_fits(
                        self,
                        animal,
                        outline.model(self.model),
                        contrasts,
                        shared,
                        is_fitted=outline.is_fitted,
                    )
                    self.runs |= zip(map(id, runs), added, strict=True)
                for contrast in contrasts:
                    own = [result for result in results if result.contrast is contrast]
                    self._add_contrast(outline, subject, own)

    def _results(self, outline: Outline, problems: Problems) -> list[_Result]:
        results, pairings = [], pairings_of(outline, self.model, self.covariates)
        for contrast in outline.contrasts:
            with problems.gather():
                runs, gaps = outline.runs_for(contrast), lacking_conditions(outline, contrast)
                results.append(_Result(contrast, runs, gaps))
                for name, each in pairings.items():
                    more = lacking_sessions(outline, contrast, name, each)
                    results.append(_Result(contrast, runs, gaps | more, name, each))
        for name in pairings:
            paired = [result for result in results if result.pair == name]
            if results and all(len(result.gaps) == len(outline.subjects) for result in paired):
                problems.add(
                    f"[session_contrasts] {name}: it would have no map, since no subject has a "
                    "contrast's conditions in each of its sessions. Give them one name in all."
                )
        return results

    def _covariates_port(self, outline: Outline) -> Port | None:
        if not (columns := covariate_columns(self.model)):
            return None
        # Contrasts across tasks have an outline each, all with the same entities.
        own = {"contrast": outline.contrasts[0].name} if outline.across_tasks else {}
        tables = {p: who for p, who in self.study.tables.items() if not who or who in outline.group}
        allowed = self.model.group.allow_missing
        gather = self.add(
            outline.entities | own,
            "covariates",
            GatherCovariates(units=outline.units, columns=columns, allow_missing=allowed),
            tables=list(tables),
            owners=list(tables.values()),
        )
        return Port(gather, "covariates_file")

    def _has_group(self, outline: Outline, result: _Result) -> bool:
        if not result.gaps and result.n_rows == 1:
            return True
        from fusiglm.planner.group import obstacle

        if reason := obstacle(self.study, outline, self.model, result.gaps, result.n_rows):
            between = f" between the sessions {result.pair!r}" if result.pair else ""
            warn(f"contrast {result.contrast.name!r}{between} stops at the subject level: {reason}")
        return not reason

    def _add_groups(self, outline: Outline, results: Sequence[_Result]) -> None:
        # A study says itself which maps are whose, so what their files suggest is only a warning.
        shared: dict[str, Any] = {
            "strict": False,
            "covariates_file": self._covariates_port(outline),
        }
        quality = self._quality(outline)
        if quality:
            pairings = [result.pairings for result in results]
            compare_movement(
                self, outline, self.model, quality, pairings, shared["covariates_file"]
            )
        if not self.study.of_maps and not outline.across_tasks:
            compare_regions(self, outline, self._counts(outline.group_runs))
        for result in results:
            if not self._has_group(outline, result):
                continue
            labels = [subject for subject in outline.group if subject not in result.gaps]
            inputs = shared | {"labels": labels}
            if self.study.of_maps and "mask" in outline.runs[0].files:
                from fusiglm.planner.group import masks_of_maps

                inputs |= masks_of_maps([outline.subjects[subject] for subject in labels])
            if result.nodes:
                inputs["in_files"] = [Port(result.nodes[s], "contrast_file") for s in labels]
            else:
                maps = [run for subject in labels for run in outline.subjects[subject]]
                inputs["in_files"] = list(map(self._map, maps))
                inputs["variance_files"] = _variance_files(maps)
            of_edges = _hierarchy_of(outline.runs) if result.contrast.matrix else {}
            if result.contrast.matrix and quality:
                runs = {subject: result.runs[subject] for subject in labels}
                of_edges |= movement_inputs(runs, result.pairings, quality)
            nodes = add_group(
                self,
                outline.entities | result.entities,
                inputs,
                outline.model(self.model, result.contrast),
                result.contrast.about | {"FirstLevelContrast": result.contrast.definition},
                table=outline.table_of(result.contrast),
                of_edges=of_edges,
                of_one_effect=result.n_rows == 1,
                left_out={s: why for s, why in result.gaps.items() if s in outline.group},
                spaces=_spaces_of(
                    [run for s in labels for run in outline.subjects[s]], self.template
                ),
            )
            if result.contrast.has_courses:
                self.shown += [ShownMap(node, result.contrast.needs) for node in nodes.thresholds]

    def _measurements(self, run: Run) -> Measurements:
        return add_measurements(self, run.entities, self._files(run), self.model)

    def _quality(self, outline: Outline) -> dict[int, Port]:
        """Return the quality of the group's runs by their ids, if it tells how they move."""
        if self.study.of_maps or outline.across_tasks:
            return {}
        first = self.model.require_first_level()
        if first.motion == "none" and not first.censor_bursts and not first.censor_columns:
            return {}
        return {
            id(r): Port(self._measurements(r).quality, "section_file") for r in outline.group_runs
        }

    def _add_check(self, run: Run) -> BaseNode:
        motion = None if self.study.of_maps else self._measurements(run).motion
        return add_check(self, run.entities, self._files(run), self.model, motion)

    def add_excluded(self, runs: Sequence[Run]) -> None:
        """Add the measurements that some runs were left out for."""
        for run in runs:
            self.owner = run.subject
            add_measurements(self, run.entities, self._own_files(run), self.model)
        self.owner = None

    def _add_checks(self, outline: Outline) -> None:
        """Check each run's place in the template, and then compare the animals."""
        checks: list[tuple[Run, BaseNode]] = []
        for subject, runs in outline.subjects.items():
            self.owner = None if self.study.of_maps else subject
            if self.study.of_maps:
                # The maps of a session's conditions lie in one place.
                alike = group_by(runs, lambda r: (r.session, *with_role(r.files, "transform")))
                runs = [same[0] for same in alike.values()]
            nodes = [(run, self._add_check(run)) for run in runs]
            checks += nodes if subject in outline.group else []
        self.owner = None
        if checks:
            compare_registrations(self, outline, self.model, checks, self.template)

    def add_analysis(self, outline: Outline, problems: Problems) -> None:
        results, self.shown = self._results(outline, problems), []
        needs_combining = (
            not self.study.of_maps
            or any(len(outline.subjects[subject]) > 1 for subject in outline.group)
            or any(result.pair or result.contrast.needs for result in results)
        )
        if problems.messages:
            return
        if outline.is_placed and not outline.across_tasks:
            self._add_checks(outline)
        if needs_combining:
            self._add_subjects(outline, results, problems)
        self.owner = None
        if outline.group and results and not problems.messages:
            self._add_groups(outline, results)
        has_fits = outline.is_fitted and not self.study.of_maps
        if self.model.time_courses and has_fits and not problems.messages:
            # The runs of a contrast across tasks have their courses in their own tasks.
            units = [] if outline.across_tasks else course_units(self.study, outline, self.model)
            sources = {key: nodes.source for key, nodes in self.runs.items()}
            CourseWiring(self, outline, outline.model(self.model), sources, units).add(self.shown)
