"""All that new rows need of a fit: its bands, and the q for each row's group and gaps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.errors import DataWarning, MrciError, counted, warn
from mrci.inputs import new_data
from mrci.intervals.calibration import Calibrated
from mrci.intervals.curves import Curve
from mrci.intervals.filling import Filler
from mrci.intervals.fitting import ConformalFit
from mrci.intervals.gap_marks import gaps_in
from mrci.intervals.scores import AnyBand
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.thresholds import THRESHOLDS

_BLOCK = 2**15  # Rows with gaps that are filled at once, to bound the memory.

Pattern = tuple[int, ...] | int  # The columns that are missing, or only their number.


class Answering:
    def __init__(self, fit: ConformalFit, calibrated: list[Calibrated], free: FloatArray | None):
        """`free` has the directions that our own centre leaves open; None for a predictor."""
        self._source: ConformalFit | None = fit
        self.centre, self.band, self.groups = fit.centre, fit.band, fit.calibrator.groups
        self.columns, self._alpha = fit.as_seen.columns, fit.settings.alpha
        self._predictors, self._free = fit.problem.predictors, free
        self._branches = fit.problem.plan.branches
        self._why_hidden = "Too few calibration rows have such gaps and a response: fit to more."
        if fit.problem.layout.branch_columns:
            self._why_hidden = "That is always so with arms or visits: fill the gaps if you can."
        self._calibrated = {self._alpha: calibrated}
        self._by_gaps: dict[float, tuple[list[Calibrated], list[str]]] = {}
        self._hidden: dict[tuple[float, Pattern], FloatArray] = {}

    @property
    def _fit(self) -> ConformalFit:
        if self._source is None:
            raise MrciError(
                f"After remove_data() only alpha={self._alpha:g} is calibrated. Fit again with "
                "the alpha that you need."
            )
        return self._source

    @cached_property
    def _with_gaps(self) -> tuple[Curve, AnyBand]:
        return self._fit.as_seen.centre, self._fit.as_seen.band

    def parts(self, sample: Sample) -> Iterator[tuple[IntArray, Sample, Curve, AnyBand]]:
        """The complete rows and then the others, with their positions, centre and band."""
        has_gaps = gaps_in(sample, self.columns).any(axis=1)
        complete, others = np.flatnonzero(~has_gaps), np.flatnonzero(has_gaps)
        if len(complete):
            yield complete, sample.take(complete) if len(others) else sample, self.centre, self.band
        for start in range(0, len(others), _BLOCK):
            rows = others[start : start + _BLOCK]
            yield rows, sample.take(rows), *self._with_gaps

    def predictable(self, sample: Sample) -> BoolArray:
        """All rows, but for those with a level that our own centre could not estimate."""
        by = filter(None, [self.groups.column])
        sample.table.require([*self._predictors.columns, *self.columns, *by], "The fit")
        try:
            sample.raw(self._predictors)
        except MrciError as error:
            if "not among the levels" not in str(error):
                raise
            raise MrciError(f"{error} A gap in its place would be answered.") from None
        if self._free is None or not (self._free.size or self._predictors.basis.dropped.any()):
            return np.ones(len(sample), dtype=bool)
        if gaps_in(sample, self.columns).any():  # At a likely level, not at a share of each.
            sample = Sample.of(self._filler(sample).sample.table)
        return new_data.estimable(self._predictors, self._free, sample)

    @cached_property
    def _filler(self) -> Filler:
        return self._fit.as_seen.sight.filler

    def q(
        self, sample: Sample, gaps: BoolArray, branches: IntArray, alpha: float, warns: bool = True
    ) -> FloatArray:
        """For each row. One whose `by` is missing gets the largest of the groups'."""
        groups, counts = self.groups.codes(sample.table), gaps.sum(axis=1)
        calibrated, doubts = self.calibrated(alpha), list[str]()
        if counts.any() and not calibrated[0].gaps:
            own, doubts = self.by_gaps(alpha)
            calibrated = [*calibrated, *own]
        q = self._table(calibrated)[branches, groups, counts]
        for doubt in doubts if warns and (counts > 0)[~np.isnan(q)].any() else ():
            warn(f"For rows with gaps: {doubt}", DataWarning)
        if (left := np.flatnonzero(np.isnan(q))).size:
            for pattern, rows in self._patterns(gaps, counts, left):
                q[rows] = self._hiding(pattern, alpha)[branches[rows], groups[rows]]
        if left.size and warns:
            warn(
                f"The answer for {counted(len(left), 'row')} with gaps assumes that a gap says "
                "nothing about the response: it is calibrated on complete rows with the same gaps "
                "made in them. " + self._why_hidden,
                DataWarning,
            )
        return q

    def calibrated(self, alpha: float) -> list[Calibrated]:
        if alpha in self._calibrated:
            return self._calibrated[alpha]
        return self._fit.calibrator.calibrate(alpha, Notices())

    def by_gaps(self, alpha: float) -> tuple[list[Calibrated], list[str]]:
        """The calibrations of rows with gaps beside those of measured rows, and their warnings."""
        if alpha not in self._by_gaps:
            calibrator = self._fit.as_seen.calibrator
            notices = replace(self._fit.as_seen.notices.copy(), is_silent=True)
            found = calibrator.calibrate(alpha, notices) if calibrator else []
            self._by_gaps[alpha] = found, notices.warnings
        return self._by_gaps[alpha]

    def _table(self, calibrated: Sequence[Calibrated]) -> FloatArray:
        """q by branch, group and number of gaps, or NaN. The last group is the largest of all."""
        labels = self.groups.labels
        table = np.full((len(self._branches), len(labels) + 1, len(self.columns) + 1), np.nan)
        for each in calibrated:
            # Rows with gaps have a plan of their own only where there is one branch.
            branch = self._branches.index(each.branch) if len(self._branches) > 1 else 0
            table[branch, labels.index(each.label), each.gaps or 0] = each.threshold.value
        table[:, -1] = table[:, :-1].max(axis=1)
        return table

    def _patterns(
        self, gaps: BoolArray, counts: IntArray, rows: IntArray
    ) -> Iterator[tuple[Pattern, IntArray]]:
        for count in np.flatnonzero(np.bincount(counts[rows])).tolist():
            own = rows[counts[rows] == count]
            cells = gaps[own]
            for pattern in self._with_count(count):
                chosen = own if isinstance(pattern, int) else own[cells[:, pattern].all(axis=1)]
                if len(chosen):
                    yield pattern, chosen

    def _with_count(self, count: int) -> list[Pattern]:
        p = len(self.columns)
        return (
            [*combinations(range(p), count)]
            if comb(p, count) <= THRESHOLDS.own_patterns
            else [count]
        )

    def _hiding(self, pattern: Pattern, alpha: float) -> FloatArray:
        if (alpha, pattern) not in self._hidden:
            columns = np.arange(len(self.columns))
            cells = np.isin(columns, pattern)[None]
            if isinstance(pattern, int):
                first = np.tile(columns < pattern, (THRESHOLDS.own_patterns, 1))
                cells = np.random.default_rng(pattern).permuted(first, axis=1)
            calibrated = self._fit.as_seen.hiding(cells).calibrate(alpha, Notices(is_silent=True))
            self._hidden[alpha, pattern] = self._table(calibrated)[..., 0]
        return self._hidden[alpha, pattern]

    def forget_rows(self) -> None:
        """Finishes every calibration that a new row could ask for, and then drops the rows."""
        alpha, calibrated = self._alpha, self._calibrated[self._alpha]
        own, doubts = ([], []) if calibrated[0].gaps else self.by_gaps(alpha)
        table = self._table([*calibrated, *own])
        for count in np.flatnonzero(np.isnan(table).any(axis=(0, 1))).tolist():
            for pattern in self._with_count(count):
                self._hiding(pattern, alpha)
        _ = self._with_gaps, self._filler
        self._calibrated = {alpha: [each.without_rows() for each in calibrated]}
        self._by_gaps = {alpha: ([each.without_rows() for each in own], doubts)}
        self._hidden = {key: q for key, q in self._hidden.items() if key[0] == alpha}
        for curve in (self.centre, *self.band.curves):
            curve.forget_rows()
            forget_trials(curve.predictors.design)
        self._source = None


def forget_trials(learnt: object) -> None:
    """A design or a response keeps some rows to check a user's function on. They go too."""
    calls = learnt._memory.calls  # type: ignore[attr-defined]
    calls.update({k: replace(v, trial=None) for k, v in calls.items() if hasattr(v, "trial")})
