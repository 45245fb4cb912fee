"""The simulated recordings that the benchmarks fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

import fusiglm


@dataclass
class Workload:
    """Float32 noise, AR(1) at 3 s plus white, under 15 s blocks with six confounds."""

    name: str
    shape: tuple
    n_frames: int
    step: float
    conditions: str

    @property
    def times(self):
        return np.arange(self.n_frames) * self.step

    @property
    def events(self):
        onsets = np.arange(15, self.times[-1] - 15, 30.0)
        names = [self.conditions[n % len(self.conditions)] for n in range(onsets.size)]
        return pd.DataFrame({"onset": onsets, "duration": 15.0, "trial_type": names})

    @cached_property
    def design(self):
        confounds = np.random.default_rng(0).standard_normal((self.n_frames, 6))
        return fusiglm.make_first_level_design_matrix(
            self.times, self.events, "verhoef2025", confounds=confounds
        )

    def frames(self, seed=0):
        random, rho = np.random.default_rng(seed), np.float32(np.exp(-self.step / 3))
        slow = random.standard_normal(self.shape, dtype=np.float32)
        for _ in range(self.n_frames):
            shocks = random.standard_normal((2, *self.shape), dtype=np.float32)
            slow = rho * slow + np.sqrt(1 - rho**2) * shocks[0]
            yield 100 + slow + shocks[1]

    def array(self, seed=0):
        values = np.fromiter(self.frames(seed), np.dtype((np.float32, self.shape)), self.n_frames)
        coords = {"time": self.times} | {
            dim: np.arange(n) for dim, n in zip("kji", self.shape, strict=True)
        }
        return xr.DataArray(values, coords, ("time", "k", "j", "i"))


SLICE = Workload("slice", (1, 128, 128), 3000, 0.4, "a")
VOLUME = Workload("volume", (32, 64, 64), 1200, 0.5, "ab")


def for_confusius(array):
    from confusius.xarray import create_voxeldata

    return create_voxeldata(
        array.values, dims=array.dims, time=array.time.values, spacing=(0.4, 0.1, 0.1)
    )
