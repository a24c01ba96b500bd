"""Standard errors under a sampling design, against R, statsmodels and explicit matrices."""

import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from sklearn.linear_model import LogisticRegression

import mrci
from benchmarks.surveys import DESIGN, FORMULA, METHODS, TRIAL_METHODS, census, holds, survey, trial
from mrci.core.sampling import Sampling

CASES = json.loads(Path(__file__).with_name("survey_api.json").read_text())["cases"]
RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}


@pytest.fixture(scope="module")
def sample():
    return survey(0)


@pytest.fixture(scope="module")
def sites():
    return trial(14, 6, 0).dropna().reset_index(drop=True)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']} {case['formula']}")
def test_linearized_errors_are_those_of_svyglm(case):
    variable = f"MRCI_{Path(case['data']).stem.upper()}"
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to the path of {case['data']}, from R's survey")
    data = pd.read_csv(os.environ[variable])
    fit = mrci.regress(
        case["formula"], data, family=case["family"], se="linearized", **case["design"]
    )
    np.testing.assert_allclose([fit.params, fit.bse], [case["estimate"], case["se"]], rtol=1e-6)
    assert (fit.df == case["df"]).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_linearized_errors_are_statsmodels_times_g_over_g_less_one(sites, family):
    data = sites.assign(y=sites.y if family == "gaussian" else (sites.y > 0) * 1.0)
    theirs = smf.glm("y ~ arm + s", data, family=getattr(sm.families, family.title())()).fit(
        cov_type="cluster", cov_kwds={"groups": data.site, "use_correction": False}, tol=1e-12
    )
    fit = mrci.regress("y ~ arm + s", data, family=family, cluster="site", se="linearized")
    np.testing.assert_allclose(fit.cov_params(), theirs.cov_params() * 14 / 13, rtol=1e-6)


@pytest.mark.parametrize("width", [0, 12], ids=["narrow", "wide"])
def test_cr2_and_its_degrees_of_freedom_are_bell_and_mccaffreys(sites, width):
    rng = np.random.default_rng(0)
    sites = sites.assign(**{f"v{k}": rng.normal(size=len(sites)) for k in range(width)})
    x, y = sm.add_constant(sites.drop(columns=["site", "y"]).to_numpy()), sites.y.to_numpy()
    solver = np.linalg.pinv(x)
    residual_maker, pulls = np.eye(len(x)) - x @ solver, []
    for rows in sites.groupby("site").indices.values():
        root = np.linalg.inv(linalg.sqrtm(residual_maker[np.ix_(rows, rows)]).real)
        pulls.append(solver[:, rows] @ root @ residual_maker[rows])
    pulls = np.stack(pulls, axis=1)  # Coefficient, cluster, row.
    spectra = np.linalg.eigvalsh(pulls @ pulls.transpose(0, 2, 1))
    fit = mrci.regress("y ~ .", sites, cluster="site")
    np.testing.assert_allclose(fit.bse, np.linalg.norm(pulls @ y, axis=1), rtol=1e-5)
    np.testing.assert_allclose(fit.df, spectra.sum(1) ** 2 / (spectra**2).sum(1), rtol=1e-5)


def test_matched_pairs_with_an_effect_for_each_give_the_paired_t_test():
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(8), 10)
    data = pd.DataFrame({"pair": pair, "arm": np.arange(80) // 5 % 2})
    data["y"] = pair + np.repeat(rng.normal(size=16), 5) + rng.normal(size=80)
    differences = data.groupby(["pair", "arm"]).y.mean().unstack().diff(axis=1)[1]
    fit = mrci.regress("y ~ arm + factor(pair)", data, strata="pair", cluster="arm")
    assert fit.bse["arm"] == pytest.approx(differences.sem())
    assert fit.df["arm"] == pytest.approx(7)


def test_labels_that_repeat_across_strata_are_nested(sample):
    relabelled = sample.assign(psu=sample.groupby("stratum").psu.rank("dense"))
    unique, nested = (mrci.regress(FORMULA, d, **RIGHT, **DESIGN) for d in (sample, relabelled))
    np.testing.assert_allclose([nested.bse, nested.df], [unique.bse, unique.df])
    assert "psu (100" in str(nested.summary())


def test_a_count_and_a_fraction_are_the_same_fpc(sample):
    drawn = sample.groupby("stratum").psu.transform("nunique")
    data = sample.assign(count=20 * drawn, fraction=0.05 + 1e-9 * (sample.index % 2))
    plain = mrci.regress(FORMULA, data, **RIGHT, **DESIGN)
    for column in ("count", "fraction"):
        fit = mrci.regress(FORMULA, data, fpc=column, **RIGHT, **DESIGN)
        np.testing.assert_allclose(fit.bse, plain.bse * np.sqrt(0.95))


def test_a_domain_keeps_the_whole_design(sample):
    data = sample.assign(y=sample.s, inside=(sample.psu % 3 == 0) * 1)
    whole = mrci.regress("y ~ 0 + factor(inside)", data, se="linearized", **DESIGN)
    domain = mrci.regress("y ~ 1", data.assign(w=data.w * data.inside), se="linearized", **DESIGN)
    assert domain.params.iloc[0] == pytest.approx(whole.params.iloc[1])
    assert domain.bse.iloc[0] == pytest.approx(whole.bse.iloc[1])


def test_a_vanishing_weight_is_as_good_as_zero(sample):
    tiny, zero = (sample.assign(w=sample.w.where(sample.index > 1, w)) for w in (1e-300, 0))
    fits = [mrci.regress(FORMULA, data, **RIGHT, **DESIGN) for data in (tiny, zero)]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-6)


def test_either_model_recovers_the_population_and_ignoring_the_design_does_not():
    samples = [survey(seed) for seed in range(30)]

    def errors(method):
        fits = [mrci.regress(FORMULA, data, **METHODS[method]) for data in samples]
        return np.array([(fit.params - census()) / fit.bse for fit in fits])

    for method in ("Propensity right", "Outcome model right"):
        z = errors(method)
        assert np.abs(z.mean(axis=0)).max() < 3 / np.sqrt(len(z))
        assert 0.75 < z.std() < 1.25
    assert errors("Both right, design ignored")[:, 0].mean() > 4


def test_limits_cover_with_twelve_unequal_sites():
    trials = [trial(12, 6, seed) for seed in range(100)]
    ours, naive = (
        np.mean([holds(mrci.regress("y ~ arm", d, **TRIAL_METHODS[m]), 0.5)[1] for d in trials])
        for m in ("cluster=", "Clusters ignored")
    )
    assert ours > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(trials))
    assert naive < 0.75


def test_a_learners_bootstrap_allows_for_clusters():
    data, options = trial(20, 10, 0), {"outcome": "~ arm + s", "cluster": "site"}
    learner = mrci.learner(LogisticRegression(), "~ arm + s", folds=2)
    fit = mrci.regress(
        "y ~ arm", data, propensity=learner, n_boot=50, random_state=0, progress=False, **options
    )
    clustered = mrci.regress("y ~ arm", data, propensity="~ arm + s", **options)
    rows = mrci.regress("y ~ arm", data, **TRIAL_METHODS["Clusters ignored"])
    assert fit.bse["arm"] == pytest.approx(clustered.bse["arm"], rel=0.35)
    assert rows.bse["arm"] < 0.65 * clustered.bse["arm"]


def test_the_bootstrap_of_a_total_has_the_designs_variance():
    rng = np.random.default_rng(0)
    design = Sampling(np.arange(9), np.repeat([0, 1, 2], [2, 3, 4]), np.array([0, 0.5, 0.2]))
    totals, ids = rng.normal(size=9) + 5 * design.stratum, np.arange(9)
    replicates = [design.resample(ids, rng) @ totals for _ in range(4000)]
    variance = np.sum(design.deviations(totals[:, None]) ** 2)
    assert np.var(replicates) == pytest.approx(variance, rel=0.07)


@given(st.lists(st.integers(2, 6), min_size=1, max_size=5), st.integers(0, 100))
def test_a_shift_of_a_stratums_totals_changes_no_variance(sizes, seed):
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    design = Sampling(np.arange(len(stratum)), stratum, rng.random(len(sizes)))
    totals, shifts = rng.normal(size=(len(stratum), 2)), rng.normal(size=(len(sizes), 2))
    shifted = design.deviations(totals + shifts[stratum])
    np.testing.assert_allclose(shifted, design.deviations(totals), atol=1e-12)


def test_no_clusters_square_matrix_is_formed():
    data = mrci.simulate(30_000, "AUX", random_state=1).assign(site=np.arange(30_000) % 5)
    tracemalloc.start()
    mrci.regress(FORMULA, data, cluster="site", progress=False, **RIGHT).conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (data.y.count() / 5) ** 2 / 2


def test_working_models_are_shown_with_the_design(sample):
    fit = mrci.regress(FORMULA, sample, **RIGHT, **DESIGN)
    data = sample.assign(r=sample.y.notna() * 1)
    own = mrci.regress("r ~ x + s", data, family="binomial", se="linearized", **DESIGN)
    shown = fit.propensity_models["propensity 1"]
    np.testing.assert_allclose([shown.params, shown.bse], [own.params, own.bse], rtol=1e-6)
    answered = sample.assign(w=sample.w * data.r, y=sample.y.fillna(0))
    own = mrci.regress("y ~ x + z + s", answered, se="linearized", **DESIGN)
    shown = fit.outcome_models["outcome 1"]
    np.testing.assert_allclose([shown.params, shown.bse], [own.params, own.bse], rtol=1e-6)


def test_a_multinomial_model_is_shown_with_the_design(sample):
    data = sample.assign(a=sample.index % 3)
    fit = mrci.regress("y ~ factor(a)", data, treatment="a ~ 1", outcome="~ s", **DESIGN)
    shown = fit.propensity_models["treatment 1"]
    pair = data.assign(w=data.w * (data.a < 2), a=data.a % 2)
    own = mrci.regress("a ~ 1", pair, family="binomial", se="linearized", **DESIGN)
    assert shown.params.iloc[0, 0] == pytest.approx(own.params.iloc[0], abs=1e-6)
    assert shown.bse.iloc[0, 0] == pytest.approx(own.bse.iloc[0], rel=1e-5)
    assert np.isnan(shown.llr_pvalue)
    assert "design-based" in str(shown.summary())


def test_the_summary_shows_the_design(sample):
    text = str(mrci.regress(FORMULA, sample, **RIGHT, **DESIGN).summary())
    for part in ("stratum (4", "psu (100", " df ", "Design effect", "sampling weights alone"):
        assert part in text
