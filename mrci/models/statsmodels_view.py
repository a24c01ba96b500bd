"""Working models as statsmodels results, fitted from the array solution when the user asks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.core.families import Family
from mrci.formula import read_table
from mrci.models.base import WorkingModel
from mrci.models.sample import Predictors, Sample


def glm_results(model: WorkingModel, family: Family, coef: FloatArray, sample: Sample) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    endog, exog, offset = _frames(model, sample)
    with _already_checked():
        results = GLM(endog, exog, family.as_statsmodels(), offset=offset).fit(
            start_params=_on_kept_columns(model.predictors, coef), tol=1e-10, wls_method="qr"
        )
    results.predict = _FormulaPredict(results._results, model.predictors)
    return results


def multinomial_results(model: WorkingModel, coef: FloatArray, sample: Sample) -> Any:
    from statsmodels.discrete.discrete_model import MNLogit

    endog, exog, _ = _frames(model, sample)
    start = _on_kept_columns(model.predictors, coef.reshape(-1, model.predictors.rank).T)
    with _already_checked():
        # The start is the optimum. A Newton step from it would fail on a separated level.
        results = MNLogit(endog.astype(int), exog).fit(
            start_params=start.ravel(order="F"), method="bfgs", disp=False
        )
    results.predict = _FormulaPredict(results._results, model.predictors)
    return results


class _FormulaPredict:
    """Lets `predict` take the data's own columns, as it does after a statsmodels formula."""

    def __init__(self, results: Any, predictors: Predictors) -> None:
        self._results = results
        self._predictors = predictors

    def __call__(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        if exog is None or isinstance(exog, np.ndarray | list):
            return self._results.predict(exog, *args, **options)
        exog, offset = _design(self._predictors, read_table(exog, "newdata"))
        if offset is not None:
            options.setdefault("offset", offset)
        return self._results.predict(exog, *args, **options)


def _frames(model: WorkingModel, sample: Sample) -> tuple[pd.Series, pd.DataFrame, Any]:
    rows = model.target.rows(sample)
    exog, offset = _design(model.predictors, rows.table)
    return pd.Series(model.target.codes(rows), exog.index, name=model.target.name), exog, offset


def _design(predictors: Predictors, table: Any) -> tuple[pd.DataFrame, FloatArray | None]:
    matrix, kept = predictors.design.build(table), predictors.basis.kept
    names = [predictors.design.names[k] for k in kept]
    offset = matrix.offset if predictors.has_offset else None
    return pd.DataFrame(matrix.values[:, kept], table.index, names), offset


def _on_kept_columns(predictors: Predictors, coef: FloatArray) -> FloatArray:
    return predictors.basis.to_coefficients[predictors.basis.kept] @ coef


@contextmanager
def _already_checked() -> Iterator[None]:
    """The fit has reported separation and convergence itself, naming the model."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
