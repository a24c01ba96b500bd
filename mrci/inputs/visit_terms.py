"""Visits' labels as a factor of the formula, where the alphabet is not the order of time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrci.formula import Column, Table, Terms, quote
from mrci.formula.data.labels import label_order
from mrci.formula.functions.in_order import InOrder
from mrci.inputs.visit_order import Visits


def printed_in_order(column: Column) -> Column:
    """`column` has a value for each visit. Its coefficients will come in the visits' order."""
    labels = _in_time(column)
    return column if labels is None else replace(column, contrast=InOrder(labels))


def reference_notes(terms: Terms, table: Table, visits: Visits) -> Iterator[str]:
    """For each factor that names the visits, and whose reference is not the first of them."""
    rows = np.unique(visits.visit, return_index=True)[1]
    for name in terms.columns:
        column = table.unchecked(name)
        own = column.values[rows]
        if column.levels is None or (np.abs(own[visits.visit] - column.values) > 0).any():
            continue
        labels, written = _in_time(replace(column, values=own)), quote(name)
        if labels is None or labels[0] == str(column.levels[0]):
            continue
        parts = {part for each in terms.learn(table)[0].names for part in each.split(":")}
        if parts & {f"{use}[T.{labels[0]}]" for use in (written, *_factors(written))}:
            yield (
                f'The reference of "{name}" is "{column.levels[0]}", which is first by the '
                "alphabet but not in time. Other visits are compared with it, and a term that "
                f'interacts with "{name}" has its own coefficient there. For the first visit, '
                f'write relevel({written}, ref="{labels[0]}").'
            )


def _factors(written: str) -> list[str]:
    return [f"{function}({written})" for function in ("factor", "as.factor", "C")]


def _in_time(column: Column) -> tuple[str, ...] | None:
    """The labels as the visits reach them; None unless only the alphabet has them otherwise."""
    levels = column.levels
    if levels is None or column.is_ordered or np.isnan(column.values).any():
        return None
    labels = [levels[code] for code in column.codes()]
    names_visits = len(set(labels)) == len(labels) and all(isinstance(v, str) for v in labels)
    if not names_visits or (np.diff(column.values) > 0).all():
        return None
    is_sorted = list(levels) in (sorted(levels, key=label_order), sorted(levels, key=str))
    return tuple(map(str, labels)) if is_sorted else None
