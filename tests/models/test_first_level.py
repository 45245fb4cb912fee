import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import ndimage, stats
from sklearn.base import clone

import fusiglm
from fusiglm import FirstLevelModel, FusiglmNotice, FusiglmWarning, InputError

import locked
import null_noise
from support import as_run, blocks, dense_ar_fit, noise_run, read_tsv

EVENTS = blocks()


def fit(run, events=EVENTS, sample_masks=None, **settings):
    return FirstLevelModel(**{"hrf_model": "spm"} | settings).fit(
        run, events, sample_masks=sample_masks
    )


def effect(model, contrast="a"):
    return model.compute_contrast(contrast, output_type="effect")


def test_the_documented_example_runs():
    run = as_run(np.random.default_rng(0).standard_normal((200, 2, 3, 4)))
    events = pd.DataFrame(
        {"trial_type": ["A", "B"] * 5, "onset": np.arange(10) * 10.0, "duration": [2.0] * 10}
    )
    model = FirstLevelModel(noise_model="ols")
    assert model.fit(run, events=events) is model
    assert model.compute_contrast("A - B").dims == ("z", "y", "x")
    assert clone(model).set_params(noise_model="ar2").get_params()["noise_model"] == "ar2"


@pytest.mark.parametrize("order", [0, 1, 4])
@pytest.mark.parametrize("case", ["plain", "no constant", "steep trend", "many voxels"])
def test_every_map_matches_the_dense_formula(order, case):
    values = 1e4 + fusiglm.coloured_noise((200, 900 if case == "many voxels" else 4), [0.7], 0)
    design = fusiglm.make_first_level_design_matrix(
        np.arange(200) * 0.5, EVENTS, "spm", low_cutoff=0.03
    )
    if case == "no constant":
        design = design.drop(columns="constant")
    if case == "steep trend":
        values += 1e6 * design[["cosine_1"]].to_numpy()
    model = FirstLevelModel(noise_model=f"ar{order}" if order else "ols").fit(
        as_run(values), design_matrices=design
    )
    x, y = dense_ar_fit(design.to_numpy(), values[:, -1], order)
    dense, rows = sm.OLS(y, x).fit(), np.eye(design.shape[1])
    t = dense.t_test(rows[0] - rows[1])
    expected = {
        "effect": t.effect,
        "variance": t.sd**2,
        "statistic": t.tvalue,
        "pvalue": stats.t.sf(t.tvalue, dense.df_resid),
        "dof": dense.df_resid,
    }
    for kind, value in expected.items():
        assert model.compute_contrast("a - b", output_type=kind)[-1].item() == pytest.approx(
            np.ravel(value)[0], rel=1e-7
        )
    f = model.compute_contrast(["a", "b"], output_type="statistic", baseline=0.5)
    assert f[-1].item() == pytest.approx(dense.f_test((rows[:2], [0.5, 0.5])).fvalue, rel=1e-7)


@pytest.mark.parametrize("weighting", ["mean", "precision"])
def test_unlike_runs_are_combined_by_name_with_their_full_covariance(weighting):
    runs = [noise_run(0, (200, 1)), 3 * noise_run(1, (150, 1))]
    events, confounds = (
        [EVENTS, blocks(75, "ba")],
        [None, np.random.default_rng(0).random((150, 2))],
    )
    model = FirstLevelModel("spm", noise_model="ols", weighting=weighting).fit(
        runs, events, confounds
    )
    dense = [
        sm.OLS(run.values[:, 0], x).fit()
        for run, x in zip(runs, model.design_matrices_, strict=True)
    ]
    betas = [each.params[["a", "b"]].to_numpy() for each in dense]
    covariances = [each.cov_params().loc[["a", "b"], ["a", "b"]].to_numpy() for each in dense]
    if weighting == "precision":
        assert effect(model).item() == pytest.approx(
            np.average([b[0] for b in betas], weights=[1 / c[0, 0] for c in covariances])
        )
        return
    mean, covariance, dof = (
        sum(betas) / 2,
        sum(covariances) / 4,
        sum(each.df_resid for each in dense),
    )
    f = mean @ np.linalg.solve(covariance, mean) / 2
    assert model.compute_contrast(["a", "b"], output_type="pvalue").item() == pytest.approx(
        stats.f.sf(f, 2, dof)
    )
    assert model.compute_contrast([1], output_type="variance").item() == pytest.approx(
        covariance[0, 0]
    )
    # The second run has its conditions in the other order.
    first = fusiglm.Contrast.from_results(model.results_[0], np.eye(2))
    second = fusiglm.Contrast.from_results(model.results_[1], np.eye(2)[::-1])
    assert (first + second).statistic.item() == pytest.approx(f)


def test_a_run_without_the_condition_is_left_out():
    runs = [noise_run(0), noise_run(1)]
    model = fit(runs, [EVENTS, blocks(names="a")])
    with pytest.warns(FusiglmWarning, match="run 2 of 2 was left out"):
        xr.testing.assert_allclose(effect(model, "b"), effect(fit(runs[0]), "b"))
    with pytest.raises(InputError, match="names 'c'"):
        effect(model, "c")


def test_a_contrast_that_no_run_can_estimate_names_the_columns():
    model = fit(noise_run(), pd.concat([EVENTS, blocks(names=["copy", "b2"]).iloc[::2]]))
    with pytest.raises(InputError, match=r"'a', 'copy' are empty or collinear"):
        effect(model)


@pytest.mark.parametrize("noise_model", ["ols", "ar2", "auto", "reml"])
def test_masked_constant_and_missing_voxels_are_nan_and_counted(noise_model):
    run, mask = noise_run(shape=(200, 6)), np.arange(6) != 0
    run[:, 1], run[7, 2], run[9, 3] = 0, np.nan, np.inf
    with pytest.warns(FusiglmNotice, match="4 of 6 voxels.*1 masked out, 3 constant"):
        model = fit(run, mask=mask, noise_model=noise_model)
    for kind in ("zscore", "statistic", "pvalue", "effect", "variance", "dof"):
        for contrast in ("a", ["a", "b"]):
            found = model.compute_contrast(contrast, output_type=kind).values
            assert np.isnan(found[..., :4]).all()
            assert np.isfinite(found[..., 4:]).all()


@pytest.mark.parametrize("noise_model", ["ar1", "auto"])
def test_storage_order_threads_and_units_change_nothing(noise_model):
    run = noise_run(shape=(200, 3, 20, 21))
    settings = {"noise_model": noise_model, "signal_scaling": "percent"}
    expected = fit(run, n_jobs=1, **settings)
    xr.testing.assert_identical(
        fit(run, n_jobs=3, **settings).compute_contrast("a"), expected.compute_contrast("a")
    )
    stored = [run.transpose(*dims) for dims in (("x", "y", "z", "time"), ("z", "time", "x", "y"))]
    for other in [each.copy(data=each.values.copy()) for each in stored] + [run * 1e-9, run * 1e12]:
        model = fit(other, **settings)
        xr.testing.assert_allclose(
            effect(model).transpose("z", "y", "x"), effect(expected), atol=1e-9
        )
        xr.testing.assert_allclose(
            model.compute_contrast("a").transpose("z", "y", "x"),
            expected.compute_contrast("a"),
            atol=1e-8,
        )
    xr.testing.assert_allclose(effect(fit([run, stored[0]], **settings)), effect(expected))


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_mapped_input_is_not_copied(tmp_path, dtype):
    values = np.lib.format.open_memmap(tmp_path / "run.npy", "w+", dtype, (1000, 30000))
    values[:] = np.random.default_rng(0).integers(100, 200, values.shape, dtype="i2")
    expected = effect(fit(as_run(values[:, :9].astype(float))))
    tracemalloc.start()
    found = effect(fit(as_run(values), n_jobs=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    np.testing.assert_allclose(found[:9], expected, rtol=1e-8)


def test_maps_keep_coordinates_and_shared_attributes():
    run = (
        noise_run(shape=(200, 2, 3, 4))
        .rename(z="pose")
        .assign_coords(y=[1.0, 2, 3], depth=("y", [5, 6, 7]))
    )
    found = fit(
        [run.assign_attrs(probe="x", run=1), run.assign_attrs(probe="x", run=2)]
    ).compute_contrast("a")
    assert found.dims == ("pose", "y", "x")
    assert set(found.coords) == {"y", "depth"}
    assert found.attrs["probe"] == "x"
    assert "run" not in found.attrs
    with pytest.raises(InputError, match="coordinates differ"):
        fit([run, run.assign_coords(y=[2.0, 3, 4])])


def test_minimize_memory_decides_whether_residuals_exist():
    run = noise_run(shape=(200, 3))
    model = fit(run, minimize_memory=False)
    x, y = dense_ar_fit(model.design_matrices_[0].to_numpy(), run.values[:, 0], 1)
    dense, kept = sm.OLS(y, x).fit(), pickle.loads(pickle.dumps(model)).results_[0]
    np.testing.assert_allclose(kept.residuals + kept.predicted, run)
    np.testing.assert_allclose(kept.whitened_residuals[:, 0], dense.resid, atol=1e-9)
    np.testing.assert_allclose(kept.cov[0], dense.normalized_cov_params, rtol=1e-7)
    assert kept.sse[0] == pytest.approx(dense.ssr)
    assert model.r_squared_[0][0] == pytest.approx(
        sm.OLS(run.values[:, 0], model.design_matrices_[0]).fit().rsquared
    )
    for name in ("residuals", "predicted", "sse"):
        with pytest.raises(RuntimeError, match="minimize_memory"):
            getattr(fit(run).results_[0], name)


@pytest.mark.parametrize("scaling", ["percent", "window", "proportional", "grand_mean"])
def test_scaling_is_the_fit_of_scaled_data_without_the_censored_frames(scaling):
    run, kept = noise_run() * np.arange(1, 5) ** 3, np.arange(5, 200)
    run[:5] *= 50
    means = np.array([frame[frame > frame.mean() / 8].mean() for frame in run.values])
    reference = {
        "percent": run[kept].mean("time"),
        "window": run[5:20].mean("time"),
        "proportional": means[:, None, None, None],
        "grand_mean": means[kept].mean(),
    }[scaling]
    settings = (
        {"signal_scaling": "percent", "baseline_window": (0, 10)}
        if scaling == "window"
        else {"signal_scaling": scaling}
    )
    expected = fit(100 * run / reference, sample_masks=kept)
    xr.testing.assert_allclose(effect(fit(run, sample_masks=kept, **settings)), effect(expected))
    assert fusiglm.global_mean(run[9]) == pytest.approx(means[9])


def test_percent_of_centred_data_is_refused_but_a_few_such_voxels_are_nan():
    run = noise_run(shape=(200, 20))
    with pytest.raises(InputError, match="signal_scaling"):
        fit(run - 100, signal_scaling="percent")
    run[:, 3] -= 100
    assert np.flatnonzero(np.isnan(effect(fit(run, signal_scaling="percent")))).tolist() == [3]


def test_censoring_under_ols_is_one_spike_regressor_per_frame():
    run, lost = noise_run(), [0, 17, 18, 150]
    censored = fit(run, sample_masks=~np.isin(np.arange(200), lost), noise_model="ols")
    spikes = FirstLevelModel("spm", noise_model="ols").fit(run, EVENTS, np.eye(200)[:, lost])
    xr.testing.assert_allclose(censored.compute_contrast("a"), spikes.compute_contrast("a"))


@pytest.mark.parametrize("shape", [(1, 9, 10), (9, 1, 10), (5, 6, 600)])
def test_smoothing_is_a_normalised_gaussian_over_the_valid_voxels(shape):
    run, sizes = noise_run(shape=(200, *shape)), np.array([0.4, 0.2, 0.1])
    run = run.assign_coords(
        {
            d: (d, np.arange(n) * s / 1000, {"units": "m"})
            for d, n, s in zip("zyx", shape, sizes, strict=True)
        }
    )
    mask = np.random.default_rng(0).random(shape) > 0.2
    run[150, 0, 0, 3], run[:, 0, 0, 4] = np.nan, 0
    valid = mask & np.isfinite(run.values).all(0) & (run.values != 0).any(0)
    sigmas = 0.5 / np.sqrt(8 * np.log(2)) / sizes
    blurred = ndimage.gaussian_filter(np.where(valid, run, 0), (0, *sigmas), mode="constant")
    expected = np.where(
        valid, blurred / ndimage.gaussian_filter(valid * 1.0, sigmas, mode="constant"), np.nan
    )
    xr.testing.assert_allclose(
        effect(fit(run, mask=mask, smoothing_fwhm=0.5)),
        effect(fit(run.copy(data=expected))),
        atol=1e-9,
    )


def test_automatic_mask_drops_background_but_not_tissue():
    run = fusiglm.simulate_run(EVENTS, {}, n_frames=250, shape=(30, 40)).copy()
    assert np.isfinite(effect(fit(run, mask="auto"))).all()
    run[..., :15] *= 1e-3
    found = np.isfinite(effect(fit(run, mask="auto")))
    assert found[..., 15:].mean() > 0.99
    assert found[..., :15].mean() < 0.05


@pytest.mark.parametrize("coordinate", ["time", "slice_time"])
def test_each_pose_is_fitted_at_its_own_times(coordinate):
    times = np.arange(200)[:, None] * 0.5 + [0.3, 0.0, 0.15]
    run = noise_run(shape=(200, 3, 4)).rename(y="pose").drop_vars("time")
    found = effect(fit(run.assign_coords({coordinate: (("time", "pose"), times)})))
    for pose in range(3):
        np.testing.assert_allclose(
            found[pose], effect(fit(run[:, pose].assign_coords(time=times[:, pose]))), rtol=1e-7
        )


@pytest.mark.parametrize(
    "name", ["slice.nii.gz", "slice.zarr", "jitter.nii.gz", "swept.nii.gz", "poses.zarr"]
)
def test_recordings_that_confusius_saved_give_their_effect(data, name):
    folder = data / "confusius-saved"
    model = fit(
        fusiglm.load_recording(folder / name),
        read_tsv(folder / "events.tsv"),
        hrf_model="verhoef2025",
        uniformity_tolerance=0.25,
    )
    np.testing.assert_allclose(effect(model, "stim").sel(j=1, i=2), 10, atol=1.5)


def test_fir_gives_the_response_curve_with_standard_errors():
    response, run = np.array([0, 2, 5, 3, 1.0]), noise_run(shape=(200, 1))
    events = pd.DataFrame({"onset": np.arange(3, 95, 6.5), "duration": 0.5, "trial_type": "a"})
    run[:, 0] += np.convolve(np.isin(run.time, events.onset), response)[:200]
    model = fit(run, events, hrf_model="fir", fir_delays=range(5), noise_model="ols")
    curve, dense = (
        model.response_curve("a"),
        sm.OLS(run.values[:, 0], model.design_matrices_[0]).fit(),
    )
    np.testing.assert_allclose(curve.delay, np.arange(5) * 0.5)
    np.testing.assert_allclose(curve.se[:, 0], dense.bse.iloc[:5])
    assert (abs(curve.effect[:, 0] - response) < 4 * curve.se[:, 0]).all()
    assert model.compute_contrast("basis(a)", output_type="statistic").item() == pytest.approx(
        dense.f_test(np.eye(8)[:5]).fvalue
    )


def test_confounds_are_found_and_a_task_like_one_is_flagged():
    random = np.random.default_rng(0)
    shared, run = random.standard_normal(200), noise_run(shape=(200, 2, 10, 10))
    run[:, 0, :2] += 5 * shared[:, None, None] * random.uniform(1, 2, (2, 10))
    run[[30, 90], 1] *= 3
    confounds, kept = fusiglm.estimate_confounds(
        run, censor_bursts=True, drop_first=2, global_signal=True, compcor=2
    )
    assert np.flatnonzero(~kept).tolist() == [0, 1, 30, 90]
    mean = run.values.mean(axis=(1, 2, 3))[kept]
    np.testing.assert_allclose(confounds["global_signal"][kept], mean - mean.mean(), atol=1e-9)
    assert abs(np.corrcoef(confounds["compcor_1"][kept], shared[kept])[0, 1]) > 0.98
    design = fit(run).design_matrices_[0]
    with pytest.warns(FusiglmWarning, match="'echo' correlates with 'a'"):
        FirstLevelModel("spm").fit(
            run, EVENTS, pd.DataFrame({"echo": design["a"].values + 0.1 * shared})
        )


def test_a_burst_in_one_swept_slice_censors_only_that_slice():
    run = noise_run(shape=(200, 2, 5, 5))
    run = run.assign_coords(slice_time=(("time", "z"), run.time.values[:, None] + [0, 0.2]))
    run[40, 1] *= 3
    kept = fusiglm.estimate_confounds(run, censor_bursts=True)[1]
    assert np.argwhere(~kept).tolist() == [[1, 40]]
    assert np.unique(
        fit(run, sample_masks=kept).compute_contrast("a", output_type="dof")
    ).tolist() == [194, 195]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FirstLevelModel().compute_contrast("a"), "not been fitted"),
        (lambda: FirstLevelModel().fit(noise_run()), "events or design_matrices"),
        (lambda: fit([noise_run()] * 2, [EVENTS] * 3), "3 events tables for 2 runs"),
        (lambda: fit([noise_run(), noise_run(shape=(200, 2, 3, 5))]), "shapes differ"),
        (lambda: fit(noise_run(), noise_model="ar0"), "order from 1"),
        (lambda: fit(noise_run(), noise_model="gls"), "needs a noise covariance"),
        (lambda: fit(noise_run().drop_vars("time")), "frame times are unknown"),
        (
            lambda: fit(
                noise_run().assign_coords(time=("time", np.arange(200) * 500, {"units": "ms"}))
            ),
            "one unit",
        ),
        (lambda: effect(fit(noise_run(), hrf_model="fir")), "basis"),
        (lambda: fit(noise_run(), smoothing_fwhm=1), "coordinates"),
        (lambda: fit(noise_run(), sample_masks=np.ones(200, int)), "distinct indices"),
        (lambda: fit(noise_run()).compute_contrast("a", output_type="z"), "output_type"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::fusiglm.FusiglmWarning")
@pytest.mark.parametrize("noise_model", ["ols", "ar2", "auto", "auto, filtered"])
def test_a_response_curve_is_its_delays_contrasts(noise_model):
    random, events = (
        np.random.default_rng(0),
        locked.events("jittered", 400, np.random.default_rng(1)),
    )
    # Half the voxels respond for longer than the delays reach.
    signal = locked.signal(events, np.arange(800) / 2) * np.repeat([0, 3], 30)
    values = [signal + null_noise.noise("ar + white", 2, 800, 60, random) for _ in range(2)]
    values = [null_noise.low_pass(own, 2) for own in values] if "," in noise_model else values
    model = FirstLevelModel(
        "fir", fir_delays=range(6), noise_model=noise_model.split(",")[0], weighting="precision"
    )
    curve = model.fit(list(map(as_run, values)), events).response_curve("a")
    for name, kind, power in (("effect", "effect", 1), ("se", "variance", 2)):
        each = [model.compute_contrast(f"a_delay_{n}", output_type=kind) for n in range(6)]
        np.testing.assert_allclose(curve[name] ** power, each, rtol=1e-8)


def test_a_run_left_out_of_a_contrast_across_runs_is_named_by_its_own_number():
    def events(name, onsets):
        return pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": name})

    usual = [20, 45, 70]
    tables = [events("c", usual), events("a", usual), events("b", usual), events("a", [98.9])]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = FirstLevelModel("mouse").fit([noise_run(seed) for seed in range(4)], tables)
        model.compute_contrast("a - b")
    assert any("run 4 was left out of the mean of 'a'" in str(each.message) for each in caught)
