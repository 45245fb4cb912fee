"""A column of text cells, held as a few long strings so that it takes about its size on disk."""

from collections.abc import Callable, Iterator, Sequence

from fusiglm.core.arrays import Floats

_BETWEEN = "\0"  # No text file that we read has one.


class Column:
    __slots__ = ("_pieces",)

    def __init__(self) -> None:
        self._pieces: list[str] = []

    def extend(self, cells: Sequence[str]) -> None:
        if cells:
            self._pieces.append(_BETWEEN.join(cells))

    def batches(self, holding: str = "") -> Iterator[list[str]]:
        """Yield the cells in order, some at a time; with `holding`, only batches that have it."""
        return (piece.split(_BETWEEN) for piece in self._pieces if holding in piece)

    def __iter__(self) -> Iterator[str]:
        return (cell for batch in self.batches() for cell in batch)


class Numbers(Column):
    """A column that is known to hold plain numbers. Its text is found only if it is asked for."""

    __slots__ = ("_typed", "values")

    def __init__(self, values: Floats, typed: Callable[[], Column] | None = None) -> None:
        self.values, self._typed = values, typed

    def batches(self, holding: str = "") -> Iterator[list[str]]:
        if holding in ("#", ","):
            return iter(())
        if self._typed:
            return self._typed().batches(holding)
        return iter([list(map(repr, self.values.tolist()))])
