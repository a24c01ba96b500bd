"""An equation that the package does not have: one class, and nothing else."""

import numpy as np
import pytest
from scipy import optimize

import mrci
from mrci.equations.base import Equation


class NormalWithSpread(Equation):
    """y is normal with mean η_0 and log standard deviation η_1, which is no design column."""

    name, extra = "normal_with_spread", ("log_sd",)

    def factors(self, y, etas):
        precision, error = np.exp(-2 * etas[1]), y - etas[0]
        cross = 2 * error * precision
        scores = [error * precision, error**2 * precision - 1]
        return scores, [[precision, cross], [cross, error * cross]]


def test_without_gaps_it_is_maximum_likelihood():
    data = mrci.simulate(500, "AUX", random_state=1).assign(y=lambda d: d.y_full)

    def minus_log_likelihood(theta):
        error = data.y - theta[0] - theta[1] * data.x - data.z
        return np.mean(theta[2] + error**2 * np.exp(-2 * theta[2]) / 2)

    fit = mrci.regress("y ~ x + offset(z)", data, family="normal_with_spread")
    best = optimize.minimize(minus_log_likelihood, np.ones(3), tol=1e-10).x
    assert list(fit.params.index) == ["Intercept", "x", "log_sd"]
    np.testing.assert_allclose(fit.params, best, atol=1e-5)


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_with_gaps_it_recovers_what_complete_cases_miss():
    data, family = mrci.simulate(8000, "AUX", random_state=2), "normal_with_spread"
    truth = mrci.regress("y_full ~ x + z", data, family=family).params
    models = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
    fit = mrci.regress("y ~ x + z", data, family=family, **models)
    naive = mrci.regress("y ~ x + z", data.dropna(), family=family)
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert (abs(naive.params - truth) > 5 * naive.bse).any()
