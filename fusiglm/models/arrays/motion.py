"""Motion for labelled arrays: `correct_motion`, and the runs of an estimator."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from fusiglm.core.errors import InputError
from fusiglm.io.images.labelled import recording_of
from fusiglm.io.stored.motion import Motion
from fusiglm.models.arrays.template import Template
from fusiglm.models.designs import RunTables
from fusiglm.models.motion import corrected, measure_motion, report_out_of_plane
from fusiglm.models.preparation import RunInputs
from fusiglm.specs.settings import CorrectionSpec, RunMotionSpec


def _table(motion: Motion) -> pd.DataFrame:
    table = pd.DataFrame(motion.columns())
    table.attrs = {"moves": motion.moves, "corrected": motion.corrected, "units": motion.units}
    return table


def correct_motion(
    run: xr.DataArray, motion: str = "correct", *, mask: Any = None, n_jobs: int | None = None
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Undo the rigid motion of a slice, a volume, or each plane of a sweep.

    The method and its limits are described in docs/movement.md.

    Parameters
    ----------
    run : DataArray
        Images of power, or in dB, with a `time` dimension.
    motion : {"correct", "auto", "measure"}
        "correct" always corrects the run, "auto" does so only if it clearly moves, and "measure"
        never does.
    mask : DataArray, array or path, optional
        Nonzero in the voxels to measure the motion in, on the run's spatial grid. Give one if the
        rest of the image does not move with the brain.
    n_jobs : int, optional
        The number of threads; all cores by default.

    Returns
    -------
    frames : DataArray
        The run at its median position, in float32, with NaN for what has moved out of view. It is
        `run` itself if nothing was corrected.
    parameters : DataFrame
        One row per frame, with these columns:

        - `trans_x` to `trans_z` in mm and `rot_x` to `rot_z` in radians: where the brain is,
          relative to its median position. With several planes, each name ends in a plane's number;
        - `framewise_displacement` and `displacement`: the root mean square distance of the voxels
          from the previous frame and from the median position, in mm;
        - `similarity`: how well the aligned frame matches the others;
        - `out_of_plane`: 1 in frames that do not match them even when aligned, and otherwise 0;
        - `motion_...`: the movement confounds, if the run moves briefly.

        Its `attrs` say whether the run "moves" and whether it was "corrected", and give the "units"
        of distance, which are voxels if their size is not known.

    Examples
    --------
    Shift the last 20 frames of a simulated run by two voxels of 0.1 mm.

    >>> import pandas as pd
    >>> from fusiglm import correct_motion, simulate_run
    >>> events = pd.DataFrame({"onset": [10], "duration": [5]})
    >>> run = simulate_run(events, {}, n_frames=100, shape=(48, 64))
    >>> run[80:] = run[80:].roll(i=2)
    >>> frames, parameters = correct_motion(run)
    >>> round(float(parameters["trans_x"][80:].mean()), 2)
    0.2
    >>> parameters.attrs["corrected"]
    True
    """
    if not isinstance(run, xr.DataArray):
        raise TypeError("run must be an xarray.DataArray, as load_recording gives.")
    CorrectionSpec.check({"motion": motion})
    recording = recording_of(run, "run").loaded()
    found = measure_motion(recording, motion, Template.of([run], "run").mask(mask), n_jobs)
    report_out_of_plane(found, recording, None)
    if not found.corrected:
        return run, _table(found)
    frames = corrected(recording, found, n_jobs).matrix().reshape(-1, *recording.grid.shape)
    ordered = run.transpose("time", *recording.grid.dims).copy(deep=False, data=frames)
    ordered.encoding = {}
    return ordered.transpose(*run.dims), _table(found)


@dataclass(frozen=True)
class RunsMotion:
    """What an estimator's settings make of the motion of its runs."""

    spec: RunMotionSpec
    runs: list[RunInputs]  # corrected where they are to be
    found: list[Motion]  # empty if nothing is measured

    @classmethod
    def of(cls, model: Any, runs: list[RunInputs]) -> "RunsMotion":
        spec = RunMotionSpec.taken_from(model)
        if spec.motion == "none":
            return cls(spec, runs, [])
        found = [measure_motion(run.recording, spec.motion, run.mask, run.n_jobs) for run in runs]
        still = []
        for run, motion in zip(runs, found, strict=True):
            report_out_of_plane(motion, run.recording, run.kept)
            still.append(replace(run, recording=corrected(run.recording, motion, run.n_jobs)))
        return cls(spec, still, found)

    def refuse_confounds(self) -> None:
        if self.spec.movement_confounds or self.spec.movement_columns:
            raise InputError(
                "movement cannot be added to design_matrices. Give events, or put the motion_ "
                "columns of correct_motion in the design yourself."
            )

    def added_to(self, tables: list[RunTables]) -> list[RunTables]:
        tables = [replace(own, movement=self.spec.movement_columns or ()) for own in tables]
        if not self.spec.movement_confounds:
            return tables
        pairs = zip(tables, self.found, strict=True)
        return [replace(own, measured=motion.signals) for own, motion in pairs]

    def tables(self) -> list[pd.DataFrame] | None:
        return list(map(_table, self.found)) or None
