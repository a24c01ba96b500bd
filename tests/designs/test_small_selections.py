"""Small trials: the precision of a likelihood analysis, with the propensities' protection."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mrci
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
        fits = [mrci.regress(FORMULA, data, se=None, **LONG) for data in trials]
        return np.array([fit.params[EFFECT] for fit in fits]) - truths

    trials = [trial(80, seed) for seed in range(15)]
    whole = FORMULA.replace("y ~", "full ~")
    truths = [mrci.regress(whole, data, se=None, **LONG).params[EFFECT] for data in trials]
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
