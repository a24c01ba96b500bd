"""Regressions under stated departures from missing at random."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mrci
from benchmarks.departures import FORMULA, STRATEGIES, VISITS, trial, truth

PLACEBO = {"reference": {"drug": 0}}


@pytest.fixture(scope="module")
def data():
    return trial(300, 1)


@pytest.fixture(scope="module")
def fit(data):
    return mrci.regress(FORMULA, data, **VISITS)


@pytest.fixture(scope="module")
def responders(data):
    return data.assign(y=(1.0 * (data.y < -1)).where(data.y.notna()))


@pytest.fixture(scope="module")
def large():
    return mrci.regress(FORMULA, trial(20_000, 2), **VISITS)


def effect(fit, **options):
    return fit.contrasts("drug", at={"visit": 4}, **options).frame.iloc[0]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_strategy_recovers_its_truth_and_missing_at_random_does_not(large, strategy):
    found, true = effect(large.assuming(strategy, **PLACEBO)), truth(strategy, 100_000)
    assert abs(found.estimate - true) < 3 * found.std_error
    assert abs(effect(large).estimate - true) > 6 * found.std_error
    # The noise that both estimates share cancels from the move, which tells the strategies apart.
    assert found.estimate - effect(large).estimate == pytest.approx(true + 2, abs=0.03)


def test_a_jump_keeps_the_effect_of_those_who_stayed(data):
    fit = mrci.regress("y ~ factor(visit) * drug", data, **VISITS)
    stayed = data.query("drug == 1").groupby("visit").y.count() / 150
    before, after = (
        each.contrasts("drug", by="visit").frame for each in (fit, fit.assuming("jump", **PLACEBO))
    )
    np.testing.assert_allclose(after.estimate, before.estimate * stayed.to_numpy())


def test_a_jump_of_responders_is_on_the_scale_of_risks(responders):
    fit = mrci.regress("y ~ factor(visit) * drug", responders, family="binomial", **VISITS)
    stayed = responders.query("drug == 1 and visit == 4").y.notna().mean()
    found = effect(fit.assuming("jump", **PLACEBO)).estimate
    assert found == pytest.approx(stayed * effect(fit).estimate)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("options", [{}, {"treatment": "drug ~ 1"}])
def test_errors_equal_those_from_refitting_with_each_clusters_weight_raised(
    data, strategy, options
):
    def answer(weights):
        own = data.assign(weight=weights, part=data.id % 3)
        design = {"weights": "weight", "cluster": "part", "se": "linearized"}
        fit = mrci.regress("y ~ visit * drug", own, **VISITS, **design, **options)
        return effect(fit.assuming(strategy, delta=0.5, **PLACEBO))

    with pytest.warns(mrci.StandardErrorWarning, match="no degrees of freedom"):
        base, *raised = (answer(1 + 1e-5 * (data.id % 3 == k)) for k in (-1, 0, 1, 2))
    totals = [(each.estimate - base.estimate) / 1e-5 for each in raised]
    assert base.std_error == pytest.approx(np.sqrt(3 * np.var(totals, ddof=1)), rel=1e-3)


def test_an_anchored_jump_is_a_fixed_shift_and_the_summary_says_which(data, fit):
    free, anchored = (fit.assuming("jump", anchored=each, **PLACEBO) for each in (False, True))
    effects = fit.contrasts("drug", by="visit").frame.set_index("visit").estimate
    fixed = fit.assuming(delta=dict(-effects), where="drug == 1")
    pd.testing.assert_frame_equal(anchored.tidy(), fixed.tidy())
    assert effect(free).std_error < 0.85 * effect(anchored).std_error
    assert "not anchored" in " ".join(str(free.contrasts("drug")).split())
    assert "held fixed" in " ".join(str(anchored).split())


def test_the_antidepressant_trial_moves_as_conditional_means_do():
    if not os.environ.get("MRCI_ANTIDEPRESSANT"):
        pytest.skip("set MRCI_ANTIDEPRESSANT to the path of antidepressant.csv")
    data = pd.read_csv(os.environ["MRCI_ANTIDEPRESSANT"])
    formula, reference = "CHANGE ~ factor(VISIT) * (THERAPY + BASVAL)", {"THERAPY": "PLACEBO"}
    fit = mrci.regress(formula, data, subject="PATIENT", visit="VISIT")

    def last(fit):
        return fit.contrasts("THERAPY", at={"THERAPY": ["PLACEBO", "DRUG"], "VISIT": 7}).frame

    # Conditional mean imputation under one covariance, which starts from -2.802.
    theirs = {"jump": (-2.126, 0.858), "copy": (-2.371, 0.981), "increments": (-2.449, 1.001)}
    for strategy, (estimate, error) in theirs.items():
        found = last(fit.assuming(strategy, reference=reference))
        move = (found.estimate - last(fit).estimate).item()
        assert move == pytest.approx(estimate + 2.802, abs=0.07)
        assert found.std_error.item() == pytest.approx(error, rel=0.07)
    anchored = last(fit.assuming("jump", reference=reference, anchored=True))
    assert anchored.std_error.item() == pytest.approx(1.123, rel=0.07)


def test_each_form_of_delta_moves_the_fit_by_its_regression(data, fit):
    by_row = data.base * data.drug + data.visit
    forms = [(2, 2), ({3: 1, "4": 2}, (data.visit - 2).clip(0)), (by_row[::-1], by_row)]
    for delta, values in forms:
        rows = data.assign(y=values * data.y.isna())
        move = smf.ols("y ~ C(visit) * (drug + base)", rows).fit().predict(data)
        np.testing.assert_allclose(
            fit.assuming(delta=delta).predict() - fit.predict(), move, atol=1e-9
        )
    found, grid = fit.assuming(delta=2, where="drug == 1"), fit.sensitivity(2, "drug == 1")
    pd.testing.assert_frame_equal(found.tidy(), grid.frame.drop(columns="delta"))
    pd.testing.assert_frame_equal(fit.assuming().tidy(), fit.tidy())


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_infinite_deltas_give_the_fit_to_the_completed_data(responders, family):
    fit = mrci.regress(FORMULA, responders, family=family, **VISITS)
    failures = fit.assuming(delta=-np.inf)
    worst = fit.assuming(delta=-np.inf, where="drug == 1").assuming(delta=np.inf, where="drug == 0")
    for found, filled in [(failures, 0), (worst, 1 - responders.drug)]:
        whole = responders.assign(y=responders.y.fillna(filled))
        plain = mrci.regress(FORMULA, whole, family=family, **VISITS)
        np.testing.assert_allclose(found.params, plain.params, atol=1e-7)
        assert effect(found).std_error == pytest.approx(effect(plain).std_error, rel=1e-6)
    # With one gap left at random the outcome model comes in, and that must change little.
    nearly = fit.assuming(delta=-np.inf, where=responders.index != responders.y.isna().idxmax())
    assert abs(effect(nearly).estimate - effect(failures).estimate) < effect(failures).std_error / 4


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        (FORMULA, VISITS),
        (FORMULA, {**VISITS, "cluster": "site", "weights": "w"}),
        (FORMULA, {**VISITS, "se": "linearized"}),
        ("y ~ drug + base", {}),
        ("y ~ drug + base", {"cluster": "site"}),
        ("y ~ drug + factor(pair)", {"cluster": "site", "strata": "pair"}),
    ],
)
def test_failures_have_the_completed_datas_limits_in_a_small_sample(responders, formula, design):
    rows = responders[responders.id < 100].assign(
        pair=lambda d: d.id // 25, w=lambda d: 1 + d.id % 3
    )
    rows = rows.assign(site=2 * rows.pair + rows.drug)
    rows = rows if "visit" in design else rows[rows.visit == 4]
    fit = mrci.regress(formula, rows, family="binomial", **design)
    plain = mrci.regress(formula, rows.fillna({"y": 0}), family="binomial", **design)
    found = fit.assuming(delta=-np.inf)
    pd.testing.assert_frame_equal(found.tidy(), plain.tidy(), rtol=1e-5)
    columns = ["estimate", "std_error", "df"]
    ours, theirs = (each.contrasts("drug").frame[columns] for each in (found, plain))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)
    # A gap left at random moves them no more than a success would. Sensitivity starts from there.
    last = rows.index == rows.index[rows.y.isna()][-1]
    nearly = fit.assuming(delta=-np.inf, where=~last)
    start = nearly.sensitivity([0, 1], last).frame.query("delta == 0")
    np.testing.assert_allclose(start.std_error, nearly.bse, rtol=1e-6)
    other = fit.assuming(delta=np.where(last, np.inf, -np.inf))
    term = fit.params.filter(like="drug").index[-1]
    assert abs(nearly.bse - found.bse)[term] < abs(other.bse - found.bse)[term] + 0.01


def test_strategies_by_reason_add_up_and_absent_rows_count(data, fit):
    rows = data.assign(reason=np.where(data.id % 3, "harm", "moved")).dropna()
    short = mrci.regress(FORMULA, rows, **VISITS)
    some = short.assuming("copy", where='reason == "harm"', **PLACEBO)
    both = some.assuming("copy", where=rows.reason == "moved", **PLACEBO)
    pd.testing.assert_frame_equal(both.tidy(), fit.assuming("copy", **PLACEBO).tidy())
    assert effect(short).estimate < effect(some).estimate < effect(both).estimate
    with pytest.raises(mrci.MrciError, match="already shifts"):
        some.assuming("jump", **PLACEBO)


def test_a_visit_missed_before_a_return_stays_at_random(data):
    stays = data.groupby("id").y.transform("count") == 4
    gaps = data.assign(y=data.y.mask(stays & (data.visit == 1) & (data.id % 5 == 0)))
    fit = mrci.regress(FORMULA, gaps, **VISITS)
    assert fit.assuming("jump", **PLACEBO).params["drug"] == pytest.approx(fit.params["drug"])


def test_the_result_answers_what_a_fit_does(data, fit):
    found = pickle.loads(pickle.dumps(fit.assuming("increments", **PLACEBO)))
    tested = found.t_test("drug + factor(visit)[T.4]:drug")
    expected = effect(found)[["estimate", "std_error", "df"]].to_numpy(float)
    np.testing.assert_allclose(np.ravel([tested.effect, tested.sd, tested.df]), expected)
    assert f"{found.params['factor(visit)[T.4]:drug']:.3f}" in str(mrci.compare([found], digits=3))
    shifted = found.contrasts("drug", at={"visit": 4}).sensitivity(1, "drug == 1").frame.iloc[0]
    direct = effect(fit.assuming("increments", delta=1, where="drug == 1", **PLACEBO))
    assert shifted.p_value == pytest.approx(direct.p_value)


def test_the_bootstrap_repeats_the_strategy(data, fit):
    boot = mrci.regress(
        FORMULA, data, se="bootstrap", n_boot=60, random_state=1, n_jobs=1, **VISITS
    )
    ratios = [
        effect(each.assuming("jump", **PLACEBO)).std_error / effect(each).std_error
        for each in (boot, fit)
    ]
    assert ratios[0] == pytest.approx(ratios[1], abs=0.12)
    assert ratios[0] < 0.9


@pytest.mark.parametrize(
    ("strategy", "options", "message"),
    [
        ("jump", {"reference": {"drug": "placebo"}}, 'no value of "drug". It has "0" and "1"'),
        ("jump", {"reference": {"arm": 0}}, "not a column on the right"),
        ("jump", {"reference": {"visit": 1}}, "changes between a subject's visits"),
        ("jump", {"reference": 0}, "needs the arm's column"),
        ("jump", {}, "needs the arm's column"),
        ("jumps", PLACEBO, "Did you mean 'jump'"),
        ("jump", {"where": "drug == 0", **PLACEBO}, "nothing to shift"),
        ("jump", {"anchored": "no", **PLACEBO}, "True or False"),
        (None, PLACEBO, "reference= belongs to a strategy"),
        (None, {"anchored": True}, "anchored= belongs to a strategy"),
        (None, {"delta": [0, 1]}, r"use sensitivity\("),
        (None, {"delta": {5: 1}}, "no visit"),
        (None, {"delta": {4: [1, 2]}}, "one number"),
        (None, {"delta": np.nan}, "NaN"),
        (None, {"delta": -np.inf}, "not binary"),
    ],
)
def test_bad_arguments(fit, strategy, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        fit.assuming(strategy, **options)


def test_fits_that_a_strategy_cannot_serve(data, responders):
    switching = data.assign(drug=data.drug * (data.visit + data.id % 3 < 6))
    for fit, message in [
        (mrci.regress("y ~ drug", data.query("visit == 4"), outcome="~ base"), "has no visits"),
        (
            mrci.regress("y ~ factor(visit) + drug + base", data, **VISITS),
            r"factor\(visit\) \* drug",
        ),
        (mrci.regress("y ~ factor(visit) * drug", switching, **VISITS), "changes between"),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            fit.assuming("jump", **PLACEBO)
    logistic = mrci.regress(FORMULA, responders, family="binomial", **VISITS)
    with pytest.raises(mrci.MrciError, match="different rows with where="):
        logistic.assuming("jump", delta=1, **PLACEBO)
    assert logistic.assuming("jump", **PLACEBO).assuming(delta=1, where="drug == 0").bse.all()
