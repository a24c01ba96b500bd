"""What users do with a result."""

import copy
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import roc_auc_score
from sklearn.tree import DecisionTreeRegressor

import mrci
from benchmarks import designs

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}


@pytest.fixture
def grouped(aux):
    return aux.assign(g=pd.Categorical(np.array(list("abc"))[aux.index % 3]))


def test_new_rows_come_back_in_order(grouped):
    fit = mrci.conformal("y ~ x + g", grouped, by="s", random_state=1, **RIGHT)
    rows = grouped.iloc[[9, 3, 3, 7, 1]][["g", "s", "x"]]
    expected = fit.predict().loc[rows.index]
    pd.testing.assert_frame_equal(fit.predict(rows), expected)
    np.testing.assert_allclose(fit.predict(rows.iloc[0].to_dict()), expected.head(1))
    np.testing.assert_allclose(fit.regression.predict(rows), expected.fit)
    assert fit.predict(rows.head(0)).shape == (0, 3)
    with pytest.raises(mrci.MrciError, match='"d"'):
        fit.predict({"x": 0, "s": 0, "g": "d"})


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0] * 800),
        pd.Index([f"p{k}" for k in range(800, 0, -1)]),
        pd.MultiIndex.from_product([range(400), ["a", "b"]]),
    ],
)
def test_outputs_keep_any_index(aux, index):
    plain, fit = (
        mrci.conformal("y ~ x", d, random_state=1, **RIGHT) for d in (aux, aux.set_axis(index))
    )
    np.testing.assert_array_equal(fit.predict(), plain.predict())
    assert fit.predict().index.equals(index)
    assert fit.weights.index.equals(index[plain.weights.index])
    assert fit.diagnostics.heaviest.index.equals(index[plain.diagnostics.heaviest.index])
    assert str(fit) == str(plain)


def test_changing_the_frame_or_an_output_afterwards_changes_nothing(aux):
    data = aux.copy()
    fit = mrci.regress("y ~ x", data, **RIGHT)
    data.loc[:, ["x", "y", "s"]] = 0
    for output in (fit.params, fit.bse, fit.weights):
        output.iloc[0] = 99
    again = mrci.regress("y ~ x", aux, **RIGHT)
    assert str(fit) == str(again)
    assert fit.outcome_models["outcome 1"].params.equals(again.outcome_models["outcome 1"].params)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x = 1", "x = 1"),
        ("x = 2 * z, Intercept = 2", "x = 2 * z, Intercept = 2"),
        ("g", "g[T.b], g[T.c]"),
        (["x:g", "z"], "x:g[T.b], x:g[T.c], z"),
        (["x = 1", "2 * x = 2"], "x = 1"),
        ("z, g : x = 0", "x:g[T.b], x:g[T.c], z"),
        (np.eye(7)[1], "x = 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:The formula also has")
def test_wald_tests_equal_statsmodels(grouped, ours, theirs):
    found = mrci.regress("y_full ~ x * g + z", grouped).wald_test(ours)
    expected = (
        smf.ols("y_full ~ x * g + z", grouped).fit(cov_type="HC3").wald_test(theirs, scalar=True)
    )
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert found.df == expected.df_denom


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("", "Cannot read"),
        ("xx = 0", '"x = 0"'),
        ([[1, 0, 0]], "2 columns"),
        ("x = 0, x = 1", "contradict"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested(aux, hypothesis, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.regress("y ~ x", aux).wald_test(hypothesis)


def test_tidy_and_se_none(aux):
    fit, bare = (mrci.regress("y ~ x", aux, se=se) for se in ("auto", None))
    assert list(fit.tidy()) == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    np.testing.assert_array_equal(fit.tidy(0.2).iloc[:, -2:], fit.conf_int(0.2))
    assert bare.bse.isna().all()
    assert "Std. error" not in str(bare)


def test_diagnostics_equal_a_computation_by_hand(aux):
    fit = mrci.regress("y ~ x + z", aux, **RIGHT)
    diagnostics, weights, cases = fit.diagnostics, fit.weights, aux.dropna()
    assert diagnostics.ess == pytest.approx(1 / (weights**2).sum())
    assert diagnostics.heaviest.index[0] == weights.idxmax()
    chances = fit.propensity_models["propensity 1"].fittedvalues
    for name, values in [("s", aux.s), ("z", aux.z), ("propensity 1", chances)]:
        means = np.array([values.mean(), values[cases.index].mean(), weights @ values[cases.index]])
        expected = [*means, *(means[1:] - means[0]) / values.std(ddof=0)]
        np.testing.assert_allclose(
            diagnostics.balance.loc[name].iloc[1:].astype(float), expected, atol=1e-8
        )
    expected = [roc_auc_score(aux.y.notna(), chances), smf.ols("y ~ x + z + s", aux).fit().rsquared]
    np.testing.assert_allclose(diagnostics.models.fit, expected)
    assert diagnostics.overlap.min_complete.iloc[0] == pytest.approx(chances[cases.index].min())


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_calibration_weights_balance_to_the_missing_rows_of_each_group(grouped):
    fit = mrci.conformal(
        "y ~ x", grouped, balance="~ s", target="missing", by="g", folds=3, random_state=1
    )
    target = grouped[grouped.y.isna()]
    assert fit.weights @ grouped.s[fit.weights.index] == pytest.approx(target.s.mean())
    for label, diagnostics in fit.diagnostics.groups.items():
        assert diagnostics.balance.weighted["s"] == pytest.approx(
            target.s[target.g == label].mean()
        )
    assert list(fit.q_mr.index) == list(fit.q_mr_se.index) == list(fit.kappa.index) == list("abc")


def test_evaluate_says_what_it_leaves_out_or_needs(aux):
    fit = mrci.conformal("y ~ x", aux, random_state=1, **RIGHT)
    with pytest.warns(mrci.DataWarning, match="Left out 5 of 800"):
        assert (
            fit.evaluate(aux.assign(x=aux.x.mask(aux.index < 5)), covariates="measured").n.item()
            == 795
        )
    with pytest.raises(mrci.MrciError, match=r'(?s)Propensity model 1.*"s"'):
        fit.evaluate(aux.drop(columns="s"))
    with pytest.warns(mrci.DataWarning, match="no working model"):
        mrci.conformal("y ~ x", aux, outcome=[], random_state=1).evaluate(aux)


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_results_survive_a_deep_copy_and_a_new_process(grouped, tmp_path):
    tree = mrci.learner(DecisionTreeRegressor(max_depth=3), "~ x + s")
    new = grouped.head(20).assign(x=np.linspace(-5, 5, 20))
    fits = [
        mrci.conformal(
            "y ~ ns(x, 3) + scale(z) + g",
            grouped,
            score="scaled",
            by="s",
            folds=3,
            outcome=tree,
            random_state=1,
        ),
        mrci.conformal(
            "y ~ bs(x, df=4) + poly(z, 2)", designs.missing_covariate(600, 1), random_state=1
        ),
    ]
    expected = [(fit.predict(new, alpha=0.2), str(fit), list(fit.outcome_models)) for fit in fits]
    path = tmp_path / "fits.pickle"
    path.write_bytes(pickle.dumps((fits, new)))
    script = (
        "import pickle, sys, pathlib; path = pathlib.Path(sys.argv[1]);"
        "fits, new = pickle.loads(path.read_bytes());"
        "found = [(f.predict(new, alpha=0.2), str(f), list(f.outcome_models)) for f in fits];"
        "path.write_bytes(pickle.dumps(found))"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
    for fit, before, after in zip(fits, expected, pickle.loads(path.read_bytes()), strict=True):
        pd.testing.assert_frame_equal(after[0], before[0])
        pd.testing.assert_frame_equal(copy.deepcopy(fit).predict(new, alpha=0.2), before[0])
        assert after[1:] == before[1:]


@pytest.mark.parametrize(
    "kind", ["coefficients", "weights", "balance", "overlap", "scores", "intervals"]
)
def test_each_plot_draws_on_the_axes_it_is_given(aux, kind):
    fit, (figure, ax) = (
        mrci.conformal("y ~ x", aux, by="s", random_state=1, **RIGHT),
        plt.subplots(),
    )
    assert fit.plot(kind, ax=ax) is ax
    assert ax.has_data()
    plt.close(figure)


def test_a_plot_that_does_not_apply_says_so(aux):
    fit = mrci.regress("y ~ x", aux, outcome="~ x + s")
    for kind, message in [
        ("scores", "mrci.conformal"),
        ("overlap", "no propensity"),
        ("wieghts", "'weights'"),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            fit.plot(kind)


def labels(ax):
    plt.close(ax.figure)
    return [label.get_text() for label in ax.get_yticklabels()]


def test_plots_take_their_options(grouped):
    fit = mrci.regress("I(y > 2) ~ x + g", grouped, family="binomial", **RIGHT)
    assert labels(fit.plot()) == ["x", "g[T.b]", "g[T.c]"]
    ax = fit.plot(terms=["g", "Intercept"], exponentiate=True)
    assert labels(ax) == ["g[T.b]", "g[T.c]", "Intercept"]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio")
    assert "propensity 1" not in labels(fit.plot("balance"))
    assert {"propensity 1", "s"} <= set(labels(fit.plot("balance", moments=True)))
    for kind, options, message in [
        ("coefficients", {"terms": "xx"}, 'no term or coefficient of the fit. It has "x"'),
        ("weights", {"exponentiate": True}, r'is for plot\("coefficients"\)'),
        ("coefficients", {"moments": True}, r'is for plot\("balance"\)'),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            fit.plot(kind, **options)


def test_the_interval_plot_can_show_only_the_missing_rows(aux, monkeypatch):
    fit = mrci.conformal("y ~ x", aux, random_state=1, **RIGHT)
    monkeypatch.setattr("mrci.report.plots.intervals", lambda x, frame, y, **labels: x)
    np.testing.assert_array_equal(fit.plot("intervals", x="s", rows="missing"), aux.s[aux.y.isna()])
    with pytest.raises(mrci.MrciError, match="Did you mean 'rows'"):
        fit.plot("intervals", row="missing")


def test_bounds_cut_the_intervals_and_cost_no_coverage(aux):
    data = aux.assign(y=aux.y.clip(0, 5), y_full=aux.y_full.clip(0, 5))
    free, cut = (
        mrci.conformal("y ~ x + z", data, bounds=b, random_state=1, **RIGHT) for b in (None, (0, 5))
    )
    assert free.predict().lower.min() < 0
    pd.testing.assert_frame_equal(cut.predict(), free.predict().clip(0, 5))
    before, after = (fit.evaluate(data.assign(y=data.y_full)).iloc[0] for fit in (free, cut))
    assert after.coverage >= before.coverage
    assert after.length < before.length
    assert "at least 0 and at most 5" in str(cut)


@pytest.mark.parametrize("bounds", [(5, 0), 0, ("a", None), (0, 1, 2)])
def test_bad_bounds(aux, bounds):
    with pytest.raises(mrci.MrciError, match="bounds"):
        mrci.conformal("y ~ x", aux, bounds=bounds)


def test_no_dropout_of_the_trial_gets_a_negative_count(actg):
    lowest = [
        mrci.conformal("cd496 ~ cd40 + treat", actg, bounds=bounds, random_state=1)
        .predict()
        .lower.min()
        for bounds in (None, (0, None))
    ]
    assert lowest[0] < 0 == lowest[1]


@pytest.mark.parametrize(("left", "function"), [("log(y)", np.log), ("sqrt(y)", np.sqrt)])
def test_back_transformed_intervals_cover_the_same_rows(aux, left, function):
    data = aux.assign(y=np.exp(aux.y / 2), y_full=np.exp(aux.y_full / 2))
    fit = mrci.conformal(f"{left} ~ x + z", data, random_state=1, **RIGHT)
    own, back = fit.predict(), fit.predict(back_transform=True)
    covered = function(data.y_full).between(own.lower, own.upper)
    assert data.y_full.between(back.lower, back.upper).equals(covered)
    assert back.lower.min() >= 0


def test_the_fit_of_a_working_model_is_under_the_sampling_weights(aux):
    data = aux.assign(k=1 + 3 * (aux.x > 0))
    fit = mrci.regress("y ~ x", data, weights="k", **RIGHT)
    chances = fit.propensity_models["propensity 1"].fittedvalues
    area = roc_auc_score(data.y.notna(), chances, sample_weight=data.k)
    explained = smf.wls("y ~ x + z + s", data, weights=data.k).fit().rsquared
    np.testing.assert_allclose(fit.diagnostics.models.fit, [area, explained])
