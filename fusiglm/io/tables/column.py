"""A column of text cells, held as a few long strings so that it takes about its size on disk."""

from collections.abc import Iterator, Sequence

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
