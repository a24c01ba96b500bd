"""Means and contrasts as questions: each is put to a fit, and again under any shift."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.cells import CellCounts
from mrci.answers.contrasts import Pairs, on_scale
from mrci.answers.estimated import Estimated, estimated, without_lone_errors
from mrci.answers.grid import Cell, MeansGrid, branch_labels
from mrci.answers.means import AdjustedMeans
from mrci.answers.multiplicity import Testing
from mrci.answers.scales import Ratio, fitted_noun, link_name, ratio_of_logs
from mrci.arrays import FloatArray
from mrci.core.glm import mean_slope
from mrci.errors import MrciError, MrciWarning, NotEstimableWarning, quoted
from mrci.formula import quote
from mrci.report import Grid, Notation
from mrci.results.base import inherited_notices
from mrci.results.estimates import Estimates, percent
from mrci.variance.inference import Inference

_FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
Figures = FloatArray  # (6, rows): a row for each of those.
_ADJUSTED = {
    "holm": "The p-values are Holm's, and the limits Bonferroni's,",
    "bonferroni": "The p-values and limits are Bonferroni's,",
    "maxt": "The p-values and simultaneous limits are from the law of the largest statistic,",
}
_ONE_SIDED = "The tests and the"
# The first words of the notes that must go wherever the limits or the p-values go.
NOTES_ON_TESTS = (*_ADJUSTED.values(), _ONE_SIDED)


@dataclass(frozen=True)
class TestedEstimates(Estimates):
    """With headings that say if the tests are one-sided or adjusted."""

    testing: Testing | None = None

    def grid(self, title: str, digits: int | None = None) -> Grid:
        grid, testing = super().grid(title, digits), self.testing
        if testing is None or testing == Testing(self.alpha):
            return grid
        letter = "t" if np.isfinite(self.degrees).any() else "z"
        p = {"less": f"P<{letter}", "greater": f"P>{letter}"}.get(testing.alternative, "P")
        renamed = {
            f"P>|{letter}|": Notation(p + " (adjusted)" * bool(testing.adjust)),
            percent(self.alpha / 2): "Lower",
            percent(1 - self.alpha / 2): "Upper",
        }
        labels, figures = grid.header[: grid.text_columns], grid.header[grid.text_columns :]
        return replace(grid, header=[*labels, *(renamed.get(each, each) for each in figures)])


class Question(ABC):
    """Each method takes the means of the grid's cells, whether the fit's own or shifted ones."""

    has_tests: bool
    title: str

    def __init__(self, inference: Inference, grid: MeansGrid, testing: Testing) -> None:
        self.inference, self.grid, self.testing = inference, grid, testing
        self.notices = inherited_notices(inference)
        self._remark_on_grid()
        counts = CellCounts(inference.problem, inference.estimate.sample)
        self.plan = AdjustedMeans.of(inference, grid, counts, self.notices)
        self.means = self.plan.in_cells(estimated(inference, self.plan.statistic, self.notices))
        self._counts = np.array([counts.of(cell) for cell in grid.cells])
        self._rounding = self.means.rounding(inference)
        self.noun = fitted_noun(inference.estimate.equation)
        self.response = grid.response or inference.problem.response.name

    @property
    @abstractmethod
    def labels(self) -> dict[str, list[Any]]:
        """Each row's value in the columns that tell the rows apart."""

    @property
    @abstractmethod
    def counts(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def rows(self, means: Estimated) -> Estimated:
        """The table's rows, on the scale of their standard errors."""

    @abstractmethod
    def figures(self, means: Estimated) -> Figures: ...

    @abstractmethod
    def _shown(self, frame: pd.DataFrame) -> Estimates: ...

    @abstractmethod
    def conclusions(self, means: Estimated, null: float) -> FloatArray:
        """For each row, 1 if it is significantly above `null`, -1 if below, and otherwise 0."""

    @cached_property
    def terms(self) -> list[str]:
        return [named(self.labels, row) or "All" for row in range(len(self.degrees))]

    @cached_property
    def degrees(self) -> FloatArray:
        """Those of the fit itself serve under any shift."""
        found = self.rows(self.means)
        degrees = found.degrees(self.inference)
        return np.where((found.errors == 0) & np.isnan(degrees), np.inf, degrees)

    def tidy(self, figures: Sequence[Figures]) -> pd.DataFrame:
        """The rows of each set of figures in turn."""
        columns = dict(zip(_FIGURES, np.hstack(figures), strict=True))
        return pd.DataFrame({"term": self.terms * len(figures), **columns})

    def estimates(self, means: Estimated) -> Estimates:
        labels = list(self.labels.items()) or [("Rows", self.terms)]
        return replace(self._shown(self.tidy([self.figures(means)])), labels=labels)

    def _labels_of(self, cells: Sequence[Cell]) -> dict[str, list[Any]]:
        return {name: [cell.value(name) for cell in cells] for name in self.grid.varying}

    def _remark_on_grid(self) -> None:
        problem, equation = self.inference.problem, self.inference.estimate.equation
        grid, notices, columns = self.grid, self.notices, set(problem.predictors.columns)
        if ratio := ratio_of_logs(equation, problem.response):
            notices.note(
                f'The means are of {problem.response.name}. contrasts(kind="ratio") gives the '
                f"{ratio.name.lower()} on the scale before the logarithm."
            )
        if not equation.is_smooth and columns - {*grid.at, *grid.by}:
            notices.note(
                "An average of fitted quantiles is not the quantile of the whole population."
            )
        schedule = problem.layout.schedule
        if schedule and schedule.column in grid.by and not columns & set(schedule.by_visit):
            notices.warn(
                f'"{problem.formula}" has no term for the visit, so these rows cannot show how the '
                f"visits differ. Cross its terms with factor({quote(schedule.column)}).",
                MrciWarning,
            )
        gappy = [c for c in grid.by if c in problem.incomplete and problem.plan.adjusts]
        if gappy:
            notices.note(
                f"Where {quoted(gappy)} is missing, rows that have it are weighted to stand in, so "
                "the mix of other columns in each group rests on the propensity models. The counts "
                "are of the rows that have it."
            )


def named(labels: dict[str, list[Any]], row: int) -> str:
    return ", ".join(f"{name} = {own[row]}" for name, own in labels.items())


class MeansQuestion(Question):
    has_tests = False

    def __init__(self, inference: Inference, grid: MeansGrid, alpha: float) -> None:
        super().__init__(inference, grid, Testing(alpha))
        self.title = f"Adjusted {self.noun}s of {self.response}"
        self._unknown = 0 * without_lone_errors(self.means, inference, self.notices).errors
        equation = inference.estimate.equation
        has_range = link_name(equation) in ("log", "logit", "probit", "cloglog")
        self._family = equation.fitted_family if has_range else None
        if self._family:
            self.notices.note(
                f"The limits are taken on the {link_name(equation)} scale, so they keep to the "
                "range."
            )
        if self.plan.edges.holds.any():
            self.notices.note(
                f"A {self.noun} at the end of its range has no standard error. Its limit is that "
                "of the score test on the responses seen in that group."
            )

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        return self._labels_of(self.grid.cells)

    @property
    def counts(self) -> dict[str, np.ndarray]:
        return dict(zip(("n", "n_observed"), self._counts.T, strict=True))

    def rows(self, means: Estimated) -> Estimated:
        found = Estimated(means.values, means.root + self._unknown, means.slopes)
        return found.without_rounding(self._rounding)

    def figures(self, means: Estimated) -> Figures:
        found = self.rows(means)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.where(self.plan.edges.holds, np.nan, found.values / found.errors)
        p = self.testing.p_values(statistics, self.degrees, found.root)
        return np.array([found.values, found.errors, statistics, p, *self._limits(found)])

    def _shown(self, frame: pd.DataFrame) -> Estimates:
        noun = self.noun.capitalize()
        return Estimates(frame, self.degrees, self.testing.alpha, noun=noun, has_tests=False)

    def conclusions(self, means: Estimated, null: float) -> FloatArray:
        low, high = self._limits(self.rows(means))
        return np.where(np.isnan(low), np.nan, 1.0 * (low > null) - (high < null))

    def _limits(self, found: Estimated) -> FloatArray:
        critical = self.testing.critical(found.values, self.degrees, found.root)
        family, edges, sides = self._family, self.plan.edges, np.array([[-1.0], [1.0]])
        limits = found.values + sides * critical * found.errors
        if family:
            with np.errstate(all="ignore"):
                eta = family.link(found.values)
                limits = family.mean(
                    eta + sides * critical * found.errors / mean_slope(family, eta)
                )
        for cell in np.flatnonzero(edges.holds & ~np.isnan(found.errors)).tolist():
            reach = edges.distances(found, cell, critical[cell])
            limits[:, cell] = found.values[cell] + sides[:, 0] * reach
        return limits


class ContrastsQuestion(Question):
    has_tests = True

    def __init__(
        self, inference: Inference, grid: MeansGrid, kind: str, pairs: str, testing: Testing
    ) -> None:
        self._pairs, self._kind = Pairs.checked(grid, kind, pairs), kind
        super().__init__(inference, grid, testing)
        self.title = f"Contrasts of the adjusted {self.noun}s of {self.response}"
        self._each = list(zip(self._pairs.cells, self._pairs.references, strict=True))
        holds = self.plan.edges.holds
        self.at_edge = holds[self._pairs.cells] | holds[self._pairs.references]
        if kind != "difference" and self.at_edge.any():
            self._give_up_edges()
        scaled, self.ratio = on_scale(self.means, kind, inference)
        self._unknown = (
            0 * without_lone_errors(self._pairs.of(scaled), inference, self.notices).errors
        )
        own = np.maximum(self._rounding, np.nan_to_num(scaled.rounding(inference)))
        self.rounding = own[self._pairs.cells] + own[self._pairs.references]
        self._remark()

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        cells, column = self.grid.cells, str(self.grid.column)
        names = [f"{cells[a].value(column)} vs {cells[b].value(column)}" for a, b in self._each]
        return self._labels_of([cells[k] for k in self._pairs.cells]) | {column: names}

    @property
    def counts(self) -> dict[str, np.ndarray]:
        both = np.hstack([self._counts[self._pairs.cells], self._counts[self._pairs.references]])
        names = "n", "n_observed", "n_reference", "n_reference_observed"
        return dict(zip(names, both.T, strict=True))

    def rows(self, means: Estimated) -> Estimated:
        found = self._pairs.of(on_scale(means, self._kind, self.inference)[0])
        found = Estimated(found.values, found.root + self._unknown, found.slopes)
        return found.without_rounding(self.rounding)

    def figures(self, means: Estimated) -> Figures:
        found, testing, degrees = self.rows(means), self.testing, self.degrees
        statistics = self._statistics(means, found)
        critical = testing.critical(statistics, degrees, found.root)
        reach = np.tile(critical * found.errors, (2, 1))
        for k in np.flatnonzero(self.at_edge).tolist():
            reach[:, k] = self.plan.edges.around_difference(means, self._each[k], critical[k])
        if testing.alternative != "two-sided":
            reach[int(testing.alternative == "greater")] += np.inf
        shown = self.ratio.of if self.ratio else np.asarray
        p = testing.p_values(statistics, degrees, found.root)
        limits = shown(found.values + np.array([-reach[0], reach[1]]))
        return np.array([shown(found.values), found.errors, statistics, p, *limits])

    def _shown(self, frame: pd.DataFrame) -> Estimates:
        is_chance, testing = self.noun in ("risk", "share"), self.testing
        noun = f"{self.noun.capitalize()} difference" if is_chance else "Difference"
        return TestedEstimates(
            frame, self.degrees, testing.alpha, self.ratio, noun, testing=testing
        )

    def conclusions(self, means: Estimated, null: float) -> FloatArray:
        found = self.rows(means)
        null = _logarithm(null, self.ratio) if self.ratio else null
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = (found.values - null) / found.errors
        p = self.testing.p_values(statistics, self.degrees, found.root)
        return np.where(np.isnan(p), np.nan, np.sign(statistics) * (p < self.testing.alpha))

    def _statistics(self, means: Estimated, found: Estimated) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = found.values / found.errors
        for k in np.flatnonzero(self.at_edge & ~np.isnan(found.errors)).tolist():
            statistics[k] = self.plan.edges.statistic(means, self._each[k])
        return statistics

    def _give_up_edges(self) -> None:
        holds, means = self.plan.edges.holds, self.means
        names = [cell.name for cell, own in zip(self.grid.cells, holds, strict=True) if own]
        message = (
            f"The {self.noun} is at the end of its range for {quoted(names)}, so a ratio with it "
            'is not estimable. Pass kind="difference".'
        )
        if self.at_edge.all():
            raise MrciError(message)
        self.notices.warn(message, NotEstimableWarning)
        unknown = np.where(holds, np.nan, 0.0)
        self.means = Estimated(means.values + unknown, means.root + unknown, means.slopes)
        self.at_edge = np.zeros_like(self.at_edge)

    def _remark(self) -> None:
        notices, testing, column = self.notices, self.testing, str(self.grid.column)
        found = self.rows(self.means)
        tested = int(np.sum(~np.isnan(self._statistics(self.means, found))))
        if testing.adjust and tested > 1:
            notices.note(f"{_ADJUSTED[testing.adjust]} over all {tested:,} comparisons together.")
        elif len(set(self.labels[column])) > 1:
            notices.note(
                "The limits and p-values are not adjusted for the number of comparisons. For that, "
                'pass adjust="maxt".'
            )
        if testing.alternative != "two-sided":
            notices.note(
                f"{_ONE_SIDED} {percent(1 - testing.alpha)} limits are one-sided: the "
                f"alternative is that the first of each pair is {testing.alternative}."
            )
        if self.at_edge.any():
            notices.note(
                f"A {self.noun} at the end of its range adds nothing to the standard error, so the "
                "limits and tests of its differences are Newcombe's, from each one's own limits."
            )
        if ((found.errors == 0) & (found.values == 0) & ~self.at_edge).any():
            notices.note("A contrast that is exactly none, with no error, has no test.")
        if self._kind == "odds_ratio":
            notices.note(
                "These compare the odds of each level against all the others, so they are not the "
                "coefficients' ratios."
                if self.grid.response
                else "These compare the odds of the averaged risks. With other terms in the "
                "formula, they are usually nearer 1 than the coefficient's odds ratio, which holds "
                "those fixed."
            )
        for name in (
            name for name in self.grid.varying if name not in (column, self.grid.response)
        ):
            self._check_crossed(column, name)

    def _check_crossed(self, column: str, name: str) -> None:
        problem, schedule = self.inference.problem, self.inference.problem.layout.schedule
        design, own = problem.predictors.design, {name}
        if schedule and name in (schedule.column, *schedule.by_visit):
            own = set(schedule.by_visit)
        elif name not in design.columns:  # Other columns stand for it.
            own = set(design.columns)
        compared = set(schedule.by_visit) if schedule and column == schedule.column else {column}
        is_crossed = any(used & compared and used & (own - compared) for used in design.sources)
        if is_crossed or name in design.offset_sources or not own & set(design.columns):
            return
        term = f"factor({quote(name)})" if name in branch_labels(problem) else quote(name)
        self.notices.warn(
            f'"{problem.formula}" gives "{column}" the same coefficients whatever "{name}" is, so '
            f'these rows do not show whether its effect depends on "{name}". For that, write '
            f"{quote(column)} * {term} in the formula.",
            MrciWarning,
        )


def _logarithm(null: float, ratio: Ratio) -> float:
    if null <= 0:
        raise MrciError(f"null must be a positive ratio, such as 1 for no effect, not {null:g}.")
    return float(np.log(null) / np.log(ratio.base))
