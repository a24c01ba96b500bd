"""A program that uses every public argument of the first release.

`numbers.json` holds what commit 6e3afd3 gave for it. Run this file on a checkout of that commit to
write them again; never on a later one.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import mrci
from benchmarks import designs

STORED = Path(__file__).with_name("numbers.json")
RIGHT = {"propensity": ["~ x + s", "~ x + z"], "outcome": "~ x + z + s"}


def aux():
    return designs.auxiliary(800, 1)


def positive():
    return aux().assign(y=lambda d: np.exp(d.y / 6), t=lambda d: 1 + d.index % 3)


def gaps_in(*columns):
    data = aux()
    rng = np.random.default_rng(5)
    return data.assign(**{name: data[name].mask(rng.random(800) < 0.15) for name in columns})


def covariates():
    data = designs.missing_factor(600, 1)
    rng = np.random.default_rng(6)
    return data.assign(x=(data.y / 2 + rng.normal(size=600)).mask(rng.random(600) < 0.2))


binary, counts = partial(designs.binary, 800, 1), partial(designs.counts, 800, 1)
covariate = partial(designs.missing_covariate, 600, 1)
factor = partial(designs.missing_factor, 600, 1)
forest = mrci.learner(LinearRegression(), "~ x + z + s", folds=3, scale="~ s")
classifier = mrci.learner(LogisticRegression(), "~ x + s")
spread = mrci.glm("~ x + z + s", scale="~ s")
empirical = mrci.glm("~ x + z + s", errors="empirical")
both = mrci.chain("z ~ x + s", "y ~ x + z + s")
earlier = LinearRegression().fit(*(lambda d: (d[["x", "z"]], d.y_full))(designs.auxiliary(300, 9)))
F, BOOT = "y ~ x + z", {"se": "bootstrap", "n_boot": 30}

REGRESSIONS = {
    "defaults": (F, aux, {}),
    "models": (F, aux, RIGHT),
    "named models": (F, aux, {"propensity": {"a": "R ~ x + s"}, "outcome": {"b": "y ~ x * s"}}),
    "mean": ("y ~ 1", aux, RIGHT),
    "balance": (F, aux, {"balance": "~ s + x", "on_infeasible": "raise"}),
    "complete cases": (F, aux, {"propensity": [], "outcome": []}),
    "no gaps": ("y_full ~ x * z", aux, {"se": "sandwich"}),
    "splines": ("y ~ ns(x, 3) + factor(s)", aux, {"outcome": "~ x * z + s"}),
    "logistic": (F, binary, {"family": "binomial", **RIGHT}),
    "probit": (F, binary, {"family": "binomial", "link": "probit", **RIGHT}),
    "poisson": (F, counts, {"family": "poisson", **RIGHT}),
    "negative binomial": (F, counts, {"family": sm.families.NegativeBinomial(alpha=0.5), **RIGHT}),
    "overdispersed outcome": (
        F,
        counts,
        {"family": "poisson", "outcome": mrci.glm("~ x + s", family="negative_binomial")},
    ),
    "gamma, offset": ("y ~ x + offset(log(t))", positive, {"family": "gamma", **RIGHT}),
    "inverse gaussian": (F, positive, {"family": "inverse_gaussian", **RIGHT}),
    "cloglog propensity": (F, aux, {"propensity": mrci.glm("~ x + s", link="cloglog")}),
    "median": (F, aux, {"quantile": 0.5, **RIGHT}),
    "quantile, spread": (F, aux, {"quantile": 0.4, "outcome": spread}),
    "quantile, gamma law": (
        F,
        positive,
        {"quantile": 0.5, "outcome": mrci.glm("~ x + s", family="gamma")},
    ),
    "quantile, empirical": (F, aux, {"quantile": 0.5, "outcome": empirical, "se": None}),
    "quantile of counts": (
        "y ~ 1",
        counts,
        {"quantile": 0.7, "outcome": mrci.glm("~ x + s", family="poisson"), "se": None},
    ),
    "bootstrap": (F, aux, {**RIGHT, **BOOT, "n_jobs": 1}),
    "learners": (F, aux, {"propensity": classifier, "outcome": forest, "n_boot": 10}),
    "draws": (F, aux, {**RIGHT, "draws": 20, "n_boot": 10}),
    "drop": (F, partial(gaps_in, "s"), {**RIGHT, "missing": "drop"}),
    "drop a covariate": (F, partial(gaps_in, "z"), {"missing": "drop"}),
    "raise": (F, aux, {**RIGHT, "missing": "raise"}),
    "covariate": (F, covariate, {}),
    "covariate, transformed": ("y ~ x * z + I(x^2)", covariate, {"outcome": "x ~ y + z"}),
    "covariate, logistic": ("I(y > 1) ~ x + z", covariate, {"family": "binomial"}),
    "covariate, median": (F, covariate, {"quantile": 0.5, "se": None}),
    "factor": ("y ~ g + z", factor, {}),
    "factor, multinomial": (
        "y ~ g + z",
        factor,
        {"outcome": mrci.glm("g ~ y", family="multinomial")},
    ),
    "factor and number": ("y ~ g + x + z", covariates, {}),
    "chain": (F, partial(gaps_in, "z"), {"propensity": "~ x + s", "outcome": both}),
    "chain, response first": (
        F,
        partial(gaps_in, "z"),
        {"outcome": mrci.chain("y ~ x + s", "z ~ y + x + s")},
    ),
    "joint propensity": (F, partial(gaps_in, "z"), {"propensity": "~ x + s"}),
}
INTERVALS = {
    "defaults": (F, aux, {}),
    "models": (F, aux, {**RIGHT, "alpha": 0.2, "calibration": 0.4}),
    "mask": (F, aux, {**RIGHT, "calibration": np.arange(800) % 2 == 0}),
    "folds": (F, aux, {**RIGHT, "folds": 4}),
    "missing rows": (F, aux, {**RIGHT, "target": "missing"}),
    "missing rows, folds": (F, aux, {**RIGHT, "target": "missing", "folds": 3, "balance": "~ z"}),
    "scaled": (F, aux, {**RIGHT, "score": "scaled", "scale": "~ x"}),
    "cqr": (F, aux, {**RIGHT, "score": "cqr"}),
    "lower": (F, aux, {**RIGHT, "side": "lower"}),
    "upper": (F, aux, {**RIGHT, "side": "upper", "quantile": 0.6}),
    "by": (F, aux, {"propensity": "~ x + s", "by": "s"}),
    "predictor": (F, aux, {**RIGHT, "predictor": Ridge()}),
    "prefit": (F, aux, {**RIGHT, "predictor": mrci.prefit(earlier)}),
    "learners": (F, aux, {"propensity": classifier, "outcome": forest, "se": None}),
    "counts": (F, counts, {**RIGHT, "family": "poisson"}),
    "empirical": (F, aux, {"outcome": empirical}),
    "paper": (
        F,
        aux,
        {**RIGHT, "correction": False, "imputed_score": "averaged", "draws": 20, "se": None},
    ),
    "draws": (F, aux, {**RIGHT, "draws": 20, "se": None}),
    "drop": (F, partial(gaps_in, "s"), {**RIGHT, "missing": "drop"}),
    "covariate": (F, covariate, {}),
    "factor": ("y ~ g + z", factor, {"folds": 3}),
    "chain": (F, partial(gaps_in, "z"), {"propensity": "~ x + s", "outcome": both}),
}
BASELINES = {
    "sc": {},
    "impute_sc": {"outcome": "~ x + z + s", "missing": "raise"},
    "wccqr": {"propensity": "~ x + s", "alpha": 0.2},
    "wccqr_cv": {"propensity": "~ x + s", "folds": 3},
}


def regression(name):
    formula, data, arguments = REGRESSIONS[name]
    fit = mrci.regress(formula, data(), random_state=1, progress=False, **arguments)
    return {"estimates": [*fit.params, fit.diagnostics.ess], "errors": list(fit.bse)}


def interval(name):
    formula, data, arguments = INTERVALS[name]
    fit = mrci.conformal(formula, data(), random_state=1, progress=False, **arguments)
    rows = data().dropna().head(3)
    bounds = [*fit.predict(rows).to_numpy().ravel(), *fit.predict(rows, alpha=0.3).lower]
    tested = fit.evaluate(
        data().dropna(subset=["s"] if name == "drop" else []), covariates="measured"
    )
    estimates = [*np.ravel(fit.q_mr), *bounds, *tested.coverage, *tested.length]
    return {"estimates": estimates, "errors": [*np.ravel(fit.q_mr_se), *np.ravel(fit.kappa)]}


def baseline(name):
    fit = getattr(mrci.study, name)(F, aux(), random_state=1, **BASELINES[name])
    bounds = fit.predict(aux().head(3)).to_numpy().ravel()
    return {
        "estimates": [*bounds, *fit.evaluate(aux(), covariates="measured").coverage],
        "errors": [],
    }


CALLS = {
    f"{run.__name__}: {name}": partial(run, name)
    for run, names in ((regression, REGRESSIONS), (interval, INTERVALS), (baseline, BASELINES))
    for name in names
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mrci.MrciWarning)
    lines = (f"{json.dumps(name)}: {json.dumps(call())}" for name, call in CALLS.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
