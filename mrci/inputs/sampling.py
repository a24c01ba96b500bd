"""Reads `weights=`, `strata=`, `cluster=` and `fpc=` from the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.sampling import Sampling
from mrci.counting import factorize
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.inputs.named_columns import is_blank, labels_of, numbers_of
from mrci.inputs.visit_order import Subjects, read_subjects

# Squares of the weights must not overflow, whatever the lightest is.
_WIDEST_RATIO = 1e30
# An fpc is often computed from weights that were stored in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class RowDesign:
    """The design, with a cluster and a weight for every row of the data as given."""

    sampling: Sampling
    weights: FloatArray

    def of_units(self, rows: IntArray) -> tuple[Sampling, FloatArray]:
        """The lightest unit gets a weight of 1, so whole weights count as repeated rows."""
        weights = self.weights.take(rows)
        unit = max(weights.min(), weights.max() / _WIDEST_RATIO)
        weights /= unit
        return replace(self.sampling, cluster=self.sampling.cluster.take(rows)), weights


def read_design(table: Table, columns: Mapping[str, str], subject: str | None) -> RowDesign:
    """A row of weight 0 counts among the design's clusters, unless it does not say where."""
    unplaced = np.zeros(table.n_rows, dtype=bool)
    if (
        "weights" in columns
        and (unused := numbers_of(table, columns["weights"], "weights") == 0).any()
        and not unused.all()
    ):
        for who, name in {**columns, **({} if subject is None else {"subject": subject})}.items():
            unplaced |= unused & is_blank(table, name, who)
    placed = table.drop_rows(unplaced) if unplaced.any() else table
    design = _design(placed, columns, None if subject is None else read_subjects(placed, subject))
    if placed is table:
        return design
    weights, cluster = np.zeros(table.n_rows), np.zeros(table.n_rows, dtype=np.intp)
    weights[~unplaced], cluster[~unplaced] = design.weights, design.sampling.cluster
    return RowDesign(replace(design.sampling, cluster=cluster), weights)


def _design(table: Table, columns: Mapping[str, str], subjects: Subjects | None) -> RowDesign:
    if not columns and subjects is None:
        return RowDesign(Sampling.independent(table.n_rows), np.ones(table.n_rows))
    weights, strata, names, clusters = _read(table, columns, subjects)
    stratum = np.zeros(clusters.max() + 1, dtype=np.intp)
    stratum[clusters] = strata
    sizes = np.bincount(stratum)
    fraction = _fractions(table, columns, strata, sizes) if "fpc" in columns else 0.0 * sizes
    if columns.keys() & {"strata", "cluster"}:
        _require_two(table, columns, strata, names, (sizes < 2) & (fraction < 1))
    if (fraction == 1).all():
        raise MrciError(
            f'fpc="{columns["fpc"]}" says that the whole population was sampled, so every standard '
            "error would be 0. Give the population's count, not the sample's; or leave out fpc=."
        )
    if "weights" not in columns and not np.allclose(fraction, fraction[0], _ROUNDING, 0):
        raise MrciError(
            f'fpc="{columns["fpc"]}" says that the strata were sampled at different rates, from '
            f"{fraction.min():.3g} to {fraction.max():.3g}, so their rows should not count alike. "
            "Pass weights= too: one over each stratum's rate, which is what R's svydesign assumes."
        )
    return RowDesign(Sampling(clusters, stratum, fraction, columns), weights)


def read_test_design(
    table: Table, fitted: Mapping[str, str], subjects: Subjects | None
) -> RowDesign:
    """Test data may be any part of a sample, so its strata only tell the clusters apart."""
    columns = {k: name for k, name in fitted.items() if k != "fpc" and name in table}
    if "cluster" not in columns:
        columns.pop("strata", None)
    weights, _, _, clusters = _read(table, columns, subjects)
    stratum = np.zeros(clusters.max() + 1, dtype=np.intp)
    return RowDesign(Sampling(clusters, stratum, np.zeros(1), columns), weights)


def _read(
    table: Table, columns: Mapping[str, str], subjects: Subjects | None
) -> tuple[FloatArray, IntArray, list, IntArray]:
    """Each row's weight and stratum, the strata's labels, and each row's cluster."""
    n = table.n_rows
    for argument, name in columns.items() if subjects else ():
        if name in table and 0 < (gaps := table.missing(name)).sum() < n:
            raise MrciError(
                f'{argument}="{name}" is missing in {_rows(table, gaps)}. Give every row its '
                f'subject\'s value, as data.groupby(subject)["{name}"].transform("first") does.'
            )
    weights = _numbers(table, columns, "weights") if "weights" in columns else np.ones(n)
    if not weights.any():
        raise MrciError(f'weights="{columns["weights"]}" is 0 in every row. Check that column.')
    strata: IntArray = np.zeros(n, dtype=np.intp)
    names = [None]
    if "strata" in columns:
        strata, names = labels_of(table, columns["strata"], "strata")
    clusters = np.arange(n) if subjects is None else subjects.subject
    if "cluster" in columns:
        clusters, labels = labels_of(table, columns["cluster"], "cluster")
        if len(names) > 1:  # A label that repeats across strata names a cluster in each.
            clusters = factorize(strata * len(labels) + clusters)[0]
    for argument, values in (("weights", weights), ("strata", strata), ("cluster", clusters)):
        if subjects is not None and argument in columns:
            require_constant(values, subjects, f'{argument}="{columns[argument]}"')
    return weights, strata, names, clusters


def require_constant(values: np.ndarray, subjects: Subjects, who: str) -> None:
    own = np.empty(len(subjects.subject_labels), dtype=values.dtype)
    own[subjects.subject] = values
    varying = np.unique(subjects.subject[own[subjects.subject] != values])
    if len(varying):
        raise MrciError(
            f"{who} changes between the visits of {counted(len(varying), 'subject')} "
            f"({quoted(subjects.subject_labels[k] for k in varying)}). It describes a subject, so "
            "give it one value for each, such as that at baseline."
        )


def _numbers(table: Table, columns: Mapping[str, str], argument: str) -> FloatArray:
    name = columns[argument]
    values = numbers_of(table, name, argument)
    for wrong, what in (
        (np.isnan(values), "missing"),
        (np.isinf(values), "infinite"),
        (values < 0, "negative"),
    ):
        if wrong.any():
            zero = ", or set it to 0 to leave a row out" * (argument == "weights")
            raise MrciError(
                f'{argument}="{name}" is {what} in {_rows(table, wrong)}. Correct it{zero}.'
            )
    return values


def _fractions(
    table: Table, columns: Mapping[str, str], strata: IntArray, sizes: IntArray
) -> FloatArray:
    values, who = _numbers(table, columns, "fpc"), f'fpc="{columns["fpc"]}"'
    counts = np.bincount(strata)
    own = values[np.lexsort([values, strata])][np.cumsum(counts) - (counts + 1) // 2]  # Medians.
    noun = "cluster" if "cluster" in columns else "unit"
    if (differs := ~np.isclose(values, own[strata], rtol=_ROUNDING, atol=0)).any():
        where = "within a stratum" if "strata" in columns else "though there are no strata"
        raise MrciError(
            f"{who} varies {where}, in {_rows(table, differs)}. Give every row of a stratum the "
            f"population's count of {noun}s there, or the fraction sampled; and name strata=."
        )
    if (own <= 1).all():
        return own
    own = np.where(np.isclose(own, sizes, rtol=_ROUNDING, atol=0), sizes, own)
    if (short := own < sizes).any():
        first = int(short.argmax())
        raise MrciError(
            f"{who} is {own[first]:g} in {_rows(table, strata == first)}, where the sample has "
            f"{counted(sizes[first], noun)}. Give the population's count of {noun}s in every "
            "stratum, or in every stratum the fraction sampled."
        )
    return sizes / own


def _require_two(
    table: Table, columns: Mapping[str, str], strata: IntArray, names: list, lonely: BoolArray
) -> None:
    if not lonely.any():
        return
    if "strata" not in columns:
        raise MrciError(
            f'cluster="{columns["cluster"]}" has one value in all '
            f"{counted(table.n_rows, 'row')}, and one cluster cannot show how clusters vary. "
            "Leave out cluster= to describe that cluster alone."
        )
    noun = f'cluster of "{columns["cluster"]}"' if "cluster" in columns else "unit"
    raise MrciError(
        f'strata="{columns["strata"]}" has a single {noun} in '
        f"{quoted(names[k] for k in np.flatnonzero(lonely))}: {_rows(table, lonely[strata])}. "
        "Merge each such stratum with a similar one, or give it an fpc of 1 if it was certain to "
        "be sampled and all of it was."
    )


def _rows(table: Table, chosen: BoolArray) -> str:
    shown = ", ".join(map(str, table.index[np.flatnonzero(chosen)[:5]]))
    return f"{counted(int(chosen.sum()), 'row')} ({shown}{', ...' * bool(chosen.sum() > 5)})"
