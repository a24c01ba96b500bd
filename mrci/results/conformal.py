"""The result of `mrci.conformal`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from mrci.answers.predictions import back_transformed
from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.errors import MrciError, one_of
from mrci.inputs import new_data
from mrci.inputs.arguments import checked_alpha
from mrci.intervals.calibration import Calibrated
from mrci.intervals.fitting import ConformalFit
from mrci.intervals.held_out import HeldOut
from mrci.intervals.imputed_scores import Scored
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.report import Summary
from mrci.results.base import HasWorkingModels
from mrci.results.conformal_summary import cell_of, conformal_summary
from mrci.results.diagnostics import Diagnostics
from mrci.results.intervals import GivesIntervals, labelled
from mrci.results.plotting import drawn, weight_plots
from mrci.results.regression import RegressionResult
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch


class ConformalResult(GivesIntervals, HasWorkingModels):
    """Prediction intervals and their calibration. Made by `mrci.conformal`."""

    def __init__(
        self, problem: Problem, fit: ConformalFit, calibrated: list[Calibrated], notices: Notices
    ) -> None:
        held_out, settings = fit.calibrator.held_out, fit.settings
        super().__init__(problem, held_out.fits, held_out.training, notices)
        self._fit, self._calibrated, self._groups = fit, calibrated, fit.calibrator.groups
        self._side, self._bounds, self.alpha = settings.side, settings.bounds, settings.alpha
        self._training = RegressionResult(fit.inference) if fit.inference else None
        self.nobs: int = len(problem.rows)
        self.n_complete: int = problem.count_kept(problem.sample)
        self.regression = self._training if settings.predictor is None else None

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The calibration weights, their balance and the working models' fit."""
        weightings = [(each.label, each.weighting) for each in self._calibrated if each.weighting]
        return Diagnostics(self._problem, "q_MR", weightings, self._groups.column)

    @property
    def q_mr(self) -> Any:
        """The calibrated quantile of the score: a float, or a Series by arm, visit or group."""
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
        """95% limits for the score's true quantile: a pair, or likewise a DataFrame."""
        lower = self._by_group("lower", lambda group: group.threshold.lower)
        upper = self._by_group("upper", lambda group: group.threshold.upper)
        return (lower, upper) if isinstance(lower, float) else pd.concat([lower, upper], axis=1)

    def _by_group(self, name: str, figure: Callable[[Calibrated], float]) -> Any:
        values = [float(figure(group)) for group in self._calibrated]
        cells = [cell_of(group, self._groups.column) for group in self._calibrated]
        if not cells[0]:
            return values[0]
        return pd.Series(
            values, labelled([tuple(c.values()) for c in cells], list(cells[0])), name=name
        )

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
        units, groups = self._problem.units, self._calibrated
        rows = np.concatenate([units.row_at[group.branch.visit, group.ids] for group in groups])
        scores, order = np.concatenate([group.scores for group in groups]), np.argsort(rows)
        return pd.Series(scores[order], units.rows.index[rows[order]], name="score")

    @property
    def calibration_mask(self) -> pd.Series:
        """True for the rows that calibrated, which with `folds=` is all of them."""
        units = self._problem.units
        return pd.Series(
            self._fit.calibration_mask[units.of_row], units.rows.index, name="calibration"
        )

    def summary(self, *, alpha: float | None = None, digits: int | None = None) -> Summary:
        """The tables, with `digits` decimal places. Another `alpha` calibrates again."""
        if alpha is not None and (alpha := checked_alpha(alpha)) != self.alpha:
            fit = replace(self._fit, settings=replace(self._fit.settings, alpha=alpha))
            notices = self._notices.copy()
            calibrated = fit.calibrator.calibrate(alpha, notices)
            return ConformalResult(self._problem, fit, calibrated, notices).summary(digits=digits)
        return conformal_summary(
            self._fit, self._calibrated, self.diagnostics, self._training, self._notices, digits
        )

    def plot(
        self,
        kind: str = "scores",
        *,
        x: str | None = None,
        rows: Literal["all", "missing"] | None = None,
        back_transform: bool | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw a plot and return its axes.

        `kind` is `"scores"`; `"intervals"`, against the column `x`, for `"all"` `rows` or those
        whose response is `"missing"`; or any of `RegressionResult.plot`'s, with its `options`. The
        weights are then those of the calibration.
        """
        kinds = {
            "scores": self._plot_scores,
            "intervals": self._plot_intervals,
            "coefficients": self.regression._plot_coefficients if self.regression else _no_terms,
            **weight_plots(self.diagnostics),
        }
        one_of("kind", kind, kinds)
        if self.scores.empty and kind not in ("intervals", "coefficients"):
            raise MrciError(
                "No calibration row is complete, so there is nothing to plot. Pass folds=."
            )
        return drawn(kinds, kind, ax, x=x, rows=rows, back_transform=back_transform, **options)

    def _plot_scores(self, ax: Any) -> Any:
        from mrci.report import plots

        column = self._groups.column
        groups = {
            ", ".join(f"{k} = {v}" for k, v in cell_of(group, column).items()): (
                group.scores,
                group.weights,
                group.threshold.value,
            )
            for group in self._calibrated
            if len(group.scores)
        }
        return plots.scores(groups, level=1 - self.alpha, ax=ax)

    def _plot_intervals(
        self, ax: Any, x: str | None = None, rows: str = "all", back_transform: bool = False
    ) -> Any:
        from mrci.report import plots

        one_of("rows", rows, ["all", "missing"])
        problem, response = self._problem, self._problem.response
        frame = self.predict().reset_index(drop=True).assign(y=problem.rows.column(RESPONSE))
        frame = back_transformed(frame, response) if back_transform else frame
        along = frame["fit"].rename("Fitted value")
        if x is not None:
            problem.rows.table.require([x], "The plot, which knows only the fit's columns,")
            along = problem.rows.table.frame([x])[x].reset_index(drop=True)
        label, y = response.columns[0] if back_transform else response.name, frame["y"]
        if rows == "missing":
            if y.notna().all():
                absent = ", or give each missed visit a row" * bool(problem.layout.schedule)
                raise MrciError(f'"{response.name}" is missing in no row. Leave out rows={absent}.')
            along, frame, y, label = (
                along[y.isna()],
                frame[y.isna()],
                None,
                f"{label}, where missing",
            )
        return plots.intervals(along, frame, y, xlabel=str(along.name), ylabel=label, ax=ax)

    def _predictable(self, sample: Sample) -> BoolArray:
        curves, by = [self._fit.centre, *self._fit.band.curves], self._groups.column
        columns = [name for curve in curves for name in curve.predictors.columns]
        usable = new_data.has_columns(sample, columns if by is None else [*columns, by])
        if self.regression is not None:
            usable &= new_data.estimable(
                self._problem.predictors, self.regression._free_directions, sample
            )
        return usable

    def _intervals(
        self, sample: Sample, branches: IntArray, alpha: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        calibrated = self._calibrated
        if alpha != self.alpha:
            calibrated = self._fit.calibrator.calibrate(alpha, Notices())
        q = self._q(sample, branches, calibrated)
        return self._fit.centre(sample), *self._fit.band.nested(sample).bounds(q)

    def _q(
        self, sample: Sample, branches: IntArray | int, calibrated: list[Calibrated]
    ) -> FloatArray:
        values = np.reshape(
            [group.threshold.value for group in calibrated], (-1, len(self._groups.labels))
        )
        return values[branches, self._groups.codes(sample.table)]

    def _as_held_out(self, sample: Sample) -> HeldOut:
        return self._fit.calibrator.held_out.on(sample, self._fit.band)

    def _test_moments(self, held_out: HeldOut, branch: Branch) -> list[dict[Subset, list[Moments]]]:
        plan, rows = self._problem.plan, Scored(held_out, branch, np.zeros(0), np.zeros(0, bool))
        q = self._q(held_out.sample, plan.branches.index(branch), self._calibrated)
        return [
            {
                kept: [rows.moment(key, outcome, kept, 1 - self.alpha - chance(q))]
                for kept, chance in held_out.chances(outcome, branch).items()
            }
            for key, outcome in plan.outcome.items()
        ]


def _no_terms(ax: Any, **options: Any) -> Any:
    raise MrciError('A predictor has no coefficients to plot. Try plot("intervals").')
