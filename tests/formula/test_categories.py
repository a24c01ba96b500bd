"""Levels, their order and their codes do not depend on how the data arrives."""

import datetime
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci import DataWarning, MrciError
from mrci.formula import read_table
from tests.formula.helpers import TRAIN, learn, least_squares, names, values

GAPPY = TRAIN[["y", "x"]].assign(y=TRAIN.y.mask(TRAIN.id % 7 == 0))
DAYS = pd.Series(pd.to_datetime(["2021-10-02", "2020-12-31", "2021-02-01"] * 20))


def nfd(text):
    return unicodedata.normalize("NFD", text)


def rebuilt(design, data):
    return design.build(read_table(data, "newdata")).values


@pytest.mark.parametrize(
    "cells", [["Yes", None, "no", "é"], ["é", "no", None, "Yes"], [10, 9, None]]
)
def test_unordered_dictionaries_sort_as_text_does(cells):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    plain = pa.array(cells)
    chunks = pa.chunked_array([plain[:1].dictionary_encode(), plain[1:].dictionary_encode()])
    tables = [{"g": plain.dictionary_encode()}, pa.table({"g": chunks})]
    tables += [pa.table({"g": plain.dictionary_encode(null_encoding="encode")})]
    tables += [pa.table({"g": chunks}).to_pandas(types_mapper=pd.ArrowDtype)]
    expected = (9, 10)
    if "no" in cells:
        expected = ("é", "no", "Yes")
        tables += [pl.DataFrame({"g": cells}, schema={"g": pl.Categorical})]
    for table in tables:
        column = read_table(table).column("g")
        assert column.levels == expected
        assert [None if np.isnan(k) else expected[int(k)] for k in column.values] == cells


def test_unused_levels_keep_their_codes_as_in_r():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"e": pd.Categorical(list("acd"), list("abcd"), ordered=True)})
    enum = pl.DataFrame({"e": list("acd")}, schema={"e": pl.Enum(list("abcd"))})
    expected = {
        "as.numeric(e)": [1, 3, 4],
        "as.integer(as.factor(e))": [1, 3, 4],
        "as.numeric(factor(e))": [1, 2, 3],
        "as.numeric(relevel(e, 3))": [2, 1, 4],
        "e.cat.codes": [0, 2, 3],
        "as.numeric(e > 'b')": [0, 1, 1],
    }
    for data in (frame, enum, pa.Table.from_pandas(frame)):
        assert values("~ 0 + " + " + ".join(expected), data).T.tolist() == [*expected.values()]
    design, _ = learn("~ 0 + as.numeric(e) + e.cat.codes", frame)
    assert rebuilt(design, {"e": ["b", "d"]}).tolist() == [[2, 1], [4, 3]]
    for term in ("e", "factor(e)", "as.factor(e)", "as.numeric(factor(e))"):
        with pytest.raises(MrciError, match='"b" in 1 row, not among the levels'):
            rebuilt(learn(f"~ {term}", frame)[0], {"e": ["b", "d"]})


@pytest.mark.parametrize("in_data", [str, nfd])
@pytest.mark.parametrize("in_formula", [str, nfd])
def test_unicode_forms_match_in_names_and_levels(in_data, in_formula):
    def table(form):
        towns = TRAIN.g.map({"a": "Genève", "b": "Zürich", "c": "Bâle"}).map(form)
        return pd.DataFrame({form("durée"): GAPPY.y, form("âge"): TRAIN.x, "town": towns})

    for ours, plain in [
        ("relevel(town, 'Genève')", "factor(g, c('a', 'c', 'b'))"),
        ("C(town, Treatment('Genève'))", "factor(g, c('a', 'c', 'b'))"),
        ("I(town == 'Zürich') + town.isin(['Bâle'])", "I(g == 'b') + I(g == 'c')"),
    ]:
        fit = mrci.regress(in_formula(f"durée ~ âge + {ours}"), table(in_data), se=None)
        expected = mrci.regress(f"y ~ x + {plain}", TRAIN.assign(y=GAPPY.y), se=None)
        np.testing.assert_allclose(fit.params, expected.params)
        for form in (str, nfd):
            np.testing.assert_allclose(fit.predict(table(form)), expected.predict(TRAIN))
    fit = least_squares(in_formula("durée ~ ."), table(in_data).dropna())
    assert len(fit.params) == 4


@pytest.mark.parametrize("dtype", [object, "category"])
def test_both_forms_in_one_column_are_one_level(dtype):
    data = {"g": pd.Series([nfd("é"), "f", "é"], dtype=dtype)}
    assert names("~ 0 + g", data) == ["g[é]", "g[f]"]
    assert values("~ 0 + g", data).tolist() == [[1, 0], [0, 1], [1, 0]]


def test_a_users_function_meets_labels_as_the_data_spells_them():
    data = {"g": [nfd("é"), "f"]}
    design, _ = learn("~ 0 + score(g)", data, score=lambda g: 1.0 * (g == nfd("é")))
    assert rebuilt(design, {"g": ["é", nfd("é"), "f"]}).ravel().tolist() == [1, 1, 0]


BANDS = pd.cut([12, 5], [0, 9, np.inf])


@pytest.mark.parametrize(
    ("trained", "new"),
    [
        (BANDS, ["(9.0, inf]", "(0.0, 9.0]"]),
        (BANDS, ["(9,Inf]", "(0, 9]"]),
        (BANDS.astype(str), BANDS),
        (pd.cut([12, 7], [5, 10, 20]).astype(object), ["(10, 20]", "(5, 10]"]),
        (pd.Categorical([10, 2]), ["10", "2.0"]),
        ([10, 2], ["10", "2"]),
        (["2", "1"], [2, 1]),
        ([True, False], ["TRUE", "False"]),
        (DAYS[:2], ["2021-10-02", "2020-12-31"]),
        (pd.Categorical(DAYS[:2]), ["2021-10-02", "2020-12-31"]),
        (["2021-10-02", "2020-12-31"], DAYS[:2]),
        (DAYS[:2].dt.to_period("Q"), ["2021Q4", "2020Q4"]),
    ],
)
def test_a_level_matches_whether_or_not_it_is_text(trained, new):
    design, _ = learn("~ 0 + factor(g)", {"g": trained})
    assert rebuilt(design, {"g": new}).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("trained", "new"),
    [(BANDS, "[0, 9)"), (["01", "02"], "1"), (["1", "01"], 1), (DAYS, "02/10/2021")],
)
def test_a_near_miss_is_not_matched(trained, new):
    design, _ = learn("~ factor(g)", {"g": trained})
    with pytest.raises(MrciError, match=r"not among the levels|held dates"):
        rebuilt(design, {"g": [new]})


@pytest.mark.parametrize(
    "days",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.to_period("M"),
        DAYS.dt.tz_localize("Europe/Paris"),
        DAYS.astype("datetime64[s]"),
        DAYS - DAYS.min(),
    ],
    ids=["times", "dates", "periods", "zoned", "seconds", "durations"],
)
@pytest.mark.parametrize("term", ["factor(day)", "C(day)"])
def test_dates_are_levels_in_time_order(days, term):
    data = GAPPY.assign(day=days)
    fit = pickle.loads(pickle.dumps(mrci.regress(f"y ~ x + {term}", data)))
    expected = mrci.regress("y ~ x + factor(k)", GAPPY.assign(k=[2, 0, 1] * 20))
    np.testing.assert_allclose(fit.params, expected.params)
    np.testing.assert_allclose(
        fit.predict(data.tail(1)), expected.predict({"x": data.x[59], "k": 1})
    )
    assert "day" in str(fit.summary())


def test_dates_in_polars_and_arrow_are_named_as_in_r():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    cells = {"day": [datetime.date(2021, 1, 2), None, datetime.date(2020, 3, 4)]}
    arrow = pa.table(cells)
    for data in (pl.DataFrame(cells), arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert names("~ C(day)", data) == ["Intercept", "C(day)[T.2021-01-02]"]
        np.testing.assert_array_equal(values("~ day.dt.year", data)[:, 1], [2021, np.nan, 2020])


def test_accessors_work_on_dates_that_training_never_saw():
    right = "day.dt.year + I(day.dt.month > 6) + factor(day.dt.to_period('Y'))"
    design, _ = learn(f"~ {right}", {"day": DAYS})
    for new in (pd.Timestamp("2020-07-07"), datetime.date(2020, 7, 7), "2020-07-07"):
        assert rebuilt(design, {"day": [new]}).tolist() == [[1, 2020, 1, 0]]
    zoned, _ = learn("~ day.dt.hour", {"day": DAYS.dt.tz_localize("Europe/Paris")})
    assert rebuilt(zoned, {"day": [pd.Timestamp("2020-01-01 12:00", tz="UTC")]})[0, 1] == 13
    for new in (2020, pd.Timestamp("2020-01-01")):
        with pytest.raises(MrciError, match="held dates or times"):
            rebuilt(zoned, {"day": [new]})


def test_a_date_for_each_row_is_not_checked_as_a_level_for_each():
    data = GAPPY.assign(day=pd.date_range("2020-01-01", periods=60, freq="20D"))
    fit = mrci.regress("y ~ x + day.dt.year", data)
    expected = mrci.regress("y ~ x + k", GAPPY.assign(k=data.day.dt.year))
    np.testing.assert_allclose(fit.params, expected.params)
    assert len(fit.diagnostics.balance) == len(expected.diagnostics.balance)


@pytest.mark.parametrize("term", ["as.numeric(day)", "I(day - day)", "day.dt.date", "I(day == 1)"])
def test_dates_never_become_their_ranks(term):
    with pytest.raises(MrciError, match="dates or times"):
        learn(f"~ {term}", {"day": DAYS})


@pytest.fixture(
    scope="module", params=["pandas dta", "pandas sav", "pyreadstat dta", "pyreadstat sav"]
)
def survey(request, tmp_path_factory):
    """A labelled file as its reader gives it by default, and with its values instead."""
    pyreadstat = pytest.importorskip("pyreadstat")
    reader, kind = request.param.split()
    path = str(tmp_path_factory.mktemp("survey") / f"survey.{kind}")
    data = GAPPY.assign(cigs=[0, 5, 10, 40] * 15, school=[1, 2, 3] * 20, day=DAYS.dt.date)
    labels = {"cigs": {0: "none"}, "school": {1: "primary", 2: "middle", 3: "college"}}
    if request.param == "pandas dta":
        stored = data.assign(day=DAYS)
        stored.to_stata(path, write_index=False, value_labels=labels, convert_dates={"day": "td"})
    else:
        getattr(pyreadstat, f"write_{kind}")(data, path, variable_value_labels=labels)
    if reader == "pandas":
        read = pd.read_stata if kind == "dta" else pd.read_spss
        return read(path), read(path, convert_categoricals=False)
    read = getattr(pyreadstat, f"read_{kind}")
    return read(path, apply_value_formats=True)[0], read(path, apply_value_formats=False)[0]


@pytest.mark.parametrize("term", ["as.numeric(cigs)", "cigs"])
def test_a_labelled_number_warns_and_the_advice_gives_its_values(survey, term):
    labelled, plain = (frame[1:] for frame in survey)  # So that the levels differ in their gaps.
    with pytest.warns(DataWarning, match="convert_categoricals=False") as caught:
        mrci.regress(f"y ~ {term}", labelled)
    assert len(caught) == 1
    expected = mrci.regress("y ~ k", GAPPY.assign(k=[0, 5, 10, 40] * 15)[1:])
    np.testing.assert_allclose(mrci.regress(f"y ~ {term}", plain).params, expected.params)
    assert not learn("~ factor(cigs) + as.numeric(factor(cigs))", labelled)[0].cautions


def test_labelled_factors_and_dates_fit_as_their_codes_do(survey):
    labelled, plain = survey
    expected = mrci.regress("y ~ x + factor(school)", plain).predict(plain)
    for term in ("school", "factor(day)"):
        np.testing.assert_allclose(
            mrci.regress(f"y ~ x + {term}", labelled).predict(labelled), expected
        )
    design, matrix = learn("~ as.numeric(school)", labelled)
    # Only some readers keep the file's order.
    assert bool(design.cautions) == (matrix.values[:3, 1].tolist() != [1, 2, 3])


def test_a_category_of_numbers_says_how_to_get_them():
    data = {"dose": pd.Categorical([5, 40, 10])}
    (caution,) = learn("~ as.integer(dose)", data)[0].cautions
    assert "as.numeric(as.character())" in caution
    design, matrix = learn("~ as.numeric(as.character(dose))", data)
    assert (design.cautions, matrix.values[:, 1].tolist()) == ((), [5, 40, 10])
    assert not learn("~ as.numeric(dose)", {"dose": pd.Categorical([1, 3, 2])})[0].cautions
