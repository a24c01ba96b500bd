"""Bias and coverage under reference-based strategies, and the error rates of families of tests.

python -m benchmarks.departures [strategies] [false_positives] [--replicates N]
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import mrci
from benchmarks.simulation import replicated, run_parts, show

STRATEGIES = ("jump", "copy", "increments")
EFFECTS = np.array([-0.5, -1.0, -1.5, -2.0])
COVARIANCE = 4 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
FORMULA, VISITS = "y ~ factor(visit) * (drug + base)", {"subject": "id", "visit": "visit"}
SUBJECTS = 200


def trial(n: int, seed: int, strategy: str | None = None) -> pd.DataFrame:
    """Subjects who are doing badly tend to leave. `y_full` has what then became of them.

    After leaving, responses are drawn given the earlier ones from a normal law whose means are
    those that define the strategy (Carpenter, Roger and Kenward's construction).
    """
    rng = np.random.default_rng(seed)
    drug, base = np.arange(n) % 2, rng.normal(size=n)
    reference = np.outer(base, [0.8, 0.7, 0.6, 0.5]) - 0.3 * np.arange(4)
    own = reference + np.outer(drug, EFFECTS)
    y = own + rng.normal(size=(n, 4)) @ np.linalg.cholesky(COVARIANCE).T
    stays = rng.random((n, 3)) < expit(1.8 - 0.3 * y[:, :3])
    seen = np.column_stack([np.ones(n, dtype=bool), np.logical_and.accumulate(stays, axis=1)])
    full = y.copy()
    for count in (1, 2, 3) if strategy else ():
        rows, past, future = seen.sum(axis=1) == count, slice(count), slice(count, None)
        means = reference[rows]
        if strategy != "copy":
            means[:, past] = own[rows, past]
        if strategy == "increments":
            means[:, future] += (own - reference)[rows, count - 1, None]
        slopes = np.linalg.solve(COVARIANCE[past, past], COVARIANCE[past, future])
        noise = (y - own)[rows, future] - (y - own)[rows, past] @ slopes
        full[rows, future] = means[:, future] + (y[rows, past] - means[:, past]) @ slopes + noise
    subjects = pd.DataFrame({"id": range(n), "drug": drug, "base": base})
    subjects["sex"] = rng.choice(["f", "m"], n)
    rows = subjects.loc[subjects.index.repeat(4)].reset_index(drop=True)
    responses = {"y": np.where(seen, y, np.nan).ravel(), "y_full": full.ravel()}
    return rows.assign(visit=np.tile([1, 2, 3, 4], n), **responses)


@cache
def truth(strategy: str, n: int = 1_000_000) -> float:
    """The effect at the last visit. Both trials share their noise, which then cancels."""
    shifted, at_random = (trial(n, 0, each).query("visit == 4") for each in (strategy, None))
    change = (shifted.y_full - at_random.y_full).groupby(shifted.drug).mean()
    return float(EFFECTS[-1] + change[1] - change[0])


def _strategies(seed: int) -> list[np.ndarray]:
    fit = mrci.regress(FORMULA, trial(SUBJECTS, seed + 1), **VISITS)
    fits = [
        fit.assuming(strategy, reference={"drug": 0}, anchored=anchored)
        for strategy in STRATEGIES
        for anchored in (False, True)
    ]
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    return [each.contrasts("drug", at={"visit": 4}).frame[columns].to_numpy()[0] for each in fits]


def strategies(replicates: int) -> None:
    found, rows = replicated(_strategies, replicates), []
    for k, (estimate, error, low, high) in enumerate(found.transpose(1, 2, 0)):
        strategy = STRATEGIES[k // 2]
        true = truth(strategy)
        figures = true, estimate.mean(), estimate.std(), error.mean()
        covers = np.mean((low <= true) & (true <= high))
        rows.append([strategy, ["no", "yes"][k % 2], *(f"{x:.3f}" for x in (*figures, covers))])
    header = ["Strategy", "Anchored", "Truth", "Mean", "SD", "Mean SE", "Coverage"]
    show(f"Strategies, {replicates:,} replicates", header, rows)


def _rejections(adjustments: tuple[str | None, ...], seed: int) -> list[bool]:
    data = trial(SUBJECTS, seed + 1)
    data["arm"] = data.id // 2 % 3  # It has no effect.
    fit = mrci.regress("y ~ factor(visit) * (factor(arm) + drug + base)", data, **VISITS)
    tables = [fit.contrasts("arm", by="visit", adjust=each).frame for each in adjustments]
    fit = mrci.regress(FORMULA, data, **VISITS)
    interaction = fit.subgroups("drug", "sex", {"visit": 4}).frame.p_interaction.iloc[-1]
    return [*(each.p_value.min() < 0.05 for each in tables), interaction < 0.05]


def false_positives(replicates: int) -> None:
    adjustments = None, "bonferroni", "maxt"
    rates = replicated(partial(_rejections, adjustments), replicates).mean(axis=0)
    names = [*(f"Any of 8 contrasts, adjust={each!r}" for each in adjustments), "An interaction"]
    rows = [[name, f"{rate:.3f}"] for name, rate in zip(names, rates, strict=True)]
    show(f"False positives at 0.05, {replicates:,} replicates", ["Test", "Rate"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [strategies, false_positives], 600)
