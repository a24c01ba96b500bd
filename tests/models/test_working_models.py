"""GLMs and learners as working models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

import mrci
from benchmarks import designs

LOG = sm.families.links.Log()


def only_prediction(fit, role):
    """What the weights were built from, which never passes through statsmodels."""
    (model,) = (m for m in fit._problem.plan.models if m.target.selects == (role == "propensity"))
    return fit._problem.fitter(fit._sample, fit._fits).predict(model)


def array_fit(fit, role):
    return only_prediction(fit, role).mean.value


@pytest.mark.parametrize(
    ("link", "theirs"),
    [(None, "Logit"), ("probit", "Probit"), ("cloglog", "CLogLog"), ("cauchit", "Cauchy")],
)
def test_a_propensity_model_is_the_statsmodels_glm(aux, link, theirs):
    fit = mrci.regress("y ~ x", aux, propensity={"mine": mrci.glm("R ~ x + factor(s)", link=link)})
    family = sm.families.Binomial(getattr(sm.families.links, theirs)())
    expected = smf.glm("r ~ x + s", aux.assign(r=aux.y.notna() * 1), family=family).fit(tol=1e-13)
    shown = fit.propensity_models["mine"]
    assert isinstance(shown, GLMResultsWrapper)
    assert list(shown.params.index) == ["Intercept", "x", "factor(s)[T.1]"]
    np.testing.assert_allclose(shown.params, expected.params, rtol=1e-5)
    np.testing.assert_allclose(shown.bse, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(shown.predict(aux.tail(3)), expected.predict(aux.tail(3)), rtol=1e-5)
    np.testing.assert_allclose(array_fit(fit, "propensity"), expected.fittedvalues, rtol=1e-5)
    assert "Generalized Linear Model" in str(shown.summary())


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(LOG)),
        ("inverse_gaussian", sm.families.InverseGaussian(LOG)),
    ],
)
def test_an_outcome_model_is_the_statsmodels_glm(aux, name, family):
    data = aux.assign(y=np.exp(aux.y / 5))
    fit = mrci.regress("y ~ x", data, outcome=mrci.glm("~ x + s", family=name))
    expected = smf.glm("y ~ x + s", data, family=family).fit(tol=1e-13)
    np.testing.assert_allclose(fit.outcome_models["outcome 1"].params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(array_fit(fit, "outcome"), expected.predict(data), rtol=1e-6)
    dispersion = np.exp(only_prediction(fit, "outcome").log_dispersion.value)
    assert dispersion == pytest.approx(expected.scale)


def test_the_negative_binomials_alpha_is_estimated(aux):
    counts = np.random.default_rng(1).negative_binomial(2, 2 / (2 + np.exp(1 + aux.x / 2)))
    data = aux.assign(y=np.where(aux.y.isna(), np.nan, counts))
    fit = mrci.regress("y ~ 1", data, outcome=mrci.glm("~ x", family="negative_binomial"))
    expected = smf.negativebinomial("y ~ x", data).fit(disp=False, gtol=1e-9, maxiter=500).params
    shown = fit.outcome_models["outcome 1"]
    np.testing.assert_allclose([*shown.params, shown.family.alpha], expected, rtol=1e-4)


@pytest.mark.parametrize("share", [0.01, 0.99])
def test_with_nearly_all_or_none_observed_propensities_match_a_plain_glm(share):
    data = designs.auxiliary(10_000, 1)
    data["r"] = (np.random.default_rng(1).random(10_000) < share) * 1
    fit = mrci.regress("y ~ x + z", data.assign(y=data.y_full.where(data.r == 1)))
    plain = smf.glm("r ~ x + z", data, family=sm.families.Binomial()).fit(tol=1e-13)
    np.testing.assert_allclose(array_fit(fit, "propensity"), plain.fittedvalues, rtol=1e-7)


def upper_decile_error(data, outcome):
    fit = mrci.regress("y ~ 1", data, outcome=outcome, quantile=0.9, se=None)
    return abs((data.y_full <= fit.params.iloc[0]).mean() - 0.9)


def with_noise(noise):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1.5, 1.5, 40_000)
    y = pd.Series(noise(x, rng))
    return pd.DataFrame({"x": x, "y": y.where(rng.random(len(x)) < 0.8 - 0.3 * x**2), "y_full": y})


def test_a_scale_model_makes_an_unequal_spread_right():
    data = with_noise(lambda x, rng: rng.normal(0, np.exp(x**2)))
    assert upper_decile_error(data, mrci.glm("~ 1", scale="~ I(x^2)")) < 0.005
    with pytest.warns(mrci.DataWarning, match="correct nothing"):
        assert upper_decile_error(data, "~ 1") > 0.02


def test_empirical_errors_give_the_residuals_law():
    data = with_noise(lambda x, rng: x + rng.exponential(size=len(x)))
    fit = mrci.regress("y ~ 1", data, outcome=mrci.glm("~ x", errors="empirical"))
    law = only_prediction(fit, "outcome").law
    np.testing.assert_allclose(law.cdf(data.x.to_numpy() + 0.5), 1 - np.exp(-0.5), atol=0.02)
    assert upper_decile_error(data, mrci.glm("~ x", errors="empirical")) < 0.005


@pytest.mark.parametrize(
    "models",
    [
        {"outcome": mrci.learner(RandomForestRegressor(15, min_samples_leaf=10), "~ x + z")},
        {"propensity": mrci.learner(RandomForestClassifier(15, min_samples_leaf=40), "~ x + z")},
    ],
)
def test_a_learner_rescues_a_design_in_which_every_glm_is_wrong(models):
    data, wrong = designs.nonlinear(4000, 1), {"propensity": ["~ x + z"], "outcome": ["~ x + z"]}
    both = {
        role: [*glms, *[models[role]]] if role in models else glms for role, glms in wrong.items()
    }
    naive, rescued = (
        mrci.regress("y ~ 1", data, se=None, random_state=1, **m) for m in (wrong, both)
    )
    assert abs(naive.params.iloc[0] - designs.NONLINEAR_MEAN) > 0.5
    assert abs(rescued.params.iloc[0] - designs.NONLINEAR_MEAN) < 0.1


def test_a_learner_is_cloned_and_seeded(aux):
    forest = RandomForestRegressor(3)
    one, two = (
        mrci.regress("y ~ x", aux, outcome=mrci.learner(forest, "~ x + s"), se=None, random_state=1)
        for _ in range(2)
    )
    assert one.params.equals(two.params)
    assert not hasattr(forest, "estimators_")
    assert len(one.outcome_models["outcome 1"]) == 5


def test_no_row_or_copy_of_a_row_predicts_itself(aux):
    fit = mrci.regress(
        "y ~ x", aux, outcome=mrci.learner(KNeighborsRegressor(1), "~ x + z"), se=None
    )
    resample = fit._sample.take(np.random.default_rng(0).integers(800, size=800))
    (model,) = fit._problem.plan.models
    predictions = fit._problem.fitter(resample, {}).fitted(model).predictions(resample)[0]
    assert not np.any(predictions == resample.column("y"))


def test_an_estimator_needs_only_fit_and_predict(aux):
    class Mean:
        def fit(self, x, y):
            self.line = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y, rcond=None)[0]

        def predict(self, x):
            return self.line[0] + x @ self.line[1:]

    mine, theirs = (
        mrci.conformal(
            "y ~ x", aux, outcome=mrci.learner(e, "~ x + s", scale="~ s"), random_state=1
        )
        for e in (Mean(), LinearRegression())
    )
    assert mine.q_mr == pytest.approx(theirs.q_mr)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"propensity": mrci.learner(DecisionTreeRegressor(), "~ x")},
            "Propensity model 1.*predict_proba",
        ),
        ({"propensity": mrci.learner(SVC(), "~ x")}, "predict_proba"),
        ({"outcome": mrci.learner(object(), "~ x")}, "Outcome model 1.*no fit method"),
        ({"outcome": mrci.learner(LinearRegression, "~ x")}, r"LinearRegression\(\)"),
        ({"outcome": mrci.learner(DecisionTreeClassifier(), "~ x")}, "as categories"),
        ({"outcome": mrci.learner(LinearRegression(), "~ 1")}, "no features"),
        (
            {"outcome": mrci.learner(DecisionTreeRegressor(max_depth=-1), "~ x")},
            "failed to fit.*max_depth",
        ),
        ({"outcome": LinearRegression()}, "mrci.learner"),
        ({"outcome": mrci.glm("~ x", family="gamma")}, "Outcome model 1.*positive"),
        ({"outcome": mrci.glm("~ x", link="logit")}, "for a probability"),
        ({"outcome": "I(y^2) ~ x"}, "neither the analysis formula's left side"),
        ({"outcome": "x ~ z"}, "has no gaps"),
        ({"outcome": "~ x + y"}, "cannot explain its own gaps"),
        ({"propensity": mrci.glm("~ x", family="poisson")}, "so it is binomial"),
        ({"propensity": mrci.glm("~ x", scale="~ z")}, "Gaussian outcome model"),
        ({"propensity": "s ~ x"}, "not 1 in the complete cases"),
        ({"propensity": "~ x + y", "missing": "drop"}, "uses the response"),
        ({"propensity": mrci.chain("~ x")}, "is a chain"),
    ],
)
def test_a_model_that_cannot_work_is_named(aux, arguments, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.regress("y ~ x", aux, **arguments)
