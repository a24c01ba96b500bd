"""Predictions, means, contrasts, ratios and tests of ordered, nominal and overdispersed fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import mrci
from benchmarks.responses import DESIGNS, NEITHER
from mrci.api import regression
from mrci.equations.base import Equation
from mrci.errors import MrciError
from mrci.models.family_names import resolve_family
from mrci.variance.sandwich import Sandwich
from tests.fitting import estimators
from tests.responses.test_responses import NAMES, labelled, sample
from tests.responses.test_sampling_weights import CALLS, with_levels

LEVELS = ["ordinal", "multinomial"]
quiet = pytest.mark.filterwarnings("ignore::mrci.MrciWarning")


@pytest.fixture(scope="module")
def trial():
    data = labelled(sample("ordinal")[0])
    return data.assign(arm=np.where(data.s > 0, "new", "old"), g=np.arange(len(data)) % 3)


@pytest.fixture(scope="module")
def counts():
    return sample("negative binomial")[0]


def test_the_shares_of_a_saturated_fit_are_the_table(trial):
    fit = mrci.regress("y ~ arm", trial, family="multinomial", se="linearized")
    table, sizes = pd.crosstab(trial.arm, trial.y, normalize="index"), trial.groupby("arm").size()
    variances = (table * (1 - table)).div(sizes, axis=0) * len(trial) / (len(trial) - 1)
    means, contrasts = fit.means("arm").frame, fit.contrasts("arm").frame
    assert list(means.y) == [*NAMES] * 2
    np.testing.assert_allclose(means.estimate, table.stack())
    np.testing.assert_allclose(means.std_error**2, variances.stack(), rtol=1e-6)
    assert list(contrasts.y) == [*NAMES]
    np.testing.assert_allclose(contrasts.estimate, table.loc["old"] - table.loc["new"])
    np.testing.assert_allclose(contrasts.std_error**2, variances.sum(), rtol=1e-6)
    one = fit.contrasts("arm", "ratio", at={"y": "bad"})
    assert one.frame.estimate.item() == pytest.approx(table.bad["old"] / table.bad["new"])
    assert "y = bad" in str(one)


@pytest.mark.parametrize("family", LEVELS)
def test_two_levels_have_the_risks_of_a_logistic_regression(family):
    data = sample("ordinal, scattered")[1].assign(y=lambda d: (d.y > 2) + 0 * d.y)
    call = {"propensity": "~ s", "outcome": [], "order": ["y", "x"], "se": "linearized"}
    ours, plain = (mrci.regress("y ~ x", data, family=f, **call) for f in (family, "binomial"))
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    found, wanted = ours.means(at={"y": 1}).frame[columns], plain.means().frame[columns]
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("design", DESIGNS)
def test_either_kind_of_model_gives_the_population_means(design):
    family, _, formula, layout, calls = DESIGNS[design]
    whole, data = sample(design, 15_000 if layout else 4000)
    wanted = mrci.regress(formula, whole, family=family, se=None).predict().mean()

    def distance(call):
        found = mrci.regress(formula, data, family=family, **layout, **call).means().frame
        assert family == "negative_binomial" or found.estimate.sum() == pytest.approx(1)
        return np.max(np.abs(found.estimate - np.array(wanted)) / found.std_error)

    assert max(map(distance, calls.values())) < 2 < distance(NEITHER)


@quiet
@pytest.mark.parametrize(
    "name",
    [
        *("probit, offset", "ordinal, chain", "ordinal, offset gaps", "ordinal, treatment"),
        *("ordinal, scattered", "nominal, several", "nominal, visits", "nominal, scattered"),
        *("counts, covariate", "counts, scattered"),
    ],
)
def test_the_errors_of_means_come_from_their_derivative_in_the_log_weights(name, monkeypatch):
    monkeypatch.setitem(estimators.ESTIMATORS, name, CALLS[name])
    data, units = with_levels(name, 1)
    rng, seen, plain = np.random.default_rng(1), [], Sandwich.of_statistic
    weights = rng.integers(1, 4, units.max() + 1) * 1.0
    direction = rng.normal(size=len(weights)) * (weights > 1)

    def moved(by, se=None):
        own = data.assign(w=(weights * np.exp(by * direction))[units])
        return estimators.fit(name, own, weights="w", se=se)

    monkeypatch.setattr(Sandwich, "of_statistic", lambda *a: seen.append(a[2]) or plain(*a))
    here = moved(0, "sandwich")
    errors, parameters = here.means().frame.std_error, here._estimate.parameters
    of_coef = here.influence.to_numpy() @ parameters.from_reported.T
    found = direction @ (of_coef @ seen[0].slopes.T + seen[0].direct)
    up, down = (moved(by).means().frame.estimate for by in (1e-5, -1e-5))
    np.testing.assert_allclose((found - (up - down) / 2e-5) / errors, 0, atol=1e-3)


@quiet
def test_a_level_that_an_arm_lacks_has_a_share_of_zero_with_the_score_limit(trial):
    data = trial[(trial.arm == "new") | (trial.y != "severe")]
    fit = mrci.regress("y ~ arm", data, family="multinomial", se="linearized")
    found, n = fit.means("arm").frame.set_index(["arm", "y"]).loc["old"], sum(data.arm == "old")
    shares = data.y[data.arm == "old"].value_counts(True, sort=False).to_numpy()
    np.testing.assert_allclose(found.estimate, shares, atol=1e-6)
    variances = shares * (1 - shares) / n * len(data) / (len(data) - 1)
    np.testing.assert_allclose(found.std_error**2, variances, rtol=1e-4)
    wilson = stats.binomtest(0, n).proportion_ci(method="wilson").high
    assert found.conf_high["severe"] == pytest.approx(wilson)
    assert fit.contrasts("arm").frame.p_value.iloc[-1] < 0.001


def test_the_limits_of_a_count_use_only_the_terms(counts):
    fit = mrci.regress("y ~ x", counts, family="negative_binomial", se="linearized")
    x = sm.add_constant(counts.x).to_numpy()[:5]
    errors = np.sqrt(np.sum(x @ fit.cov_params().to_numpy()[:2, :2] * x, axis=1))
    found = fit.predict(counts.head(), interval="confidence")
    np.testing.assert_allclose(found.fit, np.exp(x @ fit.params.iloc[:2]))
    np.testing.assert_allclose(np.log(found.upper / found.fit), errors * 1.964, rtol=1e-3)
    ratio = fit.contrasts("x", "ratio", at={"x": [0, 1]}).frame.iloc[0]
    assert ratio.estimate == pytest.approx(np.exp(fit.params.x))
    assert ratio.std_error == pytest.approx(fit.bse.x)


@pytest.mark.parametrize(
    ("family", "heading", "apart"),
    [
        ("ordinal", "Odds ratio", "Thresholds"),
        ("multinomial", "Relative risk ratio", "baseline odds"),
        ("negative_binomial", "Rate ratio", "Dispersion"),
    ],
)
def test_only_coefficients_are_exponentiated(family, heading, apart, trial, counts):
    fit = mrci.regress("y ~ x", counts if "Rate" in heading else trial, family=family)
    terms = [name for name in fit.params.index if "|" not in name and name != "alpha"]
    tidy, text = fit.tidy(exponentiate=True), str(fit.summary(exponentiate=True, digits=3))
    assert list(tidy.term) == terms
    np.testing.assert_allclose(tidy.estimate, np.exp(fit.params[terms]))
    assert heading in text.partition(apart)[0]
    for name, value in fit.params.drop(terms).items():
        assert f"{value:.3f}" in text.partition(apart)[2]
        with pytest.raises(MrciError, match="not a ratio"):
            fit.t_test(name, exponentiate=True)


def test_a_column_called_alpha_is_not_confused_with_the_dispersion(counts):
    data = counts.assign(alpha=counts.x)
    with pytest.raises(MrciError, match=r"I\(alpha\)"):
        mrci.regress("y ~ alpha", data, family="negative_binomial")
    assert mrci.regress("y ~ I(alpha)", data, family="negative_binomial").params.index.is_unique


def test_the_limits_of_alpha_lean_upwards_and_are_the_same_everywhere(counts):
    fit = pickle.loads(pickle.dumps(mrci.regress("y ~ x", counts, family="negative_binomial")))
    size, margins = fit.params.alpha + 1 / counts.y.mean(), stats.norm.ppf(0.95) * fit.bse
    wanted = np.column_stack([fit.params - margins, fit.params + margins])
    wanted[-1] = np.exp(np.log(size) + np.r_[-1, 1] * margins.alpha / size) - 1 / counts.y.mean()
    np.testing.assert_allclose(fit.conf_int(0.1), wanted)
    np.testing.assert_allclose(fit.tidy(0.1)[["conf_low", "conf_high"]], wanted)
    assert f"{wanted[-1, 1]:.4f}" in str(fit.summary(alpha=0.1, exponentiate=True, digits=4))


def test_the_limits_of_an_alpha_of_zero_start_there():
    fit = mrci.regress("y ~ x", sample("ordinal")[1], family="negative_binomial")
    low, high = fit.conf_int().loc["alpha"]
    assert low == fit.params.alpha == 0
    assert high == pytest.approx(1.96 * fit.bse.alpha, rel=0.1)


def test_a_term_is_tested_at_every_level(trial):
    fit = mrci.regress("y ~ x + factor(g)", trial, family="multinomial")
    for hypothesis, ending in (("x", ": x"), ("factor(g)", "]"), ("x, factor(g)", ("]", ": x"))):
        names = [name for name in fit.params.index if name.endswith(ending)]
        values, covariance = fit.params[names], fit.cov_params().loc[names, names]
        found = fit.wald_test(hypothesis)
        assert found.df == len(names)
        assert found.statistic == pytest.approx(values @ np.linalg.solve(covariance, values))
    assert fit.wald_test("bad: x").df == 1
    np.testing.assert_allclose(fit.t_test("x").effect, fit.params.filter(like=": x"))
    with pytest.warns(mrci.MrciWarning, match="x:arm"):
        mrci.regress("y ~ x * arm", trial, family="multinomial").wald_test("x")


@pytest.mark.parametrize("family", LEVELS)
def test_the_plots_show_the_shares_and_the_terms(family, trial):
    plt = pytest.importorskip("matplotlib.pyplot")
    fit = pickle.loads(pickle.dumps(mrci.regress("y ~ arm + x", trial, family=family)))
    means = fit.means("arm")
    widths = [[bar.get_width() for bar in level] for level in means.plot().containers]
    np.testing.assert_allclose(np.transpose(widths).ravel(), means.frame.estimate)
    assert len(fit.means("x", at={"x": [-1, 0, 1]}).plot().lines) == len(NAMES)
    assert len(fit.plot(terms="x").get_yticks()) == (1 if family == "ordinal" else 3)
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("y"), "names the response"),
        (lambda fit: fit.means(by="y"), "names the response"),
        (lambda fit: fit.means(at={"y": "sever"}), '"severe"'),
        (lambda fit: fit.predict(interval="confidence"), r"means\(at="),
        (lambda fit: fit.predict(back_transform=True), "back_transform"),
        (lambda fit: fit.tidy(exponentiate=True), "probit"),
    ],
)
def test_what_levels_cannot_give_is_refused_by_name(call, message, trial):
    with pytest.raises(MrciError, match=message):
        call(mrci.regress("y ~ x", trial, family="ordinal", link="probit"))


@pytest.mark.parametrize("family", LEVELS)
@pytest.mark.parametrize("score", ["lac", "aps"])
def test_our_own_fits_are_the_centre_of_sets(family, score):
    data, test = labelled(sample("ordinal", 3000)[1]), labelled(sample("ordinal", 5000, 2)[0])
    call = {"family": family, "propensity": "~ x + s", "alpha": 0.2, "random_state": 1}
    with pytest.raises(MrciError, match=f'"{score}"'):
        mrci.conformal("y ~ x + s", data, **call)
    sets = mrci.conformal("y ~ x + s", data, **call, score=score).predict_set(test)
    assert list(sets) == list(NAMES)
    assert sets.to_numpy()[test.index, test.y.cat.codes].mean() == pytest.approx(0.8, abs=0.04)


class LogNormalToy(Equation):
    """A normal likelihood with the logarithm of its variance; it predicts the exponential."""

    extra = ("log_variance",)

    def factors(self, y, etas):
        left, precision = y - etas[0], np.exp(-etas[1])
        score, square = left * precision, left**2 * precision / 2
        return [score, square - 0.5], [[precision, score], [score, square]]

    def fitted(self, eta):
        return np.exp(eta)


@pytest.mark.parametrize("order", [None, ["y", "x"]])
def test_a_new_equation_with_a_parameter_of_its_own_has_means(order, monkeypatch):
    chosen = LogNormalToy(), resolve_family("gaussian", None)
    monkeypatch.setattr(regression, "chosen_equation", lambda *_: chosen)
    rng = np.random.default_rng(1)
    x, s, e = rng.normal(size=(3, 3000))
    data = pd.DataFrame({"x": x, "s": s, "y": 0.3 * x + 0.3 * s + e})
    data = data.mask((rng.random((3000, 3)) < 0.2) & [True, False, True])
    fit = mrci.regress("y ~ x + s", data, order=order)
    found = fit.means().frame.iloc[0]
    assert abs(found.estimate - np.exp(0.09)) < 3 * found.std_error < 0.1
    ratio = fit.contrasts("s", "ratio", at={"s": [0, 1]}).frame.iloc[0]
    assert ratio.std_error == pytest.approx(fit.bse.s, rel=1e-3)
    assert "Other parameters" in str(fit.summary())
    assert fit.predict(data.dropna(), interval="confidence").notna().all(axis=None)


@quiet
@pytest.mark.parametrize(
    ("family", "left", "other"),
    [("ordinal", "I(y > 2)", "binomial"), ("negative_binomial", "y", "poisson")],
)
def test_a_shift_is_refused_with_a_way_out(family, left, other):
    data = sample(family.replace("_", " "))[1]
    fit = mrci.regress("y ~ x", data, family=family)
    for call in (lambda: fit.sensitivity([0, 1]), lambda: fit.assuming(delta=1)):
        with pytest.raises(MrciError, match=f'family="{other}"'):
            call()
    plain = mrci.regress(f"{left} ~ x", data, family=other)
    assert plain.assuming(delta=1).params.Intercept > plain.params.Intercept
