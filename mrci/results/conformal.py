"""The result of `mrci.conformal`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.checks import fit as checks
from mrci.errors import MrciError, one_of
from mrci.intervals.calibration import Calibrated, score_rows, weigh_scored
from mrci.intervals.fitting import ConformalFit
from mrci.intervals.imputed_scores import HeldOut, expectation
from mrci.intervals.scores import Band
from mrci.models.outcomes import Nodes
from mrci.models.sample import Sample
from mrci.problem import new_data
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.report import Summary
from mrci.results.base import HasWorkingModels
from mrci.results.conformal_summary import conformal_summary
from mrci.results.diagnostics import Diagnostics
from mrci.results.intervals import GivesIntervals
from mrci.results.regression import RegressionResult
from mrci.selection.moments import Balanced


class ConformalResult(GivesIntervals, HasWorkingModels):
    """Prediction intervals and their calibration. Made by `mrci.conformal`."""

    def __init__(
        self,
        problem: Problem,
        fit: ConformalFit,
        training: RegressionResult | None,
        calibrated: list[Calibrated],
        notices: Notices,
    ) -> None:
        rows = problem.sample if fit.plan.folds else problem.sample.where(~fit.calibration_mask)
        super().__init__(problem, fit.models, rows, notices)
        self._fit, self._training, self._calibrated = fit, training, calibrated
        self._groups, self._side = fit.calibrator.groups, fit.plan.side
        self.alpha = fit.plan.alpha
        self.nobs: int = len(problem.sample)
        self.n_complete: int = int(problem.sample.complete.sum())
        self.regression: RegressionResult | None = training if fit.plan.predictor is None else None
        weightings = {group.label: group.weighting for group in calibrated if group.weighting}
        self.diagnostics = Diagnostics(problem, "q_MR", weightings, fit.plan.by)

    @property
    def q_mr(self) -> Any:
        """The calibrated quantile of the score: a float, or with `by=` a Series."""
        return self._by_group("q_mr", lambda group: group.threshold.value)

    @property
    def q_mr_se(self) -> Any:
        """Its standard error: the width of its 95% limits over 3.92."""
        return self._by_group("q_mr_se", lambda group: group.threshold.se)

    @property
    def kappa(self) -> Any:
        """The variance of the calibrated coverage, over that of as many unweighted scores."""
        return self._by_group("kappa", lambda group: group.threshold.kappa)

    @property
    def q_mr_limits(self) -> Any:
        """95% limits for the score's true quantile: a pair, or with `by=` a DataFrame."""
        lower = self._by_group("lower", lambda group: group.threshold.lower)
        upper = self._by_group("upper", lambda group: group.threshold.upper)
        return (lower, upper) if self._groups.column is None else pd.concat([lower, upper], axis=1)

    def _by_group(self, name: str, figure: Callable[[Calibrated], float]) -> Any:
        values = [float(figure(group)) for group in self._calibrated]
        if self._groups.column is None:
            return values[0]
        return pd.Series(values, pd.Index(self._groups.labels, name=self._groups.column), name=name)

    @property
    def beta_mr(self) -> pd.Series | None:
        """The centre's coefficients; None with `predictor=`."""
        return self.regression.params if self.regression else None

    @property
    def weights(self) -> pd.Series:
        """The weights of the complete calibration rows, which sum to 1."""
        return self.diagnostics.weights

    @property
    def scores(self) -> pd.Series:
        """The scores of the complete calibration rows."""
        ids = np.concatenate([group.ids for group in self._calibrated])
        scores, order = np.concatenate([g.scores for g in self._calibrated]), np.argsort(ids)
        return pd.Series(scores[order], self._problem.sample.table.index[ids[order]], name="score")

    @property
    def calibration_mask(self) -> pd.Series:
        """True for the rows that calibrated, which with `folds=` is all of them."""
        index = self._problem.sample.table.index
        return pd.Series(self._fit.calibration_mask, index, name="calibration", copy=True)

    def summary(self) -> Summary:
        return conformal_summary(self)

    def plot(self, kind: str = "scores", *, x: str | None = None, ax: Any = None) -> Any:
        """Draw a plot and return its axes.

        `kind` is `"scores"`, `"intervals"` (against the column `x`), `"coefficients"`, or the
        calibration stage's `"weights"`, `"balance"` or `"overlap"`.
        """
        kinds = {
            "scores": self._plot_scores,
            "intervals": partial(self._plot_intervals, x),
            "coefficients": self._plot_coefficients,
            **self.diagnostics._plots(),
        }
        one_of("kind", kind, kinds)
        if x is not None and kind != "intervals":
            raise MrciError(f'x= is for plot("intervals"). Leave it out of plot("{kind}").')
        if self.scores.empty and kind not in ("intervals", "coefficients"):
            raise MrciError(
                "No calibration row is complete, so there is nothing to plot. Pass folds=."
            )
        return kinds[kind](ax)

    def _plot_coefficients(self, ax: Any) -> Any:
        if self.regression is None:
            raise MrciError('A predictor has no coefficients to plot. Try plot("intervals").')
        return self.regression.plot("coefficients", ax=ax)

    def _plot_scores(self, ax: Any) -> Any:
        from mrci.report import plots

        column = self._groups.column
        groups = {
            f"{column} = {group.label}" if column else "": (
                group.scores,
                group.weights,
                group.threshold.value,
            )
            for group in self._calibrated
            if len(group.scores)
        }
        return plots.scores(groups, level=1 - self.alpha, ax=ax)

    def _plot_intervals(self, column: str | None, ax: Any) -> Any:
        from mrci.report import plots

        problem, frame = self._problem, self.predict().reset_index(drop=True)
        if column is None:
            x = frame["fit"].rename("Fitted value")
        else:
            problem.sample.table.require([column], "The plot, which knows only the fit's columns,")
            x = problem.sample.table.frame([column])[column].reset_index(drop=True)
        y = pd.Series(problem.sample.y)
        return plots.intervals(x, frame, y, xlabel=str(x.name), ylabel=problem.response.name, ax=ax)

    def _predictable(self, sample: Sample) -> BoolArray:
        curves, by = [self._fit.centre, *self._fit.band.curves], self._groups.column
        columns = [name for curve in curves for name in curve.predictors.columns]
        usable = new_data.has_columns(sample, columns if by is None else [*columns, by])
        if self.regression is not None:
            usable &= new_data.estimable(
                self._problem.predictors, self.regression._free_directions, sample
            )
        return usable

    def _intervals(self, sample: Sample, alpha: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        calibrated = self._calibrated
        if alpha != self.alpha:
            calibrated = self._fit.calibrator.calibrate(alpha, Notices())
        return self._fit.centre(sample), *self._fit.band.nested(sample).bounds(
            self._q(sample, calibrated)
        )

    def _q(self, sample: Sample, calibrated: list[Calibrated]) -> FloatArray:
        return np.array([group.threshold.value for group in calibrated])[self._groups.codes(sample)]

    def _weigh_test_rows(self, sample: Sample) -> Balanced:
        parts, population = (
            [HeldOut(sample, self._models, self._fit.band)],
            self._fit.plan.population,
        )

        def covered(nodes: Nodes, band: Band) -> FloatArray:
            return band.nested(nodes.sample).chance(
                nodes.law, self._q(nodes.sample, self._calibrated)
            )

        def moments(key: str) -> tuple[FloatArray, FloatArray]:
            chances = expectation(parts, key, None)(covered)[:, None]
            return chances, chances

        balanced = weigh_scored(self._problem, score_rows(parts, population), population, moments)
        checks.check_balance(balanced, "the test rows", Notices())
        return balanced
