"""Files that each format version wrote, from simulated data, must keep giving the same results."""

from pathlib import Path

import numpy as np
import pytest

from fusiglm import FirstLevelModel, load_map, load_recording
from fusiglm.interfaces import (
    AverageTimeCourses,
    CombineFixedEffects,
    ComputeContrast,
    ExtractRegions,
    PoolHRFs,
    ThresholdMap,
)
from fusiglm.io.stored.contrast import load_contrast
from fusiglm.io.stored.motion import load_motion
from fusiglm.io.stored.record import load_record
from fusiglm.io.stored.responses import load_hrf, load_notes
from fusiglm.io.studies.model_file import load_model

from support import fusiglm, one, read_tsv, record, voxels


def holding(name):
    """Run a test on the folder of each version that has such a file."""
    folders = sorted(
        each for each in Path(__file__).parent.glob("[0-9]*") if (each / name).exists()
    )
    assert folders
    return pytest.mark.parametrize("stored", folders, ids=lambda folder: folder.name)


@holding("contrast.nc")
def test_fits_and_contrasts_open(stored, tmp_path):
    expected = read_tsv(stored / "zscores.tsv")
    for name, zscores in expected.items():
        step = ComputeContrast(
            fit_file=stored / f"fit-{name}.nc",
            contrast="intercept" if name == "mixed" else ["a", "b"],
        )
        np.testing.assert_allclose(
            voxels(step.run(tmp_path).outputs.zscore_file).ravel(), zscores, atol=1e-5
        )
    combined = CombineFixedEffects(contrast_files=[stored / "contrast.nc"]).run(tmp_path).outputs
    np.testing.assert_allclose(voxels(combined.zscore_file).ravel(), expected["auto"], atol=1e-5)


@holding("groups")
def test_group_fits_and_contrasts_across_runs_open(stored, tmp_path):
    folder = stored / "groups"
    expected = read_tsv(folder / "zscores.tsv")
    steps = [
        ("variances", ComputeContrast(fit_file=folder / "fit-variances.nc", contrast="main(g)")),
        ("repeated", ComputeContrast(fit_file=folder / "fit-repeated.nc", contrast="main(g)")),
        ("spanned", CombineFixedEffects(contrast_files=sorted(folder.glob("piece-*.nc")))),
        ("spanned", CombineFixedEffects(contrast_files=[folder / "spanned.nc"])),
    ]
    for name, step in steps:
        found = voxels(step.run(tmp_path).outputs.zscore_file).ravel()
        np.testing.assert_allclose(found, expected[name], atol=1e-4)


@holding("template")
def test_contrasts_and_fits_on_a_template_open(stored, tmp_path):
    folder = stored / "template"
    steps = {
        "animal": CombineFixedEffects(contrast_files=[folder / "contrast.nc"]),
        "group": ComputeContrast(fit_file=folder / "fit.nc", contrast="intercept"),
    }
    for name, expected in read_tsv(folder / "zscores.tsv").items():
        found = voxels(steps[name].run(tmp_path).outputs.zscore_file).ravel()
        np.testing.assert_allclose(found, expected, atol=1e-5)


@holding("readouts")
def test_time_courses_seeds_and_correlations_open(stored, tmp_path):
    folder = stored / "readouts"
    expected = read_tsv(folder / "expected.tsv")
    courses = AverageTimeCourses(course_files=folder / "timecourses.nc").run(tmp_path).outputs
    np.testing.assert_allclose(voxels(courses.ci_low_file)[..., 4].ravel(), expected.ci_low, 1e-5)
    for name in ("a", "seed_1"):
        found = ComputeContrast(fit_file=folder / "fit.nc", contrast=name).run(tmp_path).outputs
        np.testing.assert_allclose(voxels(found.correlation_file).ravel(), expected[name], 1e-5)


@holding("hrf.json")
def test_learned_hrfs_and_their_designs_keep_their_allowance(stored):
    hrf, notes = load_hrf(stored / "hrf.tsv"), load_notes(stored / "design.tsv", None)
    assert hrf.selection.to_json() == notes.selection.to_json()
    assert hrf.selection.search == load_contrast(stored / "contrast.nc").estimate.search
    events = read_tsv(stored / "events.tsv")
    assert notes.stimuli["a"].onset.tolist() == pytest.approx(
        events.onset[events.trial_type == "a"]
    )


@holding("folder/provenance.json")
def test_a_record_of_several_runs_opens_whole(stored):
    content = record(stored / "folder")
    found = load_record(stored / "folder")
    assert found.to_json() == content
    assert [part.workflow for part in found.parts] == ["w", None, None]
    assert [bool(part.current) for part in found.parts] == [True, True, False]


@holding("provenance.json")
def test_records_and_model_files_open(stored, tmp_path):
    assert load_model(stored / "model.toml").contrasts == {"any": ["a", "b"]}
    done = fusiglm("rerun", stored, tmp_path / "new", "--study", stored / "study" / "runs.tsv")
    assert "maps and tables" in done.text
    assert "changed input" not in done.text
    found = voxels(one(tmp_path, "new/sub-1/*any_stat-z_statmap.nii.gz")).ravel()
    # A repeat is a new fit, so it gives what today's "auto" does with the recorded settings.
    model = FirstLevelModel("spm", noise_model="auto", signal_scaling="percent")
    model.fit(load_recording(stored / "study/run.nii.gz"), read_tsv(stored / "study/events.tsv"))
    np.testing.assert_allclose(
        found, model.compute_contrast(["a", "b"]).T.values.ravel(), atol=1e-4
    )


@holding("heights")
def test_heights_and_the_evidence_on_a_shared_hrf_open(stored, tmp_path):
    folder = stored / "heights"
    expected = read_tsv(folder / "expected.tsv")

    def last_column(step, output):
        return read_tsv(getattr(step.run(tmp_path).outputs, output)).iloc[:, -1]

    steps = [
        ("z", ComputeContrast(fit_file=folder / "fit.nc", contrast="a - b")),
        ("z", CombineFixedEffects(contrast_files=[folder / "contrast.nc"])),
        ("group_z", ComputeContrast(fit_file=folder / "fit-group.nc", contrast="intercept")),
    ]
    for name, step in steps:
        np.testing.assert_allclose(last_column(step, "zscore_file"), expected[name], atol=1e-5)
    timing = ComputeContrast(fit_file=folder / "fit.nc", contrast="a_time_to_peak")
    np.testing.assert_allclose(last_column(timing, "effect_file"), expected.seconds, atol=1e-5)
    table = ThresholdMap(contrast_file=folder / "contrast-group.nc").run(tmp_path).outputs
    np.testing.assert_allclose(read_tsv(table.clusters_file).hedges_g, expected.g)
    assert load_contrast(folder / "contrast.nc").measure == "height"

    hrf = load_hrf(folder / "hrf.tsv").table
    peak = hrf.times[hrf.values.argmax()]
    kernel = load_notes(folder / "design.tsv", None).kernel
    assert kernel.time_to_peak == pytest.approx(peak, abs=0.01)
    pooled = PoolHRFs(evidence_files=sorted(folder.glob("evidence-*.nc"))).run(tmp_path).outputs
    again = read_tsv(pooled.hrf_file)
    assert again.time[again.hrf.idxmax()] == pytest.approx(peak, rel=0.2)


@holding("motion")
def test_a_runs_motion_opens_and_still_corrects_it(stored, tmp_path):
    folder = stored / "motion"
    motion = load_motion(folder / "motion.tsv")
    # The brain was put 0.08 mm deeper in frames 10 to 14.
    deeper = 0.08 * np.isin(np.arange(30), range(10, 15))
    np.testing.assert_allclose(motion.parts[0].parameters[:, 1], deeper, atol=0.004)
    np.testing.assert_allclose(motion.signals["motion_size"], deeper, atol=0.004)
    files = {"in_file": "run.nii.gz", "motion_file": "motion.tsv", "regions_file": "labels.nii.gz"}
    step = ExtractRegions(**{name: folder / file for name, file in files.items()})
    trace = read_tsv(step.run(tmp_path).outputs.traces_file).iloc[:, 1]
    np.testing.assert_allclose(trace, trace.median(), rtol=0.04)


@holding("edges")
def test_the_matrices_of_an_animal_and_a_group_open(stored, tmp_path):
    folder = stored / "edges"
    expected = read_tsv(folder / "expected.tsv")
    group = ComputeContrast(fit_file=folder / "fit-group.nc", contrast="intercept").run(tmp_path)
    for path, column, truth in [
        (folder / "contrast.nc", "effect", expected.effect),
        (group.outputs.contrast_file, "t", expected.group_t),
    ]:
        table = read_tsv(ThresholdMap(contrast_file=path).run(tmp_path).outputs.clusters_file)
        assert table[["region_a", "region_b"]].equals(expected[["region_a", "region_b"]])
        np.testing.assert_allclose(table[column], truth, rtol=1e-5)
    assert load_map(folder / "effect.tsv").loc["b", "a"] == pytest.approx(expected.effect[0])
