"""The ways to rearrange subjects under a null hypothesis: all of them, or a seeded sample."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fusiglm.core.arrays import Floats, Indices


def _multiset_orders(places: tuple[int, ...], kinds: list[list[int]]) -> Iterator[dict[int, int]]:
    """Yield each distinct way to deal rows to places, when rows of one kind are alike."""
    if not kinds:
        yield {}
        return
    for chosen in itertools.combinations(places, len(kinds[0])):
        left = tuple(place for place in places if place not in chosen)
        for rest in _multiset_orders(left, kinds[1:]):
            yield dict(zip(chosen, kinds[0], strict=True)) | rest


class Arrangements:
    """Sign flips of whole blocks, or permutations within blocks. The first is the observed one."""

    def __init__(self, design: Floats, blocks: Indices, flip: bool, wanted: int, seed: int) -> None:
        self.blocks, self.flip, self.seed = blocks, flip, seed
        self.members = [np.flatnonzero(blocks == block) for block in range(blocks.max() + 1)]
        kind = np.unique(design, axis=0, return_inverse=True)[1].ravel()
        self.kinds = [[m[kind[m] == k].tolist() for k in np.unique(kind[m])] for m in self.members]
        orders = math.prod(
            math.factorial(m.size) // math.prod(math.factorial(len(rows)) for rows in kinds)
            for m, kinds in zip(self.members, self.kinds, strict=True)
        )
        possible = 2 ** len(self.members) if flip else orders
        self.exact = possible <= wanted
        self.count = possible if self.exact else wanted + 1
        self.listed = self._list_orders() if self.exact and not flip else None

    def _list_orders(self) -> Indices:
        ways = [
            list(_multiset_orders(tuple(m.tolist()), kinds))
            for m, kinds in zip(self.members, self.kinds, strict=True)
        ]
        orders = np.empty((self.count, self.blocks.size), dtype=np.intp)
        for order, choice in zip(orders, itertools.product(*ways), strict=True):
            for way in choice:
                order[list(way)] = list(way.values())
        return orders

    def apply(self, vectors: Floats, which: slice) -> Floats:
        """Return `(arrangements, subjects, rank)` rearranged copies of a basis."""
        if self.listed is not None:
            return vectors[self.listed[which]]
        numbers = np.arange(which.start, which.stop)
        # Each batch has its own stream, so the result does not depend on who computes it.
        random = np.random.default_rng([self.seed, which.start])
        if self.flip:
            shape = (numbers.size, len(self.members))
            bits = (
                numbers[:, None] >> np.arange(shape[1])
                if self.exact
                else random.integers(2, size=shape)
            )
            bits[numbers == 0] = 0
            return np.asarray(vectors * (1 - 2 * (bits & 1))[:, self.blocks, None])
        orders = np.empty((numbers.size, self.blocks.size), dtype=np.intp)
        for members in self.members:
            orders[:, members] = random.permuted(np.tile(members, (numbers.size, 1)), axis=1)
        orders[numbers == 0] = np.arange(self.blocks.size)
        return vectors[orders]
