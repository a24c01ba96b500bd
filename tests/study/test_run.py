"""The study: its figures, its seeds, its workers, and what it does when a replicate goes wrong."""

import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrci
from mrci.study import Design, run

SMALL = {"n": 200, "n_test": 200, "replicates": 3, "random_state": 0, "progress": False}


def means(study):
    columns = ["coverage", "length", "coverage_missing"]
    return study.frame.groupby(["setting", "method"])[columns].mean()


def line(n, seed):
    """The rows with x above 0 are noisier, and only they have gaps."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = x + rng.normal(size=n) * np.where(x > 0, 2, 1)
    return pd.DataFrame(
        {"x": x, "y": np.where((x > 0) & (rng.random(n) < 0.5), np.nan, y), "y_full": y}
    )


def own(generate=line, formula="y ~ x", **options):
    settings = {"plain": {"propensity": "~ x", "outcome": "~ x"}}
    return Design(
        "own", **{"generate": generate, "formula": formula, "settings": settings, **options}
    )


@pytest.fixture(scope="module")
def small():
    return run(["both right", "none right"], ["H", "AUX"], **SMALL)


def test_cm_mrl_covers_with_short_intervals_in_the_papers_design():
    found = means(run(["S1", "S3"], "A", "CM-MRL", random_state=0, progress=False))
    assert len(found) == 2
    assert (found["coverage"] >= 0.89).all()
    assert found["length"].between(2 * stats.norm.ppf(0.945), 3.6).all()


@pytest.mark.parametrize("scenario", ["H", "AUX"])
def test_one_right_model_is_enough_and_none_is_not(scenario):
    study = run(scenarios=scenario, methods="CM-MRL", replicates=20, random_state=0, progress=False)
    coverage = means(study)["coverage"].droplevel("method")
    assert coverage.pop("none right") < 0.84
    assert len(coverage) == 3
    assert coverage.between(0.88, 0.925).all()


def test_the_figures_are_those_of_fresh_rows_on_the_scale_of_the_left_side():
    drawn = {}

    def generate(n, seed):
        drawn[n] = line(n, seed).assign(y=lambda d: np.exp(d.y), y_full=lambda d: np.exp(d.y_full))
        return drawn[n]

    design = own(generate, "log(y) ~ .")
    options = {"n": 20_000, "n_test": 10_000, "alpha": 0.2, "random_state": 0, "progress": False}
    found = run(scenarios=design, methods="SC", replicates=1, **options).frame.iloc[0]
    q = found["length"] / 2
    quiet, noisy = 2 * stats.norm.cdf([q, q / 2]) - 1
    assert (2 * quiet + noisy) / 3 == pytest.approx(0.8, abs=0.015)
    test = drawn[10_000]
    covered = (np.log(test.y_full) - test.x).abs() <= q
    assert found["coverage"] == pytest.approx(covered.mean(), abs=0.005)
    assert found["coverage_missing"] == pytest.approx(covered[test.y.isna()].mean(), abs=0.01)


def test_a_cell_does_not_depend_on_what_else_was_asked_for(small):
    cell = "setting == 'none right' and scenario == 'AUX' and method == @method and replicate < 2"
    for method in small.frame["method"].unique():
        alone = run("none right", "AUX", method, **{**SMALL, "replicates": 2}).frame
        pd.testing.assert_frame_equal(alone, small.frame.query(cell).reset_index(drop=True))
    assert small.frame.query("setting == 'both right' and method == 'SC'")["length"].is_unique


def test_the_same_figures_on_two_processes(small):
    study = run(["both right", "none right"], ["H", "AUX"], n_jobs=2, **SMALL)
    pd.testing.assert_frame_equal(study.frame, small.frame, check_exact=True)


def test_the_same_figures_on_dask(small):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=False,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        distributed.Client(cluster, set_as_default=True),
        joblib.parallel_config(backend="dask"),
    ):
        study = run(["both right", "none right"], ["H", "AUX"], **SMALL)
        assert cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(study.frame, small.frame, check_exact=True)


def test_the_drawn_seed_is_shown_and_repeats_the_study():
    first = run("S1", "B", "SC", n=100, replicates=2)
    assert f"random_state={first.seed}" in repr(first)
    assert run("S1", "B", "SC", n=100, replicates=2, random_state=first.seed).frame.equals(
        first.frame
    )


def test_the_table_has_each_cells_mean_and_sd(small):
    cell = small.frame.query("setting == 'none right' and scenario == 'AUX' and method == 'SC'")
    grid = next(b for b in small.summary().blocks if b.title == "Setting none right")
    row = dict(zip(grid.header, grid.rows[grid.column(0).index("SC")], strict=True))
    for figure in ("coverage", "length"):
        assert row[f"AUX {figure}"] == f"{cell[figure].mean():.3f}({cell[figure].std():.3f})"
    assert "<table" in small._repr_html_()


def test_infinite_failed_and_warned_replicates_are_counted_and_shown():
    study = run("S1", "A", "SC", n=26, replicates=40, random_state=0, progress=False)
    frame = study.frame
    infinite, failed = np.isinf(frame["length"]), frame["coverage"].isna()
    finite = frame["length"][~infinite & ~failed]
    assert min(infinite.sum(), failed.sum(), len(finite)) > 1
    assert frame["error"][failed].str.contains("complete case").all()
    assert frame["warning"][infinite].str.contains("infinite").all()
    grid = next(b for b in study.summary().blocks if b.title == "Replicates that need a look")
    counts = [infinite.sum(), failed.sum(), (frame["warning"] != "").sum()]
    assert list(grid.rows[0]) == ["S1", "A", "SC", *map(str, counts)]
    assert f"{finite.mean():.3f}({finite.std():.3f})*" in repr(study)


@pytest.mark.parametrize("kind", ["length", "coverage", "coverage_missing"])
def test_the_plot_has_a_panel_for_each_setting_and_a_box_for_each_cell(small, kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    panels = small.plot(kind)
    pyplot.close("all")
    assert [panel.get_title() for panel in panels] == ["both right", "none right"]
    assert len(panels[0].patches) == 12
    assert panels[0].get_ylabel().lower().startswith(kind.partition("_")[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": "S1", "scenarios": "AUX"}, "\"AUX\" has no setting 'S1'.*both right"),
        ({"settings": "both right", "scenarios": "A"}, '"A" has no setting.*S1'),
        ({"settings": {"mine": {}}}, "Design"),
        ({"scenarios": "D"}, "must be one of"),
        ({"scenarios": ["A", "A"]}, "more than once"),
        ({"methods": "CMMRL"}, "must be one of 'CM-MRL'"),
        ({"methods": []}, "is empty"),
        ({"replicates": 0}, "1 or more"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"scenarios": own(formula="y ~ w")}, '"w", which is not a column'),
        ({"scenarios": own(formula="y_full ~ x")}, "with gaps"),
        ({"scenarios": own(full_response="truth")}, '"truth", which is not a column'),
        ({"scenarios": own(full_response="x")}, "differs from the observed"),
        ({"scenarios": own(lambda n, seed: line(10, seed))}, "gave 10 rows"),
        ({"scenarios": own(lambda n, seed: line(n, None))}, "different rows for the same seed"),
        ({"scenarios": own(lambda n, seed: line(n, 1))}, "same rows for two seeds"),
        ({"scenarios": own(lambda n, s: line(n, s).eval("w = y"), "y ~ w")}, 'gaps in "w"'),
        ({"scenarios": own(settings={"s": {"outcome": "~ x"}})}, "WCCQR needs"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mrci.MrciError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generate": line(5, 0)}, "function of"),
        ({"settings": {"propensity": "~ x"}}, "name each set"),
        ({"settings": {"s": {"propensty": "~ x"}}}, "Did you mean 'propensity'"),
        ({"settings": {"s": {}}}, "no working model"),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(mrci.MrciError, match=message):
        own(**options)


def test_importing_the_study_loads_no_heavy_package():
    heavy = {"joblib", "matplotlib", "dask", "sklearn"}
    code = f"import sys, mrci.study; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
