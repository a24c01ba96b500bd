"""`mrci.describe` and what it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from mrci.arrays import Data
from mrci.description.cohort import Cohort
from mrci.description.figures import ColumnFigures, figures_of
from mrci.description.fits import ColumnFits
from mrci.description.layout import BaselineLayout
from mrci.description.notes import tell
from mrci.description.variables import ColumnChoice, choose
from mrci.errors import MrciError, one_of
from mrci.formula import read_table
from mrci.models.specs import Models
from mrci.notices import Notices
from mrci.report import Remarks, Summary, format_number


def describe(
    data: Data,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    by: str | None = None,
    *,
    categorical: str | Sequence[str] | None = None,
    median: bool | str | Sequence[str] = False,
    subject: str | None = None,
    visit: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    propensity: Models | None = None,
    outcome: Models | None = None,
    show: Literal["sd", "se"] = "sd",
    digits: int | None = None,
    random_state: int | np.random.Generator | None = None,
) -> BaselineTable:
    """The baseline table: who is in the study, what they lack, and how the groups differ.

    Parameters
    ----------
    data
        A pandas or polars frame as it was read, with any identifiers, dates and text.
    columns
        The columns to show, or a dict of them to the labels to print. By default, all that can be
        described; the table names the others.
    by
        A column of groups, such as a trial's arms. They are compared by standardised differences.
    categorical
        Columns to count by value though they hold numbers, or over 20 labels.
    median
        Columns to give a median and quartiles instead of a mean, or True for all numbers.
    subject, visit
        For long data: count each subject once. With `visit`, a column that changes over time is
        described at the first visit.
    weights, strata, cluster, fpc
        A sampling design, as for `regress`.
    propensity, outcome
        Working models with no left side, as for `regress`. Each incomplete column then also
        appears as corrected for its gaps.
    show
        `"se"` puts standard errors beside means and percentages.
    digits
        The decimal places of means and medians. By default they suit each column.
    random_state
        The seed of any learner among the working models.

    Examples
    --------
    >>> import mrci
    >>> data = {"arm": ["a", "a", "b", "b", "b"], "age": [50, 60, 40, None, 50]}
    >>> mrci.describe(data, by="arm").frame[["group", "missing", "mean"]].values.tolist()
    [['Overall', 1, 50.0], ['a', 0, 55.0], ['b', 1, 45.0]]
    """
    if (isinstance(data, str) and "~" in data) or (isinstance(columns, str) and "~" in columns):
        raise MrciError(
            'describe takes no formula. Name the columns: describe(data, ["age", "sex"], by="arm").'
        )
    one_of("show", show, ["sd", "se"])
    format_number(0, decimals=digits)  # Refuses bad digits before any slow fit.
    design = {"weights": weights, "strata": strata, "cluster": cluster, "fpc": fpc}
    notices = Notices()
    cohort = Cohort(read_table(data), by, subject, visit, design, notices)
    choice = choose(cohort, columns, categorical, median)
    models = {"propensity": propensity, "outcome": outcome}
    fits = ColumnFits(cohort, models, show == "se", random_state)
    figures = [figures_of(column, cohort, fits) for column in choice.described]
    fits.require_success()
    tell(notices, cohort, choice, fits)
    layout = BaselineLayout(cohort, figures, show == "se", digits)
    return BaselineTable(layout, figures, choice, fits.remarks, notices)


class BaselineTable(Summary):
    """The table that `mrci.describe` makes. It holds figures, and no rows of data."""

    def __init__(
        self,
        layout: BaselineLayout,
        figures: Sequence[ColumnFigures],
        choice: ColumnChoice,
        remarks: Mapping[str, list[str]],
        notices: Notices,
    ) -> None:
        key = Remarks([*layout.key(), *notices.assumptions])
        told = [Remarks(notices.warnings, "Warnings"), Remarks(notices.notes, "Notes")]
        super().__init__("Baseline characteristics", [layout.grid(), key, *told])
        self._frame = pd.concat([own.tidy() for own in figures], ignore_index=True)
        self._left_out, self._warnings = choice.left_out, notices.warnings
        self._cautions = dict(choice.cautions)
        for name, messages in remarks.items():
            self._cautions[name] = " ".join([self._cautions.get(name, ""), *messages]).strip()

    @property
    def frame(self) -> pd.DataFrame:
        """The unrounded figures: a row for each `column`, `level` and `group`."""
        return self._frame.copy()

    @property
    def left_out(self) -> dict[str, str]:
        """Each column that the table does not show, with the reason."""
        return dict(self._left_out)

    @property
    def cautions(self) -> dict[str, str]:
        """For each column that a warning names, all that there is to say about it."""
        return dict(self._cautions)

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that making the table gave."""
        return list(self._warnings)
