"""Three incomplete columns: bias, coverage of 95% limits and coverage of 90% intervals."""

from __future__ import annotations

import argparse
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import mrci
from benchmarks.designs import Design
from benchmarks.gap_designs import KINDS, three_columns, whole
from benchmarks.simulation import Errors, errors_of, replicated, show, with_error

QUIET = {"progress": False}


@cache
def population(kind: str) -> pd.DataFrame:
    return whole(kind, 10**5, 10**6 + 1)


def coefficients(design: Design, n: int, models: dict[str, Any], seed: int) -> Errors:
    fit = mrci.regress(design.formula, design.generate(n, seed), **models, **QUIET)
    return errors_of(fit, design.truth)


def coverage(kind: str, design: Design, n: int, models: dict[str, Any], seed: int) -> float:
    data = design.generate(n, seed)
    fit = mrci.conformal(design.formula, data, se=None, random_state=seed, **models, **QUIET)
    test = population(kind).sample(5000, random_state=seed)
    bounds = fit.predict(test)
    return float(test.y.between(bounds.lower, bounds.upper).mean())


def row(kind: str, right: str, n: int, replicates: int) -> list[str]:
    design = three_columns(kind)
    models = design.models(right)
    error, covered = replicated(partial(coefficients, design, n, models), replicates).swapaxes(0, 1)
    bias, shares = np.abs(error.mean(axis=0) / error.std(axis=0)).max(), covered.mean(axis=0)
    intervals = replicated(partial(coverage, kind, design, n, models), replicates // 5)
    limits = f"{100 * shares.min():.1f} to {100 * shares.max():.1f}"
    return [kind, right, f"{bias:.2f}", limits, with_error(intervals)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    rows = [
        row(kind, right, arguments.rows, arguments.replicates)
        for kind in arguments.kinds
        for right in ("complete cases", "propensity", "outcome")
    ]
    header = ["Design", "Right model", "Largest bias, in SDs", "95% limits, %", "90% intervals"]
    show(f"{arguments.rows:,} rows, {arguments.replicates:,} replicates", header, rows)


if __name__ == "__main__":
    main()
