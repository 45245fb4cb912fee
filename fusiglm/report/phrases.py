"""Lists, ranges and numbers as a sentence or a table gives them."""

from collections.abc import Sized


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def in_runs(count: int, runs: Sized) -> str:
    return "In every run" if count == len(runs) else f"In {count} of {len(runs)} runs"


def span(values: list[float]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"{low} to {high}"


def shown(value: float | str | None) -> str:
    """Return a cell of a table, as briefly as it can be read."""
    if value is None or value != value:
        return "n/a"
    if isinstance(value, str):
        return value
    is_whole = (float(value).is_integer() or abs(value) > 100) and abs(value) < 1e9
    return f"{value:.0f}" if is_whole else f"{value:.3g}"
