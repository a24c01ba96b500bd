"""Beside multiple imputation and complete cases, with the imputation model right and wrong.

The imputation is statsmodels' MICE: 20 imputations by predictive mean matching, each after three
cycles, with every column linear in all the others. mrci gets the same linear outcome model.
"""

from __future__ import annotations

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from statsmodels.imputation import mice

import mrci
from benchmarks.simulation import errors_of, replicated, show

FORMULA, TRUTH = "y ~ x + z", [1.0, 1.0, 0.5]


def generate(is_linear: bool, n: int, seed: int) -> pd.DataFrame:
    """The auxiliary s drives the gaps in y, and acts on y linearly, or through its square too."""
    rng = np.random.default_rng(seed)
    x, z, s, noise = rng.normal(size=(4, n))
    y = 1 + x + 0.5 * z + s + (0 if is_linear else 0.7 * (s * s - 1)) + noise
    chances = rng.random((2, n)) < special.expit([0.8 + 0.8 * s + 0.3 * z, 2 + 0.4 * z])
    return pd.DataFrame({"y": y, "x": x, "z": z, "s": s}).where(
        np.column_stack([*chances, np.ones((n, 2), dtype=bool)])
    )


def imputed(data: pd.DataFrame, seed: int) -> Any:
    np.random.seed(seed)  # noqa: NPY002  MICE draws from the global generator.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return mice.MICE(FORMULA, sm.OLS, mice.MICEData(data), n_skip=2).fit(3, 20)


def weighted(models: Any, data: pd.DataFrame, seed: int) -> mrci.RegressionResult:
    return mrci.regress(FORMULA, data, propensity=models, outcome=models, progress=False)


METHODS = {
    "Complete cases": partial(weighted, []),
    "MICE": imputed,
    "mrci": partial(weighted, "~ x + z + s"),
}


def replicate(method: str, is_linear: bool, n: int, seed: int) -> list[float]:
    data, start = generate(is_linear, n, seed), time.process_time()
    error, covered = errors_of(METHODS[method](data, seed), TRUTH)
    return [*error, *covered, time.process_time() - start]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=100)
    arguments, rows = parser.parse_args(), []
    for is_linear in (True, False):
        for method in METHODS:
            job = partial(replicate, method, is_linear, arguments.rows)
            found = replicated(job, arguments.replicates)
            error, covered = found[:, :3], found[:, 3:6].mean(axis=0)
            figures = [
                f"{error[:, 0].mean():+.3f}",
                ", ".join(f"{100 * share:.0f}" for share in covered),
                ", ".join(f"{size:.3f}" for size in np.sqrt(np.mean(error**2, axis=0))),
                f"{np.median(found[:, 6]):.2f}",
            ]
            rows.append(["right" if is_linear else "wrong", method, *figures])
    header = ["Imputation model", "Method", "Intercept's bias", "Coverage, %", "Error", "Seconds"]
    show(f"{arguments.rows:,} rows, {arguments.replicates} replicates; by term", header, rows)


if __name__ == "__main__":
    main()
