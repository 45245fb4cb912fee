"""The colours of curves, and the scales that turn values into colours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Floats

BLACK, WHITE, GREY, PALE = "#000000", "#ffffff", "#8a8f98", "#e3e5e8"
BLUE, ORANGE, GREEN = "#1f6fb2", "#d95f02", "#1b9e77"
COLOURS = (BLUE, ORANGE, GREEN, "#7570b3", "#e7298a", "#66a61e")


def rgb(colours: str) -> Floats:
    """Return `(n, 3)` values from 0 to 1, for hexadecimal colours with spaces between them."""
    return np.array([list(bytes.fromhex(word.lstrip("#"))) for word in colours.split()]) / 255


# Evenly spaced colours of Matplotlib's viridis and magma, and of ColorBrewer's RdBu.
VIRIDIS = rgb("440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725")
MAGMA = rgb("000004 1d1147 51127c 832681 b73779 e75263 fc8961 fec488 fcfdbf")
BLUE_TO_RED = rgb("053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f")
GREYS = rgb("000000 ffffff")
# These stay apart from a grey image behind them.
_WARM, _COOL = rgb("ff0000 ffff00"), rgb("0040df 00ff80")
COOL_TO_WARM = rgb("9ff5ff 2a8cff 1a2f9e 404040 a51212 ff6a00 fff04d")


@dataclass(frozen=True)
class ColourScale:
    """Colours at ascending `levels`, with straight lines between them."""

    levels: Floats
    colours: Floats
    label: str = ""
    ticks: Mapping[float, str] | None = None  # by default, round numbers
    clipped: tuple[bool, bool] = (False, False)  # whether values lie below it, and above

    @classmethod
    def between(cls, low: float, high: float, colours: Floats, label: str = "") -> "ColourScale":
        return cls(np.linspace(low, max(high, low + 1e-9), len(colours)), colours, label)

    @classmethod
    def about_zero(cls, low: float, high: float, label: str) -> "ColourScale":
        """Return warm colours above zero and cool ones below, wherever the limits are."""
        reach = max(abs(low), abs(high))
        levels = np.linspace(low, high, 65)
        return cls(levels, cls.between(-reach, reach, COOL_TO_WARM)(levels), label)

    @classmethod
    def beyond(cls, threshold: float, high: float, values: Floats, label: str) -> "ColourScale":
        """Return warm colours above a threshold and cool ones below, as far as values go there."""
        threshold = min(threshold, 0.999 * high)
        sizes = np.array([0, 0.999 * threshold, threshold, high])
        sides = {1: _WARM, -1: _COOL}
        signs = [sign for sign in (-1, 1) if (sign * values > 0).any()] or [1]
        levels = np.concatenate([(sign * sizes)[::sign] for sign in signs])
        colours = np.vstack([np.vstack([rgb("cccccc " * 2), sides[s]])[::s] for s in signs])
        # The threshold gets a label only if there is room for it.
        has_room = min(high - threshold, threshold * len(signs)) > 0.1 * high * len(signs)
        marked: Sequence[float] = (threshold, high) if has_room else (high,)
        ticks = {
            sign * size: f"{sign * size:.3g}" for sign in signs for size in np.round(marked, 9)
        }
        return cls(levels, colours, label, ticks)

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.levels[0]), float(self.levels[-1])

    def __call__(self, values: Array) -> Floats:
        """Return `(..., 3)` colours, which are pale where a value is NaN."""
        channels = np.stack([np.interp(values, self.levels, own) for own in self.colours.T], -1)
        return np.where(np.isnan(values)[..., None], rgb(PALE)[0], channels)
