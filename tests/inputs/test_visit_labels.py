"""Visits given as text are fitted in the order of time, or the user is told."""

import numpy as np
import pandas as pd
import pytest

import mrci
from benchmarks.trials import LONG, Trial

DATA = Trial().generate(200, 0)
WEEKS = ["Week 2", "Week 4", "Week 10", "Week 12"]
EXPECTED = mrci.regress("y ~ drug", DATA, **LONG).params


def labelled(labels):
    return DATA.assign(v=np.array(labels)[DATA.visit - 1])


def fit(data, formula="y ~ drug", visit="v"):
    return mrci.regress(formula, data, subject="id", visit=visit)


@pytest.mark.parametrize(
    "labels",
    [
        ["2019-12-31", "2020-01-31", "2020-02-01", "2021-01-01"],
        ["2020-9", "2020-11", "2020-12", "2021-01"],
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2"],
    ],
)
def test_dates_and_months_sort(labels):
    np.testing.assert_allclose(fit(labelled(labels)).params, EXPECTED)


@pytest.mark.parametrize(
    "labels",
    [
        ["Baseline", "Week 2", "Week 12", "End of study"],
        ["Screening", "Day 10", "Week 2", "Month 6"],
        ["Baseline", "6 weeks", "3 months", "1 year"],
    ],
)
def test_the_suggested_order_is_that_of_time(labels):
    data = labelled(labels)
    with pytest.raises(mrci.MrciError, match="order is unknown") as error:
        fit(data)
    exec(str(error.value).split("last: ")[1].split(", rearranging")[0], {"data": data, "pd": pd})
    np.testing.assert_allclose(fit(data).params, EXPECTED)


@pytest.mark.parametrize(
    ("labels", "given", "ordered"),
    [
        (["Baseline", "Week 2", "Week 4", "Week 12"], [0, 3, 1, 2], True),
        (["Baseline", "Week 2", "Week 4", "Month 6"], [0, 3, 1, 2], True),
        (["Screening", "Week 2", "Week 4", "Week 12"], [0, 1, 3, 2], False),
        (WEEKS, [3, 2, 1, 0], True),
    ],
)
def test_an_order_against_its_numbers_is_named_and_the_advice_mends_it(labels, given, ordered):
    data = labelled(labels)
    data["v"] = pd.Categorical(data.v, [labels[k] for k in given], ordered=ordered)
    with pytest.warns(mrci.MrciWarning) as caught:
        wrong = fit(data)
    (text,) = [str(w.message) for w in caught if "against their numbers" in str(w.message)]
    assert not np.allclose(wrong.params, EXPECTED, atol=1e-3)
    exec(text.split("wrong, use ")[1].removesuffix("."), {"data": data, "pd": pd})
    np.testing.assert_allclose(fit(data).params, EXPECTED)


def test_an_ordered_covariate_is_doubted_only_in_the_alphabets_order():
    data = labelled(WEEKS).dropna()
    with pytest.warns(mrci.DataWarning, match='put "Week 10" before "Week 2"'):
        mrci.regress("y ~ v", data.assign(v=pd.Categorical(data.v, ordered=True)))
    chosen = mrci.regress("y ~ v", data.assign(v=pd.Categorical(data.v, WEEKS[::-1], ordered=True)))
    assert chosen.params.index[-1] == "v[T.Week 2]"


@pytest.mark.parametrize("visit", ["v", "visit"])
def test_visits_print_in_order_and_keep_their_reference(visit):
    data = labelled(WEEKS)
    found = fit(data, "y ~ drug * v", visit)
    assert list(found.params.index[2:5]) == ["v[T.Week 2]", "v[T.Week 4]", "v[T.Week 12]"]
    by_number = fit(data, "y ~ drug * factor(visit, levels=c(3, 1, 2, 4))", "visit")
    np.testing.assert_allclose(found.params, by_number.params)
    np.testing.assert_allclose(found.predict(data), by_number.predict(data))
    (note,) = [text for text in found._notices.notes if 'reference of "v" is "Week 10"' in text]
    assert 'The reference of "v" is "Week 10"' in str(found)
    advised = fit(data, f"y ~ drug * {note.split('write ')[1].removesuffix('.')}", visit)
    np.testing.assert_allclose(
        advised.params, fit(data, "y ~ drug * factor(visit)", "visit").params
    )
    assert "reference of" not in str(advised.summary()) + str(fit(data, "y ~ 0 + v").summary())


def test_listed_levels_keep_their_own_order():
    found = fit(labelled(WEEKS), f"y ~ 0 + factor(v, levels={WEEKS[::-1]})")
    assert [name.rsplit("[")[-1][:-1] for name in found.params.index] == WEEKS[::-1]
