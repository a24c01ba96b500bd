"""Whether to trust a stage's weights: their spread, the balance they reach, and the overlap."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.overlap import thin_units
from mrci.core.weights import effective_size
from mrci.errors import one_of
from mrci.models.fitter import Fitter
from mrci.problem.problem import Problem
from mrci.report import Summary
from mrci.results import model_fit
from mrci.results.display import ShowsSummary
from mrci.results.tables import diagnostics_blocks
from mrci.selection.forward import Weighted
from mrci.selection.selection import Selection
from mrci.selection.weighting import Weighting


@dataclass(frozen=True)
class _Part:
    """One selection in one group of `by=`."""

    group: Hashable
    weighting: Weighting
    weighted: Weighted


class Diagnostics(ShowsSummary):
    """One stage's weights, over all its selections. With `by=` the figures pool the groups."""

    def __init__(
        self,
        problem: Problem,
        stage: str,
        weightings: Sequence[tuple[Hashable, Weighting]],
        by: str | None = None,
        only: str | None = None,
    ) -> None:
        """`weightings` come with their group. `only` is the label of one selection."""
        self._problem, self._stage, self._by, self._only = problem, stage, by, only
        self._weightings = list(weightings)
        every = [_Part(group, own, each) for group, own in weightings for each in own.weighted]
        every = [part for part in every if only in (None, part.weighted.selection.label)]
        # Calibrations of later visits pass through a selection again. Tables show its first.
        self._parts: dict[str, dict[Hashable, _Part]] = {}
        for part in every:
            self._parts.setdefault(part.weighted.selection.label, {}).setdefault(part.group, part)
        solved = [part.weighted.solution for part in every]
        self.ess: float = sum(effective_size(part["weight"].to_numpy()) for part in self._branches)
        self.converged: bool = all(solution.converged for solution in solved)
        self.balanced: bool = all(part.weighted.balanced for part in every)
        self.iterations: int = max((solution.iterations for solution in solved), default=0)
        self.n_moments: int = sum(len(p.weighted.means.labels) for p in every if p.weighted.means)
        self.rank: int = sum(part.weighted.rank for part in every)
        self.max_imbalance: float = max((each.max_imbalance for each in solved), default=0.0)
        tapers = [each.form.taper for each in solved if np.isfinite(each.form.taper)]
        self.taper: float | None = min(tapers, default=None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_fitters"}

    @property
    def groups(self) -> dict[Hashable, Diagnostics]:
        """The diagnostics of each group of `by=`."""
        return {
            label: Diagnostics(
                self._problem,
                self._stage,
                [p for p in self._weightings if p[0] == label],
                only=self._only,
            )
            for label in dict(self._weightings)
        }

    def selection(self, label: str) -> Diagnostics:
        """The diagnostics of one selection, by its label in `selections`."""
        one_of("selection", label, self.selections.index)
        return Diagnostics(self._problem, self._stage, self._weightings, self._by, label)

    @cached_property
    def selections(self) -> pd.DataFrame:
        """For each selection, the units `at_risk` and `kept`, and the effective size after it."""
        rows = {}
        for label, selection, parts in self._each_selection():
            if selection.loses or selection.listed:
                at_risk, kept = (_joined(parts, name).sum() for name in ("at_risk", "kept"))
                weights = np.concatenate([part.weighted.weights.value for part in parts])
                rows[label] = at_risk, kept, effective_size(weights)
        frame = pd.DataFrame(list(rows.values()), list(rows), ["at_risk", "kept", "ess"])
        return frame.rename_axis("selection")

    def _each_selection(self) -> Iterator[tuple[str, Selection, list[_Part]]]:
        for label, parts in self._parts.items():
            own = list(parts.values())
            yield label, own[0].weighted.selection, own

    def _each_losing(self) -> Iterator[tuple[str, Selection, list[_Part]]]:
        """With what to put before a name, which is nothing if there is only one."""
        losing = [each for each in self._each_selection() if each[1].loses]
        for label, selection, parts in losing:
            yield label * (len(losing) > 1), selection, parts

    @cached_property
    def _branches(self) -> list[pd.DataFrame]:
        """Each branch's kept rows: their position, last weight and sampling weight."""
        found: dict[object, list[tuple[Any, ...]]] = {}
        if self._only is not None:
            for part in self._parts[self._only].values():
                sample, kept = part.weighting.sample, part.weighted.groups.kept
                own = sample.ids[kept], part.weighted.weights.value[kept], sample.weights[kept]
                found.setdefault(None, []).append(own)
        for _, weighting in self._weightings if self._only is None else ():
            sample = weighting.sample
            for branch, weights in zip(weighting.branches, weighting.weights, strict=True):
                kept = sample.mask(branch.kept)
                rows = self._problem.units.row_at[branch.visit, sample.ids[kept]]
                found.setdefault(branch, []).append((rows, weights[kept], sample.weights[kept]))
        names = ("row", "weight", "sampling")
        return [
            pd.DataFrame(
                dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True)),
                copy=False,
            )
            for parts in found.values() or [[(np.zeros(0, np.intp), np.zeros(0), np.zeros(0))]]
        ]

    @property
    def weights(self) -> pd.Series:
        """The complete cases' weights, in the data's order. They sum to 1."""
        frame, units = pd.concat(self._branches).sort_values("row"), self._problem.units
        index = units.rows.index if self._only is None else units.index
        return pd.Series(
            (frame.weight / frame.weight.sum()).to_numpy(), index[frame.row], name="weight"
        )

    def _relative(self, to_sampling: bool = False) -> pd.Series:
        """Within each branch: the weights over an equal weight, or over the sampling weights."""
        ratios = []
        for part in self._branches:
            base = part.sampling / part.sampling.mean() if to_sampling else 1.0
            ratios.append(part.weight / part.weight.mean() / base)
        return pd.concat(ratios)

    @property
    def _sampling_ess(self) -> float:
        return sum(effective_size(part["sampling"].to_numpy()) for part in self._branches)

    @property
    def spread(self) -> pd.Series:
        """Quantiles of the weights, and their coefficient of variation, with equal weights as 1."""
        relative = self._relative()
        figures = [*relative.quantile([0, 0.25, 0.5, 0.75, 1]), relative.std(ddof=0)]
        return pd.Series(figures, ["min", "25%", "50%", "75%", "max", "cv"], name="relative weight")

    @property
    def heaviest(self) -> pd.Series:
        """The five largest weights, by the data's index."""
        return self.weights.nlargest(5)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Means by moment and by covariate, and standardised differences from the target's."""
        rows = [*self._moment_rows(), *self._covariate_rows()]
        figures = ["target", "complete", "weighted", "sd"]
        frame = pd.DataFrame(rows, columns=["name", "selection", "kind", *figures])
        frame = frame.set_index("name").astype(dict.fromkeys(figures, float))
        sd = frame.pop("sd").replace(0.0, np.inf)
        frame["before"] = (frame["complete"] - frame["target"]) / sd
        frame["after"] = (frame["weighted"] - frame["target"]) / sd
        labels = frame.pop("selection")
        return frame.assign(selection=labels) if len(list(self._each_losing())) > 1 else frame

    @cached_property
    def _fitters(self) -> dict[Hashable, Fitter]:
        by_group = dict(self._weightings)
        return {k: self._problem.fitter(own.sample, own.fits) for k, own in by_group.items()}

    @cached_property
    def models(self) -> pd.DataFrame:
        """Each working model's fit on this stage's rows: an AUC, or the variance explained."""
        here = {label: selection.is_arm for label, selection, _ in self._each_selection()}
        rows = [
            model_fit.describe(line, list(self._fitters.values()))
            for line in self._problem.plan.shown
            if line.selection.label in here
            or (line.first.target.selects and line.selection.is_arm and any(here.values()))
        ]
        columns = ["model", "formula", "kind", "n", "measure", "fit", "converged"]
        return pd.DataFrame(rows, columns=columns).set_index("model")

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each propensity model's range, and the rows with next to no chance (`n_thin`)."""
        rows = {
            key: (
                chances[kept].min(initial=np.inf),
                chances[~kept].min() if not kept.all() else np.nan,
                np.median(chances),
                chances.max(),
                thin.sum(),
            )
            for key, (chances, kept, thin) in self._propensities().items()
        }
        columns = ["min_complete", "min_incomplete", "median", "max", "n_thin"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)

    def _propensities(self) -> dict[str, tuple[FloatArray, BoolArray, BoolArray]]:
        """Of the units at risk: the chance of being kept, who is, and who has next to none."""
        found = {}
        for label, selection, parts in self._each_losing():
            for key, model in self._problem.plan.propensity.get(selection.kept, {}).items():
                own = []
                for part in parts:
                    fitter, groups = self._fitters[part.group], part.weighted.groups
                    chances = fitter.predict(model).chance(selection.level).value
                    thin = thin_units(selection, fitter, chances)[0]
                    own.append([each[groups.at_risk] for each in (chances, groups.kept, thin)])
                chances, kept, thin = map(np.concatenate, zip(*own, strict=True))
                found[f"{key}: {label}" if label else key] = chances, kept, thin
        return found

    @property
    def _wording(self) -> tuple[str, str]:
        """What to call the units that are kept, and the others."""
        words = {(s.wording.kept, s.wording.lost) for _, s, _ in self._each_losing()}
        return words.pop() if len(words) == 1 else ("kept", "lost")

    def summary(self) -> Summary:
        where = f" at {self._only}" if self._only else ""
        return Summary(
            f"Diagnostics of the weights for {self._stage}{where}",
            diagnostics_blocks(self, self._stage),
        )

    def _moment_rows(self) -> Iterator[tuple[Any, ...]]:
        for label, selection, parts in self._each_losing():
            for part in parts:
                means = part.weighted.means
                group = f"{self._by} = {part.group}: " * (len(parts) > 1)
                for name, figures in (
                    zip(means.labels, means.figures.T, strict=True) if means else ()
                ):
                    yield (
                        f"{label}{': ' * bool(label)}{group}{name}",
                        selection.label,
                        "moment",
                        *figures,
                    )

    def _covariate_rows(self) -> Iterator[tuple[Any, ...]]:
        """Means are under the base weights, so that they show what this selection changes."""
        for label, selection, parts in self._each_losing():
            at_risk = _joined(parts, "at_risk")
            base = np.concatenate([part.weighted.groups.base.value for part in parts])[at_risk]
            last = np.concatenate([part.weighted.weights.value for part in parts])[at_risk]
            weights = [base * _joined(parts, name)[at_risk] for name in ("target", "kept")] + [last]
            for name, values in self._covariates(selection, parts, at_risk):
                means = [np.average(values, weights=each) for each in weights]
                sd = np.sqrt(
                    np.average((values - np.average(values, weights=base)) ** 2, weights=base)
                )
                sd = sd if np.ptp(values) else 0.0
                yield f"{label}{': ' * bool(label)}{name}", selection.label, "covariate", *means, sd

    def _covariates(
        self, selection: Selection, parts: list[_Part], at_risk: BoolArray
    ) -> Iterator[tuple[str, FloatArray]]:
        known, views = (
            selection.known,
            [p.weighting.sample.view(selection.known.view) for p in parts],
        )
        unasked = [name for terms in known.unasked for name in terms.columns]
        table = self._problem.sample.view(known.view).table
        for name in dict.fromkeys([*known.columns, *unasked]):
            column = table.unchecked(name).with_many_dates_as_years()
            own = [view.table.unchecked(name).with_many_dates_as_years() for view in views]
            values = np.concatenate([each.values for each in own])[at_risk]
            if np.isnan(values).any():  # A missed visit, in the history.
                values = np.where(np.isnan(values), np.nanmean(values), values)
            is_factor = name in self._problem.factor_columns and table.unchecked(name).times is None
            if column.levels is None and not is_factor:
                yield name, values
                continue
            codes = np.unique(column.values[~np.isnan(column.values)])
            for code in codes[1:] if len(codes) == 2 else codes:
                level = column.levels[int(code)] if column.levels else f"{code:g}"
                yield f"{name} = {level}", (values == code).astype(float)


def _joined(parts: Sequence[_Part], name: str) -> BoolArray:
    return np.concatenate([getattr(part.weighted.groups, name) for part in parts])
