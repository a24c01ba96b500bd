"""Ordinal and multinomial working models as statsmodels results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from mrci.arrays import FloatArray
from mrci.core.basis import orthonormalise
from mrci.core.glm import Linear
from mrci.core.levels import OfLevels
from mrci.core.linalg import inverse_of
from mrci.core.multinomial import scores_and_curvature
from mrci.core.tracing import Traced
from mrci.models import statsmodels_covariances as covariances
from mrci.models.base import Cases, WorkingModel
from mrci.models.statsmodels_view import FormulaMembers, ModelInputs, already_checked

_LAWS = {"logit": "logit", "probit": "probit", "cloglog": stats.gumbel_l}


def results(
    model: WorkingModel,
    family: OfLevels,
    coef: FloatArray,
    shares: FloatArray,
    labels: Sequence[str] | None,
    cases: Cases,
) -> Any:
    """`shares` (K, m) are the fitted rows' levels, or their chances."""
    inputs = ModelInputs(model, family.effects(coef, model.predictors.rank), cases)
    with already_checked(model):
        if family.is_ordered:
            cuts = np.append(0.0, coef[model.predictors.rank :])
            return _ordinal(inputs, family, cuts, shares, labels or range(len(shares)))
        return _multinomial(inputs, shares, labels)


def _multinomial(inputs: ModelInputs, shares: FloatArray, labels: Sequence[str] | None) -> Any:
    from statsmodels.discrete.discrete_model import MNLogit

    if labels is None:
        own = MNLogit(inputs.endog.astype(int), inputs.exog)
    else:
        own = MNLogit(pd.DataFrame(shares.T, inputs.exog.index, labels), inputs.exog)
        own.data.ynames = inputs.endog.name
    if inputs.weights is not None:
        _weigh_multinomial(own, inputs.weights)
    # The start is the optimum. A step from it goes astray on a separated level or a far origin.
    start = inputs.start.ravel(order="F")
    fitted = own.fit(start_params=start, method="bfgs", gtol=np.inf, disp=False)
    fitted._results.normalized_cov_params = covariances.of_multinomial(own, fitted._results.params)
    fitted.predict = FormulaMembers(fitted._results, inputs.columns).predict
    return fitted


def _weigh_multinomial(model: Any, weights: FloatArray) -> None:
    """statsmodels' MNLogit takes no weights."""
    scores, x, shares = model.score_obs, model.exog, model.wendog.T
    model.row_weights = weights
    model.loglike = lambda params: weights @ model.loglikeobs(params).sum(axis=1)
    model.score_obs = lambda params: scores(params) * weights[:, None]
    model.score = lambda params: model.score_obs(params).sum(axis=0)
    model.hessian = lambda params: -scores_and_curvature(x, shares, weights, params)[1]


def _ordinal(
    inputs: ModelInputs, family: OfLevels, cuts: FloatArray, shares: FloatArray, labels: Any
) -> Any:
    """OrderedModel has the slopes, the first threshold, and the logarithms of the steps after."""
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    coef, slopes = inputs.start[:, 0], inputs.exog.iloc[:, 1:]
    levels = pd.Categorical.from_codes(shares.argmax(axis=0), list(labels), ordered=True)
    own = OrderedModel(
        pd.Series(levels, inputs.exog.index, name=inputs.endog.name),
        slopes if slopes.shape[1] else None,
        offset=inputs.offset,
        distr=_LAWS[family.link_name],
        hasconst=False,
    )
    weights = np.ones(len(slopes)) if inputs.weights is None else inputs.weights
    counts = shares * weights  # OrderedModel takes neither weights nor chances.
    own.loglikeobs = lambda params: np.sum(counts.T * _log_chances(own, params), axis=1)
    own.score_obs = lambda params: _central_slopes(own.loglikeobs, params)
    start = np.concatenate([coef[1:], -coef[:1], np.log(np.diff(cuts))])
    fitted = own.fit(start_params=start, method="bfgs", gtol=np.inf, disp=False, skip_hessian=True)
    covariance, own.row_influence = _ordinal_errors(inputs, family, cuts, shares, weights)
    fitted._results.normalized_cov_params = covariance
    totals = counts.sum(axis=1)
    fitted._results._cache["llnull"] = totals @ np.log(totals / totals.sum())
    fitted.predict = FormulaMembers(fitted._results, inputs.columns.without_intercept()).predict
    return fitted


def _log_chances(model: Any, params: FloatArray) -> FloatArray:
    chances = np.broadcast_to(model.predict(params), (len(model.endog), model.k_levels))
    return np.log(np.maximum(chances, 1e-300))


def _central_slopes(function: Any, params: FloatArray) -> FloatArray:
    from statsmodels.tools.numdiff import approx_fprime

    return approx_fprime(params, function, centered=True).reshape(-1, len(params))


def _ordinal_errors(
    inputs: ModelInputs, family: OfLevels, cuts: FloatArray, shares: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The covariance and each row's influence, found on an orthonormal design."""
    x = inputs.exog.to_numpy()
    basis, p = orthonormalise(x, True), x.shape[1]
    design = Linear(basis.transform(x), 0.0 if inputs.offset is None else inputs.offset)
    coef = np.append(basis.backward @ inputs.start[:, 0], cuts[1:])
    designs = family.designs(design, len(shares))
    factors = family.factors(shares, designs.etas(coef))
    inverse = inverse_of(designs.totals(factors, weights)[1])
    scores = designs.scores([Traced(weights * r) for r in factors[0]]).values()
    steps = np.diff(np.eye(len(cuts)), axis=0)[:, 1:] / np.diff(cuts)[:, None]
    to_slopes = np.vstack([basis.to_coefficients[1:], -basis.to_coefficients[:1]])
    mapping = linalg.block_diag(to_slopes, steps) if len(coef) > p else to_slopes
    return mapping @ inverse @ mapping.T, scores @ inverse @ mapping.T
