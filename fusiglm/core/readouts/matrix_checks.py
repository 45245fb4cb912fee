"""Signs, in a run's residuals, that its correlations come from something else."""

import numpy as np
from scipy import special
from scipy.ndimage import uniform_filter1d

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.errors import warn
from fusiglm.core.noise.cosines import zero_filled_cosines
from fusiglm.core.numerics.basis import orthonormal_mix
from fusiglm.core.preparation.slice_group import SliceGroup
from fusiglm.core.readouts.band import Residualiser

# A transient is looked for in windows of this many seconds. It holds at least this share of what
# the regions have in common, and steady noise would give one so large in this share of phases.
_WINDOW, _TRANSIENT_SHARE, _BY_CHANCE = 30.0, 0.15, 1e-3
# Confounds are smoothed with exponentials of these time constants, in seconds. That must explain
# this share of the residual variance, and this many times what it would by chance.
_TIME_CONSTANTS, _EXPLAINED_SHARE, _TIMES_CHANCE = (0.7, 3.0), 0.1, 6.0


def report_transient(residuals: Floats, group: SliceGroup, n_independent: float) -> None:
    """Warn if much of what a phase's regions share lies in one short stretch of it."""
    width = max(round(_WINDOW / group.clock.step), 5)
    if (n_windows := len(residuals) / width) < 3:
        return
    shared = residuals @ np.linalg.eigh(residuals.T @ residuals)[1][:, -1]
    shares = np.convolve(shared**2, np.ones(width), "valid") / (shared @ shared)
    inside = n_independent / n_windows
    # Under steady noise the share of one window has a beta distribution.
    chance = special.betainc((n_independent - inside) / 2, inside / 2, 1 - shares.max())
    if shares.max() > _TRANSIENT_SHARE and 4 * n_windows * chance < _BY_CHANCE:
        start = group.clock.times[group.kept][shares.argmax()]
        warn(
            f"{shares.max():.0%} of what the regions share in a phase lies in the {_WINDOW:g} s "
            f"from {start:.0f} s, as when a drug washes in. Such a transient passes for "
            "connectivity, so the phase's change may be false, also across animals. Make those "
            "seconds a phase of their own, or mark them in censor_columns."
        )


def _smoothed(columns: Floats, group: SliceGroup) -> Floats:
    """Return columns over the kept frames, under each causal exponential kernel."""
    clock = group.clock
    placed = np.zeros((2 * clock.n_slots, columns.shape[1]))
    placed[clock.slots] = columns - columns.mean(axis=0)
    spectra, delay = np.fft.rfft(placed, axis=0), np.exp(-2j * np.pi * np.fft.rfftfreq(len(placed)))
    kernels = (1 / (1 - np.exp(-clock.step / seconds) * delay) for seconds in _TIME_CONSTANTS)
    return np.hstack([np.fft.irfft(spectra * own[:, None], axis=0)[group.slots] for own in kernels])


def report_lagged_confounds(
    residuals: Floats, spectrum: Floats, group: SliceGroup, confounds: Indices, fit: Residualiser
) -> None:
    """Warn if the regions hold smoothed copies of confounds, which the design does not take out.

    `spectrum` is the residuals' mean square in each cosine.
    """
    columns = np.nan_to_num(fit(_smoothed(group.design[:, confounds], group)))
    vectors = columns @ orthonormal_mix(columns)
    explained = np.mean(np.sum((vectors.T @ residuals) ** 2, axis=0))
    power = np.sum(zero_filled_cosines(vectors, group.slots, group.clock.n_slots) ** 2, axis=1)
    if explained > max(_EXPLAINED_SHARE, _TIMES_CHANCE * uniform_filter1d(spectrum, 9) @ power):
        warn(
            f"smoothed copies of the confounds explain {explained:.0%} of what is left of the "
            "regions' signals, so correlations may be far too high. If the data were smoothed over "
            "time, give them unsmoothed. If blood volume follows a confound, as it follows "
            "running, name that in movement_columns."
        )
