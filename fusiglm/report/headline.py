"""The table that opens the report: a row for each contrast, and a column for each of its tests."""

from collections.abc import Sequence
from typing import Any

from fusiglm.report.sections import plain_title

_MOST_SUBJECTS = 24


def _is_a_claim(section: dict[str, Any]) -> bool:
    """A time to peak is always above zero, so only its differences are findings."""
    is_level = not section.get("direction") and section["stat_type"] == "t"
    if section["kind"] == "group":
        is_level &= str(section["definition"]).startswith(("intercept", "mean("))
    return not (is_level and section.get("quantity") == "time to peak")


def _whose(section: dict[str, Any]) -> str:
    count = section.get("n_subjects")
    return ", ".join(filter(None, [count and f"{count} subjects", plain_title(section)]))


def headline(
    groups: Sequence[dict[str, Any]], subjects: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """Tabulate the group's results or, if there are none, the subjects'."""
    claims = (
        list(filter(_is_a_claim, groups)) or list(filter(_is_a_claim, subjects))[:_MOST_SUBJECTS]
    )
    rows: dict[tuple[str, ...], dict[str, dict[str, Any]]] = {}
    for section in claims:
        names, section = section["names"], section | {"of": _whose(section)}
        key = (section["title"], names.get("contrast", ""), names.get("paired", ""))
        row, test = rows.setdefault(key, {}), names.get("test", "")
        # Two workflows in one folder may give their results the same names.
        row = rows.setdefault((*key, section["table_file"]), {}) if test in row else row
        row[test] = section
    tests = list(dict.fromkeys(test for row in rows.values() for test in row))
    owners = set(map(_whose, claims))
    shared = owners.pop() if len(owners) == 1 else None
    table = {"tests": tests, "rows": list(rows.values()), "sections": claims, "of": shared}
    return table | {"claims": {section["table_file"] for section in claims}}
