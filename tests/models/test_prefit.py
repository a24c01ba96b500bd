"""A prefit model's centre is what the model itself predicts, and stays so."""

import pickle
import threading

import lightgbm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import mrci

FORMULA, COLUMNS = "y ~ x + `body mass`", ["body mass", "x"]


def simulated(seed):
    data, rng = mrci.simulate(400, "AUX", random_state=seed), np.random.default_rng(seed)
    g, t = rng.choice(list("abc"), 400), rng.uniform(1, 9, 400)
    n = rng.poisson(t * np.exp(0.3 * data.x + rng.normal(0, 0.5, 400))) + 0 * data.y
    return data.assign(g=g, t=t, n=n, y=data.y + 3 * (g == "b"), **{"body mass": data.z})


DATA, OTHER = simulated(1), simulated(2).dropna()


def calibrated(model, formula=FORMULA, data=DATA, **options):
    predictor = mrci.prefit(model)
    return mrci.conformal(formula, data, predictor=predictor, outcome=[], random_state=1, **options)


def lgbm():
    return lightgbm.LGBMRegressor(n_estimators=5, min_child_samples=5, verbose=-1)


def lgbm_booster(x, y):
    return lightgbm.train({"verbose": -1}, lightgbm.Dataset(x, y), 5)


TRAINERS = {
    "LightGBM": lgbm().fit,
    "LightGBM's Booster": lgbm_booster,
    "XGBoost": xgboost.XGBRegressor(n_estimators=5).fit,
    "XGBoost's Booster": lambda x, y: xgboost.train({}, xgboost.DMatrix(x, y), 5),
    "search": GridSearchCV(lgbm(), {"max_depth": [2]}, cv=2).fit,
    "idle first step": make_pipeline("passthrough", LinearRegression()).fit,
    "target": TransformedTargetRegressor().fit,
}


@pytest.mark.parametrize("as_frame", [True, False])
@pytest.mark.parametrize("name", TRAINERS)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_features_go_by_name_if_the_model_has_names_and_else_by_position(name, as_frame):
    x, new = (d[COLUMNS] if as_frame else d[COLUMNS[::-1]].to_numpy() for d in (OTHER, DATA))
    TRAINERS[name](OTHER[COLUMNS], OTHER.y)  # The names of an earlier fit must not count.
    model = TRAINERS[name](x, OTHER.y)
    expected = model.predict(xgboost.DMatrix(new) if name == "XGBoost's Booster" else new)
    np.testing.assert_allclose(calibrated(model).predict(DATA).fit, expected, rtol=1e-6)


def test_a_booster_needs_its_features_in_the_formula():
    with pytest.raises(mrci.MrciError, match='fitted with "s"'):
        calibrated(lgbm_booster(OTHER[["x", "s"]], OTHER.y))


@pytest.mark.parametrize("dtype", [object, pd.CategoricalDtype(["c", "a", "b"])], ids=str)
@pytest.mark.parametrize("kind", ["formula", "pipeline", "LightGBM", "XGBoost", "ours"])
def test_one_row_of_a_factor_is_predicted_as_among_many(kind, dtype):
    is_tree = kind in ("LightGBM", "XGBoost")
    other = OTHER.astype({"g": "category" if is_tree and dtype is object else dtype})
    if kind in ("formula", "ours"):
        model = smf.ols("y ~ x + g", other).fit()
        model = mrci.regress("y ~ x + g", other) if kind == "ours" else model
    else:
        encoder = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
        model = {
            "pipeline": make_pipeline(encoder, LinearRegression()),
            "LightGBM": lgbm(),
            "XGBoost": xgboost.XGBRegressor(n_estimators=5, enable_categorical=True),
        }[kind].fit(other[["g", "x"]], other.y)
    fit = calibrated(model, "y ~ x + g")
    expected = np.asarray(model.predict(DATA[["g", "x"]].astype({"g": other.g.dtype})))
    for row in DATA.drop_duplicates("g").index:
        assert fit.predict(DATA.loc[[row]]).fit.item() == pytest.approx(expected[row])


def test_a_statsmodels_formula_may_quote_names_and_use_local_functions():
    def bent(values):
        return np.abs(values)

    model = smf.ols("y ~ bent(x) + Q('body mass')", OTHER.assign(body=0, mass=0)).fit()
    np.testing.assert_allclose(calibrated(model).predict(DATA).fit, model.predict(DATA))


def test_a_statsmodels_frame_may_name_its_constant_and_have_further_parameters():
    x, new = (d.assign(one=1.0)[["z", "one", "x"]] for d in (OTHER, DATA))
    model = sm.NegativeBinomial(OTHER.n, x).fit(disp=False)
    np.testing.assert_allclose(calibrated(model, "n ~ x + z").predict(DATA).fit, model.predict(new))


POISSON = sm.families.Poisson()
RATES = {
    "exposure": lambda d: smf.glm("n ~ x", d, family=POISSON, exposure=d.t).fit(),
    "offset": lambda d: smf.glm("n ~ x", d, family=POISSON, offset=np.log(d.t)).fit(),
    "discrete": lambda d: smf.poisson("n ~ x", d, exposure=d.t).fit(disp=False),
    "array": lambda d: sm.GLM(d.n, sm.add_constant(d.x.values), POISSON, exposure=d.t).fit(),
    "GEE": lambda d: smf.gee("n ~ x", "g", d, family=POISSON, exposure=d.t).fit(),
    "working model": lambda d: mrci.regress(
        "n ~ 1", simulated(2), family="poisson", outcome="~ x + offset(log(t))", se=None
    ).outcome_models["outcome 1"],
}


@pytest.mark.parametrize("kind", RATES)
def test_an_exposure_comes_from_the_formulas_offset(kind):
    model = RATES[kind](OTHER)
    with pytest.raises(mrci.MrciError, match=r"offset\(log\(t\)\) for exposure=t"):
        calibrated(model, "n ~ x")
    intercept, slope = model.params
    found = calibrated(model, "n ~ x + offset(log(t))").predict(DATA).fit
    np.testing.assert_allclose(found, DATA.t * np.exp(intercept + slope * DATA.x))


@pytest.mark.parametrize("kind", ["exposure", "offset", "discrete"])
def test_an_offset_that_is_not_the_models_is_refused(kind):
    with pytest.raises(mrci.MrciError, match="is not the one that the prefit model"):
        calibrated(RATES[kind](OTHER), "n ~ x + offset(t)")


def test_an_offset_that_the_model_never_had_is_refused():
    with pytest.raises(mrci.MrciError, match="cannot use an offset"):
        calibrated(smf.ols("n ~ x", OTHER).fit(), "n ~ x + offset(log(t))")


@pytest.mark.parametrize("options", [{}, {"folds": 2}])
def test_changing_the_model_afterwards_leaves_the_fit_alone(options):
    line, trees = (m.fit(OTHER[COLUMNS], OTHER.y) for m in (LinearRegression(), lgbm()))
    results = smf.ols("y ~ x", OTHER).fit()
    expected = [m.predict(DATA[COLUMNS]) for m in (line, trees, results)]
    fits = [calibrated(model, **options) for model in (line, trees, results)]
    line.coef_ *= 2
    trees.fit(OTHER[COLUMNS], -OTHER.y)
    results._results.params *= 2
    for fit, values in zip(fits, expected, strict=True):
        np.testing.assert_allclose(fit.predict(DATA).fit, values)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA).fit, values)


@pytest.mark.parametrize("can_be_copied", [True, False])
def test_a_change_that_no_copy_keeps_out_is_an_error(can_be_copied):
    outside = {"slope": 1.0}

    class Model:
        def __init__(self):
            self.lock = None if can_be_copied else threading.Lock()

        def predict(self, x):
            return outside["slope"] * x[:, 0]

    fit = calibrated(Model())
    outside["slope"] = 2.0
    with pytest.raises(mrci.MrciError, match="no longer predicts as it did"):
        fit.predict(DATA)
    outside["slope"] = 1.0
    np.testing.assert_allclose(fit.predict(DATA).fit, DATA.x)
