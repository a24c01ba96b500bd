"""What users write to describe a working model, before there is any data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Protocol

from mrci.errors import MrciError, one_of
from mrci.models.family_names import FamilyLike, LinkLike, resolve_family


@dataclass(frozen=True)
class Glm:
    formula: str
    family: Any = None
    link: Any = None
    scale: str | None = None
    errors: str | None = None


@dataclass(frozen=True)
class Learner:
    estimator: Any
    formula: str
    folds: int = 5
    scale: str | None = None


@dataclass(frozen=True)
class Chain:
    links: tuple[Glm | Learner, ...]


@dataclass(frozen=True)
class Prefit:
    model: Any


class Estimator(Protocol):
    """A model in scikit-learn's style."""

    def fit(self, x: Any, y: Any, /) -> Any: ...


Spec = Glm | Learner | Chain
Models = str | Spec | Sequence[str | Spec] | Mapping[str, str | Spec]


def glm(
    formula: str,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    scale: str | None = None,
    errors: Literal["normal", "empirical"] | None = None,
) -> Glm:
    """A GLM as a working model.

    Parameters
    ----------
    formula
        `"~ x + z"`, or `"x1 ~ y + x2"` to model an incomplete covariate.
    family, link
        A propensity model is binomial. A model of the response defaults to the analysis family.
        A model of a covariate defaults by the column's type to `"binomial"`, `"multinomial"` or
        `"gaussian"`. Either may have any other family of `mrci.regress`, such as `"ordinal"`.
    scale
        A one-sided formula for the log of a Gaussian model's spread.
    errors
        `"empirical"` takes a Gaussian model's shape from its residuals.
    """
    one_of("errors", errors, [None, "normal", "empirical"])
    if family is not None:
        resolve_family(family, link)
    return Glm(formula, family, link, scale, errors)


def learner(
    estimator: Estimator, formula: str, *, folds: int = 5, scale: str | None = None
) -> Learner:
    """A scikit-learn-style estimator as a working model, cloned and cross-fitted.

    Parameters
    ----------
    estimator
        A classifier's law comes from `predict_proba`. A regressor's is its prediction plus its
        out-of-fold residuals.
    formula
        The features, and on the left an incomplete covariate if that is what it models.
    folds
        The number of cross-fitting folds.
    scale
        A one-sided formula for the log of the spread of a regressor's residuals.
    """
    if isinstance(estimator, str):
        raise MrciError("learner takes the estimator first: mrci.learner(estimator, formula).")
    check_folds(folds)
    return Learner(estimator, formula, int(folds), scale)


def chain(*models: str | Glm | Learner) -> Chain:
    """One outcome model for several incomplete columns. Each may use the earlier ones' columns.

    `mrci.chain("x1 ~ y + z", "x2 ~ x1 + y + z")`
    """
    if len(models) == 1 and isinstance(models[0], list | tuple):
        models = tuple(models[0])
    if not models:
        raise MrciError('chain needs a model for each incomplete column: chain("x1 ~ y", ...).')
    specs = [_as_spec(model, "chain") for model in models]
    return Chain(tuple(link for spec in specs for link in links_of(spec)))


def prefit(model: Any) -> Prefit:
    """A model fitted on other data, to be the interval's centre as it is (`predictor=`)."""
    if not callable(getattr(model, "predict", None)):
        raise MrciError(
            f"prefit needs a fitted model with a predict method, and {type(model).__name__} has "
            "none. Wrap it in a class that has one."
        )
    return Prefit(model)


def check_folds(folds: object) -> None:
    if not isinstance(folds, Integral) or int(folds) < 2:
        raise MrciError(f"folds must be a whole number of 2 or more, not {folds!r}.")


def links_of(spec: Spec) -> tuple[Glm | Learner, ...]:
    return spec.links if isinstance(spec, Chain) else (spec,)


def named_specs(given: object, role: str) -> list[tuple[str, str, Spec]]:
    """Each model of `propensity=` or `outcome=`: its key in the result, its name in messages."""
    if given is None:
        return []
    title = f"{role.capitalize()} model"
    if isinstance(given, Mapping):
        return [(str(k), f'{title} "{k}"', _as_spec(v, role)) for k, v in given.items()]
    listed = given if isinstance(given, list | tuple) else [given]
    return [(f"{role} {k}", f"{title} {k}", _as_spec(v, role)) for k, v in enumerate(listed, 1)]


def _as_spec(model: object, argument: str) -> Spec:
    if isinstance(model, str):
        return Glm(model)
    if isinstance(model, Spec):
        return model
    hint = ' Wrap an estimator as mrci.learner(estimator, "~ x + z").' * hasattr(model, "fit")
    hint += " Join the models of an inner list with mrci.chain." * isinstance(model, list | tuple)
    raise MrciError(
        f'A model in {argument} must be a formula such as "~ x + z", mrci.glm(...), '
        f"mrci.learner(...) or mrci.chain(...), not {type(model).__name__}.{hint}"
    )
