"""The quality of every run, as quality.tsv and as the report's table; and the limits on it."""

from collections.abc import Mapping, Sequence
from typing import Any

from fusiglm.io.tables.tables import table_bytes

QUALITY = "quality.tsv"
_ENTITIES = {"sub": "subject", "ses": "session"}
# The report's heading for each measure, and how a value is written there.
_SHOWN = {
    "censored": ("Censored", "{:.1%}"),
    "motion": ("Motion", "{}"),
    "displacement": ("Largest displacement", "{:.3f}"),
    "framewise_displacement": ("Mean framewise", "{:.4f}"),
    "tsnr": ("Temporal SNR", "{:.1f}"),
    "task_correlation": ("Movement with the task (r)", "{:.2f}"),
}


def limit_text(name: str, limit: float) -> str:
    return f"{name} {'below' if name == 'tsnr' else 'above'} {limit:g}"


def limits_passed(limits: Mapping[str, float] | None, measures: Mapping[str, Any]) -> str:
    """Return why [inputs] exclude_if leaves a run out; nothing if it does not."""
    return ", ".join(
        limit_text(name, limit)
        for name, limit in (limits or {}).items()
        if (value := measures.get(name)) is not None
        if (value < limit if name == "tsnr" else value > limit)
    )


def quality_tsv(sections: Sequence[dict[str, Any]]) -> bytes:
    keys = dict.fromkeys(key for section in sections for key in section["entities"])
    columns = {_ENTITIES.get(key, key): [s["entities"].get(key) for s in sections] for key in keys}
    for name in ("frames", *_SHOWN):
        columns[name] = [section["measures"][name] for section in sections]
    return table_bytes(columns | {"excluded": [s["excluded"] or None for s in sections]})


def quality_rows(
    sections: Sequence[dict[str, Any]], runs: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """Return the header and the rows of the report's table, without the columns that are empty."""
    left = {run["title"]: run["diagnostics"].get("EffectLeftByMovement", {}) for run in runs}
    columns = {"Run": [section["title"] for section in sections]}
    units = "/".join(sorted({section["units"] for section in sections} - {None}))
    for name, (heading, form) in _SHOWN.items():
        values = [section["measures"][name] for section in sections]
        heading += f" ({units})" if "displacement" in name else ""
        columns[heading] = ["" if value is None else form.format(value) for value in values]
    columns["Effect left after allowing for it"] = [
        ", ".join(f"{name} {share:.0%}" for name, share in left.get(section["title"], {}).items())
        for section in sections
    ]
    columns["Left out for"] = [section["excluded"] for section in sections]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    return {"header": list(columns), "rows": list(zip(*columns.values(), strict=True))}
