"""From the user's arguments to a problem, with notes on what was assumed."""

from __future__ import annotations

from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.models.outcomes import OutcomeModel
from mrci.problem.building import Builder
from mrci.problem.gaps import check_left_sides, without_gaps
from mrci.problem.notices import Notices
from mrci.problem.problem import Options, Problem, check_enough_cases
from mrci.problem.roles import Request, Roles


def prepare(request: Request, table: Table, options: Options, notices: Notices) -> Problem:
    if not table.n_rows:
        raise MrciError("The data has 0 rows. Check the filter or the file that it came from.")
    roles, positions = without_gaps(Roles(request, table), options.drop_gaps, notices)
    n, m = roles.table.n_rows, int(roles.complete.sum())
    if not m:
        extents = "; ".join(f'"{name}" is {roles.extent(name)}' for name in roles.gappy)
        raise MrciError(
            f"There is no complete case among the {counted(n, 'row')}: {extents}. Check how the "
            "file was read, or take a column that is never observed out of the formula."
        )
    adjusting = m < n
    if adjusting:
        check_left_sides(roles)
    builder = Builder(roles, options, adjusting, notices)
    problem = Problem(
        formula=roles.formula.text,
        response=roles.response,
        predictors=builder.analysis,
        sample=builder.sample,
        positions=positions,
        incomplete=roles.incomplete,
        propensity={key: builder.model(k) for key, k in roles.propensity.items() if adjusting},
        outcome={
            key: OutcomeModel(tuple(map(builder.model, chain)))
            for key, chain in roles.outcome.items()
            if adjusting
        },
        balance=builder.predictors(roles.balance, warn=False)
        if roles.balance and adjusting
        else None,
        scale=builder.predictors(roles.scale) if roles.scale else None,
        options=options,
    )
    check_enough_cases(problem, problem.sample, "The data has")
    if problem.balance and problem.balance.has_offset:
        raise MrciError("balance= cannot use an offset. Make it an ordinary term.")
    _describe(problem, roles, notices)
    return problem


def _describe(problem: Problem, roles: Roles, notices: Notices) -> None:
    if problem.sample.complete.all():
        notices.note("Nothing is missing, so no working model is fitted and all weights are equal.")
    elif not problem.adjusts:
        notices.note(
            "With no working models this is a complete-case analysis: it leaves out "
            f"{counted((~problem.sample.complete).sum(), 'incomplete row')} and adjusts for "
            "nothing."
        )
    elif roles.uses_defaults:
        notices.note(
            "The working models are the defaults, built from the formula's own columns. List your "
            "own in propensity= and outcome= to use other columns."
        )
    summarised = problem.response.summarised | problem.predictors.design.summarised
    if gappy_summaries := sorted(c for c in summarised if roles.table.missing(c).any()):
        notices.note(
            f"The formula centres, scales or summarises {quoted(gappy_summaries)} by its observed "
            "values, which may not be the population's. Write a number in its place to fix the "
            "coefficients' meaning."
        )
    if problem.incomplete and problem.adjusts:
        notices.note(
            "This assumes that whether a row is complete depends on none of the incomplete "
            f"columns: {quoted(roles.gappy, most=50)}."
        )
