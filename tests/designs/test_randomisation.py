"""A randomised trial is warned of columns that the treatment has moved, and of no others."""

import numpy as np
import pandas as pd
import pytest

import mrci


def trial(seed=0, n=600, site_size=1, share=0.5):
    rng, site = np.random.default_rng(seed), np.arange(n) // site_size
    a, base = (rng.random(n) < share)[site] * 1, rng.normal(size=n)[site] + rng.normal(size=n)
    later = 2 * a + rng.normal(size=n)
    rare = np.where(rng.random(n) < 0.03, "yes", "no")
    y = base + later + rng.normal(size=n)
    return pd.DataFrame({"a": a, "base": base, "later": later, "rare": rare, "site": site, "y": y})


@pytest.mark.parametrize(
    ("formula", "models"),
    [
        ("y ~ a", {"outcome": "~ base + later"}),
        ("y ~ a", {"balance": "~ later"}),
        ("y ~ a + later", {}),
    ],
)
def test_a_later_column_is_named(formula, models):
    with pytest.warns(mrci.MrciWarning) as caught:
        fit = mrci.regress(formula, trial(), treatment="a ~ 1", **models)
    assert any('differ in "later" by' in str(each.message) for each in caught)
    assert fit.params["a"] < 1


def test_the_advice_restores_the_effect():
    data = trial()
    data["y"] = data.y.mask(
        np.random.default_rng(1).random(len(data)) < 0.1 + 0.2 * (data.later > 1)
    )
    fit = mrci.regress("y ~ a", data, treatment="a ~ 1", outcome="~ base", propensity="~ later")
    assert abs(fit.params["a"] - 2) < 2 * fit.bse["a"]


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize(
    ("design", "options"),
    [({}, {}), ({"share": 0.9}, {}), ({"site_size": 30}, {"cluster": "site"})],
)
def test_baseline_columns_pass(design, options):
    for seed in range(15):
        fit = mrci.regress(
            "y ~ a", trial(seed, **design), treatment="a ~ 1", outcome="~ base + rare", **options
        )
        assert not any("The arms of" in text for text in fit._notices.warnings)


def test_the_count_at_20_weeks_in_actg_175_is_named(actg):
    with pytest.warns(mrci.DataWarning, match='differ in "cd420" by'):
        mrci.regress(
            "cd496 ~ treat", actg[actg.arms < 2], treatment="treat ~ 1", outcome="~ cd40 + cd420"
        )
