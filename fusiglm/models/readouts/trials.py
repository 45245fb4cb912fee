"""A fitted run's single trials: the call that the estimator and the node share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.readouts.trials import estimate_trials
from fusiglm.core.response.notes import TrialNotes
from fusiglm.core.run.clock_fit import ar_order
from fusiglm.core.run.first_level import RunFit
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import write_stack
from fusiglm.io.tables.tables import side_by_side, write_table

# The seconds that the common autoregression reaches back, and the frames that each lag needs.
_MEMORY, _FRAMES_PER_LAG = 5.0, 25


@dataclass(frozen=True)
class Trials:
    values: Floats  # (trials, voxels)
    events: dict[str, list[Any]]
    errors: Floats

    def table(self, labels: dict[str, list[Any]]) -> dict[str, Any]:
        """Return a row for each trial. The events' columns keep their names."""
        ours = labels | {"trial": list(range(1, len(self.values) + 1))}
        table = side_by_side(ours, self.events, keeps_names="second")
        return side_by_side(table, {"relative_se": self.errors.round(4).tolist()})


def _order(run: RunFit) -> int:
    if run.noise_model not in ("auto", "reml", "gls"):
        return ar_order(run.noise_model)
    if run.findings.band:
        # Whitening would give most weight to what the filter has taken out.
        return 0
    stream = run.streams[0]
    return int(min(np.ceil(_MEMORY / stream.clock.step), stream.kept.sum() // _FRAMES_PER_LAG))


def trials_of(run: RunFit, data: Array, notes: TrialNotes, n_jobs: int | None) -> Trials:
    with single_blas():
        found = estimate_trials(data, run.fit.names, run.streams, notes, _order(run), n_jobs)
    values = found.values
    values *= np.where(np.isfinite(run.fit.gather("r_squared")), run.gain, np.nan)
    return Trials(values, notes.table, found.errors)


def write_trials(folder: Path, trials: Trials, grid: Grid) -> dict[str, Path]:
    numbers = np.arange(1, len(trials.values) + 1)
    return {
        "trials_file": write_stack(folder / "trials", trials.values, grid, "trial", numbers),
        "trials_table_file": write_table(folder / "trial_events.tsv", trials.table({})),
    }
