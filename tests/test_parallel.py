import io
import sys
import time

import joblib
import pandas as pd
import pytest

import mrci
from mrci import parallel


def test_a_slow_step_is_shown_before_it_ends(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_PATIENCE_SECONDS", 0.01)
    shown = ""
    with parallel.showing_steps("auto"):
        parallel.step("Waiting")
        for _ in range(3000):
            shown += capsys.readouterr().err
            if "Waiting" in shown:
                break
            time.sleep(0.01)
    assert "Waiting" in shown


def test_quick_work_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_PATIENCE_SECONDS", 600)
    assert parallel.run_all(abs, [-1, 2], label="Work", n_jobs=None, progress="auto") == [1, 2]
    assert capsys.readouterr().err == ""


def bootstrapped(**options):
    data = mrci.simulate(200, "AUX", random_state=1)
    return mrci.regress("y ~ x", data, se="bootstrap", n_boot=20, random_state=1, **options).bse


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_every_backend_gives_the_same_bootstrap(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        found = bootstrapped()
    pd.testing.assert_series_equal(found, bootstrapped(n_jobs=1))


def test_a_file_gets_plain_lines_and_a_terminal_a_bar(monkeypatch):
    log, terminal = io.StringIO(), type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    for stream in (log, terminal):
        monkeypatch.setattr(sys, "stderr", stream)
        bootstrapped(progress=True)
    lines = log.getvalue().split("\n")
    assert all(line.isprintable() for line in lines)
    assert [line for line in lines if "/" in line] == [
        f"Bootstrap: {k}/20" for k in range(0, 21, 2)
    ]
    assert "\rBootstrap" in terminal.getvalue()


@pytest.mark.parametrize("is_closed", [False, True])
def test_progress_with_nowhere_to_go_is_left_out(monkeypatch, capsys, is_closed):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed if is_closed else None)
    pd.testing.assert_series_equal(bootstrapped(progress=True), bootstrapped(progress=False))
    assert capsys.readouterr().out == ""
