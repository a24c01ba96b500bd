"""Real estimators of scikit-learn, LightGBM and XGBoost as `predictor` and as `learner`."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import ensemble
from sklearn.base import clone
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    RANSACRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import ExtraTreeRegressor
from xgboost import XGBClassifier, XGBRegressor

import mrci
from mrci.models.estimators.weights import fit_weighted

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
OPTIONS = {"propensity": "~ x + s", "random_state": 1}


@pytest.fixture(scope="module")
def data():
    data = mrci.simulate(600, "AUX", random_state=1)
    g = np.random.default_rng(1).choice(list("abc"), 600)
    return data.assign(g=g, y=data.y + (g == "b"), **{"body mass": data.z + 25})


def centre(data, predictor, formula="y ~ x + z", new=None):
    fit = mrci.conformal(formula, data, predictor=predictor, **OPTIONS)
    return fit.predict(data if new is None else new).fit


def picking(*transformers, last=None):
    columns = make_column_transformer(*transformers, remainder="passthrough")
    return make_pipeline(columns, last or LinearRegression())


def scaled():
    return make_pipeline(StandardScaler(), LinearRegression())


BY_NAME = {
    "numbers": ("x + z + g", picking((StandardScaler(), ["z"]))),
    "a factor": ("x + g", picking((OneHotEncoder(drop="first"), ["g"]))),
    "factor()": ("x + factor(g)", picking((OneHotEncoder(drop="first"), ["g"]))),
    "with a term": ("I(x**2) + g", picking((OneHotEncoder(drop="first"), ["g"]))),
    "a space": ("x + `body mass`", picking((StandardScaler(), ["body mass"]))),
    "a selector": ("x + z", picking((StandardScaler(), make_column_selector("z")))),
    "a function": ("x + z", make_pipeline(FunctionTransformer(lambda d: d[["z", "x"]]), scaled())),
}


@pytest.mark.parametrize(("terms", "pipeline"), BY_NAME.values(), ids=BY_NAME)
def test_a_pipeline_that_picks_columns_by_name_gets_them(data, terms, pipeline):
    for new in (data, data[data.g == "c"].head(1)):
        found, expected = (centre(data, p, f"y ~ {terms}", new) for p in (pipeline, None))
        np.testing.assert_allclose(found, expected)
    found, expected = (
        mrci.regress("y ~ x", data, outcome=mrci.learner(e, f"~ {terms}"), se=None, **OPTIONS)
        for e in (pipeline, LinearRegression())
    )
    np.testing.assert_allclose(found.params, expected.params)


def test_a_name_that_the_formula_lacks_is_reported_with_those_it_has(data):
    with pytest.raises(mrci.MrciError, match=r'Given the columns "x" and "z"'):
        centre(data, picking((StandardScaler(), ["s"])))
    assert centre(data, picking((StandardScaler(), ["s"])), "y ~ x + s").notna().all()


def test_an_estimator_that_needs_an_array_gets_one_that_it_may_overwrite(data):
    def doubled(x):
        x[:, 0] *= 2
        return x

    pipeline = make_pipeline(FunctionTransformer(doubled), LinearRegression(copy_X=False))
    fit = mrci.conformal("y ~ x + z", data, predictor=pipeline, folds=3, **OPTIONS)
    plain = mrci.conformal("y ~ x + z", data, folds=3, **OPTIONS)
    pd.testing.assert_frame_equal(fit.predict(), plain.predict())


# Each is least squares, so with the weights it must be beta_MR.
LEAST_SQUARES = {
    "voting": ensemble.VotingRegressor([("a", Ridge(1e-9)), ("b", "drop"), ("c", Ridge(1e-9))]),
    "target": TransformedTargetRegressor(transformer=StandardScaler()),
    "target of a pipeline": TransformedTargetRegressor(scaled()),
    "search": GridSearchCV(scaled(), {"standardscaler__with_mean": [True, False]}, cv=2),
    "grid of estimators": GridSearchCV(
        Pipeline([("model", KNeighborsRegressor())]), {"model": [Ridge(1e-9)]}, cv=2
    ),
    "grid that fills a gap": GridSearchCV(
        Pipeline([("model", "passthrough")]), {"model": [Ridge(1e-9)]}, cv=2, scoring="r2"
    ),
    "pipeline of voting": make_pipeline(
        StandardScaler(), ensemble.VotingRegressor([("a", LinearRegression())])
    ),
}
NEED_ROUTING = {
    "voting of pipelines": ensemble.VotingRegressor([("a", scaled()), ("b", Ridge(1e-9))]),
    "search of that": GridSearchCV(
        ensemble.VotingRegressor([("a", scaled())]), {"weights": [[1]]}, cv=2, scoring="r2"
    ),
    "elimination": RFECV(LinearRegression(), min_features_to_select=2, cv=2),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", [*LEAST_SQUARES, *NEED_ROUTING])
def test_weights_reach_the_estimators_inside(data, name, routing):
    estimator = (LEAST_SQUARES | NEED_ROUTING)[name]
    with sklearn.config_context(enable_metadata_routing=routing):
        if name in NEED_ROUTING and VERSION < (1, 6):
            with pytest.warns(mrci.DataWarning, match="takes no sample weights"):
                centre(data, estimator)
        else:
            np.testing.assert_allclose(centre(data, estimator), centre(data, None), atol=1e-7)


@pytest.mark.parametrize(
    "estimator",
    [
        ensemble.BaggingRegressor(LinearRegression(), 3, random_state=0),
        ensemble.StackingRegressor([("a", LinearRegression())], LinearRegression(), cv=2),
        ensemble.AdaBoostRegressor(KNeighborsRegressor(), n_estimators=2, random_state=0),
        LGBMRegressor(n_estimators=20, learning_rate=0.5, verbose=-1),
        XGBRegressor(n_estimators=20),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_rows_without_weight_do_not_count(estimator):
    x, spoilt = np.linspace(0, 1, 400)[:, None], np.arange(400) % 2 == 0
    y, weighted = x[:, 0] + 10 * spoilt, clone(estimator)
    assert fit_weighted(weighted, x, y, 2.0 * ~spoilt) == ()
    assert weighted.predict(x).mean() == pytest.approx(0.5, abs=0.1)
    assert clone(estimator).fit(x, y).predict(x).mean() > 3


def test_the_users_own_routing_requests_stand(data):
    with sklearn.config_context(enable_metadata_routing=True):
        asking, refusing = (
            make_pipeline(StandardScaler(), LinearRegression().set_fit_request(sample_weight=asks))
            for asks in (True, False)
        )
        np.testing.assert_allclose(centre(data, asking), centre(data, None))
        with pytest.warns(mrci.DataWarning, match="takes no sample weights"):
            assert np.abs(centre(data, refusing) - centre(data, None)).max() > 0.1


@pytest.mark.parametrize(
    "estimator",
    [
        ensemble.VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())]),
        ensemble.StackingRegressor([("a", Ridge())], KNeighborsRegressor(), cv=2),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [Ridge(), KNeighborsRegressor()]}, cv=2),
        TransformedTargetRegressor(KNeighborsRegressor()),
        RANSACRegressor(scaled(), min_samples=100, max_trials=3),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_an_estimator_inside_that_takes_no_weights_is_reported(data, estimator):
    with pytest.warns(mrci.DataWarning, match="takes no sample weights"):
        assert np.corrcoef(centre(data, estimator), centre(data, None))[0, 1] > 0.8


def test_bagging_gets_weights_exactly_when_it_can_use_them():
    x, bagging = np.arange(40.0)[:, None], ensemble.BaggingRegressor(KNeighborsRegressor(), 2)
    unweighted = fit_weighted(bagging, x, x[:, 0], 2.0 * (x[:, 0] < 20))
    assert (bagging.predict(x).max() < 20) == (not unweighted) == (VERSION >= (1, 8))


@pytest.mark.parametrize(
    "estimator",
    [
        GridSearchCV(Ridge(), {"alpha": np.arange(1, 20)}, cv=KFold(2, shuffle=True)),
        GridSearchCV(Pipeline([("m", Ridge())]), [{"m": [ExtraTreeRegressor()]}], cv=2),
        RandomizedSearchCV(Ridge(), {"alpha": range(99)}, n_iter=2, cv=ShuffleSplit(1)),
        ensemble.StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True)),
        make_pipeline(RidgeCV(np.arange(1, 20), cv=ShuffleSplit(1))),
        LGBMRegressor(n_estimators=5, subsample=0.5, subsample_freq=1, verbose=-1),
        XGBRegressor(n_estimators=5, subsample=0.5),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_one_seed_reaches_everything_random_in_a_copy(data, estimator):
    before, state = repr(estimator), np.random.get_state()[1:3]  # noqa: NPY002
    pd.testing.assert_series_equal(centre(data, estimator), centre(data, estimator))
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    assert repr(estimator) == before


@pytest.mark.parametrize(
    "classifier",
    [
        ensemble.StackingClassifier([("a", LogisticRegression())], cv=2),
        make_pipeline(ensemble.StackingClassifier([("a", LogisticRegression())], cv=2)),
        picking((StandardScaler(), ["s"]), last=LogisticRegression()),
        LGBMClassifier(n_estimators=20, max_depth=2, verbose=-1),
        XGBClassifier(n_estimators=10, max_depth=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_classifier_models_who_is_complete(data, classifier):
    found, expected = (
        mrci.regress("y ~ x", data, propensity=model, se=None, random_state=1).weights
        for model in (mrci.learner(classifier, "~ x + s", folds=2), "~ x + s")
    )
    assert found.corr(expected, method="spearman") > 0.7
    with pytest.raises(mrci.MrciError, match="is a classifier"):
        centre(data, classifier)
