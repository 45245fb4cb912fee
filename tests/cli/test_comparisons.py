"""Whole studies under a shared HRF and heights, of simulated region traces."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from fusiglm import InputError
from fusiglm.interfaces import (
    BuildDesign,
    ComputeContrast,
    EstimateHRF,
    FitFirstLevel,
    FitSecondLevel,
    PoolHRFs,
)
from fusiglm.workflows import run_study

import compared
import small_study
from compared import response
from support import fusiglm, one, read_tsv, record, results, save_image, save_table, spawn

FIRST = {"hrf_model": "shared", "effect": "height"}


def study(folder, responses, duration=5, size=0.3, table=None, **columns):
    """Each run's first four of six regions respond as given, in percent."""
    random, names = np.random.default_rng(0), []
    for number, (x, own) in enumerate(
        np.broadcast(np.array([*responses, None], object)[:-1], size)
    ):
        values = 100 + compared.animal(x, np.ones(4), own, random, 2)
        traces = pd.DataFrame(values).add_prefix("r").assign(time=compared.TIMES)
        names.append(save_table(folder / f"{number}.tsv", traces))
    events = save_table(
        folder / "events.tsv", compared.events(duration) if table is None else table
    )
    subjects = [f"m{number}" for number in range(len(names))]
    rows = {"subject": subjects, "recording": names, "events": events} | columns
    return save_table(folder / "runs.tsv", rows)


def run(source, out, model=None, **options):
    """Return the warnings."""
    notices = run_study(source, out, model, nprocs=1, **options).notices
    return " ".join(notice["text"] for notice in notices if notice["level"] == "warning")


def effects(out, pattern="sub-*/*contrast-a_regions.tsv"):
    return np.array([read_tsv(path).effect[:4] for path in sorted(out.glob(pattern))])


@pytest.fixture(scope="module")
def genotypes(tmp_path_factory):
    """The knockouts are slower by 0.5 s, and three times as noisy, but as high."""
    folder = tmp_path_factory.mktemp("genotypes")
    responses = [response(1, peak) for peak in [1.0] * 4 + [1.5] * 4]
    source = study(folder, responses, 1, [0.15] * 4 + [0.45] * 4, genotype=["wt"] * 4 + ["ko"] * 4)
    return source, folder / "out", run(source, folder / "out")


def test_by_default_a_slower_genotype_is_as_high_and_its_delay_is_tested(genotypes):
    _, out, warnings = genotypes
    assert not warnings
    np.testing.assert_allclose(effects(out).reshape(2, -1).mean(axis=1), 1, atol=0.07)
    delay = read_tsv(one(out, "group/contrast-aTimeToPeak_test-wtVsKo_regions.tsv"))[:4]
    assert delay.effect.mean() == pytest.approx(-0.5, abs=0.1)
    assert (delay.p < 0.05).all()
    assert set(delay.direction) == {"wt - ko"}


def test_sidecars_and_the_report_say_what_is_measured(genotypes):
    out = genotypes[1]
    sidecar = json.loads(one(out, "group/contrast-a_test-wtVsKo_stat-effect*.json").read_text())
    assert (sidecar["EffectMeasure"], sidecar["Direction"]) == ("height", "wt - ko")
    timing = one(out, "sub-m0/*aTimeToPeak_stat-effect*.json")
    assert json.loads(timing.read_text())["Units"] == "s"
    summary, _, rest = (out / "report.html").read_text().partition("<h2>Group")
    assert "contrast-aTimeToPeak_test-wtVsKo" in summary
    assert "contrast-aTimeToPeak_test-mean" not in summary
    assert "a: wtVsKo (wt - ko)" in rest
    for text in ("Shared by 8 animals", "learned from 8 animals", "height of the fitted response"):
        assert text in rest
    assert (
        "height (percent" in one(out, "group/contrast-a_test-wtVsKo*animals_figure.svg").read_text()
    )


def test_hedges_g_is_the_textbooks(genotypes):
    out = genotypes[1]
    table = read_tsv(one(out, "group/contrast-a_test-wtVsKo_regions.tsv"))
    wt, ko = np.split(effects(out), 2)
    t = stats.ttest_ind(wt, ko).statistic
    # Hedges (1981) tabulates the factor for six degrees of freedom as 0.86863.
    np.testing.assert_allclose(table.hedges_g[:4], 0.86863 * t * np.sqrt(1 / 2), atol=1e-4)
    for limit, tail in ((table.g_ci_low, 0.975), (table.g_ci_high, 0.025)):
        shift = optimize.brentq(lambda nc, tail=tail: stats.nct.cdf(t[0], 6, nc) - tail, -7, 7)
        assert limit[0] == pytest.approx(shift * np.sqrt(1 / 2), abs=1e-3)


@pytest.mark.long
def test_plateaus_of_those_genotypes_get_a_warning(genotypes, tmp_path):
    model = {"first_level": {"hrf_model": "auto"}, "group": {"formula": "1 + genotype"}}
    assert "the animals that are compared differ in the shape" in run(
        genotypes[0], tmp_path / "o", model
    )


def test_a_frozen_hrf_gives_the_same_maps_and_spares_the_other_animals(genotypes, tmp_path):
    source, out, _ = genotypes
    for ending in ("tsv", "json"):
        shutil.copy(out / "group" / f"hrf.{ending}", tmp_path)
    model = {"first_level": FIRST | {"hrf_model": {"file": str(tmp_path / "hrf.tsv")}}}
    run(source, tmp_path / "frozen", model, participants=["m1"])
    name = "sub-m1/sub-m1_contrast-a_regions.tsv"
    assert (tmp_path / "frozen" / name).read_bytes() == (out / name).read_bytes()


@pytest.mark.long
def test_one_job_for_each_subject_gives_the_same_maps(tmp_path):
    source = study(tmp_path, [response(5, peak) for peak in (1.0, 1.5, 2.0)])
    whole, parts, model = tmp_path / "whole", tmp_path / "parts", tmp_path / "model.toml"
    model.write_text('[first_level]\nhrf_model = "shared"\neffect = "height"\ndrop_first = 1\n')
    run(source, whole, model)
    run(source, parts, model, participants=["m0"], work_dir=tmp_path / "apart")
    assert [path.name for path in parts.glob("sub-*")] == ["sub-m0"]
    assert fusiglm("rerun", parts, tmp_path / "again").status == 0
    command = ("run", source, parts, "--model", model, "--nprocs", "1", "--participant-label")
    jobs = [spawn(*command, subject) for subject in ("m1", "m2")]
    assert [job.wait() for job in jobs] == [0, 0]
    run(source, parts, model, level="group")
    assert results(parts) == results(whole)
    assert record(parts)["kept"] == []
    assert fusiglm("verify", parts).status == 0

    save_table(source, read_tsv(source)[:2])
    with pytest.raises(InputError, match="first level of subject 'm0', 'm1' is missing, or older"):
        run(source, parts, model, level="group")


@pytest.mark.long
def test_regions_beside_voxels_are_repeated_with_the_regions_timing_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = small_study.table(["01", "02"])
    labels = save_image("labels.nii", np.repeat([1, 2], 21).reshape(7, 6, 1).astype("i2"))
    run(
        source, "out", {"inputs": {"regions": str(labels), "analyse": "both"}, "first_level": FIRST}
    )
    assert all("seg-regions" in path.name for path in tmp_path.glob("out/*/*TimeToPeak*"))
    assert one(tmp_path, "out/group/*aTimeToPeak*regions.tsv").exists()
    assert fusiglm("rerun", "out", "again").status == 0


def sessions(tmp_path, responses, labels, **columns):
    count = len(responses) // len(labels)
    subjects = np.repeat([f"m{number}" for number in range(count)], len(labels))
    return study(tmp_path, responses, subject=subjects, session=labels * count, **columns)


@pytest.mark.long
def test_a_drug_that_only_delays_the_response(tmp_path):
    source = sessions(tmp_path, [response(5, 1.0), response(5, 2.0)] * 5, ["saline", "drug"])
    model = {"first_level": FIRST, "session_contrasts": {"d": "drug - saline"}}
    assert not run(source, tmp_path / "out", model)
    height, delay = (
        read_tsv(one(tmp_path / "out", f"group/contrast-{name}_paired-d_test-mean_regions.tsv"))[:4]
        for name in ("a", "aTimeToPeak")
    )
    assert height.effect.mean() == pytest.approx(0, abs=0.06)
    assert delay.effect.mean() == pytest.approx(1, abs=0.15)
    assert set(delay.direction) == {"drug - saline"}
    model["first_level"] = {"hrf_model": "auto"}
    assert "sessions that are compared differ" in run(source, tmp_path / "plateaus", model)


@pytest.mark.long
def test_the_slope_over_doses_is_that_of_least_squares(tmp_path):
    doses = [0, 2.5, 10] * 3 + [0, 5, 5]
    responses = [(1 + 0.1 * dose) * response(5, 1.5) for dose in doses]
    source = sessions(tmp_path, responses, ["x", "y", "z"], dose=doses)
    model = {"first_level": FIRST, "session_contrasts": {"trend": "slope()"}}
    with pytest.raises(InputError, match=r"slope\(\) needs a number.*'x'.*session_column"):
        run(source, tmp_path / "out", model)
    run(source, tmp_path / "out", model | {"fixed_effects": {"session_column": "dose"}})
    each = effects(tmp_path / "out", "sub-*/ses-*/*contrast-a_stat-effect*.tsv").reshape(4, 3, 4)
    slopes = effects(tmp_path / "out", "sub-*/*contrast-a_paired-trend_regions.tsv")
    expected = [
        np.polyfit(x, y, 1)[0] for x, y in zip(np.reshape(doses, (4, 3)), each, strict=True)
    ]
    np.testing.assert_allclose(slopes, expected, atol=1e-5)
    assert slopes.mean() == pytest.approx(0.1, abs=0.015)
    sidecar = one(tmp_path / "out", "group/contrast-a_paired-trend*effect*.json")
    assert json.loads(sidecar.read_text())["Units"] == "percent signal change per dose"


def test_the_nodes_pool_as_a_study_does_and_refuse_to_mix_measures(genotypes, tmp_path):
    source, out, _ = genotypes
    runs, folders = read_tsv(source), (tmp_path / str(number) for number in range(99))

    def outputs(step):
        (folder := next(folders)).mkdir()
        return step.run(folder).outputs

    evidence = [
        outputs(
            EstimateHRF(
                in_files=[path],
                events_files=[runs.events[0]],
                low_cutoff="auto",
                signal_scaling="percent",
            )
        ).evidence_file
        for path in runs.recording
    ]
    hrf = outputs(PoolHRFs(evidence_files=evidence)).hrf_file
    pd.testing.assert_frame_equal(read_tsv(hrf), read_tsv(out / "group" / "hrf.tsv"))
    path = runs.recording[0]
    design = outputs(BuildDesign(in_file=path, events_file=runs.events[0], hrf_file=hrf))
    fit = outputs(
        FitFirstLevel(in_file=path, design_file=design.design_file, signal_scaling="percent")
    )
    plateau = outputs(ComputeContrast(fit_file=fit.fit_file, contrast="a")).contrast_file
    for kind in ("contrast.nc", "stat-effect_statmap.tsv"):
        heights = [one(out, f"sub-m{n}/*contrast-a_{kind}") for n in (1, 2)]
        with pytest.raises(InputError, match="heights and others are not"):
            outputs(FitSecondLevel(in_files=[plateau, *heights], strict=False))
