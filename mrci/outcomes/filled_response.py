"""An outcome model of the response alone, on terms that the law of every cell has filled."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, Products, glm_mean, glm_score, total_of, weighted_sum
from mrci.core.newton import Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, pointwise, source
from mrci.equations.base import Equation
from mrci.models.filled import NormalDesign
from mrci.models.fitter import Fitter
from mrci.models.glms import GlmModel
from mrci.models.sample import RESPONSE, Sample, Subset, stand_in
from mrci.models.seeds import Draws
from mrci.outcomes.base import Chance, FoldIntervals, OutcomeModel, RowFunction, joined_chances
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.selection.backward import jacobians
from mrci.selection.selection import Branch, Selection


@dataclass(frozen=True, eq=False)
class FilledResponse(OutcomeModel):
    """Û(O - y) = x̂ E r + Cov(x, r), with x̂ from the law and y's own law from the model."""

    hidden: tuple[str, ...]  # The response, and the columns that only it is made from.

    def _design(self, fitter: Fitter) -> NormalDesign:
        return fitter.filled(self.hidden).design(self.predictors)

    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        """As for a joint law, β_k takes the responses that were seen as they are."""
        fitter, equation, (model,) = scoring.fitter, scoring.equation, self.models
        design, law = self._design(fitter), fitter.predict(model)
        seen, everyone = fitter.sample.mask(model.target.rows), fitter.sample.mask(None)
        y = stand_in(fitter.sample.column(RESPONSE), seen)
        if not equation.needs_law:
            filled = pointwise(np.where(seen, y, law.mean.value), (law.mean, ~seen))
            parts = [(design.mean, Prediction.known(filled), everyone)]
        elif equation.is_smooth:
            parts = [(design.mean, Prediction.known(Traced(y)), seen), (design.mean, law, ~seen)]
        else:
            parts = [(design.mean, law, everyone)]
        covariances = list(self._covariances(design, scoring))
        optimum, coef = scoring.fit(parts, start, covariances)
        others = [term for each in covariances for term in each.at(coef).terms]
        blocks = equation.expected(law, equation.indices(design.mean, coef))
        moments = scoring.moments(key, self.label, [Products(*b.terms, *others) for b in blocks])
        return ExpectedScores(lambda kept: moments, optimum)

    def _covariances(self, design: NormalDesign, scoring: Scoring) -> Iterator[_FillingCovariance]:
        """Cov(x, r) = b A'C (γ - t), for a GLM with the analysis's link and the slopes γ.

        b is the score's curvature at the model's own mean. That is exact for least squares, and
        otherwise right to first order. A model with the formula's own terms has γ = t.
        """
        fitter, family, (model,) = scoring.fitter, scoring.equation.family, self.models
        if not (
            family and isinstance(model, GlmModel) and model.family.link_name == family.link_name
        ):
            return
        parameters = fitter.parameters(model)
        coef = parameters.coef if parameters else Traced(fitter.fitted(model).fit.coef)
        own, bend = fitter.filled(self.hidden).design(model.predictors, self.hidden), Traced(1.0)
        if not scoring.equation.quadratic:
            eta = own.mean.times(coef)
            mean, step = glm_mean(family, eta), 1e-4 * np.abs(eta.value).mean() + 1e-12
            bend = (glm_score(family, mean, eta - step) - glm_score(family, mean, eta + step)) / (
                2 * step
            )

        def at(beta: Traced) -> Products:
            cells = design.given.covariance_with(own.direction(coef) - design.direction(beta))
            return Products((design.change(cells), bend))

        yield _FillingCovariance(at, fitter.weights, len(scoring.pilot.coef))

    def chances(
        self, branch: Branch, folds: Sequence[FoldIntervals], trainer: Fitter, draws: Draws | None
    ) -> dict[Subset, Chance]:
        every, pieces = range(len(self.predictors.design.names)), []
        for fold in folds:
            nested = fold.at_expected(self._design(fold.fitter).mean, every, fold.fitter.units)
            pieces.append(
                (fold.positions, partial(nested.chance, fold.fitter.predict(self.models[0]).law))
            )
        n = sum(len(fold.positions) for fold in folds)
        return {branch.path[0].kept: joined_chances(n, pieces.__iter__)}

    def expectation(
        self, function: RowFunction, branch: Branch, selection: Selection, fitter: Fitter
    ) -> Iterator[tuple[Moving | None, Traced]]:
        design = self._design(fitter).mean
        yield design, function.of(design, slice(None))

    def lost_responses(
        self, branch: Branch, fitter: Fitter
    ) -> Iterator[tuple[BoolArray, Moving, Traced]]:
        yield (
            ~fitter.sample.mask(branch.kept),
            self._design(fitter).mean,
            fitter.mean(self.models[0]),
        )

    def sandwich_obstacles(self, equation: Equation, sample: Sample) -> Iterator[str | None]:
        yield self.models[0].sandwich_obstacle(equation.needs_law)


class _FillingCovariance:
    """Its total over all units is linear in β, and joins the equation for β_k."""

    def __init__(self, at: Callable[[Traced], Products], weights: Traced, size: int) -> None:
        self.at, self._weights, origin = at, weights, source(np.zeros(size))
        self._everyone = np.ones(len(weights.value), dtype=bool)
        total = total_of(at(origin), Traced(weights.value), self._everyone)
        self._total, self._slope = (
            total.value,
            -jacobians(total, [origin], len(weights.value))[origin],
        )

    def derivatives(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._total - self._slope @ coef, self._slope

    def trace(self, coef: FloatArray) -> Pull:
        return weighted_sum(self.at(Traced(coef)), self._weights, self._everyone)
