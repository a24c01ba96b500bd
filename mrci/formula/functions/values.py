"""The values that expressions work on, and the conversions between them.

A value is a float array with a row for each row of the table, a `Column` with levels, a tuple
(R's `c(...)`), or a scalar. Keeping tuples apart from arrays is what stops a constant vector from
being recycled over the rows. True and False are a `Column`, so that they can be NaN too.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.counting import tally
from mrci.errors import counted, quoted
from mrci.formula.data.columns import LOGICAL_LEVELS, Column
from mrci.formula.data.labels import plain_label

State = TypeVar("State")


class TermError(Exception):
    """Why a term cannot be computed. The catcher adds the formula and the term."""


@dataclass
class Call:
    """What a function that learns from the training data knows about one place it is called."""

    key: str
    state: dict[str, Any]
    observed: BoolArray  # the rows where all the columns in its arguments are observed

    def remember(self, learn: Callable[[], State]) -> State:
        """`learn()` on the training data, and the same answer ever after."""
        if self.key not in self.state:
            self.state[self.key] = learn()
        return self.state[self.key]

    def sample(self, values: FloatArray) -> FloatArray:
        """The observed values to learn from."""
        sample = values[self.observed]
        if not len(sample):
            raise TermError("there is no observed value to compute it from.")
        if count := int(np.count_nonzero(~np.isfinite(sample))):
            raise undefined(count)
        return sample


def undefined(count: int) -> TermError:
    return TermError(
        f"it is undefined or infinite in {counted(count, 'row')} where the data is observed, as "
        "with the log of zero or of a negative number. Change the term or correct those values."
    )


def has_rows(value: object) -> bool:
    return isinstance(value, np.ndarray | Column)


def logical(truth: Any, unknown: Any = False) -> Column:
    return Column(np.where(unknown, np.nan, truth), LOGICAL_LEVELS)


def as_numbers(value: Any) -> Any:
    """A float array or scalar, with True as 1."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Column):
        if value.is_logical:
            return value.values
        raise TermError(
            f"it needs numbers, but is given a column that {value.doubt}"
            if value.doubt
            else f"it needs numbers, but is given the labels {quoted(value.levels or ())}. "
            "Compare them with ==, or convert the column to numbers."
        )
    if isinstance(value, tuple):
        return np.array([as_numbers(item) for item in value], dtype=float)
    if isinstance(value, numbers.Real):
        return np.float64(float(value))
    raise TermError(f"it needs a number, but is given {value!r}.")


def as_vector(value: object) -> FloatArray:
    """One number for each row."""
    if not has_rows(value) or as_numbers(value).ndim != 1:
        raise TermError("its first argument must be a single column.")
    return as_numbers(value)


def as_tuple(value: object, argument: str) -> tuple[Any, ...]:
    if has_rows(value):
        raise TermError(f"{argument} must be constants, as in c(1, 2), not a column.")
    return value if isinstance(value, tuple) else (value,)


def as_count(value: object, argument: str, least: int) -> int:
    if not isinstance(value, numbers.Real) or float(value) % 1 != 0 or float(value) < least:
        shown = "a column" if has_rows(value) else repr(value)
        raise TermError(f"{argument} must be a whole number of {least} or more, not {shown}.")
    return int(float(value))


def as_flag(value: object, argument: str) -> bool:
    if has_rows(value) or value not in (True, False):
        raise TermError(f"{argument} must be TRUE or FALSE.")
    return bool(value)


def as_factor(value: Any) -> Column:
    """Labels as they are; numbers with a level for each distinct value."""
    if isinstance(value, Column):
        return value
    values = as_vector(value)
    finite = np.isfinite(values)
    distinct = tally(values[finite])[0]
    if len(distinct) and np.abs(distinct).max() >= 2**53:
        raise TermError("its codes are too long to tell apart as numbers. Convert them to text.")
    codes = np.where(finite, np.searchsorted(distinct, values), np.nan)
    # As in R, numbers that agree to 15 digits, such as 0.3 and 0.1 * 3, are one level.
    plain: list[Any] = list(map(plain_label, distinct.tolist()))
    labels = [v if v % 1 == 0 else plain_label(float(f"{v:.15g}")) for v in plain]
    return Column(codes, tuple(labels)).with_levels(list(dict.fromkeys(labels)))


def elementwise(function: Callable[..., Any], *arguments: Any, is_logical: bool = False) -> Any:
    """Apply a NumPy function row by row, or to constants."""
    arrays = [as_numbers(argument) for argument in arguments]
    if any(map(has_rows, arguments)):
        if any(isinstance(value, tuple) and len(value) != 1 for value in arguments):
            raise TermError(
                "it combines a column with a vector of constants. To test for one of several "
                "values use %in%; to use the vector as data, add it to the table."
            )
        if any(array.ndim == 2 for array in arrays):
            arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
        result = np.asarray(function(*arrays), dtype=float)
        return Column(result, LOGICAL_LEVELS) if is_logical and result.ndim == 1 else result
    result = np.asarray(function(*arrays), dtype=float)
    if is_logical and not np.isnan(result).any():
        result = result.astype(bool)
    return tuple(map(plain_label, result.tolist())) if result.ndim else plain_label(result.item())
