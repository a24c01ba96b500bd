"""Tells the user what was decided about long data without being asked."""

from __future__ import annotations

from mrci.errors import quoted
from mrci.inputs.layout import Layout
from mrci.notices import Notices
from mrci.planning.plan import Plan
from mrci.thresholds import THRESHOLDS


def describe_visits(layout: Layout, plan: Plan, notices: Notices) -> None:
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
            "its last value seen. For subjects who are lost at a visit but have its own value, "
            "it is that, and the last one is added."
        )
    first = schedule.at(response.name, 0)
    if shortened := [
        branch.label
        for branch in plan.branches
        if branch.visit
        and branch.losing
        and not any(first in terms.columns for terms in branch.path[-1].known.unasked)
    ]:
        notices.fire("short history", places=shortened, cases=THRESHOLDS.cases_per_visit)
