"""The command on real data, against reference values from other tools."""

import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import first_level as nilearn_glm
from nilearn.mass_univariate import permuted_ols
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
    assert (read_tsv(one(tmp_path, "out/sub-m1/*contrast-visual_regions.tsv")).z > 4).all()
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


def kothapalli_z(data, folder, confounds, more=""):
    table = {"subject": ["m"], "recording": data / "kothapalli/traces.tsv", "confounds": confounds}
    model = '[first_level]\nhrf_model = "mouse"\nsignal_scaling = "none"\nregressors = "calcium"'
    analyse(save_table(folder / "runs.tsv", table), folder / "out", f"{model}\n{more}")
    return read_tsv(one(folder, "out/sub-m/*_regions.tsv")).z[0]


def test_kothapallis_calcium_as_it_is_does_as_well_as_interpolated(data, tmp_path):
    times, path = read_tsv(data / "kothapalli/traces.tsv").time, data / "kothapalli/calcium.tsv"
    by_frame = {"calcium": np.interp(times, *read_tsv(path)[["time", "calcium"]].to_numpy().T)}
    interpolated = kothapalli_z(data, tmp_path, save_table(tmp_path / "frames.tsv", by_frame))
    assert kothapalli_z(data, tmp_path, path) == pytest.approx(interpolated, rel=0.1)


def test_kothapallis_calcium_gives_the_reference_z_under_the_references_noise_model(data, tmp_path):
    # The reference took the noise to be steady and the HRF to be right. This trace is neither.
    adapt = "adapt = { frame_weights = false, hrf_mismatch = false }"
    z = kothapalli_z(data, tmp_path, data / "kothapalli/calcium.tsv", adapt)
    assert z == pytest.approx(5.3, rel=0.1)


def test_erols_time_courses_peak_where_plain_event_averages_do(data, tmp_path):
    model = '[first_level]\nhrf_model = "auto"\nsignal_scaling = "none"\n[time_courses]'
    analyse(erol_study(data, tmp_path), tmp_path / "out", model)
    features = read_tsv(one(tmp_path, "out/sub-m1/*_features.tsv")).set_index("region")
    traces, events = (read_tsv(data / f"erol2022/{name}.tsv") for name in ("traces", "events"))
    lags = np.arange(-2, 10, 0.25)
    for region, found in features.iterrows():
        average = np.mean(
            [np.interp(t + lags, traces.time, traces[region]) for t in events.onset], 0
        )
        assert found.time_to_peak == pytest.approx(lags[average.argmax()], abs=0.5)
        assert found.peak == pytest.approx(average.max() - average[lags < 0].mean(), rel=0.2)


def nilearns_trials(path, events, mask):
    """Fit one model for each face or house, as nilearn's beta-series example does."""
    settings = {"hrf_model": "spm", "noise_model": "ar1", "signal_scaling": 0, "mask_img": mask}
    for index in events.index[events.trial_type.isin(["face", "house"])]:
        own = events.assign(trial_type=events.trial_type.mask(events.index == index, "trial"))
        model = nilearn_glm.FirstLevelModel(2.5, **settings).fit(path, own)
        yield model.compute_contrast("trial", output_type="effect_size").get_fdata()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_haxbys_faces_and_houses_decode_as_well_as_from_nilearns_trials(data, tmp_path):
    study, mask = data / "haxby2001", data / "haxby2001/mask.nii.gz"
    analyse(study, tmp_path / "out", '[first_level]\nhrf_model = "spm"\nsingle_trials = true')
    ours, theirs, rows = [], [], []
    for number, path in enumerate(sorted(study.glob("sub-01/*/*_bold.nii*")), start=1):
        table = read_tsv(one(tmp_path, f"out/sub-01/*run-{number:02d}_trials.tsv"))
        wanted = table.trial_type.isin(["face", "house"]).to_numpy()
        volumes = voxels(one(tmp_path, f"out/sub-01/*run-{number:02d}_stat-effect_trials.nii.gz"))
        ours += list(np.moveaxis(volumes, -1, 0)[wanted])
        theirs += nilearns_trials(path, table[["onset", "duration", "trial_type"]], mask)
        rows += [(name, number) for name in table.trial_type[wanted]]
    labels, runs = zip(*rows, strict=True)

    def accuracy(maps):
        decoder = make_pipeline(StandardScaler(), LogisticRegression())
        patterns = np.array(maps)[:, voxels(mask) != 0]
        return cross_val_score(decoder, patterns, labels, groups=runs, cv=LeaveOneGroupOut()).mean()

    assert accuracy(ours) >= accuracy(theirs) > 0.75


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
