"""Confounds and regressors that were sampled on another clock than the frames."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, stats

from fusiglm import FirstLevelModel, FusiglmWarning, InputError, make_first_level_design_matrix

from graphs import HRF
from support import blocks

FRAMES = np.arange(750) * 0.4
FINE = np.arange(-60, 320, 1 / 300)


def kernel(lags):
    """The gamma of HRF, which peaks at 2 s."""
    return stats.gamma.pdf(lags, 2 / 0.6 + 1, scale=0.6)


def wheel(seed=0):
    """A slow signal, with four times its size in tones that would alias to 0.05 and 0.1 Hz."""
    slow = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal(FINE.size), 150)
    return (
        slow / slow.std() + 4 * np.sin(2 * np.pi * 2.45 * FINE) + 4 * np.sin(2 * np.pi * 9.9 * FINE)
    )


def response(signal, times=FRAMES):
    return np.interp(
        times, FINE, np.convolve(signal, kernel(np.arange(0, 20, 1 / 300)) / 300)[: FINE.size]
    )


def table(signal, start=-30, every=10):
    rows = np.flatnonzero(start - 1e-9 <= FINE)[::every]
    return pd.DataFrame({"time": FINE[rows], "speed": signal[rows]})


def run(values, noise=0.3, times=FRAMES):
    noisy = (
        100 + values[:, None] + noise * np.random.default_rng(1).standard_normal((len(values), 40))
    )
    return xr.DataArray(noisy, {"time": times}, ("time", "x"))


def effect(model, name="speed"):
    return float(model.compute_contrast(name, output_type="effect").mean())


def design(confounds=None, **options):
    return make_first_level_design_matrix(FRAMES, confounds=confounds, **options)


@pytest.mark.parametrize("start", [-30, 0])
@pytest.mark.parametrize("level", [0, 1000])
@pytest.mark.parametrize("hrf", [HRF, "auto"])
def test_a_30_hz_signal_with_fast_power_gives_the_true_effect(hrf, level, start):
    signal = wheel()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=FusiglmWarning)
        model = FirstLevelModel(hrf, noise_model="auto")
        model.fit(run(2 * response(signal)), regressors=table(signal + level, start))
    assert effect(model) == pytest.approx(2, rel=0.03)
    assert float(model.hrf_.idxmax()) == pytest.approx(2, abs=0.1)


def test_taking_the_nearest_rows_instead_would_lose_most_of_it():
    picked = pd.DataFrame({"speed": np.interp(FRAMES, FINE, wheel())})
    assert effect(FirstLevelModel(HRF).fit(run(2 * response(wheel())), regressors=picked)) < 1


def test_what_came_before_the_table_does_not_matter():
    signal = np.where(FINE < 0, 0, wheel() + 20)
    model = FirstLevelModel(HRF, noise_model="ols").fit(
        run(2 * response(signal)), regressors=table(signal, 0)
    )
    assert effect(model) == pytest.approx(2, rel=0.03)


def test_jitter_lost_rows_and_rounded_times():
    signal, random = wheel(), np.random.default_rng(0)
    rows = np.unique(
        np.clip(np.arange(0, FINE.size, 5) + random.integers(-2, 3, FINE.size // 5), 0, None)
    )
    given = pd.DataFrame({"time": FINE[rows].round(2), "speed": signal[rows]})
    given.loc[random.random(len(given)) < 0.05, "speed"] = np.nan
    model = FirstLevelModel(HRF).fit(run(2 * response(signal)), regressors=given)
    assert effect(model) == pytest.approx(2, rel=0.03)
    with pytest.warns(FusiglmWarning, match=r"no value in 2\d of 750 frames, longest from 99\.9"):
        design(given[~given.time.between(100, 110)])


@pytest.mark.parametrize("hertz", [0.02, 0.3, 0.8, 1.3, 2.45, 2.5, 7.4, 14.9])
def test_a_confound_keeps_what_the_frames_can_hold_and_nothing_else(hertz):
    found = design(table(np.cos(2 * np.pi * hertz * FINE)))["speed"]
    np.testing.assert_allclose(
        found, np.cos(2 * np.pi * hertz * FRAMES) * (hertz < 1.25), atol=0.01
    )


def test_fir_finds_a_signal_that_follows_the_brain():
    signal, delays = (
        wheel() + 3 * np.random.default_rng(2).standard_normal(FINE.size) * 10,
        range(-8, 16),
    )
    signal = ndimage.gaussian_filter1d(signal, 8)
    model = FirstLevelModel("fir", fir_delays=delays, noise_model="ols")
    model.fit(run(2 * response(signal, FRAMES + 2.8), 0.05), regressors=table(signal))
    curve = model.response_curve("speed")["effect"].mean("x")
    np.testing.assert_allclose(curve, 2 * 0.4 * kernel(curve.delay + 2.8), atol=0.015)
    assert float(curve.idxmax()) == pytest.approx(-0.8)


def test_each_slice_takes_the_signal_at_its_own_times():
    times, signal = FRAMES[:, None] + [0, 0.2], np.sin(2 * np.pi * 0.6 * FINE)
    values = 3 * np.sin(2 * np.pi * 0.6 * times) + np.random.default_rng(0).normal(
        0, 0.01, times.shape
    )
    data = xr.DataArray(
        values, {"time": FRAMES, "slice_time": (("time", "k"), times)}, ("time", "k")
    )
    model = FirstLevelModel(HRF, noise_model="ols").fit(data, blocks(300), table(signal))
    np.testing.assert_allclose(model.compute_contrast("speed", output_type="effect"), 3, rtol=0.01)


@pytest.mark.parametrize(
    "times",
    [
        FRAMES,
        FRAMES + 0.4,
        FRAMES + np.random.default_rng(0).uniform(-0.1, 0.1, 750),
        1000 * FRAMES,
        np.arange(750),
        np.arange(1, 751),
        pd.to_timedelta(FRAMES, "s"),
        pd.date_range("2026-01-01", periods=750, freq="400ms"),
    ],
)
def test_one_row_per_frame_gives_what_it_gives_without_times(times):
    plain = pd.DataFrame({"speed": np.random.default_rng(0).random(750)})
    timed, options = plain.assign(time=times), {"hrf_model": HRF}
    pd.testing.assert_frame_equal(design(timed), design(plain))
    pd.testing.assert_frame_equal(
        design(regressors=timed, **options), design(regressors=plain, **options)
    )


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (FRAMES + 20, "runs from 20 to 319.6 s, and the recording from 0 to 299.6 s"),
        (np.arange(0, 200, 0.1), "runs from 0 to 199.9 s"),
        (np.arange(9000) * 1000 / 30, "milliseconds"),
        (FRAMES[::-1], "not in order"),
        (["noon"] * 5, "must hold seconds"),
    ],
)
def test_times_that_cannot_be_aligned(times, cause):
    with pytest.raises(InputError, match=cause):
        design(pd.DataFrame({"time": times, "motion": np.sin(np.arange(len(times)))}))


def test_rows_that_count_from_zero_beside_frames_that_do_not():
    rows = pd.DataFrame({"time": FRAMES, "motion": np.sin(FRAMES)})
    with pytest.warns(FusiglmWarning, match="frames start at 12 s"):
        found = make_first_level_design_matrix(FRAMES + 12, confounds=rows)
    np.testing.assert_array_equal(found["motion"], rows["motion"])


def test_several_tables_an_index_a_coordinate_and_the_runs_unit():
    fast, data = table(wheel()), run(2 * response(wheel()))
    slow = pd.DataFrame({"time": np.arange(0.0, 301, 2), "pupil": np.cos(np.arange(151))})
    expected = FirstLevelModel(HRF).fit(data, blocks(300), [fast, slow]).design_matrices_[0]
    np.testing.assert_allclose(expected["pupil"], np.interp(FRAMES, slow.time, slow.pupil))
    labelled = xr.DataArray(slow[["pupil"]].set_index(slow.time), dims=("time", "name"))
    model = FirstLevelModel(HRF).fit(
        [data, data], blocks(300), [[fast.set_index("time"), labelled]] * 2
    )
    pd.testing.assert_frame_equal(model.design_matrices_[1], expected)
    in_ms = data.assign_coords(time=("time", FRAMES * 1000, {"units": "ms"}))
    model = FirstLevelModel(HRF).fit(in_ms, regressors=fast.assign(time=fast.time * 1000))
    assert effect(model) == pytest.approx(2, rel=0.03)


def test_a_framewise_regressor_far_from_zero_is_warned_of():
    with pytest.warns(FusiglmWarning, match="Subtract its mean"):
        design(regressors=pd.DataFrame({"calcium": 1000 + np.sin(FRAMES)}), hrf_model=HRF)
