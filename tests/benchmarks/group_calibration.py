"""The error rates of group designs, for docs/calibration.md."""

import itertools

import numpy as np
import pandas as pd

from fusiglm import SecondLevelModel

from groups import (
    DIFFERENCE,
    SIZES,
    by_condition,
    pvalues,
    rates,
    smooth,
    steps,
    two_groups,
    unequally_correlated,
)

RATIOS = (1 / 3, 1 / 2, 1, 2, 3)
STATISTICS = ("max_t", "cluster_mass", "tfce")


def span(pairs):
    low, high = np.min(pairs, axis=0), np.max(pairs, axis=0)
    return f"{low[0]:.1f}-{high[0]:.1f} / {high[1]:.2f}"


def header(*names):
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def independent(random, sizes):
    return random.standard_normal((sum(sizes), 10_000))


def smoothed(random, sizes):
    return smooth(random, sum(sizes))


def varying(random, sizes):
    noise = independent(random, sizes)
    noise[: sizes[0]] *= np.exp(0.5 * random.standard_normal(10_000))
    return noise


def shared(random, sizes):
    return random.standard_normal((sum(sizes), 100)) + random.standard_normal((sum(sizes), 1))


def regions(count):
    return lambda random, sizes: random.standard_normal((sum(sizes), count))


def null_rates(random, noise, repeats, ratios=RATIOS, **settings):
    cells = []
    for sizes, ratio, covariate in itertools.product(SIZES, ratios, (False, True)):
        each = (noise(random, sizes) for _ in range(repeats))
        models = (two_groups(own, sizes, ratio, covariate, random, **settings) for own in each)
        cells.append(rates([pvalues(model) for model in models]))
    return span(cells)


def variance_table():
    random = np.random.default_rng(0)
    header("Maps", "Settings", "False positives")
    row(
        "Independent voxels",
        "one variance",
        null_rates(random, independent, 2, variance_groups=None),
    )
    row("Independent voxels", "`ols`", null_rates(random, independent, 4))
    row("Independent voxels", "`mixed`", null_rates(random, independent, 8, method="mixed"))
    row("Smooth, 24 by 24", "`ols`", null_rates(random, smoothed, 150))
    row("The ratio varies by voxel", "`ols`", null_rates(random, varying, 4))
    row("Half of the noise is shared", "`ols`", null_rates(random, shared, 500, (1 / 3, 3)))
    row("Five regions", "`ols`", null_rates(random, regions(5), 1000, (1 / 3, 3)))


def patch_table():
    random = np.random.default_rng(4)
    header("Noise", "Patch", "Inside", "Outside")
    for is_smooth, side in itertools.product((False, True), (10, 20)):
        inside, cells = np.zeros((60, 60), dtype=bool), []
        inside[20 : 20 + side, 20 : 20 + side] = True
        for sizes, ratio in itertools.product(SIZES[:2], (1 / 3, 3)):
            found = []
            for study in range(300):
                shape = (sum(sizes), 60, 60)
                noise = smooth(random, *shape[:2]) if is_smooth else random.standard_normal(shape)
                noise[: sizes[0], inside] *= ratio
                found.append(pvalues(two_groups(noise, sizes, 1, study % 2, random)))
            cells.append([rates(np.array(found)[:, part]) for part in (inside, ~inside)])
        spans = map(span, np.swapaxes(cells, 0, 1))
        row("Smooth" if is_smooth else "Independent", f"{side} by {side}", *spans)


def familywise_table():
    random = np.random.default_rng(1)
    header("Groups", *STATISTICS)
    for sizes in SIZES:
        cells = []
        for ratio, covariate in itertools.product((1 / 3, 1, 3), (False, True)):
            errors = []
            for seed in range(1000):
                model = two_groups(smooth(random, sum(sizes), 16), sizes, ratio, covariate, random)
                tests = (
                    model.permutation_test(DIFFERENCE, name, 99, seed, cluster_forming_p=0.01)
                    for name in STATISTICS
                )
                errors.append([float(p.min()) <= 0.05 for p in tests])
            cells.append(100 * np.mean(errors, axis=0))
        row(
            "{} v {}".format(*sizes), *(f"{c.min():.1f}-{c.max():.1f}" for c in np.transpose(cells))
        )


def power_table():
    header("Groups", "`ols`", "`mixed`", "`max_t`")
    effect = np.zeros((32, 32))
    for sizes in SIZES:
        cells = []
        for method, size in (("ols", 1.7), ("mixed", 2.2), ("max_t", 3.4)):
            power, effect[:8, :8] = {"g": [], None: []}, size
            for seed, groups in itertools.product(range(200), power):
                random = np.random.default_rng([2, seed])
                settings = {"variance_groups": groups, "method": method.replace("max_t", "ols")}
                noise = smooth(random, sum(sizes), 32)
                model = two_groups(noise, sizes, 1, seed % 2, random, effect, **settings)
                if method == "max_t":
                    p = model.permutation_test(DIFFERENCE, n_permutations=499, seed=seed).values
                else:
                    p = pvalues(model)
                power[groups].append(100 * np.mean(p[:8, :8] <= 0.05))
            cells.append(f"{np.mean(power['g']):.1f} ({np.mean(power[None]):.1f})")
        row("{} v {}".format(*sizes), *cells)


def repeated_table():
    random = np.random.default_rng(3)
    header("Design", "False positives")
    cells = []
    for count in (3, 4):
        values = unequally_correlated(random, 6, 100_000)[:, -count:]
        model = SecondLevelModel().fit(by_condition(values), steps(count))
        cells.append(rates(pvalues(model, "mean()")))
    row("6 animals; 3 or 4 conditions", span(cells))
    for name, spreads in (
        ("in all conditions", [np.full(4, ratio) for ratio in (1 / 3, 1, 3)]),
        ("in one condition", [np.array([1, 1, 1, ratio]) for ratio in (1 / 3, 3)]),
    ):
        cells = []
        for sizes, spread, count in itertools.product(SIZES, spreads, (3, 4)):
            values = unequally_correlated(random, sum(sizes), 40_000)
            values[: sizes[0]] *= spread[:, None]
            table = pd.DataFrame({"g": np.repeat(["a", "b"], sizes)})
            model = SecondLevelModel(formula="1 + g", variance_groups="g")
            model.fit(by_condition(values[:, -count:]), steps(count), table)
            cells.append(rates(pvalues(model, "main(g)")))
        row(f"Interaction with two groups that differ in spread {name}", span(cells))


PARTS = {
    "variance_groups": variance_table,
    "patches": patch_table,
    "familywise": familywise_table,
    "group_power": power_table,
    "repeated": repeated_table,
}
