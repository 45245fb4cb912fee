import numpy as np
import pytest

from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.errors import FusiglmNotice
from fusiglm.io.images.grid import Grid
from fusiglm.io.stored.contrast import StoredContrast
from fusiglm.models.stacking import stack_animals
from fusiglm.specs.settings import GroupSpec


def animal(**variances):
    one, values = np.ones(1), np.array(list(variances.values()))
    estimate = Estimate(values[:, None] ** 0.5, np.diag(values)[None], one, 50 * one, stat_type="F")
    info = {"rows": list(variances), "units": "percent"}
    return StoredContrast(estimate, Grid.of_regions(["v1"]), info, one)


def test_the_one_row_that_animals_share_keeps_its_own_variance():
    stored = [animal(a=1.0, b=4.0), animal(b=9.0, c=25.0)]
    with pytest.warns(FusiglmNotice, match="rows that all have"):
        maps = stack_animals(stored, ["one.nc", "two.nc"], GroupSpec(method="mixed"))
    assert maps.effects.ravel().tolist() == [2, 3]
    assert maps.variances.ravel().tolist() == [4, 9]
