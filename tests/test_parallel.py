import time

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
