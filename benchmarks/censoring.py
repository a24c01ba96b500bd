"""Censoring that follows an auxiliary: risks, restricted means, curves and lower bounds.

python -m benchmarks.censoring [horizons] [curves] [arms] [bounds] [--replicates 400]

The auxiliary s raises the hazards of both the event and the censoring. A right model has s, and a
wrong one has the noise z in its place. Bias is measured against the same rows without censoring,
which takes most of the simulation's noise out of it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mrci
from benchmarks.simulation import run_parts, show, with_error
from mrci.api.times import lower_bound, survival

ROWS, HORIZON = 1000, 1.0
RIGHT, WRONG = "~ x + s", "~ x + z"
MODELS: dict[str, dict[str, Any]] = {
    "Kaplan-Meier": {"propensity": [], "outcome": []},
    "Censoring model right": {"propensity": RIGHT, "outcome": WRONG},
    "Event model right": {"propensity": WRONG, "outcome": RIGHT},
}


def generate(n: int, seed: int, confounded: bool = False, pace: float = 1.0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    s, z = rng.normal(size=(2, n))
    x = (rng.random(n) < special.expit(0.7 * s * confounded)).astype(int)
    true = rng.weibull(1.3, n) * np.exp(-(0.2 - 0.5 * x + 0.9 * s) / 1.3)
    censoring = rng.exponential(np.exp(0.5 - 0.3 * x - 0.7 * s)) / pace
    seen = {"time": np.minimum(true, censoring), "event": true <= censoring}
    return pd.DataFrame({"x": x, "s": s, "z": z, "true": true, **seen})


def repeated(job: Callable[[int], Any], replicates: int) -> np.ndarray:
    """Each result, and last whether it warned."""
    found = []
    for seed in range(replicates):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append([*job(seed), bool(caught)])
    return np.array(found, dtype=float)


def judged(found: np.ndarray, truth: float) -> list[str]:
    """From rows of an estimate, its limits, the estimate without censoring and any warning."""
    estimate, low, high, uncensored, warned = found.T
    bias = with_error((estimate - uncensored) / estimate.std(), 2)
    covers = np.mean((low <= truth) & (truth <= high))
    return [bias, f"{estimate.std():.4f}", f"{100 * covers:.1f}", f"{100 * warned.mean():.0f}"]


HEADER = ["Of", "Models", "Bias, SDs", "SD", "Coverage, %", "Warned, %"]
RESPONSES = {
    "Risk": ("binomial", lambda true: (true <= HORIZON) * 1.0),
    "Restricted mean": ("gaussian", lambda true: np.minimum(true, HORIZON)),
}


def horizons(replicates: int) -> None:
    population, rows = generate(4_000_000, 10**6), []
    for name, (family, response) in RESPONSES.items():
        for label, models in MODELS.items():

            def job(seed: int, family=family, response=response, models=models) -> list[float]:
                data = generate(ROWS, seed)
                fit = mrci.regress(
                    "Surv(time, event) ~ x + z", data, horizon=HORIZON, family=family, **models
                )
                mean = fit.means().frame.iloc[0]
                return [mean.estimate, mean.conf_low, mean.conf_high, response(data.true).mean()]

            rows.append(
                [name, label, *judged(repeated(job, replicates), response(population.true).mean())]
            )
    show(f"The mean of a regression at a horizon, {replicates} replicates", HEADER, rows)


def curves(replicates: int) -> None:
    population, rows, times = generate(4_000_000, 10**6), [], [0.5, 1.0]
    for label, models in MODELS.items():

        def job(seed: int, models=models) -> list[float]:
            data = generate(ROWS, seed)
            own = survival("Surv(time, event) ~ 1", data, **models).at(times)
            own["uncensored"] = [np.mean(data.true > time) for time in times]
            return list(own[["survival", "conf_low", "conf_high", "uncensored"]].to_numpy().ravel())

        found = repeated(job, replicates)
        for k, time in enumerate(times):
            own = found[:, [*range(4 * k, 4 * k + 4), -1]]
            rows.append([f"S({time:g})", label, *judged(own, np.mean(population.true > time))])
    show(f"A curve, {replicates} replicates", HEADER, rows)


def arms(replicates: int) -> None:
    """x follows s too, and the treatment model is wrong: only the event model is right."""
    population = generate(4_000_000, 10**6)
    risks = (population.true <= HORIZON).groupby(population.x).mean()
    truth, rows = risks[1] - risks[0], []
    choices = {
        "Treatment and censoring models right": ("x ~ s", "~ s", "~ z"),
        "Event model right": ("x ~ z", "~ z", "~ s"),
    }
    for label, (treatment, propensity, outcome) in choices.items():
        models = {"treatment": treatment, "propensity": propensity, "outcome": outcome}

        def job(seed: int, models=models) -> list[float]:
            data = generate(ROWS, seed, confounded=True)
            fit = mrci.regress(
                "Surv(time, event) ~ x", data, horizon=HORIZON, family="binomial", **models
            )
            own = fit.contrasts("x").frame.iloc[0]
            return [own.estimate, own.conf_low, own.conf_high, truth]

        rows.append(["Risk difference", label, *judged(repeated(job, replicates), truth)])
    show(f"A confounded treatment, {replicates} replicates", HEADER, rows)


def bounds(replicates: int) -> None:
    """A bound is early, so here censoring is five times as fast, and the horizon is 0.25."""
    new, rows = generate(100_000, 10**6), []
    for label, models in MODELS.items():

        def job(seed: int, models=models) -> list[float]:
            data, options = generate(ROWS, seed, pace=5), {"side": "lower", "random_state": seed}
            fit = lower_bound("Surv(time, event) ~ x", data, horizon=0.25, **options, **models)
            lower = fit.predict({"x": [0, 1]}).lower.to_numpy()
            return [np.mean(new.true >= lower[new.x])]

        found = repeated(job, replicates)
        rows.append([label, with_error(found[:, 0]), f"{100 * found[:, 1].mean():.0f}"])
    show(f"90% lower bounds, {replicates} replicates", ["Models", "Coverage", "Warned, %"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [horizons, curves, arms, bounds], 400)
