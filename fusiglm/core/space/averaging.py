"""Images that lie in one place, each with its transform, and their unbiased mean."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from fusiglm.core.arrays import Array, Floats
from fusiglm.core.space.estimation import Registrar
from fusiglm.core.space.placement import Frame
from fusiglm.core.space.sampling import moved
from fusiglm.core.space.vessels import Vessels

_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class View:
    """What one animal shows of one place."""

    image: Vessels  # of one pose
    owner: int
    sources: tuple[int, ...]  # the given images that it is made of


@dataclass(frozen=True, eq=False)
class Aligned:
    views: tuple[View, ...]
    matrices: tuple[Floats, ...]  # from the first's world to that of each

    @classmethod
    def of(cls, view: View) -> "Aligned":
        return cls((view,), (np.eye(4),))

    def plus(self, view: View, matrix: Floats) -> "Aligned":
        return Aligned((*self.views, view), (*self.matrices, matrix))

    def only(self, chosen: list[int]) -> "Aligned":
        first = np.linalg.inv(self.matrices[chosen[0]])
        views = tuple(self.views[index] for index in chosen)
        return Aligned(views, tuple(self.matrices[index] @ first for index in chosen))

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(sorted(source for view in self.views for source in view.sources))

    @cached_property
    def frame(self) -> Frame:
        """The first view's grid, grown to hold them all."""
        pairs = zip(self.views, self.matrices, strict=True)
        corners = [moved(np.linalg.inv(matrix), view.image.corners) for view, matrix in pairs]
        return Frame.around(np.hstack(corners), self.views[0].image.frame.affines[0])

    def on_frame(self, index: int) -> Array:
        """Return a view's standardised logarithm on the common grid."""
        logs, frame = self.views[index].image.logs(), self.frame
        values = logs.at(moved(self.matrices[index], frame.points(np.arange(frame.size))))
        values = (values - np.nanmean(logs.values)) / np.nanstd(logs.values)
        return values.astype(np.float32).reshape(1, *frame.shape)

    @cached_property
    @np.errstate(invalid="ignore")
    def mean(self) -> Vessels:
        if len(self.views) == 1:
            return self.views[0].image
        totals, counts = np.zeros((2, 1, *self.frame.shape), np.float32)
        for values in map(self.on_frame, range(len(self.views))):
            totals += np.nan_to_num(values)
            counts += np.isfinite(values)
        return Vessels(self.frame, np.exp(totals / counts))

    def _centred(self) -> "Aligned":
        """Move the common world to the views' mean position, angle and size."""
        first = self.views[0].image
        along = np.eye(3) if first.thin_axis is None else np.eye(3) - np.outer(*[first.normal] * 2)
        centres, logs = [], []
        for view, matrix in zip(self.views, self.matrices, strict=True):
            inverse = np.linalg.inv(matrix)
            if (view.image.thin_axis is None) == (first.thin_axis is None):
                centres.append(moved(inverse, view.image.frame.centre) - first.frame.centre)
            # A header with other axes says nothing of how the animal lay.
            if np.linalg.norm(inverse[:3, :3] - np.eye(3), 2) < 0.9:
                logs.append(linalg.logm(inverse[:3, :3]).real)
        change, centre = np.eye(4), first.frame.centre
        change[:3, :3] = linalg.expm(along @ np.mean(logs or np.zeros((1, 3, 3)), axis=0) @ along)
        change[:3, 3:] = centre + along @ np.mean(centres, axis=0) - change[:3, :3] @ centre
        return replace(self, matrices=tuple(matrix @ change for matrix in self.matrices))

    def settled(self, *, affine: bool, rounds: int = _ROUNDS) -> "Aligned":
        """Register each view to the mean of all in turn, so that none is the reference."""
        if len(self.views) == 1:
            return self
        aligned = self._centred()
        for _ in range(rounds):
            matrices = tuple(
                Registrar(view.image, aligned.mean).near(matrix, affine=affine).matrix
                for view, matrix in zip(aligned.views, aligned.matrices, strict=True)
            )
            aligned = replace(aligned, matrices=matrices)._centred()
        return aligned
