"""Limits and intervals under a sampling design, and what clusters cost in time.

The tests use the population and the trial too.
"""

from __future__ import annotations

import argparse
import time
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mrci
from benchmarks.simulation import replicated, show

FORMULA = "y ~ x + z"
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
_CLUSTERS, _SIZE = 4000, 100
_DRAWN = np.array([15, 20, 25, 40])  # Clusters from each stratum.

METHODS: dict[str, dict[str, Any]] = {
    "Propensity right": {"propensity": "~ x + s", "outcome": "~ x + z", **DESIGN},
    "Outcome model right": {"propensity": "~ x + z", "outcome": "~ x + z + s", **DESIGN},
    "Both right, design ignored": {"propensity": "~ x + s", "outcome": "~ x + z + s"},
    "Both right, weights alone": {
        "propensity": "~ x + s",
        "outcome": "~ x + z + s",
        "weights": "w",
    },
    "Complete cases, with the design": {"propensity": [], "outcome": [], **DESIGN},
}


@cache
def population() -> pd.DataFrame:
    """Clusters share part of z and of the error. The strata follow that error loosely."""
    rng, n = np.random.default_rng(0), _CLUSTERS * _SIZE
    psu = np.repeat(np.arange(_CLUSTERS), _SIZE)
    shared = rng.normal(size=_CLUSTERS)
    rank = np.argsort(np.argsort(shared + rng.normal(size=_CLUSTERS)))
    x, s, own = rng.normal(size=(3, n))
    z = 0.7 * rng.normal(size=_CLUSTERS)[psu] + 0.7 * rng.normal(size=n)
    return pd.DataFrame(
        {
            "stratum": (rank * len(_DRAWN) // _CLUSTERS)[psu],
            "psu": psu,
            "x": x,
            "z": z,
            "s": s,
            "y": 1 + x - 0.5 * z + s + 0.5 * shared[psu] + own,
            "within": 0.1 + 0.4 * special.expit(2 * own**2 + own - 3),
        }
    )


@cache
def census() -> np.ndarray:
    people = population()
    return np.linalg.lstsq(np.c_[np.ones(len(people)), people.x, people.z], people.y, rcond=None)[0]


def survey(seed: int) -> pd.DataFrame:
    """Two stages, both of which favour large errors; then nonresponse that depends on x and s."""
    people, rng = population(), np.random.default_rng([seed, 1])
    strata = people.stratum.to_numpy()[::_SIZE]
    drawn = [rng.choice(np.flatnonzero(strata == h), k, False) for h, k in enumerate(_DRAWN)]
    rows = people.iloc[(np.concatenate(drawn)[:, None] * _SIZE + np.arange(_SIZE)).ravel()]
    rows = rows[rng.random(len(rows)) < rows.within].reset_index(drop=True)
    answers = rng.random(len(rows)) < special.expit(0.9 + 0.4 * rows.x - 0.7 * rows.s)
    first = _DRAWN[rows.stratum] * len(_DRAWN) / _CLUSTERS
    return rows.assign(y=rows.y.where(answers), w=1 / (first * rows.within))


def covered(fit: Any) -> float:
    """The share of the population in a fit's intervals, from every seventh member."""
    people = population().iloc[::7]
    limits = fit.predict(people)
    return float(people.y.between(limits.lower, limits.upper).mean())


def holds(fit: Any, truth: Any) -> np.ndarray:
    lower, upper = fit.conf_int().to_numpy().T
    return (lower <= truth) & (truth <= upper)


def _survey_results(options: dict[str, Any], seed: int) -> list[float]:
    data, options = survey(seed), {"random_state": seed, "progress": False, **options}
    fit, intervals = (
        mrci.regress(FORMULA, data, **options),
        mrci.conformal(FORMULA, data, **options),
    )
    return [*(fit.params - census()), *holds(fit, census()), covered(intervals)]


def two_stages(replicates: int) -> None:
    rows = []
    for name, options in METHODS.items():
        results = replicated(partial(_survey_results, options), replicates)
        error, limits = results[:, :3], results[:, 3:6].mean(axis=0)
        bias = np.abs(error.mean(axis=0) / error.std(axis=0)).max()
        by_term = ", ".join(f"{100 * share:.1f}" for share in limits)
        rows.append([name, f"{bias:.2f}", by_term, f"{results[:, 6].mean():.3f}"])
    header = ["Fit", "Largest bias, in SDs", "95% limits by term, %", "90% intervals"]
    show(f"A stratified two-stage sample; {replicates:,} replicates", header, rows)


def trial(sites: int, treated: int, seed: int) -> pd.DataFrame:
    """Sites of 10 to 150 patients get the arm together. Its effect is 0.5."""
    rng = np.random.default_rng([seed, 2])
    site = np.repeat(np.arange(sites), np.geomspace(10, 150, sites).round().astype(int))
    arm, (s, own) = (rng.permutation(sites) < treated)[site] * 1, rng.normal(size=(2, len(site)))
    y = 0.5 * arm + s + 0.4 * rng.normal(size=sites)[site] + own
    seen = rng.random(len(site)) < special.expit(1.2 - 0.7 * s + 0.4 * arm)
    return pd.DataFrame({"site": site, "arm": arm, "s": s, "y": np.where(seen, y, np.nan)})


_GAPS = {"propensity": "~ arm + s", "outcome": "~ arm + s"}
TRIAL_METHODS: dict[str, dict[str, Any]] = {
    "cluster=": {"cluster": "site", **_GAPS},
    "with treatment=": {"cluster": "site", "treatment": "arm ~ 1", **_GAPS},
    'se="linearized"': {"cluster": "site", "se": "linearized", **_GAPS},
    "Clusters ignored": _GAPS,
}


def _trial_results(sites: int, treated: int, seed: int) -> list[bool]:
    data = trial(sites, treated, seed)
    fits = (mrci.regress("y ~ arm", data, progress=False, **o) for o in TRIAL_METHODS.values())
    return [holds(fit, 0.5)[1] for fit in fits]


def few_clusters(replicates: int) -> None:
    rows = []
    for sites, treated in ((12, 6), (12, 4), (16, 8), (20, 10)):
        shares = replicated(partial(_trial_results, sites, treated), replicates).mean(axis=0)
        rows.append([f"{sites} ({treated})", *(f"{100 * share:.1f}" for share in shares)])
    title = f"95% limits for a cluster-level treatment, %; {replicates:,} replicates"
    show(title, ["Sites (treated)", *TRIAL_METHODS], rows)


def _times(formula: str, data: pd.DataFrame, turns: int = 3, **models: Any) -> list[str]:
    """The least processor time of several turns, up to and including the limits."""
    seconds = dict.fromkeys([None, "many", "few"], np.inf)
    for cluster in [*seconds] * turns:
        start = time.process_time()
        mrci.regress(formula, data, cluster=cluster, progress=False, **models).conf_int()
        seconds[cluster] = min(seconds[cluster], time.process_time() - start)
    plain = seconds.pop(None)
    return [f"{plain:.1f}", *(f"{each / plain:.2f}" for each in seconds.values())]


def cost(n: int = 1_000_000) -> None:
    data, rng = mrci.simulate(n, "AUX", random_state=1), np.random.default_rng(1)
    others = {f"v{k}": rng.normal(size=n) for k in range(13)}
    data = data.assign(many=rng.integers(10_000, size=n), few=rng.integers(10, size=n), **others)
    wide, models = (
        " + ".join([FORMULA, *others]),
        {"propensity": "~ x + s", "outcome": "~ x + z + s"},
    )
    rows = [
        ["3 coefficients", *_times(FORMULA, data, **models)],
        ["16 coefficients", *_times(wide, data, **models)],
        ["16 coefficients, no gaps", *_times(wide, data.assign(y=data.y_full))],
    ]
    header = ["Fit", "Seconds, no clusters", "Ratio, 10,000 clusters", "Ratio, 10 clusters"]
    show(f"{n:,} rows", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["two-stages", "few-clusters", "cost"])
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    parts = {
        "two-stages": partial(two_stages, arguments.replicates),
        "few-clusters": partial(few_clusters, arguments.replicates),
        "cost": cost,
    }
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
