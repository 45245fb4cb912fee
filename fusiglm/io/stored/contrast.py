"""The contrast file, and the maps that are written beside it."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.contrasts.scale import EffectScale
from fusiglm.core.contrasts.selection import Search
from fusiglm.core.errors import InputError, warn
from fusiglm.core.group.coverage import zeros_as_missing
from fusiglm.io.bids_names import own_sidecar
from fusiglm.io.images.covered import CoveredGrid
from fusiglm.io.images.grid import Grid, pick
from fusiglm.io.images.recordings import read_kind, read_map, read_map_on, write_map
from fusiglm.io.stored.grids import grid_variables, stored_grid
from fusiglm.io.stored.netcdf import Variable, is_stored, read_netcdf, write_netcdf
from fusiglm.io.text import PathLike, absolute, json_bytes, read_json, write_atomically


@dataclass(frozen=True)
class StoredContrast:
    estimate: Estimate
    grid: Grid
    info: dict[str, Any]  # the contrast, its units, and why it is left out if it is
    background: Floats  # the mean image, for figures
    compared: dict[str, Floats] = field(default_factory=dict)  # the effects that it is made of

    @property
    def independent_share(self) -> float:
        """How much smaller its variances are after interpolation, if the noise is independent."""
        return float(self.info.get("independent_share", 1.0))

    @property
    def measure(self) -> str | None:
        """Height, plateau or time to peak. Groups and plain maps have it in `info`."""
        return self.estimate.scale.measure if self.estimate.scale else self.info.get("measure")

    def on(self, grid: Grid, names: tuple[object, object]) -> "StoredContrast":
        """Return the same contrast with its voxels in the order of `grid`."""
        index = grid.index_into(self.grid, names)
        estimate, absent = self.estimate.take(index), np.flatnonzero(index < 0)
        estimate.effect[:, absent] = estimate.covariance[absent] = np.nan
        estimate.dispersion[absent] = estimate.dof[~estimate.present] = np.nan
        compared = {name: pick(values, index) for name, values in self.compared.items()}
        return StoredContrast(estimate, grid, self.info, pick(self.background, index), compared)


def save_contrast(path: Path, stored: StoredContrast) -> Path:
    estimate, grid, q = stored.estimate, stored.grid, len(stored.estimate.effect)
    variables: dict[str, Variable] = {
        "effect": (("row", *grid.dims), estimate.effect.reshape(q, *grid.shape)),
        "covariance": (
            (*grid.dims, "row", "other_row"),
            estimate.covariance.reshape(*grid.shape, q, q),
        ),
        "dispersion": (grid.dims, estimate.dispersion.reshape(grid.shape)),
        "dof": (grid.dims, estimate.dof.reshape(grid.shape)),
        "background": (grid.dims, stored.background.astype(np.float32).reshape(grid.shape)),
        **grid_variables(grid),
    }
    test = {name: getattr(estimate, name) for name in ("satterthwaite", "stat_type", "baseline")}
    metadata: dict[str, Any] = {"grid": grid.to_json(), "info": stored.info, "test": test}
    if estimate.search:
        metadata["search"] = asdict(estimate.search)
    if estimate.design_variance:
        metadata["design_variance"] = estimate.design_variance
    if estimate.scale:
        metadata["scale"] = asdict(estimate.scale)
    if estimate.fisher is not None:
        variables["fisher_z"] = (grid.dims, estimate.fisher.reshape(grid.shape))
    if stored.compared:
        values = np.array(list(stored.compared.values()), np.float32).reshape(-1, *grid.shape)
        variables["compared"] = (("compared_effect", *grid.dims), values)
        metadata["compared"] = list(stored.compared)
    return write_netcdf(path, "contrast", variables, grid.coords, metadata, 3)


def load_contrast(path: PathLike) -> StoredContrast:
    with read_netcdf(Path(path), "contrast") as (file, metadata):
        grid, q = stored_grid(file, metadata), len(file["effect"])
        estimate = Estimate(
            file["effect"][()].reshape(q, -1),
            file["covariance"][()].reshape(-1, q, q),
            file["dispersion"][()].ravel(),
            file["dof"][()].ravel(),
            **metadata["test"],
            search=Search(**metadata["search"]) if "search" in metadata else None,
            design_variance=metadata.get("design_variance"),
            fisher=file["fisher_z"][()].ravel() if "fisher_z" in file else None,
            scale=EffectScale(**metadata["scale"]) if "scale" in metadata else None,
        )
        background = file["background"][()].ravel().astype(np.float64)
        compared = {
            name: file["compared"][index].ravel().astype(np.float64)
            for index, name in enumerate(metadata.get("compared", ()))
        }
    return StoredContrast(estimate, grid, metadata["info"], background, compared)


def _stated_measure(path: Path) -> dict[str, str]:
    """Return what the sidecar of a published map says that its effects measure."""
    with suppress(InputError):
        if sidecar := own_sidecar(path):
            if (measure := read_json(sidecar).get("EffectMeasure")) in ("height", "plateau"):
                return {"measure": measure}
    return {}


def load_effect(path: PathLike, variance_path: PathLike | None = None) -> StoredContrast:
    """Read a contrast file, or a plain map of effects, with or without a map of variances."""
    if is_stored(Path(path), "contrast"):
        stored = load_contrast(path)
    else:
        effect, grid = read_map(path)
        stated = read_kind(absolute(path))
        if (kind := stated.get("long_name", "effect")) != "effect":
            warn(f"{Path(path).name} is a map of {kind}, not of effects. Check that it is meant.")
        effect = effect if grid.names else zeros_as_missing(effect)
        unknown = np.full(grid.size, np.nan)
        dof = np.full(grid.size, np.inf)
        estimate = Estimate(effect[None], unknown[:, None, None], unknown, dof)
        info = {"contrast": "effect", "units": "arbitrary units"}
        info |= {"measure": stated["effect_measure"]} if "effect_measure" in stated else {}
        info |= _stated_measure(absolute(path))
        stored = StoredContrast(estimate, grid, info, unknown)
    if variance_path is None:
        return stored
    variance = read_map_on(variance_path, stored.grid, path)
    if (variance < 0).any():
        raise InputError(
            f"{variance_path}: some variances are negative. Check that it is the right map."
        )
    return replace(stored, estimate=replace(stored.estimate, covariance=variance[:, None, None]))


def _dof_summary(dof: Floats) -> Any:
    known = dof[np.isfinite(dof)]
    if not known.size or known.min() == known.max():
        return float(known[0]) if known.size else None
    low, middle, high = np.percentile(known, [0, 50, 100]).round(2).tolist()
    return {"Minimum": low, "Median": middle, "Maximum": high}


def write_metadata(folder: Path, stored: StoredContrast, extra: dict[str, Any]) -> Path:
    estimate = stored.estimate
    metadata = {
        "Contrast": stored.info["contrast"],
        "Test": estimate.stat_type,
        "Baseline": estimate.baseline,
        "DegreesOfFreedom": _dof_summary(estimate.dof[estimate.present]),
        "Units": stored.info["units"],
    }
    if stored.measure:
        metadata["EffectMeasure"] = stored.measure
    if direction := stored.info.get("direction"):
        metadata["Direction"] = direction
    if subjects := stored.info.get("subjects"):
        metadata |= {"NumberOfSubjects": len(subjects), "Subjects": subjects}
    if isinstance(stored.grid, CoveredGrid):
        metadata["Space"] = "template"
    if estimate.search:
        metadata["AllowsForLearnedHRF"] = True
    if estimate.stat_type == "F":
        metadata["NumeratorDegreesOfFreedom"] = len(estimate.effect)
    return write_atomically(folder / "metadata.json", json_bytes(metadata | extra))


def save_contrast_maps(folder: Path, stored: StoredContrast) -> dict[str, Path]:
    """Write a contrast file, its maps and their metadata, under the nodes' output names."""
    estimate, grid = stored.estimate, stored.grid
    files = {"contrast_file": save_contrast(folder / "contrast.nc", stored)}
    if "left_out" in stored.info:
        return files
    maps = estimate.maps(n_jobs=1) | ({"dof": estimate.dof} if estimate.satterthwaite else {})
    if (correlation := estimate.correlation) is not None:
        maps["correlation"] = correlation
    labels = {"zscore": "z", "statistic": estimate.stat_type, "pvalue": "p", "correlation": "r"}
    # A header has room for one number. The smallest makes no viewer's p-value too small.
    known = estimate.dof[estimate.present]
    dof = [len(estimate.effect)] if estimate.stat_type == "F" else []
    dof += [known.min()] if known.size and np.isfinite(known.min()) else []
    for name, values in maps.items():
        dtype = np.float64 if name == "pvalue" else np.float32
        path = folder / (name + grid.suffix)
        files[f"{name}_file"] = write_map(
            path,
            values,
            grid,
            labels.get(name, name),
            dtype,
            f"{name} {estimate.stat_type} {(name == 'effect' and stored.measure) or ''}".strip(),
            dof if name == "statistic" else (),
        )
    return files | {"metadata_file": write_metadata(folder, stored, {})}


def count_rows(path: PathLike) -> int:
    """Return how many effects a contrast file or a plain map holds in each voxel."""
    if not is_stored(Path(path), "contrast"):
        return 1
    with read_netcdf(Path(path), "contrast") as (file, metadata):
        return 0 if "left_out" in metadata["info"] else len(file["effect"])
