"""Iconeus's .scan files, through its own pyiconeus, which reads them whole.

Only the frames, their measured times, the geometry and the stimulation's toggles are taken. For
version 1, pyiconeus makes up much else.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError, counted, warn
from fusiglm.io.images.frames import Recording, Timing, check_size
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.io.text import file_size

# Iconeus counts voxels from one, along the probe, across slices and in depth.
_ITS_VOXELS = np.array([[1.0, 0, 0, 1], [0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 1]])
# Its lab has z up, in metres. Here y is the depth and z runs across slices, in mm, as in confusius.
_OUR_WORLD = np.array([[1e3, 0, 0, 0], [0, 0, -1e3, 0], [0, 1e3, 0, 0], [0, 0, 0, 1]])


def _read(path: Path) -> Any:
    import h5py
    from pyiconeus import Scan

    size = file_size(path)
    try:
        stated = None
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                # Deflate cannot shrink anything by more than about a thousand.
                if file["Data"].nbytes > 1100 * size:
                    raise ValueError("it claims more frames than it can hold")
                stated = np.reshape(file["acqMetaData/probeToLab"], (-1, 4, 4))[0, :3, :3]
        with warnings.catch_warnings(action="ignore"):
            scan = Scan(path)
        # pyiconeus 1.0 turns a sweep of version 1 the other way from what the file states.
        if stated is not None and np.allclose(scan.get_probe_to_lab()[0][:3, :3].T, stated):
            scan.probeToLabsRotations = -scan.probeToLabsRotations
        return scan
    except MemoryError:
        raise InputError(
            f"{path}: a .scan is read whole, and this does not fit in memory."
        ) from None
    except Exception as error:  # pyiconeus fails in many ways on a damaged file.
        raise InputError(
            f"{path}: pyiconeus cannot read this as a .scan, or it is truncated ({error}). Copy it "
            "again, or export it from IcoStudio as NIfTI."
        ) from None


def _times(scan: Any, path: Path, n_frames: int, n_poses: int, n_slices: int) -> Floats:
    """Return the `(frames, poses, slices)` starts. Iconeus stamps a frame at its end."""
    stamps = np.ravel(np.asarray(scan.measuredTimes, np.float64))
    count, rest = divmod(stamps.size, n_frames)
    shapes = {1: (1, 1), n_slices: (1, n_slices), n_poses: (n_poses, 1)}
    shapes[n_poses * n_slices] = n_poses, n_slices
    if not rest and count in shapes:
        # Version 1 lists some probes' times slice by slice.
        for times in (stamps.reshape(n_frames, count), stamps.reshape(count, n_frames).T):
            if (np.diff(times, axis=0) > 0).all():
                starts = times.reshape(n_frames, *shapes[count]) - scan.integrationWindowDuration
                return np.broadcast_to(starts.round(9), (n_frames, n_poses, n_slices))
    raise InputError(
        f"{path}: its {stamps.size} measured times do not fit its {n_frames} frames, or are not in "
        "order. Export it from IcoStudio as NIfTI, and give the times in a sidecar."
    )


def _events(scan: Any, path: Path, end: float) -> dict[str, Any] | None:
    toggles = np.array([float(str(np.float32(time))) for time in scan.stimulationToggleTimes])
    if not toggles.size:
        return None
    if not (np.diff(toggles) > 0).all():
        warn(f"{path.name}: its stimulation's toggles are not in order, so they give no events.")
        return None
    # The first switches it on, and one that is left on lasts to the end.
    starts, stops = (
        np.append(toggles, [max(end, toggles[-1])] * (toggles.size % 2)).reshape(-1, 2).T
    )
    return {
        "onset": starts,
        "duration": (stops - starts).round(6),
        "trial_type": ["stimulus"] * starts.size,
    }


def open_scan(path: Path, *, timed: bool = True) -> tuple[Recording, dict[str, Any] | None]:
    """Return a file's frames, and the columns of its events if it has any."""
    scan = _read(path)
    voxels = scan.voxels.reshape((*scan.voxels.shape, 1, 1, 1)[: max(scan.voxels.ndim, 6)])
    width, n_slices, depth, n_frames, n_poses, *kinds = voxels.shape
    probes = scan.get_probe_to_lab()
    if np.prod(kinds) > 1 or len(probes) != n_poses or (timed and n_frames < 2):
        raise InputError(
            f"{path}: it has {counted(n_frames, 'frame')} of "
            f"{counted(int(np.prod(kinds)), 'kind')}, "
            f"in {counted(n_poses, 'pose')} with {counted(len(probes), 'place')}. "
            "Give a time series of one kind of image, or export "
            "that from IcoStudio as NIfTI."
        )
    affines = (_OUR_WORLD @ np.array(probes) @ scan.get_voxel_to_probe() @ _ITS_VOXELS).round(9)
    if n_poses == 1:
        grid = Grid(VOXEL_AXES, (n_slices, depth, width), affines[0].tolist(), "mm")
    else:
        grid = Grid(
            ("pose", *VOXEL_AXES), (n_poses, n_slices, depth, width), affines.tolist(), "mm"
        )
    check_size(path, n_frames, grid.shape, voxels.dtype)
    frames = voxels.reshape(voxels.shape[:5]).transpose(3, 4, 1, 2, 0)
    data = np.ascontiguousarray(frames, np.float32).reshape(n_frames, -1)
    if not timed:
        return Recording.of_array(str(path), grid, None, data), None
    times = _times(scan, path, n_frames, n_poses, n_slices)
    timing = Timing.along(times, grid.dims[:-2], grid)
    events = _events(scan, path, float(times.max() + scan.integrationWindowDuration))
    return Recording.of_array(str(path), grid, timing, data), events
