"""Chooses the estimator: which selections there are, and which outcome models serve them."""

from __future__ import annotations

import re
from dataclasses import replace
from enum import Enum
from itertools import pairwise
from math import prod

import numpy as np

from mrci.core.nodes import quasi_random_levels
from mrci.errors import MrciError
from mrci.formula import quote
from mrci.inputs import dropping
from mrci.inputs.options import Options
from mrci.inputs.roles import Roles
from mrci.notices import Notices
from mrci.planning import joint_selection
from mrci.thresholds import THRESHOLDS


class Route(Enum):
    JOINT = "one selection, served by a joint law"
    CHAIN = "a selection for each column in turn, served by sequential regressions"
    EVERY_CELL = "a selection for each column side by side, served by one normal law"


def choose_route(roles: Roles, options: Options, notices: Notices) -> tuple[Route, Roles]:
    """The roles come back with the working formulas read as that route means them."""
    if not roles.stepwise and _stays_joint(roles, options, notices):
        return Route.JOINT, roles
    if options.draws:
        raise MrciError(
            "draws= is for one joint selection. These gaps need several, whose expectations are "
            "regressions and not draws. Leave out draws=."
        )
    is_free = not (roles.stepwise or roles.models_a_covariate)
    roles = roles if roles.stepwise else roles.column_by_column()
    if not (is_free and (roles.links or roles.balance)) or roles.complete.all():
        return Route.CHAIN, roles
    # At an auxiliary's selection a chain would put a normal law in place of the outcome model's.
    keeps_law = options.equation.needs_law and not roles.incomplete
    return Route.CHAIN if _are_nested(roles) and not keeps_law else Route.EVERY_CELL, roles


def _stays_joint(roles: Roles, options: Options, notices: Notices) -> bool:
    obstacle, in_models = joint_selection.obstacle(roles), dropping.gaps_in_models(roles)
    if roles.request.order == "joint":
        uses = (f'{who} uses "{name}", which is {roles.extent(name)}.' for who, name in in_models)
        size = "A joint law of these columns is too large." * _is_too_large(roles)
        if cause := obstacle or next(uses, size):
            raise MrciError(f'order="joint" cannot be used here. {cause} Or leave out order=.')
        return True
    if obstacle and options.missing != "weight":
        raise MrciError(f'{obstacle} Or pass missing="weight".')
    if obstacle or in_models:
        return False
    if options.target == "missing" and roles.incomplete and options.missing == "weight":
        return False
    if options.draws or not (roles.links or roles.balance):
        return True
    if roles.models_a_covariate:
        if is_large := _is_too_large(roles):
            notices.fire("no joint law")
        return not is_large
    gaps = [roles.table.missing(name) for name in roles.gappy]
    if not all(np.array_equal(*pair) for pair in pairwise(gaps)):
        return False
    return not (roles.uses_defaults and roles.incomplete) or _suits_default_law(roles)


def _are_nested(roles: Roles) -> bool:
    """Whether a row that lacks a column lacks all that have more gaps, and is no complete case."""
    gaps = sorted((roles.table.missing(name) for name in set(roles.model_columns)), key=np.sum)
    is_nested = not any((fewer & ~more).any() for fewer, more in pairwise(gaps))
    return is_nested and not (gaps[-1] & roles.complete).any()


def _suits_default_law(roles: Roles) -> bool:
    """It takes the columns as they stand, so every term must be defined wherever a normal can be.

    It also multiplies its nodes by each factor's levels, so a factor must be alone.
    """
    table = roles.table.drop_rows(~roles.complete)
    plain = [c for c in roles.incomplete if roles.terms.using([c]).text == f"~ {quote(c)}"]
    if not table.n_rows or (len(plain) == len(roles.incomplete) == 1):
        return True
    design, two = roles.terms.learn(roles.table)[0], table.take(np.zeros(2, dtype=np.intp))
    for name in roles.incomplete:
        column = table.unchecked(name)
        if name in design.factor_columns or len(np.unique(column.values)) < 3:
            if len(roles.incomplete) > 1:
                return False
            continue
        far = column.values.mean() + np.array([-100, 100]) * column.values.std()
        try:
            design.build(two.replace({name: replace(column, values=far)}))
        except MrciError:
            return False
    return True


def _is_too_large(roles: Roles) -> bool:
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
        nodes = prod(levels) * quasi_random_levels(min(continuous, 3)).shape[1]
        if (
            float(nodes) * table.n_rows * (len(roles.terms.columns) + sum(levels))
            > THRESHOLDS.most_joint_cells
        ):
            return bool(levels)
    return False
