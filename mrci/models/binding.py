"""Turns a specification into a working model, once its target and designs are known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families
from mrci.core.families import Family
from mrci.errors import MrciError, counted
from mrci.models import estimators
from mrci.models.base import Target, WorkingModel
from mrci.models.family_names import MULTINOMIAL, check_range, resolve_family
from mrci.models.glms import GlmModel, MultinomialModel
from mrci.models.learners import LearnerModel
from mrci.models.sample import Predictors
from mrci.models.seeds import Seeds
from mrci.models.specs import Glm, Learner

_MOST_CLASSES = 50


@dataclass(frozen=True)
class Setting:
    """What the data and the analysis settle for one working model."""

    label: str
    formula: str
    target: Target
    predictors: Predictors
    scale: Predictors | None
    observed: FloatArray  # The target's values where it is known.
    is_factor: bool  # Whether values between the observed ones are meaningless.
    family: Family | None  # The default; None to go by the values.


def bind(spec: Glm | Learner, setting: Setting, seeds: Seeds) -> WorkingModel:
    return _glm(spec, setting) if isinstance(spec, Glm) else _learner(spec, setting, seeds)


def _glm(spec: Glm, setting: Setting) -> WorkingModel:
    label, target = setting.label, setting.target
    family = _family(spec, setting)
    if (spec.scale is not None or spec.errors) and not isinstance(family, families.Gaussian):
        raise MrciError(
            f"{label} has scale= or errors=, which are for a Gaussian outcome model. Its family, "
            f"{family.name if family else MULTINOMIAL}, sets its own spread: leave them out."
        )
    if target.is_indicator and not isinstance(family, families.Binomial):
        raise MrciError(f"{label} models who is observed, so it is binomial. Leave out family=.")
    if family is None:
        if setting.predictors.has_offset or spec.link is not None:
            raise MrciError(f"{label} is multinomial, which takes no offset or link. Remove it.")
        return MultinomialModel(
            label, setting.formula, _as_categories(setting), setting.predictors, None
        )
    if not target.is_indicator and not target.is_response:
        if isinstance(family, families.Binomial) and len(np.unique(setting.observed)) == 2:
            target = _as_categories(setting)
        elif setting.is_factor or isinstance(family, families.Binomial):
            raise MrciError(
                f'{label} has the {family.name} family, but "{target.name}" is '
                f"{'a factor' if setting.is_factor else 'a column'} with "
                f"{counted(len(np.unique(setting.observed)), 'value')}. Leave out family= to get "
                "the one that suits it."
            )
    if target.support is None:
        check_range(family, setting.observed, label, target.name)
    empirical = spec.errors == "empirical"
    return GlmModel(
        label, setting.formula, target, setting.predictors, setting.scale, family, empirical
    )


def _family(spec: Glm, setting: Setting) -> Family | None:
    """None stands for multinomial."""
    if spec.family is not None:
        multinomial = isinstance(spec.family, str) and spec.family == MULTINOMIAL
        return None if multinomial else resolve_family(spec.family, spec.link)
    if setting.family is not None:
        if spec.link is None:
            return setting.family
        return replace(setting.family, link=resolve_family(setting.family.name, spec.link).link)
    if len(np.unique(setting.observed)) == 2:
        return resolve_family("binomial", spec.link)
    return None if setting.is_factor else resolve_family("gaussian", spec.link)


def _as_categories(setting: Setting) -> Target:
    support = np.array([0.0, 1.0]) if setting.target.is_indicator else np.unique(setting.observed)
    if not 2 <= len(support) <= _MOST_CLASSES:
        raise MrciError(
            f'{setting.label} treats "{setting.target.name}" as categories, but it has '
            f"{counted(len(support), 'value')} and the limits are 2 and {_MOST_CLASSES}. Model a "
            "number with a regressor or a Gaussian GLM, and merge a factor's rare levels."
        )
    return replace(setting.target, support=support)


def _learner(spec: Learner, setting: Setting, seeds: Seeds) -> WorkingModel:
    label, target = setting.label, setting.target
    estimators.require_methods(
        spec.estimator, ["fit"], label, "Pass a scikit-learn-style estimator."
    )
    if target.is_indicator or setting.is_factor or estimators.is_classifier(spec.estimator):
        way_out = (
            "It models categories, so pass a classifier that gives probabilities, or wrap this "
            "one in CalibratedClassifierCV."
        )
        estimators.require_methods(spec.estimator, ["predict_proba"], label, way_out)
        target = _as_categories(setting)
        if spec.scale is not None:
            raise MrciError(f"{label} is a classifier, which has no spread. Leave out scale=.")
    else:
        estimators.require_methods(spec.estimator, ["predict"], label, "Pass a regressor.")
    check_features(setting.predictors, label)
    seed = seeds.integer("learner")
    return LearnerModel(
        label,
        setting.formula,
        target,
        setting.predictors,
        setting.scale,
        spec.estimator,
        spec.folds,
        seed,
    )


def check_features(predictors: Predictors, who: str) -> None:
    if predictors.has_offset:
        raise MrciError(f"{who} cannot use an offset. Make it an ordinary term of the formula.")
    if not predictors.feature_names:
        raise MrciError(f"{who} has no features. List them on the formula's right side.")
