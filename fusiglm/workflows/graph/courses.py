"""The nodes of a study's time courses: of each run, each animal, and the group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fusiglm.engine.nodes.base import BaseNode, Publication
from fusiglm.interfaces import AverageTimeCourses, EstimateTimeCourse
from fusiglm.interfaces.figures import DrawTimeCourses
from fusiglm.io.studies.names import RESULT, spelled, stem
from fusiglm.io.studies.study import Run
from fusiglm.planner.courses import CourseUnit
from fusiglm.planner.outline import Outline
from fusiglm.specs.model import ModelSpec
from fusiglm.specs.settings import EffectUnitsSpec
from fusiglm.workflows.graph.spaces import add_carried_courses, goes_to_template, transform_inputs
from fusiglm.workflows.graph.wiring import Port, Wiring, course_outputs, figures, section

_IMAGES = course_outputs("effect", "ci_low", "ci_high")


@dataclass(frozen=True)
class RunSource:
    """A run's entities, its files by role, and what its courses take over from its fit."""

    entities: Mapping[str, str]
    files: Mapping[str, Any]
    inputs: Mapping[str, Any]

    def course_inputs(self, model: ModelSpec) -> dict[str, Any]:
        frames = model.require_first_level().subset(EffectUnitsSpec)
        return {**self.inputs, **frames, **dict(model.time_courses or {})}


def add_animal_courses(
    wiring: Wiring, entities: Mapping[str, str], runs: Sequence[RunSource], model: ModelSpec
) -> BaseNode:
    """Add each run's time courses, carried to any template, and return their mean."""
    ports = []
    for run in runs:
        inputs = run.course_inputs(model)
        node = wiring.add(run.entities, "run_courses", EstimateTimeCourse(), **inputs)
        port = Port(node, "course_file")
        if goes_to_template(run.files):
            port = add_carried_courses(wiring, run.entities, run.files, model, port)
        ports.append(port)
    publish = course_outputs("table", "features") | {"course_file": Publication("timecourses")}
    return wiring.add(entities, "courses", AverageTimeCourses(), publish, course_files=ports)


@dataclass(frozen=True)
class ShownMap:
    """A thresholded contrast, beside which the courses of its clusters or regions are shown."""

    threshold: BaseNode
    conditions: Sequence[str]

    @property
    def name(self) -> str:
        entities = self.threshold.metadata.entities
        return stem({key: entities[key] for key in RESULT if key in entities})


@dataclass(frozen=True)
class CourseWiring:
    wiring: Wiring
    outline: Outline
    model: ModelSpec
    sources: Mapping[int, RunSource]  # by the run's id
    units: Sequence[CourseUnit]

    def _of_unit(self, unit: CourseUnit) -> BaseNode:
        """Average an animal's runs. Of voxels, each condition then gets its images."""
        entities, wiring = {**self.outline.entities, **unit.entities}, self.wiring
        runs = [self.sources[id(run)] for run in unit.runs]
        mean = add_animal_courses(wiring, entities, runs, self.model)
        if self.outline.regions:
            return mean
        for name in unit.conditions:
            wiring.add(
                entities | {"condition": spelled(name)},
                "course_images",
                AverageTimeCourses(condition=name),
                _IMAGES,
                course_files=[Port(mean, "course_file")],
            )
        return mean

    def _across(self, members: Sequence[tuple[CourseUnit, Port]]) -> dict[str, Any]:
        """Return the inputs of a mean across animals."""
        names = members[0][0].levels
        return {
            "course_files": [port for _, port in members],
            "subjects": [unit.subject for unit, _ in members],
            "factors": {name: [unit.levels[name] for unit, _ in members] for name in names},
            "min_coverage": self.model.group.min_coverage,
        }

    def _group_images(self, members: Sequence[tuple[CourseUnit, Port]]) -> None:
        cells: dict[tuple[str, str], list[tuple[CourseUnit, Port]]] = {}
        for unit, port in members:
            for name in unit.conditions:
                cells.setdefault((name, unit.cell), []).append((unit, port))
        for (name, cell), own in cells.items():
            entities = self.outline.entities | {"condition": spelled(name)}
            entities |= {"level": cell} if cell else {}
            step = AverageTimeCourses(condition=name)
            self.wiring.add(entities, "course_images", step, _IMAGES, **self._across(own))

    def _of_clusters(self, run: Run, maps: Sequence[ShownMap]) -> Port:
        """Go through a run once more, for the clusters of all maps."""
        source = self.sources[id(run)]
        inputs = source.course_inputs(self.model) | {"auto_mask": False}
        if "template" in run.files:
            inputs |= transform_inputs(source.files, self.model)
            # A mask of the template's space has shaped the clusters already.
            inputs["mask_file"] = run.files.get("mask")
        node = self.wiring.add(
            run.entities,
            "cluster_courses",
            EstimateTimeCourse(cluster_names=[each.name for each in maps]),
            cluster_files=[Port(each.threshold, "labels_file") for each in maps],
            **inputs,
        )
        return Port(node, "course_file")

    def _draw(self, maps: Sequence[ShownMap], tables: BaseNode, factors: Sequence[str]) -> None:
        for each in maps:
            entities = each.threshold.metadata.entities
            self.wiring.add(
                entities,
                "course_figure",
                DrawTimeCourses(heading=self.wiring.heading("courses", entities)),
                section("courses") | figures(courses_file="timeCourses"),
                table_file=Port(tables, "table_file"),
                metadata_file=Port(tables, "metadata_file"),
                clusters_file=Port(each.threshold, "clusters_file"),
                map_name=each.name,
                conditions=list(each.conditions),
                factors=list(factors),
            )

    def _add_tables(self, members: Sequence[tuple[CourseUnit, Port]]) -> BaseNode:
        """Tabulate the curves that stand beside the maps: the group's, or the only animal's."""
        entities, prefix = self.outline.entities, "" if self.outline.regions else "desc-clusters_"
        if self.outline.group:
            publish = course_outputs("table", "animals", "features", prefix=prefix)
            inputs = self._across(members)
        else:
            entities = {"sub": members[0][0].subject, **entities}
            # Of regions, the animal's own tables are published already.
            publish = course_outputs("table", "features", prefix=prefix) if prefix else {}
            inputs = {"course_files": [port for _, port in members]}
        return self.wiring.add(entities, "course_tables", AverageTimeCourses(), publish, **inputs)

    def add(self, maps: Sequence[ShownMap]) -> None:
        members, outline, is_alone = [], self.outline, len(self.outline.subjects) == 1
        for unit in self.units:
            self.wiring.owner = unit.subject
            node = self._of_unit(unit)
            if is_alone or (unit.subject in outline.group and unit.has_levels):
                members.append((unit, Port(node, "course_file")))
        if not is_alone:
            self.wiring.owner = None
        if not outline.regions:
            if outline.group:
                self._group_images(members)
            runs = [(unit, run) for unit, _ in members for run in unit.runs] if maps else []
            members = [(unit, self._of_clusters(run, maps)) for unit, run in runs]
        if members:
            factors = list(members[0][0].levels) if outline.group else []
            self._draw(maps, self._add_tables(members), factors)
        self.wiring.owner = None
