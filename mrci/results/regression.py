"""The result of `mrci.regress`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mrci.arrays import Data
from mrci.errors import DataWarning, MrciError, counted, one_of, warn
from mrci.intervals.curves import LinearCurve
from mrci.problem import new_data
from mrci.problem.arguments import checked_alpha
from mrci.report import Block, Facts, Summary
from mrci.results import tables
from mrci.results.base import HasWorkingModels
from mrci.results.diagnostics import Diagnostics
from mrci.results.wald import WaldTest, wald_test
from mrci.variance.uncertainty import Inference


class RegressionResult(HasWorkingModels):
    """beta_MR with its standard errors, weights and working models. Made by `mrci.regress`."""

    def __init__(self, inference: Inference) -> None:
        problem, estimate = inference.problem, inference.estimate
        super().__init__(problem, estimate.fits, estimate.sample, inference.notices)
        self._inference, self._estimate = inference, estimate
        self._names = pd.Index(problem.predictors.design.names)
        self._rows = problem.rows_of(estimate.sample)
        self.nobs: int = len(self._rows)
        self.n_complete: int = len(estimate.weights)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The weights, their balance and the working models' fit."""
        return Diagnostics(self._problem, "beta_MR", [("all", self._estimate.weighting)])

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for one that is not estimable."""
        return pd.Series(self._inference.coefficients, self._names, name="estimate", copy=True)

    @property
    def beta_mr(self) -> pd.Series:
        """Another name for `params`."""
        return self.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            np.linalg.norm(self._inference.uncertainty.root, axis=0), self._names, name="std_error"
        )

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from t or the normal distribution, as the limits are."""
        own = 2 * stats.t.sf(self.tvalues.abs(), self._reference)
        return pd.Series(own, self._names, name="p_value")

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom: Satterthwaite's, or with `"linearized"` R's."""
        return pd.Series(self._inference.coefficient_degrees, self._names, name="df", copy=True)

    @property
    def _reference(self) -> np.ndarray:
        return self._inference.reference(self._inference.coefficient_degrees)

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The coefficients' derivative in the log of each row's, or subject's, sampling weight."""
        index = self._problem.units.index[self._sample.ids]
        return pd.DataFrame(self._inference.influence(), index, self._names)

    @property
    def se_method(self) -> str | None:
        """`"sandwich"`, `"linearized"`, `"bootstrap"` or None."""
        return self._inference.method

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """A row of coefficients for each bootstrap replicate that succeeded; else None."""
        replicates = self._inference.uncertainty.replicates
        return replicates and pd.DataFrame(replicates.coefs, columns=self._names, copy=True)

    @property
    def weights(self) -> pd.Series:
        """The complete cases' weights, which sum to 1."""
        return self.diagnostics.weights

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        root = self._inference.uncertainty.root
        return pd.DataFrame(root.T @ root, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits: the lower in column 0 and the upper in column 1, as in statsmodels."""
        margin = stats.t.ppf(1 - checked_alpha(alpha) / 2, self._reference) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per `term`: `estimate`, `std_error`, `statistic`, `p_value` and the limits."""
        limits = self.conf_int(alpha).set_axis(["conf_low", "conf_high"], axis=1)
        frame = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, limits], axis=1)
        return frame.rename_axis("term").reset_index()

    def wald_test(self, hypothesis: Any) -> WaldTest:
        """Test a linear hypothesis.

        It is text such as `"treat = 0"` or `"age = 0, wtkg = 2 * cd40"`; a name, or a list of
        them, for "these are zero" (a factor's name stands for all its levels); a matrix R for
        R beta = 0; or a pair (R, q).
        """
        return wald_test(hypothesis, self._inference)

    def predict(self, newdata: Data | None = None) -> pd.Series:
        """The fitted mean or quantile for each row, on the scale of the formula's left side.

        Without `newdata`, for the rows of the fit. A row with a gap in a predictor gets NaN.
        """
        sample = self._rows if newdata is None else new_data.as_sample(newdata)
        predictors = self._problem.predictors
        usable = new_data.has_columns(sample, predictors.columns)
        usable &= new_data.estimable(predictors, self._free_directions, sample)
        curve = LinearCurve(predictors, self._estimate.fit.coef, self._estimate.loss)
        fitted = np.where(usable, curve(sample), np.nan)
        if (impossible := curve.loss.impossible(fitted)).any():
            warn(
                f"The fitted mean is outside the family's range in "
                f"{counted(impossible.sum(), 'row')} (such as {fitted[impossible][0]:g}). This "
                "link does not extrapolate that far.",
                DataWarning,
            )
        return pd.Series(fitted, sample.table.index, name="fit")

    @property
    def _free_directions(self) -> np.ndarray:
        return self._estimate.rows.free_directions

    def summary(self) -> Summary:
        problem, inference = self._problem, self._inference
        facts = [
            ("Formula", problem.formula),
            ("Loss", self._estimate.loss.label),
            *tables.estimand(problem),
            *tables.count_facts(problem, self._sample),
            ("Standard errors", inference.uncertainty.description),
            *tables.precision_facts(inference),
            *tables.design_facts(problem),
            *tables.closing_facts(problem),
        ]
        blocks: list[Block] = [
            Facts(facts),
            tables.coefficient_grid(self.tidy(), "Coefficients (beta_MR)", self._reference),
        ]
        if problem.plan.adjusts:
            blocks += [
                *tables.selection_grid(self.diagnostics),
                *tables.model_grid(self.diagnostics),
                tables.weight_grid({"beta_MR": self.diagnostics}),
            ]
        title = "Regression on the complete cases" if problem.plan.losing else "Regression"
        title = "Multiply robust regression" if self._estimate.weighting.corrects else title
        return Summary(title, blocks + tables.remarks(self._notices))

    def plot(
        self, kind: str = "coefficients", *, selection: str | None = None, ax: Any = None
    ) -> Any:
        """Draw a plot and return its axes.

        `kind` is `"coefficients"`; or `"weights"`, `"balance"`, `"overlap"` or `"retention"`, of
        every selection or of the one that `selection` names.
        """
        kinds = {"coefficients": self._plot_coefficients, **self.diagnostics._plots(selection)}
        if selection is not None and kind == "coefficients":
            raise MrciError("selection= is for plots of the weights. Leave it out of this one.")
        if kind in ("scores", "intervals"):
            raise MrciError(f'plot("{kind}") needs intervals. Fit them with mrci.conformal.')
        one_of("kind", kind, kinds)
        return kinds[kind](ax)

    def _plot_coefficients(self, ax: Any) -> Any:
        from mrci.report import plots

        frame = self.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=self.params)
        xlabel = "Estimate" + " from the training rows" * (self.nobs < len(self._problem.rows))
        return plots.coefficients(frame, xlabel=xlabel, ax=ax)

    def _table_without_waiting(self) -> pd.DataFrame:
        """`tidy()`, without the standard errors if they would start a deferred bootstrap."""
        return (
            self.params.rename_axis("term").reset_index()
            if self._inference.is_waiting
            else self.tidy()
        )
