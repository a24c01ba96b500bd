"""The weights that carry held-out units to their population, for q_MR."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.tracing import source
from mrci.intervals.held_out import HeldOut
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.notices import Notices
from mrci.selection.backward import backward
from mrci.selection.forward import final_weights, forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection
from mrci.selection.weighting import Weighting
from mrci.thresholds import THRESHOLDS
from mrci.variance.covariance import plain_deviations

MISSING = Subset(lacks=(RESPONSE,))


def revealing(branch: Branch) -> Selection:
    """The selection at which the response becomes known. A joint one reveals every column."""
    return next((each for each in branch.path if RESPONSE in each.reveals), branch.path[0])


def has_missing(branch: Branch, sample: Sample) -> bool:
    """Whether any unit reaches the response's selection and is lost there."""
    return bool((sample.mask(revealing(branch).at_risk) & sample.mask(MISSING)).any())


class HeldOutWeights:
    """Weights that carry a branch's kept units to its population, and variances under them."""

    def __init__(
        self,
        held_out: HeldOut,
        branch: Branch,
        moments: Sequence[Mapping[Subset, list[Moments]]],
        to_missing: bool = False,
    ) -> None:
        problem, sample = held_out.problem, held_out.sample
        self._problem, self._sample, self._base = problem, sample, source(sample.weights)
        fitter = problem.fitter(sample, held_out.fits)

        def own(selection: Selection) -> list[Moments]:
            return [moment for each in moments for moment in each.get(selection.kept, [])]

        path = list(branch.path)
        if to_missing:
            at = path.index(revealing(branch))
            path[at] = replace(path[at], target=MISSING)
        weighted = forward(problem.plan, path, fitter, problem.rules, own, self._base)
        self._final = final_weights(weighted, self._base, branch.kept)
        self.kept = sample.mask(branch.kept)
        self.weights = self._final.value[self.kept] / self._final.value.sum()
        records = [each.untraced() for each in weighted]
        self.weighting = Weighting(sample, held_out.fits, records, [branch], [self._final.value])

    def variance(self, residuals: FloatArray) -> float:
        """Of the weighted mean of `residuals` around zero, with the working models held fixed."""
        whole, mean = np.zeros(len(self.kept)), self.weights @ residuals
        whole[self.kept] = residuals - mean
        influence = backward(self._final.dot(whole / self._final.value.sum()), self._base)
        influence[self.kept, 0] += mean * self.weights
        return float(np.sum(plain_deviations(self._problem, self._sample.ids, influence) ** 2))


def held_out_weights(
    held_out: HeldOut,
    branch: Branch,
    moments: Sequence[Mapping[Subset, list[Moments]]],
    to_missing: bool,
    notices: Notices,
) -> HeldOutWeights:
    """If the weights are strained, without the chances that are next to equal in every unit.

    Such a moment can move the coverage by next to nothing, yet a few units must balance all of it.
    """
    weighted_rows = HeldOutWeights(held_out, branch, moments, to_missing)
    weighted = weighted_rows.weighting.weighted
    is_strained = any(not w.balanced or w.solution.form.taper < np.inf for w in weighted)
    if held_out.problem.options.taper != "auto" or not is_strained:
        return weighted_rows
    flat = [
        moment
        for each in moments
        for kept, own in each.items()
        for moment in own
        if _is_flat(moment.block.values()[held_out.sample.mask(kept.within)])
    ]
    if not {moment.key for moment in flat} & weighted_rows.weighting.contributing:
        return weighted_rows
    notices.fire("flat chances", models=list(dict.fromkeys(moment.who for moment in flat)))
    gone = set(map(id, flat))
    left = [
        {kept: [m for m in own if id(m) not in gone] for kept, own in each.items()}
        for each in moments
    ]
    return HeldOutWeights(held_out, branch, left, to_missing)


def _is_flat(chances: FloatArray) -> bool:
    return bool(np.abs(chances - np.median(chances)).mean() < THRESHOLDS.flat_chances)
