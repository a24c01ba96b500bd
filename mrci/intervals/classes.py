"""The classes of a response that gets sets, and how the call is read for them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Column, Formula, Response, Table, quote
from mrci.inputs.request import Request
from mrci.models.sample import RESPONSE
from mrci.models.specs import Glm, named_specs
from mrci.planning.problem import Problem

_MOST_CLASSES = 50  # As for a working model of categories.


@dataclass(frozen=True)
class LabelCodes:
    """Puts 0, 1, 2, ... in the response's column, where the planner needs numbers."""

    response: Response
    values: FloatArray  # The response's own, sorted.

    def coded(self, table: Table) -> Table:
        table.require(self.response.columns, "evaluate")
        y = self.response.values(table)
        codes = positions(self.values, y, self.response.name).astype(float)
        return table.replace({self.response.columns[0]: Column(np.where(codes < 0, np.nan, codes))})


@dataclass(frozen=True)
class Classes:
    labels: tuple[Hashable, ...]
    values: FloatArray  # In the problem's response, sorted.
    codes: LabelCodes | None = None

    @classmethod
    def of(cls, problem: Problem, codes: LabelCodes | None) -> Classes:
        values = _distinct(problem.rows.column(RESPONSE))
        own = codes.values[values.astype(np.intp)] if codes else values
        levels = (codes.response if codes else problem.response).levels
        labels = [levels[int(v)] if levels else int(v) if v % 1 == 0 else float(v) for v in own]
        return cls(tuple(labels), values, codes)

    def with_those_of(self, model: Any) -> Classes:
        """A prefit classifier may know classes that these rows lack."""
        theirs = labels_of(model)
        extra = [label for label in theirs if label not in self.labels]
        if extra and not set(self.labels) <= set(theirs):
            raise MrciError(
                f"The prefit classifier has the classes {quoted(theirs)}, but the response has "
                f"{quoted(self.labels)}. Give the response the labels that it was fitted with."
            )
        values = np.append(self.values, self.values[-1] + 1 + np.arange(len(extra)))
        return replace(self, labels=(*self.labels, *extra), values=values)


def labels_of(model: Any) -> list[Hashable]:
    if not hasattr(model, "classes_"):
        raise MrciError(
            f"The prefit classifier ({type(model).__name__}) has no classes_, so its chances "
            "cannot be matched to labels. Fit it first, or wrap it in a class that has classes_."
        )
    return np.asarray(model.classes_).tolist()


def positions(values: FloatArray, y: FloatArray, name: str) -> IntArray:
    """Of each response among the sorted `values`; -1 for a gap."""
    found = np.minimum(np.searchsorted(values, y), len(values) - 1)
    if (unseen := (values[found] != y) & ~np.isnan(y)).any():
        raise MrciError(
            f'"{name}" is {y[unseen][0]:g} in {counted((y == y[unseen][0]).sum(), "row")}, which '
            "was not a class in the fit, so no set holds it. Recode those rows, or fit again "
            "with some like them."
        )
    return np.where(np.isnan(y), -1, found)


def read_for_sets(
    request: Request, table: Table, family: Any, has_classifier: bool
) -> tuple[Request, Table, Any, LabelCodes | None]:
    """The call as the planner takes it, with a family that suits the number of classes."""
    formula = Formula(request.formula, "The formula", request.namespace)
    response = formula.response(table)
    y = response.values(table)
    values, is_default = _distinct(y), isinstance(family, str) and family == "gaussian"
    if len(values) > _MOST_CLASSES:
        raise MrciError(
            f'Sets are for classes, but "{response.name}" has {counted(len(values), "value")} and '
            f'the limit is {_MOST_CLASSES}. For a number use score="absolute"; or merge classes.'
        )
    is_binary = len(values) <= 2
    if is_default and (is_binary or not has_classifier):
        family = "binomial" if is_binary else "multinomial"
    if np.isin(values, [0, 1]).all() or not (is_default or family == "binomial"):
        return request, table, family, None
    if not (is_binary or (is_default and has_classifier)):
        return request, table, family, None
    codes = LabelCodes(response, values)
    request = replace(request, formula=f"{quote(response.columns[0])} ~ {formula.right}")
    if not is_binary and np.isnan(y).any():
        request = _with_laws_of_classes(request, formula)
    return request, codes.coded(table), family, codes


def _with_laws_of_classes(request: Request, formula: Formula) -> Request:
    """Codes have no order, so a plain outcome formula is a multinomial logit."""
    if request.uses_defaults:
        own = f"~ {formula.right}"
        request = replace(request, propensity=own, outcome=own)

    def of_classes(spec: Any) -> Any:
        if not isinstance(spec, Glm) or spec.family is not None:
            return spec
        own = Formula(spec.formula, "An outcome model", request.namespace)
        return (
            replace(spec, family="multinomial") if not own.left or own.same_left(formula) else spec
        )

    given: Sequence[Any] = named_specs(request.outcome, "outcome")
    if isinstance(request.outcome, dict):
        return replace(request, outcome={key: of_classes(spec) for key, _, spec in given})
    return replace(request, outcome=[of_classes(spec) for *_, spec in given])


def _distinct(y: FloatArray) -> FloatArray:
    return np.unique(y[~np.isnan(y)])
