"""The likelihood equations of an ordered or a nominal response."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import ClassVar

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import traced_algebra as algebra
from mrci.core.blocks import Moving, Products
from mrci.core.families import Family
from mrci.core.glm import Fit, Linear
from mrci.core.levels import OfLevels, indicators, picked
from mrci.core.parts import Designs, Factors
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.base import ParameterMap, Pilot
from mrci.equations.likelihood import THREE_NODES, Average, LikelihoodEquation
from mrci.errors import MrciError
from mrci.formula.data.labels import label_text
from mrci.models.cell_axes import cell_axes
from mrci.models.cell_law import LawColumn
from mrci.models.family_names import resolve_family
from mrci.models.filled import NormalDesign
from mrci.models.predictors import Predictors
from mrci.models.sample import RESPONSE, Sample


@dataclass(frozen=True)
class ResponseLevels:
    labels: tuple[Hashable, ...]  # In their order, or with the reference first.
    support: FloatArray  # The ascending values that stand for them in the response's column.

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(map(label_text, self.labels))

    @property
    def thresholds(self) -> tuple[str, ...]:
        return tuple(f"{low}|{high}" for low, high in pairwise(self.texts))


@dataclass(frozen=True)
class _LevelColumn(LawColumn):
    """The indicator of one level of the response."""

    level: float = 0.0

    def values(self, sample: Sample) -> FloatArray:
        y = sample.column(RESPONSE)
        return np.where(np.isnan(y), np.nan, y == self.level)


class LevelsEquation(LikelihoodEquation):
    """U = Σ_k 1{y = k} ∂ log p_k / ∂θ. By default each index has a coefficient for each column."""

    most_levels: ClassVar[int] = 20  # The design is copied for each level.

    def __init__(self, model: OfLevels, response: ResponseLevels | None = None) -> None:
        """Without the `response` it only names the family, for the planner's `with_levels`."""
        self.model, self._response = model, response

    def with_levels(self, response: ResponseLevels) -> LevelsEquation:
        return type(self)(self.model, response)

    @property
    def response(self) -> ResponseLevels:
        assert self._response is not None, "The planner has not read the response."
        return self._response

    @property
    def label(self) -> str:
        return f"{self.model.name.replace('_', ' ')}, {self.model.link_name} link"

    @property
    def ratio_name(self) -> str | None:
        return "Odds ratio" if self.model.link_name == "logit" else None

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """The labels, in the order of the rows of `chances`."""
        return self.response.labels

    @property
    def support(self) -> FloatArray:
        """The value of y that stands for each."""
        return self.response.support

    @property
    def fitted_family(self) -> Family:
        """A share is a risk, whatever the model's own link."""
        return resolve_family("binomial", None)

    def chances(self, design: Linear, coef: FloatArray) -> FloatArray:
        """Each level's probability (levels, n)."""
        return self.model.chances(Moving.of(design), Traced(coef)).value

    def traced_fitted(self, design: Moving, coef: Traced) -> list[Traced]:
        chances = self.model.chances(design, coef)
        return [chances[k] for k in range(len(self.levels))]

    def averaged_fitted(self, design: NormalDesign, coef: Traced) -> list[Traced]:
        """Over the nodes of `over_normal_design`: p(x̂) + Σ_a [p(x̂ ± c u_a) - p(x̂)] / 2c²."""
        (axes, counts), mean = cell_axes(design), design.mean
        found = centre = self.traced_fitted(mean, coef)
        reach = np.sqrt(np.maximum(counts, 3))
        for axis, sign in product(axes, (1.0, -1.0)):
            step = design.change(axis * (sign * reach[design.given.patterns.rows]))
            node = Moving(mean.x + step.x, mean.offset, [*mean.inputs, *step.inputs])
            each = zip(found, self.traced_fitted(node, coef), centre, strict=True)
            found = [total + (own - middle) / (2 * reach**2) for total, own, middle in each]
        return found

    def fitted(self, eta: FloatArray) -> FloatArray:
        raise MrciError(
            f'A fit with family="{self.model.name}" has a probability for each level, and no '
            "single fitted value."
        )

    @property
    def index_names(self) -> Sequence[str]:
        return self.response.texts[1:]

    def coefficients_of(self, column: str) -> list[str]:
        return [f"{own}: {column}" for own in self.index_names]

    def parameters(self, predictors: Predictors) -> ParameterMap:
        basis, each = predictors.basis, np.eye(len(self.levels) - 1)
        names = (f"{own}: {name}" for own in self.index_names for name in predictors.design.names)
        to, back = (np.kron(each, m) for m in (basis.to_coefficients, basis.backward))
        return ParameterMap(tuple(names), to, back, np.tile(basis.dropped, len(each)))

    def lifted(self, directions: FloatArray) -> FloatArray:
        return np.kron(np.eye(len(self.levels) - 1), directions)

    def settled(self, predictors: Predictors, coef: FloatArray, free: FloatArray) -> FloatArray:
        coef = coef.copy()
        effects = self.model.effects(coef, predictors.rank)
        effects[:] = predictors.basis.settle(effects, free)
        return coef

    def designs(self, design: Linear) -> Designs:
        return self.model.designs(design, len(self.levels))

    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        return self.model.factors(indicators(self.support, y), etas)

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        return Pilot(self.model.start(design, indicators(self.support, y).sum(axis=1)), 0.5)

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        shares = indicators(self.support, y)
        if not shares.any(axis=1).all():  # As in a resample that has lost a level.
            return Fit(self.pilot(design, y).coef, converged=False)
        return self.model.fit(design, shares, weights, start, offset)

    def law_columns(self, sources: frozenset[str]) -> list[LawColumn]:
        """Each level has a mean of its own for the covariates, whatever its code."""
        return [_LevelColumn((RESPONSE, k), sources, level=k) for k in self.support[1:].tolist()]

    def shares(self, y: Prediction) -> Traced:
        """Each level's chance (levels, n) under a model of the levels, or of values known."""
        if y.chances is None:
            return Traced(indicators(self.support, y.mean.value))
        return picked(y.chances, y.support, self.support)

    def traced_factors(self, y: Prediction, etas: Sequence[Traced]) -> list[Traced]:
        return self.model.scores(self.shares(y), etas)

    def expected_factors(self, y: Prediction, etas: Sequence[FloatArray], pilot: Pilot) -> Factors:
        return self.model.factors(self.shares(y).value, etas)

    def over_normal_design(self, y: FloatArray, design: NormalDesign, coef: Traced) -> Products:
        """E U = Σ_j D_j(x̂) E r_j + Σ_j D_j(Σ_a u_a E[z_a r_j]), for x = x̂ + Σ_a u_a z_a.

        The axes u_a are the hidden cells' own and do not turn with θ, so E U is a gradient and
        no level's place in the order matters. Each has two nodes, at ±√max(3, the row's axes).
        """
        given, at_mean = design.given, self.indices(design.mean, coef)
        shares, (axes, counts) = Traced(indicators(self.support, y)), cell_axes(design)
        parts = enumerate(at_mean.designs.parts)
        moving = {j: at for j, (at, own) in parts if own is design.mean}
        slopes = {j: design.direction(coef[at]) for j, at in moving.items()}  # type: ignore[index]
        centre, reach = self.model.scores(shares, at_mean.etas), np.sqrt(np.maximum(counts, 3))
        none = Traced(0.0)
        means, tilts = centre, dict.fromkeys(moving, none)
        for axis in axes:
            shifts = {j: given.along(axis, slope) * reach for j, slope in slopes.items()}
            high, low = (
                self.model.scores(
                    shares, [e + shifts.get(j, none) * z for j, e in enumerate(at_mean.etas)]
                )
                for z in (1.0, -1.0)
            )
            nodes = zip(means, high, low, centre, strict=True)
            means = [mean + (a + b - c * 2.0) / (2 * reach**2) for mean, a, b, c in nodes]
            for j in moving:
                tilts[j] += axis * ((high[j] - low[j]) / (2 * reach)).take(given.patterns.rows)
        places = np.eye(len(coef.value))
        rest = (design.change(tilts[j]).mapped(places[at]) for j, at in moving.items() if axes)
        return Products(*at_mean.scores(means).terms, *((each, Traced(1.0)) for each in rest))

    def law_from(self, y: Prediction, variance: Traced, average: Average) -> Prediction:
        """A regression on chances gives chances."""
        return y

    def summaries(self, y: Prediction) -> list[Traced]:
        shares = self.shares(y)
        return [shares[k] for k in range(1, len(self.levels))]

    def given_nodes(
        self, y: Prediction, covariances: Sequence[Sequence[Traced]], average: Average
    ) -> list[list[Prediction]]:
        """p_k(z) = p_k (1 + z (b_k - Σ_l p_l b_l)), where b_k is the mean of z at level k less
        that at the first. It solves V b = Cov(z, s), with V the mean of diag(p) - p p'."""
        p, whole = self.summaries(y), self.shares(y)
        spread = [
            [average(a * (Traced(float(a is b)) - b)) for b in p[: k + 1]] for k, a in enumerate(p)
        ]
        factor = algebra.cholesky([[*row[:-1], row[-1] + 1e-10] for row in spread])
        laws = []
        for own in covariances:
            means = [Traced(0.0), *algebra.solve_factored(factor, own)]
            centre = algebra.total(a * b for a, b in zip(p, means[1:], strict=True))
            tilt = whole * algebra.stacked([mean - centre for mean in means])
            laws.append(
                [Prediction.of_levels(self.support, whole + tilt * z) for z, _ in THREE_NODES]
            )
        return laws


class MultinomialEquation(LevelsEquation):
    """log(p_k / p_0) = x'β_k. A parameter is named by its level and then its term."""

    @property
    def label(self) -> str:
        return f'multinomial, against "{self.response.texts[0]}"'

    @property
    def ratio_name(self) -> str:
        return "Relative risk ratio"


class SeparateCutsEquation(LevelsEquation):
    """The ordinal model with slopes of its own at each threshold, to test it against."""

    @property
    def index_names(self) -> Sequence[str]:
        return self.response.thresholds


class OrdinalEquation(LevelsEquation):
    """P(y is at most level j) = F(ζ_j - x'β). The thresholds ζ replace the intercept."""

    most_levels = 30
    auxiliary_title = "Thresholds"

    def __init__(self, model: OfLevels, response: ResponseLevels | None = None) -> None:
        super().__init__(model, response)
        self.extra = response.thresholds[1:] if response else ()

    @property
    def thresholds(self) -> tuple[str, ...]:
        """Their names, which are the last of the parameters' names."""
        return self.response.thresholds

    @property
    def auxiliary(self) -> tuple[str, ...]:
        return self.thresholds

    def coefficients_of(self, column: str) -> list[str]:
        return [column]

    def parameters(self, predictors: Predictors) -> ParameterMap:
        """θ has an intercept a and cuts c_j, with c_0 = 0. Then ζ_j = c_j - a."""
        plain, p = LikelihoodEquation.parameters(self, predictors), len(predictors.design.names)
        axes = np.eye(len(plain.names))
        turn = np.vstack([axes[1:p], -axes[:1], axes[p:] - axes[0]])
        return ParameterMap(
            (*plain.names[1:p], *self.thresholds),
            turn @ plain.to_reported,
            plain.from_reported @ np.linalg.inv(turn),
            np.append(plain.dropped[1:], False),
        )

    def lifted(self, directions: FloatArray) -> FloatArray:
        return LikelihoodEquation.lifted(self, directions)

    def over_normal_design(self, y: FloatArray, design: NormalDesign, coef: Traced) -> Products:
        """One index moves, so one axis with many nodes is better."""
        return LikelihoodEquation.over_normal_design(self, y, design, coef)

    def averaged_fitted(self, design: NormalDesign, coef: Traced) -> list[Traced]:
        return LikelihoodEquation.averaged_fitted(self, design, coef)
