"""Thresholds and confounds as functions of labelled arrays."""

from typing import Any

import pandas as pd
import xarray as xr

from fusiglm.core.arrays import Flags
from fusiglm.core.errors import InputError
from fusiglm.io.images.labelled import recording_of
from fusiglm.models.arrays.runs import OF_HIGH_VARIANCE, run_tables
from fusiglm.models.arrays.template import Template
from fusiglm.models.motion import corrected, measure_motion
from fusiglm.models.nuisance import NuisanceInputs, estimate_nuisance
from fusiglm.models.spaces.atlas import Atlas
from fusiglm.models.tabulation import apply_threshold, cluster_table, significant_table
from fusiglm.specs.settings import ConfoundSpec, EventsSpec, MotionSpec, RegionSpec, ThresholdSpec


def threshold_map(
    z_map: xr.DataArray,
    correction: str = "fdr",
    alpha: float = 0.05,
    two_sided: bool = True,
    min_cluster_size: int = 1,
    *,
    corrected_pvalues: xr.DataArray | None = None,
    regions: Any = None,
    region_names: Any = None,
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Threshold a z map with a correction for multiple tests, and list its clusters.

    Parameters
    ----------
    z_map : DataArray
        The z-scores of voxels, of regions or of a connectivity matrix, as `compute_contrast` or
        `estimate_connectivity` gives them. NaN values do not count as tests.
    correction : {"fdr", "fdr_by", "bonferroni", "holm", "none"}
        "fdr" controls the false discovery rate as Benjamini and Hochberg do, and "fdr_by" as
        Benjamini and Yekutieli do. "bonferroni" and "holm" control the family-wise error.
    alpha : float
        The level, between 0 and 1, at or below which a corrected p-value is significant.
    two_sided : bool
        Whether negative effects count too. The z map of an F contrast is always one-sided.
    min_cluster_size : int
        Clusters with fewer voxels, or fewer connected edges, are removed after the correction. The
        voxels of a cluster have one sign and share faces.
    corrected_pvalues : DataArray, optional
        The result of `SecondLevelModel.permutation_test`, used instead of `correction`.
    regions : DataArray or path, optional
        A label image on the map's grid, whose regions name the clusters.
    region_names : path, optional
        A table of those labels' names, with the columns index and name.

    Returns
    -------
    thresholded : DataArray
        The z map, with zero where it is not significant and NaN where it was not tested.
    clusters : DataFrame
        One row per cluster, from the highest peak down: its number `cluster`, `sign`, `size` in
        voxels and `volume_mm3`. Its peak has `peak_z` (repeated as `peak_statistic`), `p`,
        `p_corrected`, the indices `i`, `j` and `k`, and the position `x`, `y` and `z` in mm. With
        `regions`, it also has `peak_region`, and the cluster's share in its main `regions`.

        For a map of regions or a matrix, each row is instead a significant `region`, or an edge
        between `region_a` and `region_b`, with its `sign`, `z`, `p` and `p_corrected`. An edge also
        has the number of its `cluster`.

    Examples
    --------
    A patch of 4 by 5 voxels responds in a simulated run.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from fusiglm import FirstLevelModel, simulate_run, threshold_map
    >>> events = pd.DataFrame({"onset": range(15, 280, 30), "duration": 10, "trial_type": "puff"})
    >>> truth = np.zeros((12, 16))
    >>> truth[2:6, 3:8] = 15
    >>> run = simulate_run(events, {"puff": truth}, shape=truth.shape)
    >>> model = FirstLevelModel("verhoef2025", noise_model="auto").fit(run, events)
    >>> thresholded, clusters = threshold_map(model.compute_contrast("puff"), "bonferroni")
    >>> clusters[["cluster", "sign", "size", "volume_mm3"]]
       cluster      sign  size  volume_mm3
    0        1  positive    20        0.08
    """
    others = ("statistic", "pvalue", "effect", "variance", "correlation", "dof")
    if z_map.attrs.get("long_name") in others:
        raise InputError(f"threshold_map needs z-scores, not {z_map.attrs['long_name']!r}.")
    spec = ThresholdSpec.check(
        {
            "correction": correction,
            "alpha": alpha,
            "two_sided": two_sided,
            "min_cluster_size": min_cluster_size,
        }
    )
    template = Template.of([z_map], "z_map")
    zscore, grid = template.flatten(z_map, "z_map"), template.grid
    corrected = None
    if corrected_pvalues is not None:
        corrected = template.flatten(corrected_pvalues, "corrected_pvalues")
    found = apply_threshold(zscore, grid, spec, z_map.attrs.get("stat_type") == "F", corrected)
    named = None
    if regions is not None:
        named = Atlas.of(regions, region_names, None, RegionSpec()).on(grid, "z_map")
    if grid.names:
        table = pd.DataFrame(significant_table(found, grid))
    else:
        table = pd.DataFrame(cluster_table(found, grid, None, named))
    return template.wrap(found.zscore, "zscore"), table


def estimate_confounds(
    run: xr.DataArray,
    *,
    mask: Any = None,
    noise_mask: Any = None,
    events: pd.DataFrame | None = None,
    motion: str = "none",
    **settings: Any,
) -> tuple[pd.DataFrame, Flags]:
    """Estimate a run's nuisance regressors, and find the frames to censor.

    Nothing is estimated or censored unless a setting or a `noise_mask` asks for it. The methods are
    described in docs/methods.md.

    Parameters
    ----------
    run : DataArray
        The recording, with a `time` dimension.
    mask : DataArray, array or path, optional
        Nonzero in the voxels to use, on the run's spatial grid. By default all are used.
    noise_mask : DataArray, array or path, optional
        Nonzero in the voxels that CompCor takes its components from. By default it takes the voxels
        of highest variance.
    events : DataFrame, optional
        The run's events, as for `FirstLevelModel.fit`. CompCor without a noise mask needs them to
        keep the responses out of its components.
    motion : {"none", "measure", "correct", "auto"}
        The `motion` that the model will have, so that the confounds come from the same frames.
    **settings
        These settings of the model file:

        - `censor_bursts` (False): censor flashes and bouts of clutter and, if motion is measured,
          frames that briefly leave the plane;
        - `burst_threshold` (5.0): the robust standard deviations above which a frame is a burst;
        - `drop_first` (0): the number of frames to censor at the start;
        - `global_signal` (False): add the mean signal in `mask` as a confound;
        - `compcor`: the number of CompCor components, by default 5 with a noise mask and else 0;
        - `compcor_fraction` (0.02): the share of voxels that CompCor uses without a noise mask;
        - `adapt`: automatic steps to switch off, as for `FirstLevelModel`.

    Returns
    -------
    confounds : (n_frames, n_confounds) DataFrame
        The `confounds` for `FirstLevelModel.fit`. As requested, it has `global_signal`, centred and
        in the run's units, and `compcor_1`, `compcor_2` and so on.
    sample_mask : (n_frames,) ndarray of bool
        True in the frames to keep, for the `sample_masks` of `FirstLevelModel.fit`. If slices or
        poses have their own clocks, it is `(n_clocks, n_frames)`.

    Examples
    --------
    Three frames of a simulated run are far too bright.

    >>> import pandas as pd
    >>> from fusiglm import estimate_confounds, simulate_run
    >>> events = pd.DataFrame({"onset": range(15, 280, 30), "duration": 10, "trial_type": "puff"})
    >>> run = simulate_run(events, {"puff": 3.0}, shape=(16, 20), bursts=3)
    >>> confounds, kept = estimate_confounds(run, events=events, censor_bursts=True, compcor=2)
    >>> list(confounds.columns)
    ['compcor_1', 'compcor_2']
    >>> int((~kept).sum())
    3
    """
    spec, template = ConfoundSpec.check(settings), Template.of([run], "run")
    if spec.censor_columns:
        raise InputError("censor_columns needs a table. Combine those frames with the result.")
    recording, inside, moved = recording_of(run, "run"), template.mask(mask), None
    if MotionSpec.check({"motion": motion}).motion != "none":
        moved = measure_motion(recording, motion, inside)
        recording = corrected(recording, moved, None)
    inputs = NuisanceInputs(
        recording,
        mask=inside,
        noise_mask=None if noise_mask is None else template.mask(noise_mask, "noise_mask"),
        motion=moved,
        stimuli=run_tables([run], events, None, None, EventsSpec())[0].stimuli(),
    )
    found = estimate_nuisance(inputs, spec)
    confounds, kept = pd.DataFrame(found.confounds, range(recording.n_frames)), ~found.censored
    if spec.compcor and noise_mask is None:
        confounds.attrs[OF_HIGH_VARIANCE] = True
    return confounds, kept[0] if len(kept) == 1 else kept
