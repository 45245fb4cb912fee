"""One HRF for all animals, and the comparisons that it allows."""

import numpy as np
import pytest

import fusiglm

import compared
from compared import analyse, animal, events, ideal_heights, learn, maps, noise_for, response
from responses import effect, said
from support import read_tsv


def peak(hrf):
    return float(hrf.idxmax())


def test_a_response_too_weak_for_one_animal_is_found_in_eight():
    x, random = response(1, 0.8), np.random.default_rng(0)
    animals = [animal(x, np.ones(4), noise_for(2.2, x), random) for _ in range(8)]
    models, texts = zip(*(said(learn, values, events(1)) for values in animals), strict=True)
    assert sum("nothing responds" in text for text in texts) >= 4
    hrf, text = said(fusiglm.pool_hrfs, models)
    assert (peak(hrf), text) == (pytest.approx(0.8, abs=0.25), "")


def test_noise_gives_the_stand_in_with_a_warning():
    random = np.random.default_rng(1)
    models = [said(learn, compared.noise(12, random), events(1))[0] for _ in range(6)]
    hrf, text = said(fusiglm.pool_hrfs, models)
    assert peak(hrf) == 2
    assert "even in all the animals together" in text


def test_animals_count_about_equally_whatever_their_grids_conditions_and_order():
    random, fast, slow = np.random.default_rng(2), response(1, 1.0), response(1, 2.0)
    loud = learn(animal(slow, np.ones(300), noise_for(40, slow), random), events(1))
    others = [
        learn(animal(fast, np.ones(n), noise_for(6, fast), random), events(1, name=name))
        for n, name in zip((4, 6, 8, 10, 12), "aabab", strict=True)
    ]
    hrf = fusiglm.pool_hrfs([loud, *others])
    assert 1.0 <= peak(hrf) <= 1.3
    np.testing.assert_allclose(fusiglm.pool_hrfs([*others, loud]), hrf, atol=0.01)


def test_conditions_that_differ_in_timing_do_not_distort_the_shared_shape():
    onsets, random = compared.ONSETS[1], np.random.default_rng(8)
    table = events(1, onsets, ["a", "b"] * 10)
    x = response(1, 1.5, onsets=onsets[::2]) + response(1, 3.0, onsets=onsets[1::2])
    models = analyse([animal(x, np.ones(6), noise_for(30, x), random) for _ in range(4)], table)
    for name, seconds in (("a", 1.5), ("b", 3.0)):
        assert maps(models, name)[:, :6].mean() == pytest.approx(1, abs=0.03)
        assert maps(models, f"{name}_time_to_peak")[:, :6].mean() == pytest.approx(
            seconds, rel=0.05
        )


def test_p_values_allow_for_a_pooled_hrf():
    x = response(1, 1.0)
    values = animal(x, [1.0], noise_for(6, x), np.random.default_rng(3), 0)
    hrf = fusiglm.pool_hrfs([learn(values, events(1))])
    z = [compared.fit(values, events(1), h).compute_contrast("a") for h in (hrf, hrf.drop_attrs())]
    assert 3 < z[0] < z[1] - 0.1


def test_pool_hrfs_says_what_it_needs():
    named = compared.fit(compared.noise(2, np.random.default_rng(4)), events(5), "mouse")
    with pytest.raises(fusiglm.InputError, match=r"animal 1 has no evidence.*hrf_model='auto'"):
        fusiglm.pool_hrfs([named])
    assert (
        "pool_hrfs"
        in said(
            compared.fit,
            named.r_squared_[0].values + compared.noise(2, np.random.default_rng(5)),
            events(5),
            "shared",
        )[1]
    )


@pytest.mark.parametrize(
    ("shape", "duration", "true_peak", "z"),
    [
        ("undershoot", 20, 1.5, 3),
        ("slow tail", 5, 0.7, 15),
        ("inverse gamma", 1, 4, 5),
        ("triangle", 1, 2, 8),
    ],
)
def test_the_mean_height_is_right_for_other_shapes(shape, duration, true_peak, z):
    x, random = response(duration, true_peak, shape), np.random.default_rng(6)
    animals = [animal(x, np.ones(24), noise_for(z, x), random) for _ in range(6)]
    ideal = np.mean([ideal_heights(values[:, :24], x) for values in animals])
    assert maps(analyse(animals, events(duration)))[:, :24].mean() == pytest.approx(ideal, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(("peaks", "zs"), [((1.5, 1.5), (9, 3)), ((1.0, 2.0), (6, 6))])
def test_equal_heights_are_equal_and_unequal_ones_are_found(peaks, zs, paired):
    random = np.random.default_rng(7)
    found = [compared.compare(5, peaks, zs, paired, random, 60) for _ in range(6)]
    (equal, unequal), (_, ideal) = np.mean(np.array(found) < 0.05, axis=(0, 3))
    assert equal <= 0.08
    assert unequal >= 0.9 * ideal


def test_real_heights_are_near_the_event_averages_and_hardly_depend_on_other_regions(data):
    traces = fusiglm.load_recording(data / "erol2022" / "traces.tsv")
    table, times = read_tsv(data / "erol2022" / "events.tsv"), traces.time.values

    def heights(regions, **settings):
        def fit(hrf):
            model = fusiglm.FirstLevelModel(hrf, noise_model="auto", effect="height", **settings)
            return model.fit(traces.isel(region=regions), table)

        return effect(fit(fusiglm.pool_hrfs([fit("auto")])), "visual")

    def average(start, stop):
        within = [(times >= onset + start) & (times <= onset + stop) for onset in table.onset]
        return np.mean([traces.values[frames].mean(axis=0) for frames in within], axis=0)

    whole = heights([0, 1, 2])
    np.testing.assert_allclose(whole, average(2, 4.5) - average(-2, 0), rtol=0.25)
    for regions in ([1, 2], [0, 2]):
        np.testing.assert_allclose(heights(regions), whole[regions], rtol=0.05)
    # Without V1 the other two seem to have noise that follows the task, and their frames are
    # weighted, which moves LGN by a third of its standard error.
    unweighted = heights([0, 1], adapt={"frame_weights": False})
    np.testing.assert_allclose(unweighted, whole[:2], rtol=0.05)
