"""R's operators. An undefined operand gives an undefined result, never a quiet False."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mrci.errors import quoted
from mrci.formula.data.columns import LOGICAL_LEVELS, Column
from mrci.formula.data.labels import matching_levels
from mrci.formula.data.text_checks import is_number
from mrci.formula.functions.values import (
    TermError,
    as_numbers,
    as_tuple,
    as_vector,
    elementwise,
    has_rows,
    logical,
)

LONGEST_SEQUENCE = 100_000


def combine(*items: Any) -> tuple[Any, ...]:
    """R's `c(...)`."""
    return tuple(value for item in items for value in as_tuple(item, "the values listed"))


def _sequence(first: Any, last: Any) -> tuple[Any, ...]:
    if has_rows(first) or has_rows(last):
        raise TermError('inside a call, ":" makes a sequence such as 1:3. Multiply with *.')
    span = float(as_numbers(last) - as_numbers(first))
    if not abs(span) < LONGEST_SEQUENCE:
        raise TermError(f"a sequence can have at most {LONGEST_SEQUENCE:,} values.")
    return tuple(
        first + (step if span > 0 else -step) for step in range(int(abs(span) + 1e-10) + 1)
    )


def _subscript(value: Any, *positions: Any) -> Any:
    raise TermError(
        "subscripts are not supported, since R counts from 1 and Python from 0. "
        "Write the value itself, or compute the term as a column."
    )


def _plus(*operands: Any) -> Any:
    return elementwise(np.add if len(operands) == 2 else np.positive, *operands)


def _minus(*operands: Any) -> Any:
    return elementwise(np.subtract if len(operands) == 2 else np.negative, *operands)


def _not(value: Any) -> Any:
    return elementwise(lambda x: np.where(np.isnan(x), np.nan, x == 0), value, is_logical=True)


def _and(left: Any, right: Any) -> Any:
    def both(a: Any, b: Any) -> Any:
        return np.where((a == 0) | (b == 0), 0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1))

    return elementwise(both, left, right, is_logical=True)


def _or(left: Any, right: Any) -> Any:
    return _not(_and(_not(left), _not(right)))


def _is_labels(value: object) -> bool:
    return isinstance(value, Column) and not value.is_logical


def _comparable(value: Any) -> Any:
    """Text that stands for a number or a truth value, when it meets one."""
    if not isinstance(value, str):
        return value
    if value.upper() in ("TRUE", "FALSE"):
        return value.upper() == "TRUE"
    if not is_number(value):
        raise TermError(f'it compares numbers with the text "{value}".')
    return float(value)


def _compare(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if _is_labels(left):
        return _compare_labels(test, left, right, test in (operator.eq, operator.ne))
    if _is_labels(right):
        is_equality = test in (operator.eq, operator.ne)
        return _compare_labels(lambda a, b: test(b, a), right, left, is_equality)
    if isinstance(left, str) and isinstance(right, str):
        return test(left, right)

    def compare(a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    return elementwise(compare, _comparable(left), _comparable(right), is_logical=True)


def _compare_labels(
    test: Callable[[Any, Any], Any], labels: Column, other: Any, is_equality: bool
) -> Column:
    if not (is_equality or labels.is_ordered):
        as_numbers(labels)
    labels = labels.with_declared_levels()
    levels = labels.levels or ()
    positions = {level: position for position, level in enumerate(levels)}
    if isinstance(other, np.ndarray | tuple):
        raise TermError("it compares labels with several values at once. Use %in% c(...).")
    wanted = other.levels or () if isinstance(other, Column) else [other]
    places = [positions.get(label, -1) for label in matching_levels(wanted, levels)]
    theirs = other.per_row(places) if isinstance(other, Column) else np.array(places, dtype=float)
    if not is_equality and (theirs < 0).any():
        raise TermError(f"an ordered comparison needs one of the levels {quoted(levels)}.")
    return logical(test(labels.values, theirs), np.isnan(labels.values) | np.isnan(theirs))


def _is_in(value: Any, choices: Any) -> Column:
    choices = as_tuple(choices, "the right side of %in%")
    if _is_labels(value):
        chosen = set(matching_levels(choices, value.levels))
        return Column(value.per_row([level in chosen for level in value.levels]), LOGICAL_LEVELS)
    values = as_vector(value)
    return logical(np.isin(values, as_numbers(tuple(map(_comparable, choices)))), np.isnan(values))


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": _plus,
    "-": _minus,
    "*": partial(elementwise, np.multiply),
    "/": partial(elementwise, np.divide),
    "^": partial(elementwise, operator.pow),
    "%%": partial(elementwise, np.mod),
    "%/%": partial(elementwise, np.floor_divide),
    "==": partial(_compare, operator.eq),
    "!=": partial(_compare, operator.ne),
    "<": partial(_compare, operator.lt),
    "<=": partial(_compare, operator.le),
    ">": partial(_compare, operator.gt),
    ">=": partial(_compare, operator.ge),
    "!": _not,
    "&": _and,
    "|": _or,
    "%in%": _is_in,
    ":": _sequence,
    ",": combine,
    "[": _subscript,
}
