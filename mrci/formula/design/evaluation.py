"""Compute expressions on a table, the same way in training and on new data.

Gaps are found in the source columns, never in results: so `y > 350` stays missing where `y` is,
and a NaN made from observed values is an error rather than one more gap.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, quoted
from mrci.formula.data import cautions
from mrci.formula.data.columns import Column, identifier_doubt
from mrci.formula.data.table import Table, column_error, infinity_fault
from mrci.formula.design.binding import Expression
from mrci.formula.design.new_data import conform
from mrci.formula.functions.builtins import (
    GIVE_POSITIONS,
    KEEP_CATEGORIES,
    TAKE_TIMES,
    call_builtin,
)
from mrci.formula.functions.factors import match_levels
from mrci.formula.functions.foreign import call_foreign
from mrci.formula.functions.operators import OPERATORS
from mrci.formula.functions.values import Call, TermError, as_factor, has_rows, undefined

_STANDARDISERS = ("scale(", "center(", "standardize(", "poly(")
_GIVES_TIMES = "it gives dates or times. Put it in factor(), or take a number such as .dt.year."
_TRIAL_ROWS = 6_000  # enough distinct values for the widest polynomial


@dataclass
class Memory:
    """What was learnt from the training data. Only the first evaluation writes to it."""

    columns: dict[str, Column] = field(default_factory=dict)  # types and levels, with no rows
    calls: dict[str, Any] = field(default_factory=dict)
    summarised: set[str] = field(default_factory=set)  # columns whose mean or the like is used
    factors: set[str] = field(default_factory=set)  # columns whose own values are levels
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Variable:
    """An expression with the form that its result had in training."""

    expression: Expression
    levels: tuple[Hashable, ...] | None
    width: int


def categorical_source(expression: Expression) -> str | None:
    """The column whose own categories an expression such as `relevel(factor(g), "b")` keeps."""
    while expression.kind == "builtin" and expression.value in KEEP_CATEGORIES:
        expression = next(argument for argument in expression.arguments if argument.columns)
    return expression.value if expression.kind == "column" else None


def preview(expression: Expression, table: Table, label: str) -> Variable | None:
    """The form that a variable has on a few rows of a long table, if it has several columns."""
    if table.n_rows < 2 * _TRIAL_ROWS or not _may_be_wide(expression):
        return None
    rows = np.flatnonzero(~np.any([table.missing(name) for name in expression.columns], axis=0))
    few = table.take(rows[:: max(1, len(rows) // _TRIAL_ROWS)])
    try:
        variable, _ = Evaluation(few, expression.columns, label, Memory()).learn(expression)
    except MrciError:
        return None  # the whole table will give the right message, or no error
    return variable if variable.width > 1 else None


def _may_be_wide(expression: Expression) -> bool:
    if expression.kind == "builtin" and expression.value in ("poly", "ns", "bs"):
        return True
    return expression.kind in ("foreign", "method") or any(map(_may_be_wide, expression.arguments))


class Evaluation:
    """One pass over one table."""

    def __init__(self, table: Table, columns: Iterable[str], label: str, memory: Memory) -> None:
        self.n_rows = table.n_rows
        self.label = label
        self.memory = memory
        self._columns: dict[str, Column] = {}
        self._gaps: dict[str, BoolArray] = {}
        table.require(columns, label)
        for name in columns:
            self._load(name, table)

    def observed(self, columns: Iterable[str]) -> BoolArray:
        observed = np.ones(self.n_rows, dtype=bool)
        for name in columns:
            if name in self._gaps:
                observed &= ~self._gaps[name]
        return observed

    def learn(self, expression: Expression) -> tuple[Variable, Any]:
        """The variable, and its values or codes as a Column if it has levels, else as an array."""
        value = self._checked(expression)
        if not isinstance(value, Column):
            return Variable(expression, None, 1 if value.ndim == 1 else value.shape[1]), value
        name = categorical_source(expression)
        if name is not None and value.doubt:
            raise column_error(self.label, name, value.doubt)
        if value.times is not None:
            raise self.error(expression, _GIVES_TIMES)
        if name is not None:
            self.memory.factors.add(name)
        if expression.kind == "column":
            self._caution(cautions.partly_labelled(value.levels or (), expression.value))
        else:
            used = value.without_unused_levels()
            n_observed = int(self.observed(expression.columns).sum())
            if doubt := identifier_doubt(len(used.levels or ()), n_observed):
                raise self.error(expression, f"it {doubt}")
            # A resample keeps the levels of the column itself, even those it happens to lack.
            source_levels = self._columns[name].levels if name is not None else None
            if source_levels is None or set(source_levels) != set(value.levels or ()):
                value = used
        return Variable(expression, value.levels, 1), value

    def repeat(self, variable: Variable) -> FloatArray:
        """The variable's values, or its codes under the training levels."""
        value = self._checked(variable.expression)
        if variable.levels is None:
            if isinstance(value, Column) or value.size != self.n_rows * variable.width:
                raise self.error(variable.expression, "its type differs from that in training.")
            return value
        try:
            return match_levels(as_factor(value), variable.levels, "it was fitted on").values
        except TermError as error:
            raise self.error(variable.expression, str(error)) from None

    def error(self, expression: Expression, reason: str) -> MrciError:
        columns = f"column{'s' * (len(expression.columns) > 1)} {quoted(expression.columns)}"
        return MrciError(
            f"{self.label} cannot compute {expression.spelling} from {columns}: {reason}"
        )

    def _caution(self, message: str | None) -> None:
        if message is not None and message not in self.memory.cautions:
            self.memory.cautions.append(message)

    def _load(self, name: str, table: Table) -> None:
        column = table.unchecked(name)
        if trained := self.memory.columns.get(name):
            try:
                column = conform(column, trained, name in self.memory.factors, table.what)
            except TermError as error:
                raise column_error(self.label, name, str(error)) from None
        else:
            column = column.with_times_as_levels()
            if column.fault:
                raise column_error(self.label, name, column.fault)
            self.memory.columns[name] = _without_rows(column)
            self._caution(column.caution)
        finite = np.isfinite(column.values)
        if not finite.all():
            if fault := infinity_fault(column):
                raise column_error(self.label, name, fault)
            self._gaps[name] = ~finite
        self._columns[name] = column

    def _checked(self, expression: Expression) -> Any:
        """A value for each row: finite where the sources are observed, NaN elsewhere."""
        if expression.kind == "column":
            return self._value(expression)
        try:
            with np.errstate(all="ignore"):
                value = self._value(expression)
            if not has_rows(value):
                raise TermError("it is one constant, not a value for each row.")
            numbers = value.values if isinstance(value, Column) else value
            observed = self.observed(expression.columns)
            finite = np.isfinite(numbers)
            finite = finite if finite.ndim == 1 else finite.all(axis=1)
            if count := int(np.count_nonzero(observed & ~finite)):
                raise undefined(count)
        except TermError as error:
            raise self.error(expression, str(error)) from None
        except Exception as error:
            # A formula can call any function with any arguments.
            raise self.error(expression, f"{type(error).__name__}: {error}") from error
        if not observed.all():
            numbers = np.where(observed, numbers.T, np.nan).T
        if isinstance(value, Column):
            return replace(value, values=numbers)
        return numbers[:, 0] if numbers.shape[1:] == (1,) else numbers

    def _value(self, expression: Expression) -> Any:
        kind, target = expression.kind, expression.value
        if kind == "column":
            column = self._columns[target]
            return column.values if column.levels is None else column
        if kind == "constant":
            return target
        if kind == "object":
            return target.resolve()
        arguments, keywords = [], {}
        for keyword, argument in zip(expression.keywords, expression.arguments, strict=True):
            if keyword is None:
                arguments.append(self._value(argument))
            else:
                keywords[keyword] = self._value(argument)
        if kind == "operator" or (kind == "builtin" and target not in TAKE_TIMES):
            self._check_labels(expression, [*arguments, *keywords.values()])
        if kind == "operator":
            return OPERATORS[target](*arguments)

        def call() -> Call:
            return Call(expression.key, self.memory.calls, self.observed(expression.columns))

        if kind == "builtin":
            value = call_builtin(target, call, arguments, keywords)
        elif kind == "foreign":
            value = call_foreign(target.resolve(), call(), arguments, keywords)
        else:
            member = functools.partial(_member, target, kind == "method")
            value = call_foreign(member, call(), arguments, keywords)
        if not has_rows(value) or expression.spelling.startswith(_STANDARDISERS):
            self.memory.summarised.update(expression.columns)
        return value

    def _check_labels(self, expression: Expression, arguments: list[Any]) -> None:
        for value in arguments:
            if not isinstance(value, Column):
                continue
            if value.times is not None:
                raise TermError(f"it is given a column that {value.doubt}")
            is_new = expression.key not in self.memory.calls
            if value.declared and is_new and expression.value in GIVE_POSITIONS:
                name = expression.columns[0]
                self._caution(cautions.positions_for_values(value.declared, value.is_ordered, name))


def _without_rows(column: Column) -> Column:
    if column.times is not None:
        return replace(column, values=np.empty(0), levels=(), times=column.times[:0])
    return replace(column, values=np.empty(0), doubt=None)


def _member(path: str, is_method: bool, owner: Any, /, *arguments: Any, **keywords: Any) -> Any:
    found = functools.reduce(getattr, path.split("."), owner)
    return found(*arguments, **keywords) if is_method else found
