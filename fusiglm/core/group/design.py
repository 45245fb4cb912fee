"""Second-level design matrices: from confounds in order, or from a formula joined by label."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats, Indices
from fusiglm.core.design.matrix import check_unique
from fusiglm.core.errors import InputError, counted, listing, notify, suggest, warn
from fusiglm.core.group.factors import Terms
from fusiglm.core.group.formula import formula_tokens, formula_variables
from fusiglm.core.intake.labels import doubtful, is_placeholder, look_alike, nearest
from fusiglm.core.numerics.basis import Basis, orthonormalise

_ALIAS = "\N{GREEK SMALL LETTER KOPPA}"
_PIECE = re.compile(_ALIAS + r"(\d+)_(?:\[(T\.)?(\d+)\])?")


@dataclass(frozen=True)
class GroupDesign:
    table: pd.DataFrame  # indexed by the subjects' labels
    terms: Terms | None = None  # what its columns stand for, if a formula made them
    factors: dict[str, list[str]] = field(default_factory=dict)  # each subject's level
    variance_levels: list[str] | None = None  # each subject's, if they have their own variances

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)

    @property
    def labels(self) -> list[str]:
        return list(self.table.index)

    @property
    def values(self) -> Floats:
        return self.table.to_numpy(dtype=np.float64)

    @property
    def cells(self) -> list[str]:
        """Each subject's combination of levels."""
        combined = [", ".join(own) for own in zip(*self.factors.values(), strict=True)]
        return combined or self.variance_levels or [""] * len(self.table)

    @property
    def variance_groups(self) -> Indices | None:
        return None if self.variance_levels is None else numbered(self.variance_levels)

    @classmethod
    def ready_made(cls, table: pd.DataFrame) -> "GroupDesign":
        """Take a design as it is. A column with two values is likely to mark groups."""
        if list(table.columns) == ["intercept"]:
            return cls(table, Terms({}, {"intercept": {}}))
        marks = [name for name in table.columns if table[name].nunique() == 2]
        return cls(table, None, {name: [f"{v:g}" for v in table[name]] for name in marks})


def who(index: pd.Index) -> str:
    """Name some rows. An index that holds positions, and no labels, is named "input"."""
    return f"input {', '.join(index)}" if index.name == "input" else f"subject {listing(index)}"


def numbered(levels: Sequence[str]) -> Indices:
    return np.unique(levels, return_inverse=True)[1].ravel()


def make_second_level_design_matrix(
    n_subjects: int, confounds: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Build a group design matrix from covariates and an intercept.

    For factors, interactions and centred covariates, give `SecondLevelModel` a `formula` instead.

    Parameters
    ----------
    n_subjects : int
        The number of animals.
    confounds : (n_subjects, n_covariates) DataFrame, optional
        The covariates, with a row for each animal in the order of the maps. Without them, the
        design is that of a one-sample t-test.

    Returns
    -------
    (n_subjects, n_covariates + 1) DataFrame
        The covariates, unchanged and in their order, followed by `intercept`, a column of ones.

    Examples
    --------
    >>> import pandas as pd
    >>> from fusiglm import make_second_level_design_matrix
    >>> make_second_level_design_matrix(3, pd.DataFrame({"age": [8, 12, 20]}))
       age  intercept
    0    8        1.0
    1   12        1.0
    2   20        1.0
    """
    design = pd.DataFrame(index=range(n_subjects)) if confounds is None else pd.DataFrame(confounds)
    if len(design) != n_subjects:
        raise InputError(
            f"confounds has {len(design)} rows but there are {n_subjects} subjects. "
            "Give one row per subject."
        )
    check_unique([*map(str, design.columns), "intercept"])
    return design.reset_index(drop=True).assign(intercept=1.0)


def check_labels(labels: Sequence[str], n_maps: int) -> None:
    if len(labels) != n_maps:
        raise InputError(f"there are {len(labels)} labels for {n_maps} maps. Give one each.")
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"subject {listing(repeated)} has more than one map, and would be counted as several "
            "animals. Combine its runs and sessions first."
        )
    for alike in look_alike(labels):
        warn(
            f"the subjects {listing(alike)} differ only by zeros, case or spacing, and count as "
            "different animals. If they are one, spell its label in one way."
        )


def _lacking(column: pd.Series) -> pd.Series:
    return column.isna() | np.array([is_placeholder(str(value)) for value in column])


def _column(covariates: pd.DataFrame, name: str, setting: str) -> pd.Series:
    if name not in covariates:
        known = [str(column) for column in covariates.columns]
        raise InputError(f"{setting} names {name!r}, no covariate. {suggest(name, known)}")
    if (lacking := _lacking(covariates[name])).any():
        raise InputError(
            f"covariate {name!r} has no value for {who(covariates.index[lacking])}. "
            "Fill it in, or set allow_missing to leave that subject out."
        )
    return covariates[name]


def incomplete(covariates: pd.DataFrame, names: Sequence[str]) -> dict[int, str]:
    """Return the rows that lack one of the named covariates, and the reason to leave each out."""
    return {
        row: f"it has no value for {name!r}."
        for name in names
        if name in covariates
        for row in np.flatnonzero(_lacking(covariates[name])).tolist()
    }


def _warn_of_misspelling(name: str, column: pd.Series) -> None:
    """Warn of a level that one subject has, if its letters are nearly those of another."""
    counts = Counter(column)
    alone = [level for level, count in counts.items() if count == 1]
    for level in alone:
        others = [other for other in counts if re.sub(r"\d", "", other) != re.sub(r"\d", "", level)]
        if meant := nearest(level, others):
            warn(
                f"only {who(column.index[column == level])} has the {name!r} "
                f"{level!r}, which is modelled apart from {meant!r}. If they are one, spell it in "
                "one way."
            )


def _prepare(name: str, column: pd.Series, is_factor: bool) -> pd.Series:
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(np.float64)
    numeric = np.isfinite(numbers)
    if column.nunique() < 2:
        raise InputError(f"covariate {name!r} is the same for all subjects. Leave it out.")
    if is_factor or not numeric.any() or column.dtype.kind == "b" or column.dtype == "category":
        keys = numbers if numeric.all() else column.astype(str).str.casefold()
        keys = column.cat.codes if column.dtype == "category" else keys
        ranked = sorted(set(zip(keys, column.astype(str), strict=True)))
        levels = [level for _, level in ranked]
        if len({key for key, _ in ranked}) < len(levels) or look_alike(levels):
            warn(f"some levels of {name!r} look alike but are modelled apart: {listing(levels)}.")
        _warn_of_misspelling(name, column.astype(str))
        for level in doubtful(levels):
            subjects = who(column.index[column.astype(str) == level])
            warn(
                f"{level!r}, the {name!r} of {subjects}, is modelled as a level. If it "
                "stands for a missing value, fill it in, or leave that subject out."
            )
        notify(f"factor {name!r} has the levels {listing(levels)}; the first is the reference.")
        return column.astype(str).astype(pd.CategoricalDtype(levels))
    if not numeric.all():
        raise InputError(
            f"covariate {name!r} mixes numbers with text ({listing(column[~numeric], 3)}). "
            f"Correct those values, or write C({name}) to make it a factor."
        )
    notify(f"covariate {name!r} was centred on its mean, {numbers.mean():.6g}.")
    return numbers - numbers.mean()


def _model_matrix(formula: str, prepared: dict[str, pd.Series]) -> pd.DataFrame:
    """Let formulaic see covariates and levels by number alone, so that no user's text is run."""
    import formulaic

    aliases = {name: f"{_ALIAS}{index}_" for index, name in enumerate(prepared)}
    coded = {
        aliases[name]: column.cat.rename_categories(range(column.nunique()))
        if column.dtype == "category"
        else column
        for name, column in prepared.items()
    }
    words = (aliases.get(name, word) for word, name, _ in formula_tokens(formula))
    text = "".join(words).strip().removeprefix("~")
    index = next(iter(prepared.values())).index
    try:
        matrix = formulaic.model_matrix(text, pd.DataFrame(coded, index=index), context={})
        return pd.DataFrame(matrix, dtype=np.float64)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError, RecursionError):
        raise _invalid(formula) from None


def _invalid(formula: str) -> InputError:
    return InputError(
        f"the formula {formula!r} is not valid. Write terms such as '1 + age + group * sex'."
    )


def _terms(coded: Sequence[str], levels: dict[str, list[str]]) -> Terms:
    """Read the names of formulaic's columns, and put the covariates' and levels' own back."""
    variables, columns = list(levels), {}
    for column in coded:
        term, pieces = {}, []
        for number, treated, level in _PIECE.findall(column):
            name = variables[int(number)]
            term[name] = levels[name][int(level)] if level else ""
            pieces.append(f"{name}[{treated}{term[name]}]" if level else name)
        columns[":".join(pieces) or "intercept"] = term
    return Terms(levels, columns)


def _warn_of_empty_cells(terms: Terms, factors: dict[str, list[str]]) -> None:
    crossed = (tuple(name for name in term if name in factors) for term in terms.columns.values())
    interactions = [names for names in dict.fromkeys(crossed) if len(names) > 1]
    for names in interactions:
        found = set(zip(*(factors[name] for name in names), strict=True))
        for cell in itertools.product(*(terms.levels[name] for name in names)):
            if cell not in found:
                place = " and ".join(map("=".join, zip(names, cell, strict=True)))
                warn(
                    f"no subject has {place}, so tests that need that combination cannot be "
                    f"estimated. To assume no interaction, write {' + '.join(names)}."
                )
                return


def design_from_formula(formula: str, covariates: pd.DataFrame) -> GroupDesign:
    """Return the design for one row of covariates per subject. Numbers are centred."""
    if not (variables := formula_variables(formula)):
        if "".join(formula.split()).strip("~()") not in ("1", "+1", "1+1"):
            raise _invalid(formula)
        return GroupDesign.ready_made(pd.DataFrame({"intercept": 1.0}, index=covariates.index))
    check_unique([*(str(name) for name in covariates.columns), "intercept"])
    prepared = {
        name: _prepare(name, _column(covariates, name, "the formula"), is_factor)
        for name, is_factor in variables.items()
    }
    factors = {name: list(c) for name, c in prepared.items() if c.dtype == "category"}
    levels = {n: list(c.cat.categories) if n in factors else [] for n, c in prepared.items()}
    matrix = _model_matrix(formula, prepared)
    terms = _terms(list(matrix.columns), levels)
    _warn_of_empty_cells(terms, factors)
    return GroupDesign(matrix.set_axis(list(terms.columns), axis=1), terms, factors)


def with_variance_groups(
    design: GroupDesign, names: Sequence[str], covariates: pd.DataFrame
) -> GroupDesign:
    """Give each level of a covariate, or each combination of several, its own variance."""
    if not names:
        return design
    columns = [_column(covariates, name, "variance_groups").astype(str) for name in names]
    levels = [", ".join(own) for own in zip(*columns, strict=True)]
    counts = Counter(levels)
    alone = [level for level, count in counts.items() if count == 1]
    if 2 * len(alone) > len(counts):
        raise InputError(
            f"most levels of variance_groups {listing(names)} have a single subject "
            f"({listing(alone, 4)}), and so no variance. Name a factor, such as a genotype."
        )
    if alone:
        host = min((level for level in counts if level not in alone), key=counts.__getitem__)
        warn(
            f"the variance group {listing(alone)} has a single subject, and so no variance of its "
            f"own. It was given that of {host!r}."
        )
        levels = [host if level in alone else level for level in levels]
    return replace(design, variance_levels=levels if len(set(levels)) > 1 else None)


def group_basis(design: Floats) -> Basis:
    basis = orthonormalise(design)
    if len(design) <= basis.rank:
        raise InputError(
            f"{counted(len(design), 'subject')} cannot fit a design of rank {basis.rank}: no "
            "degree of freedom is left. Add subjects, or simplify the design."
        )
    return basis
