"""Where intervals, levels, times to an event and scattered gaps meet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrci


@pytest.fixture(scope="module")
def full():
    rng, n = np.random.default_rng(0), 3000
    x, z = rng.normal(size=(2, n))
    arm = (rng.random(n) < 1 / (1 + np.exp(-0.6 * x))) * 1
    death, leaving = rng.exponential(np.exp(0.5 * arm - 0.6 * x)), rng.exponential(2, n)
    y = x + z + rng.normal(size=n) * np.exp(0.5 * x)
    columns = {"x": x, "z": z, "arm": arm, "y": y, "group": rng.choice(["a", "b"], n)}
    columns |= {"time": np.minimum(death, leaving), "event": death <= leaving}
    return pd.DataFrame(columns).assign(grade=pd.qcut(y, 3, labels=["low", "middle", "high"]))


def with_gaps(data, **chances):
    rng = np.random.default_rng(1)
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < p) for c, p in chances.items()})


def test_an_interval_for_missing_responses_takes_scattered_gaps(full):
    data = with_gaps(full, y=1 / (1 + np.exp(1 - full.x)), z=0.2)
    lost = data.y.isna()

    def coverage(target):
        bounds = mrci.conformal("y ~ x + z", data, target=target, random_state=1).predict(full)
        return full.y.between(bounds.lower, bounds.upper)[lost].mean()

    assert coverage("all") < 0.87 < coverage("missing") < 0.93


@pytest.mark.parametrize("call", ["curves", "bound"])
def test_times_warn_when_a_confounders_gaps_follow_the_outcome(full, call):
    def fit(chance):
        given = "Surv(time, event) ~ arm", with_gaps(full, x=chance)
        options = {"treatment": "arm ~ x", "horizon": 1.5}
        if call == "curves":
            return mrci.survival(*given, **options)
        return mrci.conformal(*given, **options, side="lower", random_state=1)

    assert not fit(0.1 + 0.3 * full.arm).warnings
    with pytest.warns(mrci.DataWarning, match='Whether "x" is missing depends on'):
        fit(0.1 + 0.4 * (full.event & (full.time < 0.5)))


@pytest.mark.parametrize("horizon", [None, 1])
def test_a_regression_of_times_refuses_by_name(full, horizon):
    fit = mrci.regress("Surv(time, event) ~ group * arm", full.head(400), horizon=horizon)
    with pytest.raises(mrci.MrciError, match=r"subgroups\(\) is not offered for Surv"):
        fit.subgroups("arm", by="group")
    assert_allclose(fit.wald_test("group:arm").pvalue, fit.pvalues.iloc[-1], atol=0.01)
    shifts = [lambda: fit.assuming(delta=1), lambda: fit.sensitivity([0, 1])]
    shifts += [lambda: fit.contrasts("arm", by="group").sensitivity([0, 1])] * bool(horizon)
    for shift in shifts:
        with pytest.raises(mrci.MrciError, match="not offered for Surv"):
            shift()
    if horizon:
        with pytest.raises(mrci.MrciError, match="without horizon="):
            fit.proportional_hazards()


def test_a_bound_on_a_time_refuses_by_name(full):
    bound = mrci.conformal(
        "Surv(time, event) ~ x", full.head(400), horizon=1, side="lower", random_state=1
    )
    for name in ("evaluate", "plot", "remove_data"):
        with pytest.raises(mrci.MrciError, match=name):
            getattr(bound, name)()


def test_subgroups_of_levels_say_how_to_name_one(full):
    fit = mrci.regress("grade ~ arm", full.head(400), family="ordinal")
    with pytest.raises(mrci.MrciError, match="'grade': 'high'"):
        fit.subgroups("arm", by="group")
    assert len(fit.subgroups("arm", by="group", at={"grade": "high"}).frame) == 3


def test_a_sets_summary_keeps_thresholds_apart_from_coefficients(full):
    sets = mrci.conformal(
        "grade ~ x", full.head(400), family="ordinal", score="lac", random_state=1
    )
    before, _, after = str(sets.summary()).partition("Thresholds")
    assert "low|middle" in after
    assert "low|middle" not in before


def test_evaluate_doubts_the_columns_that_arguments_name(full):
    data = full.head(600).assign(w=1.0 + full.arm[:600], site=np.arange(600) % 40)
    fit = mrci.conformal("y ~ x", data, weights="w", cluster="site", random_state=1)
    coded = data.assign(site=data.site.mask(data.index < 30, -999))
    with pytest.warns(mrci.DataWarning, match='"site" is -999'):
        fit.evaluate(coded)
    with pytest.warns(mrci.DataWarning, match='"arm" is -999'):
        fit.evaluate(data.assign(arm=coded.site.where(coded.site < 0, data.site % 8)), by="arm")


def test_compare_refuses_curves_by_name(full):
    with pytest.raises(mrci.MrciError, match='"curves" is a'):
        mrci.compare({"curves": mrci.survival("Surv(time, event) ~ arm", full)})


def test_a_confounders_gaps_that_follow_the_response_get_advice_that_works(full):
    data = full.assign(x=full.x.mask((full.y > 1) & (full.index % 2 == 0)))
    with pytest.warns(mrci.DataWarning, match="treatment= cannot allow that"):
        mrci.regress("y ~ arm", data, treatment="arm ~ x")
    assert not mrci.regress("y ~ arm + x", data[["y", "arm", "x"]]).warnings
