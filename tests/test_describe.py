import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mrci

# From R's survey, on the design of test_a_survey below: svymean and its SE, the root of svyvar and
# svyquantile(qrule = "school") for the rows that have x; then svymean and its SE for k == "r".
# The rows are everyone, group a and group b.
FROM_R = [
    [57.36474164, 2.51712134, 28.32940314, 36, 57, 80, 0.125, 0.06454972],
    [58.67142857, 3.53431252, 28.02425643, 38, 60, 79, 0.14465409, 0.07885827],
    [56.3968254, 2.76123939, 28.73976719, 33, 56, 81, 0.10945274, 0.06186607],
]


@pytest.fixture(scope="module")
def whole():
    """Older patients have more of everything, and are seen less often, above all in arm b."""
    rng, n = np.random.default_rng(1), 3000
    age, arm = rng.normal(size=n), rng.choice(["a", "b"], n)
    score = age + rng.normal(size=n)
    return pd.DataFrame(
        {
            "arm": arm,
            "age": age,
            "blood level": age + (arm == "b") + rng.normal(size=n),
            "smokes": 1.0 * (rng.logistic(size=n) < 1.5 * age),
            "stage": pd.cut(score, [-99, -0.7, 0.7, 99], labels=["I", "II", "III"]),
            "seen": rng.random(n) < special.expit(1.5 - age - (arm == "b")),
        }
    )


@pytest.fixture
def data(whole):
    gappy = {name: whole[name].where(whole.seen) for name in ("blood level", "smokes", "stage")}
    frame = whole.assign(**gappy)
    before = frame.copy()
    yield frame
    pd.testing.assert_frame_equal(frame, before)


def part(table, column, corrected=False):
    frame = table.frame
    return frame[(frame["column"] == column) & (frame["corrected"] == corrected)]


def rows(table):
    return [list(row) for row in table.blocks[0].rows]


def said(table):
    return " ".join(str(table).split())


def test_figures_are_those_of_pandas(data):
    table = mrci.describe(data, by="arm", show="se")
    groups = [data, *(own for _, own in data.groupby("arm"))]
    found = part(table, "blood level")
    expected = np.array([own["blood level"].describe().drop(["min", "max"]) for own in groups])
    assert found[["observed", "mean", "sd", "q1", "median", "q3"]].to_numpy() == pytest.approx(
        expected
    )
    assert found["missing"].tolist() == [own["blood level"].isna().sum() for own in groups]
    assert found["std_error"].iloc[0] == pytest.approx(data["blood level"].sem(), rel=1e-3)
    _, (_, a, s, *_), (_, b, t, *_) = expected
    assert found["smd"].iloc[0] == pytest.approx(abs(a - b) / np.sqrt((s**2 + t**2) / 2))
    stage = part(table, "stage").query("group == 'b'")
    assert stage["count"].tolist() == groups[2].stage.value_counts(sort=False).tolist()
    assert stage["share"].tolist() == pytest.approx((stage["count"] / stage["observed"]).tolist())


def test_the_printed_table():
    frame = {
        "arm": [1, 1, 1, 2, 2, 2, None],
        "age": [50, 60, 70, 40, None, 60, 80],
        "sex": list("ffmmmfm"),
        "ill": [1, 0, 0, 1, 1, 0, 0],
    }
    table = mrci.describe(frame, {"age": "Age", "sex": "Sex", "ill": "ill"}, "arm")
    assert table.blocks[0].header[2:] == [
        *("arm = 1\n(n = 3)", "arm = 2\n(n = 3)", "arm = (missing)\n(n = 1)", "SMD")
    ]
    assert rows(table) == [
        ["Age, mean (SD)", "60.0 (14.1)", "60.0 (10.0)", "50.0 (14.1)", "80.0 (-)", "0.82"],
        ["  Missing, n", "1", "0", "1", "0", ""],
        ["Sex, n (%)", "", "", "", "", "0.71"],
        ["  f", "3 (42.9)", "2 (66.7)", "1 (33.3)", "0 (0.0)", ""],
        ["  m", "4 (57.1)", "1 (33.3)", "2 (66.7)", "1 (100.0)", ""],
        ["ill = 1, n (%)", "3 (42.9)", "1 (33.3)", "2 (66.7)", "0 (0.0)", "0.71"],
    ]
    medians = mrci.describe(frame, "age", median=True, digits=0)
    assert rows(medians)[0] == ["age, median (Q1, Q3)", "60 (52, 68)"]
    copy = pickle.loads(pickle.dumps(table))
    assert all(
        "60.0 (14.1)" in own for own in (copy.as_latex(), copy.as_html(), copy.as_markdown())
    )


def test_differences_of_shares_over_several_levels_and_groups():
    counts = {"a": [5, 3, 2], "b": [4, 3, 3], "c": [1, 3, 6]}
    frame = pd.DataFrame(
        [(g, k) for g, own in counts.items() for k in np.repeat(list("pqr"), own)],
        columns=["g", "k"],
    )
    a, c = np.array([0.5, 0.3]), np.array([0.1, 0.3])
    covariance = (np.diag(a) - np.outer(a, a) + np.diag(c) - np.outer(c, c)) / 2
    table = mrci.describe(frame.assign(own=frame.g, one=1.5, step=frame.g.map(ord) / 10), by="g")
    expected = np.sqrt((a - c) @ np.linalg.solve(covariance, a - c))
    found = table.frame.groupby("column")["smd"].first().to_dict()
    assert found == pytest.approx({"k": expected, "own": np.inf, "one": 0, "step": np.inf})
    assert table.blocks[0].header[-1] == "Largest SMD"


def test_a_survey():
    i = np.arange(120)
    frame = pd.DataFrame({"s": i % 3, "c": i % 12, "w": 1 + i * 7 % 5, "N": 20}).assign(
        g=np.where(i % 7 < 3, "a", "b"),
        x=np.where(i % 11 == 0, np.nan, i * 37 % 101 + i % 12),
        k=np.where(i % 8 == 0, "r", np.array(list("pqr"))[i * i % 5 % 3]),
    )
    design = {"weights": "w", "strata": "s", "cluster": "c", "fpc": "N"}
    table = mrci.describe(frame, by="g", show="se", **design)
    x = part(table, "x")[["mean", "std_error", "sd", "q1", "median", "q3"]]
    k = part(table, "k").query("level == 'r'")[["share", "std_error"]]
    assert np.hstack([x, k]) == pytest.approx(np.array(FROM_R), abs=1e-7)
    assert set(table.frame["column"]) == {"x", "k"}
    assert 'show="se" gives them' in said(mrci.describe(frame, **design))


@pytest.mark.parametrize("models", [{}, {"outcome": "~ age"}])
def test_rows_of_weight_zero_are_not_counted(data, models):
    inside = data.age > -0.5
    columns = ["blood level", "smokes"]
    table = mrci.describe(data.assign(w=2.0 * inside), columns, "arm", weights="w", **models)
    alone = mrci.describe(data[inside], columns, "arm", **models)
    names = ["observed", "missing", "mean", "sd", "share", "smd"]
    pd.testing.assert_frame_equal(table.frame[names], alone.frame[names])
    assert f"Not counted: {(~inside).sum():,} rows of weight 0" in said(table)


@pytest.mark.parametrize("role", ["propensity", "outcome"])
def test_correction_recovers_the_figures_without_gaps(whole, data, role):
    columns = ["blood level", "smokes", "stage"]
    truth = mrci.describe(whole, columns, "arm", median=True)
    table = mrci.describe(data, columns, "arm", median=True, show="se", **{role: "~ age"})
    for name, figure in [("blood level", "mean"), ("smokes", "share"), ("stage", "share")]:
        found, expected = part(table, name, True), part(truth, name)[figure].to_numpy()
        assert (abs(found[figure] - expected) < 3 * found["std_error"]).all()
        assert (abs(part(table, name)[figure] - expected).to_numpy() > 3 * found["std_error"]).any()
    found, expected = part(table, "blood level", True), part(truth, "blood level")
    errors = abs(
        found[["q1", "median", "q3"]].to_numpy() - expected[["q1", "median", "q3"]].to_numpy()
    )
    assert (errors < 3 * found[["std_error"]].to_numpy()).all()
    assert part(table, "stage", True).groupby("group")["share"].sum().tolist() == pytest.approx(
        [1] * 3
    )


@pytest.mark.parametrize("model", ["~ age", "~ age + arm + `blood level`", "~ age + factor(arm)"])
def test_a_corrected_mean_is_that_of_regress_with_the_groups_and_without_itself(data, model):
    table = mrci.describe(data, "blood level", "arm", propensity=model, outcome=model, show="se")
    own = "~ age + arm"
    fit = mrci.regress("`blood level` ~ 0 + arm", data, propensity=own, outcome=own)
    found = part(table, "blood level", True).iloc[1:]
    assert found["mean"].tolist() == pytest.approx(fit.params.tolist())
    assert found["std_error"].tolist() == pytest.approx(fit.bse.tolist())


def test_a_group_without_values_is_not_estimable_and_the_others_are_corrected(data):
    frame = data.assign(y=data["blood level"].where(data.arm == "b"), empty=np.nan)
    with pytest.warns(mrci.MrciWarning, match='"y" and "empty".*Nobody in the group "a"'):
        table = mrci.describe(frame, ["y", "empty"], "arm", outcome="~ age")
    alone = mrci.regress("y ~ 1", frame[frame.arm == "b"], outcome="~ age").params.iloc[0]
    assert part(table, "y", True)["mean"].tolist() == pytest.approx(
        [np.nan, np.nan, alone], nan_ok=True
    )
    assert rows(table)[-1][1:4] == ["not estimable"] * 3
    assert "under two different values" in table.cautions["empty"]


def test_groups_that_are_strata_too_keep_the_design(data):
    frame = data.assign(w=1.0 * (data.index % 4 > 0), site=data.index % 12)
    design = {"weights": "w", "strata": "arm", "cluster": "site"}
    table = mrci.describe(frame, "blood level", "arm", outcome="~ age * arm", show="se", **design)
    fit = mrci.regress("`blood level` ~ 1", frame, outcome="~ age * arm", **design)
    found = part(table, "blood level", True).iloc[0]
    assert [found["mean"], found["std_error"]] == pytest.approx([*fit.params, *fit.bse])


def test_a_learners_seed_is_reported_and_repeats_the_table(data):
    tree = pytest.importorskip("sklearn.tree").DecisionTreeRegressor(max_depth=2)
    options = {"columns": "blood level", "by": "arm", "outcome": mrci.learner(tree, "~ age")}
    table = mrci.describe(data, **options)
    seed = int(said(table).split("random_state=")[1].split()[0])
    pd.testing.assert_frame_equal(
        mrci.describe(data, random_state=seed, **options).frame, table.frame
    )


def test_subjects_count_once_however_many_rows_they_have(data):
    first = data.assign(id=np.arange(len(data)), week=0, w=1 + data.index % 3, pain=data.age * 2)
    later = first[first.age > 0].assign(week=4, pain=0.5, smokes=np.nan)
    long = pd.concat([later, first], ignore_index=True)
    options = {"by": "arm", "weights": "w", "outcome": "~ age"}
    columns = ["age", "smokes", "pain"]
    table = mrci.describe(long, columns, subject="id", visit="week", **options)
    pd.testing.assert_frame_equal(table.frame, mrci.describe(first, columns, **options).frame)
    assert 'Taken at week = 0, since they change: "pain"' in said(table)
    assert mrci.describe(long, subject="id").left_out["pain"] == "changes within subjects"
    assert 'once with subject="id"' in said(mrci.describe(long))
    for options, message in [
        ({"columns": "pain"}, "Give visit="),
        ({"outcome": "~ pain"}, "Give visit="),
        ({"by": "week"}, 'by="week" changes within'),
        ({"weights": "pain"}, 'weights="pain" changes within'),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            mrci.describe(long, subject="id", **options)


def test_a_raw_frame_names_what_it_leaves_out(data):
    n = len(data)
    raw = data[["age"]].assign(
        number=np.arange(n)[::-1],
        day=pd.date_range("2020-01-01", periods=n),
        typed=pd.date_range("2020-01-01", periods=n).astype(str),
        remark=[f"Seen by nurse {k}, who said little" for k in range(n)],
        tags=[["a"]] * n,
        town=[f"town {k % 30}" for k in range(n)],
        asked=["yes", "no", "NA"] * (n // 3),
    )
    with pytest.warns(mrci.DataWarning, match='"asked" is left out.*replace'):
        table = mrci.describe(raw)
    assert table.left_out == {
        "number": "an identifier",
        "day": "dates or times",
        "typed": "dates or times",
        "remark": "an identifier or free text",
        "tags": "neither numbers nor labels",
        "town": "over 20 labels",
        "asked": "miscoded",
    }
    assert all(f'"{name}"' in said(table).split("Left out")[1] for name in table.left_out)
    for name, advice in [("day", "Convert it"), ("town", "categorical="), ("asked", "replace")]:
        with pytest.raises(mrci.MrciError, match=advice):
            mrci.describe(raw, name)
    mended = raw.assign(asked=raw.asked.replace(["NA"], np.nan))
    table = mrci.describe(mended, ["town", "asked", "number"], categorical="town")
    assert table.frame["column"].value_counts().to_dict() == {"town": 30, "asked": 2, "number": 1}


def test_polars_gives_the_same_table(data):
    polars = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    frame = data.drop(columns="stage")
    assert str(mrci.describe(polars.from_pandas(frame), by="arm")) == str(
        mrci.describe(frame, by="arm")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "agee"}, 'Did you mean "age"'),
        ({"columns": []}, "columns= is empty"),
        ({"columns": "age ~ arm"}, "takes no formula"),
        ({"by": "age"}, "pd.cut"),
        ({"by": ["arm", "stage"]}, "one column"),
        ({"median": "stage"}, "holds labels"),
        ({"median": "age", "categorical": "age"}, "both name"),
        ({"columns": "stage", "median": "age"}, "does not show"),
        ({"categorical": "age"}, "Group them first"),
        ({"categorical": True}, "takes names"),
        ({"visit": "stage"}, "go together"),
        ({"weights": "age"}, "negative"),
        ({"weights": [1, 2]}, "name of one column"),
        ({"show": "p"}, "show must be"),
        ({"digits": -1}, "decimal places"),
        ({"outcome": "smokes ~ age"}, "no left side"),
        ({"outcome": mrci.chain("smokes ~ age")}, "no left side"),
        ({"outcome": "~ ."}, "Name the predictors"),
        ({"outcome": []}, "hold no model"),
        ({"propensity": "~ agee"}, 'Did you mean "age"'),
        ({"propensity": "~ log(age)"}, r"log\(age\)"),
        ({"outcome": "~ age", "random_state": "a"}, "random_state"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.describe(data, **options)
