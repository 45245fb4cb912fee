"""The fit file of a group, which also keeps the animals' own effects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Indices
from fusiglm.core.contrasts.grid_fit import GridFit
from fusiglm.core.group.factors import Terms
from fusiglm.core.group.mixed import GroupVariances
from fusiglm.core.group.repeated import RepeatedFit
from fusiglm.core.group.second_level import Animals
from fusiglm.core.group.variances import VarianceRatios
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.fit import StoredFit, free_variable, load_fit, save_fit
from fusiglm.io.stored.grids import grid_variables, stored_grid
from fusiglm.io.stored.netcdf import read_netcdf, write_netcdf
from fusiglm.io.text import PathLike


@dataclass(frozen=True)
class StoredGroup:
    """Of `info` and `extras`, version 1 has only the units, labels, effects and background."""

    fit: GridFit | RepeatedFit
    grid: Grid
    info: dict[str, Any]
    extras: dict[str, Array]

    @property
    def terms(self) -> Terms | None:
        return Terms(**self.info["terms"]) if self.info.get("terms") else None

    def animals(self, voxels: Indices) -> Animals:
        """Return what was fitted in some voxels."""
        effects = self.extras["effects"][..., voxels].astype(np.float64)
        variances, zones = self.extras.get("variances"), self.extras.get("zones")
        return Animals(
            effects if effects.ndim == 3 else effects[:, None],
            None if variances is None else variances[:, voxels].astype(np.float64),
            self.fit.names,
            self.extras["design"],
            _variances_in(self.info),
            None if zones is None else zones[voxels],
        )


def _variances_in(info: dict[str, Any]) -> list[GroupVariances]:
    return [
        GroupVariances(
            VarianceRatios.from_json(zone["prior"]), VarianceRatios.from_json(zone["plain"])
        )
        for zone in info.get("variance_ratios", ())
    ]


def save_group_fit(path: Path, stored: StoredGroup, animals: Animals) -> Path:
    info, extras = dict(stored.info), stored.extras | {"design": animals.design}
    if animals.grouped:
        info["variance_ratios"] = [
            {"prior": zone.prior.to_json(), "plain": zone.plain.to_json()}
            for zone in animals.grouped
        ]
    if animals.zones is not None:
        extras["zones"] = animals.zones.astype(np.int32)
    if animals.variances is not None:
        extras["variances"] = animals.variances.astype(np.float32)
    if isinstance(stored.fit, GridFit):
        extras["effects"] = animals.effects[:, 0].astype(np.float32)
        return save_fit(path, StoredFit(stored.fit, stored.grid, info, extras))
    extras["effects"] = animals.effects
    variables = grid_variables(stored.grid)
    for name, values in extras.items():
        variables |= free_variable(f"extra_{name}", values)
    metadata = {
        "regressors": stored.fit.names,
        "grid": stored.grid.to_json(),
        "repeated": True,
        "info": info,
        "extras": list(extras),
    }
    return write_netcdf(path, "fit", variables, {}, metadata, 3)


def is_group_fit(path: PathLike) -> bool:
    with read_netcdf(Path(path), "fit") as (_, metadata):
        return bool(metadata["info"]["level"] == "second")


def load_group_fit(path: PathLike) -> StoredGroup:
    with read_netcdf(Path(path), "fit") as (file, metadata):
        if metadata.get("repeated"):
            extras = {name: file[f"extra_{name}"][()] for name in metadata["extras"]}
            priors = [zone.prior for zone in _variances_in(metadata["info"])]
            names, zones = tuple(metadata["regressors"]), extras.get("zones")
            fit = RepeatedFit(names, extras["design"], extras["effects"], priors, zones)
            return StoredGroup(fit, stored_grid(file, metadata), metadata["info"], extras)
    stored = load_fit(path)
    return StoredGroup(stored.fit, stored.grid, stored.info, stored.extras)
