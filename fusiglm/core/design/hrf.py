"""Haemodynamic response functions.

Every function returns a kernel sampled `oversampling` times per interval `dt`, over
`time_length` seconds, that sums to one. `onset` shifts it later, in seconds.
"""

import math

import numpy as np

from fusiglm.core import limits
from fusiglm.core.arrays import Floats
from fusiglm.core.errors import InputError


def sample_times(dt: float, oversampling: int, time_length: float, onset: float) -> Floats:
    _require_positive(dt=dt, time_length=time_length)
    if not 1 <= oversampling <= limits.OVERSAMPLING:
        raise InputError(
            f"oversampling is {oversampling}. Use a value from 1 to {limits.OVERSAMPLING}."
        )
    count = time_length / (dt / oversampling)
    if count > limits.KERNEL_SAMPLES:
        raise InputError(
            f"the HRF would have {count:.3g} samples, over the limit of {limits.KERNEL_SAMPLES}. "
            "Lower oversampling or time_length, and check that times are in seconds."
        )
    return np.linspace(0.0, time_length, round(count)) - onset


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise InputError(f"the HRF's {name} is {value}. It must be a positive number.")


def _gamma_density(times: Floats, shape: float, scale: float) -> Floats:
    from scipy.special import xlogy  # A rerun that only reads the model need not wait for SciPy.

    x = np.maximum(times, 0.0) / scale
    density = np.exp(xlogy(shape - 1.0, x) - x - math.lgamma(shape)) / scale
    return np.where((times >= 0) & np.isfinite(density), density, 0.0)


def _unit_sum(kernel: Floats) -> Floats:
    if not kernel.sum() > 0:
        raise InputError(
            "the HRF has no positive area within time_length. Check its parameters, in seconds."
        )
    return kernel / kernel.sum()


def gamma_difference_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    onset: float = 0.0,
    delay: float = 6.0,
    undershoot: float = 16.0,
    dispersion: float = 1.0,
    undershoot_dispersion: float = 1.0,
    ratio: float = 1.0 / 6.0,
) -> Floats:
    """Return a double-gamma HRF: a gamma density minus `ratio` times a later one.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    onset : float
        The seconds by which the whole response is delayed.
    delay, undershoot : float
        The means of the first density and of the later one, in seconds.
    dispersion, undershoot_dispersion : float
        The scales of the first density and of the later one, in seconds.
    ratio : float
        The area of the later density relative to that of the first.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    _require_positive(
        delay=delay,
        undershoot=undershoot,
        dispersion=dispersion,
        undershoot_dispersion=undershoot_dispersion,
    )
    times = sample_times(dt, oversampling, time_length, onset) - dt / oversampling
    rise = _gamma_density(times, delay / dispersion, dispersion)
    dip = _gamma_density(times, undershoot / undershoot_dispersion, undershoot_dispersion)
    return _unit_sum(rise - ratio * dip)


def spm_hrf(
    dt: float, oversampling: int = 50, time_length: float = 32.0, onset: float = 0.0
) -> Floats:
    """Return SPM's canonical HRF, which peaks near 5 s.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    return gamma_difference_hrf(dt, oversampling, time_length, onset)


GLOVER = {
    "delay": 6.0,
    "undershoot": 12.0,
    "dispersion": 0.9,
    "undershoot_dispersion": 0.9,
    "ratio": 0.48,
}


# The double gamma that nerf-common/whole-brain-fUS uses for mice. It peaks at 1 s.
MOUSE = {
    "delay": 1.5,
    "undershoot": 10.0,
    "dispersion": 0.5,
    "undershoot_dispersion": 1.0,
    "ratio": 0.05,
}


def glover_hrf(
    dt: float, oversampling: int = 50, time_length: float = 32.0, onset: float = 0.0
) -> Floats:
    """Return Glover's HRF, which has a deeper and earlier undershoot than SPM's.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    return gamma_difference_hrf(dt, oversampling, time_length, onset, **GLOVER)


def gamma_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    peak_delay: float = 5.0,
    dispersion: float = 1.0,
    onset: float = 0.0,
) -> Floats:
    """Return an HRF that is a single gamma density, with no undershoot.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    peak_delay : float
        The mode of the density, in seconds from `onset`; zero or more.
    dispersion : float
        The scale of the density, in seconds. A larger value gives a wider response.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    _require_positive(dispersion=dispersion)
    if peak_delay < 0:
        raise InputError(f"the HRF's peak_delay is {peak_delay}. It cannot be negative.")
    times = sample_times(dt, oversampling, time_length, onset)
    return _unit_sum(_gamma_density(times, 1.0 + peak_delay / dispersion, dispersion))


def verhoef2025_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    peak_delay: float = 5.0,
    dispersion: float = 1.0,
    onset: float = 0.0,
) -> Floats:
    """Return the single-gamma HRF that Verhoef et al. (2025) used for human fUSI.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    peak_delay : float
        The mode of the density, in seconds from `onset`; zero or more.
    dispersion : float
        The scale of the density, in seconds. A larger value gives a wider response.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    return gamma_hrf(dt, oversampling, time_length, peak_delay, dispersion, onset)


def inverse_gamma_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    alpha: float = 2.5,
    beta: float = 12.7,
    onset: float = 0.0,
) -> Floats:
    """Return an HRF that is an inverse-gamma density, with a fast rise and a slow tail.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    alpha : float
        The shape of the density; positive.
    beta : float
        The scale of the density, in seconds. The peak is `beta / (alpha + 1)` after `onset`.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    _require_positive(alpha=alpha, beta=beta)
    times = sample_times(dt, oversampling, time_length, onset)
    kernel = np.zeros_like(times)
    x = beta / times[times > 0]
    kernel[times > 0] = np.exp((alpha + 1.0) * np.log(x) - x - math.lgamma(alpha))
    return _unit_sum(kernel)


def claron2021_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    alpha: float = 2.5,
    beta: float = 12.7,
    onset: float = 0.0,
) -> Floats:
    """Return the inverse-gamma HRF that Claron et al. (2021) used for the rodent spinal cord.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    alpha : float
        The shape of the density; positive.
    beta : float
        The scale of the density, in seconds. The peak is `beta / (alpha + 1)` after `onset`.
    onset : float
        The seconds by which the whole response is delayed.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    return inverse_gamma_hrf(dt, oversampling, time_length, alpha, beta, onset)


def boynton_hrf(
    dt: float,
    oversampling: int = 50,
    time_length: float = 32.0,
    shape: float = 3.0,
    scale: float = 1.25,
    delay: float = 2.5,
) -> Floats:
    """Return an HRF that is a gamma density after a pure delay.

    It peaks at `delay + (shape - 1) * scale` seconds.

    Parameters
    ----------
    dt : float
        The interval between frames, in seconds.
    oversampling : int
        The number of samples per frame interval, from 1 to 1000.
    time_length : float
        The length of the kernel, in seconds.
    shape : float
        The shape of the density; positive.
    scale : float
        The scale of the density, in seconds.
    delay : float
        The seconds before the response starts.

    Returns
    -------
    (n_samples,) ndarray
        The kernel from 0 to `time_length` seconds, scaled to sum to one. `n_samples` is
        `time_length * oversampling / dt`, rounded.
    """
    _require_positive(shape=shape, scale=scale)
    times = sample_times(dt, oversampling, time_length, delay)
    return _unit_sum(_gamma_density(times, shape, scale))
