"""The summary of a conformal result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrci.intervals.calibration import Calibrated
from mrci.intervals.fitting import ConformalFit
from mrci.intervals.gap_groups import gaps_label
from mrci.intervals.settings import Settings
from mrci.intervals.training import models_in
from mrci.models.specs import Prefit
from mrci.notices import Notices
from mrci.report import (
    Block,
    Facts,
    Grid,
    Notation,
    Remarks,
    Summary,
    format_column,
    format_estimates,
    format_number,
)
from mrci.results import facts, tables
from mrci.results.diagnostics import Diagnostics
from mrci.results.estimates import percent
from mrci.results.regression import RegressionResult
from mrci.results.screen import DetailGrid, DetailRemarks

_VARIANCE_FACTOR = (
    "The variance factor (kappa_MR) is how much more the coverage varies from sample to sample "
    "than with as many unweighted scores."
)
_WITH_GAPS = (
    "These assume nothing about why a covariate is missing, only that new rows lack it as these "
    'did. Coverage is that of the calibration rows; evaluate(test, by="gaps") checks it on others.'
)


def conformal_summary(
    fit: ConformalFit,
    calibrated: Sequence[Calibrated],
    with_gaps: Sequence[Calibrated],
    diagnostics: Diagnostics,
    training: RegressionResult | None,
    notices: Notices,
    digits: int | None,
) -> Summary:
    problem, notices = fit.problem, notices.copy()
    regression = training if fit.settings.predictor is None and not fit.calibrator.gaps else None
    blocks: list[Block] = [
        Facts(_facts(fit)),
        _quantile_grid(fit, calibrated, digits),
        Remarks([_promise(fit)]),
        DetailRemarks([Notation(_VARIANCE_FACTOR * problem.plan.adjusts)]),
    ]
    if with_gaps:
        title = f"New {problem.unit}s with gaps, as they are seen"
        blocks.append(DetailGrid.of(replace(_quantile_grid(fit, with_gaps, digits), title=title)))
        blocks.append(DetailRemarks([_WITH_GAPS]))
    elif problem.incomplete and not fit.calibrator.gaps:
        notices.note(
            "A new row with gaps is calibrated on complete rows with the same gaps made in them, "
            "which assumes that a gap says nothing about the response."
        )
    if fit.calibrator.gaps:
        notices.note(
            "The centre is fitted to every row with a response, each gap filled from the row's "
            "other covariates. For coefficients, use mrci.regress."
        )
    if regression is not None:
        split, waiting = not fit.settings.folds, regression._inference.is_waiting
        title = "Coefficients" + " (beta_MR)" * regression._estimate.weighting.corrects
        title = Notation(title + ", from the training rows" * split)
        blocks += map(
            DetailGrid.of, regression._coefficient_grids(title, digits=digits, waits=False)
        )
        if split:
            notices.note(
                "The coefficients are from the training rows alone and move with the split. For "
                "inference on them, use mrci.regress."
            )
        if waiting:
            notices.note("The bootstrap runs when you ask for it, as with regression.summary().")
    if (undone := problem.response.transformation) and undone.steps:
        notices.note(
            f'predict(back_transform=True) gives the intervals in the units of "{undone.column}". '
            "They cover just the same, but their centre is then not its mean."
        )
    if problem.plan.adjusts:
        stages = {"beta_MR": training.diagnostics} if training else {}
        blocks += tables.selection_grid(diagnostics, ", in the calibration rows")
        blocks += tables.model_grid(
            diagnostics, "Working models, with their fit on the calibration rows"
        )
        blocks.append(tables.weight_grid({**stages, "q_MR": diagnostics}))
    corrects = any(each.weighting.corrects for each in calibrated if each.weighting)
    title = f"{'Multiply robust conformal' if corrects else 'Conformal'} {_noun(fit)}"
    return Summary(title, blocks + tables.remarks(notices))


def _noun(fit: ConformalFit) -> str:
    return "set" if fit.classes else "interval"


def _facts(fit: ConformalFit) -> list[tuple[str, str]]:
    problem, settings, held_out = fit.problem, fit.settings, fit.calibrator.held_out
    lines = [("Formula", problem.formula), ("Centre", centre_label(fit))]
    lines += [("Score", f"{settings.score.name} ({settings.score.description})")]
    lines += [("Spread", ", ".join(problem.scale.design.names))] if problem.scale else []
    lines += [("Classes", ", ".join(map(str, fit.classes.labels)))] if fit.classes else []
    lines += [("Covariates", "as seen: a row with a response counts as complete")] * bool(
        fit.calibrator.gaps
    )
    lines += facts.estimand(problem) + facts.counts(problem, problem.sample)
    if settings.folds:
        lines.append(
            ("Calibration", f"all {problem.unit}s, cross-fitted in {settings.folds} folds")
        )
    else:
        lines.append((f"Training {problem.unit}s", facts.count_of_rows(problem, held_out.training)))
        lines.append(
            (f"Calibration {problem.unit}s", facts.count_of_rows(problem, held_out.sample))
        )
    if np.isfinite(settings.bounds).any():
        ends = zip(("at least", "at most"), settings.bounds, strict=True)
        lines.append(("Cut to", " and ".join(f"{w} {v:g}" for w, v in ends if np.isfinite(v))))
    if not settings.correction:
        lines.append(("Level", "plain quantile, without the finite-sample correction"))
    if settings.imputed_score.needs_draws:
        lines.append(("Imputed score", settings.imputed_score.name))
    if (
        fit.inference
        and settings.predictor is None
        and not (fit.inference.is_waiting or fit.calibrator.gaps)
    ):
        inference = fit.inference
        lines += facts.precision(inference, inference.reference(inference.coefficient_degrees))
        lines += facts.design_effects(inference)
    return lines + facts.design(problem) + facts.closing(problem)


def centre_label(fit: ConformalFit) -> str:
    names = [
        f"{type(each.model).__name__}, fitted beforehand"
        if isinstance(each, Prefit)
        else type(each).__name__
        for each in models_in(fit.settings.predictor)
    ]
    return " and ".join(dict.fromkeys(names)) or fit.problem.options.equation.label


def cell_of(group: Calibrated, by: str | None) -> dict[str, object]:
    """The arm, the visit, the group and the gaps that a calibration is for, by their columns."""
    cell = dict(group.branch.labels) | ({} if by is None else {by: group.label})
    name = "number of gaps" if "gaps" in cell else "gaps"
    return cell | ({name: gaps_label(group.gaps)} if group.gaps else {})


def mean_lengths(fit: ConformalFit, calibrated: Sequence[Calibrated]) -> list[float]:
    """The mean length or size of each group's answers in its target, weighted as calibrated."""
    lengths, limits = [], fit.settings.bounds
    for group in calibrated:
        if not len(group.ids) or np.isinf(group.threshold.value):
            lengths.append(len(fit.classes.labels) if fit.classes else float(np.diff(limits)[0]))
            continue
        own = fit.as_seen if group.gaps else fit
        rows = own.problem.sample.view(group.branch.view).take(group.ids)
        sizes, used = own.band.sizes(rows, group.threshold.value, limits), group.weights > 0
        lengths.append(float(sizes[used] @ group.weights[used]))
    return lengths


def threshold_name(settings: Settings) -> str:
    """What the calibrated quantile of the score is, in the interval."""
    if settings.score.gives_sets:
        return "Largest score (q_MR)"
    if settings.score.name == "scaled":
        return "Multiple of the spread (q_MR)"
    is_half = settings.score.name == "absolute" and settings.side.lower and settings.side.upper
    return "Half-width (q_MR)" if is_half else "Margin (q_MR)"


def _quantile_grid(fit: ConformalFit, groups: Sequence[Calibrated], digits: int | None) -> Grid:
    settings, problem = fit.settings, fit.problem
    cells = [cell_of(group, settings.by) or {"Rows": problem.options.target} for group in groups]
    labels = [[str(cell[name]) for cell in cells] for name in cells[0]]
    names = {"estimate": "value", "std_error": "se", "conf_low": "lower", "conf_high": "upper"}
    figures = {name: [getattr(g.threshold, own) for g in groups] for name, own in names.items()}
    by_gaps, size = bool(groups[0].gaps), "Mean size" if fit.classes else "Mean length"
    headings = (
        Notation("q_MR" if by_gaps else threshold_name(settings)),
        "Std. error",
        "2.5%",
        "97.5%",
    )
    columns = dict(zip(headings, format_estimates(figures, decimals=digits).values(), strict=True))
    if by_gaps:
        covered = [g.weights @ (g.scores <= g.threshold.value) for g in groups]
        columns["Coverage"] = [format_number(float(each), decimals=3) for each in covered]
    columns[size] = format_column(mean_lengths(fit, groups), decimals=digits)
    if problem.plan.adjusts and not by_gaps:
        columns["Variance factor"] = [format_number(g.threshold.kappa, decimals=2) for g in groups]
    columns["Scores"] = [f"{len(group.scores):,}" for group in groups]
    if not (settings.side.lower and settings.side.upper):
        del columns["Mean length"]
    noun = "set" if fit.classes else settings.side.noun
    title = f"{percent(1 - settings.alpha)} {noun} for {problem.response.name}"
    return Grid(
        [*cells[0], *columns],
        list(zip(*labels, *columns.values(), strict=True)),
        title,
        len(labels),
    )


def _promise(fit: ConformalFit) -> str:
    problem, settings, plan = fit.problem, fit.settings, fit.problem.plan
    new, design = f"new {problem.unit}s", problem.sampling
    whom = f"{new} from the whole population, complete or not"
    condition = f", in large samples, if {settings.imputed_score.condition}"
    if not plan.losing:
        is_exact = settings.correction and not (settings.folds or design.columns)
        whom, condition = f"{new} like these", ", in large samples" * (not is_exact)
    elif not plan.adjusts:
        whom, condition = (
            f"{new} like the complete cases",
            ". It promises nothing for the other rows",
        )
    elif problem.options.target == "missing":
        whom = "rows whose response is missing" + ", once their covariates are measured" * bool(
            problem.incomplete
        )
    elif problem.layout.arms:
        whom = new + " like the treated" * (problem.options.target == "treated")
        whom += " under the arm that each names, whichever they would have got"
    elif problem.layout.schedule:
        whom = f"{new}, had nobody left"
    elif problem.incomplete:
        whom = f"{new} from the whole population, once their covariates are measured"
        condition += ". That is not the same as the rows that happen to be complete"
    elif not plan.models:
        condition = ", in large samples, if the balanced columns explain who is missing"
    within = (
        f'within each group of "{settings.by}"'
        if settings.by is not None
        else f"over those {problem.unit}s"
    )
    if fit.calibrator.gaps:
        whom = whom.replace(", complete or not", "") + ", with their gaps as they come"
        within += " in each line of the table"
    within += " at each visit" * bool(problem.layout.schedule)
    promise = (
        f"The {_noun(fit)} holds {problem.response.name} for {percent(1 - settings.alpha)} of "
        f"{whom}, on average {within}{condition}."
    )
    promise += " The population is the one that the sampling weights stand for." * (
        "weights" in design.columns
    )
    return (
        promise
        + " The average is over clusters too: within one, coverage can differ."
        * design.is_clustered
    )
