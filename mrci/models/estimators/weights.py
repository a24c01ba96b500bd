"""How row weights get to an estimator, and through it to the estimators inside."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mrci.arrays import FloatArray
from mrci.models.estimators.parts import candidates, is_a, parts, settings

_WEIGHT = "sample_weight"
# Their `fit` takes other keywords only under metadata routing.
_NEED_ROUTING = (
    "RFECV",
    "OneVsRestClassifier",
    "OneVsOneClassifier",
    "OutputCodeClassifier",
    "SelfTrainingClassifier",
)


def fit_weighted(estimator: Any, x: Any, y: Any, weights: FloatArray) -> tuple[str, ...]:
    """Fits in place, and names the estimators that had to be fitted without the weights.

    The route depends on the estimator alone, since workers lack scikit-learn's global settings.
    """
    declined = any(_asks(model, "fit") is False for model in _final_models(estimator))
    keyword = None if declined else _keyword(estimator)
    has_requests = any(hasattr(part, "_metadata_request") for part in parts(estimator))
    if (keyword is None or has_requests) and _request_weights(estimator):
        with _routing(True):
            estimator.fit(x, y, sample_weight=weights)
            return _names(part for part in _final_models(estimator) if not _consumes(part))
    with _routing(False):
        estimator.fit(x, y, **({keyword: weights} if keyword else {}))
    return () if keyword else _names([estimator])


def _keyword(estimator: Any) -> str | None:
    """The keyword of `fit` that takes weights to every model inside, without metadata routing."""
    if not hasattr(estimator, "fit") or is_a(estimator, *_NEED_ROUTING):
        return None
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = _keyword(last)
        return inner and f"{name}__{inner}"
    if is_a(estimator, "_BaseVoting", "_BaseStacking"):
        members = [member for _, member in estimator.estimators]
        members.append(getattr(estimator, "final_estimator", None))
        reached = all(_keyword(member) == _WEIGHT for member in members if hasattr(member, "fit"))
        return _WEIGHT if reached else None
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if _has_weight_argument(estimator):
        blocked = wrapped is not None and _hands_on(estimator) and not _has_weight_argument(wrapped)
        return None if blocked else _WEIGHT
    parameters = inspect.signature(estimator.fit).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    if wrapped is None:
        return _WEIGHT if is_a(estimator, "TransformedTargetRegressor") else None
    keywords = {_keyword(candidate) for candidate in candidates(estimator) or [wrapped]}
    return keywords.pop() if len(keywords) == 1 else None


def _has_weight_argument(estimator: Any, method: str = "fit") -> bool:
    function = getattr(estimator, method, None)
    return callable(function) and _WEIGHT in inspect.signature(function).parameters


def _hands_on(estimator: Any) -> bool:
    """Whether it needs the estimator inside to take the weights, having no full use for them."""
    if is_a(estimator, "BaseBagging"):
        from sklearn import __version__

        return tuple(map(int, __version__.split(".")[:2])) < (1, 8)  # Now it draws rows by them.
    return is_a(estimator, "CalibratedClassifierCV", "RANSACRegressor")


def _request_weights(estimator: Any) -> bool:
    """Has each model and score inside ask for the weights, and says whether routing can work.

    Transformers go without, as in a pipeline without routing. The user's own requests stand.
    """
    if not hasattr(estimator, "get_metadata_routing"):
        return False
    if any(is_a(part, "RANSACRegressor") and not _keyword(part) for part in parts(estimator)):
        return False  # It looks for the argument itself, even under routing.
    from sklearn.base import is_classifier
    from sklearn.metrics import get_scorer

    with _routing(True):
        try:
            for part in parts(estimator):
                for method in ("fit", "score"):
                    _request(part, method, wanted=hasattr(part, "predict"))
                if is_a(part, "RFECV") and part.scoring is None:
                    part.scoring = "accuracy" if is_classifier(part) else "r2"
                if is_a(part, "BaseSearchCV", "RFECV") and part.scoring is not None:
                    part.scoring = _weighted_scoring(part.scoring, get_scorer)
            searched = [each for part in parts(estimator) for each in candidates(part)]
            # Stacking hands its final estimator whatever it gets, without asking.
            finals = [getattr(part, "final_estimator", None) for part in parts(estimator)]
            return all(
                map(_consumes, [estimator, *searched, *(f for f in finals if f is not None)])
            )
        except NotImplementedError:  # An estimator that has no routing in this version.
            return False


def _weighted_scoring(scoring: Any, get_scorer: Any) -> Any:
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(each, get_scorer) for name, each in scoring.items()}
    scorer = get_scorer(scoring)
    if is_a(scorer, "_BaseScorer") and not hasattr(scorer, "_metadata_request"):
        scorer.set_score_request(sample_weight=_has_weight_argument(scorer, "_score_func"))
    return scorer


def _request(part: Any, method: str, wanted: bool) -> None:
    if _asks(part, method) is None:
        getattr(part, f"set_{method}_request")(sample_weight=wanted)


def _asks(part: Any, method: str) -> bool | str | None:
    """Its request for weights: None if that is still open, and "" if it can make none."""
    if not hasattr(part, f"set_{method}_request"):
        return ""
    return getattr(part._get_metadata_request(), method).requests.get(_WEIGHT, "")


def _consumes(estimator: Any) -> bool:
    """Whether routing takes the weights to any model in it, rather than only to a score."""
    from sklearn.utils.metadata_routing import get_routing_for_object

    return any(
        get_routing_for_object(estimator).consumes("fit", [_WEIGHT])
        and get_routing_for_object(model).consumes("fit", [_WEIGHT])
        for model in _final_models(estimator)
    )


def _final_models(estimator: Any) -> Iterator[Any]:
    """The estimators in it that predict by themselves."""
    for part in parts(estimator):
        inside = parts(settings(part))
        if hasattr(part, "predict") and not any(hasattr(each, "predict") for each in inside):
            yield part


def _names(estimators: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(type(estimator).__name__ for estimator in estimators))


def _routing(enabled: bool) -> AbstractContextManager[None]:
    try:
        from sklearn import config_context
    except ImportError:
        return nullcontext()
    return config_context(enable_metadata_routing=enabled)
