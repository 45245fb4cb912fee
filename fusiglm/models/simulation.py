"""Simulated fUSI runs and studies, with known effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Flags, Floats
from fusiglm.core.design.events import split_conditions
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import HrfModel, parse_hrf
from fusiglm.core.design.matrix import make_first_level_design_matrix
from fusiglm.core.errors import InputError, suggest
from fusiglm.core.run.phantom import (
    brain_places,
    faded,
    probe_placement,
    region_radii,
    resting_power,
    slow_noise,
    vessel_map,
)
from fusiglm.core.run.simulated_movement import Movement
from fusiglm.io.bids_names import DESCRIPTION
from fusiglm.io.images.frames import Recording, Timing
from fusiglm.io.images.grid import VOXEL_AXES, Grid
from fusiglm.io.images.lazy import as_dataarray
from fusiglm.io.images.nifti import write_image, write_recording
from fusiglm.io.spaces.transforms import write_matrix
from fusiglm.io.studies.model_file import model_text
from fusiglm.io.tables.tables import write_table
from fusiglm.io.text import PathLike, absolute, json_bytes, read_json, write_atomically

_DEFAULT_HRF = {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}
VOXEL_MM = 0.1
_TEMPLATE = "derivatives/tpl-phantom_pwd.nii.gz"
_TRANSFORM = "derivatives/transforms/sub-{subject}_to-phantom_xfm.txt"


def slice_grid(shape: tuple[int, int]) -> Grid:
    return Grid(VOXEL_AXES, (1, *shape), np.diag([VOXEL_MM, VOXEL_MM, 0.4, 1.0]).tolist(), "mm")


def _check_range(most: float, **values: float) -> None:
    for name, value in values.items():
        if not 0 <= value <= most:
            raise InputError(f"{name} is {value}. Give a value from 0 to {most:g}.")


def _stretches(given: Any, conditions: Sequence[str]) -> dict[str, float]:
    factors = dict(given) if isinstance(given, Mapping) else dict.fromkeys(conditions, given)
    for name, factor in factors.items():
        if name not in conditions:
            raise InputError(f"hrf_stretch names {name!r}, no effect. {suggest(name, conditions)}")
        if not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
            raise InputError("hrf_stretch is a number above zero, or a dict of them by condition.")
    return dict.fromkeys(conditions, 1.0) | factors


def _stretched(hrf_model: HrfModel, factor: float) -> HrfModel:
    """Return the same response, `factor` times as slow."""
    if not parse_hrf(hrf_model).convolves:
        raise InputError("hrf_stretch needs an HRF to stretch. Name one in hrf_model.")
    return lambda dt, oversampling: hrf_kernels(hrf_model, dt / factor, oversampling)[0]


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
    hrf_stretch: float | Mapping[str, float] = 1.0,
    shared_noise: float = 0.0,
    vessels: Floats | None = None,
    drift: float = 0.0,
    task_shift: float = 0.0,
    flashes: float = 0.0,
) -> xr.DataArray:
    """Simulate one run of power Doppler in a single slice, with known responses.

    Each voxel has white noise, a slight linear trend, and slow AR(1) noise with a time constant of
    3 s, which is stronger in vessels.

    Parameters
    ----------
    events : DataFrame
        `onset` and `duration` in seconds, and optionally `trial_type` and `modulation`.
    effects : mapping
        Each condition's response in percent of the resting signal: one number for all voxels, or a
        `(depth, width)` array. It is the plateau that an endless event would reach. A condition
        that is not named has no response.
    n_frames : int
        The number of frames.
    rate : float
        The frames per second.
    shape : (depth, width)
        The size of the slice in voxels, which are 0.1 mm wide and deep, and 0.4 mm thick.
    hrf_model : str, mapping, DataArray, callable or None
        The true response function, as for `make_first_level_design_matrix`, but not "fir".
    noise : float
        The approximate standard deviation of each of the white and the slow noise, in percent.
    bursts : int
        The number of frames to make far too bright. The other frames stay as they would be without
        them.
    seed : int or numpy.random.Generator
        The seed of the random numbers. It does not change the vessels.
    hrf_stretch : float or mapping
        How many times as slow as `hrf_model` the response is: one number, or one per condition.
    shared_noise : float
        The share of the slow noise's variance, from 0 to 1, that voxels have in common with their
        neighbours over about a millimetre.
    vessels : (depth, width) array, optional
        The anatomy, from 0 in tissue to 1 in the brightest vessel. The default is a fixed pattern
        of vessels that descend from the surface.
    drift : float
        The distance in mm that the brain moves steadily over the run.
    task_shift : float
        The typical distance in mm that the brain shifts, mostly in depth, during about 60% of the
        events.
    flashes : float
        The mean number of frames per minute that are filled with clutter. They are ten times as
        likely during those shifts.

    Returns
    -------
    DataArray
        The simulated power in float32, over (time, k, j, i) with the shape
        `(n_frames, 1, depth, width)`. `time` is in seconds from zero.

    Examples
    --------
    >>> import pandas as pd
    >>> from fusiglm import simulate_run
    >>> events = pd.DataFrame({"onset": [100], "duration": [100], "trial_type": ["puff"]})
    >>> run = simulate_run(events, {"puff": 10.0}, shape=(16, 20))
    >>> dict(run.sizes)
    {'time': 750, 'k': 1, 'j': 16, 'i': 20}
    >>> during, before = (run.sel(time=slice(t, t + 80)).mean("time") for t in (120, 20))
    >>> round(float((during / before).mean()), 2)
    1.1
    """
    _check_range(1000, drift=drift, task_shift=task_shift, flashes=flashes)
    _check_range(1, shared_noise=shared_noise)
    if parse_hrf(hrf_model).name == "fir":
        raise InputError("hrf_model 'fir' has no shape to simulate. Name an HRF.")
    factors = _stretches(hrf_stretch, list(effects))
    random, times = np.random.default_rng(seed), np.arange(n_frames) / rate
    design = make_first_level_design_matrix(times, events, hrf_model, drift_model=None)
    vessels = (
        vessel_map(brain_places(shape)) if vessels is None else np.broadcast_to(vessels, shape)
    )
    change = (
        noise * (0.6 + 1.2 * vessels) * slow_noise((n_frames, *shape), rate, shared_noise, random)
    )
    white = noise * (1.0 - 0.5 * vessels) * random.standard_normal(change.shape)
    moves = drift or task_shift or flashes
    # The scanner's own noise does not move with the brain.
    change += 0.0 if moves else white
    change += np.linspace(-1, 1, n_frames)[:, None, None] * random.normal(0, 1, shape)
    for name, effect in effects.items():
        if name not in design:
            raise InputError(f"effects names {name!r}, which is no condition of the events.")
        response = design[name]
        if factors[name] != 1:
            own = _stretched(hrf_model, factors[name])
            response = make_first_level_design_matrix(times, events, own, drift_model=None)[name]
        change += response.to_numpy()[:, None, None] * np.asarray(effect)
    power = resting_power(vessels) * (1 + change / 100)
    if moves:
        moving = np.random.default_rng(random.integers(2**63))
        trials = events.reindex(columns=["onset", "duration"]).fillna(0).to_numpy(np.float64)
        sizes = (drift / VOXEL_MM, task_shift / VOXEL_MM, flashes)
        power = Movement.draw(times, trials, sizes, moving).applied(np.abs(power), moving)
        power *= 1 + white / 100
    if bursts:
        spoiled = random.spawn(1)[0]
        for frame in spoiled.choice(n_frames, bursts, replace=False):
            power[frame] *= 1 + spoiled.uniform(1, 4) * spoiled.uniform(0.5, 1.5, shape)
    data = power.reshape(n_frames, -1).astype(np.float32)
    return as_dataarray(
        Recording.of_array("simulated", slice_grid(shape), Timing(times[None]), data)
    )


@dataclass(frozen=True)
class SimulatedStudy:
    """A simulated study's folder, a model file for it, and where each condition has an effect.

    Attributes
    ----------
    path : Path
        The study's folder.
    model_file : Path
        A model file that suits the study.
    truth : dict of DataArray
        For each condition, a boolean mask over (k, j, i) of the region that responds to it.
    """

    path: Path
    model_file: Path
    truth: dict[str, xr.DataArray]


def _blocks(duration: float, random: np.random.Generator) -> pd.DataFrame:
    onsets = np.arange(10.0, duration - 15, 22.0)
    if onsets.size < 2:
        raise InputError(
            f"a run of {duration:g} s is too short for a block on each side. Raise n_frames, or "
            "give events."
        )
    onsets = (onsets + random.uniform(-3, 3, onsets.size)).round(1)
    pairs = [random.permutation(["left", "right"]) for _ in range(onsets.size // 2 + 1)]
    return pd.DataFrame(
        {"onset": onsets, "duration": 8.0, "trial_type": np.ravel(pairs)[: onsets.size]}
    )


def claim_folder(path: Path) -> None:
    description = path / DESCRIPTION
    if path.exists() and (path.is_file() or any(path.iterdir())):
        if not description.exists() or read_json(description).get("Simulated") is not True:
            raise InputError(f"{path}: this already holds other files. Choose an empty folder.")
    about = {"Name": "A simulated fUSI study", "BIDSVersion": "1.10.0", "Simulated": True}
    write_atomically(description, json_bytes(about))


def _write_peaks(path: Path, hrf: HrfModel, stretches: dict[str, dict[str, float]]) -> None:
    peak = np.argmax(hrf_kernels(hrf, 1.0, 200)[0]) / 200
    rows = [
        {"subject": subject, "condition": name, "time_to_peak": round(peak * factor, 3)}
        for subject, own in stretches.items()
        for name, factor in own.items()
    ]
    write_table(path, {column: [row[column] for row in rows] for column in rows[0]})


def write_vessels(path: Path, shape: tuple[int, int]) -> None:
    """Write the brain as the probe would see it in the usual place."""
    power = resting_power(vessel_map(brain_places(shape))).astype(np.float32)
    write_image(path, power.reshape(1, -1), slice_grid(shape))


def write_regions(stem: Path, regions: Mapping[str, Flags], grid: Grid) -> None:
    """Write a label image, and the table of its names."""
    labels = sum(number * region for number, region in enumerate(regions.values(), start=1))
    write_image(stem.with_suffix(".nii.gz"), np.reshape(labels, (1, -1)).astype(np.int16), grid)
    write_table(stem.with_suffix(".tsv"), {"index": range(1, len(regions) + 1), "name": [*regions]})


def _write_template(root: Path, shape: tuple[int, int]) -> dict[str, Any]:
    """Write the template, and return its [inputs]."""
    write_vessels(root / _TEMPLATE, shape)
    return {
        "template": f"../{_TEMPLATE}",
        "transform": f"../{_TRANSFORM}",
        "regions": "../derivatives/truth_dseg.nii.gz",
        "in_template_space": ["regions"],
        "analyse": "voxels",
    }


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
    hrf_between_sd: float = 0.0,
    hrf_region_sd: float = 0.0,
    shared_noise: float = 0.0,
    fade: float = 0.0,
    shift_sd: float = 0.0,
    turn_sd: float = 0.0,
    drift: float = 0.0,
    task_shift: float = 0.0,
    flashes: float = 0.0,
) -> SimulatedStudy:
    """Write a simulated fUSI-BIDS study, with the runs of `simulate_run`.

    Each condition raises the signal in a region of its own. By default the data follow the model,
    and the parameters from `hrf_between_sd` on add the difficulties of real data.

    Parameters
    ----------
    path : path
        The folder to write. It must be new or empty, or hold an earlier simulated study.
    n_subjects : int
        The number of animals.
    n_runs : int
        The number of runs of each animal.
    events : DataFrame, optional
        The events of every run, with `onset` and `duration` in seconds and `trial_type`. By default
        each run has its own random sequence of "left" and "right" blocks of 8 s.
    effect : float
        The animals' mean response, as a plateau in percent of the resting signal.
    between_sd : float
        The standard deviation of that response between animals, in percentage points.
    n_frames : int
        The number of frames in each run.
    rate : float
        The frames per second.
    shape : (depth, width)
        The size of the slice, in voxels of 0.1 mm.
    hrf_model : str or mapping, optional
        The true response function, as a preset's name or a mapping with its parameters. The default
        is a gamma that peaks at 2 s.
    noise : float
        The approximate standard deviation of each of the white and the slow noise, in percent.
    bursts : int
        The number of frames in each run that are far too bright.
    seed : int
        The seed of the random numbers.
    hrf_between_sd, hrf_region_sd : float
        The standard deviation of the log of the time to peak, from 0 to 1: between animals, and
        between the regions of an animal. With either, the study's model learns the HRF, and
        derivatives/truth_hrf.tsv lists the true times to peak.
    shared_noise : float
        The share of the slow noise's variance, from 0 to 1, that neighbouring voxels have in
        common.
    fade : float
        The outer share of a region's radius, from 0 to 1, over which its effect falls to zero.
    shift_sd, turn_sd : float
        The standard deviation of each animal's position under the probe in mm, and of its rotation
        in degrees. With either, the study has a template and transforms, its model uses them, and
        the truth is on the template's grid.
    drift, task_shift, flashes : float
        The animals' movement, as for `simulate_run`: two distances in mm, and a number of frames
        per minute. With any of them, the study's model corrects for movement.

    Returns
    -------
    SimulatedStudy
        Its `path` is the study's folder, and its `model_file` a model that suits the study. Its
        `truth` gives for each condition a boolean mask, over (k, j, i), of the region that
        responds.

    Examples
    --------
    >>> from fusiglm import simulate_study
    >>> study = simulate_study("study", n_subjects=2, n_runs=1, n_frames=200, shape=(16, 20))
    >>> sorted(path.name for path in study.path.glob("sub-01/fusi/*"))
    ['sub-01_task-whisker_run-01_events.tsv', 'sub-01_task-whisker_run-01_pwd.nii.gz']
    >>> list(study.truth)
    ['left', 'right']
    """
    _check_range(1, hrf_between_sd=hrf_between_sd, hrf_region_sd=hrf_region_sd)
    _check_range(1, shared_noise=shared_noise, fade=fade)
    _check_range(90, shift_sd=shift_sd, turn_sd=turn_sd)
    root, grid, hrf = absolute(path), slice_grid(shape), hrf_model or _DEFAULT_HRF
    names = ["left", "right"] if events is None else list(split_conditions(events))
    subjects, is_placed = [f"sub-{n + 1:02d}" for n in range(n_subjects)], shift_sd or turn_sd
    regions = {name: own < 1 for name, own in region_radii(names, brain_places(shape)).items()}
    stretches: dict[str, dict[str, float]] = {}
    claim_folder(root)
    for number, subject in enumerate(subjects):
        placement = None
        if is_placed:
            random = np.random.default_rng([seed, number, 0, 1])
            shift, turn = random.normal(0, shift_sd, 2), random.normal(0, turn_sd)
            placement = probe_placement(shape, VOXEL_MM, shift, turn)
            write_matrix(root / _TRANSFORM.format(subject=subject[4:]), placement)
        random = np.random.default_rng([seed, number])
        places = brain_places(shape, VOXEL_MM, placement)
        effects = {
            name: faded(own, fade) * random.normal(effect, between_sd)
            for name, own in region_radii(names, places).items()
        }
        logs = random.normal(0, hrf_between_sd) + random.normal(0, hrf_region_sd, len(names))
        stretches[subject] = dict(zip(names, np.exp(logs).tolist(), strict=True))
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
                hrf_stretch=stretches[subject],
                shared_noise=shared_noise,
                vessels=vessel_map(places),
                drift=drift,
                task_shift=task_shift,
                flashes=flashes,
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
    write_regions(root / "derivatives" / "truth_dseg", regions, grid)
    varies = hrf_between_sd or hrf_region_sd
    if varies:
        _write_peaks(root / "derivatives" / "truth_hrf.tsv", hrf, stretches)
    model: dict[str, Any] = {"first_level": {"hrf_model": "auto" if varies else hrf}}
    if drift or task_shift or flashes:
        model["first_level"] |= {
            "motion": "auto",
            "movement_confounds": True,
            "censor_bursts": True,
        }
    if is_placed:
        model = {"inputs": _write_template(root, shape)} | model
    if events is None:
        model["contrasts"] = {"left": "left", "right": "right", "leftVsRight": "left - right"}
    model_file = write_atomically(root / "code" / "model.toml", model_text(model).encode())
    truth = {name: xr.DataArray(region[None], dims=VOXEL_AXES) for name, region in regions.items()}
    return SimulatedStudy(root, model_file, truth)
