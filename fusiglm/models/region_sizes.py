"""How many voxels each region has in each run and animal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiglm.core.errors import listing, warn
from fusiglm.io.tables.tables import read_table
from fusiglm.io.text import PathLike

_SLIVER = 0.2  # of the animals' median


def fewest_voxels(paths: Sequence[PathLike]) -> dict[str, int]:
    """Return each region's smallest count, among the runs that have it."""
    fewest: dict[str, int] = {}
    for path in paths:
        table = read_table(path, ("region", "n_voxels"))
        for name, count in zip(table.text("region"), table.numbers("n_voxels"), strict=True):
            fewest[name or ""] = min(int(count), fewest.get(name or "", int(count)))
    return fewest


def compare_sizes(paths: Sequence[PathLike], subjects: Sequence[str]) -> dict[str, Any]:
    """Return a table with a column for each animal. Warn of slivers, and of lost regions."""
    pairs = list(zip(paths, subjects, strict=True))
    each = {s: fewest_voxels([p for p, own in pairs if own == s]) for s in dict.fromkeys(subjects)}
    regions = list(dict.fromkeys(name for own in each.values() for name in own))
    slivers, lost = [], []
    for name in regions:
        counts = {subject: own.get(name, 0) for subject, own in each.items()}
        usual = float(np.median(list(counts.values())))
        for subject, count in counts.items():
            if 0 < count < _SLIVER * usual:
                slivers.append(f"{name} of sub-{subject} ({count}, against {usual:g})")
            elif usual and not count:
                lost.append(f"{name} in sub-{subject}")
    if slivers:
        warn(
            f"some regions have far fewer voxels than in the other animals: {listing(slivers, 6)}. "
            "Their means are noisy, and of the region's edge. Check the labels and the transforms."
        )
    if lost:
        warn(
            f"some regions that most animals have are missing: {listing(lost, 6)}. They are tested "
            "only if [group] min_coverage allows it. Check the labels and the transforms."
        )
    columns = {f"sub-{s}": [own.get(name, 0) for name in regions] for s, own in each.items()}
    return {"region": list(regions), **columns}
