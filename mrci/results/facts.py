"""A summary's first lines: the rows, the estimand, the design and the standard errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.weights import effective_size
from mrci.errors import counted, quoted
from mrci.models.sample import RESPONSE, Sample
from mrci.planning.problem import Problem
from mrci.report import format_number
from mrci.results.screen import WEIGHTS
from mrci.selection.weighting import Weighting
from mrci.thresholds import THRESHOLDS
from mrci.variance.inference import Inference

Lines = list[tuple[str, str]]


def count_of_rows(problem: Problem, sample: Sample) -> str:
    n, m = len(sample) * len(problem.units.row_at), problem.count_kept(sample)
    if problem.plan.law:
        m = int(sample.has([RESPONSE, *problem.incomplete]).sum())
    share = f" ({m / n:.1%})" if n else ""
    if problem.layout.schedule:
        visits = f"all {n:,}" if m == n else f"{m:,} of their {n:,}"
        return f"{len(sample):,}, with {visits} visits complete{share * (m < n)}"
    return f"{n:,}, all complete" if m == n else f"{n:,}, of which {m:,} complete{share}"


def counts(problem: Problem, sample: Sample) -> Lines:
    lines = [(f"{problem.unit.capitalize()}s", count_of_rows(problem, sample))]
    if schedule := problem.layout.schedule:
        labels = list(map(str, schedule.labels))
        shown = labels if len(labels) <= 12 else [*labels[:3], "...", labels[-1]]
        lines.append(("Visits", f"{schedule.column} = {', '.join(shown)}"))
    if len(problem.plan.losing) > 1 and problem.plan.adjusts and not problem.layout.branch_columns:
        lines += _estimator(problem, sample)
    if small := [each.label for each in problem.plan.losing if each.kept in problem.plan.ease]:
        why = f"at {quoted(small, 3)}, where too few are lost or kept to balance exactly"
        lines.append(("Steadied weights", why))
    return lines


def _estimator(problem: Problem, sample: Sample) -> Lines:
    """Which estimator served gaps in several columns, and the share of observed cells it used."""
    plan = problem.plan
    columns = [c for c in problem.layout.columns if c in sample.table]
    seen = {name: sample.has([name]) for name in columns}
    used, words = (
        dict(seen),
        "every cell: gaps are filled from the rest of their row, then corrected",
    )
    if not plan.law:
        words = f"a chain, in the order {', '.join(each.label for each in plan.losing)}"
        for selection in plan.branches[0].path:
            used |= {c: seen[c] & sample.mask(selection.at_risk) for c in selection.columns}
    share = sum(map(np.sum, used.values())) / sum(map(np.sum, seen.values()))
    return [("Estimator", words), ("Observed cells used", f"{share:.1%}")]


def weights_of(inference: Inference) -> Lines:
    return [(WEIGHTS, weights(inference.problem, [inference.estimate.weighting]))]


def weights(problem: Problem, weightings: Sequence[Weighting]) -> str:
    """In one line: whether the weights correct anything, and how uneven they are."""
    plan, is_survey = problem.plan, "weights" in problem.sampling.columns
    none = "Only the sampling weights" if is_survey else "None"
    if not plan.losing:
        return f"{none}, since nothing is missing."
    if not (plan.adjusts or _weights_censoring(problem)):
        return f"{none}. Incomplete rows are left out, and nothing corrects for that."
    is_idle = has_gaps(problem) and not corrects_gaps(problem, weightings)
    if is_idle and not problem.layout.arms:
        return f"{none}. The working models correct nothing: this is the complete cases' answer."
    is_relaxed = not all(w.balanced for each in weightings for w in each.losing)
    caveats = " They do not correct for the gaps." * is_idle + " Balance was relaxed." * is_relaxed
    if plan.law:  # Each column has weights of its own.
        each = [(w.selection.label, w.weights.value[w.groups.kept]) for w in weightings[0].losing]
        label, own = min(each, key=lambda pair: effective_size(pair[1]) / len(pair[1]))
        return f'For "{label}", the least even: {_evenness([own])}{caveats}'
    sets = [
        own[each.sample.mask(branch.kept)]
        for each in weightings
        for branch, own in zip(each.branches, each.weights, strict=True)
    ]
    return _evenness([own for own in sets if own.any()]) + caveats


def has_gaps(problem: Problem) -> bool:
    return any(not each.is_arm for each in problem.plan.losing)


def corrects_gaps(problem: Problem, weightings: Sequence[Weighting]) -> bool:
    """Weights for the arms alone, or models that add no moment, leave the complete cases."""
    moves = any(w.rank and not w.selection.is_arm for each in weightings for w in each.losing)
    return bool(moves or problem.plan.law or _weights_censoring(problem))


def _weights_censoring(problem: Problem) -> bool:
    """Kaplan and Meier's weights need no working model."""
    return any(each.own_weights for each in problem.plan.losing)


def _evenness(sets: Sequence[FloatArray]) -> str:
    """Each arm, visit or group has its own set of weights."""
    size, count = sum(map(effective_size, sets)), sum(map(len, sets))
    largest = max((own.max() / own.mean() for own in sets), default=1.0)
    worth = f"{counted(count, 'row')}, effective size {size:,.0f}"
    return f"{worth}, largest {largest:.1f} times the mean."


def population(problem: Problem) -> str:
    """Whom the fit stands for."""
    arms, target = problem.layout.arms, problem.plan.branches[0].population
    if problem.plan.losing and not problem.plan.adjusts:
        return "the complete cases"
    whom = f"all {problem.unit}s"
    if arms and target and target.equals:
        whom = f"the treated ({arms.name(int(target.equals[1]))})"
    if "weights" in problem.sampling.columns:
        whom = f"{whom} in the" if target else "the"
        whom += " population that the weights stand for"
    return whom


def estimand(problem: Problem) -> Lines:
    arms, equation = problem.layout.arms, problem.options.equation
    if not arms:
        return []
    if problem.options.predicts:
        what = f"{problem.response.name} under each value of {arms.column}"
        return [("Estimand", f"{what}, in {population(problem)}")]
    kind = "average" if equation.is_smooth else "quantile"
    return [("Estimand", f"{kind} treatment effect of {arms.column}, over {population(problem)}")]


def design(problem: Problem) -> Lines:
    columns = problem.sampling.columns
    clusters, strata = problem.sampling.counts(problem.sample.ids)
    details = {
        "cluster": f" ({counted(clusters, 'cluster')})",
        "strata": f" ({strata:,} {'stratum' if strata == 1 else 'strata'})",
    }
    labels = {
        "weights": "Sampling weights",
        "strata": "Strata",
        "cluster": "Clusters",
        "fpc": "Finite population",
    }
    return [(label, columns[k] + details.get(k, "")) for k, label in labels.items() if k in columns]


def precision(inference: Inference, degrees: FloatArray) -> Lines:
    """How the standard errors were found, and whether the limits use t or z."""
    lines = [("Standard errors", inference.uncertainty.description)]
    if inference.method is None:
        return lines
    limits = "z"
    if np.isfinite(degrees).any():
        rule = "the design's" if inference.method == "linearized" else "Satterthwaite's"
        limits = f"t, on {rule} degrees of freedom (df)"
        if np.isinf(degrees).any():
            limits = f"t where {rule} df are under {THRESHOLDS.few_degrees}; otherwise z (df = inf)"
    return [*lines, ("Limits and tests", limits)]


def design_effects(inference: Inference) -> Lines:
    effects = inference.uncertainty.design_effects
    if effects is None or not np.isfinite(effects).any():
        return []
    ends = dict.fromkeys(format_number(float(f(effects)), 3) for f in (np.nanmin, np.nanmax))
    return [("Design effect", " to ".join(ends) + ", by coefficient" * (len(ends) > 1))]


def closing(problem: Problem) -> Lines:
    options, lines = problem.options, []
    if problem.incomplete:
        lines.append(("Incomplete covariates", ", ".join(problem.incomplete)))
    if balanced := dict.fromkeys(
        n for each in problem.plan.balance.values() for n in each.feature_names
    ):
        lines.append(("Also balanced", ", ".join(balanced)))
    if options.draws and problem.plan.outcome:
        lines.append(("Draws", f"{options.draws.count:,} per row"))
    if options.seeds.used:
        lines.append(("Seed", f"random_state={options.seeds.seed}"))
    return lines
