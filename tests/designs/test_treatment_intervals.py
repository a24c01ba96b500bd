"""Intervals for the response under an arm that a row may not have got."""

import numpy as np
import pytest

import mrci
from benchmarks.surveys import trial
from benchmarks.treatment import FORMULA, METHODS, STUDIES, Study, covered

DATA, TEST = Study().generate(1500, 0), Study().generate(4000, 1)


def conformal(data=DATA, **options):
    return mrci.conformal("y ~ a + z", data, treatment="a ~ x + s", random_state=0, **options)


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("name", ["Two arms, the treated", "Three arms"])
def test_each_arms_interval_covers_and_the_unadjusted_one_does_not(name):
    study = STUDIES[name]
    data = study.generate(40_000, 0)
    for right in METHODS:
        options = {"random_state": 0, "progress": False, "se": None, **study.options(right)}
        shares = np.array(covered(study, mrci.conformal(f"{FORMULA} + z", data, **options)))
        assert ((shares > 0.885) & (shares < 0.915)).all() == (right != "unadjusted")


def test_a_new_row_names_its_arm():
    fit = conformal()
    with pytest.warns(mrci.DataWarning, match='no answer for 1 row with a gap in "a"'):
        limits = fit.predict({"a": [0, 1, np.nan], "z": 0})
    np.testing.assert_allclose((limits.upper - limits.lower) / 2, [*fit.q_mr, np.nan])
    with pytest.raises(mrci.MrciError, match="not among the arms"):
        fit.predict({"a": 2, "z": 0})
    with pytest.raises(mrci.MrciError, match="needs each row's arm"):
        fit.predict({"z": 0})


def test_groups_cannot_be_the_arms():
    with pytest.raises(mrci.MrciError, match='by="a" is the treatment'):
        conformal(by="a")


def test_a_split_shares_out_each_arms_clusters():
    data = trial(12, 4, 0)
    options = {"treatment": "arm ~ 1", "propensity": "~ s", "cluster": "site"}
    for seed in range(10):
        mask = mrci.conformal("y ~ arm", data, random_state=seed, **options).calibration_mask
        assert data[mask].groupby("arm").site.nunique().tolist() == [4, 2]


@pytest.mark.parametrize("target", ["all", "treated"])
def test_test_data_estimates_the_counterfactual_coverage(target):
    fit = conformal(target=target)
    found = fit.evaluate(TEST)
    assert (
        (found.coverage - covered(Study(target=target), fit)).abs() < 3 * found.coverage_se
    ).all()


def test_test_data_without_the_treated_cannot_stand_for_them():
    with pytest.warns(mrci.DataWarning, match="No test row is treated"):
        found = conformal(target="treated").evaluate(TEST[TEST.a == 0])
    assert found.coverage[0] == pytest.approx(found.coverage_complete[0])


def test_test_data_needs_the_confounders():
    with pytest.raises(mrci.MrciError, match='needs "x" and "s" to adjust for rows in other arms'):
        conformal().evaluate(TEST[["y", "a", "z"]])
