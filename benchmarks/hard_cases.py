"""Skewed responses under a wrong propensity, sparse levels and tail quantiles."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np

import mrci
from benchmarks import designs
from benchmarks import hard_designs as hard
from benchmarks.designs import Design
from benchmarks.simulation import Errors, errors_of, replicated, run_parts, show, with_error

TARGETS = ["all", "missing"]
RIGHT = ["propensity", "outcome"]


def _fit(design: Design, n: int, options: dict[str, Any], seed: int) -> Errors:
    data = design.generate(n, seed)
    fit = mrci.regress(design.formula, data, random_state=seed, progress=False, **options)
    return errors_of(fit, design.truth)


def _cells(design: Design, n: int, options: dict[str, Any], replicates: int) -> list[str]:
    """The root mean squared error over all coefficients, and the range of their coverages."""
    error, covered = replicated(partial(_fit, design, n, options), replicates).swapaxes(0, 1)
    shares = 100 * covered.mean(axis=0)
    return [f"{np.sqrt(np.mean(error**2)):.4f}", f"{shares.min():.1f} to {shares.max():.1f}"]


def taper(replicates: int) -> None:
    sizes = {2000: replicates, 10_000: replicates // 2, 50_000: replicates // 4}
    cases = [(name, d, d.models("outcome"), sizes) for name, d in hard.SKEWED.items()]
    gamma, treated = hard.SKEWED["gamma"], hard.skewed_treated()
    cases.append(("gamma, right propensity", gamma, gamma.models("propensity"), {2000: replicates}))
    tilted = {**treated.arguments, "treatment": "a ~ x + w", "outcome": "~ x + z + s"}
    cases.append(("gamma, on the treated", treated, tilted, sizes))
    rows = [
        [name, f"{n:,}", f"{count:,}"]
        + [c for t in (None, "auto") for c in _cells(design, n, {**models, "taper": t}, count)]
        for name, design, models, own in cases
        for n, count in own.items()
    ]
    header = ["Design", "Rows", "Replicates", "Error, no taper", "Coverage", "Error", "Coverage"]
    show("The taper", header, rows)


def _interval(n: int, target: str, seed: int) -> float:
    design = hard.SKEWED["gamma"]
    options = {**design.models("outcome"), "target": target, "se": None, "progress": False}
    fit = mrci.conformal(design.formula, design.generate(n, seed), random_state=seed, **options)
    test = design.generate(10_000, 10**6 + seed)
    test = test[test.y.isna()] if target == "missing" else test
    bounds = fit.predict(test)
    return float(test.y_full.between(bounds.lower, bounds.upper).mean())


def intervals(replicates: int) -> None:
    rows = [
        [f"{n:,}"]
        + [with_error(replicated(partial(_interval, n, t), replicates // 10)) for t in TARGETS]
        for n in (2000, 10_000, 50_000)
    ]
    show("90% intervals in the gamma design, with a wrong propensity", ["Rows", *TARGETS], rows)


def _sparse(right: str, seed: int) -> list[float]:
    """Covered and counted, for levels with 2 to 6 complete rows, the others and x; then events."""
    data = hard.sparse_levels(500, seed)
    models = {"propensity": "~ x + s" if right == "propensity" else "~ x"}
    models["outcome"] = "~ x + g + s" if right == "outcome" else "~ x + g + I(s^2)"
    fit = mrci.regress("y ~ x + g", data, random_state=seed, progress=False, **models)
    covered = errors_of(fit, list((fit.params.index == "x") * 1.0))[1]
    counts = data.dropna().g.value_counts()
    sizes = np.array([counts.get(name[4:-1], 0) for name in fit.params.index])
    kinds = [(sizes >= 2) & (sizes <= 6), sizes > 6, fit.params.index == "x"]
    relaxed = any("were relaxed" in message for message in fit.warnings)
    tallies = [f(kind) for kind in kinds for f in (lambda k: covered[k].sum(), np.sum)]
    return [*tallies, relaxed, 1, fit.se_method == "bootstrap", 1]


def sparse(replicates: int) -> None:
    rows = []
    for right in ("propensity", "outcome"):
        totals = replicated(partial(_sparse, right), replicates).sum(axis=0)
        rows.append([right, *(f"{100 * share:.1f}" for share in totals[::2] / totals[1::2])])
    header = ["Right model", "2 to 6 rows", "Other levels", "x", "All relaxed", "Bootstrap"]
    show("A factor of 12 levels on 500 rows: coverage, and shares of the fits, in %", header, rows)


def tails(replicates: int) -> None:
    rows = [
        [name, f"{level}", f"{n:,}"]
        + [_cells(make(level), n, make(level).models(r), replicates)[1] for r in RIGHT]
        for (name, make), (level, n) in product(
            [
                ("normal", hard.tail),
                ("two groups", designs.shifted_quantile),
                ("skewed", hard.skewed_tail),
            ],
            [(0.9, 500), (0.95, 2000)],
        )
    ]
    show("Coverage of tail quantiles' limits, %", ["Errors", "Quantile", "Rows", *RIGHT], rows)


if __name__ == "__main__":
    run_parts(__doc__, [taper, intervals, sparse, tails], 1000)
