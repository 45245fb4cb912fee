"""A stream made ready for any noise model, and for the tests of its response."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fusiglm.core.arrays import Array, Indices
from fusiglm.core.design.flexible import FlexibleColumns, Responses, find_responses
from fusiglm.core.design.stream import Stream
from fusiglm.core.numerics.basis import Basis, orthonormalise
from fusiglm.core.numerics.series import Series


@dataclass(frozen=True)
class Problem:
    stream: Stream
    series: Series
    basis: Basis
    responses: Responses
    flexible: FlexibleColumns

    @classmethod
    def of(
        cls,
        data: Array,
        stream: Stream,
        names: Sequence[str],
        *,
        conditions: Collection[str],
        nuisance: Collection[str],
        ranking: Indices | None,
    ) -> "Problem":
        """`conditions` and `nuisance` name the design's columns whose roles are known."""
        series = Series(data, np.flatnonzero(stream.kept), stream.voxels, ranking)
        responses = find_responses(names, stream.design, conditions, nuisance)
        flexible = FlexibleColumns.of(stream.design, responses, stream.clock, stream.kept)
        return cls(stream, series, orthonormalise(stream.design[stream.kept]), responses, flexible)
