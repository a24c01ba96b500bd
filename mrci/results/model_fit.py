"""How well a working model fits: an AUC for who is kept, or the variance explained.

Both are under the sampling weights, as the fits are.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.targets import OFFSET, DesignColumn
from mrci.planning.plan import Shown


def describe(line: Shown, fitters: Sequence[Fitter]) -> tuple[Any, ...]:
    """A row of `Diagnostics.models`. The columns of one factor or spline are pooled."""
    first, pairs = line.first, [_pairs(model, fitters) for model in _plainest(line)]
    observed, predicted = (np.vstack(side) for side in zip(*pairs, strict=True))
    weights = np.concatenate([f.sample.pick(f.sample.weights, first.target.rows) for f in fitters])
    if first.target.selects:
        levels = (
            zip(observed[-1:], predicted[-1:], strict=True)
            if len(observed) < 3
            else zip(observed, predicted, strict=True)
        )
        measure, value = (
            "AUC",
            float(np.mean([_area_under_curve(*level, weights) for level in levels])),
        )
    else:
        measure, value = "R2", float(np.mean([_explained(*pair, weights) for pair in pairs]))
    converged = all(fitters[0].fitted(model).fit.converged for model in line.models.values())
    formula, target = first.formula, first.target
    if formula.startswith("~") and not (target.selects or target.is_response or ":" in line.key):
        formula = f"{' + '.join(line.selection.columns)} {formula}".lstrip()
    return line.key, formula, first.kind, observed.shape[1], measure, value, converged


def _plainest(line: Shown) -> list[WorkingModel]:
    """The models of a column's own terms, without its interactions if it has such terms.

    A known factor explains most of its product with a column, however little is known of that.
    """

    def n_sources(model: WorkingModel) -> int:
        target = model.target
        if not isinstance(target, DesignColumn) or target.position == OFFSET:
            return 1
        return len(target.predictors.design.sources[target.position])

    fewest = min(map(n_sources, line.models.values()))
    return [model for model in line.models.values() if n_sources(model) == fewest]


def _pairs(model: WorkingModel, fitters: Iterable[Fitter]) -> tuple[FloatArray, FloatArray]:
    """Values and predictions, with a row for each level if the model has levels."""
    observed, predicted = [], []
    for fitter in fitters:
        chosen, prediction = fitter.sample.mask(model.target.rows), fitter.predict(model)
        values, support = (
            model.target.values(fitter.sample, fitter.mean).value[chosen],
            model.target.support,
        )
        if prediction.chances is None or support is None:
            observed.append(values[None])
            predicted.append(prediction.mean.value[None, chosen])
        else:
            observed.append(support[:, None] == values)
            predicted.append(prediction.chances.value[:, chosen])
    return np.hstack(observed).astype(float), np.hstack(predicted)


def _area_under_curve(kept: FloatArray, chances: FloatArray, weights: FloatArray) -> float:
    ranks = np.unique(chances.round(12), return_inverse=True)[1]  # Noise must not break ties.
    own, others = (np.bincount(ranks, weights * side) for side in (kept, 1 - kept))
    pairs = own.sum() * others.sum()
    return float(own @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan


def _explained(y: FloatArray, mean: FloatArray, weights: FloatArray) -> float:
    """R squared; for categories, that of their indicators (the Brier skill score)."""
    if not y.size:
        return np.nan
    total = np.sum((y - np.average(y, axis=1, weights=weights)[:, None]) ** 2 @ weights)
    return float(1 - np.sum((y - mean) ** 2 @ weights) / total) if total else np.nan
