"""The result of `mrci.conformal` for a response of classes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, Data, FloatArray, IntArray
from mrci.errors import MrciError
from mrci.formula import Table
from mrci.inputs.units import Units
from mrci.intervals.classes import Classes, positions
from mrci.intervals.evaluation import Verdicts
from mrci.intervals.scores import SetBand
from mrci.intervals.settings import Covariates
from mrci.models.sample import Sample
from mrci.planning.problem import Problem
from mrci.results.conformal import ConformalResult


class SetResult(ConformalResult):
    """Prediction sets and their calibration. Made by `mrci.conformal` with `"lac"` or `"aps"`."""

    _classes: Classes

    def predict_set(self, newdata: Data | None = None, alpha: float | None = None) -> pd.DataFrame:
        """True where a row's set holds the column's class, for each row given, with its index.

        Without `newdata`, for the data of the fit. Another `alpha` calibrates again without
        refitting. A row that cannot be answered gets every class, with a warning.
        """
        members, index = self._answers(newdata, alpha)
        labels = pd.Index(self._classes.labels, name=self._layout.response.name)
        return pd.DataFrame(members.T != 0, index, labels)

    def predict(
        self,
        newdata: Data | None = None,
        alpha: float | None = None,
        *,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Classes have no interval: use `predict_set`."""
        raise MrciError("This fit gives sets of classes, not intervals. Use predict_set.")

    def evaluate(
        self, data: Data, by: str | None = None, *, covariates: Covariates = "as_seen"
    ) -> pd.DataFrame:
        """How the sets do on test data: for all rows, and then for those of each true class.

        The columns are those of an interval's `evaluate`, with `size`, the mean number of classes
        in a set, in place of `length` and `interval_score`.
        """
        frame = super().evaluate(data, by, covariates=covariates)
        return frame.drop(columns="interval_score").rename(columns={"length": "size"})

    def _all_rows(self, sample: Sample, branches: IntArray, alpha: float) -> FloatArray:
        usable = self._predictable(sample) & (branches >= 0)
        members = np.full((len(self._classes.labels), len(sample)), np.nan)
        if usable.any():
            sample, positions = sample.where(usable), np.flatnonzero(usable)
            q = self._q(sample, branches[usable], alpha)
            for at, rows, _, band in self._answering.parts(sample):
                assert isinstance(band, SetBand)
                members[:, positions[at]] = band.nested(rows).members(q[at])
        return members

    def _test_units(self, table: Table, as_seen: bool) -> tuple[Problem, Sample, Units]:
        codes = self._classes.codes
        return super()._test_units(codes.coded(table) if codes else table, as_seen)

    def _verdicts(self, y: FloatArray, answers: FloatArray) -> Verdicts:
        own = positions(self._classes.values, y, self._layout.response.name)
        covered = (answers[own, np.arange(len(y))] == 1) & (own >= 0)
        return Verdicts(covered, answers.sum(axis=0), np.zeros(len(y)))

    def _classes_in(self, y: FloatArray) -> dict[Hashable, BoolArray]:
        pairs = zip(self._classes.labels, self._classes.values, strict=True)
        return {label: y == value for label, value in pairs}

    def _own_plots(self) -> dict[str, Callable[..., Any]]:
        return {"sets": self._plot_sets}

    def _plot_sets(self, ax: Any, data: Data | None = None) -> Any:
        from mrci.report.plots.sets import coverage_by_class

        if data is None:
            raise MrciError(
                'plot("sets") needs rows that the fit has not seen, as in plot("sets", data=test).'
            )
        return coverage_by_class(self.evaluate(data), level=1 - self.alpha, ax=ax)
