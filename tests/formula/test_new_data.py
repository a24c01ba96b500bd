"""A design on rows that it was not learnt from, and in a process that did not learn it."""

import copy
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest

from mrci import MrciError
from mrci.formula import read_table
from tests.formula.helpers import NEW, TRAIN, learn

DESIGN, MATRIX = learn("~ log(x) + g * b + factor(k) + offset(z)")
ROW = TRAIN.iloc[0]


def build(data):
    return DESIGN.build(read_table(data, "newdata"))


@pytest.mark.parametrize(
    "data",
    [
        ROW,
        dict(ROW),
        [dict(ROW)],
        TRAIN.head(1)[["k", "b", "z", "g", "x"]],
        TRAIN.head(1).astype({"k": float, "b": int}),
        TRAIN.head(1).astype({"g": pd.CategoricalDtype(["new", "c", "b", "a"])}),
    ],
)
def test_one_row_in_any_form(data):
    matrix = build(data)
    np.testing.assert_array_equal(matrix.values, MATRIX.values[:1])
    np.testing.assert_array_equal(matrix.offset, [ROW.z])


@pytest.mark.parametrize("name", DESIGN.columns)
def test_a_gap_blanks_its_own_row_only(name):
    data = TRAIN.head(5).astype(object)
    data.loc[2, name] = None
    matrix, expected = build(data), MATRIX.values[:5].copy()
    expected[2] = np.nan
    np.testing.assert_array_equal(matrix.values, expected)
    assert matrix.values.flags.f_contiguous
    assert matrix.observed.tolist() == (~np.isnan(matrix.offset)).tolist() == [1, 1, 0, 1, 1]
    for gap in (None, np.nan, pd.NaT):
        assert np.isnan(build(data.assign(**{name: gap})).values).all()


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"g": "d"}, '"g", which has "d" in 3 rows, not among the levels'),
        ({"k": 9}, 'factor(k) from column "k": it has "9" in 3 rows'),
        ({"b": 2}, '"b", which has "2" in 3 rows'),
        ({"g": 1}, '"g", which held the labels'),
        ({"x": "high"}, '"x", which held numbers in training, but has "high" in 3 rows'),
        ({"x": ["1", ".", "2"]}, "numbers as text"),
        ({"x": pd.Timestamp("2020")}, "holds dates"),
        ({"x": [1, -1, 0]}, 'log(x) from column "x": it is undefined or infinite in 2 rows'),
        ({"z": np.inf}, "infinite in 3 rows"),
    ],
)
def test_what_training_never_saw_is_an_error(change, complaint):
    with pytest.raises(MrciError, match=re.escape(complaint)):
        build(TRAIN.head(3).assign(**change))


def test_an_absent_column_is_named():
    with pytest.raises(MrciError, match='"g", which is not a column of newdata'):
        build(TRAIN.drop(columns="g"))


def test_a_row_for_each_level_is_not_an_identifier():
    sites = [f"site {letter}" for letter in "abcdefghijkl"]
    design, _ = learn("~ 0 + site", {"site": sites * 3})
    np.testing.assert_array_equal(design.build(read_table({"site": sites})).values, np.eye(12))


def test_a_design_is_the_same_in_a_new_process():
    design, _ = learn(
        "~ ns(x, 3) + bs(z, knots=knots) + cr(w, df=3) + poly(t, 2) + twice(xp.sin(t))"
        " + C(g, Treatment('b')) + C(k, coding) + I(w - w.mean()) + I(" + "x + " * 110 + "z)",
        knots=np.array([-0.5, 0.5]),
        twice=lambda v: 2 * v,
        xp=np,
        coding=patsy.Sum(omit=2),
        unused=(n for n in "a generator cannot be pickled"),
    )
    expected = design.build(read_table(NEW)).values
    np.testing.assert_array_equal(copy.deepcopy(design).build(read_table(NEW)).values, expected)
    script = (
        "import pickle, sys; from mrci.formula import read_table;"
        "design, new = pickle.load(sys.stdin.buffer);"
        "pickle.dump(design.build(read_table(new)).values, sys.stdout.buffer)"
    )
    sent = pickle.dumps((design, NEW))
    run = subprocess.run(
        [sys.executable, "-c", script], input=sent, capture_output=True, check=True
    )
    np.testing.assert_array_equal(pickle.loads(run.stdout), expected)
