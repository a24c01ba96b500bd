"""The left side of a formula, which is missing exactly where one of its columns is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.formula.data.table import Table
from mrci.formula.design.binding import Expression
from mrci.formula.design.evaluation import Evaluation, Memory
from mrci.formula.design.terms import Terms


class Response:
    """A left side with the levels and state that it had in training. It can be pickled."""

    def __init__(self, expression: Expression, table: Table, label: str) -> None:
        self.name: str = expression.value if expression.kind == "column" else expression.spelling
        self.columns = expression.columns
        self._label = label
        self._memory = Memory()
        evaluation = Evaluation(table, self.columns, label, self._memory)
        self._variable, _ = evaluation.learn(expression)
        if self._variable.width != 1:
            raise evaluation.error(expression, "the left side must be a single column.")
        self.levels = self._variable.levels
        self.summarised = frozenset(self._memory.summarised)

    def as_terms(self) -> Terms:
        """An intercept and this left side as a term."""
        expression = self._variable.expression
        if expression.kind == "operator":
            expression = replace(expression, spelling=f"I({expression.spelling})")
        return Terms.of_variables([expression], self._label)

    def values(self, table: Table) -> FloatArray:
        """Numbers, 0/1 for booleans, or codes into `levels`."""
        evaluation = Evaluation(table, self.columns, self._label, self._memory)
        return np.array(evaluation.repeat(self._variable), dtype=float)
