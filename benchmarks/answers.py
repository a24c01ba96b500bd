"""Coverage of the limits of means, contrasts and sensitivity analyses.

python -m benchmarks.answers [replicates]
"""

from __future__ import annotations

import sys
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.genmod import families

import mrci
from benchmarks.simulation import replicated, show

ROWS, DELTA = 1000, 1.0
MODELS = {
    "propensity": {"propensity": "~ a + s", "outcome": "~ a + x + w"},
    "outcome": {"propensity": "~ a + w", "outcome": "~ a + x + s"},
}
DESIGNS = ("response", "response and covariate", "treatment", "weights and clusters", "visits")


def trial(
    n: int, seed: int, family: str, design: str = "response", delta: float = 0.0, arm: Any = None
) -> pd.DataFrame:
    """`s` drives both the response and the gaps, and `w` is noise. `y_full` has no gaps.

    The missing responses of arm 1 are shifted by `delta`, on the link's scale.
    """
    rng = np.random.default_rng(seed)
    s, w, noise = rng.normal(size=(3, n))
    cluster = np.arange(n) // 10
    if design == "weights and clusters":
        s = 0.6 * rng.normal(size=n)[cluster] + 0.8 * s
    x = 0.6 * s + 0.8 * noise
    a = (
        rng.binomial(1, expit(0.6 * s * (design == "treatment")))
        if arm is None
        else arm + 0 * cluster
    )
    data = pd.DataFrame({"a": a, "x": x, "s": s, "w": w, "id": np.arange(n), "cluster": cluster})
    frames, seen = [], np.ones(n, dtype=bool)
    for visit in range(2 if design == "visits" else 1):
        seen = seen & (rng.random(n) < expit(1 + (design == "visits") - 0.8 * s + 0.5 * a))
        eta = -0.5 + 0.7 * a + 0.5 * x + 0.8 * s + delta * a * ~seen
        y = rng.binomial(1, expit(eta)) if family == "binomial" else rng.normal(eta)
        frames.append(data.assign(visit=visit, y_full=y, y=np.where(seen, y, np.nan), x_full=x))
    data = pd.concat(frames, ignore_index=True)
    if design == "response and covariate":
        data["x"] = data.x.where(rng.random(n) < expit(1.5 + 0.8 * s))
    if design == "weights and clusters" and n == ROWS:
        chance = np.where(x > 0, 1, 0.5)
        data = data.assign(weight=1 / chance)[rng.random(n) < chance]
    return data


def fit(data: pd.DataFrame, family: str, design: str, right: str, **options: Any) -> Any:
    options |= {
        "treatment": {"treatment": "a ~ s" if right == "propensity" else "a ~ w"},
        "weights and clusters": {"weights": "weight", "cluster": "cluster"},
        "visits": {"subject": "id", "visit": "visit"},
    }.get(design, {})
    return mrci.regress("y ~ a + x", data, family=family, **MODELS[right], **options)


@cache
def true_means(family: str) -> tuple[float, float]:
    return tuple(trial(4_000_000, 0, family, arm=arm).y_full.mean() for arm in (0, 1))


@cache
def true_coefficient(family: str, design: str) -> float:
    """With the treatment, in a population that has both arms of every row."""
    n = 1_000_000
    arm = np.arange(n) % 2 if design == "treatment" else None
    data = trial(n, 0, family, design, DELTA, arm)[["y_full", "a", "x_full"]]
    law = families.Binomial() if family == "binomial" else families.Gaussian()
    return smf.glm("y_full ~ a + x_full", data, family=law).fit().params["a"]


def _limits(frame: pd.DataFrame) -> np.ndarray:
    return frame[["estimate", "conf_low", "conf_high"]].to_numpy()[-1]


def _means(design: str, right: str, seed: int) -> list[np.ndarray]:
    risks, means = (
        fit(trial(ROWS, seed + 1, family, design), family, design, right)
        for family in ("binomial", "gaussian")
    )
    answers = (
        risks.contrasts("a"),
        risks.contrasts("a", "ratio"),
        risks.means("a"),
        means.means("a"),
    )
    return [_limits(each.frame) for each in answers]


def _shifts(family: str, design: str, right: str, seed: int) -> list[np.ndarray]:
    fitted = fit(trial(ROWS, seed + 1, family, design, DELTA), family, design, right)
    frame = fitted.sensitivity([0, DELTA], "a == 1").frame.query("term == 'a'")
    return [_limits(frame.head(1)), _limits(frame)]


def _figures(found: np.ndarray, truth: float) -> str:
    """Coverage, and in parentheses the bias over the estimate's standard deviation."""
    estimate, low, high = found.T
    bias = (estimate.mean() - truth) / estimate.std()
    return f"{np.mean((low <= truth) & (truth <= high)):.3f} ({bias:+.2f})"


def means(replicates: int) -> None:
    (p0, p1), rows = true_means("binomial"), []
    truths = p1 - p0, p1 / p0, p1, true_means("gaussian")[1]
    for design in DESIGNS:
        for right in MODELS:
            found = replicated(partial(_means, design, right), replicates).transpose(1, 0, 2)
            rows.append([design, right, *map(_figures, found, truths)])
    header = ["Design", "Right model", "Risk difference", "Risk ratio", "Risk", "Mean"]
    show(f"Means and contrasts, {replicates:,} replicates", header, rows)


def shifts(replicates: int) -> None:
    rows = []
    for design in DESIGNS:
        for family, right in [*(("gaussian", right) for right in MODELS), ("binomial", "outcome")]:
            found = replicated(partial(_shifts, family, design, right), replicates)
            truth = true_coefficient(family, design)
            rows.append([design, family, right, *(_figures(found[:, k], truth) for k in (0, 1))])
    header = ["Design", "Family", "Right model", "At 0", "At the true delta"]
    show(f"Sensitivity, {replicates:,} replicates", header, rows)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    means(count)
    shifts(count // 4)
