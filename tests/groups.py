"""Simulated groups of animals with known truth, for the tests and the calibration."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from fusiglm import SecondLevelModel

SIZES = [(4, 12), (5, 10), (6, 6)]
DIFFERENCE = "mean(g=a) - mean(g=b)"


def maps(values):
    return [xr.DataArray(row) for row in values]


def by_condition(values):
    """Return (animals, conditions, voxels) values as maps of the conditions c0, c1 and so on."""
    names = [f"c{number}" for number in range(values.shape[1])]
    dims = ["condition", *(f"dim_{axis}" for axis in range(values.ndim - 2))]
    return [xr.DataArray(own, {"condition": names}, dims) for own in values]


def steps(n_conditions):
    return [f"c{number} - c0" for number in range(1, n_conditions)]


def smooth(random, n, side=24):
    field = ndimage.gaussian_filter(
        random.standard_normal((n, side, side)), (0, 1.5, 1.5), mode="wrap"
    )
    return field * 2 * np.sqrt(np.pi) * 1.5


def two_groups(noise, sizes, ratio, covariate, random, effect=0.0, **settings):
    """Fit groups that do not differ but by `effect`. The first has `ratio` times the other's SD."""
    table = pd.DataFrame(
        {"g": np.repeat(["a", "b"], sizes), "x": random.standard_normal(sum(sizes))}
    )
    first, x = (np.reshape(v, (-1, *[1] * (noise.ndim - 1))) for v in (table.g == "a", table.x))
    values, variances = 2 + noise * np.where(first, ratio, 1) + first * effect + covariate * x, None
    if settings.get("method") == "mixed":
        own = random.uniform(0.1, 1, x.shape) * np.ones_like(values)
        values, variances = values + np.sqrt(own) * random.standard_normal(own.shape), maps(own)
    settings = {"formula": "1 + g + x" if covariate else "1 + g", "variance_groups": "g"} | settings
    model = SecondLevelModel(n_jobs=1, **settings)
    return model.fit(maps(values), confounds=table, variances=variances)


def pvalues(model, contrast=DIFFERENCE):
    return model.compute_contrast(contrast, output_type="pvalue", two_sided=True).values


def rates(p):
    return np.array([100 * np.mean(np.less(p, 0.05)), 100 * np.mean(np.less(p, 0.001))])


def unequally_correlated(random, n, n_voxels):
    """Return (animals, 4, voxels) noise whose correlations go from -0.3 to 0.95."""
    correlations = np.array(
        [[1, 0.95, 0.1, -0.3], [0.95, 1, 0.2, -0.2], [0.1, 0.2, 1, 0.6], [-0.3, -0.2, 0.6, 1]]
    )
    root = np.linalg.cholesky(correlations) * np.array([[1], [1], [2], [4]])
    return root @ random.standard_normal((n, 4, n_voxels))
