"""Simulated noise with a known spectrum."""

from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Floats


def coloured_noise(
    shape: int | Sequence[int],
    coefficients: Sequence[float],
    seed: int | np.random.Generator | None = None,
    *,
    burn_in: int = 0,
) -> Floats:
    """Return simulated AR noise along the first axis: w[n] = sum(a[k] w[n - k]) + z[n].

    `z` is standard normal, and `w` starts from rest, so that w = (I - A)⁻¹ z. Discarding
    `burn_in` samples first makes it stationary.
    """
    length, *others = np.atleast_1d(shape)
    noise = np.random.default_rng(seed).standard_normal((length + burn_in, *others))
    for n in range(1, len(noise)):
        for lag, weight in enumerate(coefficients[:n], start=1):
            noise[n] += weight * noise[n - lag]
    return noise[burn_in:]
