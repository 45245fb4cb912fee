"""Responses that the user names or measures, and the one that a model reports."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from fusiglm import InputError

from responses import events, fit, gamma, noise, regressors, said
from support import save_table

TIMES = np.arange(-2, 20, 0.1)
CURVE = 7 * stats.gamma.pdf(TIMES, 1 + 1.5 / 0.45, scale=0.45)


def measured(times=TIMES, values=CURVE, **attrs):
    return xr.DataArray(values, {"time": ("time", times, attrs)}, "time")


def test_the_mouse_preset_is_the_documented_double_gamma():
    table = events("block")[:1].assign(duration=300.0)
    lags = np.arange(900) * 0.4 - 15
    step = stats.gamma.cdf(lags, 3, scale=0.5) - 0.05 * stats.gamma.cdf(lags, 10)
    np.testing.assert_allclose(
        regressors(table, "mouse").a.iloc[:700], step[:700] / 0.95, atol=0.01
    )


@pytest.mark.parametrize("form", ["seconds", "ms", "timedelta", "file"])
def test_a_measured_response_of_any_scale_gives_the_presets_design(form, tmp_path):
    hrf = {
        "seconds": measured(),
        "ms": measured(1000 * TIMES, units="ms"),
        "timedelta": measured(np.rint(1000 * TIMES).astype("timedelta64[ms]").astype("m8[ns]")),
        "file": {"file": save_table(tmp_path / "own.tsv", {"Time (s)": TIMES, "cbv": CURVE})},
    }[form]
    table = events("event")
    model, text = said(fit, noise(2, np.random.default_rng(0)), table, hrf)
    assert not text
    np.testing.assert_allclose(model.design_matrices_[0], regressors(table, gamma(1.5)), atol=0.003)
    assert model.hrf_.idxmax() == pytest.approx(1.5, abs=0.05)


def test_hrf_is_the_density_that_was_used_or_none():
    values, table = noise(2, np.random.default_rng(0)), events("block")
    found = fit(values, table, "verhoef2025 + derivative").hrf_
    np.testing.assert_allclose(found, stats.gamma.pdf(found.time, 6), atol=1e-3)
    assert [fit(values, table, name).hrf_ for name in ("fir", None)] == [None, None]


@pytest.mark.parametrize(
    ("hrf", "message"),
    [
        (measured(1000 * TIMES), "milliseconds"),
        (measured(units="min"), "not in seconds"),
        (measured(values=-CURVE), "no positive area"),
        (measured(TIMES[::-1]), "must increase"),
        (measured(values=np.where(TIMES > 5, np.nan, CURVE)), "missing"),
        (measured().expand_dims("region"), "one dimension"),
        (measured().drop_vars("time"), "with its coordinate"),
        ({"file": "hrf.tsv", "name": "spm"}, "with no more"),
        ({"file": "hrf.tsv"}, "reads no files"),
        ("hrfs/mine.tsv", "For a table, write"),
        (CURVE, "as a DataArray"),
        ("auto", "learned from a recording"),
        ("auto + derivative", "takes no derivatives"),
    ],
)
def test_a_bad_hrf_names_its_cause(hrf, message):
    with pytest.raises(InputError, match=message):
        regressors(events("block"), hrf)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": TIMES, "hrf": CURVE}, "no column 'time'"),
        ({"time": TIMES, "a": CURVE, "b": CURVE}, "Keep one"),
        ({"time": TIMES, "hrf": np.where(TIMES > 5, np.nan, CURVE)}, "row 7[12] .*missing"),
        ({"time": 1000 * TIMES, "hrf": CURVE}, "milliseconds"),
    ],
)
def test_a_bad_table_is_named(columns, message, tmp_path):
    hrf = {"file": save_table(tmp_path / "own.tsv", columns)}
    with pytest.raises(InputError, match=f"own.tsv: .*{message}"):
        fit(noise(2, np.random.default_rng(0)), events("block"), hrf)


@pytest.mark.parametrize(
    ("hrf", "message"),
    [
        (measured(values=CURVE - 0.95 * np.roll(CURVE, 60)), "nearly cancels"),
        (measured(values=100 + CURVE), "Subtract its baseline"),
        (measured(values=CURVE + 0.1 * CURVE.max()), "rests at 9% of its peak"),
        (measured(TIMES[:50], CURVE[:50]), "run to its end"),
        (measured(TIMES + 20), "peaks after 21.5 s"),
    ],
)
def test_a_curve_that_was_not_made_ready_gets_one_warning(hrf, message):
    text = said(fit, noise(2, np.random.default_rng(0)), events("block"), hrf)[1]
    assert text.count(message) == 1
