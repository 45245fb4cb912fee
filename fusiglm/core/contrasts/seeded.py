"""Seed maps as contrasts: a seed is named like a column, and its effect is Fisher's z."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fusiglm.core.arrays import Floats
from fusiglm.core.contrasts.estimate import Estimate
from fusiglm.core.design.expression import Weights, describe
from fusiglm.core.errors import InputError

SEED_UNITS = "Fisher's z"


def seed_estimate(fisher: Floats, variance: Floats, dof: Floats) -> Estimate:
    return replace(Estimate.of_map(fisher, variance, dof), satterthwaite=True, fisher=fisher)


def seed_tested(rows: Sequence[Weights], seeds: Sequence[str]) -> str | None:
    """Return the seed that a contrast names, if any."""
    named = [name for row in rows for name in row if name in seeds]
    if named and list(rows) != [{named[0]: 1.0}]:
        raise InputError(
            f"{'; '.join(map(describe, rows))} mixes a seed with other terms or weights, but each "
            "seed is fitted on its own. Test it by its name alone."
        )
    return named[0] if named else None


def estimate_seed(
    seeds: Mapping[str, Estimate], name: str, stat_type: str, baseline: float
) -> Estimate:
    if stat_type != "t" or baseline:
        raise InputError(f"{name!r} is tested by t against zero. Leave out stat_type and baseline.")
    return seeds[name]
