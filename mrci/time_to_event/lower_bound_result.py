"""The result of `mrci.conformal` for a time to an event."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mrci.arrays import Data
from mrci.errors import MrciError
from mrci.inputs import new_data
from mrci.inputs.arguments import checked_alpha
from mrci.notices import Notices
from mrci.report import Block, Facts, Grid, Summary, format_number
from mrci.results import facts, tables
from mrci.results.base import HasWorkingModels
from mrci.results.diagnostics import Diagnostics
from mrci.results.estimates import percent
from mrci.time_to_event.lower_bound import Bound
from mrci.time_to_event.regression_results import event_facts


class LowerBoundResult(HasWorkingModels):
    """A time that a new subject outlasts with a chance of 1 - `alpha`."""

    def __init__(self, bound: Bound, alpha: float, correction: bool, notices: Notices) -> None:
        problem = bound.problem
        super().__init__(problem, bound.fits, problem.sample, notices)
        self._bound, self._correction, self.alpha = bound, correction, alpha
        self._thresholds, weighting = bound.calibrate(alpha, correction, notices)
        self.diagnostics = Diagnostics(problem, "q_MR", [("all", weighting)])
        self.nobs: int = len(problem.sample)

    @property
    def calibration_mask(self) -> pd.Series:
        """True for the rows that calibrated, which with `folds=` is all of them."""
        return pd.Series(self._bound.calibrates, self._problem.units.index, name="calibration")

    def predict(self, newdata: Data | None = None, *, alpha: float | None = None) -> pd.DataFrame:
        """`lower`, the bound; `fit`, Cox's median; and `upper`, which is infinite.

        The first two stop at the horizon. A row with a gap gets NaN.
        """
        thresholds, centre = self._thresholds, self._bound.centre
        if alpha is not None and checked_alpha(alpha) != self.alpha:
            thresholds = self._bound.calibrate(alpha, self._correction, self._notices.copy())[0]
        sample = self._sample if newdata is None else new_data.as_sample(newdata)
        usable = new_data.has_columns(sample, centre.predictors.columns)
        eta, lower = np.where(usable, centre.eta(sample), np.nan), np.full(len(sample), np.nan)
        branches = self._problem.layout.branch_of(sample.table)
        for position, threshold in enumerate(thresholds):
            rows = branches == position
            lower[rows] = centre.bounds(eta[rows], threshold.value)
        median, upper = centre.bounds(eta, -np.log(np.log(2))), np.where(usable, np.inf, np.nan)
        return pd.DataFrame({"fit": median, "lower": lower, "upper": upper}, sample.table.index)

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not offered, nor are `plot` and `remove_data`."""
        raise MrciError(
            "evaluate(), plot() and remove_data() are not offered for a bound on a time to an "
            "event. Use predict() for the bounds, and summary() or diagnostics to judge the fit."
        )

    plot = remove_data = evaluate

    def summary(self) -> Summary:
        """The tables."""
        bound, problem, limit = self._bound, self._bound.problem, self._bound.centre.times[-1]
        how = f"{bound.calibrates.sum():,} rows, apart from those that fitted the Cox model"
        how = f"all rows, in {len(bound.folds)} folds" if len(bound.folds) > 1 else how
        lines = [
            ("Formula", problem.formula),
            ("Coverage", f"{percent(1 - self.alpha)}, on average over {facts.population(problem)}"),
            *event_facts(problem, problem.surv, limit),
            ("Calibration", how),
            *facts.design(problem),
            *facts.closing(problem),
        ]
        lower, branches = self.predict()["lower"], problem.layout.branch_of(self._sample.table)
        rows = [
            [
                branch.label or "All",
                *(format_number(value, 3) for value in own.quantile([0.1, 0.5, 0.9])),
                f"{(own >= limit).mean():.0%}",
            ]
            for position, branch in enumerate(problem.plan.branches)
            for own in [lower[branches == position].dropna()]
        ]
        header = ["Rows", "10th percentile", "Median", "90th percentile", "At the horizon"]
        blocks: list[Block] = [Facts(lines), Grid(header, rows, "The bounds of the fit's own rows")]
        blocks += [*tables.model_grid(self.diagnostics), *tables.remarks(self._notices)]
        return Summary("Lower prediction bound for a time to an event", blocks)
