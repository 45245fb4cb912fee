"""Studies of animals that move, from their files to the report."""

import json
import shutil
from pathlib import Path

import moved
import numpy as np
import pandas as pd
import pytest
from moved import labelled, measured, tissue, vessels, write_study
from scipy import ndimage

import fusiglm
from fusiglm import InputError
from fusiglm.interfaces import CorrectMotion, ExtractRegions
from fusiglm.workflows import init_first_level_wf, init_study_wf, run_study, run_workflow

import support
from support import one, read_tsv, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
SHAPE, N = (1, 30, 32), 400
EVENTS, SHORT = moved.trials(N), moved.trials(160)
MOVING = {
    "hrf_model": moved.HRF,
    "motion": "auto",
    "movement_confounds": True,
    "censor_bursts": True,
}


def run(first=MOVING, **options):
    sections = {
        key: options.pop(key)
        for key in ("inputs", "group", "session_contrasts", "time_courses")
        if key in options
    }
    model = first and {"first_level": first, "outputs": {"run_maps": False}, **sections}
    result = run_study("runs.tsv", "out", model, nprocs=1, **options)
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def cluttered_animal(random, starts, lengths, size):
    frames = tissue(
        vessels(SHAPE), N, random, [(moved.response(N, EVENTS), 4 * moved.patch(SHAPE))]
    )
    level = moved.during(N, starts, lengths, size * random.lognormal(0, 0.5, len(starts)))
    return moved.with_clutter(measured(frames, random, 2.0), level, random)


ANIMALS = {
    "shifts": lambda random: moved.jolting_animal(random, EVENTS, N),
    "uneven shifts": lambda random: moved.jolting_animal(random, EVENTS, N, uneven=0.4),
    "running": lambda random: cluttered_animal(
        random, EVENTS.onset[::2] + 0.5, random.uniform(3, 7), 0.08
    ),
    "bursts": lambda random: cluttered_animal(random, random.uniform(0, 200, 8), 1.0, 0.2),
}


@pytest.mark.parametrize(
    "kind",
    [
        kind if kind == "uneven shifts" else pytest.param(kind, marks=pytest.mark.long)
        for kind in ANIMALS
    ],
)
def test_with_no_model_the_map_is_of_the_response_alone(kind):
    random, inside = np.random.default_rng(0), moved.patch(SHAPE).T
    write_study([ANIMALS[kind](random) for _ in range(8)], EVENTS)
    run(None)
    found = np.nan_to_num(voxels(one("out/group", "*thresholded*.nii.gz"))) != 0
    assert found[inside].mean() > 0.9
    assert found[~ndimage.binary_dilation(inside, iterations=2)].mean() < 0.01
    height = 4 * moved.response(N, EVENTS).max()
    assert voxels(one("out/group", "*effect_statmap.nii.gz"))[inside].mean() == pytest.approx(
        height, rel=0.12
    )
    assert json.loads(Path("out/group/hrf.json").read_text())["TimeToPeak"] == pytest.approx(
        1.5, abs=0.3
    )


def brief_animal(seed, jolt=0.0, flashes=0, effect=5.0):
    random, shape = np.random.default_rng(seed), (1, 22, 24)
    frames = tissue(vessels(shape), 160, random, [(moved.response(160, SHORT), effect)], slow=1.0)
    frames = moved.shifted(frames, moved.during(160, [3, 25, 47, 70], 3, jolt))
    level = 2.0 * np.isin(np.arange(160), np.arange(flashes) * 4 + 16)
    return moved.with_clutter(measured(frames, random, 1.0), level, random)


def test_quality_is_published_and_drawn_and_every_reader_gets_corrected_frames():
    labels = np.zeros((24, 22, 1), np.int16)
    labels[8:10, 8:10] = 1
    regions = save_image("labels.nii", labels, affine=np.diag([*moved.SPACING[::-1], 1]))
    write_study(
        [brief_animal(0), brief_animal(1, jolt=1.0, flashes=8)], SHORT.assign(trial_type="<a&>")
    )
    run(inputs={"regions": str(regions), "analyse": "both"}, time_courses={})
    table = read_tsv("out/quality.tsv")
    assert table.subject.tolist() == ["m0", "m1"]
    assert table.motion.tolist() == ["still", "corrected"]
    assert table.censored.tolist() == [0, 0.05]
    np.testing.assert_allclose(table.displacement, [0, 0.08], atol=0.005)
    spread = np.hypot(np.sqrt(2), 5 * moved.response(160, SHORT).std())
    assert table.tsnr[0] == pytest.approx(101 / spread, rel=0.1)
    motion = read_tsv("out/sub-m1/sub-m1_desc-motion_timeseries.tsv")
    np.testing.assert_allclose(
        motion.trans_y, moved.during(160, [3, 25, 47, 70], 3, 0.08), atol=0.005
    )
    trace = read_tsv(one("out/sub-m1", "*desc-regions_timeseries.tsv")).iloc[:, 1]
    assert trace[motion.trans_y > 0.04].median() == pytest.approx(trace.median(), rel=0.05)
    page = Path("out/report.html").read_text()
    assert page.index("Run quality") < page.index("<h2>Subjects")
    assert page.count("and carpet plot") == 4
    assert "It was corrected in the 1 of 2 runs that clearly moved" in page


def test_a_still_study_has_the_results_that_it_has_without_any_of_this():
    write_study([brief_animal(0), brief_animal(1)], SHORT)
    assert not run()
    before = voxels(one("out/group", "*effect_statmap.nii.gz"))
    run({"hrf_model": moved.HRF})
    np.testing.assert_array_equal(voxels(one("out/group", "*effect_statmap.nii.gz")), before)
    assert read_tsv("out/quality.tsv").motion.isna().all()


def restless_study():
    """The second run of m1, and the only run of m3, have many flashes and a false effect."""
    runs = [
        brief_animal(n, flashes=20 * (n in (2, 4)), effect=20 if n in (2, 4) else 5)
        for n in range(5)
    ]
    write_study(runs, SHORT, subject=["m0", "m1", "m1", "m2", "m3"], run=[1, 1, 2, 1, 1])
    return {"inputs": {"exclude_if": {"censored": 0.1}}}


def assert_the_restless_are_left_out(out="out"):
    assert np.nanmean(voxels(one(f"{out}/group", "*effect_statmap.nii.gz"))) == pytest.approx(
        5, rel=0.15
    )
    assert read_tsv(f"{out}/quality.tsv").excluded.fillna("").tolist() == [
        "",
        "",
        "censored above 0.1",
        "",
        "censored above 0.1",
    ]
    methods = "censored above 0.1, which applied to 2 of 5 (sub m1, run 2; sub m3, run 1)"
    assert methods in Path(out, "report.html").read_text()


def test_exclude_if_leaves_runs_out_and_says_so_also_in_a_rerun():
    rule = restless_study()
    assert "went by the last run's measures" in run(**rule, dry_run=True)
    assert not Path("out_work").exists()
    assert "sub-m3_run-1 was left out by exclude_if" in run(**rule)
    assert_the_restless_are_left_out()
    assert not list(Path("out/sub-m3").glob("*statmap*"))
    run(**rule)
    assert support.ran("out") == []
    assert support.fusiglm("verify", "out").status == 0
    again = support.fusiglm("rerun", "out", "again")
    assert again.status == 0, again.text
    assert_the_restless_are_left_out("again")
    with pytest.raises(InputError, match="leaves no run: each has tsnr below 900"):
        run(inputs={"exclude_if": {"tsnr": 900}})


@pytest.mark.long
@pytest.mark.parametrize("hrf_model", [moved.HRF, "shared"])
def test_exclude_if_holds_for_each_animals_job_and_for_the_builder(hrf_model):
    rule, first = restless_study(), MOVING | {"hrf_model": hrf_model}
    for subject in ("m0", "m1", "m2", "m3"):
        run(first, **rule, level="first", participants=[subject])
    shutil.rmtree("out_work")
    run(first, **rule, level="group")
    assert_the_restless_are_left_out()
    assert not support.out_of_date("out")
    run_workflow(init_study_wf("runs.tsv", {"first_level": first, **rule}), "built", nprocs=1)
    assert_the_restless_are_left_out("built")


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"censord": 0.2}, "Did you mean 'censored'"),
        ({"censored": 25}, "such as 0.25"),
        ({"displacement": 1}, "not measured"),
    ],
)
def test_limits_that_cannot_work_are_refused(limits, message):
    write_study([brief_animal(0)], SHORT)
    with pytest.raises(InputError, match=message):
        run({"hrf_model": moved.HRF}, inputs={"exclude_if": limits})


def test_groups_that_differ_in_movement_are_warned_of_and_others_not():
    jolts = [0.2, 0.25, 0.3, 0.6, 0.7, 0.8]
    columns = {"genotype": 3 * ["wt"] + 3 * ["ko"], "sex": list("fmffmf"), "cage": list("abbaab")}
    write_study([brief_animal(n, jolt) for n, jolt in enumerate(jolts)], SHORT, **columns)
    group = {"formula": "1 + genotype + cage", "contrasts": {"mean": "mean()"}}
    said = run(MOVING | {"noise_model": "ols"}, group=group)
    assert "animals move more with genotype 'ko' than with 'wt'" in said
    assert "with cage" not in said


def test_a_wheel_that_follows_the_task_is_named_until_it_is_in_the_model():
    fine = np.arange(0, 81, 0.1)
    speed = 8.0 * ((fine > SHORT.onset[0]) & (fine < SHORT.onset[0] + 5))
    write_study(
        [brief_animal(0)], SHORT, confounds=save_table("w.tsv", {"time": fine, "speed": speed})
    )
    assert "name it in movement_columns" in run()
    assert "movement_columns" not in run(MOVING | {"movement_columns": ["speed"]})
    assert "motion_speed_after_3s" in read_tsv(one("out/sub-m0", "*design.tsv"))
    assert read_tsv("out/quality.tsv").task_correlation[0] > 0.4


def test_a_quality_table_of_the_users_own_is_kept():
    write_study([brief_animal(0)], SHORT)
    Path("out").mkdir()
    Path("out/quality.tsv").write_text("mine")
    assert "is your own file" in run({"hrf_model": moved.HRF})
    assert Path("out/quality.tsv").read_text() == "mine"


def test_the_node_the_builder_and_the_estimator_agree():
    frames = brief_animal(0, jolt=0.6)
    write_study([frames], SHORT)
    made = CorrectMotion(in_file="r0.nii").run().outputs
    still, table = fusiglm.correct_motion(fusiglm.load_recording("r0.nii"))
    written = fusiglm.load_recording(made.out_file)
    np.testing.assert_array_equal(written, still)
    np.testing.assert_array_equal(written.time, still.time)
    pd.testing.assert_frame_equal(read_tsv(made.motion_file), table)
    save_image(
        "labels.nii", np.ones((24, 22, 1), np.int16), affine=np.diag([*moved.SPACING[::-1], 1])
    )
    with pytest.raises(InputError, match="corrected already"):
        ExtractRegions(
            in_file=made.out_file, motion_file=made.motion_file, regions_file="labels.nii"
        ).run()

    first = MOVING | {"censor_bursts": False}
    workflow = init_first_level_wf({"first_level": first, "contrasts": {"a": "a"}})
    workflow.inputs.inputnode.in_files = [str(Path("r0.nii").absolute())]
    workflow.inputs.inputnode.events_files = [str(Path("ev.tsv").absolute())]
    run_workflow(workflow, "out", nprocs=1)
    model = fusiglm.FirstLevelModel(
        moved.HRF,
        noise_model="auto",
        signal_scaling="percent",
        motion="auto",
        movement_confounds=True,
    ).fit(labelled(frames), SHORT)
    built = voxels("out/sub-01/sub-01_contrast-a_stat-z_statmap.nii.gz").T
    np.testing.assert_allclose(built, model.compute_contrast("a"), atol=0.02)
    assert read_tsv("out/quality.tsv").motion.tolist() == ["corrected"]


def test_the_node_keeps_the_clocks_of_a_sweep():
    sweep = labelled(np.concatenate([brief_animal(0, 0.6), brief_animal(1, 0.3)], axis=1))
    sweep = sweep.assign_coords(slice_time=(("time", "z"), sweep.time.values[:, None] + [0, 0.2]))
    sweep.rename("pwd").to_netcdf("sweep.nc", engine="h5netcdf")
    written = fusiglm.load_recording(CorrectMotion(in_file="sweep.nc").run().outputs.out_file)
    np.testing.assert_array_equal(written, fusiglm.correct_motion(sweep)[0])
    np.testing.assert_array_equal(written.slice_time, sweep.slice_time)
