"""Advice to change a setting, which is left out for a user who has made that change.

The step that warns often cannot know the settings of the others. So it gives each such remedy a
sentence of its own, which ends in "set name." or "set name = value.".
"""

import re
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

_ADVICE = re.compile(r"(?<=\.) (?:[A-Z][^.]*, set|Set) (\w+)(?: = '?([\w-]+)'?)?\.(?= |$)")
# A value that does all that another does.
_INCLUDES = {("motion", "correct"): "auto"}
in_force: ContextVar[Mapping[str, Any] | None] = ContextVar("settings", default=None)


def without_taken_advice(text: str, settings: Mapping[str, Any]) -> str:
    def unless_taken(advice: re.Match[str]) -> str:
        name, wanted = advice.groups()
        value = str(settings.get(name) or "").lower().removeprefix("none")
        is_taken = value and wanted in (None, value, _INCLUDES.get((name, value)))
        return "" if is_taken else advice[0]

    return _ADVICE.sub(unless_taken, text)


def knowing_its_settings(method: Method) -> Method:
    """Keep the warnings of an estimator's method from advising any setting that it has."""

    @wraps(method)
    def call(estimator: Any, *arguments: Any, **keywords: Any) -> Any:
        token = in_force.set(vars(estimator))
        try:
            return method(estimator, *arguments, **keywords)
        finally:
            in_force.reset(token)

    return cast(Method, call)
