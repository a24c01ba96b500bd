"""A selection for each incomplete column, in an order that says what its gaps may depend on."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import combinations

from mrci.arrays import BoolArray
from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.formula import Column, Response
from mrci.inputs.roles import Roles
from mrci.inputs.units import typical
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.notices import Notices
from mrci.planning.path_builder import PathBuilder
from mrci.selection.selection import Wording
from mrci.thresholds import THRESHOLDS

_MOST_CLAIMS = 3  # A longer chain states its assumption once.


def select_columns(
    path: PathBuilder, columns: Sequence[str], response: Response | None, notices: Notices
) -> PathBuilder:
    """The `response` becomes known with the last of its columns, if it is among these."""
    claims, first = [], [*path.known.columns, *path.known.fixed]
    for position, name in enumerate(columns):
        known = path.known.columns
        completes = (
            response and name in response.columns and set(response.columns) <= {*known, name}
        )
        path = path.select(
            name,
            Subset(has_all=(name,)),
            columns=(name,),
            reveals=frozenset([name, RESPONSE] if completes else [name]),
            wording=Wording("observed", "missing", f'row with "{name}"'),
            listed=bool((~path.sample.has([name])).any()),
        )
        if path.selections[-1].loses:
            claims.append(assumption(columns[position:], [*known, *path.known.fixed]))
        unasked = response.as_terms() if response and completes else None
        path = path.knowing(name, unasked=unasked, revealed=(*path.known.revealed, name))
    if len(claims) > _MOST_CLAIMS:
        causes = f"{quoted(first, 12)} and on " * bool(first)
        claims = [
            f"In the order {quoted(columns, 50)}, whether a column is missing may depend on "
            f"{causes}the columns before it, but not on itself or on later ones."
        ]
    for claim in claims:
        notices.assume(claim)
    return path


def assumption(unknown: Sequence[str], causes: Sequence[str]) -> str:
    """Of the gaps in the first of the `unknown` columns."""
    may = f"may depend on {quoted(causes, most=12)}, but not" if causes else "does not depend"
    others = quoted(unknown, most=12)
    others = " or ".join(others.rsplit(" and ", 1)) if len(unknown) > 1 else others
    return f'Whether "{unknown[0]}" is missing {may} on {others}.'


def default_order(roles: Roles, sample: Sample, incomplete: Collection[str]) -> list[str]:
    """Fewest gaps first, which for nested gaps is their own order, and ties by name.

    An auxiliary that came last would inform nothing, so one of the formula's columns does.
    """
    if roles.request.order == "auto" or roles.models_a_covariate:
        return _order_by_role(roles, sample, incomplete)
    order = sorted(incomplete, key=lambda name: (-sample.has([name]).sum(), name))
    last = [name for name in order if name in roles.analysis_columns and not roles.has_visits][-1:]
    return [name for name in order if name not in last] + last


def _order_by_role(roles: Roles, sample: Sample, incomplete: Collection[str]) -> list[str]:
    """Auxiliaries, the response, then covariates: with the response early, it informs each."""
    response, terms = roles.response.columns, roles.terms.columns
    chained = [link.column for chain in roles.outcome.values() if len(chain) > 1 for link in chain]

    def place(name: str) -> tuple[int, int, str]:
        if name in chained and name in (*response, *terms):
            return 1, chained.index(name), name
        kind = (2 if name in terms else 3) if name in response else 4 if name in terms else 0
        return kind, -int(sample.has([name]).sum()), name

    return sorted(incomplete, key=place)


def checked_order(
    roles: Roles, default: list[str], optional: Collection[str], usable: Collection[str]
) -> list[str]:
    """The user's order of the incomplete columns. It may name complete ones, to no effect."""
    given = roles.request.order
    needed = [name for name in default if name not in optional]
    if given is None or isinstance(given, str):
        return needed
    way_out = f"Pass order={needed!r}, or those in another order.".replace("'", '"')
    own = [name for name in roles.response.columns if name in default]
    given = [
        c for name in given for c in (own or [name] if name == roles.response.name else [name])
    ]
    for name in given:
        if name not in usable and name != roles.response.name:
            if name not in roles.table:
                raise MrciError(f"{roles.table.absence([name], 'order=')} {way_out}")
            raise MrciError(
                f'order= names "{name}", which is not a column that can be ordered: one that the '
                f"formula or a working model uses, with one value for each unit. {way_out}"
            )
        if given.count(name) > 1:
            raise MrciError(f'order= names "{name}" twice. {way_out}')
    if absent := [name for name in needed if name not in given]:
        raise MrciError(f"order= leaves out {quoted(absent)}, with gaps too. {way_out}")
    ordered = [name for name in given if name in default]
    required = (*roles.analysis_columns, *roles.confounders)
    if ordered and not roles.has_visits and ordered[-1] not in required:
        raise MrciError(
            f'order= ends with "{ordered[-1]}", which only working models use. There it would '
            f"cost rows and inform nothing. {way_out}"
        )
    return ordered


def costly_auxiliaries(
    sample: Sample, needed: Sequence[str], auxiliaries: Sequence[str]
) -> list[str]:
    """Those that would cost too many of the units that have the `needed` columns."""
    left, costly = sample.has(needed), []
    count = left.sum()
    least = max((1 - THRESHOLDS.auxiliary_cost) * count, min(THRESHOLDS.auxiliary_leaves, count))
    for name in auxiliaries:
        if (left & sample.has([name])).sum() >= least:
            left = left & sample.has([name])
        else:
            costly.append(name)
    return costly


def earns_indicator(gaps: BoolArray) -> bool:
    """An indicator of a row or two would only separate the data."""
    fewest = min(THRESHOLDS.indicator_rows, THRESHOLDS.indicator_share * len(gaps))
    return bool(gaps.sum() >= fewest)


def stand_ins(
    sample: Sample, names: Sequence[str], why: str, notices: Notices
) -> dict[str, Column]:
    for name in names:
        if not sample.has([name]).any():
            raise MrciError(
                f'A working model uses "{name}", which is missing in every row. Remove it.'
            )
        gaps = ~sample.has([name])
        rest = "with an indicator of the gap" if earns_indicator(gaps) else "else a typical one"
        notices.fire("stand-in", column=name, count=int(gaps.sum()), why=why, otherwise=rest)
        notices.assume(f'Other gaps depend on "{name}" only where it was seen.')
    return {name: typical(sample.table.unchecked(name)) for name in names}


def check_auxiliaries(roles: Roles, sample: Sample, order: Sequence[str], notices: Notices) -> None:
    complete = sample.has(required := (*roles.analysis_columns, *roles.confounders))
    for name in (name for name in order if name not in required):
        if not (sample.has([name]) & ~complete).any() and not roles.has_visits:
            notices.warn(
                f'A working model uses "{name}", which is missing wherever the formula has a gap, '
                "so it can say nothing about those rows. Use columns that are observed in them.",
                DataWarning,
            )


def require_complete_case(sample: Sample, columns: Sequence[str], roles: Roles) -> None:
    """Names the fewest columns that are never observed together."""
    if sample.has(columns).any():
        return
    few = (each for size in (1, 2) for each in combinations(columns, size))
    culprits = next((each for each in few if not sample.has(each).any()), columns)
    extents = "; ".join(f'"{name}" is {roles.extent(name)}' for name in culprits)
    way_out = (
        "Check how the file was read, or take a column that is never observed out of the formula."
    )
    if len(culprits) > 1:
        removable = [name for name in culprits if name not in roles.response.columns] or culprits
        worst = min(removable, key=lambda name: sample.has([name]).sum())
        where = "the formula" if worst in roles.analysis_columns else "order="
        extents = f"{quoted(culprits)} are never observed together ({extents})"
        way_out = f'Take one of them, such as "{worst}", out of {where}.'
    raise MrciError(
        f"There is no complete case among the {counted(len(sample), 'row')}: {extents}. {way_out}"
    )
