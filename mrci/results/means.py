"""The results of `means` and `contrasts`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.contrasts import Pairs, on_scale
from mrci.answers.estimated import Estimated, without_lone_errors
from mrci.answers.grid import Cell, MeansGrid, branch_labels
from mrci.answers.means import adjusted_means
from mrci.answers.scales import link_name, ratio_of_logs
from mrci.core.families import Binomial
from mrci.core.glm import mean_slope
from mrci.notices import Notices
from mrci.report import Block, Facts, Summary
from mrci.results import facts, tables
from mrci.results.base import inherited_notices
from mrci.results.display import ShowsSummary
from mrci.results.estimates import Estimates, tidy_frame
from mrci.variance.inference import Inference

_FEWEST_FOR_A_CURVE = 3


class Averages(ShowsSummary):
    """Adjusted means, or contrasts of them. Made by `RegressionResult.means` and `.contrasts`."""

    def __init__(
        self,
        inference: Inference,
        grid: MeansGrid,
        cells: Sequence[Cell],
        own_labels: Sequence[Any],
        estimates: Estimates,
        title: str,
        notices: Notices,
    ) -> None:
        """`own_labels` are each row's value, or pair of values, of the grid's column."""
        self._column, self._title, self._notices = grid.column, title, notices
        self._labels = {
            name: list(own_labels) if name == grid.column else [cell.value(name) for cell in cells]
            for name in grid.varying
        }
        terms = [_named(self._labels, row) or "All" for row in range(len(cells))]
        labels = list(self._labels.items()) or [("Rows", terms)]
        self._estimates = replace(
            estimates, frame=estimates.frame.assign(term=terms), labels=labels
        )
        self._facts = _facts(inference, grid, estimates.degrees)
        schedule = inference.problem.layout.schedule
        self._visit = schedule.column if schedule else None
        self._factors = inference.problem.factor_columns | set(
            inference.problem.layout.branch_columns
        )
        self._response = inference.problem.response.name

    @property
    def frame(self) -> pd.DataFrame:
        """The columns that tell the rows apart, and then those of `tidy()`."""
        tidy = self._estimates.frame
        labels = {name + "_" * (name in tidy): own for name, own in self._labels.items()}
        return pd.concat([pd.DataFrame(labels, tidy.index), tidy], axis=1)

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit or these estimates gave."""
        return list(self._notices.warnings)

    def summary(self, *, digits: int | None = None) -> Summary:
        blocks: list[Block] = [Facts(self._facts), self._estimates.grid("", digits)]
        return Summary(self._title, [*blocks, *tables.remarks(self._notices)])

    def plot(self, *, digits: int | None = None, ax: Any = None) -> Any:
        """Lines over the visits or along a column of numbers; otherwise a row for each estimate."""
        from mrci.report import plots

        estimates, labels = self._estimates, self._labels
        label = f"{estimates.heading} of {self._response}"
        label = f"{estimates.heading} in {self._response}" if estimates.has_tests else label
        label = estimates.heading if estimates.ratio else label
        reference: Any = "auto" if estimates.has_tests else None
        curves = [
            name
            for name, own in labels.items()
            if name not in self._factors
            if pd.Series(own).dtype.kind in "iuf" and len(set(own)) >= _FEWEST_FOR_A_CURVE
        ]
        x = self._visit if self._visit in labels else curves[-1] if curves else None
        if x is None or (x == self._column and estimates.has_tests):
            return estimates.forest(label, digits, ax, reference=reference)
        others = {name: own for name, own in labels.items() if name != x}
        series = [_named(others, row) for row in range(len(labels[x]))]
        return plots.profiles(
            estimates.plotted.assign(x=labels[x], series=series),
            x="x",
            by="series" if others else None,
            xlabel=x,
            ylabel=label,
            log=estimates.ratio is not None,
            reference=reference,
            level=1 - estimates.alpha,
            ax=ax,
        )


def means(inference: Inference, grid: MeansGrid, alpha: float) -> Averages:
    notices, equation = _inherited(inference, grid), inference.estimate.equation
    found = without_lone_errors(adjusted_means(inference, grid, notices), inference, notices)
    degrees, family = found.degrees(inference), equation.family
    frame = tidy_frame([""] * len(degrees), found.values, found.errors, degrees, alpha)
    if family and link_name(equation) in ("log", "logit", "probit", "cloglog"):
        eta = family.link(found.values)
        linked = tidy_frame(
            frame["term"], eta, found.errors / mean_slope(family, eta), degrees, alpha
        )
        for limit in ("conf_low", "conf_high"):
            frame[limit] = family.mean(linked[limit].to_numpy())
        notices.note(
            f"The limits are taken on the {link_name(equation)} scale, so they keep to the range."
        )
    noun = _noun(inference)
    estimates = Estimates(frame, degrees, alpha, noun=noun.capitalize(), has_tests=False)
    values = [cell.value(grid.column) for cell in grid.cells] if grid.column else []
    title = f"Adjusted {noun}s of {inference.problem.response.name}"
    return Averages(inference, grid, grid.cells, values, estimates, title, notices)


def contrasts(
    inference: Inference, grid: MeansGrid, kind: str, pairs: str, alpha: float
) -> Averages:
    chosen, notices = Pairs.checked(grid, kind, pairs), _inherited(inference, grid)
    scaled, ratio = on_scale(adjusted_means(inference, grid, notices), kind, inference)
    found: Estimated = without_lone_errors(chosen.of(scaled), inference, notices)
    degrees, every, column = found.degrees(inference), grid.cells, str(grid.column)
    frame = tidy_frame([""] * len(degrees), found.values, found.errors, degrees, alpha, ratio)
    names = [
        f"{every[one].value(column)} vs {every[other].value(column)}"
        for one, other in zip(chosen.cells, chosen.references, strict=True)
    ]
    if len(set(names)) > 1:
        notices.note("The limits and p-values are not adjusted for the number of comparisons.")
    if kind == "odds_ratio":
        notices.note(
            "These compare the odds of the averaged risks. With other terms in the formula, they "
            "are usually nearer 1 than the coefficient's odds ratio, which holds those fixed."
        )
    noun = _noun(inference)
    estimates = Estimates(
        frame, degrees, alpha, ratio, "Risk difference" if noun == "risk" else "Difference"
    )
    title = f"Contrasts of the adjusted {noun}s of {inference.problem.response.name}"
    cells = [every[position] for position in chosen.cells]
    return Averages(inference, grid, cells, names, estimates, title, notices)


def _inherited(inference: Inference, grid: MeansGrid) -> Notices:
    notices = inherited_notices(inference)
    problem, equation = inference.problem, inference.estimate.equation
    if ratio := ratio_of_logs(equation, problem.response):
        notices.note(
            f'The means are of {problem.response.name}. contrasts(kind="ratio") gives the '
            f"{ratio.name.lower()} on the scale before the logarithm."
        )
    if not equation.family and set(problem.predictors.columns) - {*grid.at, *grid.by}:
        notices.note("An average of fitted quantiles is not the quantile of the whole population.")
    return notices


def _noun(inference: Inference) -> str:
    family = inference.estimate.equation.family
    return "risk" if isinstance(family, Binomial) else "mean" if family else "quantile"


def _named(labels: dict[str, list[Any]], row: int) -> str:
    return ", ".join(f"{name} = {own[row]}" for name, own in labels.items())


def _facts(inference: Inference, grid: MeansGrid, degrees: np.ndarray) -> list[tuple[str, str]]:
    problem = inference.problem
    fixed = {name: list(own) for name, own in grid.at.items() if name not in grid.varying}
    over = facts.population(problem)
    if groups := [name for name in grid.by if name not in branch_labels(problem)]:
        over += f", within each group of {' and '.join(groups)}"
    if pooled := [name for name in branch_labels(problem) if name not in (*grid.at, *grid.by)]:
        over += f", and equally over {' and '.join(pooled)}"
    return [
        ("Formula", problem.formula),
        *[("Fixed at", _named(fixed, 0))] * bool(fixed),
        ("Averaged over", over),
        *facts.precision(inference, degrees),
    ]
