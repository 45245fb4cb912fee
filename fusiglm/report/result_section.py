"""The report's section on one thresholded contrast, of a subject or of the group."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats, Indices
from fusiglm.io.images.edges import ENDS, EdgeGrid
from fusiglm.io.images.recordings import read_map_on
from fusiglm.io.spaces.structures import read_structures
from fusiglm.io.stored.contrast import StoredContrast, load_contrast
from fusiglm.io.stored.group import load_group_fit
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.report import charts
from fusiglm.report.animals import animals_section
from fusiglm.report.clusters import main_clusters
from fusiglm.report.drawing.svg import Figure
from fusiglm.report.edge_movement import Movement, movement_section
from fusiglm.report.maps import Backdrop, result_figure
from fusiglm.report.matrices import matrix_figure, matrix_panel, symmetric_scale
from fusiglm.report.phrases import shown

_FEWEST_ROWS, _MOST_ROWS, _MOST_REGIONS, _MOST_PEAKS = 3, 10, 40, 5


@dataclass(frozen=True)
class Context:
    """What a result is shown with, where that is known."""

    backdrop: Backdrop | None = None
    names_file: str | None = None  # whose hierarchy orders a matrix
    movement: Movement | None = None


def _header(table: Table) -> list[str]:
    """Return the columns to show. Names of regions need the room of the peak's indices."""
    dropped: tuple[str, ...] = ("peak_statistic", "p") if "peak_z" in table else ()
    dropped += ("i", "j", "k", "volume_mm3") if "peak_region" in table else ()
    dropped += ("dof", "g_ci_low", "g_ci_high") if ENDS[0] in table else ()
    return [name for name in table.columns if name not in (*dropped, "direction")]


def _rows(table: Table, chosen: Indices) -> list[list[str]]:
    columns = [
        table.text(name) if "region" in name or name == "sign" else table.numbers(name)
        for name in _header(table)
    ]
    return [[shown(column[row]) for column in columns] for row in chosen]


def _peak_voxels(stored: StoredContrast, table: Table) -> Indices:
    names = ("pose", "i", "j", "k")
    index = [table.numbers(name) if name in table else np.zeros(len(table)) for name in names]
    return stored.grid.voxels_at(np.array(index, dtype=np.intp).T)


def _forest_image(stored: StoredContrast, table: Table, chosen: Indices, svg: Path | None) -> str:
    names = [(stored.grid.regions or [])[row] for row in chosen]
    is_t = "effect" in table
    value = table.numbers("effect" if is_t else "z")[chosen]
    low, high = (table.numbers(name)[chosen] if is_t else value for name in ("ci_low", "ci_high"))
    quantity = f"{stored.measure or 'effect'} with its 95% interval ({stored.info['units']})"
    significant = table.numbers("significant")[chosen] > 0
    panel = charts.forest_panel(names, value, low, high, significant, quantity if is_t else "z")
    figure, left = Figure(500, 60 + 20 * len(chosen)), min(20 + 7 * max(map(len, names)), 190)
    figure.add(panel, left, 10, 480 - left, figure.height - 55)
    return figure.encode(svg)


def _matrix_image(
    stored: StoredContrast, grid: EdgeGrid, zscore: Floats, names_file: str | None, svg: Path
) -> str:
    estimate, label = stored.estimate, "r"
    if (values := estimate.correlation) is None:
        is_t = estimate.stat_type == "t"
        values = estimate.effect[0] if is_t else estimate.maps(1)["zscore"]
        label = f"effect ({stored.info['units']})" if is_t else "z"
    significant, scale = np.nan_to_num(zscore) != 0, symmetric_scale(values, label)
    panel = matrix_panel(values, significant, grid, read_structures(names_file), scale)
    return matrix_figure(panel, len(grid.nodes)).encode(svg)


def result_section(
    contrast_file: str,
    thresholded_file: str,
    clusters_file: str,
    fit_file: str | None,
    context: Context,
    folder: Path,
) -> dict[str, Any]:
    """The figures of a group, which has a `fit_file`, and any matrix are also saved in `folder`."""
    svg, backdrop = folder / "map.svg" if fit_file else None, context.backdrop
    stored, table = (
        load_contrast(contrast_file),
        read_table(clusters_file, ("region", "cluster", *ENDS)),
    )
    zscore, names = read_map_on(thresholded_file, stored.grid, contrast_file), stored.grid.names
    if names:
        ranked = np.argsort(table.numbers("p"), kind="stable")[: np.isfinite(zscore).sum() or 1]
        n_significant = int(np.count_nonzero(np.nan_to_num(zscore)))
        chosen = ranked[: min(max(n_significant, _FEWEST_ROWS), _MOST_ROWS)]
        voxels = ranked[: min(max(n_significant, 1), _MOST_PEAKS)]
        peaks = [names[row] for row in voxels]
        if isinstance(stored.grid, EdgeGrid):
            image = _matrix_image(
                stored, stored.grid, zscore, context.names_file, folder / "map.svg"
            )
        else:
            image = _forest_image(stored, table, np.sort(ranked[:_MOST_REGIONS]), svg)
    else:
        main = main_clusters(table)
        chosen = (main if main.size else np.arange(len(table)))[:_MOST_ROWS]
        voxels = _peak_voxels(stored, table)[main[:_MOST_PEAKS]]
        under = backdrop or stored.background
        image = result_figure(zscore, stored, under, large=bool(fit_file)).encode(svg)
        peaks = [f"peak of cluster {row + 1}" for row in main[:_MOST_PEAKS]]
    section = {
        "image": image,
        "regions": bool(stored.grid.regions),
        "edges": isinstance(stored.grid, EdgeGrid),
        "has_background": bool((stored.background > 0).any()),
        "on_template": backdrop is not None,
        "definition": stored.info["contrast"],
        "direction": stored.info.get("direction"),
        "quantity": stored.measure,
        "stat_type": stored.estimate.stat_type,
        "tested": int(np.isfinite(zscore).sum()),
        "positive": int(np.sum(zscore > 0)),
        "negative": int(np.sum(zscore < 0)),
        "peak_z": float(np.nan_to_num(zscore)[np.nan_to_num(np.abs(zscore)).argmax()]),
        "header": _header(table),
        "rows": _rows(table, chosen),
        "n_rows": len(table),
        "n_main": None if names else main.size,
    }
    if not fit_file:
        return section
    if not voxels.size and stored.estimate.present.any():
        # One animal may be why nothing survives.
        strength = stored.estimate.maps(1)["statistic"]
        voxels, peaks = np.array([np.nanargmax(np.abs(strength))]), ["strongest voxel"]
    fit = load_group_fit(fit_file)
    if context.movement:
        significant = np.nan_to_num(zscore) != 0
        section |= movement_section(fit, context.movement, significant, folder / "movement.svg")
    return section | animals_section(fit, stored, voxels, peaks, folder / "animals.svg")
