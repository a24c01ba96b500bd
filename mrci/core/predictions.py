"""A model's law for each row, with the traced parameters that it depends on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.laws import (
    Finite,
    Law,
    NegativeBinomialLaw,
    Normal,
    PointMass,
    PoissonLaw,
    Residuals,
)
from mrci.core.nodes import quasi_random_levels
from mrci.core.tracing import Bars, Traced, pointwise


class MeanOfLevels(Traced):
    """The mean of a law on levels. It keeps the law, which an earlier regression is fitted to."""

    __slots__ = ("chances", "support")

    def __init__(self, support: FloatArray, chances: Traced) -> None:
        def pull(bar: FloatArray) -> Bars:
            yield chances, bar[:, None] * support[:, None]

        super().__init__(support @ chances.value, pull if chances.live else None)
        self.support, self.chances = support, chances


@dataclass(frozen=True)
class Prediction:
    """Only a law with a density has slopes, so no other's `below` and `quantile` may be pulled."""

    law: Law
    mean: Traced
    log_dispersion: Traced = Traced(0.0)  # noqa: RUF009  A constant.
    chances: Traced | None = None  # (levels, n), for a model of categories.

    @classmethod
    def known(cls, values: Traced) -> Prediction:
        return cls(PointMass(values.value), values)

    @classmethod
    def normal(cls, mean: Traced, variance: Traced) -> Prediction:
        return cls(Normal(mean.value, np.sqrt(variance.value)), mean, variance.log())

    @classmethod
    def of_levels(cls, support: FloatArray, chances: Traced) -> Prediction:
        return cls(Finite(support, chances.value), MeanOfLevels(support, chances), chances=chances)

    @classmethod
    def of_counts(cls, mean: Traced, alpha: Traced) -> Prediction:
        """Negative binomial with this `alpha`; Poisson if that is nowhere positive."""
        if np.all(alpha.value <= 0):
            return cls(PoissonLaw(mean.value), mean)
        alpha = alpha.clip(1e-12, np.inf)
        return cls(NegativeBinomialLaw(mean.value, 1 / alpha.value), mean, alpha.log())

    @property
    def support(self) -> FloatArray:
        """The values that the `chances` are of."""
        assert isinstance(self.law, Finite)
        return self.law.values

    @property
    def variance(self) -> Traced:
        """Of a normal law, or of a learner's residuals."""
        if isinstance(self.law, Residuals):
            errors = self.law.errors
            return Traced(
                self.law.sd**2 * (np.diff(errors.cumulated, prepend=0) @ errors.values**2)
            )
        assert isinstance(self.law, Normal)
        return self.log_dispersion.exp()

    def chance(self, level: int) -> Traced:
        """Of one level, or of 0 or 1 under a model of an indicator."""
        if self.chances is not None:
            return self.chances[level]
        return self.mean if level else Traced(1.0) - self.mean

    def below(self, at: Traced) -> Traced:
        """P(Y < at)."""
        slopes = cache(lambda: self.law.slopes(at.value))
        return pointwise(
            self.law.cdf_below(at.value),
            (at, lambda: slopes()[0]),
            (self.mean, lambda: slopes()[1]),
            (self.log_dispersion, lambda: slopes()[2]),
        )

    def quantile(self, level: FloatArray) -> Traced:
        value = self.law.quantile(level)
        slopes = cache(lambda: self.law.slopes(value))
        return pointwise(
            value,
            (self.mean, lambda: -slopes()[1] / slopes()[0]),
            (self.log_dispersion, lambda: -slopes()[2] / slopes()[0]),
        )

    def nodes(self) -> list[tuple[Traced, Traced]]:
        """Pairs of a mass and a value (n,), to take any expectation as a sum."""
        if self.chances is not None and isinstance(self.law, Finite):
            values = (Traced(np.full(len(self.law.mean), value)) for value in self.law.values)
            return [(self.chances[k], value) for k, value in enumerate(values)]
        if isinstance(self.law, PointMass):
            return [(Traced(1.0), self.mean)]
        (levels,), rows = quasi_random_levels(1), np.ones(len(self.law.mean))
        return [(Traced(1 / len(levels)), self.quantile(level * rows)) for level in levels]
