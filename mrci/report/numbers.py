"""Numbers as text, with digits that suit their size: coefficients differ by many powers of ten."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

from mrci.errors import MrciError

# The powers of ten at which positional notation is easier to read than scientific.
_POSITIONAL = range(-4, 9)
_MOST_ADDED_DIGITS, _MOST_ADDED_IN_LINE = 3, 2
_MOST_DECIMALS = 15
# An estimate is shown to the place of its standard error's third digit, within these bounds.
_ERROR_DIGITS, _READABLE_DECIMALS, _READABLE_DIGITS = 3, 6, 8
_ESTIMATE_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
_NUMBER = re.compile(r"\(?[<>]? ?[-+]?\d[\d,]*(?P<tail>(\.\d+)?(e[-+]?\d+)?%?\)?\**)")
_NO_NUMBER = {"", "-", "–", "—", "NaN", "(NaN)", "inf", "-inf"}
_IN_PLACE_OF_NUMBER = "not estimable"


def format_number(value: float, digits: int = 4, *, decimals: int | None = None) -> str:
    """`digits` significant digits, but never fewer than the whole part has; or fixed `decimals`.

    >>> [format_number(value) for value in (53.5512, 21394.2, 0.00123456, 1e-9, 0.0)]
    ['53.55', '21394', '0.001235', '1.000e-09', '0']
    >>> format_number(0.126, decimals=2), format_number(-0.001, decimals=2)
    ('0.13', '0.00')
    """
    value = float(value)
    if decimals is not None:
        _check_decimals(decimals)
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return str(value)
    if decimals is not None:
        text = f"{value:.{decimals}{'f' if abs(value) < 1e15 else 'e'}}"
        return text if float(text) else text.lstrip("-")
    if value == 0:
        return "0"
    if _exponent(value, digits) not in _POSITIONAL:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{_decimals(value, digits)}f}"


def format_column(
    values: Iterable[float], digits: int = 4, *, decimals: int | None = None
) -> list[str]:
    """Numbers for one column, each with at least `digits` significant digits, or fixed `decimals`.

    They share their decimal places when that adds at most three digits to any of them.

    >>> format_column([53.5512, 0.825]), format_column([2139.4, 0.0825])
    (['53.5512', '0.8250'], ['2139', '0.08250'])
    """
    numbers = [float(value) for value in values]
    sized = [value for value in numbers if math.isfinite(value) and value != 0]
    if decimals is None and sized and all(_exponent(v, digits) in _POSITIONAL for v in sized):
        needed = [_decimals(value, digits) for value in sized]
        if max(needed) - min(needed) <= _MOST_ADDED_DIGITS and max(needed) <= _MOST_DECIMALS:
            decimals = max(needed)
    return [format_number(value, digits, decimals=decimals) for value in numbers]


def format_estimates(
    table: Any, *, decimals: int | None = None, in_line: bool = False
) -> dict[str, list[str]]:
    """Those of `estimate`, `std_error`, `conf_low` and `conf_high` that a frame or dict has.

    All share one number of decimals, enough for three digits of every standard error. Where the
    rows differ too much in size for that, each row has its own. That is sooner so for numbers
    `in_line`, as in "1.2 (0.9 to 1.6)", which have no column to line up in.

    >>> format_estimates({"estimate": [-68.132, 0.06081], "std_error": [23.091, 0.02271]})
    {'estimate': ['-68.1320', '0.0608'], 'std_error': ['23.0910', '0.0227']}
    """
    names = [name for name in _ESTIMATE_COLUMNS if name in table]
    rows = [
        dict(zip(names, map(float, row), strict=True))
        for row in zip(*(table[name] for name in names), strict=True)
    ]
    places: list[int | None] = [decimals] * len(rows)
    if decimals is None:
        needed = [_decimals_of_row(row) for row in rows]
        sized = [
            n for row, n in zip(rows, needed, strict=True) if any(map(math.isfinite, row.values()))
        ]
        differ = in_line and sized and max(sized) - min(sized) > _MOST_ADDED_IN_LINE
        if not differ and all(_is_readable(row, max(needed)) for row in rows):
            places = [max(needed) for _ in rows]
        else:
            places = [n if _is_readable(r, n) else None for r, n in zip(rows, needed, strict=True)]
    return {
        name: [format_number(row[name], decimals=n) for row, n in zip(rows, places, strict=True)]
        for name in names
    }


def format_alike(table: Any, decimals: int | None = None) -> dict[str, list[str]]:
    """As `format_estimates`, with one number of decimals however much the rows differ.

    It gives two digits of the largest standard error, and at least one of the smallest. Only a
    number that is too large or too small to read so, such as a separated level's ratio, gets a
    power of ten.

    >>> format_alike({"estimate": [21.394, 0.0608, 3e12], "std_error": [9.1, 0.023, 4e15]})
    {'estimate': ['21.39', '0.06', '3.00e+12'], 'std_error': ['9.10', '0.02', '4.00e+15']}
    """
    if decimals is not None:
        return format_estimates(table, decimals=decimals)
    columns = {name: list(map(float, table[name])) for name in _ESTIMATE_COLUMNS if name in table}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    needed = [max(_decimals_of_row(row) - 2, 0) for row in rows]
    readable = [n for n in needed if n < _READABLE_DECIMALS] or [0]
    shared = max(*readable, min(readable) + 1)

    def text(value: float, n: int) -> str:
        if math.isfinite(value) and value and (n > shared or abs(value) >= 10.0**_READABLE_DIGITS):
            return f"{value:.2e}"
        return format_number(value, decimals=shared)

    return {name: list(map(text, own, needed)) for name, own in columns.items()}


def _decimals_of_row(row: dict[str, float]) -> int:
    estimate, error, low, high = (row.get(name, math.nan) for name in _ESTIMATE_COLUMNS)
    sizes = (error, (high - low) / 4, abs(estimate) / 10)
    size = next((size for size in sizes if 0 < size < math.inf), None)
    if size is None:
        return 0
    # A ratio can be far smaller than the width of its limits.
    return _decimals(min(size, estimate) if 0 < low < estimate else size, _ERROR_DIGITS)


def _is_readable(row: dict[str, float], decimals: int) -> bool:
    largest = max((abs(value) for value in row.values() if math.isfinite(value)), default=0)
    return decimals <= _READABLE_DECIMALS and largest < 10.0 ** (_READABLE_DIGITS - decimals)


def _check_decimals(decimals: Any) -> None:
    is_whole = isinstance(decimals, Integral) and not isinstance(decimals, bool)
    if not is_whole or decimals not in range(_MOST_DECIMALS + 1):
        raise MrciError(
            f"digits is the number of decimal places, a whole number from 0 to {_MOST_DECIMALS}, "
            f"not {decimals!r}. Leave it out for places that suit the numbers."
        )


def format_p(p: float) -> str:
    """A p-value as journals print it.

    >>> format_p(0.0321), format_p(1e-9)
    ('0.032', '<0.001')
    """
    if math.isnan(p):
        return "NaN"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def decimal_padding(cells: Sequence[str], rules: Sequence[int] = ()) -> list[str]:
    """What each right-aligned cell lacks on its right for the decimal points to line up.

    Formats leave blank space of that size. In a column that also holds words, only the parts
    between `rules` that have none are lined up.
    """
    matches = [_NUMBER.fullmatch(cell) for cell in cells]
    others = {cell for match, cell in zip(matches, cells, strict=True) if not match}
    if others - {*_NO_NUMBER, _IN_PLACE_OF_NUMBER}:
        if not rules:
            return [""] * len(cells)
        parts = pairwise([0, *sorted(rules), len(cells)])
        return [padding for start, end in parts for padding in decimal_padding(cells[start:end])]
    tails = [match["tail"] if match else "" for match in matches]
    longest = max(tails, key=len, default="")
    return [
        "" if cell in ("", _IN_PLACE_OF_NUMBER) else longest[len(tail) :]
        for tail, cell in zip(tails, cells, strict=True)
    ]


def _exponent(value: float, digits: int) -> int:
    """The power of ten after rounding, so that 9.9999 counts as 10."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _decimals(value: float, digits: int) -> int:
    return max(digits - 1 - _exponent(value, digits), 0)
