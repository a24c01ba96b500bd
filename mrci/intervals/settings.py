"""Checks the arguments that only `conformal` has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray
from mrci.equations.base import QuantileEquation
from mrci.errors import MrciError, one_of
from mrci.inputs.arguments import checked_alpha
from mrci.intervals.imputed_scores import IMPUTED_SCORES, ImputedScore
from mrci.intervals.scores import SCORES, SIDES, Score, Side
from mrci.intervals.splitting import checked_calibration
from mrci.models import estimators
from mrci.models.specs import Learner, Prefit, check_folds
from mrci.notices import Notices
from mrci.planning.problem import Options


@dataclass(frozen=True)
class Settings:
    alpha: float
    calibration: float | BoolArray
    folds: int | None
    score: Score
    side: Side
    by: str | None
    predictor: Any
    correction: bool
    imputed_score: ImputedScore
    bounds: tuple[float, float]


def checked_settings(
    given: Mapping[str, Any], by: str | None, options: Options, index: pd.Index, notices: Notices
) -> Settings:
    names = ["score", "scale", "side", "folds", "predictor", "correction", "imputed_score"]
    score, scale, side, folds, predictor, correction, imputed_score = (given[k] for k in names)
    calibration = checked_calibration(given["calibration"], index)
    one_of("score", score, SCORES)
    one_of("side", side, SIDES)
    one_of("imputed_score", imputed_score, IMPUTED_SCORES)
    if not isinstance(correction, bool | np.bool_):
        raise MrciError(f"correction must be True or False, not {correction!r}.")
    if folds is not None:
        check_folds(folds)
        if not (isinstance(calibration, float) and calibration == 0.5):
            raise MrciError(
                "folds= calibrates on every row, so there is no split. Leave out calibration=."
            )
    if scale is not None and not SCORES[score].takes_scale:
        raise MrciError(f'score="{score}" has no spread for scale= to model. Pass score="scaled".')
    if SCORES[score].own_loss and (predictor is not None or not options.loss.quadratic):
        raise MrciError(
            f'score="{score}" fits its own quantile regressions, so predictor=, quantile=, family= '
            'and link= would have no effect. Leave them out, or use score="scaled". An outcome '
            "model takes its law from mrci.glm(..., family=...)."
        )
    if IMPUTED_SCORES[imputed_score].needs_draws and options.draws is None:
        raise MrciError(f'imputed_score="{imputed_score}" averages over draws. Pass draws=100.')
    if predictor is not None:
        _check_predictor(predictor, options)
    return Settings(
        alpha=checked_alpha(given["alpha"], notices),
        calibration=calibration,
        folds=None if folds is None else int(folds),
        score=SCORES[score],
        side=SIDES[side],
        by=by,
        predictor=predictor,
        correction=bool(correction),
        imputed_score=IMPUTED_SCORES[imputed_score],
        bounds=_checked_bounds(given["bounds"]),
    )


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = (
            (-np.inf if pair[0] is None else pair[0]),
            np.inf if pair[1] is None else pair[1],
        )
        if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
            return float(low), float(high)
    raise MrciError(
        "bounds must be the lowest and the highest possible response, with None for no limit, as "
        f"in bounds=(0, None), not {bounds!r}."
    )


def _check_predictor(predictor: Any, options: Options) -> None:
    if isinstance(options.loss, QuantileEquation):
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
