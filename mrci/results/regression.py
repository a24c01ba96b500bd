"""The result of `mrci.regress`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrci.arrays import FloatArray
from mrci.errors import DataWarning, MrciError, counted, one_of, warn
from mrci.formula import read_table
from mrci.intervals.curves import LinearCurve
from mrci.problem import new_data
from mrci.problem.arguments import checked_alpha
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.report import Block, Facts, Summary
from mrci.results import tables
from mrci.results.base import HasWorkingModels
from mrci.results.diagnostics import Diagnostics
from mrci.results.wald import WaldTest, wald_test
from mrci.selection.weighting import Weighting
from mrci.variance import uncertainty


class RegressionResult(HasWorkingModels):
    """beta_MR with its standard errors, weights and working models. Made by `mrci.regress`."""

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        weighting: Weighting,
        notices: Notices,
        defer_bootstrap: bool = False,
    ) -> None:
        super().__init__(problem, estimate.models, estimate.sample, notices)
        self._estimate = estimate
        self._names = pd.Index(problem.predictors.design.names)
        self._method = uncertainty.choose_method(problem, estimate, notices)
        self._deferred = defer_bootstrap and self._method == "bootstrap"
        self.nobs: int = len(estimate.sample)
        self.n_complete: int = len(estimate.weights)
        self.diagnostics = Diagnostics(problem, "beta_MR", {"all": weighting})
        self._measured: uncertainty.Uncertainty | None = None
        if not self._deferred:
            self._uncertainty()

    def _uncertainty(self) -> uncertainty.Uncertainty:
        if self._measured is None:
            self._measured = uncertainty.measure(
                self._problem, self._estimate, self._method, self._notices
            )
        return self._measured

    @cached_property
    def _coefficients(self) -> FloatArray:
        coef = self._problem.predictors.basis.to_coefficients @ self._estimate.fit.coef
        return np.where(uncertainty.not_estimable(self._problem, self._estimate), np.nan, coef)

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for one that is not estimable."""
        return pd.Series(self._coefficients, self._names, name="estimate", copy=True)

    @property
    def beta_mr(self) -> pd.Series:
        """Another name for `params`."""
        return self.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            np.linalg.norm(self._uncertainty().root, axis=0), self._names, name="std_error"
        )

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return (2 * special.ndtr(-self.tvalues.abs())).rename("p_value")

    @property
    def se_method(self) -> str | None:
        """`"sandwich"`, `"bootstrap"` or None."""
        return self._method

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """A row of coefficients for each bootstrap replicate that succeeded; else None."""
        replicates = self._uncertainty().replicates
        return replicates and pd.DataFrame(replicates.coefs, columns=self._names, copy=True)

    @property
    def weights(self) -> pd.Series:
        """The complete cases' weights, which sum to 1."""
        return self.diagnostics.weights

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        root = self._uncertainty().root
        return pd.DataFrame(root.T @ root, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits: the lower in column 0 and the upper in column 1, as in statsmodels."""
        margin = special.ndtri(1 - checked_alpha(alpha) / 2) * self.bse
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
        return wald_test(
            hypothesis, list(self._names), self._coefficients, self._uncertainty().root
        )

    def predict(self, newdata: Any = None) -> pd.Series:
        """The fitted mean or quantile for each row, on the scale of the formula's left side.

        Without `newdata`, for the rows of the fit. A row with a gap in a predictor gets NaN.
        """
        sample = (
            self._sample if newdata is None else new_data.as_sample(read_table(newdata, "newdata"))
        )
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
    def _free_directions(self) -> FloatArray:
        return self._sample.free_directions(self._problem.predictors)

    def summary(self) -> Summary:
        problem = self._problem
        facts = [
            ("Formula", problem.formula),
            ("Loss", self._estimate.loss.label),
            ("Rows", tables.count_of_rows(self._sample.complete)),
            ("Standard errors", self._uncertainty().description),
            *tables.closing_facts(problem),
        ]
        blocks: list[Block] = [
            Facts(facts),
            tables.coefficient_grid(self.tidy(), "Coefficients (beta_MR)"),
        ]
        if problem.adjusts:
            blocks += [
                *tables.model_grid(self.diagnostics),
                tables.weight_grid({"beta_MR": self.diagnostics}),
            ]
        title = (
            "Multiply robust regression" if problem.adjusts else "Regression on the complete cases"
        )
        return Summary(title, blocks + tables.remarks(self._notices))

    def plot(self, kind: str = "coefficients", *, ax: Any = None) -> Any:
        """Draw `"coefficients"`, `"weights"`, `"balance"` or `"overlap"`, and return the axes."""
        kinds = {"coefficients": self._plot_coefficients, **self.diagnostics._plots()}
        if kind in ("scores", "intervals"):
            raise MrciError(f'plot("{kind}") needs intervals. Fit them with mrci.conformal.')
        one_of("kind", kind, kinds)
        return kinds[kind](ax)

    def _plot_coefficients(self, ax: Any) -> Any:
        from mrci.report import plots

        frame = self.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=self.params)
        xlabel = "Estimate" + " from the training rows" * (self.nobs < len(self._problem.sample))
        return plots.coefficients(frame, xlabel=xlabel, ax=ax)

    def _table_without_waiting(self) -> pd.DataFrame:
        """`tidy()`, without the standard errors if they would start a deferred bootstrap."""
        return self.params.rename_axis("term").reset_index() if self._deferred else self.tidy()
