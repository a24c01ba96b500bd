"""The user's own quantile models, and a result without its rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, QuantileRegressor

import mrci
from tests.intervals.test_rows_with_gaps import X, rows

PAIR = [QuantileRegressor(quantile=level, alpha=0) for level in (0.05, 0.95)]


def test_a_prefit_pair_gives_the_textbook_cqr():
    old, data = rows(300, 1, gaps=False), rows(199, 2, gaps=False)
    pair = [QuantileRegressor(**each.get_params()).fit(old[X], old.truth) for each in PAIR]
    call = {"score": "cqr", "predictor": [*map(mrci.prefit, pair)], "folds": 2}
    low, high = (each.predict(data[X]) for each in pair)
    q = np.sort(np.maximum(low - data.truth, data.truth - high))[179]
    limits = mrci.conformal("truth ~ a + b + c + d", data, **call).predict()
    np.testing.assert_allclose(limits, np.c_[(low + high) / 2, low - q, high + q])
    bound = mrci.conformal("truth ~ a + b + c + d", data, side="upper", **call).predict().upper
    np.testing.assert_allclose(bound, high + np.sort(data.truth - high)[179])


def test_a_pair_of_linear_quantile_models_agrees_with_our_own():
    data = rows(402, 1, gaps=False)
    ours, theirs = (
        mrci.conformal("truth ~ a + b", data, score="cqr", predictor=given, random_state=1)
        for given in (None, PAIR)
    )
    ends = ["lower", "upper"]
    np.testing.assert_allclose(theirs.predict()[ends], ours.predict()[ends], atol=1e-6)


def test_a_pair_goes_with_cqr_and_one_model_with_the_others():
    data = rows(100, 1, gaps=False)
    with pytest.raises(mrci.MrciError, match=r"predictor=\(low, high\)"):
        mrci.conformal("truth ~ a", data, score="cqr", predictor=PAIR[0])
    with pytest.raises(mrci.MrciError, match='pass score="cqr"'):
        mrci.conformal("truth ~ a", data, predictor=PAIR)


def squashed(values):
    return values / (1 + abs(values))


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize("gaps", [True, False])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + squashed(b) + c + d", {"by": "site"}),
        ("y ~ a + b + site", {"predictor": LinearRegression(), "covariates": "as_seen"}),
        ("y ~ a + b + site", {"treatment": "site ~ 1", "score": "scaled"}),
        ("I(squashed(y) > 0) ~ a + b", {"score": "lac", "folds": 2}),
    ],
)
def test_without_its_data_a_result_predicts_the_same_and_holds_no_row(formula, options, gaps):
    data, new = rows(600, 1, gaps), rows(300, 2)
    values = [
        value.tobytes() for value in data[[*X, "s", "y"]].to_numpy().ravel() if value == value
    ]
    fit, kept = (
        mrci.conformal(formula, data, propensity="~ s", random_state=1, **options) for _ in range(2)
    )
    assert any(value in pickle.dumps(fit) for value in values[:1])
    fit.remove_data()
    saved = pickle.dumps(fit)
    assert not any(value in saved for value in values)
    loaded, method = pickle.loads(saved), "predict_set" if "folds" in options else "predict"
    pd.testing.assert_frame_equal(getattr(loaded, method)(new), getattr(kept, method)(new))
    assert str(loaded) == str(kept)
    np.testing.assert_array_equal(loaded.q_mr, kept.q_mr)


def test_what_needs_the_data_says_so():
    data = rows(200, 1, gaps=False)
    fit = mrci.conformal("truth ~ a", data, random_state=1)
    fit.remove_data()
    fit.remove_data()
    assert (fit.formula, fit.seed, list(fit.beta_mr.index)) == ("truth ~ a", 1, ["Intercept", "a"])
    needs = [fit.predict, fit.plot, lambda: fit.evaluate(data), lambda: fit.predict(data, 0.2)]
    for call in (*needs, lambda: fit.weights, lambda: fit.scores, lambda: fit.regression):
        with pytest.raises(mrci.MrciError, match="remove_data"):
            call()
