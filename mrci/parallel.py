"""Long work: spreading it over joblib's workers, and showing its progress."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from mrci.errors import MrciError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_PATIENCE_SECONDS = 1.5


class _Bar:
    """A tqdm bar that appears only once the work has proved slow."""

    def __init__(self, progress: bool | str, **style: Any) -> None:
        wait = {True: 0.0, False: float("inf"), "auto": _PATIENCE_SECONDS}[progress]
        self._due = time.monotonic() + wait
        self._style = style
        self._done = 0
        self._shown: Any = None

    def advance(self, amount: int, label: str | None = None) -> None:
        self._done += amount
        if self._shown is None and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._shown = tqdm(initial=self._done - amount, leave=False, **self._style)
        if self._shown is not None:
            if label is not None:
                self._shown.set_description_str(label)
            self._shown.update(amount)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_steps: ContextVar[_Bar | None] = ContextVar("steps", default=None)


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

    outcomes: list[Outcome] = []
    if joblib.effective_n_jobs(n_jobs) == 1:
        batch = 1
    calls = (
        joblib.delayed(_run_quietly)(function, tasks[start : start + batch])
        for start in range(0, len(tasks), batch)
    )
    with closing(_Bar(progress, desc=label, total=len(tasks))) as bar:
        bar.advance(0)
        for finished in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(calls):
            outcomes.extend(finished)
            bar.advance(len(finished))
    return outcomes


def _run_quietly(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    token = _steps.set(None)
    try:
        return [function(task) for task in tasks]
    finally:
        _steps.reset(token)
