"""Strings the selections together: gaps before treatment, arms, gaps within them, then visits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.formula import Terms, quote
from mrci.inputs.arms import Arms, select_arms
from mrci.inputs.layout import Layout, indicator_of
from mrci.inputs.roles import Roles
from mrci.inputs.units import ARM, RESPONSE
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning import columns as gaps
from mrci.planning.path_builder import PathBuilder
from mrci.planning.visits import select_visits
from mrci.selection.selection import Branch, Known


def settle_order(
    roles: Roles, layout: Layout, sample: Sample, response_first: bool, notices: Notices
) -> tuple[Layout, list[str]]:
    """The incomplete columns in order, and the layout with stand-ins for those left out of it."""
    steady = _steady_columns(roles, layout)
    default = gaps.default_order(roles, sample, [c for c in steady if not sample.has([c]).all()])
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


def _steady_columns(roles: Roles, layout: Layout) -> list[str]:
    """The columns with one value for each unit."""
    schedule = layout.schedule
    changing = {*schedule.varying, *schedule.by_visit} if schedule else set()
    return [name for name in roles.model_columns if name not in changing]


def grow_branches(
    roles: Roles,
    layout: Layout,
    sample: Sample,
    order: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> list[Branch]:
    response, schedule, arms = roles.response, layout.schedule, layout.arms
    observed = [name for name in _steady_columns(roles, layout) if name not in order]
    indicators = {
        name: Terms.of_columns([indicator_of(name)], "")
        for name in layout.stand_ins
        if gaps.earns_indicator(sample.column(indicator_of(name)) == 1)
    }
    path = PathBuilder(sample, Known(tuple(observed), alongside=indicators))
    if arms:
        paths, order = _through_arms(roles, layout, path, order, treated, notices)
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


def _through_arms(
    roles: Roles,
    layout: Layout,
    path: PathBuilder,
    order: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> tuple[list[PathBuilder], list[str]]:
    """Each arm's path, and the columns to select on within it.

    A confounder must be known at the arm's selection, so its gaps come first.
    """
    arms, own = layout.arms, roles.unknown_ahead
    assert arms is not None
    _check_arms(roles, arms, treated, notices)
    if changing := [c for c in roles.confounders if c not in _steady_columns(roles, layout)]:
        raise MrciError(
            f"treatment= uses {quoted(changing)}, which changes over visits. A treatment is given "
            "at baseline, so use its value then, as a column of its own."
        )
    varying = layout.schedule.varying if layout.schedule else ()
    if later := [c for c in roles.terms.columns if c in varying and c not in own]:
        notices.warn(
            f"The formula has {quoted(later)}, which changes over visits. If the treatment can "
            "affect it, holding it fixed removes part of the effect, and can bias the rest. Use "
            "its value at baseline.",
            DataWarning,
        )
    before = [c for c in order if c in roles.confounders or c in roles.terms.columns]
    if isinstance(roles.request.order, list | tuple) and list(order[: len(before)]) != before:
        raise MrciError(
            f"With treatment=, order= must start with {quoted(before)}, since the arms are "
            "compared given those. Move them to the front."
        )
    after = [name for name in order if name not in before]
    columns = tuple(name for name in path.known.columns if name not in own)
    as_factor = Terms.of_columns([], "").by(arms.column)
    path = replace(path, known=replace(path.known, columns=columns, unasked=(as_factor,)))
    path = gaps.select_columns(path, before, None, notices)
    _describe_confounding(roles, layout, path, after, treated, notices)
    # A response without gaps is still unknown in the other arms, until its own selection.
    after += [] if layout.schedule else [name for name in own if name not in after]
    return list(select_arms(path, arms, treated)), after


def _check_arms(roles: Roles, arms: Arms, treated: int | None, notices: Notices) -> None:
    name, written = arms.column, quote(arms.column)
    if roles.request.by == name:
        raise MrciError(
            f'by="{name}" is the treatment, and each arm has its own interval already. Leave out '
            'by=. To cover those who got the treatment, pass target="treated".'
        )
    use = roles.terms.using([name]).text.removeprefix("~ ")
    if len(arms.labels) > 2 and arms.values.levels is None and use == written:
        notices.warn(
            f'The treatment "{name}" has {len(arms.labels)} arms, but the formula takes it as a '
            f"number and fits one slope through them. For each arm's effect write "
            f"factor({written}); if the slope is what you want, write I({written}).",
            DataWarning,
        )
    contrasts = r"(, *(Treatment|Sum|Helmert|Diff|Poly|contr\.\w+)(\(\))?)?"
    plain = rf"(factor|as\.factor|ordered|C)\({re.escape(written)}{contrasts}\)"
    is_sorted = use == written or re.fullmatch(plain, use)
    if treated is not None and is_sorted and arms.may_be_untreated(treated):
        label = arms.labels[treated]
        notices.warn(
            f'target="treated" takes {arms.name(treated)} to be the treated arm, because it sorts '
            f'last. If it is the comparison, write relevel({written}, ref="{label}") instead; if '
            f'not, relevel({written}, ref="{arms.labels[0]}") says so.',
            DataWarning,
        )


def _describe_confounding(
    roles: Roles,
    layout: Layout,
    path: PathBuilder,
    after: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> None:
    arms = layout.arms
    assert arms is not None
    sides = [side for chain in roles.outcome.values() for link in chain for side in link.sides]
    used = [c for side in [*sides, roles.balance] if side for c in side.terms.columns]
    used = list(dict.fromkeys([*roles.confounders, *used]))
    adjusted = [c for c in used if c in path.known.columns and c != arms.column]
    claim = f'Nothing unmeasured confounds: "{arms.column}" is as good as randomised'
    if adjusted and roles.confounders:
        claim += f" given {quoted(adjusted, 12)}. All were measured before treatment"
    elif adjusted:
        claim += f". The adjustment uses {quoted(adjusted, 12)}, measured before treatment"
    notices.assume(f"{claim}.")
    unused = [c for c in used if c in (*after, *layout.stand_ins) and c not in roles.unknown_ahead]
    if unused and roles.confounders:
        notices.warn(
            f"{quoted(unused)} has gaps, so the arms are not fully adjusted for it. If it "
            "confounds, list it in treatment= too.",
            DataWarning,
        )
    if treated is not None:
        count = counted(int((path.sample.column(ARM) == treated).sum()), "unit")
        notices.note(
            f'target="treated" takes {arms.name(treated)} ({count}) to be the treated arm: the '
            "last that is not the formula's reference. To choose another, recode the column or "
            "use relevel() in the formula."
        )
