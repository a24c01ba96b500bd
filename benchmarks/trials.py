"""Simulated trials with dropout, and the usual ways of analysing them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

FORMULA = "y ~ 0 + factor(visit) + factor(visit):drug + factor(visit):base"
LONG = {"subject": "id", "visit": "visit"}
RIGHT, WRONG = "~ drug + base + s", "~ drug + base"
MODELS = {
    "propensity": {"propensity": RIGHT, "outcome": WRONG},
    "outcome": {"propensity": WRONG, "outcome": RIGHT},
    "both": {"propensity": RIGHT, "outcome": RIGHT},
    "neither": {"propensity": WRONG, "outcome": WRONG},
}


@dataclass(frozen=True)
class Trial:
    """The response follows its last value and an auxiliary `s`, and so does dropout.

    Everyone attends the first visit. `staying` is the logit of a typical subject's chance to stay
    for one more, and `skipping` the chance to miss a visit in the middle and yet stay.
    """

    family: str = "gaussian"
    visits: int = 4
    staying: float = 1.9
    skipping: float = 0.0

    def generate(self, n: int, seed: int) -> pd.DataFrame:
        """A row for every subject and visit. `full` is the response had nobody left."""
        rng = np.random.default_rng(seed)
        drug, base, s = rng.integers(2, size=n), rng.normal(size=n), rng.normal(size=n)
        full, seen = np.zeros((self.visits, n)), np.ones((self.visits, n), dtype=bool)
        last, last_seen, stays = np.zeros(n), np.zeros(n), np.ones(n, dtype=bool)
        for k in range(self.visits):
            mean = 0.5 * last - 0.3 * drug + 0.3 * base + 0.6 * s * (k > 0)
            if k:
                stays &= rng.random(n) < expit(
                    self.staying - 0.4 * last_seen - 0.6 * s + 0.3 * drug
                )
                seen[k] = stays & (rng.random(n) >= self.skipping * (k < self.visits - 1))
            if self.family == "binomial":
                full[k] = rng.random(n) < expit(mean)
                last = 3 * (full[k] - 0.5)
            else:
                last = full[k] = mean + rng.normal(size=n)
            last_seen = np.where(seen[k], last, last_seen)
        subjects = {"id": np.arange(n), "drug": drug, "base": base, "s": s}
        return pd.DataFrame(
            {name: np.tile(values, self.visits) for name, values in subjects.items()}
            | {"visit": np.repeat(np.arange(1, self.visits + 1), n), "full": full.ravel()}
            | {"y": np.where(seen, full, np.nan).ravel()}
        )

    @cached_property
    def truth(self) -> np.ndarray:
        """The last visit's intercept and effects of `drug` and `base`, in a million subjects."""
        data = self.generate(1_000_000, 2**31)
        last = data[data.visit == self.visits]
        return self.fit(last, last.full.to_numpy()).params

    @property
    def last_terms(self) -> list[str]:
        return [f"factor(visit)[{self.visits}]{term}" for term in ("", ":drug", ":base")]

    def fit(self, subjects: pd.DataFrame, y: np.ndarray) -> sm.GLM:
        """The last visit's part of the formula, on the subjects who have a `y`."""
        x = np.column_stack([np.ones(len(y)), subjects.drug, subjects.base])
        if self.family == "binomial":
            return sm.GLM(y, x, sm.families.Binomial(), missing="drop").fit(cov_type="HC0")
        return sm.OLS(y, x, missing="drop").fit(cov_type="HC3")

    def complete_cases(self, data: pd.DataFrame) -> sm.GLM:
        return self.fit(data[data.visit == 1], _wide(data)[:, -1])

    def carried_forward(self, data: pd.DataFrame) -> sm.GLM:
        last = pd.DataFrame(_wide(data)).ffill(axis=1).to_numpy()[:, -1]
        return self.fit(data[data.visit == 1], last)

    def likelihood(self, data: pd.DataFrame, columns: list[str]) -> np.ndarray:
        """Maximum likelihood, which under dropout is a regression of each visit on those before.

        For a normal response that is MMRM with an unstructured covariance.
        """
        subjects, y = data[data.visit == 1], _wide(data)
        x, binary = sm.add_constant(subjects[columns].to_numpy(float)), self.family == "binomial"
        family = sm.families.Binomial() if binary else sm.families.Gaussian()
        fits = [
            sm.GLM(y[:, k], np.hstack([x, y[:, :k]]), family, missing="drop").fit()
            for k in range(1, self.visits)
        ]
        expected = np.zeros(len(y))
        # Binary responses are summed over the unseen visits' paths; normal ones need only means.
        for path in product([0, 1] if binary else [None], repeat=self.visits - 2):
            filled, chance = y.copy(), np.ones(len(y))
            for k, (fit, value) in enumerate(zip(fits, [*path, None], strict=True), 1):
                mean = fit.predict(np.hstack([x, filled[:, :k]]))
                mean = np.where(np.isnan(y[:, k]), mean, y[:, k])
                filled[:, k] = mean if value is None else value
                chance *= 1 if value is None else mean if value else 1 - mean
            expected += chance * filled[:, -1]
        return self.fit(subjects, expected).params


def _wide(data: pd.DataFrame) -> np.ndarray:
    return data.pivot(index="id", columns="visit", values="y").to_numpy()
