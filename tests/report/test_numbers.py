import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci import MrciError
from mrci.report import format_column, format_estimates, format_number, format_p


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (53.5512, "53.55"),
        (-0.041234, "-0.04123"),
        (2139.4, "2139"),
        (1234567.8, "1234568"),
        (9.99996, "10.00"),
        (1e-9, "1.000e-09"),
        (3.2e15, "3.200e+15"),
        (-0.0, "0"),
        (math.inf, "inf"),
        (-math.inf, "-inf"),
        (math.nan, "NaN"),
    ],
)
def test_digits_suit_the_size(value, text):
    assert format_number(value) == text


@given(st.lists(st.floats(-1e300, 1e300, allow_subnormal=False)), st.integers(1, 8))
def test_no_number_in_a_column_loses_a_significant_digit(values, digits):
    for value, text in zip(values, format_column(values, digits), strict=True):
        assert float(text) == pytest.approx(value, rel=0.51 * 10 ** (1 - digits), abs=0)


def test_only_numbers_of_like_size_share_their_decimals():
    assert format_column([53.5512, -8.25, -0.0, math.nan]) == ["53.551", "-8.250", "0.000", "NaN"]
    assert format_column([2139.4, 0.0825, 1e-9]) == ["2139", "0.08250", "1.000e-09"]


def test_fixed_decimal_places():
    values = [2139.456, -0.004, -0.006, math.inf, math.nan]
    assert format_column(values, decimals=2) == ["2139.46", "0.00", "-0.01", "inf", "NaN"]
    assert format_estimates({"estimate": [2.6]}, decimals=0) == {"estimate": ["3"]}


@pytest.mark.parametrize("decimals", [-1, 2.0, "2", True, 99])
def test_decimal_places_are_a_small_whole_number(decimals):
    with pytest.raises(MrciError, match="whole number from 0 to 15"):
        format_number(1.0, decimals=decimals)


def printed(*rows):
    names = ["estimate", "std_error", "conf_low", "conf_high"]
    columns = format_estimates(dict(zip(names, zip(*rows, strict=True), strict=True)))
    return [" ".join(row) for row in zip(*columns.values(), strict=True)]


def test_a_table_shares_decimals_even_with_a_limit_near_zero():
    assert printed([2.0051, 0.07873, 1.8508, 2.1594], [0.98, 0.5, 2e-7, 1.96]) == [
        "2.0051 0.0787 1.8508 2.1594",
        "0.9800 0.5000 0.0000 1.9600",
    ]


def test_rows_of_very_different_size_keep_their_own_decimals():
    rows = (
        [21394.2, 799.4, 19827.1, 22961.3],
        [0.0123, 0.004, 0.0045, 0.0201],
        [2e-9, 1e-9, 0, 4e-9],
    )
    assert printed(*rows) == [
        "21394 799 19827 22961",
        "0.01230 0.00400 0.00450 0.02010",
        "2.000e-09 1.000e-09 0 4.000e-09",
    ]


@given(st.lists(st.tuples(st.floats(-1e12, 1e12), st.floats(1e-12, 1e12)), min_size=1))
def test_every_standard_error_keeps_three_digits(rows):
    estimates, errors = zip(*rows, strict=True)
    texts = format_estimates({"estimate": estimates, "std_error": errors})["std_error"]
    assert list(map(float, texts)) == pytest.approx(errors, rel=0.0051, abs=0)


def test_p_values():
    values = [0.0321, 0.001, 0.00099, 0, 1, math.nan]
    assert list(map(format_p, values)) == ["0.032", "0.001", "<0.001", "<0.001", "1.000", "NaN"]
