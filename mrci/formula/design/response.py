"""The left side of a formula, which is missing exactly where one of its columns is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula.data.columns import LOGICAL_LEVELS
from mrci.formula.data.table import Table
from mrci.formula.design.binding import Expression
from mrci.formula.design.evaluation import Evaluation, Memory, Variable, categorical_source, preview
from mrci.formula.design.terms import Terms
from mrci.formula.design.transformation import Transformation, log_base
from mrci.formula.functions.operators import OPERATORS


class Response:
    """A left side with the levels and state that it had in training. It can be pickled."""

    def __init__(self, expression: Expression, table: Table, label: str) -> None:
        self.name: str = expression.value if expression.kind == "column" else expression.spelling
        self.columns = expression.columns
        simplified = _simplified(expression)
        self.transformation = Transformation.of(simplified)
        self.log_base = log_base(simplified) if self.columns else None
        self._label = label
        self._memory = Memory()
        evaluation = Evaluation(table, self.columns, label, self._memory)
        is_counts = expression.kind == "counts"
        self._variables = []
        for part in expression.arguments if is_counts else [expression]:
            variable = preview(part, table, label) or evaluation.learn(part)[0]
            if variable.width != 1:
                raise evaluation.error(part, "the left side must be a single column.")
            if is_counts and variable.levels not in (None, LOGICAL_LEVELS):
                raise evaluation.error(part, "a count must be a number, but it holds labels.")
            self._variables.append(variable)
        self.levels = None if is_counts else self._variables[0].levels
        column = None if self.levels is None else evaluation._checked(expression)
        self.source = categorical_source(expression)  # The column whose values it keeps apart.
        self.has_order = column is None or column.is_ordered or are_ascending(self.levels)
        self.has_contrast = column is not None and column.contrast is not None
        # With those that no row has.
        self.declared_levels = () if column is None else column.declared or column.levels
        self._total = evaluation.learn(_total(expression))[0] if is_counts else None
        self._fixed_total = _fixed_total(expression) if is_counts else None
        is_read = self._fixed_total is None
        self.trial_columns = self._total.expression.columns if self._total and is_read else ()
        self.summarised = frozenset(self._memory.summarised)
        self.cautions = tuple(self._memory.cautions)
        if is_counts and (abs((counts := self._counts(table)) - counts.round()) > 1e-6).any():
            self.cautions += (
                f"{self.name} has counts that are not whole numbers. It takes the numbers of "
                "successes and of failures: for a share p of n, write cbind(p * n, n - p * n).",
            )

    def as_terms(self) -> Terms:
        """An intercept and this left side as a term."""
        expression = self._variables[0].expression
        if self._total is not None:
            total = self._total.expression
            expression = expression.combined(
                "/", total, f"({expression.spelling}) / ({total.spelling})"
            )
        if expression.kind == "operator":
            expression = replace(expression, spelling=f"I({expression.spelling})")
        return Terms.of_variables([expression], self._label)

    def values(self, table: Table) -> FloatArray:
        """Numbers, 0/1 for booleans, codes into `levels`, or the proportion of successes."""
        if self._total is None:
            return self._repeat(self._variables[0], table)
        counts = self._counts(table)
        return counts[0] / counts.sum(axis=0)

    def trials(self, table: Table) -> FloatArray | None:
        """The totals of `cbind()`, which need only `trial_columns`; None for other responses."""
        if self._total is None:
            return None
        if self._fixed_total is None:
            totals = self._repeat(self._total, table)
        else:
            totals = np.full(table.n_rows, self._fixed_total)
        self._check(table, totals, totals)
        return totals

    def _repeat(self, variable: Variable, table: Table) -> FloatArray:
        evaluation = Evaluation(table, variable.expression.columns, self._label, self._memory)
        return np.array(evaluation.repeat(variable), dtype=float)

    def _counts(self, table: Table) -> FloatArray:
        counts = np.array([self._repeat(variable, table) for variable in self._variables])
        self._check(table, np.fmin(*counts), counts.sum(axis=0))
        return counts

    def _check(self, table: Table, least: FloatArray, totals: FloatArray) -> None:
        def refuse(rows: BoolArray, problem: str, advice: str) -> None:
            if rows.any():
                raise MrciError(
                    f"{self._label} has {problem} in {counted(int(rows.sum()), 'row')} of "
                    f"{self.name}, at index {quoted(table.index[rows], most=3)}. {advice}"
                )

        advice = "It takes successes and failures. Correct them, or set them to NaN if missing."
        refuse(least < 0, "a negative count", advice)
        advice = (
            "With no trials there is no proportion. Drop those rows, which R also ignores, or set "
            "their counts to NaN if they were not observed."
        )
        refuse(totals == 0, "a total of 0", advice)


def are_ascending(levels: Sequence[Any] | None) -> bool:
    """Whether the labels are numbers in their own order, as those of factor(rating) are."""
    return all(isinstance(each, Real) for each in levels or ()) and (
        list(levels or ()) == sorted(levels or ())
    )


def _simplified(expression: Expression) -> Expression:
    """With arithmetic on constants worked out, as in `y^(1/3)`, and `np.power` as `^`."""
    if expression.kind == "foreign" and expression.value.resolve() is np.power:
        expression = replace(expression, kind="operator", value="^")
    arguments = tuple(map(_simplified, expression.arguments))
    numbers = [a.value for a in arguments if a.kind == "constant" and isinstance(a.value, Real)]
    is_arithmetic = expression.kind == "operator" and expression.value in ("+", "-", "*", "/", "^")
    if is_arithmetic and len(numbers) == len(arguments):
        with np.errstate(all="ignore"):
            value = OPERATORS[expression.value](*map(np.float64, numbers))
        return replace(expression, kind="constant", value=value, arguments=(), keywords=())
    return replace(expression, arguments=arguments)


def _written_total(counts: Expression) -> Expression | None:
    """In `cbind(dead, n - dead)` the total is `n`, which is known even where `dead` is not."""
    successes, failures = counts.arguments
    is_difference = (failures.kind, failures.value, len(failures.arguments)) == ("operator", "-", 2)
    return (
        failures.arguments[0]
        if is_difference and failures.arguments[1].key == successes.key
        else None
    )


def _fixed_total(counts: Expression) -> float | None:
    total = _written_total(counts)
    return float(total.value) if total and total.kind == "constant" else None


def _total(counts: Expression) -> Expression:
    if (total := _written_total(counts)) and total.columns:
        return total
    successes, failures = counts.arguments
    return successes.combined("+", failures, f"{successes.spelling} + {failures.spelling}")
