"""Lets the planner plan the covariates' gaps and the arms, and adds the censoring after them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.checks.overlap import check_regions
from mrci.core.basis import orthonormalise
from mrci.core.tracing import Traced
from mrci.equations.cox import EVENT, STRATUM, TIME
from mrci.errors import DataWarning, MrciError, quoted
from mrci.formula import Column, quote
from mrci.inputs.arguments import checked_request
from mrci.inputs.groups import Groups
from mrci.inputs.options import Options
from mrci.inputs.request import Request, RightSide
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset
from mrci.models.store import Store
from mrci.models.targets import Kept, OwnColumn
from mrci.notices import Notices
from mrci.outcomes.base import OutcomeModel
from mrci.planning.plan import Plan, Shown
from mrci.planning.planner import prepare
from mrci.planning.problem import Problem
from mrci.selection.forward import final_weights, forward
from mrci.selection.selection import Branch, Known, Selection, Wording
from mrci.time_to_event.censoring import (
    GROUP,
    CensoringSelection,
    interval_starts,
    through_intervals,
)
from mrci.time_to_event.cox_model import BASELINE, CensoringModel, CoxModel
from mrci.time_to_event.horizon import Horizon
from mrci.time_to_event.outcome import CurveOutcome, EventOutcome
from mrci.time_to_event.reading import EventFormula, crossed
from mrci.time_to_event.working_formulas import EventModels, unused_name

# The response at the horizon, with NaN for the censored; and with their filled values.
SEEN, FILLED = "<seen>", "<filled>"


@dataclass(frozen=True)
class EventPlan(Plan):
    @property
    def adjusts(self) -> bool:
        """The product-limit weights stand for the censored even without a working model."""
        others = [each for each in self.losing if not isinstance(each, CensoringSelection)]
        return super().adjusts or bool(self.losing and not others)


@dataclass(frozen=True)
class EventProblem(Problem):
    surv: EventFormula = field(kw_only=True)

    def _weights_for(self, fitter: Fitter, model: WorkingModel) -> Traced | None:
        if isinstance(model, CoxModel):
            return self.covariate_weights(fitter)
        return super()._weights_for(fitter, model)

    def covariate_weights(self, fitter: Fitter) -> Traced:
        """Gaps may depend on the time, so those who have the covariates need weighting."""
        if not (path := of_covariates(self.plan.branches[0])):
            return fitter.weights
        weighted = forward(self.plan, path, fitter, replace(self.rules, keeps_means=False))
        return final_weights(weighted, fitter.weights, path[-1].kept)


def of_covariates(branch: Branch) -> list[Selection]:
    """The selections that every branch starts with."""
    stops = [each.is_arm or isinstance(each, CensoringSelection) for each in branch.path]
    return list(branch.path[: [*stops, True].index(True)])


def refuse_options(request: Request, options: Options) -> None:
    if request.subject is not None or request.visit is not None:
        raise MrciError(
            "subject= and visit= cannot be used with Surv(), which takes one row for each subject. "
            "For rows that belong together, pass cluster=."
        )
    if options.n_draws is not None or options.missing != "weight":
        name = "missing" if options.n_draws is None else "draws"
        raise MrciError(f"{name}= cannot be used with Surv(). Leave it out.")


def plan_plainly(
    formula: EventFormula,
    models: EventModels,
    response: tuple[str, FloatArray],
    options: Options,
    notices: Notices,
    chained: bool = True,
) -> EventProblem:
    """The plan for a complete column that stands for the time, with the time's columns added.

    Selections that are to follow the covariates' need those to be `chained`.
    """
    refuse_options(models.request, options)
    name, request = unused_name(response[0], models.table), models.request
    table = models.table.replace({name: Column(response[1])})
    request = replace(request, formula=f"{quote(name)} ~ {formula.right}")
    if isinstance(request.order, str) and request.order == "joint":
        raise MrciError('order="joint" cannot be used with Surv(). Leave it out, or list columns.')
    if chained and request.order is None:
        request = replace(request, order="auto")
    problem = prepare(checked_request(request, table, options), table, options, notices)
    notices.notes[:] = [note for note in notices.notes if not note.startswith("Nothing is missing")]
    own = {TIME: formula.time, EVENT: formula.event, STRATUM: formula.stratum}
    parts = {each.name: getattr(problem, each.name) for each in fields(problem)}
    found = replace(EventProblem(**parts, surv=formula), formula=formula.text)
    if not formula.event[problem.positions].any():
        raise MrciError("There are no events among the rows with a weight above 0. Check weights=.")
    return with_columns(found, {name: values[problem.positions] for name, values in own.items()})


def with_columns(problem: EventProblem, columns: Mapping[str, Any]) -> EventProblem:
    old, added = problem.sample, {k: Column(np.asarray(v, float)) for k, v in columns.items()}
    sample = Sample(old.ids, old.weights, Store(old.store, None, added))
    return replace(problem, sample=sample, rows=sample)


def with_censoring(
    problem: EventProblem,
    models: EventModels,
    horizon: Horizon,
    notices: Notices,
    *,
    whole_curve: bool = False,
    to_the_end: bool = False,
) -> EventProblem:
    """A censoring selection at the end of each branch. `to_the_end` follows each group until its
    own last time, in place of a horizon that all must reach."""
    sample = problem.sample
    time, event = sample.column(TIME), sample.column(EVENT) == 1
    grouping = [c for c in problem.predictors.columns if c not in problem.layout.branch_columns]
    grouping *= whole_curve or _is_saturated(problem)
    group = crossed([sample.column(name) for name in grouping], len(sample))
    ends = np.full(len(sample), horizon.limit)
    for branch in problem.plan.branches:
        if to_the_end:
            kept, last = sample.mask(branch.kept), np.zeros(group.max() + 1)
            np.maximum.at(last, group[kept], time[kept])
            ends[kept] = last[group[kept]]
        else:
            _check_follow_up(problem, branch, grouping, group, horizon.limit)
    lost = ~event & (time < ends)
    columns = {SEEN: np.where(lost, np.nan, horizon.response(time, event)), GROUP: group}
    problem = _with_baselines(with_columns(problem, columns), horizon)
    maker = _CoxMaker(problem, models, horizon, grouping, notices)
    planned, propensity, balance = dict[Branch, Branch](), {}, {}
    shown = list[Shown]()
    for branch in problem.plan.branches:
        censored = time[lost & sample.mask(branch.kept)]
        selection = maker.selection(branch, censored, whole_curve)
        planned[replace(branch, path=(*branch.path, selection), response=SEEN)] = branch
        if selection.loses:
            own = maker.of_censoring(branch, selection, float(np.median(censored)))
            propensity[selection.kept] = own
            shown += [maker.line(key, selection, model) for key, model in own.items()]
            if models.balance:
                balance[selection.kept] = maker.predictors(models.balance)
    _describe(problem, models, maker, any(b.path[-1].loses for b in planned), notices)
    old = problem.plan
    plan = replace(
        old,
        selections=(*old.selections, *(branch.path[-1] for branch in planned)),
        branches=tuple(planned),
        propensity={**old.propensity, **propensity},
        balance={**old.balance, **balance},
        shown=(*old.shown, *shown),
    )
    return _with_outcomes(replace(problem, plan=plan), maker, planned, whole_curve)


def with_cox_outcomes(
    problem: EventProblem, models: EventModels, horizon: Horizon, notices: Notices
) -> EventProblem:
    """For a fit that takes the censored rows as they are."""
    problem = _with_baselines(
        with_columns(problem, {GROUP: np.zeros(len(problem.sample))}), horizon
    )
    planned = {branch: branch for branch in problem.plan.branches}
    return _with_outcomes(problem, _CoxMaker(problem, models, horizon, [], notices), planned, True)


def _with_baselines(problem: EventProblem, horizon: Horizon) -> EventProblem:
    sample = problem.sample
    baseline = crossed([sample.column(GROUP), sample.column(STRATUM)], len(sample))
    filled = horizon.filled(sample.column(TIME), sample.column(EVENT) == 1)
    return with_columns(problem, {BASELINE: baseline, FILLED: filled})


def _with_outcomes(
    problem: EventProblem, maker: _CoxMaker, planned: Mapping[Branch, Branch], whole_curve: bool
) -> EventProblem:
    """The planner's outcome models stay only for the covariates' gaps."""
    plan, outcome = problem.plan, dict[str, OutcomeModel]()
    first = of_covariates(plan.branches[0])
    shown = [line for line in plan.shown if line.first.target.selects or line.selection in first]
    for key, side in maker.models.outcome.items():
        before = plan.outcome.get(key) if any(each.loses for each in first) else None
        cox = {}
        if not maker.is_idle(side) and any(e not in (*first, *plan.beside) for e in plan.losing):
            cox = {branch: maker.of_event(side, old) for branch, old in planned.items()}
            shown += [maker.line(key, b.path[-1], model, b.label) for b, model in cox.items()]
        if cox or before:
            outcome[key] = (CurveOutcome if whole_curve else EventOutcome)(
                side.label,
                problem.predictors,
                (*(before.models if before else ()), *cox.values()),
                cox,
                maker.horizon,
                before,
                problem.options.equation,
                planned,
            )
    if whole_curve:  # It has no score to add, so small selections must balance too.
        plan, notices = replace(plan, ease={}), maker.notices
        for fired in [each for each in notices.fired if each.rule == "small selections"]:
            notices.fired.remove(fired)
            notices.notes.remove(fired.message)
    parts = {each.name: getattr(plan, each.name) for each in fields(plan)}
    problem = replace(
        problem, plan=replace(EventPlan(**parts), outcome=outcome, shown=tuple(shown))
    )
    check_regions(problem, maker.notices)
    return problem


@dataclass(frozen=True)
class _CoxMaker:
    """Each arm has models of its own, and each group a baseline hazard of its own."""

    problem: EventProblem
    models: EventModels
    horizon: Horizon
    grouping: Sequence[str]
    notices: Notices

    @property
    def _fixed(self) -> list[str]:
        return [*self.grouping, *self.problem.layout.branch_columns]

    def is_idle(self, side: RightSide) -> bool:
        """Whether it says the same of all the units of a group."""
        return set(side.terms.columns) <= set(self._fixed) and not self.problem.surv.strata

    @property
    def active(self) -> list[RightSide]:
        return [side for side in self.models.sides if not self.is_idle(side)]

    def predictors(self, side: RightSide) -> Predictors:
        terms, sample = side.terms.only(side.terms.columns, self._fixed), self.problem.sample

        def learnt() -> Predictors:
            design, matrix = terms.learn(sample.table)
            for caution in design.cautions:
                self.notices.warn(caution, DataWarning)
            return Predictors(design, orthonormalise(matrix.values[matrix.observed], True), False)

        return sample.remember(terms.key, learnt)

    def _text(self, side: RightSide) -> str:
        strata = [*self.grouping, *self.problem.surv.strata]
        text = side.terms.only(side.terms.columns, self._fixed).text
        return text + f" + strata({', '.join(strata)})" * bool(strata)

    def selection(self, branch: Branch, censored: FloatArray, whole_curve: bool) -> Selection:
        used = dict.fromkeys(c for side in self.active for c in side.terms.columns)
        is_saturated = bool(self.grouping) or not set(self.problem.predictors.columns) - set(
            self._fixed
        )
        each = 2 if whole_curve else 1 if is_saturated else self.problem.predictors.rank
        return CensoringSelection(
            ", ".join(filter(None, [branch.label, "censoring"])),
            Subset(within=branch.kept, has_all=(SEEN,)),
            Known(tuple(c for c in used if c not in self._fixed), view=branch.view),
            wording=Wording("uncensored", "censored", "uncensored row"),
            loses=bool(len(censored)),
            own_weights=through_intervals,
            starts=interval_starts(censored, bool(self.active)),
            outcome_rank=each * sum(not self.is_idle(s) for s in self.models.outcome.values()),
        )

    def of_censoring(
        self, branch: Branch, selection: Selection, until: float
    ) -> dict[str, WorkingModel]:
        target = Kept("R", branch.kept, selection.kept)
        return {
            key: CensoringModel(
                *(side.label, self._text(side), target, self.predictors(side), None),
                horizon=self.horizon,
                until=until,
            )
            for key, side in self.models.propensity.items()
            if not self.is_idle(side)
        }

    def of_event(self, side: RightSide, branch: Branch) -> CoxModel:
        target = OwnColumn(self.problem.surv.time_name, branch.kept, (FILLED,), is_response=True)
        predictors = self.predictors(side)
        return CoxModel(
            side.label, self._text(side), target, predictors, None, horizon=self.horizon
        )

    def line(self, key: str, selection: Selection, model: WorkingModel, arm: str = "") -> Shown:
        name = f"{key}: {arm or selection.label}" if self.problem.plan.losing else key
        return Shown(name, selection, {name: model})


def _is_saturated(problem: Problem) -> bool:
    """Whether the formula has a mean for each combination of its columns' values."""
    predictors, sample = problem.predictors, problem.sample
    complete = sample.has(predictors.columns)
    for rows in (np.flatnonzero(complete)[:1000], np.flatnonzero(complete)):  # The first is quick.
        values = [sample.column(name)[rows] for name in predictors.columns]
        if crossed(values, len(rows)).max() >= predictors.rank:
            return False
    return True


def _check_follow_up(
    problem: EventProblem, branch: Branch, grouping: Sequence[str], group: Any, limit: float
) -> None:
    sample = problem.sample
    rows = sample.positions(branch.kept)
    time, censored = sample.column(TIME)[rows], sample.column(EVENT)[rows] == 0
    for names, codes in _partitions(problem, grouping, group):
        ends = np.full((2, codes.max() + 1), -np.inf)
        np.maximum.at(ends, (censored.astype(np.intp), codes[rows]), time)
        short = np.where((ends[1] >= np.maximum(ends[0], 0)) & (ends[1] < limit), ends[1], np.inf)
        if np.isfinite(end := short.min()):
            one = sample.table.take(np.flatnonzero(codes == short.argmin())[:1])
            labels = [branch.label, *(f"{c} = {Groups.of(one, c).labels[0]}" for c in names)]
            where = ", ".join(filter(None, labels))
            where = f" where {where}" * bool(where)
            raise MrciError(
                f"horizon={limit:g} is beyond the follow-up{where}, which "
                f"ends with censoring at {end:g}. Nothing shows what happens later. Use a horizon "
                f"of {end:g} or less{', or merge that group with another' * bool(names)}."
            )


def _partitions(
    problem: Problem, grouping: Sequence[str], group: Any
) -> Iterator[tuple[Sequence[str], Any]]:
    """The groups, and then the levels of each factor or indicator in the formula."""
    yield grouping, group
    for name in () if grouping else problem.predictors.columns:
        column = problem.sample.table.unchecked(name)
        seen = column.values[~np.isnan(column.values)]
        is_indicator = ((seen == seen.min()) | (seen == seen.max())).all()
        if is_indicator or column.levels or name in problem.predictors.design.factor_columns:
            yield [name], crossed([column.values], len(group))


def _describe(
    problem: EventProblem, models: EventModels, maker: _CoxMaker, loses: bool, notices: Notices
) -> None:
    if not loses:
        notices.note("Nobody is censored before the end, so no model of the censoring is fitted.")
        return
    used = [c for side in maker.active for c in side.terms.columns]
    strata = problem.surv.strata if maker.active else ()
    given = dict.fromkeys([*problem.layout.branch_columns, *maker.grouping, *used, *strata])
    causes = f"may depend on {quoted(given, 12)}, but not" if given else "does not depend"
    notices.assume(f"Censoring {causes} on when the event would come.")
    if not maker.active:
        notices.note(
            "The censoring weights are Kaplan and Meier's. If other columns predict both censoring "
            "and the event, list them in propensity= and outcome=."
        )
    elif models.are_defaults and not problem.plan.losing:
        notices.note(
            "The working models are the defaults, built from the formula's own columns. List your "
            "own in propensity= and outcome= to use other columns."
        )
    if problem.surv.strata:
        notices.note(
            "Here strata() gives the working models a baseline hazard in each stratum. The answer "
            "is over all the strata."
        )
