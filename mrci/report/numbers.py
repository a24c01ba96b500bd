"""Numbers as text, with digits that suit their size: coefficients differ by many powers of ten."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

# The powers of ten at which positional notation is easier to read than scientific.
_POSITIONAL = range(-4, 9)
_NUMBER = re.compile(r"[<>(]? ?[-+]?\d[\d,]*(?P<tail>(\.\d+)?(e[-+]?\d+)?%?\)?\**)")
_NO_NUMBER = {"", "-", "–", "—", "NaN", "(NaN)", "inf", "-inf"}


def format_number(value: float, digits: int = 4) -> str:
    """`digits` significant digits, but never fewer than the whole part has.

    >>> [format_number(value) for value in (53.5512, 21394.2, 0.00123456, 1e-9, 0.0)]
    ['53.55', '21394', '0.001235', '1.000e-09', '0']
    """
    value = float(value)
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return str(value)
    if value == 0:
        return "0"
    if _exponent(value, digits) not in _POSITIONAL:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{_decimals(value, digits)}f}"


def format_column(values: Iterable[float], digits: int = 4) -> list[str]:
    """Numbers for one column, each with at least `digits` significant digits.

    They share their decimal places when that adds at most one digit to any of them.

    >>> format_column([53.5512, 8.25]), format_column([53.5512, 0.0825])
    (['53.551', '8.250'], ['53.55', '0.08250'])
    """
    numbers = [float(value) for value in values]
    sized = [value for value in numbers if math.isfinite(value) and value != 0]
    if sized and all(_exponent(value, digits) in _POSITIONAL for value in sized):
        decimals = [_decimals(value, digits) for value in sized]
        if max(decimals) - min(decimals) <= 1:
            # Adding zero turns -0.0 into 0.0.
            return [
                f"{value + 0.0:.{max(decimals)}f}" if math.isfinite(value) else format_number(value)
                for value in numbers
            ]
    return [format_number(value, digits) for value in numbers]


def format_p(p: float) -> str:
    """A p-value as journals print it.

    >>> format_p(0.0321), format_p(1e-9)
    ('0.032', '<0.001')
    """
    if math.isnan(p):
        return "NaN"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def decimal_padding(cells: Sequence[str]) -> list[str]:
    """What each right-aligned cell lacks on its right for the decimal points to line up.

    Formats leave blank space of that size. A column that also holds words gets none.
    """
    matches = [_NUMBER.fullmatch(cell) for cell in cells]
    if not all(match or cell in _NO_NUMBER for match, cell in zip(matches, cells, strict=True)):
        return [""] * len(cells)
    tails = [match["tail"] if match else "" for match in matches]
    longest = max(tails, key=len, default="")
    return [longest[len(tail) :] if cell else "" for tail, cell in zip(tails, cells, strict=True)]


def _exponent(value: float, digits: int) -> int:
    """The power of ten after rounding, so that 9.9999 counts as 10."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _decimals(value: float, digits: int) -> int:
    return max(digits - 1 - _exponent(value, digits), 0)
