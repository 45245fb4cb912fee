"""Whether matrices can be pooled, and which regions keep a group from testing its edges."""

from collections.abc import Sequence

import numpy as np

from fusiglm.core.arrays import Flags
from fusiglm.core.errors import listing, warn
from fusiglm.io.images.edges import EdgeGrid


def nodes_with_edges(grid: EdgeGrid, present: Flags) -> list[str]:
    return [grid.nodes[node] for node in np.unique(grid.ends[:, present])]


def warn_of_unlike_matrices(kinds: Sequence[str | None], nodes: Sequence[Sequence[str]]) -> None:
    """Each matrix has a kind, if that is known, and the regions that have edges in it."""
    stated = list(dict.fromkeys(filter(None, kinds)))
    if len(stated) > 1:
        warn(
            f"matrices of different kinds are pooled ({listing(stated)}), so any difference "
            "between them may be false. Estimate all with the same kind and band."
        )
    each = [set(own) for own in nodes if own]
    if each and any(kind.startswith("partial") for kind in stated):
        if uneven := sorted(set.union(*each) - set.intersection(*each)):
            warn(
                f"only some of these partial correlations allow for {listing(uneven, 6)}, since "
                "the others lack those regions. That changes all edges, so any difference may be "
                "false. Leave those regions out of every run, or use kind = 'correlation'."
            )


def warn_of_lacking_nodes(
    grid: EdgeGrid, present: Flags, labels: Sequence[str], n_needed: int
) -> None:
    """Name the regions that too few subjects have. `present` is `(subjects, edges)`."""
    each = [set(nodes_with_edges(grid, own)) for own in present]
    found = []
    for node in grid.nodes:
        having = [label for label, own in zip(labels, each, strict=True) if node in own]
        lacking = [label for label in labels if label not in having]
        if 0 < len(having) < n_needed:
            where, who = ("only in", having) if len(having) < len(lacking) else ("not in", lacking)
            found.append(f"{node!r} is {where} {listing(who, 3)}")
    if found:
        warn(
            f"{np.sum(present.sum(axis=0) < n_needed)} of {grid.size} edges are not tested, since "
            f"some subjects lack their regions: {'; '.join(found[:6])}. Check how those are "
            "spelled, or lower min_coverage."
        )
