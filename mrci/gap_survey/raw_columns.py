"""The columns of a frame as it was read: which are identifiers, and which look miscoded."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Column, Table
from mrci.formula.data import text_checks

MOST_LEVELS = 20
_LABELS_EXAMINED = 2000
_MOST_IN_FULL, _MOST_LISTED = 3, 12
_ROW_LABEL = re.compile(r"row[._ ]?names?|unnamed: 0|index", re.IGNORECASE)
_ID = re.compile(
    r"(?i:(.*[._ ])?id|u?subjid|patid|(patient|subject|participant)(id)?)|.*[a-z]I[Dd]"
)
# A repeated or mistyped entry does not stop a column from being an identifier.
_ROWS_PER_SLIP = 50


def require_rows(table: Table) -> None:
    if not (table.n_rows and table.names):
        raise MrciError(
            f"The data has 0 {'columns' if table.n_rows else 'rows'}. Check the filter or "
            "the file that it came from."
        )


def examined(table: Table, name: str) -> Column:
    """Text with many values is neither sorted nor read to its end, which would be slow."""
    column = table.skim(name)
    if not column.is_text or column.levels is None:
        return column
    if len(column.levels) <= MOST_LEVELS:
        return table.unchecked(name)
    counts = column.level_counts()
    commonest = np.argsort(-counts, kind="stable")[:_LABELS_EXAMINED]
    labels = [column.levels[k] for k in commonest]
    fault, doubt = text_checks.examine(labels, counts[commonest], name)
    return replace(column, fault=fault, doubt=doubt)


def as_labels(column: Column) -> Column:
    """Numbers become levels, in their order."""
    if column.levels is not None:
        return column
    codes, numbers = pd.factorize(column.values, sort=True)
    # A 32-bit 0.1 is 0.10000000149 in 64 bits.
    typed = [
        float(str(np.float32(x))) if abs(x) < 1e6 and np.float32(x) == x else x for x in numbers
    ]
    levels = tuple(int(x) if float(x).is_integer() else float(x) for x in typed)
    return replace(column, values=np.where(codes < 0, np.nan, codes), levels=levels)


def is_named_id(name: str) -> bool:
    return bool(_ID.fullmatch(name))


def is_identifier(column: Column, name: str) -> bool:
    values = column.values[~np.isnan(column.values)]
    n_slips = len(values) // _ROWS_PER_SLIP
    if _ROW_LABEL.fullmatch(name) or is_named_id(name):
        return len(pd.unique(values)) >= len(values) - max(n_slips, len(values) >= 10)
    return column.levels is None and _is_serial(values, n_slips)


def _is_serial(values: FloatArray, n_slips: int) -> bool:
    """Distinct whole numbers that are in order, or that leave few numbers unused."""
    if len(values) < 20 or not np.isfinite(values).all() or (values % 1).any():
        return False
    if np.count_nonzero(np.diff(values) <= 0) <= n_slips:
        return True
    distinct = np.unique(values)
    if len(distinct) < len(values) - n_slips:
        return False
    return bool(distinct[-1 - n_slips] - distinct[n_slips] < 2 * len(values))


def gathered(cautions: Mapping[str, str], used: Collection[str], where: str) -> list[str]:
    """A few of the `used` columns get a warning each, and all the others share one.

    `where` is the attribute in which the user finds every column's message.
    """
    alone = [name for name in cautions if name in used][:_MOST_IN_FULL]
    others = sorted((name for name in cautions if name not in alone), key=lambda n: n not in used)
    if len(others) < 2:
        return [cautions[name] for name in alone + others]
    listed = (
        f"{counted(len(others), 'other column' if alone else 'column')} may be miscoded: "
        f"{quoted(others, _MOST_LISTED)}. The result's {where} says how to mend each. For "
        f"example: {cautions[others[0]]}"
    )
    return [*(cautions[name] for name in alone), listed]
