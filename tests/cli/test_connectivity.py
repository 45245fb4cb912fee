"""Resting studies from their files to the edges, with known correlations."""

import json
import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import resting
from resting import NAMES, correlated, edges, save_traces
from scipy import signal, stats

import fusiglm
from fusiglm import InputError
from fusiglm.interfaces import CombineFixedEffects, EstimateConnectivity, ThresholdMap
from fusiglm.workflows import init_first_level_wf, init_group_wf, run_study, run_workflow

import support
from small_study import put
from support import one, read_tsv, save_image, save_table, voxels

pytestmark = pytest.mark.usefixtures("empty_folder")
GROUP = {
    "formula": "1 + genotype",
    "variance_groups": "genotype",
    "contrasts": {"mean": "mean()", "ko": "mean(genotype=ko) - mean(genotype=wt)"},
}
DRUG = {"session_contrasts": {"drug": "drug - vehicle"}}


def analyse(study="runs.tsv", dry_run=False, **sections):
    result = run_study(study, "out", {"connectivity": {}} | sections, nprocs=1, dry_run=dry_run)
    return " ".join(notice["text"] for notice in result.notices if notice["level"] == "warning")


def table(pattern):
    return read_tsv(one("out", pattern)).set_index(["region_a", "region_b"])


def significant(pattern):
    return table(pattern).query("significant == 1").effect.to_dict()


def images(*runs, step=0.5, **columns):
    """Write `(frames, stripes)` runs as images in which each stripe has 2 by 3 voxels."""
    random, names = np.random.default_rng(0), []
    for number, values in enumerate(runs):
        frames = values.T.repeat(2, axis=0)[:, None, None].repeat(3, axis=1)
        frames = 100 + frames + 0.05 * random.standard_normal(frames.shape)
        names.append(save_image(f"r{number}.nii", frames.astype("f"), step))
    rows = {"subject": [f"m{number}" for number in range(len(runs))], "recording": names}
    return save_table("runs.tsv", rows | columns)


def stripes(*labels):
    values = np.repeat(labels, 2)[:, None, None].repeat(3, axis=1).astype("i2")
    return str(save_image("labels.nii", values))


def test_the_manuals_recipe_finds_the_genotypes_edge_and_the_drugs():
    page = (support.ROOT / "docs" / "connectivity.md").read_text("utf-8")
    model = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    runs = read_tsv(resting.study())
    images(*(read_tsv(name)[NAMES].to_numpy() - 100 for name in runs.recording))
    save_table("runs.tsv", runs.assign(recording=read_tsv("runs.tsv").recording))
    stripes(*range(1, 7))
    Path("labels.nii").rename(model["inputs"]["regions"])
    save_table(model["inputs"]["region_names"], {"index": range(1, 7), "name": NAMES})
    assert analyse(**model) == ""
    z = np.arctanh
    assert significant("group/*ty_test-koVsWt_edges.tsv") == {
        ("S1-L", "S1-R"): pytest.approx(z(0.2) - z(0.7), abs=0.12)
    }
    assert significant("group/*paired-drug_test-mean_edges.tsv") == {
        ("V1-L", "V1-R"): pytest.approx(z(0.1) - z(0.7), abs=0.12)
    }
    assert significant("group/*paired-drug_test-koVsWt_edges.tsv") == {}
    for kind in ("map", "animals"):
        figure = ElementTree.parse(one("out", f"group/*ty_test-koVsWt_desc-{kind}_figure.svg"))
        assert "S1-L" in "".join(figure.getroot().itertext())
    assert "1 of 15 edges (0 positive, 1 negative)" in Path("out/report.html").read_text("utf-8")


def test_the_tables_are_those_of_numpy_and_scipy_and_can_be_a_study_of_maps():
    runs = read_tsv(resting.study(6, ["a"], 300))
    analyse(first_level={"drift_model": "none"})
    each = [np.corrcoef(read_tsv(name)[NAMES].T) for name in runs.recording]
    square = read_tsv(one("out", "sub-m2/*stat-r_statmap.tsv")).set_index("region_a")
    assert list(square) == list(square.index) == NAMES
    np.testing.assert_allclose(square.fillna(1), each[2], atol=1e-6)
    np.testing.assert_allclose(table("sub-m2/*_edges.tsv").r, edges(each[2]), atol=1e-10)
    expected = stats.ttest_1samp(np.arctanh(list(map(edges, each))), 0)
    found = table("group/*_edges.tsv")
    np.testing.assert_allclose(found.t, expected.statistic)
    np.testing.assert_allclose(found.p_corrected, stats.false_discovery_control(expected.pvalue))
    for source in ("group/*_edges.tsv", "group/*stat-effect_statmap.tsv"):
        drawn = fusiglm.plotting.plot_matrix(one("out", source)).images[0].get_array()
        assert drawn[3, 0] == pytest.approx(found.effect["S1-L", "S1-R"])
    paths = sorted(Path("out").glob("sub-*/*stat-effect_statmap.tsv"))
    run_study(save_table("maps.tsv", {"subject": runs.subject, "effect": paths}), "again", nprocs=1)
    np.testing.assert_allclose(read_tsv(one("again", "group/*_edges.tsv")).t, found.t, rtol=1e-4)


def test_missing_regions_sessions_and_another_order_take_the_usual_path():
    runs = read_tsv(resting.study(8, n_frames=400))
    save_table("m0_drug.tsv", read_tsv("m0_drug.tsv")[["time", *NAMES[::-1]]])
    for name in runs.recording[2:4]:
        save_table(name, read_tsv(name).drop(columns="TH-R"))
    save_table("runs.tsv", runs[:-1])
    group = GROUP | {"allow_missing": True, "min_coverage": 0.7, "method": "mixed"}
    assert "'m7' was left out" in analyse(group=group, **DRUG)
    assert set(table("sub-m0/*paired-drug_edges.tsv").effect.idxmin()) == {"V1-L", "V1-R"}
    coverage = fusiglm.load_map(one("out", "group/*drug_desc-coverage_diagnostic.tsv"))
    assert (coverage.loc["S1-L", "TH-R"], coverage.loc["S1-L", "TH-L"]) == (6, 7)
    mean = fusiglm.load_map(one("out", "group/*ty_test-mean_stat-effect_statmap.tsv"))
    assert mean.loc["TH-L", "TH-R"] == pytest.approx(np.arctanh(0.7), abs=0.12)


def test_permutation_finds_a_connected_set_of_edges():
    random, star = np.random.default_rng(0), {(0, n): 0.4 for n in (1, 2, 3)}
    names = [save_traces(f"{n}.tsv", 100 + correlated(random, star)) for n in range(9)]
    save_table("runs.tsv", {"subject": range(9), "recording": names})
    analyse(inference={"correction": "cluster_mass", "min_cluster_size": 2})
    found = table("group/*_edges.tsv").query("significant == 1")
    assert found.cluster.to_dict() == {("S1-L", name): 1 for name in NAMES[1:4]}
    np.testing.assert_allclose(found.p_corrected, 2 / 2**9)


def test_phases_give_each_matrix_and_its_change_beside_their_effects():
    random, names = np.random.default_rng(0), []
    for number in range(6):
        before, after = (correlated(random, {(0, 1): r}, n_frames=800) for r in (0.7, 0.0))
        after += 10 * (1 - np.exp(-np.arange(800) / 120))[:, None]
        names.append(save_traces(f"{number}.tsv", 100 + np.vstack([before, after])))
    events = put("events.tsv", "onset\tduration\ttrial_type\n400\t400\tdrug\n")
    save_table("runs.tsv", {"subject": range(6), "recording": names, "events": events})
    analyse(first_level={"hrf_model": "phases"}, inference={"correction": "cluster_mass"})
    first = np.eye(1, 15)[0] * np.arctanh(0.7)
    for name, truth in {"Baseline": first, "Drug": 0 * first, "DrugChange": -first}.items():
        found = table(f"group/contrast-connectivity{name}_test-mean_edges.tsv")
        np.testing.assert_allclose(found.effect, truth, atol=0.15)
    assert set(found.direction) == {"drug - baseline"}
    rise = read_tsv("out/group/contrast-drug_test-mean_regions.tsv").effect
    np.testing.assert_allclose(rise, 8.5, atol=0.5)


@pytest.mark.parametrize("unit", ["voxels", "both"])
def test_a_task_is_taken_out_of_the_matrix_and_is_still_fitted(unit):
    events, random = support.blocks(300, ("a",)), np.random.default_rng(0)
    task = fusiglm.make_first_level_design_matrix(np.arange(600) / 2, events, "spm")[["a"]].values
    runs = [correlated(random, {(0, 1): 0.5}, 3) + 8 * task for _ in range(3)]
    images(*runs, events=save_table("events.tsv", events))
    inputs = {"regions": stripes(1, 2, 3), "analyse": unit}
    analyse(first_level={"hrf_model": "spm"}, inputs=inputs, time_courses={})
    np.testing.assert_allclose(table("group/*_edges.tsv").effect, [0.55, 0, 0], atol=0.15)
    effects = voxels("out/group/contrast-a_test-mean_stat-effect_statmap.nii.gz")
    assert effects.mean() == pytest.approx(8, rel=0.1)
    assert bool(list(Path("out").glob("group/*mean_regions.tsv"))) == (unit == "both")


def test_the_report_shows_edges_that_follow_movement():
    random, rows = np.random.default_rng(0), []
    for number in range(9):
        values = correlated(random, {}) + number / 6 * correlated(random, {}, 1)
        flags = save_table(f"c{number}.tsv", {"bad": 1 * (np.arange(600) < 10 * number)})
        rows.append([number, save_traces(f"{number}.tsv", 100 + values), flags])
    save_table("runs.tsv", pd.DataFrame(rows, columns=["subject", "recording", "confounds"]))
    analyse(first_level={"censor_columns": ["bad"]})
    means = [table(f"sub-{number}/*_edges.tsv").effect.mean() for number in range(9)]
    expected = stats.pearsonr(range(9), means)
    report = Path("out/report.html").read_text("utf-8")
    assert f"r = {expected.statistic:.2f} (p = {expected.pvalue:.2g})" in report
    assert one("out", "group/*desc-movement_figure.svg").stat().st_size


def test_a_matrix_is_drawn_by_hemisphere_and_hierarchy():
    rows = "1\tS1\t8\n2\tVPM\t9\n3\tV1\t8\n4\tLGN\t9\n8\tCTX\tn/a\n9\tTH\tn/a\n"
    names = [f"{name}-{side}" for name in ("S1", "VPM", "V1", "LGN") for side in "RL"]
    run = resting.traces(correlated(np.random.default_rng(0), {(0, 1): 0.8}, 8), names=names)
    found = fusiglm.estimate_connectivity(run)
    hierarchy = put("names.tsv", f"index\tname\tparent\n{rows}")
    ax = fusiglm.plotting.plot_matrix(found, found["pvalue"] < 1e-6, region_names=hierarchy)
    drawn = [f"{name}-{side}" for side in "LR" for name in ("S1", "V1", "VPM", "LGN")]
    assert [label.get_text() for label in ax.get_yticklabels()] == drawn
    assert [t.get_text().strip() for t in ax.texts] == [
        "left CTX",
        "left TH",
        "right CTX",
        "right TH",
    ]
    assert np.argwhere(np.triu(~ax.images[0].get_array().mask)).tolist() == [[0, 4]]


@pytest.mark.parametrize("labels", [(1, 2), (1, 0)])
def test_a_seed_is_correlated_within_the_band_and_passband_says_that_it_is_idle(labels):
    random = np.random.default_rng(0)
    sections = signal.butter(4, (0.01, 0.1), "band", fs=4, output="sos")
    slow = signal.sosfiltfilt(sections, random.standard_normal(4800))
    images(slow[:, None] / slow.std() + 2 * random.standard_normal((4800, 2)), step=0.25)
    inputs = {"regions": stripes(*labels), "analyse": "voxels"}
    first = {"seeds": ["1"], "passband": [0.01, 0.1]}
    said = analyse(inputs=inputs, first_level=first, connectivity={"band": [0.01, 0.1]})
    assert "passband has no effect on seeds" in said
    # The band holds 4.5% of each stripe's noise, whose variance is 4.
    found = voxels(one("out", "sub-m0/*seed1_stat-r_statmap.nii.gz"))[2:]
    assert found.mean() == pytest.approx(1 / 1.18, abs=0.04)


@pytest.mark.parametrize("merged", [{"merge_regions": ["CTX", "S1"]}, {}])
def test_a_seed_keeps_a_part_that_is_a_seed_too(merged):
    images(np.random.default_rng(0).standard_normal((2000, 3)))
    names = put("n.tsv", "index\tname\tparent\n1\tS1\t9\n2\tV1\t9\n3\tTH\tn/a\n9\tCTX\tn/a\n")
    inputs = {"regions": stripes(1, 2, 3), "region_names": names} | merged
    first = {"seeds": ["CTX", "S1"]}
    analyse(inputs=inputs | {"analyse": "voxels"}, first_level=first, connectivity=None)
    for seed, truth in {"CTX": [0.5**0.5, 0.5**0.5, 0], "S1": [1, 0, 0]}.items():
        found = voxels(one("out", f"sub-m0/*seed{seed}_stat-r_statmap.nii.gz"))
        np.testing.assert_allclose(found[::2, 0, 0], truth, atol=0.07)
    if merged:
        assert "'CTX' is without its parts 'S1'" in analyse(
            dry_run=True, inputs=inputs, first_level=first
        )


@pytest.mark.parametrize(
    ("first", "warning"),
    [
        ({"compcor": 3}, "the networks themselves"),
        ({"passband": [0.01, 0.1]}, "passband has no effect"),
        (
            {"smoothing_fwhm": 0.3, "noise_model": "ols"},
            "'smoothing_fwhm', 'noise_model' had no effect",
        ),
    ],
)
def test_a_dry_run_warns_of_settings_that_harm_or_are_idle(first, warning):
    images(correlated(np.random.default_rng(0), {}, 2))
    assert warning in analyse(dry_run=True, first_level=first, inputs={"regions": stripes(1, 2)})


@pytest.mark.parametrize(
    ("labels", "sections", "cause"),
    [
        (None, {}, "needs regions"),
        ((1, 1), {}, "needs two regions or more"),
        ((1, 2), {"connectivity": {"band": [0.01, 0.015]}}, "only 3 independent values"),
        ((1, 2), {"first_level": {"band": [0.01, 0.1]}}, r"Move it to \[connectivity\]"),
    ],
)
def test_a_dry_run_refuses_what_has_no_matrix(labels, sections, cause):
    images(correlated(np.random.default_rng(0), {}, 2))
    with pytest.raises(InputError, match=cause):
        analyse(dry_run=True, inputs={"regions": stripes(*labels)} if labels else {}, **sections)


def test_a_run_with_too_few_frames_is_left_out():
    runs = read_tsv(resting.study(3, n_frames=400))
    flags = [1 * (np.arange(400) > (20 if n == 0 else 400)) for n in range(6)]
    names = [save_table(f"c{n}.tsv", {"bad": own}) for n, own in enumerate(flags)]
    save_table("runs.tsv", runs.assign(confounds=names))
    said = analyse(first_level={"censor_columns": ["bad"]}, connectivity={"band": [0.01, 0.1]})
    assert "sub-m0_ses-vehicle was left out of the contrast: only" in said
    assert table("sub-m0/*_edges.tsv").r["V1-L", "V1-R"] < 0.4


def test_traces_with_no_model_get_matrices_and_their_record_can_be_rerun():
    resting.study(4, n_frames=300)
    assert "\n[connectivity]\n" in support.fusiglm("init", "runs.tsv").text
    assert support.fusiglm("run", "runs.tsv", "out").status == 0
    assert table("group/*test-mean_edges.tsv").effect.idxmax() == ("TH-L", "TH-R")
    assert support.fusiglm("rerun", "out", "again").status == 0
    assert support.results("again") == support.results("out")


def test_many_regions_take_no_more_steps_than_few():
    def steps(n_regions):
        values, names = np.random.default_rng(0).random((3, 200, n_regions)), range(n_regions)
        paths = [save_traces(f"{n}.tsv", 9 + values[n], [f"r{k}" for k in names]) for n in range(3)]
        study = save_table("runs.tsv", {"subject": range(3), "recording": paths})
        return len(run_study(study, "out", {"connectivity": {}}, dry_run=True).planned)

    assert steps(3) == steps(300) > 0


def test_the_nodes_and_the_builders_give_the_functions_matrix():
    runs = read_tsv(resting.study(3, n_frames=300))
    tables = list(map(read_tsv, runs.recording[:2]))
    settings = {"kind": "partial", "band": [0.02, 0.4]}
    expected = fusiglm.estimate_connectivity(tables, **settings)
    steps = [EstimateConnectivity(in_file=name, **settings).run() for name in runs.recording[:2]]
    mean = CombineFixedEffects(contrast_files=[s.outputs.contrast_file for s in steps]).run()
    found = read_tsv(
        ThresholdMap(contrast_file=mean.outputs.contrast_file).run().outputs.clusters_file
    )
    np.testing.assert_allclose(
        found[["effect", "p"]].T, [edges(expected[n]) for n in ("effect", "pvalue")]
    )
    assert json.loads(Path(steps[0].outputs.diagnostics_file).read_text())["Frames"] == 300

    model = {"connectivity": settings, "first_level": {"drift_model": "none"}}
    for subject, own in runs.groupby("subject"):
        first = init_first_level_wf(model, subject=subject)
        first.inputs.inputnode.in_files = [str(Path(name).resolve()) for name in own.recording]
        run_workflow(first, "out", nprocs=1)
    built = fusiglm.load_map(one("out", "sub-m0/sub-m0_contrast-*stat-effect_statmap.tsv"))
    np.testing.assert_allclose(built, expected["effect"], atol=1e-6)
    group = init_group_wf(model)
    group.inputs.inputnode.contrast_files = sorted(map(str, Path.cwd().glob("out/sub-*/*.nc")))
    run_workflow(group, "out", nprocs=1)
    assert table("group/*_edges.tsv").effect.idxmax() == ("TH-L", "TH-R")


def test_a_builder_warns_of_compcor_too():
    images(correlated(np.random.default_rng(0), {}, 4))
    model = {"connectivity": {}, "first_level": {"compcor": 1}}
    first = init_first_level_wf(model | {"inputs": {"regions": stripes(1, 2, 3, 4)}})
    first.inputs.inputnode.in_files = [str(Path("r0.nii").resolve())]
    notices = run_workflow(first, "out", nprocs=1).notices
    assert any("the networks themselves" in notice["text"] for notice in notices)


def test_regions_that_cost_edges_or_bias_partial_ones_are_named():
    resting.study(6, ("rest",), 400)
    save_table("m0_rest.tsv", read_tsv("m0_rest.tsv").rename(columns={"S1-L": "S1_L"}))
    said = analyse(connectivity={"kind": "partial"})
    assert "'S1-L' is not in 'm0'" in said
    assert "'S1_L' is only in 'm0'" in said
    assert "only some of these partial correlations allow for 'S1-L', 'S1_L'" in said


def test_strong_edges_that_permutation_cannot_test_are_named():
    resting.study(10, ("rest",), 400)
    save_table("m0_rest.tsv", read_tsv("m0_rest.tsv").drop(columns="TH-L"))
    said = analyse(group={"min_coverage": 0.75}, inference={"correction": "max_t"})
    assert re.search("'TH-. . TH-.' have strong effects", said)


def test_matrices_of_different_kinds_are_not_pooled_in_silence():
    path = Path(save_traces("run.tsv", correlated(np.random.default_rng(0), {}))).absolute()
    files = []
    for kind in ("correlation", "partial"):
        Path(kind).mkdir()
        files.append(EstimateConnectivity(in_file=path, kind=kind).run(cwd=kind).outputs)
    with pytest.warns(fusiglm.FusiglmWarning, match="different kinds are pooled"):
        CombineFixedEffects(contrast_files=[own.contrast_file for own in files]).run()


def test_plot_matrix_takes_a_square_table_and_refuses_p_values_as_marks():
    run = resting.traces(correlated(np.random.default_rng(0), {(0, 1): 0.7}))
    drawn = fusiglm.plotting.plot_matrix(run.to_pandas().corr()).images[0].get_array()
    assert drawn[0, 1] == pytest.approx(np.corrcoef(run.T)[0, 1])
    found = fusiglm.estimate_connectivity(run)
    with pytest.raises(InputError, match="looks like p-values"):
        fusiglm.plotting.plot_matrix(found, found["pvalue"])
