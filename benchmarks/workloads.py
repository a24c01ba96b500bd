"""Pairs of jobs to time: ours, and its working models and one regression through statsmodels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import mrci
from benchmarks import designs, gap_designs

Job = Callable[[], Any]
Pair = tuple[Job, Job]

QUIET = {"random_state": 1, "progress": False}
TRIAL_TERMS = "treat + cd40 + age + wtkg + race + gender + str2 + offtrt"
TRIAL_MODELS = [f"~ {TRIAL_TERMS}", f"~ {TRIAL_TERMS} + cd420 + cd80 + cd820"]
PAPER = "y ~ x1 + x2 + x3 + x4"
PAPER_MODELS = {
    "propensity": ["~ x2", "~ x1 + x2 + x3 + x4"],
    "outcome": ["~ x1 + x2 + x3 + x4", "~ x1 + x2 + x3"],
}
ON_COVARIATE = {"propensity": ["~ y + z", "~ y"], "outcome": ["x ~ y + z", "x ~ y"]}


def _logistic(formula: str, data: pd.DataFrame, **options: Any) -> None:
    smf.glm(formula, data, family=sm.families.Binomial(), **options).fit()


def _one_selection(
    fitting: Any, formula: str, data: pd.DataFrame, models: dict[str, Any], **options: Any
) -> Pair:
    response = formula.split()[0]
    marked = data.assign(r=data.notna().all(axis=1) * 1)

    def by_hand() -> None:
        for model in models["propensity"]:
            _logistic(f"r {model}", marked)
        for model in models["outcome"]:
            smf.glm(response * model.startswith("~") + model, marked).fit()
        smf.ols(formula, marked).fit()

    return partial(fitting, formula, data, **models, **QUIET, **options), by_hand


def trial(fitting: Any, **options: Any) -> Pair:
    columns = ["cd496", *TRIAL_MODELS[1][2:].split(" + ")]
    data = mrci.datasets.load_actg175()[columns]
    models = {"propensity": TRIAL_MODELS, "outcome": TRIAL_MODELS}
    return _one_selection(fitting, f"cd496 ~ {TRIAL_TERMS}", data, models, **options)


def response(fitting: Any, n: int) -> Pair:
    return _one_selection(fitting, PAPER, mrci.simulate(n, random_state=1), PAPER_MODELS)


def covariate(fitting: Any, n: int) -> Pair:
    return _one_selection(fitting, "y ~ x + z", designs.missing_covariate(n, 1), ON_COVARIATE)


def wide(n: int, **options: Any) -> Pair:
    """A design of 20 columns."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 20)), columns=[*(f"x{j}" for j in range(19)), "s"])
    seen, terms = rng.random(n) < special.expit(1 + data.s), " + ".join(data.columns[:19])
    data["y"] = (data.x1 + data.s + rng.normal(size=n)).where(seen)
    models = {role: [f"~ {terms} + s"] for role in ("propensity", "outcome")}
    return _one_selection(mrci.regress, f"y ~ {terms}", data, models, **options)


def _in_turn(data: pd.DataFrame, columns: list[str], terms: str) -> None:
    """A logistic and a linear fit for each incomplete column."""
    for column in columns:
        _logistic(f"r ~ {terms}", data.assign(r=data[column].notna() * 1))
        data = data.dropna(subset=column)
        smf.ols(f"{column} ~ {terms}", data).fit()
        terms += f" + {column}"


def three_columns(n: int) -> Pair:
    data, formula = gap_designs.with_gaps("linear", n, 1), gap_designs.FORMULA

    def by_hand() -> None:
        _in_turn(data, ["y", "u", "v"], "z + s")
        smf.ols(formula, data).fit()

    models = {"propensity": "~ u + z + s", "outcome": "~ u + v + z + s"}
    return partial(mrci.regress, formula, data, **models, **QUIET), by_hand


def beside_mice(n: int) -> Pair:
    """Twenty imputations, with statsmodels' defaults."""
    data = gap_designs.with_gaps("linear", n, 1)
    return three_columns(n)[0], lambda: sm.MICE(gap_designs.FORMULA, sm.OLS, sm.MICEData(data)).fit(
        n_imputations=20
    )


def visits(n: int) -> Pair:
    """`n` rows, of four visits."""
    rng, m = np.random.default_rng(1), n // 4
    subjects = pd.DataFrame({"id": range(m), "a": rng.integers(2, size=m), "x": rng.normal(size=m)})
    y = subjects.x.to_numpy() + rng.normal(size=m) + rng.normal(size=(4, m))
    for k in range(1, 4):
        y[k:, rng.random(m) < special.expit(-2 + np.nan_to_num(y[k - 1]) / 2)] = np.nan
    long = pd.concat([subjects.assign(visit=k, y=y[k]) for k in range(4)], ignore_index=True)
    spread, formula = subjects.assign(**{f"y{k}": y[k] for k in range(4)}), "y ~ C(visit) * a + x"

    def by_hand() -> None:
        _in_turn(spread, ["y1", "y2", "y3"], "a + x + y0")
        smf.ols(formula, long).fit()

    return partial(mrci.regress, formula, long, subject="id", visit="visit", **QUIET), by_hand


def survey(n: int) -> Pair:
    rng, data = np.random.default_rng(1), designs.auxiliary(n, 1)
    data = data.assign(
        w=rng.uniform(1, 4, n), site=rng.integers(1000, size=n), r=data.y.notna() * 1
    )
    data["region"] = data.site % 10

    def by_hand() -> None:
        _logistic("r ~ x + s", data, var_weights=data.w)
        cases = data.dropna()
        smf.wls("y ~ x + z + s", cases, weights=cases.w).fit()
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": cases.site}}
        smf.wls("y ~ x + z", cases, weights=cases.w).fit(**errors)

    models = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
    design = {"weights": "w", "strata": "region", "cluster": "site"}
    return partial(mrci.regress, "y ~ x + z", data, **models, **design, **QUIET), by_hand


def treatment(n: int) -> Pair:
    data = designs.auxiliary(n, 1)
    data["a"] = (np.random.default_rng(1).random(n) < special.expit(data.x / 2 + data.s)) * 1

    def by_hand() -> None:
        _logistic("a ~ x + z + s", data)
        for _, arm in data.groupby("a"):
            _in_turn(arm, ["y"], "x + z + s")
        smf.ols("y ~ a", data).fit()

    return partial(mrci.regress, "y ~ a", data, treatment="a ~ x + z + s", **QUIET), by_hand
