"""How every estimator answers to its sampling weights. None of this needs a reference value."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from sklearn.linear_model import LinearRegression

import mrci
from mrci.equations import choice
from mrci.equations.base import Equation
from mrci.equations.quantile import QuantileEquation
from mrci.selection import slopes
from tests.fitting.estimators import ESTIMATORS, data_for, fit, table

pytestmark = pytest.mark.filterwarnings("ignore::mrci.MrciWarning")


class SmoothQuantileEquation(QuantileEquation):
    """A quantile is a step function of the weights. This one has a derivative to check, and the
    same working-model terms."""

    def factors(self, y, etas):
        below = special.expit(3 * (etas[0] - y))
        return [self.level - below], [[3 * below * (1 - below)]]

    at_estimate = Equation.at_estimate

    def smoothed(self, y, eta, weights):
        return (replace(self, blur=0.5),) * 2

    def solve(self, design, y, weights, start=None, offset=None):
        return Equation.solve(
            self, design, y, weights, super().solve(design, y, weights).coef, offset
        )


def whole_weights(units, seed):
    return np.random.default_rng([seed, 1]).integers(1, 4, units.max() + 1).astype(float)


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_the_influence_is_the_derivative_in_the_log_weights(name, seed):
    data, units = data_for(name, seed)
    weights = whole_weights(units, seed)
    # The lightest weight sets what counts as one row in a variance's n - p, so it stays.
    direction = np.random.default_rng([seed, 2]).normal(size=len(weights)) * (weights > 1)

    def moved(by, **more):
        own = weights * np.exp(by * direction)
        return fit(name, data.assign(w=own[units]), weights="w", **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "QuantileEquation", SmoothQuantileEquation)
        # The allowance for leverage is the only part of the run behind bse that is no derivative.
        patch.setattr(slopes, "inflation", lambda leverages, power: np.ones_like(leverages))
        here, up, down = moved(0, se="sandwich"), moved(1e-4, se=None), moved(-1e-4, se=None)
        public = here.influence
    slope = (up.params - down.params) / 2e-4
    inference = here._inference
    behind_bse = inference.variance.influence @ inference.estimate.parameters.to_reported.T
    for influence in (behind_bse, public):
        np.testing.assert_allclose((direction @ influence - slope) / here.bse, 0, atol=1e-3)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=1)
@given(seed=st.integers(0, 10**6))
def test_whole_weights_are_repeated_rows_and_their_scale_changes_nothing(name, seed):
    data, units = data_for(name, seed)
    weights = whole_weights(units, seed)[units]
    repeated = data.loc[np.repeat(data.index, weights.astype(int))]
    if "id" in repeated:
        repeated = repeated.assign(id=repeated.id * 3 + repeated.groupby(level=0).cumcount())
    weighted, scaled = (fit(name, data.assign(w=weights * k), weights="w") for k in (1, 0.0137))
    np.testing.assert_allclose(weighted.params, fit(name, repeated, se=None).params, atol=1e-6)
    np.testing.assert_allclose(scaled.params, weighted.params, atol=1e-6)
    np.testing.assert_allclose(scaled.bse, weighted.bse, rtol=1e-5)


@pytest.mark.parametrize("formula", ["y_ ~ x + z", "y_ ~ x_ + z", "y ~ x_ + z"])
def test_an_interval_takes_whole_weights_as_repeated_rows(formula):
    data = table(1).assign(w=lambda d: whole_weights(d.index, 1), held=lambda d: d.index % 2 == 0)
    repeated = data.loc[np.repeat(data.index, data.w.astype(int))].reset_index()
    weighted, plain = (
        mrci.conformal(formula, d, calibration=d.held, correction=False, **more)
        for d, more in ((data, {"weights": "w"}), (repeated, {}))
    )
    assert weighted.q_mr == pytest.approx(plain.q_mr)


def test_a_learner_gets_the_sampling_weights():
    data = table(1).assign(w=lambda d: np.where(d.x > 0, 30.0, 1.0), y_=lambda d: d.y_ + d.x**2)
    learner = mrci.learner(LinearRegression(), "~ x")
    fits = mrci.regress("y_ ~ 1", data, outcome=learner, weights="w", se=None, random_state=1)
    slope = np.mean([each.coef_[0] for each in fits.outcome_models["outcome 1"]])
    seen = data.dropna(subset="y_")
    weighted, plain = (np.polyfit(seen.x, seen.y_, 1, w=w)[0] for w in (seen.w**0.5, None))
    assert abs(slope - weighted) < abs(plain - weighted) / 10
