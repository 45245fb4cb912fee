"""Where the entries of a flat array lie in an image, or in a network."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fusiglm.core.arrays import Array, Indices


@lru_cache(maxsize=2)
def edge_ends(n_nodes: int) -> Indices:
    """Return the `(2, edges)` nodes of the pairs above a diagonal, row by row."""
    ends = np.array(np.triu_indices(n_nodes, 1))
    ends.flags.writeable = False
    return ends


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    joined: tuple[bool, ...]  # whether neighbours along each axis touch
    places: Indices | None = None  # ascending, if the entries do not fill the image
    ends: Indices | None = None  # (2, entries), if they are edges, which touch at these nodes

    @property
    def has_clusters(self) -> bool:
        return any(self.joined) or self.ends is not None

    def spread(self, values: Array) -> Array:
        """Return flat values as the image."""
        if self.places is None:
            return values.reshape(self.shape)
        image = np.zeros(self.shape, values.dtype)
        image.ravel()[self.places] = values
        return image

    def gather(self, image: Array) -> Array:
        return image.ravel() if self.places is None else image.ravel()[self.places]
