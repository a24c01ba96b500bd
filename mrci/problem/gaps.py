"""Holds the working models to the gaps: each is modelled, dropped on request, or an error."""

from __future__ import annotations

import numpy as np

from mrci.arrays import IntArray
from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.formula import Formula, quote
from mrci.problem.notices import Notices
from mrci.problem.roles import Link, Roles, any_missing


def without_gaps(roles: Roles, drop: bool, notices: Notices) -> tuple[Roles, IntArray]:
    gaps = unmodelled_gaps(roles)
    if not gaps:
        return roles, np.arange(roles.table.n_rows)
    columns = list(dict.fromkeys(column for _, column in gaps))
    dropped, n = any_missing(roles.table, columns), roles.table.n_rows
    for who, column in gaps:
        gone = roles.table.missing(column)[roles.response_missing]
        if len(gone) and gone.all() and not roles.uses_defaults:
            raise MrciError(
                f'{who} uses "{column}", which is missing wherever the response is. Dropping those '
                "rows would leave only the complete cases: remove the column from the model."
            )
    if not drop or dropped.all():
        who, column = gaps[0]
        if roles.uses_defaults and who not in ("scale", "by"):
            who += ", a default built from the formula's terms,"
        others = f" Also with gaps: {quoted(columns[1:])}." if columns[1:] else ""
        way_out = (
            f', or pass missing="drop" to analyse the other {counted((~dropped).sum(), "row")}.'
        )
        way_out = ", or leave it out." if dropped.all() else way_out
        if column in roles.incomplete:
            way_out += (
                " To keep those rows, use it in no working model's right side and give it an "
                "outcome model of its own (see mrci.chain)."
            )
        raise MrciError(
            f'{who} uses "{column}", which is {roles.extent(column)}.{others}\nFill it in{way_out}'
        )
    notices.note(
        f"Dropped {dropped.sum():,} of {counted(n, 'row')} with gaps in {quoted(columns)} "
        '(missing="drop"). The results describe the other rows.'
    )
    if roles.response_missing.any() and dropped[roles.response_missing].all():
        notices.warn(
            'missing="drop" removed every row with a missing response, so this is a complete-case '
            "analysis. Give working models whose columns are observed in those rows.",
            DataWarning,
        )
    return Roles(roles.request, roles.table.drop_rows(dropped)), np.flatnonzero(~dropped)


def unmodelled_gaps(roles: Roles) -> list[tuple[str, str]]:
    """Who uses which column with gaps that nothing models. Raises if no dropping can help."""
    uses: list[tuple[str, str]] = []
    if not roles.complete.all():
        for chain in roles.outcome.values():
            _check_order(chain)
        for link in roles.links:
            needed = ((side.label, c) for side in link.sides for c in side.terms.columns)
            uses += [(label, c) for label, c in needed if c not in link.may_use]
        if roles.balance:
            uses += [(roles.balance.label, c) for c in roles.balance.terms.columns]
    scale_columns = roles.scale.terms.columns if roles.scale else ()
    of_intervals = [("scale", c) for c in scale_columns if c not in roles.incomplete]
    of_intervals += [("by", roles.request.by)] if roles.request.by is not None else []
    for who, column in of_intervals:
        if column in roles.unknown_ahead:
            raise MrciError(
                f'{who} uses the response, "{column}", which a new row does not have. '
                "Use columns that are known when predicting."
            )
    gappy = [(who, c) for who, c in uses + of_intervals if roles.table.missing(c).any()]
    for who, column in gappy:
        if column in roles.unknown_ahead:
            raise MrciError(
                f'{who} uses the response, "{column}", which is {roles.extent(column)}. '
                "Remove it, since working models use columns that are always observed. In a "
                "chain, put the response's model last."
            )
    return gappy


def _check_order(chain: list[Link]) -> None:
    for position, link in enumerate(chain):
        used = {column for side in link.sides for column in side.terms.columns}
        if link.target.column in used:
            raise MrciError(
                f'{link.side.label} uses "{link.target.column}", the column that it models. '
                "Remove it from the right side."
            )
        for later in chain[position + 1 :]:
            if later.target.column in used:
                raise MrciError(
                    f'{link.side.label} uses "{later.target.column}" before its chain models it. '
                    f'Change the order, so that "{later.formula.text}" comes first.'
                )


def check_left_sides(roles: Roles) -> None:
    """Each outcome model covers the incomplete columns; each propensity is of completeness."""
    needed = [*roles.incomplete, *[roles.response.name] * bool(roles.response_missing.any())]
    for chain in roles.outcome.values():
        named = [link.target.name for link in chain]
        for link in chain:
            name, label = link.target.name, link.side.label
            if name not in needed:
                raise MrciError(
                    f'{label} models "{name}", which has no gaps. Name an incomplete column '
                    f'on its left, as in "{quote(needed[0])} ~ ...".'
                )
            if named.count(name) > 1:
                raise MrciError(f'{label} is in a chain that models "{name}" twice. Keep one.')
        absent = [name for name in needed if name not in named]
        if absent:
            raise MrciError(
                f"{chain[0].side.label} leaves out {quoted(absent)}, with gaps too. An outcome "
                "model covers every incomplete column of the formula: join one model for "
                "each with mrci.chain(...), or fill in or remove those rows."
            )
    for link in roles.propensity.values():
        if link.formula.left is not None and not _is_r(roles, link.formula):
            raise MrciError(
                f'{link.side.label} has "{link.formula.left}" on its left, which is not 1 in '
                "the complete cases and 0 elsewhere. Leave the left side out."
            )


def _is_r(roles: Roles, formula: Formula) -> bool:
    name, columns = formula.left_name, (*roles.response.columns, *roles.incomplete)
    if name is None:
        as_in_r = {f"!is.na({quote(c)})": ~roles.table.missing(c) for c in columns}
        return np.array_equal(
            as_in_r.get("".join((formula.left or "").split()), []), roles.complete
        )
    if name in ("R", "r") or name not in roles.table.names:
        return name in ("R", "r")
    is_copy = roles.table.equals_indicator(name, roles.complete)
    return is_copy and np.array_equal(roles.table.column(name).values, roles.complete)
