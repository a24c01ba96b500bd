"""The results of `regress` for a time to an event."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mrci.answers.scales import Ratio
from mrci.answers.shifted_rows import NO_SHIFT_OF_TIMES
from mrci.equations.cox import EVENT, STRATUM, TIME
from mrci.errors import MrciError, counted
from mrci.planning.problem import Problem
from mrci.regression.rows import KeptRows
from mrci.report import Block, Facts, Grid, Summary
from mrci.results import facts
from mrci.results.regression import RegressionResult
from mrci.time_to_event.censoring import CensoringSelection
from mrci.time_to_event.cox_inference import with_influence
from mrci.time_to_event.horizon import Horizon
from mrci.time_to_event.planning import SEEN, of_covariates
from mrci.time_to_event.proportional import proportionality
from mrci.time_to_event.reading import EventFormula
from mrci.variance.inference import Inference
from mrci.variance.sandwich import obstacle_in_advance


def event_facts(problem: Problem, formula: EventFormula, limit: float = np.inf) -> facts.Lines:
    """The rows, the events and which value marks them, and the censored."""
    sample = problem.sample
    time, event = sample.column(TIME), sample.column(EVENT) == 1
    rows, first = f"{len(sample):,}", of_covariates(problem.plan.branches[0])
    complete = sample.has(problem.predictors.columns) & sample.mask(
        first[-1].kept if first else None
    )
    rows += f", of which {complete.sum():,} have every covariate" * (not complete.all())
    by, before = (f" {word} {limit:g}" * bool(limit < np.inf) for word in ("by", "before"))
    censored = f"{np.sum(~event & (time < limit)):,}{before}"
    last = problem.plan.branches[0].path[-1:]
    if len(problem.plan.branches) == 1 and last and isinstance(last[0], CensoringSelection):
        censored += f", weighted for in {len(last[0].starts)} intervals" * (len(last[0].starts) > 1)
    events = f"{np.sum(event & (time <= limit)):,}{by} ({formula.event_name})"
    return [("Rows", rows), ("Events", events), ("Censored", censored)]


def _with_facts(summary: Summary, changes: dict[str, facts.Lines]) -> list[Block]:
    """The summary's blocks, with some of its first lines replaced."""
    first, *others = summary.blocks
    assert isinstance(first, Facts)
    lines = [line for pair in first.pairs for line in changes.get(pair[0], [pair])]
    return [Facts(lines), *others]


class _EventRegression(RegressionResult):
    def sensitivity(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not offered: a censored time is not a missing response."""
        raise MrciError(NO_SHIFT_OF_TIMES)

    assuming = sensitivity


class HorizonResult(_EventRegression):
    """A regression of the restricted mean time, or of the risk, at a horizon."""

    def __init__(self, inference: Inference, formula: EventFormula, horizon: Horizon) -> None:
        super().__init__(inference)
        self._meaning = horizon.meaning(formula.time_name)
        self._counts = event_facts(inference.problem, formula, horizon.limit)

    @property
    def resid(self) -> pd.Series:
        """The response at the horizon less its fitted value; NaN if censored, or with a gap."""
        return (self._rows.column(SEEN) - self.fittedvalues).rename("resid")

    def subgroups(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not offered: cross the arm with the group in the formula."""
        raise MrciError(
            'subgroups() is not offered for Surv(). Fit "Surv(time, event) ~ group * arm". Then '
            'contrasts("arm", by="group") gives the effects, and wald_test("group:arm") tests '
            "whether they differ."
        )

    def proportional_hazards(self) -> NoReturn:
        """Not offered: this fit does not assume them."""
        raise MrciError(
            "Proportional hazards are an assumption of a Cox regression. Fit without horizon=."
        )

    def summary(
        self, *, exponentiate: bool = False, alpha: float = 0.05, digits: int | None = None
    ) -> Summary:
        """The tables. `digits` is the number of decimal places, and `alpha` sets the limits."""
        summary = super().summary(exponentiate=exponentiate, alpha=alpha, digits=digits)
        blocks = _with_facts(summary, {"Rows": [("Response", self._meaning), *self._counts]})
        return Summary("Regression of a time to an event, at a horizon", blocks)


class CoxResult(_EventRegression):
    """A Cox regression. `params` are the logarithms of the hazard ratios."""

    def __init__(self, inference: Inference, formula: EventFormula) -> None:
        super().__init__(inference)
        self._counts = event_facts(inference.problem, formula)
        if formula.strata:
            count = counted(len(np.unique(self._sample.column(STRATUM))), "baseline hazard")
            self._counts.append(("Stratified by", f"{', '.join(formula.strata)} ({count})"))

    def _ratio(self, exponentiate: bool) -> Ratio | None:
        return Ratio("Hazard ratio") if exponentiate else None

    def proportional_hazards(self) -> pd.DataFrame:
        """For each term and for all, a test that its hazard ratio is the same at all times.

        The columns are the chi-squared `statistic`, its `df` and the `p_value`. Only the rows that
        have every covariate take part.
        """
        problem, found = self._problem, self._estimate
        if not problem.plan.law:
            return proportionality(problem, found.rows, found.weights, found.fit.coef)
        rows = KeptRows(problem, self._sample.where(self._sample.has(problem.predictors.columns)))
        weights = rows.sample.weights / rows.sample.weights.sum()
        try:
            coef = found.equation.solve(rows.design, rows.y, weights).coef
        except MrciError as error:
            raise MrciError(
                f"The test uses the {counted(len(weights), 'row')} with every covariate, and those "
                f"cannot be fitted alone. {error} Test a formula without the gappiest columns."
            ) from None
        return proportionality(problem, rows, weights, coef)

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The coefficients' derivative in the log of each row's sampling weight: R's dfbeta."""
        problem, found = self._problem, self._estimate
        if obstacle := obstacle_in_advance(problem, found.sample):
            raise MrciError(
                f"The influence is not available here: {obstacle}. Read bootstrap_params instead."
            )
        own = with_influence(problem, found, problem.rules)[1] @ found.parameters.to_reported.T
        own = np.where(self._inference.not_estimable, np.nan, own)
        return pd.DataFrame(own, problem.units.index, self._names)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: the events less those expected. NaN in a row with a gap."""
        found, residuals = self._estimate, np.full(self.nobs, np.nan)
        factors = found.equation.at_estimate(found.rows.y, [found.eta], found.weights)
        residuals[found.rows.units] = factors[0][0]
        residuals[~self._sample.has(self._problem.predictors.columns)] = np.nan
        return pd.Series(residuals, self._problem.units.index, name="resid")

    def predict(self, newdata: Any = None, **options: Any) -> pd.Series:
        """Each row's hazard, relative to that of a row with the average of every column."""
        if given := [name for name, value in options.items() if value]:
            raise MrciError(
                f"{given[0]}= is not offered for a Cox fit, which predicts only relative hazards. "
                "For a risk or a mean time with limits, fit with horizon=."
            )
        return super().predict(newdata)

    def means(self, *arguments: Any, **options: Any) -> NoReturn:
        raise MrciError(
            "A Cox fit has only hazard ratios. For mean times or risks and their contrasts, fit "
            'with horizon=. To compare two levels, use t_test("a - b = 0", exponentiate=True).'
        )

    contrasts = means

    def subgroups(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not offered: cross the arm with the group in the formula."""
        raise MrciError(
            "subgroups() is not offered for Surv(). For a hazard ratio in each group, fit "
            '"Surv(time, event) ~ group + group:arm" with the group as a factor. To test whether '
            'they differ, fit "~ group * arm" and use wald_test("group:arm").'
        )

    def summary(
        self, *, exponentiate: bool = True, alpha: float = 0.05, digits: int | None = None
    ) -> Summary:
        """The tables: of hazard ratios, or with `exponentiate=False` of their logarithms."""
        summary = super().summary(exponentiate=exponentiate, alpha=alpha, digits=digits)
        changes = {"Rows": self._counts}
        if arms := self._problem.layout.arms:
            others = [name for name in self._problem.predictors.columns if name != arms.column]
            kind = f"hazard ratio of {arms.column} given {', '.join(others)}"
            kind = kind if others else f"marginal hazard ratio of {arms.column}"
            changes["Estimand"] = [("Estimand", f"{kind}, over {facts.population(self._problem)}")]
        first, table, *blocks = _with_facts(summary, changes)
        assert isinstance(table, Grid)
        title = "Hazard ratios" if exponentiate else "Log hazard ratios"
        blocks = blocks[exponentiate:]  # A remark on the intercept.
        return Summary("Cox regression", [first, replace(table, title=title), *blocks])
