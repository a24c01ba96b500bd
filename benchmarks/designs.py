"""Designs with a known truth in which the complete cases are clearly biased.

Each has a right and a wrong working model of both kinds. The tests use them too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import mrci


@dataclass(frozen=True)
class Design:
    generate: Callable[[int, int], pd.DataFrame]
    formula: str
    truth: list[float]
    propensity: tuple[Any, Any] = ("~ x + s", "~ x + z")  # Right, then wrong.
    outcome: tuple[Any, Any] = ("~ x + z + s", "~ x + z")
    arguments: dict[str, Any] = field(default_factory=dict)

    def models(self, right: str) -> dict[str, Any]:
        """Arguments with only the "propensity" or "outcome" model right, or for "neither".

        "complete cases" has no models at all.
        """
        if right == "complete cases":
            return {"propensity": [], "outcome": [], **self.arguments}
        return {
            "propensity": self.propensity[right != "propensity"],
            "outcome": self.outcome[right != "outcome"],
            **self.arguments,
        }


def auxiliary(n: int, seed: int) -> pd.DataFrame:
    return mrci.simulate(n, "AUX", random_state=seed)


def with_group_always_observed(data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Marks 60% of the rows `always`, and restores their response."""
    always = np.random.default_rng([seed, 2]).random(len(data)) < 0.6
    return data.assign(always=always * 1, y=data.y.mask(always, data.y_full))


def mostly_observed(n: int, seed: int) -> pd.DataFrame:
    return with_group_always_observed(auxiliary(n, seed), seed)


def _with_response(draw: Callable[[pd.DataFrame, np.random.Generator], Any]) -> Any:
    """AUX's covariates and gaps, with another response."""

    def generate(n: int, seed: int) -> pd.DataFrame:
        data = auxiliary(n, seed)
        y = pd.Series(draw(data, np.random.default_rng([seed, 1])), dtype=float)
        return data.assign(y=y.where(data.y.notna()), y_full=y)

    return generate


def _logistic_truth() -> list[float]:
    """The logistic fit to the whole population, by Gauss-Hermite quadrature."""
    nodes, weights = special.roots_hermitenorm(40)
    x, z = (grid.ravel() for grid in np.meshgrid(nodes, nodes))
    eta, design = -1 + 0.8 * x + 0.5 * z, np.column_stack([np.ones_like(x), x, z])
    chance = 0.75 * special.expit(eta) + 0.25 * special.expit(eta + 3)
    mass = np.outer(weights, weights).ravel()
    return list(
        optimize.fsolve(lambda b: mass * (chance - special.expit(design @ b)) @ design, [0] * 3)
    )


def _quantile_truth(level: float) -> list[float]:
    def excess(q: float) -> float:
        return 0.75 * stats.norm.cdf(q) + 0.25 * stats.norm.cdf(q - 2) - level

    return [1 + optimize.brentq(excess, -9, 9), 1, 0.5]


def missing_covariate(n: int, seed: int) -> pd.DataFrame:
    """Jointly normal, so x given y and z is a Gaussian linear model."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    y = 1 + x + 0.5 * z + 1.5 * rng.normal(size=n)
    seen = rng.random(n) < special.expit(1.4 - 0.6 * y + 0.3 * z)
    return pd.DataFrame({"y": y, "x": np.where(seen, x, np.nan), "z": z, "x_full": x})


def with_surrogate(n: int, seed: int) -> pd.DataFrame:
    """The gaps in x depend on s, which is outside the formula. All four are jointly normal."""
    rng = np.random.default_rng(seed)
    z, own, noise = rng.normal(size=(3, n))
    x, s = 0.5 * z + own, (noise - own + rng.normal(size=n)) / np.sqrt(3)
    seen = rng.random(n) < special.expit(1 + 0.9 * s)
    y = 1 + x + 0.5 * z + noise
    return pd.DataFrame({"y": y, "x": np.where(seen, x, np.nan), "z": z, "s": s, "x_full": x})


def missing_factor(n: int, seed: int) -> pd.DataFrame:
    """Normal classes of equal variance, so g given y and z is a multinomial logit."""
    rng = np.random.default_rng(seed)
    g, z = rng.integers(3, size=n), rng.normal(size=n)
    y = g + 0.5 * z + 1.5 * rng.normal(size=n)
    seen = rng.random(n) < special.expit(1.4 - 0.6 * y + 0.3 * z)
    return pd.DataFrame({"y": y, "g": pd.Series(np.array(list("abc"))[g]).where(seen), "z": z})


def nonlinear(n: int, seed: int) -> pd.DataFrame:
    """Both the response and the gaps turn on |x| > 1, which no linear model sees. E y = 1.269."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    y = 4 * (np.abs(x) > 1) + np.sin(2 * z) + rng.normal(0, 0.5, n)
    seen = rng.random(n) < np.where(np.abs(x) > 1, 0.35, 0.85)
    return pd.DataFrame({"x": x, "z": z, "y": np.where(seen, y, np.nan), "y_full": y})


NONLINEAR_MEAN = 8 * stats.norm.cdf(-1)

binary = _with_response(
    lambda d, rng: rng.binomial(1, special.expit(-1 + 0.8 * d.x + 0.5 * d.z + 3 * d.s))
)
counts = _with_response(lambda d, rng: rng.poisson(np.exp(0.3 * d.x + 0.2 * d.z + 1.2 * d.s)))
shifted = _with_response(lambda d, rng: 1 + d.x + 0.5 * d.z + 2 * d.s + rng.normal(size=len(d)))


def shifted_quantile(level: float) -> Design:
    return Design(shifted, "y ~ x + z", _quantile_truth(level), arguments={"quantile": level})


DESIGNS = {
    "linear": Design(auxiliary, "y ~ x + z", [2, 1, 0.5]),
    "logistic": Design(binary, "y ~ x + z", _logistic_truth(), arguments={"family": "binomial"}),
    "Poisson": Design(
        counts,
        "y ~ x + z",
        [np.log(0.75 + 0.25 * np.exp(1.2)), 0.3, 0.2],
        arguments={"family": "poisson"},
    ),
    "median": shifted_quantile(0.5),
    "0.75 quantile": shifted_quantile(0.75),
    "missing covariate": Design(
        missing_covariate, "y ~ x + z", [1, 1, 0.5], ("~ y + z", "~ z"), ("x ~ y + z", "x ~ z")
    ),
    "missing covariate, surrogate": Design(
        with_surrogate, "y ~ x + z", [1, 1, 0.5], ("~ s", "~ y + z"), ("x ~ y + z + s", "x ~ y + z")
    ),
    "missing factor": Design(
        missing_factor, "y ~ g + z", [0, 1, 2, 0.5], ("~ y + z", "~ z"), ("g ~ y + z", "g ~ z")
    ),
}
