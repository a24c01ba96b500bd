"""Bad long data gets an error that names the column and an example, and its advice works."""

import numpy as np
import pandas as pd
import pytest

import mrci
from benchmarks.trials import FORMULA, LONG, Trial

DATA = Trial().generate(100, 0)
NAMES = {1: "Start", 2: "Early", 3: "Mid", 4: "End"}
DAYS = 30 * DATA.visit + DATA.id % 7


@pytest.mark.parametrize("function", [mrci.regress, mrci.conformal])
@pytest.mark.parametrize(
    "data, arguments, message",
    [
        (pd.concat([DATA, DATA.iloc[[107]]]), LONG, '"id" 7 has 2 rows where "visit" is 2'),
        (DATA.assign(id=DATA.id.mask(DATA.index == 5)), LONG, 'subject="id" is missing .* "5"'),
        (DATA.assign(visit=DATA.visit.mask(DATA.index == 5)), LONG, '"visit" is missing .* "5"'),
        (DATA.assign(visit=DATA.visit.map(NAMES)), LONG, '"visit" .* order is unknown: "Early"'),
        (DATA.assign(day=DAYS), LONG | {"visit": "day"}, '"day" has 28 .* such as "30".* date'),
        (DATA, {"subject": "id"}, "go together, but subject='id' and visit=None"),
        (DATA, {"visit": "visit"}, "go together, but subject=None and visit='visit'"),
        (DATA, {"subject": "visit", "visit": "id"}, 'swapped, pass subject="id", visit="visit"'),
        (DATA.assign(y=DATA.y.mask(DATA.visit == 3)), LONG, '"y" is never observed at visit 3'),
        (DATA.assign(**{"y[1]": DATA.s}), LONG | {"outcome": "~ `y[1]`"}, r'"y\[1\]" .* Rename'),
    ],
)
def test_bad_input(function, data, arguments, message):
    with pytest.raises(mrci.MrciError, match=message):
        function(FORMULA, data, **arguments)


def test_labels_put_in_order_give_the_fit_of_their_numbers():
    named = DATA.assign(when=pd.Categorical(DATA.visit.map(NAMES), NAMES.values(), ordered=True))
    fit = mrci.regress(FORMULA, named, subject="id", visit="when")
    np.testing.assert_allclose(fit.params, mrci.regress(FORMULA, DATA, **LONG).params)


def test_days_cut_into_windows_give_the_fit_of_the_planned_visits():
    windows = DATA.assign(window=pd.cut(DAYS, [15, 45, 75, 105, 135]))
    fit = mrci.regress(FORMULA, windows, subject="id", visit="window")
    np.testing.assert_allclose(fit.params, mrci.regress(FORMULA, DATA, **LONG).params)


def test_the_advice_on_baseline_rows_keeps_the_subjects_who_never_came_back():
    gaps = DATA.assign(y=DATA.y.mask(DATA.base > 1))
    baseline = gaps[gaps.visit == 1].assign(visit=0, y=np.nan)
    data = pd.concat([baseline, gaps.dropna()])
    with pytest.raises(mrci.MrciError, match="no other row must stay in the data: relabel"):
        mrci.regress(FORMULA, data, **LONG)
    alone = ~data.id.duplicated(keep=False)
    data = pd.concat([data[data.visit > 0], data[alone].assign(visit=1)])
    with pytest.warns(mrci.OverlapWarning, match='"base" is above'):
        fit, expected = (mrci.regress(FORMULA, each, **LONG) for each in (data, gaps))
    np.testing.assert_allclose(fit.params, expected.params)


def test_a_covariate_with_no_value_at_a_visit_may_serve_the_working_models():
    data = DATA.assign(previous=DATA.groupby("id").y.shift())
    with pytest.raises(
        mrci.MrciError, match=r'"previous" is never observed at visit 1.* may still'
    ):
        mrci.regress("y ~ drug + previous", data, **LONG)
    assert mrci.regress("y ~ drug", data, outcome="~ previous", **LONG).bse.notna().all()
