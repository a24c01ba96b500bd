"""Time and memory, as ratios to fitting the working models by hand with statsmodels.

Run with `make bench`. Every figure is measured in a process of its own with one BLAS thread, and
the two sides of a ratio take turns, so that a busy machine slows both alike.
"""

from __future__ import annotations

import argparse
import cProfile
import os
import pstats
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mrci
from benchmarks import designs, workloads
from benchmarks.simulation import show
from benchmarks.workloads import ON_COVARIATE, QUIET

MIB = 2**20
REPLICATES = 200
TRIAL = {
    "conformal": partial(workloads.trial, mrci.conformal),
    "conformal, 10 folds": partial(workloads.trial, mrci.conformal, folds=10),
    "regress": partial(workloads.trial, mrci.regress),
    "one bootstrap replicate": partial(
        workloads.trial, mrci.regress, se="bootstrap", n_boot=REPLICATES
    ),
}
PATHS = {
    "conformal, gaps in the response": (partial(workloads.response, mrci.conformal), 10**6),
    "regress, 20 columns": (workloads.wide, 10**5),
    "regress, three incomplete columns": (workloads.three_columns, 200_000),
    "regress, gaps in a covariate": (partial(workloads.covariate, mrci.regress), 10**5),
    "conformal, gaps in a covariate": (partial(workloads.covariate, mrci.conformal), 10**5),
    "regress, four visits": (workloads.visits, 200_000),
    "regress, a survey design": (workloads.survey, 200_000),
    "regress, a treatment and gaps": (workloads.treatment, 200_000),
}

PROFILED = ["one bootstrap replicate", *(name for name in PATHS if name.startswith("regress"))]
STAGES = {
    "Reading": ("planner", "prepare"),
    "Working models": ("glms", "fit"),
    "Weights": ("forward", "weigh"),
    "Backward pass": ("backward", "backward"),
}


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


def peak_of_process() -> float:
    unit = MIB if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def trial(name: str) -> list[str]:
    ours, theirs = seconds(*TRIAL[name](), repeats=15)
    ours /= REPLICATES if "replicate" in name else 1
    return [name, f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}", f"{ours / theirs:.3f}"]


def path(name: str) -> list[str]:
    make, n = PATHS[name]
    jobs = make(n)
    memory, peak = allocated(jobs[0]), peak_of_process()
    ours, theirs, tenth = seconds(*jobs, make(n // 10)[0], repeats=9)
    ratios = [f"{ours / theirs:.2f}", f"{ours / tenth:.1f}"]
    return [name, f"{n:,}", f"{ours:.2f}", *ratios, f"{memory:.0f}", f"{peak:.0f}"]


def shares(name: str) -> list[str]:
    """Where the time goes, and the ratio with no standard errors at all."""
    is_trial = name in TRIAL
    job, by_hand = TRIAL[name]() if is_trial else PATHS[name][0](PATHS[name][1])
    bare, theirs = seconds(partial(job, se=None), by_hand, repeats=9)
    profile, kernel = cProfile.Profile(), 0.0
    for _ in range(9):
        by_hand()  # So that memory has gone back to the system, as it would before a user's call.
        kernel -= os.times().system
        profile.runcall(job)
        kernel += os.times().system
    stats = pstats.Stats(profile)
    spent = {(Path(path).stem, own): row[3] for (path, _, own), row in stats.stats.items()}
    parts = [spent.get(stage, 0.0) for stage in STAGES.values()]
    parts += [stats.total_tt - sum(parts), kernel]
    ratio = "" if is_trial else f"{bare / theirs:.2f}"
    return [name, *(f"{100 * part / stats.total_tt:.0f}" for part in parts), ratio]


def beside_mice() -> list[str]:
    ours, theirs = seconds(*workloads.beside_mice(2000), repeats=3)
    return [f"{ours:.3f}", f"{theirs:.1f}", f"1/{theirs / ours:.0f}"]


def ten_million(fitting: str) -> list[str]:
    data = mrci.simulate(10**7, random_state=1)
    job = partial(getattr(mrci, fitting), workloads.PAPER, data, **workloads.PAPER_MODELS, **QUIET)
    return [fitting, f"{seconds(job, repeats=1)[0]:.0f}", f"{peak_of_process() / 1024:.1f}"]


def positive(n: int, seed: int) -> pd.DataFrame:
    data = designs.auxiliary(n, seed)
    return data.assign(y=np.exp(data.y / 6))


def two_covariates(n: int, seed: int) -> pd.DataFrame:
    data = designs.missing_covariate(n, seed)
    chance = np.random.default_rng([seed, 1]).random(n)
    return data.assign(b=np.where(data.x.isna(), np.nan, chance < 0.4))


def outcome_laws(**settings: Any) -> dict[str, Any]:
    return {"outcome": [mrci.glm(model, **settings) for model in ("~ x + z + s", "~ x + s")]}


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
    ]


def imports() -> list[list[str]]:
    def importing(module: str) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, theirs = seconds(importing("mrci"), importing("statsmodels.api"), repeats=9)
    return [[f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def trial_loads() -> bool:
    try:
        mrci.datasets.load_actg175()
    except mrci.MrciError as error:
        print(f"Skipped the trial data. {error}")
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["trial", "paths", "profile", "mice", "growth", "import"]
    parser.add_argument("parts", nargs="*", help=f"by default {', '.join(usual)}; also ten-million")
    parts = parser.parse_args().parts or usual
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    has_trial = bool({"trial", "profile"}.intersection(parts)) and trial_loads()
    if "trial" in parts and has_trial:
        rows = [apart(trial, name) for name in TRIAL]
        show("ACTG 175", ["Work", "ms", "Baseline ms", "Ratio"], rows)
    if "paths" in parts:
        header = ["Work", "Rows", "Seconds", "Ratio", "Over a tenth of the rows", "MiB", "Process"]
        show("Large data", header, [apart(path, name) for name in PATHS])
    if "profile" in parts:
        header = ["Work", *STAGES, "The rest", "In the kernel", "Ratio with se=None"]
        names = [name for name in PROFILED if has_trial or name not in TRIAL]
        show("Percent of the time", header, [apart(shares, name) for name in names])
    if "mice" in parts:
        show("Three incomplete columns", ["Seconds", "MICE", "Ratio"], [apart(beside_mice)])
    if "growth" in parts:
        header = ["Variant", "Seconds", "Time ratio", "Peak MiB", "Memory ratio"]
        show("conformal on 100,000 rows, over 10,000", header, [apart(growth, v) for v in VARIANTS])
    if "import" in parts:
        show("Import", ["mrci, s", "statsmodels.api, s", "Ratio"], imports())
    if "ten-million" in parts:
        rows = [apart(ten_million, fitting) for fitting in ("regress", "conformal")]
        show("Ten million rows", ["Call", "Seconds", "GiB of the whole process"], rows)


if __name__ == "__main__":
    main()
