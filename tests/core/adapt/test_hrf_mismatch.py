"""Under "auto", a response of another shape than the model's must not be learnt as noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import fusiglm

import null_noise
from null_noise import pvalues
from responses import MISFITS, MODEL, N_FRAMES, RATE, effect, events, fit, noise, regressors
from support import as_run


def gls_effect(design, response, rate=RATE):
    """The effects that GLS with the true covariance gives for a response without noise."""
    covariance = null_noise.covariance("ar + white", rate, len(design))
    weighted = linalg.solve(covariance, design.to_numpy(), assume_a="pos").T
    return np.linalg.solve(weighted @ design.to_numpy(), weighted @ response)


@pytest.mark.parametrize("active", [30, 300])
@pytest.mark.parametrize("design", ["block", "event"])
@pytest.mark.parametrize("shape", MISFITS)
def test_the_effect_follows_the_amplitude_as_under_the_true_covariance(shape, design, active):
    table = events(design).assign(trial_type="a")
    response = regressors(table, MISFITS[shape])[["a"]].to_numpy()
    best = gls_effect(regressors(table, MODEL), response)[0, 0]
    base, detected = noise(300, np.random.default_rng(0)), []
    for amplitude in (1, 5, 30):
        signal = amplitude * response * (np.arange(300) < active)
        # The same noise with both signs cancels in the mean effect.
        models = [fit(signal + sign * base, table, MODEL) for sign in (1, -1)]
        ratio = np.mean([effect(model)[:active] for model in models]) / amplitude
        assert ratio == pytest.approx(best, rel=0.1, abs=0.03)
        detected.append(np.mean([pvalues(model, "a")[:active] < 0.05 for model in models]))
    assert detected == sorted(detected)


def test_one_conditions_misfit_is_taken_off_the_effect_of_another():
    random = np.random.default_rng(6)
    onsets = np.cumsum(random.uniform(8, 14, 30))
    first = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    # Half of the b follow an a closely, where they would take up its late response.
    later = np.r_[onsets[::2] + random.uniform(2, 5, 15), random.uniform(0, 340, 15)]
    table = pd.concat([first, first.assign(onset=later, trial_type="b")])
    response = 10 * regressors(table, "verhoef2025")[["a"]].to_numpy()
    leak = gls_effect(regressors(table, MODEL), response)[1, 0]
    model = fit(noise(1000, random) + response, table, MODEL)
    assert leak > 1
    assert abs(effect(model, "b").mean()) < 0.05 * leak
    assert 0.03 < np.mean(pvalues(model, "b") < 0.05) < 0.07


@pytest.mark.parametrize(("own", "others"), [("white", "ar"), ("ar", "white")])
def test_voxels_with_a_misfit_and_noise_unlike_the_rest_get_a_true_variance(own, others):
    random, table = np.random.default_rng(7), events("event")
    values = np.hstack(
        [null_noise.noise(kind, RATE, N_FRAMES, 1000, random) for kind in (own, others, others)]
    )
    values[:, :1000] += 30 * regressors(table, MISFITS["faster"])[["a"]].to_numpy()
    model = fit(values, table, MODEL)
    reported = model.compute_contrast("b", output_type="variance")[:1000].mean()
    # The variance of 1000 values is good to 4.5%.
    assert effect(model, "b")[:1000].var() / reported == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("form", ["ours", "unnamed", "centred", "censored"])
def test_a_ready_made_design_is_guarded_too(form):
    random, table = np.random.default_rng(1), events("block")
    response = regressors(table, "verhoef2025")[["a"]].to_numpy()
    design = regressors(table, MODEL)
    design.insert(1, "movement", np.cumsum(random.standard_normal(N_FRAMES)))
    best = gls_effect(design, response)[0, 0]
    given = {"unnamed": design.to_numpy(), "centred": design.assign(a=design.a - design.a.mean())}
    kept = null_noise.censoring("stretches", N_FRAMES, random) if form == "censored" else None
    model = fusiglm.FirstLevelModel(noise_model="auto").fit(
        as_run(noise(200, random) + 20 * response, 1 / RATE),
        design_matrices=pd.DataFrame(given.get(form, design)),
        sample_masks=kept,
    )
    assert effect(model, [1]).mean() / 20 == pytest.approx(best, rel=0.1)
    assert (pvalues(model, [1]) < 1e-6).all()


def test_events_and_their_design_give_the_same_fit():
    random, table = np.random.default_rng(2), events("event")
    run = as_run(noise(60, random) + 9 * regressors(table, "mouse")[["a"]].to_numpy(), 1 / RATE)
    confounds = np.cumsum(random.standard_normal((N_FRAMES, 3)), axis=0)
    first = fusiglm.FirstLevelModel(MODEL, noise_model="auto").fit(run, table, confounds)
    second = fusiglm.FirstLevelModel(noise_model="auto")
    second.fit(run, design_matrices=first.design_matrices_)
    np.testing.assert_allclose(first.compute_contrast("a"), second.compute_contrast("a"))


@pytest.mark.parametrize("preferred", [1, 27])
def test_dozens_of_conditions_share_their_columns_and_keep_their_effects(preferred):
    random, n_frames = np.random.default_rng(3), 2200
    names = [f"c{number}" for number in range(27)]
    labels = np.concatenate([random.permutation(names) for _ in range(3)])
    onsets = np.cumsum(random.uniform(8, 13, labels.size))
    table = pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": labels})
    sizes = np.where(np.arange(27) < preferred, random.uniform(10, 30, 27), 0)
    response = regressors(table, MISFITS["faster"], n_frames=n_frames)[names] @ sizes
    design = regressors(table, MODEL, n_frames=n_frames)
    best = gls_effect(design, response.to_numpy())[design.columns.get_loc("c0")]
    base = noise(120, random, n_frames=n_frames)
    quiet, loud = (fit(base + gain * response.to_numpy()[:, None], table, MODEL) for gain in (0, 1))
    assert effect(loud, "c0").mean() == pytest.approx(best, rel=0.1)
    for kind in ("variance", "dof"):
        before, after = (m.compute_contrast("c0", output_type=kind).median() for m in (quiet, loud))
        assert after / before == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("rate", "n_frames"), [(1.0, 300), (10.0, 3000)])
def test_a_strong_misfit_is_not_taken_for_a_filter_at_any_rate(rate, n_frames):
    table = events("event", n_frames / rate).assign(trial_type="a")
    response = regressors(table, "verhoef2025", rate, n_frames)[["a"]].to_numpy()
    values = noise(100, np.random.default_rng(4), 0, rate, n_frames) + 60 * response
    low, high = fit(values, table, MODEL, rate).diagnostics_[0]["FittedBand"]
    assert (low < 0.02, high) == (True, pytest.approx(rate / 2))


def test_a_response_that_outlasts_an_fir_window_is_no_noise():
    table = events("event").assign(trial_type="a", duration=0.4)
    response = regressors(table, "verhoef2025")[["a"]].to_numpy()
    base = noise(100, np.random.default_rng(5))
    quiet, loud = (
        fit(base + size * response, table, "fir", fir_delays=range(10)) for size in (0, 100)
    )
    before, after = (
        model.compute_contrast("a_delay_9", output_type="variance").mean()
        for model in (quiet, loud)
    )
    assert after / before == pytest.approx(1, abs=0.15)
