"""Data on which a careless method is silently wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression

import mrci
from benchmarks import designs

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
BOTH = pytest.mark.parametrize("fitting", [mrci.regress, mrci.conformal])


def flat(result):
    return " ".join(str(result.summary()).split())


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y=np.nan), "no complete case among the 800 rows"),
        (lambda d: d.head(0), "0 rows"),
        (lambda d: d.assign(y=d.y_full.head(2)), "2 complete cases among 800 rows.*3 coefficients"),
        (lambda d: d.rename(columns={"z": "zz"}), "zz"),
        (lambda d: d.assign(y=d.y.replace(d.y[0], np.inf)), "1 row"),
        (lambda d: d.assign(y=np.where(d.x > 0, "a", "b")), 'family="binomial"'),
    ],
)
def test_data_that_cannot_be_analysed(aux, fitting, change, message):
    with pytest.raises(mrci.MrciError, match=f"(?s){message}"):
        fitting("y ~ x + z", change(aux))


@BOTH
def test_gaps_in_a_working_models_predictor(aux, fitting):
    data = aux.assign(s=aux.s.mask(aux.index < 14))
    with pytest.raises(mrci.MrciError, match=r'(?s)"s", which is missing in 14 of 800.*other 786'):
        fitting("y ~ x", data, missing="raise", **RIGHT)
    fit = fitting("y ~ x", data, missing="drop", random_state=1, **RIGHT)
    assert "Dropped 14 of 800 rows" in flat(fit)
    pd.testing.assert_series_equal(
        fit.weights, fitting("y ~ x", aux[14:], random_state=1, **RIGHT).weights
    )


def test_a_mask_follows_dropped_rows_and_its_own_index(aux):
    data, mask = aux.assign(s=aux.s.mask(aux.index < 15)), pd.Series(aux.index % 2 == 0)
    fit = mrci.conformal("y ~ x", data, missing="drop", calibration=mask[::-1], **RIGHT)
    assert fit.calibration_mask.equals(mask[15:])


def test_a_mean_without_models_is_refused(aux):
    with pytest.raises(mrci.MrciError, match="that of the complete cases"):
        mrci.regress("y ~ 1", aux)


def test_a_dot_skips_the_response_and_copies_of_the_indicator(aux):
    data = aux.drop(columns="y_full").assign(seen=aux.y.notna(), lost=aux.y.isna() * 1)
    dotted = mrci.regress("y ~ . - s", data, propensity="seen ~ .", outcome="~ .")
    written = mrci.regress("y ~ x + z", data, propensity="~ x + z + s", outcome="~ x + z + s")
    pd.testing.assert_series_equal(dotted.params, written.params)


def test_a_covariate_may_be_called_r(aux):
    named = mrci.regress("y ~ R", aux.assign(R=aux.x), propensity="R ~ R + s")
    np.testing.assert_allclose(
        named.params, mrci.regress("y ~ x", aux, propensity="~ x + s").params
    )


@pytest.mark.parametrize("coding", [{0: False, 1: True}, {0: "no", 1: "yes"}])
def test_a_two_level_response_counts_the_second_level(coding):
    data = designs.binary(500, 1)
    plain, coded = (
        mrci.regress("y ~ x", d, family="binomial", **RIGHT)
        for d in (data, data.assign(y=data.y.map(coding)))
    )
    pd.testing.assert_series_equal(plain.params, coded.params)
    assert plain.params["x"] > 0


@pytest.mark.parametrize(
    ("left", "family"),
    [("I((y > 2) + 1)", "binomial"), ("y", "gamma"), ("y", "poisson"), ("y", "inverse_gaussian")],
)
def test_a_response_outside_its_familys_range(aux, left, family):
    with pytest.raises(mrci.MrciError, match=rf"{family} family.*out of range in \d+ rows"):
        mrci.regress(f"{left} ~ x", aux, family=family)


@pytest.mark.parametrize("extra", [lambda d: 7.3, lambda d: 0.0, lambda d: 1e6 * d.x - d.z / 3 + 1])
def test_a_constant_or_collinear_column_is_not_estimable(aux, extra):
    data = aux.assign(w=extra(aux))
    with pytest.warns(mrci.NotEstimableWarning, match='"w"'):
        fit = mrci.regress("y ~ x + z + w + s", data)
    plain = mrci.regress("y ~ x + z + s", aux)
    pd.testing.assert_series_equal(fit.bse.dropna(), plain.bse)
    np.testing.assert_allclose(fit.predict(data), plain.predict())
    assert np.isnan(fit.params["w"])
    assert "w not estimable" in flat(fit)
    with pytest.warns(mrci.NotEstimableWarning, match="no longer follows"):
        fit.predict(data.assign(w=data.w + 100))


@BOTH
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_without_a_complete_case_is_never_taken_for_another(aux, fitting, empty):
    data = aux.assign(g=np.array(list("abc"))[aux.index % 3])
    data.loc[data.g == empty, "y"] = np.nan
    with pytest.warns(mrci.MrciWarning) as caught:
        fit = fitting("y ~ x + g", data, random_state=1)
    assert any(f'where "g" is "{empty}"' in str(warning.message) for warning in caught)
    assert all(" ".join(str(warning.message).split()) in flat(fit) for warning in caught)
    with pytest.warns(mrci.NotEstimableWarning, match="NaN in"):
        predicted = pd.DataFrame(fit.predict(data))
    assert predicted.fit.isna().equals(data.g == empty)


def test_a_range_without_a_complete_case_is_named(aux):
    with pytest.warns(mrci.MrciWarning) as caught:
        mrci.regress("y ~ x", aux.assign(y=aux.y.where(aux.x < 1)), outcome="~ x")
    assert '"x" is above' in str(caught[0].message)


@pytest.mark.parametrize("options", [{}, {"folds": 5}, {"score": "scaled"}, {"score": "cqr"}])
def test_a_level_with_one_row_survives_any_split(aux, options):
    row = aux.y.first_valid_index()
    data = aux.assign(g=np.where(aux.index == row, "a", np.where(aux.z > 0, "b", "c")))
    for seed in range(20):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mrci.MrciWarning)
            fit = mrci.conformal(
                "y ~ x + g", data, outcome="~ x + g + s", se=None, random_state=seed, **options
            )
        bounds = fit.predict()
        assert np.isfinite(bounds).all(axis=None)
        assert (bounds.upper - bounds.lower).median() > 3


def test_a_group_that_is_always_observed_gets_a_note_and_no_warning():
    fit = mrci.regress("y ~ x + z", designs.mostly_observed(2000, 1), propensity="~ x + s + always")
    assert "always observed" in flat(fit)
    assert np.abs((fit.params - [2, 1, 0.5]) / fit.bse).max() < 3


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@BOTH
def test_a_moment_out_of_reach_is_relaxed_or_refused(aux, fitting):
    data = aux.assign(far=aux.z + 30 * aux.y.isna())
    options = {"outcome": "~ x + s", "balance": "~ far", "n_boot": 5, "random_state": 1}
    with pytest.warns(mrci.InfeasibleWarning, match="balance=.*relaxed"):
        fit = fitting("y ~ x", data, **options)
    assert not fit.diagnostics.balanced
    assert fit.diagnostics.ess >= len(fit.weights) / 10
    assert "were relaxed" in flat(fit)
    with pytest.raises(mrci.MrciError, match='on_infeasible="relax"'):
        fitting("y ~ x", data, on_infeasible="raise", **options)


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_separation_is_reported_with_the_model(aux):
    def messages(formula, **options):
        data = aux.assign(tell=aux.z + 9 * aux.y.isna(), event=aux.x > 1)
        data["mixed"] = data.tell + 30 * data.x  # No range of it is empty.
        return " ".join(mrci.regress(formula, data, se=None, **options).warnings)

    assert 'where "tell" is above' in messages("y ~ x", propensity="~ tell")
    assert "Propensity model 1 separates" in messages("y ~ x", propensity="~ mixed + x")
    assert "Outcome model 1 separates" in messages("I(y > 0) ~ z", family="binomial", outcome="~ s")
    assert 'no finite estimate of "s"' in messages("I(y_full > 0) ~ z + s", family="binomial")
    assert "separates" in messages("event ~ x", family="binomial")
    assert "did not converge" in messages("y ~ x", propensity=mrci.glm("~ tell", link="log"))


def test_heavy_weights_name_their_likely_cause(aux):
    kept = (aux.s == 0) | (aux.index == aux.y.where(aux.s == 1).first_valid_index())
    with pytest.warns(mrci.OverlapWarning) as caught:
        mrci.regress("y ~ x", aux.assign(y=aux.y.where(kept)), propensity="~ s")
    text = " ".join(str(warning.message) for warning in caught)
    assert "next to no complete case" in text
    assert 'likely cause is "s"' in text
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(("scores", "alpha", "needed"), [(8, 0.1, 9), (40, 0.01, 99)])
def test_too_few_scores_give_infinite_bounds(aux, scores, alpha, needed):
    with pytest.warns(mrci.InfiniteIntervalWarning, match=f"sample size of {needed} "):
        fit = mrci.conformal("y_full ~ x", aux, calibration=aux.index < scores, alpha=alpha)
    assert (fit.predict()[["lower", "upper"]] == [-np.inf, np.inf]).all(axis=None)
    assert "infinite" in str(fit.summary())
    assert np.isfinite(
        mrci.conformal("y_full ~ x", aux, calibration=aux.index < needed, alpha=alpha).q_mr
    )


def test_a_small_group_alone_gets_infinite_bounds(aux):
    data = aux.assign(g=np.where(aux.index < 6, "small", "large"))
    with pytest.warns(mrci.InfiniteIntervalWarning, match='"g" is "small"'):
        fit = mrci.conformal("y ~ x", data, by="g", outcome=[], random_state=1)
    assert list(np.isinf(fit.q_mr).items()) == [("large", False), ("small", True)]
    with pytest.raises(mrci.MrciError, match=r'"other".*not among the groups'):
        fit.predict({"x": 0, "g": "other"})


def test_a_group_without_missing_rows_is_calibrated_to_all_its_rows():
    data = designs.mostly_observed(2000, 1)
    with pytest.warns(mrci.DataWarning, match='"always" is "1"'):
        fit = mrci.conformal(
            "y ~ x", data, by="always", target="missing", propensity="~ s", random_state=1
        )
    assert np.isfinite(fit.q_mr).all()


def test_an_alpha_that_looks_like_a_coverage(aux):
    with pytest.warns(mrci.AlphaWarning, match=r"pass alpha=0\.1"):
        mrci.conformal("y ~ x", aux, alpha=0.9, random_state=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 95}, "alpha=0.05"),
        ({"alpha": 0}, "between 0 and 1"),
        ({"alpha": np.nan}, "between 0 and 1"),
        ({"score": "cqrr"}, "Did you mean 'cqr'"),
        ({"score": "cqr", "predictor": LinearRegression()}, "pair of models"),
        ({"score": "cqr", "quantile": 0.3}, "no effect"),
        ({"scale": "~ x"}, 'score="scaled"'),
        ({"score": "scaled", "scale": "~ y"}, "uses the response"),
        ({"quantile": 0.5, "family": "poisson"}, "no family"),
        ({"quantile": 50}, "between 0 and 1"),
        ({"folds": 1}, "2 or more"),
        ({"folds": 5, "calibration": 0.3}, "no split"),
        ({"calibration": 1}, "folds=10"),
        ({"calibration": [True, False]}, "800 rows"),
        ({"calibration": np.arange(800) % 2}, "True or False"),
        ({"calibration": np.ones(800, bool)}, "training rows have 0 complete"),
        ({"imputed_score": "averaged"}, "draws=100"),
        ({"predictor": LogisticRegression()}, "classifier"),
        ({"predictor": "forest"}, "no fit method"),
        ({"predictor": mrci.prefit(LinearRegression())}, "failed to predict"),
        ({"by": "x"}, "continuous"),
        ({"by": "ss"}, '"s"'),
        ({"by": ["s", "x"]}, "one column"),
        ({"target": "missing", "outcome": []}, "needs a working model"),
        ({"target": "missing", "formula": "y_full ~ x"}, "nothing is missing"),
        ({"random_state": "1"}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"formula": "~ x"}, "response on its left"),
        ({"formula": "y_full ~ 0"}, "nothing to estimate"),
    ],
)
def test_arguments_without_a_meaning_say_why(aux, arguments, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.conformal(**{"formula": "y ~ x", "data": aux, **arguments})


@pytest.mark.parametrize("cell", range(4))
def test_an_empty_cell_of_an_outcome_model_is_reported_and_adds_no_bias(cell):
    data = designs.auxiliary(8000, 1)
    data = data.assign(
        a=data.index % 2, b=data.index // 2 % 2, y=data.y.mask(data.index % 4 == cell)
    )
    with pytest.warns(mrci.NotEstimableWarning, match=r'Outcome model 1.*cannot estimate.*"a:b"'):
        fit = mrci.regress("y ~ x + z", data, propensity="~ x + s", outcome="~ x + z + s + a * b")
    assert np.abs((fit.params - [2, 1, 0.5]) / fit.bse).max() < 3
    expected = smf.ols("y ~ x + z + s + a + b", data).fit().params
    np.testing.assert_allclose(fit.outcome_models["outcome 1"].params, expected)


def test_dropping_rows_never_makes_a_complete_case_analysis_of_a_missing_response(aux):
    with pytest.raises(mrci.MrciError, match="missing wherever the response is"):
        mrci.regress(
            "y ~ x", aux.assign(change=aux.y - 1), propensity="~ s + change", missing="drop"
        )


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "log"), ("binomial", "identity"), ("poisson", "identity")]
)
def test_a_best_fit_on_the_edge_of_the_range_is_refused(family, link):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=400)
        y = rng.poisson(np.exp(2 * x)) if family == "poisson" else 3 * x > rng.logistic(size=400)
        with pytest.raises(mrci.MrciError, match=r'did not converge.*family="poisson"'):
            mrci.regress("y ~ x", {"x": x, "y": y}, family=family, link=link)


def test_a_risk_ratio_keeps_its_link_out_of_the_outcome_models():
    data = designs.binary(4000, 1).assign(high=lambda d: d.x > 0)
    fit = mrci.regress("y ~ high", data, family="binomial", link="log", **RIGHT)
    risks = data.groupby("high").y_full.mean()
    assert abs(fit.params.iloc[1] - np.log(risks[True] / risks[False])) < 2 * fit.bse.iloc[1]
    assert list(fit.diagnostics.models.kind) == ["binomial, logit"] * 2


def test_a_prediction_outside_the_familys_range_is_reported(aux):
    fit = mrci.regress("I(y_full + 20) ~ x", aux, family="gamma", link="inverse")
    with pytest.warns(mrci.DataWarning, match="outside the family's range"):
        fit.predict({"x": 100})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_response_without_events(aux, family):
    with pytest.raises(mrci.MrciError, match="is 0 wherever it is observed"):
        mrci.regress("I(0 * y) ~ x", aux, family=family)


def test_rs_way_of_writing_the_indicator(aux):
    written, bare = (
        mrci.regress("y ~ x", aux, propensity=f"{left} ~ s") for left in ("!is.na(y)", "")
    )
    assert written.params.equals(bare.params)
    with pytest.raises(mrci.MrciError, match="Leave the left side out"):
        mrci.regress("y ~ x", aux, propensity="is.na(y) ~ s")


def test_a_summary_of_an_incomplete_column_is_noted(aux):
    assert 'summarises "y" by its observed' in flat(mrci.regress("I(y > median(y)) ~ x", aux))
    assert "summarises" not in flat(mrci.regress("y ~ scale(x)", aux))


def test_category_codes_keep_their_training_meaning(aux):
    data = aux.assign(g=np.array(list("abc"))[np.digitize(aux.x, [-0.5, 0.5])])
    fit = mrci.regress('y ~ I(g.astype("category").cat.codes)', data)
    assert fit.predict({"g": "c"}).item() == pytest.approx(fit.params @ [1, 2])


def test_the_default_propensity_model_leaves_out_the_responses_offset():
    data = designs.counts(500, 1).assign(t=lambda d: 1 + d.s)
    default = mrci.regress("y ~ x + offset(log(t))", data, family="poisson")
    written = mrci.regress("y ~ x + offset(log(t))", data, family="poisson", propensity="~ x")
    np.testing.assert_allclose(default.params, written.params)
    assert "without the offset" in default.diagnostics.models.formula["propensity 1"]


def test_dropping_every_incomplete_row_warns(aux):
    with pytest.warns(mrci.DataWarning, match="complete-case analysis"):
        mrci.regress("y ~ x", aux.assign(x=aux.x.where(aux.y.notna())), missing="drop")
