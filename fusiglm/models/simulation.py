"""Simulated fUSI runs and studies, with known effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.events import split_conditions
from fusiglm.core.design.hrf_names import HrfModel
from fusiglm.core.design.matrix import make_first_level_design_matrix
from fusiglm.core.errors import InputError
from fusiglm.core.noise.simulated import coloured_noise
from fusiglm.io.images.frames import Recording, Timing
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.io.images.lazy import as_dataarray
from fusiglm.io.images.nifti import write_image, write_recording
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.tables.tables import write_table
from fusiglm.io.text import PathLike, absolute, json_bytes, read_json, write_atomically

_MOUSE_HRF = {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}


def _grid(shape: tuple[int, int]) -> Grid:
    return Grid(VOXEL_AXES, (1, *shape), np.diag([0.1, 0.1, 0.4, 1.0]).tolist(), "mm")


def _vessels(shape: tuple[int, int]) -> Floats:
    """Return a map from 0 to 1 of wavy vessels that descend from the surface. It is fixed."""
    random = np.random.default_rng(0)
    depth, across = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    vessels = np.exp(-(((depth - 0.04 - 0.25 * (across - 0.5) ** 2) / 0.02) ** 2))
    for start in np.linspace(0.04, 0.96, 17):
        length, phase, width = random.uniform((0.35, 0, 0.006), (1.0, 6.3, 0.013))
        path = start + 0.25 * (0.5 - start) * depth + 0.012 * np.sin(9 * depth + phase)
        tube = np.exp(-(((across - path) / width) ** 2)) / (1 + np.exp(25 * (depth - length)))
        vessels = np.maximum(vessels, tube * random.uniform(0.4, 1.0))
    return np.asarray(vessels)


def _regions(names: list[str], shape: tuple[int, int]) -> dict[str, Flags]:
    depth, across = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    centres = (np.arange(len(names)) + 0.5) / len(names)
    return {
        name: ((depth - 0.35) / 0.17) ** 2 + ((across - centre) * len(names) / 0.26) ** 2 < 1
        for name, centre in zip(names, centres, strict=True)
    }


def _slow_noise(shape: tuple[int, ...], rate: float, random: np.random.Generator) -> Floats:
    rho = np.exp(-1 / (3.0 * rate))
    return coloured_noise(shape, [rho], random, burn_in=int(10 * rate)) * np.sqrt(1 - rho**2)


def simulate_run(
    events: pd.DataFrame,
    effects: Mapping[str, Any],
    *,
    n_frames: int = 750,
    rate: float = 2.5,
    shape: tuple[int, int] = (64, 80),
    hrf_model: HrfModel = "verhoef2025",
    noise: float = 3.0,
    bursts: int = 0,
    seed: int | np.random.Generator = 0,
) -> xr.DataArray:
    """Return one simulated slice of power Doppler, with dimensions (time, k, j, i).

    `effects` gives each condition's response in percent: a number, or a `(depth, width)` array.
    The noise is white plus AR(1) with a time constant of 3 s, which is stronger in vessels; each
    has a standard deviation of about `noise` percent. `bursts` frames are made far too bright,
    and the other frames stay as they would be without them.
    """
    random, times = np.random.default_rng(seed), np.arange(n_frames) / rate
    design = make_first_level_design_matrix(times, events, hrf_model, drift_model=None)
    vessels = _vessels(shape)
    change = noise * (0.6 + 1.2 * vessels) * _slow_noise((n_frames, *shape), rate, random)
    change += noise * (1.0 - 0.5 * vessels) * random.standard_normal(change.shape)
    change += np.linspace(-1, 1, n_frames)[:, None, None] * random.normal(0, 1, shape)
    for name, effect in effects.items():
        if name not in design:
            raise InputError(f"effects names {name!r}, which is no condition of the events.")
        change += design[name].to_numpy()[:, None, None] * np.asarray(effect)
    fading = 10 ** (-0.5 * np.linspace(0, 1, shape[0]))[:, None]
    power = 1e4 * 10 ** (1.8 * vessels) * fading * (1 + change / 100)
    if bursts:
        spoiled = random.spawn(1)[0]
        for frame in spoiled.choice(n_frames, bursts, replace=False):
            power[frame] *= 1 + spoiled.uniform(1, 4) * spoiled.uniform(0.5, 1.5, shape)
    data = power.reshape(n_frames, -1).astype(np.float32)
    return as_dataarray(Recording.of_array("simulated", _grid(shape), Timing(times[None]), data))


@dataclass(frozen=True)
class SimulatedStudy:
    """A simulated study's folder, a model file for it, and where each condition has an effect."""

    path: Path
    model_file: Path
    truth: dict[str, xr.DataArray]


def _blocks(duration: float, random: np.random.Generator) -> pd.DataFrame:
    onsets = np.arange(10.0, duration - 15, 22.0)
    onsets = (onsets + random.uniform(-3, 3, onsets.size)).round(1)
    pairs = [random.permutation(["left", "right"]) for _ in range(onsets.size // 2 + 1)]
    return pd.DataFrame(
        {"onset": onsets, "duration": 8.0, "trial_type": np.ravel(pairs)[: onsets.size]}
    )


def _claim(path: Path) -> None:
    description = path / "dataset_description.json"
    if path.exists() and (path.is_file() or any(path.iterdir())):
        if not description.exists() or read_json(description).get("Simulated") is not True:
            raise InputError(f"{path}: this already holds other files. Choose an empty folder.")
    about = {"Name": "A simulated fUSI study", "BIDSVersion": "1.10.0", "Simulated": True}
    write_atomically(description, json_bytes(about))


def simulate_study(
    path: PathLike,
    *,
    n_subjects: int = 8,
    n_runs: int = 2,
    events: pd.DataFrame | None = None,
    effect: float = 8.0,
    between_sd: float = 1.5,
    n_frames: int = 750,
    rate: float = 2.5,
    shape: tuple[int, int] = (64, 80),
    hrf_model: str | Mapping[str, Any] | None = None,
    noise: float = 3.0,
    bursts: int = 0,
    seed: int = 0,
) -> SimulatedStudy:
    """Write a simulated fUSI-BIDS study, with the runs of `simulate_run`.

    Each condition of `events` raises the signal in its own region by `effect` percent, which
    varies between animals by `between_sd`. By default the conditions are blocks of "left" and
    "right", and the HRF is a gamma that peaks at 2 s.
    """
    root, grid, hrf = absolute(path), _grid(shape), hrf_model or _MOUSE_HRF
    names = ["left", "right"] if events is None else list(split_conditions(events))
    regions, subjects = _regions(names, shape), [f"sub-{n + 1:02d}" for n in range(n_subjects)]
    _claim(root)
    for number, subject in enumerate(subjects):
        random = np.random.default_rng([seed, number])
        effects = {
            name: region * random.normal(effect, between_sd) for name, region in regions.items()
        }
        for run in range(1, n_runs + 1):
            random = np.random.default_rng([seed, number, run])
            table = _blocks(n_frames / rate, random) if events is None else events
            stem = root / subject / "fusi" / f"{subject}_task-whisker_run-{run:02d}"
            write_table(Path(f"{stem}_events.tsv"), {name: table[name].tolist() for name in table})
            data = simulate_run(
                table,
                effects,
                n_frames=n_frames,
                rate=rate,
                shape=shape,
                hrf_model=hrf,
                noise=noise,
                bursts=bursts,
                seed=random,
            )
            write_recording(
                Path(f"{stem}_pwd.nii.gz"), [data.values], n_frames, np.float32, grid, 1 / rate
            )
    ages = np.random.default_rng(seed).integers(8, 30, n_subjects)
    write_table(root / "participants.tsv", {"participant_id": subjects, "age": ages})
    write_atomically(
        root / "task-whisker_pwd.json",
        json_bytes({"TaskName": "whisker", "RepetitionTime": 1 / rate}),
    )
    labels = sum(number * region for number, region in enumerate(regions.values(), start=1))
    write_image(
        root / "derivatives" / "truth_dseg.nii.gz",
        np.reshape(labels, (1, -1)).astype(np.int16),
        grid,
    )
    write_table(
        root / "derivatives" / "truth_dseg.tsv", {"index": range(1, len(names) + 1), "name": names}
    )
    model: dict[str, Any] = {"first_level": {"hrf_model": hrf}}
    if events is None:
        model["contrasts"] = {"left": "left", "right": "right", "leftVsRight": "left - right"}
    model_file = write_atomically(root / "code" / "model.toml", model_text(model).encode())
    truth = {name: xr.DataArray(region[None], dims=VOXEL_AXES) for name, region in regions.items()}
    return SimulatedStudy(root, model_file, truth)
