"""Designs with each gap at its expectation under the law of every cell."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import CellSlope, Moving
from mrci.core.glm import Linear
from mrci.core.linalg import times
from mrci.core.nodes import NORMAL_NODES
from mrci.core.normal_law import Conditional
from mrci.core.tracing import Traced
from mrci.models.cell_law import CellLaw, column_key
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.models.store import Patched, Store
from mrci.models.targets import OFFSET


@dataclass(frozen=True)
class NormalDesign:
    """x = known + A'z and offset = known + a'z, where the law's hidden cells of z are normal."""

    given: Conditional
    x: FloatArray  # (n, p): the expectation.
    offset: FloatArray | float
    loadings: Linear  # A (q, p) and a (q,), of the columns that can be hidden.

    def _moved_by(self, cells: Traced, x: FloatArray, offset: FloatArray | float) -> Moving:
        slope = CellSlope(self.loadings.x, self.loadings.offset, cells=self.given.patterns)
        return Moving(x, offset, [(cells, lambda: slope)] * cells.live)

    @cached_property
    def mean(self) -> Moving:
        return self._moved_by(self.given.cells, self.x, self.offset)

    def fixed(self) -> NormalDesign:
        return replace(self, given=self.given.fixed())

    def direction(self, coef: Traced, with_offset: bool = True) -> Traced:
        """t = A β + a (q,): the slope of x'β + offset in the law's columns."""
        slopes = coef.mapped(self.loadings.x)
        return slopes + self.loadings.offset if with_offset else slopes

    def change(self, cells: Traced) -> Moving:
        """A'c (n, p): the design's change if the hidden cells change by c (N,)."""
        return self._moved_by(
            cells, times(self.given.spread_out(cells.value).T, self.loadings.x), 0.0
        )

    def nodes(self, coef: Traced) -> list[tuple[float, Traced]]:
        """Pairs of a mass and a value of η (n,), to take the expectation of any function of it."""
        direction, eta = self.direction(coef), self.mean.times(coef)
        variance = self.given.along(self.given.covariance_with(direction), direction)
        sd = (variance + 1e-12).sqrt()
        return [(mass, eta + sd * z) for z, mass in NORMAL_NODES]

    def covariance(self, coef: Traced) -> tuple[Moving, Traced]:
        """Cov(x, η) = A'C t (n, p) and Var(η) = t'C t (n,), for η = x'β + offset."""
        cells = self.given.covariance_with(direction := self.direction(coef))
        return self.change(cells), self.given.along(cells, direction)


@dataclass(frozen=True)
class Filled:
    """A sample's rows given their own cells, less those made from the `hidden` columns."""

    law: CellLaw
    sample: Sample
    given: Conditional
    hidden: frozenset[str] = frozenset()

    def raw(self, predictors: Predictors, without: Collection[str] = ()) -> tuple[Linear, Linear]:
        """The design's own columns, and their loadings on the law's columns that can be hidden.

        Columns made from those `without` are constant, and so are gaps that the law cannot fill.
        """
        design, raw, filled = predictors.design, self.sample.raw(predictors), []
        loadings, x = np.zeros((len(design.names), self.law.size)), raw.x.copy(order="F")
        for j, (sources, centre) in enumerate(
            zip(design.sources, predictors.basis.centre, strict=True)
        ):
            if sources.intersection(without):
                x[:, j] = centre
            elif (own := self.law.loadings.get(column_key(design, j))) is None:
                x[np.isnan(x[:, j]), j] = centre
            elif sources & self.law.incomplete:
                loadings[j] = own
                filled.append(j)
        first, table = self.law.n_complete, self.given.table
        x.T[filled] = loadings[filled] @ table
        of_offset = self.law.loadings.get(column_key(design, OFFSET))
        if of_offset is None or not predictors.has_offset:
            return Linear(x, raw.offset), Linear(
                loadings[:, first:].T, np.zeros(len(table) - first)
            )
        return Linear(x, of_offset @ table), Linear(loadings[:, first:].T, of_offset[first:])

    def design(self, predictors: Predictors, without: Collection[str] = ()) -> NormalDesign:
        return self.on_basis(predictors, *self.raw(predictors, without))

    def on_basis(self, predictors: Predictors, raw: Linear, loadings: Linear) -> NormalDesign:
        own = Linear(loadings.x @ predictors.basis.forward, loadings.offset)
        return NormalDesign(self.given, predictors.basis.transform(raw.x), raw.offset, own)

    def for_models(self) -> Sample:
        """What working models see: their terms filled, but for those of the hidden columns."""
        sample = self.sample
        return _FilledSample(sample.ids, sample.weights, _FilledStore(sample.store, filled=self))


@dataclass(eq=False)
class _FilledStore(Store):
    filled: Filled = field(kw_only=True)
    normal: dict[Predictors, NormalDesign] = field(default_factory=dict)

    def normal_design(self, predictors: Predictors) -> NormalDesign:
        if predictors not in self.normal:
            self.normal[predictors] = self.filled.design(predictors, self.filled.hidden)
        return self.normal[predictors]

    def design(self, predictors: Predictors, raw: bool = False) -> Patched:
        own = (
            self.filled.raw(predictors, self.filled.hidden)[0]
            if raw
            else self.normal_design(predictors)
        )
        return Patched(own.x, own.offset)


@dataclass(eq=False)
class _FilledSample(Sample):
    store: _FilledStore

    def _moving(self, predictors: Predictors) -> Moving:
        return self.store.normal_design(predictors).mean
