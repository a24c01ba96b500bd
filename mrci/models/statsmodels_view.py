"""Working models as statsmodels results, fitted from the array solution when the user asks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.core.multinomial import scores_and_curvature
from mrci.errors import MrciError
from mrci.formula import Table, read_table
from mrci.models import statsmodels_covariances as covariances
from mrci.models.base import Cases, WorkingModel
from mrci.models.predictors import Predictors


def glm_results(model: WorkingModel, family: Family, coef: FloatArray, cases: Cases) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    inputs = _Inputs(model, coef, cases)
    with _already_checked(model):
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
    members = _FormulaMembers(results._results, inputs.columns)
    results.predict, results.get_prediction = members.predict, members.get_prediction
    results.get_distribution = members.get_distribution
    return results


def multinomial_results(model: WorkingModel, coef: FloatArray, cases: Cases) -> Any:
    from statsmodels.discrete.discrete_model import MNLogit

    inputs = _Inputs(model, coef.reshape(-1, model.predictors.rank).T, cases)
    with _already_checked(model):
        # The start is the optimum. A step from it goes astray on a separated level or a far origin.
        own = MNLogit(inputs.endog.astype(int), inputs.exog)
        if inputs.weights is not None:
            _weigh_multinomial(own, inputs.weights)
        start = inputs.start.ravel(order="F")
        results = own.fit(start_params=start, method="bfgs", gtol=np.inf, disp=False)
        results._results.normalized_cov_params = covariances.of_multinomial(
            own, results._results.params
        )
    results.predict = _FormulaMembers(results._results, inputs.columns).predict
    return results


def _weigh_multinomial(model: Any, weights: FloatArray) -> None:
    """statsmodels' MNLogit takes no weights."""
    scores, x, codes = model.score_obs, model.exog, model.wendog.argmax(axis=1)
    model.row_weights = weights
    model.loglike = lambda params: weights @ model.loglikeobs(params).sum(axis=1)
    model.score_obs = lambda params: scores(params) * weights[:, None]
    model.score = lambda params: model.score_obs(params).sum(axis=0)
    model.hessian = lambda params: -scores_and_curvature(x, codes, weights, params)[1]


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

    def build(self, table: Table) -> tuple[pd.DataFrame, FloatArray | None]:
        design = self.predictors.design
        matrix, names = design.build(table), [design.names[k] for k in self.kept]
        offset = matrix.offset if self.predictors.has_offset else None
        return pd.DataFrame(matrix.values[:, self.kept], table.index, names), offset


class _Inputs:
    def __init__(self, model: WorkingModel, coef: FloatArray, cases: Cases) -> None:
        rows, predictors = cases.rows, model.predictors
        x = predictors.design.build(rows.table).values
        basis = orthonormalise(x, predictors.design.has_intercept)
        self.columns = _Columns(predictors, basis.kept)
        self.exog, self.offset = self.columns.build(rows.table)
        self.endog = pd.Series(cases.responses, self.exog.index, name=model.target.name)
        self.weights = cases.shares / cases.shares.mean() if np.ptp(cases.shares) else None
        projected = basis.transform(x).T @ (rows.linear(predictors).x @ coef) / len(x)
        self.start = basis.to_coefficients[basis.kept] @ projected


class _FormulaMembers:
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
        sources, terms = self._columns.predictors.columns, self._results.model.exog_names
        if isinstance(exog, pd.Series):
            exog = exog.to_frame() if exog.name in sources else exog.to_frame().T.infer_objects()
        given = set(exog) if isinstance(exog, pd.DataFrame) else set()
        is_design = given >= set(terms) and not given >= set(sources)
        if is_design and (offset is not None or not self._columns.predictors.has_offset):
            return exog[terms], offset
        exog, own_offset = self._columns.build(read_table(exog, "newdata"))
        return exog, own_offset if offset is None else offset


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
