"""A working model's statsmodels result answers as the same fit from statsmodels' formulas does."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mrci


@pytest.fixture(scope="module")
def data():
    data, rng = mrci.simulate(600, "AUX", random_state=1), np.random.default_rng(1)
    data = data.assign(g=rng.choice(list("abc"), 600), t=rng.uniform(1, 4, 600))
    counts = rng.poisson(data.t * np.exp(0.3 * data.x))
    return data.assign(n=np.where(data.y.isna(), np.nan, counts))


@pytest.fixture(scope="module")
def pair(data):
    outcome = "~ x + I(z**2) + g + offset(log(t))"
    fit = mrci.regress("n ~ x", data, family="poisson", outcome=outcome, se=None)
    cases = data.dropna()
    theirs = smf.glm("n ~ x + I(z**2) + g", cases, family=sm.families.Poisson(), exposure=cases.t)
    return fit.outcome_models["outcome 1"], theirs.fit(tol=1e-12)


@pytest.mark.parametrize("which", [None, "mean", "linear"])
def test_get_prediction_applies_the_formula_and_its_offset(data, pair, which):
    ours, theirs = pair
    new = data.iloc[[7, 3]]
    expected = theirs.get_prediction(new, exposure=new.t.to_numpy(), which=which).summary_frame()
    for result in (ours, pickle.loads(pickle.dumps(ours))):
        found = result.get_prediction(new, which=which).summary_frame()
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_every_member_takes_rows_in_the_forms_that_statsmodels_does(data, pair):
    ours, theirs = pair
    new = data.iloc[[7]]
    expected = theirs.predict(new, exposure=new.t).to_numpy()
    for rows in (new, new.iloc[0], new.to_dict("list"), new.to_dict("records")):
        np.testing.assert_allclose(ours.predict(rows), expected, rtol=1e-6)
        np.testing.assert_allclose(ours.get_prediction(rows).predicted_mean, expected, rtol=1e-6)
        np.testing.assert_allclose(ours.get_distribution(rows).mean(), expected, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(new, offset=0), expected / new.t, rtol=1e-6)
    np.testing.assert_allclose(ours.get_distribution().mean(), theirs.fittedvalues, rtol=1e-6)
    design = pd.DataFrame(ours.model.exog, columns=ours.params.index)
    for rows, options in ((design, {"transform": False}), (design.iloc[:, ::-1], {})):
        found = ours.predict(rows, offset=ours.model.offset, **options)
        np.testing.assert_allclose(found, theirs.fittedvalues, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The Sqrt link function does not respect")
def test_a_gaussian_model_with_the_square_root_link_has_a_result(data):
    data = data.assign(y=data.y + 20)
    fit = mrci.regress("y ~ x", data, outcome=mrci.glm("~ x + s", link="sqrt"), se=None)
    family = sm.families.Gaussian(sm.families.links.Sqrt(), check_link=False)
    expected = smf.glm("y ~ x + s", data, family=family).fit(tol=1e-12).params
    np.testing.assert_allclose(fit.outcome_models["outcome 1"].params, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mrci.DataWarning")
@pytest.mark.parametrize("design", [{}, {"weights": "t", "cluster": "day"}])
@pytest.mark.parametrize(("formula", "column"), [("y ~ x", ""), ("x ~ g", "g")])
def test_standard_errors_do_not_depend_on_a_years_origin(data, design, formula, column):
    def errors(origin):
        own = data.assign(day=data.index % 30, g=data.g.mask(data.y.isna()))
        terms = "~ x + year + I(year^2) + I(year^3)"
        models = {"propensity": terms, "outcome": column + terms}
        fit = mrci.regress(formula, own.assign(year=own.day + origin), **models, **design)
        results = [*fit.propensity_models.values(), *fit.outcome_models.values()]
        return np.concatenate([np.ravel(each.bse.iloc[[1, -1]]) for each in results])

    np.testing.assert_allclose(errors(2000), errors(-15), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_a_separated_model_has_no_design_based_standard_errors(data):
    own = data.assign(tell=data.y.isna() * 100 + data.index % 30)
    fit = mrci.regress("y ~ x", own, propensity="~ x + tell", weights="t")
    assert fit.propensity_models["propensity 1"].bse.isna().all()


def test_only_a_separated_level_loses_its_design_based_standard_error(data):
    own = data.assign(rare=data.index == data.y.first_valid_index())
    fit = mrci.regress("y ~ x", own, propensity="~ s + rare", weights="t")
    errors = fit.propensity_models["propensity 1"].bse
    assert errors.isna().tolist() == ["rare" in name for name in errors.index]
