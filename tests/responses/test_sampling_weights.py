"""The checks that every estimator must pass, for ordered, nominal and overdispersed responses."""

import numpy as np
import pytest

import mrci
from tests.fitting import estimators
from tests.fitting import test_sampling_weights as checks
from tests.fitting.estimators import BOTH, SEVERAL, VISITS, glm

pytestmark = pytest.mark.filterwarnings("ignore::mrci.MrciWarning")

ORDINAL, NOMINAL = {"family": "ordinal"}, {"family": "multinomial"}
COUNTS = {"family": "negative_binomial"}
CALLS = {
    "ordinal": ("r_ ~ x + z", {**BOTH, **ORDINAL}),
    "probit, offset": ("r_ ~ x + offset(t)", {**BOTH, **ORDINAL, "link": "probit"}),
    "cloglog": ("r_ ~ x", {**ORDINAL, "link": "cloglog", "outcome": glm("~ x + s", **NOMINAL)}),
    "ordinal, covariate": ("r ~ x_ + z", {**ORDINAL, "outcome": "x_ ~ r + s"}),
    "ordinal, chain": ("r_ ~ x_", {**ORDINAL, "outcome": mrci.chain("x_ ~ s", "~ x_ + s")}),
    "ordinal, several": ("r_ ~ x_ + a_", {**SEVERAL, **ORDINAL, "order": ["x_", "r_", "a_"]}),
    "ordinal, offset gaps": ("r_ ~ z + offset(x_)", {**SEVERAL, **ORDINAL, "order": ["r_", "x_"]}),
    "ordinal, treatment": ("r_ ~ two", {**ORDINAL, "treatment": "two ~ z + s"}),
    "ordinal, visits": ("r ~ week + z", {**VISITS, **ORDINAL}),
    "ordinal model of a number": ("r_ ~ x", {"outcome": glm("~ x + s", **ORDINAL)}),
    "ordinal model of a covariate": ("y ~ r_", {"outcome": glm("r_ ~ y + s", **ORDINAL)}),
    "nominal": ("g_ ~ x + z", {**BOTH, **NOMINAL}),
    "nominal, several": ("g_ ~ x_ + z", {**SEVERAL, **NOMINAL, "order": ["g_", "x_"]}),
    "nominal, treatment": ("g_ ~ two", {**NOMINAL, "treatment": "two ~ z + s"}),
    "nominal, visits": ("r ~ week + z", {**VISITS, **NOMINAL}),
    "nominal model, visits": ("r ~ week", {**VISITS, **ORDINAL, "outcome": glm("~ z", **NOMINAL)}),
    "counts": ("k_ ~ x + offset(log(t))", {**BOTH, **COUNTS}),
    "counts, Poisson model": ("k_ ~ x", {**COUNTS, "outcome": glm("~ x + s", family="poisson")}),
    "counts, covariate": ("k ~ x_ + z", {**COUNTS, "outcome": "x_ ~ log1p(k) + s"}),
    "counts, several": ("k_ ~ x_ + z", {**SEVERAL, **COUNTS, "order": ["x_", "k_"]}),
    "counts, response first": ("k_ ~ x_ + z", {**SEVERAL, **COUNTS, "order": ["k_", "x_"]}),
    "ordinal, scattered": ("r_ ~ x_ + a_ + offset(t)", {**SEVERAL, **ORDINAL}),
    "nominal, scattered": ("g_ ~ x_ + d_", {**SEVERAL, **NOMINAL}),
    "nominal, scattered covariates": ("r ~ x_ + a_", NOMINAL),
    "counts, scattered": ("k_ ~ x_ + a_", {**SEVERAL, **COUNTS}),
    "counts, treatment": ("k_ ~ two", {**COUNTS, "treatment": "two ~ z + s"}),
    "counts, visits": ("k ~ week + z", {**VISITS, **COUNTS}),
}


def with_levels(name, seed):
    data, units = estimators.data_for(name, seed)
    if "week" in data:
        noisy = data.y + np.random.default_rng(seed).normal(size=len(data))
        return data.assign(r=graded(noisy), k=np.floor(np.exp(noisy / 2))), units
    return data.assign(r=graded(data.y), r_=graded(data.y_)), units


def graded(y):
    return np.digitize(y, [-1, 0.5, 2]) + 1 + 0 * y


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "check",
    [
        checks.test_the_influence_is_the_derivative_in_the_log_weights,
        checks.test_whole_weights_are_repeated_rows_and_their_scale_changes_nothing,
    ],
    ids=["derivative", "repeated rows"],
)
def test_the_estimate_answers_to_its_sampling_weights(check, name, monkeypatch, request):
    if "repeated" in check.__name__:
        request.getfixturevalue("as_if_large")
    monkeypatch.setitem(estimators.ESTIMATORS, name, CALLS[name])
    monkeypatch.setattr(checks, "data_for", with_levels)
    check.hypothesis.inner_test(name, seed=1)
