"""Small trials: the precision of a likelihood analysis, with the propensities' protection."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mrci
from benchmarks import trials
from mrci.planning import small_selections

LONG = {"subject": "id", "visit": "visit"}
FORMULA = "y ~ 0 + factor(visit) + factor(visit):drug + factor(visit):base + factor(site)"
EFFECT = "factor(visit)[4]:drug"


def trial(n, seed, sites=8):
    """Patients who do badly leave. The effect at the last visit is -1."""
    rng = np.random.default_rng(seed)
    base, drug, site = rng.normal(size=n), np.arange(n) % 2, np.arange(n) // 2 % sites
    noise = rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 4))
    full = base[:, None] - np.outer(drug, np.arange(1, 5) / 4) + noise
    leaves = rng.random((n, 3)) < special.expit(-2.2 + 0.6 * full[:, :3])
    y = np.where(np.pad(leaves.cumsum(axis=1), ((0, 0), (1, 0))) > 0, np.nan, full)
    rows = pd.DataFrame({"id": np.arange(n), "base": base, "drug": drug, "site": site})
    rows = rows.loc[rows.index.repeat(4)].reset_index(drop=True)
    return rows.assign(visit=np.tile([1, 2, 3, 4], n), y=y.ravel(), full=full.ravel())


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_they_stay_nearer_the_full_datas_effect_than_exact_balance_does(monkeypatch):
    def errors():
        fits = [mrci.regress(FORMULA, data, se=None, **LONG) for data in samples]
        return np.array([fit.params[EFFECT] for fit in fits]) - truths

    samples = [trial(80, seed) for seed in range(15)]
    whole = FORMULA.replace("y ~", "full ~")
    truths = [mrci.regress(whole, data, se=None, **LONG).params[EFFECT] for data in samples]
    eased = errors()
    monkeypatch.setattr(small_selections, "_ease", lambda *arguments: 0.0)
    assert np.mean(eased**2) < np.mean(errors() ** 2)
    assert abs(eased.mean()) < 0.1


def test_the_standard_error_is_the_jackknifes():
    data = trial(60, 1, sites=4)
    fit = mrci.regress(FORMULA, data, **LONG)
    assert not fit.warnings
    assert "small selections" in set(fit.rules.rule)
    without = [
        mrci.regress(FORMULA, data[data.id != k], se=None, **LONG).params[EFFECT] for k in range(60)
    ]
    assert fit.bse[EFFECT] == pytest.approx(np.sqrt(59 * np.var(without)), rel=0.15)


def test_one_lost_subject_does_not_change_the_allowance_for_leverage():
    data = trial(40, 2, sites=4).assign(y=lambda rows: rows.full)
    whole = mrci.regress(FORMULA, data, **LONG)
    first = "factor(visit)[2]:drug"
    nearly = mrci.regress(FORMULA, data.assign(y=data.y.mask(data.index == 3)), **LONG)
    assert nearly.bse[first] == pytest.approx(whole.bse[first], rel=0.01)


def test_a_term_that_only_the_propensity_has_is_not_shrunk_away(monkeypatch):
    def imbalance():
        """In `s` at the last visit. No outcome model has it, so what is left is bias."""
        found = []
        for data in samples:
            fit = mrci.regress(trials.FORMULA, data, se=None, **LONG, **trials.MODELS["propensity"])
            last = data.assign(w=fit.weights).query("visit == 8").dropna()
            found.append(np.average(last.s, weights=last.w) - data.s.mean())
        return abs(np.mean(found))

    samples = [trials.Trial(visits=8, staying=2.8).generate(600, seed) for seed in range(4)]
    ours = imbalance()
    monkeypatch.setattr(small_selections, "_prior", lambda *arguments: 11.0)
    assert ours < 0.03 < imbalance()


def test_many_sites_do_not_make_the_weights_noisy():
    """Nobody leaves by site, so weights that follow it only lose precision."""

    def effective_size(formula):
        weights = mrci.regress(formula, data, se=None, **LONG).weights[data.visit == 4]
        return weights.sum() ** 2 / (weights**2).sum()

    data = trial(400, 3, sites=40)
    assert effective_size(FORMULA) > effective_size(FORMULA.removesuffix(" + factor(site)"))


def test_a_site_without_events_is_a_note_and_an_arm_without_any_a_warning():
    data = trial(200, 4, sites=20)
    data["y"] = (1.0 * (data.y > 0)).where(data.y.notna())
    data["y"] = data.y.mask(data.y.notna() & (data.site == 7), 0)
    fit = mrci.regress(FORMULA, data, family="binomial", **LONG)
    assert not fit.warnings
    assert 'whole levels of "site"' in " ".join(str(fit.summary()).split())
    assert np.isnan(fit.params["factor(site)[T.7]"])
    others = mrci.regress(FORMULA, data[data.site != 7], family="binomial", **LONG)
    assert abs(fit.params[EFFECT] - others.params[EFFECT]) < fit.bse[EFFECT] / 4
    data["y"] = data.y.mask(data.y.notna() & (data.visit == 4) & (data.drug == 1), 0)
    with pytest.warns(mrci.MrciWarning, match="separates the data"):
        mrci.regress(FORMULA, data, family="binomial", **LONG)
