"""Long data with dropout: real trials, other forms of the same data, and independent fits."""

import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import mrci
from benchmarks import trials
from benchmarks.trials import FORMULA, LONG, MODELS, Trial
from tests.test_docs import ROOT, blocks


@pytest.fixture(scope="module")
def antidepressant():
    if not os.environ.get("MRCI_ANTIDEPRESSANT"):
        pytest.skip("set MRCI_ANTIDEPRESSANT to the path of antidepressant.csv")
    return trials.antidepressant(os.environ["MRCI_ANTIDEPRESSANT"])


@pytest.fixture(scope="module")
def blues():
    return trials.beat_the_blues()


@pytest.fixture
def data():
    return Trial(skipping=0.1).generate(400, 0)


def words(result):
    return " ".join(str(result.summary()).split())


def test_the_antidepressant_trial_has_the_reference_effect_and_the_jackknifes_error(antidepressant):
    fit = mrci.regress(FORMULA, antidepressant, **LONG)
    term = "factor(visit)[7]:drug"
    assert fit.params[term] == pytest.approx(-2.802, abs=0.02)  # By R's mmrm.
    assert fit.bse[term] == pytest.approx(1.10, rel=0.05)  # The jackknife's, by a prototype.
    assert not fit.warnings


def test_beat_the_blues_has_the_jackknifes_errors(blues):
    effects = [f"factor(visit)[{month}]:drug" for month in (2, 4, 6, 8)]
    fit, jackknife = mrci.regress(FORMULA, blues, **LONG), trials.jackknife(blues)
    np.testing.assert_allclose(fit.bse[effects], jackknife[effects], rtol=0.05)
    plain = mrci.regress(FORMULA, blues, **LONG, se="linearized")
    assert (plain.bse[effects] < fit.bse[effects]).all()


def test_subjects_with_no_visit_after_baseline_are_at_risk_at_the_first(blues):
    summary = words(mrci.regress(FORMULA, blues, **LONG))
    for line in ("visit 2 100 97", "visit 4 97 73", "visit 6 73 58", "visit 8 58 52"):
        assert line in summary


@pytest.mark.parametrize(
    "name, family", [("gaussian", sm.families.Gaussian()), ("binomial", sm.families.Binomial())]
)
def test_with_no_dropout_it_is_gee_with_independence(name, family):
    data, formula = Trial(name).generate(60, 0), "full ~ visit * drug + base"
    gee = smf.gee(formula, "id", data, family=family).fit()
    fit = mrci.regress(formula, data, family=name, se="linearized", **LONG)
    terms = gee.params.index
    np.testing.assert_allclose(fit.params[terms], gee.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse[terms], gee.bse * np.sqrt(60 / 59), rtol=1e-5)


def test_with_right_models_it_comes_close_to_mmrm():
    trial = Trial()
    data = trial.generate(3000, 0)
    fit = mrci.regress(FORMULA, data, **LONG, **MODELS["both"])
    gap = fit.params[trial.last_terms] - trial.likelihood(data, ["drug", "base", "s"])
    assert (gap.abs() < 0.75 * fit.bse[trial.last_terms]).all()


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_row_order_absent_rows_and_the_form_of_labels_change_nothing(seed):
    data = Trial(skipping=0.1).generate(200, seed)
    other = data.dropna().sample(frac=1, random_state=seed)
    other = other.assign(
        who="p" + other.id.astype(str), week="Week " + (4 * other.visit).astype(str)
    )
    one = mrci.regress(FORMULA, data, **LONG)
    two = mrci.regress(FORMULA, other, subject="who", visit="week")
    np.testing.assert_allclose(two.params, one.params, atol=1e-7)
    np.testing.assert_allclose(two.bse, one.bse, rtol=1e-5)


def test_wide_data_agree_closely_with_long():
    trial = Trial()
    data = trial.generate(1000, 0)
    wide = data.pivot(index=["id", "drug", "base", "s"], columns="visit", values="y")
    wide, models = wide.add_prefix("y").reset_index(), "~ drug + base + s + y1 + y2 + y3"
    by_column = mrci.regress("y4 ~ drug + base", wide, propensity=models, outcome=models)
    by_visit = mrci.regress(FORMULA, data, **LONG, **MODELS["both"])
    params, errors = (each[trial.last_terms].to_numpy() for each in (by_visit.params, by_visit.bse))
    assert (np.abs(by_column.params - params) < 0.2 * errors).all()
    np.testing.assert_allclose(by_column.bse, errors, rtol=0.05)
    assert abs(trial.complete_cases(data).params[0] - params[0]) > 3 * errors[0]


@pytest.mark.usefixtures("as_if_large")
def test_a_visits_models_have_the_earlier_responses_and_are_statsmodels_fits():
    data = Trial().generate(400, 0)
    fit = mrci.regress(FORMULA, data, **LONG)
    wide = data.pivot(index=["id", "drug", "base"], columns="visit", values="y")
    wide = wide.add_prefix("y").reset_index().dropna(subset="y2")
    wide["stays"], terms = wide.y3.notna() * 1, " ~ drug + base + y1 + y2"
    staying, response = (
        smf.logit("stays" + terms, wide).fit(disp=0),
        smf.ols("y3" + terms, wide).fit(),
    )
    np.testing.assert_allclose(
        fit.propensity_models["propensity 1: visit 3"].params, staying.params
    )
    np.testing.assert_allclose(fit.outcome_models["outcome 1: visit 3"].params, response.params)
    assert "~ drug + base + y[1] + y[2] gaussian" in words(fit)


@pytest.mark.usefixtures("as_if_large")
def test_whole_weights_are_repeated_subjects(data):
    twice = data[data.id % 3 == 0]
    repeated = pd.concat([data, twice.assign(id=twice.id + 1000)])
    weighted = mrci.regress(FORMULA, data.assign(w=1 + (data.id % 3 == 0)), weights="w", **LONG)
    np.testing.assert_allclose(weighted.params, mrci.regress(FORMULA, repeated, **LONG).params)


@pytest.mark.usefixtures("as_if_large")
def test_copies_of_a_subject_within_a_site_add_no_precision(data):
    doubled = pd.concat([data, data.assign(id=data.id + 1000)]).assign(site=lambda d: d.id % 1000)
    options = {**LONG, "se": "linearized"}
    clustered = mrci.regress(FORMULA, doubled, cluster="site", **options)
    np.testing.assert_allclose(clustered.bse, mrci.regress(FORMULA, data, **options).bse, rtol=1e-6)


def test_a_baseline_value_on_one_row_serves_all_and_says_so(data):
    fit = mrci.regress(FORMULA, data.assign(base=data.base.where(data.visit == 1)), **LONG)
    np.testing.assert_allclose(fit.params, mrci.regress(FORMULA, data, **LONG).params)
    assert 'No subject has two values of "base"' in words(fit)


def test_a_column_from_one_later_visit_is_unknown_before_it(data):
    data["scan"] = (data.y + data.s).where(data.visit == 3)
    fit = mrci.regress(FORMULA, data, propensity="~ scan", outcome=[], **LONG)
    has_it = {key[-1]: "scan" in model.params for key, model in fit.propensity_models.items()}
    assert has_it == {"2": False, "3": False, "4": True, "n": False}
    assert 'Changing over visits: "scan"' in words(fit)


def test_a_column_known_at_missed_visits_enters_each_term_at_its_own_value(data):
    data["dose"] = np.random.default_rng(0).uniform(1, 3, len(data))
    data["y"] += 5 * data.dose * data.drug
    fit = mrci.regress("y ~ visit + dose * drug", data, **LONG)
    model = fit.outcome_models["outcome 1: visit 4"]
    assert model.params["dose:drug"] == pytest.approx(5, abs=0.75)
    assert "`dose[before 4]`" in model.params


def test_an_earlier_exposure_is_not_taken_for_a_visits_offset(data):
    rng = np.random.default_rng(0)
    exposure = np.exp(rng.normal(size=len(data)))
    counts = pd.Series(rng.poisson(3 * exposure)).where(data.y.notna())
    data = data.assign(y=counts, days=np.where(counts.isna(), np.nan, exposure))
    fit = mrci.regress("y ~ drug + offset(log(days))", data, family="poisson", **LONG)
    assert "offset" not in words(fit).partition("Working models")[2]
    assert fit.params["Intercept"] == pytest.approx(np.log(3), abs=3 * fit.bse["Intercept"])


def test_intervals_with_nothing_missing_are_split_conformal_at_each_visit():
    data = Trial().generate(200, 0).assign(y=lambda d: d.full)
    held = data.id >= 101
    fit = mrci.conformal(FORMULA, data, calibration=held, **LONG)
    centre = smf.ols("y ~ C(visit) * (drug + base)", data[~held]).fit()
    scores = (data.y - centre.predict(data))[held].abs()
    expected = scores.groupby(data.visit).apply(lambda own: np.sort(own)[89])
    bounds = fit.predict(data)
    np.testing.assert_allclose(bounds.upper - bounds.fit, data.visit.map(expected))


def test_test_data_may_lack_the_early_visits(data):
    fit = mrci.conformal(FORMULA, data, random_state=0, **LONG)
    new = Trial().generate(1000, 1)
    with pytest.warns(mrci.MrciWarning, match="The test data has gaps"):
        coverage = fit.evaluate(new[new.visit > 2]).coverage
    assert coverage.isna().tolist() == [True, True, False, False]


def test_the_example_in_the_docs_is_the_fit_of_the_benchmark(blues):
    namespace = {}
    exec("\n".join(blocks(ROOT / "docs" / "visits.md", "python")), namespace)
    plt.close("all")
    np.testing.assert_allclose(namespace["fit"].params, mrci.regress(FORMULA, blues, **LONG).params)
