"""A panel: marks at the coordinates of their data, with two axes. Sizes are in pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Array, Floats
from fusiglm.report.drawing.colours import BLACK, ColourScale

# The lengths of the dashes and gaps of each style of line, in its widths.
DASHES: tuple[tuple[float, ...], ...] = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))


@dataclass(frozen=True)
class Line:
    """NaN breaks it."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    width: float = 1.6
    dashes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Segments:
    ends: Floats  # (segments, 4): from x and y to x and y
    colour: str = BLACK
    width: float = 1.6

    @classmethod
    def level(
        cls, y: ArrayLike, start: ArrayLike, stop: ArrayLike, colour: str = BLACK, width: float = 2
    ) -> "Segments":
        columns = np.broadcast_arrays(start, y, stop, y)
        return cls(np.stack(columns, axis=-1).reshape(-1, 4).astype(float), colour, width)


@dataclass(frozen=True)
class Points:
    x: ArrayLike
    y: ArrayLike
    colour: str
    radius: float = 2.5
    outline: str | None = None


@dataclass(frozen=True)
class Band:
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: str
    opacity: float = 0.18


@dataclass(frozen=True)
class Rule:
    """A line through the whole panel, at a value of x or of y."""

    axis: Literal["x", "y"]
    value: float
    colour: str
    width: float = 0.8


@dataclass(frozen=True)
class Shade:
    """A stretch of x, behind all else."""

    start: float
    stop: float
    colour: str


@dataclass(frozen=True)
class Rug:
    """Short marks along the bottom."""

    x: ArrayLike
    colour: str


@dataclass(frozen=True)
class Picture:
    """Row r and column c are centred on y = r and x = c, with the first row on top."""

    values: Array  # (rows, columns) with a scale, or else (rows, columns, 3) colours from 0 to 1
    scale: ColourScale | None = None


@dataclass(frozen=True)
class Text:
    x: float
    y: float
    text: str
    colour: str = BLACK
    size: float = 11
    align: Literal["left", "center", "right"] = "center"
    shift: tuple[float, float] = (0, 0)  # to the right, and down
    shares: Literal["", "y", "xy"] = ""  # the coordinates that are shares of the panel instead
    behind: str | None = None  # the colour of a box


Mark: TypeAlias = Line | Segments | Points | Band | Rule | Shade | Rug | Picture | Text


@dataclass(frozen=True)
class Axis:
    label: str = ""
    limits: tuple[float, float] | None = None  # by default a little beyond the marks
    ticks: Mapping[float, str] | None = None  # by default about `n_ticks` round numbers
    n_ticks: int = 5
    margin: float = 0.05
    rotation: float = 0  # of the ticks' labels, in degrees
    size: float = 11


BARE = Axis(ticks={})


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    text: str
    colour: str
    dashes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Panel:
    marks: list[Mark]
    title: str = ""
    x: Axis = Axis()
    y: Axis = Axis()
    frame: Literal["axes", "box", "none"] = "axes"
    legend: list[Key] = field(default_factory=list)
    aspect: float | None = None  # the length of a unit of y over one of x, if that is fixed
    colour_bar: ColourScale | None = None
    colour_bar_gap: float = 8
    scale_bar: tuple[float, str] | None = None  # its length in x, and its label


def short(text: object, most: int = 18, end: int = 6) -> str:
    """Shorten a user's text in its middle, where names differ least."""
    words = str(text)
    return words if len(words) <= most else f"{words[: most - end - 1]}…{words[-end:]}"


def round_numbers(low: float, high: float, most: int) -> dict[float, str]:
    """Return ticks with their labels, in steps of 1, 2 or 5 times a power of ten."""
    low, high = sorted((low, high))
    power = 10 ** np.floor(np.log10((high - low) / most))
    step = next(n * power for n in (1, 2, 5, 10, 20) if (high - low) / (n * power) <= most + 1e-9)
    numbers = range(int(np.ceil(low / step - 1e-9)), int(np.floor(high / step + 1e-9)) + 1)
    return {number * step: f"{number * step:.6g}" for number in numbers}
