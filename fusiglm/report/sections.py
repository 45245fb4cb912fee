"""The drawn sections of a report, completed from the record of the steps behind them."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from fusiglm.io.bids_names import entities_in
from fusiglm.io.stored.record import Part, inside
from fusiglm.io.studies.names import RESULT, title
from fusiglm.io.studies.spaces import REGIONS_TOO
from fusiglm.report.quality_table import limits_passed


def _titled(section: dict[str, Any], name: str) -> dict[str, Any]:
    """Add the labels that were known only when the section was published."""
    found = entities_in(name)
    names = {key: found[key] for key in RESULT if key in found} | section.get("names", {})
    if "title" not in section:
        return section | {"title": title(found), "names": names, "entities": found}
    variant = title({"variant": found["variant"]}) if "variant" in found else ""
    return section | {"title": ", ".join(filter(None, [section["title"], variant])), "names": names}


def plain_title(section: dict[str, Any]) -> str:
    """Return a section's title, without what tells its regions from its voxels."""
    return ", ".join(part for part in section["title"].split(", ") if part != title(REGIONS_TOO))


def load_sections(part: Part, out: Path, folder: str) -> dict[str, dict[str, Any]]:
    """Return a part's current sections by their files' names, in the order of its steps."""
    steps, current = {step.name: step for step in part.steps}, part.current
    published = {(file.step, file.output): name for name, file in current.items()}
    sections = {}
    for step in part.steps:
        name = published.get((step.name, "section_file"), "")
        # A section from an earlier run may have been deleted; `verify` reports that.
        with suppress(OSError, ValueError, KeyError):
            if name.startswith(folder):
                section = _titled(json.loads(inside(out, name).read_bytes()), name)
                for table in step.inputs.get("clusters_file", ()):
                    section["table_file"] = published.get((table.step, table.output), name)
                    section["threshold"] = steps[table.step or ""].settings
                if section["kind"] == "quality":
                    limits = part.model["inputs"].get("exclude_if") if part.model else None
                    section["excluded"] = limits_passed(limits, section["measures"])
                sections[name] = section
    return sections
