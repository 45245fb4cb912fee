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
    """Simulate autoregressive (AR) noise: w[n] = sum(a[k] w[n - k]) + z[n].

    `z` is standard normal, and `w` starts from rest, so that w = (I - A)⁻¹ z.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the result. Time runs along the first axis, and the series are independent.
    coefficients : (order,) sequence of float
        The AR coefficients a[1], a[2] and so on.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. By default each call gives different noise.
    burn_in : int
        The number of samples to simulate first and discard. With enough of them, the noise is
        stationary from its first sample.

    Returns
    -------
    ndarray
        The simulated noise w, of the given shape.
    """
    length, *others = np.atleast_1d(shape)
    noise = np.random.default_rng(seed).standard_normal((length + burn_in, *others))
    for n in range(1, len(noise)):
        for lag, weight in enumerate(coefficients[:n], start=1):
            noise[n] += weight * noise[n - lag]
    return noise[burn_in:]
