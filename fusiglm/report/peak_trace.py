"""The signal and the fit that a run's file keeps of the voxel that responds most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Flags, Floats
from fusiglm.io.stored.fit import StoredFit
from fusiglm.report.drawing.panel import short


@dataclass(frozen=True)
class PeakTrace:
    times: Floats
    signal: Floats
    fitted: Floats
    censored: Flags
    place: str
    condition: str | None  # that to which it responds

    @classmethod
    def of(cls, stored: StoredFit, conditions: Sequence[str] | None = None) -> "PeakTrace":
        """Take the strongest response to any of some conditions, or to any column."""
        names, extras = stored.fit.names, stored.extras
        scores, conditions = extras["peak_score"], names if conditions is None else conditions

        def owner(name: str) -> str | None:
            return next(
                (c for c in conditions if name == c or name.startswith(f"{c}_delay_")), None
            )

        best = max(
            [n for n in range(scores.size) if owner(names[n])] or [0], key=scores.__getitem__
        )
        trace = int(extras["peak_trace"][best])
        voxel = extras["peak_voxel"][trace]
        if regions := stored.grid.regions:
            place = short(regions[voxel])
        else:
            place = f"voxel {tuple(stored.grid.world(np.array([voxel]))[0][0, 1:].tolist())}"
        return cls(
            extras["times"] + extras["peak_delay"][trace],
            extras["peak_signal"][trace],
            extras["peak_fitted"][trace],
            extras["censored"].astype(bool),
            place,
            owner(names[best]),
        )

    @property
    def kept(self) -> tuple[Floats, Floats]:
        """The signal and the fit, with NaN in the censored frames."""
        signal, fitted = np.where(self.censored, np.nan, [self.signal, self.fitted])
        return signal, fitted
