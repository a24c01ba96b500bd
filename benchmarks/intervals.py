"""Coverage and length of the intervals in simulation, beside MAPIE on the complete cases."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from mapie.regression import SplitConformalRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import mrci
from benchmarks import designs
from benchmarks.simulation import replicated, run_parts, show, with_error

N, N_TEST = 2000, 20_000
SCORES = ["absolute", "scaled", "cqr"]
COLUMNS = {"AUX": ["x", "z"], "H": ["x1", "x2", "x3", "x4"], "nonlinear": ["x", "z"]}
COLUMNS["A"] = COLUMNS["H"]
# The right model, then the wrong one.
PROPENSITY = {"AUX": ("~ x + s", "~ x + z"), "H": ("~ x2", "~ x1 + x3")}
OUTCOME = {
    "AUX": ("~ x + z + s", "~ x + z"),
    "H": (mrci.glm("~ x1 + x2 + x3 + x4", scale="~ x2"), "~ x1 + x2 + x3"),
}


def generate(scenario: str, always: bool, n: int, seed: int) -> pd.DataFrame:
    data = (
        designs.nonlinear(n, seed) if scenario == "nonlinear" else mrci.simulate(n, scenario, seed)
    )
    return designs.with_group_always_observed(data, seed) if always else data


def models(scenario: str, right: str, always: bool = False) -> dict[str, Any]:
    return {
        "propensity": PROPENSITY[scenario][right not in ("propensity", "both")]
        + " + always" * always,
        "outcome": OUTCOME[scenario][right not in ("outcome", "both")],
    }


def judged(test: pd.DataFrame, lower: Any, upper: Any) -> dict[str, float]:
    y = test.y_full
    covered, miss = y.between(lower, upper), np.maximum(np.maximum(lower - y, y - upper), 0)
    figures = {"all": covered.mean(), "missing": covered[test.y.isna()].mean()}
    figures |= {"length": np.mean(upper - lower), "score": np.mean(upper - lower + 20 * miss)}
    return figures | (dict(covered.groupby(test.x2).mean().items()) if "x2" in test else {})


def ours(
    scenario: str, always: bool, n: int, options: dict[str, Any], seed: int
) -> dict[Any, float]:
    data, test = (
        generate(scenario, always, n, seed),
        generate(scenario, always, N_TEST, 10**6 + seed),
    )
    formula = f"y ~ {' + '.join(COLUMNS[scenario])}"
    fit = mrci.conformal(formula, data, se=None, random_state=seed, progress=False, **options)
    bounds = fit.predict(test)
    figures = judged(test, bounds.lower, bounds.upper)
    if options.get("score", "absolute") == "absolute" and "by" not in options:
        rows = test.y.isna() if options.get("target") == "missing" else test.index
        truth = (test.y_full - bounds.fit).abs()[rows].quantile(0.9)
        figures["limits"] = fit.q_mr_limits[0] <= truth <= fit.q_mr_limits[1]
    return figures


def mapie(scenario: str, always: bool, n: int, seed: int) -> dict[Any, float]:
    cases, test = (
        generate(scenario, always, n, seed).dropna(),
        generate(scenario, always, N_TEST, 10**6 + seed),
    )
    x, y, half = cases[COLUMNS[scenario]].to_numpy(), cases.y.to_numpy(), len(cases) // 2
    model = SplitConformalRegressor(LinearRegression(), confidence_level=0.9, prefit=False)
    model.fit(x[:half], y[:half]).conformalize(x[half:], y[half:])
    bounds = model.predict_interval(test[COLUMNS[scenario]].to_numpy())[1]
    return judged(test, bounds[:, 0, 0], bounds[:, 1, 0])


def cells(
    replicates: int,
    figures: list[Any],
    scenario: str,
    options: Any,
    always: bool = False,
    n: int = N,
) -> list[str]:
    """`options` of None stands for MAPIE."""
    method = (
        partial(mapie, scenario, always, n)
        if options is None
        else partial(ours, scenario, always, n, options)
    )
    frame = pd.DataFrame(list(replicated(method, replicates))).astype(float)
    return [
        with_error(frame[name].to_numpy(), 2 if name in ("length", "score") else 3)
        for name in figures
    ]


def robustness(replicates: int) -> None:
    figures = ["all", "missing", "length"]
    rows = [["MAPIE, complete cases", *cells(replicates, figures, "AUX", None)]]
    rows.append(
        [
            "mrci, complete cases",
            *cells(replicates, figures, "AUX", {"propensity": [], "outcome": []}),
        ]
    )
    for right in ("both", "propensity", "outcome", "neither"):
        rows.append(
            [f"Right model: {right}", *cells(replicates, figures, "AUX", models("AUX", right))]
        )
    show('AUX with target="all"', ["Method", "Coverage", "Of the missing rows", "Length"], rows)


def missing_rows(replicates: int) -> None:
    rows = []
    for scenario, always in product(["AUX", "H"], [False, True]):
        name = scenario + ", 60% always observed" * always
        rows.append(
            [
                name,
                "MAPIE",
                "split",
                *cells(replicates, ["missing"], scenario, None, always),
                "",
                "",
            ]
        )
        for right, folds in product(["propensity", "outcome"], [None, 10]):
            options = {"target": "missing", "folds": folds, **models(scenario, right, always)}
            found = [
                cells(replicates, ["missing"], scenario, options | {"score": s}, always)[0]
                for s in SCORES
            ]
            rows.append([name, right, "10 folds" if folds else "split", *found])
    show(
        'Coverage of the missing rows with target="missing"',
        ["Design", "Right model", "Calibration", *SCORES],
        rows,
    )


def unequal_noise(replicates: int) -> None:
    figures = ["all", 0, 1, "length", "score"]
    rows = [["MAPIE, complete cases", *cells(replicates, figures, "H", None)]]
    for name, value in [("score", "absolute"), ("by", "x2"), ("score", "scaled"), ("score", "cqr")]:
        rows.append(
            [
                f'{name}="{value}"',
                *cells(replicates, figures, "H", {name: value, **models("H", "both")}),
            ]
        )
    show("H", ["Method", "Coverage", "x2 = 0", "x2 = 1", "Length", "Interval score"], rows)


def lengths(replicates: int) -> None:
    figures = ["all", "length"]
    s1 = {
        "propensity": ["~ x2", "~ x1 + x2 + x3 + x4"],
        "outcome": ["~ x1 + x2 + x3 + x4", "~ x1 + x2 + x3"],
    }
    bent = {"propensity": "~ I(abs(x) > 1)"}
    cases = [
        ("S1 A, n = 1,000", "MAPIE, complete cases", "A", None, 1000),
        ("S1 A, n = 1,000", "split", "A", s1, 1000),
        ("S1 A, n = 1,000", "10 folds", "A", s1 | {"folds": 10}, 1000),
        ("Nonlinear", "linear centre", "nonlinear", bent, N),
        (
            "Nonlinear",
            "boosted centre",
            "nonlinear",
            bent | {"predictor": HistGradientBoostingRegressor()},
            N,
        ),
    ]
    rows = [
        [design, name, *cells(replicates, figures, scenario, options, n=n)]
        for design, name, scenario, options, n in cases
    ]
    show("Length", ["Design", "Method", "Coverage", "Length"], rows)


def limits(replicates: int) -> None:
    rows = []
    for scenario, right in product(["AUX", "H"], ["propensity", "outcome"]):
        settings = [{"target": target, **models(scenario, right)} for target in ("all", "missing")]
        rows.append(
            [
                scenario,
                right,
                *(cells(5 * replicates, ["limits"], scenario, s)[0] for s in settings),
            ]
        )
    show("Coverage of the 95% limits of q_MR", ["Design", "Right model", "all", "missing"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [robustness, missing_rows, unequal_noise, lengths, limits], 200)
