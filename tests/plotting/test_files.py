"""Each plotting function takes what an analysis writes, and draws its numbers."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fusiglm
from fusiglm import InputError, plotting
from fusiglm.report.courses import courses_panel
from fusiglm.workflows import run_study

from support import one, read_tsv


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    study = fusiglm.simulate_study(
        folder / "s", n_subjects=4, n_runs=1, n_frames=240, shape=(20, 22), effect=20
    )
    atlas = study.path / "derivatives" / "truth_dseg.nii.gz"
    model = {
        "inputs": {"regions": str(atlas), "analyse": "both"},
        "first_level": {"hrf_model": {"name": "gamma", "peak_delay": 2.0, "dispersion": 0.6}},
        "contrasts": {"left": "left"},
        "time_courses": {"window": [-2, 12]},
    }
    run_study(study.path, folder / "out", model, nprocs=1)
    return SimpleNamespace(
        atlas=atlas,
        events=one(study.path, "sub-01/fusi/*events.tsv"),
        out=lambda pattern: one(folder / "out", pattern),
        work=lambda pattern: one(folder / "out_work", pattern),
    )


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_time_courses_come_from_a_table_its_path_or_the_stored_file(files):
    path = files.out("group/*seg-regions_timecourses.tsv")
    table = read_tsv(path)
    expected = table.query("region == 'left' and condition == 'left'")
    for given in (path, table):
        line = plotting.plot_time_course(given, region="left", condition="left").lines[0]
        np.testing.assert_allclose(line.get_xydata(), expected[["delay", "effect"]])
    assert plotting.plot_time_course(path).get_ylabel() == "percent signal change"
    own = [files.out(f"sub-01/*seg-regions_timecourses.{end}") for end in ("tsv", "nc")]
    np.testing.assert_allclose(*(plotting.plot_time_course(p).lines[3].get_ydata() for p in own))
    clusters = plotting.plot_time_course(files.out("group/*clusters_timecourses.tsv"), cluster=1)
    assert {text.get_text().strip() for text in clusters.get_legend().texts} == {"left", "right"}


def test_too_many_curves_and_unknown_labels_are_explained(files):
    path = files.out("group/*seg-regions_animalTimecourses.tsv")
    with pytest.raises(InputError, match=r"16 curves\. Select at most 12, as in subject='01'"):
        plotting.plot_time_course(path)
    with pytest.raises(InputError, match="Did you mean 'left'"):
        plotting.plot_time_course(path, region="lefft")


def test_a_forest_is_a_table_of_regions(files):
    path = files.out("group/*contrast-left_test-mean_regions.tsv")
    table, ax = read_tsv(path), plotting.plot_forest(path)
    _, rest, _, significant = ax.collections
    assert table.significant.tolist() == [1, 0]
    assert [significant.get_offsets()[0, 0], rest.get_offsets()[0, 0]] == table.effect.tolist()
    assert [label.get_text() for label in ax.get_yticklabels()] == table.region.tolist()


def test_a_design_its_weights_and_its_correlations_come_from_its_file(files):
    path = files.out("sub-01/*run-01_design.tsv")
    design = read_tsv(path)
    drawn = plotting.plot_design_matrix(path).images[0].get_array()
    np.testing.assert_allclose(drawn, design / design.abs().max())
    drawn = plotting.plot_regressor_correlations(path).images[0].get_array()
    np.testing.assert_allclose(drawn, design.iloc[:, :2].corr())
    drawn = plotting.plot_contrast_weights(path, {"d": "left - right"}).images[0].get_array()
    assert drawn.tolist() == [[{"left": 1, "right": -1}[name] for name in design.columns[:2]]]
    group = plotting.plot_design_matrix(files.out("group/task-whisker_contrast-left_design.tsv"))
    assert group.images[0].get_array().tolist() == [[1]] * 4


def test_a_fits_file_gives_its_peak_its_average_and_its_spectra(files):
    path = files.work("**/sub-01*run-01_fit/*fit.nc")
    signal, fitted = (line.get_ydata() for line in plotting.plot_fit(path).lines)
    assert np.corrcoef(signal, fitted)[0, 1] > 0.7
    lags, model = plotting.plot_event_average(path, onsets=files.events).lines[1].get_xydata().T
    assert 4 < lags[model.argmax()] < 11
    before, after = (np.ptp(line.get_ydata()) for line in plotting.plot_spectra(path).lines[:2])
    assert after < before


def test_the_animals_effects_come_from_a_groups_fit_or_a_table(files):
    path = files.work("**/group*seg-regions_contrast-left_fit/*fit.nc")
    tables = [files.out(f"sub-0{n}/*contrast-left_regions.tsv") for n in range(1, 5)]
    expected = pd.DataFrame([read_tsv(own).set_index("region").effect for own in tables])
    for given in (path, expected):
        dots = plotting.plot_subject_effects(given, ["left"]).collections[0].get_offsets()
        np.testing.assert_allclose(dots[:, 1], expected["left"], rtol=1e-6)


def test_an_effect_is_drawn_where_it_is_significant_with_the_atlas(files):
    stem = "group/task-whisker_contrast-left_test-mean"
    effect, z = (files.out(f"{stem}_{end}_statmap.nii.gz") for end in ("stat-effect", "desc-thr*"))
    ax = plotting.plot_map(effect, mask=z, regions=files.atlas, cmap="autumn")
    is_coloured = np.ptp(ax.images[0].get_array(), axis=2) > 0
    assert is_coloured.sum() == np.count_nonzero(fusiglm.load_map(z)) > 0
    assert ax.child_axes[0].get_ylabel() == "percent signal change"
    labels = fusiglm.load_map(files.atlas).values[0]
    borders = sum(np.count_nonzero(np.diff(labels, axis=axis)) for axis in (0, 1))
    assert sum(np.ptp(own, axis=0).sum() for own in ax.collections[0].get_segments()) == borders


def test_a_map_has_the_colours_and_limits_that_were_asked_for():
    values = xr.DataArray([[[0.5, 2.0, 4.0, 9.0]]])
    ax = plotting.plot_map(values, threshold=1, vmin=0, vmax=8, cmap="viridis")
    drawn = ax.images[0].get_array()[0]
    np.testing.assert_allclose(
        drawn[1:], plt.get_cmap("viridis")([0.25, 0.5, 1.0])[:, :3], atol=0.01
    )
    assert np.ptp(drawn[0]) == 0
    assert ax.child_axes[0].get_ylim() == (0, 8)
    assert values.values[0, 0, 0] == 0.5


def test_remarks_and_totals_in_a_table_of_courses_split_no_curve(tmp_path):
    rows = [
        f"S1,{delay},{delay + 1},0,9,{remark}" for delay, remark in enumerate(["ok", "", "odd"])
    ]
    lines = ["Region,Delay,Effect,CI low,CI high,Remark", *rows, "Total,,6,,,"]
    (path := tmp_path / "courses.csv").write_text("\n".join(lines))
    assert plotting.plot_time_course(path).lines[0].get_ydata().tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "limits", [(-2, 10), (-10, 2), (None, None), (0, 10), (-5, 0), (None, 0.5)]
)
def test_no_limits_give_a_voxel_the_colour_of_the_other_sign(limits):
    values = xr.DataArray([[[-4.0, -1, 1, 2, 9]]])
    ax = plotting.plot_map(values, vmin=limits[0], vmax=limits[1])
    red, _, blue = ax.images[0].get_array()[0].T
    is_drawn = np.where(values < 0, limits[0] != 0, limits[1] != 0).ravel()
    assert np.sign(red - blue).tolist() == (np.sign(values.values.ravel()) * is_drawn).tolist()


def test_a_map_of_an_unknown_kind_is_not_called_z(files):
    assert plotting.plot_map(files.atlas).child_axes[0].get_ylabel() == ""


def test_a_weak_voxel_of_a_thresholded_map_does_not_fade_beside_a_strong_one():
    drawn = plotting.plot_map(xr.DataArray([[[0, 3.0, -3.0, 40.0]]])).images[0].get_array()[0]
    np.testing.assert_allclose(drawn[1], [1, 0, 0], atol=0.01)


def test_a_misspelt_region_labels_no_other_regions_effects():
    effects = pd.DataFrame({"V1": [1.0, 2], "S1": [7.0, 8]})
    with pytest.raises(InputError, match="no 'v1'"):
        plotting.plot_subject_effects(effects, ["S1", "v1"])


def test_a_region_that_was_not_tested_is_not_marked():
    def drawn(significant):
        ax = plotting.plot_forest(["a", "b"], [1, 2], [0, 1], [2, 3], significant)
        ax.figure.canvas.draw()
        return np.array(ax.figure.canvas.buffer_rgba())

    assert np.array_equal(drawn([np.nan, 1]), drawn([0, 1]))
    assert not np.array_equal(drawn([1, 1]), drawn([0, 1]))


def test_every_curve_has_a_look_of_its_own_and_those_left_out_get_a_warning():
    values = xr.DataArray(np.ones((15, 4)), {"region": list("abcdefghijklmno"), "delay": range(4)})
    courses = xr.Dataset({"effect": values, "ci_low": values - 1, "ci_high": values + 1})
    with pytest.warns(fusiglm.FusiglmWarning, match="first 12 of 15"):
        plotting.plot_time_course(courses)
    rows = courses.to_dataframe().reset_index()
    legend = courses_panel(rows, ["region"], "%").legend
    assert len({(key.colour, key.dashes) for key in legend}) == 12
    assert courses_panel(rows[rows.region > "b"], ["region"], "%", rows).legend == legend


def test_a_matrix_comes_from_a_labelled_file(tmp_path):
    names = ["a", "b"]
    matrix = xr.DataArray([[1, 0.4], [0.4, 1]], {"region_a": names, "region_b": names})
    fusiglm.save_map(matrix.rename("correlation"), tmp_path / "m.nc")
    ax = plotting.plot_matrix(tmp_path / "m.nc")
    assert [label.get_text() for label in ax.get_yticklabels()] == names
