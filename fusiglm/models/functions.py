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
    """Return a z map with zero where it is not significant, and the table of its clusters.

    `correction` is "none", "bonferroni", "holm", "fdr" or "fdr_by", unless `corrected_pvalues`
    come from a permutation test. NaN voxels do not count as tests. The z map of an F contrast is
    always one-sided. `regions`, a label image on the map's grid, names the clusters, with the
    table in the file `region_names`. Of regions or a matrix, the table lists each significant
    region or edge.
    """
    if z_map.attrs.get("long_name") in ("statistic", "pvalue", "effect", "variance", "correlation"):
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
    """Return a run's `confounds` and `sample_masks`, for `FirstLevelModel.fit`.

    The settings are the model file's: `censor_bursts`, `burst_threshold`, `drop_first`,
    `global_signal`, `compcor` and `compcor_fraction`. Give the `motion` that the model will have.
    CompCor without a noise mask needs the `events`, to keep their responses out of its components.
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
