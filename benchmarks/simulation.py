"""What the accuracy benchmarks share: seeded replicates in parallel, and Monte Carlo errors."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from tabulate import tabulate

import mrci

Errors = list[np.ndarray]


def replicated(function: Callable[[int], Any], replicates: int, first: int = 0) -> np.ndarray:
    """`function` of the seeds from `first` on. A fit that warns counts like any other."""

    def quietly(seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mrci.MrciWarning)
            return function(seed)

    seeds = range(first, first + replicates)
    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in seeds))


def errors_of(fit: Any, truth: Sequence[float]) -> Errors:
    """Each coefficient's error, and whether its 95% limits cover. NaN limits do not."""
    lower, upper = np.asarray(fit.conf_int()).T
    return [np.asarray(fit.params) - truth, (lower <= truth) & (truth <= upper)]


def run_parts(
    description: str | None, parts: Sequence[Callable[[int], None]], default: int
) -> None:
    """The command line of a benchmark whose parts each take a number of replicates."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--replicates", type=int, default=default)
    arguments = parser.parse_args()
    for name in arguments.parts:
        by_name[name](arguments.replicates)


def with_error(values: np.ndarray, digits: int = 3) -> str:
    """The mean, and in parentheses its Monte Carlo standard error. Infinities are counted."""
    finite = values[np.isfinite(values)]
    error = finite.std(ddof=1) / np.sqrt(len(finite))
    infinite = f", {len(values) - len(finite)} inf" * (len(finite) < len(values))
    return f"{finite.mean():.{digits}f} ({error:.{digits}f}){infinite}"


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n\n{tabulate(rows, header, 'github', disable_numparse=True)}", flush=True)


def least_seconds(job: Callable[[], object], repeats: int) -> float:
    """The least processor time of so many runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)
