"""The report's section on one thresholded contrast, of a subject or of the group."""

from typing import Any

import numpy as np

from fusiglm.core.arrays import Indices
from fusiglm.core.group.coverage import distances
from fusiglm.io.images.recordings import read_map
from fusiglm.io.stored.contrast import StoredContrast, load_contrast
from fusiglm.io.stored.fit import StoredFit, load_fit
from fusiglm.io.tables.table import Table
from fusiglm.io.tables.tables import read_table
from fusiglm.report import charts
from fusiglm.report.canvas import drawing, encode
from fusiglm.report.maps import map_image

_MOST_ROWS, _MOST_REGIONS, _MOST_PEAKS = 10, 40, 5
_FAR = 2.5


def _shown(value: float | str | None) -> str:
    if isinstance(value, float):
        return (
            f"{value:.0f}"
            if (value.is_integer() or abs(value) > 100) and abs(value) < 1e9
            else f"{value:.3g}"
        )
    return "n/a" if value is None else value


def _rows(table: Table, chosen: Indices) -> list[list[str]]:
    columns = [table.text(n) if n == "region" else table.values(n) for n in table.columns]
    return [[_shown(column[row]) for column in columns] for row in chosen]


def _peak_voxels(stored: StoredContrast, table: Table) -> Indices:
    places = stored.grid.as_images(np.arange(stored.grid.size))
    index = [
        table.numbers(n) if n in table else np.zeros(len(table)) for n in ("pose", "k", "j", "i")
    ]
    return np.asarray(places[tuple(np.array(index, dtype=np.intp))])


def _forest_image(stored: StoredContrast, table: Table, chosen: Indices) -> str:
    names = [(stored.grid.regions or [])[row] for row in chosen]
    is_t = "effect" in table
    value = table.numbers("effect" if is_t else "z")[chosen]
    low, high = (table.numbers(name)[chosen] if is_t else value for name in ("ci_low", "ci_high"))
    height = 0.75 + 0.2 * len(chosen)
    with drawing(5, height) as figure:
        left = min(0.06 + 0.013 * max(map(len, names)), 0.38)
        ax = figure.add_axes((left, 0.5 / height, 0.96 - left, 1 - 0.6 / height))
        charts.plot_forest(names, value, low, high, table.numbers("significant")[chosen], ax=ax)
        ax.set_xlabel(f"effect with its 95% interval ({stored.info['units']})" if is_t else "z")
        return encode(figure)


def _animals(fit: StoredFit, voxels: Indices, peaks: list[str], kind: str) -> dict[str, Any]:
    effects, labels = fit.extras["effects"].astype(np.float64), fit.info["labels"]
    apart = distances(effects) if len(labels) > 3 and effects.shape[1] > 4 else np.ones(len(labels))
    section: dict[str, Any] = {
        "n_subjects": len(labels),
        "attention": [
            f"subject {label} is {distance:.1f} times as far from the median map as the typical "
            "animal. Check its registration and artefacts."
            for label, distance in zip(labels, apart, strict=True)
            if distance > _FAR
        ],
    }
    if voxels.size:
        with drawing(4, 3) as figure:
            ax = charts.plot_subject_effects(
                effects[:, voxels], peaks, ax=figure.add_axes((0.17, 0.15, 0.8, 0.76))
            )
            ax.set(xlabel=kind, ylabel=fit.info["units"])
            section["effects_image"] = encode(figure)
        section["peaks"] = peaks
        section["effects"] = [
            [label, *(_shown(None if np.isnan(v) else v) for v in row)]
            for label, row in zip(labels, effects[:, voxels].tolist(), strict=True)
        ]
    return section


def result_section(
    contrast_file: str, thresholded_file: str, clusters_file: str, fit_file: str | None
) -> dict[str, Any]:
    stored, table = load_contrast(contrast_file), read_table(clusters_file, ("region", "cluster"))
    zscore, regions = read_map(thresholded_file)[0], stored.grid.regions
    if regions:
        ranked = np.argsort(table.numbers("p"), kind="stable")[: np.isfinite(zscore).sum() or 1]
        chosen, voxels = np.sort(ranked[:_MOST_REGIONS]), ranked[:_MOST_PEAKS]
        image, peaks = _forest_image(stored, table, chosen), [regions[row] for row in voxels]
    else:
        chosen, voxels = (
            np.arange(min(len(table), _MOST_ROWS)),
            _peak_voxels(stored, table)[:_MOST_PEAKS],
        )
        image, peaks = (
            map_image(zscore, stored.background, stored.grid, large=bool(fit_file), label="z"),
            [str(n + 1) for n in range(voxels.size)],
        )
    section = {
        "image": image,
        "regions": bool(regions),
        "has_background": bool((stored.background > 0).any()),
        "definition": stored.info["contrast"],
        "stat_type": stored.estimate.stat_type,
        "tested": int(np.isfinite(zscore).sum()),
        "positive": int(np.sum(zscore > 0)),
        "negative": int(np.sum(zscore < 0)),
        "peak_z": float(max(np.nan_to_num(zscore), key=abs)),
        "header": list(table.columns),
        "rows": _rows(table, chosen),
        "n_rows": len(table),
    }
    if fit_file:
        section |= _animals(
            load_fit(fit_file), voxels, peaks, "region" if regions else "peak of cluster"
        )
    return section
