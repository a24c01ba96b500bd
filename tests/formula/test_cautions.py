"""Warnings about values that can be fitted but may not be what they seem."""

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci import DataWarning
from mrci.formula import read_table
from tests.formula.helpers import learn, parse

DATA = mrci.simulate(300, "AUX", random_state=1)
AGES, SCALE = np.arange(18.0, 91), np.tile(np.arange(1.0, 6), 10)


def cautions(cells):
    return learn("~ v", {"v": cells})[0].cautions


def test_a_coded_response_warns_once_and_the_advice_restores_the_fit():
    data = DATA.assign(y=DATA.y.fillna(-99))
    with pytest.warns(DataWarning, match=f'"y" is -99 in {DATA.y.isna().sum()} rows') as caught:
        fit = mrci.regress("y ~ x + z", data)
    assert len(caught) == 1
    assert "code for missing" in " ".join(str(fit.summary()).split())
    advice = str(caught[0].message).partition("use ")[2].rstrip(".")
    mended = mrci.regress("y ~ x + z", data.assign(y=eval(advice)))
    pd.testing.assert_series_equal(mended.params, mrci.regress("y ~ x + z", DATA).params)


def test_a_column_gives_one_text_from_every_design_and_subset():
    data = DATA.assign(s=DATA.s.mask(DATA.index % 9 == 0, 999))
    table = read_table(data)
    (text,) = parse("s ~ 1").response(table).cautions
    for part in (table, table.select(["s"]).take(np.arange(50))):
        assert learn("~ s + I(s^2)", part)[0].cautions == (text,)
    with pytest.warns(DataWarning) as caught:
        mrci.regress("y ~ x", data, propensity="~ I(s > 0)", outcome="~ x + s")
    assert [str(warning.message) for warning in caught] == [text]


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ([*AGES, 999], "999 in 1 row"),
        ([*AGES, *[-9, -8, 998, 999] * 2, np.nan], "-9 or -8 or 998 or 999 in 8 rows"),
        ([*AGES, -1, -1, -1], "-1 in 3 rows"),
        ([*SCALE, 9, 9, 9], "9 in 3 rows"),
        ([*SCALE, 77, 88, 99], "77 or 88 or 99"),
        ([*AGES * 1000, *[9_999_999] * 3], "9999999"),
        (np.float32([*AGES, *[999.9] * 3]), "999.9"),
        (pd.array([*SCALE, -99, -99, -99, None], dtype="Int64"), "-99"),
        (pd.Categorical([*SCALE, -99, -99, -99]), 'level "-99"'),
        (["yes", "no", "-99"], 'level "-99"'),
        (["Male", "male", "Female"], "'male' and 'Male'"),
        (["New York", "new  york"], "case or spaces"),
        (["M", "m", "F", "f"], "'f' and 'F'"),
        (pd.Categorical(["yes", "yes\xa0", " yes", "no"]), "' yes' and 'yes' and 'yes\\xa0'"),
    ],
)
def test_what_is_named_and_that_the_advice_ends_the_warning(cells, named):
    data = pd.DataFrame({"v": cells})
    (text,) = cautions(data.v)
    assert named in text
    assert not cautions(eval(text.partition(", use ")[2].rstrip(".")))


@pytest.mark.parametrize(
    "cells",
    [
        [*AGES, 99, 99, 99],
        [-1, 0, 1] * 10,
        [-1, 1] * 10,
        [0, 3, 9] * 10,
        [*SCALE, 8, 8, 8],
        list(range(-9, 10)) * 3,
        [*AGES, *[500] * 9],
        ["AA", "Aa", "aa"],
        ["1", "2", "3+"],
    ],
)
def test_ordinary_values_are_left_alone(cells):
    assert not cautions(cells)
