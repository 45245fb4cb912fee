import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusiglm import InputError
from fusiglm.core.design.expression import parse_contrast, quote

COLUMNS = ["a", "b", "a-b", "1", "01", "left paw", "odeur é", "a_derivative", "b_derivative"]


@pytest.mark.parametrize(
    ("contrast", "rows"),
    [
        ("a - b", [{"a": 1, "b": -1}]),
        ("(a + b) / 2 - 2e-1*a", [{"a": 0.3, "b": 0.5}]),
        ("a-b", [{"a-b": 1}]),
        ("left paw", [{"left paw": 1}]),
        ("`a-b` - a", [{"a-b": 1, "a": -1}]),
        ("`1` - `01` + 1*`odeur é`", [{"1": 1, "01": -1, "odeur é": 1}]),
        ({"a": 2}, [{"a": 2}]),
        (["a", {"b": 1}], [{"a": 1}, {"b": 1}]),
        (np.array([0, 1]), [{"b": 1}]),
        ("basis(a) - basis(b)", [{"a": 1, "b": -1}, {"a_derivative": 1, "b_derivative": -1}]),
    ],
)
def test_contrasts_give_their_weights(contrast, rows):
    assert parse_contrast(contrast, COLUMNS) == [pytest.approx(row) for row in rows]


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("a*b", "not linear"),
        ("a + 2", "adds a number"),
        ("a-b - a", "backticks"),
        ("1 - 01", "backticks"),
        ("left paw - a", "backticks"),
        ("a - a", "all zero"),
        ("a / 0", "divides by zero"),
        ("__import__('os').getcwd()", "cannot be read"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("a + " * 9000 + "a", "longer than"),
        (np.ones(20), "at most one weight"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_contrasts_name_their_cause(contrast, message):
    with pytest.raises(InputError, match=message):
        parse_contrast(contrast, COLUMNS)


@given(
    st.one_of(
        st.text(), st.lists(st.sampled_from([*"ab1.e+-*/() `", "basis(", "1e999"])).map("".join)
    )
)
def test_any_text_gives_finite_weights_or_our_error(text):
    with contextlib.suppress(InputError):
        assert np.isfinite([w for row in parse_contrast(text, COLUMNS) for w in row.values()]).all()


@given(st.dictionaries(st.text(min_size=1), st.integers(1, 9), min_size=1, max_size=4))
def test_any_name_works_in_backticks(weights):
    text = " + ".join(f"{weight}.0 * {quote(name)}" for name, weight in weights.items())
    assert parse_contrast(text, list(weights)) == [weights]
