"""The law of every cell: which columns it has, and how they are made from the designs'.

Every design column is a column of its own, hidden when any of its sources is. Columns with the same
incomplete sources make a block. Each block enters as its residuals on the blocks that are seen
whenever it is, scaled to be uncorrelated. So units, origins and reference levels change nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.glm import Fit
from mrci.core.linalg import gram, solve, triangle
from mrci.core.normal_fit import NormalFit
from mrci.core.tracing import Traced
from mrci.formula import LearntDesign
from mrci.models.law_focus import focused
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.models.targets import OFFSET
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class LawColumn:
    """One of a design's columns; or without a design, the units' own column `key`."""

    key: Hashable
    sources: frozenset[str]
    predictors: Predictors | None = None
    position: int = 0
    shift: float | None = None  # With one, it enters as log(value + shift).

    def in_units(self, sample: Sample) -> LawColumn:
        """With the shift counted in the least positive value, which for a count is 1."""
        if not self.shift:
            return self
        values = sample.column(str(self.key))
        positive = np.unique(values[values > 0])
        return replace(self, shift=self.shift * float(max(positive[0], 0.01 * np.median(positive))))

    def values(self, sample: Sample) -> FloatArray:
        if self.predictors is None:
            own = sample.column(str(self.key))
            return own if self.shift is None else np.log(own + self.shift)
        raw = sample.raw(self.predictors)
        return np.asarray(raw.offset) if self.position == OFFSET else raw.x[:, self.position]


def column_key(design: LearntDesign, position: int) -> Hashable:
    """The same for a term's column in every design that has it."""
    return (design, OFFSET) if position == OFFSET else (design.names[position], "term")


def design_columns(predictors: Predictors) -> Iterator[LawColumn]:
    design = predictors.design
    sources = dict(enumerate(design.sources))
    sources |= {OFFSET: design.offset_sources} if predictors.has_offset else {}
    for position in list(sources)[design.has_intercept :]:
        yield LawColumn(column_key(design, position), sources[position], predictors, position)


@dataclass(frozen=True)
class _Block:
    sources: frozenset[str]  # The incomplete ones.
    columns: Sequence[LawColumn]
    centre: FloatArray
    parents: IntArray  # The law's columns that are seen whenever these are.
    slopes: FloatArray  # (columns, parents)
    whitening: FloatArray  # (own, columns)
    own: slice  # Among the law's columns.


@dataclass(frozen=True, eq=False)
class CellLaw:
    blocks: Sequence[_Block]
    loadings: Mapping[Hashable, FloatArray]  # A column is its loadings (D,) times the law's.
    n_complete: int  # The law's first columns, from the constant on, are never hidden.
    size: int
    # With these named, it is fitted mostly to rows like those that lack several of them.
    focus: frozenset[str] = frozenset()

    @cached_property
    def incomplete(self) -> frozenset[str]:
        return frozenset(name for block in self.blocks for name in block.sources)

    @classmethod
    def learn(
        cls,
        columns: Iterable[LawColumn],
        incomplete: Collection[str],
        sample: Sample,
        twins: Sequence[Collection[str]] = (),
        focus: Collection[str] = (),
    ) -> CellLaw:
        """Only the `incomplete` sources may have gaps, here or in new rows, or be hidden.

        Each group of `twins` is always seen or hidden together, and so shares a block.
        """
        by_sources: dict[frozenset[str], dict[Hashable, LawColumn]] = {}
        for column in columns:
            sources = column.sources & set(incomplete)
            sources = sources.union(*(each for each in twins if sources.intersection(each)))
            by_sources.setdefault(sources, {}).setdefault(column.key, column)
        table = np.ones((1 + sum(map(len, by_sources.values())), len(sample)))
        blocks, loadings, size = list[_Block](), dict[Hashable, FloatArray](), 1
        for sources in sorted(by_sources, key=lambda each: (len(each), sorted(each))):
            own = [column.in_units(sample) for column in by_sources[sources].values()]
            inside = (np.r_[block.own] for block in blocks if block.sources < sources)
            parents = np.concatenate([[0], *inside]).astype(np.intp)
            values = np.array([column.values(sample) for column in own])
            centre, slopes, whitening, colouring = _whitened(values, table[parents], sample.weights)
            at = slice(size, size := size + len(whitening))
            blocks.append(_Block(sources, own, centre, parents, slopes, whitening, at))
            table[at] = whitening @ (values - centre[:, None] - slopes @ table[parents])
            rows = np.zeros((len(own), len(table)))
            rows[:, parents], rows[:, at] = slopes, colouring
            rows[:, 0] += centre
            loadings |= {column.key: row for column, row in zip(own, rows, strict=True)}
        n_complete = next((block.own.start for block in blocks if block.sources), size)
        loadings = {key: row[:size] for key, row in loadings.items()}
        law = cls(blocks, loadings, n_complete, size, frozenset(focus))
        sample.remember(law, lambda: table[:size])
        return law

    def table(self, sample: Sample) -> FloatArray:
        """The law's columns (D, n), with NaN in the gaps."""
        return sample.remember(self, lambda: self._table(sample))

    def _table(self, sample: Sample) -> FloatArray:
        table = np.ones((self.size, len(sample)))
        for block in self.blocks:
            values = np.array([column.values(sample) for column in block.columns])
            values -= block.centre[:, None] + block.slopes @ table[block.parents]
            table[block.own] = block.whitening @ values
        return table

    def hidden(self, sample: Sample, also: Collection[str] = ()) -> BoolArray:
        """(q, n): the gaps, and in every row the columns that are made from those of `also`."""
        hidden = np.isnan(self.table(sample))
        hidden[self.made_from(also)] = True
        return hidden[self.n_complete :]

    def made_from(self, sources: Collection[str]) -> BoolArray:
        """(D,): the law's columns that need any of these incomplete `sources`."""
        found = np.zeros(self.size, dtype=bool)
        for block in self.blocks:
            found[block.own] = not block.sources.isdisjoint(sources)
        return found

    def expressed(self, values: FloatArray, sources: Collection[str], sample: Sample) -> FloatArray:
        """The loadings (D,) of any other column: its regression on those seen with it."""
        sources = {*sources}.union(
            *(b.sources for b in self.blocks if any(c.sources <= {*sources} for c in b.columns))
        )
        inside = (np.r_[block.own] for block in self.blocks if block.sources <= sources)
        parents, found = np.concatenate([[0], *inside]).astype(np.intp), np.zeros(self.size)
        centre, slopes, _, _ = _whitened(values[None], self.table(sample)[parents], sample.weights)
        found[parents] = slopes[0]
        found[0] += centre[0]
        return found

    def weights(self, sample: Sample, base: Traced) -> Traced:
        """Those to fit it under, from the sampling weights."""
        counted = self.made_from(self.focus)
        return focused(self.table(sample), counted, base) if counted.any() else base

    def fitting(self, sample: Sample, weights: FloatArray) -> NormalFit:
        return NormalFit(self.table(sample), self.hidden(sample), weights)


@dataclass(frozen=True)
class FittedLaw:
    fit: Fit  # Its `coef` are the second moments (D, D).


def _whitened(
    values: FloatArray, parents: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """values = centre + slopes @ parents + colouring @ z, with z = whitening @ residuals white.

    What is only rounding gets no z. All is judged on the rows that have the `values` (c, n).
    """
    seen = np.flatnonzero(~np.isnan(values).any(axis=0))
    values, parents = values.take(seen, axis=1), parents.take(seen, axis=1)
    shares = weights[seen] / weights[seen].sum()
    centre = values @ shares
    values -= centre[:, None]
    spread = np.sqrt(values**2 @ shares)
    cross, slopes = gram(parents.T, shares), np.zeros((len(values), len(parents)))
    for _ in range(2):  # The second pass removes what rounding left of the parents.
        slopes += (change := solve(cross, parents @ (values * shares).T).T)
        values -= change @ parents
    floor = THRESHOLDS.collinear_beside_spread * spread
    floor += THRESHOLDS.collinear_beside_values * np.abs(centre) + 1e-300
    _, sizes, axes = np.linalg.svd(triangle(values.T, shares) / floor)
    sizes, axes = sizes[sizes > 1], axes[sizes > 1]
    return centre, slopes, axes / floor / sizes[:, None], (axes * floor).T * sizes
