import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mrci

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(400, 2)), columns=["x", "z"])
    y = frame.x + rng.logistic(size=400)
    grade = pd.cut(y, [-99, -1, 1, 99], labels=["low", "mid", "high"])
    return frame.assign(y=y, b=1 * (y > 0), grade=grade, g=rng.choice(["u", "v"], 400))


def rows(table):
    return {row[0]: list(row[1:]) for row in table.blocks[0].rows}


def with_limits(*logs):
    return "{:.3f} ({:.3f}, {:.3f})".format(*np.exp(logs))


@pytest.mark.parametrize("show", ["se", "limits", "p"])
@pytest.mark.parametrize("lasso_share", [0, 1])
def test_a_penalised_fit_shows_its_estimates_alone(data, show, lasso_share):
    fit = smf.ols("y ~ x + z", data).fit_regularized(alpha=0.2, L1_wt=lasso_share)
    table = mrci.compare([fit], show=show, digits=3)
    assert rows(table)["x"] == [f"{np.asarray(fit.params)[1]:.3f}"]
    assert rows(table)["Rows used"] == ["400"]
    assert "no standard errors" in str(table)


def test_errors_after_a_penalty_come_with_a_caveat_and_none_for_a_dropped_term(data):
    refit = smf.ols("y ~ x + z", data).fit_regularized(alpha=0.4, refit=True)
    logit = smf.logit("b ~ x + z", data).fit_regularized(alpha=30, disp=0)
    table = mrci.compare([refit, logit], show="limits", digits=2)
    assert rows(table)["z"] == ["0.00", "0.00"]
    assert str(table).count("do not allow for the penalty") == 2


def test_a_multinomial_logit_has_a_row_for_each_term_and_outcome(data):
    fit = sm.MNLogit(data.grade, sm.add_constant(data[["x", "z"]])).fit(disp=0)
    found = rows(mrci.compare([fit], exponentiate=True, digits=3))
    for k, level in enumerate(["mid", "high"]):
        for term in "xz":
            estimate, margin = fit.params.at[term, k], 1.959964 * fit.bse.at[term, k]
            expected = with_limits(estimate, estimate - margin, estimate + margin)
            assert found[f"{term} ({level} vs low)"] == [expected]
    assert not any("Intercept" in name for name in found)
    picked = mrci.compare([fit], terms="z").plot().get_yticklabels()
    assert [label.get_text() for label in picked] == ["z (mid vs low)", "z (high vs low)"]


def test_an_ordered_logit_has_odds_ratios_and_an_ordered_probit_has_none(data):
    logit, probit = (
        OrderedModel(data.grade, data[["x"]], distr=name).fit(method="bfgs", disp=0)
        for name in ("logit", "probit")
    )
    table = mrci.compare([logit], exponentiate=True, digits=3)
    assert rows(table)["x"] == [with_limits(logit.params["x"], *logit.conf_int().loc["x"])]
    assert "low/mid" not in rows(table)
    assert "thresholds are left out" in str(table)
    with pytest.raises(mrci.MrciError, match="gives no ratio"):
        mrci.compare([probit], exponentiate=True)
    assert rows(mrci.compare([probit], digits=3))["x"] == [f"{probit.params['x']:.3f}"]


def test_the_plot_draws_each_results_estimates_and_limits_on_shared_rows(data):
    ours = mrci.regress("b ~ x + factor(g)", data, family="binomial")
    theirs = smf.logit("b ~ C(g)", data).fit(disp=0)
    table = mrci.compare({"A": ours, "B": theirs}, exponentiate=True, alpha=0.1)
    ax = pickle.loads(pickle.dumps(table)).plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert sorted(labels) == ["factor(g)[T.v]", "x"]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio")
    a, b = (next(line for line in ax.lines if line.get_label() == name) for name in "AB")
    assert a.get_xdata() == pytest.approx(np.exp(ours.params[labels]).tolist())
    assert labels[round(b.get_ydata()[0])] == "factor(g)[T.v]"
    limits = ax.collections[1].get_segments()[0][:, 0]
    assert limits == pytest.approx(np.exp(theirs.conf_int(0.1).iloc[1]).tolist())


def test_one_effect_gets_a_row_for_each_analysis(data):
    fits = {"Crude": mrci.regress("y ~ g", data), "Adjusted": mrci.regress("y ~ g + x", data)}
    ax = mrci.compare({name: fit.contrasts("g") for name, fit in fits.items()}).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    assert ax.get_xlabel() == "Difference: g = v vs u"


def test_ratios_and_differences_do_not_share_an_axis(data):
    fit = mrci.regress("b ~ g", data, family="binomial")
    table = mrci.compare({"RR": fit.contrasts("g", "ratio"), "RD": fit.contrasts("g")})
    with pytest.raises(mrci.MrciError, match='ratios of "RR" and the figures of "RD"'):
        table.plot()


def test_adjusted_and_one_sided_contrasts_say_so(data):
    fit = mrci.regress("x ~ grade", data)
    results = {
        "plain": fit.contrasts("grade"),
        "family": fit.contrasts("grade", adjust="holm"),
        "sided": fit.contrasts("grade", alternative="greater"),
    }
    text = " ".join(mrci.compare(results, show="p").as_text().split())
    assert "family: The p-values are Holm's, and the limits Bonferroni's, over all 2" in text
    assert "sided: The tests and the 95% limits are one-sided" in text
    assert "plain:" not in text


def test_a_format_asked_of_a_result_points_to_its_summary(data):
    fit = mrci.regress("y ~ g", data)
    for result in (fit, fit.means("g"), mrci.conformal("y ~ x", data, random_state=1)):
        with pytest.raises(AttributeError, match=r"\.summary\(\)\.as_docx"):
            result.as_docx("table.docx")
        assert callable(result.summary().as_docx)
        assert not hasattr(result, "as_pdf")
