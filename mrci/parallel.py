"""Long work: spreading it over joblib's workers, and showing its progress."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from mrci.errors import MrciError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_PATIENCE_SECONDS = 1.5


def _can_redraw(stream: Any) -> bool:
    """A terminal or a notebook's cell, rather than a file or a pipe."""
    is_notebook = type(stream).__module__.startswith(("ipykernel", "google.colab"))
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


class _Lines:
    """Stands in for tqdm in a log: a plain line for each step, or each tenth of the tasks."""

    def __init__(self, label: str, total: int | None, done: int) -> None:
        self._label, self._total, self._done, self._stream = label, total, done, sys.stderr
        self._write()

    def set_description_str(self, label: str) -> None:
        self._label = label
        self._write()

    def update(self, amount: int) -> None:
        before, self._done = self._done, self._done + amount
        if self._total and 10 * self._done // self._total > 10 * before // self._total:
            self._write()

    def close(self) -> None:
        pass

    def _write(self) -> None:
        count = f": {self._done}/{self._total}" if self._total else ""
        with suppress(OSError, ValueError):
            print(self._label + count, file=self._stream, flush=True)


class _Bar:
    """A tqdm bar that appears once the work has proved slow, even in the middle of a step."""

    def __init__(self, progress: bool | str, **style: Any) -> None:
        self._style, self._started = style, time.time()
        self._done = 0
        self._shown: Any = None
        self._closed = False
        self._lock = threading.Lock()
        self._timer = threading.Timer(_PATIENCE_SECONDS, self._show)
        self._timer.daemon = True
        if progress == "auto":
            self._timer.start()
        elif progress:
            self._show()

    def _show(self) -> None:
        from tqdm import tqdm

        with self._lock, suppress(OSError, ValueError):  # A closed stream must not end the work.
            if self._closed or sys.stderr is None:
                return
            if _can_redraw(sys.stderr):
                self._shown = tqdm(leave=False, **self._style)
                self._shown.start_t, self._shown.n = self._started, self._done
                self._shown.refresh()
            else:
                self._shown = _Lines(self._style["desc"], self._style.get("total"), self._done)

    def advance(self, amount: int, label: str | None = None) -> None:
        with self._lock:
            self._done += amount
            is_new = label not in (None, self._style["desc"])
            self._style["desc"] = label or self._style["desc"]
            if self._shown is not None:
                if is_new:
                    self._shown.set_description_str(label)
                self._shown.update(amount)

    def close(self) -> None:
        self._timer.cancel()
        with self._lock:
            self._closed = True
            if self._shown is not None:
                self._shown.close()


_steps: ContextVar[_Bar | None] = ContextVar("steps", default=None)
_inside_task = ContextVar("inside_task", default=False)


@contextmanager
def showing_steps(progress: bool | str) -> Iterator[None]:
    """Show the steps that `step` announces inside this block."""
    with closing(_Bar(progress, desc="Fitting", bar_format="{desc} [{elapsed}]")) as bar:
        token = _steps.set(bar)
        try:
            yield
        finally:
            _steps.reset(token)


def step(label: str) -> None:
    """Announce the next step of a fit."""
    bar = _steps.get()
    if bar is not None:
        bar.advance(1, label)


def check_options(n_jobs: object, progress: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise MrciError(
            f"n_jobs must be a number of workers, -1 for all cores, or None, not {n_jobs!r}."
        )
    if not isinstance(progress, bool) and not (isinstance(progress, str) and progress == "auto"):
        raise MrciError(f'progress must be True, False or "auto", not {progress!r}.')


def run_all(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    label: str,
    n_jobs: int | None,
    progress: bool | str,
    batch: int = 1,
) -> list[Outcome]:
    """`function` of each task, in order. Workers get `batch` tasks at a time."""
    import joblib

    step(label)
    outcomes: list[Outcome] = []
    # Dask ignores n_jobs=1, and a worker that waits for tasks of its own can deadlock there.
    in_process = n_jobs == 1 or _inside_task.get() or joblib.effective_n_jobs(n_jobs) == 1
    size = 1 if in_process else batch
    batches = (tasks[start : start + size] for start in range(0, len(tasks), size))
    with closing(_Bar(progress, desc=label, total=len(tasks))) as bar:
        results = (_run_quietly(function, each) for each in batches)
        if not in_process:
            calls = (joblib.delayed(_run_quietly)(function, each) for each in batches)
            results = _workers(n_jobs)(calls)
        for finished in results:
            outcomes.extend(finished)
            bar.advance(len(finished))
    return outcomes


def _workers(n_jobs: int | None) -> Any:
    import joblib

    try:
        return joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend hands over its results only at the end.
        return joblib.Parallel(n_jobs=n_jobs)


def _run_quietly(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    steps, inside = _steps.set(None), _inside_task.set(True)
    try:
        return [function(task) for task in tasks]
    finally:
        _steps.reset(steps)
        _inside_task.reset(inside)
