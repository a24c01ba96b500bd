"""Bad designs are refused by column and row, and the advice works."""

import numpy as np
import pytest

import mrci
from benchmarks.surveys import DESIGN, FORMULA, survey

DATA = survey(0).assign(N=1000.0)
FIRST = DATA.psu == DATA.psu[0]


def fit(data, function=mrci.regress, formula=FORMULA, **changes):
    return function(formula, data, propensity="~ x + s", **{**DESIGN, "fpc": "N", **changes})


def with_value(column, value, rows=(0, 7)):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin(rows), value)})


@pytest.mark.parametrize("function", [mrci.regress, mrci.conformal])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_value("w", -1), r'weights="w" is negative in 2 rows \(0, 7\)'),
        (with_value("w", np.nan), r'weights="w" is missing in 2 rows \(0, 7\)'),
        (with_value("w", np.inf), r'weights="w" is infinite in 2 rows \(0, 7\)'),
        (DATA.assign(w=0), 'weights="w" is 0 in every row'),
        (DATA.assign(w="heavy"), 'weights="w" must hold numbers'),
        (with_value("psu", np.nan), 'cluster="psu" is missing in 2 rows.*0.*7'),
        (with_value("stratum", np.nan), 'strata="stratum" is missing in 2 rows.*0.*7'),
        (with_value("stratum", 9, [0]), r'strata="stratum" has a single cluster.*"9": 1 row \(0\)'),
        (DATA.assign(N=10), r'fpc="N" is 10 in \d+ rows \(0, 1.*has 15 clusters'),
        (with_value("N", 999), r'fpc="N" varies within a stratum, in 2 rows \(0, 7\)'),
        (DATA.assign(N=1), 'fpc="N" says that the whole population was sampled'),
        (DATA.rename(columns={"w": "W"}), 'weights= uses "w".*"W"'),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_bad_design_is_refused(function, data, message):
    with pytest.raises(mrci.MrciError, match=message):
        fit(data, function)


def test_one_cluster_is_refused():
    with pytest.raises(mrci.MrciError, match='cluster="psu" has one value in all'):
        fit(DATA.assign(psu=1), strata=None)


def test_a_certain_cluster_adds_no_variance():
    data = DATA.assign(y=DATA.s, stratum=DATA.stratum.mask(FIRST, 4), N=DATA.N.mask(FIRST, 1))
    share = data.w[~FIRST].sum() / data.w.sum()
    # With the others' mean in that cluster, the two fits have the same residuals.
    data.loc[FIRST, "y"] = np.average(data.y[~FIRST], weights=data.w[~FIRST])
    whole, rest = (fit(d, formula="y ~ 1", se="linearized") for d in (data, data[~FIRST]))
    np.testing.assert_allclose(whole.bse, share * rest.bse)


def test_a_random_effect_is_pointed_to_cluster():
    with pytest.raises(mrci.MrciError, match='cluster="psu"'):
        mrci.regress("y ~ x + (1|psu)", DATA)


def test_a_dot_leaves_out_the_designs_columns():
    terms = fit(DATA.drop(columns=["within", "z"]), formula="y ~ .").params.index
    assert list(terms) == ["Intercept", "x", "s"]
