"""Strings the selections together: gaps before treatment, arms, gaps within them, then visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mrci.errors import quoted
from mrci.formula import Terms
from mrci.inputs.layout import Layout, indicator_of
from mrci.inputs.roles import Roles
from mrci.models.sample import RESPONSE, Sample
from mrci.notices import Notices
from mrci.planning import columns as gaps
from mrci.planning.arms import through_arms
from mrci.planning.path_builder import PathBuilder
from mrci.planning.visits import select_visits
from mrci.selection.selection import Branch, Known
from mrci.thresholds import THRESHOLDS


def settle_order(
    roles: Roles, layout: Layout, sample: Sample, response_first: bool, notices: Notices
) -> tuple[Layout, list[str]]:
    """The incomplete columns in order, and the layout with stand-ins for those left out of it."""
    steady = layout.steady(roles.model_columns)
    default = gaps.default_order(roles, sample, [c for c in steady if not sample.has([c]).all()])
    if response_first and (own := [c for c in default if c in roles.unknown_ahead]):
        # Rows that lose an earlier column cannot be covered, so they must be the fewer.
        missing, earlier = ~sample.has(own), default[: default.index(own[0])]
        is_hidden = (missing & ~sample.has(earlier)).sum() > THRESHOLDS.mostly_lost * missing.sum()
        response_first = is_hidden or roles.request.order is not None or roles.models_a_covariate
        default = sorted(default, key=lambda name: name not in own) if is_hidden else default
    required = {*roles.analysis_columns, *roles.confounders}
    needed, auxiliaries = ([c for c in default if (c in required) is yes] for yes in (True, False))
    why, optional = "leaving those out would cost too much", auxiliaries
    if response_first:
        why = 'target="missing" needs the response first'
    elif layout.arms and not layout.schedule and sample.has([RESPONSE]).all():
        why = "there is no gap in the response for it to explain"
    elif needed or layout.schedule:
        optional = gaps.costly_auxiliaries(sample, needed, auxiliaries)
    order = gaps.checked_order(roles, default, optional, steady)
    gaps.require_complete_case(sample, order, roles)
    gaps.check_auxiliaries(roles, sample, order, notices)
    left_out = [name for name in auxiliaries if name not in order] * bool(
        order or layout.branch_columns
    )
    return replace(layout, stand_ins=gaps.stand_ins(sample, left_out, why, notices)), order


def grow_branches(
    roles: Roles,
    layout: Layout,
    sample: Sample,
    order: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> list[Branch]:
    response, schedule, arms = roles.response, layout.schedule, layout.arms
    observed = [name for name in layout.steady(roles.model_columns) if name not in order]
    indicators = {
        name: Terms.of_columns([indicator_of(name)], "")
        for name in layout.stand_ins
        if gaps.earns_indicator(sample.column(indicator_of(name)) == 1)
    }
    path = PathBuilder(sample, Known(tuple(observed), alongside=indicators))
    if arms:
        paths, order = through_arms(roles, layout, path, order, treated, notices)
    elif set(response.columns) <= set(observed):
        paths = [path.knowing(unasked=response.as_terms())]
    else:
        paths = [path]
    paths = [gaps.select_columns(s, order, None if schedule else response, notices) for s in paths]
    if schedule is None:
        return [each.branch(RESPONSE) for each in paths]
    covariates = roles.terms.columns
    branches = [b for each in paths for b in select_visits(each, schedule, response, covariates)]
    if any(s.loses and s.columns == response.columns for b in branches for s in b.path):
        known = [*observed, *order, *(c for c in schedule.varying if c not in response.columns)]
        causes = f"{quoted(known, 12)} and on " * bool(known)
        notices.assume(
            f"Leaving the study, or missing a visit, may depend on {causes}earlier values of "
            f'"{response.name}", but not on its value at that visit or later.'
        )
    return branches
