"""One call of every kind, on small data, for the properties that all of them must have."""

import numpy as np
import pandas as pd
from scipy import special

import mrci


def table(seed, n=400):
    """Every kind of response and covariate, whole and with gaps. Names with gaps end in _."""
    rng = np.random.default_rng(seed)
    s, z, e = rng.normal(size=(3, n))
    x, g = 0.4 * z + 0.3 * s + rng.normal(size=n), rng.integers(3, size=n)
    eta = 0.4 * x + 0.3 * z + 0.4 * s + 0.2 * g
    whole = {
        "y": 2 * eta + e,
        "b": rng.binomial(1, special.expit(eta)) * 1.0,
        "k": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n)) * 1.0,
        "p": np.exp(eta) * rng.gamma(4, 1 / 4, n),
        "x": x,
        "u": np.exp(x / 3),
        "g": np.array(list("abc"))[g],
        "d": (x > 0) * 1.0,
        "a": s + rng.normal(size=n),
    }
    data = pd.DataFrame(whole)
    for name in whole:
        data[name + "_"] = data[name].mask(rng.random(n) < special.expit(-1.7 + 0.5 * s))
    data["n_"] = data.x.mask(data.y_.isna() & (z > 0))  # Its gaps are among those of y_.
    arm = (rng.random((2, n)) < special.expit(0.4 * z)).sum(axis=0)
    return data.assign(s=s, z=z, t=rng.uniform(1, 2, n), arm=arm, two=(arm > 1) * 1)


def long_table(seed, n=500):
    rng = np.random.default_rng(seed)
    z, own = rng.normal(size=(2, n))
    y = z + own + rng.normal(size=(3, n))
    y[1, rng.random(n) < 0.1] = np.nan
    y[1:, rng.random(n) < special.expit(-2 + y[0] / 3)] = np.nan
    y[2, rng.random(n) < 0.2] = np.nan
    units = {"id": np.arange(n), "z": z, "two": rng.integers(2, size=n)}
    data = pd.DataFrame({name: np.tile(values, 3) for name, values in units.items()})
    b = np.where(np.isnan(y), np.nan, y + rng.normal(size=y.shape) > 0)
    return data.assign(week=np.repeat([1, 2, 3], n), y=y.ravel(), b=b.ravel())


BOTH = {"propensity": "~ s + z", "outcome": "~ x + z + s"}
AUTO = {"order": "auto"}
SEVERAL = {"propensity": "~ s + z", "outcome": "~ x_ + z + s"}
VISITS = {"subject": "id", "visit": "week"}
glm = mrci.glm

MEANS = {
    "no gaps": ("y ~ x + z", {}),
    "least squares": ("y_ ~ x + z", BOTH),
    "two of each": ("y_ ~ x", {"propensity": ["~ s", "~ z"], "outcome": ["~ x + s", "~ z * s"]}),
    "balance": ("y_ ~ x", {"balance": "~ s + z"}),
    "tapered": ("y_ ~ x + z", {**BOTH, "taper": 1.2}),
    "logistic": ("b_ ~ x + z", {**BOTH, "family": "binomial"}),
    "probit": ("b_ ~ x + z", {**BOTH, "family": "binomial", "link": "probit"}),
    "Poisson, offset": ("k_ ~ x + offset(log(t))", {**BOTH, "family": "poisson"}),
    "gamma": ("p_ ~ x + z", {**BOTH, "family": "gamma"}),
    "inverse Gaussian": ("p_ ~ x", {**BOTH, "family": "inverse_gaussian"}),
    "cloglog propensity": ("y_ ~ x", {"propensity": glm("~ s + z", link="cloglog")}),
    "negative binomial model": ("k_ ~ x", {"outcome": glm("~ x + s", family="negative_binomial")}),
    "covariate": ("y ~ x_ + z", {"propensity": "~ s + y", "outcome": "x_ ~ y + s"}),
    "covariate, curved": ("y ~ x_ * z + I(x_^2)", {"outcome": glm("x_ ~ y + s", scale="~ z")}),
    "covariate, gamma": ("y ~ log(u_)", {"outcome": glm("u_ ~ y + s", family="gamma")}),
    "covariate, logistic": ("b ~ x_ + z", {"family": "binomial", "outcome": "x_ ~ b + s"}),
    "factor": ("y ~ g_ + z", {"outcome": "g_ ~ y + s"}),
    "chain": ("y_ ~ x_ + d_", {"outcome": mrci.chain("x_ ~ s", "d_ ~ s + z", "y_ ~ x_ + d_ + s")}),
    "chain, normal": (
        "y_ ~ x_ + a_ + d_",
        {
            "outcome": mrci.chain(
                "d_ ~ s", glm("x_ ~ s", scale="~ z"), "y_ ~ x_ + d_ + s", "a_ ~ y_"
            )
        },
    ),
    "several": ("y_ ~ x_ + z", SEVERAL | AUTO),
    "several, terms": ("y_ ~ log(u_) * z + g_", AUTO),
    "several, auxiliary": (
        "y_ ~ x_",
        {"propensity": "~ a_ + z", "outcome": "~ a_ + x_ + z", **AUTO},
    ),
    "several, response last": ("y_ ~ x_ + z", {**SEVERAL, "order": ["x_", "y_"]}),
    "several, logistic": ("b_ ~ x_ + z", {**SEVERAL, **AUTO, "family": "binomial"}),
    "several, gamma": ("p_ ~ x_ + z", {**SEVERAL, **AUTO, "family": "gamma"}),
    "several, offset": (
        "k_ ~ z + offset(log(u_))",
        {"family": "poisson", "outcome": "~ z + s", **AUTO},
    ),
    "scattered": ("y_ ~ x_ + z + d_", SEVERAL),
    "scattered, covariates": ("y ~ x_ * z + g_", {}),
    "scattered, terms": ("y_ ~ log(u_) * d_ + g_", {}),
    "scattered, auxiliary": ("y_ ~ x", {"propensity": "~ a_ + z", "outcome": "~ a_ + x + z"}),
    "scattered, balance": ("y_ ~ x_", {"balance": "~ a_ + z"}),
    "scattered, logistic": ("b_ ~ x_ + z", {**SEVERAL, "family": "binomial"}),
    "scattered, gamma": ("p_ ~ x_ + z", {**SEVERAL, "family": "gamma"}),
    "scattered, offset": ("k_ ~ d_ + offset(log(u_))", {"family": "poisson"}),
    "nested": ("y_ ~ n_ + z", {}),
    "treatment": ("y_ ~ two", {"treatment": "two ~ z + s"}),
    "treated": ("y_ ~ two * x", {"treatment": "two ~ z + s", "target": "treated"}),
    "treated, tapered": ("y ~ two", {"treatment": "two ~ z", "target": "treated", "taper": 1.2}),
    "three arms": ("b_ ~ factor(arm)", {"treatment": "arm ~ z", "family": "binomial"}),
    "confounder with gaps": ("y_ ~ two", {"treatment": "two ~ z + x_"}),
    "visits": ("y ~ factor(week) * two + z", VISITS),
    "visits, logistic": ("b ~ week + z", {**VISITS, "family": "binomial"}),
    "visits, treatment": ("y ~ week * two", {**VISITS, "treatment": "two ~ z"}),
}
QUANTILES = {
    "median": ("y_ ~ x + z", {**BOTH, "quantile": 0.5}),
    "quantile, scale": ("y_ ~ x", {"quantile": 0.4, "outcome": glm("~ x + s", scale="~ z")}),
    "quantile, gamma law": ("p_ ~ x", {"quantile": 0.5, "outcome": glm("~ x + s", family="gamma")}),
    "quantile, chain": ("y_ ~ x_", {"quantile": 0.5, "outcome": mrci.chain("x_ ~ s", "~ x_ + s")}),
    "quantile, several": ("y_ ~ x_ + z", {**SEVERAL, **AUTO, "quantile": 0.5}),
    "quantile, scattered": ("y_ ~ x_ + z", {**SEVERAL, "quantile": 0.4}),
    "quantile, treatment": ("y_ ~ two", {"treatment": "two ~ z + s", "quantile": 0.5}),
    "quantile, visits": ("y ~ week + z", {**VISITS, "quantile": 0.5}),
}
ESTIMATORS = MEANS | QUANTILES


def data_for(name, seed):
    """The data, and each row's unit."""
    if "visit" in ESTIMATORS[name][1]:
        data = long_table(seed)
        return data, data.id.to_numpy()
    data = table(seed)
    return data, np.arange(len(data))


def fit(name, data, **more):
    formula, arguments = ESTIMATORS[name]
    return mrci.regress(formula, data, progress=False, random_state=1, **arguments, **more)
