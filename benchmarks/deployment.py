"""Rows with gaps and sets of classes on real tables, beside MAPIE; and the time to predict."""

from __future__ import annotations

import pickle
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from mapie.classification import SplitConformalClassifier
from mapie.regression import SplitConformalRegressor
from scipy import special
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import mrci
from benchmarks.real_gaps import REPORTED, Population, whole
from benchmarks.simulation import replicated, run_parts, show

N, N_TEST = 4000, 8000
NUMBERS = [each for each in REPORTED if each.family == "gaussian"]
CLASSES = [
    Population("wooldridge/k401ksubs", "e401k", "inc marr male age fsize pira"),
    Population("AER/NMES1988", "health", "visits chronic age school income"),
    Population("ggplot2/diamonds", "cut", "depth table carat price", logged="price carat"),
]


def with_proxy(
    population: Population, n: int, rng: np.random.Generator, normal: bool
) -> pd.DataFrame:
    """Rows of the table, and a column `s` that says something of the response beyond the terms.

    With `normal` the residuals are drawn afresh, so that a normal outcome model is right.
    """
    frame = whole(population)
    rows = rng.integers(len(frame), size=n)
    y, drawn = frame[population.response], frame.iloc[rows].reset_index(drop=True)
    if population in CLASSES:
        signal = 1.5 * (y != y.mode()[0]).to_numpy()[rows]
    else:
        x = pd.get_dummies(frame[population.columns[1:]])
        fitted = LinearRegression().fit(x, y).predict(x)
        sd = np.std(y - fitted)
        signal = rng.normal(size=n) if normal else (y - fitted).to_numpy()[rows] / sd
        drawn[population.response] = fitted[rows] + sd * signal
    return drawn.assign(s=signal - signal.mean() + rng.normal(size=n))


def with_gaps(data: pd.DataFrame, population: Population, rng: np.random.Generator) -> pd.DataFrame:
    """Every other covariate is lost by its own value, and the rest by chance."""
    data = data.copy()
    for k, name in enumerate(population.columns[1:]):
        rank = data[name].rank(pct=True)
        data[name] = data[name].mask(rng.random(len(data)) < (0.18 if k % 2 else 0.5 * rank**2))
    return data


def samples(
    population: Population, seed: int, gaps: bool, normal: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data, with half of its responses lost by `s`, and test rows that have them all."""
    rng = np.random.default_rng(seed)
    both = with_proxy(population, N + N_TEST, rng, normal)
    both = with_gaps(both, population, rng) if gaps else both
    data, name = both.iloc[:N].copy(), population.response
    data[name] = data[name].mask(rng.random(N) < 0.1 + 0.8 * (data.s > 0))
    return data.assign(high=data.s > 0), both.iloc[N:]


def working_models(population: Population) -> dict[str, dict[str, Any]]:
    terms = "~ " + " + ".join(population.columns[1:])
    return {
        "Right propensity": {"propensity": "~ high", "outcome": terms},
        "Outcome model with s": {"propensity": terms, "outcome": terms + " + s"},
    }


def imputing(model: Any) -> Any:
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, model)


def halves(data: pd.DataFrame, population: Population) -> list[tuple[pd.DataFrame, pd.Series]]:
    labelled = data.dropna(subset=population.response)
    parts = labelled.iloc[::2], labelled.iloc[1::2]
    return [(part[population.columns[1:]], part[population.response]) for part in parts]


def interval_figures(population: Population, normal: bool, seed: int) -> list[list[float]]:
    data, test = samples(population, seed, True, normal)
    x, y, found = test[population.columns[1:]], test[population.response], []
    for models in working_models(population).values():
        fit = mrci.conformal(
            population.formula, data, **models, covariates="as_seen", random_state=seed
        )
        found.append(fit.predict(x)[["lower", "upper"]].to_numpy())
    train, calibration = halves(data, population)
    mapie = SplitConformalRegressor(imputing(LinearRegression()).fit(*train), 0.9)
    found.append(mapie.conformalize(*calibration).predict_interval(x)[1][..., 0])
    gaps = x.isna().sum(axis=1).clip(upper=2)
    return [
        [
            *y.between(*bounds.T).groupby(gaps).mean(),
            *pd.Series(np.diff(bounds)[:, 0] / y.std(), x.index).groupby(gaps).mean(),
        ]
        for bounds in found
    ]


def gaps(replicates: int, normal: bool = False) -> None:
    rows, worst = [], 0.0
    for population in NUMBERS:
        figures = replicated(partial(interval_figures, population, normal), replicates)
        worst = max(worst, figures[..., :3].std(axis=0, ddof=1).max() / np.sqrt(replicates))
        names = [*working_models(population), "MAPIE"]
        for name, own in zip(names, figures.mean(axis=0), strict=True):
            cells = [*(f"{v:.3f}" for v in own[:3]), *(f"{v:.2f}" for v in own[3:])]
            rows.append([population.source, name, *cells])
    groups = ["no gap", "one", "several"]
    header = [f"{figure}: {group}" for figure in ("Coverage", "Length") for group in groups]
    title = f"90% intervals by gaps. Monte Carlo error of a coverage: at most {worst:.3f}"
    show(title, ["Table", "Method", *header], rows)


def normal_gaps(replicates: int) -> None:
    gaps(replicates, normal=True)


def set_figures(population: Population, seed: int) -> list[list[float]]:
    data, test = samples(population, seed, gaps=False)
    x, y, found = test[population.columns[1:]], test[population.response], []
    classifier = make_pipeline(StandardScaler(), LogisticRegression())
    for score in ("lac", "aps"):
        for models in working_models(population).values():
            fit = mrci.conformal(
                population.formula,
                data,
                **models,
                score=score,
                predictor=classifier,
                random_state=seed,
            )
            found.append(fit.predict_set(x))
    train, calibration = halves(data, population)
    mapie = SplitConformalClassifier(classifier.fit(*train), 0.9)
    members = mapie.conformalize(*calibration).predict_set(x)[1][..., 0]
    found.append(pd.DataFrame(members, columns=classifier.classes_))
    return [
        [
            sets.to_numpy()[range(len(y)), sets.columns.get_indexer(y)].mean(),
            sets.sum(axis=1).mean(),
        ]
        for sets in found
    ]


def sets(replicates: int) -> None:
    rows, worst = [], 0.0
    for population in CLASSES:
        figures = replicated(partial(set_figures, population), replicates)
        worst = max(worst, figures[..., 0].std(axis=0, ddof=1).max() / np.sqrt(replicates))
        names = [(score, name) for score in ("lac", "aps") for name in working_models(population)]
        for name, own in zip([*names, ("lac", "MAPIE")], figures.mean(axis=0), strict=True):
            rows.append([population.source, *name, f"{own[0]:.3f}", f"{own[1]:.2f}"])
    title = f"90% sets. Monte Carlo error of a coverage: at most {worst:.3f}"
    show(title, ["Table", "Score", "Method", "Coverage", "Size"], rows)


def speed(replicates: int) -> None:
    """Twenty covariates, each missing a tenth of the time."""
    rng = np.random.default_rng(0)

    def rows(n: int) -> pd.DataFrame:
        x = rng.normal(size=(n, 20)) + rng.normal(size=(n, 1))
        y = np.where(rng.random(n) < special.expit(x[:, 0]), x.sum(axis=1), np.nan)
        frame = pd.DataFrame(np.where(rng.random(x.shape) < 0.1, np.nan, x)).add_prefix("x")
        return frame.assign(y=y + rng.normal(size=n))

    def seconds(new: pd.DataFrame, repeats: int) -> float:
        start = time.process_time()
        for _ in range(repeats):
            fit.predict(new)
        return (time.process_time() - start) / repeats

    warnings.simplefilter("ignore", mrci.MrciWarning)
    fit = mrci.conformal("y ~ .", rows(5000), covariates="as_seen", random_state=0)
    before = len(pickle.dumps(fit))
    fit.remove_data()
    some = rows(100).drop(columns="y")
    cases = {"One complete row": some.dropna().head(1)}
    cases["One row with gaps"] = some[some.isna().any(axis=1)].head(1)
    table = [[name, f"{1e3 * seconds(new, replicates):.1f}"] for name, new in cases.items()]
    table += [[f"{n:,} rows", f"{1e3 * seconds(rows(n), 1):,.0f}"] for n in (10**4, 10**5, 10**6)]
    title = (
        f"Pickle: {before / 1e3:,.0f} kB, and {len(pickle.dumps(fit)) / 1e3:,.0f} kB without data"
    )
    show(title, ["predict", "Milliseconds"], table)


if __name__ == "__main__":
    run_parts(__doc__, [gaps, normal_gaps, sets, speed], 60)
