"""Whether to trust a stage's weights: their spread, the balance they reach, and the overlap."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.fit import THIN_OVERLAP
from mrci.core.laws import Finite
from mrci.core.weights import effective_size
from mrci.errors import MrciError
from mrci.models.base import Fitted
from mrci.models.sample import Sample
from mrci.problem.problem import Problem
from mrci.report import Summary
from mrci.results.display import ShowsSummary
from mrci.results.tables import diagnostics_blocks
from mrci.selection.weighting import Weighting


class Diagnostics(ShowsSummary):
    """One stage's weights. With `by=` the figures pool the groups, and `groups` has each one's."""

    def __init__(
        self,
        problem: Problem,
        stage: str,
        parts: Mapping[Hashable, Weighting],
        by: str | None = None,
    ) -> None:
        self._problem, self._stage, self._by_label = problem, stage, dict(parts)
        self._parts, self._by = list(parts.values()), by
        solved = [part.weights for part in self._parts]
        self.ess: float = effective_size(self._weights)
        self.converged: bool = all(weights.converged for weights in solved)
        self.balanced: bool = all(weights.balanced for weights in solved)
        self.iterations: int = max((weights.iterations for weights in solved), default=0)
        self.n_moments: int = sum(len(part.means.labels) for part in self._parts)
        self.rank: int = sum(weights.rank for weights in solved)
        self.max_imbalance: float = max((weights.max_imbalance for weights in solved), default=0.0)

    @property
    def groups(self) -> dict[Hashable, Diagnostics]:
        """The diagnostics of each group of `by=`."""
        return {
            label: Diagnostics(self._problem, self._stage, {label: part})
            for label, part in self._by_label.items()
        }

    @property
    def weights(self) -> pd.Series:
        """The complete cases' weights, in the data's order. Groups count by their target rows."""
        ids = self._joined("ids")[self._joined("complete", bool)]
        order = np.argsort(ids)
        return pd.Series(
            self._weights[order], self._problem.sample.table.index[ids[order]], name="weight"
        )

    @property
    def spread(self) -> pd.Series:
        """Quantiles of the weights, and their coefficient of variation, with equal weights as 1."""
        relative = pd.Series(self._weights * len(self._weights))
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
        frame = pd.DataFrame(rows, columns=["name", "kind", "target", "complete", "weighted", "sd"])
        frame = frame.set_index("name").astype(dict.fromkeys(frame.columns[2:], float))
        sd = frame.pop("sd").replace(0.0, np.inf)
        frame["before"] = (frame["complete"] - frame["target"]) / sd
        frame["after"] = (frame["weighted"] - frame["target"]) / sd
        return frame

    @cached_property
    def models(self) -> pd.DataFrame:
        """Each working model's fit on this stage's rows: an AUC, or the variance explained."""
        parts = [pair for weighting in self._parts for pair in weighting.parts]
        rows = []
        for position, (key, model) in enumerate(self._problem.keyed_models if parts else []):
            fits = [(model.target.rows(sample), models.all[position]) for sample, models in parts]
            fits = [(sample, fitted) for sample, fitted in fits if len(sample)]
            measure = "AUC" if model.target.is_indicator else "R2"
            value = _area_under_curve(fits) if model.target.is_indicator else _explained(fits)
            converged = all(fitted.fit.converged for _, fitted in fits)
            n = sum(len(sample) for sample, _ in fits)
            rows.append((key, model.formula, model.kind, n, measure, value, converged))
        columns = ["model", "formula", "kind", "n", "measure", "fit", "converged"]
        return pd.DataFrame(rows, columns=columns).set_index("model")

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """Each propensity model's range, and the rows with next to no chance (`n_thin`)."""
        complete, rows = self._joined("complete", bool), {}
        for key, chances in self._propensities().items():
            rows[key] = (
                chances[complete].min(),
                chances[~complete].min() if not complete.all() else np.nan,
                chances.median(),
                chances.max(),
                (chances < THIN_OVERLAP * complete.mean()).sum(),
            )
        columns = ["min_complete", "min_incomplete", "median", "max", "n_thin"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)

    def summary(self) -> Summary:
        return Summary(
            f"Diagnostics of the weights for {self._stage}", diagnostics_blocks(self, self._stage)
        )

    def _plots(self) -> dict[str, Any]:
        return {
            "weights": self._plot_weights,
            "balance": self._plot_balance,
            "overlap": self._plot_overlap,
        }

    def _plot_weights(self, ax: Any) -> Any:
        from mrci.report import plots

        return plots.weights(self.weights, ess=self.ess, ax=ax)

    def _plot_balance(self, ax: Any) -> Any:
        from mrci.report import plots

        # A redundant moment has no difference to show, and would push real ones off the page.
        shown = self.balance.query("kind == 'covariate' or before != 0")
        if shown.empty:
            raise MrciError(
                'This fit has no moments or covariates to balance. Try plot("weights").'
            )
        return plots.balance(shown, ax=ax)

    def _plot_overlap(self, ax: Any) -> Any:
        from mrci.report import plots

        if not self._problem.propensity:
            raise MrciError('This fit has no propensity model to plot. Try plot("balance").')
        return plots.overlap(self._propensities(), self._joined("complete", bool), ax=ax)

    def _propensities(self) -> pd.DataFrame:
        frames = [pd.DataFrame(part.propensities()) for part in self._parts]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def _joined(self, name: str, dtype: type = np.intp) -> Any:
        return np.concatenate([np.zeros(0, dtype), *(getattr(part, name) for part in self._parts)])

    @cached_property
    def _weights(self) -> FloatArray:
        total = sum(part.target.sum() for part in self._parts)
        scaled = (part.weights.values * (part.target.sum() / total) for part in self._parts)
        return np.concatenate([np.zeros(0), *scaled])

    def _moment_rows(self) -> Iterator[tuple[Any, ...]]:
        for label, part in self._by_label.items():
            means, prefix = part.means, f"{self._by} = {label}: " * (len(self._parts) > 1)
            for name, *figures in zip(
                means.labels, means.target, means.complete, means.weighted, means.sd, strict=True
            ):
                yield prefix + name, "moment", *figures

    def _covariate_rows(self) -> Iterator[tuple[Any, ...]]:
        complete: BoolArray = self._joined("complete", bool)
        target: BoolArray = self._joined("target", bool)
        for name, values in self._covariates() if self._parts else ():
            cases = values[complete]
            yield (
                name,
                "covariate",
                values[target].mean(),
                cases.mean(),
                self._weights @ cases,
                values.std(),
            )

    def _covariates(self) -> Iterator[tuple[str, FloatArray]]:
        problem, ids = self._problem, self._joined("ids")
        for name in problem.observed_columns:
            column = problem.sample.table.column(name)
            values = column.values[ids]
            if column.levels is None and name not in problem.factor_columns:
                yield name, values
                continue
            codes = np.unique(column.values)
            for code in codes[1:] if len(codes) == 2 else codes:
                level = column.levels[int(code)] if column.levels else f"{code:g}"
                yield f"{name} = {level}", (values == code).astype(float)


def _area_under_curve(fits: list[tuple[Sample, Fitted]]) -> float:
    complete = np.concatenate([sample.complete for sample, _ in fits])
    chances = np.concatenate([fitted.mean(sample) for sample, fitted in fits])
    m, others = complete.sum(), (~complete).sum()
    ranks = stats.rankdata(chances.round(12))  # Rounding noise must not break ties.
    return (
        float((ranks[complete].sum() - m * (m + 1) / 2) / (m * others)) if m and others else np.nan
    )


def _explained(fits: list[tuple[Sample, Fitted]]) -> float:
    """R squared; for categories, that of their indicators (the Brier skill score)."""
    observed, predicted = [], []
    for sample, fitted in fits:
        law, values = fitted.law(sample), fitted.model.target.values(sample)
        if isinstance(law, Finite) and fitted.model.target.support is not None:
            observed.append(law.values[:, None] == values)
            predicted.append(law.chances)
        else:
            observed.append(values[None])
            predicted.append(law.mean[None])
    y, mean = np.hstack(observed).astype(float), np.hstack(predicted)
    total = np.sum((y - y.mean(axis=1, keepdims=True)) ** 2)
    return float(1 - np.sum((y - mean) ** 2) / total) if total else np.nan
