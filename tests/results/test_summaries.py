"""The printed tables. Set MRCI_WRITE_SNAPSHOTS=1 to store new ones, then read the difference."""

import html
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mrci
from benchmarks.answers import trial
from mrci.report import format_p

RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
SNAPSHOTS = Path(__file__).with_name("snapshots")
FORMS = {"txt": "as_text", "html": "as_html", "tex": "as_latex", "md": "as_markdown"}


@pytest.fixture(scope="module")
def summaries(_aux):
    regression = mrci.regress("y ~ x + z", _aux, **RIGHT)
    interval = mrci.conformal("y ~ x + z", _aux, random_state=1, **RIGHT)
    naive = mrci.regress("y ~ x", _aux, propensity=[], outcome=[])
    return {
        "regression": regression.summary(),
        "conformal": interval.summary(),
        "diagnostics": interval.diagnostics.summary(),
        "comparison": mrci.compare(
            {"Complete cases": naive, "MR": regression, "Interval": interval}
        ),
    }


@pytest.mark.parametrize("suffix", FORMS)
@pytest.mark.parametrize("name", ["regression", "conformal", "diagnostics", "comparison"])
def test_snapshot(summaries, name, suffix):
    drawn, path = getattr(summaries[name], FORMS[suffix])() + "\n", SNAPSHOTS / f"{name}.{suffix}"
    if os.environ.get("MRCI_WRITE_SNAPSHOTS"):
        path.write_text(drawn, encoding="utf-8")
    assert drawn == path.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_text_fits_100_columns_and_small_numbers_keep_their_digits(aux):
    long = "a_very_long_name_" * 8
    data = aux.assign(**{long: aux.z * 1e9})
    fit = mrci.conformal(f"y ~ x * {long}", data, by="s", random_state=1)
    for summary in (
        fit.summary(),
        fit.diagnostics.summary(),
        mrci.compare(dict.fromkeys("abcdefgh", fit)),
    ):
        assert max(map(len, summary.as_text().splitlines())) <= 100
    assert f"{fit.beta_mr[long]:.3e}" in str(fit.summary())


def test_levels_stay_text_in_every_format(aux):
    levels = ["a|b", "<b>", "50%_&", "[x]", "007"]
    data = aux.assign(g=np.array(levels)[aux.index % 5])
    summary = mrci.conformal("y_full ~ 0 + g", data, by="g", random_state=1).summary()
    assert all(f"g[{level}]" in summary.as_text() for level in levels)
    assert all(f"g[{level}]" in html.unescape(summary.as_html()) for level in levels)
    assert "g[<b>]" not in summary.as_html()
    assert r"50\%\_\&" in summary.as_latex()
    assert r"a\|b" in summary.as_markdown()


def test_compare_refuses_what_is_not_a_result():
    with pytest.raises(mrci.MrciError, match='"mine" is a int'):
        mrci.compare({"mine": 3})


def cells(summary, title):
    grid = next(block for block in summary.blocks if block.title.startswith(title))
    return {row[0]: dict(zip(grid.header, row, strict=True)) for row in grid.rows}


def test_digits_and_alpha_set_the_table(aux):
    fit = mrci.regress("y ~ x + z", aux, **RIGHT)
    row = cells(fit.summary(digits=2, alpha=0.1), "Coefficients")["x"]
    expected = [
        f"{value:.2f}" for value in (fit.params["x"], fit.bse["x"], *fit.conf_int(0.1).loc["x"])
    ]
    assert [row[name] for name in ("Estimate", "Std. error", "5%", "95%")] == expected
    with pytest.raises(mrci.MrciError, match="decimal places"):
        fit.summary(digits=-1)
    wide, narrow = (mrci.conformal("y ~ x", aux, alpha=a, random_state=1) for a in (0.1, 0.2))
    row = cells(wide.summary(alpha=0.2, digits=1), "80% interval")["all"]
    assert row["Half-width (q_MR)"] == f"{narrow.q_mr:.1f}"


def test_only_a_weighted_fit_is_called_beta_mr(aux):
    for function in (mrci.regress, mrci.conformal):
        assert "beta_MR" in str(function("y ~ x", aux, random_state=1, **RIGHT).summary())
        assert "beta_MR" not in str(
            function("y ~ x", aux, propensity=[], outcome=[], random_state=1).summary()
        )


@pytest.mark.parametrize(
    ("design", "options", "said"),
    [
        (
            "visits",
            {"subject": "id", "visit": "visit"},
            ["Retention", "+ y[0]", "t, on Satterthwaite"],
        ),
        (
            "treatment",
            {"treatment": "a ~ s"},
            ["Estimand", "Nothing unmeasured confounds", "a = 1"],
        ),
        ("response", {"cluster": "cluster"}, ["cluster (60 clusters)", "Design effect"]),
        (
            "response and covariate",
            {"order": "auto"},
            ['Whether "y" is missing', 'Whether "x" is missing'],
        ),
    ],
)
def test_summaries_say_what_the_design_was(design, options, said):
    data = trial(600, 1, "gaussian", design)
    for function in (mrci.regress, mrci.conformal):
        text = str(function("y ~ a + x", data, random_state=1, **options).summary())
        assert [words for words in said if words not in text] == []


@pytest.mark.parametrize("show", ["se", "limits", "p"])
def test_compare_sets_statsmodels_beside_ours(show):
    data = trial(600, 1, "binomial").rename(columns={"w": "a w"})
    ours = mrci.regress("y ~ factor(a) * x + `a w`", data, family="binomial", outcome="~ a + s")
    theirs = smf.logit("y ~ x * C(a) + Q('a w')", data).fit(disp=0)
    grid = mrci.compare({"MR": ours, "CC": theirs}, show=show, exponentiate=True, digits=2).blocks[
        0
    ]
    assert grid.rules[0] == 4 * (1 if show == "limits" else 2)
    at, (low, high) = grid.column(0).index("x"), np.exp(theirs.conf_int().loc["x"])
    beside = {
        "se": f"({theirs.bse['x']:.2f})",
        "limits": f"({low:.2f}, {high:.2f})",
        "p": format_p(theirs.pvalues["x"]).join("()"),
    }
    assert " ".join(grid.column(2)[at:]).startswith(
        f"{np.exp(theirs.params['x']):.2f} {beside[show]}"
    )
    assert grid.column(1)[at].startswith(f"{np.exp(ours.params['x']):.2f}")


def test_compare_takes_other_statsmodels_results_and_baselines(aux):
    cases = aux.dropna().assign(g=lambda d: d.index % 20)
    plain = sm.OLS(cases.y.to_numpy(), sm.add_constant(cases[["x"]].to_numpy())).fit()
    mixed = smf.mixedlm("I(y + g) ~ x", cases, groups="g").fit()
    baseline = mrci.study.wccqr("y ~ x", aux, random_state=1)
    rows = cells(mrci.compare([plain, mixed, baseline], digits=3), "Comparison")
    assert rows["Intercept"]["(1)"] == f"{plain.params[0]:.3f}"
    assert rows["x"]["(2)"] == f"{mixed.params['x']:.3f}"
    assert "g Var" not in rows
    assert rows["Mean length"]["(3)"] == f"{baseline.predict().eval('upper - lower').mean():.3f}"
    with pytest.raises(mrci.MrciError, match=r'no ratio for "\(1\)"'):
        mrci.compare([plain], exponentiate=True)
    with pytest.raises(mrci.MrciError, match=r"fit\(\)"):
        mrci.compare([plain.model])


def test_answers_print_in_every_format_and_draw():
    data = trial(300, 1, "binomial", "visits").assign(a=lambda d: d.a.map({0: "5%_&", 1: "x<b>"}))
    fit = mrci.regress("y ~ a * visit", data, family="binomial", subject="id", visit="visit")
    for answer in (
        fit.means("a", by="visit"),
        fit.contrasts("a", "ratio"),
        fit.sensitivity([0, 1], 'a == "x<b>"'),
        fit.t_test("a"),
    ):
        summary = answer.summary(digits=2)
        assert "<b>" in summary.as_text()
        assert "<b>" not in summary.as_html()
        assert r"\textless{}b" in summary.as_latex()
        assert r"\<b" in summary.as_markdown()
        ax = answer.plot()
        assert ax.has_data()
        plt.close(ax.figure)


def test_compare_picks_terms_and_takes_contrasts():
    data = trial(300, 1, "binomial")
    fits = [
        mrci.regress("y ~ a + x", data, family="binomial", propensity=own, outcome=own)
        for own in ({"mine": "~ a + s"}, [])
    ]
    assert list(cells(fits[0].summary(), "Working")) == ["propensity: mine", "outcome: mine"]
    assert not {"Intercept", "x"} & set(cells(mrci.compare(fits, terms="a"), "Comparison"))
    ratios = [fit.contrasts("a", "ratio") for fit in fits]
    row, frame = cells(mrci.compare(ratios, digits=2), "Comparison")["a = 1 vs 0"], ratios[1].frame
    assert row["(2)"] == "{estimate:.2f} ({conf_low:.2f}, {conf_high:.2f})".format(**frame.iloc[0])
    with pytest.raises(mrci.MrciError, match="same alpha"):
        mrci.compare(ratios, alpha=0.1)
