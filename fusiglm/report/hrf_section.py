"""The report's section on one animal's learned response."""

from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.io.images.grid import pick
from fusiglm.io.images.recordings import read_map
from fusiglm.io.stored.fit import load_fit
from fusiglm.io.stored.responses import load_hrf
from fusiglm.io.text import read_json
from fusiglm.report.maps import size_figure

_MOST_REGIONS = 40


def hrf_section(
    hrf_file: str,
    summary_file: str,
    time_to_peak_file: str,
    time_to_peak_se_file: str,
    fit_file: str,
) -> dict[str, Any]:
    table, summary = load_hrf(hrf_file).table, read_json(Path(summary_file))
    (seconds, grid), errors = read_map(time_to_peak_file), read_map(time_to_peak_se_file)[0]
    section: dict[str, Any] = {
        "summary": {key: value for key, value in summary.items() if key != "Selection"},
        "times": table.times.tolist(),
        "values": table.values.round(4).tolist(),
    }
    responding = np.flatnonzero(np.isfinite(seconds))
    if grid.regions:
        section["regions"] = [
            [grid.regions[row], f"{seconds[row]:.2f}", f"{errors[row]:.2f}"]
            for row in responding[:_MOST_REGIONS]
        ]
    elif responding.size:
        stored = load_fit(fit_file)
        order = grid.index_into(stored.grid, (time_to_peak_file, fit_file))
        # A few noisy voxels would otherwise take up the whole scale.
        shown = np.clip(seconds, *np.percentile(seconds[responding], [2, 98]))
        background = pick(stored.fit.gather("mean"), order)
        section["image"] = size_figure(shown, background, grid, "seconds", large=False).encode()
    return section
