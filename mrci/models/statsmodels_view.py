"""Working models as statsmodels results, fitted from the array solution when the user asks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray, IntArray
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.errors import MrciError
from mrci.formula import Table, read_table
from mrci.models.base import WorkingModel
from mrci.models.sample import Predictors, Sample


def glm_results(model: WorkingModel, family: Family, coef: FloatArray, sample: Sample) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    inputs = _Inputs(model, coef, sample)
    with _already_checked(model):
        results = GLM(inputs.endog, inputs.exog, family.as_statsmodels(), offset=inputs.offset).fit(
            start_params=inputs.start, tol=1e-10, wls_method="qr"
        )
    results.predict = _FormulaPredict(results._results, inputs.columns)
    return results


def multinomial_results(model: WorkingModel, coef: FloatArray, sample: Sample) -> Any:
    from statsmodels.discrete.discrete_model import MNLogit

    inputs = _Inputs(model, coef.reshape(-1, model.predictors.rank).T, sample)
    with _already_checked(model):
        # The start is the optimum. A Newton step from it would fail on a separated level.
        results = MNLogit(inputs.endog.astype(int), inputs.exog).fit(
            start_params=inputs.start.ravel(order="F"), method="bfgs", disp=False
        )
    results.predict = _FormulaPredict(results._results, inputs.columns)
    return results


@dataclass(frozen=True)
class _Columns:
    """The columns of a design that the fitted rows can estimate."""

    predictors: Predictors
    kept: IntArray

    def build(self, table: Table) -> tuple[pd.DataFrame, FloatArray | None]:
        design = self.predictors.design
        matrix, names = design.build(table), [design.names[k] for k in self.kept]
        offset = matrix.offset if self.predictors.has_offset else None
        return pd.DataFrame(matrix.values[:, self.kept], table.index, names), offset


class _Inputs:
    def __init__(self, model: WorkingModel, coef: FloatArray, sample: Sample) -> None:
        rows, predictors = model.target.rows(sample), model.predictors
        x = predictors.design.build(rows.table).values
        basis = orthonormalise(x, predictors.design.has_intercept)
        self.columns = _Columns(predictors, basis.kept)
        self.exog, self.offset = self.columns.build(rows.table)
        self.endog = pd.Series(model.target.codes(rows), self.exog.index, name=model.target.name)
        projected = basis.transform(x).T @ (rows.linear(predictors).x @ coef) / len(x)
        self.start = basis.to_coefficients[basis.kept] @ projected


class _FormulaPredict:
    """Lets `predict` take the data's own columns, as it does after a statsmodels formula."""

    def __init__(self, results: Any, columns: _Columns) -> None:
        self._results = results
        self._columns = columns

    def __call__(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        if exog is None or isinstance(exog, np.ndarray | list):
            return self._results.predict(exog, *args, **options)
        exog, offset = self._columns.build(read_table(exog, "newdata"))
        if offset is not None:
            options.setdefault("offset", offset)
        return self._results.predict(exog, *args, **options)


@contextmanager
def _already_checked(model: WorkingModel) -> Iterator[None]:
    """The fit has reported separation and convergence itself, naming the model."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            yield
        except ValueError as error:
            raise MrciError(
                f"{model.label} has no statsmodels result, because it has no proper solution. Use "
                f"its family's default link, or fewer terms. statsmodels says: {error}"
            ) from error
