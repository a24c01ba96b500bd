"""`mrci.survival`, and what `mrci.conformal` does with a time to an event."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mrci.arrays import Data
from mrci.equations.choice import chosen_equation
from mrci.errors import MrciError
from mrci.formula import capture_namespace, read_table
from mrci.inputs.arguments import checked_alpha, design_columns
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.models.seeds import Seeds
from mrci.models.specs import Models
from mrci.notices import Notices
from mrci.parallel import showing_steps
from mrci.selection.forward import Taper
from mrci.time_to_event.curves import fit_curves
from mrci.time_to_event.curves_result import SurvivalResult
from mrci.time_to_event.lower_bound import fit_bound
from mrci.time_to_event.lower_bound_result import LowerBoundResult
from mrci.time_to_event.reading import refuse_horizon

# The arguments of `conformal` that a bound for a time does not take, with their defaults.
_NOT_FOR_TIMES = {
    "family": "gaussian",
    "score": "absolute",
    "covariates": "measured",
    "imputed_score": "expected",
    "se": "auto",
    "n_boot": 500,
    "missing": "weight",
}


def survival(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    outcome: Models | None = None,
    balance: str | None = None,
    horizon: float | None = None,
    order: Sequence[str] | Literal["auto"] | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    treatment: Models | None = None,
    target: Literal["all", "treated"] = "all",
    alpha: float = 0.05,
    taper: Taper = "auto",
    on_infeasible: Literal["relax", "raise"] = "relax",
    progress: bool | Literal["auto"] = "auto",
) -> SurvivalResult:
    """Survival curves by group, with limits, medians, restricted means and a test.

    With no working models they are Kaplan and Meier's. The other arguments are `mrci.regress`'s.

    Parameters
    ----------
    formula
        `"Surv(time, event) ~ arm"`, or `"Surv(time, event) ~ 1"` for one curve.
    propensity, outcome
        Right sides of Cox models of the censoring and of the event, such as `"~ age + stage"`.
        The curves are right if censoring depends only on their columns and any one model is.
    horizon
        Stop here. Without it, each curve runs to its group's last time.
    alpha
        0.05 for 95% limits.

    Examples
    --------
    >>> from mrci.api import survival
    >>> data = {"time": [1, 2, 3, 4, 5], "event": [1, 0, 1, 1, 0]}
    >>> survival("Surv(time, event) ~ 1", data).frame["survival"].round(3).tolist()
    [0.8, 0.533, 0.267]
    """
    table, notices = read_table(data), Notices()
    options = _options(None, taper, on_infeasible, progress, target)
    models = propensity, outcome, balance, treatment
    design = design_columns(weights, strata, cluster, fpc)
    request = Request(formula, capture_namespace(), *models, order, design=design)
    alpha = checked_alpha(alpha, notices)
    with showing_steps(progress):
        return SurvivalResult(fit_curves(request, table, options, horizon, notices), alpha, notices)


def lower_bound(
    formula: str,
    data: Data,
    *,
    horizon: float | None = None,
    side: str = "both",
    propensity: Models | None = None,
    outcome: Models | None = None,
    balance: str | None = None,
    order: Sequence[str] | Literal["auto"] | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    treatment: Models | None = None,
    target: str = "all",
    alpha: float = 0.1,
    calibration: float | ArrayLike = 0.5,
    folds: int | None = None,
    correction: bool = True,
    taper: Taper = "auto",
    on_infeasible: Literal["relax", "raise"] = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | Literal["auto"] = "auto",
    **others: Any,
) -> LowerBoundResult:
    """`mrci.conformal` for `Surv(time, event)`. The `others` must be at their defaults."""
    refuse_horizon(formula)
    for name, value in others.items():
        if value is not None and not (np.isscalar(value) and value == _NOT_FOR_TIMES.get(name)):
            raise MrciError(f"{name}= cannot be used with Surv() in conformal. Leave it out.")
    if side != "lower" or horizon is None:
        raise MrciError(
            "Censoring hides the longest times, so a time has only a lower bound, up to a horizon. "
            'Pass side="lower", and as horizon= a time to which many subjects were followed.'
        )
    table, notices = read_table(data), Notices()
    options = _options(random_state, taper, on_infeasible, progress, target, n_jobs)
    models = propensity, outcome, balance, treatment
    design = design_columns(weights, strata, cluster, fpc)
    request = Request(formula, capture_namespace(), *models, order, design=design)
    alpha = checked_alpha(alpha, notices)
    with showing_steps(progress):
        bound = fit_bound(request, table, options, horizon, calibration, folds, notices)
        return LowerBoundResult(bound, alpha, correction, notices)


def _options(
    random_state: Any,
    taper: Taper,
    on_infeasible: str,
    progress: bool | str,
    target: str,
    n_jobs: int | None = None,
) -> Options:
    equation, family = chosen_equation("gaussian", None, None)
    return Options(
        equation,
        family,
        Seeds(random_state),
        taper=taper,
        on_infeasible=on_infeasible,
        n_jobs=n_jobs,
        progress=progress,
        target=target,
    )
