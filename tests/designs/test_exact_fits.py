"""Rounding is never reported as a standard error, and disturbs no other."""

import numpy as np
import pandas as pd
import pytest

import mrci
from benchmarks.trials import LONG, Trial

FORMULA = "y ~ factor(visit) * (drug + base)"


@pytest.mark.parametrize("seed", range(5))
def test_baseline_rows_of_zero_change_leave_the_other_visits_alone(seed):
    later = Trial().generate(200, seed)
    data = pd.concat([later[later.visit == 1].assign(visit=0, y=0.0), later], ignore_index=True)
    fit, without = (mrci.regress(FORMULA, each, **LONG) for each in (data, later))
    own = ["Intercept", "drug", "base"]
    assert fit.params[own].tolist() == fit.bse[own].tolist() == [0, 0, 0]
    assert fit.pvalues[own].isna().all()
    assert "fitted exactly" in str(fit.summary())
    last, expected = (each.t_test("drug + factor(visit)[T.4]:drug = 0") for each in (fit, without))
    np.testing.assert_allclose([last.effect, last.sd], [expected.effect, expected.sd], rtol=1e-7)
    np.testing.assert_allclose(last.df, expected.df, rtol=1e-7)


def line(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "noise"])
    return data.assign(y=(1 + 2 * data.x).where(rng.random(n) < 0.8), site=np.arange(n) % 20)


@pytest.mark.parametrize(
    "options",
    [{}, {"se": "linearized"}, {"cluster": "site"}, {"se": "bootstrap", "n_boot": 20}],
    ids=str,
)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_exact_fit_has_no_variance(options, unit):
    data = line()
    fit = mrci.regress("y ~ x + z", data.assign(y=data.y * unit), **options)
    np.testing.assert_allclose(fit.params, [unit, 2 * unit, 0], rtol=1e-12, atol=0)
    assert fit.bse.tolist() == [0, 0, 0]


def test_an_exact_glm_has_no_variance():
    data = line()
    fit = mrci.regress("y ~ x + z", data.assign(y=np.exp(data.y / 4)), family="poisson")
    assert (fit.params["z"], fit.bse.tolist()) == (0, [0, 0, 0])


@pytest.mark.parametrize(("level", "size"), [(0, 1e-9), (1e9, 1e-2)])
def test_slight_noise_is_not_taken_for_rounding(level, size):
    data = line().dropna()
    fit = mrci.regress("y ~ x + z", data.assign(y=level + data.y + size * data.noise))
    np.testing.assert_allclose(fit.bse, size * mrci.regress("noise ~ x + z", data).bse, rtol=1e-3)


def test_residuals_that_vanish_by_chance_change_nothing():
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 6), "y": [1, 2, 2, 2, 2, 3] + [4, 5, 6] * 2})
    fit = mrci.regress("y ~ 0 + g", data)
    np.testing.assert_allclose(fit.bse, np.sqrt([2, 4]) / 5)  # HC3: the root of Σe², over n - 1.
