"""Nipype's ways of stating a design and a contrast, turned into ours."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nipype.interfaces.base import Bunch, traits
from traits.api import TraitError, TraitType

from fusiglm.engine import digests
from fusiglm.engine.nodes.traits import InputPaths, optional_paths
from fusiglm.io.studies.event_files import conditions_named
from fusiglm.specs.base import plain

_WORDS = str.maketrans({"-": " minus ", "+": " plus ", ">": " over ", "<": " under "})


@dataclass(frozen=True)
class NamedDefinition:
    name: str
    definition: Any
    stat_type: str | None = None


def _is_tuple(contrast: Any) -> bool:
    if not isinstance(contrast, list) or len(contrast) < 3:
        return False
    return isinstance(contrast[0], str) and contrast[1] in ("T", "F") and type(contrast[2]) is list


def _weights(contrast: list[Any]) -> dict[str, float]:
    name, _, conditions, *rest = contrast
    if len(rest) != 1 or not isinstance(rest[0], list) or len(rest[0]) != len(conditions):
        raise TraitError(
            f"the contrast {name!r} must be (name, 'T', conditions, weights), with one weight per "
            "condition. To weight sessions, use the weights of CombineFixedEffects."
        )
    if len(set(conditions)) < len(conditions):
        raise TraitError(f"the contrast {name!r} lists a condition twice. Keep one.")
    return dict(zip(conditions, rest[0], strict=True))


def named_contrast(given: Any) -> NamedDefinition:
    contrast = plain(given)
    # Nipype's interfaces take a list of tuples.
    if isinstance(contrast, list) and contrast and all(map(_is_tuple, contrast)):
        if len(contrast) > 1:
            raise TraitError("a node takes one contrast. For several, use a MapNode or iterables.")
        contrast = contrast[0]
    if _is_tuple(contrast) and contrast[1] == "T":
        return NamedDefinition(contrast[0].translate(_WORDS), _weights(contrast), "t")
    if _is_tuple(contrast):
        if not all(_is_tuple(row) and row[1] == "T" for row in contrast[2]):
            raise TraitError(f"the contrast {contrast[0]!r} must list whole T contrasts.")
        return NamedDefinition(
            contrast[0].translate(_WORDS), [_weights(row) for row in contrast[2]], "F"
        )
    text = contrast if isinstance(contrast, str) else "weights"
    name = text.translate(_WORDS)
    # A name keeps only letters and digits, and two contrasts must not come to share one.
    if text is not contrast or not re.fullmatch(r"[\w\s+-]+", text):
        name = f"{name[:24]} {digests.of_json(contrast)[:6]}"
    return NamedDefinition(name, contrast)


class ContrastTrait(TraitType):  # type: ignore[type-arg]
    info_text = "a string, a dictionary, a list, an array or a contrast tuple"

    def __init__(self, default: Any = None, **metadata: Any) -> None:
        about = (
            "An expression, weights by name, a list of those for F, an array of weights, or "
            "Nipype's (name, 'T', conditions, weights) or (name, 'F', those)."
        )
        super().__init__(default, desc=about, **metadata)

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        try:
            named_contrast(value)
        except TypeError:
            self.error(objekt, name, value)
        return value


def events_trait(desc: str) -> InputPaths:
    return InputPaths(desc=desc, meaning=_telling_names)


def _telling_names(files: Any) -> list[str] | None:
    names = conditions_named(files) if files else ["event"]
    return None if names == ["event"] else names


def events_list_trait(desc: str) -> Any:
    def of_each(runs: list[Any]) -> list[Any] | None:
        names = list(map(_telling_names, runs))
        return names if any(names) else None

    return optional_paths(InputPaths, desc=desc, meaning=of_each)


def allow_missing_trait() -> Any:
    return traits.Bool(
        False,
        usedefault=True,
        desc="Whether a wildcard may match no column, or a chosen condition be absent, as when "
        "other runs have them.",
    )


def _per_event(name: str, kind: str, values: Any, count: int) -> list[float]:
    listed = values if isinstance(values, list) else [values]
    if len(listed) not in (1, count):
        raise TraitError(
            f"subject_info has {len(listed)} {kind} for the {count} onsets of {name!r}. "
            "Give one for each, or one for all."
        )
    return [float(value) for value in (listed if len(listed) == count else listed * count)]


def _events(info: dict[str, Any]) -> dict[str, list[Any]]:
    conditions = info.get("conditions") or []
    kinds = {"onsets": "onset", "durations": "duration"}
    kinds |= {"amplitudes": "modulation"} if info.get("amplitudes") else {}
    for kind in kinds:
        if len(info.get(kind) or []) != len(conditions):
            raise TraitError(f"subject_info needs one list of {kind} for each of its conditions.")
    events: dict[str, list[Any]] = {column: [] for column in (*kinds.values(), "trial_type")}
    for index, name in enumerate(conditions):
        onsets = info["onsets"][index]
        count = len(onsets) if isinstance(onsets, list) else 1
        events["trial_type"] += [str(name)] * count
        for kind, column in kinds.items():
            events[column] += _per_event(name, kind, info[kind][index], count)
    return events


def _regressors(info: dict[str, Any]) -> dict[str, list[float]]:
    series = info.get("regressors") or []
    names = info.get("regressor_names") or [f"UR{n}" for n in range(1, len(series) + 1)]
    if len(set(names)) != len(series):
        raise TraitError("subject_info needs a different name for each of its regressors.")
    return {str(n): list(map(float, values)) for n, values in zip(names, series, strict=True)}


class SubjectInfo(TraitType):  # type: ignore[type-arg]
    """Holds a Bunch as its events and regressors, which JSON and the cache's key can take."""

    info_text = "a Bunch of conditions, onsets and durations"
    _KNOWN = ("conditions", "onsets", "durations", "amplitudes", "regressors", "regressor_names")

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if not isinstance(value, Bunch | Mapping):
            self.error(objekt, name, value)
        info = plain(dict(value.items()))
        if info.keys() == {"events", "regressors"}:
            return info
        for key in sorted(info.keys() - set(self._KNOWN)):
            if info[key] and (not isinstance(info[key], list) or any(info[key])):
                raise TraitError(
                    f"subject_info has {key!r}, which BuildDesign does not model. Leave it out; "
                    "a modulator can be a condition of its own, with amplitudes."
                )
        try:
            return {"events": _events(info), "regressors": _regressors(info)}
        except (TypeError, ValueError) as error:
            raise TraitError(f"subject_info must hold lists of numbers ({error}).") from None
