"""`pool_hrfs`: one response function for a group, from its animals' fitted models."""

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr

from fusiglm.core.contrasts.selection import Selection
from fusiglm.core.design.hrf_table import as_hrf_table
from fusiglm.core.errors import InputError
from fusiglm.io.stored.responses import StoredHrf
from fusiglm.models.arrays.designs import hrf_array
from fusiglm.models.learning import learn_shared_hrf


def pool_hrfs(models: Sequence[Any]) -> xr.DataArray:
    """Learn one response function from several animals, each counting about equally.

    The method is described in docs/hrf.md.

    Parameters
    ----------
    models : list of FirstLevelModel
        One for each animal, fitted with `hrf_model="auto"`. They need no common grid, and none
        need have found a response on its own.

    Returns
    -------
    DataArray
        The response per second, over `time` in seconds. Give it as the `hrf_model` of each animal's
        next fit. Its attributes let the p-values of those fits allow for the HRF having been
        learned from the same data.

    Examples
    --------
    Three simulated animals have a response that peaks at 2 s.

    >>> import pandas as pd
    >>> from fusiglm import FirstLevelModel, pool_hrfs, simulate_run
    >>> events = pd.DataFrame({"onset": range(15, 280, 30), "duration": 2, "trial_type": "puff"})
    >>> truth = {"name": "gamma", "peak_delay": 2.0}
    >>> models = []
    >>> for seed in range(3):
    ...     run = simulate_run(events, {"puff": 20.0}, shape=(4, 5), hrf_model=truth, seed=seed)
    ...     models.append(FirstLevelModel("auto", noise_model="auto").fit(run, events))
    >>> hrf = pool_hrfs(models)
    >>> round(float(hrf.idxmax()))
    2
    """
    if not isinstance(models, list | tuple) or not models:
        raise InputError("pool_hrfs takes a list of fitted FirstLevelModel, one for each animal.")
    for number, model in enumerate(models, start=1):
        if getattr(model, "_hrf_evidence", None) is None:
            raise InputError(
                f"animal {number} has no evidence on its HRF. Give a FirstLevelModel that was "
                "fitted to events with hrf_model='auto'."
            )
    learned = learn_shared_hrf([model._hrf_evidence for model in models])
    table, selection = learned.shape.table(), learned.selection
    return hrf_array(table.times, table.values).assign_attrs(
        n_subjects=len(models), selection=json.dumps(selection and selection.to_json())
    )


def pooled_hrf(hrf_model: Any) -> StoredHrf | None:
    """Return an estimator's HRF with what is known of its learning, if `pool_hrfs` made it."""
    if not isinstance(hrf_model, xr.DataArray) or "selection" not in hrf_model.attrs:
        return None
    table = as_hrf_table(hrf_model)
    assert table
    try:
        selection = json.loads(hrf_model.attrs["selection"])
        return StoredHrf(table, True, selection and Selection.from_json(selection))
    except (KeyError, TypeError, ValueError):  # The attribute is the user's own.
        return None
