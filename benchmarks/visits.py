"""Dropout over visits: accuracy beside the usual methods, the jackknife, and time."""

from __future__ import annotations

import argparse
import os
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mrci
from benchmarks import trials
from benchmarks.simulation import replicated, show, with_error
from benchmarks.trials import FORMULA, LONG, MODELS, Trial

METHODS = [
    "mrci, propensities right",
    "mrci, outcome model right",
    "Complete cases",
    "Last value carried forward",
    "Likelihood, wrong mean",
    "Likelihood, right mean",
]


def _regress(trial: Trial, data: pd.DataFrame, right: str) -> list[Any]:
    """The last visit's coefficients, and their lower and upper limits."""
    fit = mrci.regress(FORMULA, data, family=trial.family, progress=False, **LONG, **MODELS[right])
    return [fit.params[trial.last_terms], *fit.conf_int().loc[trial.last_terms].to_numpy().T]


def _every_method(trial: Trial, n: int, seed: int) -> list[Any]:
    data, no_limits = trial.generate(n, seed), np.full((2, 3), np.nan)
    naive = trial.complete_cases(data), trial.carried_forward(data)
    return [
        *(_regress(trial, data, right) for right in ("propensity", "outcome")),
        *([fit.params, *fit.conf_int().T] for fit in naive),
        [trial.likelihood(data, ["drug", "base"]), *no_limits],
        [trial.likelihood(data, ["drug", "base", "s"]), *no_limits],
    ]


def _accuracy(results: np.ndarray, truth: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The largest bias and each coverage, as text; and each root mean squared error."""
    error, lower, upper = (results[:, part] - truth for part in range(3))
    bias = np.abs(error.mean(axis=0) / error.std(axis=0)).max()
    covered = ", ".join(f"{100 * c:.1f}" for c in ((lower < 0) & (upper > 0)).mean(axis=0))
    return [f"{bias:.2f}", "" if np.isnan(lower).all() else covered], np.sqrt((error**2).mean(0))


def coefficients(replicates: int) -> None:
    cases = [(Trial(family), n) for family in ("gaussian", "binomial") for n in (1000, 100)]
    for trial, n in [*cases, (Trial(selective=False), 1000)]:
        results = replicated(partial(_every_method, trial, n), replicates)
        found = [_accuracy(results[:, k], trial.truth) for k in range(len(METHODS))]
        rows = [
            [method, *cells, f"{np.mean(error / found[-1][1]):.2f}"]
            for method, (cells, error) in zip(METHODS, found, strict=True)
        ]
        dropout = "" if trial.selective else ", dropout completely at random"
        title = f"{trial.family}, {n:,} subjects{dropout}; {replicates:,} replicates"
        show(title, ["Method", "Largest bias, in SDs", "Coverage, %", "Relative error"], rows)


def _coverages(trial: Trial, n: int, seed: int) -> list[Any]:
    data, new, found = trial.generate(n, seed), trial.generate(2000, 2**30 + seed), []
    for models in (MODELS["propensity"], MODELS["outcome"], {"propensity": [], "outcome": []}):
        options = {"family": trial.family, "se": None, "random_state": seed, "progress": False}
        bounds = mrci.conformal(FORMULA, data, **LONG, **models, **options).predict(new)
        found.append(new.full.between(bounds.lower, bounds.upper).groupby(new.visit).mean())
    return found


def intervals(replicates: int) -> None:
    rows, replicates = [], replicates // 4
    for trial, n in ((Trial(), 1000), (Trial("binomial"), 1000), (Trial(), 100)):
        results = replicated(partial(_coverages, trial, n), replicates)
        rows += [
            [trial.family, f"{n:,}", method, *map(with_error, results[:, k].T)]
            for k, method in enumerate(METHODS[:3])
        ]
    header = ["Response", "Subjects", "Method", *(f"Visit {k}" for k in range(1, 5))]
    show(f"Coverage of 90% intervals; {replicates:,} replicates", header, rows)


def _long_study(trial: Trial, seed: int) -> list[Any]:
    data = trial.generate(200, seed)
    naive = trial.complete_cases(data)
    return [_regress(trial, data, "both"), [naive.params, *naive.conf_int().T]]


def many(replicates: int) -> None:
    rows, replicates = [], replicates // 10
    for family in ("gaussian", "binomial"):
        trial = Trial(family, visits=20, staying=3.7, skipping=0.1)
        results = replicated(partial(_long_study, trial), replicates)
        for k, method in enumerate(["mrci", "Complete cases"]):
            cells, error = _accuracy(results[:, k], trial.truth)
            rows.append([family, method, *cells, ", ".join(f"{each:.2f}" for each in error)])
    header = ["Response", "Method", "Largest bias, in SDs", "Coverage, %", "Error"]
    show(f"20 visits on 200 subjects, a tenth skipped; {replicates:,} replicates", header, rows)


def jackknife(_: int) -> None:
    studies, rows = {"BtheB": trials.beat_the_blues()}, []
    if path := os.environ.get("MRCI_ANTIDEPRESSANT"):
        studies["antidepressant"] = trials.antidepressant(path)
    for name, data in studies.items():
        start = time.process_time()
        fit = mrci.regress(FORMULA, data, **LONG)
        seconds, errors = time.process_time() - start, trials.jackknife(data)
        term, ratios = f"factor(visit)[{data.visit.max()}]:drug", fit.bse / errors
        figures = [f"{each[term]:.3f}" for each in (fit.params, fit.bse, errors)]
        rows.append([name, *figures, f"{ratios.min():.3f} to {ratios.max():.3f}", f"{seconds:.2f}"])
    header = ["Trial", "Last effect", "SE", "Jackknife", "Ratio, all terms", "Seconds"]
    show("Standard errors against the jackknife of subjects", header, rows)


def speed(_: int) -> None:
    six, twenty = Trial(visits=6, staying=2.5), Trial(visits=20, staying=3.7, skipping=0.1)
    rows = []
    for trial, n in ((six, 1000), (six, 10_000), (six, 100_000), (twenty, 200)):
        data, row = trial.generate(n, 0), [f"{n:,}", str(trial.visits)]
        for function in (mrci.regress, mrci.conformal):
            start = time.process_time()
            function(FORMULA, data, random_state=0, progress=False, **LONG, **MODELS["both"])
            row.append(f"{time.process_time() - start:.2f}")
        rows.append(row)
    show("Processor seconds", ["Subjects", "Visits", "regress", "conformal"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (coefficients, intervals, many, jackknife, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for name in arguments.parts:
        parts[name](arguments.replicates)


if __name__ == "__main__":
    main()
