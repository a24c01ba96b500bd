"""Checks the arguments of `regress` and `conformal` before any data is touched."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import numpy as np

from mrci.core import families
from mrci.core.glm import is_least_squares
from mrci.core.losses import CheckLoss, GlmLoss, Loss
from mrci.errors import AlphaWarning, MrciError, one_of
from mrci.intervals.fitting import Plan
from mrci.intervals.imputed_scores import IMPUTED_SCORES
from mrci.intervals.scores import SCORES, SIDES
from mrci.models import estimators
from mrci.models.family_names import resolve_family
from mrci.models.outcomes import Draws
from mrci.models.seeds import Seeds
from mrci.models.specs import Learner, Prefit, check_folds
from mrci.parallel import check_options
from mrci.problem.notices import Notices
from mrci.problem.problem import Options
from mrci.selection.targets import POPULATIONS


def checked_alpha(alpha: Any, notices: Notices | None = None) -> float:
    if not _is_share(alpha):
        hint = ""
        if isinstance(alpha, Real) and 1 < float(alpha) < 100:
            tail = min(float(alpha), 100 - float(alpha))
            hint = f" For {100 - tail:g}% coverage, pass alpha={tail / 100:g}."
        raise MrciError(f"alpha is the miscoverage, a number between 0 and 1, not {alpha!r}.{hint}")
    if alpha > 0.5:
        (notices or Notices()).warn(
            f"alpha is the miscoverage, so alpha={alpha:g} covers only {100 * (1 - alpha):g}%. "
            f"For {100 * alpha:g}% coverage, pass alpha={1 - alpha:g}.",
            AlphaWarning,
        )
    return float(alpha)


def checked_options(
    *,
    family: Any,
    link: Any,
    quantile: Any,
    se: Any,
    n_boot: Any,
    draws: Any,
    missing: Any,
    on_infeasible: Any,
    random_state: Any,
    n_jobs: Any,
    progress: Any,
) -> Options:
    one_of("se", se, ["auto", "sandwich", "bootstrap", None])
    one_of("missing", missing, ["raise", "drop"])
    one_of("on_infeasible", on_infeasible, ["relax", "raise"])
    check_count("n_boot", n_boot, 2)
    if draws is not None:
        check_count("draws", draws, 1)
    check_options(n_jobs, progress)
    resolved, seeds = (
        resolve_family(family, link, families.NegativeBinomial.name),
        Seeds(random_state),
    )
    return Options(
        family=resolved,
        loss=_loss(resolved, quantile),
        seeds=seeds,
        se=se,
        n_boot=int(n_boot),
        draws=None if draws is None else Draws(int(draws), seeds),
        drop_gaps=missing == "drop",
        relax=on_infeasible == "relax",
        n_jobs=n_jobs,
        progress=progress,
    )


def _loss(family: families.Family, quantile: Any) -> Loss:
    if isinstance(family, families.NegativeBinomial) and family.alpha is None:
        raise MrciError(
            "The negative binomial is for outcome models, as in mrci.glm(..., "
            'family="negative_binomial"). For the analysis use family="poisson", whose standard '
            "errors allow for overdispersion."
        )
    if quantile is None:
        return GlmLoss(family)
    if not _is_share(quantile):
        raise MrciError(
            f"quantile must be one number between 0 and 1, such as 0.5, not {quantile!r}."
        )
    if not is_least_squares(family):
        raise MrciError(
            "quantile= fits a linear quantile regression, which has no family or link. Leave them "
            "out, and give an outcome model its law with mrci.glm(..., family=...)."
        )
    return CheckLoss(float(quantile))


def checked_plan(
    options: Options,
    notices: Notices,
    *,
    alpha: Any,
    calibration: Any,
    folds: Any,
    target: Any,
    score: Any,
    scale: Any,
    side: Any,
    by: Any,
    predictor: Any,
    correction: Any,
    imputed_score: Any,
) -> Plan:
    one_of("target", target, POPULATIONS)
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
    return Plan(
        alpha=checked_alpha(alpha, notices),
        calibration=calibration,
        folds=None if folds is None else int(folds),
        population=POPULATIONS[target],
        score=SCORES[score],
        side=SIDES[side],
        by=by,
        predictor=predictor,
        correction=bool(correction),
        imputed_score=IMPUTED_SCORES[imputed_score],
    )


def _check_predictor(predictor: Any, options: Options) -> None:
    if isinstance(options.loss, CheckLoss):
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


def check_count(argument: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise MrciError(f"{argument} must be a whole number of {least} or more, not {value!r}.")


def _is_share(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1
