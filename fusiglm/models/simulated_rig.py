"""A simulated study of awake mice, in the files that a rig would leave."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, ndimage

from fusiglm.core.arrays import Floats
from fusiglm.core.run.phantom import (
    brain_places,
    faded,
    probe_placement,
    region_radii,
    vessel_map,
)
from fusiglm.io.tables.tables import write_table
from fusiglm.models.simulation import (
    VOXEL_MM,
    claim_folder,
    simulate_run,
    slice_grid,
    write_regions,
    write_vessels,
)

N_ANIMALS, _SHAPE, _RATE, _FRAMES, _LOG_RATE = 10, (48, 60), 2.0, 600, 100
_HRF = {"name": "gamma", "peak_delay": 1.5, "dispersion": 0.6}
# The region that each stimulus drives, and the height of its response in percent.
_REGIONS = {"whisker": "barrel", "visual": "visual"}
HEIGHTS = {"wt": {"whisker": 10.0, "visual": 6.0}, "ko": {"whisker": 5.0, "visual": 6.0}}
_PERCENT_PER_SPEED = 0.4


def _events(random: np.random.Generator) -> pd.DataFrame:
    onsets = (np.arange(15.0, 280, 23) + random.uniform(-3, 3, 12)).round(2)
    names = random.permutation(list(_REGIONS) * 6)
    return pd.DataFrame({"onset": onsets, "duration": 8.0, "trial_type": names})


def _speed(random: np.random.Generator) -> Floats:
    """Return bouts of running in cm/s, frame by frame."""
    urge = ndimage.gaussian_filter1d(random.standard_normal(_FRAMES), 5)
    return np.asarray(8 * np.maximum(urge / urge.std() - 0.8, 0))


def _frames(
    genotype: str, events: pd.DataFrame, speed: Floats, random: np.random.Generator
) -> Floats:
    """Return `(depth, across, time)` power."""
    placement = probe_placement(_SHAPE, VOXEL_MM, random.normal(0, 0.2, 2), random.normal(0, 3))
    places = brain_places(_SHAPE, VOXEL_MM, placement)
    effects = {
        name: faded(radii, 0.1) * HEIGHTS[genotype][name] * random.normal(1, 0.1)
        for name, radii in region_radii(list(_REGIONS), places).items()
    }
    run = simulate_run(
        events,
        effects,
        n_frames=_FRAMES,
        rate=_RATE,
        shape=_SHAPE,
        hrf_model=_HRF,
        seed=random,
        shared_noise=0.1,
        vessels=vessel_map(places),
        drift=0.15,
        task_shift=0.03,
        flashes=2.0,
    )
    # Running raises the blood volume everywhere, a second or two later.
    rise = np.convolve(speed, [0, 0.2, 0.3, 0.3, 0.2])[:_FRAMES] * _PERCENT_PER_SPEED / 100
    return np.asarray(np.moveaxis(run.values[:, 0], 0, -1) * (1 + rise), np.float32)


def _log(events: pd.DataFrame, speed: Floats, lead: float) -> pd.DataFrame:
    """Return the trigger lines in volts and the wheel, from `lead` seconds before the scan."""
    log_times = np.arange(0, _FRAMES / _RATE + lead + 2, 1 / _LOG_RATE)
    times = log_times - lead
    is_scanning = (times >= 0) & (times < _FRAMES / _RATE)
    lines = {"time": log_times, "frame_ttl": 5 * (is_scanning & (times % (1 / _RATE) < 0.05))}
    for name, own in events.groupby("trial_type"):
        since = times[:, None] - own["onset"].to_numpy()
        lines[f"{name}_ttl"] = 5 * ((since >= 0) & (since < own["duration"].to_numpy())).any(axis=1)
    return pd.DataFrame(lines | {"speed": np.interp(times, np.arange(_FRAMES) / _RATE, speed)})


def _write_atlas(folder: Path) -> None:
    write_vessels(folder / "template.nii.gz", _SHAPE)
    radii = region_radii(list(_REGIONS), brain_places(_SHAPE))
    regions = {_REGIONS[name]: own < 1 for name, own in radii.items()}
    write_regions(folder / "regions", regions, slice_grid(_SHAPE))


def simulate_rig(folder: Path) -> None:
    """Write each animal's MATLAB file and log, a table of the runs, and an atlas."""
    claim_folder(folder)
    (folder / "raw").mkdir(exist_ok=True)
    rows = []
    for number in range(N_ANIMALS):
        random, subject = np.random.default_rng(number), f"m{number + 1:02d}"
        genotype, events, speed = list(HEIGHTS)[number % 2], _events(random), _speed(random)
        files = {"recording": f"raw/{subject}_fus.mat", "events": f"raw/{subject}_daq.csv"}
        io.savemat(
            folder / files["recording"], {"doppler": _frames(genotype, events, speed, random)}
        )
        log = _log(events, speed, random.uniform(3, 12))
        log.round(2).to_csv(folder / files["events"], index=False)
        rows.append({"subject": subject, "genotype": genotype} | files)
    write_table(folder / "runs.tsv", {name: [row[name] for row in rows] for name in rows[0]})
    _write_atlas(folder / "atlas")
