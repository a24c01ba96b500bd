"""Gives each selection its working models, from the terms that are known there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from mrci.errors import MrciError, quoted
from mrci.inputs.layout import Layout
from mrci.inputs.request import RightSide
from mrci.inputs.roles import Roles
from mrci.models.base import WorkingModel
from mrci.models.predictors import Predictors
from mrci.models.sample import ARM, Subset
from mrci.models.targets import Arm, Kept
from mrci.notices import Notices
from mrci.outcomes.base import OutcomeModel
from mrci.planning.building import Builder
from mrci.planning.history import filling_models
from mrci.planning.plan import Plan, Shown
from mrci.planning.sequential import known_terms
from mrci.planning.small_selections import with_small_selections
from mrci.planning.visit_notes import describe_visits
from mrci.selection.selection import Branch, Selection

# One kind of outcome model: builds each that the user listed, with its lines in the table.
Engine = Callable[
    [Roles, Layout, Builder, Sequence[Branch], Notices],
    Iterable[tuple[str, OutcomeModel, list[Shown]]],
]


def equip(
    roles: Roles,
    layout: Layout,
    builder: Builder,
    branches: Sequence[Branch],
    engine: Engine,
    notices: Notices,
) -> Plan:
    selections = tuple(dict.fromkeys(each for branch in branches for each in branch.path))
    losing, outcome = [each for each in selections if each.loses], {}
    propensity, shown = _propensities(roles, builder, losing)
    for key, model, lines in engine(roles, layout, builder, branches, notices) if losing else ():
        outcome[key], shown = model, shown + lines
    balance: dict[Subset, Predictors] = {}
    for selection in losing if roles.balance else ():
        assert roles.balance is not None
        # With no model to hold them, earlier responses are balanced too.
        known = replace(selection.known, unasked=()) if roles.links else selection.known
        terms = known_terms(roles.balance.terms, known)
        if terms.columns or not roles.stepwise:
            side = RightSide(roles.balance.label, terms)
            balance[selection.kept] = builder.predictors(side, selection.known.view, warn=False)
    if losing and roles.stepwise:
        _check_use(roles, losing, notices)
    plan = Plan(selections, tuple(branches), propensity, balance, outcome, (), tuple(shown))
    describe_visits(layout, plan, notices)
    if (len(losing) > 1 or roles.has_visits) and not roles.balance:
        plan = with_small_selections(plan, builder, notices)
    if layout.schedule and plan.adjusts:
        return replace(plan, history=tuple(filling_models(roles, layout, builder, notices)))
    return plan


def _propensities(
    roles: Roles, builder: Builder, losing: list[Selection]
) -> tuple[dict[Subset, dict[str, WorkingModel]], list[Shown]]:
    several = len(losing) > 1 or roles.has_visits
    found: dict[Subset, dict[str, WorkingModel]] = {}
    shown, of_arms = [], None
    for selection in losing:
        if selection.is_arm and of_arms is None:
            target = Arm(roles.treated_column, selection.at_risk, (ARM,))
            of_arms = {key: builder.model(link, target) for key, link in roles.treatment.items()}
            shown += [Shown(key, selection, {key: model}) for key, model in of_arms.items()]
        models = found[selection.kept] = of_arms if selection.is_arm and of_arms else {}
        for key, link in () if selection.is_arm else roles.propensity.items():
            if link.column not in (None, *selection.columns):
                continue
            own = link.with_terms(
                known_terms(link.side.terms, selection.known), f" at {selection.label}" * several
            )
            if roles.stepwise and not own.side.terms.columns:
                continue
            view = selection.known.view
            models[key] = builder.model(own, Kept("R", selection.at_risk, selection.kept), view)
            name = f"{key}: {selection.label}" if several else key
            shown.append(Shown(name, selection, {name: models[key]}))
    return found, shown


def _check_use(roles: Roles, losing: list[Selection], notices: Notices) -> None:
    """A model that applies nowhere is an error, and a propensity's unknown column gets a note."""
    gaps = [each for each in losing if not each.is_arm]
    for link in roles.links:
        is_named = link.formula and link.formula.left and link.column and not link.of_response
        if is_named and not any(link.column in each.columns for each in gaps):
            raise MrciError(
                f'{link.side.label} is for "{link.column}" alone, whose selection loses no row. '
                "Leave its left side out, so that it serves every incomplete column."
            )
    is_settled = roles.uses_defaults or roles.has_visits or isinstance(roles.request.order, list)
    for link in () if is_settled else roles.propensity.values():
        for selection in (s for s in gaps if link.column in (None, *s.columns)):
            known = {*selection.known.columns, *selection.known.fixed, *selection.columns}
            if late := [name for name in link.side.terms.columns if name not in known]:
                notices.note(
                    f'Propensity models of "{selection.columns[0]}" cannot use {quoted(late)}, '
                    "which comes later. If its gaps depend on that, say so with order=."
                )
