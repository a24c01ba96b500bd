"""From the terms of a right side to its matrix, and to the same basis on new data."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted
from mrci.formula.algebra import Expansion
from mrci.formula.coding import Coding, code, lay_out
from mrci.formula.columns import Column
from mrci.formula.evaluation import Evaluation, Memory, Variable, categorical_source
from mrci.formula.limits import check_size
from mrci.formula.table import Table
from mrci.formula.values import TermError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Matrix:
    """A design's numbers, with one row for every row of the table."""

    values: FloatArray  # (rows, columns) in Fortran order; a whole row is NaN unless observed
    offset: FloatArray | None
    observed: BoolArray  # the rows with no missing source column


class Terms:
    """A right side whose names are resolved, but which is not yet computed."""

    def __init__(self, expansion: Expansion, order: Sequence[str], label: str) -> None:
        """`order` has the keys of the expressions as they appear in the formula."""
        used = {e.key: e for term in (*expansion.terms, expansion.offsets) for e in term}
        self._expressions = [used[key] for key in order if key in used]
        self._terms = tuple(tuple(e.key for e in term) for term in expansion.terms)
        self._offsets = tuple(offset.key for offset in expansion.offsets)
        self._has_intercept = expansion.has_intercept
        self._label = label
        self.columns = tuple(dict.fromkeys(c for e in self._expressions for c in e.columns))
        # Without an intercept, the variable written first is the one that gets all its levels.
        written = () if self._has_intercept else tuple(e.key for e in self._expressions)
        self.key: Hashable = (self._has_intercept, self._terms, self._offsets, written)

    def learn(self, table: Table) -> tuple[Design, Matrix]:
        """Fix the levels and the stateful terms on `table`, and build its matrix."""
        _check_size(self._label, table.n_rows, len(self._terms))
        memory = Memory()
        evaluation = Evaluation(table, self.columns, self._label, memory)
        variables, values, contrasts = {}, {}, {}
        for expression in self._expressions:
            key = expression.key
            variable, value = evaluation.learn(expression)
            is_labels = isinstance(value, Column) and not value.is_logical
            if key in self._offsets and (variable.width != 1 or is_labels):
                raise evaluation.error(expression, "an offset must be one column of numbers.")
            variables[key] = variable
            values[key] = value.values if isinstance(value, Column) else value
            contrasts[key] = value.contrast if isinstance(value, Column) else None
        groups = self._groups(variables, contrasts, evaluation)
        factors = [v.expression for v in variables.values() if v.levels is not None]
        design = Design(
            names=_names(groups, self._has_intercept),
            columns=self.columns,
            has_intercept=self._has_intercept,
            factor_columns=frozenset(
                name for name in map(categorical_source, factors) if name is not None
            ),
            summarised=frozenset(memory.summarised),
            _label=self._label,
            _variables=variables,
            _groups=groups,
            _offsets=self._offsets,
            _memory=memory,
        )
        return design, design._fill(values, evaluation.observed(self.columns))

    def _groups(
        self, variables: dict[str, Variable], contrasts: dict[str, Any], evaluation: Evaluation
    ) -> tuple[tuple[Coding, ...], ...]:
        try:
            layouts = lay_out(self._terms, self._has_intercept, variables, evaluation.n_rows)
        except TermError as error:
            raise MrciError(f"{self._label} is too large: {error}") from None
        codings = {}
        for key, is_complete in dict.fromkeys(item for group in layouts for item in group.items()):
            try:
                codings[key, is_complete] = code(variables[key], contrasts[key], is_complete)
            except Exception as error:  # the contrast can be the caller's own
                reason = f"its contrast does not fit its levels: {error}"
                raise evaluation.error(variables[key].expression, reason) from error
        return tuple(tuple(codings[item] for item in layout.items()) for layout in layouts)


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A right side with all that it learnt in training. It can be pickled and copied."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    has_intercept: bool
    factor_columns: frozenset[str]
    summarised: frozenset[str]  # the columns whose training mean or the like is part of a term
    _label: str
    _variables: dict[str, Variable]
    _groups: tuple[tuple[Coding, ...], ...]
    _offsets: tuple[str, ...]
    _memory: Memory

    def __repr__(self) -> str:
        return f"Design({', '.join(self.names)})"

    def build(self, table: Table) -> Matrix:
        """The matrix of any table with the same source columns, in the training basis."""
        _check_size(self._label, table.n_rows, len(self.names))
        evaluation = Evaluation(table, self.columns, self._label, self._memory)
        values = {key: evaluation.repeat(variable) for key, variable in self._variables.items()}
        return self._fill(values, evaluation.observed(self.columns))

    def _fill(self, values: Mapping[str, FloatArray], observed: BoolArray) -> Matrix:
        matrix = np.empty((len(observed), len(self.names)), order="F")
        position = int(self.has_intercept)
        matrix[:, :position] = 1.0
        for group in self._groups:
            start = position
            if len(group) == 1:
                position += len(group[0].names)
                _write(group[0], values[group[0].key], matrix[:, start:position])
                continue
            blocks = [np.empty((len(observed), len(c.names)), order="F") for c in group]
            for coding, block in zip(group, blocks, strict=True):
                _write(coding, values[coding.key], block)
            with np.errstate(over="ignore", invalid="ignore"):
                for first, second, *others in _first_fastest([list(b.T) for b in blocks]):
                    np.multiply(first, second, out=matrix[:, position])
                    for other in others:
                        matrix[:, position] *= other
                    position += 1
            self._check_products(matrix[:, start:position], observed, self.names[start])
        offset = np.sum([values[key] for key in self._offsets], axis=0) if self._offsets else None
        if not observed.all():
            gaps = np.flatnonzero(~observed)
            matrix[gaps] = np.nan
            if offset is not None:
                offset[gaps] = np.nan
        return Matrix(matrix, offset, observed)

    def _check_products(self, block: FloatArray, observed: BoolArray, name: str) -> None:
        if count := int((observed & ~np.isfinite(block).all(axis=1)).sum()):
            raise MrciError(
                f"{self._label} cannot compute {name}: the product overflows in "
                f"{counted(count, 'row')}. Rescale its columns."
            )


def _write(coding: Coding, values: FloatArray, block: FloatArray) -> None:
    if coding.contrast is None:
        block[:] = values.reshape(block.shape)
        return
    codes = np.fmin(values, coding.contrast.shape[1] - 1).astype(np.intp)
    for by_level, column in zip(coding.contrast, block.T, strict=True):
        by_level.take(codes, out=column, mode="clip")


def _first_fastest(choices: Sequence[Sequence[Item]]) -> Iterator[tuple[Item, ...]]:
    return (combination[::-1] for combination in itertools.product(*reversed(choices)))


def _names(groups: Sequence[Sequence[Coding]], has_intercept: bool) -> tuple[str, ...]:
    names = dict.fromkeys(["Intercept"] * has_intercept)
    for group in groups:
        for parts in _first_fastest([coding.names for coding in group]):
            name = ":".join(parts)
            while name in names:
                name += "'"
            names[name] = None
    return tuple(names)


def _check_size(label: str, n_rows: int, n_columns: int) -> None:
    try:
        check_size(n_rows, n_columns)
    except TermError as error:
        raise MrciError(f"{label} is too large: {error}") from None
