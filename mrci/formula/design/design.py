"""A learnt right side, and its matrix on any table."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted
from mrci.formula.data.table import Table
from mrci.formula.design.coding import Coding
from mrci.formula.design.evaluation import Evaluation, Memory, Variable
from mrci.formula.functions.limits import check_size
from mrci.formula.functions.values import TermError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Matrix:
    """A design's numbers, with one row for every row of the table."""

    values: FloatArray  # (rows, columns) in Fortran order; NaN where a source is missing
    offset: FloatArray | None
    observed: BoolArray  # the rows with no missing source column


@dataclass(frozen=True, eq=False, repr=False)
class LearntDesign:
    """A right side with all that it learnt in training. It can be pickled and copied."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    sources: tuple[frozenset[str], ...]  # for each name, the columns it is computed from
    offset_sources: frozenset[str]
    has_intercept: bool
    factor_columns: frozenset[str]
    summarised: frozenset[str]  # the columns whose training mean or the like is part of a term
    cautions: tuple[str, ...]  # warnings about its columns, the same from every design
    _label: str
    _variables: dict[str, Variable]
    _groups: tuple[tuple[Coding, ...], ...]
    _offsets: tuple[str, ...]
    _memory: Memory

    def __repr__(self) -> str:
        return f"LearntDesign({', '.join(self.names)})"

    def build(self, table: Table, whole_rows: bool = True) -> Matrix:
        """The matrix of any table with the same source columns, in the training basis.

        A gap makes its whole row NaN, or without `whole_rows` only what is computed from it.
        """
        check_design_size(self._label, table.n_rows, len(self.names))
        evaluation = Evaluation(table, self.columns, self._label, self._memory)
        values = {key: evaluation.repeat(variable) for key, variable in self._variables.items()}
        return self.fill(values, evaluation, whole_rows)

    def fill(
        self, values: Mapping[str, FloatArray], evaluation: Evaluation, whole_rows: bool
    ) -> Matrix:
        observed = evaluation.observed(self.columns)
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
            wanted = observed if whole_rows else evaluation.observed(self.sources[start])
            self._check_products(matrix[:, start:position], wanted, self.names[start])
        offset = np.sum([values[key] for key in self._offsets], axis=0) if self._offsets else None
        if whole_rows and not observed.all():
            gaps = np.flatnonzero(~observed)
            for column in matrix.T:
                column[gaps] = np.nan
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


def column_names(groups: Sequence[Sequence[Coding]], has_intercept: bool) -> tuple[str, ...]:
    names = dict.fromkeys(["Intercept"] * has_intercept)
    for group in groups:
        for parts in _first_fastest([coding.names for coding in group]):
            name = ":".join(parts)
            while name in names:
                name += "'"
            names[name] = None
    return tuple(names)


def column_sources(
    groups: Sequence[Sequence[Coding]], has_intercept: bool, variables: Mapping[str, Variable]
) -> tuple[frozenset[str], ...]:
    sources = [frozenset[str]()] * has_intercept
    for group in groups:
        columns = frozenset(c for coding in group for c in variables[coding.key].expression.columns)
        sources += [columns] * math.prod(len(coding.names) for coding in group)
    return tuple(sources)


def check_design_size(label: str, n_rows: int, n_columns: int) -> None:
    try:
        check_size(n_rows, n_columns)
    except TermError as error:
        raise MrciError(f"{label} is too large: {error}") from None
