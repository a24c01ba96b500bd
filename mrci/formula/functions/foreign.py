"""Call functions that are not ours: the caller's, NumPy's, patsy's, and pandas methods.

Nothing says whether such a function treats each row by itself, so it is tried on parts of the
training rows. One that does not would mean something else on new data, and is refused. It is
tried on those rows again before each later use, in case something that it reads has changed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray, IntArray
from mrci.formula.data.columns import Column, convert
from mrci.formula.data.labels import plain_label
from mrci.formula.functions.limits import check_size
from mrci.formula.functions.namespace import Reference
from mrci.formula.functions.values import Call, TermError, has_rows

_LARGEST_TRIAL = 500
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray, list)


@dataclass(frozen=True)
class _Invocation:
    function: Callable[..., Any]
    arguments: list[Any]
    keywords: dict[str, Any]

    def on(self, rows: IntArray) -> Any:
        given = self.mapped(lambda value: _to_pandas(value, rows))
        return self.function(*given.arguments, **given.keywords)

    def mapped(self, change: Callable[[Any], Any]) -> _Invocation:
        keywords = {name: change(value) for name, value in self.keywords.items()}
        return _Invocation(self.function, list(map(change, self.arguments)), keywords)

    def inputs(self) -> list[Any]:
        return [value for value in (*self.arguments, *self.keywords.values()) if has_rows(value)]


def call_foreign(
    function: Callable[..., Any], call: Call, arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    """The function's value for each row, or its summary of the training rows."""
    known = call.state.get(call.key)
    if isinstance(known, Reference):  # a summary, or a call with no column in it
        return known.resolve()
    invocation = _Invocation(function, arguments, keywords)
    inputs = invocation.inputs()
    invocation = invocation.mapped(lambda value: _as_spelt(value, function, inputs))
    # An undefined number goes in as NaN, for np.where to discard. An undefined label cannot.
    usable = call.observed.copy()
    for value in inputs:
        if isinstance(value, Column):
            usable &= ~np.isnan(value.values)
    rows = np.flatnonzero(usable)
    if inputs and not len(rows):
        if known is None:
            raise TermError("there is no observed value to compute it from.")
        return _spread(known.empty, rows, len(usable))
    if transform := getattr(function, "__patsy_stateful_transform__", None):
        _check_spline_size(invocation, len(usable))
        invocation = replace(invocation, function=_memorized(transform, invocation, call, rows))
    if known is not None and known.trial is not None:
        known.trial.repeat(invocation.function)
    raw = invocation.on(rows)
    if inputs and not (np.isscalar(raw) or isinstance(raw, _ARRAYS)):
        raise TermError(
            f"it gives a {type(raw).__name__} rather than values. If its value for a row depends "
            "on the other rows, compute it as a column first."
        )
    if known is None and not (inputs and np.shape(raw)[:1] == (len(rows),)):
        for value in inputs:
            call.sample(value.values if isinstance(value, Column) else value)  # must be defined
        if inputs:
            _check_summary(invocation, raw, rows)
        return call.remember(lambda: Reference(_as_constant(raw))).resolve()
    result = _from_pandas(raw, len(rows))
    if known is None:
        has_vector = any(isinstance(value, tuple) for value in (*arguments, *keywords.values()))
        trial = None
        if has_vector or not isinstance(function, np.ufunc):
            _check_row_by_row(invocation, result, rows)
            trial = None if transform else _Trial.of(invocation, result, rows)
        call.state[call.key] = _PerRow(_take(result, rows[:0]), trial)
    elif isinstance(result, Column) and isinstance(known.empty, Column) and result.times is None:
        # New data may have fewer levels, and a later step may use their codes.
        levels = dict.fromkeys([*(known.empty.levels or ()), *(result.levels or ())])
        declared = known.empty.declared and tuple(dict.fromkeys([*known.empty.declared, *levels]))
        result = replace(result.with_levels(list(levels)), declared=declared)
    return _spread(result, rows, len(usable))


@dataclass(frozen=True)
class _PerRow:
    empty: Any  # the result with no rows, which has its type and width
    trial: _Trial | None


@dataclass(frozen=True)
class _Trial:
    """Some training rows, spread over the range of each input, and what the function gave."""

    arguments: list[Any]
    keywords: dict[str, Any]
    result: Any
    n_rows: int

    @classmethod
    def of(cls, invocation: _Invocation, result: Any, rows: IntArray) -> _Trial:
        ranks = np.linspace(0, len(rows) - 1, min(len(rows), _LARGEST_TRIAL)).astype(np.intp)
        orders = (np.argsort(_first_numbers(v, rows)) for v in invocation.inputs())
        part = np.unique([order[ranks] for order in orders])

        def keep(value: Any) -> Any:
            if callable(value):
                return Reference(value)  # which can be pickled
            return _take(value, rows[part]) if has_rows(value) else value

        kept = invocation.mapped(keep)
        return cls(kept.arguments, kept.keywords, _take(result, part), len(part))

    def repeat(self, function: Callable[..., Any]) -> None:
        invocation = _Invocation(function, self.arguments, self.keywords)
        invocation = invocation.mapped(lambda v: v.resolve() if isinstance(v, Reference) else v)
        if not _agree(
            _from_pandas(invocation.on(np.arange(self.n_rows)), self.n_rows), self.result
        ):
            raise TermError(
                "the function no longer gives the values that it gave in the fit, so something "
                "that it reads has changed. Restore that, or fit again."
            )


def _first_numbers(value: Any, rows: IntArray) -> FloatArray:
    return (value.values if isinstance(value, Column) else value)[rows].reshape(len(rows), -1)[:, 0]


def _check_spline_size(invocation: _Invocation, n_rows: int) -> None:
    """patsy's splines take `df` and `knots` next after the data, and set no limit to either."""
    given = dict(zip(("df", "knots"), invocation.arguments[1:], strict=False)) | invocation.keywords
    if isinstance(given.get("df"), int | float):
        check_size(n_rows, int(given["df"]))
    if isinstance(given.get("knots"), tuple):
        check_size(n_rows, len(given["knots"]))


def _as_spelt(value: Any, function: Callable[..., Any], inputs: list[Any]) -> Any:
    """Text that names a level, in the Unicode form in which the function will meet that level."""
    if isinstance(value, tuple):
        return tuple(_as_spelt(item, function, inputs) for item in value)
    if not isinstance(value, str) or value.isascii():
        return value
    level = plain_label(value)
    for column in inputs:
        if isinstance(column, Column) and level in (column.levels or ()):
            return (column.spellings or {}).get(level, level)
    return level if hasattr(function, "code_without_intercept") else value


def _memorized(
    transform: type, invocation: _Invocation, call: Call, rows: IntArray
) -> Callable[..., Any]:
    """A patsy stateful transform. It refuses to be pickled, so its attributes are kept instead."""
    instance = transform()
    key = f"transform {call.key}"
    if key not in call.state:
        replace(invocation, function=instance.memorize_chunk).on(rows)
        instance.memorize_finish()
        call.state[key] = vars(instance)
    vars(instance).update(call.state[key])
    return instance.transform


def _to_pandas(value: Any, rows: IntArray) -> Any:
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Column):
        part = _take(value, rows)
        if value.is_text:
            return pd.Series(np.array(value.labels_as_given(), dtype=object)[part.codes()])
        return pd.Series(part.with_declared_levels().to_pandas())
    if isinstance(value, np.ndarray):
        return pd.Series(value[rows]) if value.ndim == 1 else value[rows]
    return value


def _from_pandas(raw: Any, n_rows: int) -> Any:
    shape = np.shape(raw)
    if shape[:1] != (n_rows,) or len(shape) > 2:
        raise TermError("the function must return one value, or one row of values, for each row.")
    if len(shape) == 2:
        return np.asarray(raw, dtype=float)
    column = convert(pd.Series(raw), "column").with_times_as_levels()
    if column.fault:
        raise TermError(f"its result {column.fault}")
    return column.values if column.levels is None else column


def _as_constant(raw: Any) -> Any:
    if isinstance(raw, np.ndarray | pd.Series | pd.Index | list | range):
        return tuple(np.ravel(raw).tolist()) if np.ndim(raw) else plain_label(np.ravel(raw)[0])
    return plain_label(raw)


def _take(value: Any, rows: IntArray) -> Any:
    return replace(value, values=value.values[rows]) if isinstance(value, Column) else value[rows]


def _spread(result: Any, rows: IntArray, n_rows: int) -> Any:
    if isinstance(result, Column):
        return replace(result, values=_spread(result.values, rows, n_rows))
    spread = np.full((n_rows, *result.shape[1:]), np.nan)
    spread[rows] = result
    return spread


def _attempt(invocation: _Invocation, rows: IntArray) -> Any:
    """The result on some of the rows; None if the function cannot do without the others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return invocation.on(rows)
        except Exception:
            return None


def _check_summary(invocation: _Invocation, raw: Any, rows: IntArray) -> None:
    """A result such as `np.diff(x)` is neither a value for each row nor a summary."""
    if np.ndim(raw) and len(rows) > 1 and np.shape(_attempt(invocation, rows[1:])) != np.shape(raw):
        raise TermError("the function must return one value for each row, or a fixed summary.")


def _check_row_by_row(invocation: _Invocation, result: Any, rows: IntArray) -> None:
    n_rows = len(rows)
    # Extreme rows are the ones that trimming, ranking and scaling treat differently alone.
    alone = {0, n_rows // 2, n_rows - 1}
    for value in invocation.inputs():
        numbers = _first_numbers(value, rows)
        alone |= {int(numbers.argmin()), int(numbers.argmax())}
    shuffled = np.random.default_rng(0).permutation(n_rows)[: min(n_rows // 2 + 1, _LARGEST_TRIAL)]
    for part in (shuffled, *(np.array([row]) for row in alone)):
        raw = _attempt(invocation, rows[part])
        is_complete = np.shape(raw)[:1] == (len(part),)
        if not (is_complete and _agree(_from_pandas(raw, len(part)), _take(result, part))):
            raise TermError(
                "its value for a row depends on the other rows, so it would mean something else "
                "on new data. Use center(x) or scale(x), which keep their training values, or "
                "compute it as a column first."
            )


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, Column) and isinstance(second, Column):
        recoded = first.with_levels(second.levels or ()).values
        return np.array_equal(recoded, second.values, equal_nan=True)
    if isinstance(first, Column) or isinstance(second, Column):
        plain, labels = (second, first) if isinstance(first, Column) else (first, second)
        return bool(np.isnan(plain).all() and np.isnan(labels.values).all())
    if first.shape != second.shape:
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, rtol=1e-10, atol=1e-13 * size, equal_nan=True)
