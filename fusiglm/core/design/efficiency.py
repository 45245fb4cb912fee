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
    """Return c (X'X)⁻¹ c', the contrast's variance under unit white noise, summed over its rows."""
    names, values = design_values(design, len(np.asarray(design)))
    matrix = contrast_matrix(parse_contrast(contrast, names), names)
    return float(np.sum(orthonormalise(values).columns.rows(matrix, names) ** 2))


def design_efficiency(design: pd.DataFrame | ArrayLike, contrast: Any) -> float:
    """Return one over the design variance."""
    return 1 / design_variance(design, contrast)


def variance_inflation_factors(design: pd.DataFrame | ArrayLike) -> pd.Series:
    """Return 1 / (1 - R²) of each column on the others: inf if collinear, NaN if constant."""
    names, values = design_values(design, len(np.asarray(design)))
    return pd.Series(inflation_factors(values), index=names, name="vif")


def inflation_factors(values: Floats) -> Floats:
    columns = orthonormalise(values).columns
    centred = values - values.mean(axis=0) * columns.has_constant
    factors = np.sum(columns.to_theta**2, axis=1) * np.sum(centred**2, axis=0)
    factors[columns.null.any(axis=1)] = np.inf
    factors[(values == values[0]).all(axis=0) & (values[0] != 0)] = np.nan
    return factors
