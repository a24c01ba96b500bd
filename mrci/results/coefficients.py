"""What a regression reports of its coefficients: tables, tests, predictions and plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from mrci.answers.assuming import Assumed
from mrci.answers.estimated import Estimated
from mrci.answers.level_chances import level_indicators, predicted_chances
from mrci.answers.predictions import back_transformed, confidence_limits
from mrci.answers.scales import Ratio, ratio_of_coefficients
from mrci.arrays import Data
from mrci.errors import DataWarning, MrciError, counted, one_of, warn
from mrci.formula.syntax.hypotheses import coefficients_named
from mrci.inputs import new_data
from mrci.inputs.arguments import checked_alpha
from mrci.models.sample import RESPONSE
from mrci.report import Block, Facts, Grid, Notation, Remarks, Summary
from mrci.results import facts, tables
from mrci.results.base import HasWorkingModels, departures
from mrci.results.diagnostics import Diagnostics
from mrci.results.estimates import Estimates, tidy_frame
from mrci.results.hypotheses import TTest, WaldTest, at_every_level, wald_test
from mrci.results.plotting import drawn, weight_plots
from mrci.results.proportional_odds import proportional_odds_test
from mrci.variance.inference import Inference
from mrci.variance.sandwich import influence_of


class Coefficients(HasWorkingModels):
    """beta_MR with its standard errors, tests, predictions, weights and working models."""

    def __init__(self, inference: Inference) -> None:
        problem, estimate = inference.problem, inference.estimate
        super().__init__(problem, estimate.fits, estimate.sample, inference.notices)
        self._inference, self._estimate = inference, estimate
        self._names = pd.Index(estimate.parameters.names)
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
        """Each coefficient over its standard error; NaN for one that is exactly 0."""
        found = self._without_rounding()
        return pd.Series(found.values, self._names, name="statistic") / found.errors

    def _without_rounding(self) -> Estimated:
        found = Estimated.coefficients(self._inference)
        return found.without_rounding(found.rounding(self._inference))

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
        if isinstance(self._inference, Assumed):
            raise MrciError("A result of assuming() has no influence. Read that of the first fit.")
        index = self._problem.units.index[self._sample.ids]
        own = influence_of(self._problem, self._estimate, self._problem.rules)
        own = own @ self._estimate.parameters.to_reported.T
        return pd.DataFrame(
            np.where(self._inference.not_estimable, np.nan, own), index, self._names
        )

    @property
    def se_method(self) -> str | None:
        """`"sandwich"`, `"linearized"`, `"bootstrap"` or None."""
        return self._inference.method

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """A row of coefficients for each bootstrap replicate that succeeded; else None."""
        replicates = self._inference.uncertainty.replicates
        return (
            None if replicates is None else pd.DataFrame(replicates, None, self._names, copy=True)
        )

    @property
    def weights(self) -> pd.Series:
        """The complete cases' weights, which sum to 1.

        With scattered gaps they are those of the rows with a response. In a small selection the
        outcome models' part is added rather than balanced, so a fit with these weights does not
        reproduce the estimate exactly.
        """
        return self.diagnostics.weights

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        root = self._inference.uncertainty.root
        return pd.DataFrame(root.T @ root, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits: the lower in column 0 and the upper in column 1, as in statsmodels."""
        margin = stats.t.ppf(1 - checked_alpha(alpha) / 2, self._reference) * self.bse
        low, high = self._estimate.limits(self._inference.coefficients, margin.to_numpy())
        return pd.DataFrame({0: low, 1: high}, self._names)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row per `term`: `estimate`, `std_error`, `statistic`, `p_value` and the limits.

        With `exponentiate`, the estimates and limits are odds ratios, rate ratios or the like.
        The standard errors stay on the logarithmic scale. Thresholds and `alpha` are not ratios,
        so they are then left out.
        """
        return self._estimates(checked_alpha(alpha), exponentiate).frame

    def _estimates(
        self, alpha: float = 0.05, exponentiate: bool = False, waits: bool = True
    ) -> Estimates:
        """Without `waits`, there are no standard errors if they would start a bootstrap."""
        values, ratio = self._inference.coefficients, self._ratio(exponentiate)
        errors = degrees = np.full(len(values), np.nan)
        if waits or not self._inference.is_waiting:
            found, degrees = self._without_rounding(), self._reference
            values, errors = found.values, found.errors
        frame = tidy_frame(self._names, values.copy(), errors, degrees, alpha, ratio)
        if not ratio:
            margins = stats.t.ppf(1 - alpha / 2, degrees) * errors
            frame["conf_low"], frame["conf_high"] = self._estimate.limits(values, margins)
        estimates = Estimates(frame, degrees, alpha, ratio)
        return estimates.rows(slice(self._n_coefficients)) if ratio else estimates

    @property
    def _n_coefficients(self) -> int:
        return len(self._names) - len(self._estimate.equation.auxiliary)

    def _coefficient_grids(
        self,
        title: str,
        alpha: float = 0.05,
        exponentiate: bool = False,
        digits: int | None = None,
        waits: bool = True,
    ) -> list[Grid]:
        """The terms' table; and one of any thresholds or the like, for which 0 is no hypothesis."""
        n, equation, grids = self._n_coefficients, self._estimate.equation, []
        if n:
            terms = self._estimates(alpha, exponentiate, waits).rows(slice(n))
            grids.append(terms.grid(title, digits))
        if equation.auxiliary:
            others = self._estimates(alpha, False, waits).rows(slice(n, None))
            others = replace(others, has_tests=False, labels=[("Parameter", equation.auxiliary)])
            grids.append(others.grid(equation.auxiliary_title, digits))
        return grids

    def _ratio(self, exponentiate: bool) -> Ratio | None:
        equation, response = self._estimate.equation, self._problem.response
        return ratio_of_coefficients(equation, response) if exponentiate else None

    def t_test(self, hypothesis: Any, *, alpha: float = 0.05, exponentiate: bool = False) -> TTest:
        """Estimate and test each part of a hypothesis, such as `"a - b = 0"`, by itself.

        It is written as for `wald_test`. With `exponentiate`, each is tested against a ratio of 1.
        """
        return TTest(hypothesis, self._inference, checked_alpha(alpha), self._ratio(exponentiate))

    def wald_test(self, hypothesis: Any) -> WaldTest:
        """Test a linear hypothesis.

        It is text such as `"treat = 0"` or `"age = 0, wtkg = 2 * cd40"`; a name, or a list of
        them, for "these are zero" (a factor's name stands for all its levels); a matrix R for
        R beta = 0; or a pair (R, q). In a multinomial fit, a term's name stands for its
        coefficients at every level of the response.
        """
        return wald_test(hypothesis, self._inference)

    def proportional_odds(self, terms: str | Sequence[str] | None = None) -> WaldTest:
        """Test that an ordinal fit's `terms`, by default all, act alike at every threshold."""
        return proportional_odds_test(self._inference, terms)

    @property
    def fittedvalues(self) -> Any:
        """`predict()` for the rows of the fit."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The left side less its fitted value; NaN in a row with a gap.

        For a response with levels, a frame of each level's indicator less its probability.
        """
        y, equation = self._rows.column(RESPONSE), self._estimate.equation
        if equation.levels:
            return level_indicators(equation, y).T - self.fittedvalues
        return (y - self.fittedvalues).rename("resid")

    def predict(
        self,
        newdata: Data | None = None,
        *,
        interval: Literal["confidence"] | None = None,
        alpha: float | None = None,
        back_transform: bool = False,
    ) -> Any:
        """The fitted mean or quantile for each row, on the scale of the formula's left side.

        Without `newdata`, for the rows of the fit. A row with a gap in a predictor gets NaN.
        `interval="confidence"` gives a frame of `fit`, `lower` and `upper`: limits for that mean,
        at 95% unless `alpha` is given. `back_transform` undoes a left side such as `log(y)`, after
        which the fit is no longer a mean.

        An ordinal or a multinomial fit gives a frame of probabilities, a column for each level.
        """
        if interval == "prediction":
            raise MrciError("Intervals for new responses come from mrci.conformal(...).predict().")
        one_of("interval", interval, [None, "confidence"])
        if alpha is not None and interval is None:
            raise MrciError('alpha= sets the limits of interval="confidence". Pass that too.')
        sample = self._rows if newdata is None else new_data.as_sample(newdata)
        predictors, equation = self._problem.predictors, self._estimate.equation
        if equation.levels:
            if interval or back_transform:
                raise MrciError(
                    f"This fit predicts a probability for each level, and takes no "
                    f"{'interval' if interval else 'back_transform'}=. Leave it out. For limits, "
                    "give a row's values to means(at={...})."
                )
            return predicted_chances(self._inference, sample)
        usable = new_data.has_columns(sample, predictors.columns)
        usable &= new_data.estimable(predictors, self._free_directions, sample)
        eta = equation.etas(sample.linear(predictors), self._estimate.fit.coef)[0]
        eta = np.where(usable, eta, np.nan)
        fitted, family = equation.fitted(eta), equation.fitted_family
        if family and (impossible := family.impossible(fitted)).any():
            warn(
                f"The fitted mean is outside the family's range in "
                f"{counted(impossible.sum(), 'row')} (such as {fitted[impossible][0]:g}). This "
                "link does not extrapolate that far.",
                DataWarning,
            )
        frame = pd.DataFrame({"fit": fitted}, sample.table.index)
        if interval:
            alpha = checked_alpha(0.05 if alpha is None else alpha)
            frame["lower"], frame["upper"] = confidence_limits(self._inference, sample, eta, alpha)
        frame = back_transformed(frame, self._problem.response) if back_transform else frame
        return frame if interval else frame["fit"]

    @property
    def _free_directions(self) -> np.ndarray:
        return self._estimate.rows.unpredictable(self._estimate.fit)

    def summary(
        self, *, exponentiate: bool = False, alpha: float = 0.05, digits: int | None = None
    ) -> Summary:
        """The tables. `digits` is the number of decimal places, and `alpha` sets the limits."""
        problem, inference = self._problem, self._inference
        alpha, _ = checked_alpha(alpha), self._ratio(exponentiate)  # Before any bootstrap.
        estimates = self._estimates(alpha)
        lines = [
            ("Formula", problem.formula),
            ("Model", self._estimate.equation.label),
            *facts.estimand(problem),
            *departures(inference),
            *facts.counts(problem, self._sample),
            *facts.design(problem),
            *facts.precision(inference, estimates.degrees),
            *facts.design_effects(inference),
            *facts.closing(problem),
        ]
        symbol = " (beta_MR)" * (self._estimate.weighting.corrects and not exponentiate)
        heading = "Exponentiated coefficients" if exponentiate else "Coefficients"
        grids = self._coefficient_grids(Notation(heading + symbol), alpha, exponentiate, digits)
        blocks: list[Block] = [Facts(lines), *grids]
        if exponentiate:
            blocks[2:2] = self._remarks_on_ratios()
        if problem.plan.adjusts:
            blocks += [
                *tables.correction_grid(inference, digits),
                *tables.selection_grid(self.diagnostics),
                *tables.model_grid(self.diagnostics),
                tables.weight_grid({"beta_MR": self.diagnostics}),
            ]
        title = "Regression on the complete cases" if problem.plan.losing else "Regression"
        title = "Multiply robust regression" if self._estimate.weighting.corrects else title
        return Summary(title, blocks + tables.remarks(self._notices))

    def _remarks_on_ratios(self) -> list[Remarks]:
        design, equation = self._problem.predictors.design, self._estimate.equation
        if not design.has_intercept:
            return []
        own = equation.coefficients_of(design.names[0])
        if own != [design.names[0]]:
            return [Remarks(["Each intercept's row is the baseline odds, and not a ratio."])]
        if equation.levels:  # Thresholds take the intercept's place.
            return []
        return [Remarks(["The intercept's row is the baseline level, and not a ratio."])]

    def plot(
        self,
        kind: str = "coefficients",
        *,
        terms: str | Sequence[str] | None = None,
        exponentiate: bool | None = None,
        alpha: float | None = None,
        digits: int | None = None,
        selection: str | None = None,
        moments: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a plot and return its axes.

        `"coefficients"` shows the `terms`, by default all but the intercept, and takes
        `exponentiate`, `alpha` and `digits`. `"weights"`, `"balance"`, `"overlap"` and
        `"retention"` are of every selection, or of the one that `selection` names. `"balance"`
        shows the covariates, and with `moments` also the working models' predictions.
        """
        if kind in ("scores", "intervals"):
            raise MrciError(f'plot("{kind}") needs intervals. Fit them with mrci.conformal.')
        kinds = {"coefficients": self._plot_coefficients, **weight_plots(self.diagnostics)}
        options = {"terms": terms, "exponentiate": exponentiate, "alpha": alpha, "digits": digits}
        return drawn(kinds, kind, ax, selection=selection, moments=moments, **options)

    def _plot_coefficients(
        self,
        ax: Any,
        terms: str | Sequence[str] | None = None,
        exponentiate: bool = False,
        alpha: float = 0.05,
        digits: int | None = None,
    ) -> Any:
        predictors, estimates = (
            self._problem.predictors,
            self._estimates(checked_alpha(alpha), exponentiate),
        )
        shown, of_column = list(estimates.frame["term"]), self._estimate.equation.coefficients_of
        if not shown:
            raise MrciError("This fit has no term, and so no ratio. Leave out exponentiate=.")
        names = [name for each in predictors.feature_names for name in of_column(each)] or shown
        if terms is not None:
            names = coefficients_named(at_every_level(terms, self._inference), shown)
        frame = estimates.frame.iloc[[shown.index(name) for name in names]]
        xlabel = estimates.heading + " from the training rows" * (
            self.nobs < len(self._problem.rows)
        )
        return replace(estimates, frame=frame).forest(xlabel, digits, ax)
