"""Second-level design matrices: from confounds in order, or from a formula joined by label."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fusiglm.core.arrays import Floats
from fusiglm.core.design.matrix import check_unique
from fusiglm.core.errors import InputError, listing, notify, suggest, warn
from fusiglm.core.group.formula import formula_tokens, formula_variables
from fusiglm.core.intake.labels import doubtful, is_placeholder, look_alike
from fusiglm.core.numerics.basis import Basis, orthonormalise


def make_second_level_design_matrix(
    n_subjects: int, confounds: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return `confounds`, if any, as they are and in their order, followed by `intercept`."""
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


def _prepare(name: str, column: pd.Series, is_factor: bool) -> pd.Series:
    lacking = column.isna() | np.array([is_placeholder(str(value)) for value in column])
    if lacking.any():
        raise InputError(
            f"covariate {name!r} has no value for subject {listing(column.index[lacking])}. "
            "Fill it in, or leave that subject out."
        )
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
        for level in doubtful(levels):
            subjects = listing(column.index[column.astype(str) == level])
            warn(
                f"{level!r}, the {name!r} of subject {subjects}, is modelled as a level. If it "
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


def design_from_formula(formula: str, covariates: pd.DataFrame) -> pd.DataFrame:
    """Return the design for one row of covariates per subject. Numbers are centred."""
    if formula.strip() == "1":
        return pd.DataFrame({"intercept": 1.0}, index=covariates.index)
    import formulaic

    check_unique([*(str(name) for name in covariates.columns), "intercept"])
    aliases, prepared = {}, {}
    for index, (name, is_factor) in enumerate(formula_variables(formula).items()):
        if name not in covariates:
            known = [str(column) for column in covariates.columns]
            raise InputError(f"the formula names {name!r}, no covariate. {suggest(name, known)}")
        aliases[name] = f"\N{GREEK SMALL LETTER KOPPA}{index}_"
        prepared[aliases[name]] = _prepare(name, covariates[name], is_factor)
    words = (aliases.get(name, word) for word, name, _ in formula_tokens(formula))
    text = "".join(words).strip().removeprefix("~")
    table = pd.DataFrame(prepared, index=covariates.index)
    try:
        design = pd.DataFrame(formulaic.model_matrix(text, table, context={}), dtype=np.float64)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError, RecursionError):
        raise InputError(
            f"the formula {formula!r} is not valid. Write terms such as '1 + age + group * sex'."
        ) from None
    names = [str(name).replace("Intercept", "intercept") for name in design.columns]
    for name, alias in aliases.items():
        names = [column.replace(alias, name) for column in names]
    return design.set_axis(names, axis=1)


def group_basis(design: Floats) -> Basis:
    basis = orthonormalise(design)
    if len(design) <= basis.rank:
        raise InputError(
            f"{len(design)} subject(s) are too few for a design of rank {basis.rank}: no degree of "
            "freedom is left. Add subjects, or simplify the design."
        )
    return basis
