"""A chain of selections while it is being built."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.formula import Terms
from mrci.models.sample import Sample, Subset, View
from mrci.selection.selection import Branch, Known, Selection


@dataclass(frozen=True)
class PathBuilder:
    sample: Sample
    known: Known
    selections: tuple[Selection, ...] = ()
    view: View = ()
    labels: tuple[tuple[str, object], ...] = ()
    population: Subset | None = None

    @property
    def kept(self) -> Subset | None:
        return self.selections[-1].kept if self.selections else None

    def select(self, label: str, rule: Subset, **fields: Any) -> PathBuilder:
        """One more selection, of those kept so far who pass the `rule`."""
        kept, at_risk = replace(rule, within=self.kept), self.sample.mask(self.kept)
        target = at_risk & self.sample.mask(fields.get("target"))
        loses = not np.array_equal(self.sample.mask(kept), target)
        label = ", ".join([*(f"{column} = {value}" for column, value in self.labels), label])
        selection = Selection(label, kept, self.known, loses=loses, **fields)
        return replace(self, selections=(*self.selections, selection))

    def knowing(self, *columns: str, unasked: Terms | None = None, **changes: Any) -> PathBuilder:
        known = replace(self.known, columns=(*self.known.columns, *columns), **changes)
        known = replace(known, unasked=(*known.unasked, unasked)) if unasked else known
        return replace(self, known=known)

    def branch(self, response: str, visit: int = 0) -> Branch:
        return Branch(self.selections, response, self.view, self.labels, visit, self.population)
