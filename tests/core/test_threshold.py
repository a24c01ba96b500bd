from fractions import Fraction
from math import ceil

import numpy as np
import pytest
from scipy import stats

from mrci.core.conformal_quantile import find_threshold, weighted_quantiles
from mrci.core.crossing import crossing
from mrci.core.intervals import Nested, past_rounding


@pytest.mark.parametrize("alpha", ["0.01", "0.05", "0.1", "0.2", "0.3", "0.5"])
def test_equal_weights_give_split_conformals_rank_for_every_m(alpha):
    for m in [*range(1, 400), 9_999, 99_999, 100_000]:
        scores, rank = np.arange(m, 0, -1.0), ceil((1 - Fraction(alpha)) * (m + 1))
        found = find_threshold(scores, np.full(m, 1 / m), lambda u: 0.0, 1 - float(alpha), True)
        assert found.value == (rank if rank <= m else np.inf), m


def test_without_the_correction_the_level_is_tau():
    weights = np.array([0.5, 0.3, 0.15, 0.05])
    assert find_threshold(np.arange(4.0), weights, lambda u: 0.0, 0.8, False).value == 1


@pytest.mark.parametrize("centre", [-50, 0.3, 50])
def test_crossing_of_a_smooth_count_inside_or_outside_the_scores(centre):
    below, above = crossing(lambda q: 100 * stats.norm.cdf(q, centre), 90, np.linspace(0, 3, 40))
    assert below == above == pytest.approx(stats.norm.ppf(0.9, centre), abs=1e-5)


@pytest.mark.parametrize("jump", [0.0, 1.0, 1.234, 7.0])
def test_crossing_encloses_a_jump(jump):
    below, above = crossing(lambda q: 100.0 * (q >= jump), 90, np.arange(4.0))
    assert jump - 1e-7 < below < jump <= above < jump + 1e-7


def test_a_level_never_reached_is_infinite():
    assert crossing(lambda q: 1.0, 2, np.arange(3.0)) == (np.inf, np.inf)


def test_a_response_lies_in_the_interval_at_its_own_score():
    rng = np.random.default_rng(0)
    centre, y = rng.normal(size=5000), rng.poisson(3, 5000).astype(float)
    nested = Nested(centre, centre, rng.uniform(0.5, 2, 5000))
    lower, upper = nested.bounds(nested.score(y))
    assert np.all((past_rounding(lower, -1, 1e-12) <= y) & (y <= past_rounding(upper, 1, 1e-12)))


@pytest.mark.parametrize("error", [-1e-10, 0, 1e-10])
def test_a_level_that_balance_reaches_exactly_does_not_turn_on_the_solvers_error(error):
    weights = np.array([0.3, 0.6 + error, 0.1 - error])
    assert weighted_quantiles(np.arange(3.0), weights)(0.9) == 1
