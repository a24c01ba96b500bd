"""Ratios, tests of linear functions, and limits for fitted values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import mrci
from benchmarks.answers import trial


@pytest.fixture(scope="module")
def data():
    data = trial(600, 1, "binomial")
    return data.assign(size=np.exp(data.s / 2), g=np.array(list("abc"))[data.index % 3])


def test_t_test_and_confidence_limits_equal_statsmodels(data):
    fit, theirs = mrci.regress("s ~ x + g", data), smf.ols("s ~ g + x", data).fit(cov_type="HC3")
    hypothesis = "g[T.b] - g[T.c] = 0, 2 * x = 1"
    ours, expected = fit.t_test(hypothesis), theirs.t_test(hypothesis)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        np.testing.assert_allclose(getattr(ours, name), getattr(expected, name))
    np.testing.assert_allclose(ours.conf_int(0.1), expected.conf_int(0.1))
    assert ours.frame.term.tolist() == ["g[T.b] - g[T.c]", "2 x = 1"]
    limits = theirs.get_prediction(data).summary_frame(0.2)[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    np.testing.assert_allclose(fit.predict(data, interval="confidence", alpha=0.2), limits)
    np.testing.assert_allclose(fit.resid, theirs.resid)
    np.testing.assert_allclose(fit.fittedvalues, theirs.fittedvalues)


@pytest.mark.parametrize("options", [{"cluster": "cluster"}, {"se": "bootstrap", "n_boot": 10}])
def test_one_coefficient_has_the_same_limits_however_it_is_asked_for(data, options):
    fit = mrci.regress("y ~ a + x", data, family="binomial", random_state=1, n_jobs=1, **options)
    pd.testing.assert_frame_equal(
        fit.t_test(np.eye(3), exponentiate=True).frame, fit.tidy(exponentiate=True)
    )
    found = fit.predict({"a": [0, 0], "x": [0, np.nan]}, interval="confidence")
    np.testing.assert_allclose(found.iloc[0, 1:], 1 / (1 + np.exp(-fit.conf_int().iloc[0])))
    assert found.iloc[1].isna().all()
    assert fit.resid.isna().equals(data.y.isna())


@pytest.mark.parametrize(
    ("left", "options", "heading", "base"),
    [
        ("y", {"family": "binomial"}, "Odds ratio", np.e),
        ("y", {"family": "binomial", "link": "log"}, "Risk ratio", np.e),
        ("y", {"family": "poisson"}, "Rate ratio", np.e),
        ("size", {"family": "gamma"}, "Ratio of means", np.e),
        ("np.log(size)", {}, "Ratio of geometric means", np.e),
        ("log10(size + 1)", {"quantile": 0.5}, "Ratio of quantiles", 10),
    ],
)
def test_ratios_are_named(data, left, options, heading, base):
    fit = mrci.regress(f"{left} ~ a", data, **options)
    raised, plain, columns = (
        fit.tidy(exponentiate=True),
        fit.tidy(),
        ["estimate", "conf_low", "conf_high"],
    )
    np.testing.assert_allclose(raised[columns], base ** plain[columns])
    assert raised.p_value.equals(plain.p_value)
    assert heading in str(fit.summary(exponentiate=True))


@pytest.mark.parametrize(
    ("left", "options"),
    [("size", {}), ("sqrt(size)", {}), ("y", {"family": "binomial", "link": "probit"})],
)
def test_what_is_no_ratio_is_not_exponentiated(data, left, options):
    fit = mrci.regress(f"{left} ~ a", data, **options)
    with pytest.raises(mrci.MrciError, match="gives no ratio"):
        fit.tidy(exponentiate=True)
    assert fit.contrasts("a", kind="ratio").frame.estimate.item() > 0


STEPS = [
    "log({} + 9)",
    "np.log1p({})",
    "sqrt({})",
    "log({} + 1, 3)",
    "I({} / 4)",
    "I(2 * {})",
    "I({}^0.25)",
]


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=3))
def test_back_transform_undoes_the_left_side(steps):
    left, data = "y", {"y": [0.5, 0.5, 0.5, 3, 3, 3], "g": list("aaabbb")}
    for step in steps:
        left = step.format(left)
    found = mrci.regress(f"{left} ~ g", data, se=None).predict(back_transform=True)
    np.testing.assert_allclose(found, data["y"], rtol=1e-7)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("size", {"back_transform": True}, "in its units already"),
        ("I(1 / size)", {"back_transform": True}, "cannot undo"),
        ("log(size / exp(x))", {"back_transform": True}, "cannot undo"),
        ("size", {"interval": "prediction"}, "mrci.conformal"),
        ("size", {"interval": "conf"}, "'confidence'"),
        ("size", {"alpha": 0.1}, "Pass that too"),
    ],
)
def test_bad_arguments_of_predict(data, left, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.regress(f"{left} ~ a", data).predict(**options)


def test_no_degrees_of_freedom_give_no_limits(data):
    with pytest.warns(mrci.StandardErrorWarning, match="no degrees"):
        fit = mrci.regress("s ~ x + w + a", data, cluster="g", se="linearized")
    assert fit.predict(interval="confidence").lower.isna().all()
    assert fit.means("a").frame.conf_low.isna().all()
