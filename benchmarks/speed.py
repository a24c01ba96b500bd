"""Time and memory, as ratios to fitting the working models by hand with statsmodels.

Run with `make bench`. Every figure is measured in a process of its own with one BLAS thread, and
the two sides of a ratio take turns, so that a busy machine slows both alike.
"""

from __future__ import annotations

import argparse
import os
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import mrci
from benchmarks import designs
from benchmarks.simulation import show

TRIAL_TERMS = "treat + cd40 + age + wtkg + race + gender + str2 + offtrt"
TRIAL = f"cd496 ~ {TRIAL_TERMS}"
TRIAL_MODELS = [f"~ {TRIAL_TERMS}", f"~ {TRIAL_TERMS} + cd420 + cd80 + cd820"]
PAPER = "y ~ x1 + x2 + x3 + x4"
PAPER_MODELS = {
    "propensity": ["~ x2", "~ x1 + x2 + x3 + x4"],
    "outcome": ["~ x1 + x2 + x3 + x4", "~ x1 + x2 + x3"],
}
QUIET = {"random_state": 1, "progress": False}
MIB = 2**20


def by_hand(formula: str, data: pd.DataFrame, propensity: list[str], outcome: list[str]) -> None:
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    for model in propensity:
        smf.glm(f"r {model}", data, family=sm.families.Binomial()).fit()
    for model in outcome:
        smf.glm(f"{formula.split()[0]} {model}", data).fit()
    smf.ols(formula, data).fit()


def seconds(*jobs: Callable[[], Any], repeats: int) -> list[float]:
    """Each job's median time."""
    times = np.zeros((repeats, len(jobs)))
    for repeat in range(repeats):
        for position, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            times[repeat, position] = time.perf_counter() - start
    return list(np.median(times, axis=0))


def allocated(job: Callable[[], Any]) -> float:
    """The most that the job holds at once, in MiB."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / MIB


def verdict(*met: bool) -> str:
    return "met" if all(met) else "MISSED"


def trial() -> list[list[str]]:
    data = mrci.datasets.load_actg175()
    models = {"propensity": TRIAL_MODELS, "outcome": TRIAL_MODELS}
    options = {**models, **QUIET}
    work = [
        ("conformal", 0.5, 1, lambda: mrci.conformal(TRIAL, data, **options)),
        ("conformal, 10 folds", 1.0, 1, lambda: mrci.conformal(TRIAL, data, folds=10, **options)),
        ("regress", None, 1, lambda: mrci.regress(TRIAL, data, **options)),
        (
            "median regression, se=None",
            1.0,
            1,
            lambda: mrci.regress(TRIAL, data, quantile=0.5, se=None, **options),
        ),
        (
            "one bootstrap replicate",
            1 / 25,
            200,
            lambda: mrci.regress(TRIAL, data, se="bootstrap", n_boot=200, **options),
        ),
    ]
    rows = []
    for name, target, units, job in work:
        ours, theirs = seconds(job, lambda: by_hand(TRIAL, data, **models), repeats=21)
        ratio = ours / units / theirs
        goal = f"{target:g}: {verdict(ratio <= target)}" if target else ""
        figures = [f"{1e3 * ours / units:.1f}", f"{1e3 * theirs:.0f}", f"{ratio:.3f}", goal]
        rows.append([name, *figures, f"{allocated(job):.1f}"])
    return rows


def million() -> list[list[str]]:
    small, large = (mrci.simulate(n, random_state=1) for n in (10**5, 10**6))

    def fit(data: pd.DataFrame) -> Callable[[], Any]:
        return lambda: mrci.conformal(PAPER, data, **PAPER_MODELS, **QUIET)

    fit(large)()
    unit = MIB if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    large["r"] = large.y.notna().astype(int)
    tenth, ours, theirs = seconds(
        fit(small), fit(large), lambda: by_hand(PAPER, large, **PAPER_MODELS), repeats=3
    )
    return [
        ["Seconds", f"{ours:.2f}", ""],
        [
            f"Over the baseline ({theirs:.1f} s)",
            f"{ours / theirs:.2f}",
            f"0.5: {verdict(ours / theirs <= 0.5)}",
        ],
        ["Over 100,000 rows", f"{ours / tenth:.1f}", f"15: {verdict(ours / tenth <= 15)}"],
        ["Peak MiB of the whole process", f"{peak:.0f}", f"1536: {verdict(peak <= 1536)}"],
    ]


def positive(n: int, seed: int) -> pd.DataFrame:
    data = designs.auxiliary(n, seed)
    return data.assign(y=np.exp(data.y / 6))


def two_covariates(n: int, seed: int) -> pd.DataFrame:
    data = designs.missing_covariate(n, seed)
    chance = np.random.default_rng([seed, 1]).random(n)
    return data.assign(b=np.where(data.x.isna(), np.nan, chance < 0.4))


def outcome_laws(**settings: Any) -> dict[str, Any]:
    return {"outcome": [mrci.glm(model, **settings) for model in ("~ x + z + s", "~ x + s")]}


ON_COVARIATE = {"propensity": ["~ y + z", "~ y"], "outcome": ["x ~ y + z", "x ~ y"]}
VARIANTS: dict[str, tuple[Callable[[int, int], pd.DataFrame], dict[str, Any]]] = {
    "binomial": (designs.binary, {"family": "binomial"}),
    "Poisson": (designs.counts, {"family": "poisson"}),
    "gamma": (positive, {"family": "gamma"}),
    "inverse Gaussian": (positive, {"family": "inverse_gaussian"}),
    "median": (designs.auxiliary, {"quantile": 0.5}),
    "median of counts": (designs.counts, {"quantile": 0.5, **outcome_laws(family="poisson")}),
    "scaled score": (designs.auxiliary, {"score": "scaled"}),
    "cqr score": (designs.auxiliary, {"score": "cqr"}),
    "target missing, by group": (designs.auxiliary, {"target": "missing", "by": "s"}),
    "negative binomial law": (
        designs.counts,
        {"family": "poisson", **outcome_laws(family="negative_binomial")},
    ),
    "law with a scale model": (designs.auxiliary, outcome_laws(scale="~ s")),
    "empirical errors": (designs.auxiliary, outcome_laws(errors="empirical")),
    "100 draws": (designs.auxiliary, {"draws": 100}),
    "missing covariate": (designs.missing_covariate, ON_COVARIATE),
    "missing factor": (
        designs.missing_factor,
        {**ON_COVARIATE, "formula": "y ~ g + z", "outcome": ["g ~ y + z", "g ~ y"]},
    ),
    "chain of two": (
        two_covariates,
        {
            **ON_COVARIATE,
            "formula": "y ~ x + b + z",
            "outcome": mrci.chain("x ~ y + z", "b ~ x + y"),
        },
    ),
}


def growth(name: str) -> list[str]:
    generate, settings = VARIANTS[name]
    options = {
        "formula": "y ~ x + z",
        "propensity": ["~ x + s", "~ x + z"],
        **outcome_laws(),
        **QUIET,
        **settings,
    }
    jobs = [
        lambda data=data: mrci.conformal(data=data, **options)
        for data in (generate(10**4, 1), generate(10**5, 1))
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mrci.MrciWarning)
        memory = [allocated(job) for job in jobs]
        times = seconds(*jobs, repeats=3)
    slower, larger = times[1] / times[0], memory[1] / memory[0]
    return [
        name,
        f"{times[1]:.2f}",
        f"{slower:.1f}",
        f"{memory[1]:.0f}",
        f"{larger:.1f}",
        verdict(slower <= 15, larger <= 10),
    ]


def imports() -> list[list[str]]:
    def importing(module: str) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, theirs = seconds(importing("mrci"), importing("statsmodels.api"), repeats=9)
    return [
        [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", f"1: {verdict(ours <= theirs)}"]
    ]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="trial, million, growth or import; by default all")
    parts = parser.parse_args().parts or ["trial", "million", "growth", "import"]
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if "trial" in parts:
        try:
            show(
                "ACTG 175",
                ["Work", "ms", "Baseline ms", "Ratio", "Target", "Peak MiB"],
                apart(trial),
            )
        except mrci.MrciError as error:
            print(f"Skipped the trial data. {error}")
    if "million" in parts:
        show("conformal on 1,000,000 rows", ["Figure", "Value", "Target"], apart(million))
    if "growth" in parts:
        header = ["Variant", "Seconds", "Time ratio", "Peak MiB", "Memory ratio", "15 and 10"]
        show("conformal on 100,000 rows, over 10,000", header, [apart(growth, v) for v in VARIANTS])
    if "import" in parts:
        show("Import", ["mrci, s", "statsmodels.api, s", "Ratio", "Target"], imports())


if __name__ == "__main__":
    main()
