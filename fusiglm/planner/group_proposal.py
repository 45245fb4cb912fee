"""The group design that suits a study's covariates, with contrasts that test what they say."""

import itertools
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from fusiglm.core.design.expression import quote
from fusiglm.core.errors import InputError, naming, warn
from fusiglm.core.group.design import GroupDesign, design_from_formula, group_basis
from fusiglm.core.group.factors import Terms
from fusiglm.core.group.formula import formula_variables
from fusiglm.core.intake.labels import doubtful, likeness
from fusiglm.io.studies.covariates import Covariates
from fusiglm.io.studies.names import label
from fusiglm.io.studies.study import Run, Study, group_by

# The columns that say what was done to an animal, as opposed to describing it.
_TREATMENTS = ("group", "genotype", "treatment", "drug", "condition", "strain", "diagnosis")
_MOST_LEVELS = 6


@dataclass(frozen=True)
class GroupProposal:
    formula: str
    variance_groups: list[str]
    contrasts: dict[str, str]


def term(name: str) -> str:
    return name if name.isidentifier() else quote(name)


def _design(study: Study, runs: Sequence[Run], formula: str) -> GroupDesign:
    subjects = group_by(runs, lambda run: run.subject)
    units = [[s, list(group_by(own, lambda run: run.session))] for s, own in subjects.items()]
    table = Covariates(study.tables).table(list(formula_variables(formula).items()), units)
    covariates = pd.DataFrame(table, list(subjects), dtype=object).drop(columns="subject")
    with warnings.catch_warnings(action="ignore"):
        design = design_from_formula(formula, covariates)
    group_basis(design.values)
    return design


def _is_replicated(levels: Sequence[str]) -> bool:
    return min(Counter(levels).values()) > 1


def _treatment(study: Study, runs: Sequence[Run], name: str) -> bool:
    """Say whether a column puts the animals of every analysis into the same few groups."""
    with suppress(InputError):
        each = group_by(runs, lambda run: run.analysis).values()
        found = [_design(study, own, f"C({term(name)})").factors[name] for own in each]
        levels = set(found[0])
        is_plain = len(levels) <= _MOST_LEVELS and not doubtful(levels)
        return is_plain and all(set(own) == levels and _is_replicated(own) for own in found)
    return False


def _warn_of_pooling(study: Study, runs: Sequence[Run], name: str) -> None:
    """Warn of a column that differs between the animals, but is too untidy to be proposed."""
    units = [(subject, [None]) for subject in group_by(runs, lambda run: run.subject)]
    with suppress(InputError):
        levels = Covariates(study.tables).column(name, units, as_text=True, allow_missing=True)
        counts = Counter("no value" if level is None else repr(level) for level in levels)
        if len(set(levels) - {None}) > 1 and len(counts) < len(levels):
            found = ", ".join(f"{count} with {level}" for level, count in counts.most_common(12))
            warn(
                f"the animals differ in {name!r} ({found}), but are taken as one group, since a "
                "value is missing or has only one animal, or there are many. Correct the column, "
                "or name it in [group] formula."
            )


def _formula(study: Study, runs: Sequence[Run]) -> str:
    names = [name for name in Covariates(study.tables).names if likeness(name) in _TREATMENTS]
    for name in (name for name in names if _treatment(study, runs, name)):
        is_text = name in _design(study, runs, term(name)).factors
        return f"1 + {term(name)}" if is_text else f"1 + C({term(name)})"
    for name in names:
        _warn_of_pooling(study, runs, name)
    return "1"


def _contrasts(terms: Terms) -> dict[str, str]:
    wanted = [("mean", "mean()")] if terms.row({}) else []
    for own in dict.fromkeys(tuple(column) for column in terms.columns.values() if column):
        names = ", ".join(map(term, own))
        levels = terms.levels[own[0]]
        means = {level: f"mean({term(own[0])}={term(level)})" for level in levels}
        if len(own) > 1:
            wanted.append((" by ".join(own), f"interaction({names})"))
        elif len(levels) == 2:
            # Unlike an F test, a difference has a direction.
            wanted.append((f"{levels[1]} vs {levels[0]}", " - ".join(reversed(means.values()))))
        else:
            wanted.append((own[0], f"main({names})"))
        wanted += [(f"{own[0]} {level}", mean) for level, mean in means.items() if len(own) == 1]
    contrasts: dict[str, str] = {}
    for name, definition in wanted:
        # Levels such as +/+ and -/- leave nothing of themselves in a file's name.
        free = (label(name) + str(number or "") for number in itertools.count())
        contrasts[next(n for n in free if n.lower() not in map(str.lower, contrasts))] = definition
    return contrasts


def propose_group(study: Study, runs: Sequence[Run], formula: str | None) -> GroupProposal:
    """Complete a formula, by default that of the first column that looks like a treatment."""
    formula = formula or _formula(study, runs)
    if formula.strip() == "1":
        return GroupProposal("1", [], {"mean": "intercept"})
    with naming("--formula"):
        design = _design(study, runs, formula)
    factors = [name for name, levels in design.factors.items() if _is_replicated(levels)]
    # Each cell has its own variance if it has animals enough to tell.
    if len(factors) < len(design.factors) or min(Counter(design.cells).values()) < 3:
        factors = factors[:1]
    return GroupProposal(formula, factors, _contrasts(design.terms) if design.terms else {})
