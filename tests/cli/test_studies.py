"""Studies of each form, through the command."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import fusiglm
from fusiglm import make_first_level_design_matrix

from support import (
    AFFINE,
    analyse,
    blocks,
    noise_run,
    one,
    read_tsv,
    results,
    save_image,
    save_table,
    voxels,
)
from support import fusiglm as command

OLS = '[first_level]\nhrf_model = "spm"\nnoise_model = "ols"\nsignal_scaling = "none"\n'


def add_run(folder, name, seed=0, events=None, shape=(200, 1, 3, 4)):
    subject, *rest = name.split("_")
    place = folder.joinpath(subject, *[part for part in rest if part.startswith("ses-")], "fusi")
    path = save_image(place / f"{name}_pwd.nii.gz", noise_run(seed, shape).values.T, 0.5)
    if events is not None:
        save_table(place / f"{name}_events.tsv", events)
    return path


@pytest.fixture
def study(tmp_path):
    folder = tmp_path / "my étude"
    folder.mkdir()
    save_table(folder / "events.tsv", blocks(names="a"))
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out é"


@pytest.mark.long
def test_the_demo_recovers_its_regions_and_reruns_identically(tmp_path):
    done = command("demo", tmp_path / "demo", "--nprocs", 2)
    assert (done.status, "simulated" in done.text) == (0, True)
    truth = voxels(tmp_path / "demo/sourcedata/derivatives/truth_dseg.nii.gz")
    found = voxels(one(tmp_path, "demo/group/*leftVsRight*thresholded*.gz"))
    assert np.mean(found[truth == 1] > 0) > 0.95
    assert np.mean(found[truth == 2] < 0) > 0.95
    # What only some animals cover of the template is NaN.
    # The voxels share their noise, so one map's false voxels are nearly a single draw.
    maps = np.array([voxels(path) for path in tmp_path.glob("demo/group/*thresholded*.gz")])
    assert len(maps) == 3
    assert np.mean(maps[(truth == 0) & np.isfinite(maps)] != 0) < 0.02
    again = command("rerun", tmp_path / "demo", tmp_path / "again", "--nprocs", 1)
    assert (again.status, "identical" in again.text) == (0, True)
    # The report grows by one section per run, subject and group contrast.
    assert (tmp_path / "demo/report.html").stat().st_size * 100 / 16 < 25e6


def test_censoring_bursts_brings_back_the_clean_effects(reference, tmp_path):
    study = fusiglm.simulate_study(
        tmp_path / "study", n_subjects=3, n_frames=240, shape=(12, 14), bursts=8
    )
    pattern = "sub-0[123]/*whisker_contrast-diff_stat-{}_statmap.nii.gz"
    clean, variance = (
        np.array([voxels(p) for p in sorted(reference.out.glob(pattern.format(k)))])
        for k in ("effect", "variance")
    )
    errors = []
    for name, setting in (("plain", ""), ("censored", "censor_bursts = true\n")):
        analyse(
            study.path,
            tmp_path / name,
            reference.model.read_text().replace("[contrasts]", setting + "[contrasts]"),
        )
        found = np.array(
            [voxels(path) for path in sorted((tmp_path / name).glob(pattern.format("effect")))]
        )
        errors.append(np.abs(found - clean) / np.sqrt(variance))
    assert np.median(errors[0]) > 1
    assert errors[1].max() < 1


def test_all_problems_are_listed_at_once_before_any_fit(fresh):
    fresh.file("01", "01", "pwd.nii.gz").write_bytes(b"")
    fresh.file("01", "02", "events.tsv").write_text("start\tduration\n1\t1\n")
    save_table(
        fresh.file("02", "01", "events.tsv"),
        blocks(names=["left", "right"]).assign(onset=lambda e: e.onset * 1000),
    )
    fresh.file("02", "02", "events.tsv").unlink()
    fresh.file("03", "01", "pwd.json").write_text('{"VolumeTiming": [0, 1]}')
    fresh.model.write_text(fresh.model.read_text() + 'typo = "lfet"\n[group]\nformula = "aeg"')
    text = fresh.run(status=2)
    for cause in (
        "is empty",
        "no column 'onset'",
        "milliseconds",
        "no events table",
        "2 times",
        "Did you mean 'left'",
        "Did you mean 'age'",
    ):
        assert text.count(cause) == 1, text
    assert not list(fresh.folder.glob("out*/*/*.*"))


def test_only_recordings_are_runs_and_entities_are_never_pooled(study, out):
    names = [
        "sub-1_task-t",
        *(f"sub-1_task-t_{key}-x" for key in ("acq", "rec", "pose", "chunk", "space")),
    ]
    path, *_ = (add_run(study, name, seed) for seed, name in enumerate(names))
    for stray in ("angio/sub-1_pwd.nii.gz", "susi/sub-1_pwd.nii.gz", f"fusi/._{path.name}"):
        (study / "sub-1" / stray).parent.mkdir(exist_ok=True)
        (study / "sub-1" / stray).write_bytes(b"junk")
    analyse(study, out, OLS)
    found = {
        p.name.split("_contrast")[0]: p.read_bytes()
        for p in out.glob("sub-1/*a_stat-z_statmap.nii.gz")
    }
    assert set(found) == set(names)
    assert len(set(found.values())) == 6


def test_one_voxel_with_jitter_and_dropped_frames_is_fitted_at_its_times(study, out):
    kept = np.delete(np.arange(210), [40, *range(100, 109)])
    times = kept * 0.5 + np.random.default_rng(0).uniform(-0.06, 0.06, 200)
    path = add_run(study, "sub-1", shape=(200, 1, 1, 1))
    (study / "pwd.json").write_text(json.dumps({"VolumeTiming": times.tolist()}))
    assert "4.8% of the frames are censored or missing" in analyse(study, out, OLS)
    onsets = blocks().onset.to_numpy()[:, None]
    response = sum(
        w * (stats.gamma.cdf(times - onsets, k) - stats.gamma.cdf(times - onsets - 5, k)).sum(0)
        for k, w in ((6, 1), (16, -1 / 6))
    )
    design = np.c_[response, np.cos(np.outer(kept + 0.5, np.arange(3)) * np.pi / 210)]
    expected = sm.OLS(voxels(path).ravel(), design).fit().tvalues[0]
    assert voxels(one(out, "sub-1/*stat-t*.gz")).item() == pytest.approx(expected, abs=0.02)
    analyse(study, out, OLS.replace("ols", "auto"))
    assert np.isfinite(voxels(one(out, "sub-1/*stat-t*.gz"))).all()


def test_users_text_stays_text_and_inside_the_output_folder(study, out, tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", "../../up", "odeur é $x^$", "光"]
    add_run(study, "sub-1", events=blocks(names=names))
    analyse(study, out, OLS)
    assert len(list(out.glob("sub-1/*_stat-effect_statmap.nii.gz"))) == 5
    assert {path.name for path in tmp_path.iterdir()} == {
        study.name,
        out.name,
        f"{out.name}_work",
        "model-in.toml",
    }
    assert one(out, "sub-1/*design.tsv").read_text().startswith("'=1+1\t")
    page = (out / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_names_that_would_share_a_file_are_refused(study, out):
    add_run(study, "sub-1", events=blocks(names=["left paw", "left_paw"]))
    assert "same file name" in analyse(study, out, OLS, status=2)


def test_a_condition_absent_from_one_run_is_pooled_over_the_others(study, out):
    add_run(study, "sub-1_run-1", 1, blocks(names=["a", "b", "a-b"]))
    add_run(study, "sub-1_run-2", 2, blocks(names=["a", "b"]))
    assert "sub-1_run-2 was left out" in analyse(study, out, OLS)
    combined, only = (
        voxels(out / f"sub-1/sub-1_{run}contrast-aB_stat-z_statmap.nii.gz")
        for run in ("", "run-1_")
    )
    np.testing.assert_array_equal(combined, only)
    assert "left out" in (out / "report.html").read_text()
    assert "0 steps ran" in analyse(study, out, out / "model.toml")
    assert "backticks" in analyse(study, out, OLS + '[contrasts]\nx = "a-b - a"', status=2)


def test_confounds_regressors_and_basis_sets_reach_the_design(study, out):
    path = add_run(study, "sub-1")
    table = pd.DataFrame(
        np.random.default_rng(0).random((200, 4)),
        columns=["motion_x", "motion_y", "speed", "other"],
    )
    table = table.assign(note="text", bad=(np.arange(200) == 9).astype(int))
    confounds = save_table(path.with_name("sub-1_desc-confounds_timeseries.tsv"), table)
    model = OLS.replace("spm", "spm + derivative") + (
        'confounds = ["motion_*"]\nregressors = ["speed"]\ncensor_columns = '
        '["bad"]\nglobal_signal = true\n[contrasts]\nany = "basis(a)"'
    )
    analyse(study, out, model)
    assert list(read_tsv(one(out, "sub-1/*design.tsv")))[:7] == [
        "a",
        "a_derivative",
        "speed",
        "speed_derivative",
        "motion_x",
        "motion_y",
        "global_signal",
    ]
    sidecar = json.loads(one(out, "sub-1/*stat-F_statmap.json").read_text())
    assert (sidecar["NumeratorDegreesOfFreedom"], sidecar["DegreesOfFreedom"]) == (2, 199 - 10)
    save_table(confounds, table[:-1])
    assert "199 rows but the recording has 200" in analyse(study, out, model, status=2)


@pytest.mark.parametrize("counterbalanced", [False, True])
def test_the_animal_is_the_unit_and_sessions_can_be_paired(study, out, counterbalanced):
    design = make_first_level_design_matrix(np.arange(200) * 0.5, blocks(names="a"), "spm")
    effects = np.zeros((4, 2, 12))
    for animal in range(4):
        labels = ["drug", "vehicle"] if not counterbalanced else ["1", "2"][:: 1 - 2 * (animal % 2)]
        for index, session in enumerate(labels):
            paths = [
                add_run(
                    study, f"sub-{animal}_ses-{session}_run-{run}", 100 * animal + 10 * index + run
                )
                for run in range(index + 1)
            ]
            effects[animal, index] = np.mean(
                [np.linalg.lstsq(design, voxels(p).reshape(12, -1).T)[0][0] for p in paths], 0
            )
        save_table(
            study / f"sub-{animal}/sub-{animal}_sessions.tsv",
            {"session_id": [f"ses-{s}" for s in labels], "given": ["drug", "vehicle"]},
        )
    model = (
        OLS
        + '[session_contrasts]\ndrug = "drug - vehicle"\n'
        + '[fixed_effects]\nsession_column = "given"\n' * counterbalanced
    )
    analyse(study, out, model)
    expected = {
        "": stats.ttest_1samp(effects.mean(1), 0),
        "paired-drug_": stats.ttest_rel(effects[:, 0], effects[:, 1]),
    }
    for part, test in expected.items():
        np.testing.assert_allclose(
            voxels(out / f"group/contrast-a_{part}test-mean_stat-p_statmap.nii.gz").ravel(),
            stats.t.sf(test.statistic, 3),
            rtol=1e-8,
        )
    assert "the animal is the unit" in analyse(
        study, out, model + '[group]\nformula = "given"', status=2
    )


def test_regions_need_no_common_grid(study, out):
    design, effects, rows = (
        make_first_level_design_matrix(np.arange(200) * 0.5, blocks(names="a"), "spm"),
        [],
        [],
    )
    for animal in range(4):
        path, labels = (
            add_run(study, f"sub-{animal}", animal, shape=(200, 1, 3, 4 + animal)),
            np.ones((4 + animal, 3, 1), "i2"),
        )
        labels[:2] = 2 if animal else 3
        save_image(study / f"labels-{animal}.nii", labels)
        effects.append(np.linalg.lstsq(design, voxels(path)[labels == 1].mean(axis=0))[0][0])
        rows.append(
            {
                "subject": animal,
                "recording": path.relative_to(study),
                "events": "events.tsv",
                "regions": f"labels-{animal}.nii",
            }
        )
    assert "not on the same grid" in analyse(study, out, OLS, status=2)
    names = save_table(study / "names.tsv", {"index": [1, 2], "name": ["S1", "V1"]})
    analyse(
        save_table(study / "runs.tsv", rows),
        out,
        OLS
        + (
            f"[inputs]\nregion_names = '{names}'\n[group]\nmin_coverage = "
            "0.7\n[inference]\ncorrection = 'bonferroni'"
        ),
    )
    table, test = (
        read_tsv(one(out, "group/*_regions.tsv")).set_index("region"),
        stats.ttest_1samp(effects, 0),
    )
    expected = [
        np.mean(effects),
        *test.confidence_interval(),
        test.statistic,
        test.pvalue,
        min(2 * test.pvalue, 1),
    ]
    np.testing.assert_allclose(
        table.loc["S1", ["effect", "ci_low", "ci_high", "t", "p", "p_corrected"]],
        expected,
        rtol=1e-8,
    )
    assert table.dof["V1"] == 2
    assert read_tsv(one(out, "sub-2/*_regions.tsv")).effect[0] == pytest.approx(effects[2])
    analyse(study, out, OLS + f"[inputs]\nregions = '{study}/labels-{{subject}}.nii'")
    assert read_tsv(one(out, "group/*_regions.tsv")).effect[0] == pytest.approx(np.mean(effects))


@pytest.fixture
def maps(study):
    random, rows = np.random.default_rng(0), []
    for animal in range(1, 13):
        for session in "ab"[: 1 + animal % 2]:
            name = f"{animal}{session}"
            save_image(study / f"{name}.nii", animal + random.standard_normal((5, 4, 1)))
            save_image(study / f"{name}-var.nii", random.uniform(0.5, 2, (5, 4, 1)))
            rows.append(
                {
                    "subject": f"sub-{animal}",
                    "session": session,
                    "effect": f"{name}.nii",
                    "variance": f"{name}-var.nii",
                    "age": animal,
                }
            )
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    "method", ['method = "mixed"', '[inference]\ncorrection = "tfce"\nn_permutations = 99']
)
def test_shuffling_a_table_of_maps_changes_no_result(study, maps, tmp_path, method):
    model = f'[group]\nformula = "1 + age"\ncontrasts = {{ age = "age" }}\n{method}'
    for seed in (0, 1):
        analyse(
            save_table(study / "maps.tsv", maps.sample(frac=1, random_state=seed)),
            tmp_path / str(seed),
            model,
        )
    assert results(tmp_path / "0") == results(tmp_path / "1")
    assert voxels(one(tmp_path, "0/group/*stat-effect*.gz")).mean() == pytest.approx(1, abs=0.05)
    assert json.loads(one(tmp_path, "0/group/*stat-t*.json").read_text())["DegreesOfFreedom"] == 10


def test_shuffling_runs_and_events_changes_no_result(study, tmp_path):
    rows = pd.DataFrame(
        [
            {"subject": n // 2, "recording": add_run(study, f"sub-{n}", n), "events": "events.tsv"}
            for n in range(4)
        ]
    )
    found = []
    for seed in (0, 1):
        save_table(study / "events.tsv", blocks(names="abc").sample(frac=1, random_state=seed))
        analyse(
            save_table(study / "runs.tsv", rows.sample(frac=1, random_state=seed)),
            tmp_path / str(seed),
            OLS + '[contrasts]\nx = "a - b"',
        )
        found.append(
            [voxels(path) for path in sorted((tmp_path / str(seed)).glob("*/*statmap.nii.gz"))]
        )
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_bad_tables_of_maps_are_named(study, maps, out):
    def problems(table, model=""):
        return analyse(save_table(study / "maps.tsv", table), out, model, status=2)

    assert "'intercept' clashes" in problems(maps.assign(intercept=1))
    assert "subject '4' has no value for 'age'" in problems(
        maps.assign(age=maps.age.where(maps.age != 4)), '[group]\nformula = "age"'
    )
    assert "needs a variance column" in problems(
        maps.drop(columns="variance"), '[group]\nmethod = "mixed"'
    )
    shutil.move(study / "3a.nii", study / "gone.nii")
    save_image(study / "2a.nii", np.ones((5, 4, 1)), affine=AFFINE * 2)
    text = problems(maps.drop(columns="variance"))
    assert "3a.nii: the file does not exist" in text
    assert f"2a.nii: not on the same grid as {study / '1a.nii'}" in text
