"""The result of `RegressionResult.sensitivity`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.estimated import Estimated, as_coefficients, parameters
from mrci.answers.kept_data import KeptData
from mrci.answers.scales import Ratio, link_name, ratio_of_coefficients
from mrci.answers.sensitivity import along, checked_delta
from mrci.answers.shifted_rows import missing_responses, shifted_rows
from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted, quoted
from mrci.planning.problem import Problem
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_column
from mrci.results import facts, tables
from mrci.results.base import departures, inherited_notices
from mrci.results.display import ShowsScreen
from mrci.results.estimates import Estimates, percent, tidy_frame
from mrci.results.hypotheses import Combinations, interactions_with
from mrci.results.screen import TIPPING_POINTS
from mrci.variance.inference import Inference

TITLE = "Sensitivity to responses that are not missing at random"
_MOST_TERMS_IN_FULL = 4
_UNITS = {
    "identity": "the units of {}",
    "logit": "log odds: it multiplies the odds of {} by exp(delta)",
    "log": "the log of the mean: it multiplies the mean of {} by exp(delta)",
}


class Sensitivity(ShowsScreen):
    """The coefficients if the missing responses were shifted by each `delta`."""

    def __init__(
        self, inference: Inference, delta: Any, where: Any, alpha: float, data: KeptData
    ) -> None:
        problem = inference.problem
        self._delta, self._units = checked_delta(delta, problem), units_of_delta(inference)
        self._inference, self._alpha = inference, alpha
        self._notices = inherited_notices(inference)
        rows = shifted_rows(problem, where, data, self._notices)
        found = along(inference, parameters, self._delta, rows, self._notices)
        at_knots = [as_coefficients(each, inference) for each in found.at_knots]
        rounding = at_knots[0].rounding(inference)
        self._shifted = replace(found, at_knots=[e.without_rounding(rounding) for e in at_knots])
        self._names = list(problem.predictors.design.names)
        self._rows = rows_in_words(problem, rows, where)
        self._where = f" where {where}" * isinstance(where, str)
        self._usual = usual_terms(inference, where if isinstance(where, str) else "")

    @property
    def frame(self) -> pd.DataFrame:
        """A row for each `delta` and `term`, with the columns of `tidy()`."""
        frame = self._estimates(self._terms(self._names), self._delta).frame
        return frame.sort_values("delta", kind="stable", ignore_index=True)

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit or this analysis gave."""
        return list(self._notices.warnings)

    def tipping_point(self, term: str | None = None) -> float:
        """The shift nearest zero at which the limits of a coefficient reach zero.

        `term` can also be a sum of coefficients, or name another value: `"drug + drug:late = -1"`.
        """
        if term is None and len(self._usual) > 1:
            raise MrciError(f"Name the term whose tipping point you want: {quoted(self._usual)}.")
        terms = self._one(term)
        (point,), (name,) = self._tipping_points(terms), terms.names
        if not np.isnan(point):
            return float(point)
        if np.isnan(terms.of(self._inference).errors[0]):
            raise MrciError(
                f'"{name}" has no standard error in this fit, so it has no limits to tip.'
            )
        knots, never = self._shifted.knots, f'The limits of "{name}" do not reach {terms.null[0]:g}'
        if self._shifted.is_linear:
            raise MrciError(
                f"{never} at any delta: shifting these rows cannot change the conclusion."
            )
        raise MrciError(
            f"{never} for delta from {knots[0]:g} to {knots[-1]:g}. Pass a wider delta=, on both "
            "sides of zero, to look further."
        )

    def summary(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        digits: int | None = None,
    ) -> Summary:
        """`terms` are coefficients or sums of them; by default those of the shifted group."""
        inference, ratio = self._inference, self._ratio(exponentiate)
        chosen = self._terms(self._usual if terms is None else terms)
        chosen.check_scale(ratio)
        in_full = self._terms(self._usual[-_MOST_TERMS_IN_FULL:]) if terms is None else chosen
        labels = [("delta", [f"{delta:g}" for delta in self._delta])]
        each = [self._estimates(own, self._delta, ratio) for own in in_full.apart()]
        lines = [
            ("Formula", inference.problem.formula),
            *departures(inference),
            ("Shifted", self._rows),
            ("delta", f"in {self._units}; 0 is {unshifted_in_words(inference)}"),
            *facts.weights_of(inference),
            *facts.precision(inference, self._degrees(in_full)),
        ]
        blocks: list[Block] = [
            Facts(lines),
            *(replace(own, labels=labels).grid(own.frame["term"][0], digits) for own in each),
            Remarks(not_effects(inference, chosen.names)),
            *self._tipping_blocks(chosen, digits),
        ]
        return Summary(TITLE, blocks + tables.remarks(self._notices))

    def plot(self, term: str | None = None, *, exponentiate: bool = False, ax: Any = None) -> Any:
        """One coefficient, or sum of them, against the shift."""
        from mrci.report import plots

        terms, ratio, delta = self._one(term), self._ratio(exponentiate), self._delta
        terms.check_scale(ratio)
        along = np.union1d(np.linspace(min(delta[0], 0), max(delta[-1], 0), 60), 0.0)
        estimates, units = self._estimates(terms, along, ratio), self._units.partition(":")[0]
        ax = plots.sensitivity(
            estimates.plotted.assign(delta=along),
            tipping_point=self._tipping_points(terms),
            xlabel=f"Shift δ of the missing values{self._where}, in {units}",
            ylabel=f"{ratio.name} of {terms.names[0]}" if ratio else terms.names[0],
            log=ratio is not None,
            reference=float((ratio.of(terms.null) if ratio else terms.null)[0]),
            level=1 - self._alpha,
            ax=ax,
        )
        return with_unshifted_label(ax, self._inference)

    def _ratio(self, exponentiate: bool) -> Ratio | None:
        equation, response = self._inference.estimate.equation, self._inference.problem.response
        return ratio_of_coefficients(equation, response) if exponentiate else None

    def _terms(self, terms: str | Sequence[str]) -> Combinations:
        return Combinations.read(terms, self._names)

    def _one(self, term: str | None) -> Combinations:
        terms = self._terms(self._usual[-1] if term is None else term)
        if len(terms.names) > 1:
            raise MrciError(f'"{term}" stands for {quoted(terms.names)}. Name one of them.')
        return terms

    def _degrees(self, terms: Combinations) -> FloatArray:
        unshifted: Estimated = terms.of(self._inference)
        return unshifted.degrees(self._inference)

    def _estimates(
        self, terms: Combinations, delta: FloatArray, ratio: Ratio | None = None
    ) -> Estimates:
        """Each term's rows together."""
        values, errors = (each.T.ravel() for each in self._shifted.curves(terms.matrix, delta))
        names, degrees, null = (
            np.repeat(each, len(delta)) for each in (terms.names, self._degrees(terms), terms.null)
        )
        frame = tidy_frame(names.tolist(), values, errors, degrees, self._alpha, ratio, null)
        frame.insert(0, "delta", np.tile(delta, len(terms.names)))
        return Estimates(frame, degrees, self._alpha, ratio)

    def _tipping_points(self, terms: Combinations) -> list[float]:
        each = zip(terms.matrix, terms.null, self._degrees(terms), strict=True)
        return [self._shifted.tipping_point(*own, self._alpha) for own in each]

    def _tipping_blocks(self, terms: Combinations, digits: int | None) -> list[Block]:
        p_values = self._estimates(terms, np.zeros(1)).frame["p_value"]
        if p_values.isna().all():
            return []
        points, knots = self._tipping_points(terms), self._shifted.knots
        never = "none" if self._shifted.is_linear else f"none from {knots[0]:g} to {knots[-1]:g}"
        cells = format_column(points, 3, decimals=digits)
        rows = [
            (
                name,
                "significant" if p < self._alpha else "not significant",
                never if np.isnan(at) else cell,
            )
            for name, p, at, cell in zip(terms.names, p_values, points, cells, strict=True)
            if not np.isnan(p)
        ]
        meaning = (
            f"The tipping point is the delta nearest 0 at which the {percent(1 - self._alpha)} "
            "limits reach no effect, so that the conclusion changes."
        )
        header = ["Term", f"If {unshifted_in_words(self._inference)}", "Tips at delta"]
        return [Grid(header, rows, TIPPING_POINTS, 2), Remarks([meaning])]


def unshifted_in_words(inference: Inference) -> str:
    return "as assumed" if departures(inference) else "missing at random"


def with_unshifted_label(ax: Any, inference: Inference) -> Any:
    """After `assuming`, no further shift is not missing at random."""
    for text in ax.get_legend().get_texts():
        if text.get_text() == "Missing at random":
            text.set_text(unshifted_in_words(inference).capitalize())
    return ax


def units_of_delta(inference: Inference) -> str:
    link = link_name(inference.estimate.equation)
    units = _UNITS.get(link, f"the units of the {link} link")
    return units.format(inference.problem.response.name)


def rows_in_words(problem: Problem, rows: BoolArray, where: Any) -> str:
    missing = counted(int(missing_responses(problem).sum()), "missing value")
    some = f"all {missing}" if where is None else f"{rows.sum():,} of the {missing}"
    return f"{some} of {problem.response.name}" + f": those where {where}" * isinstance(where, str)


def not_effects(inference: Inference, names: Sequence[str]) -> list[str]:
    """A remark, if a reader could take a part of an interaction for the effect itself."""
    problem, design = inference.problem, inference.problem.predictors.design
    pairs = list(zip(design.names, design.sources, strict=True))
    own = [used for name, used in pairs if name in names]
    main = [
        next(iter(used))
        for name, used in pairs
        if len(used) == 1 and any(used <= each for each in own)
        if interactions_with([name], inference)
    ]
    schedule, arms = problem.layout.schedule, problem.layout.arms
    if not (main := [c for c in main if not (schedule and c in schedule.by_visit)]):
        return []
    column = arms.column if arms and arms.column in main else main[0]
    by = f', by="{schedule.column}"' if schedule else ""
    return [
        "These are coefficients: an interaction's is a difference between two effects, and tips "
        "elsewhere than either. For the effect that you report, use "
        f'contrasts("{column}"{by}).sensitivity(delta, where).'
    ]


def usual_terms(inference: Inference, where: str) -> list[str]:
    """Those of the treatment, or of a column that picks the rows; else all but the intercept."""
    problem = inference.problem
    design, arms, schedule = problem.predictors.design, problem.layout.arms, problem.layout.schedule
    columns = {c for c in design.columns if re.search(rf"(?<!\w){re.escape(c)}(?!\w)", where)}
    columns = {arms.column} if arms else columns - set(schedule.by_visit if schedule else ())
    own = [name for name, used in zip(design.names, design.sources, strict=True) if used & columns]
    return own or list(problem.predictors.feature_names or design.names)
