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

    Parameters
    ----------
    run : DataArray
        Images of power, or in dB, with a `time` dimension.
    motion : {"correct", "auto", "measure"}
        "auto" corrects the run only if it clearly moves, and "measure" never does.
    mask : DataArray, array or path, optional
        The voxels to measure it in, if the rest of the image does not move with them.
    n_jobs : int, optional
        Threads; all cores by default.

    Returns
    -------
    frames : DataArray
        In float32 at the run's median position, with NaN for what has moved out of view. It is
        `run` itself if nothing was corrected.
    parameters : DataFrame
        A row for each frame: `trans_x` to `rot_z` in mm and radians, `framewise_displacement` and
        `displacement` in mm, `similarity`, and `out_of_plane`. Its `attrs` say whether the run
        "moves", and whether it was "corrected".

    Examples
    --------
    >>> frames, parameters = correct_motion(load_recording("run.nii.gz"))  # doctest: +SKIP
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
