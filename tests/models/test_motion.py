"""Motion is found where it was put, and nowhere else."""

import warnings

import moved
import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from moved import HRF, PARAMETERS, SPACING, errors, labelled, measured, tissue, vessels

from fusiglm import FirstLevelModel, FusiglmWarning, InputError, correct_motion, estimate_confounds

SHAPE, N = (1, 36, 40), 400
EVENTS = moved.trials(N)


def wandering(shape=SHAPE, n=60, seed=0, spacing=SPACING, **sizes):
    random = np.random.default_rng(seed)
    truth = moved.random_motion(n, shape, spacing, random, **sizes)
    frames = np.broadcast_to(vessels(shape, seed), (n, *shape))
    return measured(moved.moved(frames, truth, spacing), random), truth


def fit(run, confounds=None, kept=None, **settings):
    model = FirstLevelModel(HRF, noise_model="auto", signal_scaling="percent", **settings)
    return model.fit(run, EVENTS, confounds, sample_masks=kept)


def effects(model):
    return model.compute_contrast("a", output_type="effect").values


@pytest.mark.parametrize("shape", [SHAPE, (40, 1, 36), (40, 36, 1), (20, 24, 28)])
def test_planes_and_volumes_are_put_back(shape):
    spacing = np.array([0.12, 0.08, 0.1])
    frames, truth = wandering(shape, 30, spacing=spacing, voxels=2)
    still, table = correct_motion(labelled(frames, spacing))
    assert errors(table[PARAMETERS], truth, shape, spacing).max() < 0.05
    assert np.nanmedian(still.std("time", skipna=False) / still.mean("time")) < 0.05
    assert table.attrs == {"moves": True, "corrected": True, "units": "mm"}


def test_displacements_are_in_mm_and_what_leaves_the_view_is_missing():
    random, across = np.random.default_rng(0), np.r_[np.zeros(40), np.full(10, 2.0)]
    frames = measured(moved.shifted(np.tile(vessels(), (50, 1, 1, 1)), 0 * across, across), random)
    still, table = correct_motion(labelled(frames))
    np.testing.assert_allclose(table.trans_x, 0.1 * across, atol=0.003)
    np.testing.assert_allclose(table.displacement, 0.1 * across, atol=0.004)
    np.testing.assert_allclose(
        table.framewise_displacement, 0.2 * (np.arange(50) == 40), atol=0.005
    )
    expected = np.zeros(frames.shape, dtype=bool)
    expected[40:, ..., -2:] = True
    np.testing.assert_array_equal(np.isnan(still), expected)


@pytest.mark.parametrize("kind", ["sweep", "thin", "poses"])
def test_each_plane_has_its_own_motion(kind):
    each = [wandering(n=40, seed=seed, voxels=1.5) for seed in range(6 if kind == "sweep" else 2)]
    run = labelled(np.concatenate([frames for frames, _ in each], axis=1))
    if kind == "sweep":
        run = run.assign_coords(
            slice_time=(("time", "z"), run.time.values[:, None] + run.z.values / 5)
        )
    if kind == "poses":
        run = run.drop_vars("z").rename(z="pose")
    table = correct_motion(run)[1]
    for number, (_, truth) in enumerate(each, start=1):
        assert errors(table[[f"{name}_{number}" for name in PARAMETERS]], truth, SHAPE).max() < 0.05


@pytest.mark.parametrize("level", [0, -30, -70])
def test_decibels_work_at_any_level(level):
    frames, truth = wandering()
    still, table = correct_motion(labelled(10 * np.log10(frames) + level))
    assert errors(table[PARAMETERS], truth, SHAPE).max() < 0.06
    assert np.nanmedian(still.std("time", skipna=False)) < 0.2


def test_the_order_of_axes_the_type_and_the_threads_change_nothing():
    run = labelled(wandering(n=800, voxels=0.5)[0]).round()
    still, table = correct_motion(run, n_jobs=1)
    other, same = correct_motion(run.astype(np.int32).transpose("x", "time", "z", "y"), n_jobs=2)
    assert other.dims == ("x", "time", "z", "y")
    pd.testing.assert_frame_equal(table, same, atol=1e-5)
    np.testing.assert_allclose(other.transpose(*run.dims), still, rtol=5e-3)


def test_a_masked_background_and_lost_values_stay_missing():
    frames, truth = wandering(voxels=1.2, degrees=0)
    frames[..., :8], frames[20, 0, 18, 20], frames[30] = 0, np.nan, 0
    still, table = correct_motion(labelled(frames))
    assert np.delete(errors(table[PARAMETERS], truth, SHAPE), 30).max() < 0.06
    assert np.isnan(still[..., :6]).all()
    assert np.isnan(still[20, 0, 15:22, 17:24]).sum() == 1
    assert not np.nan_to_num(still[30]).any()


def test_a_mask_keeps_what_does_not_move_out_of_it():
    frames, truth = wandering((1, 60, 60), voxels=0.6, degrees=0)
    frames[..., :36] = measured(
        np.tile(vessels((1, 60, 36), 5), (60, 1, 1, 1)), np.random.default_rng(1)
    )
    mask = np.broadcast_to(np.arange(60) > 36, (1, 60, 60))
    table = correct_motion(labelled(frames), mask=mask)[1]
    assert np.median(errors(table[PARAMETERS], truth, mask.shape)) < 0.05


@pytest.mark.parametrize("kind", ["centred", "percent of baseline", "flat", "traces", "tiny"])
def test_data_without_anatomy_are_passed_by_or_refused(kind):
    random = np.random.default_rng(0)
    frames, drug = wandering(voxels=0.5)[0], np.arange(60)[:, None, None, None] > 20
    run = {
        "centred": labelled(frames - frames.mean(axis=0)),
        "percent of baseline": labelled(
            drug * np.log(vessels()) ** 2 + random.normal(size=frames.shape)
        ),
        "flat": labelled(100 + random.normal(size=frames.shape)),
        "traces": labelled(frames)[:, 0, 0].rename(x="region"),
        "tiny": labelled(frames[..., :8, :8]),
    }[kind]
    same, table = correct_motion(run, "auto")
    assert same is run
    assert table.displacement.isna().all()
    with pytest.raises(InputError, match="no vessels to align"):
        correct_motion(run)


def still_run(kind, random):
    course, anatomy = moved.response(N, EVENTS), vessels()
    brightness = np.log(anatomy) - np.log(anatomy).min()
    brief = moved.response(N, EVENTS.assign(duration=1.0), peak=0.8)
    changes = {
        "noise": [],
        "focal": [(course, 30 * moved.patch(SHAPE))],
        "widespread": [(course, 30 * random.uniform(0.3, 1, SHAPE))],
        "brief": [(brief / brief.max(), 30 * random.uniform(0.7, 1, SHAPE))],
        "parenchyma": [(course, 30 * (1 - brightness / brightness.max()))],
        "injection": [(np.clip(np.arange(N) - 130, 0, 4) / 4, 30 * brightness / brightness.max())],
    }[kind]
    return labelled(measured(tissue(anatomy, N, random, changes), random))


@pytest.mark.parametrize(
    "kind", ["noise", "focal", "widespread", "brief", "parenchyma", "injection"]
)
def test_a_still_run_is_left_as_it_is(kind):
    run = still_run(kind, np.random.default_rng(0))
    same, table = correct_motion(run, "auto")
    assert same is run
    assert table.displacement.max() < 0.005
    assert "motion_size" not in table
    assert estimate_confounds(run, motion="auto", censor_bursts=True)[1].mean() > 0.99


def test_flashes_are_no_motion():
    random = np.random.default_rng(0)
    level = (random.random(N) < 0.1) * random.lognormal(1, 1, N)
    run = labelled(moved.with_clutter(still_run("focal", random).values, level, random))
    with warnings.catch_warnings(action="ignore"):
        table = correct_motion(run, "auto")[1]
    assert not table.attrs["moves"]
    assert table.displacement.max() < 0.01


def test_flashes_that_are_all_alike_do_not_become_the_reference():
    frames, truth = wandering(voxels=2)
    frames[::3] += 0.5 * vessels(seed=7)
    with warnings.catch_warnings(action="ignore"):
        found = errors(correct_motion(labelled(frames))[1][PARAMETERS], truth, SHAPE)
    assert np.delete(found, np.s_[::3]).max() < 0.05


def test_a_drift_is_corrected_and_costs_a_strong_response_nothing():
    random = np.random.default_rng(0)
    frames = tissue(vessels(), N, random, [(moved.response(N, EVENTS), 30 * moved.patch(SHAPE))])
    still = fit(labelled(measured(frames, random)))
    run = labelled(measured(moved.shifted(frames, np.linspace(-1, 1, N)), random))
    model = fit(run, motion="auto", movement_confounds=True)
    assert model.motion_[0].attrs["corrected"]
    assert list(model.design_matrices_[0]) == list(still.design_matrices_[0])
    inner = (0, slice(7, 13), slice(7, 15))
    assert effects(model)[inner].mean() == pytest.approx(effects(still)[inner].mean(), rel=0.02)


def test_null_rates_hold_after_a_correction():
    pvalues = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        down = moved.during(N, EVENTS.onset, 5, random.gamma(2, 0.15, len(EVENTS)))
        frames = moved.shifted(tissue(vessels(), N, random), down, np.linspace(-0.5, 0.5, N))
        model = fit(labelled(measured(frames, random)), motion="auto", movement_confounds=True)
        pvalues.append(model.compute_contrast("a", output_type="pvalue", two_sided=True).values)
    assert 0.035 < np.mean(np.array(pvalues)[np.isfinite(pvalues)] < 0.05) < 0.065


@pytest.mark.parametrize("frames_lost", [slice(100, 112), slice(240, None)])
def test_frames_of_another_plane_are_censored_or_warned_of(frames_lost):
    random = np.random.default_rng(0)
    frames = tissue(vessels(), N, random)
    frames[frames_lost] *= (vessels(seed=1) / vessels()) ** 0.4
    run, lost = labelled(measured(frames, random)), np.zeros(N, dtype=bool)
    lost[frames_lost] = True
    with pytest.warns(FusiglmWarning, match="moves out of the plane"):
        table = correct_motion(run, "auto")[1]
    np.testing.assert_array_equal(table.out_of_plane, lost)
    assert not table.attrs["corrected"]
    kept = estimate_confounds(run, motion="auto", censor_bursts=True)[1]
    np.testing.assert_array_equal(~kept, lost & (lost.sum() < 60))


def test_a_lasting_move_to_a_plane_with_less_contrast_is_warned_of():
    random = np.random.default_rng(0)
    frames = tissue(vessels(), N, random)
    frames[130:] *= (vessels(seed=1) / vessels()) ** 0.5
    with pytest.warns(FusiglmWarning, match="130 frames, from frame 1, .* lasts too long"):
        correct_motion(labelled(measured(frames, random)), "auto")


@pytest.mark.parametrize(
    "settings", [{}, {"noise_model": "ols", "hrf_model": "fir", "fir_delays": range(12)}]
)
def test_a_map_that_follows_the_anatomy_is_put_down_to_movement(settings):
    run = labelled(moved.jolting_animal(np.random.default_rng(0), EVENTS, N, size=0.1))
    with pytest.warns(FusiglmWarning) as caught:
        model = FirstLevelModel(**{"hrf_model": HRF, "noise_model": "auto"} | settings).fit(
            run, EVENTS
        )
    said = " ".join(str(each.message) for each in caught)
    assert "The likely cause is movement" in said
    assert "do not follow" not in said
    assert model.diagnostics_[0]["GradientCorrelation"]["a"] > 0.5


@pytest.mark.parametrize("kind", ["noise", "focal", "widespread", "parenchyma"])
def test_a_true_map_is_not(kind):
    assert (
        "GradientCorrelation" not in fit(still_run(kind, np.random.default_rng(1))).diagnostics_[0]
    )


def running(random, sizes):
    """Running with the stimuli raises every voxel by 6% at its usual speed. The effect is 4%."""
    course = sum(s * moved.response(N, EVENTS[n : n + 1], peak=2.5) for n, s in enumerate(sizes))
    changes = [(moved.response(N, EVENTS), 4.0), (course, 6.0)]
    frames = measured(tissue(vessels((1, 12, 12)), N, random, changes, slow=1.0), random, 1.0)
    return labelled(frames), pd.DataFrame({"speed": 10 * moved.during(N, EVENTS.onset, 5, sizes)})


def test_a_wheel_takes_what_running_adds_and_says_how_much():
    run, wheel = running(np.random.default_rng(0), np.resize([1.0, 0], len(EVENTS)))
    with warnings.catch_warnings(action="ignore"):
        plain = effects(fit(run)).mean()
    with pytest.warns(FusiglmWarning, match="movement follows 'a'. Allowing for it leaves about"):
        model = fit(run, wheel, movement_columns=["speed"])
    assert plain > 6
    assert effects(model).mean() == pytest.approx(4, rel=0.1)
    assert model.diagnostics_[0]["EffectLeftByMovement"]["a"] == pytest.approx(4 / plain, abs=0.1)


def test_a_wheel_may_turn_either_way():
    run, wheel = running(np.random.default_rng(0), np.resize([1.0, 0], len(EVENTS)))
    signed = wheel * np.where(np.arange(N) < N / 2, 1, -1)[:, None]
    assert effects(fit(run, signed, movement_columns=["speed"])).mean() == pytest.approx(4, rel=0.1)


def test_running_in_every_trial_cannot_be_told_from_the_response():
    run, wheel = running(np.random.default_rng(0), np.ones(len(EVENTS)))
    with pytest.warns(FusiglmWarning, match="can hardly be told apart"):
        fit(run, wheel, movement_columns=["speed"])


@pytest.mark.parametrize("name", ["speed", "encoder"])
def test_no_warning_advises_dropping_a_confound_that_may_be_movement(name):
    run, _ = running(np.random.default_rng(0), np.ones(len(EVENTS)))
    echo = moved.response(N, EVENTS) + 0.1 * np.random.default_rng(1).normal(size=N)
    with pytest.warns(FusiglmWarning) as caught:
        fit(run, pd.DataFrame({name: echo}))
    said = " ".join(str(each.message) for each in caught)
    assert f"{name!r} correlates with 'a'" in said
    assert "in the model" in said
    assert "leav" not in said.lower().replace("leaves about", "")


def test_settings_that_cannot_work_are_refused():
    run = still_run("noise", np.random.default_rng(0))
    with pytest.raises(InputError, match="Set motion to 'auto'"):
        fit(run, movement_confounds=True)
    with pytest.raises(InputError, match="Did you mean 'speed'"):
        fit(run, pd.DataFrame({"speed": np.arange(N) % 7}), movement_columns=["sped"])
    with pytest.raises(InputError, match="cannot be added to design_matrices"):
        FirstLevelModel(motion="auto", movement_confounds=True).fit(
            run, design_matrices=pd.DataFrame({"constant": np.ones(N)})
        )


def test_real_vessels_are_followed_to_a_twentieth_of_a_voxel(data):
    (image, spacing), random = moved.real_vessels(data), np.random.default_rng(0)
    truth = moved.random_motion(40, image.shape, spacing, random)
    frames = moved.moved(np.broadcast_to(image, (40, *image.shape)), truth, spacing)
    table = correct_motion(labelled(measured(frames, random, 8.0), spacing))[1]
    assert errors(table[PARAMETERS], truth, image.shape, spacing).max() < 0.05


def test_a_real_movie_is_followed_through_its_flashes_which_are_censored(data):
    frames = nibabel.load(data / "rat-movie" / "sub-rat75_pwd.nii.gz").get_fdata().T
    shape, spacing = frames.shape[1:], np.array([0.1, 0.4, 0.11])
    run = labelled(frames, spacing)
    for motion in ("none", "auto"):
        kept = estimate_confounds(run, motion=motion, censor_bursts=True)[1]
        assert np.flatnonzero(~kept).tolist() == [12, 19]
    own = correct_motion(run)[1][PARAMETERS]
    truth = moved.random_motion(31, shape, spacing, np.random.default_rng(0))
    table = correct_motion(labelled(moved.moved(frames, truth, spacing), spacing))[1]
    assert errors(table[PARAMETERS], truth, shape, spacing, own).max() < 0.05
    # The flashes are where their neighbours are, as far as the movie's own jitter lets one say.
    between = own.copy()
    between.loc[[12, 19]] = np.nan
    assert errors(own, between.interpolate().to_numpy(), shape, spacing)[[12, 19]].max() < 0.5


def test_a_run_must_be_a_labelled_array():
    with pytest.raises(TypeError, match="DataArray"):
        correct_motion(np.ones((5, 4, 4)))
    with pytest.raises(InputError, match="motion cannot be 'none'"):
        correct_motion(xr.DataArray(np.ones((5, 4, 4)), dims=["time", "y", "x"]), "none")
