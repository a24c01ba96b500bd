"""One selection for all the gaps at once, with the working models as they were written."""

from __future__ import annotations

import re
from math import prod

import numpy as np

from mrci.errors import MrciError, quoted
from mrci.formula import quote
from mrci.inputs.request import WorkingFormula
from mrci.inputs.roles import Roles
from mrci.inputs.units import RESPONSE
from mrci.models.sample import Subset
from mrci.models.targets import Kept, OwnColumn
from mrci.notices import Notices
from mrci.outcomes.joint_nodes import JointLaw
from mrci.planning.building import Builder
from mrci.planning.columns import assumption
from mrci.planning.path_builder import PathBuilder
from mrci.selection.selection import Known, Plan, Shown

# Rows times nodes times coefficients. Beyond this a joint law would take minutes.
_MOST_CELLS = 2e9


def plan_one_step(roles: Roles, builder: Builder, notices: Notices) -> Plan:
    sample, gappy = builder.sample, tuple(roles.gappy)
    observed = tuple(name for name in sample.table.names if name not in (*gappy, RESPONSE))
    path = PathBuilder(sample, Known(observed)).select(
        ", ".join(gappy), Subset(has_all=(*roles.incomplete, RESPONSE)), columns=gappy
    )
    (selection,), branches = path.selections, (path.branch(RESPONSE),)
    if not selection.loses:
        return Plan(path.selections, branches)
    indicator = Kept("R", None, selection.kept)
    propensity = {key: builder.model(link, indicator) for key, link in roles.propensity.items()}
    shown = [Shown(key, selection, {key: model}) for key, model in propensity.items()]
    outcome = {}
    for key, chain in roles.outcome.items():
        models = tuple(builder.model(link, _target(roles, link, selection.kept)) for link in chain)
        outcome[key] = JointLaw(models, RESPONSE)
        for model in models:
            own = f"{key}: {model.target.name}" if len(models) > 1 else key
            shown.append(Shown(key, selection, {own: model}))
    balance = (
        {selection.kept: builder.predictors(roles.balance, warn=False)} if roles.balance else {}
    )
    plan = Plan(
        path.selections, branches, {selection.kept: propensity}, balance, outcome, (), tuple(shown)
    )
    used = {*roles.working_columns, *roles.terms.columns}
    unused = [] if used >= set(roles.response.columns) else list(roles.unknown_ahead)
    unused = [name for name in unused if name in observed and not roles.response_missing.any()]
    if unused and plan.adjusts:
        notices.note(
            f"No working model uses the response, {quoted(unused)}. If the gaps depend on it, the "
            "estimates are biased: add it to their right sides."
        )
    if len(gappy) == 1:
        causes = [name for name in observed if name in roles.model_columns and name not in unused]
        notices.assume(assumption([*gappy, *unused], causes))
    else:
        notices.assume(
            "Whether a row is complete depends on none of the incomplete columns: "
            f"{quoted(gappy, most=50)}{f'; nor on {quoted(unused)}' * bool(unused)}."
        )
    return plan


def _target(roles: Roles, link: WorkingFormula, rows: Subset) -> OwnColumn:
    if not link.of_response:
        return OwnColumn(str(link.column), rows, (str(link.column),))
    names = (RESPONSE, *filter(None, [roles.response_column]))
    return OwnColumn(roles.response.name, rows, names, is_response=True)


def is_too_large(roles: Roles) -> bool:
    """Whether averaging over a joint law would take too many nodes."""
    table = roles.table
    for chain in (own for own in roles.outcome.values() if len(own) > 1):
        columns = [table.unchecked(str(link.column)) for link in chain if not link.of_response]
        counts = [len(np.unique(c.values[~np.isnan(c.values)])) for c in columns]
        as_factors = {
            c
            for c in roles.incomplete
            if re.search(rf"\b(factor|C|ordered)\({re.escape(quote(c))}[,)]", roles.terms.text)
        }
        names = [link.column for link in chain if not link.of_response]
        levels = [
            count
            for count, column, name in zip(counts, columns, names, strict=False)
            if column.levels is not None or count == 2 or (name in as_factors and count <= 50)
        ]
        continuous = len(counts) - len(levels)
        nodes = prod(levels) * (1 if not continuous else 64 if continuous < 3 else 256)
        if float(nodes) * table.n_rows * (len(roles.terms.columns) + sum(levels)) > _MOST_CELLS:
            return bool(levels)
    return False


def obstacle(roles: Roles) -> str | None:
    """Why the working models do not make one step, apart from gaps in their own columns."""
    needed = [*roles.incomplete, *[roles.response.name] * bool(roles.response_missing.any())]
    for chain in roles.outcome.values() if needed else ():
        _check_order(roles, chain)
        named = [roles.response.name if link.of_response else link.column for link in chain]
        for link, name in zip(chain, named, strict=True):
            if named.count(name) > 1:
                raise MrciError(
                    f'{link.side.label} is in a chain that models "{name}" twice. Keep one.'
                )
            if name not in needed:
                return (
                    f'{link.side.label} models "{name}", which is not an incomplete column of the '
                    f'formula. Name one on its left, as in "{quote(needed[0])} ~ ...".'
                )
        if absent := [name for name in needed if name not in named]:
            return (
                f"{chain[0].side.label} leaves out {quoted(absent)}, with gaps too. Join one model "
                "for each incomplete column with mrci.chain(...)."
            )
    for link in roles.propensity.values():
        if link.column is not None and roles.gappy != [link.column]:
            return f'{link.side.label} is for "{link.column}" alone. Leave the left side out.'
    return None


def _check_order(roles: Roles, chain: list[WorkingFormula]) -> None:
    filled = roles.filled_by(chain)
    for position, link in enumerate(chain):
        used = {column for side in link.sides for column in side.terms.columns}
        if len(chain) == 1 and link.of_response and roles.incomplete:
            continue  # One formula for every selection.
        if filled[position] in used:
            raise MrciError(
                f'{link.side.label} uses "{filled[position]}", the column that it models. '
                "Remove it from the right side."
            )
        for later, column in zip(chain[position + 1 :], filled[position + 1 :], strict=True):
            if column in used:
                raise MrciError(
                    f'{link.side.label} uses "{column}" before its chain models it. '
                    f'Change the order, so that "{later.text}" comes first.'
                )
