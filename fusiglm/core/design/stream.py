"""The voxels of a run that share a clock, and so a design."""

from dataclasses import dataclass

from fusiglm.core.arrays import Flags, Floats, Indices
from fusiglm.core.design.clock import Clock


@dataclass(frozen=True)
class Stream:
    """Voxels that share a clock, with their design and the frames to use."""

    voxels: Indices
    clock: Clock
    design: Floats
    kept: Flags
