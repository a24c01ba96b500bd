"""The sandwich against the jackknife, and the bootstrap."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import mrci
from benchmarks import designs

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize(
    ("name", "right"),
    [("linear", "propensity"), ("linear", "outcome"), ("logistic", "outcome")],
)
def test_the_sandwich_agrees_with_the_jackknife(name, right):
    design, n = designs.DESIGNS[name], 400
    data, models = design.generate(n, 2), design.models(right)
    left_out = [
        mrci.regress(design.formula, data.drop(k), se=None, **models).params for k in range(n)
    ]
    jackknife = np.std(left_out, axis=0) * np.sqrt(n - 1)
    np.testing.assert_allclose(
        mrci.regress(design.formula, data, **models).bse, jackknife, rtol=0.07
    )


def test_the_bootstrap_agrees_with_the_sandwich(aux):
    boot = mrci.regress("y ~ x + z", aux, se="bootstrap", random_state=1, progress=False, **RIGHT)
    np.testing.assert_allclose(boot.bse, mrci.regress("y ~ x + z", aux, **RIGHT).bse, rtol=0.1)
    np.testing.assert_allclose(boot.cov_params(), boot.bootstrap_params.cov())


def test_a_replicate_is_the_whole_analysis_of_its_resample(aux):
    """So warm starts, shared designs and skipping a redundant model change nothing."""
    models = {"propensity": "~ x + s", "outcome": ["~ x + z", "~ x * z"], "family": "binomial"}
    fit = mrci.regress("I(y > 2) ~ x + z", aux, se="bootstrap", n_boot=3, random_state=5, **models)
    for number, replicate in fit.bootstrap_params.iterrows():
        rows = fit._problem.options.seeds.stream("bootstrap", number).integers(800, size=800)
        np.testing.assert_allclose(
            replicate, mrci.regress("I(y > 2) ~ x + z", aux.iloc[rows], **models).params
        )


def test_the_result_is_the_same_for_any_number_of_workers():
    data, options = (
        designs.missing_covariate(200, 1),
        {"se": "bootstrap", "n_boot": 8, "random_state": 3},
    )
    one, two = (mrci.regress("y ~ ns(x, 2) + z", data, n_jobs=k, **options) for k in (1, 2))
    np.testing.assert_allclose(one.bootstrap_params, two.bootstrap_params, rtol=1e-10)


def test_a_drawn_seed_is_printed_and_repeats_the_fit(aux):
    fit = mrci.regress("y ~ x", aux, se="bootstrap", n_boot=10)
    assert f"random_state={fit.seed}" in str(fit.summary())
    assert fit.bse.equals(
        mrci.regress("y ~ x", aux, se="bootstrap", n_boot=10, random_state=fit.seed).bse
    )
    assert mrci.regress("y ~ x", aux).seed is None


def test_failed_replicates_are_counted(aux):
    extreme = aux.y.notna() & (aux.y.notna().cumsum() == 1) | (
        aux.y.isna() & (aux.y.isna().cumsum() <= 3)
    )
    with pytest.warns(
        mrci.StandardErrorWarning, match=r"\d+ of the bootstrap's 40 replicates failed"
    ):
        fit = mrci.regress(
            "y ~ x",
            aux.assign(rare=extreme),
            balance="~ rare",
            on_infeasible="raise",
            se="bootstrap",
            n_boot=40,
            random_state=1,
        )
    assert f"({40 - len(fit.bootstrap_params)} failed)" in str(fit.summary())


def test_a_resample_that_loses_a_level_is_reported(aux):
    data = aux.assign(g=np.where(aux.index.isin(aux.y.dropna().index[:2]), "rare", "common"))
    with pytest.warns(mrci.StandardErrorWarning, match=r"could not estimate \"g\[T.rare\]\""):
        fit = mrci.regress("y ~ x + g", data, se="bootstrap", n_boot=60, random_state=1)
    assert fit.bse.notna().all()


@pytest.mark.parametrize("se", ["sandwich", "bootstrap"])
def test_a_level_with_one_row_has_no_standard_error_and_spares_the_others(aux, se):
    data = aux.assign(g=np.where(aux.index == aux.y.first_valid_index(), "rare", "common"))
    with pytest.warns(mrci.StandardErrorWarning, match="single row"):
        fit = mrci.regress("y ~ x + g", data, se=se, n_boot=30, random_state=1)
    assert fit.params.notna().all()
    assert list(fit.bse.isna()) == [False, False, True]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"outcome": mrci.learner(LinearRegression(), "~ x + s")}, "learner"),
        ({"outcome": "~ x + s", "draws": 5}, "draws"),
        ({"outcome": mrci.glm("~ x + s", errors="empirical"), "quantile": 0.5}, "jumps"),
        ({"quantile": 0.99}, "too few rows"),
    ],
)
def test_auto_takes_the_bootstrap_where_the_sandwich_is_not_available(aux, arguments, reason):
    fit = mrci.regress("y ~ x", aux, n_boot=5, **arguments)
    assert fit.se_method == "bootstrap"
    assert reason in str(fit.summary())
    with pytest.raises(mrci.MrciError, match=reason):
        mrci.regress("y ~ x", aux, se="sandwich", **arguments)


def test_conformal_runs_a_bootstrap_only_when_asked(aux):
    fit = mrci.conformal("y ~ x", aux, outcome="~ x + s", draws=5, n_boot=10, random_state=1)
    assert "regression.summary()" in " ".join(str(fit.summary()).split())
    assert fit.regression._inference.is_waiting
    assert fit.regression.bse.notna().all()


def test_progress_is_shown_on_request(aux, capsys):
    mrci.regress("y ~ x", aux, se="bootstrap", n_boot=5, progress=False)
    assert capsys.readouterr().err == ""
    mrci.regress("y ~ x", aux, se="bootstrap", n_boot=5, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_ctrl_c_stops_the_bootstrap(aux):
    class Interrupted(LinearRegression):
        calls = 0

        def fit(self, x, y):
            Interrupted.calls += 1
            if Interrupted.calls > 12:
                raise KeyboardInterrupt
            return super().fit(x, y)

    with pytest.raises(KeyboardInterrupt):
        mrci.regress("y ~ x", aux, outcome=mrci.learner(Interrupted(), "~ x + s"))
    assert Interrupted.calls == 13


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize(
    ("term", "method"),
    [
        ("I(x > 1)", "bootstrap"),
        ("cut(x, c(-Inf, 0, 1, Inf))", "bootstrap"),
        ("I(z * x * (x > 1))", "bootstrap"),
        ("floor(x)", "bootstrap"),
        ("pmax(x, 0) + I(z > 0)", "sandwich"),
        ("ns(x, 4) + exp(x)", "sandwich"),
    ],
)
def test_a_step_in_an_incomplete_covariate_needs_the_bootstrap(term, method):
    fit = mrci.regress(
        f"y ~ {term}", designs.missing_covariate(1000, 1), propensity=[], outcome="x ~ y", n_boot=3
    )
    assert fit.se_method == method


@pytest.mark.parametrize(
    ("formula", "level", "message"),
    [("round(y / 9) ~ 1", 0.5, "on a tie"), ("y ~ 1", 0.9999, "lie beyond")],
)
def test_a_tied_or_extreme_quantile_warns_about_its_standard_error(aux, formula, level, message):
    with pytest.warns(mrci.StandardErrorWarning) as caught:
        mrci.regress(formula, aux, quantile=level, propensity="~ s", n_boot=20, random_state=1)
    assert message in str(caught[0].message)


def test_a_collinear_terms_replicates_are_nan(aux):
    with pytest.warns(mrci.NotEstimableWarning):
        fit = mrci.regress("y ~ x + I(2 * x)", aux, se="bootstrap", n_boot=5, **RIGHT)
    assert fit.bootstrap_params.isna().sum().tolist() == [0, 0, 5]
