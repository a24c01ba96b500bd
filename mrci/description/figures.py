"""The numbers of the table: for each column, a line for each group and level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.description import statistics
from mrci.description.cohort import Cohort
from mrci.description.fits import ColumnFits
from mrci.description.variables import DescribedColumn
from mrci.errors import MrciError, quoted

_QUARTILES = ["q1", "median", "q3"]
FRAME_COLUMNS = [
    *("column", "level", "group", "corrected", "observed", "missing", "count", "share"),
    *("mean", "sd", *_QUARTILES, "std_error", "smd"),
]


@dataclass(frozen=True)
class ColumnFigures:
    """Frames of a row for each group, everyone first: one for each level, or one for numbers."""

    column: DescribedColumn
    observed: list[pd.DataFrame]
    corrected: list[pd.DataFrame]

    def tidy(self) -> pd.DataFrame:
        frames = [own.reindex(columns=FRAME_COLUMNS) for own in (*self.observed, *self.corrected)]
        return pd.concat([own.astype({"level": object, "group": object}) for own in frames])


def figures_of(column: DescribedColumn, cohort: Cohort, fits: ColumnFits) -> ColumnFigures:
    observed = _observed(column, cohort, fits)
    corrected = []
    if fits.corrects and not column.known.all():
        blank = [
            own[["column", "level", "group", "observed", "missing"]].assign(corrected=True)
            for own in observed
        ]
        corrected = [own.reindex(columns=FRAME_COLUMNS) for own in blank]
        if len(np.unique(column.values[column.known])) < 2:
            fits.remark(column, "It has under two different values, so it cannot be corrected.")
        else:
            try:
                corrected = _corrected(column, blank, fits)
            except MrciError as error:  # One hopeless column should not cost the whole table.
                fits.failed(column, error)
    deviations = observed[0].get("sd")
    return ColumnFigures(
        column, *(_with_difference(own, cohort, deviations) for own in (observed, corrected))
    )


def _observed(column: DescribedColumn, cohort: Cohort, fits: ColumnFits) -> list[pd.DataFrame]:
    members = cohort.members()
    used = [own & column.known for own in members.values()]
    base = pd.DataFrame(
        {
            "column": column.name,
            "level": None,
            "group": pd.Series(list(members), dtype=object),
            "corrected": False,
            "observed": [own.sum() for own in used],
            "missing": [(own & ~column.known).sum() for own in members.values()],
        }
    )
    if column.kind == "count":
        return [
            base.assign(
                level=pd.Series([level] * len(base), dtype=object),
                count=[values[own].sum() for own in used],
                share=[statistics.mean(values[own], cohort.weights[own]) for own in used],
                std_error=fits.observed_errors(column, values),
            )
            for position, level in enumerate(column.levels)
            for values in [column.indicator(position)]
        ]
    samples = [(column.values[own], cohort.weights[own]) for own in used]
    is_weighted = "weights" in cohort.design
    base[_QUARTILES] = [statistics.quartiles(x, w if is_weighted else None) for x, w in samples]
    return [
        base.assign(
            mean=[statistics.mean(*own) for own in samples],
            sd=[statistics.standard_deviation(*own) for own in samples],
            std_error=fits.observed_errors(column, column.values),
        )
    ]


def _corrected(
    column: DescribedColumn, blank: list[pd.DataFrame], fits: ColumnFits
) -> list[pd.DataFrame]:
    if len(empty := blank[0].query("observed == 0")["group"]):
        fits.remark(column, f"Nobody in the group {quoted(empty)} has a value to correct from.")
    if column.kind == "count":
        return _corrected_shares(column, blank, fits)
    found = fits.corrected(column, column.values)
    frame = blank[0].assign(mean=found.values, std_error=found.errors)
    if column.kind == "median":
        each = [fits.corrected(column, column.values, q).values for q in statistics.QUARTILES]
        # Each quartile has its own weights, so close ones can cross.
        frame[_QUARTILES] = np.sort(np.transpose(each), axis=1)
    return [frame]


def _corrected_shares(
    column: DescribedColumn, blank: list[pd.DataFrame], fits: ColumnFits
) -> list[pd.DataFrame]:
    if len(column.levels) == 2:
        found = fits.corrected(column, column.indicator(1))
        shares, errors = np.array([1 - found.values, found.values]), [found.errors] * 2
    else:
        each = [fits.corrected(column, column.indicator(k)) for k in range(len(column.levels))]
        shares, errors = np.array([own.values for own in each]), [own.errors for own in each]
    # Each level has its own weights, so the shares need not quite add up.
    shares = shares.round(12).clip(0, 1)
    shares /= shares.sum(axis=0)
    return [
        own.assign(share=share, std_error=error)
        for own, share, error in zip(blank, shares, errors, strict=True)
    ]


def _with_difference(
    frames: list[pd.DataFrame], cohort: Cohort, deviations: pd.Series | None
) -> list[pd.DataFrame]:
    """Corrected means are set against the observed spread, so that only the means change."""
    if not frames or cohort.groups is None:
        return [own.assign(smd=np.nan) for own in frames]
    labelled = slice(1, 1 + len(cohort.groups.labels) - bool(cohort.groups.n_unlabelled))
    if deviations is None:
        shares: FloatArray = np.transpose([own["share"].to_numpy()[labelled] for own in frames])
        difference = statistics.difference_of_shares(list(shares))
    else:
        means = frames[0]["mean"].tolist()[labelled]
        difference = statistics.difference_of_means(means, deviations.tolist()[labelled])
    return [own.assign(smd=difference) for own in frames]
