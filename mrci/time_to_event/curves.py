"""Survival curves: the weighted share of each group that has had no event, and its variance."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.balance import check_balance
from mrci.checks.models import check_models
from mrci.checks.order import check_order
from mrci.checks.overlap import check_weights
from mrci.core.linalg import solve
from mrci.core.risk_sets import RiskSets
from mrci.core.tracing import Traced
from mrci.equations.cox import EVENT, TIME
from mrci.errors import MrciError, counted
from mrci.formula import Table, quote
from mrci.formula.syntax.tokens import Source, tokenize
from mrci.inputs.groups import Groups
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.outcomes.scoring import Scoring
from mrci.regression.rows import KeptRows
from mrci.selection.backward import backward
from mrci.selection.forward import Weighted, final_weights, forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Selection
from mrci.selection.weighting import Weighting
from mrci.thresholds import THRESHOLDS
from mrci.time_to_event.censoring import GROUP, note_thinned
from mrci.time_to_event.follow_up import check_reach
from mrci.time_to_event.horizon import RestrictedMean, checked_horizon
from mrci.time_to_event.planning import EventProblem, plan_plainly, with_censoring
from mrci.time_to_event.reading import EventFormula, crossed, read_formula
from mrci.time_to_event.traced_sums import at_risk, failing, running, summed, taken
from mrci.time_to_event.working_formulas import read_models
from mrci.variance.covariance import plain_deviations
from mrci.variance.sandwich import Sandwich, obstacle_in_advance

MOST_CURVES = 30


@dataclass(frozen=True)
class SurvivalCurve:
    labels: dict[str, Hashable]
    follow_up: FloatArray  # Every row's time, sorted.
    times: FloatArray  # Of the events.
    events: FloatArray
    survival: FloatArray
    errors: FloatArray
    mean: tuple[float, float]  # The restricted mean and its standard error.

    def at_risk(self, times: FloatArray) -> Any:
        return len(self.follow_up) - np.searchsorted(self.follow_up, times)


@dataclass(frozen=True)
class CurveTest:
    name: str
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class Curves:
    problem: EventProblem
    weighting: Weighting
    curves: Sequence[SurvivalCurve]
    test: CurveTest | None
    limit: float  # The horizon, or infinity.
    mean_limit: float
    degrees: float  # Of the t that limits use.


@dataclass(frozen=True)
class _Group:
    labels: dict[str, Hashable]
    rows: BoolArray  # With the censored.
    before: Traced  # The weights before the censoring, and after it.
    after: Traced


def fit_curves(
    request: Request, table: Table, options: Options, horizon: Any, notices: Notices
) -> Curves:
    formula = _as_groups(read_formula(request, table), request, table)
    last = float(formula.time.max())
    at = RestrictedMean(
        last if horizon is None else checked_horizon(horizon, formula.time, formula.event)
    )
    models = read_models(request, formula, table, notices)
    response = at.name(formula.time_name), at.filled(formula.time, formula.event)
    problem = plan_plainly(formula, models, response, options, notices)
    problem = with_censoring(
        problem, models, at, notices, whole_curve=True, to_the_end=horizon is None
    )
    sample = problem.sample
    if obstacle := obstacle_in_advance(problem, sample):
        raise MrciError(
            f"Curves need the sandwich, which is not available here: {obstacle}. Give treatment= "
            "as a formula; or use regress with horizon=, which has a bootstrap."
        )
    fitter = problem.fitter(sample, {}, traced=True)
    check_models(problem, fitter, notices)
    if horizon is not None:
        check_reach(problem.plan, fitter, notices)
    weighted = _weighted(problem, fitter)
    weighting = _checked(problem, fitter, weighted, notices)
    groups, time = list(_groups(problem, fitter, weighted)), sample.column(TIME)
    sets = RiskSets(
        time, (sample.column(EVENT) == 1) & (time <= at.limit), np.zeros(len(time), np.intp)
    )
    mean_limit = at.limit if horizon else min(time[group.rows].max() for group in groups)
    curves = [_curve(problem, fitter, sets, group, mean_limit) for group in groups]
    clusters, strata = problem.sampling.counts(sample.ids)
    degrees = max(clusters - strata, 1) if problem.sampling.is_clustered else np.inf
    test = _test(problem, fitter, sets, groups, degrees) if len(groups) > 1 else None
    sample.forget()
    limit = np.inf if horizon is None else at.limit
    return Curves(problem, weighting, curves, test, limit, mean_limit, degrees)


def _as_groups(formula: EventFormula, request: Request, table: Table) -> EventFormula:
    """With each column of the right side as a factor."""
    if formula.strata:
        raise MrciError(
            "strata() cannot be used in mrci.survival. For a curve in each stratum, make it an "
            "ordinary term; for a stratified test, use it in a Cox regression."
        )
    columns, source = formula.terms.columns, Source.named(formula.right, "The formula's right side")
    for token in tokenize(source):
        if table.own_name(token.text) not in (*columns, "factor", "as.factor", "C", *"1+*:()"):
            complaint = (
                "must name the groups' columns, or be 1. Make any other term a column first."
            )
            raise source.error(complaint, token.start, token.end)
    values = [np.nan_to_num(table.unchecked(name).values, nan=np.inf) for name in columns]
    complete = np.isfinite([np.zeros(table.n_rows), *values]).all(axis=0)
    if (count := len(np.unique(crossed(values, table.n_rows)[complete]))) > MOST_CURVES:
        raise MrciError(
            f"{source.label} makes {counted(count, 'group')}; the limit is {MOST_CURVES} curves. "
            "Cut a continuous column into groups first, for example with pd.qcut, or use regress."
        )
    right = " + ".join(f"factor({quote(name)})" for name in columns) or "1"
    terms = formula.read_terms(f"~ {right}", "The formula", request.namespace, table)
    return replace(formula, right=right, terms=terms)


def _weighted(problem: EventProblem, fitter: Fitter) -> list[Weighted]:
    plan, equation, rows = problem.plan, problem.options.equation, KeptRows(problem, fitter.units)
    scoring = Scoring(problem.predictors, equation, equation.pilot(rows.design, rows.y), fitter)
    expected = [
        each.expected_scores(key, scoring, None, None) for key, each in plan.outcome.items()
    ]

    def moments(selection: Selection) -> list[Moments]:
        return [own for each in expected for own in each.moments(selection.kept)]

    return forward(plan, plan.selections, fitter, Sandwich("sandwich").rules(problem), moments)


def _checked(
    problem: EventProblem, fitter: Fitter, weighted: list[Weighted], notices: Notices
) -> Weighting:
    """The last few at risk always carry much, so the weights are judged before the censoring."""
    check_balance(problem, weighted, "the curves", notices, problem.options.relax)
    note_thinned(weighted, notices)
    record, branches = [each.untraced() for each in weighted], problem.plan.branches

    def weighting(own: Any) -> Weighting:
        last = [final_weights(record, fitter.weights, branch.kept).value for branch in own]
        return Weighting(fitter.units, fitter.fits, record, own, last)

    earlier = [replace(branch, path=branch.path[:-1]) for branch in branches]
    check_weights(problem, weighting(earlier), "the curves", notices)
    whole = weighting(branches)
    check_order(problem, whole, notices)
    return whole


def _groups(problem: EventProblem, fitter: Fitter, weighted: list[Weighted]) -> Iterator[_Group]:
    sample, codes = problem.sample, problem.sample.column(GROUP)
    for branch in problem.plan.branches:
        followed = branch.path[-1].at_risk
        before, after = (
            final_weights(weighted, fitter.weights, s) for s in (followed, branch.kept)
        )
        for code in np.unique(codes[sample.mask(followed)]):
            rows = sample.mask(followed) & (codes == code)
            one = sample.table.take(np.array([rows.argmax()]))
            labels = {name: Groups.of(one, name).labels[0] for name in problem.predictors.columns}
            yield _Group(labels, rows, before * (rows * 1.0), after * (rows * 1.0))


def _root(problem: EventProblem, fitter: Fitter, results: Traced) -> FloatArray:
    """R, with R'R the results' covariance."""
    influence, sampling = backward(results, fitter.weights), problem.sampling
    return plain_deviations(problem, fitter.units.ids, influence, not sampling.is_complex)


def _curve(
    problem: EventProblem, fitter: Fitter, sets: RiskSets, group: _Group, mean_limit: float
) -> SurvivalCurve:
    """S(t) = 1 - Σ w 1(an event by t) / Σ w."""
    time, ones = problem.sample.column(TIME), group.rows * 1.0
    events, total = sets.failing(ones), group.after.dot(ones)
    own = np.flatnonzero(events)
    events, left = events[own], sets.at_risk(ones)[own] - events[own]
    survival = Traced(1.0) - taken(running(failing(sets, group.after), sets.times), own) / total
    values, errors = np.where(left > 0, survival.value, 0.0), np.full(len(own), np.nan)
    if alive := np.count_nonzero(left):
        steps = events[:alive] / (left[:alive] * (left + events)[:alive])
        greenwood = values[:alive] * np.sqrt(np.cumsum(steps))
        exact = np.unique(np.linspace(0, alive - 1, THRESHOLDS.exact_times).round().astype(np.intp))
        batches = np.array_split(exact, 1 + len(exact) * len(time) // 2**23)
        found = [
            np.linalg.norm(_root(problem, fitter, taken(survival, b)), axis=0) for b in batches
        ]
        ratios = np.concatenate(found) / greenwood[exact]
        errors[:alive] = greenwood * np.interp(np.arange(alive), exact, ratios)
    mean = group.after.dot(np.minimum(time, mean_limit)) / total
    area = float(mean.value), float(np.linalg.norm(_root(problem, fitter, mean)))
    follow_up = np.sort(time[group.rows])
    return SurvivalCurve(
        group.labels, follow_up, sets.times.times[own], events, values, errors, area
    )


def _test(
    problem: EventProblem, fitter: Fitter, sets: RiskSets, groups: Sequence[_Group], degrees: float
) -> CurveTest:
    """U_g = Σ_t Y_g (dΛ_g - dΛ), where dΛ_g is the curve's hazard, Y_g the weight at risk before
    any weighting for censoring, and dΛ the mean of the dΛ_g under Y. That is the log-rank score."""
    risks = [at_risk(sets, group.before) for group in groups]
    observed = [
        risk * failing(sets, group.after) / (at_risk(sets, group.after) + (risk.value == 0) * 1.0)
        for risk, group in zip(risks, groups, strict=True)
    ]
    everyone, all_events = sum(risks[1:], risks[0]), sum(observed[1:], observed[0])
    pooled, score = all_events / (everyone + (everyone.value == 0) * 1.0), Traced(0.0)
    for position, (risk, events) in enumerate(zip(risks, observed, strict=True)):
        score = (
            summed(events - risk * pooled, np.full(len(sets.times), position), len(risks)) + score
        )
    plan, name = problem.plan, "Log-rank test"
    if problem.sampling.columns or plan.models or plan.balance or len(plan.branches) > 1:
        root, name = _root(problem, fitter, score), "Weighted log-rank test"
        variance = root.T @ root
    else:  # Hypergeometric.
        n, d = np.maximum(everyone.value, 1), all_events.value
        shares, spread = np.array([r.value for r in risks]) / n, d * (n - d) / np.maximum(n - 1, 1)
        variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    df = int(np.linalg.matrix_rank(variance, 1e-9 * np.abs(variance).max(), hermitian=True))
    statistic = float(score.value[1:] @ solve(variance[1:, 1:], score.value[1:]))
    if np.isfinite(degrees):
        return CurveTest(
            name, statistic, df, float(stats.f.sf(statistic / max(df, 1), df, degrees))
        )
    return CurveTest(name, statistic, df, float(stats.chi2.sf(statistic, df)))
