"""Columns of every type, and the table that holds them."""

import dataclasses
import datetime
import decimal
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci import MrciError
from mrci.formula import read_table
from tests.formula.helpers import TRAIN, learn, names, parse, values

NAN = np.nan


def column_of(cells):
    return read_table({"v": cells}).column("v")


@pytest.mark.parametrize(
    "cells",
    [
        [1, None, 3],
        [1.0, pd.NA, np.int8(3)],
        [decimal.Decimal(1), None, decimal.Decimal("3.0")],
        pd.array([1, None, 3], dtype="UInt8"),
        pd.arrays.FloatingArray(np.array([1, NAN, 3]), np.zeros(3, dtype=bool)),
        pd.arrays.SparseArray([1, NAN, 3]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        np.array([[1], [NAN], [3]], dtype=">f4"),
    ],
)
def test_numbers_in_any_container(cells):
    column = column_of(cells)
    assert column.levels is None
    np.testing.assert_array_equal(column.values, [1, NAN, 3])


@pytest.mark.parametrize(
    ("cells", "levels", "codes"),
    [
        ([True, None, True], (False, True), [1, NAN, 1]),
        (pd.Categorical([True, False], [True, False]), (False, True), [1, 0]),
        (["Yes", "no", None], ("no", "Yes"), [1, 0, NAN]),
        (["z", "é", "E", "e"], ("e", "E", "é", "z"), [3, 2, 1, 0]),
        (pd.Categorical(["a", "c"], ["unused", "c", "a"]), ("c", "a"), [1, 0]),
        (pd.Categorical(["NA", "EU"]), ("EU", "NA"), [1, 0]),
        (["007", "010", "007"], ("007", "010"), [0, 1, 0]),
        (["1", "2", "3+"], ("1", "2", "3+"), [0, 1, 2]),
        (["a|b", "007", "50%_&", "None"], ("007", "50%_&", "a|b", "None"), [2, 0, 1, 3]),
        ([b"m", b"f"], ("f", "m"), [1, 0]),
    ],
)
def test_labels_get_rs_levels(cells, levels, codes):
    column = column_of(cells)
    assert column.levels == levels
    np.testing.assert_array_equal(column.values, codes)


@pytest.mark.parametrize(
    ("cells", "complaint"),
    [
        ([1, np.inf, -np.inf], "is infinite in 2 rows"),
        (
            ["1.5", ".", "2", "."],
            'because of "." in 2 rows',
        ),
        ([1, "NA", 0], "na_values=['NA']"),
        (["1", " ", "0"], "na_values=[' ']"),
        (["1,5", "2", "3,25"], 'decimal=","'),
        (["1 200", "900"], "thousands=' '"),
        (["1,200", "900"], 'thousands=","'),
        (["$12", "$9.50"], "Rewrite them as plain numbers"),
        (["0.7", "<0.5", "1.2"], '"<0.5" in 1 row. Rewrite them'),
        (["0", "1"] * 10 + ["flag"], '"flag"'),
        (["1.5", "2.5"], "pd.to_numeric"),
        ([f"{k} kg" for k in range(30)] * 2, "numbers with units"),
        (["yes", "", "no"], "rather than as missing"),
        (["yes", "yes ", "no"], "differ only in spaces"),
        (pd.to_datetime(["2020-01-01", None]), "holds dates"),
        ([datetime.date(2020, 1, 1)], "holds dates"),
        (pd.period_range("2020-01", periods=2, freq="M"), "holds dates"),
        (["2020-01-31", "2020-02-01"], "holds dates"),
        (["31/01/2020", "1/2/2020"], "holds dates"),
        (pd.to_timedelta([1, 2], unit="D"), "holds durations"),
        ([f"P{k}" for k in range(20)], "identifier"),
        (pd.Categorical(range(20)), "identifier"),
        ([[1], [2]], "neither real numbers nor labels"),
        (np.array([1j, 2]), "neither real numbers nor labels"),
    ],
)
def test_an_unusable_column_is_refused_only_when_used(cells, complaint):
    data = {"v": cells, "x": np.arange(len(cells))}
    for use in (
        lambda: column_of(cells),
        lambda: learn("~ v", data),
        lambda: learn("~ log(v)", data),
    ):
        with pytest.raises(MrciError, match='"v"') as caught:
            use()
        assert complaint in str(caught.value)
    table = read_table(data)
    np.testing.assert_array_equal(table.missing("v"), pd.Series(cells).isna())
    assert names("~ . - v", data) == ["Intercept", "x"]


def test_a_doubt_about_text_is_settled_by_saying_what_it_is():
    data = {"dose": ["0.5", "10", "0.5"]}
    assert names("~ factor(dose)", data) == ["Intercept", "factor(dose)[T.10]"]
    np.testing.assert_array_equal(values("~ as.numeric(dose)", data)[:, 1], [0.5, 10, 0.5])
    with pytest.raises(MrciError, match="numbers as text"):
        learn("~ factor(dose)", {"dose": ["0.5", "10", "."]})


def test_numeric_levels_are_told_apart_as_r_does():
    assert names("~ 0 + C(v)", {"v": [0.3, 0.1 * 3, 2.0]}) == ["C(v)[0.3]", "C(v)[2]"]
    with pytest.raises(MrciError, match="too long to tell apart"):
        learn("~ factor(v)", {"v": np.array([2**60, 2**60 + 1])})


def test_ordered_categories_compare_in_their_own_order():
    size = pd.Categorical(["small", "large", "medium"], ["small", "medium", "large"], ordered=True)
    design, matrix = learn("~ I(size >= 'medium') + as.numeric(size)", {"size": size})
    np.testing.assert_array_equal(matrix.values[:, 1:], [[0, 1], [1, 3], [1, 2]])
    np.testing.assert_array_equal(design.build(read_table({"size": "large"})).values, [[1, 1, 3]])


@pytest.mark.parametrize(
    ("left", "cells", "expected"),
    [
        ("I(y > 350)", [400, NAN, 300], [1, NAN, 0]),
        ("ifelse(y > 350 | TRUE, 1, 0)", [400, NAN], [1, NAN]),
        ("I(y %in% c('a'))", ["a", None, "b"], [1, NAN, 0]),
        ("np.where(y > 0, 1, 0)", [1, NAN, -1], [1, NAN, 0]),
        ("y^0", [2, NAN], [1, NAN]),
        ("log(y)", [1, None], [0, NAN]),
        ("scale(y)", [1, NAN, 2, 3], [-1, NAN, 0, 1]),
    ],
)
def test_a_missing_response_stays_missing(left, cells, expected):
    table = read_table({"y": cells})
    response = pickle.loads(pickle.dumps(parse(f"{left} ~ 1").response(table)))
    np.testing.assert_array_equal(response.values(table), expected)
    np.testing.assert_array_equal(response.values(read_table({"y": cells[0]})), expected[:1])
    np.testing.assert_array_equal(response.values(read_table({"y": [None, None]})), [NAN, NAN])


def test_an_undefined_response_is_an_error_with_the_count():
    with pytest.raises(MrciError, match=r"log\(y\).*in 2 rows"):
        parse("log(y) ~ 1").response(read_table({"y": [0, -1, NAN, 2]}))


@pytest.mark.parametrize("labels", [(False, True), ("no", "Yes")])
def test_a_two_level_response_is_the_same_as_0_and_1(labels):
    event = (TRAIN.y > 0).astype(int)
    coded = mrci.regress("y ~ x", TRAIN.assign(y=event), family="binomial")
    labelled = mrci.regress("y ~ x", TRAIN.assign(y=np.take(labels, event)), family="binomial")
    np.testing.assert_allclose(labelled.params, coded.params)


def test_duplicate_names_matter_only_when_used():
    data = pd.DataFrame([[1, 2, 3]], columns=["a", "a", "b"])
    assert names("~ b", data) == ["Intercept", "b"]
    with pytest.raises(MrciError, match="2 columns of that name"):
        learn("~ .", data)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("trial.csv", "Read the file first"),
        (np.ones((2, 2)), "Name its columns"),
        (None, "not None"),
        ({"a": [1, 2], "b": [1]}, '"a" has 2 values and "b" has 1'),
        ({"a": np.ones((2, 2))}, "shape (2, 2)"),
        ({"a": {0: 1.0}}, "no row order"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
    ],
)
def test_what_is_not_a_table_is_refused(data, complaint):
    with pytest.raises(MrciError, match=re.escape(complaint)):
        read_table(data)


def test_a_column_in_the_index_is_pointed_out():
    with pytest.raises(MrciError, match="reset_index"):
        learn("~ g", TRAIN.set_index("g"))


@pytest.mark.parametrize(
    ("cells", "is_copy"),
    [
        ([1, 0, 1], True),
        ([False, True, False], True),
        (["seen", "lost", "seen"], True),
        ([1, 0, 0], False),
        ([1, 1, 1], False),
        ([1, None, 1], False),
        ([[1], [0], [1]], False),
    ],
)
def test_copies_of_an_indicator_are_found_in_any_coding(cells, is_copy):
    assert read_table({"v": cells}).equals_indicator("v", np.array([True, False, True])) is is_copy


def test_take_keeps_levels_and_drop_rows_does_not():
    table = read_table(pd.DataFrame({"g": list("abc")}, index=[7, 8, 9]))
    assert not table.missing("g").any()
    taken, dropped = table.take(np.array([2, 2])), table.drop_rows(np.array([True, False, False]))
    assert (taken.column("g").levels, list(taken.index)) == (("a", "b", "c"), [9, 9])
    assert (dropped.column("g").levels, list(dropped.index)) == (("b", "c"), [8, 9])
    assert names("~ 0 + g", taken) == ["g[a]", "g[b]", "g[c]"]
    assert len(names("~ 0 + factor(g)", taken)) == 3


def test_select_is_detached_and_replace_leaves_the_original():
    x = np.array([1.0, 2.0])
    table = read_table({"x": x, "g": ["b", "a"], "b": [True, False], "f": [len, lambda: 0]})
    selected = pickle.loads(pickle.dumps(table.select(["x", "g", "b"])))
    kept = table.select(["x"])
    x[0] = 9
    assert kept.column("x").values[0] == 1
    swapped = dataclasses.replace(selected.column("g"), values=np.array([0, NAN]))
    expected = pd.DataFrame(
        {"x": [1.0, 2.0], "g": pd.Categorical(["a", None], ["a", "b"]), "b": [True, False]}
    )
    pd.testing.assert_frame_equal(selected.replace({"g": swapped}).frame(["x", "g", "b"]), expected)
    assert list(selected.frame(["g"]).g) == ["b", "a"]
