"""The coefficients if some missing responses had another mean than missing at random implies.

The fit says that the population's responses have the scores of its fitted means μ(θ). So the
shifted coefficients θ' solve

    Σ_population w U(μ(θ); θ') + Σ_shifted w [U(y'; θ') - U(ŷ; θ')] = 0,

where ŷ is what missing at random implies for a missing response, and y' is its shifted mean.

If a share s of the gaps count as failures or successes, that share of the first sum takes each
response itself, or ŷ, in place of μ(θ). At s = 1 no model is left: it is the completed data's fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.answers.filled_population import filled_and_corrected
from mrci.answers.population import path_to, population_weights
from mrci.answers.shifted_rows import missing_responses
from mrci.answers.shifted_scores import FilledScores, MeanScores, Scores, solve_scores
from mrci.answers.strategies import ReferenceShift
from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.blocks import Moving, glm_mean, glm_score
from mrci.core.families import Family
from mrci.core.tracing import Traced, pointwise
from mrci.errors import MrciError, quoted
from mrci.models.fitter import Fitter
from mrci.models.sample import stand_in
from mrci.notices import Notices
from mrci.outcomes.base import RowFunction
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch
from mrci.variance.inference import Inference


def family_to_shift(inference: Inference) -> Family:
    equation = inference.estimate.equation
    if (family := equation.family) is None:
        what, way_out = f"this model ({equation.label})", "Fit a GLM instead."
        if not equation.is_smooth:
            what, way_out = "a quantile", "Fit without quantile=."
        elif equation.levels:
            what = "each level's share"
            way_out = 'Fit one cut of the levels, such as I(y > 2), with family="binomial".'
        elif equation.fitted_family:
            what, way_out = "their dispersion", 'Fit with family="poisson".'
        raise MrciError(
            "A sensitivity analysis shifts the mean of the missing responses, which does not "
            f"settle {what}. {way_out}"
        )
    if inference.estimate.fit.separated is not None:
        names = np.array(inference.problem.predictors.design.names)[inference.not_estimable]
        raise MrciError(
            f"The fit separates the data, so there is no finite {quoted(names)} to shift. Merge "
            "rare levels and refit. To count every gap as a failure or a success, you can also "
            "fill them in and fit that table."
        )
    return family


@dataclass(frozen=True)
class Shifts:
    """`delta` and `borrowed` always apply. Each of the `points` adds its own to the `groups`."""

    problem: Problem
    family: Family
    delta: FloatArray  # (visits, units), on the link's scale; infinite for a failure or a success
    borrowed: Sequence[ReferenceShift]  # On the response's scale.
    groups: Sequence[BoolArray]  # Each (visits, units).
    points: FloatArray  # (m, groups)
    asked: FloatArray  # The shifts that the user gave, for messages.

    def check(self, notices: Notices) -> None:
        if not self._is_linear_where(self._by_delta & self._by_reference):
            raise MrciError(
                "A strategy and a delta cannot shift the same missing values here: the strategy "
                "adds to the mean, and this delta does not. Give them different rows with where=, "
                "or use least squares and a finite delta."
            )
        if not self._needs_model:
            return
        if (first := next(iter(self.problem.plan.outcome), None)) is None:
            lacking = self._lacks_covariates
            why = "that lack a covariate" if lacking else f"of a {self.family.name} model"
            raise MrciError(
                f"To shift missing responses {why}, a sensitivity analysis needs to know what "
                "missing at random implies for them. Fit with a model in outcome=."
            )
        notices.note(
            f'What missing at random implies for the shifted rows comes from the model "{first}", '
            "so away from delta = 0 the results rest on it."
        )

    def coefficients(self, coef: Traced, fitter: Fitter, notices: Notices) -> Iterator[Traced]:
        """θ' at each of the points."""
        if self._completes_the_data:
            yield self._solved(self._own_responses(fitter, notices, True), coef, 0.0)
            return
        problem, family, ids = self.problem, self.family, fitter.sample.ids
        rows, needs_model = self._by_delta | self._by_reference, self._needs_model
        missing = [
            (b.visit, term)
            for b in problem.plan.branches
            for term in _missing(problem, b, rows[b.visit], needs_model, fitter, notices)
        ]
        borrowed = [each.values(coef, fitter) for each in self.borrowed]

        def solved(everyone: Sequence[Scores], point: FloatArray) -> Traced:
            delta = self.delta + sum(d * group for d, group in zip(point, self.groups, strict=True))
            terms = []
            for visit, term in missing:
                y = _shifted(family, term.y, delta[visit, ids])
                y = sum((each[visit] for each in borrowed), y)
                terms.append(MeanScores(term.weights, term.design, y, term.y))
            return self._solved([*everyone, *terms], coef, max(point, key=abs, default=0.0))

        everyone = self._population(None, coef, fitter, notices)
        if any(path_to(problem, b, problem.predictors.columns) for b in problem.plan.branches):
            # Only now is it known which scores the weights should balance.
            farthest = self.points[np.abs(self.points).sum(axis=1).argmax()]
            everyone = self._population(solved(everyone, farthest), coef, fitter, notices)
        if share := self.settled:
            parts = (everyone, 1 - share), (self._own_responses(fitter, notices, False), share)
            everyone = [replace(t, weights=t.weights * s) for terms, s in parts for t in terms]
        for point in self.points:
            is_shifted = point.any() or self.delta.any() or self.borrowed
            yield solved(everyone, point) if is_shifted else coef

    @property
    def _by_delta(self) -> BoolArray:
        return np.any([self.delta != 0, *self.groups], axis=0)

    @property
    def _by_reference(self) -> BoolArray:
        none = np.zeros(self.delta.shape, dtype=bool)
        return np.any([none, *(each.strategy.rows for each in self.borrowed)], axis=0)

    def _is_linear_where(self, rows: BoolArray) -> bool:
        """Whether these rows' deltas just add to their means."""
        is_finite = np.isfinite(self.delta[rows]).all()
        return not rows.any() or bool(is_finite and glm.is_least_squares(self.family))

    def _any_lacks_covariates(self, rows: BoolArray) -> bool:
        sample, columns = self.problem.sample, self.problem.predictors.columns
        return any(
            (
                rows[b.visit]
                & sample.mask(to_arm(b)[-1].kept if to_arm(b) else None)
                & ~sample.view(b.view).has(columns)
            ).any()
            for b in self.problem.plan.branches
        )

    @property
    def _lacks_covariates(self) -> bool:
        return self._any_lacks_covariates(self._by_delta | self._by_reference)

    @property
    def _needs_model(self) -> bool:
        if self._completes_the_data:
            return False
        return self._lacks_covariates or not self._is_linear_where(self._by_delta)

    @property
    def settled(self) -> float:
        """s: the share of the gaps that count as failures or successes."""
        share = float(np.isinf(self.delta[missing_responses(self.problem)]).mean())
        everyone = np.ones(self.delta.shape, dtype=bool)
        return share if share and not self._any_lacks_covariates(everyone) else 0.0

    @property
    def _completes_the_data(self) -> bool:
        return self.settled == 1 and not self.groups

    def _own_responses(
        self, fitter: Fitter, notices: Notices, is_completed: bool
    ) -> list[MeanScores]:
        """Each response that was seen, and for a gap its failure or success, or else ŷ."""
        terms, problem = list[MeanScores](), self.problem
        for branch, gaps in (
            (b, missing_responses(problem)[b.visit]) for b in problem.plan.branches
        ):
            rows = fitter.units.view(branch.view)
            is_gap = gaps[rows.ids]
            y = np.where(
                is_gap, self.delta[branch.visit, rows.ids] > 0, rows.column(branch.response)
            )
            weights = population_weights(problem, branch, to_arm(branch), fitter, notices)
            if not is_completed:
                terms += _missing(problem, branch, gaps, True, fitter, notices)
                weights = weights * (~is_gap * 1.0)
            terms.append(MeanScores(weights, rows.moving(problem.predictors), Traced(y)))
        return terms

    def _population(
        self, pilot: Traced | None, coef: Traced, fitter: Fitter, notices: Notices
    ) -> Sequence[Scores]:
        problem, family = self.problem, self.family
        if problem.plan.law and not problem.sample.has(problem.predictors.columns).all():
            steps = filled_and_corrected(problem, fitter)
            return [FilledScores(w, each.design(problem.predictors), coef) for w, each in steps]

        def score(design: Moving, units: Any) -> Traced:
            fitted = glm_mean(family, design.times(coef))
            return glm_score(family, fitted, design.times(pilot or coef))

        terms, function = [], RowFunction(score, [coef, pilot], by_design=True) if pilot else None
        for branch in problem.plan.branches:
            path = path_to(problem, branch, problem.predictors.columns)
            weights = population_weights(problem, branch, path, fitter, notices, function)
            design = fitter.units.view(branch.view).moving(problem.predictors)
            terms.append(MeanScores(weights, design, glm_mean(family, design.times(coef))))
        return terms

    def _solved(self, terms: Sequence[Scores], coef: Traced, delta: float) -> Traced:
        size = max(abs(delta), np.abs(self.delta[np.isfinite(self.delta)]).max(initial=0.0))
        if found := solve_scores(self.family, terms, coef.value, size):
            return found
        if not delta:
            raise MrciError(
                "No coefficients fit the responses as assumed: a fitted mean would reach the edge "
                f"of its range. With the {self.family.link_name} link, delta is on that link's "
                "scale: try smaller shifts, or merge rare levels."
            )
        # The point may be one of ours, on the way to a shift that was asked for.
        asked = self.asked
        cited = min(asked[asked / delta >= 1], key=abs, default=max(asked, key=abs))
        raise MrciError(
            f"No coefficients fit the responses shifted as far as delta = {cited:g}. With the "
            f"{self.family.link_name} link, delta is on that link's scale: try smaller shifts."
        )


def to_arm(branch: Branch) -> Sequence[Any]:
    return branch.path[: max((k + 1 for k, s in enumerate(branch.path) if s.is_arm), default=0)]


def _missing(
    problem: Problem,
    branch: Branch,
    rows: BoolArray,
    needs_model: bool,
    fitter: Fitter,
    notices: Notices,
) -> Iterator[MeanScores]:
    """The shifted units, with what was expected of each at the selection that lost it."""
    sample, predictors = fitter.sample, problem.predictors
    weights = population_weights(problem, branch, to_arm(branch), fitter, notices)
    weights *= rows[sample.ids] * 1.0
    design = fitter.units.view(branch.view).moving(predictors)
    outcome = next(iter(problem.plan.outcome.values()), None)
    if outcome is None or not needs_model:
        yield MeanScores(weights, design, Traced(np.zeros(len(sample))))
        return
    for lost, design, mean in outcome.lost_responses(branch, fitter):
        if (lost := lost & (weights.value > 0)).any():
            mean = pointwise(stand_in(mean.value, lost), (mean, lost))
            yield MeanScores(weights * (lost * 1.0), design, mean)


def _shifted(family: Family, mean: Traced, delta: FloatArray) -> Traced:
    """g⁻¹(g(mean) + delta) for the link g; 0 or 1 where delta is infinite."""
    if not delta.any():
        return mean
    is_finite = np.isfinite(delta)
    with np.errstate(all="ignore"):
        eta = family.link(mean.value)
        moved = eta + np.where(is_finite, delta, 0.0)
        slope = np.nan_to_num(glm.mean_slope(family, moved) / glm.mean_slope(family, eta))
        values = np.where(is_finite, family.mean(moved), delta > 0)
        return pointwise(values, (mean, slope * is_finite))
