"""Simulated vessels that move in known ways, made without fusiglm. Arrays are (time, k, j, i)."""

import nibabel
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal, stats
from scipy.spatial.transform import Rotation

from support import save_image, save_table

STEP, SPACING = 0.5, np.array([0.4, 0.08, 0.1])
HRF = {"name": "gamma", "peak_delay": 1.5, "dispersion": 0.5}
PARAMETERS = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def vessels(shape=(1, 36, 40), seed=0):
    """Return power that spans a factor of about 30, with detail down to two or three voxels."""
    random = np.random.default_rng(seed)
    fine, broad = (ndimage.gaussian_filter(random.normal(size=shape), s) for s in (0.9, 4))
    return 1e3 * np.exp(0.6 * fine / fine.std() + 0.3 * broad / broad.std())


def real_vessels(data):
    """Return a real slice, and the size of its voxels. Its plane is that of x and z."""
    image = nibabel.load(data / "nunez-angio" / "sub-CR022_slice04_at-1.4mm_mean.nii.gz")
    return image.get_fdata().T, np.array(image.header.get_zooms()[2::-1], float)


def patch(shape):
    inside = np.zeros(shape, dtype=bool)
    inside[:, 6:14, 6:16] = True
    return inside


def trials(n_frames, duration=5.0, seed=0):
    onsets = np.arange(12, n_frames * STEP - 18, 22.0)
    onsets += np.random.default_rng(seed).uniform(-3, 3, onsets.size)
    return pd.DataFrame({"onset": onsets.round(1), "duration": duration, "trial_type": "a"})


def during(n_frames, onsets, lengths, sizes=1.0):
    since = np.arange(n_frames)[:, None] * STEP - np.asarray(onsets)
    return np.sum(sizes * ((since >= 0) & (since < np.asarray(lengths))), axis=1)


def response(n_frames, events, peak=1.5):
    """Return the response to some events, whose plateau is one."""
    since = np.arange(n_frames)[:, None] * STEP - events.onset.to_numpy()
    rise = stats.gamma(4, scale=peak / 3).cdf
    return np.sum(rise(since) - rise(since - events.duration.to_numpy()), axis=1)


def tissue(anatomy, n_frames, random, changes=(), slow=2.0):
    """Add slow noise, and `changes`: pairs of a time course and a map in percent."""
    rho = np.exp(-STEP / 3)
    shocks = random.normal(size=(n_frames + 30, *anatomy.shape))
    percent = slow * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=0)[30:]
    for course, size in changes:
        percent += course[:, None, None, None] * size
    return anatomy * (1 + percent / 100)


def moved(frames, parameters, spacing=SPACING):
    """Turn each frame about its centre and then shift it, by (x, y, z) in radians and mm."""
    centre, result = (np.array(frames.shape[1:]) - 1) / 2, np.empty(frames.shape)
    axes = np.flatnonzero(np.array(frames.shape[1:]) > 1)
    for frame, out, own in zip(frames, result, np.array(parameters), strict=True):
        back = Rotation.from_rotvec(own[3:]).as_matrix().T[::-1, ::-1]
        matrix = back * spacing / spacing[:, None]
        offset = centre - matrix @ (centre + own[2::-1] / spacing)
        out.squeeze()[:] = ndimage.affine_transform(
            frame.squeeze(), matrix[np.ix_(axes, axes)], offset[axes], mode="nearest"
        )
    return result


def shifted(frames, down, across=0.0, uneven=0.0):
    """Shift by voxels. With `uneven`, by that much more at one side, and less at the other."""
    places = np.indices(frames.shape[2:]).astype(float)
    share = 1 + uneven * np.sin(np.linspace(-1.5, 1.5, frames.shape[3]))
    result = frames.copy()
    for frame, shift in zip(result, np.stack(np.broadcast_arrays(down, across), 1), strict=True):
        if shift.any():
            source = places - shift[:, None, None] * share
            frame[0] = ndimage.map_coordinates(frame[0], source, mode="nearest")
    return result


def random_motion(n_frames, shape, spacing, random, voxels=3.0, degrees=2.0):
    limits = np.r_[voxels * spacing[::-1], np.full(3, np.radians(degrees))]
    long = np.array(shape[::-1]) > 1
    return random.uniform(-1, 1, (n_frames, 6)) * limits * np.r_[long, ~long | long.all()]


def _matrices(parameters):
    matrices = np.tile(np.eye(4), (len(parameters), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(np.array(parameters[:, 3:])).as_matrix()
    matrices[:, :3, 3] = parameters[:, :3]
    return matrices


def errors(found, truth, shape, spacing=SPACING, before=None):
    """Return each frame's RMS error in voxels, apart from the choice of the reference's place.

    `before` is any motion that the frames had already.
    """
    voxels = np.indices(shape).reshape(3, -1).T[::7] - (np.array(shape) - 1) / 2
    points = np.c_[(voxels * spacing)[:, ::-1], np.ones(len(voxels))].T
    true = _matrices(truth) @ (np.eye(4) if before is None else _matrices(np.asarray(before)))
    places = (np.linalg.inv(true) @ _matrices(np.asarray(found)) @ points)[:, :3]
    misses = (places - np.median(places, axis=0)) / spacing[::-1, None]
    return np.sqrt(np.mean(np.sum(misses**2, axis=1), axis=1))


def measured(frames, random, white=3.0):
    return frames * (1 + white / 100 * random.normal(size=frames.shape))


def with_clutter(frames, level, random):
    """Add clutter of `level` times the median power, with new speckle in every frame."""
    speckle = random.gamma(4, 0.25, frames.shape)
    return frames + np.median(frames) * level[:, None, None, None] * speckle


def labelled(frames, spacing=SPACING):
    coords = {"time": np.arange(len(frames)) * STEP}
    coords |= {
        d: np.arange(n) * s for d, n, s in zip("zyx", frames.shape[1:], spacing, strict=True)
    }
    return xr.DataArray(frames.astype(np.float32), coords, ("time", *"zyx"))


def write_study(runs, events, **columns):
    """Write a table of runs in the current folder, with one animal for each unless told."""
    affine = np.diag([*SPACING[::-1], 1])
    names = [save_image(f"r{n}.nii", run.T.astype("f"), STEP, affine) for n, run in enumerate(runs)]
    rows = {"subject": [f"m{n}" for n in range(len(runs))], "recording": names}
    return save_table("runs.tsv", rows | {"events": save_table("ev.tsv", events)} | columns)


def jolting_animal(random, events, n_frames, shape=(1, 30, 32), uneven=0.0, size=0.3):
    """An effect of 4% in the patch, and a shift of about `size` voxels during every stimulus."""
    changes = [(response(n_frames, events), 4 * patch(shape))]
    down = during(n_frames, events.onset, 5, size * random.gamma(2, 0.5, len(events)))
    frames = tissue(vessels(shape), n_frames, random, changes)
    return measured(shifted(frames, down, uneven=uneven), random, 2.0)
