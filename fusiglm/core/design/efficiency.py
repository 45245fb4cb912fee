"""How well a design can answer a question, before any data are seen."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fusiglm.core.arrays import Floats
from fusiglm.core.design.expression import contrast_matrix, parse_contrast
from fusiglm.core.design.matrix import design_values
from fusiglm.core.numerics.basis import orthonormalise


def design_variance(design: pd.DataFrame | ArrayLike, contrast: Any) -> float:
    """Return the variance that a contrast would have under white noise of unit variance.

    Parameters
    ----------
    design : (n_frames, n_regressors) DataFrame or array
        The design matrix X.
    contrast : str, mapping, list or array
        The contrast c: an expression over the columns such as "A - B", weights by name, or weights
        in the columns' order. A list of those, or a 2-D array, has several rows.

    Returns
    -------
    float
        c (X'X)⁻¹ c', summed over the contrast's rows.

    Raises
    ------
    InputError
        If the design cannot estimate the contrast.
    """
    names, values = design_values(design, len(np.asarray(design)))
    matrix = contrast_matrix(parse_contrast(contrast, names), names)
    return float(np.sum(orthonormalise(values).columns.rows(matrix, names) ** 2))


def design_efficiency(design: pd.DataFrame | ArrayLike, contrast: Any) -> float:
    """Return how precisely a design can estimate a contrast under white noise.

    Parameters
    ----------
    design : (n_frames, n_regressors) DataFrame or array
        The design matrix.
    contrast : str, mapping, list or array
        The contrast, in any form that `design_variance` takes.

    Returns
    -------
    float
        One over `design_variance`. It depends on the scale of the regressors and of the weights, so
        compare it only between designs that are scaled alike.
    """
    return 1 / design_variance(design, contrast)


def variance_inflation_factors(design: pd.DataFrame | ArrayLike) -> pd.Series:
    """Return how much collinearity inflates the variance of each coefficient.

    Parameters
    ----------
    design : (n_frames, n_regressors) DataFrame or array
        The design matrix.

    Returns
    -------
    Series
        1 / (1 - R²) of each column regressed on the others, indexed by the columns' names. It is
        inf for a column that the others reproduce exactly, and NaN for the constant.
    """
    names, values = design_values(design, len(np.asarray(design)))
    return pd.Series(inflation_factors(values), index=names, name="vif")


def inflation_factors(values: Floats) -> Floats:
    columns = orthonormalise(values).columns
    centred = values - values.mean(axis=0) * columns.has_constant
    factors = np.sum(columns.to_theta**2, axis=1) * np.sum(centred**2, axis=0)
    factors[columns.null.any(axis=1)] = np.inf
    factors[(values == values[0]).all(axis=0) & (values[0] != 0)] = np.nan
    return factors
