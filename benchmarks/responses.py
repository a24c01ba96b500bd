"""Ordered, nominal and overdispersed responses: bias and coverage, a test's size, and speed.

python -m benchmarks.responses JOB [replicates] [designs' numbers]

The jobs are robustness, means, dispersion, odds and speed.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import mrci
from benchmarks.simulation import least_seconds

NEITHER = {"propensity": [], "outcome": []}


def drawn(rng, chances):
    return (rng.random(chances.shape[1]) > chances.cumsum(axis=0)[:-1]).sum(axis=0) + 1.0


def ordinal(rng, x, s):
    return np.digitize(0.7 * x + s + rng.logistic(size=len(x)), [-1.5, 0, 1.5]) + 1.0


def nominal(rng, x, s):
    """Level 2 is likeliest where x is high, so the odds are far from proportional."""
    return drawn(rng, special.softmax([0 * x, 0.9 * x + 0.5 * s, 0.2 * x + s], axis=0))


def counts(rng, x, s):
    return rng.negative_binomial(2, 2 / (2 + np.exp(0.7 + 0.3 * x + 0.4 * s))) * 1.0


def lose(rng, values, logit):
    return values.mask(rng.random(len(values)) < special.expit(logit))


def response_gaps(law, outcome="~ x + s"):
    """The gaps follow s, which the formula lacks."""

    def make(rng, n):
        x, s = rng.normal(size=(2, n))
        whole = pd.DataFrame({"x": x, "s": s, "y": law(rng, x, s)})
        return whole, whole.assign(y=lose(rng, whole.y, -0.8 + 0.8 * s + 0.4 * x))

    calls = {
        "propensity": {"propensity": "~ x + s", "outcome": "~ I(x^2)"},
        "outcome": {"propensity": "~ I(x^2)", "outcome": outcome},
    }
    return make, "y ~ x", {}, calls


def two_gaps(law, order):
    """y's gaps follow s, and then x's follow s and y. Without an order both kinds are scattered."""

    def make(rng, n):
        s, e = rng.normal(size=(2, n))
        whole = pd.DataFrame({"x": (x := 0.5 * s + e), "s": s, "y": law(rng, x, s)})
        y = lose(rng, whole.y, -1.5 + 0.8 * s)
        seen = np.log1p(y) if law is counts else (y > 1) * 1.0 + (y > 2)
        return whole, whole.assign(y=y, x=lose(rng, whole.x, -2 + 0.7 * seen.where(y.notna(), 0)))

    term = "log1p(y)" if law is counts else "factor(y)"
    calls = {
        "propensity": {"propensity": f"~ s + {term}", "outcome": []},
        "outcome": {"propensity": [], "outcome": f"~ x + s + {term}"},
    }
    return make, "y ~ x", {}, {k: {**call, "order": order} for k, call in calls.items()}


def visits(law):
    """Each response follows the last one, and so does dropping out."""

    def make(rng, n):
        x, ys, seen, stays = rng.integers(2, size=n) * 1.0, [], [], np.ones(n, dtype=bool)
        last = np.zeros(n)
        for _ in range(3):
            ys.append(y := law(rng, x, last))
            seen.append(np.where(stays, y, np.nan))
            last = 1.2 * np.log1p(y) - 1.2 if law is counts else y - 2
            scale = 0.15 * y if law is counts else 0.7 * (y - 2)
            stays = stays & (rng.random(n) > special.expit(-1.6 + scale))
        rows = {"id": np.tile(np.arange(n), 3), "week": np.repeat([0, 1, 2], n), "x": np.tile(x, 3)}
        whole = pd.DataFrame({**rows, "y": np.concatenate(ys)})
        return whole, whole.assign(y=np.concatenate(seen))

    calls = {
        "propensity": {"propensity": "~ x", "outcome": []},
        "outcome": {"propensity": [], "outcome": "~ x"},
    }
    return make, "y ~ x + week", {"subject": "id", "visit": "week"}, calls


AS_NOMINAL = mrci.glm("~ x + s", family="multinomial")
DESIGNS = {
    "ordinal": ("ordinal", *response_gaps(ordinal)),
    "ordinal, odds not proportional": ("ordinal", *response_gaps(nominal, AS_NOMINAL)),
    "multinomial": ("multinomial", *response_gaps(nominal)),
    "negative binomial": ("negative_binomial", *response_gaps(counts)),
}
for family, law in {
    "ordinal": ordinal,
    "multinomial": nominal,
    "negative_binomial": counts,
}.items():
    name = family.replace("_", " ")
    DESIGNS[f"{name}, visits"] = (family, *visits(law))
    DESIGNS[f"{name}, two columns in order"] = (family, *two_gaps(law, ["y", "x"]))
    DESIGNS[f"{name}, scattered"] = (family, *two_gaps(law, None))


def bias_and_coverage(read, truth_rows, replicates, numbers, n=1000):
    """A line for each design: the worst bias in standard deviations with each kind of model, their
    lowest and highest coverage, and the complete cases' worst bias and lowest coverage.

    `read` takes a fit to a frame of estimates and limits.
    """
    for number, (name, (family, make, formula, layout, calls)) in enumerate(DESIGNS.items()):
        if numbers and number not in numbers:
            continue
        rng, common = np.random.default_rng(number), {"family": family, "progress": False}
        whole = mrci.regress(formula, make(rng, truth_rows)[0], se=None, **common)
        truth, found = read(whole).estimate.to_numpy(), []
        for _ in range(replicates):
            data = make(rng, n)[1]
            fits = (
                mrci.regress(formula, data, **common, **layout, **call)
                for call in (calls["propensity"], calls["outcome"], NEITHER)
            )
            found.append([read(fit)[["estimate", "conf_low", "conf_high"]] for fit in fits])
        estimates, low, high = np.moveaxis(np.array(found), -1, 0)
        bias = np.abs((estimates.mean(axis=0) - truth) / estimates.std(axis=0)).max(axis=1)
        covers = ((low < truth) & (truth < high)).mean(axis=0)
        ours = f"{bias[0]:.2f} | {bias[1]:.2f} | {covers[:2].min():.3f} | {covers[:2].max():.3f}"
        print(f"| {name} | {ours} | {bias[2]:.2f} | {covers[2].min():.3f} |", flush=True)


def robustness(replicates=500, *numbers):
    """Of the parameters."""
    bias_and_coverage(lambda fit: fit.tidy(), 10**6, replicates, numbers)


def means(replicates=200, *numbers):
    """Of `means()`: the population's shares, or its mean count."""
    bias_and_coverage(lambda fit: fit.means().frame, 300_000, replicates, numbers)


def dispersion(replicates=400):
    """Alpha's bias in standard deviations, with its chance error, in the first design of counts.

    The errors are regressed on means of scores at the truth. Those have an expectation of 0, so
    the intercept is the bias with most of the noise taken out.
    """
    family, make, formula, _, calls = DESIGNS["negative binomial"]
    common = {"family": family, "se": None, "progress": False}
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)

    def log_chance(y, eta, alpha):
        return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta)))

    def score(y, x, alpha):
        """By differences, in the intercept, the slope and alpha. The truth's mean is known."""
        eta, steps = 0.7 + 0.4**2 / 2 + 0.3 * x, 1e-5 * np.eye(2)
        a, b = (
            (log_chance(y, eta + i, alpha + j) - log_chance(y, eta - i, alpha - j)) / 2e-5
            for i, j in steps
        )
        return np.array([a, a * x, b])

    y, x = np.arange(300)[:, None], nodes
    law = (
        np.exp(log_chance(y[..., None], 0.7 + 0.3 * x[:, None] + 0.4 * nodes, 0.5))
        @ masses
        * masses
    )
    truth = optimize.brentq(lambda alpha: np.sum(law * score(y, x, alpha)[2]), 0.5, 1)
    print(f"The true alpha is {truth:.4f}.")
    for n in (1000, 4000):
        rng, errors, controls = np.random.default_rng(n), [], []
        for _ in range(replicates):
            whole, data = make(rng, n)
            weights = data.y.notna() / special.expit(0.8 - 0.8 * data.s - 0.4 * data.x)
            fits = [
                mrci.regress(formula, whole, **common),
                mrci.regress(formula, data.assign(w=weights).dropna(), weights="w", **common),
                *(mrci.regress(formula, data, **common, **call) for call in calls.values()),
            ]
            errors.append([fit.params.alpha - truth for fit in fits])
            x, s, excess = whole.x.to_numpy(), whole.s.to_numpy(), weights.to_numpy() - 1
            own = score(whole.y.to_numpy(), x, truth)
            known = np.array([s**0, s, s * x, s * s, s * s * x, s**3])
            controls.append(np.r_[n, own.sum(axis=1), own @ excess, known @ excess] / n)
        errors, controls = np.array(errors), np.array(controls)
        coef, spread = np.linalg.lstsq(controls, errors, rcond=None)[0], errors.std(axis=0)
        chance = np.max((errors - controls @ coef).std(axis=0) / spread) / np.sqrt(replicates)
        figures = " | ".join(f"{each:.3f}" for each in (*coef[0] / spread, chance))
        print(f"| {n:,} | {figures} |", flush=True)


def odds(replicates=500, n=1000):
    """How often the test of proportional odds rejects at 5%, with gaps that follow s and x."""
    for name, law in {"proportional": ordinal, "not proportional": nominal}.items():
        rng, (make, *_), rejected = np.random.default_rng(1), response_gaps(law), 0
        for _ in range(replicates):
            fit = mrci.regress("y ~ x + s", make(rng, n)[1], family="ordinal", progress=False)
            rejected += fit.proportional_odds().pvalue < 0.05
        print(f"| {name} | {rejected / replicates:.3f} |")


def speed(repeats=3, n=100_000):
    """Process seconds, the best of some repeats, for five levels and five covariates."""
    from statsmodels.discrete.discrete_model import MNLogit, NegativeBinomial
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    eta, ones = x.to_numpy() @ [0.5, -0.3, 0.2, 0, 0.4], x.assign(one=1.0)
    level = np.digitize(eta + rng.logistic(size=n), stats.logistic.ppf([0.2, 0.4, 0.6, 0.8]))
    count = rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta)))
    peers = {
        "ordinal": (
            level,
            lambda: OrderedModel(level, x, distr="logit").fit(method="bfgs", disp=0),
        ),
        "multinomial": (level, lambda: MNLogit(level, ones).fit(disp=0)),
        "negative_binomial": (count, lambda: NegativeBinomial(count, ones).fit(disp=0)),
    }

    def seconds(job):
        return f"{least_seconds(job, repeats):.2f}"

    def ours(data, family):
        formula = "y ~ a + b + c + d + e"
        return seconds(lambda: mrci.regress(formula, data, family=family, progress=False).tidy())

    for family, (y, peer) in peers.items():
        whole = x.assign(y=y * 1.0)
        gappy = whole.assign(y=lose(rng, whole.y, -1 + 0.5 * x.a))
        theirs = seconds(lambda peer=peer: peer().bse)
        print(f"| {family} | {theirs} | {ours(whole, family)} | {ours(gappy, family)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mrci.MrciWarning)
    job = {f.__name__: f for f in (robustness, means, dispersion, odds, speed)}[sys.argv[1]]
    job(*map(int, sys.argv[2:]))
