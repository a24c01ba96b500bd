"""Simulated data with a known truth: the paper's three scenarios, H and AUX."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mrci.arrays import FloatArray
from mrci.errors import one_of
from mrci.inputs.options import check_count
from mrci.models.seeds import Seeds

Noise = Callable[[np.random.Generator, pd.DataFrame], FloatArray]


def simulate(
    n: int = 1000, scenario: str = "A", random_state: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """The covariates, `y` with gaps, and `y_full` without them.

    Scenarios `"A"`, `"B"`, `"C"` and `"H"` have y = 3.5 + 0.5 x1 + 2 x2 + x3 + x4 + noise, observed
    with logit 3.5 - 5 x2. Their noise is normal, t with 3 degrees of freedom, wider with x1, and
    wider with x2. `"AUX"` has y = 1 + x + 0.5 z + 4 s + noise, observed with logit
    1.8 - 2.5 s + 0.4 x, so that `y ~ x + z` is biased on the complete cases.
    """
    check_count("n", n, 1)
    one_of("scenario", scenario, SCENARIOS)
    return SCENARIOS[scenario](int(n), Seeds(random_state).stream("simulate"))


def _four_covariates(noise: Noise, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = pd.DataFrame(
        {
            "x1": rng.normal(5, 1, n),
            "x2": rng.binomial(1, 0.5, n),
            "x3": rng.normal(size=n),
            "x4": rng.normal(size=n),
        }
    )
    y = 3.5 + 0.5 * x.x1 + 2 * x.x2 + x.x3 + x.x4 + noise(rng, x)
    return _with_gaps(x, y, 3.5 - 5 * x.x2, rng)


def _auxiliary(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.normal(size=n), "s": rng.binomial(1, 0.25, n)}
    )
    y = 1 + x.x + 0.5 * x.z + 4 * x.s + rng.normal(size=n)
    return _with_gaps(x, y, 1.8 - 2.5 * x.s + 0.4 * x.x, rng)


def _with_gaps(
    x: pd.DataFrame, y: pd.Series, logit: pd.Series, rng: np.random.Generator
) -> pd.DataFrame:
    return x.assign(y=y.where(rng.random(len(x)) < special.expit(logit)), y_full=y)


SCENARIOS: dict[str, Callable[[int, np.random.Generator], pd.DataFrame]] = {
    "A": partial(_four_covariates, lambda rng, x: rng.normal(size=len(x))),
    "B": partial(_four_covariates, lambda rng, x: rng.standard_t(3, len(x)) / np.sqrt(3)),
    "C": partial(_four_covariates, lambda rng, x: rng.normal(0, 0.6 + 0.2 * x.x1.abs())),
    "H": partial(_four_covariates, lambda rng, x: rng.normal(0, 1 + 1.5 * x.x2)),
    "AUX": _auxiliary,
}
