"""The kernels of an HRF model: the response itself and its derivatives."""

import inspect
from collections.abc import Callable

import numpy as np

from fusiglm.core.arrays import Floats
from fusiglm.core.design import hrf
from fusiglm.core.design.hrf_names import HrfChoice, HrfModel, parse_hrf
from fusiglm.core.errors import InputError, suggest

_FAMILIES: dict[str, tuple[Callable[..., Floats], dict[str, float]]] = {
    "verhoef2025": (hrf.gamma_hrf, {}),
    "claron2021": (hrf.inverse_gamma_hrf, {}),
    "spm": (hrf.gamma_difference_hrf, {}),
    "glover": (hrf.gamma_difference_hrf, hrf.GLOVER),
    "gamma": (hrf.gamma_hrf, {}),
    "gamma_difference": (hrf.gamma_difference_hrf, {}),
    "inverse_gamma": (hrf.inverse_gamma_hrf, {}),
    "boynton": (hrf.boynton_hrf, {}),
    "mouse": (hrf.gamma_difference_hrf, hrf.MOUSE),
}
_WIDENING = 1.01


def _resolve(choice: HrfChoice) -> tuple[Callable[..., Floats], dict[str, float]]:
    function, preset = _FAMILIES[choice.name]
    arguments = list(inspect.signature(function).parameters.values())[2:]
    defaults = {argument.name: argument.default for argument in arguments}
    for key in choice.parameters:
        if key not in defaults:
            raise InputError(
                f"the HRF {choice.name!r} has no parameter {key!r}. {suggest(key, defaults)}"
            )
    return function, {**defaults, **preset, **choice.parameters}


def _widened(parameters: dict[str, float]) -> dict[str, float]:
    """Return parameters of a slightly broader response with about the same latency."""
    if "dispersion" in parameters:
        change = {"dispersion": parameters["dispersion"] * _WIDENING}
    elif "alpha" in parameters:
        change = {
            "alpha": (parameters["alpha"] + 1) / _WIDENING - 1,
            "beta": parameters["beta"] / _WIDENING,
        }
    else:
        change = {
            "shape": parameters["shape"] / _WIDENING,
            "scale": parameters["scale"] * _WIDENING,
        }
    return parameters | change


def hrf_kernels(model: HrfModel, dt: float, oversampling: int) -> list[Floats]:
    """Return one kernel per basis function, sampled every `dt / oversampling` seconds."""
    if callable(model):
        kernel = np.asarray(model(dt, oversampling=oversampling), dtype=np.float64)
        if kernel.ndim != 1 or not kernel.size or not np.isfinite(kernel).all():
            raise InputError("a callable hrf_model must return a 1-D array of finite numbers.")
        return [kernel]
    choice = parse_hrf(model)
    if choice.table:
        choice.table.warn_if_odd()
        return [choice.table.kernel(dt, oversampling)]
    if choice.is_learned:
        raise InputError(
            f"hrf_model {choice.name!r} is learned from a recording, and there is none here. Give "
            "the hrf_ of a fitted FirstLevelModel or the result of pool_hrfs, or connect "
            "EstimateHRF or PoolHRFs by its hrf_file."
        )
    if choice.name == "file":
        raise InputError("this function reads no files. Give the HRF as a DataArray over time.")
    function, parameters = _resolve(choice)
    kernels = [function(dt, oversampling, **parameters)]
    if "derivative" in choice.derivatives:
        # SPM takes the difference over 1 s; a faster response needs a shorter step.
        step = min(1.0, (np.argmax(kernels[0]) + 1) * dt / oversampling / 4)
        key = "onset" if "onset" in parameters else "delay"
        later = function(dt, oversampling, **parameters | {key: parameters[key] + step})
        kernels.append((kernels[0] - later) / step)
    if "dispersion" in choice.derivatives:
        wider = function(dt, oversampling, **_widened(parameters))
        kernels.append((kernels[0] - wider) / (_WIDENING - 1))
    # Orthogonal kernels, rather than columns, give a coefficient one meaning in every run.
    for index, kernel in enumerate(kernels):
        for earlier in kernels[:index]:
            kernel -= earlier * (kernel @ earlier) / (earlier @ earlier)
    return kernels
