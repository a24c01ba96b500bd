"""From the user's arguments to a problem, with notes on what was assumed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrci.errors import MrciError, StandardErrorWarning, counted, quoted
from mrci.formula import Table
from mrci.inputs.arms import Arms
from mrci.inputs.layout import Layout
from mrci.inputs.options import Options
from mrci.inputs.request import Request, RightSide
from mrci.inputs.roles import Roles
from mrci.inputs.rows import rows_to_analyse
from mrci.inputs.schedule import Schedule
from mrci.models.sample import RESPONSE, Sample
from mrci.notices import Notices
from mrci.planning import joint_selection
from mrci.planning.branches import grow_branches, settle_order
from mrci.planning.building import Builder, check_response
from mrci.planning.columns import require_complete_case
from mrci.planning.every_cell import AT_RANDOM, FillingBuilder, plan_every_cell, require_overlap
from mrci.planning.problem import Problem, check_enough_cases
from mrci.planning.route import Route, choose_route
from mrci.planning.sequential import sequential_regressions
from mrci.planning.working_models import equip

# Up to this sampling fraction, a standard error is at most 5% too small.
_LARGE_FRACTION = 0.1


def prepare(request: Request, table: Table, options: Options, notices: Notices) -> Problem:
    """The one planner. It runs once, and whatever it decides is in the problem's plan."""
    roles, design, positions = rows_to_analyse(request, table, options, notices)
    route, roles = choose_route(roles, options, notices)
    # An interval is calibrated on a chain, though its centre can use every cell.
    has_two_plans = route is Route.EVERY_CELL and options.predicts
    route = Route.CHAIN if has_two_plans else route
    layout = _layout(roles)
    units = layout.units(roles.table)
    sampling, weights = design.of_units(positions.take(units.first_rows))
    if not sampling.columns:
        sampling = sampling.independent(len(weights))
    sample, order = Sample.of(units.table, weights), roles.gappy
    if route is Route.EVERY_CELL:
        require_overlap(roles, sample)
    elif route is Route.CHAIN:
        layout, order = settle_order(roles, layout, sample, options.target == "missing", notices)
        units = layout.completed(units)
        sample = Sample.of(units.table, weights)
    else:
        require_complete_case(sample, order, roles)
    rows = Sample.of(units.rows, weights[units.of_row]) if layout.schedule else sample
    y = rows.column(RESPONSE)
    if np.isnan(y).all():
        raise MrciError(f'The response "{roles.response.name}" is missing in every row.')
    check_response(roles.response, y.compress(~np.isnan(y)), options.family, notices)
    builder = (FillingBuilder if route is Route.EVERY_CELL else Builder)(
        roles, sample, _every_visit(layout, roles, sample), sampling, options, notices
    )
    if route is Route.EVERY_CELL:
        plan = plan_every_cell(roles, builder, notices)
    elif route is Route.CHAIN:
        treated = _treated_arm(roles, layout, builder) if options.target == "treated" else None
        branches = grow_branches(roles, layout, sample, order, treated, notices)
        plan = equip(roles, layout, builder, branches, sequential_regressions, notices)
    else:
        branches = [joint_selection.select_together(roles, sample, notices)]
        plan = equip(roles, layout, builder, branches, joint_selection.joint_laws, notices)
    problem = Problem(
        formula=roles.formula.text,
        layout=layout,
        units=units,
        sample=sample,
        rows=rows,
        positions=positions,
        sampling=sampling,
        predictors=builder.analysis,
        scale=builder.scale,
        plan=plan,
        incomplete=tuple(c for c in roles.incomplete if units.rows.missing(c).any()),
        options=builder.options,
    )
    check_enough_cases(problem, sample, "The data has")
    if has_two_plans and not layout.stand_ins:
        problem = replace(problem, centre_plan=plan_every_cell(roles, builder, notices))
    if any(balance.has_offset for balance in plan.balance.values()):
        raise MrciError("balance= cannot use an offset. Make it an ordinary term.")
    _describe(problem, roles, notices)
    if plan.law:
        notices.assume(AT_RANDOM)
    return problem


def _treated_arm(roles: Roles, layout: Layout, builder: Builder) -> int:
    assert layout.arms is not None
    first, own = builder.sample.take(np.zeros(1, dtype=np.intp)), [layout.arms.column]
    alone = RightSide(roles.formula.label, roles.terms.using(own).only(own))
    return layout.arms.treated(first, builder.predictors(alone, warn=False))


def _layout(roles: Roles) -> Layout:
    request, table = roles.request, roles.table
    adjusts = roles.stepwise or not roles.complete.all()
    columns = [
        *(roles.model_columns if adjusts else roles.analysis_columns),
        *roles.interval_columns,
    ]
    columns = list(dict.fromkeys(columns))
    arms = schedule = None
    if request.subject is not None and request.visit is not None:
        own = [name for name in roles.response.columns if name not in roles.terms.columns]
        schedule = Schedule.learn(table, request.subject, request.visit, columns, own[:1])
        for who, name in (
            ("by", request.by),
            ("treatment", roles.treatment and roles.treated_column),
        ):
            if name and name in (*schedule.varying, *schedule.by_visit):
                raise MrciError(
                    f'{who}= names "{name}", which changes between a subject\'s visits. Use a '
                    "column with one value for each subject."
                    + " Each visit has its own interval without by=."
                    * (who == "by")
                )
    if roles.treatment:
        subjects = (
            Layout(roles.response, tuple(columns), schedule).units(table).table
            if schedule
            else table
        )
        arms = Arms.learn(subjects, roles.treated_column)
    return Layout(roles.response, tuple(columns), schedule, arms)


def _every_visit(layout: Layout, roles: Roles, sample: Sample) -> Sample:
    """So that a missed visit counts the same as a gap and as an absent row."""
    if layout.schedule is None:
        return sample
    visits = [sample.view(layout.schedule.view(k)) for k in range(len(layout.schedule.labels))]
    return Sample.stacked(visits, dict.fromkeys([*roles.terms.columns, *roles.interval_columns]))


def _describe(problem: Problem, roles: Roles, notices: Notices) -> None:
    plan = problem.plan
    if not plan.losing:
        notices.note(
            "Nothing is missing, so no working model is fitted"
            f"{' and all weights are equal' * ('weights' not in problem.sampling.columns)}."
        )
    elif not plan.adjusts:
        left_out = problem.units.row_at.size - problem.count_kept(problem.sample)
        notices.assumptions.clear()
        notices.note(
            "With no working models this is a complete-case analysis: it leaves out "
            f"{counted(left_out, 'incomplete row')} and adjusts for nothing."
        )
    elif roles.uses_defaults:
        source = "formula's own columns" + " and the treatment's" * bool(roles.confounders)
        notices.note(
            f"The working models are the defaults, built from the {source}. List your "
            "own in propensity= and outcome= to use other columns."
        )
    if plan.losing and roles.request.propensity and all(each.is_arm for each in plan.losing):
        notices.note("Nothing is missing, so the propensity models of the gaps are not fitted.")
    if plan.losing and (most := problem.sampling.fraction.max()) > _LARGE_FRACTION:
        notices.warn(
            f'fpc="{problem.sampling.columns["fpc"]}" takes up to {most:.0%} off the variance, but '
            "chance in who has a gap, or who gets which arm, does not shrink as more of the "
            "population is sampled. The limits may be too narrow: leave out fpc= for safe ones.",
            StandardErrorWarning,
        )
    summarised = problem.response.summarised | problem.predictors.design.summarised
    if gappy_summaries := sorted(c for c in summarised if roles.table.missing(c).any()):
        notices.note(
            f"The formula centres, scales or summarises {quoted(gappy_summaries)} by its observed "
            "values, which may not be the population's. Write a number in its place to fix the "
            "coefficients' meaning."
        )
