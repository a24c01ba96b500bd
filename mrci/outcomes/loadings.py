"""Normal noise in closed form, for terms that are linear in the columns that it moves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from mrci.arrays import FloatArray
from mrci.core.tracing import Traced
from mrci.models.predictors import Predictors


@dataclass(frozen=True)
class Loadings:
    """What one standard deviation of a model's noise adds to each column."""

    changes: Mapping[str, Traced] = field(default_factory=dict)

    def adding(self, columns: Iterable[str], change: Traced) -> Loadings:
        return Loadings({**self.changes, **dict.fromkeys(columns, change)})

    def on_column(self, name: str) -> Traced:
        return self.changes.get(name, Traced(0.0))

    def on_design(self, predictors: Predictors) -> Iterator[tuple[Traced, FloatArray]]:
        """The change in each column that the design uses, and the design's slope in that column."""
        for name, change in self.changes.items():
            if name in predictors.columns:
                slope = predictors.constant_slope(name)
                assert slope is not None
                yield change, slope

    def on_predictor(self, predictors: Predictors, coef: Traced) -> Traced:
        parts = (change * coef.dot(slope) for change, slope in self.on_design(predictors))
        return sum(parts, Traced(0.0))
