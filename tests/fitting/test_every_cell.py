"""Scattered gaps: one normal law fills them, and a selection for each column corrects it."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression

import mrci
from mrci.core import normal_fit, normal_law
from mrci.models import law_focus
from mrci.thresholds import Thresholds
from tests.fitting import estimators
from tests.references.every_cell import every_cell, maximum_likelihood


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mrci.MrciWarning)
        yield


def flat(result):
    return " ".join(str(result.summary()).split())


def normal_table(n, k, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, k)) + 0.6 * rng.normal(size=(n, 1))
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(k)])
    formula = f"y ~ {' + '.join(data)}"
    return formula, data.assign(y=x.sum(axis=1) / np.sqrt(k) + rng.normal(size=n)), rng


def scattered(n, k, share, seed):
    formula, data, rng = normal_table(n, k, seed)
    return formula, data.mask((rng.random(data.shape) < share) & (data.columns != "y"))


def test_it_agrees_with_a_plain_reference():
    formula, data, rng = normal_table(300, 3, 1)
    data = data.mask(
        rng.random(data.shape) < special.expit(-2 + data[["y"]].to_numpy() / 2) * [1, 1, 1, 0]
    )
    np.testing.assert_allclose(mrci.regress(formula, data).params, every_cell(data), atol=1e-4)


def test_one_blank_cell_no_longer_takes_a_covariate_out_of_the_responses_models():
    rng = np.random.default_rng(1)
    x = rng.normal(size=5000)
    y = np.where(
        rng.random(5000) < special.expit(0.5 - x), x + 0.5 * x * x + rng.normal(size=5000), np.nan
    )
    whole = pd.DataFrame({"x": x, "y": y})
    before = mrci.regress("y ~ x", whole)
    for row in (whole.y.first_valid_index(), whole.y.isna().idxmax()):  # Scattered, then nested.
        blanked = whole.assign(x=whole.x.mask(whole.index == row))
        after = mrci.regress("y ~ x", blanked)
        assert (abs(after.params - before.params) < 0.15 * before.bse).all()
        with quiet():
            old = mrci.regress("y ~ x", blanked, order="auto")
        assert abs(old.params - before.params)["x"] > 4 * before.bse["x"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_gaps_that_follow_the_other_columns_leave_no_bias(family):
    formula, data, rng = normal_table(30_000, 4, 2)
    if family == "binomial":
        data["y"] = rng.binomial(1, special.expit(data.drop(columns="y").sum(axis=1) / 2))
    truth, z = mrci.regress(formula, data, family=family).params, (data - data.mean()) / data.std()
    others = z.sum(axis=1).to_numpy()[:, None] - z.to_numpy()
    candidate = rng.integers(5, size=(len(data), 1)) == np.arange(5)
    data = data.mask(candidate & (rng.random(data.shape) < special.expit(others / 2)))
    fit = mrci.regress(formula, data, family=family)
    naive = mrci.regress(formula, data, family=family, propensity=[], outcome=[])
    assert (abs(fit.params - truth) < 1.5 * fit.bse).all()
    assert (abs(naive.params - truth) / naive.bse).max() > 4


def test_right_propensities_correct_a_wrong_law():
    rng = np.random.default_rng(3)
    u, v = rng.exponential(size=(2, 40_000))
    whole = pd.DataFrame({"u": u, "v": v, "y": u + v + rng.normal(size=len(u))})
    chances, draw = special.expit(-2.5 + 0.4 * whole.y) / 2, rng.random(len(u))
    data = whole.assign(u=whole.u.mask(draw < chances), v=whole.v.mask(1 - draw < chances))
    fit, truth = mrci.regress("y ~ u + v", data), smf.ols("y ~ u + v", whole).fit().params
    filled_only = maximum_likelihood(data)
    assert (abs(fit.params - truth) < 1.5 * fit.bse).all()
    assert (abs(filled_only - truth) / fit.bse).max() > 3


def test_twenty_incomplete_covariates_cost_little_beside_maximum_likelihood():
    formula, data = scattered(1000, 20, 0.1, 4)
    fit = mrci.regress(formula, data)
    assert (abs(fit.params - maximum_likelihood(data)) < 0.5 * fit.bse).all()
    with quiet():
        chain = mrci.regress(formula, data, order="auto")
    assert (chain.bse > 1.3 * fit.bse).all()


def test_no_row_need_be_complete():
    formula, data = scattered(600, 24, 0.3, 5)
    data = data.drop(data.dropna().index)
    with quiet():
        fit = mrci.regress(formula, data)
    assert (abs(fit.params.drop("Intercept") - 24**-0.5) < 4 * fit.bse.drop("Intercept")).all()
    assert f"{len(data)}, of which 0 complete" in flat(fit)


@pytest.mark.filterwarnings("ignore:Whether .y. is missing follows")
def test_an_incomplete_auxiliary_costs_no_rows_and_removes_the_bias():
    rng = np.random.default_rng(6)
    s, z = rng.normal(size=(2, 8000))
    seen = np.where(rng.random(8000) < 0.4, np.nan, s)
    y = np.where(
        rng.random(8000) < np.where(seen > 0, 0.7, 0.1), np.nan, z + s + rng.normal(size=8000)
    )
    data = pd.DataFrame({"y": y, "z": z, "s": seen})
    fit = mrci.regress("y ~ z", data, propensity="~ s", outcome="~ z + s")
    assert fit.n_complete == data.y.notna().sum()
    assert (abs(fit.params - [0, 1]) < 3 * fit.bse).all()
    assert smf.ols("y ~ z", data).fit().tvalues["Intercept"] < -8


def test_learners_serve_every_selection():
    data = estimators.table(1, 1200)
    learners = {
        "propensity": mrci.learner(LogisticRegression(), "~ s + z + x_"),
        "outcome": mrci.learner(LinearRegression(), "~ x_ + z + s"),
    }
    fit = mrci.regress("y_ ~ x_ + z", data, propensity="~ s + z + x_", outcome="~ x_ + z + s")
    learnt = mrci.regress("y_ ~ x_ + z", data, se=None, random_state=1, **learners)
    assert (abs(learnt.params - fit.params) < fit.bse / 2).all()
    with pytest.warns(mrci.DataWarning, match="only its terms are used"):
        mrci.regress("y ~ x_ + d_", data, outcome=learners["outcome"], se=None)


def test_the_bootstrap_agrees_with_the_sandwich():
    data = estimators.table(2, 600).assign(site=lambda d: d.index // 10)
    sandwich, boot = (
        mrci.regress(
            "y_ ~ x_ + d_",
            data,
            weights="t",
            cluster="site",
            se=se,
            n_boot=150,
            random_state=1,
            progress=False,
        )
        for se in ("sandwich", "bootstrap")
    )
    np.testing.assert_allclose(boot.bse, sandwich.bse, rtol=0.2)


def test_the_working_models_show_their_filled_terms():
    fit = mrci.regress("y_ ~ x_ + d_", estimators.table(1))
    assert list(fit.propensity_models["propensity 1: x_"].params.index) == ["Intercept", "d_", "y_"]
    assert fit.outcome_models["outcome 1"].nobs == fit.n_complete


def test_the_summary_names_the_estimator_and_what_it_assumes_once():
    formula, data = scattered(500, 8, 0.1, 7)
    with quiet():
        fit, chain = mrci.regress(formula, data), mrci.regress(formula, data, order="auto")
    assert "Estimator every cell" in flat(fit)
    assert "Observed cells used 100.0%" in flat(fit)
    assert flat(fit).count("may depend on") == flat(chain).count("may depend on") == 1
    order = chain.diagnostics.selections.index
    used = data[order].notna().cumprod(axis=1).sum().sum() + len(data)
    assert f"Observed cells used {used / data.notna().sum().sum():.1%}" in flat(chain)


def test_a_law_that_is_visibly_wrong_is_named_and_the_advice_works():
    rng = np.random.default_rng(8)
    z = rng.normal(size=10_000)
    x = z[:, None] ** 2 + rng.normal(size=(len(z), 4))
    data = pd.DataFrame(x, columns=list("abcd")).assign(
        z=z, y=x.sum(axis=1) / 2 + rng.normal(size=len(z))
    )
    data[list("abcd")] = data[list("abcd")].mask(
        rng.random(x.shape) < special.expit(-2 + 0.7 * z * z)[:, None].clip(0, 0.7)
    )
    formula, models = "y ~ a + b + c + d", {"propensity": "~ abs(z)"}
    with pytest.warns(mrci.DataWarning, match="visibly wrong for .*squares"):
        mrci.regress(formula, data.assign(y=data.y + z * z), outcome="~ z", **models)
    fit = mrci.regress(formula, data, outcome="~ z + I(z^2)", **models)
    assert (abs(fit.params - [0, 0.5, 0.5, 0.5, 0.5]) < 3 * fit.bse).all()


def test_a_wrong_order_is_caught_and_both_ways_out_work():
    formula, whole, rng = normal_table(4000, 2, 9)
    first = rng.random(4000) < 0.15
    second = ~first & (rng.random(4000) < special.expit(-1 + 1.5 * whole.x0))
    data = whole.assign(x0=whole.x0.mask(first), x1=whole.x1.mask(second))
    for order in (["x1", "x0"], "joint"):
        with pytest.warns(mrci.DataWarning, match='Whether "x1" is missing depends on "x0"'):
            mrci.regress(formula, data, order=order)
    for order in (["x0", "x1"], None):
        assert not mrci.regress(formula, data, order=order).warnings


def test_nested_gaps_take_their_own_order():
    formula, whole, rng = normal_table(20_000, 2, 10)
    first = rng.random(len(whole)) < 0.15
    second = first | (rng.random(len(whole)) < special.expit(-1 + whole.x1))
    data = whole.assign(x1=whole.x1.mask(first), x0=whole.x0.mask(second))
    fit = mrci.regress(formula, data)
    assert list(fit.diagnostics.selections.index) == ["x1", "x0"]
    assert (abs(fit.params - [0, 0.5**0.5, 0.5**0.5]) < 3 * fit.bse).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(x1=d.x1.where(d.x0.isna())),
            '"x0" and "x1" are never observed together',
        ),
        (lambda d: d.assign(x1=d.x1.where(d.index < 4)), '"x1" can be learnt from as few as'),
        (lambda d: d.assign(x1=np.nan), '"x1", which is missing in every row'),
        (
            lambda d: d.assign(x1=pd.Series(d.index % 250).map("g{}".format).where(d.x1.notna())),
            "limits are 500 and 200",
        ),
    ],
)
def test_columns_that_the_law_cannot_learn_are_refused_by_name(change, message):
    formula, data = scattered(2000, 3, 0.1, 11)
    with pytest.raises(mrci.MrciError, match=message), quiet():
        mrci.regress(formula, change(data))


def test_a_thin_column_and_em_that_does_not_converge_are_warned_of(monkeypatch):
    formula, data = scattered(500, 3, 0.1, 12)
    with quiet():
        thin = mrci.regress(formula, data.assign(x1=data.x1.where(data.index < 15)))
    assert '"x1" can be learnt from as few as' in thin.warnings[0]
    monkeypatch.setattr(normal_fit, "THRESHOLDS", Thresholds(most_em_steps=2))
    with pytest.warns(mrci.ConvergenceWarning, match="EM did not converge"):
        assert mrci.regress(formula, data, n_boot=5).se_method == "bootstrap"


def test_a_joint_order_is_refused_by_name_where_it_cannot_be():
    data = estimators.table(1)
    with pytest.raises(mrci.MrciError, match='order="joint" cannot be used with treatment='):
        mrci.regress("y_ ~ two", data, treatment="two ~ z", order="joint")
    with pytest.raises(mrci.MrciError, match=r'order="joint" cannot be used here.*leave out order'):
        mrci.regress("y_ ~ x_", data, order="joint")


def test_gaps_that_follow_an_auxiliarys_unrecorded_values_get_a_warning_and_an_order_cures_them():
    data = mrci.simulate(10_000, "AUX", random_state=1)
    data["s"] = data.s.mask(np.random.default_rng(0).random(len(data)) < 0.2)
    models = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
    with pytest.warns(mrci.DataWarning, match='"Intercept" is off.*"s" before "y"'):
        fit = mrci.regress("y ~ x + z", data, **models)
    chain = mrci.regress("y ~ x + z", data, order=["s", "y"], **models)
    assert abs(fit.params.Intercept - 2) > 3 * fit.bse.Intercept
    assert abs(chain.params.Intercept - 2) < 2 * chain.bse.Intercept


def test_rows_with_several_gaps_leave_little_bias_when_the_law_is_wrong(monkeypatch):
    rng = np.random.default_rng(13)
    x = np.tanh(rng.normal(size=(40_000, 1)) + 0.5 * rng.normal(size=(40_000, 6)))
    whole = pd.DataFrame(x, columns=list("abcdef"))
    whole["y"] = np.exp(x[:, 0] + x[:, 1]) / 2 - 1 + 0.3 * rng.normal(size=len(x))
    gaps = rng.random(x.shape) < special.expit(-2.2 + whole[["y"]].to_numpy())
    formula, data = "y ~ a + b + c + d + e + f", whole.mask(np.pad(gaps, ((0, 0), (0, 1))))
    truth = smf.ols(formula, whole).fit().params
    with quiet():
        fit = mrci.regress(formula, data)
        monkeypatch.setattr(law_focus, "THRESHOLDS", Thresholds(focus_floor=1e9))
        even = mrci.regress(formula, data)
    assert (abs(fit.params - truth) < 1.5 * fit.bse).all()
    assert (abs(even.params - truth) / even.bse).max() > 2.5


def following(n, seed):
    rng = np.random.default_rng(seed)
    s, e, noise = rng.normal(size=(3, n))
    whole = pd.DataFrame({"s": s, "x": (x := s / 2 + e), "y": 1 + x + s + noise})
    return whole, rng.random(n) < special.expit(-1.2 + 0.8 * s), rng


def test_a_covariate_is_filled_from_the_terms_beside_it_in_a_propensity():
    whole, left, rng = following(30_000, 14)
    lacks_x = (left & (rng.random(len(left)) < 0.9)) | (rng.random(len(left)) < 0.05)
    data = whole.assign(y=whole.y.mask(left), x=whole.x.mask(lacks_x))
    fit, truth = mrci.regress("y ~ x", data, propensity="~ s + x"), smf.ols("y ~ x", whole).fit()
    assert (abs(fit.params - truth.params) < 1.5 * fit.bse).all()
    assert (abs(smf.ols("y ~ x", data).fit().params - truth.params) / fit.bse).max() > 4


def test_a_covariates_gaps_may_follow_a_response_that_has_gaps_too(monkeypatch):
    whole, left, rng = following(60_000, 15)
    lacks_x = rng.random(len(left)) < special.expit(-2 + 0.5 * whole.y * ~left)
    data = whole.assign(y=whole.y.mask(left), x=whole.x.mask(lacks_x))
    truth, models = smf.ols("y ~ x", whole).fit().params, {"propensity": "~ s + x"}
    fit = mrci.regress("y ~ x", data, **models)
    monkeypatch.setattr(normal_law.Conditional, "recentred", lambda given, *_: given)
    with quiet():
        plain = mrci.regress("y ~ x", data, **models)
    assert (abs(fit.params - truth) < 1.5 * fit.bse).all()
    assert (abs(plain.params - truth) / plain.bse).max() > 2


def test_extreme_rows_that_lack_their_covariates_are_warned_of_and_the_advice_works():
    formula, whole, rng = normal_table(2000, 3, 16)
    whole["y"] = np.exp(whole.y / 1.2)
    chances = special.expit(-2.5 + (whole.y - whole.y.mean()) / whole.y.std()).to_numpy()
    data = whole.mask(rng.random(whole.shape) < chances[:, None] * [1, 1, 1, 0])
    with quiet():
        plain, logged = (mrci.regress(f, data) for f in (formula, formula.replace("y", "log(y)")))
    assert any('Rows with an extreme "y" mostly lack' in each for each in plain.warnings)
    assert not logged.warnings


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
def test_filled_cells_do_not_hide_separation(family):
    rng = np.random.default_rng(17)
    z, rare = rng.normal(size=600), rng.random(600) < 0.08
    y = rng.binomial(1, special.expit(z - 1)) * ~rare
    data = pd.DataFrame({"y": y, "rare": rare * 1.0, "z": z})
    data = data.mask(rng.random(data.shape) < [0, 0.25, 0.1])
    with pytest.warns(mrci.ConvergenceWarning, match="separates the data.*rare"):
        fit = mrci.regress("y ~ rare + z", data, family=family)
    assert fit.params.isna().tolist() == [False, True, False]
    with pytest.warns(mrci.NotEstimableWarning, match="prediction is NaN in 1 row"):
        predicted = fit.predict(pd.DataFrame({"rare": [0.0, 1.0], "z": 0.0}))
    assert pd.DataFrame(predicted).isna().any(axis=1).tolist() == [False, True]


def test_a_group_that_always_lacks_a_column_gets_no_coefficient():
    _, data = scattered(9000, 3, 0.1, 18)
    data["g"] = np.resize(list("abc"), len(data))
    with pytest.warns(mrci.OverlapWarning, match="a coefficient that needs them is NaN"):
        fit = mrci.regress("y ~ x0 + x1 + g", data.assign(x0=data.x0.mask(data.g == "c")))
    assert list(fit.params.index[fit.params.isna()]) == ["g[T.c]"]
    assert len(fit.warnings) == 1
    others = mrci.regress("y ~ x0 + x1", data[data.g != "c"])
    assert (fit.bse[["x0", "x1"]] < 1.15 * others.bse[["x0", "x1"]]).all()


def test_counts_with_no_overdispersion_give_the_poisson_fit():
    formula, data, rng = normal_table(800, 2, 19)
    data["y"] = rng.binomial(6, special.expit(data.x0 / 3))
    data = data.mask(rng.random(data.shape) < [0.15, 0.15, 0])
    ours, poisson = (
        mrci.regress(formula, data, family=f) for f in ("negative_binomial", "poisson")
    )
    assert ours.params.alpha == 0
    assert "alpha is 0" in flat(ours)
    assert (abs(ours.params - poisson.params).dropna() < 0.1 * poisson.bse).all()
    np.testing.assert_allclose(ours.bse[poisson.bse.index], poisson.bse, rtol=0.1)


def test_newtons_method_finds_the_law_that_em_does(monkeypatch):
    formula, data = scattered(400, 5, 0.4, 20)
    with quiet():
        by_em = mrci.regress(formula, data)
        monkeypatch.setattr(normal_fit, "_PATIENCE", 1)
        by_newton = mrci.regress(formula, data)
    assert by_newton.se_method == "sandwich"
    np.testing.assert_allclose(by_newton.params, by_em.params, atol=1e-7)
