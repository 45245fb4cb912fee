"""Wrong transforms are warned of, right ones are not, and p-values hold on the template."""

import warnings

import numpy as np
import pytest

import fusiglm

import placed
from placed import LPS, MIDDLE, Animal
from support import save_image

pytestmark = pytest.mark.usefixtures("empty_folder")
MIRROR = np.diag([-1.0, 1, 1, 1]) + np.outer([2 * MIDDLE[0], 0, 0, 0], [0, 0, 0, 1])


def said(image, template, transform, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fusiglm.apply_transform(image, template, transform, **{"recording": image} | options)
        except fusiglm.InputError as error:
            return str(error)
    return " ".join(str(w.message) for w in caught if w.category is fusiglm.FusiglmWarning)


def mean_image(animal, symmetric=False):
    values = placed.anatomy(animal.points, symmetric)
    # Another tool's brightness, and the animal's own vessels.
    values = np.sqrt(values) * np.random.default_rng(0).lognormal(0, 0.2, animal.shape)
    return fusiglm.load_map(save_image("mean.nii", values, None, animal.affine))


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("thin", [False, True])
def test_right_transforms_pass_and_inverted_or_mirrored_ones_do_not(thin, symmetric):
    template = placed.write_template(symmetric)
    for seed in range(8):
        animal = Animal.drawn(seed, thin=thin)
        image, right = mean_image(animal, symmetric), animal.transform
        assert said(image, template, right) == ""
        assert "set invert_transform to true" in said(image, template, np.linalg.inv(right))
        assert "set invert_transform to false" in said(
            image, template, right, invert_transform=True
        )
        assert "eft and right may be swapped" in said(image, template, right @ MIRROR)
        assert "x and y reversed" in said(image, template, LPS @ right @ LPS)


def test_a_probe_that_was_turned_round_shows_in_the_anatomy():
    animal, template = Animal.drawn(0, thin=True), placed.write_template()
    image = mean_image(animal)
    turned = image.copy(data=image.values[..., ::-1])
    assert "better when mirrored" in said(turned, template, animal.transform)


def test_a_shift_a_half_turn_a_scale_and_confusius_order_are_named():
    animal, template = Animal.drawn(0), placed.write_template()
    image, right, order = mean_image(animal), animal.transform, np.ix_([2, 1, 0, 3], [2, 1, 0, 3])
    assert "when shifted" in said(image, template, right + np.outer([0.5, 0, 0, 0], [0, 0, 0, 1]))
    assert "when turned round" in said(
        image.copy(data=image.values[:, ::-1, ::-1]), template, right
    )
    assert "x and z swapped" in said(image, template, right[order])
    assert "scaled 0.1 times" in said(
        image, template, np.diag([10, 10, 10, 1]) @ right, recording=None
    )


def test_a_slice_between_the_templates_planes_is_refused():
    affine = np.diag([0.1, 0.1, 0.04, 1]) + np.outer([0, 0, 1.12, 0], [0, 0, 0, 1])
    image = save_image("thin.nii", np.ones((40, 40, 1)), None, affine)
    assert "needs a finer template" in said(image, placed.write_template(), None, recording=None)


def test_a_reflection_that_the_anatomy_confirms_passes():
    animal = Animal.drawn(0)
    animal.transform = animal.transform @ MIRROR
    assert said(mean_image(animal), placed.write_template(), animal.transform) == ""


def test_a_chain_in_the_wrong_order():
    animal, template = Animal.drawn(1), placed.write_template()
    first = np.array([[0.0, -1, 0, 3], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    chain = [first, animal.transform @ np.linalg.inv(first)]
    assert said(mean_image(animal), template, chain) == ""
    assert "nearest the template must" in said(mean_image(animal), template, chain[::-1])


def test_geometry_alone_shows_a_small_overlap_and_a_reflection():
    animal, template = Animal.drawn(0), placed.write_template()
    image, aside = mean_image(animal), np.eye(4) + np.outer([4.4, 0, 0, 0], [0, 0, 0, 1])
    assert "barely overlaps" in said(image, template, aside @ animal.transform, recording=None)
    assert "is mirrored" in said(image, template, animal.transform @ MIRROR, recording=None)


def test_the_published_image_whose_headers_disagree(data):
    folder = data / "opioids-template"
    template, regions = folder / "template.nii.gz", folder / "rois.nii.gz"
    image = fusiglm.load_map(template)
    assert "sform and qform disagree" in said(image, template, None)
    assert "shape of the template" in said(
        regions, template, None, recording=image, to_recording=True
    )
    found = fusiglm.apply_transform(template, regions, affine_name="world_to_qform")
    np.testing.assert_allclose(found, image, atol=1e-9)


def test_real_anatomy_shows_a_small_inverted_transform(data):
    real = fusiglm.load_map(data / "opioids-template" / "template.nii.gz").values.T
    affine = np.diag([0.11, 0.4, 0.1, 1])
    template = save_image("real.nii", real, None, affine)
    shift = np.eye(4) + np.outer([0.22, 0, 0.2, 0], [0, 0, 0, 1])
    noisy = real * np.random.default_rng(0).lognormal(0, 0.2, real.shape)
    image = fusiglm.load_map(save_image("own.nii", noisy, None, shift @ affine))
    assert said(image, template, shift) == ""
    assert "set invert_transform to true" in said(image, template, np.linalg.inv(shift))


@pytest.mark.parametrize(
    "kind", [{"between": 1, "shared": 0, "thin": True}, {"between": 0, "shared": 1, "thin": False}]
)
def test_null_rates_hold_on_the_template(kind):
    placed.write_template()
    rates = placed.null_rates(0, 10, 8, **kind)
    assert 3.5 <= rates["ols"][0] <= 6.5
    assert rates["mixed"][0] >= (3.5 if kind["between"] else 1.5)
    for method in ("ols", "mixed", *(() if kind["between"] else ["animal"])):
        assert rates[method][0] <= 6.5
        assert rates[method][1] <= 0.25
