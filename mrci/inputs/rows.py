"""Which rows are analysed, with the formulas read against them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core.families import Binomial
from mrci.errors import DataWarning, MrciError, counted
from mrci.formula import Table
from mrci.inputs import dropping
from mrci.inputs.named_columns import cautions_about
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.inputs.roles import Roles
from mrci.inputs.sampling import RowDesign, read_design
from mrci.inputs.visit_order import Visits, read_visits, require_both
from mrci.inputs.visit_terms import reference_notes
from mrci.notices import Notices


def rows_to_analyse(
    request: Request, table: Table, options: Options, notices: Notices
) -> tuple[Roles, RowDesign, IntArray]:
    """The positions are those of the rows in the data as given."""
    if not table.n_rows:
        raise MrciError("The data has 0 rows. Check the filter or the file that it came from.")
    if request.subject is not None or request.visit is not None:
        require_both(request.subject, request.visit)
    design = read_design(table, request.design, request.subject)
    positions = np.flatnonzero(design.weights)
    weighted = table if design.weights.all() else table.drop_rows(design.weights == 0)
    visits = (
        None if request.visit is None else read_visits(weighted, request.subject, request.visit)
    )
    roles = Roles(request, weighted)
    _describe_named_columns(roles, visits, notices)
    if (trials := _trials(roles, options)) is not None:
        design = replace(
            design, weights=design.weights * np.bincount(positions, trials, table.n_rows)
        )
        if not trials.all():
            roles, positions = (
                Roles(request, roles.table.drop_rows(trials == 0)),
                positions[trials > 0],
            )
    if left_out := table.n_rows - len(positions):
        notices.note(
            f"Left out {counted(left_out, 'row')} with a weight of 0. The results describe the "
            "others, and the standard errors keep the whole design."
        )
    in_models, for_intervals = dropping.gaps_in_models(roles), dropping.gaps_for_intervals(roles)
    if options.missing != "drop":
        dropping.refuse(roles, in_models * (options.missing == "raise") + for_intervals)
    elif gaps := in_models + for_intervals:
        dropped = dropping.rows_to_drop(roles, gaps, notices)
        roles, positions = Roles(request, roles.table.drop_rows(dropped)), positions[~dropped]
    return roles, design, positions


def _describe_named_columns(roles: Roles, visits: Visits | None, notices: Notices) -> None:
    request = roles.request
    named = {**request.design, "subject": request.subject, "visit": request.visit, "by": request.by}
    for caution in cautions_about(roles.table, named):
        notices.warn(caution, DataWarning)
    if visits is not None:
        if visits.caution:
            notices.warn(visits.caution, DataWarning)
        for note in reference_notes(roles.terms, roles.table, visits):
            notices.note(note)


def _trials(roles: Roles, options: Options) -> FloatArray | None:
    """A row of cbind(successes, failures) weighs as much as its trials."""
    trials = roles.response.trials(roles.table)
    if trials is None:
        return None
    name, first = roles.response.name, roles.response.columns[0]
    if not isinstance(options.family, Binomial):
        raise MrciError(f'{name} counts successes and failures. Pass family="binomial".')
    if roles.has_visits or options.predicts:
        raise MrciError(
            f"{name} cannot be used {'with visits' if roles.has_visits else 'for intervals'}. Put "
            f'the proportion on the left, as in "I({first} / trials) ~ ...".'
        )
    if np.isnan(trials).any():
        raise MrciError(
            f"The trials of {name} are unknown in {counted(np.isnan(trials).sum(), 'row')}. If a "
            f'column has them for every row, write "cbind({first}, trials - {first})". If not, '
            "model the proportion."
        )
    return trials
