"""The SVG of a panel puts each mark where its data say."""

import base64
import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image

from fusiglm.report.drawing.colours import BLUE_TO_RED, MAGMA, VIRIDIS, ColourScale
from fusiglm.report.drawing.panel import Axis, Band, Line, Panel, Picture, Points, Text
from fusiglm.report.drawing.svg import Figure


def drawn(panel, tag):
    figure = Figure(300, 200)
    figure.add(panel, 50, 20, 200, 100)
    return ElementTree.fromstring(figure.svg()).findall(f".//{{*}}{tag}")


def numbers(path):
    return np.array(re.findall(r"-?[\d.]+", path.get("d")), dtype=float).reshape(-1, 2)


def test_a_point_lies_at_the_ticks_of_its_values_with_y_upwards():
    panel = Panel([Points([0, 5, 10], [100, 300, 500], "#000")])
    labels = {text.text: text.get("transform") for text in drawn(panel, "text")}
    circles = drawn(panel, "circle")
    assert labels["5"].startswith(f"translate({circles[1].get('cx')},")
    assert labels["300"].endswith(f",{circles[1].get('cy')})")
    assert float(circles[2].get("cy")) < float(circles[0].get("cy"))


def test_a_long_line_keeps_its_spikes_and_its_gaps():
    y = np.zeros(50_000)
    y[12_345], y[30_000:35_000] = 1, np.nan
    panel = Panel(
        [Line(np.arange(y.size), y, "#000")], x=Axis(limits=(0, y.size)), y=Axis(margin=0)
    )
    path = drawn(panel, "path")[0]
    points = numbers(path)
    assert (len(points) <= 402, path.get("d").count("M")) == (True, 2)
    assert points[points[:, 1].argmin()] == pytest.approx([50 + 200 * 12_345 / y.size, 20], abs=1)


@pytest.mark.parametrize("values", [[np.nan, np.nan], [3, 3], [0, 0], [1e-30, 2e-30], [1, np.inf]])
def test_degenerate_values_give_finite_coordinates(values):
    marks = [Line([0, 1], values, "#000"), Band([0, 1], values, values, "#000")]
    assert not re.search("nan|inf", " ".join(p.get("d") for p in drawn(Panel(marks), "path")))


def test_a_users_text_stays_text():
    (text, *_) = drawn(Panel([Text(0, 0, "<b>&$x$\x01")]), "text")
    assert text.text == "<b>&$x$\ufffd"


def test_a_picture_has_its_first_row_on_top_and_its_true_aspect():
    values, scale = np.array([[-1.0, 1.0], [0, 0]]), ColourScale.between(-1, 1, BLUE_TO_RED)
    (image,) = drawn(Panel([Picture(values, scale)], aspect=2), "image")
    assert (image.get("width"), image.get("height")) == ("50.0", "100.0")
    data = base64.b64decode(image.get("{http://www.w3.org/1999/xlink}href").split(",")[1])
    red, _, blue = np.asarray(Image.open(io.BytesIO(data)), int)[0].T
    assert np.sign(red - blue).tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("name", "colours"), [("viridis", VIRIDIS), ("magma", MAGMA), ("RdBu_r", BLUE_TO_RED)]
)
def test_the_scales_are_matplotlibs(name, colours):
    levels = np.linspace(0, 1, 50)
    expected = matplotlib.colormaps[name](levels)[:, :3]
    np.testing.assert_allclose(ColourScale.between(0, 1, colours)(levels), expected, atol=0.07)


def test_a_thresholded_scale_is_warm_above_and_cool_below():
    values = np.array([-5.0, -3, 3, 5])
    red, _, blue = ColourScale.beyond(3, 5, values, "z")(values).T
    assert np.sign(red - blue).tolist() == [-1, -1, 1, 1]
