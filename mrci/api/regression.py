"""`mrci.regress`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mrci.analysis import analyse
from mrci.answers.refitting import Recipe
from mrci.arrays import Data
from mrci.checks.overlap import check_regions
from mrci.equations.choice import chosen_equation
from mrci.formula import capture_namespace, read_table
from mrci.inputs.arguments import checked_request, design_columns
from mrci.inputs.options import Missing, Options, StandardErrors
from mrci.inputs.request import Request
from mrci.models.family_names import FamilyLike, LinkLike
from mrci.models.seeds import Seeds
from mrci.models.specs import Models
from mrci.notices import Notices
from mrci.parallel import showing_steps
from mrci.planning.planner import prepare
from mrci.results.regression import RegressionResult
from mrci.selection.forward import Taper
from mrci.time_to_event.reading import has_surv
from mrci.time_to_event.regression import regress_times


def regress(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    outcome: Models | None = None,
    balance: str | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    quantile: float | None = None,
    horizon: float | None = None,
    order: Sequence[str] | Literal["auto"] | None = None,
    subject: str | None = None,
    visit: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    treatment: Models | None = None,
    target: Literal["all", "treated"] = "all",
    se: StandardErrors = "auto",
    n_boot: int = 500,
    taper: Taper = "auto",
    draws: int | None = None,
    missing: Missing = "weight",
    on_infeasible: Literal["relax", "raise"] = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> RegressionResult:
    """Regression with gaps in any columns, right if any one working model is.

    Parameters
    ----------
    formula
        As in R: `"y ~ x + log(z)"`. `"y ~ 1"` is a population mean or quantile.
    data
        A pandas or polars frame, or a dict of arrays. It is never changed.
    propensity, outcome
        Working models for who is observed and for the incomplete columns: one, a list, or a dict
        that names them. Each is a formula, `mrci.glm`, `mrci.learner` or `mrci.chain`. With
        neither, and no `balance`, one of each is built from the formula. `[]` for both is a
        complete-case analysis.
    balance
        A one-sided formula whose columns are balanced too.
    family, link
        `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"`, `"inverse_gaussian"` or a statsmodels
        family. The last three names default to the log link.
    quantile
        Quantile regression at this level.
    horizon
        With `Surv(time, event)` on the left, regress the mean time up to here, or with
        `family="binomial"` the risk by then. Without it, such a formula is a Cox regression.
    order
        The incomplete columns, so that each one's gaps depend only on those before it. `"auto"`
        asks for a selection per column where one for all is the default.
    subject, visit
        The columns of long data that name each row's subject and visit.
    treatment, target
        Models of who gets which arm, such as `"arm ~ age + sex"`. The effect is then over `"all"`
        units, or over the `"treated"`.
    weights, strata, cluster, fpc
        The columns of a sampling design: sampling weights, strata, clusters, and the population's
        count of clusters in each stratum or the fraction sampled.
    se, n_boot
        `"sandwich"`, `"linearized"` as in R's survey, `"bootstrap"` with `n_boot` replicates, or
        None. `"auto"` takes the sandwich where it is available.
    taper
        The multiple of an equal weight from which weights grow more slowly. `"auto"` tapers only
        extreme ones, and None never does.
    draws
        Average over this many random draws instead of taking exact expectations.
    missing
        For gaps in a working model's predictor: `"weight"` them too, `"raise"`, or `"drop"` those
        rows and say so.
    on_infeasible
        When no weights balance every model: `"relax"` them with a warning, or `"raise"`.
    random_state
        An int or a NumPy Generator. Without it a seed is drawn, which the summary prints.
    n_jobs, progress
        joblib's number of workers, and whether to show progress (`"auto"`: on slow work).

    Examples
    --------
    >>> import mrci
    >>> data = mrci.simulate(2000, "AUX", random_state=1)
    >>> fit = mrci.regress("y ~ x + z", data, propensity="~ x + s", outcome="~ x + z + s")
    >>> fit.params.round().tolist()[:2]
    [2.0, 1.0]
    """
    table, notices, seeds = read_table(data), Notices(), Seeds(random_state)
    equation, default_family = chosen_equation(family, link, quantile)
    design = design_columns(weights, strata, cluster, fpc)
    how = se, n_boot, taper, draws, missing, on_infeasible, n_jobs, progress, target
    models = propensity, outcome, balance, treatment
    options = Options(equation, default_family, seeds, *how)
    request = Request(formula, capture_namespace(), *models, order, subject, visit, design)
    with showing_steps(progress):
        if has_surv(formula) or horizon is not None:
            return regress_times(request, table, options, horizon, notices)
        problem = prepare(checked_request(request, table, options), table, options, notices)
        check_regions(problem, notices)
        return RegressionResult(
            analyse(problem, problem.sample, {}, notices), Recipe(request, data)
        )
