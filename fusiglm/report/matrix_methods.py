"""The sentences of the methods paragraph on the correlations between regions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fusiglm.report.phrases import span
from fusiglm.report.run_methods import describe_adjustments


def _as_one_run(section: Mapping[str, Any], only: str | None) -> dict[str, Any]:
    """Return the steps of a run's matrices, each as taken if any matrix took it."""
    each = (step for matrix in section["matrices"] for step in matrix["diagnostics"]["Steps"])
    steps = {step["Name"]: step for step in sorted(each, key=lambda step: step["Fired"])}
    return {"Steps": [step for name, step in steps.items() if only in (None, name)]}


def describe_band(band: Sequence[float] | None) -> Iterator[str]:
    if band:
        yield (
            f"Correlations were taken between {band[0]:g} and {band[1]:g} Hz: signals and design "
            "were cut alike to those cosines, with censored frames imputed for the filter alone."
        )


def describe_matrices(
    kind: str, sections: Sequence[Mapping[str, Any]], *, beside_fits: bool
) -> Iterator[str]:
    """`beside_fits` says whether the steps that fits take too have been described."""
    matrices = [matrix["diagnostics"] for section in sections for matrix in section["matrices"]]
    measure = (
        "partial correlation, given all other regions," if kind == "partial" else "correlation"
    )
    counts = [own["IndependentValues"] for own in matrices]
    found = f" (a median of {span(counts)} in a matrix)" if counts else ""
    yield (
        f"The {measure} of each pair of regions was taken after the design had been regressed out, "
        "and expressed as Fisher's z. Its variance allowed for autocorrelation, by the number of "
        f"independent values that the pair's spectra gave{found}. Each edge was a test, and any "
        "cluster was a connected set of edges."
    )
    if any(own["Phase"] for own in matrices):
        yield (
            "Each phase had its own matrix, after its own quadratic trend and slow drifts had been "
            "removed, and was compared with the baseline's."
        )
    only = "shrinkage" if beside_fits else None
    yield from describe_adjustments([_as_one_run(section, only) for section in sections])
