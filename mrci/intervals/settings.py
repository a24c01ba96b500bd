"""Checks the arguments that only `conformal` has."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.families import Binomial
from mrci.errors import MrciError, one_of
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.intervals.imputed_scores import IMPUTED_SCORES, ImputedScore
from mrci.intervals.scores import SCORES, SIDES, Score, Side
from mrci.intervals.training import models_in
from mrci.models import estimators
from mrci.models.specs import Learner, Prefit, check_folds

Covariates = Literal["measured", "as_seen"]


@dataclass(frozen=True)
class Settings:
    alpha: float
    calibration: float | BoolArray
    folds: int | None
    score: Score
    side: Side
    imputed_score: ImputedScore
    by: str | None
    predictor: Any
    correction: bool
    bounds: tuple[float, float]
    covariates: str = "measured"

    def check(self, options: Options, request: Request) -> None:
        """Refuses arguments that do not work together."""
        score, predictor = self.score, self.predictor
        if not isinstance(self.correction, bool | np.bool_):
            raise MrciError(f"correction must be True or False, not {self.correction!r}.")
        if self.folds is not None:
            check_folds(self.folds)
            if not (isinstance(self.calibration, float) and self.calibration == 0.5):
                raise MrciError(
                    "folds= calibrates on every row, so there is no split. Leave out calibration=."
                )
        if request.scale is not None and not score.takes_scale:
            raise MrciError(
                f'score="{score.name}" has no spread for scale= to model. Pass score="scaled".'
            )
        if score.own_equation and not options.equation.quadratic:
            raise MrciError(
                f'score="{score.name}" fits its own quantile regressions, so '
                "quantile=, family= and link= would have no effect. Leave them out, or use "
                'score="scaled". An outcome model takes its law from mrci.glm(..., family=...).'
            )
        if self.imputed_score.needs_draws and options.draws is None:
            name = self.imputed_score.name
            raise MrciError(f'imputed_score="{name}" averages over draws. Pass draws=100.')
        if predictor is not None:
            _check_count(predictor, score)
        for model in models_in(predictor):
            _check_predictor(model, score, options)
        if score.gives_sets:
            self._check_sets(options)
        elif hasattr(options.equation, "chances"):
            raise MrciError(
                f'family="{options.family.name}" gives each level a chance, but '
                f'score="{score.name}" needs one number as the centre. Pass score="lac" or "aps" '
                "for sets of levels; or leave out family= for an interval of numbers."
            )
        one_of("covariates", self.covariates, ["measured", "as_seen"])
        chains = {"order": request.order, "treatment": request.treatment, "visit": request.visit}
        for name in (name for name, given in chains.items() if given is not None):
            if self.covariates == "as_seen":
                raise MrciError(
                    f'covariates="as_seen" has one selection, of the response, so it cannot be '
                    f"used with {name}=. Leave out covariates=: new rows with gaps are still "
                    "answered."
                )

    def _check_sets(self, options: Options) -> None:
        name, equation = self.score.name, options.equation
        if not (self.side.lower and self.side.upper) or np.isfinite(self.bounds).any():
            raise MrciError(
                f'score="{name}" gives sets of classes, which have no side= or bounds=. Leave '
                "them out."
            )
        has_chances = isinstance(equation.family, Binomial) or hasattr(equation, "chances")
        if not (has_chances or (equation.quadratic and self.predictor is not None)):
            raise MrciError(
                f'score="{name}" needs the chance of each class, which a {equation.label} fit '
                "does not give. Leave out family=, link= and quantile=."
            )


def checked_score(score: str, side: str, imputed_score: str) -> tuple[Score, Side, ImputedScore]:
    one_of("score", score, SCORES)
    one_of("side", side, SIDES)
    one_of("imputed_score", imputed_score, IMPUTED_SCORES)
    return SCORES[score], SIDES[side], IMPUTED_SCORES[imputed_score]


def checked_bounds(bounds: Any) -> tuple[float, float]:
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low = -np.inf if pair[0] is None else pair[0]
        high = np.inf if pair[1] is None else pair[1]
        if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
            return float(low), float(high)
    raise MrciError(
        "bounds must be the lowest and the highest possible response, with None for no limit, as "
        f"in bounds=(0, None), not {bounds!r}."
    )


def _check_count(predictor: Any, score: Score) -> None:
    is_listed = isinstance(predictor, tuple | list)
    if score.n_models == 2 and not (is_listed and len(predictor) == 2):
        raise MrciError(
            f'score="{score.name}" takes a pair of models, of the lower and the upper quantile: '
            'predictor=(low, high). For one model of the centre use score="scaled".'
        )
    if score.n_models == 1 and is_listed:
        raise MrciError(
            f'score="{score.name}" takes one model as predictor=. For a pair of quantile models, '
            'pass score="cqr".'
        )


def _check_predictor(predictor: Any, score: Score, options: Options) -> None:
    if not options.equation.is_smooth:
        raise MrciError("predictor= and quantile= both set the centre. Leave one of them out.")
    if isinstance(predictor, Learner):
        raise MrciError(
            "predictor= takes the estimator itself. mrci.learner is for working models."
        )
    model = predictor.model if isinstance(predictor, Prefit) else predictor
    if score.gives_sets:
        way_out = "Sets need a classifier that gives chances: see CalibratedClassifierCV."
        methods = ["predict_proba", *["fit"] * (model is predictor)]
        estimators.require_methods(model, methods, "The predictor", way_out)
        return
    if not isinstance(predictor, Prefit):
        way_out = "Pass a scikit-learn-style regressor, or mrci.prefit(model) if it is fitted."
        estimators.require_methods(model, ["fit", "predict"], "The predictor", way_out)
    if estimators.is_classifier(model):
        raise MrciError(
            "The predictor is a classifier, but an interval's centre is a number. Pass a "
            'regressor, or score="lac" for sets of classes.'
        )
