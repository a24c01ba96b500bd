"""`mrci.missingness` and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from mrci.errors import DataWarning, MrciError, one_of, warn
from mrci.formula import Formula, capture_namespace, read_table
from mrci.gap_survey import summary
from mrci.gap_survey.survey import Findings, GapCounts, Survey
from mrci.report import Summary
from mrci.results.display import ShowsSummary


def missingness(
    data: Any,
    formula: str | None = None,
    subject: str | None = None,
    visit: str | None = None,
    *,
    by: str | None = None,
) -> Missingness:
    """What is missing, in which patterns, and which columns predict it.

    Parameters
    ----------
    data
        A pandas or polars frame as it was read, with any identifiers, dates and text.
    formula
        The analysis that you plan, as in `"y ~ x + z"`. Patterns are then of its columns, and
        the other columns are ranked by how well they predict both the gaps and the response.
    subject, visit
        For data with a row per subject and visit. A visit without a row counts as missed.
    by
        A column of groups, such as a trial's arms. `frame`, `patterns` and `retention` then count
        within each, and have the group as the first level of their index.

    Examples
    --------
    >>> import mrci
    >>> gaps = mrci.missingness(mrci.simulate(2000, "AUX", random_state=1), "y ~ x + z")
    >>> gaps.working_model
    '~ x + z + s'
    """
    if isinstance(data, str) and "~" in data:
        raise MrciError(f"missingness takes the data first: mrci.missingness(data, {data!r}).")
    analysis = None if formula is None else Formula(formula, "The formula", capture_namespace())
    survey = Survey(read_table(data), analysis, by)
    is_long = subject is not None or visit is not None
    found = survey.of_visits(subject, visit) if is_long else survey.of_rows()
    for message in found.warnings:
        warn(message, DataWarning)
    return Missingness(found)


class Missingness(ShowsSummary):
    """The result of `mrci.missingness`. It holds counts and correlations, and no rows of data."""

    def __init__(self, found: Findings) -> None:
        self._found = found

    @property
    def frame(self) -> pd.DataFrame:
        """For every column, the rows `observed` and `missing`, and the `share` missing."""
        return self._by_group(lambda own: own.columns)

    @property
    def patterns(self) -> pd.DataFrame:
        """The 20 commonest sets of `missing` columns, or visits, with their `count` and `share`."""
        return self._by_group(lambda own: own.patterns.commonest)

    @property
    def monotone(self) -> bool:
        """Whether the columns' gaps nest; with visits, whether nobody comes back after a gap."""
        return not self._found.counts.patterns.n_not_monotone

    @property
    def retention(self) -> pd.DataFrame | None:
        """By visit, the subjects `at_risk`, `kept`, `lost` and `seen`. None without visits."""
        if self._found.counts.retention is None:
            return None
        return self._by_group(lambda own: own.retention)

    def _by_group(self, part: Callable[[GapCounts], Any]) -> pd.DataFrame:
        found = self._found
        if found.by is None:
            return part(found.counts).copy()
        frames = [part(own) for own in found.groups.values()]
        return pd.concat(frames, keys=list(found.groups), names=[found.by, frames[0].index.name])

    @property
    def cautions(self) -> dict[str, str]:
        """For each column that may be miscoded, such as with "NA" or -99, how to mend it."""
        return dict(self._found.cautions)

    @property
    def predictors(self) -> pd.DataFrame:
        """Each column's absolute correlation with the `gaps` and the `response`, best first."""
        return self._found.predictors.frame.copy()

    @property
    def working_model(self) -> str | None:
        """A formula for `propensity=` and `outcome=`. None if all rows are complete, or none.

        In a fit with `treatment=`, keep only its columns that were measured before treatment.
        """
        return self._found.predictors.working_model

    def summary(self) -> Summary:
        """The tables, with `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_docx`."""
        return summary.summarise(self._found)

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw `"patterns"`, `"predictors"` or `"retention"`, the default with visits."""
        from mrci.report import plots

        found = self._found
        if kind is None:
            kind = "patterns" if found.counts.retention is None else "retention"
        one_of("kind", kind, ["patterns", "predictors", "retention"])
        if kind == "patterns":
            return self._plot_patterns(ax)
        if kind == "predictors":
            return self._plot_predictors(ax)
        if found.counts.retention is None:
            raise MrciError('plot("retention") needs visits. Give missingness subject= and visit=.')
        names = {"at_risk": "At risk", "kept": "Kept", "seen": "Seen"}
        counts = self._by_group(lambda own: own.retention)[list(names)].rename(columns=names)
        visits = list(map(_visit_name, found.counts.retention.index))
        labels = [f"{group}: {visit}" for group in found.headings for visit in visits]
        return plots.retention(counts.set_axis(labels or visits), ax=ax)

    def _plot_patterns(self, ax: Any) -> Any:
        from mrci.report import plots

        patterns, is_long = self._found.counts.patterns, self._found.counts.retention is not None
        shown = patterns.commonest.head(summary.MOST_PATTERNS)
        labels = list(patterns.n_missing)
        labels = labels if is_long else labels[-summary.MOST_COLUMNS :]
        missing = pd.DataFrame(
            [[label in gaps for gaps in shown["missing"]] for label in labels] or [[False]],
            index=[_visit_name(x) if is_long else x for x in labels] or ["Every column"],
        )
        notes = [
            f"The {few} {what} of {total:,}"
            for few, what, total in [
                (len(shown), "commonest patterns", patterns.n_patterns),
                (len(labels), "columns with most gaps", len(patterns.n_missing)),
            ]
            if few < total
        ]
        return plots.patterns(
            missing,
            counts=shown["count"].tolist(),
            totals=[patterns.n_missing[label] for label in labels] or [0],
            xlabel=f"{summary.unit(self._found).title()}s with each pattern",
            notes=notes,
            ax=ax,
        )

    def _plot_predictors(self, ax: Any) -> Any:
        from mrci.report import plots

        predictors = self._found.predictors
        if predictors.frame.empty:
            raise MrciError("No column is ranked, so there is none to plot. The summary says why.")
        shown = summary.leading(predictors.frame)
        series = {"With the gaps": shown["gaps"]}
        if predictors.response_name is not None:
            series[f"With {predictors.response_name}"] = shown["response"]
        return plots.correlations(pd.DataFrame(series), ax=ax)


def _visit_name(label: object) -> str:
    return f"Visit {label}" if isinstance(label, int | float) else str(label)
