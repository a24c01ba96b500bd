import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci.report import format_column, format_number, format_p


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


def test_p_values():
    values = [0.0321, 0.001, 0.00099, 0, 1, math.nan]
    assert list(map(format_p, values)) == ["0.032", "0.001", "<0.001", "<0.001", "1.000", "NaN"]
