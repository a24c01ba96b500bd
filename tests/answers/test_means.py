"""Adjusted means and their contrasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression

import mrci
from benchmarks.answers import MODELS, trial

TIDY = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def full():
    data = trial(400, 1, "binomial").drop(columns="y").rename(columns={"y_full": "y"})
    rng = np.random.default_rng(1)
    return data.assign(
        g=np.array(list("abc"))[data.index % 3],
        t=rng.uniform(1, 3, 400),
        count=rng.poisson(np.exp(0.3 * data.x + 0.4 * data.a)),
        size=rng.gamma(4, np.exp(0.3 * data.x + 0.4 * data.a)),
    )


@pytest.mark.parametrize(
    ("formula", "family", "theirs"),
    [
        ("size ~ g * x + a", "gaussian", sm.families.Gaussian()),
        ("y ~ g * a + I(x**2) + np.log(t):g", "binomial", sm.families.Binomial()),
        ("count ~ C(g) + bs(x, df=4)", "poisson", sm.families.Poisson()),
        ("size ~ g + x", "gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_means_equal_statsmodels_predictions_averaged_by_hand(full, formula, family, theirs):
    fit, model = mrci.regress(formula, full, family=family), smf.glm(formula, full, family=theirs)
    model = model.fit(tol=1e-12)
    risks = np.array([model.predict(full.assign(g=g)).mean() for g in "abc"])
    frame = fit.means("g").frame
    assert list(frame) == ["g", *TIDY, "df", "n", "n_observed"]
    np.testing.assert_allclose(frame.estimate, risks, rtol=1e-6)
    np.testing.assert_allclose(fit.contrasts("g").frame.estimate, risks[1:] - risks[0], atol=1e-6)
    every = fit.contrasts("g", "ratio", pairs="all").frame
    assert every.g.tolist() == ["b vs a", "c vs a", "c vs b"]
    np.testing.assert_allclose(every.estimate, risks[[1, 2, 2]] / risks[[0, 0, 1]], rtol=1e-6)
    np.testing.assert_allclose(every.conf_low * every.conf_high, every.estimate**2)


def test_at_fixes_columns_and_by_averages_within_groups(full):
    fit = mrci.regress("y ~ a * x + g + t", full, family="binomial")
    model = smf.logit("y ~ a * x + g + t", full).fit(disp=0)
    frame = fit.means("x", at={"x": [-1, 1], "a": 1}, by="g").frame
    assert list(frame)[:2] == ["g", "x"]
    for row in frame.itertuples():
        expected = model.predict(full[full.g == row.g].assign(x=row.x, a=1)).mean()
        assert row.estimate == pytest.approx(expected)
    with pytest.warns(mrci.MrciWarning, match=r"write x \* g"):
        odds = fit.contrasts("x", "odds_ratio", at={"x": [-1, 1], "a": 1}, by="g").frame.estimate
    np.testing.assert_allclose(np.log(odds), np.diff(logit(frame.estimate))[::2])


def test_the_error_of_a_mean_has_the_averagings_part(full):
    """A least-squares fit averages to the sample mean, whose error is known."""
    found = mrci.regress("x ~ s", full, se="linearized").means().frame
    assert found.std_error.item() == pytest.approx(full.x.sem())


def test_an_offset_can_be_set_to_give_rates(full):
    fit = mrci.regress("count ~ a + offset(log(t))", full, family="poisson")
    rates = full.groupby("a")["count"].sum() / full.groupby("a").t.sum()
    np.testing.assert_allclose(fit.means("a", at={"t": 1}).frame.estimate, rates)


def test_the_ratio_for_a_logged_response_is_of_geometric_means(full):
    fit = mrci.regress("log2(size) ~ a", full)
    geometric = np.exp(np.log(full["size"]).groupby(full.a).mean())
    assert fit.contrasts("a", "ratio").frame.estimate.item() == pytest.approx(
        geometric[1] / geometric[0]
    )
    assert "Ratio of geometric means" in str(fit.contrasts("a", "ratio"))


DESIGNS = {
    "response": ("response", {}),
    "both": ("response and covariate", {}),
    "joint": ("response and covariate", {"outcome": "x ~ a + w + y_full", "left": "y_full"}),
    "treated": ("response and covariate", {"treatment": "a ~ w", "target": "treated"}),
    "visits": ("visits", {"subject": "id", "visit": "visit"}),
}


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("name", DESIGNS)
def test_errors_equal_those_from_refitting_with_each_clusters_weight_raised(name):
    design, options = DESIGNS[name]
    options = {**MODELS["outcome"], **options}
    formula = f"{options.pop('left', 'y')} ~ a * x"
    data = trial(300, 2, "binomial", design).assign(part=lambda d: d.id % 5)

    def answers(weights):
        fit = mrci.regress(
            formula, data.assign(weight=weights), family="binomial", weights="weight",
            cluster="part", se="linearized", **options,
        )  # fmt: skip
        frames = [fit.means("a").frame]
        if name != "joint":
            frames.append(fit.sensitivity(1.5, "a == 1").frame)
        return pd.concat(frames)

    base = answers(1.0)
    totals = [
        (answers(1 + 1e-5 * (data.part == k)).estimate - base.estimate) / 1e-5 for k in range(5)
    ]
    np.testing.assert_allclose(
        base.std_error, np.sqrt(5 * np.var(totals, axis=0, ddof=1)), rtol=1e-3
    )


@pytest.mark.parametrize("right", MODELS)
@pytest.mark.parametrize("options", [{}, {"order": "auto"}])
def test_gaps_in_a_covariate_do_not_bias_a_mean(right, options):
    data = trial(20_000, 3, "gaussian", "response and covariate")
    models = dict(MODELS[right])
    if not options:
        models["outcome"] = models["outcome"].replace("~ a + x", "x ~ a + y_full")
    truth = smf.ols("y_full ~ a + x_full", data).fit().predict(data.assign(a=1)).mean()
    fit, naive = (
        mrci.regress("y_full ~ a + x", data, **own).means("a").frame.iloc[1]
        for own in ({**models, **options}, {"propensity": [], "outcome": []})
    )
    assert abs(fit.estimate - truth) < 2 * fit.std_error
    assert abs(naive.estimate - truth) > 8 * naive.std_error


def test_visits_give_a_trial_reports_table():
    data = trial(300, 4, "gaussian", "visits").dropna().assign(week=lambda d: 4 + 8 * d.visit)
    fit = mrci.regress("y ~ a * week + x", data, subject="id", visit="visit")
    frame, subjects = fit.means("a", by="visit").frame, data.drop_duplicates("id")
    for row in frame.itertuples():
        rows = subjects.assign(a=row.a, week=4 + 8 * row.visit)
        assert row.estimate == pytest.approx(fit.predict(rows).mean())
    pd.testing.assert_frame_equal(
        fit.contrasts("a", by="visit").frame[TIDY[1:]],
        fit.t_test(["a + 4 * a:week", "a + 12 * a:week"]).frame[TIDY[1:]],
    )
    np.testing.assert_allclose(fit.means("visit", at={"a": 1}).frame.estimate, frame.estimate[1::2])
    assert fit.means("a").frame.estimate[0] == pytest.approx(frame.estimate[::2].mean())
    with pytest.raises(mrci.MrciError, match="has no visit 3"):
        fit.means("a", at={"visit": 3})


def test_means_over_the_treated_are_theirs(full):
    fit = mrci.regress("size ~ a + x", full, treatment="a ~ x + s", target="treated")
    assert fit.means("a").frame.estimate[1] == pytest.approx(full["size"][full.a == 1].mean())


def test_whole_weights_give_the_means_of_repeated_rows():
    data = trial(300, 5, "binomial", "response and covariate").assign(k=lambda d: 1 + d.id % 3)
    one, other = (
        mrci.regress("y ~ a + x", own, family="binomial", **MODELS["outcome"], **options).means("a")
        for own, options in [(data, {"weights": "k"}), (data.loc[data.index.repeat(data.k)], {})]
    )
    np.testing.assert_allclose(one.frame.estimate, other.frame.estimate, rtol=1e-6)


def test_the_bootstrap_uses_the_fits_own_resamples():
    data = trial(300, 6, "gaussian", "response and covariate")
    options = {"n_boot": 20, "random_state": 1, "n_jobs": 1, "propensity": "~ s"}
    fit = mrci.regress(
        "y ~ a + x", data, outcome=mrci.learner(LinearRegression(), "~ a + s"), **options
    )
    assert fit.contrasts("a").frame.std_error.item() == pytest.approx(fit.bse["a"])
    frame = fit.sensitivity([0, 1]).frame
    np.testing.assert_allclose(frame.std_error[:3], fit.bse)
    # The fitted values average to the mean in every resample, if both come from the same one.
    adjusted, plain = (
        mrci.regress(f"y_full ~ {right}", data, se="bootstrap", **options) for right in ("s", "1")
    )
    assert adjusted.means().frame.std_error.item() == pytest.approx(plain.bse.item())


def test_a_level_without_complete_cases_spoils_only_its_own_mean(full):
    with pytest.warns(mrci.MrciWarning):
        fit = mrci.regress(
            "size ~ g + x", full.assign(size=full["size"].mask(full.g == "c")), outcome="~ x"
        )
    with pytest.warns(mrci.NotEstimableWarning, match='"g = c"'):
        assert fit.contrasts("g").frame.std_error.isna().tolist() == [False, True]


def test_a_level_of_one_row_has_no_error_and_leaves_the_others_theirs(full):
    with pytest.warns(mrci.StandardErrorWarning):
        fit = mrci.regress("size ~ g + a", full.assign(g=full.g.mask(full.index == 0, "d")))
    with pytest.warns(mrci.StandardErrorWarning, match="1 estimate"):
        assert fit.means("g").frame.std_error.isna().tolist() == [False, False, False, True]
    assert fit.means("a").frame.std_error.notna().all()


def test_a_column_that_others_determine_cannot_be_set(full):
    with pytest.warns(mrci.NotEstimableWarning):
        fit = mrci.regress("size ~ g + late", full.assign(late=full.g == "c"))
    with pytest.raises(mrci.MrciError, match="use by="):
        fit.means("late")
    expected = full["size"].groupby(full.g == "c").mean()
    np.testing.assert_allclose(fit.means(by="late").frame.estimate, expected)


def test_limits_of_a_small_risk_stay_positive(full):
    data = full.assign(y=(full.index % 199 == 0) * 1)
    assert (
        0 < mrci.regress("y ~ 1", data, family="binomial").means().frame.conf_low.item() < expit(-5)
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.means("w"), 'not a column on the right.*"g", "x" and "a"'),
        (lambda fit: fit.means("factor(a)"), 'such as "a", and not of a term'),
        (lambda fit: fit.means("x"), r'looks continuous.*at=\{"x": \['),
        (lambda fit: fit.means(["a", "g"]), "one column"),
        (lambda fit: fit.means("a", at={"g": "z"}), '"z"'),
        (lambda fit: fit.means("a", at={"x": "high"}), "held numbers"),
        (lambda fit: fit.means("a", at={"x": None}), "a value or a list"),
        (lambda fit: fit.means("a", at=3), "must be a dict"),
        (lambda fit: fit.means("a", by="w"), "does not use"),
        (lambda fit: fit.means("a", by="x"), "continuous"),
        (lambda fit: fit.means("a", by="a"), "out of by="),
        (lambda fit: fit.contrasts("a", at={"a": 1}), "nothing to compare"),
        (lambda fit: fit.contrasts("a", "ratio"), "positive means"),
        (lambda fit: fit.contrasts("a", "odds"), "odds_ratio"),
        (lambda fit: fit.contrasts("a", pairs="every"), "'all'"),
    ],
)
def test_bad_questions(full, ask, message):
    with pytest.raises(mrci.MrciError, match=message):
        ask(mrci.regress("I(s - 1) ~ g + x + factor(a)", full))


def test_groups_may_have_gaps(full):
    fit = mrci.regress("size ~ a + g", full.assign(g=full.g.mask(full.index % 7 == 0)))
    found = fit.means("a", by="g")
    np.testing.assert_allclose(
        found.frame.estimate, fit.means("a", at={"g": list("abc")}).frame.estimate
    )
    assert len(found.frame) == 6
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_small_site_without_events_counts_as_a_risk_of_zero(full):
    data = full.assign(
        site=np.where(full.index < 20, "small", "large"), y=full.y * (full.index >= 20)
    )
    with pytest.warns(mrci.MrciWarning):
        fit = mrci.regress("y ~ a + site", data, family="binomial")
    found = fit.contrasts("a").frame
    large = mrci.regress("y ~ a", data[20:], family="binomial").contrasts("a").frame
    assert found.estimate.item() == pytest.approx(0.95 * large.estimate.item())
    assert found.std_error.item() == pytest.approx(0.95 * large.std_error.item(), rel=0.01)
    small = fit.means("site").frame.iloc[1]
    wilson = sm.stats.proportion_confint(0, 20, method="wilson")[1]
    assert (small.estimate, small.conf_low, small.conf_high) == pytest.approx((0, 0, wilson))


def test_counts_out_of_a_fixed_total_may_have_gaps():
    data = trial(300, 7, "binomial").assign(k=lambda d: 1 + 3 * d.y, n=5)
    fixed, column = (
        mrci.regress(f"cbind(k, {total} - k) ~ a + x", data, family="binomial").means("a").frame
        for total in (5, "n")
    )
    pd.testing.assert_frame_equal(fixed, column)
