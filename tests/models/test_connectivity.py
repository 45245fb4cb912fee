"""Matrices against NumPy, nilearn and simulations with known correlations."""

import numpy as np
import pandas as pd
import pytest
import resting
import xarray as xr
from nilearn.connectome import ConnectivityMeasure
from resting import correlated, edges, traces
from scipy import fft, stats
from sklearn.covariance import EmpiricalCovariance, LedoitWolf

import fusiglm
from fusiglm import InputError, estimate_connectivity

from null_noise import assert_calibrated, noise, real_voxels
from responses import warned
from support import as_run, blocks

BAND = (0.01, 0.1)


def networked(seed, n_frames=400, n_regions=8):
    random = np.random.default_rng(seed)
    mixing = np.eye(n_regions) + random.normal(0, 0.5, (n_regions, n_regions))
    return 1e4 + random.standard_normal((n_frames, n_regions)) @ mixing * random.uniform(
        1, 9, n_regions
    )


def residuals(values, design):
    return values - design @ np.linalg.lstsq(design, values)[0]


@pytest.mark.parametrize("seed", range(5))
def test_correlations_are_numpys(seed):
    found = estimate_connectivity(traces(values := networked(seed)))
    np.testing.assert_allclose(found["correlation"], np.corrcoef(values.T), atol=1e-10)
    np.testing.assert_allclose(edges(found["effect"]), np.arctanh(edges(np.corrcoef(values.T))))


@pytest.mark.parametrize(
    ("n_frames", "n_regions", "estimator"),
    [(400, 8, EmpiricalCovariance), (120, 80, LedoitWolf), (60, 90, LedoitWolf)],
)
def test_partial_correlations_are_nilearns(n_frames, n_regions, estimator):
    values = networked(0, n_frames, n_regions)
    peer = ConnectivityMeasure(estimator(), kind="partial correlation")
    expected = peer.fit_transform([stats.zscore(values)])[0]
    found = estimate_connectivity(traces(values), "partial")["correlation"]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_shrinkage_is_announced_and_can_be_switched_off():
    run = traces(values := networked(0, 120, 80))
    assert "shrunk well towards zero" in warned(estimate_connectivity, run, "partial")
    off = {"adapt": {"shrinkage": False}}
    assert "take shrinkage out of adapt" in warned(estimate_connectivity, run, "partial", **off)
    peer = ConnectivityMeasure(EmpiricalCovariance(), kind="partial correlation")
    found = estimate_connectivity(run, "partial", **off)["correlation"]
    np.testing.assert_allclose(found, peer.fit_transform([stats.zscore(values)])[0], atol=1e-8)


def test_a_chain_has_no_partial_correlation_between_its_ends():
    a, b, c = noise("ar + white", 2, 6000, 3, np.random.default_rng(0)).T
    run = traces(np.c_[a, a + b, a + b + c])
    full, partial = (estimate_connectivity(run, kind) for kind in ("correlation", "partial"))
    assert full["correlation"].values[0, 2] == pytest.approx(3**-0.5, abs=0.05)
    np.testing.assert_allclose(edges(partial["correlation"]), [0.5, 0, 0.5**0.5], atol=0.06)


def test_confounds_drifts_task_and_censoring_are_taken_out_by_least_squares():
    random, values, events = np.random.default_rng(0), networked(0), blocks(200)
    confounds, kept = random.standard_normal((400, 2)), np.r_[0:100, 130:400]
    design = fusiglm.make_first_level_design_matrix(
        np.arange(400) / 2, events, "spm", confounds=confounds
    )
    values += design.to_numpy() @ random.normal(0, 5, (design.shape[1], 8))
    found = estimate_connectivity(
        traces(values),
        confounds=confounds,
        sample_masks=kept,
        events=events,
        hrf_model="spm",
        drift_model="cosine",
    )
    expected = np.corrcoef(residuals(values[kept], design.to_numpy()[kept]).T)
    np.testing.assert_allclose(found["correlation"], expected, atol=1e-9)


def test_a_band_filters_data_and_confounds_alike():
    values, confounds = networked(0), np.random.default_rng(1).standard_normal((400, 3))
    # In 200 s, the cosines 5 to 40 lie above 0.01 Hz, and up to 0.1.
    data, design = (fft.dct(each, axis=0, norm="ortho")[5:41] for each in (values, confounds))
    left = residuals(data, design)
    expected = left.T @ left / np.sqrt(np.outer(*[np.sum(left**2, axis=0)] * 2))
    found = estimate_connectivity(traces(values), band=BAND, confounds=confounds)
    np.testing.assert_allclose(found["correlation"], expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["correlation", "partial"])
def test_neither_censored_frames_nor_confounds_leak_through_a_band(kind):
    random = np.random.default_rng(0)
    values, kept = correlated(random, {(0, 1): 0.6}), np.repeat(random.random(120) > 0.15, 5)
    confound = random.standard_normal((600, 1))
    spoilt = np.where(kept[:, None], values + 30 * confound, np.nan)
    settings = {"band": BAND, "sample_masks": kept, "confounds": confound}
    clean, found = (estimate_connectivity(traces(v), kind, **settings) for v in (values, spoilt))
    xr.testing.assert_allclose(found, clean, atol=1e-6)


def test_shared_breathing_stays_outside_a_band_despite_censoring():
    random = np.random.default_rng(0)
    breathing = 6 * np.sin(2 * np.pi * 0.4 * np.arange(2400) / 2)[:, None]
    run, kept = traces(noise("ar", 2, 2400, 20, random) + breathing), random.random(2400) > 0.2
    assert edges(estimate_connectivity(run)["correlation"]).mean() > 0.9
    found = estimate_connectivity(run, band=BAND, sample_masks=kept)
    assert abs(edges(found["correlation"]).mean()) < 0.02


@pytest.mark.parametrize("band", [None, BAND])
@pytest.mark.parametrize(
    ("noise_kind", "rate", "n_frames", "censored", "kind"),
    [
        ("white", 1.0, 300, None, "correlation"),
        ("ar + wave + white", 2.5, 900, "scattered", "correlation"),
        ("1/f", 10.0, 3000, "stretches", "correlation"),
        ("breathing", 2.5, 900, None, "correlation"),
        ("ar + white", 2.5, 900, "stretches", "partial"),
    ],
)
def test_one_animals_edges_hold_their_level(noise_kind, rate, n_frames, censored, kind, band):
    random = np.random.default_rng(0)
    each = [
        resting.null_pvalues(
            noise_kind, rate, n_frames, 40, random, censored, measure=kind, band=band
        )
        for _ in range(6)
    ]
    assert_calibrated(np.concatenate(each))


@pytest.mark.parametrize("n_frames", [200, 374])
def test_short_runs_of_very_slow_noise_hold_their_level_in_a_band(n_frames):
    walks = np.random.default_rng(0).standard_normal((8, n_frames, 60)).cumsum(axis=1)
    each = (estimate_connectivity(traces(own, 1 / 0.3), band=(0.01, 0.2)) for own in walks)
    assert np.mean([edges(found["pvalue"]) < 0.05 for found in each]) < 0.065


def _rate_of_real_voxels_minutes_apart(data, band):
    random, runs = np.random.default_rng(0), real_voxels(data).values()
    pvalues = [resting.shifted_pvalues(run, random, band=band) for run in runs for _ in range(25)]
    return np.mean(np.less(pvalues, 0.05))


def test_real_voxels_minutes_apart_hold_their_level(data):
    assert 0.035 < _rate_of_real_voxels_minutes_apart(data, None) < 0.065


def test_real_voxels_minutes_apart_are_not_liberal_in_a_band(data):
    # They are conservative there, as docs/calibration.md shows, so only the upper bound holds.
    assert _rate_of_real_voxels_minutes_apart(data, BAND) < 0.065


def test_the_interval_of_a_strong_edge_covers_its_truth():
    random, pairs = np.random.default_rng(0), {(n, n + 1): 0.7 for n in range(0, 200, 2)}
    errors = []
    for _ in range(5):
        found = estimate_connectivity(traces(correlated(random, pairs, 200)))
        scores = (found["effect"] - np.arctanh(0.7)) / np.sqrt(found["variance"])
        errors += [scores.values[pair] for pair in pairs]
    assert abs(np.mean(errors)) < 0.15
    assert 0.85 < np.std(errors) < 1.1


def test_runs_are_averaged_as_fishers_z_and_tables_and_images_are_read():
    each = [networked(seed, n_regions=3) for seed in range(2)]
    expected = np.tanh(np.mean([np.arctanh(edges(np.corrcoef(own.T))) for own in each], axis=0))
    tables = [pd.DataFrame(own, columns=[*"abc"]).assign(time=np.arange(400) / 2) for own in each]
    np.testing.assert_allclose(edges(estimate_connectivity(tables)["correlation"]), expected)
    images = [as_run(own[:, None, None].repeat(2, axis=2)) for own in each]
    labels = images[0][0].drop_vars("time") * 0 + [1, 2, 3]
    found = estimate_connectivity(images, regions=labels)
    np.testing.assert_allclose(edges(found["correlation"]), expected)


def test_regions_on_their_own_clocks_are_brought_to_one():
    fine = noise("ar", 8, 4800, 3, np.random.default_rng(0))
    fine = fft.idct(fft.dct(fine, axis=0) * (np.arange(4800) < 240)[:, None], axis=0)
    fine[:, 1] = 0.9 * fine[:, 0] + np.sqrt(1 - 0.81) * fine[:, 1]
    # The second region is recorded a second later in a sweep of 1.5 s.
    run = traces(np.c_[fine[::12, 0], fine[8::12, 1], fine[4::12, 2]], 2 / 3)
    timed = run.assign_coords(slice_time=run.time + xr.DataArray([0, 1, 0.5], dims="region"))
    truth = np.corrcoef(fine.T)[0, 1]
    assert estimate_connectivity(run)["correlation"].values[0, 1] < truth - 0.1
    assert estimate_connectivity(timed)["correlation"].values[0, 1] == pytest.approx(
        truth, abs=0.01
    )


def test_a_shared_jump_of_the_baseline_is_no_correlation():
    values = noise("ar + white", 2, 1200, 12, np.random.default_rng(0))
    values[700:] += 12
    assert abs(edges(estimate_connectivity(traces(100 + values))["correlation"]).mean()) < 0.03


def injected(seed):
    """Under the drug from 600 s on, the first edge falls from 0.7 to 0.1, and all regions rise."""
    random = np.random.default_rng(seed)
    parts = [correlated(random, {(0, 1): r}, 4, 1200) for r in (0.7, 0.1)]
    parts[1] += 20 * (1 - np.exp(-np.arange(1200) / 240))[:, None]
    return traces(100 + np.vstack(parts))


def test_each_phase_has_its_matrix_and_the_drugs_rise_is_not_in_it():
    events = pd.DataFrame({"onset": [600], "duration": 600, "trial_type": "drug"})
    settings = {"events": events, "hrf_model": "phases", "phase_bins": 300}
    found = estimate_connectivity(list(map(injected, range(6))), **settings)
    truths = {"baseline": 0.7, "drug": 0.1, "drug_0to300s": 0.1, "drug_300to600s": 0.1}
    for phase, r in truths.items():
        own = edges(found["correlation"].sel(condition=phase))
        np.testing.assert_allclose(own, [r, 0, 0, 0, 0, 0], atol=0.09)
    change, effects = found.sel(condition="drug - baseline"), found["effect"]
    np.testing.assert_allclose(change["effect"], effects.loc["drug"] - effects.loc["baseline"])
    assert change["zscore"].values[0, 1] < -8


def test_a_group_counts_each_edge_once_and_matches_regions_by_name(tmp_path):
    random, chain = np.random.default_rng(0), {(0, 1): 0.5, (1, 2): 0.5, (4, 5): -0.5}
    each = [estimate_connectivity(traces(correlated(random, chain)))["effect"] for _ in range(9)]
    expected = stats.ttest_1samp([edges(own) for own in each], 0).pvalue
    each[3] = each[3][::-1, ::-1]
    group = fusiglm.SecondLevelModel().fit(each)
    found = group.compute_contrast(output_type="pvalue", two_sided=True)
    np.testing.assert_allclose(edges(found), expected)
    z_map, table = fusiglm.threshold_map(group.compute_contrast(), "bonferroni")
    np.testing.assert_allclose(table.p_corrected, 15 * np.sort(expected)[:3])
    clusters = table.set_index(["region_a", "region_b"]).cluster
    assert clusters["r0", "r1"] == clusters["r1", "r2"] != clusters["r4", "r5"]
    for statistic in ("cluster_mass", "tfce"):
        assert (edges(group.permutation_test(statistic=statistic)) < 0.05).sum() == 3
    again = fusiglm.load_map(fusiglm.save_map(z_map, tmp_path / "z.tsv"))
    np.testing.assert_allclose(again, z_map, rtol=1e-6)


@pytest.mark.parametrize(
    "names", [["1", "2", "10"], ["region_a", "Region", "contrast_row"], ["=1+1", "a\tb", 'é "x"']]
)
def test_any_names_survive_a_square_table(names, tmp_path):
    matrix = estimate_connectivity(traces(networked(0, n_regions=3), names=names))["effect"]
    for saved in (matrix, xr.concat([matrix, -matrix], "contrast_dim")):
        again = fusiglm.load_map(fusiglm.save_map(saved, tmp_path / "m.tsv"))
        xr.testing.assert_allclose(again, saved)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("a\t1\t0.5\nb\t0.4\t1", "not symmetric"), ("b\t1\t0.5\na\t0.5\t1", "same order")],
)
def test_a_table_that_is_no_symmetric_matrix_is_refused(rows, cause, tmp_path):
    (tmp_path / "m.tsv").write_text(f"region_a\ta\tb\n{rows}\n")
    with pytest.raises(InputError, match=f"m.tsv.*{cause}"):
        fusiglm.load_map(tmp_path / "m.tsv")


def test_a_dead_region_has_no_edges_and_spoils_no_others():
    values = networked(0, n_regions=4)
    expected = estimate_connectivity(traces(values[:, [0, 3]]), "partial")["effect"].values[0, 1]
    values[:, 1], values[7, 2] = 5, np.nan
    assert "'r1', 'r2' have no edges" in warned(estimate_connectivity, traces(values))
    found = edges(estimate_connectivity(traces(values), "partial")["effect"])
    np.testing.assert_allclose(found, [np.nan, np.nan, expected, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"band": (0.01, 0.02)}, "only 4 independent values"),
        ({"band": (10, 100)}, "below half the frame rate"),
        ({"band": (0.1, 0.01)}, "band is .* lower frequency first"),
        ({"kind": "tangent"}, "kind cannot be"),
        ({"drift_modle": "cosine"}, "Did you mean 'drift_model'"),
        ({"kind": "partial"}, "sums of others"),
    ],
)
def test_what_cannot_be_correlated_is_refused(settings, cause):
    values = networked(0)
    with pytest.raises(InputError, match=cause):
        estimate_connectivity(traces(np.c_[values, values.sum(axis=1)]), **settings)


def test_compcor_of_high_variance_gets_a_warning():
    run = as_run(networked(0, n_regions=40))
    harmful, _ = fusiglm.estimate_confounds(run, compcor=2)
    outside, _ = fusiglm.estimate_confounds(run, noise_mask=np.arange(40) < 9, compcor=2)
    for step in (estimate_connectivity, fusiglm.FirstLevelModel(seeds={"s": run.x < 3}).fit):
        assert "the networks themselves" in warned(step, run, confounds=harmful)
        assert "networks" not in warned(step, run, confounds=outside)


def test_drifts_that_reach_into_the_band_get_a_warning():
    run = traces(correlated(np.random.default_rng(0), {}))
    said = [
        warned(estimate_connectivity, run, band=(low, 0.1), low_cutoff=0.01)
        for low in (0.002, 0.01, 0)
    ]
    assert ["set low_cutoff = 0.002" in text for text in said] == [True, False, False]
    assert not said[1] + said[2]


@pytest.mark.parametrize("band", [None, BAND])
@pytest.mark.parametrize("size", [0, 10])
def test_a_bolus_gets_a_warning_and_steady_noise_none(band, size):
    random, since = np.random.default_rng(0), np.clip(np.arange(1800) / 2 - 300, 0, None)[:, None]
    events = pd.DataFrame({"onset": [300], "duration": [600], "trial_type": ["drug"]})
    for _ in range(5):
        values = 100 + correlated(random, {(0, 1): 0.7}, n_frames=1800)
        run = traces(values + size * since / 15 * np.exp(1 - since / 15))
        said = warned(estimate_connectivity, run, band=band, events=events, hrf_model="phases")
        assert ("as when a drug washes in" in said) == (size > 0)


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_a_smoothed_copy_of_a_confound_gets_a_warning(weight):
    random = np.random.default_rng(0)
    confound = noise("white", 2, 1200, 1, random)
    values = pd.DataFrame(noise("ar", 2, 1200, 6, random) + 3 * confound).ewm(alpha=weight).mean()
    said = warned(estimate_connectivity, traces(values.to_numpy()), confounds=confound)
    assert ("smoothed copies" in said) == (weight < 1)


def test_a_rounded_sum_of_regions_and_a_repeated_one_get_warnings():
    values = networked(0, n_regions=4)
    with_parent = traces(np.c_[values, values.mean(axis=1)].round(3))
    assert "almost exactly sums" in warned(estimate_connectivity, with_parent, "partial")
    assert "the same signal" in warned(estimate_connectivity, traces(values[:, [0, 0, 1]]))


def test_tables_are_matched_by_their_regions_names():
    table = pd.DataFrame(networked(0, n_regions=3), columns=[*"abc"], index=np.arange(400) / 2)
    table = table.rename_axis("time")
    saved = table[[*"cab"]].assign(**{"Unnamed: 0": np.arange(400)})
    np.testing.assert_allclose(estimate_connectivity([table, saved])["correlation"], table.corr())


def test_a_cutoff_alone_asks_for_drifts():
    run = traces(networked(0) + np.linspace(0, 500, 400)[:, None])
    expected = estimate_connectivity(run, drift_model="cosine", low_cutoff=0.02)
    xr.testing.assert_equal(estimate_connectivity(run, low_cutoff=0.02), expected)
