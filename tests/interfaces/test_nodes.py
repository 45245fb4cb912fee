import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr
from nipype import MapNode, Node, Workflow
from scipy import stats
from traits.api import TraitError

import fusiglm
from fusiglm import InputError
from fusiglm.interfaces import (
    BuildDesign,
    CombineFixedEffects,
    ComputeContrast,
    EstimateConfounds,
    ExtractRegions,
    FitFirstLevel,
    FitSecondLevel,
    PermutationTest,
    ThresholdMap,
)

from support import AFFINE, blocks, noise_run, read_tsv, save_image, save_table, voxels


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_table("events.tsv", blocks())
    for seed in range(2):
        save_image(f"run{seed}.nii.gz", noise_run(seed).values.T, 0.5)
    return tmp_path


def fit_of(recording, events="events.tsv", **settings):
    design = (
        BuildDesign(in_file=recording, events_file=events, hrf_model="spm")
        .run()
        .outputs.design_file
    )
    return FitFirstLevel(in_file=recording, design_file=design, **settings).run().outputs.fit_file


def contrast_of(fit_file, contrast="a", **settings):
    return ComputeContrast(fit_file=fit_file, contrast=contrast, **settings).run().outputs


@pytest.mark.parametrize("noise_model", ["ols", "ar3", "auto", "reml"])
@pytest.mark.parametrize("contrast", ["a - b", ["a", "b"], np.array([1, -1])])
def test_nodes_run_alone_in_one_folder_and_match_the_estimator(noise_model, contrast):
    mask = np.arange(24).reshape(4, 3, 2) > 2
    settings = {"noise_model": noise_model, "signal_scaling": "percent", "smoothing_fwhm": 0.2}
    fits = [
        fit_of(f"run{n}.nii.gz", mask_file=save_image("mask.nii", mask.astype("u1")), **settings)
        for n in range(2)
    ]
    made = (
        CombineFixedEffects(
            contrast_files=[contrast_of(fit, contrast).contrast_file for fit in fits]
        )
        .run()
        .outputs
    )
    runs = [fusiglm.load_recording(f"run{n}.nii.gz") for n in range(2)]
    model = fusiglm.FirstLevelModel("spm", mask="mask.nii", **settings).fit(runs, blocks())
    for kind in ("effect", "variance", "statistic", "pvalue", "zscore"):
        image = nibabel.load(getattr(made, f"{kind}_file"))
        assert image.get_data_dtype() == (np.float64 if kind == "pvalue" else np.float32)
        np.testing.assert_allclose(image.affine, AFFINE)
        np.testing.assert_allclose(
            image.get_fdata().T, model.compute_contrast(contrast, output_type=kind), rtol=1e-6
        )


def test_stored_files_are_versioned_netcdf_with_the_same_bytes_each_time():
    first, second = fit_of("run0.nii.gz"), fit_of("run0.nii.gz", num_threads=2)
    assert Path(first).read_bytes() == Path(second).read_bytes()
    with (
        xr.open_dataset(first) as fit,
        xr.open_dataset(contrast_of(first).contrast_file) as contrast,
    ):
        assert fit.attrs["format_version"] == contrast.attrs["format_version"] == 3
        np.testing.assert_array_equal(fit.theta.sel(regressor="a"), contrast.effect[0])
    with pytest.raises(InputError, match="not a fusiglm fit file"):
        contrast_of(contrast_of(first).contrast_file)


def test_settings_have_the_estimators_defaults_and_are_validated():
    for node in (BuildDesign(), FitFirstLevel()):
        for name, default in fusiglm.FirstLevelModel().get_params().items():
            if hasattr(node.inputs, name):
                np.testing.assert_equal(getattr(node.inputs, name), default)
    with pytest.raises(TraitError, match="Did you mean 'auto'"):
        FitFirstLevel(noise_model="atuo")


@pytest.mark.parametrize("name", ["swept.nii.gz", "poses.zarr", "slice.zarr"])
def test_each_clock_has_its_own_design_in_the_nodes(data, name):
    source = data / "confusius-saved"
    made = contrast_of(fit_of(source / name, source / "events.tsv"), "stim")
    model = fusiglm.FirstLevelModel("spm").fit(
        fusiglm.load_recording(source / name), read_tsv(source / "events.tsv")
    )
    assert made.zscore_file.endswith(".nc" if name == "poses.zarr" else ".nii.gz")
    np.testing.assert_allclose(
        fusiglm.load_map(made.zscore_file), model.compute_contrast("stim"), rtol=1e-5
    )


def test_a_missing_condition_is_an_error_alone_and_left_out_on_request():
    lacking = fit_of("run1.nii.gz", save_table("only-a.tsv", blocks(names="a")))
    with pytest.raises(InputError, match="no column 'b'"):
        contrast_of(lacking, "b")
    files = [contrast_of(fit_of("run0.nii.gz"), "b"), contrast_of(lacking, "b", allow_missing=True)]
    with pytest.warns(fusiglm.FusiglmWarning, match="input 2 was left out"):
        combined = (
            CombineFixedEffects(contrast_files=[f.contrast_file for f in files]).run().outputs
        )
    np.testing.assert_array_equal(voxels(combined.zscore_file), voxels(files[0].zscore_file))


def test_a_mask_with_another_affine_names_both_files():
    save_image("mask.nii", np.ones((4, 3, 2)), affine=AFFINE + np.eye(4, k=3))
    with pytest.raises(InputError, match=r"mask.nii.*run0.nii.gz.*affines differ"):
        fit_of("run0.nii.gz", mask_file="mask.nii")


def test_estimated_confounds_and_censoring_feed_the_design_and_the_fit():
    save_image("noise.nii", (np.arange(24).reshape(4, 3, 2) < 9).astype("u1"))
    table = save_table("given.tsv", {"outlier_1": np.arange(200) == 50})
    found = (
        EstimateConfounds(
            in_file="run0.nii.gz",
            noise_mask_file="noise.nii",
            confounds_file=table,
            censor_columns=["outlier_*"],
            drop_first=1,
        )
        .run()
        .outputs
    )
    design = (
        BuildDesign(
            in_file="run0.nii.gz", events_file="events.tsv", confounds_file=found.confounds_file
        )
        .run()
        .outputs.design_file
    )
    assert list(read_tsv(design))[2:7] == [f"compcor_{k}" for k in range(1, 6)]
    made = (
        FitFirstLevel(in_file="run0.nii.gz", design_file=design, censor_file=found.censor_file)
        .run()
        .outputs
    )
    summary = json.loads(Path(made.diagnostics_file).read_text())
    assert (summary["CensoredFrames"], summary["ResidualDegreesOfFreedom"]) == (2, 198 - 10)


@pytest.mark.parametrize("sidecar", [{}, {"SliceTiming": [0.2, 0.0]}])
def test_region_means_keep_their_names_and_clocks(sidecar):
    Path("run0.json").write_text(json.dumps(sidecar))
    labels = np.zeros((4, 3, 2), "i2")
    labels[0, :, 0], labels[1:3] = 7, 2
    names = save_table("names.tsv", {"index": [7], "name": ["=S1 é"]})
    made = ExtractRegions(
        in_file="run0.nii.gz", regions_file=save_image("labels.nii", labels), names_file=names
    ).run()
    traces = fusiglm.load_recording(made.outputs.traces_file)
    assert traces.region.values.tolist() == ["2", "=S1 é"]
    np.testing.assert_allclose(traces[:, 1], voxels("run0.nii.gz")[labels == 7].mean(axis=0))
    if sidecar:
        np.testing.assert_allclose(traces.slice_time[0], [0.1, 0.2])
    assert read_tsv(contrast_of(fit_of(made.outputs.traces_file)).zscore_file).shape == (2, 2)


def test_group_nodes_join_by_label_and_agree_with_scipy():
    random = np.random.default_rng(0)
    ages, labels = random.uniform(1, 9, 12), [f"sub-{n}" for n in range(1, 13)]
    values = ages[:, None, None, None] * (np.arange(24).reshape(4, 3, 2) < 6) + random.normal(
        0, 0.5, (12, 4, 3, 2)
    )
    order = np.argsort(labels)
    inputs = {
        "in_files": [save_image(f"{labels[n]}.nii", values[n]) for n in order],
        "labels": [labels[n] for n in order],
        "covariates_file": save_table(
            "ages.tsv",
            {"participant_id": range(12, 0, -1), "age": ages[::-1], "cage": list("xy") * 6},
        ),
        "formula": "1 + age",
    }
    made = contrast_of(FitSecondLevel(**inputs).run().outputs.fit_file, "age")
    assert voxels(made.effect_file)[0, 0, 0] == pytest.approx(
        stats.linregress(ages, values[:, 0, 0, 0]).slope
    )
    permuted = (
        PermutationTest(**inputs, contrast="age", n_permutations=200, blocks="cage")
        .run()
        .outputs.pvalue_file
    )
    clusters = (
        ThresholdMap(contrast_file=made.contrast_file, correction="max_t", pvalue_file=permuted)
        .run()
        .outputs.clusters_file
    )
    assert read_tsv(clusters).loc[0, ["size", "sign", "p_corrected"]].tolist() == [
        6,
        "positive",
        pytest.approx(1 / 201),
    ]


def mapped_workflow(folder):
    runs = [str(folder / f"run{n}.nii.gz") for n in range(2)]
    design = MapNode(BuildDesign(events_file="events.tsv", hrf_model="spm"), "in_file", "design")
    fit = MapNode(FitFirstLevel(), ["in_file", "design_file"], "fit")
    design.inputs.in_file = fit.inputs.in_file = runs
    contrast, combine = (
        MapNode(ComputeContrast(contrast="a"), "fit_file", "contrast"),
        Node(CombineFixedEffects(), "combine"),
    )
    workflow = Workflow("mine", base_dir=folder / "work")
    workflow.config["execution"]["poll_sleep_duration"] = 0.05
    workflow.connect(design, "design_file", fit, "design_file")
    workflow.connect(fit, "fit_file", contrast, "fit_file")
    workflow.connect(contrast, "contrast_file", combine, "contrast_files")
    return workflow


@pytest.mark.parametrize("plugin", ["Linear", pytest.param("MultiProc", marks=pytest.mark.long)])
def test_a_plain_workflow_notices_hidden_edits_of_files_and_sidecars(folder, plugin):
    def check():
        mapped_workflow(folder).run(plugin, {"n_procs": 1, "mp_context": "spawn"})
        runs = [fusiglm.load_recording(f"run{n}.nii.gz") for n in range(2)]
        expected = (
            fusiglm.FirstLevelModel("spm").fit(runs, read_tsv("events.tsv")).compute_contrast("a")
        )
        made = voxels("work/mine/combine/contrast-a_zscore.nii.gz")
        np.testing.assert_allclose(made.T, expected, rtol=1e-6)

    check()
    events, before = Path("events.tsv"), os.stat("events.tsv")
    events.write_text(events.read_text().replace("33.0", "36.0"))
    os.utime(events, ns=(before.st_atime_ns, before.st_mtime_ns))
    if plugin == "Linear":
        check()
    Path("run1.json").write_text('{"RepetitionTime": 0.5, "DelayAfterTrigger": 2}')
    check()


def test_the_key_covers_zarr_chunks_and_tiny_settings_but_not_threads():
    noise_run().to_dataset(name="pwd").to_zarr("run.zarr", consolidated=False)

    def key(**settings):
        return FitFirstLevel(
            in_file="run.zarr", design_file="events.tsv", **settings
        ).inputs.get_hashval()[1]

    before = key()
    assert before == key(num_threads=4)
    assert key(smoothing_fwhm=1e-12) != key(smoothing_fwhm=2e-12)
    noise_run(1).to_dataset(name="pwd").to_zarr("run.zarr", mode="r+", consolidated=False)
    assert key() != before
