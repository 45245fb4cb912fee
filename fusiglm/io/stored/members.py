"""The maps that are combined in an animal or a group, checked for belonging together."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fusiglm.core.design.expression import parse_contrast
from fusiglm.core.errors import InputError, listing, warn
from fusiglm.io.bids_names import entities_in
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.io.text import PathLike


def _subject(path: PathLike) -> str | None:
    label = entities_in(os.fspath(path)).get("sub")
    return label.lstrip("0") if label and label.isdecimal() else label


def named_subjects(paths: Sequence[PathLike]) -> list[str] | None:
    """Return the subjects in the files' names, if each has another."""
    subjects = set(map(_subject, paths))
    if None in subjects or len(subjects) < len(paths):
        return None
    return [entities_in(os.fspath(path))["sub"] for path in paths]


def _meaning(contrast: Any) -> tuple[str, Any]:
    """Return how a contrast is stated, and a form that is the same for the same contrast."""
    if isinstance(contrast, list) and not any(isinstance(row, str | dict) for row in contrast):
        # The runs' designs may differ in their numbers of drifts.
        return "by position", np.trim_zeros(np.ravel(contrast), "b").tolist()
    with suppress(InputError):
        return "by name", parse_contrast(contrast, re.findall(r"[^\W\d]\w*", str(contrast)))
    return "by name", "".join(str(contrast).split())


def _other_contrasts(stored: Sequence[StoredContrast], paths: Sequence[str]) -> Iterator[str]:
    first: dict[str, tuple[Any, str, Any]] = {}
    for each, path in zip(stored, paths, strict=True):
        named, text = entities_in(path), each.info["contrast"]
        facts = [("sessions", named.get("paired"), named.get("paired", "their mean"))]
        if not np.isnan(each.background).all():
            facts.append((*_meaning(text), text))
        elif "contrast" in named:  # A plain map has only its name to go by.
            facts.append(("by label", named["contrast"], named["contrast"]))
        for kind, meaning, shown in facts:
            usual, other_path, other = first.setdefault(kind, (meaning, path, shown))
            if meaning != usual:
                yield (
                    f"{path}: it is of the contrast {shown!r}, but {other_path} is of {other!r}. "
                    "Take one contrast at a time"
                )


def _same_data(stored: Sequence[StoredContrast], paths: Sequence[str]) -> Iterator[str]:
    """Find two maps that have one mean image, or, if that is not known, the same effects."""
    first: dict[bytes, int] = {}
    for index, each in enumerate(stored):
        image = each.background[np.isfinite(each.background)]
        # Scaled or centred data may all have the same mean image, and a few numbers may agree.
        if not image.size or np.ptp(image) <= 1e-3 * max(np.abs(image).max(), 1e-3):
            image = each.estimate.effect[np.isfinite(each.estimate.effect)]
        is_telling = np.unique(image[:: image.size // 1000 + 1]).size > 8
        content = image.tobytes() if is_telling else os.fsencode(os.path.realpath(paths[index]))
        if (other := first.setdefault(content, index)) != index:
            yield (
                f"{paths[index]}: it is of the same data as {paths[other]}, which would be "
                "counted twice. Give each once"
            )


def _mismatches(stored: Sequence[StoredContrast], paths: Sequence[str]) -> list[str]:
    """Describe the first map that is of another contrast, and the first that is a copy."""
    return [*_other_contrasts(stored, paths)][:1] + [*_same_data(stored, paths)][:1]


def _same_subjects(paths: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Find two names with one subject. If they are alike in all, it may be a default label."""
    first: dict[str, int] = {}
    for index, path in enumerate(paths):
        subject = _subject(path)
        if subject is not None and (other := first.setdefault(subject, index)) != index:
            text = (
                f"{path}: its name has the same subject as {paths[other]}, so one animal may be "
                "counted twice. Combine its runs and sessions first, or give labels"
            )
            yield text, os.path.basename(path) != os.path.basename(paths[other])


def check_members(
    stored: Sequence[StoredContrast], files: Sequence[PathLike], *, labelled: bool, strict: bool
) -> None:
    paths = [os.fspath(file) for file in files]
    certain, doubtful = _mismatches(stored, paths), []
    for text, differ in _same_subjects(paths):
        if differ and not labelled:
            certain.append(text)
        elif differ or not labelled:
            doubtful.append(text)
    if strict and certain:
        lines = [f"{text}; if this is meant, set strict to False." for text in certain[:3]]
        raise InputError("\n".join(lines))
    for text in (certain or doubtful)[:3]:
        warn(f"{text}.")


def check_runs(stored: Sequence[StoredContrast], files: Sequence[PathLike]) -> None:
    """Warn if what is averaged within an animal is not its different runs of one contrast."""
    paths = [os.fspath(file) for file in files]
    for text in _mismatches(stored, paths):
        warn(f"{text}.")
    check_one_animal(paths, "use a second-level fit")


def check_one_animal(paths: Sequence[PathLike], remedy: str) -> None:
    if len(subjects := dict.fromkeys(filter(None, map(_subject, paths)))) > 1:
        warn(
            f"maps named for the subjects {listing(subjects)} were averaged as one animal's runs. "
            f"Across animals, {remedy}."
        )
