"""Treatment effects and counterfactual intervals, with confounding and gaps at once.

The tests use these studies too.
"""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mrci
from benchmarks.simulation import replicated, show
from benchmarks.surveys import holds

FORMULA = "y ~ factor(a)"
METHODS: dict[str, dict[str, Any]] = {
    "treatment and propensity": {
        "treatment": "a ~ x + s",
        "propensity": "~ x + s",
        "outcome": "~ x + z",
    },
    "outcome": {"treatment": "a ~ x + z", "propensity": "~ x + z", "outcome": "~ x + z + s"},
    "unadjusted": {"propensity": [], "outcome": []},
}


@dataclass(frozen=True)
class Study:
    """s and x decide the arm, the response and its gaps. The effect grows with s."""

    arms: int = 2
    target: str = "all"
    family: str = "gaussian"
    quantile: float | None = None

    def generate(self, n: int, seed: int) -> pd.DataFrame:
        """`y0`, `y1` and so on are the responses under each arm."""
        rng, arms = np.random.default_rng([seed, 3]), np.arange(self.arms)[:, None]
        x, z, s = rng.normal(size=(3, n))
        odds = np.array([0 * x, 0.6 * s - 0.3 * x - 0.2, 0.4 * x - 0.3 * s])[: self.arms]
        a = (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)
        eta = 0.5 * arms + 0.5 * x - 0.5 * z + (1 + 0.25 * arms) * s
        under = eta + rng.normal(size=eta.shape)
        if self.family == "binomial":
            under = (rng.random(eta.shape) < special.expit(eta)) * 1.0
        seen = rng.random(n) < special.expit(1.2 + 0.3 * x - (0.4 + 0.15 * a) * s)
        y = np.where(seen, under[a, np.arange(n)], np.nan)
        potential = {f"y{arm}": values for arm, values in enumerate(under)}
        return pd.DataFrame({"a": a, "x": x, "z": z, "s": s, "y": y, **potential})

    def options(self, right: str) -> dict[str, Any]:
        own = {"family": self.family, "quantile": self.quantile, **METHODS[right]}
        return own | {"target": self.target} if "treatment" in own else own

    def population(self, n: int) -> pd.DataFrame:
        people = self.generate(n, 10**6)
        return people[people.a == self.arms - 1] if self.target == "treated" else people


STUDIES = {
    "Two arms": Study(),
    "Two arms, the treated": Study(target="treated"),
    "Three arms": Study(arms=3),
    "Three arms, the treated": Study(arms=3, target="treated"),
    "Binary response": Study(family="binomial"),
    "Binary response, the treated": Study(family="binomial", target="treated"),
    "Median": Study(quantile=0.5),
}


@cache
def truth(study: Study, n: int = 4_000_000) -> np.ndarray:
    """The marginal model's coefficients."""
    under = study.population(n)[[f"y{arm}" for arm in range(study.arms)]]
    levels = (under.quantile(study.quantile) if study.quantile else under.mean()).to_numpy()
    levels = special.logit(levels) if study.family == "binomial" else levels
    return np.append(levels[0], levels[1:] - levels[0])


@cache
def _new_people(study: Study) -> pd.DataFrame:
    return study.population(40_000)


def covered(study: Study, fit: Any) -> list[float]:
    """For each arm, the share of the target whose response under it is in its interval."""
    people, shares = _new_people(study), []
    for arm in range(study.arms):
        limits = fit.predict(people.assign(a=arm))
        shares.append(float(people[f"y{arm}"].between(limits.lower, limits.upper).mean()))
    return shares


def _effects(study: Study, right: str, n: int, known: np.ndarray, seed: int) -> list[Any]:
    data = study.generate(n, seed)
    fit = mrci.regress(FORMULA, data, random_state=seed, progress=False, **study.options(right))
    return [(fit.params - known).to_numpy()[1:], holds(fit, known)[1:]]


def effects(n: int, replicates: int) -> None:
    rows = []
    for name, study in STUDIES.items():
        rows.append([name])
        for right in METHODS:
            results = replicated(partial(_effects, study, right, n, truth(study)), replicates)
            error, shares = results[:, 0], results[:, 1].mean(axis=0)
            bias = np.abs(error.mean(axis=0) / error.std(axis=0)).max()
            rows[-1].append(f"{bias:.2f}; " + ", ".join(f"{100 * c:.1f}" for c in shares))
    title = f"Largest bias in SDs; coverage of each effect's 95% limits. {replicates:,} replicates"
    show(f"{title} of {n:,} rows", ["Study", *METHODS], rows)


def _intervals(study: Study, right: str, n: int, seed: int) -> list[float]:
    data, options = study.generate(n, seed), study.options(right)
    fit = mrci.conformal(f"{FORMULA} + z", data, random_state=seed, progress=False, **options)
    return covered(study, fit)


def intervals(n: int, replicates: int) -> None:
    rows, error = [], 0.0
    for name, study in STUDIES.items():
        if study.family == "gaussian" and not study.quantile:
            rows.append([name])
            for right in METHODS:
                shares = replicated(partial(_intervals, study, right, n), replicates)
                error = max(error, shares.std(axis=0).max() / np.sqrt(replicates))
                rows[-1].append(", ".join(f"{share:.3f}" for share in shares.mean(axis=0)))
    title = f"Coverage of 90% intervals under each arm. {replicates:,} replicates of {n:,} rows"
    show(f"{title}; Monte Carlo errors at most {error:.4f}", ["Study", *METHODS], rows)


BASELINE = "cd40 + cd80 + age + wtkg + karnof + symptom + str2"


def trial_fits(data: pd.DataFrame) -> dict[str, Any]:
    fit = partial(mrci.regress, "cd496 ~ factor(arms)", data, progress=False)
    adjusted = partial(fit, treatment="arms ~ 1", propensity=f"~ {BASELINE}")
    return {
        "Complete cases": fit(propensity=[], outcome=[]),
        "Propensity": adjusted(outcome=[]),
        "Propensity and outcome model": adjusted(outcome=f"~ {BASELINE}"),
    }


def actg() -> None:
    if not os.environ.get("MRCI_ACTG175"):
        print("\nSet MRCI_ACTG175 to the path of ACTG175.txt for the trial.")
        return
    rows = [
        [name, *(f"{b:.1f} ({se:.1f})" for b, se in zip(fit.params, fit.bse, strict=True))]
        for name, fit in trial_fits(mrci.datasets.load_actg175()).items()
    ]
    header = ["Fit", "Arm 0", *(f"Arm {arm} less arm 0" for arm in (1, 2, 3))]
    show("ACTG 175: CD4 count at 96 weeks, with standard errors", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["effects", "intervals", "actg"])
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    parts = {
        "effects": partial(effects, arguments.rows, arguments.replicates),
        # A replicate gives a share, not a hit or a miss, so fewer are enough.
        "intervals": partial(intervals, arguments.rows, arguments.replicates // 4),
        "actg": actg,
    }
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
