"""Checks the arguments that only `conformal` has."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mrci.arrays import BoolArray
from mrci.errors import MrciError, one_of
from mrci.inputs.options import Options
from mrci.intervals.imputed_scores import IMPUTED_SCORES, ImputedScore
from mrci.intervals.scores import SCORES, SIDES, Score, Side
from mrci.models import estimators
from mrci.models.specs import Learner, Prefit, check_folds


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

    def check(self, options: Options, has_scale: bool) -> None:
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
        if has_scale and not score.takes_scale:
            raise MrciError(
                f'score="{score.name}" has no spread for scale= to model. Pass score="scaled".'
            )
        if score.own_equation and (predictor is not None or not options.equation.quadratic):
            raise MrciError(
                f'score="{score.name}" fits its own quantile regressions, so predictor=, '
                "quantile=, family= and link= would have no effect. Leave them out, or use "
                'score="scaled". An outcome model takes its law from mrci.glm(..., family=...).'
            )
        if self.imputed_score.needs_draws and options.draws is None:
            name = self.imputed_score.name
            raise MrciError(f'imputed_score="{name}" averages over draws. Pass draws=100.')
        if predictor is not None:
            _check_predictor(predictor, options)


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


def _check_predictor(predictor: Any, options: Options) -> None:
    if not options.equation.is_smooth:
        raise MrciError("predictor= and quantile= both set the centre. Leave one of them out.")
    if isinstance(predictor, Learner):
        raise MrciError(
            "predictor= takes the estimator itself. mrci.learner is for working models."
        )
    model = predictor.model if isinstance(predictor, Prefit) else predictor
    if not isinstance(predictor, Prefit):
        way_out = "Pass a scikit-learn-style regressor, or mrci.prefit(model) if it is fitted."
        estimators.require_methods(model, ["fit", "predict"], "The predictor", way_out)
    if estimators.is_classifier(model):
        raise MrciError(
            "The predictor is a classifier, but an interval's centre is a number. Pass a regressor."
        )
