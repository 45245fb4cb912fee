import moved
import numpy as np
import pytest
from scipy import signal

from fusiglm import FirstLevelModel, estimate_confounds

from support import as_run

N = 500


def analyse(seed, effects, with_events=True):
    """Fit 300 voxels, a third of whose noise is two slow signals that they share."""
    random, events = np.random.default_rng(seed), moved.trials(N, seed=seed)
    shared = signal.lfilter([0.5], [1, -0.85], random.normal(size=(N, 2)), axis=0)
    noise = shared @ random.normal([[0.6], [0]], 0.3, (2, 300)) + random.normal(size=(N, 300))
    run = as_run(100 + noise + np.outer(moved.response(N, events), effects))
    confounds = estimate_confounds(
        run, compcor=5, compcor_fraction=0.1, events=events if with_events else None
    )[0]
    model = FirstLevelModel(moved.HRF, noise_model="ols").fit(run, events, confounds)
    return [model.compute_contrast("a", output_type=kind).values for kind in ("effect", "zscore")]


@pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
def test_the_components_hold_no_response_and_null_rates_hold():
    truth = np.r_[np.full(40, 5.0), np.zeros(260)]
    effects, scores = np.array([analyse(seed, truth) for seed in range(12)]).swapaxes(0, 1)
    assert effects[:, :40].mean() == pytest.approx(5, rel=0.02)
    assert abs(effects[:, 40:].mean()) < 0.03
    assert 0.035 < np.mean(np.abs(scores[:, 40:]) > 1.96) < 0.065
    assert analyse(0, truth, with_events=False)[0][:40].mean() < 4


@pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
def test_a_response_of_every_voxel_is_kept():
    assert analyse(0, np.full(300, 5.0))[0].mean() == pytest.approx(5, rel=0.1)
