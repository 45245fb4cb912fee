"""The clusters of a map that a reader would report."""

import numpy as np

from fusiglm.core.arrays import Indices
from fusiglm.io.tables.table import Table

# FDR lets some false voxels through, and they come alone or in pairs.
FEWEST_VOXELS = 3
_SHARE_OF_LARGEST = 0.05


def main_clusters(table: Table) -> Indices:
    """Return the rows of a table of clusters that are no specks, from the highest peak down."""
    sizes = table.numbers("size")
    return np.flatnonzero(sizes >= max(FEWEST_VOXELS, _SHARE_OF_LARGEST * sizes.max(initial=0)))
