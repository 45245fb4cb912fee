"""Thresholded maps as tables of clusters, regions or edges."""

from collections import Counter
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate, two_sided_pvalue
from fusiglm.core.errors import NotEstimableError, listing, warn
from fusiglm.core.inference.thresholds import Thresholded, threshold
from fusiglm.core.space.regions import Regions
from fusiglm.io.images.edges import EdgeGrid
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.specs.settings import ThresholdSpec

_MOST_NAMED = 5


def _warn_of_untested(z: Floats, corrected: Floats, grid: Grid, alpha: float) -> None:
    """Warn if a permutation test has left out what would pass even Bonferroni's correction."""
    is_strong = two_sided_pvalue(z) * np.isfinite(z).sum() < alpha
    if (lost := np.flatnonzero(is_strong & np.isnan(corrected))).size:
        names = grid.names
        which = listing([names[n] for n in lost], 4) if names else f"{lost.size} voxels"
        warn(
            f"{which} have strong effects (|z| up to {np.abs(z[lost]).max():.1f}), but are not "
            "marked as significant, since permutation tests only what all subjects cover. To test "
            "them, use the correction 'fdr' or 'holm'."
        )


def apply_threshold(
    zscore: Floats, grid: Grid, spec: ThresholdSpec, is_f: bool, corrected: Floats | None
) -> Thresholded:
    layout = grid.layout
    if corrected is not None:
        _warn_of_untested(zscore, corrected, grid, spec.alpha)
    return threshold(
        zscore,
        layout,
        correction=spec.correction,
        alpha=spec.alpha,
        two_sided=spec.two_sided and not is_f,
        min_cluster_size=spec.min_cluster_size if layout.has_clusters else 1,
        corrected=corrected,
    )


def _region_columns(found: Thresholded, regions: Regions) -> dict[str, Any]:
    """Name the region of each cluster's peak, and those that hold most of its voxels."""
    inside = np.flatnonzero(found.labels * regions.labels)
    shares: dict[int, Counter[int]] = {}
    for cluster, label in np.c_[found.labels[inside], regions.labels[inside]].tolist():
        shares.setdefault(cluster, Counter())[label] += 1
    parts = []
    for peak, size in zip(found.peaks, found.sizes, strict=True):
        largest = shares.get(found.labels[peak], Counter()).most_common(_MOST_NAMED)
        named = [f"{regions.names[label]} {count / size:.0%}" for label, count in largest]
        parts.append("; ".join(text for text in named if not text.endswith(" 0%")) or None)
    at_peaks = [regions.names.get(label) for label in regions.labels[found.peaks].tolist()]
    return {"peak_region": at_peaks, "regions": parts}


def cluster_table(
    found: Thresholded, grid: Grid, statistic: Floats | None, regions: Regions | None
) -> dict[str, Any]:
    peaks, z = found.peaks, found.zscore[found.peaks]
    indices, places = grid.world(peaks)
    sizes = grid.voxel_size_mm()
    table: dict[str, Any] = {
        "cluster": np.arange(1, peaks.size + 1),
        "sign": ["positive" if value > 0 else "negative" for value in z],
        "size": found.sizes,
        "volume_mm3": (found.sizes * (np.nan if sizes is None else sizes.prod())).round(9),
        "peak_statistic": z if statistic is None else statistic[peaks],
        "peak_z": z,
        "p": found.pvalue[peaks],
        "p_corrected": found.corrected[peaks],
    }
    table |= {"pose": indices[:, 0]} if grid.extra_dims else {}
    table |= dict(zip("ijk", indices[:, 1:].T, strict=True))
    table |= dict(zip("xyz", places.T.round(6), strict=True))
    return table | (_region_columns(found, regions) if regions else {})


def _cluster_effects(found: Thresholded, effect: Floats) -> dict[str, Floats]:
    sums = np.bincount(found.labels, np.nan_to_num(effect))[found.labels[found.peaks]]
    return {"peak_effect": effect[found.peaks], "mean_effect": sums / found.sizes}


def significant_table(found: Thresholded, grid: Grid) -> dict[str, Any]:
    """List the significant regions or edges, the strongest first."""
    rows = np.flatnonzero(np.nan_to_num(found.zscore))
    rows = rows[np.argsort(-np.abs(found.zscore[rows]), kind="stable")]
    table: dict[str, Any] = {
        key: [names[row] for row in rows] for key, names in grid.key_columns.items()
    }
    table["sign"] = ["positive" if value > 0 else "negative" for value in found.zscore[rows]]
    table |= {
        "z": found.zscore[rows],
        "p": found.pvalue[rows],
        "p_corrected": found.corrected[rows],
    }
    return table | ({"cluster": found.numbers[rows]} if isinstance(grid, EdgeGrid) else {})


def _region_table(
    found: Thresholded, grid: Grid, estimate: Estimate, maps: dict[str, Floats]
) -> dict[str, Any]:
    table: dict[str, Any] = dict(grid.key_columns)
    if estimate.stat_type == "t":
        low, high = estimate.interval()
        table |= {"effect": maps["effect"], "se": np.sqrt(maps["variance"])}
        table |= {"ci_low": low, "ci_high": high}
    return table | {
        estimate.stat_type: maps["statistic"],
        "dof": estimate.dof,
        "z": maps["zscore"],
        "p": found.pvalue,
        "p_corrected": found.corrected,
        "significant": (np.nan_to_num(found.zscore) != 0).astype(int),
    }


def threshold_contrast(
    stored: StoredContrast, spec: ThresholdSpec, corrected: Floats | None, regions: Regions | None
) -> tuple[Thresholded, dict[str, Any]]:
    if "left_out" in stored.info:
        raise NotEstimableError(stored.info["left_out"])
    estimate, grid = stored.estimate, stored.grid
    maps = estimate.maps(n_jobs=1)
    found = apply_threshold(maps["zscore"], grid, spec, estimate.stat_type == "F", corrected)
    if grid.names:
        table = _region_table(found, grid, estimate, maps)
    else:
        table = cluster_table(found, grid, maps["statistic"], regions)
        table |= _cluster_effects(found, maps["effect"]) if estimate.stat_type == "t" else {}
    if sizes := stored.info.get("hedges_g"):
        values = np.where(
            estimate.present, np.transpose([sizes[n] for n in grid.names or ()]), np.nan
        )
        table |= dict(zip(("hedges_g", "g_ci_low", "g_ci_high"), values, strict=True))
    if isinstance(grid, EdgeGrid):
        table["cluster"] = [number or None for number in found.numbers.tolist()]
        if (correlation := estimate.correlation) is not None:
            table["r"] = correlation
    if direction := stored.info.get("direction"):
        table["direction"] = [direction] * len(table["p"])
    return found, table
