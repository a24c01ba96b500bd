"""Ordered, nominal and overdispersed responses: robustness, working models and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mrci
from benchmarks.responses import DESIGNS, NEITHER
from mrci.core import negative_binomial
from mrci.core.families import NegativeBinomial
from mrci.errors import ConvergenceWarning, MrciError

NAMES = np.array(["none", "mild", "bad", "severe"])
MODELS = {"propensity": "~ x + s", "outcome": "~ x + s"}


def sample(design, n=600, seed=1):
    return DESIGNS[design][1](np.random.default_rng(seed), n)


def labelled(data, names=NAMES, ordered=True):
    codes = data.y.fillna(0).astype(int) - 1
    return data.assign(y=pd.Categorical.from_codes(codes, names, ordered=ordered))


@pytest.fixture(scope="module")
def ratings():
    return labelled(sample("ordinal")[1])


@pytest.mark.parametrize("design", DESIGNS)
def test_either_kind_of_model_corrects_what_the_complete_cases_get_wrong(design):
    family, _, formula, layout, calls = DESIGNS[design]
    whole, data = sample(design, 15_000 if layout else 4000)
    wanted = mrci.regress(formula, whole, family=family, se=None).params

    def distance(call):
        fit = mrci.regress(formula, data, family=family, progress=False, **layout, **call)
        return np.max(np.abs(fit.params - wanted) / fit.bse)

    assert max(map(distance, calls.values())) < 2 < distance(NEITHER)


@pytest.mark.parametrize("design", [name for name in DESIGNS if name.startswith("multinomial")])
def test_the_numbers_that_name_a_nominal_response_change_nothing(design):
    family, _, formula, layout, calls = DESIGNS[design]
    data = sample(design)[1]
    if layout:  # Missed visits too, which the history has to fill.
        data = data.assign(y=data.y.mask((data.id % 9 == 0) & (data.week == data.id % 2)))
    call = {"family": family, **layout, "order": calls["outcome"].get("order")}
    one, other = (
        mrci.regress(formula, data.assign(y=data.y.map(codes)), **call)
        for codes in ({1: 1, 2: 2, 3: 3}, {1: 1, 2: 70, 3: 3})
    )
    names = [name.replace("2:", "70:") for name in one.params.index]
    np.testing.assert_allclose(one.params, other.params[names], atol=1e-7)
    np.testing.assert_allclose(one.bse, other.bse[names], rtol=1e-5)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_levels_are_a_logistic_regression(family):
    data = sample("ordinal")[1].assign(y=lambda d: (d.y > 2) + 0 * d.y)
    ours, plain = (mrci.regress("y ~ x", data, family=f, **MODELS) for f in (family, "binomial"))
    wanted = [plain.params.x, -plain.params.iloc[0]] if family == "ordinal" else plain.params
    np.testing.assert_allclose(ours.params, wanted, atol=1e-7)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_chances_of_a_fit_with_no_terms_are_the_shares(family):
    data = labelled(sample("ordinal")[0])
    chances = mrci.regress("y ~ 1", data, family=family).predict()
    assert list(chances) == list(NAMES)
    np.testing.assert_allclose(chances.iloc[0], data.y.value_counts(True, sort=False))


def test_a_row_with_a_gap_has_no_chances(ratings):
    data = ratings.assign(x=ratings.x.mask(ratings.index == 3))
    fit = mrci.regress("y ~ x", data, family="ordinal", **NEITHER)
    chances, params = fit.predict(), fit.params.to_numpy()
    below = stats.logistic.cdf(params[1:] - params[0] * data[["x"]].to_numpy())
    np.testing.assert_allclose(chances.cumsum(axis=1).iloc[:, :-1], below)


@pytest.mark.parametrize(("mean", "spread", "alpha"), [(3, 0.5, 0.4), (800, 0.1, 2), (2, 0, 0)])
def test_the_expected_score_of_counts_is_their_sum(mean, spread, alpha):
    y, family, eta = (
        np.arange(20_000.0),
        NegativeBinomial(sm.families.links.Log()),
        np.log(1.2 * mean),
    )
    law = stats.nbinom(1 / spread, 1 / (1 + spread * mean)) if spread else stats.poisson(mean)
    if alpha:
        high, low = (
            stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * np.exp(eta)))
            for a in alpha + np.r_[1e-5, -1e-5]
        )
        slopes = (high - low) / 2e-5
    else:
        slopes = ((y - np.exp(eta)) ** 2 - y) / 2
    scores, _ = negative_binomial.factors(family, np.r_[1.0 * mean], spread, np.r_[eta], alpha)
    assert scores[1][0] == pytest.approx(law.pmf(y) @ slopes, rel=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_ordinal_outcome_model_is_statsmodels_own_fit(ratings, link):
    fit = mrci.regress("y ~ x", ratings, family="ordinal", link=link, **MODELS)
    ours, seen = fit.outcome_models["outcome 1"], ratings.dropna()
    model = OrderedModel(
        seen.y, seen[["x", "s"]], distr=stats.gumbel_l if link == "cloglog" else link
    )
    theirs = model.fit(ours.params.to_numpy() + 0.01, method="newton", disp=False)
    pd.testing.assert_series_equal(ours.params, theirs.params, atol=1e-5)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert (ours.llf, ours.llnull) == pytest.approx((theirs.llf, theirs.llnull))
    np.testing.assert_allclose(
        ours.predict(ratings), theirs.predict(ratings[["x", "s"]]), atol=1e-5
    )
    assert "none/mild" in str(ours.summary())


def test_a_multinomial_outcome_model_is_statsmodels_own_fit(ratings):
    fit = mrci.regress("y ~ x", ratings, family="multinomial", **MODELS)
    ours, seen = fit.outcome_models["outcome 1"], ratings.dropna()
    theirs = sm.MNLogit(seen.y.cat.codes, sm.add_constant(seen[["x", "s"]])).fit(disp=False)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert "y=severe" in str(ours.summary())


def test_an_ordinal_outcome_model_is_shown_with_the_design(ratings):
    data = ratings.assign(w=1 + ratings.index % 3)
    shown = mrci.regress("y ~ x", data, family="ordinal", weights="w", **MODELS).outcome_models
    alone = mrci.regress("y ~ x + s", data.dropna(), family="ordinal", weights="w", se="linearized")
    np.testing.assert_allclose(shown["outcome 1"].params[:3], alone.params[:3], atol=1e-8)
    np.testing.assert_allclose(shown["outcome 1"].bse[:3], alone.bse[:3], rtol=1e-3)


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "negative_binomial"])
def test_every_model_of_a_chain_can_be_read_and_the_fit_pickled(family):
    data = sample("ordinal, two columns in order")[1]
    data = data.assign(a=data.s.mask(data.index % 7 == 0), y=data.y**2)
    fit = mrci.regress("y ~ x", data, family=family, outcome="~ a + x", order=["a", "x", "y"])
    assert all("coef" in str(model.summary()) for model in fit.outcome_models.values())
    assert "Multiply robust" in str(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_an_arm_may_lack_a_level(family):
    data = sample("ordinal")[1].assign(arm=lambda d: d.index % 2)
    data = data[~((data.arm == 1) & (data.y == 2))]
    with pytest.warns(ConvergenceWarning) if family == "multinomial" else np.errstate():
        fit = mrci.regress("y ~ arm", data, family=family, treatment="arm ~ x + s")
    assert not any("Outcome" in message for message in fit.warnings)
    assert np.isfinite(fit.bse.iloc[0])


@pytest.mark.filterwarnings("ignore:.*the residuals have a skewness")
@pytest.mark.parametrize("design", ["ordinal", "multinomial", "negative binomial"])
def test_the_bootstrap_agrees_with_the_sandwich(design):
    data, call = sample(design)[1], {"family": DESIGNS[design][0], "progress": False, **MODELS}
    drawn = mrci.regress("y ~ x", data, se="bootstrap", n_boot=60, random_state=1, **call)
    fit = mrci.regress("y ~ x", data, **call)
    assert fit.se_method == "sandwich"
    np.testing.assert_allclose(drawn.bse, fit.bse, rtol=0.3)  # 60 replicates leave 9% of noise.
    name = fit.params.index[1]
    assert fit.t_test(f"{name} = 0").sd[0] == pytest.approx(fit.bse[name])
    assert fit.wald_test([name]).statistic == pytest.approx(fit.tvalues[name] ** 2)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [("multinomial", LogisticRegression()), ("negative binomial", LinearRegression())],
)
def test_a_learner_is_an_outcome_model(design, estimator):
    (whole, data), family = sample(design, 3000), DESIGNS[design][0]
    wanted = mrci.regress("y ~ x", whole, family=family)
    learner = mrci.learner(estimator, "~ x + s + exp(s / 2) * x")
    ours, naive = (
        mrci.regress("y ~ x", data, family=family, se=None, random_state=1, **call).params
        for call in ({"outcome": learner}, NEITHER)
    )
    assert np.abs(ours - wanted.params).max() < np.abs(naive - wanted.params).max() / 2


def test_the_test_of_proportional_odds_is_that_of_stacked_logistic_regressions():
    data = sample("ordinal", 2000)[0]
    x, influences, slopes = sm.add_constant(data[["x", "s"]]).to_numpy(), [], []
    for level in (1, 2, 3):
        own = sm.Logit((data.y > level) * 1.0, x).fit(disp=False)
        slopes.append(own.params.to_numpy()[1:])
        influences.append((own.model.score_obs(own.params) @ own.cov_params().to_numpy())[:, 1:])
    gaps, spread = np.diff(slopes, axis=0).ravel(), np.hstack(np.diff(influences, axis=0))
    fit = mrci.regress("y ~ x + s", data, family="ordinal", se="linearized")
    found = fit.proportional_odds()
    assert found.df == 4
    wanted = gaps @ np.linalg.solve(spread.T @ spread, gaps) * (1 - 1 / len(data))
    assert found.statistic == pytest.approx(wanted)


def test_the_test_of_proportional_odds_finds_the_term_at_fault():
    data = sample("ordinal, odds not proportional", 2000)[1]
    data["noise"] = np.random.default_rng(2).normal(size=len(data))
    fit = mrci.regress("y ~ x + noise", data, family="ordinal", **MODELS)
    assert fit.proportional_odds("x").pvalue < 1e-6
    assert fit.proportional_odds("noise").pvalue > 0.01
    with pytest.raises(MrciError, match='family="ordinal"'):
        mrci.regress("y ~ x", data).proportional_odds()


def test_counts_with_no_overdispersion_give_the_poisson_fit_and_say_so():
    data = sample("ordinal")[1]
    ours, plain = (mrci.regress("y ~ x", data, family=f) for f in ("negative_binomial", "poisson"))
    np.testing.assert_allclose(ours.params, [*plain.params, 0], atol=1e-8)
    np.testing.assert_allclose(ours.bse[:2], plain.bse, rtol=0.01)
    assert "is the Poisson fit" in " ".join(str(ours.summary()).split())
    assert "coef" in str(ours.outcome_models["outcome 1"].summary())


ORDER = 'ordered(text, levels=c("none", "mild", "bad", "severe"))'


@pytest.mark.parametrize(
    ("left", "family", "message", "advised"),
    [
        ("text", "ordinal", r'"text" holds labels with no order.*ordered\(text, levels', ORDER),
        ("factor(text)", "ordinal", "no order", ORDER),
        (
            "spare",
            "ordinal",
            r'"spare" has no observed row with "fatal".*factor\(spare\)',
            "factor(spare)",
        ),
        ("spare", "multinomial", "no observed row", "factor(spare)"),
        (ORDER.replace('"bad"', '"bad", "worse"'), "ordinal", 'row with "worse"', ORDER),
        ("s", "ordinal", r'"s" is continuous.*cut\(s', "cut(s, 4, ordered_result=TRUE)"),
        (
            "many",
            "multinomial",
            '"many" has 40 levels.*at most 20',
            "cut(many, 4, ordered_result=TRUE)",
        ),
        ("many", "ordinal", "at most 30", "cut(many, 4, ordered_result=TRUE)"),
        ('C(text, Treatment("mild"))', "multinomial", r"relevel\(text", 'relevel(text, "mild")'),
        ("I(0 * many)", "ordinal", "nothing to model", None),
        ("abs(s)", "negative_binomial", "not a whole number", None),
        ("text", "gaussian", 'family="ordinal" if they have an order', None),
    ],
)
def test_a_response_that_does_not_suit_is_named_with_a_way_out(
    ratings, left, family, message, advised
):
    data = ratings.assign(
        text=ratings.y.astype(object),
        spare=ratings.y.cat.add_categories("fatal"),
        many=ratings.index % 40,
    )
    with pytest.raises(MrciError, match=message):
        mrci.regress(f"{left} ~ x", data, family=family)
    if advised:
        assert np.isfinite(mrci.regress(f"{advised} ~ x", data, family=family).bse).all()


@pytest.mark.filterwarnings("ignore::mrci.errors.OverlapWarning")
@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ 0 + x", {}, "no intercept"),
        ("y ~ x", {"link": "log"}, "no log link"),
        ("y ~ x", {"quantile": 0.5}, "no family"),
        ("y ~ offset(x)", {"family": "multinomial"}, "no offset"),
        ("y ~ x", {"family": "multinomial", "link": "probit"}, "no probit link"),
        ("y ~ x", {"family": "multinomal"}, "Did you mean 'multinomial'"),
        ("y ~ x", {"outcome": mrci.glm("~ x", family="gaussian")}, "each level"),
        ("y ~ x", {"outcome": mrci.learner(LinearRegression(), "~ x")}, "classifier"),
        ("y ~ x", {"propensity": mrci.glm("~ x", family="ordinal")}, "it is binomial"),
        ("y ~ lacking", {"order": "auto", **NEITHER}, 'No complete case.*"bad" for "y"'),
        (
            "as.numeric(y) ~ x",
            {"family": "negative_binomial", "outcome": mrci.glm("~ x", family="gaussian")},
            "law of counts",
        ),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(ratings, formula, arguments, message):
    data = ratings.assign(lacking=ratings.x.mask(ratings.y == "bad"))
    with pytest.raises(MrciError, match=message):
        mrci.regress(formula, data, **{"family": "ordinal", **arguments})


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_separation_names_the_response_and_the_term(family):
    data = sample("ordinal")[0]
    data["g"] = (data.y == 4) & (data.index % 3 == 0)
    with pytest.warns(ConvergenceWarning, match='a level of "y".*g'):
        fit = mrci.regress("y ~ x + g", data, family=family)
    assert fit.params.isna().tolist() == ["g" in name for name in fit.params.index]
    rest = mrci.regress("y ~ x", data[~data.g], family=family)
    np.testing.assert_allclose(fit.params.dropna(), rest.params, atol=1e-6)


def test_groups_that_share_one_level_have_no_finite_odds_ratio():
    data = pd.DataFrame({"y": [1, 2, 2, 3, 4] * 20, "g": list("aabbb") * 20})
    with pytest.warns(ConvergenceWarning, match="separates"):
        assert mrci.regress("y ~ g", data, family="ordinal").params.isna().all()


def test_a_small_trial_s_model_of_levels_does_not_separate():
    data = sample("multinomial, visits", 60)[1]
    first = data[data.week == 0].set_index("id").y
    # After a first response of 1, nobody ever has a 3.
    data.loc[(data.id.map(first) == 1) & (data.y == 3), "y"] = 2
    fit = mrci.regress("y ~ x", data, family="multinomial", subject="id", visit="week")
    assert not [message for message in fit.warnings if "separates" in message]


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_start_from_a_few_of_many_rows_changes_nothing(family, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000)})
    data["y"] = np.digitize(data.x + rng.logistic(size=2000), [-1, 0, 1])
    plain = mrci.regress("y ~ x", data, family=family).params
    monkeypatch.setattr("mrci.core.levels.MANY_ROWS", 1000)
    np.testing.assert_allclose(mrci.regress("y ~ x", data, family=family).params, plain, atol=1e-8)
