"""The small language of group formulas, which admits nothing that would run as Python."""

import re

from fusiglm.core import limits
from fusiglm.core.errors import InputError

_TOKEN = re.compile(
    r"C\(\s*(?P<factor>`[^`]+`|[^\W\d][\w.]*)\s*\)"
    r"|(?P<name>`[^`]+`|[^\W\d][\w.]*(?![\w.]|\s*\())"
    r"|[-+:*()01~\s]"
)
_MOST_INTERACTIONS = 8


def formula_tokens(formula: str) -> list[tuple[str, str, bool]]:
    """Return each token's text, the covariate that it names if any, and whether it is in C()."""
    products = formula.count("*") + formula.count(":")
    if len(formula) > limits.EXPRESSION_LENGTH or products > _MOST_INTERACTIONS:
        raise InputError(
            f"the formula is over the limit of {limits.EXPRESSION_LENGTH} characters or "
            f"{_MOST_INTERACTIONS} interactions. Simplify it."
        )
    tokens, position = [], 0
    while position < len(formula):
        token = _TOKEN.match(formula, position)
        if not token or formula.startswith("**", position):
            raise InputError(
                f"the formula cannot be read at {formula[position:][:20]!r}. Use column names, "
                "C(name) for a factor, and + - : * ; put any transformed value in its own column."
            )
        name = (token["factor"] or token["name"] or "").strip("`")
        tokens.append((token[0], name, bool(token["factor"])))
        position = token.end()
    return tokens


def formula_variables(formula: str) -> dict[str, bool]:
    """Return the covariates that a formula names, and whether each is marked as a factor."""
    variables: dict[str, bool] = {}
    for _, name, is_factor in formula_tokens(formula):
        if name:
            variables[name] = variables.get(name, False) or is_factor
    return variables
