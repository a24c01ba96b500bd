"""A formula's right side, and the basis that fits work in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from mrci.arrays import FloatArray
from mrci.core.basis import Basis
from mrci.core.glm import Linear
from mrci.formula import LearntDesign, Matrix, quote


@dataclass(frozen=True, eq=False)
class Predictors:
    design: LearntDesign
    basis: Basis
    has_offset: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns

    @property
    def rank(self) -> int:
        return len(self.basis.kept)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.design.names[self.design.has_intercept :]

    @cached_property
    def _without_offset(self) -> Predictors:
        return replace(self, has_offset=False)

    @property
    def without_offset(self) -> Predictors:
        """For a model of something other than the response, to which the offset belongs."""
        return self._without_offset if self.has_offset else self

    def raw(self, matrix: Matrix) -> Linear:
        offset = matrix.offset if self.has_offset and matrix.offset is not None else 0.0
        return Linear(matrix.values, offset)

    def linear(self, matrix: Matrix) -> Linear:
        return Linear(self.basis.transform(matrix.values), self.raw(matrix).offset)

    def constant_slope(self, column: str) -> FloatArray | None:
        """The design's slope in a column that it uses only as it stands; else None."""
        design = self.design
        uses = [j for j, sources in enumerate(design.sources) if column in sources]
        if column in design.offset_sources or any(design.names[j] != quote(column) for j in uses):
            return None
        return self.basis.forward[uses].sum(axis=0)
