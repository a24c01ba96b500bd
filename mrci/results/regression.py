"""The result of `mrci.regress`: its coefficients, and the further questions that it answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrci.answers.assuming import assumed, departure_of, with_delta, with_strategy
from mrci.answers.grid import MeansGrid
from mrci.answers.kept_data import KeptData
from mrci.answers.multiplicity import Testing
from mrci.answers.refitting import Recipe
from mrci.errors import MrciError
from mrci.inputs.arguments import checked_alpha
from mrci.results.coefficients import Coefficients
from mrci.results.means import Averages
from mrci.results.questions import ContrastsQuestion, MeansQuestion
from mrci.results.sensitivity import Sensitivity
from mrci.results.shift_grid import ShiftGrid, grid_of_coefficients
from mrci.results.subgroups import Subgroups
from mrci.variance.inference import Inference


class RegressionResult(Coefficients):
    """beta_MR with its standard errors, weights and working models. Made by `mrci.regress`."""

    def __init__(self, inference: Inference, recipe: Recipe | None = None) -> None:
        super().__init__(inference)
        self._recipe, self._data = recipe, recipe.data if recipe else KeptData()

    def means(
        self,
        column: str | None = None,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
    ) -> Averages:
        """Set `column` to each of its values in every row, predict, and average.

        `at` sets other columns too, each to a value or a list of them, and gives the values of a
        continuous `column`. `by` averages within groups, such as each visit.
        """
        grid = MeansGrid.checked(self._problem, column, at, by)
        return Averages(MeansQuestion(self._inference, grid, checked_alpha(alpha)), self._data)

    def contrasts(
        self,
        column: str,
        kind: Literal["difference", "ratio", "odds_ratio"] = "difference",
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        pairs: Literal["first", "all"] = "first",
        adjust: Literal["holm", "bonferroni", "maxt"] | None = None,
        alternative: Literal["two-sided", "less", "greater"] = "two-sided",
        alpha: float = 0.05,
    ) -> Averages:
        """Compare the `means` at each value of `column` with the first's, or `"all"` pairs.

        The first is the formula's reference level, unless `at` lists the values. `adjust` allows
        for the number of rows in the table: `"maxt"` is Dunnett's method, or with all pairs
        Tukey's. With an `alternative` of `"less"` or `"greater"`, tests and limits are one-sided.
        """
        grid = MeansGrid.checked(self._problem, column, at, by, compares=True)
        testing = Testing(checked_alpha(alpha), adjust, alternative)
        return Averages(ContrastsQuestion(self._inference, grid, kind, pairs, testing), self._data)

    def subgroups(
        self,
        column: str,
        by: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        kind: Literal["difference", "ratio", "odds_ratio"] = "difference",
        alpha: float = 0.05,
    ) -> Subgroups:
        """The `contrasts` of `column`, overall and within the groups of each column in `by`.

        Each of those is added in turn to the formula and the working models, crossed with
        `column`. It can be any column of the data. `at` fixes others, such as the visit.
        """
        if self._recipe is None or not self._data.is_at_hand:
            raise MrciError(
                "subgroups fits again, so it needs the data, which a saved or copied result and an "
                "interval's regression do not keep. Call it on a fresh result of mrci.regress."
            )
        return Subgroups(self._inference, self._recipe, column, by, at, kind, checked_alpha(alpha))

    def assuming(
        self,
        strategy: Literal["jump", "copy", "increments"] | None = None,
        *,
        delta: float | Mapping[Any, float] | pd.Series = 0,
        where: str | ArrayLike | None = None,
        reference: Mapping[str, Any] | None = None,
        anchored: bool = False,
    ) -> RegressionResult:
        """The same regression if the missing responses were not missing at random.

        Parameters
        ----------
        strategy, reference
            After their last visit, subjects `"jump"` to the reference arm, `"copy"` it, or copy
            its `"increments"`. `reference={"arm": "placebo"}` names that arm.
        delta
            Added to each missing response's mean, on the link's scale: a number, a dict by visit,
            or a Series by row. For a binary response, -inf is a failure and inf a success.
        where
            The rows to which both apply: a condition such as `'reason == "adverse event"'`, or
            true or false for each row. For different rules, call `assuming` on the result.
        anchored
            Hold the strategy's shift fixed in the standard errors, which are then close to
            those of Rubin's rules. By default they allow for its being estimated.
        """
        problem, notices = self._problem, self._inference.notices
        base, departure = departure_of(self._inference)
        _ = base.uncertainty  # Its warnings too.
        notices, has_delta = notices.copy(), not (np.isscalar(delta) and delta == 0)
        if not isinstance(anchored, bool | np.bool_):
            raise MrciError(f"anchored must be True or False, not {anchored!r}.")
        if strategy is not None:
            departure = with_strategy(
                departure, problem, strategy, reference, bool(anchored), where, self._data, notices
            )
        elif reference is not None or anchored:
            raise MrciError(
                f"{'anchored' if anchored else 'reference'}= belongs to a strategy. Name one, as "
                'in assuming("jump", reference={"arm": "placebo"}), or leave it out.'
            )
        if has_delta or strategy is None:
            departure = with_delta(departure, problem, delta, where, self._data, notices)
        return RegressionResult(assumed(base, departure, notices), self._recipe)

    def sensitivity(
        self,
        delta: ArrayLike | Mapping[str, ArrayLike],
        where: str | ArrayLike | None = None,
        *,
        alpha: float = 0.05,
    ) -> Sensitivity | ShiftGrid:
        """The coefficients if the missing responses' means were `delta` from missing at random.

        `delta` is on the link's scale. `where` picks the rows to shift: a condition such as
        `"drug == 1"`, or true or false for each row of the data. A dict of two conditions and
        their shifts gives a grid. Means and contrasts have this method too.
        """
        if isinstance(delta, Mapping):
            return grid_of_coefficients(
                self._inference, delta, where, checked_alpha(alpha), self._data
            )
        return Sensitivity(self._inference, delta, where, checked_alpha(alpha), self._data)
