"""A recording reduced to the mean signal of each labelled region."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.errors import InputError, counted, notify
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.frames import Recording, Timing
from fusiglm.io.images.grid import Grid
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.spaces.registration import Registration


def regions_of(
    recording: Recording, atlas: Atlas, registration: Registration | None, mask: Flags | None
) -> Regions:
    """Label a recording's voxels, from an atlas on its own grid or in its template's space."""
    if registration is None:
        regions = atlas.on(recording.grid, recording.source)
    else:
        regions = atlas.carried(registration)
    if not regions.labels.any():
        raise InputError(
            f"{atlas.image.source}: no voxel of {recording.source} is in a region. A label image "
            "holds whole numbers, zero outside the regions. Check it, and merge_regions."
        )
    return regions if mask is None else replace(regions, labels=regions.labels * mask)


def region_means(
    recording: Recording,
    regions: Regions,
    kept: Flags | None,
    scratch: Path | None,
) -> tuple[Recording, Indices]:
    """Average and count the voxels that hold a signal. A region's clock is the mean of theirs."""
    labels = regions.labels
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
        notify(f"the means leave out {counted(skipped, 'labelled voxel')} with no signal.")
    found, region, counts = np.unique(labels[voxels], return_inverse=True, return_counts=True)
    weights = sparse.csr_array((1 / counts[region], (region, voxels)), (found.size, labels.size))
    means: Floats = np.vstack([(weights @ frames.T).T for _, frames in recording.chunks()])
    delays = weights @ (times - times[0]).mean(axis=1)[recording.clock_of_voxel]
    grid = Grid.of_regions([regions.names[label] for label in found.tolist()])
    timing = Timing.along(times[0][:, None] + delays.round(6), ("region",), grid)
    return Recording.of_array(recording.source, grid, timing, np.ascontiguousarray(means)), counts
