"""Where flags are set, or columns are non-zero, as spans of consecutive rows."""

import numpy as np

from fusiglm.core.arrays import Flags, Floats, Indices


def flagged_spans(flags: Flags) -> list[slice]:
    """Return each span of consecutive true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def nonzero_extents(columns: Floats) -> tuple[Indices, Indices]:
    """Return each column's first non-zero row, and the row after its last; all rows if none is."""
    is_used = columns != 0
    return is_used.argmax(axis=0), len(columns) - is_used[::-1].argmax(axis=0)
