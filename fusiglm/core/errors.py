"""The errors and warnings that fusiglm raises on purpose."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from fusiglm.core.advice import in_force, without_taken_advice


class FusiglmError(Exception):
    """The base class of fusiglm's own errors, whose messages are written for the user."""


class InputError(FusiglmError, ValueError):
    """The data or settings cannot be analysed as they are. This is also a `ValueError`."""


class NotEstimableError(InputError):
    """A contrast that a design cannot answer."""

    @property
    def reason(self) -> str:
        """Its text for a run or an animal that is left out, which is no slip of the pen."""
        return re.sub(r" Did you mean [^\n]*\?$", "", str(self))


class FusiglmWarning(UserWarning):
    """A warning of something that may change how a result should be read."""

    place: str | None = None


class FusiglmNotice(FusiglmWarning):
    """A milder warning, of something that was handled and that the user may want to know."""


def warn(message: str) -> None:
    message = without_taken_advice(message, in_force.get() or {})
    warnings.warn(message, FusiglmWarning, stacklevel=3)


def notify(message: str) -> None:
    warnings.warn(message, FusiglmNotice, stacklevel=3)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name in front of the input errors raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}:"):
            raise
        raise type(error)(f"{source}: {error}") from None


@contextmanager
def given_by(place: str) -> Iterator[None]:
    """Mark the warnings given inside with a `place`, such as the run that they are about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for each in caught:
            if isinstance(each.message, FusiglmWarning):
                each.message.place = place
            warnings.warn(each.message, stacklevel=3)


class Problems:
    """Input errors gathered so that the user sees all of them at once."""

    def __init__(self) -> None:
        self.messages: dict[str, None] = {}

    def add(self, message: str) -> None:
        self.messages[message] = None

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for line in str(error).splitlines():
                self.add(line)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError("\n".join(self.messages))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(str(item)[:80]) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    nearest = difflib.get_close_matches(name[:200], names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {listing(names)}."
