"""First-level fits keep the effects, variances and degrees of freedom of release f0751cb."""

from pathlib import Path

import numpy as np
import pytest

from fit_cases import CASES

PINNED = np.load(Path(__file__).parent / "pinned" / "f0751cb.npz")


@pytest.mark.parametrize("name", CASES)
def test_a_fit_gives_what_the_release_gave(name):
    case = CASES[name]()
    found, pinned = case.maps(case.fit()), PINNED[name]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(pinned))
    found, pinned = (maps[:, np.isfinite(pinned[0])] for maps in (found, pinned))
    errors = np.sqrt(pinned[1])
    differences = [
        (found[0] - pinned[0]) / errors,
        np.sqrt(found[1]) / errors - 1,
        found[2] / pinned[2] - 1,
    ]
    largest = np.abs(differences).max(axis=0)
    if case.settings.get("noise_model", "auto") in ("auto", "reml"):
        assert np.mean(largest < 1e-3) >= 0.999
    else:
        assert largest.max() < 1e-10


@pytest.mark.parametrize("name", ["steady", "unsteady_in_some_voxels", "learned_hrf", "fir"])
def test_a_fit_does_not_depend_on_the_number_of_threads(name):
    case = CASES[name]()
    one, three = (case.fit(n_jobs=count) for count in (1, 3))
    np.testing.assert_array_equal(case.maps(one), case.maps(three))
    assert one.diagnostics_ == three.diagnostics_
