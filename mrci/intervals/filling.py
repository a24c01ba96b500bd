"""Fills a row's gaps with what its other covariates lead one to expect. No response enters."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.normal_law import Conditional
from mrci.core.patterns import GapPatterns
from mrci.core.tracing import Traced
from mrci.formula import Column, Matrix
from mrci.formula.data.table import column_error
from mrci.formula.design.new_data import conform
from mrci.formula.functions.values import TermError
from mrci.inputs.units import typical
from mrci.intervals.gap_marks import blanked, gaps_in, mark_of
from mrci.models.cell_law import CellLaw, LawColumn, column_key, design_columns
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.models.store import Patched, Store
from mrci.models.targets import OFFSET

_MOST_LEVELS = 50  # A column with more, or of dates, enters the law only through its terms.
_ENDS = 3


@dataclass(frozen=True)
class _LevelIndicator(LawColumn):
    def values(self, sample: Sample) -> FloatArray:
        name, level = cast(tuple[str, float], self.key)
        own = sample.column(name)
        return np.where(np.isnan(own), np.nan, own == level)


@dataclass(frozen=True)
class _Source:
    """A column of the data, which must be filled with a value that its terms can take."""

    name: str
    like: Column  # Its type, with a typical value if it stays out of the law.
    levels: FloatArray | None  # None for a number, which stays within its `limits`.
    limits: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, name: str, column: Column, is_factor: bool) -> _Source:
        column = column.with_times_as_levels()
        seen, like = np.sort(column.values[~np.isnan(column.values)]), typical(column)
        if like.times is not None:
            time = like.times[[int(seen[len(seen) // 2])]]
            return cls(
                name, replace(like, values=np.zeros(1), levels=tuple(time), times=time), np.zeros(0)
            )
        if is_factor or column.levels is not None:
            levels = np.unique(seen)
            return cls(name, like, levels if len(levels) <= _MOST_LEVELS else np.zeros(0))
        # Means of a few, so that `remove_data` leaves nobody's own value.
        limits = seen[:_ENDS].mean(), seen[-_ENDS:].mean()
        return cls(name, replace(like, values=np.zeros(0)), None, limits)

    def law_columns(self) -> Iterator[LawColumn]:
        sources = frozenset([self.name])
        if self.levels is None:
            yield LawColumn(self.name, sources)
        for level in () if self.levels is None else self.levels.tolist():
            yield _LevelIndicator((self.name, level), sources)

    def conformed(self, sample: Sample) -> Column:
        """In the codes of the fit. A column that the sample lacks is all gaps."""
        like, table = self.like, sample.table
        if self.name not in table:
            return replace(like, values=np.full(len(sample), np.nan))
        column = table.unchecked(self.name)
        try:
            column = conform(column, like, self.levels is not None, table.what)
        except TermError as error:
            raise column_error("The fit", self.name, str(error)) from None
        if like.times is None and like.levels is not None:
            known = column.with_levels(like.levels)
            is_whole = np.isnan(known.values).sum() == np.isnan(column.values).sum()
            return known if is_whole else column  # A declared level that no row had stays.
        return column

    def filled(self, column: Column, gaps: BoolArray, law: CellLaw, table: FloatArray) -> Column:
        if not gaps.any():
            return column
        if self.levels is None:
            guess: np.ndarray = np.clip(law.loadings[self.name] @ table, *self.limits)
        elif len(self.levels):
            shares = np.array([law.loadings[self.name, v] for v in self.levels.tolist()]) @ table
            guess = self.levels[shares.argmax(axis=0)]
        elif column.times is None:
            guess = self.like.values
        else:
            times = column.times.union(self.like.times)
            values = column.per_row(times.get_indexer(column.times))
            column = replace(column, values=values, levels=tuple(times), times=times)
            guess = times.get_indexer(self.like.times)
        return replace(column, values=np.where(gaps, guess, column.values))


@dataclass(frozen=True)
class FilledTable:
    """Rows with each term at its expectation, each column at a likely value, and the marks."""

    sample: Sample
    law: CellLaw
    given: Conditional

    def variance_along(self, predictors: Predictors, slopes: FloatArray) -> FloatArray:
        """β'Cβ (n,), the variance of x'β plus any offset, given each row's cells."""
        own = np.append(slopes, [1.0] * predictors.has_offset) @ _loadings(self.law, predictors)
        direction = Traced(own[self.law.n_complete :])
        variance = self.given.along(self.given.covariance_with(direction), direction).value
        return np.maximum(variance, 0)


class Filler:
    """The normal law of some columns, and of the `designs` that are made from them."""

    def __init__(
        self,
        rows: Sample,
        columns: Sequence[str],
        factors: Collection[str],
        designs: Sequence[Predictors] = (),
    ) -> None:
        """Any of the `columns` may have gaps later, whether or not it has any in these `rows`."""
        self.columns, self.designs = tuple(columns), list(designs)
        self._sources = [
            _Source.of(name, rows.table.unchecked(name), name in factors) for name in columns
        ]
        own = [each for design in designs for each in design_columns(design)]
        own += [each for source in self._sources for each in source.law_columns()]
        # A copy, so that the rows' own memory does not keep the law's table.
        rows = blanked(rows.take(np.arange(len(rows))), columns, gaps_in(rows, columns))
        self._law = CellLaw.learn(own, columns, rows)
        moments = self._law.fitting(rows, rows.weights).solve().coef
        self._precision = np.linalg.inv(moments)[self._law.n_complete :]

    def __call__(self, sample: Sample, hidden: BoolArray | None = None) -> FilledTable:
        """`hidden` (n, columns) are further cells to take as gaps."""
        law, gaps = self._law, gaps_in(sample, self.columns)
        gaps = gaps if hidden is None else gaps | hidden
        columns = {source.name: source.conformed(sample) for source in self._sources}
        rows = Sample(sample.ids, sample.weights, Store(sample.table.replace(columns)))
        rows = blanked(rows, self.columns, gaps)
        patterns = GapPatterns(law.hidden(rows))
        given = Conditional.of(law.table(rows), patterns, Traced(self._precision))
        changed = {}
        for source, own in zip(self._sources, gaps.T, strict=True):
            if source.name in sample.table:
                changed[source.name] = source.filled(columns[source.name], own, law, given.table)
                changed[mark_of(source.name)] = Column(own.astype(float))
        filled = Sample(sample.ids, sample.weights, Store(sample.table.replace(changed)))
        for predictors in self.designs:
            raw, expected = rows.raw(predictors), _loadings(law, predictors) @ given.table
            x = np.where(np.isnan(raw.x), expected[: raw.x.shape[1]].T, raw.x)
            offset = None
            if predictors.has_offset:
                offset = np.where(np.isnan(raw.offset), expected[-1], raw.offset)
            _provide(filled, predictors, x, offset)
        return FilledTable(filled, law, given)

    def provide(self, sample: Sample) -> None:
        """Gives a sample whose columns are filled the expected terms in place of its own."""
        filled = self(sample).sample
        sample.store.designs.update(filled.store.designs)


def _provide(
    sample: Sample, predictors: Predictors, x: FloatArray, offset: FloatArray | None
) -> None:
    sample.provide(predictors, Matrix(x, offset, np.ones(len(x), dtype=bool)))
    sample.store.designs[predictors, True] = Patched(x, 0.0 if offset is None else offset)


def _loadings(law: CellLaw, predictors: Predictors) -> FloatArray:
    """(p, D): the design's own columns in terms of the law's, and then any offset."""
    design = predictors.design
    positions = [*range(design.has_intercept, len(design.names)), *[OFFSET] * predictors.has_offset]
    constant = [np.eye(law.size)[0]] * design.has_intercept
    return np.array([*constant, *(law.loadings[column_key(design, j)] for j in positions)])
