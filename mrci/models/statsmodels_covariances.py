"""Covariances of statsmodels models, on a basis where a calendar year's square costs no digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.basis import orthonormalise
from mrci.core.linalg import depends_on, gram, inverse_of, null_space, triangle
from mrci.core.multinomial import scores_and_curvature


def of_glm(model: Any) -> FloatArray:
    """Of one that has been fitted, without its dispersion."""
    z, mapping = _orthonormal(model)
    root = mapping @ np.linalg.inv(triangle(z, model.weights))
    return root @ root.T


def of_multinomial(model: Any, params: FloatArray) -> FloatArray:
    """NaN where separation leaves no curvature."""
    _, curvature, mapping = _derivatives(model, params)
    values, vectors = np.linalg.eigh(curvature)
    root = mapping @ vectors / np.sqrt(values)
    return root @ root.T


def influence(model: Any, params: FloatArray) -> FloatArray:
    """Each row's, likewise."""
    if hasattr(model, "row_influence"):
        return model.row_influence
    scores, curvature, mapping = _derivatives(model, params)
    if not np.isfinite(curvature).all():
        return np.full_like(scores, np.nan)
    return scores @ inverse_of(curvature) @ mapping.T


def needing(model: Any, rows: BoolArray) -> BoolArray:
    """The columns whose coefficients the other rows do not settle."""
    if hasattr(model, "row_influence"):  # An ordinal model, whose thresholds are its intercept.
        x = np.column_stack([np.ones(len(rows)), *([] if model.exog is None else [model.exog])])
        basis = orthonormalise(x, True)
        free = depends_on(basis.to_coefficients, null_space(basis.transform(x)[~rows]))
        return np.append(free[1:], [free[0]] * (model.k_levels - 1))
    z, mapping = _orthonormal(model)
    return depends_on(mapping, null_space(z[~rows]))


def _orthonormal(model: Any) -> tuple[FloatArray, FloatArray]:
    """The design, and the map from its coefficients to the model's."""
    basis = orthonormalise(model.exog, bool((model.exog[:, 0] == 1).all()))
    return basis.transform(model.exog), basis.to_coefficients


def _derivatives(model: Any, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The rows' scores and the curvature on that design, and the map."""
    z, mapping = _orthonormal(model)
    if params.ndim == 1:
        scores = z * model.score_factor(params, scale=1.0)[:, None]
        return scores, gram(z, model.hessian_factor(params, scale=1.0)), mapping
    weights = getattr(model, "row_weights", np.ones(len(z)))
    coef = (model.exog @ params).T @ z / len(z)
    residuals, curvature = scores_and_curvature(z, model.wendog.T, weights, coef.ravel())
    scores = np.hstack([z * (residual * weights)[:, None] for residual in residuals])
    return scores, curvature, np.kron(np.eye(len(coef)), mapping)
