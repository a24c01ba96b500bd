"""R's and patsy's functions that make, reorder or undo factors."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import counted, quoted
from mrci.formula.data.columns import Column, from_labels
from mrci.formula.data.labels import label_order, label_text, matching_levels, plain_label
from mrci.formula.data.text_checks import is_number
from mrci.formula.functions.in_order import InOrder
from mrci.formula.functions.limits import check_size
from mrci.formula.functions.values import (
    Call,
    TermError,
    as_count,
    as_factor,
    as_flag,
    as_numbers,
    as_tuple,
    as_vector,
    elementwise,
    has_rows,
)


def match_levels(
    column: Column, levels: tuple[Any, ...], listed_in: str, declared: tuple[Any, ...] | None = None
) -> Column:
    """Recode by label, refusing any row whose label is not among `levels` or those `declared`."""
    known = set(levels)
    if not known.issuperset(column.levels or ()):
        labels = tuple(matching_levels(column.levels or (), declared or levels))
        column = replace(column, levels=labels)
        unseen = Counter[Any]()
        for label, count in zip(labels, column.level_counts().tolist(), strict=True):
            if count and label not in known:
                unseen[label] += count
        if unseen and declared and set(declared).issuperset(unseen):
            return column.with_levels(declared)
        if unseen:
            raise TermError(
                f"it has {quoted(unseen)} in {counted(unseen.total(), 'row')}, not "
                f"among the levels {listed_in} ({quoted(levels)}). Correct or leave out those rows."
            )
    return column.with_levels(levels)


def _settled(call: Call, x: Any) -> Column:
    """`x` as a factor with the levels that it had in training."""
    column = as_factor(x)
    if not isinstance(x, Column):
        column = _only_observed(call, column)
    elif x.times is not None:
        column = replace(x, levels=tuple(map(_day_if_midnight, x.levels or ())), times=None)
        column = _only_observed(call, column)
    levels = call.remember(lambda: column.levels or ())
    column = match_levels(column, levels, "it was fitted on", column.declared)
    return replace(column, is_text=False, doubt=None)


def _day_if_midnight(time: Any) -> Any:
    is_day = isinstance(time, pd.Timestamp) and time.tz is None and time == time.normalize()
    return time.date() if is_day else time


def _only_observed(call: Call, column: Column) -> Column:
    values = np.where(call.observed, column.values, np.nan)
    return replace(column, values=values).without_unused_levels()


def _own_labels(column: Column, wanted: tuple[Any, ...]) -> tuple[Any, ...]:
    """The column's levels that `wanted` names, where "1" names 1."""
    return tuple(matching_levels(wanted, column.levels or ()))


def _relabelled(column: Column, labels: tuple[Any, ...]) -> Column:
    n_levels, labels = len(column.levels or ()), tuple(map(plain_label, labels))
    if len(labels) != n_levels:
        raise TermError(f"it has {counted(len(labels), 'label')} for {counted(n_levels, 'level')}.")
    return replace(column, levels=labels).with_levels(list(dict.fromkeys(labels)))


def factor(
    call: Call, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None
) -> Column:
    # R's factor() forgets the unused levels.
    column = _settled(call, replace(x, declared=None) if isinstance(x, Column) else x)
    if levels is not None:
        wanted = _own_labels(column, as_tuple(levels, "levels"))
        if len(set(wanted)) < len(wanted):
            raise TermError("levels lists a value twice.")
        column = replace(match_levels(column, wanted, "listed"), contrast=_chosen(column.contrast))
    if labels is not None:
        column = _relabelled(column, as_tuple(labels, "labels"))
    return column if ordered is None else replace(column, is_ordered=as_flag(ordered, "ordered"))


def _chosen(contrast: Any) -> Any:
    """The user's own contrast. An order of printing gives way to the levels that they list."""
    return None if isinstance(contrast, InOrder) else contrast


def ordered(call: Call, x: Any, levels: Any = None, labels: Any = None) -> Column:
    return factor(call, x, levels, labels, ordered=True)


def as_category(call: Call, x: Any) -> Column:
    """R's `as.factor`, which leaves a factor as it is."""
    return _settled(call, x)


def as_ordered(call: Call, x: Any) -> Column:
    return _settled(call, x) if isinstance(x, Column) and x.is_ordered else ordered(call, x)


def with_contrast(call: Call, data: Any, contrast: Any = None, levels: Any = None) -> Column:
    """patsy's `C`, which also reads R's `C(g, contr.sum)`."""
    contrast = contrast() if isinstance(contrast, type) else contrast
    if contrast is not None and not hasattr(contrast, "code_without_intercept"):
        raise TermError('the contrast must be one such as Sum or Treatment(reference="b").')
    column = factor(call, data, levels)
    return (
        column
        if contrast is None and isinstance(column.contrast, InOrder)
        else replace(column, contrast=contrast)
    )


def relevel(call: Call, x: Any, ref: Any) -> Column:
    column = _settled(call, x)
    levels = column.levels or ()
    declared = column.declared or levels
    if isinstance(x, Column) and not isinstance(ref, str | bool):
        # In R a number is a position, even among levels that are themselves numbers.
        position = as_count(ref, "ref (a position; quote it to name a level)", 1)
        first = declared[position - 1] if position <= len(declared) else None
    else:
        (first,) = _own_labels(column, (ref,))
    if first not in levels:
        raise TermError(f"ref={ref!r} is not among the levels {quoted(levels)}.")
    moved = column.with_levels(list(dict.fromkeys([first, *levels])))
    return replace(moved, declared=column.declared and tuple(dict.fromkeys([first, *declared])))


def interaction(*factors: Any, drop: Any = True, sep: str = ".") -> Column:
    """One level for each combination that occurs, the first factor varying fastest."""
    columns = [as_factor(value) for value in reversed(factors)]
    check_size(0, math.prod(len(column.levels or ()) for column in columns))
    codes: Any = 0.0
    for column in columns:
        codes = codes * len(column.levels or ()) + column.values
    combinations = itertools.product(*(column.levels or () for column in columns))
    labels = tuple(sep.join(map(label_text, reversed(labels))) for labels in combinations)
    if len(set(labels)) < len(labels):
        raise TermError(f'two combinations get the same label. Pass a sep= other than "{sep}".')
    return Column(codes, labels)


def cut(
    call: Call,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    values = as_vector(x)
    edges = call.remember(lambda: _edges(call, values, as_tuple(breaks, "breaks")))
    right, include_lowest = as_flag(right, "right"), as_flag(include_lowest, "include.lowest")
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1.0
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[np.isnan(values)] = np.nan
    if count := int((call.observed & ((codes < 0) | (codes > len(edges) - 2))).sum()):
        raise TermError(
            f"it is outside the breaks, {edges[0]:g} to {edges[-1]:g}, in {counted(count, 'row')}. "
            "Start and end the breaks with -Inf and Inf, or pass include.lowest=TRUE."
        )
    codes[~call.observed] = np.nan
    if labels is False:
        return codes + 1
    names = _interval_names(edges, right, include_lowest, as_count(dig_lab, "dig.lab", 1))
    column = Column(codes, names, is_ordered=as_flag(ordered_result, "ordered_result"))
    return column if labels is None else _relabelled(column, as_tuple(labels, "labels"))


def _edges(call: Call, values: FloatArray, breaks: tuple[Any, ...]) -> FloatArray:
    if len(breaks) == 1:
        n_intervals = as_count(breaks[0], "breaks", 2)
        check_size(0, n_intervals)
        sample = call.sample(values)
        edges = np.linspace(sample.min(), sample.max(), n_intervals + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(sample) / 1000
    else:
        edges = np.sort(as_numbers(breaks))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise TermError(f"its breaks must all differ, but are {quoted(f'{e:g}' for e in edges)}.")
    return edges


def _interval_names(
    edges: FloatArray, right: bool, include_lowest: bool, digits: int
) -> tuple[str, ...]:
    for precision in range(min(digits, 17), 18):
        texts = [f"{edge:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    branches = (yes, no)

    def choose(condition: Any, a: Any, b: Any) -> Any:
        return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))

    if not any(
        isinstance(b, str) or (isinstance(b, Column) and not b.is_logical) for b in branches
    ):
        is_logical = all(isinstance(branch, bool | Column) for branch in branches)
        return elementwise(choose, test, yes, no, is_logical=is_logical)
    texts = [as_character(branch) for branch in branches]
    labels = {v for text in texts for v in (text.levels if has_rows(text) else [text])}
    levels = sorted(labels - {None}, key=label_order)
    codes = [
        text.with_levels(levels).values
        if has_rows(text)
        else (np.nan if text is None else levels.index(text))
        for text in texts
    ]
    return Column(choose(as_vector(test), *codes), tuple(levels), is_text=True)


def as_character(x: Any) -> Any:
    if not has_rows(x):
        return None if x != x else label_text(x)
    column = as_factor(x)
    codes = np.where(np.isnan(column.values), -1, column.codes())
    return from_labels(codes, [label_text(level) for level in column.levels or ()])


def as_numeric(call: Call, x: Any) -> Any:
    """Text is read as numbers; a factor gives its levels' positions from 1, as in R."""
    if not isinstance(x, Column) or x.is_logical:
        return elementwise(np.positive, float(x) if isinstance(x, str) else x)
    if not x.is_text:
        levels = call.remember(lambda: x.declared or x.levels or ())
        return match_levels(x, levels, "it was fitted on").values + 1
    texts = [str(level) for level in x.levels or ()]
    if words := [text for text in texts if not is_number(text)]:
        raise TermError(
            f"{quoted(words)} cannot be read as numbers. Correct them, or use "
            "as.numeric(factor(...)) for the position of each label."
        )
    return x.per_row([float(text) for text in texts])


def as_integer(call: Call, x: Any) -> Any:
    return elementwise(np.trunc, as_numeric(call, x))


def as_logical(x: Any) -> Any:
    return elementwise(lambda v: np.where(np.isnan(v), np.nan, v != 0), x, is_logical=True)
