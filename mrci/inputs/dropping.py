"""Gaps that no selection takes care of: an error, or with `missing="drop"` rows to leave out."""

from __future__ import annotations

from mrci.arrays import BoolArray
from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.inputs.roles import Roles, any_missing
from mrci.notices import Notices

Use = tuple[str, str]  # Who uses which column.


def gaps_in_models(roles: Roles) -> list[Use]:
    """Columns with gaps that a working model uses, and that the formula's own gaps do not cover."""
    if roles.complete.all() and not roles.treatment:
        return []
    chains = [[link] for link in (*roles.treatment.values(), *roles.propensity.values())]
    uses = [(roles.balance.label, c) for c in roles.balance.terms.columns] if roles.balance else []
    for chain in reversed([*chains, *roles.outcome.values()]):
        uses[:0] = [
            (side.label, column)
            for position, link in enumerate(chain)
            for side in link.sides
            for column in side.terms.columns
            if column not in roles.filled_by(chain[:position])
        ]
    gappy = [(who, column) for who, column in uses if roles.table.missing(column).any()]
    for who, column in gappy if not (roles.incomplete or roles.has_visits) else ():
        if column in roles.unknown_ahead:
            raise MrciError(
                f'{who} uses the response, "{column}", which is {roles.extent(column)}. Remove it, '
                "since a column cannot explain its own gaps."
            )
    return [use for use in gappy if not (roles.stepwise and use[1] in roles.analysis_columns)]


def gaps_for_intervals(roles: Roles) -> list[Use]:
    scale = roles.scale.terms.columns if roles.scale else ()
    uses = [("scale", column) for column in scale if column not in roles.incomplete]
    uses += [("by", roles.request.by)] if roles.request.by is not None else []
    for who, column in uses:
        if column in roles.unknown_ahead:
            raise MrciError(
                f'{who} uses the response, "{column}", which a new row does not have. '
                "Use columns that are known when predicting."
            )
    return [use for use in uses if roles.table.missing(use[1]).any() and not roles.has_visits]


def refuse(roles: Roles, gaps: list[Use]) -> None:
    if not gaps:
        return
    (who, column), columns = gaps[0], list(dict.fromkeys(column for _, column in gaps))
    left = (~any_missing(roles.table, columns)).sum()
    others = f" Also with gaps: {quoted(columns[1:])}." if columns[1:] else ""
    way_out = f'pass missing="drop" to analyse the other {counted(left, "row")}.'
    way_out = way_out if left else "leave it out."
    if who not in ("scale", "by"):
        is_default = roles.uses_defaults and who.startswith(("Propensity", "Outcome"))
        who += ", a default built from the formula's terms," * is_default
        way_out += ' To keep every row, pass missing="weight".'
    raise MrciError(
        f'{who} uses "{column}", which is {roles.extent(column)}.{others}\nFill it in, or {way_out}'
    )


def rows_to_drop(roles: Roles, gaps: list[Use], notices: Notices) -> BoolArray:
    columns, lost = list(dict.fromkeys(column for _, column in gaps)), roles.response_missing
    dropped = any_missing(roles.table, columns)
    for who, column in gaps if lost.any() and not roles.uses_defaults else ():
        if roles.table.missing(column)[lost].all():
            raise MrciError(
                f'{who} uses "{column}", which is missing wherever the response is. Dropping those '
                "rows would leave only the complete cases: remove the column from the model."
            )
    if dropped.all():
        refuse(roles, gaps)
    notices.note(
        f"Dropped {dropped.sum():,} of {counted(len(dropped), 'row')} with gaps in "
        f'{quoted(columns)} (missing="drop"). The results describe the other rows.'
    )
    if lost.any() and dropped[lost].all():
        notices.warn(
            'missing="drop" removed every row with a missing response, so this is a complete-case '
            "analysis. Give working models whose columns are observed in those rows.",
            DataWarning,
        )
    return dropped
