"""An argument means what its user would take it to mean: rows, levels, scales and codes."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mrci
from benchmarks.answers import trial
from mrci.errors import DataWarning

VISITS = {"subject": "id", "visit": "visit"}


@pytest.fixture(scope="module")
def rows():
    data, rng = trial(400, 1, "gaussian"), np.random.default_rng(1)
    return data.assign(
        g=np.array(list("abc"))[data.index % 3],
        size=np.exp(3 + 0.5 * data.x + rng.normal(0, 0.6, 400)),
        count=rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.3 * data.x))),
    )


@pytest.fixture(scope="module")
def long():
    return trial(200, 4, "gaussian", "visits")


def texts(ax):
    found = [each.get_text() for each in ax.figure.findobj(plt.Text)]
    plt.close(ax.figure)
    return "\n".join(found)


def test_a_series_says_of_an_absent_row_only_what_its_subject_or_visit_settles(long):
    seen, last = long[long.y.notna() | (long.visit == 0)], long.visit.max()
    fit = mrci.regress("y ~ 0 + factor(visit)", seen, **VISITS)
    found = fit.sensitivity(1, seen.visit != last).frame
    pd.testing.assert_frame_equal(found, fit.sensitivity(1, f"visit != {last}").frame)
    assert found.estimate.iloc[-1] == pytest.approx(fit.params.iloc[-1])
    with pytest.raises(mrci.MrciError, match="a row for each missed visit"):
        fit.sensitivity(1, (seen.visit != last) & (seen.a == 1))


def test_where_can_be_as_long_as_data_with_weights_of_zero(rows):
    data = rows.assign(w=1 * (rows.g != "a")).set_axis([7] * len(rows))
    fit = mrci.regress("y ~ a + x", data, weights="w")
    expected = fit.sensitivity(1, "a == 1").frame
    for where in (data.a == 1, list(data.a == 1), (data.a[data.w > 0] == 1).to_numpy()):
        pd.testing.assert_frame_equal(fit.sensitivity(1, where).frame, expected)
    with pytest.raises(mrci.MrciError, match="true or false for each"):
        fit.sensitivity(1, [True] * (len(data) + 1))


def test_a_shift_that_overflows_is_named_as_it_was_given(rows):
    data = rows.assign(count=rows["count"].where(rows.y.notna()))
    fit = mrci.regress("count ~ x", data, family="poisson")
    with pytest.raises(mrci.MrciError, match=r"delta = 800\."):
        fit.sensitivity([-1, 0, 800])


@pytest.mark.parametrize(
    "right",
    [
        'relevel(g, ref="c")',
        '0 + relevel(g, ref="c")',
        'C(g, Treatment("c"))',
        'factor(g, levels=c("c", "a", "b"), labels=c("x", "y", "z"))',
        'x + x:relevel(g, ref="c")',
    ],
)
def test_contrasts_are_against_the_formulas_reference(rows, right):
    fit = mrci.regress(f"s ~ {right}", rows)
    found, (a, b, c) = fit.contrasts("g").frame, fit.means("g").frame.estimate
    assert found.g.tolist() == ["a vs c", "b vs c"]
    np.testing.assert_allclose(found.estimate, [a - c, b - c])
    assert fit.contrasts("g", at={"g": ["b", "c"]}).frame.g.tolist() == ["c vs b"]


def test_contrasts_of_arms_and_of_dated_visits_have_the_coefficients_sign(long):
    data = long.assign(visit=pd.Timestamp("2020-01-01") + pd.to_timedelta(long.visit, "D"))
    formula = "y ~ relevel(factor(a), ref=1) + factor(visit)"
    fit = mrci.regress(formula, data, treatment="a ~ 1", **VISITS)
    found = [*fit.contrasts("a").frame.estimate, *fit.contrasts("visit").frame.estimate]
    np.testing.assert_allclose(found, fit.params.iloc[1:])


def test_the_plot_and_the_summary_agree_on_the_largest_weight(long):
    fit = mrci.regress("y ~ factor(visit) + a", long, treatment="a ~ 1", **VISITS)
    cells = long.loc[fit.weights.index]
    relative = fit.weights / fit.weights.groupby([cells.a, cells.visit]).transform("mean")
    assert fit.diagnostics.spread["max"] == pytest.approx(relative.max())
    assert fit.diagnostics.heaviest.index[0] == relative.idxmax()
    assert f"row {relative.idxmax()}, at {relative.max():#.3g} times" in texts(fit.plot("weights"))


def test_means_by_a_design_column_say_how_to_get_them(rows):
    with pytest.raises(mrci.MrciError, match=r"only as strata=.*Add that column to the formula"):
        mrci.regress("s ~ a", rows, strata="g").means(by="g")
    found = mrci.regress("s ~ a + g", rows, strata="g").means(by="g")
    np.testing.assert_allclose(found.frame.estimate, rows.groupby("g").s.mean())


def test_visits_arms_and_groups_match_as_text(long):
    data = long.assign(site=long.id % 2)
    options = {"treatment": "a ~ 1", "by": "site", "random_state": 1, "alpha": 0.3, **VISITS}
    fit = mrci.conformal("y ~ factor(visit) + factor(a)", data, outcome=[], **options)
    text = data.astype({"visit": str, "a": str, "site": str})
    pd.testing.assert_frame_equal(fit.predict(text), fit.predict(data))
    pd.testing.assert_frame_equal(fit.evaluate(text), fit.evaluate(data))
    with pytest.raises(mrci.MrciError, match="not among the visits"):
        fit.predict(text.assign(visit="17"))


def test_a_dispersion_is_not_shown_as_a_ratio(rows):
    fits = {"nb": smf.negativebinomial("count ~ x", rows).fit(disp=0)}
    assert f"{fits['nb'].params['alpha']:.3f}" in str(mrci.compare(fits, digits=3))
    text = str(mrci.compare(fits, exponentiate=True, digits=3))
    assert "alpha" not in text
    assert "dispersion is not a ratio" in text
    assert f"{np.exp(fits['nb'].params['x']):.3f}" in text


def test_a_null_value_beside_ratios_is_refused_with_the_one_to_write(rows):
    fit = mrci.regress("log2(size) ~ x", rows.assign(size=rows["size"].where(rows.y.notna())))
    with pytest.raises(mrci.MrciError, match='ratio of 8, leave it out and write "x = 3"'):
        fit.t_test("x = 8", exponentiate=True)
    with pytest.raises(mrci.MrciError, match='write just "x"'):
        fit.t_test("x = 1", exponentiate=True)
    for show in (fit.sensitivity(1).summary, fit.sensitivity(1).plot):
        with pytest.raises(mrci.MrciError, match="coefficient or its ratio"):
            show("x = 1", exponentiate=True)
    assert fit.t_test("x", exponentiate=True).pvalue == pytest.approx(fit.pvalues["x"])


def test_a_code_for_missing_gets_one_warning_everywhere(rows):
    coded = rows.assign(y=rows.y.fillna(-99))
    with pytest.warns(DataWarning, match="code for missing"):
        fit = mrci.regress("y ~ x", coded)
    intervals = mrci.conformal("y ~ x", rows, random_state=1)
    for call in (mrci.missingness, lambda d: mrci.missingness(d, "y ~ x"), intervals.evaluate):
        with pytest.warns(DataWarning) as caught:
            call(coded)
        assert [str(each.message) for each in caught] == fit.warnings
    text = str(mrci.compare({"one": fit, "two": fit}))
    assert text.count('"y" is -99') == 1
    assert 'one, two: "y"' in text


def with_prefit(formula, model, data, **options):
    return mrci.conformal(formula, data, predictor=mrci.prefit(model), random_state=1, **options)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("np.log(size)", "size"),
        ("size", "log(size)"),
        ("np.sqrt(size)", "size"),
        ("size", "I(size * 1000)"),
        ("np.log10(size)", "log(size)"),
    ],
)
def test_a_prefit_model_on_another_scale_gets_a_warning(rows, theirs, ours):
    model = smf.ols(f"{theirs} ~ x", rows[::2]).fit()
    with pytest.warns(DataWarning, match="another scale"):
        assert with_prefit(f"{ours} ~ x", model, rows[1::2]).warnings
    assert not with_prefit(f"{theirs} ~ x", model, rows[1::2]).warnings


def test_a_weak_or_quantile_prefit_model_gets_none(rows):
    rare = rows.assign(size=rows["size"] * (rows.index % 29 == 0))
    model = smf.ols("size ~ 1", rare.assign(size=3 * rare["size"])).fit()
    assert not with_prefit("size ~ x", model, rare).warnings
    model = smf.quantreg("size ~ x", rows[::2]).fit(q=0.97)
    assert not with_prefit("size ~ x", model, rows[1::2], side="upper").warnings


@pytest.mark.parametrize(
    "left",
    ["I(size^(1/3))", "I(size ** (1/4))", "np.power(size, 1/3)", "I((size^(1/3) - 1) / (1/3))"],
)
def test_any_root_is_undone(rows, left):
    data = rows.assign(size=rows.groupby("g")["size"].transform("first"))
    found = mrci.regress(f"{left} ~ g", data, se=None).predict(back_transform=True)
    np.testing.assert_allclose(found, data["size"])


def test_one_precise_ratio_does_not_lengthen_the_others(rows):
    fit = mrci.regress("log(size) ~ a + I(300 * x)", rows)
    ratio = np.exp(fit.params["a"])
    assert f"{ratio:.5f}  (" in texts(fit.plot(exponentiate=True))
    assert f"{ratio:.4f} (" in str(mrci.compare([fit], exponentiate=True))


@pytest.mark.parametrize(
    "left",
    [
        "log(size / before)",
        "log2(size / before * 10)",
        "I(log(size) - log(before))",
        "I(100 * log(size / before) + 3)",
        "I(log10(size / before) / 2)",
    ],
)
def test_any_logarithm_gives_the_ratio_of_geometric_means(rows, left):
    data = rows.assign(before=np.exp(4 + rows.s))
    means = np.log(data["size"] / data.before).groupby(data.a).mean()
    fit = mrci.regress(f"{left} ~ a", data)
    assert fit.tidy(exponentiate=True).estimate[1] == pytest.approx(np.exp(means[1] - means[0]))
    found = fit.contrasts("a", kind="ratio").frame.estimate.item()
    assert found == pytest.approx(np.exp(means[1] - means[0]))


@pytest.mark.parametrize("left", ["I(log(size) - s)", "I(log(size) + log2(size))", "I(-log(size))"])
def test_a_left_side_that_only_holds_a_logarithm_gives_no_ratio(rows, left):
    with pytest.raises(mrci.MrciError, match="gives no ratio"):
        mrci.regress(f"{left} ~ a", rows).tidy(exponentiate=True)


def test_a_cox_model_shows_hazard_ratios(rows):
    cox = smf.phreg("size ~ x", rows, status=rows.a).fit()
    text = str(mrci.compare({"Cox": cox}, exponentiate=True, digits=3))
    assert f"{np.exp(cox.params[0]):.3f}" in text
    assert "azard ratio" in text


@pytest.mark.parametrize(
    ("labels", "warns"),
    [
        (["Under 5", "5-9", "10-14"], True),
        (["$1,000-4,999", "$5,000-9,999", "$10,000+"], True),
        (["8th", "HS", "Coll"], True),
        (["1-4", "5-6", "7+"], False),
        (["Grade A", "Grade B", "Grade C"], False),
        (["II", "III", "IV"], False),
    ],
)
def test_positions_of_bands_that_the_alphabet_sorted_get_a_warning(rows, labels, warns):
    data = rows.assign(band=pd.Categorical(np.array(labels)[rows.index % 3]))
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        assert bool(mrci.regress("s ~ as.numeric(band)", data).warnings) == warns


def test_a_comparison_says_what_is_not_a_ratio_and_what_statsmodels_models(rows):
    fit = mrci.conformal("log(size) ~ x", rows, random_state=1)
    text = str(mrci.compare([fit], exponentiate=True, digits=3))
    assert f"(std. error {fit.q_mr_se:.3f})" in text
    assert "intervals' figures are not ratios" in text
    data = rows.assign(arm=np.where(rows.a, "yes", "no"))
    theirs = smf.glm("arm ~ x", data, family=sm.families.Binomial()).fit()
    assert "models the chance of arm[no]" in str(mrci.compare([theirs]))
