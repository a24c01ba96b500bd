import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression

import mrci
from benchmarks import designs
from mrci.outcomes import joint_law, joint_nodes
from tests.fitting import estimators

pytestmark = pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")


def several(n, seed):
    """x, b and y all have gaps, which depend on s. y = 1 + x + b + 2 s + noise, with E s = 0."""
    rng = np.random.default_rng(seed)
    s, x = rng.normal(size=(2, n))
    b = rng.random(n) < special.expit(x)
    data = pd.DataFrame({"x": x, "b": b * 1.0, "y": 1 + x + b + 2 * s + rng.normal(size=n)})
    lost = rng.random(n) < special.expit(-1 + s)
    return data.mask(lost[:, None] & (rng.integers(3, size=n)[:, None] == np.arange(3))).assign(s=s)


def test_the_moments_are_the_closed_form_of_a_gaussian_covariate():
    data = designs.missing_covariate(300, 1)
    fit = mrci.regress("y ~ x", data, outcome="x ~ y + z")
    model, seen = smf.ols("x ~ y + z", data).fit(), data.x.notna()
    mean = model.predict(data)
    first, second = data.x.where(seen, mean), (data.x**2).where(seen, mean**2 + model.scale)
    a, b = np.linalg.solve(
        [[300, first.sum()], [first.sum(), second.sum()]], [data.y.sum(), first @ data.y]
    )
    moments = np.column_stack(
        [data.y - a - b * mean, (data.y - a) * mean - b * (mean**2 + model.scale)]
    )
    np.testing.assert_allclose(fit.weights @ moments[seen], moments.mean(axis=0), atol=1e-9)
    assert fit.diagnostics.rank == 2


@pytest.mark.parametrize(
    "links",
    [
        ("x ~ s", "b ~ x + s", "y ~ x + b + s"),
        ("x ~ s", "b ~ x + s", "~ x + b + s"),
        ("y ~ s", "b ~ y + s", "x ~ y + b + s"),
    ],
)
def test_a_chain_covers_several_covariates_and_the_response(links):
    data = several(3000, 1)
    naive = mrci.regress("y ~ x + b", data, propensity=[], outcome=[])
    fit = mrci.regress("y ~ x + b", data, outcome=mrci.chain(*links))
    assert np.abs((naive.params - 1) / naive.bse).max() > 5
    assert np.abs((fit.params - 1) / fit.bse).max() < 3
    assert sorted(fit.outcome_models) == ["outcome 1: b", "outcome 1: x", "outcome 1: y"]
    assert 'incomplete columns: "x", "b" and "y"' in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("formula", "links"),
    [
        ("y ~ x_ + z", [mrci.glm("x_ ~ y + s", scale="~ z")]),
        ("y ~ x_ + a_ + z", ["x_ ~ y + s", "a_ ~ x_ + s"]),
        ("y_ ~ x_ + g_", ["g_ ~ s", "x_ ~ g_ + z", "y_ ~ x_ + g_ + s"]),
        ("y_ ~ x_ + a_", ["x_ ~ s", "y_ ~ x_ + z", "a_ ~ y_ + x_"]),
    ],
)
def test_normal_noise_in_closed_form_agrees_with_nodes(formula, links, monkeypatch):
    def fit():
        return mrci.regress(formula, data, propensity="~ s", outcome=mrci.chain(*links))

    data = estimators.table(1, 900)
    with monkeypatch.context() as patch:
        patch.setattr(joint_law, "is_linear_in", lambda *arguments: False)
        nodes = fit()
    monkeypatch.setattr(joint_nodes, "special", None)  # No node can be placed now.
    np.testing.assert_allclose(fit().tidy().iloc[:, 1:3], nodes.tidy().iloc[:, 1:3], rtol=1e-7)


def test_terms_are_rebuilt_at_each_node():
    rng = np.random.default_rng(1)
    s, z = rng.normal(size=(2, 6000))
    x = rng.gamma(4, np.exp(0.4 * s) / 4)
    full = pd.DataFrame(
        {"x": x, "z": z, "s": s, "y": np.log(x) + x * z + 2 * s + rng.normal(size=6000)}
    )
    data, formula = (
        full.mask(
            (rng.random(6000) < special.expit(s - 1))[:, None] & full.columns.isin(["x", "y"])
        ),
        "y ~ log(x) + x:z",
    )
    chain = mrci.chain(mrci.glm("x ~ s", family="gamma"), "y ~ log(x) + x:z + s")
    truth, naive = (mrci.regress(formula, d, outcome=[]) for d in (full, data))
    fit = mrci.regress(formula, data, outcome=chain)
    assert np.abs((fit.params - truth.params) / fit.bse).max() < 2
    assert np.abs((naive.params - truth.params) / naive.bse).max() > 8
    with pytest.raises(
        mrci.MrciError, match=r'(?s)Outcome model 1 \("x ~ s"\).*family="gamma".*log\(x\)'
    ):
        mrci.regress(formula, data, outcome=mrci.chain("x ~ s", "y ~ x + s"))


def test_the_joint_defaults_use_the_observed_columns_and_chain_in_formula_order():
    data = several(500, 1).assign(y=lambda d: d.y.fillna(0))
    default = mrci.regress("y ~ b + s + x", data, order="joint")
    written = mrci.regress(
        "y ~ b + s + x",
        data,
        propensity="~ y + s",
        outcome=mrci.chain("b ~ y + s", "x ~ y + s + b"),
    )
    dotted = mrci.regress("y ~ .", data, propensity="~ .", outcome=mrci.chain("b ~ .", "x ~ ."))
    pd.testing.assert_series_equal(default.params, written.params)
    pd.testing.assert_series_equal(default.params, dotted.params[default.params.index])


def test_a_factor_is_multinomial_however_it_is_coded():
    data = designs.missing_factor(600, 1)
    coded = data.assign(g=data.g.map({"a": 10, "b": 20, "c": 40}).astype(float))
    labels, numbers = mrci.regress("y ~ g + z", data), mrci.regress("y ~ factor(g) + z", coded)
    np.testing.assert_allclose(labels.params, numbers.params)
    expected = smf.mnlogit("k ~ y + z", coded.assign(k=coded.g.rank(method="dense"))).fit(
        disp=False
    )
    np.testing.assert_allclose(
        labels.outcome_models["outcome 1"].params, expected.params, rtol=1e-6
    )


def test_a_two_valued_number_keeps_its_values():
    data = several(600, 1).dropna(subset=["x", "y"])
    plain, shifted = (mrci.regress("y ~ x + b", d) for d in (data, data.assign(b=2 * data.b + 1)))
    assert plain.params["b"] == pytest.approx(2 * shifted.params["b"])


@pytest.mark.parametrize(
    ("name", "learner"),
    [
        ("missing covariate", mrci.learner(LinearRegression(), "x ~ y + z")),
        ("missing factor", mrci.learner(LogisticRegression(), "g ~ y + z")),
    ],
)
def test_learners_and_draws_agree_with_the_glm(name, learner):
    design = designs.DESIGNS[name]
    data = design.generate(2000, 1)
    exact = mrci.regress(design.formula, data, outcome=design.outcome[0])
    for options in ({"outcome": learner}, {"outcome": design.outcome[0], "draws": 200}):
        fit = mrci.regress(design.formula, data, se=None, random_state=1, **options)
        assert np.abs((fit.params - exact.params) / exact.bse).max() < 0.5


def test_a_quantile_regression_with_a_missing_covariate():
    data = designs.missing_covariate(3000, 1)
    naive, fit = (
        mrci.regress("y ~ x + z", data, quantile=0.5, se=None, outcome=o) for o in ([], "x ~ y + z")
    )
    assert abs(naive.params.iloc[0] - 1) > 0.3
    np.testing.assert_allclose(fit.params, [1, 1, 0.5], atol=0.15)


def test_working_in_blocks_changes_nothing(monkeypatch):
    data = designs.missing_covariate(300, 1)
    whole = mrci.conformal("y ~ x * z", data, score="scaled", random_state=1)
    monkeypatch.setattr(joint_nodes, "_BLOCK", 1000)
    monkeypatch.setattr(joint_nodes, "_KEPT", 0)
    blocked = mrci.conformal("y ~ x * z", data, score="scaled", random_state=1)
    np.testing.assert_allclose(blocked.weights, whole.weights)
    np.testing.assert_allclose(blocked.regression.bse, whole.regression.bse, rtol=1e-6)
    assert "once their covariates are measured" in " ".join(str(whole).split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": mrci.chain("b ~ x + s", "x ~ s", "y ~ x")}, r'"b ~ x \+ s".*Change the order'),
        ({"outcome": mrci.chain("x ~ y", "b ~ s", "y ~ s")}, "Change the order"),
        ({"outcome": "x ~ s", "missing": "raise"}, 'leaves out "b" and "y"'),
        ({"outcome": mrci.chain("x ~ s", "x ~ s")}, "twice"),
        ({"outcome": "log(x) ~ s"}, "without a transform"),
        ({"propensity": "~ x + s", "missing": "raise"}, r'(?s)uses "x".*missing="weight"'),
        ({"missing": "raise"}, 'missing="drop"'),
    ],
)
def test_models_that_do_not_fit_the_gaps_are_explained(arguments, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.conformal("y ~ x + b", several(200, 1), **arguments)


def test_a_collinear_term_in_a_later_link_is_reported():
    chain = mrci.chain("x ~ s", "b ~ x + I(2 * x)", "y ~ x + b + s")
    with pytest.warns(mrci.NotEstimableWarning, match=r"I\(2 \* x\)"):
        mrci.regress("y ~ x + b", several(500, 1), outcome=chain, se=None)
