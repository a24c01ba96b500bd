"""Terms that working models derive from a formula, and what each column is computed from."""

import numpy as np
import pytest

from mrci.formula import Terms, read_table
from tests.formula.helpers import TRAIN, learn, parse, terms, values

TABLE = read_table(TRAIN)


def matrix(derived):
    return derived.learn(TABLE)[1].values


def rank(*blocks):
    return np.linalg.matrix_rank(np.column_stack(blocks))


@pytest.mark.parametrize(
    ("text", "known", "fixed", "expected"),
    [
        ("~ x * log(z) + offset(z) + offset(k)", "xk", "", "~ x + offset(k)"),
        ("~ 0 + factor(k) + factor(k):g", "kg", "k", "~ g"),
        ("~ 0 + factor(k):x + x", "x", "k", "~ 0 + x"),
        ("~ k * x + I(k * z)", "kxz", "k", "~ x + I(k * z)"),
        ("~ 0 + g + x", "x", "", "~ x"),
        ("~ 0 + I(z > 1) + x", "x", "", "~ x"),
        ("~ 0 + z + np.log(z) + I(z^2) + z:g + x", "x", "", "~ 0 + x"),
        ("~ 0 + z", "x", "", "~ 1"),
    ],
)
def test_only(text, known, fixed, expected):
    derived = terms(text).only(list(known), list(fixed))
    assert derived.text == expected
    assert derived.key == terms(expected).key


def test_nothing_to_change_gives_the_same_object():
    whole = terms("~ x * g + offset(z)")
    assert whole.only(["x", "g", "z"], ["k"]) is whole
    assert whole.union(terms("~ 0 + g:x + offset(k)")) is whole


def test_union_spans_both_sides():
    assert terms("~ 0 + x + offset(k)").union(terms("~ z + x")).text == "~ x + z + offset(k)"
    first, second = terms("~ x:g"), terms("~ g:b")
    both = matrix(first.union(second))
    assert rank(both) == both.shape[1] == rank(matrix(first), matrix(second))


@pytest.mark.parametrize("text", ["~ x + b", "~ 0 + x + b", "~ 0 + x", "~ 1", "~ x * g"])
def test_by_fits_each_level_apart(text):
    apart = np.hstack([values(text) * (TRAIN.g == level).to_numpy()[:, None] for level in "abc"])
    crossed = matrix(terms(text).by("g"))
    assert crossed.shape[1] == rank(crossed) == rank(apart) == rank(crossed, apart)


def test_single_variables():
    assert terms("~ 0 + x:log(z) + g + offset(z)").using(["z", "g"]).text == "~ log(z) + g"
    assert Terms.of_columns(["x", "g"], "Model").key == terms("~ x + g").key
    for left, text in [("exp(z)", "~ exp(z)"), ("z - x", "~ I(z - x)"), ("b", "~ b")]:
        response = parse(f"{left} ~ 1").response(TABLE)
        assert response.as_terms().text == text
        np.testing.assert_array_equal(matrix(response.as_terms())[:, 1], response.values(TABLE))


def test_a_gap_can_blank_only_what_is_computed_from_it():
    design, full = learn("~ x * g + ns(z, 2) + offset(k)")
    assert ["".join(sorted(s)) for s in design.sources] == ["", *"xggzz", "gx", "gx"]
    assert design.offset_sources == {"k"}
    for name in "xgzk":
        table = read_table(TRAIN.assign(**{name: TRAIN[name].mask(TRAIN.index == 0)}))
        built = design.build(table, whole_rows=False)
        blank = [name in sources for sources in design.sources]
        np.testing.assert_array_equal(built.values[0], np.where(blank, np.nan, full.values[0]))
        assert np.isnan(built.offset[0]) == (name == "k")
        assert np.isnan(design.build(table).values[0]).all()
