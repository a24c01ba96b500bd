"""`sc`, `impute_sc`, `wccqr` and `wccqr_cv`: check the arguments, fit, return a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mrci.api import conformal
from mrci.arrays import Data
from mrci.checks.overlap import check_regions
from mrci.equations.choice import chosen_equation
from mrci.errors import MrciError, one_of, quoted
from mrci.formula import Table, capture_namespace, read_table
from mrci.inputs.arguments import checked_alpha
from mrci.inputs.options import Missing, Options
from mrci.inputs.request import Request
from mrci.inputs.roles import Roles
from mrci.intervals.scores import Absolute, QuantileBand
from mrci.intervals.splitting import checked_calibration
from mrci.models.seeds import Seeds
from mrci.models.specs import Models, check_folds, named_specs
from mrci.notices import Notices
from mrci.parallel import check_options
from mrci.planning.planner import prepare
from mrci.planning.problem import Problem
from mrci.results.conformal import ConformalResult
from mrci.study.baselines import fitting, known
from mrci.study.baselines.result import BaselineResult, Description

_IMPUTE_SC = Description(
    "Split conformal interval after imputation (Impute-SC)",
    Absolute.description,
    "It does so in large samples if every outcome model has the right law.",
)
_WCCQR = Description(
    "Weighted conformalized quantile regression (WCCQR)",
    QuantileBand.description,
    "It does so in large samples if the propensity model is right, and in any sample if the "
    "propensity is known.",
)
_WCCQR_CV = Description(
    "Weighted conformalized quantile regression, CV+ form (WCCQR-CV)",
    QuantileBand.description,
    "It does so in large samples if the propensity model is right.",
)


def sc(
    formula: str,
    data: Data,
    *,
    alpha: float = 0.1,
    calibration: float | ArrayLike = 0.5,
    random_state: int | np.random.Generator | None = None,
) -> ConformalResult:
    """SC: split conformal on the complete cases, which is `mrci.conformal` with no working model.

    The arguments are as in `mrci.conformal`.
    """
    return conformal(
        formula,
        data,
        propensity=[],
        outcome=[],
        alpha=alpha,
        calibration=calibration,
        random_state=random_state,
    )


def impute_sc(
    formula: str,
    data: Data,
    *,
    outcome: Models | None = None,
    alpha: float = 0.1,
    calibration: float | ArrayLike = 0.5,
    missing: str = "raise",
    random_state: int | np.random.Generator | None = None,
) -> BaselineResult:
    """Impute-SC: fill each missing response with one draw, then split conformal on all rows.

    Each draw is from one of the `outcome` models, chosen at random and fitted on the training
    rows. By default there is one, with the formula's terms. The other arguments are as in
    `mrci.conformal`.
    """
    table, notices = read_table(data), Notices()
    alpha, rows = checked_alpha(alpha, notices), checked_calibration(calibration, table.index)
    if outcome is not None and not named_specs(outcome, "outcome"):
        raise MrciError(
            f"impute_sc has no model to draw from with outcome={outcome!r}. List one, or use "
            "mrci.study.sc for the complete cases."
        )
    request = Request(formula, capture_namespace(), outcome=outcome)
    problem = _prepare(request, "outcome", table, missing, random_state, notices)
    fit = fitting.fit_imputed(problem, rows, notices)
    return BaselineResult(_IMPUTE_SC, problem, fit, alpha, notices)


def wccqr(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    known_propensity: str | None = None,
    alpha: float = 0.1,
    calibration: float | ArrayLike = 0.5,
    missing: str = "raise",
    random_state: int | np.random.Generator | None = None,
) -> BaselineResult:
    """WCCQR: weighted split conformalized quantile regression (Lei and Candès, 2021).

    Scores are weighted by one over the chance of being observed, with a new row's own weight at
    infinity, so `predict` needs the propensity's columns too. Its `fit` is the median regression.

    Parameters
    ----------
    propensity
        One working model, by default with the formula's terms. `[]` gives equal weights.
    known_propensity
        Instead, the column that holds each row's true chance of being observed.
    alpha, calibration, missing, random_state
        As in `mrci.conformal`.
    """
    table, notices = read_table(data), Notices()
    alpha, rows = checked_alpha(alpha, notices), checked_calibration(calibration, table.index)
    problem = _prepare_weighted(
        formula, table, propensity, known_propensity, missing, random_state, notices
    )
    fit = fitting.fit_weighted_split(problem, alpha, rows, notices)
    return BaselineResult(_WCCQR, problem, fit, alpha, notices)


def wccqr_cv(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    known_propensity: str | None = None,
    alpha: float = 0.1,
    folds: int = 10,
    missing: str = "raise",
    random_state: int | np.random.Generator | None = None,
    progress: bool | str = "auto",
) -> BaselineResult:
    """WCCQR-CV: the weighted CV+ form of `wccqr`, in `folds` folds instead of a split.

    A complete case's score and weight are from the fits without its fold. A new row's weight,
    and its `fit`, are from the fits on all rows.
    """
    table, notices = read_table(data), Notices()
    alpha = checked_alpha(alpha, notices)
    check_folds(folds)
    check_options(None, progress)
    problem = _prepare_weighted(
        formula, table, propensity, known_propensity, missing, random_state, notices
    )
    fit = fitting.fit_weighted_cv(problem, alpha, int(folds), progress, notices)
    return BaselineResult(_WCCQR_CV, problem, fit, alpha, notices)


def _prepare_weighted(
    formula: str,
    table: Table,
    propensity: Any,
    column: str | None,
    missing: str,
    random_state: object,
    notices: Notices,
) -> Problem:
    if column is not None:
        if propensity is not None:
            raise MrciError("propensity= and known_propensity= both set the weights. Give one.")
        propensity = known.as_formula(column, table)
    if (count := len(named_specs(propensity, "propensity"))) > 1:
        raise MrciError(
            f"WCCQR weights by one propensity model, not {count}. Choose one, or use "
            'mrci.conformal(..., score="cqr"), which combines several.'
        )
    request = Request(formula, capture_namespace(), propensity=propensity)
    problem = _prepare(request, "propensity", table, missing, random_state, notices)
    return problem if column is None else known.with_known_propensity(problem, column)


def _prepare(
    request: Request, role: str, table: Table, missing: str, random_state: object, notices: Notices
) -> Problem:
    one_of("missing", missing, ["raise", "drop"])
    model, seeds = chosen_equation("gaussian", None, None), Seeds(random_state)
    options = Options(*model, seeds, se=None, missing=cast(Missing, missing), progress=False)
    roles = Roles(replace(request, propensity=[], outcome=[]), table)
    uses_default = getattr(request, role) is None
    if uses_default and not roles.terms.columns and not roles.complete.all():
        raise MrciError(
            f'The formula has no terms to build a working model from. Pass {role}="~ x + z".'
        )
    if missing != "drop":
        _refuse_gaps(roles.incomplete)
    problem = prepare(request, table, options, notices)
    _refuse_gaps(problem.incomplete)
    # A baseline takes one kind of working model, so advice to list both does not apply.
    notices.notes = [note for note in notices.notes if "outcome=" not in note]
    notices.assumptions.clear()
    check_regions(problem, notices)
    plan, is_outcome = problem.plan, role == "outcome"
    shown = tuple(line for line in plan.shown if line.first.target.selects != is_outcome)
    plan = replace(plan, propensity={}) if is_outcome else replace(plan, outcome={})
    return replace(problem, plan=replace(plan, shown=shown))


def _refuse_gaps(covariates: tuple[str, ...]) -> None:
    if covariates:
        raise MrciError(
            "This baseline is for gaps in the response alone, but the formula also has gaps in "
            f"{quoted(covariates)}. Fill them in, remove those rows, or use mrci.conformal."
        )
