"""The settings of correlations between regions, and with seeds."""

from typing import Literal

from pydantic import Field

from fusiglm.core.errors import InputError, notify, warn
from fusiglm.specs.base import Spec
from fusiglm.specs.settings import Band

REMOVES_NETWORKS = (
    "CompCor without a noise mask takes the strongest signals that voxels share, and at rest those "
    "are the networks themselves. Correlations may come out far too small, or negative. Give a "
    "noise_mask outside the brain, or leave compcor out."
)


def report_idle_passband(passband: object, *, only_correlations: bool) -> None:
    if isinstance(passband, list):
        (warn if only_correlations else notify)(
            "passband has no effect on seeds or matrices: it only tells the noise model of the "
            "conditions what a filter has left. To correlate within a band, set "
            "[connectivity] band."
        )


class BandSpec(Spec):
    band: Band | None = Field(
        default=None,
        description="[low, high] in Hz: the frequencies within which regions and seeds are "
        "correlated. By default all that the drifts leave.",
    )

    def for_seeds(self, has_seeds: bool) -> list[float] | None:
        if self.band and not has_seeds:
            raise InputError(
                "band has no effect without seeds. For conditions in data that were filtered, "
                "see passband."
            )
        return self.band


class ConnectivitySpec(BandSpec):
    kind: Literal["correlation", "partial"] = Field(
        default="correlation",
        description="'correlation', or 'partial' to take all other regions out of each pair.",
    )

    @property
    def description(self) -> str:
        kind = "partial correlation" if self.kind == "partial" else "correlation"
        return kind + (" between {:g} and {:g} Hz".format(*self.band) if self.band else "")
