"""A recording reduced to the mean signal of each labelled region."""

from collections import Counter
from pathlib import Path

import numpy as np
from scipy import sparse

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.errors import InputError, listing, notify
from fusiglm.io.images.frames import Recording, Timing
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import read_map_on
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike


def read_labels(path: PathLike, recording: Recording, mask: Flags | None) -> Indices:
    values = np.nan_to_num(read_map_on(path, recording.grid, recording.source))
    if np.abs(values - np.rint(values)).max() > 1e-3 or not values.any():
        raise InputError(
            f"{path}: a label image holds whole numbers, zero outside the regions. "
            "If it was resampled, use nearest-neighbour interpolation."
        )
    return np.rint(values).astype(np.intp) * (True if mask is None else mask)


def read_region_names(path: PathLike | None) -> dict[int, str]:
    if path is None:
        return {}
    table = read_table(path, ("index", "name")).without_comments(
        lambda cell: cell.strip("# ").isdigit()
    )
    indices, names = table.numbers("index"), table.text("name")
    if None in names or (indices != np.rint(indices)).any():
        raise table.error("every row needs a whole-number index and a name. Fill them in.")
    for column in (names, indices.tolist()):
        if repeated := [value for value, count in Counter(column).items() if count > 1]:
            raise table.error(
                f"{listing(repeated)} occurs twice. Give each region one index and name."
            )
    return {int(index): str(name) for index, name in zip(indices, names, strict=True)}


def region_means(
    recording: Recording,
    labels: Indices,
    names: dict[int, str],
    kept: Flags | None,
    scratch: Path | None,
) -> Recording:
    """Average the voxels that hold a signal. A region's clock is the mean of its voxels'."""
    recording, times = recording.loaded(scratch), np.array([c.times for c in recording.clocks()])
    usable = (
        np.ones(recording.n_frames, dtype=bool) if kept is None else np.asarray(kept.all(axis=0))
    )
    finite, varies, first = labels != 0, np.zeros(labels.size, dtype=bool), None
    for span, frames in recording.chunks():
        if (used := frames[usable[span]]).size:
            first = used[0] if first is None else first
            finite &= np.isfinite(used).all(axis=0)
            varies |= (used != first).any(axis=0)
    voxels = np.flatnonzero(finite & varies)
    if not voxels.size:
        raise InputError(f"{recording.source}: no labelled voxel holds a signal. Check the labels.")
    if skipped := int(np.count_nonzero(labels)) - voxels.size:
        notify(f"{skipped} labelled voxel(s) are constant or not finite, and are in no mean.")
    found, region, counts = np.unique(labels[voxels], return_inverse=True, return_counts=True)
    weights = sparse.csr_array((1 / counts[region], (region, voxels)), (found.size, labels.size))
    means: Floats = np.vstack([(weights @ frames.T).T for _, frames in recording.chunks()])
    delays = weights @ (times - times[0]).mean(axis=1)[recording.clock_of_voxel]
    grid = Grid.of_regions([names.get(label, str(label)) for label in found.tolist()])
    timing = Timing.along(times[0][:, None] + delays.round(6), ("region",), grid)
    return Recording.of_array(recording.source, grid, timing, np.ascontiguousarray(means))
