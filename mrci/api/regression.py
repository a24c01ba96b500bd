"""`mrci.regress`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mrci.analysis import analyse
from mrci.answers.refitting import Recipe
from mrci.arrays import Data
from mrci.checks.overlap import check_regions
from mrci.checks.unused import check_unused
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
    order: Sequence[str] | Literal["auto", "joint"] | None = None,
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
    """Regression for the whole population, from data with gaps in any columns.

    With gaps in one column, it is right in large samples if any one working model is.

    Parameters
    ----------
    formula
        As in R: `"y ~ x + log(z)"`. `"y ~ 1"` is a population mean or quantile, and
        `"Surv(time, event) ~ x"` is a Cox regression.
    data
        A pandas, polars or pyarrow table, or a dict of arrays. It is never changed.
    propensity
        Working models of who is observed: one, a list, or a dict that names them. Each is a
        formula such as `"~ age + sex"`, a `mrci.glm` or a `mrci.learner`. With no `propensity`,
        `outcome` or `balance`, one model of each kind is built from the formula.
    outcome
        Working models of the incomplete columns, given in the same ways or as a `mrci.chain`.
        `propensity=[], outcome=[]` is a complete-case analysis.
    balance
        A one-sided formula. The weighted rows match all the rows in the means of its columns.
    family
        `"gaussian"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
        `"inverse_gaussian"`, `"ordinal"` or `"multinomial"`. A statsmodels family works too; its
        `NegativeBinomial(alpha=...)` holds alpha fixed.
    link
        `"identity"`, `"log"`, `"sqrt"`, `"inverse"`, `"inverse_squared"`, `"logit"`, `"probit"`,
        `"cloglog"`, `"loglog"`, `"cauchit"` or a statsmodels link. The default is the log for
        counts, the gamma and the inverse Gaussian. A statsmodels family keeps its own.
    quantile
        Quantile regression at this level, such as 0.5 for the median.
    horizon
        With `Surv(time, event)` on the left, regress the mean time up to here, or with
        `family="binomial"` the risk by then. Without it, such a formula is a Cox regression.
    order
        How to treat gaps in several columns. By default, nested gaps are weighted column by
        column in their own order, and scattered gaps use every observed cell, with no order.
        A list of the incomplete columns weights them in that order, so that each one's gaps may
        depend on those before it. `"auto"` does so with the columns that only working models use
        first, then the response, then the covariates from fewest gaps to most. `"joint"` weights
        the complete rows in one step, so being complete must depend on no incomplete column.
    subject
        For data with a row for each subject and visit, the column that names the subject.
    visit
        The column that names the visit. Those who stay are weighted to stand for those who left.
    weights
        A column of sampling weights: how many of the population each row stands for.
    strata
        A column of the groups that were sampled separately.
    cluster
        A column of the groups that were sampled, or randomised, whole.
    fpc
        A column with the population's count of clusters in the stratum, or the fraction sampled.
    treatment
        Models of who gets which arm, such as `"arm ~ age + sex"`: one, a list or a dict.
    target
        With `treatment`, whether the effect is over `"all"` units or over the `"treated"`.
    se
        `"sandwich"` allows for fitting the working models, and for small samples. `"linearized"`
        is as in R's survey. `"bootstrap"` repeats the whole fit on resamples, and None skips
        standard errors. `"auto"` takes the sandwich where it holds, and otherwise the bootstrap.
    n_boot
        The number of resamples in a bootstrap, up to 1,000,000.
    taper
        The multiple of an equal weight from which weights grow more slowly. `"auto"` tapers only
        extreme ones, and None turns that off.
    draws
        Average over this many random imputations, up to 100,000, instead of taking exact
        expectations. The complete rows are then weighted in one step.
    missing
        For gaps in a column that a working model or `balance` uses: `"weight"` corrects for them
        too, `"raise"` refuses them, and `"drop"` removes those rows and says so. A missing
        response is never a reason to drop a row.
    on_infeasible
        When no weights balance every model: `"relax"` them with a warning, or `"raise"`.
    random_state
        An int or a NumPy Generator. Without it, a fit that needs a seed draws one, which the
        summary prints.
    n_jobs
        joblib's number of workers, for a bootstrap or folds. The result is the same for any.
    progress
        Whether to show progress. `"auto"` shows it once the work has taken 1.5 seconds.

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
        inference = analyse(problem, problem.sample, {}, notices)
        if request.uses_defaults:
            check_unused(problem, data, notices)
        return RegressionResult(inference, Recipe(request, data))
