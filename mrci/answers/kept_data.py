"""The data of a fit, for questions about columns that the fit itself did not use."""

from __future__ import annotations

from typing import Any

import numpy as np

from mrci.errors import MrciError
from mrci.formula import Table, read_table
from mrci.planning.problem import Problem


class KeptData:
    """The caller's own object: never copied, and never saved with a result."""

    def __init__(self, data: Any = None) -> None:
        self._data = data

    @property
    def is_at_hand(self) -> bool:
        return self._data is not None

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptData, ()

    def table(self, problem: Problem) -> Table:
        """As it is now, so with any columns added since. The fit's own must be unchanged."""
        table, used = read_table(self._data), problem.rows.table
        if problem.positions.max() >= table.n_rows:
            raise _changed("it has fewer rows")
        rows = table.take(problem.positions)
        if not rows.index.equals(used.index):
            raise _changed("its rows are others, or in another order")
        for name in problem.layout.columns:
            if name not in rows:
                raise _changed(f'it lacks "{name}"')
            now, then = rows.unchecked(name).with_times_as_levels(), used.unchecked(name)
            now = now.with_levels(then.levels) if now.levels and then.levels else now
            # The fit fills a gap that a subject's other rows, or the visit, settle.
            judged = ~np.isnan(now.values) | (problem.layout.schedule is None)
            judged |= name in problem.response.columns and name not in problem.predictors.columns
            if not np.array_equal(now.values[judged], then.values[judged], equal_nan=True):
                raise _changed(f'"{name}" has other values')
        return table


def _changed(how: str) -> MrciError:
    return MrciError(f"The data is not as it was in the fit: {how}. Fit again on the present data.")
