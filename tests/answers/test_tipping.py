"""Tipping points of means and contrasts, along one shift and over two."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrci
from benchmarks.departures import FORMULA, VISITS, trial

LAST, DRUG = {"visit": 4}, "drug == 1"
FIGURES = ["estimate", "std_error", "statistic"]


@pytest.fixture(scope="module")
def data():
    return trial(300, 1)


@pytest.fixture(scope="module")
def fits(data):
    responders = data.assign(y=(1.0 * (data.y < -1)).where(data.y.notna()))
    return {
        "gaussian": mrci.regress(FORMULA, data.assign(y=data.y + 20), **VISITS),
        "binomial": mrci.regress(FORMULA, responders, family="binomial", **VISITS),
    }


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"kind": "ratio"}),
        ("gaussian", {"alternative": "less", "adjust": "holm"}),
        ("binomial", {"kind": "odds_ratio"}),
    ],
)
def test_the_p_value_is_alpha_at_the_tipping_point(fits, family, options):
    def ask(fit):
        return fit.contrasts("drug", by="visit", alpha=0.01, **options)

    point = ask(fits[family]).sensitivity([-6, 6], DRUG).tipping_point(4)
    there = ask(fits[family].assuming(delta=point, where=DRUG)).frame
    # A sensitivity analysis keeps the degrees of freedom of the unshifted contrast.
    t, df = -abs(there.statistic.iloc[-1]), ask(fits[family]).frame.df.iloc[-1]
    keeping = stats.t.cdf(t, df) / stats.t.cdf(t, there.df.iloc[-1])
    assert there.p_value.iloc[-1] * keeping == pytest.approx(0.01, rel=1e-3)


def test_a_contrast_tips_as_its_sum_of_coefficients_and_their_table_points_to_it(fits):
    fit, both = fits["gaussian"], "drug + factor(visit)[T.4]:drug"
    found, theirs = fit.contrasts("drug", at=LAST).sensitivity(1, DRUG), fit.sensitivity(1, DRUG)
    assert found.tipping_point() == pytest.approx(theirs.tipping_point(both))
    assert found.tipping_point(null=-0.5) == pytest.approx(theirs.tipping_point(f"{both} = -0.5"))
    assert 'contrasts("drug", by="visit").sensitivity' in " ".join(str(theirs).split())


def test_a_mean_moves_by_the_share_missing_and_tips_at_a_stated_value(data):
    fit = mrci.regress("y ~ factor(visit) * drug", data, **VISITS)
    found = fit.means("drug", at=LAST).sensitivity([0, 2], DRUG)
    share = data.query("visit == 4 and drug == 1").y.isna().mean()
    moves = np.diff(found.frame.estimate.to_numpy().reshape(2, 2), axis=0)
    np.testing.assert_allclose(moves, [[0, 2 * share]], atol=1e-10)
    there = fit.assuming(delta=found.tipping_point("drug = 1", null=-1), where=DRUG)
    assert there.means("drug", at=LAST).frame.conf_high[1] == pytest.approx(-1)
    for term, message in [(None, "several rows"), (2, "in 0 rows"), (1, "null=0")]:
        with pytest.raises(mrci.MrciError, match=message):
            found.tipping_point(term)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("of_contrasts", [True, False])
def test_each_point_of_a_grid_is_the_fit_under_both_shifts(fits, family, of_contrasts):
    fit = fits[family]
    there = fit.assuming(delta=2, where=DRUG).assuming(delta=-1, where="drug == 0")
    expected = there.contrasts("drug", by="visit").frame if of_contrasts else there.tidy()
    answer = fit.contrasts("drug", by="visit") if of_contrasts else fit
    grid = answer.sensitivity({DRUG: [0, 1, 2], "drug == 0": [-1, 1]})
    found = grid.frame.query("delta_1 == 2 and delta_2 == -1")
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], rtol=1e-6, atol=1e-9)
    assert "P-value of" in str(grid)


def test_the_boundary_of_a_grid_is_the_tipping_points_and_is_drawn(fits):
    fit = fits["gaussian"]
    shifts = {DRUG: np.linspace(0, 12, 20), "drug == 0": [-2, 0, 2]}
    grid = fit.contrasts("drug", at=LAST).sensitivity(shifts)
    for other, point in grid.tipping_point().items():
        shifted = fit.assuming(delta=other, where="drug == 0").contrasts("drug", at=LAST)
        assert point == pytest.approx(shifted.sensitivity(1, DRUG).tipping_point(), abs=0.02)
    ax = grid.plot()
    assert "Tipping boundary, p = 0.05" in ax.get_legend_handles_labels()[1]
    plt.close(ax.figure)


def test_shifted_contrasts_print_and_draw(fits):
    found = fits["binomial"].contrasts("drug", "ratio", by="visit").sensitivity([-6, 0], DRUG)
    assert f"{found.tipping_point(4):.2f}" in str(found.summary(4, digits=2))
    with pytest.raises(mrci.MrciError, match="Pass a wider"):
        found.tipping_point(1)
    ax = found.plot()
    assert (ax.get_yscale(), "visit = 4" in ax.get_ylabel()) == ("log", True)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({DRUG: [0, 1]},), "two conditions"),
        (({3: 1, 4: 2},), r"assuming\(delta"),
        (({DRUG: [0, 1], "base > 0": [0, 1]},), "would get both"),
        (({DRUG: [0, 1], "drug == 0": [0, 1]}, "base > 0"), "Put where= into them"),
        (({DRUG: range(200), "drug == 0": range(200)},), "limit is 10,000"),
        ((pd.Series(np.arange(1200.0)),), r"assuming\(delta"),
        ((np.arange(1200) % 2,), r"assuming\(delta"),
    ],
)
def test_bad_shifts(fits, arguments, message):
    for answer in (fits["gaussian"], fits["gaussian"].contrasts("drug")):
        with pytest.raises(mrci.MrciError, match=message):
            answer.sensitivity(*arguments)


def test_where_reads_a_column_as_a_formula_does(data):
    rows = data.assign(reason=np.array(["harm", "Harm ", "moved"])[data.id % 3])
    fit = mrci.regress(FORMULA, rows, **VISITS)
    with pytest.warns(mrci.DataWarning, match="differ only in case or spaces"):
        assert fit.sensitivity(1, 'reason == "harm"').warnings
    with pytest.warns(mrci.DataWarning, match="false in no row"):
        fit.sensitivity(1, "drug != 2")
    rows["reason"] = rows.reason.str.lower().str.strip()
    found, expected = (fit.sensitivity(1, each) for each in ('reason == "harm"', data.id % 3 < 2))
    pd.testing.assert_frame_equal(found.frame, expected.frame)
    rows["base"] += 1
    with pytest.raises(mrci.MrciError, match='"base" has other values'):
        fit.sensitivity(1, 'reason == "harm"')
