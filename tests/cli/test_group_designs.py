"""The manual's recipes for groups, each run on a simulated study whose truth is known."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean as hotelling

import fusiglm
from fusiglm import InputError, SecondLevelModel
from fusiglm.workflows import run_study

import support
from graphs import HRF
from groups import maps
from small_study import EVENTS, FOUR, TIMES, analyse, bids, put, stem
from support import save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
MANUAL = (support.ROOT / "docs" / "designs.md").read_text(encoding="utf-8")
FIRST = {"first_level": {"hrf_model": HRF, "noise_model": "ols"}, "outputs": {"run_maps": False}}
ANIMALS = pd.DataFrame(
    {
        "subject": [f"{number:02d}" for number in range(1, 11)],
        "genotype": ["ko"] * 4 + ["wt"] * 6,
        "sex": list("fmfmfmmmfm"),
        "age": [9, 14, 11, 20, 16, 10, 18, 12, 15, 13],
    }
)
IS_KO = (ANIMALS.genotype == "ko").to_numpy()


def recipe(name):
    return tomllib.loads(re.search(rf"```toml\n# {name}\.toml\n(.*?)```", MANUAL, re.S)[1])


def table_of_maps(rows, truth):
    """Write a map of each row, with its true effect and a little noise. Return their values."""
    values = np.reshape(truth, (-1, 1, 1, 1)) + np.random.default_rng(0).normal(
        0, 0.3, (len(rows), 5, 4, 1)
    )
    names = [save_image(f"{number}.nii", own) for number, own in enumerate(values)]
    save_table(
        "maps.tsv", {name: list(column) for name, column in rows.items()} | {"effect": names}
    )
    return np.array([voxels(name) for name in names])


def each_animal_with(column, levels):
    return ANIMALS.merge(pd.DataFrame({column: levels}), how="cross")


def run(model, study="maps.tsv"):
    result = run_study(study, "out", model, nprocs=1)
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def group(name, kind="effect"):
    return voxels(f"out/group/{name}_stat-{kind}_statmap.nii.gz")


def count(name):
    sidecar = Path(f"out/group/{name}_stat-z_statmap.json")
    return json.loads(sidecar.read_text())["NumberOfSubjects"]


def report():
    return Path("out/report.html").read_text(encoding="utf-8")


def test_two_groups_with_permutation_and_the_model_that_init_writes():
    values = table_of_maps(ANIMALS, 2 + 3 * IS_KO)
    assert run(recipe("two-groups") | recipe("permutation")) == ""
    ko, wt = values[:4].mean(axis=0), values[4:].mean(axis=0)
    for name, expected in {"mean": (ko + wt) / 2, "knockouts": ko, "koVsWt": ko - wt}.items():
        np.testing.assert_allclose(group(f"contrast-effect_test-{name}"), expected, rtol=1e-5)
    assert (group("contrast-effect_test-koVsWt_desc-thresholded", "z") > 0).all()
    assert "weighted least squares. Each level of genotype had its own variance" in report()
    proposed = tomllib.loads(support.fusiglm("init", "maps.tsv").text)["group"]
    assert (proposed["formula"], proposed["variance_groups"]) == ("1 + genotype", "genotype")
    assert run({"group": proposed}) == ""
    np.testing.assert_allclose(group("contrast-effect_test-wtVsKo"), wt - ko, rtol=1e-5)


def test_a_factorial_design_gives_what_python_gives_and_the_report_leaves_each_animal_out():
    values = table_of_maps(ANIMALS, 2 + 3 * IS_KO * (ANIMALS.sex == "f") + 0.1 * ANIMALS.age)
    model = recipe("factorial")
    assert run(model) == ""
    truth = {"genotype": -1.5, "genotypeBySex": 3, "inFemales": -3, "age": 0.1}
    python = SecondLevelModel(formula=model["group"]["formula"], variance_groups="genotype")
    python.fit(maps(values), confounds=ANIMALS.drop(columns="subject"))
    for name, definition in model["group"]["contrasts"].items():
        assert group(f"contrast-effect_test-{name}").mean() == pytest.approx(truth[name], rel=0.15)
        expected = python.compute_contrast(definition, output_type="statistic")
        np.testing.assert_allclose(group(f"contrast-effect_test-{name}", "t"), expected, rtol=1e-4)
    assert "(genotype: wt less ko; sex: m less f)" in report()
    written = support.fusiglm("init", "maps.tsv", "--formula", model["group"]["formula"]).text
    assert (
        tomllib.loads(written)["group"]["contrasts"]["genotypeBySex"]
        == "interaction(genotype, sex)"
    )


def test_the_report_shows_what_one_animal_does_to_a_peak():
    values = table_of_maps(ANIMALS[:8], [1] * 7 + [-5])
    assert "subject 08 is" in run({})
    section = json.loads(next(Path("out/.fusiglm/report").glob("group*")).read_text())
    t = stats.ttest_1samp(values, 0).statistic
    rest = stats.ttest_1samp(values[:7].reshape(7, -1)[:, np.abs(t).argmax()], 0)
    assert section["peaks"] == ["strongest voxel"]
    assert float(section["without"][-1][1]) == pytest.approx(
        stats.norm.isf(rest.pvalue / 2), abs=0.06
    )


def test_paired_sessions_are_compared_by_what_was_given():
    rows = each_animal_with("session", ["1", "2"])
    rows["given"] = ["drug", "vehicle", "vehicle", "drug"] * 5
    table_of_maps(rows, rows.age + 2 * (rows.given == "drug"))
    assert run(recipe("paired")) == ""
    assert group("contrast-effect_paired-drug_test-mean").mean() == pytest.approx(2, abs=0.1)


def test_days_and_their_interaction_with_genotype():
    rows = each_animal_with("session", ["day1", "day2", "day3"])
    values = table_of_maps(rows, rows.age + 3 * (rows.session == "day3") * (rows.genotype == "ko"))
    assert run(recipe("repeated")) == ""
    assert (group("contrast-effect_paired-day_test-genotype", "p") < 0.01).all()
    assert "Wilks" in report() and "an F test of day2 - day1 and day3 - day1" in report()
    run({"session_contrasts": recipe("repeated")["session_contrasts"]})
    expected = hotelling(np.diff(values[:, 0, 0].reshape(10, 3))).statistic
    assert group("contrast-effect_paired-day_test-mean", "F").flat[0] == pytest.approx(
        expected, 1e-5
    )


def test_maps_of_several_conditions_are_tested_apart_or_compared():
    rows = each_animal_with("condition", ["tone", "light", "touch"])[:-1]
    values = table_of_maps(rows, rows.condition.map({"tone": 3, "light": 1, "touch": 0}))
    said = run({})
    assert "Each is tested on its own" in said and "'10' was left out of contrast 'touch'" in said
    np.testing.assert_allclose(
        group("contrast-tone_test-mean"), values[::3].mean(axis=0), rtol=1e-5
    )
    run(recipe("conditions"))
    paired = stats.ttest_rel(values[::3], values[1::3]).statistic
    np.testing.assert_allclose(group("contrast-toneVsLight_test-mean", "t"), paired, rtol=1e-5)
    expected = hotelling(np.diff(values[:27, 0, 0].reshape(9, 3))).statistic
    assert group("contrast-anyDifference_test-mean", "F").flat[0] == pytest.approx(expected, 1e-5)
    assert [count(f"contrast-{n}_test-mean") for n in recipe("conditions")["contrasts"]] == [10, 9]
    assert support.fusiglm("rerun", "out", "again").status == 0


def test_many_conditions_are_not_averaged_in_silence_under_any_header():
    names = [f"odour{number}" for number in range(8)]
    rows = each_animal_with("stimulus", names)[:17]
    table_of_maps(rows[["subject", "stimulus"]], np.ones(17))
    assert "are averaged; to keep them apart, name it condition" in run({})
    rows = rows.rename(columns={"stimulus": "Condition"})
    values = table_of_maps(rows[["subject", "Condition"]], np.arange(17))
    assert run({"contrasts": {"first": "odour0"}}) == ""
    expected = values[::8].mean(axis=0)
    np.testing.assert_allclose(group("contrast-first_test-mean"), expected, rtol=1e-5)


def test_slips_in_a_table_of_maps_are_named():
    rows = each_animal_with("condition", ["tone", "light"])[:8]
    rows.loc[3, "condition"] = "tone"
    table_of_maps(rows, np.ones(8))
    assert "subject '02' has 2 maps of the condition 'tone'" in run({"contrasts": {"t": "tone"}})
    table_of_maps(ANIMALS.assign(genotype=[*ANIMALS.genotype[:-1], "WT"]), np.ones(10))
    assert "[contrasts] was not used" in run({"contrasts": {"t": "tone"}})
    shutil.rmtree("out")
    assert "(5 with 'wt', 4 with 'ko', 1 with 'WT')" in run(None)


def test_a_condition_that_differs_only_between_animals_is_a_covariate():
    table_of_maps(ANIMALS.rename(columns={"genotype": "condition"}), 3 * IS_KO)
    run({"group": {"formula": "1 + condition", "contrasts": {"c": "main(condition)"}}})
    assert group("contrast-effect_test-c").mean() == pytest.approx(-3, abs=0.15)


def test_missing_pieces_stop_the_run_unless_they_are_allowed():
    rows = each_animal_with("session", ["day1", "day2"]).astype({"age": object})
    rows.loc[rows.subject == "07", "age"] = "n/a"
    values = table_of_maps(rows, 1 + 2 * (rows.session == "day2"))
    model = recipe("missing")
    with pytest.raises(InputError, match=r"'05' has no session 'day2'.*allow_missing"):
        run(model | {"group": {}})
    said = run(model)
    assert "'07' was left out" in said and "'05' was left out" in said
    used = np.delete(values[1::2] - values[::2], [2, 4, 6], axis=0)
    name = "contrast-effect_paired-change_test-mean"
    np.testing.assert_allclose(group(name), used.mean(axis=0), rtol=1e-5)
    assert (count(name), count("contrast-effect_test-mean")) == (7, 8)
    assert "The analysis excluded sub-03 and sub-05_ses-day2." in report()
    assert "05 and 07 from effect (paired)" in report()


@pytest.mark.parametrize("item", ["sub-11", "sub-01_run-3", "subject-01", "sub-01_", ""])
def test_an_exclusion_that_names_nothing_is_refused(item):
    table_of_maps(ANIMALS, np.ones(10))
    with pytest.raises(InputError, match="no run is named by"):
        run({"inputs": {"exclude": [item]}})


@pytest.mark.long
def test_an_animal_that_lacks_a_condition_is_left_out_of_that_contrast_alone():
    bids(FOUR, EVENTS + "105\t2\tmiss\n")
    put(f"{stem('04')}_events.tsv", EVENTS)
    assert "subject '04' was left out of contrast 'miss'" in analyse().warnings
    assert [count(f"task-x_contrast-{name}_test-mean") for name in ("a", "miss")] == [4, 3]
    assert not list(Path("out/sub-04").glob("*miss*"))
    for subject in ("02", "03"):
        put(f"{stem(subject)}_events.tsv", EVENTS)
    assert "contrast 'miss' stops at the subject level" in analyse().warnings
    assert not list(Path("out/group").glob("*miss*"))


def test_a_condition_that_only_the_fit_finds_missing_is_left_out_too():
    bids(FOUR, EVENTS + "105\t2\tmiss\n")
    for subject in FOUR:
        flags = (TIMES > 104) & (subject == "04")
        save_table(f"{stem(subject)}_desc-confounds_timeseries.tsv", {"bad": flags.astype(int)})
    found = analyse(first={"censor_columns": ["bad"]}, inference={"correction": "max_t"})
    assert "subject '04' was left out of the group" in found.warnings
    assert count("task-x_contrast-miss_test-mean") == 3
    assert support.fusiglm("verify", "out").status == 0


def recording(path, amplitudes, seed):
    """Write a run and its events, in which each condition has its amplitude in percent."""
    names = np.resize(list(amplitudes), 6)
    events = pd.DataFrame({"onset": np.arange(8, 110, 17), "duration": 5, "trial_type": names})
    design = fusiglm.make_first_level_design_matrix(TIMES, events, HRF)
    signal = 100 + design[list(amplitudes)].to_numpy() @ list(amplitudes.values())
    noise = np.random.default_rng(seed).normal(0, 0.3, (4, 3, 1, 240))
    save_image(f"{path}_pwd.nii.gz", signal + noise, 0.5)
    put(f"{path}_events.tsv", events.to_csv(sep="\t", index=False))


@pytest.mark.long
def test_a_contrast_spans_tasks_also_where_their_conditions_share_a_name():
    for seed, subject in enumerate(FOUR[:3]):
        start = f"s/sub-{subject}/fusi/sub-{subject}_task-"
        recording(start + "auditory", {"tone": 3, "start": 2}, seed)
        recording(start + "visual", {"light": 1, "start": 2.5}, seed + 10)
    run(FIRST | recipe("across"), "s")
    assert group("contrast-toneVsLight_test-mean").mean() == pytest.approx(2, abs=0.1)
    assert group("contrast-sameName_test-mean").mean() == pytest.approx(-0.5, abs=0.1)
    run(FIRST | {"contrasts": {"tone": "tone", "light": "light"}}, "s")
    assert not list(Path("out").rglob("*toneVsLight*"))
    with pytest.raises(InputError, match=r"no run has the condition 'visual\.tone'"):
        run(FIRST | {"contrasts": {"d": "visual.tone - auditory.start"}}, "s")


def test_one_stimulus_per_run_needs_no_warning_unless_an_animal_differs():
    for seed, subject in enumerate(FOUR[:3]):
        recording(f"{stem(subject)}_run-1", {"tone": 3}, seed)
        recording(f"{stem(subject)}_run-2", {"light": 1}, seed + 10)
    model = FIRST | {"contrasts": {"tone": "tone", "d": "tone - light"}}
    assert run(model, "s") == ""
    assert group("task-x_contrast-tone_test-mean").mean() == pytest.approx(3, abs=0.1)
    assert "For d, whose conditions were in different runs" in report()
    recording(f"{stem('02')}_run-3", {"toen": 3}, 20)
    assert "sub-02_task-x_run-3 was left out of the contrast" in run(model, "s")


@pytest.mark.parametrize("entity", ["run", "ses"])
def test_a_contrast_spans_runs_and_sessions_as_it_does_in_python(entity):
    paths = [
        f"s/sub-01/ses-{n}/fusi/sub-01_ses-{n}_task-x"
        if entity == "ses"
        else f"{stem('01')}_run-{n}"
        for n in (1, 2, 3)
    ]
    for seed, amplitudes in enumerate([{"tone": 3}, {"light": 1}, {"tone": 2}]):
        recording(paths[seed], amplitudes, seed)
    contrasts = {"d": "tone - light", "any": ["tone", "light"]}
    assert "left out" not in run(FIRST | {"contrasts": contrasts}, "s")
    runs = [fusiglm.load_recording(f"{path}_pwd.nii.gz") for path in paths]
    events = [pd.read_csv(f"{path}_events.tsv", sep="\t") for path in paths]
    python = fusiglm.FirstLevelModel(HRF, noise_model="ols", signal_scaling="percent").fit(
        runs, events
    )
    each = {
        (n, k): python.compute_contrast(n, output_type=k)
        for n in ("tone", "light")
        for k in ("effect", "variance")
    }
    effect = each["tone", "effect"] - each["light", "effect"]
    t = effect / np.sqrt(each["tone", "variance"] + each["light", "variance"])
    f = sum(each[n, "effect"] ** 2 / each[n, "variance"] for n in ("tone", "light")) / 2
    assert float(effect.mean()) == pytest.approx(1.5, abs=0.1)
    for name, kind, expected in (("d", "t", t), ("any", "F", f)):
        np.testing.assert_allclose(
            python.compute_contrast(contrasts[name], output_type="statistic"), expected
        )
        published = fusiglm.load_map(
            f"out/sub-01/sub-01_task-x_contrast-{name}_stat-{kind}_statmap.nii.gz"
        )
        np.testing.assert_allclose(published, expected, rtol=1e-4)


def test_a_contrast_with_no_map_anywhere_is_an_error():
    recording(f"{stem('01')}_acq-a", {"tone": 3}, 0)
    recording(f"{stem('01')}_acq-b", {"light": 3}, 1)
    with pytest.raises(InputError, match="d: it would have no map"):
        run(FIRST | {"contrasts": {"tone": "tone", "light": "light", "d": "tone - light"}}, "s")


def test_an_f_contrast_reaches_the_group_if_there_are_animals_enough():
    for seed, subject in enumerate(FOUR):
        recording(stem(subject), {"a": 1, "b": 2, "c": 4}, seed)
    contrasts = {"differ": ["b - a", "c - a"], "wide": ["a", "b", "c", "constant"]}
    model = FIRST | {"contrasts": contrasts, "inference": {"correction": "max_t"}}
    assert "contrast 'wide' stops at the subject level" in run(model, "s")
    assert np.median(group("task-x_contrast-differ_test-mean", "p")) < 0.01


def test_masks_of_maps_may_be_each_animals_own():
    values = table_of_maps(ANIMALS[:3], [1, 2, 3])
    mask, model = np.ones((5, 4, 1)), {"inputs": {"mask": "mask{subject}.nii"}}
    mask[0] = np.nan
    for subject in ANIMALS.subject[:3]:
        save_image(f"mask{subject}.nii", mask)
    run(model)
    made = voxels(support.one("out/group", "*stat-effect_statmap.nii.gz"))
    np.testing.assert_allclose(made, mask * values.mean(axis=0), rtol=1e-6)
    save_image("mask03.nii", mask[::-1])
    run(model)
    made = voxels(support.one("out/group", "*stat-effect_statmap.nii.gz"))
    np.testing.assert_allclose(made, mask * mask[::-1] * values.mean(axis=0), rtol=1e-6)
