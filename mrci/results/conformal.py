"""The result of `mrci.conformal`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mrci.answers.predictions import back_transformed
from mrci.arrays import BoolArray, Data, FloatArray, IntArray
from mrci.errors import MrciError, one_of
from mrci.formula import Table
from mrci.inputs.arguments import checked_alpha
from mrci.inputs.units import Units
from mrci.intervals import evaluation
from mrci.intervals.answering import Answering, forget_trials
from mrci.intervals.calibration import Calibrated
from mrci.intervals.fitting import ConformalFit
from mrci.intervals.gap_marks import gaps_in, mark_of, marks_in
from mrci.intervals.held_out import HeldOut
from mrci.intervals.imputed_scores import Scored
from mrci.intervals.scores import Band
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

# What `remove_data` keeps, once it is worked out.
_KEPT = (
    *("alpha", "nobs", "n_complete", "formula", "seed", "beta_mr", "_notices", "_last_summary"),
    *("_answering", "_calibrated", "_groups", "_side", "_bounds", "_layout", "_rounding"),
    *("_classes", "_weights_in_words"),
)
_REMOVED = ("_problem", "_fit", "_fits", "_sample", "_training", "regression")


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
        own = self._training if settings.predictor is None else None
        # Coefficients of filled columns are good for a centre, and for nothing else.
        self.regression = None if fit.calibrator.gaps else own
        self._answering = Answering(fit, calibrated, own._free_directions if own else None)
        self._classes = fit.classes
        self._last_summary: Summary | None = None

    def remove_data(self) -> None:
        """Drop every row, as in statsmodels, to save a small file or one that may be shared.

        The result still predicts at its own `alpha`, and keeps its summary and `q_mr`.
        """
        if self._last_summary:
            return
        self._last_summary = self.summary()
        self._answering.forget_rows()
        forget_trials(self._layout.response)
        self._layout = replace(self._layout, stand_ins={})
        self._calibrated = self._answering.calibrated(self.alpha)
        self.__dict__ = {name: getattr(self, name) for name in _KEPT}

    if not TYPE_CHECKING:  # It would hide every misspelt attribute from the checker.

        def __getattr__(self, name):
            if name in _REMOVED and "_answering" in self.__dict__:
                raise MrciError(
                    "That needs the data, which remove_data() has dropped. The result can still "
                    "predict for new rows. For anything else, keep a copy from before."
                )
            return super().__getattr__(name)

    @cached_property
    def formula(self) -> str:
        """The analysis formula as it was given."""
        return super().formula

    @cached_property
    def seed(self) -> int | None:
        """The `random_state` that repeats the fit; None if nothing in it is random."""
        return super().seed

    def predict_set(self, newdata: Data | None = None, alpha: float | None = None) -> pd.DataFrame:
        """For `score="lac"` or `"aps"`: True where a row's set holds the column's class."""
        raise MrciError(
            'This fit gives intervals, by predict. For sets of classes, fit with score="lac".'
        )

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The calibration weights, their balance and the working models' fit."""
        by = self._groups.column
        weightings = [
            (_key(each, by), each.weighting) for each in self._calibrated if each.weighting
        ]
        by = by or ("gaps" if self._fit.calibrator.gaps else None)
        return Diagnostics(self._problem, "q_MR", weightings, by)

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

    @cached_property
    def beta_mr(self) -> pd.Series | None:
        """The centre's coefficients; None with `predictor=`, or gaps taken `"as_seen"`."""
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
        if self._last_summary and alpha in (None, self.alpha) and digits is None:
            return self._last_summary
        if alpha is not None and (alpha := checked_alpha(alpha)) != self.alpha:
            fit = replace(self._fit, settings=replace(self._fit.settings, alpha=alpha))
            notices = self._notices.copy()
            calibrated = fit.calibrator.calibrate(alpha, notices)
            return type(self)(self._problem, fit, calibrated, notices).summary(digits=digits)
        fit, notices, calibrated = self._fit, self._notices.copy(), self._calibrated
        with_gaps, doubts = ([], []) if fit.calibrator.gaps else self._answering.by_gaps(self.alpha)
        notices.notes += [f"For rows with gaps: {doubt}" for doubt in doubts]
        return conformal_summary(
            fit, calibrated, with_gaps, self.diagnostics, self._training, notices, digits
        )

    def _printed(self, without: Sequence[str] = ()) -> Summary:
        return super()._printed([*without, "Standard errors", "Estimator"])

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
            **self._own_plots(),
            "coefficients": self.regression._plot_coefficients if self.regression else _no_terms,
            **weight_plots(self.diagnostics),
        }
        one_of("kind", kind, kinds)
        if self.scores.empty and kind not in ("intervals", "coefficients"):
            raise MrciError(
                "No calibration row is complete, so there is nothing to plot. Pass folds=."
            )
        return drawn(kinds, kind, ax, x=x, rows=rows, back_transform=back_transform, **options)

    def _own_plots(self) -> dict[str, Callable[..., Any]]:
        return {"intervals": self._plot_intervals}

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
        return self._answering.predictable(sample)

    def _q(self, sample: Sample, branches: IntArray, alpha: float) -> FloatArray:
        return self._answering.q(sample, gaps_in(sample, self._answering.columns), branches, alpha)

    def _intervals(
        self, sample: Sample, branches: IntArray, alpha: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        q, (fit, lower, upper) = self._q(sample, branches, alpha), np.empty((3, len(sample)))
        for at, rows, centre, band in self._answering.parts(sample):
            assert isinstance(band, Band)
            fit[at], (lower[at], upper[at]) = centre(rows), band.nested(rows).bounds(q[at])
        return fit, lower, upper

    def _test_units(self, table: Table, as_seen: bool) -> tuple[Problem, Sample, Units]:
        seen, by_gaps = self._fit.as_seen, self._fit.calibrator.gaps
        if by_gaps and not as_seen:
            raise MrciError(
                'A fit with covariates="as_seen" has no model of the covariates\' gaps to weight '
                "them by. Leave out covariates=."
            )
        steady = self._layout.steady(seen.columns)
        table.require([*self._layout.response.columns, *steady], "evaluate")
        if not (by_gaps or (as_seen and any(table.missing(name).any() for name in steady))):
            return super()._test_units(table, as_seen)
        self._predictable(Sample.of(table))  # For its errors, which say most.
        problem, sample, units = evaluation.on_test_data(seen.problem, table)
        return problem, seen.column_filler(sample).sample, units

    def _as_held_out(self, sample: Sample) -> HeldOut:
        fit, as_seen = self._fit, self._fit.as_seen
        if not any(mark_of(name) in sample.table for name in as_seen.columns):
            return fit.calibrator.held_out.on(sample, fit.band)
        return (as_seen.calibrator or fit.calibrator).held_out.on(sample, as_seen.band)

    def _test_moments(self, held_out: HeldOut, branch: Branch) -> list[dict[Subset, list[Moments]]]:
        plan, sample = held_out.problem.plan, held_out.sample
        rows = Scored(held_out, branch, np.zeros(0), np.zeros(0, bool))
        branches = np.full(len(sample), plan.branches.index(branch))
        gaps = marks_in(sample, self._answering.columns)
        q = self._answering.q(sample, gaps, branches, self.alpha, warns=False)
        return [
            {
                kept: [rows.moment(key, outcome, kept, 1 - self.alpha - chance(q))]
                for kept, chance in held_out.chances(outcome, branch).items()
            }
            for key, outcome in plan.outcome.items()
        ]


def _key(group: Calibrated, by: str | None) -> Any:
    """A group's label in the diagnostics."""
    return group.label if group.gaps is None else ", ".join(map(str, cell_of(group, by).values()))


def _no_terms(ax: Any, **options: Any) -> Any:
    raise MrciError(
        "A predictor has no coefficients to plot, nor has a fit to filled columns. Try "
        'plot("intervals").'
    )
