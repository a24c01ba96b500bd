"""Calling a user's scikit-learn-style estimator, with its failures named."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.errors import MrciError, counted


def require_methods(estimator: Any, methods: list[str], who: str, way_out: str) -> None:
    if isinstance(estimator, type):
        raise MrciError(f"{who} is a class. Pass an instance: {estimator.__name__}().")
    for method in methods:
        if not callable(getattr(estimator, method, None)):
            raise MrciError(f"{who} has no {method} method ({type(estimator).__name__}). {way_out}")


def is_classifier(estimator: Any) -> bool:
    if hasattr(estimator, "predict_proba"):
        return True
    if getattr(estimator, "_estimator_type", None) == "classifier":
        return True
    try:
        return estimator.__sklearn_tags__().estimator_type == "classifier"
    except AttributeError:
        return False


def fresh_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy, with `seed` wherever the user left a `random_state` open."""
    try:
        from sklearn.base import clone
    except ImportError:
        fresh = copy.deepcopy(estimator)
    else:
        fresh = clone(estimator, safe=False)
    if hasattr(fresh, "get_params") and hasattr(fresh, "set_params"):
        settings = fresh.get_params().items()
        fresh.set_params(
            **{k: seed for k, v in settings if k.endswith("random_state") and v is None}
        )
    return fresh


def weight_argument(estimator: Any) -> str | None:
    """The keyword through which `fit` takes sample weights, if it takes any."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return weight_argument(wrapped) if passes_on and wrapped is not None else None


@contextmanager
def blamed_on(who: str, doing: str) -> Iterator[None]:
    try:
        yield
    except (MrciError, MemoryError, Warning):
        raise
    except Exception as error:
        raise MrciError(
            f"{who} failed to {doing}. Check the estimator's settings against its own message: "
            f"{type(error).__name__}: {error}"
        ) from error


def predict(estimator: Any, features: Any, who: str) -> FloatArray:
    with blamed_on(who, "predict"):
        values = np.asarray(estimator.predict(features), dtype=float).reshape(len(features))
    return finite(values, who)


def finite(values: FloatArray, who: str) -> FloatArray:
    if not np.isfinite(values).all():
        raise MrciError(
            f"{who} predicts NaN or infinity in {counted((~np.isfinite(values)).sum(), 'place')}. "
            "Use an estimator that gives a number for every row."
        )
    return values
