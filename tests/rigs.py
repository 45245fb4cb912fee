"""Files as rigs write them, made without fusiglm: logs of trigger lines, and Iconeus's scans."""

import struct

import h5py
import numpy as np
import pandas as pd

ONSETS, LENGTH = np.array([10.013, 35.2, 62.777, 90.5]), 5.0


def log(rate=200.0, lead=4.321, drift=1e-4, n_frames=240, step=0.5, onsets=ONSETS, train=None):
    """Return a log whose clock starts `lead` seconds early. A `train` is pulses per second."""
    time = np.arange(0, n_frames * step + lead + 3, 1 / rate)
    true = (time - lead) / (1 + drift)
    frames = (true >= 0) & (true < n_frames * step) & (true % step < 0.1 * step)
    since = true[:, None] - onsets
    on = (since >= 0) & (since < LENGTH) & (since * (train or 0) % 1 < 0.5)
    return pd.DataFrame({"time": time, "frame_ttl": 5.0 * frames, "a_ttl": 5.0 * on.any(axis=1)})


def probe_to_lab(across_mm, angle=0.0):
    """Return the place of a probe that is turned about the vertical, and moved across its slice."""
    matrix = np.eye(4)
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    matrix[:3, 3] = [1e-3, 2e-3, -3e-3] + matrix[:3, 1] * across_mm / 1e3
    return matrix


def write_scan_1(path, frames, ends, places, window=0.4):
    """Write `(time, pose, depth, slice, across)` frames as HDF5, with voxels of 0.11 by 0.1 mm."""
    n_frames, n_poses, _, n_slices, width = frames.shape
    voxels = np.diag([1.1e-4, 4e-4, -1e-4, 1])
    voxels[:3, 3] = -1.1e-4 * (width + 1) / 2, -4e-4 * (n_slices + 1) / 2, -0.9e-3
    numbers = {"npose": n_poses, "nscanRepeat": n_frames, "nblockRepeat": 1, "sizeY": n_slices}
    texts = dict.fromkeys(
        ("Project_tag", "Scan_tag", "Subject_tag", "Session_tag", "User_name"), "x"
    )
    texts |= {"Comment": "", "Machine_SN": "", "Date": "2024-01-01 10:00:00", "Type": "source"}
    with h5py.File(path, "w") as file:
        file["Data"] = frames[:, :, None] if n_poses > 1 else frames[:, 0]
        for name, text in (texts | {"Neuroscan_version": "IcoScan version 1.0"}).items():
            file[f"scanMetaData/{name}"] = np.array([[text.encode()]], h5py.string_dtype())
        about = file.create_group("acqMetaData")
        about["acquisitionMode"] = np.array([[b"4Dscan" if n_poses > 1 else b"2Dscan"]])
        about["time"] = about["timeOriginal"] = np.reshape(ends, (-1, 1))
        about["voxelsToProbe"], about["probeToLab"] = voxels, np.squeeze(places)
        for name, count in numbers.items():
            about[f"imgDim/{name}"] = [[float(count)]]
        for name, size in {"dx": 1.1e-4, "dy": 4e-4, "dz": 1e-4, "dt": window}.items():
            about[f"voxDim/{name}"] = [[size]]
    return path


def write_scan_2(path, frames, ends, places, window=0.4, toggles=()):
    """Write the same in the binary layout. `ends` are `(time, pose, slice)`."""

    def pack(kind, *values):
        return struct.pack(f"<{len(values)}{kind}", *values)

    def text(words, kind="L"):
        return pack(kind, len(words)) + words.encode()

    n_frames, n_poses, depth, n_slices, width = frames.shape
    places, ends = np.reshape(places, (-1, 4, 4)), np.ravel(ends)
    angles = np.outer(np.arctan2(places[:, 1, 0], places[:, 0, 0]), [0, 0, 1])
    parts = [
        pack("Q", width, n_slices, depth, n_frames, n_poses, 1),
        pack("L", 0, 0) + pack("d", window) + pack("L", 60, 0),  # one kind: after a clutter filter
        pack("d", 1.1e-4, 4e-4, 1e-4, window, 0, 0, *ends) + pack("L", *range(ends.size)),
        pack("d", *places[:, :3, 3].ravel(), *angles.ravel()),
        pack("L", 0, 0 if n_poses * n_slices == 1 else 2, 0),  # the mode of acquisition
        pack("L", 0) + pack("d", 15.6, 0.11, 1.5, 0, 0) + pack("H", width),  # the probe
        text("model", "H") + text("probe", "H") + pack("d", 1.0, 9.0, 15.6, 5500, 62.5, 0),
        pack("L", 0, 0) + pack("d", 0, 25) + pack("L", 0) + pack("d", 0) + pack("L", 0),
        bytes(2) + pack("d", window) + 6 * text("x") + pack("L", 0) + pack("q", 0, 0) + text("x"),
        pack("L", 0) + pack("f", 25) + 8 * text("x") + pack("q", 0) + pack("L", 0, len(toggles)),
        pack("f", *toggles) + pack("L", 2, 0, 0),
    ]
    body, data = b"".join(parts), frames.transpose(1, 0, 2, 3, 4).astype("<f8").tobytes()
    start = b"scan".ljust(32, b"\0") + pack("Q", 92 + len(body), len(data))
    with open(path, "wb") as file:
        file.write(start.ljust(92, b"\0") + body + data)
    return path


def scan_cases():
    """Return each case's writer, frames, the ends of its frames, and its probe's places."""
    random = np.random.default_rng(0)

    def case(write, across, n_slices=1, angle=0.0):
        shape = (12, len(across), n_slices)
        ends = 0.4 * (1 + np.arange(np.prod(shape))).reshape(shape)
        frames = random.uniform(1, 2, (12, len(across), 7, n_slices, 9))
        return write, frames, ends, [probe_to_lab(mm, angle) for mm in across]

    return {
        "1, a slice": case(write_scan_1, [0]),
        "1, a turned slice": case(write_scan_1, [0], angle=0.3),
        "1, a sweep": case(write_scan_1, [0, 0.5, 1]),
        "1, a turned sweep out of order": case(write_scan_1, [0, 1, 0.5], angle=0.3),
        "2, a slice": case(write_scan_2, [0]),
        "2, a volume": case(write_scan_2, [0], 3),
        "2, turned poses": case(write_scan_2, [0, 1, 0.3], angle=0.3),
    }


def by_place(values, points, starts):
    """Return each voxel's place, first start and values, in the order of its first value."""
    rows = np.c_[np.reshape(points, (-1, 3)), np.ravel(starts), values.reshape(len(values), -1).T]
    return rows[np.argsort(rows[:, 4])]


def as_read(recording):
    grid = recording.grid
    starts = recording.timing.times[recording.clock_of_voxel, 0]
    return by_place(recording.matrix(), grid.world(np.arange(grid.size))[1], starts)
