"""The fit file of either level: what any later contrast needs."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array
from fusiglm.core.contrasts.correlation import Correlations
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.fit import Fit, WhiteNoise
from fusiglm.core.contrasts.grid_fit import GridFit, Part
from fusiglm.core.contrasts.heights import Heights
from fusiglm.core.contrasts.scale import EffectScale
from fusiglm.core.contrasts.seeded import seed_estimate
from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.absorption import DesignSummary
from fusiglm.core.group.variances import GroupedNoise
from fusiglm.core.group.weighted import WeightedNoise
from fusiglm.core.noise.autoregression import ArNoise
from fusiglm.core.noise.sandwich import SandwichNoise
from fusiglm.core.noise.spectrum import SpectralNoise
from fusiglm.core.numerics.basis import ColumnMap
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.diagnostics import step_entry
from fusiglm.io.stored.grids import grid_variables, stored_grid
from fusiglm.io.stored.netcdf import Variable, read_netcdf, write_netcdf
from fusiglm.io.text import PathLike

_NOISE: dict[str, Any] = {
    "white": WhiteNoise,
    "ar": ArNoise,
    "sandwich": SandwichNoise,  # before the class that it extends
    "spectral": SpectralNoise,
    "weighted": WeightedNoise,
    "grouped": GroupedNoise,
}
_MAPS = {
    "dispersion": np.float64,
    "mean": np.float32,
    "spread": np.float32,
    "r_squared": np.float32,
}


@dataclass(frozen=True)
class StoredFit:
    fit: GridFit
    grid: Grid
    info: dict[str, Any]  # level, units and diagnostics
    extras: dict[str, Array] = field(default_factory=dict)  # small arrays for the report


def free_variable(name: str, values: Array) -> dict[str, Variable]:
    return {name: (tuple(f"{name}_{axis}" for axis in range(values.ndim)), values)}


def _compact(name: str, values: Array) -> Array:
    """Store in one byte the weights that only say which animals cover a voxel."""
    if name == "weights" and np.array_equal(flags := values == 1, values):
        return flags.view(np.uint8)
    return values


def _fields(instance: Any) -> dict[str, Any]:
    """Return a dataclass's own values, without any that it has cached."""
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


def save_fit(path: Path, stored: StoredFit) -> Path:
    fit, grid = stored.fit, stored.grid
    owner = np.full(grid.size, -1, dtype=np.int16)
    theta = fit.gather("theta").reshape(-1, *grid.shape)
    variables: dict[str, Variable] = {"theta": (("regressor", *grid.dims), theta)}
    for name, dtype in _MAPS.items():
        variables[name] = (grid.dims, fit.gather(name).astype(dtype).reshape(grid.shape))
    parts = []
    for number, part in enumerate(fit.parts):
        owner[part.voxels] = number
        kind = next(name for name, noise in _NOISE.items() if isinstance(part.fit.noise, noise))
        entry: dict[str, Any] = {"noise": kind, "dof": part.fit.dof}
        for name, value in (_fields(part.fit.columns) | _fields(part.fit.noise)).items():
            if not isinstance(value, np.ndarray):
                entry[name] = value
            elif value.size:
                variables |= free_variable(f"part{number}_{name}", _compact(name, value))
            else:
                entry[name] = {"empty": value.shape}
        if part.fit.correlations:
            for name, value in vars(part.fit.correlations).items():
                variables |= free_variable(f"part{number}_correlation_{name}", value)
        if heights := part.fit.heights:
            entry["heights_stretched"] = heights.stretched
            for name, value in vars(heights).items():
                if isinstance(value, np.ndarray):
                    variables |= free_variable(f"part{number}_heights_{name}", value)
        parts.append(entry)
    variables["part"] = (grid.dims, owner.reshape(grid.shape))
    variables |= grid_variables(grid)
    for name, values in stored.extras.items():
        variables |= free_variable(f"extra_{name}", values) if values.size else {}
    if fit.design:
        # One array holds all of it, since NetCDF has no empty ones.
        roles = np.full((2, len(fit.names)), np.nan)
        roles[0, fit.design.nuisance], roles[1, fit.design.nuisance] = 1, fit.design.frequencies
        variables |= free_variable("design_summary", np.vstack([roles, fit.design.root]))
    metadata = {
        "regressors": fit.names,
        "grid": grid.to_json(),
        "parts": parts,
        "info": stored.info,
        "extras": [name for name, values in stored.extras.items() if values.size],
    }
    for kind, maps in {"seeds": fit.seeds, "timings": fit.timings}.items():
        if maps:
            tests = [[own.effect[0], own.variance, own.dof] for own in maps.values()]
            variables |= free_variable(kind, np.array(tests))
            metadata[kind] = list(maps)
    if fit.scales:
        metadata["scales"] = {name: asdict(scale) for name, scale in fit.scales.items()}
    if fit.selection:
        metadata["selection"] = fit.selection.to_json()
    labels = grid.coords | {"regressor": [*fit.names]}
    return write_netcdf(path, "fit", variables, labels, metadata, 3)


def _restore(kind: Any, file: Any, number: int, entry: dict[str, Any]) -> Any:
    values = {}
    for name, declared in kind.__dataclass_fields__.items():
        variable = f"part{number}_{name}"
        if declared.default is None and name not in entry and variable not in file:
            continue  # An earlier format did not have it.
        value = entry[name] if name in entry else file[variable][()]
        value = value.astype(np.float64) if name == "weights" else value
        values[name] = np.empty(value["empty"]) if isinstance(value, dict) else value
    return kind(**values)


def _correlations(file: Any, number: int) -> Correlations | None:
    prefix = f"part{number}_correlation"
    if f"{prefix}_scores" not in file:
        return None
    return Correlations(file[f"{prefix}_to_theta"][()], file[f"{prefix}_scores"][()])


def _heights(file: Any, number: int, entry: dict[str, Any]) -> Heights | None:
    if "heights_stretched" not in entry:
        return None
    names = [each.name for each in fields(Heights) if each.name != "stretched"]
    arrays = {name: file[f"part{number}_heights_{name}"][()] for name in names}
    return Heights(**arrays, stretched=entry["heights_stretched"])


def _design_summary(stacked: Array) -> DesignSummary:
    nuisance = np.flatnonzero(stacked[0] == 1)
    return DesignSummary(stacked[2:], nuisance, stacked[1, nuisance])


def load_fit(path: PathLike) -> StoredFit:
    with read_netcdf(Path(path), "fit") as (file, metadata):
        grid, owner = stored_grid(file, metadata), file["part"][()].ravel()
        maps = {name: file[name][()].ravel().astype(np.float64) for name in _MAPS}
        maps["theta"] = file["theta"][()].reshape(-1, grid.size)
        parts = []
        for number, entry in enumerate(metadata["parts"]):
            voxels = np.flatnonzero(owner == number)
            which = slice(None) if voxels.size == grid.size else voxels
            fit = Fit(
                columns=_restore(ColumnMap, file, number, entry),
                dof=entry["dof"],
                noise=_restore(_NOISE[entry["noise"]], file, number, entry),
                correlations=_correlations(file, number),
                heights=_heights(file, number, entry),
                **{name: values[..., which] for name, values in maps.items()},
            )
            parts.append(Part(voxels, fit))
        extras = {name: file[f"extra_{name}"][()] for name in metadata["extras"]}
        design = _design_summary(file["design_summary"][()]) if "design_summary" in file else None
        named = enumerate(metadata.get("seeds", ()))
        seeds = {name: seed_estimate(*file["seeds"][index]) for index, name in named}
        named = enumerate(metadata.get("timings", ()))
        timings = {name: Estimate.of_map(*file["timings"][index]) for index, name in named}
    selection = Selection.from_json(metadata["selection"]) if "selection" in metadata else None
    diagnostics, assumed = metadata["info"].get("diagnostics", {}), ()
    if diagnostics.get("NoiseModel") == "auto":
        assumed = tuple(step_entry(diagnostics, "column_roles").get("Confounds", ()))
    whole = GridFit(
        tuple(metadata["regressors"]), grid.size, tuple(parts), selection, design, seeds, assumed
    )
    scales = {name: EffectScale(**own) for name, own in metadata.get("scales", {}).items()}
    whole = replace(whole, scales=scales, timings=timings)
    return StoredFit(whole, grid, metadata["info"], extras)
