"""The result of `mrci.survival`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from mrci.arrays import FloatArray
from mrci.errors import MrciError
from mrci.notices import Notices
from mrci.report import Block, Facts, Grid, Summary, format_estimates, format_p
from mrci.results import facts, tables
from mrci.results.base import HasWorkingModels
from mrci.results.diagnostics import Diagnostics
from mrci.results.estimates import percent
from mrci.time_to_event.curves import Curves, CurveTest, SurvivalCurve
from mrci.time_to_event.regression_results import event_facts


class SurvivalResult(HasWorkingModels):
    """Survival curves, with their medians, restricted means and a test. Made by `mrci.survival`."""

    def __init__(self, found: Curves, alpha: float, notices: Notices) -> None:
        super().__init__(found.problem, found.weighting.fits, found.problem.sample, notices)
        self._found, self._curves, self.alpha = found, found.curves, alpha
        self._critical = float(stats.t.ppf(1 - alpha / 2, found.degrees))
        self.nobs: int = len(found.problem.sample)

    @property
    def test(self) -> CurveTest | None:
        """That all the curves are the same: `statistic`, `df` and `p_value`. None for one curve."""
        return self._found.test

    def _joined(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """A frame for each curve, one below the other, with the groups' columns first."""
        own = pd.concat(parts, ignore_index=True)
        labels = pd.DataFrame([curve.labels for curve in self._curves])
        labels = labels.rename(columns=lambda name: name + "_" * (name in own))
        rows = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return pd.concat([labels.iloc[rows].reset_index(drop=True), own], axis=1)

    def _steps(self, curve: SurvivalCurve) -> pd.DataFrame:
        """The limits are taken on the logarithm, as R's survfit takes them."""
        reach = np.exp(self._critical * curve.errors / np.maximum(curve.survival, 1e-300))
        return pd.DataFrame(
            {
                "time": curve.times,
                "at_risk": curve.at_risk(curve.times),
                "events": curve.events.astype(int),
                "survival": curve.survival,
                "std_error": curve.errors,
                "conf_low": curve.survival / reach,
                "conf_high": np.minimum(curve.survival * reach, 1.0),
            }
        )

    @property
    def frame(self) -> pd.DataFrame:
        """A row for each group and event time: those at risk, the events, and the curve."""
        return self._joined([self._steps(curve) for curve in self._curves])

    def _end(self, curve: SurvivalCurve) -> float:
        return min(float(curve.follow_up[-1]), self._found.limit)

    def _at(self, curve: SurvivalCurve, times: FloatArray) -> pd.DataFrame:
        steps = self._steps(curve).loc[:, "survival":]
        values = np.vstack([[1.0, 0.0, 1.0, 1.0], steps.to_numpy()])
        values = values[np.searchsorted(curve.times, times, "right")]
        values[(times > self._end(curve)) & (values[:, 0] > 0)] = np.nan
        own = pd.DataFrame({"time": times, "at_risk": curve.at_risk(times)})
        return own.join(pd.DataFrame(values, columns=steps.columns))

    def at(self, times: ArrayLike) -> pd.DataFrame:
        """Each curve at these times; NaN beyond its group's follow-up, or the horizon."""
        given = np.ravel(times)
        if given.dtype.kind not in "iuf" or not (given >= 0).all():
            raise MrciError(f"at() takes times of 0 or more, such as [365, 730], not {times!r}.")
        return self._joined([self._at(curve, given.astype(float)) for curve in self._curves])

    @property
    def medians(self) -> pd.DataFrame:
        """When each curve, and each of its limits, falls to a half; NaN if it never does."""
        sources = {"estimate": "survival", "conf_low": "conf_low", "conf_high": "conf_high"}
        steps = [(self._steps(curve), self._end(curve)) for curve in self._curves]
        rows = [{k: _median(s["time"], s[v], end) for k, v in sources.items()} for s, end in steps]
        return self._joined([pd.DataFrame([row]) for row in rows])

    @property
    def restricted_means(self) -> pd.DataFrame:
        """The area under each curve up to the `horizon`: by default the earliest group's end."""
        parts = [
            {
                "horizon": self._found.mean_limit,
                "estimate": mean,
                "std_error": error,
                "conf_low": mean - self._critical * error,
                "conf_high": mean + self._critical * error,
            }
            for mean, error in (curve.mean for curve in self._curves)
        ]
        return self._joined([pd.DataFrame([row]) for row in parts])

    def summary(self, *, digits: int | None = None) -> Summary:
        """The tables. `digits` is the number of decimal places."""
        found, problem = self._found, self._found.problem
        lines = [("Formula", problem.formula)]
        if arms := problem.layout.arms:
            what = f"survival under each value of {arms.column}"
            lines.append(("Estimand", f"{what}, over {facts.population(problem)}"))
        lines += [*event_facts(problem, problem.surv, found.limit), *facts.design(problem)]
        if test := found.test:
            p_value = format_p(test.p_value)
            p_value = f"p {p_value}" if p_value.startswith("<") else f"p = {p_value}"
            lines.append(
                (test.name, f"chi-squared {test.statistic:.2f} on {test.df} df, {p_value}")
            )
        counts = [[f"{len(c.follow_up):,}", f"{c.events.sum():,.0f}"] for c in self._curves]
        mean_title = f"Mean time without the event, up to {found.mean_limit:g}"
        blocks: list[Block] = [
            Facts([*lines, *facts.closing(problem)]),
            self._grid("Median time", self.medians, "Median", digits, counts),
            self._grid(mean_title, self.restricted_means, "Mean", digits),
        ]
        if problem.plan.models:
            diagnostics = Diagnostics(problem, "beta_MR", [("all", found.weighting)])
            blocks += tables.model_grid(diagnostics)
        is_plain = not (problem.plan.models or problem.plan.balance)
        title = "Kaplan–Meier curves" if is_plain else "Multiply robust survival curves"
        return Summary(title, blocks + tables.remarks(self._notices))

    def _grid(
        self,
        title: str,
        frame: pd.DataFrame,
        noun: str,
        digits: int | None,
        counts: Sequence[Sequence[str]] = (),
    ) -> Grid:
        names = ["estimate", "conf_low", "conf_high"]
        cells = format_estimates(frame[names], decimals=digits)
        rows = [
            [
                _named(curve),
                *(counts[row] if counts else ()),
                *(
                    ("not reached" if k == "estimate" else "-")
                    if np.isnan(frame[k][row])
                    else list(cells[k])[row]
                    for k in names
                ),
            ]
            for row, curve in enumerate(self._curves)
        ]
        limits = percent(self.alpha / 2), percent(1 - self.alpha / 2)
        return Grid(["Group", *["Rows", "Events"] * bool(counts), noun, *limits], rows, title)

    def plot(self, *, limits: bool = True, at_risk: bool = True, ax: Any = None) -> Any:
        """Draw the curves, with their `limits` and the numbers `at_risk`, and return the axes."""
        from mrci.report.plots.survival import survival_curves

        frames = {}
        for curve in self._curves:
            times = np.concatenate([[0.0], curve.times, [self._end(curve)]])
            frames[_named(curve)] = self._at(curve, times)
        follow_up = {_named(curve): curve.follow_up for curve in self._curves} if at_risk else {}
        level = 1 - self.alpha if limits else None
        return survival_curves(frames, follow_up, self._found.problem.surv.time_name, level, ax)


def _named(curve: SurvivalCurve) -> str:
    return ", ".join(f"{name} = {label}" for name, label in curve.labels.items()) or "All"


def _median(times: Any, values: Any, end: float) -> float:
    """Where the curve is a half over a stretch, the middle of it."""
    times, values = np.asarray(times), np.asarray(values)
    reached, below = times[values <= 0.5 + 1e-8], times[values < 0.5 - 1e-8]
    return float(reached[0] + np.append(below, end)[0]) / 2 if len(reached) else np.nan
