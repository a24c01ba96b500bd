"""What the tables and messages say of data as users have it: gaps in codes, stray labels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mrci


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "z", "y"])
    stage = rng.integers(1, 4, 300)
    return frame.assign(stage=stage, g=np.array(["early", "Mid", "Very late"])[stage - 1])


@pytest.fixture(scope="module")
def gappy(data):
    return data.assign(stage=data.stage.mask(data.index < 40), x=data.x.mask(data.index % 7 == 0))


def flat(shown):
    return " ".join(str(shown).split())


def test_codes_that_gaps_made_floats_share_their_rows(gappy):
    theirs = smf.ols("y ~ C(stage) * x", gappy).fit()
    assert "C(stage)[T.2.0]" in theirs.params
    table = mrci.compare([theirs, mrci.regress("y ~ factor(stage) * x", gappy)])
    shared = [row for row in table.blocks[0].rows if "stage" in row[0]]
    assert len(shared) == 4 and all(all(row) for row in shared)
    assert "reference" not in flat(table)


def test_compare_warns_when_statsmodels_sorts_to_another_reference(data):
    def fits(frame):
        return {"theirs": smf.ols("y ~ g", frame).fit(), "ours": mrci.regress("y ~ g", frame)}

    row, unlike = "g[T.Very late]", fits(data)
    assert unlike["theirs"].params[row] != pytest.approx(unlike["ours"].params[row])
    with pytest.warns(mrci.DataWarning, match='"Mid" in "theirs"; "early" in "ours"'):
        assert "reference level" in flat(mrci.compare(unlike).summary())
    alike = fits(data.assign(g=pd.Categorical(data.g, ["early", "Mid", "Very late"])))
    assert alike["theirs"].params[row] == pytest.approx(alike["ours"].params[row])
    assert "reference level" not in flat(mrci.compare(alike))


def test_compare_warns_when_a_subset_lacks_the_reference(data):
    fits = [mrci.regress("y ~ factor(stage)", rows) for rows in (data, data[data.stage > 1])]
    with pytest.warns(mrci.DataWarning, match='reference level of "stage"'):
        mrci.compare(fits)


def test_factors_coded_in_full_have_no_reference(data):
    fits = [mrci.regress("y ~ 0 + factor(stage)", rows) for rows in (data, data[data.stage > 1])]
    assert "reference level" not in flat(mrci.compare([*fits, smf.ols("y ~ 0 + g", data).fit()]))


def test_counts_with_scattered_gaps_say_what_they_count(gappy):
    fit, chain = (mrci.regress("y ~ stage + x", gappy, order=order) for order in (None, "auto"))
    assert "(1): a normal law fills" in flat(mrci.compare([fit, chain]))
    assert "Each column has weights of its own" in flat(fit.summary())
    assert "Each column has weights of its own" not in flat(chain.summary())


def test_a_printed_fit_tells_of_rows_with_no_weight(gappy):
    fit = mrci.regress("x ~ z", gappy.assign(w=1 * gappy.x.notna()), weights="w")
    assert "Left out 43 rows with a weight of 0" in flat(fit)


def test_a_stray_visit_is_named(data):
    long = data.assign(id=data.index // 3, week=data.index % 3 * 2.0)
    long["y"] = long.y.mask((long.week == 4) & (long.id % 3 == 0))
    long.loc[4, "week"] = 2.1
    with pytest.raises(mrci.MrciError, match=r"1 subject can be analysed with week.*2\.1"):
        mrci.regress("y ~ week", long, subject="id", visit="week")
    assert len(mrci.regress("y ~ week", long.drop(4), subject="id", visit="week").params) == 2


def test_dates_head_their_groups_without_a_time(data):
    days = data.assign(day=pd.to_datetime("2020-01-01") + pd.to_timedelta(data.stage, unit="D"))
    text = str(mrci.describe(days, ["x"], by="day"))
    assert "day = 2020-01-02" in text and "00:00" not in text


def test_a_misspelt_order_is_reported_once(gappy):
    with pytest.raises(mrci.MrciError, match='Did you mean "stage"') as caught:
        mrci.regress("y ~ stage + x", gappy, order=["stge", "x"])
    assert str(caught.value).count("stge") == 1
