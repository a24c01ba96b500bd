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
from mrci.errors import MrciError, counted, quoted
from mrci.formula.data.columns import Column, identifier_doubt
from mrci.formula.data.table import Table, column_error, infinity_fault
from mrci.formula.design.binding import Expression
from mrci.formula.functions.builtins import KEEP_CATEGORIES, call_builtin
from mrci.formula.functions.factors import match_levels
from mrci.formula.functions.foreign import call_foreign
from mrci.formula.functions.operators import OPERATORS
from mrci.formula.functions.values import Call, TermError, as_factor, has_rows, undefined

_STANDARDISERS = ("scale(", "center(", "standardize(", "poly(")


@dataclass
class Memory:
    """What was learnt from the training data. Only the first evaluation writes to it."""

    columns: dict[str, Column] = field(default_factory=dict)  # types and levels, with no rows
    calls: dict[str, Any] = field(default_factory=dict)
    summarised: set[str] = field(default_factory=set)  # columns whose mean or the like is used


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
        if expression.kind != "column":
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

    def _load(self, name: str, table: Table) -> None:
        column = table.unchecked(name)
        if name in self.memory.columns:
            column = self._conformed(name, column, table.what)
        elif column.fault:
            raise column_error(self.label, name, column.fault)
        else:
            self.memory.columns[name] = replace(column, values=np.empty(0), doubt=None)
        finite = np.isfinite(column.values)
        if not finite.all():
            if fault := infinity_fault(column):
                raise column_error(self.label, name, fault)
            self._gaps[name] = ~finite
        self._columns[name] = column

    def _conformed(self, name: str, column: Column, what: str) -> Column:
        """A column of new data, with the type and levels that it had in training."""
        trained = self.memory.columns[name]
        if column.levels == trained.levels and not column.fault:
            return column if trained.levels is None else replace(trained, values=column.values)
        count = int(np.count_nonzero(~np.isnan(column.values)))
        if not count:
            return replace(trained, values=column.values)
        if trained.levels is None or (column.levels is None and column.fault):
            problem = column.fault or (
                f"held numbers in training, but has {quoted(column.levels or ())} in "
                f"{counted(count, 'row')} of {what}. Convert it to numbers, as with pd.to_numeric."
            )
            raise column_error(self.label, name, problem)
        if column.levels is None:
            if fault := infinity_fault(column):
                raise column_error(self.label, name, fault)
            if all(isinstance(level, str) for level in trained.levels):
                problem = (
                    f"held the labels {quoted(trained.levels)} in training, but has numbers in "
                    f"{counted(count, 'row')} of {what}. Give it the same labels, as text."
                )
                raise column_error(self.label, name, problem)
        try:
            column = as_factor(column.values) if column.levels is None else column
            matched = match_levels(column, trained.levels, "it was fitted on")
        except TermError as error:
            raise column_error(self.label, name, str(error).removeprefix("it ")) from None
        return replace(trained, values=matched.values)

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


def _member(path: str, is_method: bool, owner: Any, /, *arguments: Any, **keywords: Any) -> Any:
    found = functools.reduce(getattr, path.split("."), owner)
    return found(*arguments, **keywords) if is_method else found
