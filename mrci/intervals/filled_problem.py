"""The problem of rows as they are seen, in which only the response is missing.

A row's cells and its pattern are its covariates. So each column is filled from the others, the
response hidden, and the working models of the response get a mark of each common gap as a term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray
from mrci.errors import MrciError
from mrci.formula import Table, Terms
from mrci.inputs.options import Options
from mrci.inputs.request import Request, WorkingFormula
from mrci.inputs.roles import Roles
from mrci.inputs.sampling import read_design
from mrci.intervals.filling import Filler
from mrci.intervals.gap_marks import blanked, mark_of
from mrci.models.sample import Sample
from mrci.models.specs import Spec
from mrci.notices import Notices
from mrci.planning.planner import prepare
from mrci.planning.problem import Problem
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class FilledProblem:
    problem: Problem
    filler: Filler  # Of every column that a working model uses.


def filled_problem(
    request: Request, table: Table, options: Options, notices: Notices
) -> FilledProblem | None:
    """None if no covariate has a gap."""
    roles = Roles(request, table).column_by_column()
    columns = [*roles.model_columns, *roles.interval_columns]
    columns = [c for c in dict.fromkeys(columns) if c not in (*roles.unknown_ahead, request.by)]
    gappy = [name for name in columns if table.missing(name).any()]
    if not gappy:
        return None
    for name in (name for name in gappy if table.missing(name).all()):
        raise MrciError(f'"{name}" is missing in every row. Take it out of the formulas.')
    rows = Sample.of(table, read_design(table, request.design, None).weights)
    designs = [roles.terms, *(side.terms for link in roles.links for side in link.sides)]
    designs += [side.terms for side in (roles.balance, roles.scale) if side]
    factors = {c for terms in designs for c in terms.learn(table)[0].factor_columns}
    filler = Filler(rows.where(rows.weights > 0), columns, factors)
    # In I(after - before), a filled "before" must not make up a response.
    lost = np.tile(roles.response_missing[:, None], len(roles.unknown_ahead))
    lost &= not set(gappy).isdisjoint(roles.response.columns)
    filled = blanked(filler(rows).sample, roles.unknown_ahead, lost).table
    own = _for_the_response(request, roles, columns, gappy)
    problem = prepare(own, filled, options, notices)
    notices.notes[:] = [
        n.replace("Nothing is missing", "No response is missing") for n in notices.notes
    ]
    if roles.uses_defaults and problem.plan.adjusts:
        notices.note(
            "The working models are the defaults, built from the formula's own columns. List your "
            "own in propensity= and outcome= to use other columns."
        )
    marks = {mark_of(c): filled.take(problem.positions).unchecked(mark_of(c)) for c in gappy}
    sample = Sample.of(problem.sample.table.replace(marks), problem.sample.weights)
    problem = replace(problem, formula=roles.formula.text, sample=sample, rows=sample)
    return FilledProblem(problem, filler)


def _for_the_response(
    request: Request, roles: Roles, columns: Sequence[str], gappy: Sequence[str]
) -> Request:
    """The user's working models that are about the response, with the marks as further terms."""
    lost, known = roles.response_missing, [*columns, *filter(None, [request.by])]

    def marks(*kinds: BoolArray) -> Terms:
        distinct = {roles.table.missing(name).tobytes(): name for name in sorted(gappy)}
        common = [
            mark_of(name)
            for name in distinct.values()
            if all(
                np.sum(roles.table.missing(name) & rows) >= THRESHOLDS.rows_for_a_mark
                for rows in kinds
            )
        ]
        return Terms.of_columns(common, "")

    def marked(link: WorkingFormula, marks: Terms) -> Spec:
        terms = link.side.terms.only(known)
        scale = link.scale.terms.only(known).text if link.scale else None
        return replace(link.spec, formula=terms.union(marks).text, scale=scale)

    of_response = (None, *roles.response.columns)
    propensity = {
        key: marked(link, marks(lost, ~lost))
        for key, link in roles.propensity.items()
        if link.column in of_response
    }
    outcome = {
        key: marked(link, marks(~lost))
        for key, chain in roles.outcome.items()
        for link in chain
        if link.of_response
    }
    return replace(
        request,
        formula=f"{roles.formula.left} {roles.terms.text}",  # A dot would take in the marks.
        propensity=_as_given(propensity, request.propensity),
        outcome=_as_given(outcome, request.outcome),
        balance=roles.balance.terms.only(known).text if roles.balance else None,
        scale=roles.scale.terms.text if roles.scale else None,
        order=None,
    )


def _as_given(models: dict[str, Spec], given: object) -> object:
    return models if isinstance(given, dict) else list(models.values())
