"""P-values and z-scores of t and F, accurate where the tail underflows."""

import numpy as np
from scipy import special

from fusiglm.core.arrays import Floats

_UNDERFLOW = 1e-250
# The standard deviation of a normal variable, over its median absolute deviation.
SD_PER_MAD = 1.4826


def _log_incomplete_beta(a: Floats, b: Floats, odds: Floats) -> Floats:
    """Return log I_x(a, b) far in its lower tail, where x = 1 / (1 + odds)."""
    x = 1 / (1 + odds)
    # The continued fraction of DLMF 8.17.22, summed from its 60th term backward.
    fraction = np.ones_like(x)
    for m in range(30, 0, -1):
        fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
        k = m - 1
        fraction = 1 - (a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1)) / fraction
    leading = -a * np.log1p(odds) - b * np.log1p(1 / odds) - np.log(a) - special.betaln(a, b)
    return leading - np.log(fraction)


def _z_of_tail(tail: Floats, a: Floats, b: Floats, odds: Floats, share: float = 1.0) -> Floats:
    """Return the z whose upper tail is `tail`, which is `share` of an incomplete beta."""
    z = -special.ndtri(tail)
    far = tail < _UNDERFLOW
    if far.any():
        a, b = np.broadcast_to(a, far.shape)[far], np.broadcast_to(b, far.shape)[far]
        log_tail = _log_incomplete_beta(a, b, np.minimum(odds[far], 1e300))
        z[far] = -special.ndtri_exp(log_tail + np.log(share))
    return z


def _normalised(ratio: Floats, dof: Floats) -> Floats:
    """Return the |z| of a t whose square is `ratio` times its dof, by Hill's (1970) expansion."""
    y, b = (dof - 0.5) * np.log1p(ratio), 48 * (dof - 0.5) ** 2
    inner = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
    return np.asarray(((inner + y + 3) / b + 1) * np.sqrt(y))


@np.errstate(all="ignore")
def t_tails(t: Floats, dof: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the upper tail, the lower tail and the z-score of t."""
    t, dof = np.broadcast_arrays(t, dof)
    ratio = t**2 / dof
    z = _normalised(ratio, dof)
    tail = np.asarray(special.ndtr(-z))
    # Elsewhere the expansion gives the tail to 1e-10 of itself, in a fifth of the time.
    if (exact := (dof < 50) | (ratio > 0.25)).any():
        tail[exact] = special.stdtr(dof[exact], -np.abs(t[exact]))
        z[exact] = _z_of_tail(tail[exact], dof[exact] / 2, np.array(0.5), ratio[exact], share=0.5)
    return np.where(t > 0, tail, 1 - tail), np.where(t > 0, 1 - tail, tail), np.copysign(z, t)


@np.errstate(all="ignore")
def f_tails(f: Floats, dim: int, dof: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the upper tail, the lower tail and the z-score of F."""
    upper, lower = special.fdtrc(dim, dof, f), special.fdtr(dim, dof, f)
    half = np.array(dim / 2)
    above = _z_of_tail(upper, dof / 2, half, dim * f / dof)
    below = -_z_of_tail(lower, half, dof / 2, dof / (dim * f))
    return upper, lower, np.where(upper < 0.5, above, below)
