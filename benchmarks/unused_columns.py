"""How often the warning about an unused column fires, and what looking for one costs."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import mrci
from benchmarks.simulation import least_seconds
from mrci.checks.unused import check_unused
from mrci.notices import Notices

CASES = {
    "noise": "Unrelated to anything",
    "gaps": "One predicts the gaps alone",
    "response": "One predicts the response alone",
    "covariate": "Gaps in a covariate follow the response, which one predicts",
    "binary": "A binary response; one is the square of a covariate",
    "clusters": "30 clusters, each with its own gaps, mean and columns",
    "both": "One predicts both (it should fire)",
}


def table(case, n, width, rng):
    x, z, s = rng.normal(size=(3, n))
    site, (of_gaps, of_y) = rng.integers(0, 30, n), rng.normal(size=(2, 30))
    others = rng.normal(size=(n, width)) + 0.5 * x[:, None]
    is_clustered = case == "clusters"
    others = rng.normal(size=(30, width))[site] if is_clustered else others
    y = x + z + rng.normal(size=n) + s * (case in ("response", "covariate", "both"))
    y, odds = y + of_y[site] * is_clustered, 1 + x + of_gaps[site] * is_clustered
    odds = 1 + y / 2 if case == "covariate" else odds + s * (case in ("gaps", "both"))
    if case == "binary":
        y, s = 1.0 * (rng.random(n) < expit(2 * x + z - 1)), x**2
    data = pd.DataFrame(others).add_prefix("c")
    data = data.assign(x=x, z=z, s=s, y=y, site=site, g=rng.choice(list("abc"), n), id=range(n))
    data.loc[rng.random(n) > expit(odds), "x" if case == "covariate" else "y"] = np.nan
    return data


def fitted(case, data):
    family = "binomial" if case == "binary" else "gaussian"
    cluster = "site" if case == "clusters" else None
    return mrci.regress("y ~ x + z", data, family=family, cluster=cluster)


def main():
    warnings.simplefilter("ignore", mrci.MrciWarning)
    rng = np.random.default_rng(0)
    for case, words in CASES.items():
        fits = (fitted(case, table(case, 1000, 20, rng)) for _ in range(200))
        fired = np.mean([any("leave out" in each for each in fit.warnings) for fit in fits])
        print(f"| {words} | {fired:.1%} |")
    for width in 200, 1000:
        fits = (fitted("both", table("both", 1000, width, rng)) for _ in range(100))
        fired = np.mean([any("leave out" in each for each in fit.warnings) for fit in fits])
        print(f"| One predicts both, among {width:,} | {fired:.1%} |")
    for n, width in (1000, 20), (2000, 1000), (20_000, 200), (200_000, 20), (1_000_000, 5):
        data = table("both", n, width, rng)
        problem, quiet = fitted("both", data)._problem, Notices(is_silent=True)
        whole = least_seconds(lambda: fitted("both", data), 3)  # noqa: B023
        own = least_seconds(lambda: check_unused(problem, data, quiet), 3)  # noqa: B023
        print(f"| {n:,} | {width:,} | {1e3 * own:.1f} | {1e3 * whole:.0f} | {own / whole:.0%} |")


if __name__ == "__main__":
    main()
