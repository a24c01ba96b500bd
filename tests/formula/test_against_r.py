"""Fitted values and predictions equal those that r/make_fixtures.R got from R's lm."""

import pickle

import numpy as np
import pandas as pd
import pytest

from mrci.formula import read_table
from tests.formula.helpers import NEW, R_FOLDER, TRAIN, learn, least_squares

LM = pd.read_csv(R_FOLDER / "lm.csv", index_col="formula")


def test_the_fixtures_cover_every_listed_formula():
    assert list(LM.index) == (R_FOLDER / "formulas.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("formula", LM.index)
def test_fit_and_predictions_equal_lm(formula):
    fit, expected = least_squares(formula, TRAIN), LM.loc[formula]
    assert len(fit.params) == expected["rank"]
    fitted, predicted = expected.filter(like="fitted"), expected.filter(like="new")
    np.testing.assert_allclose(fit.predict(TRAIN), fitted, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.predict(NEW), predicted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("formula", LM.index)
def test_a_pickled_design_gives_each_row_the_same_values_alone(formula):
    design, matrix = learn(formula)
    design = pickle.loads(pickle.dumps(design))
    for rows in ([0], [1], [7, 3, 3], []):
        built = design.build(read_table(TRAIN.iloc[rows]))
        np.testing.assert_allclose(built.values, matrix.values[rows], rtol=1e-13, atol=1e-15)
        np.testing.assert_array_equal(built.observed, matrix.observed[rows])
