"""One cell of a column that changes over visits moves the answer little."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mrci
from benchmarks.trials import FORMULA, LONG, Trial

N = 2000


def register():
    """Everyone has z at each visit. It drives leaving and the response, whose mean is 0."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2, N))
    y = z + rng.normal(size=(2, N))
    y[1, rng.random(N) > expit(1.5 - 1.2 * z[1])] = np.nan
    rows = {"id": np.tile(np.arange(N), 2), "visit": np.repeat([1, 2], N)}
    return pd.DataFrame(rows | {"z": z.ravel(), "y": y.ravel()})


DATA = register()
LEFT, STAYED = DATA.index[DATA.y.isna()], DATA.index[DATA.y.notna() & (DATA.visit == 2)]


def blank(rows):
    return DATA.assign(z=DATA.z.mask(DATA.index.isin(rows)))


def last_mean(rows):
    fit = mrci.regress("y ~ 0 + factor(visit)", blank(rows), propensity="~z", outcome="~z", **LONG)
    return fit.params.iloc[-1], fit.bse.iloc[-1]


@pytest.mark.parametrize("rows", [LEFT[:1], STAYED[:1], [0], [LEFT[0], STAYED[0]]], ids=str)
def test_a_blank_cell_keeps_the_visits_own_value_in_the_models(rows):
    (whole, error), (last_only, _) = last_mean([]), last_mean(LEFT)
    assert abs(whole) < 2 * error
    assert last_only < -5 * error
    assert last_mean(rows) == pytest.approx((whole, error), abs=0.1 * error)


@pytest.mark.parametrize("count", [9, len(LEFT) // 2, len(LEFT) - 10, len(LEFT) - 1])
def test_one_more_blank_moves_little_at_every_threshold(count):
    (before, error), (after, _) = last_mean(LEFT[:count]), last_mean(LEFT[: count + 1])
    assert after == pytest.approx(before, abs=0.25 * error)


def test_a_covariate_of_the_formula_may_have_a_blank_too():
    whole, gappy = (mrci.regress("y ~ z", blank(r), **LONG) for r in ([], [LEFT[0], STAYED[0]]))
    assert (abs(gappy.params - whole.params) < 0.2 * whole.bse).all()


def test_intervals_take_the_extra_selection():
    options = {"propensity": "~ z", "outcome": "~ z", "folds": 3, "random_state": 0, **LONG}
    whole, gappy = (
        mrci.conformal("y ~ factor(visit)", blank(r), **options) for r in ([], LEFT[:1])
    )
    np.testing.assert_allclose(gappy.q_mr, whole.q_mr, rtol=0.01)
    np.testing.assert_allclose(gappy.evaluate(blank(LEFT[:3])).coverage, 0.9, atol=0.02)


@pytest.mark.filterwarnings("ignore::mrci.NotEstimableWarning")
@pytest.mark.parametrize("is_seen", [True, False])
def test_a_slip_that_makes_a_baseline_column_change_moves_little(is_seen):
    data = Trial().generate(300, 0)
    row = data.index[(data.visit == 2) & (data.y.notna() == is_seen)][0]
    slipped = data.assign(base=data.base + 0.3 * (data.index == row))
    fit, expected = (mrci.regress(FORMULA, each, **LONG) for each in (slipped, data))
    assert (abs(fit.params - expected.params) < 0.1 * expected.bse).all()
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.05)
