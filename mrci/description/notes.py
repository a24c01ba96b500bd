"""What the baseline table assumes, doubts and chose for the user."""

from __future__ import annotations

import numpy as np

from mrci.description.cohort import Cohort
from mrci.description.fits import ColumnFits
from mrci.description.variables import CHANGING, IDENTIFIER, ColumnChoice, reasons
from mrci.errors import DataWarning, MrciWarning, quoted
from mrci.gap_survey.raw_columns import gathered, is_named_id
from mrci.notices import Notices

_MOST_CODES = 6


def tell(notices: Notices, cohort: Cohort, choice: ColumnChoice, fits: ColumnFits) -> None:
    for message in gathered(choice.cautions, (), "cautions"):
        notices.warn(message, DataWarning)
    _of_fits(notices, cohort, choice, fits)
    if choice.left_out:
        way_out = f" Give visit= to describe the first visit of one that {CHANGING}."
        notices.note(reasons(choice.left_out) + way_out * (CHANGING in choice.left_out.values()))
    if changing := [n for n in cohort.read_at_first_visit if n not in choice.left_out]:
        notices.note(f"Taken at {cohort.first_visit}, since they change: {quoted(changing, 12)}.")
    if cohort.unit == "row" and (repeated := _repeated_identifiers(cohort, choice)):
        notices.note(
            f'"{repeated[0]}" repeats, and every row is counted. If it names subjects, count each '
            f'once with subject="{repeated[0]}".'
        )
    if codes := _likely_codes(choice):
        notices.note(
            f"Taken as numbers, though they have few values: {quoted(codes, 12)}. To count each "
            "value, name them in categorical=."
        )
    if not fits.with_errors and (unused := [f"{k}=" for k in cohort.design if k != "weights"]):
        notices.note(
            f'Only standard errors depend on {" and ".join(unused)}; show="se" gives them.'
        )


def _of_fits(notices: Notices, cohort: Cohort, choice: ColumnChoice, fits: ColumnFits) -> None:
    if fits.remarks:
        name, messages = next(iter(fits.remarks.items()))
        notices.warn(
            f"The fits for {quoted(fits.remarks, 12)} need a look. The result's cautions has every "
            f'message. The first, for "{name}": {messages[0]}',
            MrciWarning,
        )
    for seed in fits.seeds:
        notices.note(f"random_state={seed} repeats this table.")
    if not fits.corrects:
        return
    if all(column.known.all() for column in choice.described):
        notices.note("No column shown has gaps, so the working models were not used.")
        return
    known = dict.fromkeys([*fits.predictors, *([cohort.groups.column] if cohort.groups else [])])
    among = f"the other columns among {quoted(known, 12)}" if known else "chance"
    notices.assume(
        "Corrected: the estimate had nobody lacked the column. It assumes that the column's gaps "
        f"depend only on {among}, not on its own value, and that a working "
        "model is right."
    )


def _repeated_identifiers(cohort: Cohort, choice: ColumnChoice) -> list[str]:
    def repeats(name: str) -> bool:
        values = cohort.source.skim(name).values
        values = values[~np.isnan(values)]
        return len(np.unique(values)) < len(values)

    named = [n for n, why in choice.left_out.items() if why == IDENTIFIER and is_named_id(n)]
    return list(filter(repeats, named))


def _likely_codes(choice: ColumnChoice) -> list[str]:
    found = []
    for column in choice.described:
        values = column.values[column.known]
        if column.kind == "mean" and not (values % 1).any():
            n_distinct = len(np.unique(values))
            found += [column.name] * (1 < n_distinct <= min(_MOST_CODES, len(values) / 3))
    return found
