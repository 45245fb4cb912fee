"""The command on real data, against reference values from other tools."""

import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from fusiglm import FirstLevelModel, FusiglmWarning, load_recording

from support import (
    analyse,
    fusiglm,
    noise_run,
    one,
    read_tsv,
    save_image,
    save_table,
    voxels,
    wager_table,
)


def peak(values):
    return tuple(map(int, np.unravel_index(np.nanargmax(values), values.shape))), np.nanmax(values)


@pytest.mark.parametrize(("noise_model", "z"), [("ols", 9.93), ("ar1", 6.99)])
def test_haxby_reproduces_the_reference_peak(data, tmp_path, noise_model, z):
    model = f"""
    first_level = {{ hrf_model = "spm", noise_model = "{noise_model}", signal_scaling = "none" }}
    contrasts = {{ houseVsFace = "house - face" }}
    """
    assert "group level is skipped" in analyse(data / "haxby2001", tmp_path / "out", model)
    found = voxels(
        tmp_path / "out/sub-01/sub-01_task-objects_contrast-houseVsFace_stat-z_statmap.nii.gz"
    )
    assert peak(found) == ((14, 15, 0), pytest.approx(z, rel=0.01))


@pytest.mark.long
def test_haxbys_learned_hrf_does_as_well_as_spms(data, tmp_path):
    peaks = {}
    for hrf in ("auto", "spm"):
        model = f'first_level = {{ hrf_model = "{hrf}" }}\ncontrasts = {{ d = "house - face" }}'
        analyse(data / "haxby2001", tmp_path / "out", model)
        path = tmp_path / "out/sub-01/sub-01_task-objects_contrast-d_stat-z_statmap.nii.gz"
        peaks[hrf] = voxels(path)
    assert np.nanmax(peaks["auto"]) > 0.9 * np.nanmax(peaks["spm"])
    assert peaks["auto"][14, 15, 0] > 0.9 * 6.99


def erol_study(data, folder):
    files = {"recording": data / "erol2022/traces.tsv", "events": data / "erol2022/events.tsv"}
    return save_table(folder / "runs.tsv", [{"subject": "m1", **files}])


def test_erol_with_no_model_file_responds_positively_in_every_region(data, tmp_path):
    done = fusiglm("run", erol_study(data, tmp_path), tmp_path / "out")
    assert (done.status, "warning" in done.text, "centred" in done.text) == (0, False, True)
    assert (read_tsv(one(tmp_path, "out/sub-m1/*_regions.tsv")).z > 4).all()
    # Each region's own best gamma, found by trying them in turn with the first release.
    seconds = read_tsv(one(tmp_path, "out/sub-m1/*timeToPeak_diagnostic.tsv")).time_to_peak
    np.testing.assert_allclose(seconds, [0.6, 1.2, 1.4], rtol=0.15)


@pytest.mark.parametrize("hrf", ["verhoef2025", "claron2021", "spm"])
def test_erol_under_a_slow_hrf_needs_attention(data, tmp_path, hrf):
    model = f'first_level = {{ hrf_model = "{hrf}", signal_scaling = "none" }}'
    assert f"do not follow the HRF ({hrf})" in analyse(
        erol_study(data, tmp_path), tmp_path / "out", model
    )
    assert "Needs attention" in (tmp_path / "out" / "report.html").read_text()


def test_kothapallis_signal_follows_its_calcium(data):
    trace = load_recording(data / "kothapalli" / "traces.tsv")
    calcium = read_tsv(data / "kothapalli" / "calcium.tsv")
    regressor = pd.DataFrame({"calcium": np.interp(trace.time, calcium.time, calcium.calcium)})
    model = FirstLevelModel("auto", noise_model="auto", uniformity_tolerance=0.5)
    assert model.fit(trace, regressors=regressor).compute_contrast("calcium") > 0.9 * 5.3
    with pytest.warns(FusiglmWarning, match=r"HRF \(verhoef2025\)"):
        model.set_params(hrf_model="verhoef2025").fit(trace, regressors=regressor)


def test_kothapallis_calcium_is_taken_as_it_is(data, tmp_path):
    folder = data / "kothapalli"
    table = {
        "subject": ["m"],
        "recording": folder / "traces.tsv",
        "confounds": folder / "calcium.tsv",
    }
    model = '[first_level]\nhrf_model = "mouse"\nsignal_scaling = "none"\nregressors = "calcium"'
    analyse(save_table(tmp_path / "runs.tsv", table), tmp_path / "out", model)
    assert read_tsv(one(tmp_path, "out/sub-m/*_regions.tsv")).z[0] == pytest.approx(5.3, rel=0.1)


def test_erol_reproduces_the_reference_pvalues(data, tmp_path):
    study = erol_study(data, tmp_path)
    model = '[first_level]\nhrf_model = "verhoef2025"\nnoise_model = "ar1"\n'
    assert "signal_scaling" in analyse(study, tmp_path / "out", model, status=2)
    analyse(study, tmp_path / "out", model + 'signal_scaling = "none"')
    table = read_tsv(one(tmp_path, "out/sub-m1/*_regions.tsv"))
    assert table.region.tolist() == ["SC", "LGN", "V1"]
    np.testing.assert_allclose(table.p, [0.0007, 0.13, 0.29], rtol=0.05)


@pytest.mark.long
def test_wager_reproduces_scipy_and_nilearn(data, tmp_path):
    study = wager_table(data, tmp_path)
    model = """
    group = { formula = "1 + success", contrasts = { success = "success" } }
    inference = { correction = "none", alpha = 0.001 }
    """
    analyse(study, tmp_path / "slope", model)
    analyse(study, tmp_path / "mean", '[inference]\ncorrection = "max_t"\nn_permutations = 5000')
    t = voxels(one(tmp_path, "mean/group/*stat-t_statmap.nii.gz"))
    assert peak(t) == ((21, 40, 23), pytest.approx(7.2547, abs=1e-4))
    assert np.isfinite(t).sum() == 75919
    table = read_tsv(study)
    maps = np.array([voxels(path).squeeze() for path in table.effect])
    top = read_tsv(one(tmp_path, "slope/group/*_clusters.tsv")).iloc[0]
    line = stats.linregress(table.success, maps[:, top.i, top.j, top.k])
    assert top.p == pytest.approx(line.pvalue, rel=1e-8)
    place = nibabel.affines.apply_affine(
        nibabel.load(table.effect[0]).affine, [top.i, top.j, top.k]
    )
    np.testing.assert_allclose([top.x, top.y, top.z], place)
    ours = voxels(one(tmp_path, "mean/group/*desc-corrected_pvalues.nii.gz"))[np.isfinite(t)]
    theirs = permuted_ols(
        np.ones((30, 1)),
        maps[:, np.isfinite(t)],
        model_intercept=False,
        n_perm=1000,
        random_state=0,
        output_type="dict",
        verbose=0,
    )
    # Both are empirical distribution functions of one null; this is Smirnov's bound at 0.001.
    assert np.abs(ours - 10 ** -theirs["logp_max_t"][0]).max() < 1.95 * np.sqrt(1 / 1000 + 1 / 5000)


def test_the_example_fusi_bids_study_runs_with_the_model_that_init_prints(data, tmp_path):
    study = shutil.copytree(
        data / "fusi-bids-layout", tmp_path / "study", copy_function=shutil.copyfile
    )
    for seed, path in enumerate(sorted(study.glob("sub-*/*/fusi/*task-stim*.nii.gz"))):
        save_image(path, noise_run(seed, (1500, 1, 3, 4)).values.T, 0.4)
    done = fusiglm("run", study, tmp_path / "out")
    assert (done.status, "have no events were left out" in done.text) == (0, True)
    planes = [
        path.name.split("_")[1] for path in sorted(tmp_path.glob("out/group/*mean_stat-z*.gz"))
    ]
    assert planes == ["acq-bregmaMinus1", "acq-bregmaMinus2", "acq-bregmaPlus05"]
    assert len(read_tsv(one(tmp_path, "out/group/*Plus05*design.tsv"))) == len(
        list(study.glob("sub-*"))
    )
