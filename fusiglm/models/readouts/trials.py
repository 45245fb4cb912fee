"""A fitted run's single trials: the call that the estimator and the node share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.numerics.threads import single_blas
from fusiglm.core.readouts.trials import estimate_trials
from fusiglm.core.run.first_level import RunFit
from fusiglm.io.images.grid import Grid
from fusiglm.io.images.recordings import write_stack
from fusiglm.io.tables.tables import side_by_side, write_table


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


def trials_of(fit: RunFit, n_jobs: int | None) -> Trials | None:
    """Return the single trials of a run, if its design asks for them."""
    notes = fit.run.notes and fit.run.notes.trials
    if not notes:
        return None
    with single_blas():
        found = estimate_trials(fit.run, fit.plans, notes, n_jobs)
    found.values[...] *= fit.fitted_gain
    if fit.run.has_heights:
        # Like its condition's effect, a trial is then the height of an event of the usual duration.
        logs = [fit.fit.scales[str(name)].log_height for name in notes.table["trial_type"]]
        found.values[...] *= np.exp(logs)[:, None]
    return Trials(found.values, notes.table, found.errors)


def write_trials(folder: Path, trials: Trials, grid: Grid) -> dict[str, Path]:
    numbers = np.arange(1, len(trials.values) + 1)
    return {
        "trials_file": write_stack(folder / "trials", trials.values, grid, "trial", numbers),
        "trials_table_file": write_table(folder / "trial_events.tsv", trials.table({})),
    }
