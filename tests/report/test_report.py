import json
import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fusiglm
from fusiglm import plotting

from support import analyse, blocks, noise_run, save_image, save_table

PROBE = """<script>
addEventListener("load", () => document.body.dataset.probe = JSON.stringify({
  images: document.images.length,
  broken: [...document.images].filter(image => !image.naturalWidth).length,
  requests: performance.getEntriesByType("resource").length,
  dead: [...document.links].filter(link => !document.getElementById(link.hash.slice(1))).length,
}));
</script>"""


def browse(page, profile):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not browser:
        pytest.skip("Chromium is not installed")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync"
    )
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        *flags.split(),
        *root,
        f"--user-data-dir={profile}",
        "--enable-logging=stderr",
        "--dump-dom",
        page.as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)


def test_the_page_loads_offline_with_no_error_or_broken_image(reference, tmp_path):
    # The page's own policy turns any request into a console error.
    assert "CONSOLE" not in browse(reference.out / "report.html", tmp_path / "a").stderr
    probed = tmp_path / "probed.html"
    probed.write_text(
        re.sub("<meta http-equiv[^>]*>", PROBE, (reference.out / "report.html").read_text())
    )
    found = re.search('data-probe="([^"]*)"', browse(probed, tmp_path / "b").stdout)[1]
    counts = json.loads(found.replace("&quot;", '"'))
    assert counts.pop("images") >= 6 + 3 + 1
    assert counts == {"broken": 0, "requests": 0, "dead": 0}


def test_the_page_opens_with_what_needs_attention_and_states_its_methods(tmp_path):
    rows = []
    for animal in range(5):
        walk = (noise_run(animal, (200, 1, 3, 4)) - 100).cumsum("time")
        values = 1e3 + walk * (20 if animal == 3 else 1)
        rows.append(
            {
                "subject": animal,
                "recording": save_image(tmp_path / f"{animal}.nii", values.values.T, 0.5),
                "events": "events.tsv",
            }
        )
    save_table(tmp_path / "events.tsv", pd.concat([blocks(), blocks(names=["x", "copy"])[1::2]]))
    model = (
        '[first_level]\nhrf_model = "glover"\nnoise_model = "ols"\ndrop_first = '
        '50\n[contrasts]\na = "a"\n[inference]\ncorrection = "holm"'
    )
    analyse(save_table(tmp_path / "runs.tsv", rows), tmp_path / "out", model)
    top, rest = (tmp_path / "out" / "report.html").read_text().split("<h2>Group</h2>")
    for warning in ("design is collinear", "25.0% of the frames", "far from white", "Subject 3 is"):
        assert warning in top
    for setting in (
        "glover haemodynamic",
        "first 50 frames",
        "ordinary least squares",
        "5 subjects",
        "Holm",
    ):
        assert setting in rest


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def colours_of(ax):
    return ax.images[-1].get_array()[..., :3]


@pytest.mark.parametrize("dims", ["zyx", "xzy"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_slice_has_its_true_aspect_with_depth_down(ax, dims, direction):
    z = xr.DataArray(
        np.zeros((1, 6, 40)),
        {"z": [0.0], "y": 5 + direction * 0.3 * np.arange(6), "x": 0.1 * np.arange(40)},
    )
    z.loc[0, z.y.max(), 0] = 4
    assert plotting.plot_map(z.transpose(*dims), xr.ones_like(z), ax=ax) is ax
    picture = colours_of(ax)
    assert ax.get_aspect() == pytest.approx(3)
    assert ax.yaxis_inverted()
    assert np.argwhere(np.ptp(picture, axis=2) > 0).tolist() == [[5, 0]]
    assert (ax.texts[0].get_text().strip(), np.ptp(ax.lines[0].get_xdata())) == (
        "1 mm",
        pytest.approx(10),
    )


def test_a_volume_is_a_mosaic(ax):
    plotting.plot_map(xr.DataArray(np.ones((6, 4, 5))), ax=ax)
    assert colours_of(ax).shape == (8, 15, 3)


def test_the_event_average_shows_a_late_model(ax):
    times = np.arange(0, 200, 0.5)
    early, late = (np.exp(-(((times % 40) - 10 - lag) ** 2)) for lag in (2, 5))
    lines = plotting.plot_event_average(times, early, late, np.arange(10, 200, 40), ax=ax).lines
    assert [line.get_xdata()[np.argmax(line.get_ydata())] for line in lines] == [2, 5]


def test_a_nifti_whose_third_axis_points_up_is_drawn_with_the_cortex_on_top(ax, data):
    regions = fusiglm.load_map(data / "opioids-template" / "rois.nii.gz")
    cortex = (regions >= 1) & (regions <= 6)
    for image in (regions, fusiglm.load_map(data / "opioids-template" / "template.nii.gz")):
        picture = colours_of(plotting.plot_map(image.copy(data=4.0 * cortex.values), ax=ax))
        assert np.nonzero(np.ptp(picture, axis=2))[0].mean() < len(picture) / 3


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_a_picture_does_not_depend_on_how_its_array_is_stored(ax, tmp_path, order, signs):
    z, affine = np.zeros((5, 7, 1)), np.diag([0.1 * signs[0], 0.1 * signs[1], 0.4, 1])
    z[1, 2] = 4
    stored = z[:: signs[0], :: signs[1]].transpose(*order, 2)
    path = save_image(tmp_path / "z.nii", stored, None, affine[:, [*order, 2, 3]])
    picture = colours_of(plotting.plot_map(fusiglm.load_map(path), ax=ax))
    assert (picture.shape, np.argwhere(np.ptp(picture, axis=2)).tolist()) == ((7, 5, 3), [[2, 1]])
