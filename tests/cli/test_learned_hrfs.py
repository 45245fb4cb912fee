"""Studies whose HRFs are learned, or given as tables."""

import json
import shutil
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest

import fusiglm as package
from fusiglm.workflows import init_first_level_wf, run_workflow

from support import (
    analyse,
    fusiglm,
    one,
    ran,
    read_tsv,
    record,
    results,
    save_image,
    save_table,
    voxels,
)

SMALL = {"n_subjects": 3, "n_frames": 300, "shape": (12, 14)}
PER_ANIMAL = """
first_level = { hrf_model = "auto", noise_model = "auto", low_cutoff = "auto" }
outputs = { run_maps = false }
"""


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """A simulated study in which each animal has its own HRF, and learns it."""
    folder = tmp_path_factory.mktemp("learned")
    study = package.simulate_study(folder / "study", hrf_between_sd=0.5, shared_noise=0.3, **SMALL)
    text = analyse(study.path, folder / "out", PER_ANIMAL)
    return SimpleNamespace(study=study.path, out=folder / "out", text=text, truth=study.truth)


def test_auto_learns_each_animals_response(learned):
    assert "warning" not in learned.text
    truth = read_tsv(learned.study / "derivatives" / "truth_hrf.tsv").groupby("subject").first()
    for subject, peak in truth.time_to_peak.items():
        stem = learned.out / subject / f"{subject}_task-whisker"
        table = read_tsv(f"{stem}_hrf.tsv")
        assert table.time[table.hrf.idxmax()] == pytest.approx(peak, rel=0.15)
        seconds = voxels(f"{stem}_desc-timeToPeak_diagnostic.nii.gz").T
        assert np.nanmedian(seconds[learned.truth["left"]]) == pytest.approx(peak, rel=0.15)
    effect = voxels(one(learned.out, "group/*left_test-mean_stat-effect*.gz")).T
    assert effect[learned.truth["left"]].mean() == pytest.approx(8, abs=2)
    page = (learned.out / "report.html").read_text()
    assert page.index("The learned HRFs") < page.index("<h2>Subjects")
    assert "learned from the animal" in page
    assert page.count("&#9632;") == 3


@pytest.mark.long
def test_no_model_is_the_model_that_init_prints_also_one_subject_at_a_time(learned, tmp_path):
    printed = fusiglm("init", learned.study).text
    assert 'signal_scaling = "percent"' in printed
    done = fusiglm("run", learned.study, tmp_path / "bare")
    assert (done.status, "warning" in done.text) == (0, False)
    for label in ("01", "02", "03"):
        analyse(learned.study, tmp_path / "out", printed, "--participant-label", label)
    analyse(learned.study, tmp_path / "out", printed, "--level", "group")
    assert results(tmp_path / "out") == results(tmp_path / "bare")


@pytest.mark.long
def test_a_change_to_one_animal_reruns_no_other_and_the_record_repeats(learned, tmp_path):
    study = shutil.copytree(learned.study, tmp_path / "study")
    shutil.copytree(f"{learned.out}_work", tmp_path / "out_work")
    events = one(study, "sub-02/fusi/*run-01_events.tsv")
    save_table(events, read_tsv(events)[1:])
    analyse(study, tmp_path / "out", PER_ANIMAL)
    assert {name[:6] for name in ran(tmp_path / "out")} == {"sub-02", "group_"}
    assert fusiglm("verify", tmp_path / "out").status == 0
    assert "are identical" in fusiglm("rerun", tmp_path / "out", tmp_path / "again").text


def test_an_animal_without_a_response_is_named_and_stays_in_the_group(learned, tmp_path):
    study = shutil.copytree(learned.study, tmp_path / "study")
    quiet = package.simulate_study(tmp_path / "quiet", effect=0, between_sd=0, **SMALL)
    shutil.copytree(quiet.path / "sub-03", study / "sub-03", dirs_exist_ok=True)
    model = '[inputs]\nregions = "study/derivatives/truth_dseg.nii.gz"\n'
    model += '[first_level]\nhrf_model = "auto"\ncensor_bursts = true\n'
    (line,) = [
        line for line in analyse(study, tmp_path / "out", model).splitlines() if "nothing" in line
    ]
    assert "sub-03" in line
    assert not json.loads(one(tmp_path, "out/sub-03/*_hrf.json").read_text())["Responds"]
    assert len(read_tsv(one(tmp_path, "out/group/*left_design.tsv"))) == 3
    assert "In 1 of 3 cases no response" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.long
def test_each_animal_can_have_a_table_that_moves_with_the_study(learned, tmp_path):
    study = shutil.copytree(learned.study, tmp_path / "study")
    for path in learned.out.glob("sub-*/*_hrf.tsv"):
        shutil.copy(path, study / "code" / f"{path.name[:6]}.tsv")
    model = study / "code" / "model.toml"
    model.write_text('[first_level]\nhrf_model = { file = "sub-{subject}.tsv" }')
    analyse(study, tmp_path / "out", model)
    for path in tmp_path.glob("out/sub-*/*design.tsv"):
        assert path.read_bytes() == (learned.out / path.relative_to(tmp_path / "out")).read_bytes()
    assert str(study / "code" / "sub-02.tsv") in record(tmp_path / "out")["inputs"]
    moved = study.rename(tmp_path / "moved")
    assert (
        "identical" in fusiglm("rerun", tmp_path / "out", tmp_path / "new", "--study", moved).text
    )
    (moved / "code" / "sub-02.tsv").write_text("time\thrf\n0\t0\n2000\t1\n")
    text = analyse(moved, tmp_path / "bad", moved / "code" / "model.toml", "--dry-run", status=2)
    assert "sub-02.tsv: the HRF lasts until 2000 s" in text


def test_the_builder_of_one_subject_learns_the_same_response(learned, tmp_path):
    model = {"first_level": {"hrf_model": "auto"}, "contrasts": {"left": "left"}}
    model["outputs"] = {"run_maps": False}
    workflow = init_first_level_wf(model, 2)
    workflow.inputs.inputnode.in_files = sorted(learned.study.glob("sub-01/fusi/*.nii.gz"))
    workflow.inputs.inputnode.events_files = sorted(learned.study.glob("sub-01/fusi/*.tsv"))
    run_workflow(workflow, tmp_path / "out", nprocs=1)
    for ending in ("_hrf.tsv", "contrast-left_stat-z_statmap.nii.gz"):
        ours, studys = (
            sorted(out.glob(f"sub-01/*{ending}")) for out in (tmp_path / "out", learned.out)
        )
        assert [path.read_bytes() for path in ours] == [path.read_bytes() for path in studys] != []


def test_a_centred_run_among_raw_ones_is_not_answered_with_no_scaling_alone(fresh):
    path = fresh.file("02", "01", "pwd.nii.gz")
    values = voxels(path)
    save_image(path, values - values.mean(axis=3, keepdims=True), 0.4, nibabel.load(path).affine)
    done = fusiglm("run", fresh.study, fresh.out)
    assert (done.status, "Prepare all runs in the same way" in done.text) == (2, True)
