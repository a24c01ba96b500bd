"""Designs that strain the weights or the limits: skewed responses, sparse levels and tails."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.designs import Design


def skewed(noise: str, n: int, seed: int) -> pd.DataFrame:
    """The mean is exp(0.3 + 0.5 x - 0.3 z + 0.6 s), so some moments have a long tail."""
    rng = np.random.default_rng(seed)
    x, z, s, w = rng.normal(size=(4, n))
    mean = np.exp(0.3 + 0.5 * x - 0.3 * z + 0.6 * s)
    y = {
        "gamma": lambda: mean * rng.gamma(2, 0.5, n),
        "Poisson": lambda: rng.poisson(mean) * 1.0,
        "log-normal": lambda: mean * rng.lognormal(-0.18, 0.6, n),
    }[noise]()
    seen = rng.random(n) < special.expit(0.75 - 0.8 * s + 0.5 * x)
    return pd.DataFrame(
        {"x": x, "z": z, "s": s, "w": w, "y": np.where(seen, y, np.nan), "y_full": y}
    )


SKEWED = {
    noise: Design(
        partial(skewed, noise),
        "y ~ x + z",
        [0.48, 0.5, -0.3],
        ("~ x + s", "~ x + w"),
        arguments={"family": "poisson" if noise == "Poisson" else "gamma"},
    )
    for noise in ("gamma", "Poisson", "log-normal")
}


def skewed_treatment(n: int, seed: int) -> pd.DataFrame:
    """The treated are the rows that `skewed` loses. Treatment does nothing."""
    data = skewed("gamma", n, seed)
    return data.assign(a=data.y.isna() * 1, y=data.y_full)


@cache
def skewed_treated() -> Design:
    """The weights have the exponential form here."""
    data = skewed_treatment(4 * 10**6, 10**6)
    mean = np.exp(0.3 + 0.5 * data.x - 0.3 * data.z + 0.6 * data.s)[data.a == 1].mean()
    arguments = {"family": "gamma", "target": "treated"}
    return Design(skewed_treatment, "y ~ a", [np.log(mean), 0], arguments=arguments)


LEVELS = np.array(list("abcdefghijkl"))
_SHARES = 0.72 ** np.arange(12) / np.sum(0.72 ** np.arange(12))


def sparse_levels(n: int, seed: int) -> pd.DataFrame:
    """Twelve levels with falling shares and no effect. The truth of y ~ x + g is 0, and 1 for x."""
    rng = np.random.default_rng(seed)
    x, s, noise = rng.normal(size=(3, n))
    seen = rng.random(n) < special.expit(0.9 - 0.7 * s + 0.4 * x)
    g = rng.choice(LEVELS, n, p=_SHARES)
    return pd.DataFrame({"x": x, "s": s, "g": g, "y": np.where(seen, x + s + noise, np.nan)})


def _normal(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, z, s, noise = rng.normal(size=(4, n))
    seen = rng.random(n) < special.expit(1 - 0.6 * s + 0.4 * x)
    y = 1 + x + 0.5 * z + s + noise
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": np.where(seen, y, np.nan)})


def tail(level: float) -> Design:
    truth = [1 + np.sqrt(2) * special.ndtri(level), 1, 0.5]
    return Design(_normal, "y ~ x + z", truth, arguments={"quantile": level})


def _log_normal(n: int, seed: int) -> pd.DataFrame:
    """The errors exp(0.4 s + 0.3 e) are log-normal, with a log SD of 0.5."""
    rng = np.random.default_rng(seed)
    x, z, s, noise = rng.normal(size=(4, n))
    g = rng.integers(2, size=n)
    seen = rng.random(n) < special.expit(1.2 - 0.5 * s - 0.5 * g)
    y = g + np.exp(0.4 * s + 0.3 * noise)
    return pd.DataFrame({"g": g, "x": x, "z": z, "s": s, "y": np.where(seen, y, np.nan)})


def skewed_tail(level: float) -> Design:
    """No outcome law here is exactly right, so that list holds the right propensity too."""
    truth = [np.exp(0.5 * special.ndtri(level)), 1, 0]
    outcome = ("~ g + x + s", "~ g + x")
    return Design(_log_normal, "y ~ g + x", truth, ("~ g + s",) * 2, outcome, {"quantile": level})
