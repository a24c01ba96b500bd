"""With one kind of model right, dropout leaves no bias where complete cases have much."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mrci
from benchmarks.trials import FORMULA, LONG, MODELS, Trial

NO_MODELS = {"propensity": [], "outcome": []}
RIGHT, WRONG = "~ drug + base + s + x", "~ drug"


def study(n, seed, family="gaussian", skips=False, gaps=()):
    """The data as seen and in full. Leaving follows `s`, and the last `y` and changing `x` seen."""
    rng = np.random.default_rng(seed)
    drug, s = rng.integers(2, size=n), rng.normal(size=n)
    base = 0.5 * s + rng.normal(size=n)
    has_base = rng.random(n) < (expit(1.5 + s) if "base" in gaps else 1)
    (last, x, last_seen, x_seen), stays = np.zeros((4, n)), np.ones(n, dtype=bool)
    seen, full = [], []
    for visit in (1, 2, 3):
        pull = 0.4 * last_seen + 0.6 * s + 0.3 * x_seen
        stays = stays & (rng.random(n) < expit(1.7 - pull))
        attends = stays & (rng.random(n) < (expit(1.5 - pull) if skips and visit == 2 else 1))
        x = 0.6 * x + 0.2 * last + rng.normal(size=n)
        mean = 0.4 * last - 0.3 * drug + 0.3 * base + 0.6 * s + 0.3 * x
        if family == "binomial":
            y = (rng.random(n) < expit(mean)) * 1.0
            last = 3 * y - 1.5
        else:
            last = y = mean + rng.normal(size=n)
        has_x = attends & (rng.random(n) < (expit(2 - 0.4 * last) if "x" in gaps else 1))
        last_seen, x_seen = np.where(attends, last, last_seen), np.where(has_x, x, x_seen)
        rows = pd.DataFrame({"id": range(n), "drug": drug, "s": s, "base": base, "x": x, "y": y})
        full.append(rows := rows.assign(visit=visit))
        hidden = {"y": attends, "x": has_x, "base": has_base}
        seen.append(rows.assign(**{c: rows[c].where(has) for c, has in hidden.items()}))
    return pd.concat(seen, ignore_index=True), pd.concat(full, ignore_index=True)


@pytest.mark.parametrize(
    "design, extra, options",
    [
        pytest.param({}, "", {}, id="a changing auxiliary"),
        pytest.param({"skips": True}, "", {}, id="intermittent gaps"),
        pytest.param({"gaps": ["x"]}, " + x", {}, id="a changing covariate with gaps"),
        pytest.param({"gaps": ["base"]}, "", {}, id="gaps at baseline"),
        pytest.param({"family": "binomial"}, " + x", {"family": "binomial"}, id="binary"),
        pytest.param({}, "", {"quantile": 0.25}, id="a quantile"),
    ],
)
def test_either_kind_of_model_is_enough(design, extra, options):
    (seen, full), formula, options = study(10_000, 0, **design), FORMULA + extra, options | LONG
    whole = mrci.regress(formula, full, se=None, **options).params

    def largest_z(**models):
        fit = mrci.regress(formula, seen, **models, **options)
        return ((fit.params - whole) / fit.bse).abs().max()

    assert largest_z(propensity=RIGHT, outcome=WRONG) < 2.5
    assert largest_z(propensity=WRONG, outcome=RIGHT) < 2.5
    assert largest_z(**NO_MODELS) > 4


def test_intervals_cover_at_each_visit_had_nobody_left():
    seen, new = study(20_000, 0, skips=True)[0], study(20_000, 1)[1]

    def coverage(**models):
        fit = mrci.conformal(FORMULA, seen, se=None, random_state=0, **models, **LONG)
        bounds = fit.predict(new)
        return new.y.between(bounds.lower, bounds.upper).groupby(new.visit).mean()

    # About three standard errors of one such coverage.
    np.testing.assert_allclose(coverage(propensity=RIGHT, outcome=WRONG), 0.9, atol=0.015)
    np.testing.assert_allclose(coverage(propensity=WRONG, outcome=RIGHT), 0.9, atol=0.015)
    assert coverage(**NO_MODELS)[3] < 0.88


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_twenty_visits_on_200_subjects_have_errors_like_those_of_the_complete_cases(family):
    trial = Trial(family, visits=20, staying=3.7, skipping=0.1)
    data = trial.generate(200, 0)
    fit = mrci.regress(FORMULA, data, family=family, **LONG, **MODELS["both"])
    assert not fit.warnings
    ratios = fit.bse[trial.last_terms] / trial.complete_cases(data).bse
    assert ratios.between(0.8, 1.5).all()
    assert "small selections" in set(fit.rules.rule)


def test_twenty_binary_visits_with_a_changing_covariate_keep_their_precision():
    data = Trial("binomial", visits=20, staying=3.7).generate(200, 0)
    data["x"] = np.where(data.y.isna(), np.nan, np.random.default_rng(0).normal(size=len(data)))
    fit, naive = (
        mrci.regress(FORMULA + " + x", data, family="binomial", **models, **LONG)
        for models in ({}, NO_MODELS)
    )
    assert (fit.bse / naive.bse).max() < 1.5


def test_cutting_the_moments_of_many_visits_keeps_an_outcome_model_enough():
    trial = Trial(visits=10, staying=3)
    data = trial.generate(4000, 0)
    whole = mrci.regress(FORMULA, data.assign(y=data.full), se=None, **LONG).params
    fit = mrci.regress(FORMULA, data, propensity=[], outcome="~ drug + base + s", **LONG)
    assert ((fit.params - whole) / fit.bse).abs().max() < 2.5
    naive = mrci.regress(FORMULA, data, **NO_MODELS, **LONG)
    assert ((naive.params - whole) / naive.bse).abs().max() > 6


def test_a_history_that_few_subjects_support_is_shortened_and_says_so():
    data = Trial(visits=10, staying=3.5).generate(40, 0)
    fit = mrci.regress("y ~ visit + drug", data, **LONG)
    terms, seen = fit.outcome_models, data.groupby("visit").y.count()
    key = max(terms, key=lambda key: int(key.split()[-1]))
    visit = int(key.split()[-1])
    expected = [f"`y[{k}]`" for k in range(visit - seen[visit] // 5, visit)]
    assert list(terms[key].params.index) == ["Intercept", "drug", *expected]
    assert "get only the latest responses" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("family, history", [("poisson", "log1p"), ("gamma", "log")])
def test_skewed_responses_lose_no_precision_to_their_history(family, history):
    """With each subject's own rate, earlier responses as they stand would predict absurd ones."""
    errors = []
    for seed in range(8):
        rng, data = (
            np.random.default_rng(seed),
            Trial(selective=False, skipping=0.1).generate(300, seed),
        )
        mean = np.exp(1.3 + 0.5 * data.base + 0.7 * data.s - 0.3 * data.drug)
        full = pd.Series(rng.poisson(mean) if family == "poisson" else rng.gamma(5, mean / 5))
        formula, seen = "y ~ visit + drug + base", data.assign(y=full.where(data.y.notna()))
        calls = [(data.assign(y=full), {}), (seen, NO_MODELS), (seen, {})]
        whole, naive, fit = (
            mrci.regress(formula, rows, family=family, se=None, **models, **LONG)
            for rows, models in calls
        )
        errors.append([fit.params - whole.params, naive.params - whole.params])
    own, complete_cases = np.square(errors).sum(axis=(0, 2))
    assert own < complete_cases
    assert f"{history}(`y[3]`)" in fit.outcome_models["outcome 1: visit 4"].params


def test_the_influence_passes_through_a_filled_count_beside_gaps_at_baseline():
    data = study(1000, 0, skips=True, gaps=["base"])[0]
    data["y"] = np.floor(np.exp(1 + data.y / 3))
    seen = data.pivot(index="id", columns="visit", values="y").notna()
    returner = seen.index[~seen[2] & seen[3] & data.base.notna()[:1000]][0]
    fit, nudged = (
        mrci.regress(
            "y ~ visit + base",
            data.assign(w=1 + step * (data.id == returner)),
            family="poisson",
            weights="w",
            **LONG,
        )
        for step in (0, 1e-5)
    )
    slope = (nudged.params - fit.params) / 1e-5
    np.testing.assert_allclose(fit.influence.loc[returner], slope, rtol=1e-3, atol=1e-6)


def test_with_few_lost_the_estimate_stays_near_that_of_the_full_data():
    data = Trial(visits=8).generate(300, 0)
    whole = mrci.regress("full ~ visit + drug", data, **LONG)
    for lost in (1, 3, 9, 10, 11, 22):
        data["y"] = data.full.mask((data.visit == 8) & (data.id < lost))
        fit = mrci.regress("y ~ visit + drug", data, **LONG)
        assert not fit.warnings
        assert ((fit.params - whole.params).abs() < 0.25 * whole.bse).all()
