"""The sentences of the methods paragraph on motion, and on the runs that were left out."""

from collections.abc import Iterator, Mapping
from typing import Any

from fusiglm.report.phrases import in_runs, in_words
from fusiglm.report.quality_table import limit_text


def describe_motion(mode: str, quality: list[dict[str, Any]]) -> Iterator[str]:
    states = [run["measures"]["motion"] for run in quality if not run["excluded"]]
    if mode == "none" or (states and not any(states)):
        return
    yield (
        "Rigid motion was measured in each run, by robust Gauss-Newton alignment of the log images "
        "with a reference built from its own frames."
    )
    count, how = (
        states.count("corrected"),
        "with one interpolation that keeps the noise level constant",
    )
    if mode == "correct":
        yield f"It was corrected {how}."
    elif mode == "auto" and states and count == len(states):
        yield f"Every run clearly moved, and was corrected {how}."
    elif mode == "auto" and (count or not states):
        which = f"the {count} of {len(states)} runs" if states else "the runs"
        yield f"It was corrected in {which} that clearly moved, {how}."
    elif mode == "auto":
        yield "No run clearly moved, so none was corrected."


def describe_exclusion(
    limits: Mapping[str, float] | None, quality: list[dict[str, Any]]
) -> Iterator[str]:
    if limits:
        rule = " or ".join(limit_text(*item) for item in limits.items())
        gone = [run["title"] for run in quality if run["excluded"]]
        which = f"{len(gone)} of {len(quality)} ({'; '.join(gone)})" if gone else "none"
        yield f"Runs were left out if they had {rule}, which applied to {which}."


def describe_movement_confounds(
    first: Mapping[str, Any], runs: list[dict[str, Any]]
) -> Iterator[str]:
    count = sum("motion_size" in run.get("MovementConfounds", ()) for run in runs)
    if first.get("movement_confounds") and (count or not runs):
        where = "In runs with brief movements" if not runs else in_runs(count, runs)
        yield (
            f"{where} the design also held the high-passed displacement: its "
            "principal components, the sine and cosine of its shifts in voxels, and its size, both "
            "as it was and convolved with gamma functions peaking at 1 and 3 s."
        )
    if names := first.get("movement_columns"):
        yield (
            f"Movement ({in_words(names)}) was regressed out both as it was and convolved with "
            "gamma functions peaking at 1 and 3 s."
        )
