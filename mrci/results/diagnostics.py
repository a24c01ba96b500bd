"""Whether to trust a stage's weights: their spread, the balance they reach, and the overlap."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.overlap import thin_units
from mrci.core.weights import effective_size
from mrci.errors import one_of
from mrci.models.fitter import Fitter
from mrci.planning.problem import Problem
from mrci.report import Notation, Summary
from mrci.results import model_fit
from mrci.results.balance import Part, Pooled, balance_frame
from mrci.results.display import ShowsSummary
from mrci.results.tables import STAGES, diagnostics_blocks
from mrci.selection.weighting import Weighting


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
        every = [Part(group, own, each) for group, own in weightings for each in own.weighted]
        every = [part for part in every if only in (None, part.weighted.selection.label)]
        # Calibrations of later visits pass through a selection again. Tables show its first.
        first: dict[str, dict[Hashable, Part]] = {}
        for part in every:
            first.setdefault(part.weighted.selection.label, {}).setdefault(part.group, part)
        self._pooled = {label: Pooled(list(parts.values())) for label, parts in first.items()}
        self._losing = [each for each in self._pooled.values() if each.selection.loses]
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
        rows = {
            label: (
                each.mask("at_risk").sum(),
                each.mask("kept").sum(),
                effective_size(each.weights),
            )
            for label, each in self._pooled.items()
            if each.selection.loses or each.selection.listed
        }
        frame = pd.DataFrame(list(rows.values()), list(rows), ["at_risk", "kept", "ess"])
        return frame.rename_axis("selection")

    @cached_property
    def _branches(self) -> list[pd.DataFrame]:
        """Each branch's kept rows: their position, last weight and sampling weight."""
        found: dict[object, list[tuple[Any, ...]]] = {}
        if self._only is not None:
            for part in self._pooled[self._only].parts:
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
        weights = pd.concat(self._branches).weight
        return self._by_row(weights / weights.sum()).rename("weight")

    def _by_row(self, values: pd.Series) -> pd.Series:
        """From the order of the branches to the data's, with its index."""
        rows, units = pd.concat(self._branches).row.to_numpy(), self._problem.units
        index, order = units.rows.index if self._only is None else units.index, np.argsort(rows)
        return pd.Series(values.to_numpy()[order], index[rows[order]])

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
        """The five `weights` that are largest for their arm and visit, by the data's index."""
        relative = self._by_row(self._relative()).reset_index(drop=True)
        return self.weights.iloc[relative.nlargest(5).index]

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Means by moment and by covariate, and standardised differences from the target's."""
        return balance_frame(self._problem, self._losing, self._by)

    @cached_property
    def _fitters(self) -> dict[Hashable, Fitter]:
        by_group = dict(self._weightings)
        return {k: self._problem.fitter(own.sample, own.fits) for k, own in by_group.items()}

    @cached_property
    def models(self) -> pd.DataFrame:
        """Each working model's fit on this stage's rows: an AUC, or the variance explained."""
        here = {label: each.selection.is_arm for label, each in self._pooled.items()}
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
        for pooled in self._losing:
            selection = pooled.selection
            label = selection.label * (len(self._losing) > 1 or selection.is_arm)
            for key, model in self._problem.plan.propensity.get(selection.kept, {}).items():
                own = []
                for part in pooled.parts:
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
        modelled = [each.selection for each in self._losing]
        modelled = [each for each in modelled if self._problem.plan.propensity.get(each.kept)]
        words = {(each.wording.kept, each.wording.lost) for each in modelled}
        kept = " or ".join(sorted(each for each, _ in words))
        return words.pop() if len(words) == 1 else (kept if len(words) == 2 else "kept", "others")

    def summary(self) -> Summary:
        title = f"Diagnostics of the weights for the {STAGES[self._stage]}"
        title = f"{title} at {self._only}" if self._only else Notation(title)
        return Summary(title, diagnostics_blocks(self, self._stage))
