import inspect

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix as nilearn_design
from scipy import linalg, stats
from scipy.io import loadmat

import fusiglm
from fusiglm import FusiglmNotice, FusiglmWarning, InputError
from fusiglm import make_first_level_design_matrix as design_of
from fusiglm.core.design.hrf_basis import hrf_kernels
from fusiglm.core.design.hrf_names import PRESETS

from support import blocks

TIMES = np.arange(200) * 0.5
GRID = np.linspace(0, 32, 3200)


def event(onset, duration, **more):
    return pd.DataFrame({"onset": [onset], "duration": [duration], "trial_type": ["a"], **more})


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("spm", stats.gamma.pdf(GRID, 6, 0.01) - stats.gamma.pdf(GRID, 16, 0.01) / 6),
        ("gamma_difference", stats.gamma.pdf(GRID, 6, 0.01) - stats.gamma.pdf(GRID, 16, 0.01) / 6),
        (
            "glover",
            stats.gamma.pdf(GRID, 6 / 0.9, 0.01, 0.9)
            - 0.48 * stats.gamma.pdf(GRID, 12 / 0.9, 0.01, 0.9),
        ),
        ("gamma", stats.gamma.pdf(GRID, 6)),
        ("verhoef2025", stats.gamma.pdf(GRID, 6)),
        ("inverse_gamma", stats.invgamma.pdf(GRID, 2.5, scale=12.7)),
        ("claron2021", stats.invgamma.pdf(GRID, 2.5, scale=12.7)),
        ("boynton", stats.gamma.pdf(GRID, 3, 2.5, 1.25)),
    ],
)
def test_hrf_kernels_are_scipy_densities_of_unit_sum(name, density):
    kernel = getattr(fusiglm, f"{name}_hrf")(0.5)
    np.testing.assert_allclose(kernel, density / density.sum(), atol=1e-14)
    np.testing.assert_array_equal(hrf_kernels(name, 0.5, 50)[0], kernel)


def test_documented_signatures_keep_their_order():
    names = list(inspect.signature(fusiglm.gamma_difference_hrf).parameters)
    assert names[:5] == ["dt", "oversampling", "time_length", "onset", "delay"]
    assert list(inspect.signature(fusiglm.gamma_hrf).parameters)[3:] == [
        "peak_delay",
        "dispersion",
        "onset",
    ]


def test_derivative_bases_span_those_of_spm(data):
    stored = loadmat(data / "spm-bases" / "spm_bases.mat")
    theirs = np.hstack([stored[name] for name in ("hrf", "dhrf", "ddhrf")])[:3200]
    ours = np.transpose(hrf_kernels("spm + derivative + dispersion", 0.5, 50))
    for count in (2, 3):
        assert linalg.subspace_angles(ours[:, :count], theirs[:, :count]).max() < 0.01


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_has_derivatives_that_absorb_a_delay(preset):
    basis = design_of(TIMES, event(10, 1), f"{preset} + derivative + dispersion", None)
    assert list(basis) == ["a", "a_derivative", "a_dispersion", "constant"]
    late = design_of(TIMES, event(10.5, 1), preset, None)["a"]
    errors = [np.linalg.lstsq(basis.iloc[:, :count], late)[1][0] for count in (1, 3)]
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize("drift", ["cosine", "polynomial"])
def test_design_agrees_with_nilearn(drift):
    ours = design_of(TIMES, blocks(), "spm", drift, 0.03, 3)
    theirs = nilearn_design(TIMES, blocks(), "spm", drift, 0.03, 3)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours.iloc[:, :2], theirs.iloc[:, :2], atol=0.02 * theirs["a"].max())
    assert linalg.subspace_angles(ours.iloc[:, 2:], theirs.iloc[:, 2:]).max() < 1e-7


def test_block_response_is_the_gamma_integral_at_jittered_times():
    times = TIMES + np.random.default_rng(0).uniform(-0.05, 0.05, TIMES.size)
    found = design_of(times, event(10, 7, modulation=[2.0]), "gamma", uniformity_tolerance=0.3)
    exact = 2 * (stats.gamma.cdf(times - 10, 6) - stats.gamma.cdf(times - 17, 6))
    np.testing.assert_allclose(found["a"], exact, atol=2e-3)


def test_columns_come_in_the_documented_order():
    design = design_of(
        TIMES,
        blocks(names="ba"),
        "fir",
        "polynomial",
        fir_delays=[0, 2],
        confounds=np.ones((200, 1)),
    )
    assert list(design) == [
        "b_delay_0",
        "b_delay_2",
        "a_delay_0",
        "a_delay_2",
        "confound_0",
        "poly_1",
        "constant",
    ]
    np.testing.assert_array_equal(design.index, TIMES)


def test_fir_columns_are_the_shifted_boxcar():
    design = design_of(TIMES, event(10, 2), "fir", fir_delays=[0, 3])
    box = ((TIMES >= 10) & (TIMES < 12)).astype(float)
    np.testing.assert_allclose(design["a_delay_0"], box)
    np.testing.assert_allclose(design["a_delay_3"], np.roll(box, 3))
    np.testing.assert_array_equal(design_of(TIMES, event(10, 2))["a"], box)


@pytest.mark.parametrize("hrf", [None, "fir", "gamma"])
@pytest.mark.parametrize("step", [0.1, 1.0])
@pytest.mark.parametrize(("duration", "area"), [(0.0, 1.0), (0.02, 0.02)])
def test_impulses_and_brief_events_keep_their_area(hrf, step, duration, area):
    column = design_of(np.arange(0, 80, step), event(10.33, duration), hrf).iloc[:, 0]
    assert column.sum() * step == pytest.approx(area, rel=0.01)


@pytest.mark.parametrize("hrf", [None, "fir", "spm"])
def test_clock_origin_changes_nothing(hrf):
    times, events = np.arange(1000) * 0.1, blocks()
    far = design_of(times + 1.7e9, events.assign(onset=events.onset + 1.7e9), hrf)
    np.testing.assert_allclose(far, design_of(times, events, hrf), atol=1e-4)


def test_the_same_event_twice_adds_with_a_warning():
    with pytest.warns(FusiglmWarning, match="twice"):
        twice = design_of(TIMES, pd.concat([event(10, 3)] * 2), "spm")
    np.testing.assert_allclose(twice["a"], 2 * design_of(TIMES, event(10, 3), "spm")["a"])


def test_conditions_that_differ_only_in_case_get_a_warning():
    with pytest.warns(FusiglmWarning, match="only in case"):
        assert list(design_of(TIMES, blocks(names=["left", "Left"])))[:2] == ["left", "Left"]


def test_min_onset_cuts_off_early_stimulation():
    with pytest.warns(FusiglmWarning, match="min_onset"):
        cut = design_of(TIMES, event(-20, 25), "spm", min_onset=-5)
    np.testing.assert_allclose(cut["a"], design_of(TIMES, event(-5, 10), "spm")["a"], atol=1e-12)


def test_callable_and_parameterised_hrfs_agree():
    def mine(dt, oversampling):
        return fusiglm.gamma_hrf(dt, oversampling, peak_delay=2.0)

    named = design_of(TIMES, blocks(), {"name": "gamma", "peak_delay": 2.0})
    pd.testing.assert_frame_equal(design_of(TIMES, blocks(), mine), named)


def test_continuous_regressor_is_convolved():
    speed = np.random.default_rng(0).random(200)
    found = design_of(TIMES, None, "gamma", regressors=pd.DataFrame({"speed": speed}))["speed"]
    weights = np.diff(stats.gamma.cdf(np.arange(-0.25, 40, 0.5), 6))
    np.testing.assert_allclose(found, np.convolve(speed, weights)[:200], atol=1e-3)


def test_a_time_column_is_no_confound():
    confounds = pd.DataFrame({"time": TIMES, "motion": np.sin(TIMES)})
    assert list(design_of(TIMES, None, None, None, confounds=confounds)) == ["motion", "constant"]
    with pytest.raises(InputError, match="not in order"):
        design_of(TIMES, confounds=confounds[::-1])


def test_missing_onset_and_first_confound_row_are_mended_with_notices():
    events = pd.concat([event(np.nan, 1), event(10, 3)]).drop(columns="trial_type")
    with pytest.warns(FusiglmNotice) as caught:
        design = design_of(
            TIMES, events, confounds=pd.DataFrame({"d": np.r_[np.nan, np.ones(199)]})
        )
    assert len(caught) == 2
    assert design["event"].sum() == 6
    assert design["d"].iloc[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"events": blocks().assign(onset=lambda e: e.onset * 1000)}, "milliseconds"),
        ({"events": blocks(), "volume_times": TIMES + 1.7e9}, "offset of 1699999995"),
        ({"events": blocks().assign(onset=lambda e: e.onset * 4)}, "frames"),
        ({"events": event(1, -1)}, "negative"),
        ({"events": blocks(names=["constant"])}, "'constant'"),
        ({"low_cutoff": 1.0}, "low_cutoff"),
        ({"confounds": np.ones((199, 2))}, "199 rows.*200 frames"),
        ({"confounds": pd.DataFrame({"m": np.r_[1, 1, np.nan, np.ones(197)]})}, "'m'.*row 3"),
        ({"volume_times": np.delete(TIMES, 50)}, "uniformity_tolerance"),
        ({"volume_times": TIMES[::-1]}, "increasing"),
        ({"events": blocks(), "hrf_model": "smp"}, "Did you mean 'spm'"),
        ({"events": blocks(), "hrf_model": {"name": "gamma", "peak": 2}}, "no parameter 'peak'"),
        ({"events": blocks(), "hrf_model": "spm", "oversampling": 10**9}, "oversampling"),
        ({"events": blocks(), "hrf_model": "fir", "fir_delays": range(5000)}, "limit of 2000"),
    ],
)
def test_bad_designs_name_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        design_of(**{"volume_times": TIMES} | arguments)
