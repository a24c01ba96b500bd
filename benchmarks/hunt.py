"""A search for limits that miss in silence: family, skewness, share missing, rows and right model.

The warnings' thresholds were chosen on `--designs tuning`, and are reported on the default.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special

import mrci
from benchmarks.simulation import errors_of, replicated, show

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
# Effects of 1, x, g and s on the response; of x, g and s on being observed; the gamma law's shape.
SETS = {
    "tuning": ([0.2, 0.4, 0.3, 0.5], [0.4, 0.0, -0.7], 3),
    "report": ([-0.3, 0.3, 0.5, 0.5], [-0.3, 0.5, -0.6], 4),
}


@dataclass(frozen=True)
class Cell:
    designs: str
    family: str
    skewed: bool
    missing: float

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature nodes of (1, x, g, s), and their masses."""
        shape = SETS[self.designs][2]
        nodes, masses = special.roots_hermitenorm(20)
        if self.skewed:
            nodes, masses = special.roots_genlaguerre(20, shape - 1)
            nodes = (nodes - shape) / np.sqrt(shape)
        masses = np.prod(list(product(masses, [1, 1], masses)), axis=1)
        return np.array(list(product([1], nodes, [0, 1], nodes))), masses / masses.sum()

    def _mean(self, columns: np.ndarray) -> np.ndarray:
        return FAMILIES[self.family].link.inverse(columns @ SETS[self.designs][0])

    def _chance(self, columns: np.ndarray, level: float) -> np.ndarray:
        return special.expit(columns @ [level, *SETS[self.designs][1]])

    @cached_property
    def _level(self) -> float:
        nodes, masses = self._grid
        return optimize.brentq(lambda a: masses @ self._chance(nodes, a) - 1 + self.missing, -9, 9)

    @cached_property
    def truth(self) -> list[float]:
        nodes, masses = self._grid
        model = sm.GLM(self._mean(nodes), nodes[:, :3], FAMILIES[self.family], var_weights=masses)
        return list(model.fit(tol=1e-12).params)

    def generate(self, n: int, seed: int) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), SETS[self.designs][2]
        x, s, noise = rng.normal(size=(3, n))
        if self.skewed:
            x, s, noise = (rng.gamma(shape, size=(3, n)) - shape) / np.sqrt(shape)
        columns = np.column_stack([np.ones(n), x, rng.integers(2, size=n), s])
        mean, spread = self._mean(columns), 1.5 if self.skewed else 8
        y = {
            "gaussian": lambda: mean + noise,
            "binomial": lambda: rng.binomial(1, mean),
            "poisson": lambda: rng.poisson(mean),
            "gamma": lambda: mean * rng.gamma(spread, 1 / spread, n),
        }[self.family]()
        y = np.where(rng.random(n) < self._chance(columns, self._level), y, np.nan)
        return pd.DataFrame({"y": y, "x": x, "g": columns[:, 2], "s": s})


def models(right: str) -> dict[str, str]:
    return {role: "~ x + g" + " + s" * (role == right) for role in ("propensity", "outcome")}


def replicate(cell: Cell, n: int, right: str, seed: int) -> list[float]:
    """Whether it warned, then each coefficient's error and whether its limits cover."""
    data, options = cell.generate(n, seed), {"random_state": seed, "progress": False}
    try:
        fit = mrci.regress("y ~ x + g", data, family=cell.family, **models(right), **options)
    except mrci.MrciError:
        return [1.0] + [np.nan] * 6
    return [float(bool(fit.warnings)), *np.concatenate(errors_of(fit, cell.truth))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", choices=list(SETS), default="report")
    parser.add_argument("--rows", type=int, nargs="*", default=[100, 1000, 50_000])
    parser.add_argument("--replicates", type=int, default=300)
    arguments, rows = parser.parse_args(), []
    grid = FAMILIES, [False, True], [0.05, 0.3, 0.7], arguments.rows, ["propensity", "outcome"]
    for position, (family, skewed, missing, n, right) in enumerate(product(*grid)):
        cell = Cell(arguments.designs, family, skewed, missing)
        count = arguments.replicates // (1 if n <= 10_000 else 5)
        found = replicated(partial(replicate, cell, n, right), count, first=position * 10**5)
        warned, error, covered = found[:, 0] > 0, found[:, 1:4], found[:, 4:]
        bias = np.abs(np.nanmean(error, axis=0) / np.nanstd(error, axis=0)).max()
        silent = covered[~warned].mean() if not warned.all() else np.nan
        figures = [f"{100 * share:.1f}" for share in (np.nanmean(covered), warned.mean(), silent)]
        labels = [family, "yes" if skewed else "no", f"{missing:.0%}", f"{n:,}", right]
        rows.append([*labels, f"{count}", f"{bias:.2f}", *figures])
    header = ["Family", "Skewed", "Missing", "Rows", "Right model", "Replicates", "Largest bias"]
    title = "Bias in SDs; coverage of 95% limits, averaged over the three coefficients"
    show(title, [*header, "Coverage", "Warned", "Coverage where silent"], rows)


if __name__ == "__main__":
    main()
