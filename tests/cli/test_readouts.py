"""Time courses, single trials, correlations and seeds, through the command and the builders."""

import json
import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from nipype import Node
from scipy import integrate

from fusiglm import FirstLevelModel, FusiglmWarning, load_map, load_recording
from fusiglm.interfaces import AverageTimeCourses, BuildDesign, EstimateTimeCourse
from fusiglm.workflows import init_first_level_wf, run_workflow

import locked
from null_noise import noise
from support import AFFINE, analyse, fusiglm, one, read_tsv, results, save_image, save_table, voxels

FIRST = '[first_level]\nhrf_model = { name = "gamma", peak_delay = 2.0, dispersion = 0.5 }\n'
COURSES = FIRST + 'conditions = ["a"]\nnoise_model = "ols"\n'
ATLAS = '[inputs]\nregions = "labels.nii"\nregion_names = "names.tsv"\n'
SIZES = {"ko": 2.0, "wt": 1.0}
LEFT = np.repeat([True, False], 3)[:, None, None] & np.ones((6, 5, 1), bool)


def write_run(stem, seed, rate, size):
    """Write a run whose left half responds, and has a slow signal in common."""
    random, count = np.random.default_rng(seed), int(200 * rate)
    events = locked.events("jittered", 200, random).assign(trial_type="a", note="=1+1")
    change = size * locked.signal(events, np.arange(count) / rate) + 0.3 * noise(
        "ar", rate, count, 1, random
    )
    values = (
        100
        + LEFT[..., None] * (change - change.mean())[:, 0]
        + 0.3 * random.normal(size=(6, 5, 1, count))
    )
    save_image(f"{stem}.nii", values, 1 / rate)
    return {"recording": f"{stem}.nii", "events": save_table(f"{stem}.tsv", events)}


def write_study():
    rows = [
        {
            "subject": n,
            "run": run,
            "genotype": level,
            **write_run(f"r{n}{run}", 2 * n + run, rate, SIZES[level]),
        }
        for n, level in enumerate(["ko", "wt"] * 3)
        for run, rate in ((1, 2.0), (2, 3.0))[: 1 + (n < 2)]
    ]
    save_image("labels.nii", np.where(LEFT, 1.0, 2.0))
    save_table("names.tsv", {"index": [1, 2], "name": ["$left$", "right"]})
    return save_table("runs.tsv", rows)


@pytest.fixture
def study(empty_folder):
    return write_study()


def assert_near(curve, truth):
    assert np.sqrt(np.mean((curve - truth) ** 2)) < 0.1 * np.max(truth)


def assert_true_curves(rows, sizes):
    truth = locked.response("a", rows.delay) * sizes
    assert_near(rows.effect, truth)
    assert np.mean((rows.ci_low < truth) & (truth < rows.ci_high)) > 0.8


def svg_text(path):
    return " ".join(ET.parse(path).getroot().itertext())


def test_a_group_of_voxels_has_images_by_level_and_the_curves_of_its_clusters(study):
    model = (
        COURSES + '[time_courses]\n[group]\nformula = "1 + genotype"\ncontrasts = { m = "mean()" }'
    )
    analyse(study, "out", model)
    for level, size in SIZES.items():
        image = nibabel.load(f"out/group/condition-a_level-{level}_stat-effect_timecourse.nii.gz")
        delays = image.header["toffset"] + image.header["pixdim"][4] * np.arange(image.shape[3])
        curves = image.get_fdata()
        assert_near(curves[LEFT].mean(0), size * locked.response("a", delays))
        assert np.abs(curves[~LEFT].mean(0)).max() < 0.1 * size
    table = read_tsv("out/group/desc-clusters_timecourses.tsv").query("cluster == 1")
    assert_true_curves(table, table.genotype.map(SIZES))
    assert np.array_equal(voxels(one(Path("out"), "group/*dseg.nii.gz")) == 1, LEFT)
    features = read_tsv("out/group/desc-clusters_features.tsv").query("cluster == 1")
    peak = locked.response("a", np.linspace(0, 10, 100)).max()
    np.testing.assert_allclose(features.peak, peak * features.genotype.map(SIZES), rtol=0.2)
    each = read_tsv("out/group/desc-clusters_animalTimecourses.tsv").query(
        "cluster == 1 and delay >= 0"
    )
    areas = each.groupby("subject").effect.apply(integrate.trapezoid, dx=0.5)
    np.testing.assert_allclose(features.area, areas[features.subject], rtol=1e-4)
    assert "descriptive" in Path("out/report.html").read_text()
    assert "descriptive" in Path("out/group/desc-clusters_timecourses.json").read_text()
    figures = {
        path.name.split("desc-")[1]: svg_text(path) for path in Path("out/group").glob("*.svg")
    }
    assert "time from the onset" in figures["timeCourses_figure.svg"]
    assert ("mm" in figures["map_figure.svg"], "ko" in figures["animals_figure.svg"]) == (
        True,
        True,
    )
    whole = results("out")
    analyse(study, "split", model, "--level", "first")
    shutil.rmtree("split_work")
    analyse(study, "split", model, "--level", "group")
    assert results("split") == whole
    assert fusiglm("verify", "split").status == 0


def test_regions_have_tables_for_each_animal_and_by_session(study):
    rows = read_tsv(study).query("run == 1")
    paired = rows.assign(subject=rows.subject // 2, session=rows.subject % 3).rename(
        columns={"genotype": "condition"}
    )
    model = '[fixed_effects]\nsession_column = "condition"\n[session_contrasts]\nd = "ko - wt"\n'
    analyse(
        save_table("paired.tsv", paired),
        "out",
        ATLAS + COURSES + model + "[time_courses]\nwindow = [-4, 12]",
    )
    table = read_tsv("out/group/timecourses.tsv")
    assert (table.n_subjects.unique().tolist(), table.delay.diff()[1]) == ([3], pytest.approx(0.2))
    assert_true_curves(table, table.condition_.map(SIZES) * (table.region == "$left$"))
    own = read_tsv("out/sub-0/sub-0_session-ko_timecourses.tsv")
    listed = read_tsv("out/group/animalTimecourses.tsv").query(
        "subject == 0 and condition_ == 'ko'"
    )
    np.testing.assert_array_equal(own.effect, listed.effect)
    peaks = (
        read_tsv("out/group/features.tsv").query("region == '$left$'").groupby("condition_").peak
    )
    assert peaks.min()["ko"] > 1.5 * peaks.max()["wt"]
    assert "$left$" in svg_text("out/group/contrast-a_test-mean_desc-timeCourses_figure.svg")


def test_curves_are_carried_to_a_template(study):
    rows = []
    for number, shift in enumerate([0, 1, 2]):
        files = write_run(f"t{number}", number, 2.0, 1.0)
        values = voxels(files["recording"])
        save_image(files["recording"], np.roll(values, shift, axis=0), 0.5)
        matrix = np.eye(4)
        matrix[:3, 3] = shift * AFFINE[:3, 0]
        np.savetxt(f"x{number}.txt", matrix)
        rows.append({"subject": number, "transform": f"x{number}.txt", **files})
    model = (
        '[inputs]\ntemplate = "labels.nii"\n'
        + COURSES
        + "[time_courses]\n[inference]\nalpha = 0.01\ncorrection = 'none'"
    )
    analyse(save_table("placed.tsv", rows), "out", model)
    curves = voxels("out/group/condition-a_stat-effect_timecourse.nii.gz")[:, 0, 0]
    np.testing.assert_allclose(
        curves[:, 16], [*[locked.response("a", 3.0)] * 3, 0, np.nan, np.nan], atol=0.4
    )
    assert_true_curves(read_tsv("out/group/desc-clusters_timecourses.tsv").query("cluster == 1"), 1)


def test_a_cluster_across_slices_with_their_own_clocks_keeps_its_size(empty_folder):
    # The run ends within the response, and for one slice sooner than for the other.
    events = pd.DataFrame({"onset": [180.0], "duration": 30.0, "trial_type": "a"})
    each = [locked.signal(events, np.arange(200.0) + delay)[:, 0] for delay in (0, 0.9)]
    jitter = 0.01 * np.random.default_rng(0).normal(size=(3, 3, 2, 200))
    save_image("swept.nii", 100 + np.array(each) + jitter, 1.0)
    Path("swept.json").write_text('{"RepetitionTime": 1.0, "SliceTiming": [0, 0.9]}')
    design = BuildDesign(
        in_file="swept.nii",
        events_file=save_table("e.tsv", events),
        hrf_model="none",
        drift_model="none",
    )
    step = EstimateTimeCourse(in_file="swept.nii", design_file=design.run().outputs.design_file)
    step.inputs.cluster_files = save_image("labels.nii", np.ones((3, 3, 2)))
    rows = read_tsv(step.run().outputs.table_file).dropna(subset="effect")
    assert rows.delay.max() > 17
    np.testing.assert_allclose(rows.effect, locked.response("a", rows.delay, 30.0), atol=0.1)


def test_a_cluster_is_not_smoothed_into_its_neighbour(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = pd.DataFrame({"onset": [30.0, 90.0, 150.0], "duration": 5.0, "trial_type": "a"})
    labels = np.repeat([1.0, 2.0], 6).reshape(4, 3, 1)
    signal = locked.signal(events, np.arange(200.0))[:, 0] * np.where(labels == 1, 1, -1)[..., None]
    jitter = 0.01 * np.random.default_rng(0).normal(size=signal.shape)
    save_image("run.nii", 100 + signal + jitter, 1.0)
    design = BuildDesign(
        in_file="run.nii", events_file=save_table("e.tsv", events), hrf_model="none"
    )
    step = EstimateTimeCourse(in_file="run.nii", design_file=design.run().outputs.design_file)
    step.inputs.trait_set(cluster_files=save_image("labels.nii", labels), smoothing_fwhm=0.5)
    rows = read_tsv(step.run().outputs.table_file).query("cluster == 1")
    np.testing.assert_allclose(rows.effect, locked.response("a", rows.delay, 5.0), atol=0.15)


def test_a_run_without_the_chosen_conditions_has_no_part_in_the_curves(study):
    save_table("r02.tsv", read_tsv("r02.tsv").assign(trial_type="other"))
    analyse(save_table("two.tsv", read_tsv(study)[:2]), "out", ATLAS + COURSES + "[time_courses]")
    assert_true_curves(read_tsv("out/sub-0/sub-0_timecourses.tsv").query("region != 'right'"), 2)


@pytest.mark.parametrize("size", [0, 1])
def test_one_animal_has_the_curves_of_its_own_clusters_if_any(study, size):
    table = save_table("one.tsv", [{"subject": 1, **write_run("alone", 0, 2.0, size)}])
    model = "[time_courses]\n[inference]\nalpha = 1e-12"
    analyse(table, "out", COURSES.replace("ols", "auto") + model)
    found = read_tsv("out/sub-1/sub-1_desc-clusters_timecourses.tsv")
    assert (len(found), "descriptive" in Path("out/report.html").read_text()) == (61 * size, size)


def test_nodes_builder_and_estimator_give_the_same(study):
    first = {
        "hrf_model": "mouse",
        "noise_model": "ar1",
        "signal_scaling": "percent",
        "single_trials": True,
    }
    model = FirstLevelModel(**first, smoothing_fwhm=0.3, time_courses=True)
    with pytest.warns(FusiglmWarning):
        model.fit(
            [load_recording(f"r0{n}.nii") for n in (1, 2)], [read_tsv(f"r0{n}.tsv") for n in (1, 2)]
        )
    sections = {"first_level": first | {"smoothing_fwhm": 0.3}, "contrasts": {"a": "a"}}
    workflow = init_first_level_wf(sections | {"time_courses": {}})
    workflow.inputs.inputnode.in_files = [Path(f"r0{n}.nii").absolute() for n in (1, 2)]
    workflow.inputs.inputnode.events_files = [Path(f"r0{n}.tsv").absolute() for n in (1, 2)]
    run_workflow(workflow, "out", nprocs=1)
    image = AverageTimeCourses(course_files="out/sub-01/sub-01_timecourses.nc").run().outputs
    np.testing.assert_allclose(
        voxels(image.ci_low_file).T, model.time_courses_.ci_low[0], atol=1e-5
    )
    trials = [voxels(f"out/sub-01/sub-01_run-0{n}_stat-effect_trials.nii.gz").T for n in (1, 2)]
    np.testing.assert_allclose(np.vstack(trials), model.trial_effects_, atol=1e-5)
    assert set(read_tsv("out/sub-01/sub-01_run-01_trials.tsv").note) == {"'=1+1"}
    r_map = load_map("out/sub-01/sub-01_contrast-a_stat-r_statmap.nii.gz")
    np.testing.assert_allclose(r_map, model.compute_contrast("a", None, "correlation"), atol=1e-6)


def test_a_node_needs_only_a_run_and_its_design(study):
    design = BuildDesign(in_file="r11.nii", events_file="r11.tsv", hrf_model="fir").run().outputs
    step = EstimateTimeCourse(
        in_file="r11.nii", design_file=design.design_file, window=[-2, 8], step=1
    )
    curve = voxels(Node(step, "courses", base_dir=".").run().outputs.effect_file)[LEFT].mean(0)
    np.testing.assert_allclose(curve, locked.response("a", np.arange(-2, 9)), atol=0.4)


SEEDS = ATLAS + 'analyse = "voxels"\n[first_level]\nseeds = ["$left$"]\n'


def test_seeds_need_no_events_and_reach_the_group_as_fishers_z(study):
    rows = read_tsv(study).query("run == 1").drop(columns="events")
    assert "warning" not in analyse(
        save_table("rest.tsv", rows), "out", SEEDS + "drift_model = 'none'"
    )
    each = []
    for path in rows.recording:
        values = voxels(path)
        each.append(np.corrcoef(values[LEFT].mean(0), values.reshape(30, -1))[0, 1:])
    effect = one(Path("out"), "group/*stat-effect_statmap.nii.gz")
    np.testing.assert_allclose(voxels(effect).ravel(), np.arctanh(each).mean(0), atol=1e-4)
    assert (
        json.loads(one(Path("out"), "group/*effect_statmap.json").read_text())["Units"]
        == "Fisher's z"
    )
    report = Path("out/report.html").read_text()
    assert ("of each seed" in report, "haemodynamic" in report) == (True, False)


def test_rest_and_task_are_analysed_together_and_an_animal_may_lack_a_seed(study):
    rows = (
        read_tsv(study).query("run == 1 and subject < 3").assign(task="stim", regions="labels.nii")
    )
    rows.loc[rows.subject == 0, "regions"] = str(save_image("few.nii", 2.0 * ~LEFT))
    rest = rows.assign(
        task="rest", events="", recording=[shutil.copy(p, f"x{p}") for p in rows.recording]
    )
    said = analyse(save_table("both.tsv", pd.concat([rows, rest])), "out", SEEDS)
    assert "subject '0' was left out of the group: the run has no map of 'seed_$left$'" in said
    found = sorted(path.name.split("_test")[0] for path in Path("out/group").glob("*clusters.tsv"))
    assert found == [
        "task-rest_contrast-seedLeft",
        "task-stim_contrast-a",
        "task-stim_contrast-seedLeft",
    ]


def test_a_seed_is_compared_between_tasks(study):
    rows = read_tsv(study).query("run == 1").drop(columns="events")
    both = rows.assign(subject=rows.subject // 2, task=rows.genotype)
    model = SEEDS + '[contrasts]\nd = "`ko.seed_$left$` - `wt.seed_$left$`"'
    analyse(save_table("both.tsv", both), "out", model)
    name = "out/group/{}_test-mean_stat-effect_statmap.nii.gz"
    ko, wt = (voxels(name.format(f"task-{task}_contrast-seedLeft")) for task in SIZES)
    np.testing.assert_allclose(voxels(name.format("contrast-d")), ko - wt, atol=1e-5)


def test_signs_in_names_keep_conditions_and_levels_apart(study):
    rows = read_tsv(study).query("run == 1").replace({"ko": "-/-", "wt": "+/+"})
    for number, path in enumerate(rows.events):
        events = read_tsv(path).assign(duration=2.0 + 10 * (number == 0))
        save_table(path, events.assign(trial_type=np.resize(["CS+", "CS-"], len(events))))
    model = FIRST + 'noise_model = "ols"\n[contrasts]\np = "`CS+`"\n'
    model += '[time_courses]\n[group]\nformula = "genotype"'
    assert "differ in duration" in analyse(save_table("signs.tsv", rows), "out", model)
    name = "out/group/condition-CSMinus_level-plusPlus_stat-effect_timecourse"
    about = json.loads(Path(f"{name}.json").read_text())
    assert (about["Conditions"], about["Levels"]) == (["CS-"], [{"genotype": "+/+"}])
    assert voxels(f"{name}.nii.gz").shape[3] == 71


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (SEEDS.replace("$left$", "$lef$"), "Did you mean '$left$'?"),
        (FIRST + "seeds = 'x'", "[inputs] regions"),
        (SEEDS + "[contrasts]\nd = '`seed_$left$` - a'", "on its own"),
        (FIRST + "[time_courses]\nwindow = [-5000, 25000]", "longer than the run"),
        ("[first_level]\nhrf_model = 'fir'\nsingle_trials = true", "one shape"),
    ],
)
def test_slips_are_refused_before_anything_runs(study, model, text):
    assert text in analyse(study, "out", model, "--dry-run", status=2)
