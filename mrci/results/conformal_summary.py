"""The summary of a conformal result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mrci.models.specs import Prefit
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_column, format_number
from mrci.results import tables

if TYPE_CHECKING:
    from mrci.results.conformal import ConformalResult


def conformal_summary(result: ConformalResult) -> Summary:
    problem, training = result._problem, result._training
    blocks: list[Block] = [
        Facts(_facts(result)),
        _quantile_grid(result),
        Remarks([_promise(result)]),
    ]
    notices = result._notices.copy()
    if result.regression is not None:
        split = not result._fit.plan.folds
        title = f"Coefficients (beta_MR{', from the training rows' * split})"
        blocks.append(tables.coefficient_grid(result.regression._table_without_waiting(), title))
        if split:
            notices.note(
                "beta_MR is from the training rows alone and moves with the split. For inference "
                "on the coefficients, use mrci.regress."
            )
        if result.regression._deferred:
            notices.note("The bootstrap runs when you ask for it, as with regression.summary().")
    if problem.adjusts:
        stages = {"beta_MR": training.diagnostics} if training else {}
        blocks += tables.model_grid(
            result.diagnostics, "Working models, with their fit on the calibration rows"
        )
        blocks.append(tables.weight_grid({**stages, "q_MR": result.diagnostics}))
    title = "Multiply robust conformal interval" if problem.adjusts else "Conformal interval"
    return Summary(title, blocks + tables.remarks(notices))


def _facts(result: ConformalResult) -> list[tuple[str, str]]:
    problem, plan, mask = result._problem, result._fit.plan, result._fit.calibration_mask
    complete = problem.sample.complete
    facts = [("Formula", problem.formula), ("Centre", centre_label(result))]
    facts += [("Score", f"{plan.score.name} ({plan.score.description})")]
    facts += [("Spread", ", ".join(problem.scale.design.names))] if problem.scale else []
    facts += [("Rows", tables.count_of_rows(complete))]
    if plan.folds:
        facts.append(("Calibration", f"all rows, cross-fitted in {plan.folds} folds"))
    else:
        facts.append(("Training rows", tables.count_of_rows(complete[~mask])))
        facts.append(("Calibration rows", tables.count_of_rows(complete[mask])))
    if not plan.correction:
        facts.append(("Level", "plain quantile, without the finite-sample correction"))
    if plan.imputed_score.needs_draws:
        facts.append(("Imputed score", plan.imputed_score.name))
    if result.regression is not None and not result.regression._deferred:
        facts.append(("Standard errors", result.regression._uncertainty().description))
    return facts + tables.closing_facts(problem)


def centre_label(result: ConformalResult) -> str:
    predictor = result._fit.plan.predictor
    if isinstance(predictor, Prefit):
        return f"{type(predictor.model).__name__}, fitted beforehand"
    return result._problem.options.loss.label if predictor is None else type(predictor).__name__


def mean_lengths(result: ConformalResult) -> list[float]:
    """The mean length of each group's intervals over its target rows, weighted as calibrated."""
    lengths = []
    for group in result._calibrated:
        if not len(group.ids) or np.isinf(group.threshold.value):
            lengths.append(np.inf)
            continue
        nested = result._fit.band.nested(result._problem.sample.take(group.ids))
        lower, upper = nested.bounds(group.threshold.value)
        lengths.append(float((upper - lower)[group.weights > 0] @ group.weights[group.weights > 0]))
    return lengths


def _quantile_grid(result: ConformalResult) -> Grid:
    groups, by = result._calibrated, result._groups.column
    columns = {
        by or "Rows": [
            str(group.label) if by else result._fit.plan.population.name for group in groups
        ],
        "q_MR": format_column(group.threshold.value for group in groups),
        "Std. error": format_column(group.threshold.se for group in groups),
        "2.5%": format_column(group.threshold.lower for group in groups),
        "97.5%": format_column(group.threshold.upper for group in groups),
        "Mean length": format_column(mean_lengths(result)),
        "kappa_MR": [format_number(group.threshold.kappa, 3) for group in groups],
        "Scores": [f"{len(group.scores):,}" for group in groups],
    }
    side = result._fit.plan.side
    if not (side.lower and side.upper):
        del columns["Mean length"]
    title = f"{tables.percent(1 - result.alpha)} {side.noun} for {result._problem.response.name}"
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), title)


def _promise(result: ConformalResult) -> str:
    problem, plan = result._problem, result._fit.plan
    whom, condition = plan.population.whom, f", in large samples, if {plan.imputed_score.condition}"
    if problem.sample.complete.all():
        whom, condition = (
            "new rows like these",
            ", in large samples" * bool(plan.folds or not plan.correction),
        )
    elif not problem.adjusts:
        whom, condition = (
            "new rows like the complete cases",
            ". It promises nothing for the other rows",
        )
    elif problem.incomplete:
        whom = "new rows from the whole population, once their covariates are measured"
        condition += ". That is not the same as the rows that happen to be complete"
    elif not problem.models:
        condition = ", in large samples, if the balanced columns explain who is missing"
    within = f'within each group of "{plan.by}"' if plan.by is not None else "over those rows"
    return (
        f"The interval holds {problem.response.name} for {tables.percent(1 - result.alpha)} of "
        f"{whom}, on average {within}{condition}."
    )
