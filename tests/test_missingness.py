import os
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mrci
from benchmarks import answers

plt = pytest.importorskip("matplotlib.pyplot")

FORMS = ["as_text", "as_html", "as_latex", "as_markdown"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def raw():
    """The mean of y is 0, and the columns are named for what they predict."""
    rng, n = np.random.default_rng(1), 3000
    names = ["x", "both 50%", "gaps_only", "response_only", "noise"]
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=names)
    y = data.x + 2 * data["both 50%"] + data.response_only + rng.normal(size=n)
    seen = rng.logistic(size=n) < 1 + data["both 50%"] + data.gaps_only
    return data.assign(
        y=y.where(seen),
        r=seen,
        filled=y.where(seen, 0),
        patchy=y.where(rng.random(n) < 0.9) + rng.normal(size=n),
        site=rng.choice(list("abcde"), n),
        number=rng.permutation(n),
        name=[f"P{k}" for k in range(n)],
        day=pd.date_range("2020-01-01", periods=n).where(np.arange(n) >= 7),
        tags=[None] * 3 + [["a", "b"]] * (n - 3),
    )


def test_counts_and_correlations_are_those_of_pandas_and_statsmodels(raw):
    before = raw.copy()
    gaps = mrci.missingness(raw, "y ~ x")
    assert gaps.frame["missing"].to_dict() == raw.isna().sum().to_dict()
    for name in ("x", "both 50%", "patchy"):
        expected = [abs(raw[name].corr(other)) for other in (1.0 * raw.y.isna(), raw.y)]
        assert gaps.predictors.loc[name, ["gaps", "response"]].tolist() == pytest.approx(expected)
    banded = raw.assign(site=pd.qcut(raw.x, 4, labels=list("abcd")))
    fit = smf.ols("y ~ site", banded).fit()
    expected = 1 - (1 - fit.rsquared) * (fit.nobs - 2) / fit.df_resid
    found = mrci.missingness(banded, "y ~ 1").predictors.at["site", "response"]
    assert found**2 == pytest.approx(expected)
    pd.testing.assert_frame_equal(raw, before)


def test_the_suggested_model_removes_the_bias_of_the_complete_cases(raw):
    gaps = mrci.missingness(raw, "y ~ 1")
    suggested = set(gaps.predictors.query("suggested").index)
    assert suggested == {"both 50%", "x", "response_only", "patchy"}
    assert gaps.predictors.query("missing == 0").index[0] == "both 50%"
    for name in ("r", "filled", "number", "name", "day", "tags"):
        assert name not in gaps.predictors.index
        assert f'"{name}"' in str(gaps).split("Not ranked")[1]
    model = gaps.working_model
    fit = mrci.regress("y ~ 1", raw, propensity=model, outcome=model)
    assert abs(fit.params.iloc[0]) < 3 * fit.bse.iloc[0] < raw.y.mean() / 2


def test_the_model_starts_from_the_formulas_terms(raw):
    data = raw[["y", "x", "patchy", "r", "noise"]]
    formula = "y ~ 0 + I(x^2) + x:patchy + offset(x)"
    assert mrci.missingness(data, formula).working_model == "~ I(x^2) + x:patchy"
    assert mrci.missingness(data, "y ~ .").working_model == "~ x + patchy + noise"
    assert mrci.missingness(data.drop(columns=["y", "r"]), "x ~ patchy").working_model == "~ x"


@settings(max_examples=30, deadline=None)
@given(arrays(bool, st.tuples(st.integers(1, 12), st.sampled_from([1, 2, 4, 70]))))
def test_patterns_and_monotony_agree_with_sets(missing):
    data = pd.DataFrame(np.where(missing, np.nan, 1.0)).add_prefix("c")
    sets = Counter(frozenset(data.columns[row]) for row in missing)
    gaps = mrci.missingness(data)
    found = zip(map(frozenset, gaps.patterns["missing"]), gaps.patterns["count"], strict=True)
    assert dict(found) == sets
    assert gaps.monotone == all(a <= b or b <= a for a in sets for b in sets)
    assert "Missing data" in str(gaps)


def test_polars_gives_the_same_answer(raw):
    polars = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    assert str(mrci.missingness(polars.from_pandas(raw), "y ~ x")) == str(
        mrci.missingness(raw, "y ~ x")
    )


@pytest.mark.parametrize("n_labels", [2, 2500])
def test_gaps_written_as_text_are_pointed_out(n_labels):
    data = pd.DataFrame({"g": [f"label {k}" for k in range(n_labels)] + ["NA"] * 3})
    with pytest.warns(mrci.DataWarning, match=r'"NA" in 3 rows.*replace.*counted as observed'):
        assert mrci.missingness(data).frame.at["g", "missing"] == 0
    assert mrci.missingness(data.replace(["NA"], np.nan)).frame.at["g", "missing"] == 3


@pytest.fixture
def trial():
    wide = [[1, 2, 3], [2, np.nan, 4], [6, 8, np.nan], [9, np.nan, np.nan], [3, 3, 3]]
    weeks = ["Week 2", "Week 4", "Week 10"]
    frame = pd.DataFrame(wide, columns=weeks).assign(id=list("abcde"), age=[30, 50, 40, 45, 60])
    return frame.melt(["id", "age"], var_name="week", value_name="y")


@pytest.mark.parametrize("formula", [None, "y ~ week * age"])
@pytest.mark.parametrize("has_rows", [True, False])
def test_an_absent_row_is_a_missed_visit(trial, formula, has_rows):
    data = (trial if has_rows else trial.dropna()).iloc[::-1]
    gaps = mrci.missingness(data, formula, subject="id", visit="week")
    assert gaps.retention.iloc[:, :4].T.to_dict("list") == {
        "Week 2": [5, 5, 0, 5],
        "Week 4": [5, 4, 1, 3],
        "Week 10": [4, 3, 1, 3],
    }
    assert not gaps.monotone
    assert set(gaps.patterns["missing"]) == {(), ("Week 4",), ("Week 10",), ("Week 4", "Week 10")}
    if formula:
        assert gaps.working_model == "~ age"
        assert gaps.retention["last_response_lost"].tolist()[1:] == [9, 8]
        assert gaps.retention["last_response_kept"].tolist()[1:] == pytest.approx([3, 7 / 3])
    assert [bar.get_width() for bar in gaps.plot().patches][-3:] == [5, 3, 3]


def test_the_antidepressant_trial():
    if not (path := os.environ.get("MRCI_ANTIDEPRESSANT")):
        pytest.skip("MRCI_ANTIDEPRESSANT does not name the data")
    data = pd.read_csv(path)
    with pytest.warns(mrci.DataWarning, match='"POOLINV" is 999'):  # Small sites, pooled.
        gaps = mrci.missingness(data, "CHANGE ~ factor(VISIT) * THERAPY", "PATIENT", "VISIT")
    assert gaps.retention["seen"].to_dict() == data.groupby("VISIT").size().to_dict()
    assert gaps.working_model == "~ THERAPY + BASVAL"


def test_every_format_and_plot_shows_names_as_typed(raw):
    gaps = pickle.loads(pickle.dumps(mrci.missingness(raw, "y ~ x + patchy")))
    for form in FORMS:
        name = r"both 50\%" if form == "as_latex" else "both 50%"
        assert name in getattr(gaps.summary(), form)()
    assert "both 50%" in [label.get_text() for label in gaps.plot("predictors").get_yticklabels()]
    ticks = [label.get_text() for label in gaps.plot().get_xticklabels()]
    assert ticks == [f"{n:,}" for n in raw[["y", "patchy"]].isna().value_counts()]


@pytest.mark.parametrize(("y", "said"), [(1.0, "Every row is complete"), (np.nan, "Too few rows")])
def test_with_nothing_or_everything_missing_no_model_is_suggested(y, said):
    gaps = mrci.missingness({"y": [y] * 3, "x": [1, 2, 4]})
    assert gaps.working_model is None
    assert said in str(gaps)
    assert len(gaps.plot().patches) == 1
    with pytest.raises(mrci.MrciError, match="No column is ranked"):
        gaps.plot("predictors")


def test_bad_input_is_named(trial):
    for arguments, message in [
        (("y ~ age", trial), "data first"),
        ((trial.head(0),), "0 rows"),
        ((trial, "~ age"), "no response"),
        ((trial, "y ~ agee"), 'Did you mean "age"'),
        ((trial, None, "id"), "go together"),
        ((trial[["y", "y"]],), "2 columns of that name"),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            mrci.missingness(*arguments)
    with pytest.raises(mrci.MrciError, match="needs visits"):
        mrci.missingness(trial).plot("retention")


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[1] / "docs" / "missingness.md").read_text(encoding="utf-8")
    namespace = {}
    exec(page.split("```python")[1].split("```")[0], namespace)
    assert f'# "{namespace["model"]}"' in page


@pytest.mark.parametrize("design", ["response", "visits"])
def test_the_suggested_model_runs_and_removes_the_bias(design):
    whole = answers.trial(4000, 1, "gaussian", design).rename(columns={"s": "side effects"})
    data = whole.drop(columns=["y_full", "x_full"])
    visits = {"subject": "id", "visit": "visit"} if design == "visits" else {}
    model = mrci.missingness(data, "y ~ a + x", **visits).working_model
    fit, naive = (
        mrci.regress("y ~ a + x", data, propensity=own, outcome=own, **visits).means().frame.iloc[0]
        for own in (model, [])
    )
    assert abs(fit.estimate - whole.y_full.mean()) < 2 * fit.std_error
    assert abs(naive.estimate - whole.y_full.mean()) > 3 * naive.std_error


@pytest.mark.parametrize("formula", ["y ~ a + x", "y_full ~ a + x"])
def test_the_suggested_model_runs_with_an_incomplete_covariate(formula):
    whole = answers.trial(2000, 1, "gaussian", "response and covariate")
    data = whole[[formula.split()[0], "a", "x", "s", "w"]]
    model = mrci.missingness(data, formula).working_model
    fit = mrci.regress(formula, data, propensity=model, outcome=model)
    truth = mrci.regress("y_full ~ a + x_full", whole).params.to_numpy()
    assert (abs(fit.params - truth) < 2 * fit.bse).all()


def test_a_row_label_with_holes_is_not_ranked(aux):
    labels = (aux.y_full.rank() * 9).astype(int)
    data = aux.drop(columns="y_full").assign(rownames=labels, income=labels)
    ranked = mrci.missingness(data, "y ~ x").predictors.index
    assert "income" in ranked
    assert "rownames" not in ranked


def blanked(data, name, row=3):
    return data.assign(**{name: data[name].mask(data.index == row)})


@pytest.mark.parametrize("name", ["both 50%", "x"])
def test_one_gap_in_a_predictor_changes_neither_the_model_nor_the_answer(raw, name):
    data = raw[["y", "x", "both 50%", "response_only", "noise"]]
    models = [mrci.missingness(own, "y ~ x").working_model for own in (data, blanked(data, name))]
    assert models == ["~ x + `both 50%` + response_only"] * 2


def test_the_advised_order_lets_an_incomplete_covariate_explain_the_gaps(raw):
    data = raw[["y", "both 50%", "x"]].rename(columns={"both 50%": "s"})
    gaps = mrci.missingness(blanked(data, "s"), "y ~ s")
    assert 'order=["s", "y"]' in " ".join(str(gaps).split())
    models = dict.fromkeys(["propensity", "outcome"], gaps.working_model)
    whole = mrci.regress("y ~ s", data, **models)
    fit = mrci.regress("y ~ s", blanked(data, "s"), order=["s", "y"], **models)
    assert (abs(fit.params - whole.params) < whole.bse / 10).all()


def test_one_gap_in_the_response_keeps_the_ranking_for_an_incomplete_covariate(raw):
    data = raw[["y", "x", "both 50%", "response_only", "noise"]]
    whole, gappy = (mrci.missingness(own, "x ~ y") for own in (data, blanked(data, "x")))
    assert gappy.working_model == whole.working_model == "~ x + `both 50%` + response_only"
    assert "With y" in str(gappy)


def test_a_predictor_is_not_suggested_if_its_gaps_cost_more_than_it_gives(raw):
    data = raw[["y"]].assign(
        with_y=raw["both 50%"].where(raw.r), weak=(raw.x + raw.noise).mask(raw.index % 3 == 0)
    )
    gaps = mrci.missingness(data, "y ~ 1")
    assert (gaps.predictors["response"] > 0.2).all()
    assert gaps.working_model == "~ 1"


@pytest.mark.parametrize("name", ["r", "filled", "number"])
@pytest.mark.parametrize("slip", ["gap", "wrong value"])
def test_one_slip_does_not_disguise_a_marker_a_copy_or_an_identifier(raw, name, slip):
    data, row = raw[["y", "x", name]].astype(float), raw.y.idxmax()
    data.loc[row, name] = np.nan if slip == "gap" else {"r": 0, "filled": -8, "number": 5}[name]
    gaps = mrci.missingness(data, "y ~ x")
    assert list(gaps.predictors.index) == ["x"]
    assert f'Not ranked: "{name}"' in str(gaps)


@pytest.mark.parametrize("slip", [np.nan, 0.5])
def test_one_slip_does_not_stop_a_baseline_column_from_being_one(slip):
    whole = answers.trial(500, 1, "gaussian", "visits")[["id", "visit", "y", "a", "x"]]
    data = whole.copy()
    data.loc[data.index[-1], "x"] = slip
    for formula in ("y ~ a", "y ~ a + x"):
        assert mrci.missingness(data, formula, "id", "visit").working_model == "~ a + x"


def test_many_miscoded_columns_share_one_warning(raw):
    text = np.where(raw.x > 1, " ", np.where(raw.noise > 0, "yes", "no"))
    data = raw[["y", "x"]].assign(
        **{f"q{k}": text for k in range(30)}, z=raw.x.mask(raw.x > 2, 999)
    )
    with pytest.warns(mrci.DataWarning) as caught:
        gaps = mrci.missingness(data, "y ~ z")
    own, shared = (str(warning.message) for warning in caught)
    assert own.startswith('"z" is 999')
    assert shared.startswith('30 other columns may be miscoded: "q0", "q1"')
    assert "data['q29'].replace([' '], np.nan)" in gaps.cautions["q29"]
    assert not mrci.missingness(data.replace([" ", 999], np.nan), "y ~ z").cautions


def test_the_suggestion_says_what_a_treatment_needs(raw):
    assert "treatment=, keep only the columns measured before" in str(
        mrci.missingness(raw, "y ~ x")
    )


def test_groups_count_as_pandas_does_and_keep_rows_without_a_label(raw):
    data = blanked(raw, "site")
    gaps = mrci.missingness(data, "y ~ x + patchy", by="site")
    expected = data.y.isna().groupby(data.site.fillna("(missing)")).sum()
    assert gaps.frame["missing"].xs("y", level="column").to_dict() == expected.to_dict()
    assert gaps.patterns.loc["a", "count"].sum() == (data.site == "a").sum()
    assert gaps.working_model == mrci.missingness(data, "y ~ x + patchy").working_model
    assert '"site" is missing for 1 row' in str(gaps)


def test_retention_by_arm_is_that_of_each_arm_alone(trial):
    data = trial.assign(arm=1 * trial.id.isin(["c", "d"])).dropna()
    gaps = mrci.missingness(data, "y ~ arm", "id", "week", by="arm")
    assert gaps.retention.loc[1, "lost"].to_dict() == {"Week 2": 0, "Week 4": 1, "Week 10": 1}
    alone = mrci.missingness(data[data.arm == 0], "y ~ 1", "id", "week").retention
    pd.testing.assert_frame_equal(gaps.retention.loc[0], alone)
    assert gaps.plot().get_yticklabels()[-1].get_text() == "arm = 1: Week 10"
    for by, message in [("y", "changes within 3 subjects"), (["arm"], "one column"), ("am", "arm")]:
        with pytest.raises(mrci.MrciError, match=message):
            mrci.missingness(data, None, "id", "week", by=by)
