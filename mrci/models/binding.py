"""Turns a specification into a working model, once its target and designs are known."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core import families
from mrci.core.families import Family
from mrci.core.levels import OfLevels
from mrci.counting import tally
from mrci.errors import MrciError, counted
from mrci.formula.data.labels import label_text
from mrci.models import estimators
from mrci.models.base import WorkingModel
from mrci.models.family_names import check_range, resolve_family
from mrci.models.glms import GlmModel
from mrci.models.learners import LearnerModel
from mrci.models.levels import LevelsModel
from mrci.models.predictors import Predictors
from mrci.models.sample import View
from mrci.models.seeds import Seeds
from mrci.models.specs import Glm, Learner
from mrci.models.targets import FittedValues, Kept, Target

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
    view: View = ()
    mean_only: bool = False
    labels: tuple[Hashable, ...] | None = None  # What the values stand for, if they are codes.
    has_order: bool = True
    support: FloatArray | None = None  # Of a response that the analysis takes as levels.
    is_summed: bool = False  # Whether the analysis sums over this model's law of counts.

    @cached_property
    def distinct(self) -> FloatArray:
        return tally(self.observed)[0] if self.support is None else self.support

    def make(self, kind: type[WorkingModel], target: Target, *own: Any) -> WorkingModel:
        shared = self.label, self.formula, target, self.predictors, self.scale
        return kind(*shared, *own, view=self.view, mean_only=self.mean_only)


def bind(
    spec: Glm | Learner, setting: Setting, seeds: Seeds, clusters: IntArray | None
) -> WorkingModel:
    if isinstance(spec, Glm):
        return _glm(spec, setting)
    target = _learner_target(spec, setting)
    check_features(setting.predictors, setting.label)
    seed = seeds.integer("learner")
    return setting.make(LearnerModel, target, spec.estimator, spec.folds, seed, clusters)


def _glm(spec: Glm, setting: Setting) -> WorkingModel:
    label, target = setting.label, setting.target
    family = _family(spec, setting)
    is_binomial = isinstance(family, families.Binomial)
    if (spec.scale is not None or spec.errors) and not isinstance(family, families.Gaussian):
        raise MrciError(
            f"{label} has scale= or errors=, which are for a Gaussian outcome model. Its family, "
            f"{family.name}, sets its own spread: leave them out."
        )
    if isinstance(target, Kept) and not is_binomial:
        raise MrciError(f"{label} models who is observed, so it is binomial. Leave out family=.")
    if isinstance(family, OfLevels):
        return _of_levels(family, setting)
    if setting.support is not None:
        raise MrciError(
            f"{label} has the {family.name} family, but the analysis needs each level of "
            f'"{target.name}" to get a probability. Use family="ordinal" or "multinomial", or a '
            "classifier."
        )
    if setting.is_summed and not isinstance(family, families.Poisson | families.NegativeBinomial):
        raise MrciError(
            f"{label} has the {family.name} family, but the analysis needs a law of counts. Leave "
            "out family= to get the negative binomial."
        )
    if not (isinstance(target, Kept) or target.is_response or setting.mean_only):
        if is_binomial and len(setting.distinct) == 2:
            target = _as_categories(setting)
        elif setting.is_factor or is_binomial:
            raise MrciError(
                f'{label} has the {family.name} family, but "{target.name}" is '
                f"{'a factor' if setting.is_factor else 'a column'} with "
                f"{counted(len(setting.distinct), 'value')}. Leave out family= to get "
                "the one that suits it."
            )
    if target.support is None:
        check_range(family, setting.observed, label, target.name)
    return setting.make(GlmModel, target, family, spec.errors == "empirical", setting.is_summed)


def _of_levels(family: OfLevels, setting: Setting) -> WorkingModel:
    target, name = _as_categories(setting), setting.target.name
    assert target.support is not None
    support, labels = target.support, setting.labels
    texts = tuple(label_text(labels[int(value)] if labels else value) for value in support.tolist())
    check_terms(family, setting.predictors, setting.label)
    if family.is_ordered and len(support) > 2 and not setting.has_order:
        raise MrciError(
            f'{setting.label} is ordinal, but "{name}" holds labels with no order. Make the column '
            'an ordered pandas Categorical, or use family="multinomial".'
        )
    if isinstance(target, FittedValues):  # It has chances, which are not positions in a support.
        target = setting.target
    shown = texts if target.is_response or family.is_ordered else None
    return setting.make(LevelsModel, target, family, support, shown)


def check_terms(family: OfLevels, predictors: Predictors, who: str) -> None:
    if predictors.has_offset and not family.takes_offset:
        raise MrciError(f"{who} is {family.name}, which takes no offset. Remove it.")
    if family.is_ordered and not predictors.design.has_intercept:
        raise MrciError(
            f"{who} has no intercept, but an ordinal model's thresholds are one. Remove the "
            '"0 +" or "- 1".'
        )


def _family(spec: Glm, setting: Setting) -> Family:
    if spec.family is not None:
        return resolve_family(spec.family, spec.link)
    if setting.family is not None:
        if spec.link is None:
            return setting.family
        return replace(setting.family, link=resolve_family(setting.family.name, spec.link).link)
    if len(setting.distinct) == 2:
        return resolve_family("binomial", spec.link)
    return resolve_family("multinomial" if setting.is_factor else "gaussian", spec.link)


def _as_categories(setting: Setting) -> Target:
    is_indicator = isinstance(setting.target, Kept)
    support = np.array([0.0, 1.0]) if is_indicator else setting.distinct
    if not 2 <= len(support) <= _MOST_CLASSES:
        raise MrciError(
            f'{setting.label} treats "{setting.target.name}" as categories, but it has '
            f"{counted(len(support), 'value')} and the limits are 2 and {_MOST_CLASSES}. Model a "
            "number with a regressor or a Gaussian GLM, and merge a factor's rare levels."
        )
    return replace(setting.target, support=support)


def _learner_target(spec: Learner, setting: Setting) -> Target:
    label, target = setting.label, setting.target
    estimators.require_methods(
        spec.estimator, ["fit"], label, "Pass a scikit-learn-style estimator."
    )
    if not (target.selects or setting.is_factor or estimators.is_classifier(spec.estimator)):
        estimators.require_methods(spec.estimator, ["predict"], label, "Pass a regressor.")
        return target
    way_out = (
        "It models categories, so pass a classifier that gives probabilities, or wrap this "
        "one in CalibratedClassifierCV."
    )
    estimators.require_methods(spec.estimator, ["predict_proba"], label, way_out)
    if spec.scale is not None:
        raise MrciError(f"{label} is a classifier, which has no spread. Leave out scale=.")
    return _as_categories(setting)


def check_features(predictors: Predictors, who: str) -> None:
    if predictors.has_offset:
        raise MrciError(f"{who} cannot use an offset. Make it an ordinary term of the formula.")
    if not predictors.feature_names:
        raise MrciError(f"{who} has no features. List them on the formula's right side.")
