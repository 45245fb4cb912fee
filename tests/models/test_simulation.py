"""What makes simulated data as hard as real ones."""

import numpy as np
import pandas as pd
import pytest

import fusiglm

from responses import events, gamma, regressors
from support import read_tsv, voxels

QUIET = {"n_frames": 900, "shape": (2, 2), "hrf_model": gamma(2.0), "noise": 0}


def percent(run):
    return 100 * (run.values / run.values.mean(axis=0) - 1).reshape(len(run), -1)


def test_a_stretched_response_is_the_slower_gamma():
    table = events("two blocks")
    plain = fusiglm.simulate_run(table, {}, **QUIET)
    run = fusiglm.simulate_run(table, {"a": 5, "b": 5}, hrf_stretch={"b": 1.5}, **QUIET)
    expected = 5 * regressors(table, gamma(2.0)).a + 5 * regressors(table, gamma(3.0)).b
    found = 100 * (run - plain) / plain.mean("time")
    np.testing.assert_allclose(found[:, 0, 0, 0], expected, atol=0.02)


def test_neighbours_share_noise_and_its_size_stays():
    runs = [
        percent(fusiglm.simulate_run(events("block"), {}, n_frames=2000, shape=(6, 40), **options))
        for options in ({}, {"shared_noise": 0.8})
    ]
    own, shared = (np.corrcoef(values[:, :40].T) for values in runs)
    assert abs(np.diag(own, 1).mean()) < 0.03
    assert np.diag(shared, 1).mean() > 0.25
    assert abs(np.diag(shared, 25).mean()) < 0.08
    assert runs[1].std() == pytest.approx(runs[0].std(), rel=0.05)


def test_a_study_has_the_peaks_that_it_lists_and_effects_that_fade(tmp_path):
    options = {"n_subjects": 2, "n_runs": 1, "shape": (30, 30), "noise": 0.3, "between_sd": 0}
    study = fusiglm.simulate_study(
        tmp_path, hrf_between_sd=0.4, hrf_region_sd=0.2, fade=0.8, **options
    )
    assert 'hrf_model = "auto"' in study.model_file.read_text()
    peaks = read_tsv(tmp_path / "derivatives" / "truth_hrf.tsv")
    assert peaks.time_to_peak.nunique() == 4
    inside = voxels(tmp_path / "derivatives" / "truth_dseg.nii.gz").T == 1
    for row in peaks.query("condition == 'left'").itertuples():
        stem = tmp_path / row.subject / "fusi" / f"{row.subject}_task-whisker_run-01"
        model = fusiglm.FirstLevelModel(gamma(row.time_to_peak), signal_scaling="percent")
        model.fit(fusiglm.load_recording(f"{stem}_pwd.nii.gz"), read_tsv(f"{stem}_events.tsv"))
        found = model.compute_contrast("left", output_type="effect").values
        assert found[inside].max() == pytest.approx(8, rel=0.05)
        assert found[inside].min() < 1


def test_a_share_out_of_range_is_refused(tmp_path):
    with pytest.raises(fusiglm.InputError, match="shared_noise is 50"):
        fusiglm.simulate_study(tmp_path / "study", shared_noise=50)
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize("stretch", [{"aa": 2}, [1, 2], np.ones((2, 2)), 0], ids=str)
def test_a_stretch_that_names_nothing_or_is_no_number_is_refused(stretch):
    with pytest.raises(fusiglm.InputError, match="hrf_stretch"):
        fusiglm.simulate_run(events("block"), {"a": 1}, hrf_stretch=stretch, **QUIET)


def test_a_simulated_brain_drifts_shifts_and_flashes_as_much_as_asked():
    events = pd.DataFrame({"onset": np.arange(10, 290, 14.0), "duration": 4.0, "trial_type": "a"})

    def motion(**sizes):
        run = fusiglm.simulate_run(events, {"a": 0.0}, shape=(48, 56), **sizes)
        return run, fusiglm.correct_motion(run, "measure")[1]

    drifted = motion(drift=0.2)[1][["trans_x", "trans_y"]].to_numpy()
    assert np.linalg.norm(drifted[-1] - drifted[0]) == pytest.approx(0.2, rel=0.15)
    run, table = motion(task_shift=0.05, flashes=4.0)
    since = (run.time.values - 10) % 14
    assert table.displacement[since > 5].max() < 0.01
    assert table.displacement[table.displacement > 0.01].mean() == pytest.approx(0.05, rel=0.35)
    power = run.median(["k", "j", "i"]).values
    assert 10 <= np.sum(power > 1.3 * np.median(power)) <= 32
