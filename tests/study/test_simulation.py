"""`simulate` draws from the laws that its docstring states."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.api import Logit, add_constant

import mrci

N = 40_000


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > 1e-4


def has_logit(data, columns, truth):
    fit = Logit(data.y.notna().astype(float), add_constant(data[columns])).fit(disp=0)
    return (np.abs(fit.params - truth) < 4 * fit.bse).all()


@pytest.mark.parametrize(
    ("scenario", "spread", "law"),
    [
        ("A", lambda d: 1, stats.norm()),
        ("B", lambda d: 1 / np.sqrt(3), stats.t(3)),
        ("C", lambda d: 0.6 + 0.2 * d.x1.abs(), stats.norm()),
        ("H", lambda d: 1 + 1.5 * d.x2, stats.norm()),
    ],
)
def test_the_noise_has_its_law_at_high_and_low_values_of_the_covariates(scenario, spread, law):
    d = mrci.simulate(N, scenario, random_state=0)
    noise = (d.y_full - (3.5 + 0.5 * d.x1 + 2 * d.x2 + d.x3 + d.x4)) / spread(d)
    for high in (d.x1 > 5, d.x2 == 1, d.x3 > 0, d.x4 > 0):
        assert follows(noise[high], law)
        assert follows(noise[~high], law)


def test_the_papers_covariates_and_gaps():
    d = mrci.simulate(N, "A", random_state=0)
    assert all(follows(x, stats.norm()) for x in (d.x1 - 5, d.x3, d.x4))
    assert d.x2.mean() == pytest.approx(0.5, abs=0.01)
    assert np.abs(d[["x1", "x2", "x3", "x4"]].corr() - np.eye(4)).max().max() < 0.02
    assert has_logit(d, ["x1", "x2", "x3", "x4", "y_full"], [3.5, 0, -5, 0, 0, 0])
    assert d.y.notna().mean() == pytest.approx(special.expit([3.5, -1.5]).mean(), abs=0.01)
    assert d.y.dropna().equals(d.y_full[d.y.notna()])


def test_the_auxiliary_scenario():
    d = mrci.simulate(N, "AUX", random_state=0)
    noise = d.y_full - (1 + d.x + 0.5 * d.z + 4 * d.s)
    assert all(follows(values, stats.norm()) for values in (d.x, d.z, noise, noise[d.s == 1]))
    assert d.s.mean() == pytest.approx(0.25, abs=0.01)
    assert has_logit(d, ["x", "z", "s", "y_full"], [1.8, 0.4, 0, -2.5, 0])


def test_a_seed_repeats_the_rows():
    assert mrci.simulate(50, random_state=3).equals(mrci.simulate(50, random_state=3))
    assert not mrci.simulate(50, random_state=3).equals(mrci.simulate(50, random_state=4))
