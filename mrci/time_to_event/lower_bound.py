"""A lower bound for a new subject's time: Cox's quantile, at a level that is calibrated.

The bounds are L(x, q) = min(horizon, the t at which Λ(t) e^η = e^-q). A row's score is the least q
whose bound its time reaches: -log Λ(T) - η, or -∞ if T reaches the horizon. So the score is known
for everyone who is not censored before the horizon, and the censoring selection weights those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.checks.balance import check_balance
from mrci.checks.models import check_models
from mrci.checks.order import check_order
from mrci.checks.overlap import check_weights
from mrci.core.conformal_quantile import Threshold, find_threshold
from mrci.core.risk_sets import RiskSets
from mrci.core.weights import effective_size
from mrci.equations.cox import EVENT, TIME
from mrci.errors import InfiniteIntervalWarning, MrciError
from mrci.formula import Table
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.intervals.splitting import calibration_mask, checked_calibration, deal_folds
from mrci.models.fitter import Fits, Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.models.specs import check_folds
from mrci.models.targets import OwnColumn
from mrci.notices import Notices
from mrci.selection.forward import forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection
from mrci.selection.weighting import Weighting
from mrci.time_to_event.censoring import note_thinned
from mrci.time_to_event.cox_model import ORIGIN, CoxModel, FittedCox, Hazards
from mrci.time_to_event.follow_up import check_reach
from mrci.time_to_event.horizon import RestrictedMean, checked_horizon
from mrci.time_to_event.outcome import EventOutcome, Stage
from mrci.time_to_event.planning import (
    FILLED,
    EventProblem,
    of_covariates,
    plan_plainly,
    with_censoring,
)
from mrci.time_to_event.reading import read_formula
from mrci.time_to_event.working_formulas import read_models


class CentreModel(CoxModel):
    """The formula's own Cox model, with one baseline hazard for all."""

    def risk_sets(self, rows: Sample) -> RiskSets:
        own = self.failures(rows.column(TIME), rows.column(EVENT) == 1)
        return RiskSets(*own, np.zeros(len(rows), np.intp))


@dataclass(frozen=True)
class NestedBounds:
    """Λ is joined by straight lines, so that the bounds rise steadily as q falls."""

    predictors: Predictors
    coef: FloatArray
    times: FloatArray  # From 0 to the horizon.
    baseline: FloatArray

    @classmethod
    def fitted(cls, problem: EventProblem, model: CentreModel, sample: Sample) -> NestedBounds:
        fit, limit = problem.fitter(sample, {}).fitted(model), model.horizon.limit
        assert isinstance(fit, FittedCox)
        times, baseline = (each[fit.times.times > 0] for each in (fit.times.times, fit.baseline))
        if not len(times):
            raise MrciError(
                "The training rows have no event before the horizon. Use a later horizon, or "
                "folds=10 so that every row helps to train."
            )
        if times[-1] < limit:
            times, baseline = (
                np.append(times, limit),
                np.append(baseline, baseline[-1] * limit / times[-1]),
            )
        return cls(model.predictors, fit.fit.coef, np.append(0.0, times), np.append(0.0, baseline))

    def eta(self, rows: Sample) -> FloatArray:
        return rows.linear(self.predictors).eta(self.coef)

    def scores(self, eta: FloatArray, time: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            scores = -np.log(np.interp(time, self.times, self.baseline)) - eta
        return np.where(time >= self.times[-1], -np.inf, scores)

    def bounds(self, eta: FloatArray, q: float) -> FloatArray:
        """A hair low, so that rounding cannot put a bound above the tied times that gave it."""
        with np.errstate(over="ignore"):
            return np.interp(np.exp(-q - eta - 1e-10), self.baseline, self.times)


@dataclass(frozen=True)
class Bound:
    problem: EventProblem
    fits: Fits  # The working models, of all the rows.
    centre: NestedBounds
    calibrates: BoolArray
    # Positions among the rows that calibrate, and the bounds that were fitted without them.
    folds: Sequence[tuple[IntArray, NestedBounds]]

    def calibrate(
        self, alpha: float, correction: bool, notices: Notices
    ) -> tuple[list[Threshold], Weighting]:
        """A threshold for each arm."""
        problem, plan = self.problem, self.problem.plan
        sample = problem.sample.where(self.calibrates)
        fitter = problem.fitter(sample, dict(self.fits))
        etas = {branch: self._etas(sample.view(branch.view)) for branch in plan.branches}
        chances = {
            (key, branch): (outcome.label, *self._own_bounds(model, fitter, branch, etas, alpha))
            for key, outcome in plan.outcome.items()
            if isinstance(outcome, EventOutcome)
            for branch, model in outcome.cox.items()
        }

        def moments(selection: Selection) -> list[Moments]:
            stage = Stage.of(selection.kept, plan.branches)
            return [
                Moments.of_column(("outcome", key), label, law.reaching(stage.start, bounds))
                for (key, branch), (label, law, bounds) in chances.items()
                if stage and branch is stage.branch
            ]

        if not all(sample.count(branch.kept) for branch in plan.branches):
            raise MrciError("No uncensored row calibrates in some arm. Pass folds=10.")
        weighted = forward(plan, plan.selections, fitter, problem.rules, moments)
        last = {each.selection.kept: each.weights.value for each in weighted}
        weights = [last[branch.path[-1].kept] for branch in plan.branches]
        weighting = Weighting(sample, fitter.fits, weighted, plan.branches, weights)
        check_balance(problem, weighted, "q_MR", notices, problem.options.relax)
        check_order(problem, weighting, notices)
        check_weights(problem, weighting, "q_MR", notices)
        note_thinned(weighted, notices)
        thresholds = []
        for branch, own in zip(plan.branches, weights, strict=True):
            kept = sample.positions(branch.kept)
            scores, shares = self._scores(sample, etas[branch])[kept], own[kept] / own.sum()
            variance = partial(_variance, problem.sampling.cluster[sample.ids[kept]], shares)
            clustered = problem.sampling.is_clustered
            thresholds.append(
                find_threshold(scores, shares, variance, 1 - alpha, correction, clustered)
            )
            if thresholds[-1].value == np.inf:
                notices.warn(
                    f"The bound is 0{f' where {branch.label}' * bool(branch.labels)}: an effective "
                    f"{effective_size(shares):.1f} calibration scores support no more at "
                    f"alpha={alpha:g}. Use folds=10, a larger alpha or more rows.",
                    InfiniteIntervalWarning,
                )
        return thresholds, weighting

    def _etas(self, sample: Sample) -> FloatArray:
        """A row with a gap gets 0, and no weight."""
        found = np.zeros(len(sample))
        for rows, nested in self.folds:
            found[rows] = np.nan_to_num(nested.eta(sample)[rows])
        return found

    def _scores(self, sample: Sample, eta: FloatArray) -> FloatArray:
        found, time = np.zeros(len(sample)), sample.column(TIME)
        for rows, nested in self.folds:
            found[rows] = nested.scores(eta[rows], time[rows])
        return found

    def _own_bounds(
        self,
        model: CoxModel,
        fitter: Fitter,
        branch: Branch,
        etas: dict[Branch, FloatArray],
        alpha: float,
    ) -> tuple[Hazards, FloatArray]:
        """The model's law, and the bounds at the q_k at which it expects the wanted coverage."""
        law, bounds = model.hazards(fitter), np.zeros(len(fitter.sample))
        weights = fitter.cases(model).weights.value * fitter.sample.mask(branch.population)
        low, high = -20.0, 20.0
        while high - low > 1e-3:
            middle = (low + high) / 2
            for rows, nested in self.folds:
                bounds[rows] = nested.bounds(etas[branch][rows], middle)
            covers = np.average(law.reaching(ORIGIN, bounds).value, weights=weights) >= 1 - alpha
            low, high = (low, middle) if covers else (middle, high)
        return law, bounds


def _variance(clusters: IntArray, shares: FloatArray, residuals: FloatArray) -> float:
    """Of a weighted mean, with the weights taken as known."""
    return float(np.sum(np.bincount(clusters, shares * residuals) ** 2))


def fit_bound(
    request: Request,
    table: Table,
    options: Options,
    horizon: Any,
    calibration: Any,
    folds: int | None,
    notices: Notices,
) -> Bound:
    formula, split = read_formula(request, table), checked_calibration(calibration, table.index)
    if formula.strata:
        raise MrciError("strata() cannot be used in conformal. Make it a term, as in factor(site).")
    if folds is not None:
        check_folds(folds)
        if not (isinstance(split, float) and split == 0.5):
            raise MrciError("With folds= every row calibrates. Leave out calibration=.")
    at = RestrictedMean(checked_horizon(horizon, formula.time, formula.event))
    models = read_models(request, formula, table, notices)
    response = at.name(formula.time_name), at.filled(formula.time, formula.event)
    problem = with_censoring(
        plan_plainly(formula, models, response, options, notices), models, at, notices
    )
    sample, first = problem.sample, of_covariates(problem.plan.branches[0])
    target = OwnColumn(formula.time_name, first[-1].kept if first else None, (FILLED,))
    model = CentreModel("The formula", formula.text, target, problem.predictors, None, horizon=at)
    fitter = problem.fitter(sample, {})
    check_models(problem, fitter, notices)
    check_reach(problem.plan, fitter, notices)
    fitted = partial(NestedBounds.fitted, problem, model)
    if folds is None:
        mask = calibration_mask(problem, split, notices)
        centre = fitted(sample.where(~mask))
        return Bound(problem, fitter.fits, centre, mask, [(np.arange(mask.sum()), centre)])
    dealt = deal_folds(problem, folds)
    parts = [(np.flatnonzero(dealt == k), fitted(sample.where(dealt != k))) for k in range(folds)]
    return Bound(problem, fitter.fits, fitted(sample), np.ones(len(sample), dtype=bool), parts)
