"""The labelled regions of some voxels, and what they are parts of."""

from dataclasses import dataclass, field

import numpy as np

from fusiglm.core.arrays import Indices


@dataclass(frozen=True)
class Regions:
    labels: Indices  # zero outside all
    names: dict[int, str]
    parents: dict[str, str] = field(default_factory=dict)  # by name; one may have no label itself

    def lineage(self, name: str) -> list[str]:
        """Return a region and those that it is a part of, the nearest first."""
        line = [name]
        while (parent := self.parents.get(line[-1])) and parent not in line:
            line.append(parent)
        return line

    def wholes(self) -> dict[str, list[int]]:
        """Return the labels of each region with those of its parts, as far as voxels have them."""
        found: dict[str, list[int]] = {}
        for label in filter(None, np.unique(self.labels).tolist()):
            for name in self.lineage(self.names[label]):
                found.setdefault(name, []).append(label)
        return found
