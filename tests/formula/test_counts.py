"""`cbind(successes, failures)` on the left of a formula."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci import MrciError
from mrci.formula import read_table
from tests.formula.helpers import parse

DATA = pd.DataFrame({"dead": [1, np.nan, 0, 5], "alive": [3, np.nan, 2, 0], "n": [4, 6, 2, 5]})
TABLE = read_table(DATA)


@pytest.mark.parametrize(
    ("left", "totals", "columns"),
    [
        ("cbind(dead, alive)", [4, np.nan, 2, 5], ("dead", "alive")),
        ("cbind(s = dead, f = n - dead)", [4, 6, 2, 5], ("n",)),
    ],
)
def test_counts_give_a_proportion_and_its_trials(left, totals, columns):
    response = pickle.loads(pickle.dumps(parse(f"{left} ~ 1").response(TABLE)))
    assert (response.name, response.levels, response.cautions) == (left, None, ())
    np.testing.assert_array_equal(response.values(TABLE), [0.25, np.nan, 0, 1])
    assert response.trial_columns == columns
    np.testing.assert_array_equal(response.trials(TABLE.select(columns)), totals)
    _, matrix = response.as_terms().learn(TABLE)
    np.testing.assert_array_equal(matrix.values[:, 1], response.values(TABLE))


def test_other_responses_have_no_trials():
    assert parse("I(dead / n) ~ 1").response(TABLE).trials(TABLE) is None


@pytest.mark.parametrize(
    ("left", "complaint"),
    [
        ("cbind(dead, 4 - dead)", 'a negative count in 1 row of .*, at index "3"'),
        ("cbind(dead, dead)", "a total of 0 in 1 row.*Drop those rows"),
        ("cbind(factor(n), dead)", "a count must be a number"),
        ("cbind(dead, 5)", "uses no column"),
        ("log(cbind(dead, alive))", "one response at a time"),
    ],
)
def test_impossible_counts_are_refused(left, complaint):
    with pytest.raises(MrciError, match=complaint):
        parse(f"{left} ~ 1").response(TABLE)


def test_a_proportion_given_as_a_count_is_pointed_out():
    table = read_table(DATA.assign(p=DATA.dead / DATA.n))
    (caution,) = parse("cbind(p, n) ~ 1").response(table).cautions
    mended = parse(caution.partition("write ")[2].rstrip(".") + " ~ 1").response(table)
    assert not mended.cautions
    np.testing.assert_allclose(mended.values(table), DATA.dead / DATA.n)


def test_counts_give_the_estimates_of_r():
    """From glm(cbind(dead, alive) ~ dose, binomial) in R 4.6.1."""
    data = {"dose": [1, 2, 3, 4, 5, 6], "dead": [1, 4, 9, 13, 18, 20], "n": [20] * 6}
    fit = mrci.regress("cbind(dead, n - dead) ~ dose", data, family="binomial")
    np.testing.assert_allclose(fit.params, [-4.07750439152, 1.25894942420], rtol=1e-8)
    shares = mrci.regress("I(dead / n) ~ dose", data, family="binomial", weights="n")
    np.testing.assert_allclose([shares.params, shares.bse], [fit.params, fit.bse])
