"""beta_MR against statsmodels, a plain implementation and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import mrci
from benchmarks import designs
from tests import reference

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
LOG = sm.families.links.Log()


def test_equals_the_method_written_out(aux):
    expected, weights = reference.beta_mr(aux, "~ x + z", RIGHT["propensity"], RIGHT["outcome"])
    fit = mrci.regress("y ~ x + z", aux, **RIGHT)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-7)
    assert fit.weights.index.equals(aux.index[aux.y.notna()])


@pytest.mark.parametrize(
    ("response", "models"), [("y_full", RIGHT), ("y", dict.fromkeys(RIGHT, ()))]
)
def test_without_gaps_or_without_models_it_is_ols_with_hc3(aux, response, models):
    fit = mrci.regress(f"{response} ~ x * z", aux, **models)
    ols = smf.ols(f"{response} ~ x * z", aux).fit(cov_type="HC3")
    np.testing.assert_allclose(fit.params, ols.params)
    np.testing.assert_allclose(fit.cov_params(), ols.cov_params())
    np.testing.assert_allclose(fit.conf_int(0.1), ols.conf_int(0.1))
    np.testing.assert_allclose(fit.pvalues, ols.pvalues)
    assert ("Nothing is missing" if response == "y_full" else "complete-case") in str(fit.summary())


@pytest.mark.parametrize(
    ("response", "arguments", "family"),
    [
        ("event", {"family": "binomial"}, sm.families.Binomial()),
        (
            "event",
            {"family": "binomial", "link": "probit"},
            sm.families.Binomial(sm.families.links.Probit()),
        ),
        (
            "event",
            {"family": "binomial", "link": "cloglog"},
            sm.families.Binomial(sm.families.links.CLogLog()),
        ),
        ("count", {"family": "poisson"}, sm.families.Poisson()),
        (
            "count",
            {"family": sm.families.NegativeBinomial(alpha=0.5)},
            sm.families.NegativeBinomial(alpha=0.5),
        ),
        ("size", {"family": "gamma"}, sm.families.Gamma(LOG)),
        ("size", {"family": "inverse_gaussian"}, sm.families.InverseGaussian(LOG)),
        ("size", {"link": "log"}, sm.families.Gaussian(LOG)),
        ("size", {}, sm.families.Gaussian()),
    ],
)
def test_with_nothing_missing_each_family_equals_statsmodels(response, arguments, family):
    rng = np.random.default_rng(3)
    x, t = rng.normal(size=400), rng.uniform(1, 2, 400)
    mean = t * np.exp(0.3 * x)
    data = pd.DataFrame(
        {"x": x, "t": t, "count": rng.poisson(mean), "size": rng.gamma(5, mean / 5)}
    )
    data["event"] = (data["count"] > 1) * 1
    fit = mrci.regress(f"{response} ~ x + offset(log(t))", data, **arguments)
    theirs = smf.glm(f"{response} ~ x", data, family=family, offset=np.log(t)).fit(tol=1e-13)
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(data), theirs.fittedvalues, rtol=1e-6)
    scores = theirs.model.score_obs(theirs.params, scale=1)
    influence = scores @ np.linalg.inv(theirs.model.hessian(theirs.params, scale=1, observed=True))
    hc3 = influence / (1 - theirs.get_hat_matrix_diag(observed=False))[:, None]
    np.testing.assert_allclose(fit.cov_params(), hc3.T @ hc3, rtol=1e-4)


def test_with_nothing_missing_a_quantile_equals_statsmodels(aux):
    fit = mrci.regress("y_full ~ x + z", aux, quantile=0.3)
    theirs = smf.quantreg("y_full ~ x + z", aux).fit(0.3, p_tol=1e-9, max_iter=10_000)
    np.testing.assert_allclose(fit.params, theirs.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse, theirs.bse, rtol=0.15)


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("name", designs.DESIGNS)
def test_one_right_model_removes_the_bias_of_the_complete_cases(name):
    design = designs.DESIGNS[name]
    data = design.generate(12_000, 1)

    def errors(**models):
        fit = mrci.regress(design.formula, data, **{**design.arguments, **models})
        return np.abs((fit.params - design.truth) / fit.bse).max()

    assert errors(propensity=[], outcome=[]) > 6
    for right in ("propensity", "outcome"):
        assert errors(**design.models(right)) < 3.5
        assert errors(**{right: design.models(right)[right]}) < 3.5
    # Where the gaps depend on y, even a wrong outcome model balances y and removes most bias.
    if design.propensity[0] != "~ y + z":
        assert errors(**design.models("neither")) > 6


def test_a_population_mean_by_one_outcome_model_is_its_mean_prediction(aux):
    fit = mrci.regress("y ~ 1", aux, outcome="~ s")
    assert fit.params["Intercept"] == pytest.approx(aux.groupby("s").y.transform("mean").mean())


def test_balance_alone_is_post_stratification(aux):
    fit = mrci.regress("y ~ 1", aux, balance="~ s")
    assert fit.params["Intercept"] == pytest.approx(aux.groupby("s").y.transform("mean").mean())


@pytest.mark.parametrize("draws", [None, 5])
def test_a_quantile_of_counts_is_right_with_only_the_outcome_model(draws):
    data = designs.counts(20_000, 1)
    right = mrci.glm("~ x + z + s", family="poisson")
    fit = mrci.regress(
        "y ~ 1", data, outcome=right, quantile=0.88, se=None, draws=draws, random_state=1
    )
    assert fit.params.iloc[0] == pytest.approx(data.y_full.quantile(0.88))
    assert data.y.quantile(0.88) < data.y_full.quantile(0.88)


@pytest.mark.parametrize("arguments", [{}, {"quantile": 0.4}])
@given(order=st.lists(st.integers(0, 1), min_size=2, max_size=4).filter(lambda o: len(set(o)) == 2))
def test_repeating_or_reordering_models_changes_nothing(_aux, arguments, order):
    propensity, outcome = ["~ x + s", "~ z + s"], ["~ x + z + s", "~ x * z"]
    plain = mrci.regress("y ~ x + z", _aux, propensity=propensity, outcome=outcome, **arguments)
    again = mrci.regress(
        "y ~ x + z",
        _aux,
        propensity=[propensity[k] for k in order],
        outcome=[outcome[k] for k in order],
        **arguments,
    )
    np.testing.assert_allclose(again.params, plain.params, rtol=1e-8)
    np.testing.assert_allclose(again.bse, plain.bse, rtol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"quantile": 0.4}])
@given(power=st.integers(-9, 9), origin=st.sampled_from([0, 1e3, 1e6]))
def test_units_and_origins_change_nothing(_aux, arguments, power, origin):
    unit, models = 10.0**power, {"propensity": "~ x + s", "outcome": ["~ x + z + s", "~ x + z"]}
    moved = _aux.assign(y=(_aux.y + origin) * unit, x=(_aux.x + origin) / unit)
    plain, fit = (mrci.regress("y ~ x + z", d, **models, **arguments) for d in (_aux, moved))
    np.testing.assert_allclose(fit.predict() / unit - origin, plain.predict(), atol=1e-6)
    assert fit.bse["z"] / unit == pytest.approx(plain.bse["z"], rel=1e-3)
    assert fit.diagnostics.rank == plain.diagnostics.rank


def test_a_cubic_in_calendar_year(aux):
    data = aux.assign(year=2015 + np.arange(len(aux)) % 8)
    cubic = "y ~ x + year + I(year^2) + I(year^3)"
    raw, shifted = (mrci.regress(cubic, d) for d in (data, data.assign(year=data.year - 2018)))
    np.testing.assert_allclose(raw.predict(), shifted.predict(), atol=1e-7)
    assert raw.bse.iloc[-1] == pytest.approx(shifted.bse.iloc[-1], rel=1e-6)
    terms = ["year", "I(year^2)", "I(year^3)"]
    assert raw.wald_test(terms).statistic == pytest.approx(
        shifted.wald_test(terms).statistic, rel=1e-5
    )


@pytest.mark.parametrize("outcome", ["~ x + z + s", ["~ x + z + s", "~ x + z"]])
def test_draws_approach_the_exact_answer(aux, outcome):
    options = {"outcome": outcome, "se": None}
    exact = mrci.regress("y ~ x + z", aux, **options).params

    def distance(draws):
        fits = [
            mrci.regress("y ~ x + z", aux, draws=draws, random_state=k, **options) for k in range(4)
        ]
        return np.mean([np.abs(fit.params - exact).max() for fit in fits])

    assert 0 < distance(1000) < distance(10) / 4 < 0.02


def test_a_change_from_baseline_can_be_adjusted_for_baseline(aux):
    change, level = (mrci.regress(f"{left} ~ x + z", aux, **RIGHT) for left in ("I(y - x)", "y"))
    np.testing.assert_allclose(change.params, level.params - [0, 1, 0])
