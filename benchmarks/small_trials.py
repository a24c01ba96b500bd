"""Small trials, with and without sites in the formula, beside R's mmrm on the same data.

MRCI_RSCRIPT names an Rscript that has mmrm. Its results are kept under build/. For a 0/1 response
it fits the risk difference, which mrci takes from a logistic fit.
"""

from __future__ import annotations

import os
import subprocess
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import mrci
from benchmarks.simulation import replicated, run_parts, show
from benchmarks.trials import FORMULA as LARGE_FORMULA
from benchmarks.trials import LONG, MODELS, Trial

FORMULA = "y ~ 0 + factor(visit) + factor(visit):drug + factor(visit):base"
CASES = [(n, sites) for n in (60, 120, 400) for sites in (False, True)]
KEPT = Path("build/mmrm")


def generate(n: int, binary: bool, effect: float, seed: int) -> pd.DataFrame:
    """Four visits and ten patients a site. A third leave, by their last response and their arm."""
    rng = np.random.default_rng([seed, n])
    drug, site, base = np.arange(n) % 2, np.arange(n) // 10, rng.normal(size=n)
    own = 0.4 * rng.normal(size=site[-1] + 1)[site] + 0.5 * base + 0.7 * rng.normal(size=n)
    full = own + effect * drug * np.linspace(0.25, 1, 4)[:, None] + 0.7 * rng.normal(size=(4, n))
    full = (full > 0.3) * 1.0 if binary else full
    last = 2 * full - 1 if binary else full
    leaves = rng.random((3, n)) < special.expit(-1.9 - 0.6 * last[:3] + 0.2 * drug)
    seen = np.vstack([np.ones(n, dtype=bool), ~np.logical_or.accumulate(leaves)])
    subjects = {"id": np.arange(n), "drug": drug, "site": site, "base": base}
    data = pd.DataFrame({name: np.tile(values, 4) for name, values in subjects.items()})
    y = np.where(seen, full, np.nan).ravel()
    return data.assign(visit=np.repeat([1, 2, 3, 4], n), y=y, full=full.ravel())


def effect_for(n: int, binary: bool) -> float:
    return (7.5 if binary else 6) / np.sqrt(n)


@cache
def truth(n: int, binary: bool) -> float:
    effect, spread = effect_for(n, binary), np.sqrt(0.4**2 + 0.5**2 + 2 * 0.7**2)
    return (
        float(np.diff(special.ndtr((np.array([0, effect]) - 0.3) / spread))[0])
        if binary
        else effect
    )


def ours(n: int, sites: bool, binary: bool, seed: int) -> list[float]:
    data, family = (
        generate(n, binary, effect_for(n, binary), seed),
        "binomial" if binary else "gaussian",
    )
    fit = mrci.regress(
        FORMULA + " + factor(site)" * sites, data, **LONG, family=family, progress=False
    )
    try:
        found = fit.contrasts("drug", at={"visit": 4}).frame.iloc[0]
    except mrci.MrciError:
        return [np.nan] * 4 + [1.0]
    return [*found[["estimate", "std_error", "conf_low", "conf_high"]], bool(fit.warnings)]


def theirs(n: int, sites: bool, binary: bool, replicates: int) -> np.ndarray:
    KEPT.mkdir(parents=True, exist_ok=True)
    result = KEPT / f"{n}_{sites}_{binary}_{replicates}.csv"
    if not result.exists():
        trials = (
            generate(n, binary, effect_for(n, binary), k).assign(trial=k) for k in range(replicates)
        )
        pd.concat(trials).to_csv(KEPT / "trials.csv", index=False)
        formula = FORMULA.replace("factor(visit)", "visit") + " + site" * sites
        script = [os.environ.get("MRCI_RSCRIPT", "Rscript"), Path(__file__).with_name("mmrm.R")]
        subprocess.run([*script, KEPT / "trials.csv", formula, result], check=True)
    estimate, error, degrees = pd.read_csv(result).to_numpy().T
    margin = stats.t.ppf(0.975, degrees) * error
    return np.column_stack([estimate, error, estimate - margin, estimate + margin])


def beside_mmrm(replicates: int) -> None:
    rows = []
    for binary in (False, True):
        for n, sites in CASES:
            own, target = replicated(partial(ours, n, sites, binary), replicates), truth(n, binary)
            both = own, theirs(n, sites, binary, replicates)
            power = [np.mean(each[:, 2] > 0) for each in both]
            covered = [np.mean((each[:, 2] <= target) & (target <= each[:, 3])) for each in both]
            ratio = np.sqrt(np.nanmean(own[:, 1] ** 2)) / np.nanstd(own[:, 0])
            shares = (f"{100 * share:.1f}" for share in (*power, *covered, own[:, 4].mean()))
            labels = ["0/1" if binary else "normal", str(n), "yes" if sites else "no"]
            rows.append([*labels, *shares, f"{ratio:.2f}"])
    header = ["Response", "Patients", "Sites", "Power", "mmrm's", "Coverage", "mmrm's", "Warned"]
    show(f"{replicates} trials of each kind", [*header, "Error over spread"], rows)


def _last_visit(trial: Trial, seed: int) -> np.ndarray:
    data, models = trial.generate(1000, seed), MODELS["propensity"]
    fit = mrci.regress(LARGE_FORMULA, data, **LONG, family=trial.family, se=None, **models)
    return fit.params[trial.last_terms].to_numpy() - trial.truth


def propensities_alone(replicates: int) -> None:
    """1,000 patients, and an outcome model that lacks the auxiliary."""
    rows = []
    for trial in (Trial(), Trial("binomial"), Trial(visits=12, staying=3.2)):
        _ = trial.truth
        errors = replicated(partial(_last_visit, trial), replicates)
        bias = errors.mean(axis=0) / errors.std(axis=0)
        rows.append([trial.family, str(trial.visits), *(f"{each:+.2f}" for each in bias)])
    header = ["Response", "Visits", "Intercept", "Drug", "Baseline"]
    show(f"Bias in standard deviations, {replicates} trials", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, [beside_mmrm, propensities_alone], 400)
