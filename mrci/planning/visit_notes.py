"""Tells the user what was decided about long data without being asked."""

from __future__ import annotations

from mrci.errors import quoted
from mrci.inputs.layout import Layout
from mrci.notices import Notices
from mrci.outcomes.moment_reduction import has_many_moments
from mrci.planning.building import Builder
from mrci.planning.history import CASES_PER_VISIT
from mrci.selection.selection import Plan, SequentialRegressions


def describe_visits(layout: Layout, plan: Plan, builder: Builder, notices: Notices) -> None:
    schedule, response = layout.schedule, layout.response
    if schedule is None:
        return
    if schedule.filled:
        notices.note(
            f"No subject has two values of {quoted(schedule.filled)}, so a subject's one value is "
            "taken to be from baseline, and fills the gaps in the other rows."
        )
    if not plan.adjusts:
        return
    if changing := [name for name in schedule.varying if name not in response.columns]:
        notices.note(
            f"Changing over visits: {quoted(changing, 12)}. In a working model such a column is "
            "its last value seen. Where everyone at risk has the visit's own value, it is that, "
            "and the last one is added."
        )
    first = schedule.at(response.name, 0)
    if shortened := [
        branch.label
        for branch in plan.branches
        if branch.visit
        and branch.losing
        and not any(first in terms.columns for terms in branch.path[-1].known.unasked)
    ]:
        notices.note(
            f"The working models of {quoted(shortened, 3)} get only the latest responses: one for "
            f"every {CASES_PER_VISIT} subjects seen, or cases of a binary response's rarer value."
        )
    stepwise = (each for each in plan.outcome.values() if isinstance(each, SequentialRegressions))
    if any(has_many_moments(each, builder.analysis.rank) for each in stepwise):
        notices.note(
            "The outcome models have many moments, which are cut to their main directions. "
            "Differences between them that are slight next to a standard error are not balanced."
        )
