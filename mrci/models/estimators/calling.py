"""Fitting a scikit-learn-style estimator and predicting from it, with its failures named."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.errors import MrciError, counted, quoted
from mrci.models.estimators.features import Features, offers
from mrci.models.estimators.parts import candidates, is_a, parts, seeded_copy
from mrci.models.estimators.weights import fit_weighted
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample


@dataclass(frozen=True)
class Places:
    """Where each column of a classifier's chances goes, among all the classes."""

    positions: list[int]
    n_classes: int


@dataclass(frozen=True, eq=False)
class Trained:
    """A fitted model, and how to hand it rows."""

    estimator: Any
    features: Features
    who: str
    unweighted: tuple[str, ...] = ()  # The estimators in it that could not take the weights given.
    takes_offset: bool = False
    places: Places | None = None  # With these it predicts the classes' chances, (rows, classes).

    def predict(self, sample: Sample) -> FloatArray:
        return self.predict_from(*self.inputs(sample))

    def inputs(self, sample: Sample) -> tuple[Any, dict[str, Any]]:
        if not self.takes_offset:
            return self.features.of(sample), {}
        return self.features.of(sample), {"offset": sample.linear(self.features.predictors).offset}

    def predict_from(self, x: Any, options: dict[str, Any]) -> FloatArray:
        with _blamed_on(self.who, "predict"):
            if self.places:
                chances = np.zeros((len(x), self.places.n_classes))
                chances[:, self.places.positions] = self.estimator.predict_proba(x)
                return self._finite(chances)
            if hasattr(self.estimator, "inplace_predict"):  # XGBoost's Booster takes no frame.
                values = self.estimator.inplace_predict(x)
            else:
                values = self.estimator.predict(x, **options)
            return self._finite(np.array(values, dtype=float).reshape(len(x)))

    def chances(self, sample: Sample, n_classes: int) -> FloatArray:
        """(classes, rows), from a classifier that was fitted to the classes' positions."""
        x, chances = self.features.of(sample), np.zeros((n_classes, len(sample)))
        with _blamed_on(self.who, "predict"):
            classes = np.asarray(getattr(self.estimator, "classes_", range(n_classes)), np.intp)
            chances[classes] = np.asarray(self.estimator.predict_proba(x)).T
        return self._finite(chances)

    def _finite(self, values: FloatArray) -> FloatArray:
        if count := int((~np.isfinite(values)).sum()):
            raise MrciError(
                f"{self.who} predicts NaN or infinity in {counted(count, 'place')}. "
                "Use an estimator that gives a number for every row."
            )
        return values


def fit(
    estimator: Any,
    predictors: Predictors,
    rows: Sample,
    y: np.ndarray,
    *,
    weights: FloatArray | None = None,
    seed: int,
    who: str,
) -> Trained:
    """Fits a copy. `weights` can have any scale, and equal ones count as none."""
    if weights is None or np.ptp(weights) == 0:
        weights = None
    elif not np.isclose(weights.mean(), 1):  # A penalty then means what it does without weights.
        weights = weights / weights.mean()
    failures: dict[str, Features] = {}
    for features in offers(estimator, predictors, rows):
        x, unweighted = features.of(rows), tuple[str, ...]()
        try:
            fresh = seeded_copy(estimator, seed)
            if weights is None:
                fresh.fit(x, y.copy())
            else:
                unweighted = fit_weighted(fresh, x, y.copy(), weights.copy())
        except (MrciError, MemoryError, Warning):
            raise
        except Exception as error:
            failures.setdefault(f"{type(error).__name__}: {error}", features)
            cause = error
        else:
            return Trained(fresh, features, who, unweighted)
    attempts = [
        f"Given {f'the columns {quoted(form.names, 20)}' if form.names else 'an array'}: {message}"
        for message, form in failures.items()
    ]
    raise _failure(who, "fit", "\n".join(attempts)) from cause


def require_methods(estimator: Any, methods: list[str], who: str, way_out: str) -> None:
    if isinstance(estimator, type):
        raise MrciError(f"{who} is a class. Pass an instance: {estimator.__name__}().")
    for method in methods:
        if not callable(getattr(estimator, method, None)) and not _may_gain(estimator, method):
            raise MrciError(f"{who} has no {method} method ({type(estimator).__name__}). {way_out}")


def _may_gain(estimator: Any, method: str) -> bool:
    """Stacking and searches can lack a method until `fit` has chosen their last estimator."""
    return hasattr(type(estimator), method) and any(
        part.final_estimator is None and hasattr(type(part), method)
        if is_a(part, "_BaseStacking")
        else any(hasattr(candidate, method) for candidate in candidates(part))
        for part in parts(estimator)
    )


def is_classifier(estimator: Any) -> bool:
    if hasattr(estimator, "predict_proba"):
        return True
    if getattr(estimator, "_estimator_type", None) == "classifier":
        return True
    try:
        return estimator.__sklearn_tags__().estimator_type == "classifier"
    except AttributeError:
        return False


@contextmanager
def _blamed_on(who: str, doing: str) -> Iterator[None]:
    try:
        yield
    except (MrciError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _failure(who, doing, f"{type(error).__name__}: {error}") from error


def _failure(who: str, doing: str, message: str) -> MrciError:
    return MrciError(
        f"{who} failed to {doing}. Check the estimator's settings against its own message. "
        + message
    )
