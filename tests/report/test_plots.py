import itertools
import sys

import numpy as np
import pandas as pd
import pytest

from mrci.errors import MrciError
from mrci.report import plots

plt = pytest.importorskip("matplotlib.pyplot")

# Not valid mathtext, so drawing fails if it is parsed.
NAME = r"$\cost_$"
LABELS = {"xlabel": NAME, "ylabel": NAME}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def texts(ax):
    """What the plot says, apart from its ticks."""
    said = [*ax.texts, *(strip.xaxis.label for strip in ax.child_axes)]
    said += ax.get_legend().get_texts() if ax.get_legend() else []
    return " ".join(text.get_text().replace("\n", " ") for text in said)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def assert_legible(ax):
    ax.set_title("A title of the user's")
    ax.figure.draw_without_rendering()
    parts = [ax.title, *ax.texts, *(strip.xaxis.label for strip in ax.child_axes)]
    parts += [ax.get_legend()] if ax.get_legend() else []
    parts += [] if ax.spines["left"].get_visible() else ax.get_yticklabels()
    boxes = [part.get_window_extent() for part in parts]
    page = ax.figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def bounds(fit):
    return pd.DataFrame({"fit": fit, "lower": fit - 1, "upper": fit + 1})


def study(settings):
    cells = itertools.product(settings, "AB", ["MR", "_naive", NAME], [0.88, 0.9, 0.93])
    return pd.DataFrame(cells, columns=["setting", "scenario", "method", "coverage"])


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MrciError, match=r'pip install "\.\[plot\]"'):
        plots.weights(pd.Series([1.0]), ess=1)


def test_an_array_of_axes_is_refused_where_one_is_needed():
    with pytest.raises(MrciError, match="ax must be one matplotlib Axes"):
        plots.weights(pd.Series([1.0]), ess=1, ax=plt.subplots(2)[1])


def test_coefficients_of_any_scale_are_printed_and_in_view():
    frame = pd.DataFrame(
        [[2139.4, 2000, 2300], [0.02, 0.01, np.inf], [1.5, np.nan, np.nan], [np.nan] * 3],
        index=["Intercept", NAME, "C(site)[T.a long name]:" * 5, "twin"],
        columns=["estimate", "lower", "upper"],
    )
    ax = plots.coefficients(frame)
    assert texts(ax).startswith(
        "2139.400  (2000.000 to 2300.000) 0.020  (0.010 to inf) 1.500 not es"
    )
    assert ax.get_xlim()[0] <= 0 < 2300 < ax.get_xlim()[1]
    assert_legible(ax)


@pytest.mark.parametrize(
    ("limits", "ticks"),
    [
        ((0.88, 1.21), "0.9 1 1.1 1.2"),
        ((0.4, 9), "0.5 1 2 5 10"),
        ((1e-3, 50), "0.001 0.01 0.1 1 10"),
        ((0, np.inf), "1 1.02 1.04 1.06 1.08 1.1"),
    ],
)
def test_ratios_get_a_logarithmic_axis_with_plain_ticks(limits, ticks):
    frame = pd.DataFrame([[1.1, *limits]], columns=["estimate", "lower", "upper"])
    ax = plots.coefficients(frame, log=True, heading="Odds ratio", level=0.9, decimals=2)
    assert ax.get_xscale() == "log"
    assert " ".join(label.get_text() for label in ax.get_xticklabels()) == ticks
    assert list(ax.lines[0].get_xdata()) == [1, 1]
    assert texts(ax).startswith("1.10  (")
    assert "Odds ratio (90% limits)" in texts(ax)
    assert_legible(ax)
    with pytest.raises(MrciError, match=r"an estimate is -1\.1"):
        plots.coefficients(-frame, log=True)


def means(visits):
    frame = bounds(np.array([50.0, 52, 51, 55])).rename(columns={"fit": "estimate"})
    return frame.assign(arm=[NAME, NAME, "_b", "_b"], visit=visits * 2)


def test_a_forest_of_means_has_series_and_need_not_reach_zero():
    ax = plots.coefficients(means(["a", "b"]).set_index("visit"), by="arm", reference=None)
    assert ax.get_xlim()[0] > 48
    assert list(line(ax, " _b").get_xdata()) == [51, 55]
    assert list(line(ax, " _b").get_ydata().round()) == [0, 1]
    assert len(ax.get_legend().get_texts()) == 2
    assert_legible(ax)


@pytest.mark.parametrize(
    ("visits", "along", "heights"), [([8, 2], [2, 8], [55, 51]), (["pre", NAME], [0, 1], [51, 55])]
)
def test_profiles_keep_the_scale_of_numbers_and_the_order_of_labels(visits, along, heights):
    ax = plots.profiles(means(visits), x="visit", by="arm", **LABELS)
    assert list(line(ax, " _b").get_xdata().round()) == along
    assert list(line(ax, " _b").get_ydata()) == heights
    assert_legible(ax)
    assert_legible(plots.profiles(means(visits).head(1), x="visit"))


def test_sensitivity_marks_the_tipping_point_or_says_that_it_is_beyond():
    frame = means([0, 0]).assign(delta=[3, 0, 1, 2])
    ax = plots.sensitivity(frame, tipping_point=[2.25, -7, np.nan], **LABELS)
    assert list(line(ax, "Estimate").get_ydata()) == [52, 51, 55, 50]
    assert list(line(ax, "Missing at random").get_ydata()) == [52]
    assert list(line(ax, "Tipping point, δ = 2.25").get_xdata()) == [2.25, 2.25]
    assert "δ = −7.00, lies beyond" in texts(ax)
    assert ax.get_ylim()[0] < 0
    assert_legible(ax)


def test_retention_draws_and_prints_every_count():
    frame = pd.DataFrame({"At risk": [1720, 158], NAME: [158, 140.2]}, index=["a", NAME])
    ax = plots.retention(frame)
    assert [bar.get_width() for bar in ax.patches] == [1720, 158, 158, 140.2]
    assert texts(ax).startswith("1,720 / 158 158 / 140")
    assert_legible(ax)


def test_a_love_plot_gathers_the_rows_of_each_panel():
    frame = pd.DataFrame({"before": [1, 2, 3, 4], "after": [np.nan, 0, 0, 0]}, index=list("xxzz"))
    ax = plots.balance(frame.assign(arm=[NAME, "b"] * 2, kind="covariate"), by="arm")
    assert list(line(ax, "Unweighted").get_xdata()) == [1, 3, 2, 4]
    assert [text.xy[1] for text in ax.texts] == [0, 2]
    assert_legible(ax)


def test_overlap_panels_have_their_own_rows_and_the_callers_words():
    panels = {"a": ([0.9, 0.8, 0.3], [True, True, False]), NAME: ([0.5], [True])}
    ax = plots.overlap(panels, groups=("Kept", "Lost"), xlabel=NAME)
    assert texts(ax).startswith("Kept: 2 Lost: 1 Lowest: 0.30 Kept: 1 Lost: 0")
    assert_legible(ax)


def test_weights_are_relative_to_equal_and_name_the_heaviest_row():
    ax = plots.weights(pd.Series([0.1, 0.2, 0.6, 0.1], index=["a", "b", NAME, "d"]), ess=2.4)
    assert "size 2 of 4 complete cases" in texts(ax)
    assert "at 2.40 times" in texts(ax)
    assert sum(bar.get_height() for bar in ax.patches) == 4
    assert_legible(ax)


def test_equal_weights_go_on_the_callers_axes():
    _, ax = plt.subplots()
    assert plots.weights(pd.Series(np.full(49, 1 / 49)), ess=49, ax=ax) is ax
    assert "All weights are equal" in texts(ax)


def test_a_love_plot_of_50_rows():
    frame = pd.DataFrame({"before": -0.3, "after": 0.01}, index=[NAME, "long name " * 6] * 25)
    ax = plots.balance(frame)
    assert set(line(ax, "Unweighted").get_xdata()) == {0.3}
    assert set(line(ax, "Weighted").get_xdata()) == {0.01}
    assert_legible(ax)


def test_overlap_puts_complete_rows_above_and_the_others_below():
    ax = plots.overlap(pd.DataFrame({NAME: [0.91, 0.91, 0.11]}), np.array([True, True, False]))
    for patch, propensity, side in zip(ax.patches, [0.91, 0.11], [-1, 1], strict=True):
        heights, edges, _ = patch.get_data()
        (filled,) = np.flatnonzero(heights)
        assert edges[filled] < propensity < edges[filled + 1]
        assert np.sign(heights[filled]) == side
    assert ax.yaxis_inverted()
    assert_legible(ax)


def test_overlap_with_nothing_missing():
    ax = plots.overlap(pd.DataFrame({"a": [1.0, 1.0]}), np.array([True, True]))
    assert "Incomplete (0 rows)" in texts(ax)


def test_overlap_needs_a_model():
    with pytest.raises(MrciError, match="no propensity model"):
        plots.overlap(pd.DataFrame(index=range(2)), np.array([True, False]))


def test_scores_show_both_distribution_functions():
    ax = plots.scores({"": (np.array([3.0, 1, 2]), np.array([0.7, 0.1, 0.2]), 3.0)}, level=0.9)
    assert line(ax, "Weighted").get_ydata() == pytest.approx([0, 0.1, 0.3, 1, 1])
    assert line(ax, "Unweighted").get_ydata() == pytest.approx([0, 1 / 3, 2 / 3, 1, 1])
    assert "q_MR = 3.000" in texts(ax)


def test_scores_by_group_with_infinite_quantiles_and_a_far_score():
    many = np.append(np.linspace(0, 1, 100_000), 1e6)
    groups = {NAME: (many, np.ones(len(many)), 0.9), "few": ([1.0], [1.0], np.inf)}
    ax = plots.scores({**groups, "none": ([], [], np.inf)}, level=0.9)
    assert texts(ax).count("q_MR = ∞") == 2
    assert "beyond the axis: 1 " in texts(ax)
    assert len(line(ax, "Weighted").get_xdata()) < 3000
    assert_legible(ax)


@pytest.mark.parametrize(("noise", "n_shown"), [(0, "2,000"), (1, "250")])
def test_intervals_are_a_band_only_if_they_depend_on_x_alone(noise, n_shown):
    x, other = np.random.default_rng(1).normal(size=(2, 100_000))
    ax = plots.intervals(pd.Series(x), bounds(np.sin(x) + noise * other), other, **LABELS)
    assert ("LineCollection" in type(ax.collections[0]).__name__) == bool(noise)
    assert f"A random {n_shown} of 100,000 rows" in texts(ax)
    assert_legible(ax)


def test_intervals_account_for_every_row():
    x = pd.Series([NAME, NAME, "b", "b", None], index=[7] * 5)
    frame = bounds(np.zeros(5)).assign(upper=[1, np.inf, np.nan, 1, 1])
    ax = plots.intervals(x, frame, pd.Series([5, 6, 0, None, 0], dtype="Int64"), **LABELS)
    assert list(line(ax, "Observed, outside").get_ydata()) == [5]
    assert sorted(line(ax, "Observed").get_ydata()) == [0, 6]
    assert len(line(ax, "Response missing").get_xdata()) == 1
    for note in ("unbounded", "No interval for 1 row", "no prediction: 1"):
        assert note in texts(ax)
    assert_legible(ax)


def test_intervals_against_dates():
    x = pd.Series(pd.date_range("2020-01-01", periods=900, tz="UTC"))
    ax = plots.intervals(x, bounds(np.arange(900.0)), None, **LABELS)
    assert "2021" in [label.get_text() for label in ax.get_xticklabels()]


def test_intervals_with_no_usable_row():
    with pytest.raises(MrciError, match='None of the 2 rows has both "age"'):
        plots.intervals(pd.Series([np.nan] * 2), bounds(np.ones(2)), None, xlabel="age", ylabel="y")


def test_study_boxes_count_what_they_cannot_draw():
    frame = study(["S1", "S2", NAME]).iloc[:-3].copy()
    frame.loc[:2, "coverage"] = [np.inf, np.inf, np.nan]
    panels = plots.study_boxes(frame, value="coverage", nominal=0.9)
    panels[0].figure.draw_without_rendering()
    assert [len(ax.patches) for ax in panels] == [5, 6, 5]
    assert [texts(ax) for ax in panels] == ["2 inf, 1 NaN", "", ""]
    assert len(panels[0].figure.legends[0].get_texts()) == 4
    assert all(ax.get_ylim()[0] < 0.88 < 0.93 < ax.get_ylim()[1] for ax in panels)


def test_study_boxes_need_an_axes_for_each_setting():
    _, ax = plt.subplots()
    assert plots.study_boxes(study(["S1"]), value="coverage", nominal=None, ax=ax) is ax
    with pytest.raises(MrciError, match="2 settings, but ax holds 1"):
        plots.study_boxes(study(["S1", "S2"]), value="coverage", nominal=None, ax=ax)


def many(labels):
    frame = bounds(np.linspace(1, 2, len(labels))).rename(columns={"fit": "estimate"})
    return frame.set_axis(labels)


LONG_PLOTS = {
    "forest": lambda frame, **ax: plots.coefficients(frame, **ax),
    "series": lambda frame, **ax: plots.coefficients(
        pd.concat([frame.assign(arm=arm) for arm in "abc"]), by="arm", **ax
    ),
    "balance": lambda frame, **ax: plots.balance(frame.assign(before=0.3, after=0.01), **ax),
    "retention": lambda frame, **ax: plots.retention(frame[["upper", "lower"]], **ax),
    "overlap": lambda frame, **ax: plots.overlap(
        dict.fromkeys(frame.index, ([0.9, 0.3], [True, False])), **ax
    ),
    "scores": lambda frame, **ax: plots.scores(
        dict.fromkeys(frame.index, ([1.0, 2], [1.0, 1], 2.0)), level=0.9, **ax
    ),
}


@pytest.mark.parametrize("kind", LONG_PLOTS)
def test_a_plot_of_many_rows_fits_a_page_and_says_what_it_leaves_out(kind):
    ax = LONG_PLOTS[kind](
        many([f"a label that is long enough to wrap, {k:010}" for k in range(99)])
    )
    assert (ax.figure.get_size_inches() <= [7.5, 9.5]).all()
    assert f"Only {len(ax.get_yticks())} of 99 rows fit" in texts(ax)
    assert_legible(ax)


def test_a_crowded_love_plot_keeps_the_worst_rows_and_the_callers_axes_get_all():
    frame = pd.DataFrame({"before": np.linspace(1, 0, 120), "after": 0.0})
    frame.loc[119, "after"] = -0.2
    ax = plots.balance(frame)
    shown = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert shown == [*range(len(shown) - 1), 119]
    assert_legible(ax)
    assert len(plots.balance(frame, ax=plt.subplots(figsize=(7, 26))[1]).get_yticks()) == 120


def test_a_forest_shares_its_decimals_whatever_a_separated_level_does():
    rows = [[12.3456, 3.1, 48.9], [1.0123, 1.0051, 1.0196], [4e11, 0, np.inf]]
    ax = plots.coefficients(pd.DataFrame(rows, columns=["estimate", "lower", "upper"]), log=True)
    assert texts(ax).startswith("12.346  (3.100 to 48.900) 1.012  (1.005 to 1.020) 4.00e+11")
