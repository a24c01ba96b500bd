"""Gaps made in real tables: the default call's error and coverage, beside R's mice.

Errors are in standard deviations of a fit with no gaps. `beside_mice` needs Rscript with mice, and
keeps mice's results under build/, since they take most of the time.
"""

from __future__ import annotations

import re
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mrci
from benchmarks.real_gaps import MECHANISMS, REPORTED, Population, truth, with_gaps
from benchmarks.simulation import errors_of, replicated, run_parts, show

KEPT = Path("build/mice")
BESIDE_MICE = [name for name in MECHANISMS if name != "Nested"]  # Ten minutes each, for mice.


def fitted(population: Population, mechanism: str, n: int, seed: int) -> np.ndarray:
    """For each coefficient: its error, whether it is covered, whether the fit warned; the time."""
    data, (target, spread) = with_gaps(population, mechanism, n, seed), truth(population)
    start = time.process_time()
    fit = mrci.regress(population.formula, data, family=population.family, progress=False)
    seconds, (error, covered) = time.process_time() - start, errors_of(fit, target.to_numpy())
    error = error / spread.to_numpy() * np.sqrt(n)
    return np.array(np.broadcast_arrays(error, covered, bool(fit.warnings), seconds))


def imputed(population: Population, mechanism: str, replicates: int) -> np.ndarray:
    KEPT.mkdir(parents=True, exist_ok=True)
    name = re.sub(r"\W", "_", f"{population.source} {mechanism}")
    files = [KEPT / f"{name}_{seed}.csv" for seed in range(replicates)]
    waiting = [seed for seed, file in enumerate(files) if not Path(f"{file}.pooled").exists()]
    for seed in waiting:
        with_gaps(population, mechanism, 1000, seed).to_csv(files[seed], index=False)
    if waiting:
        jobs = {"file": [files[seed] for seed in waiting], "formula": population.formula}
        pd.DataFrame(jobs).assign(family=population.family).to_csv(KEPT / "jobs.csv")
        subprocess.run(
            ["Rscript", Path(__file__).with_name("mice.R"), KEPT / "jobs.csv"], check=True
        )
    target, spread = truth(population)
    terms = [
        re.sub(r"\[T\.(.*)\]", r"\1", t).replace("Intercept", "(Intercept)") for t in target.index
    ]
    found = []
    for file in files:
        own = pd.read_csv(f"{file}.pooled", index_col="term").loc[terms].set_axis(target.index)
        error = (own.estimate - target) / spread * np.sqrt(1000)
        found.append(
            [error, (own["2.5 %"] <= target) & (target <= own["97.5 %"]), 0 * error, own.seconds]
        )
    return np.array(found, dtype=float)


def beside_mice(replicates: int) -> None:
    """On the same samples of 1,000 rows; a fifth as many as the other parts have."""
    rows, replicates = [], max(replicates // 5, 1)
    for mechanism in BESIDE_MICE:
        ours = [replicated(partial(fitted, p, mechanism, 1000), replicates) for p in REPORTED]
        both = [np.dstack(ours), np.dstack([imputed(p, mechanism, replicates) for p in REPORTED])]
        errors = [np.sqrt(np.mean(each[:, 0] ** 2)) for each in both]
        figures = [f"{error:.2f}" for error in (*errors, errors[0] / errors[1])]
        figures += [f"{100 * each[:, 1].mean():.1f}" for each in both]
        rows.append([mechanism, *figures, *(f"{np.median(each[:, 3]):.3f}" for each in both)])
    header = ["Gaps", "Error", "mice's", "Ratio", "Coverage", "mice's", "Seconds", "mice's"]
    show(f"{len(REPORTED)} tables, {replicates} samples of 1,000 rows from each", header, rows)


def _coverage(n: int, replicates: int, populations: list[Population] = REPORTED) -> None:
    rows, cases = [], []
    for mechanism in MECHANISMS:
        found = [replicated(partial(fitted, p, mechanism, n), replicates) for p in populations]
        error, covered, warned, _ = np.dstack(found).transpose(1, 0, 2)
        figures = [np.sqrt(np.mean(error**2)), np.abs(error.mean(axis=0)).max()]
        shares = [covered.mean(), covered.mean(axis=0).min(), warned.mean()]
        rows.append(
            [mechanism, *(f"{f:.2f}" for f in figures), *(f"{100 * s:.1f}" for s in shares)]
        )
        for population, own in zip(populations, found, strict=True):
            worst = own[:, 1].mean(axis=0).argmin()
            if own[:, 1, worst].mean() < 0.9:
                # The worst of many is low by chance too, so fresh samples judge it.
                job = partial(fitted, population, mechanism, n)
                fresh = replicated(job, 3 * replicates, first=replicates)
                bias, covered, warned, _ = fresh[:, :, worst].mean(axis=0)
                term = truth(population)[0].index[worst]
                shares = (f"{100 * share:.0f}" for share in (covered, warned))
                cases.append([mechanism, population.source, term, f"{bias:+.2f}", *shares])
    header = ["Gaps", "Error", "Worst bias", "Coverage", "Worst coefficient's", "Warned"]
    show(f"{n:,} rows, {replicates} samples from each table", header, rows)
    show(
        "Those under 90%, on fresh samples",
        ["Gaps", "Table", "Term", "Bias", "Coverage", "Warned"],
        cases,
    )


def small(replicates: int) -> None:
    _coverage(1000, replicates)


def large(replicates: int) -> None:
    _coverage(20_000, replicates // 5)


if __name__ == "__main__":
    run_parts(__doc__, [beside_mice, small, large], 100)
