"""Bias of beta_MR and coverage of its 95% limits, with only one working model right."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np

import mrci
from benchmarks.designs import DESIGNS, Design
from benchmarks.simulation import Errors, errors_of, replicated, show


def errors(design: Design, n: int, options: dict[str, Any], seed: int) -> Errors:
    data = design.generate(n, seed)
    fit = mrci.regress(design.formula, data, random_state=seed, progress=False, **options)
    return errors_of(fit, design.truth)


def row(name: str, n: int, right: str, replicates: int, **options: Any) -> list[str]:
    design = DESIGNS[name]
    results = replicated(partial(errors, design, n, design.models(right) | options), replicates)
    error, coverage = results[:, 0], results[:, 1].mean(axis=0)
    bias = np.abs(error.mean(axis=0) / error.std(axis=0)).max()
    return [name, f"{n:,}", right, f"{bias:.2f}", ", ".join(f"{100 * c:.1f}" for c in coverage)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--se", default="auto")
    parser.add_argument("--n-boot", type=int, default=500)
    arguments = parser.parse_args()
    options = {"se": arguments.se, "n_boot": arguments.n_boot}
    sizes = [("linear", 2000)] * ("linear" in arguments.designs)
    sizes += [(name, 1000) for name in arguments.designs]
    rows = [
        row(name, n, right, arguments.replicates, **options)
        for name, n in sizes
        for right in ("complete cases", "propensity", "outcome")
    ]
    error = 100 * np.sqrt(0.95 * 0.05 / arguments.replicates)
    title = (
        f"{arguments.replicates:,} replicates; a coverage has a Monte Carlo error of {error:.1f}"
    )
    show(title, ["Design", "n", "Right model", "Largest bias, in SDs", "Coverage by term, %"], rows)


if __name__ == "__main__":
    main()
