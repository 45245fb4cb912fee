"""report.html: the drawn sections and the record, put into one page."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from fusiglm.io.stored.record import FinishedStep, Notice, Record
from fusiglm.report.hrf_figure import colour, hrf_figure
from fusiglm.report.methods import CORRECTIONS, methods_text


def grouped(notices: Iterable[Notice], level: str) -> dict[str, list[str]]:
    """Return the steps that gave each distinct text of one level."""
    found: dict[str, list[str]] = {}
    for notice in notices:
        if notice.level == level:
            found.setdefault(notice.text, []).extend([notice.step] if notice.step else [])
    return found


def _load(paths: Iterable[Path]) -> list[dict[str, Any]]:
    sections = []
    for path in paths:
        # A section from an earlier run may have been deleted; `verify` reports that.
        with suppress(OSError, ValueError):
            sections.append(json.loads(path.read_bytes()))
    return sections


def render_report(record: Record, steps: Sequence[FinishedStep], paths: list[Path]) -> str:
    """Return the page. It holds no time, so the same results give the same page."""
    sections = _load(paths)
    kinds = {
        kind: [s for s in sections if s["kind"] == kind]
        for kind in ("group", "subject", "hrf", "run")
    }
    notices = [*record.notices, *(n.given_by(s.name) for s in steps for n in s.notices)]
    for section in sections:
        place = ", ".join(filter(None, [section["title"], *section.get("names", {}).values()]))
        notices += [
            Notice(level="warning", text=t, step=place) for t in section.get("attention", ())
        ]
    subjects: dict[str, list[dict[str, Any]]] = {}
    for section in kinds["subject"]:
        subjects.setdefault(section["title"], []).append(section)
    diagnostics = [run["diagnostics"] for run in kinds["run"]]
    sizes = [section["n_subjects"] for section in kinds["group"]]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = resources.files("fusiglm.report").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        record=record,
        groups=kinds["group"],
        subjects=subjects,
        runs=kinds["run"],
        hrfs=[s | {"colour": colour(number, s)} for number, s in enumerate(kinds["hrf"])],
        hrf_figure=hrf_figure(kinds["hrf"]) if kinds["hrf"] else None,
        headline=kinds["group"] or kinds["subject"][:24],
        failures=record.failed_steps,
        warnings=grouped(notices, "warning"),
        notices=grouped(notices, "notice"),
        methods=methods_text(record, diagnostics, [s["summary"] for s in kinds["hrf"]], sizes),
        interfaces=Counter(step.interface for step in steps),
        corrections=CORRECTIONS,
    )
