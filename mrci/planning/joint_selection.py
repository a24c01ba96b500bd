"""One selection for all the gaps at once, with the working models as they were written."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mrci.errors import MrciError, quoted
from mrci.formula import quote
from mrci.inputs.layout import Layout
from mrci.inputs.request import WorkingFormula
from mrci.inputs.roles import Roles
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.models.targets import OwnColumn
from mrci.notices import Notices
from mrci.outcomes.base import OutcomeModel
from mrci.outcomes.joint_law import JointLaw
from mrci.planning.building import Builder
from mrci.planning.columns import assumption
from mrci.planning.path_builder import PathBuilder
from mrci.planning.plan import Shown
from mrci.selection.selection import Branch, Known


def select_together(roles: Roles, sample: Sample, notices: Notices) -> Branch:
    gappy, rule = tuple(roles.gappy), Subset(has_all=(*roles.incomplete, RESPONSE))
    observed = tuple(name for name in sample.table.names if name not in (*gappy, RESPONSE))
    path = PathBuilder(sample, Known(observed)).select(", ".join(gappy), rule, columns=gappy)
    used = {*roles.working_columns, *roles.terms.columns}
    unused = [] if used >= set(roles.response.columns) else list(roles.unknown_ahead)
    unused = [name for name in unused if name in observed and not roles.response_missing.any()]
    if gappy and unused and (roles.links or roles.balance):
        notices.note(
            f"No working model uses the response, {quoted(unused)}. If the gaps depend on it, the "
            "estimates are biased: add it to their right sides."
        )
    if len(gappy) == 1:
        causes = [name for name in observed if name in roles.model_columns and name not in unused]
        notices.assume(assumption([*gappy, *unused], causes))
    elif gappy:
        notices.assume(
            "Whether a row is complete depends on none of the incomplete columns: "
            f"{quoted(gappy, most=50)}{f'; nor on {quoted(unused)}' * bool(unused)}."
        )
    return path.branch(RESPONSE)


def joint_laws(
    roles: Roles, layout: Layout, builder: Builder, branches: Sequence[Branch], notices: Notices
) -> Iterator[tuple[str, OutcomeModel, list[Shown]]]:
    (branch,) = branches
    (selection,), draws = branch.path, builder.options.draws
    for key, chain in roles.outcome.items():
        models = tuple(builder.model(link, _target(roles, link, selection.kept)) for link in chain)
        keys = [f"{key}: {model.target.name}" if len(models) > 1 else key for model in models]
        shown = [Shown(key, selection, {own: m}) for own, m in zip(keys, models, strict=True)]
        yield key, JointLaw(models[0].label, builder.analysis, models, branch, draws), shown


def _target(roles: Roles, link: WorkingFormula, rows: Subset) -> OwnColumn:
    if not link.of_response:
        return OwnColumn(str(link.column), rows, (str(link.column),))
    names = (RESPONSE, *filter(None, [roles.response_column]))
    return OwnColumn(roles.response.name, rows, names, is_response=True)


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
