"""Conformity scores. Each fits a band of nested intervals, and calibration treats all alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from mrci.arrays import FloatArray
from mrci.core.glm import fit_spread
from mrci.core.intervals import Nested
from mrci.core.sets import NestedSets, likelier_mass
from mrci.equations.base import Equation
from mrci.equations.glm import GlmEquation
from mrci.equations.quantile import QuantileEquation
from mrci.errors import MrciError
from mrci.intervals.curves import Curve, LinearCurve
from mrci.intervals.training import Training
from mrci.models.family_names import resolve_family
from mrci.models.sample import Sample
from mrci.planning.problem import Problem


@dataclass(frozen=True)
class Side:
    name: str
    lower: bool
    upper: bool

    @property
    def noun(self) -> str:
        return "interval" if self.lower and self.upper else f"{self.name} bound"


SIDES = {
    side.name: side
    for side in (Side("both", True, True), Side("lower", True, False), Side("upper", False, True))
}


@dataclass(frozen=True, eq=False)
class Band:
    """The intervals [low - q scale, high + q scale]. An end of None is open."""

    low: Curve | None
    high: Curve | None
    scale: Curve | None = None
    reach: float = 0.0  # How many SDs of a normal error the ends lie from the centre.

    @property
    def curves(self) -> list[Curve]:
        return [curve for curve in (self.low, self.high, self.scale) if curve is not None]

    def nested(self, sample: Sample) -> Nested:
        return sample.remember(self, lambda: self.from_values(lambda c: c(sample), len(sample)))

    def from_values(self, value: Callable[[Curve], FloatArray], n: int) -> Nested:
        low = value(self.low) if self.low else np.full(n, -np.inf)
        if self.high is self.low:
            high = low
        else:
            high = value(self.high) if self.high else np.full(n, np.inf)
            low, high = np.minimum(low, high), np.maximum(low, high)  # Quantile curves can cross.
        return Nested(low, high, value(self.scale) if self.scale else 1.0)

    def sizes(self, sample: Sample, q: float, limits: tuple[float, float]) -> FloatArray:
        return np.diff(np.clip(self.nested(sample).bounds(q), *limits), axis=0)[0]

    def rebound(self, problem: Problem) -> Band:
        """With the problem's own design, where a worker has sent back a copy."""

        def own(curve: Curve | None) -> Curve | None:
            if not isinstance(curve, LinearCurve) or curve is self.scale:
                return curve
            return replace(curve, predictors=problem.predictors)

        low = own(self.low)
        return replace(self, low=low, high=low if self.high is self.low else own(self.high))


@dataclass(frozen=True, eq=False)
class SetBand:
    """The sets {k: s_k ≤ q}, where `rule` gives the scores s from the classes' chances."""

    chances: Curve
    values: FloatArray
    rule: Callable[[FloatArray], FloatArray]
    scale: ClassVar[None] = None

    @property
    def curves(self) -> list[Curve]:
        return [self.chances]

    def nested(self, sample: Sample) -> NestedSets:
        return sample.remember(self, lambda: self.from_values(lambda c: c(sample), len(sample)))

    def from_values(self, value: Callable[[Curve], FloatArray], n: int) -> NestedSets:
        chances = value(self.chances)
        return NestedSets(self.values, chances, self.rule(chances))

    def sizes(self, sample: Sample, q: float, limits: tuple[float, float]) -> FloatArray:
        return self.nested(sample).members(q).sum(axis=0)

    def rebound(self, problem: Problem) -> SetBand:
        if not isinstance(self.chances, LinearCurve):
            return self
        return replace(self, chances=replace(self.chances, predictors=problem.predictors))


AnyBand = Band | SetBand


class Score(ABC):
    name: ClassVar[str]
    description: ClassVar[str]
    takes_scale: ClassVar[bool] = False
    gives_sets: ClassVar[bool] = False
    n_models: ClassVar[int] = 1  # In predictor=.
    # The loss behind the centre, for a score that does not leave it to the user.
    own_equation: ClassVar[Equation | None] = None

    @abstractmethod
    def band(self, training: Training, side: Side, alpha: float) -> AnyBand: ...


class Absolute(Score):
    name = "absolute"
    description = "size of the residual"

    def band(self, training: Training, side: Side, alpha: float) -> Band:
        centre = training.centre
        return Band(
            centre if side.lower else None, centre if side.upper else None, self.scale(training)
        )

    def scale(self, training: Training) -> Curve | None:
        return None


class Scaled(Absolute):
    name = "scaled"
    description = "residual over its fitted spread"
    takes_scale = True

    def scale(self, training: Training) -> Curve:
        cases = training.cases
        predictors = training.problem.scale or training.problem.predictors.without_offset
        y = training.rows.y
        weights, sizes = training.weights, np.abs(y - training.centre(cases))
        if sizes.mean() <= 1e-10 * np.abs(y).mean():
            raise MrciError(
                'The centre fits the training rows exactly, so score="scaled" has no residuals to '
                'learn a spread from. Use score="absolute", or a smoother predictor.'
            )
        fit = fit_spread(cases.linear(predictors), sizes, weights)
        if not fit.converged:
            raise MrciError("The fit of the spread did not converge. Give scale= fewer terms.")
        return LinearCurve(predictors, fit.coef, GlmEquation(resolve_family("gamma", "log")))


class QuantileBand(Score):
    name = "cqr"
    description = "distance beyond the quantile regression"
    own_equation = QuantileEquation(0.5)
    n_models = 2

    def band(self, training: Training, side: Side, alpha: float) -> Band:
        tail = alpha / (side.lower + side.upper)

        def end(position: int, level: float) -> Curve:
            given = training.given
            return given[position] if given else training.curve(QuantileEquation(level))

        return Band(
            end(0, tail) if side.lower else None,
            end(1, 1 - tail) if side.upper else None,
            reach=float(special.ndtri(1 - tail)),
        )


class LeastAmbiguous(Score):
    name = "lac"
    description = "1 less the class's chance"
    gives_sets = True

    def band(self, training: Training, side: Side, alpha: float) -> SetBand:
        assert training.classes is not None
        return SetBand(training.centre, training.classes.values, self.rule)

    def rule(self, chances: FloatArray) -> FloatArray:
        return 1 - chances


class Adaptive(LeastAmbiguous):
    name = "aps"
    description = "total chance of the likelier classes"

    def rule(self, chances: FloatArray) -> FloatArray:
        return likelier_mass(chances)


SCORES = {
    score.name: score
    for score in (Absolute(), Scaled(), QuantileBand(), LeastAmbiguous(), Adaptive())
}
