"""The table of the automatic steps that a run took."""

from typing import Any


def step_rows(diagnostics: dict[str, Any]) -> list[list[str]]:
    """Return a row for each adaptive step that was tried, or switched off."""
    rows = []
    for step in diagnostics.get("Steps", ()):
        if "Measure" in step or not step["Enabled"]:
            taken = "yes" if step["Fired"] else "no" if step["Enabled"] else "switched off"
            if step.get("Indicated") and not step["Fired"]:
                taken += ", though the data call for it"
            numbers = [step.get(key) for key in ("Statistic", "Threshold")]
            shown = ["" if value is None else f"{round(value, 3):g}" for value in numbers]
            rows.append([step["Name"], taken, *shown, step.get("Measure", "")])
    return rows
