"""report.html: the drawn sections and the record, put into one page."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from fusiglm.core.errors import listing
from fusiglm.io.stored.record import FinishedStep, Notice, Part, Record
from fusiglm.io.studies.study import natural
from fusiglm.report.headline import headline
from fusiglm.report.hrf_figure import colour, hrf_figure
from fusiglm.report.methods import CORRECTIONS, methods_text
from fusiglm.report.quality_table import quality_rows
from fusiglm.report.remarks import remarks_of
from fusiglm.report.sections import load_sections, plain_title

_NOT_SHOWN = ("entities", "labels", "function_str")


def _notices(record: Record, steps: Sequence[FinishedStep]) -> list[Notice]:
    notices = [*record.notices, *(n.given_by(s.name) for s in steps for n in s.notices)]
    for part in record.kept:
        for step in part.steps_behind(part.current.values()):
            subject = step.settings.get("entities", {}).get("sub")
            place = ", ".join(
                filter(None, [part.workflow, subject and f"sub {subject}", step.name])
            )
            notices += [notice.given_by(place) for notice in step.notices]
    return notices


def _out_of_date(record: Record) -> dict[str, list[str]]:
    """Return the files that each reason applies to."""
    found: dict[str, list[str]] = {}
    for name, file in (entry for part in record.kept for entry in part.outputs.items()):
        if file.out_of_date and not name.startswith("."):
            found.setdefault(file.out_of_date, []).append(name)
    return found


def _settings(steps: Sequence[FinishedStep]) -> list[list[str]]:
    """Return a row for each interface and set of settings, with the steps that had them."""
    rows: dict[tuple[str, str], list[str]] = {}
    for step in (step for step in steps if not all(made.role for made in step.outputs.values())):
        shown = {k: v for k, v in step.settings.items() if k not in _NOT_SHOWN and v is not None}
        text = ", ".join(
            f"{k} = {json.dumps(v, ensure_ascii=False):.200}" for k, v in shown.items()
        )
        if "heading" not in step.settings:
            rows.setdefault((step.interface, text), []).append(step.name)
    return [[interface, text, listing(names, 3)] for (interface, text), names in rows.items()]


def _once_each(sections: Sequence[dict[str, Any]], kind: str) -> list[dict[str, Any]]:
    """Return the sections of a kind, without those of regions that stand beside voxels."""
    own = [section for section in sections if section["kind"] == kind]
    titles = {section["title"] for section in own}
    return [s for s in own if plain_title(s) == s["title"] or plain_title(s) not in titles]


def _methods(part: Part, sections: Sequence[dict[str, Any]]) -> str:
    diagnostics = [section["diagnostics"] for section in _once_each(sections, "run")]
    hrfs = [section["summary"] for section in _distinct_hrfs(_once_each(sections, "hrf"))]
    groups = [section for section in sections if section["kind"] == "group"]
    quality = [section for section in sections if section["kind"] == "quality"]
    matrices = [section for section in sections if section["kind"] == "matrices"]
    return methods_text(part, diagnostics, hrfs, groups, quality, matrices)


def _by_animal(sections: Sequence[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Group sections by the first part of their titles, and put each animal's worst fit first."""
    animals: dict[str, list[dict[str, Any]]] = {}
    for section in sections:
        animals.setdefault(section["title"].partition(",")[0], []).append(section)
    return {name: sorted(own, key=lambda s: s["fit"] or 0) for name, own in animals.items()}


def _distinct_hrfs(sections: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return one section for each HRF: an animal's own, or one that animals share."""
    distinct = {}
    for section in sections:
        if count := section["summary"].get("NumberOfSubjects"):
            animals = f"Shared by {count} animals" if count > 1 else "The only animal"
            section = section | {"title": ", ".join([animals, *section["title"].split(", ")[1:]])}
        distinct[section["title"], str(section["summary"])] = section
    return list(distinct.values())


@dataclass(frozen=True)
class Contents:
    """All that is current in an output folder: the parts of its record, and their sections."""

    parts: list[Part]
    by_part: list[dict[str, dict[str, Any]]]
    sections: list[dict[str, Any]]

    @classmethod
    def of(
        cls, record: Record, steps: Sequence[FinishedStep], out: Path, folder: str
    ) -> "Contents":
        """The drawn sections are the outputs in `folder`."""
        parts = [record.parts[0].model_copy(update={"steps": list(steps)})]
        for part in record.kept:
            if behind := part.steps_behind(part.current.values()):
                parts.append(part.model_copy(update={"steps": behind}))
        own = [load_sections(part, out, folder) for part in parts]
        # Two workflows may have published the very same section.
        sections = list({name: each for some in own for name, each in some.items()}.values())
        if record.kept:
            sections.sort(key=lambda section: natural(section["title"]))
        return cls(parts, own, sections)

    def of_kind(self, kind: str) -> list[dict[str, Any]]:
        found = [section for section in self.sections if section["kind"] == kind]
        return sorted(found, key=lambda s: natural(s["title"])) if kind == "quality" else found


def _runs(contents: Contents) -> list[dict[str, Any]]:
    """Return what is known of each run: its fit, its quality and its matrices."""
    quality = {section["title"]: section for section in contents.of_kind("quality")}
    matrices = {plain_title(own): own["matrices"] for own in contents.of_kind("matrices")}
    runs = list(contents.of_kind("run"))
    fitted = set(map(plain_title, runs))
    runs += [{"title": name} for name in quality | matrices if name not in fitted]
    return [
        run | {"quality": quality.get(name := plain_title(run)), "matrices": matrices.get(name)}
        for run in runs
    ]


def render_report(record: Record, steps: Sequence[FinishedStep], contents: Contents) -> str:
    """Return the page. It holds no time, so the same results give the same."""
    parts, sections = contents.parts, contents.sections
    methods: dict[str, list[str]] = {}
    for part, some in zip(parts, contents.by_part, strict=True):
        name = part.workflow or (part.study.path if part.study else "")
        methods.setdefault(_methods(part, list(some.values())), []).append(name)
    kinds = {
        kind: contents.of_kind(kind)
        for kind in ("group", "subject", "hrf", "run", "quality", "registration", "coverage")
    }
    notices = _notices(record, steps)
    for section in sections:
        place = ", ".join(filter(None, [plain_title(section), *section["names"].values()]))
        notices += [
            Notice(level="warning", text=t, step=place) for t in section.get("attention", ())
        ]
    subjects: dict[str, list[dict[str, Any]]] = {}
    for section in kinds["subject"]:
        subjects.setdefault(section["title"], []).append(section)
    distinct = _distinct_hrfs(kinds["hrf"])
    settings = [step.settings for part in parts for step in part.steps]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = resources.files("fusiglm.report").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        record=record,
        groups=kinds["group"],
        subjects=subjects,
        courses={s["table_file"]: s for s in sections if s["kind"] == "courses" and "image" in s},
        runs=_runs(contents),
        quality=quality_rows(kinds["quality"], kinds["run"]),
        n_runs=len(set(map(plain_title, kinds["run"] + contents.of_kind("matrices")))),
        placed=_by_animal(kinds["registration"]),
        coverages=kinds["coverage"],
        hrfs=kinds["hrf"],
        curves_of_hrfs=[s | {"colour": colour(number, s)} for number, s in enumerate(distinct)],
        hrf_figure=hrf_figure(distinct) if distinct else None,
        headline=headline(kinds["group"], kinds["subject"]),
        failures=record.failed_steps,
        warnings=remarks_of(notices, "warning", settings),
        notices=remarks_of(notices, "notice", settings),
        methods=methods,
        inventory=next((part.inventory for part in parts if part.inventory), None),
        out_of_date=_out_of_date(record),
        removed=[name for name in record.removed if not name.startswith(".")],
        settings=_settings(
            [s for part in parts if not part.study or part.changes for s in part.steps]
        ),
        interfaces=Counter(step.interface for step in steps),
        corrections=CORRECTIONS,
    )
