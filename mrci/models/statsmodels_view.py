"""Working models as statsmodels results, fitted from the array solution when the user asks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.errors import MrciError
from mrci.formula import Table, read_table
from mrci.models import statsmodels_covariances as covariances
from mrci.models.base import Cases, WorkingModel
from mrci.models.predictors import Predictors


def glm_results(model: WorkingModel, family: Family, coef: FloatArray, cases: Cases) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    inputs = ModelInputs(model, coef, cases)
    with already_checked(model):
        own = GLM(
            inputs.endog,
            inputs.exog,
            family.as_statsmodels(),
            offset=inputs.offset,
            var_weights=inputs.weights,
        )
        # statsmodels judges the rank, and inverts, on the raw columns.
        own.df_model, own.df_resid = own.exog.shape[1] - 1, own.nobs - own.exog.shape[1]
        results = own.fit(start_params=inputs.start, tol=1e-10, wls_method="qr")
        results._results.normalized_cov_params = covariances.of_glm(own)
    members = FormulaMembers(results._results, inputs.columns)
    results.predict, results.get_prediction = members.predict, members.get_prediction
    results.get_distribution = members.get_distribution
    return results


def with_design(
    results: Any, deviations: Callable[[FloatArray], FloatArray], separated: BoolArray | None
) -> None:
    """Gives results the covariance of the sampling design, from their rows' influence."""
    own = getattr(results, "_results", None)
    if own is None:  # A learner's estimators.
        return
    with np.errstate(all="ignore"):
        root = deviations(covariances.influence(own.model, own.params))
    if separated is not None:  # Their residuals vanish, which would pass for precision.
        root[:, np.resize(covariances.needing(own.model, separated), root.shape[1])] = np.nan
    own.cov_params_default, own.cov_type = root.T @ root, "design-based"
    for derived in ("bse", "tvalues", "pvalues"):
        own._cache.pop(derived, None)
    if own.params.ndim > 1:  # MNLogit prints a likelihood-ratio test, which needs independent rows.
        own._cache["llr_pvalue"] = np.nan


@dataclass(frozen=True)
class _Columns:
    """The columns of a design that the fitted rows can estimate."""

    predictors: Predictors
    kept: IntArray

    @property
    def names(self) -> list[str]:
        return [self.predictors.design.names[k] for k in self.kept]

    def without_intercept(self) -> _Columns:
        return replace(self, kept=self.kept[1:])

    def build(self, table: Table) -> tuple[pd.DataFrame, FloatArray | None]:
        matrix = self.predictors.design.build(table)
        offset = matrix.offset if self.predictors.has_offset else None
        return pd.DataFrame(matrix.values[:, self.kept], table.index, self.names), offset


class ModelInputs:
    def __init__(self, model: WorkingModel, coef: FloatArray, cases: Cases) -> None:
        rows, predictors = cases.rows, model.predictors
        raw = rows.raw(predictors)
        x, basis = raw.x, orthonormalise(raw.x, predictors.design.has_intercept)
        self.columns = _Columns(predictors, basis.kept)
        self.exog = pd.DataFrame(x[:, basis.kept], rows.table.index, self.columns.names)
        self.offset = np.array(raw.offset) if predictors.has_offset else None
        self.endog = pd.Series(cases.responses, self.exog.index, name=model.target.name)
        self.weights = cases.shares / cases.shares.mean() if np.ptp(cases.shares) else None
        projected = basis.transform(x).T @ (rows.linear(predictors).x @ coef) / len(x)
        self.start = basis.to_coefficients[basis.kept] @ projected


class FormulaMembers:
    """The members that take new rows, made to apply the formula and its offset to them."""

    def __init__(self, results: Any, columns: _Columns) -> None:
        self._results = results
        self._columns = columns

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **options: Any) -> Any:
        options |= dict(zip(("exposure", "offset", "which"), args, strict=False))
        exog, offset = self._rows(exog, options.pop("offset", None), transform)
        if offset is not None:
            options["offset"] = offset
        return self._results.predict(exog, **options)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        *args: Any,
        **options: Any,
    ) -> Any:
        exog, offset = self._rows(exog, offset, transform)
        return self._results.get_prediction(exog, exposure, offset, transform, *args, **options)

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **options: Any
    ) -> Any:
        exog, offset = self._rows(exog, offset, True)
        # The results' own method takes the offset for an exposure; the model's does not.
        results = self._results
        return results.model.get_distribution(
            results.params, results.scale, exog, exposure, offset, *args, **options
        )

    def _rows(self, exog: Any, offset: Any, transform: bool) -> tuple[Any, Any]:
        is_array = isinstance(exog, np.ndarray) and exog.dtype.names is None
        is_records = isinstance(exog, list) and bool(exog) and isinstance(exog[0], Mapping)
        is_numbers = is_array or (isinstance(exog, list | tuple) and not is_records)
        if exog is None or is_numbers or not transform:
            return exog, offset
        sources, terms = self._columns.predictors.columns, self._columns.names
        if isinstance(exog, pd.Series):
            exog = exog.to_frame() if exog.name in sources else exog.to_frame().T.infer_objects()
        given = set(exog) if isinstance(exog, pd.DataFrame) else set()
        is_design = given >= set(terms) and not given >= set(sources)
        if is_design and (offset is not None or not self._columns.predictors.has_offset):
            return exog[terms], offset
        exog, own_offset = self._columns.build(read_table(exog, "newdata"))
        return exog, own_offset if offset is None else offset


@contextmanager
def already_checked(model: WorkingModel) -> Iterator[None]:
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
