"""Lists and ranges as a sentence gives them."""

from collections.abc import Sized


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def in_runs(count: int, runs: Sized) -> str:
    return "In every run" if count == len(runs) else f"In {count} of {len(runs)} runs"


def span(values: list[float]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"{low} to {high}"
