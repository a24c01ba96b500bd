"""Treatment coding whose columns come in another order than the levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from patsy import ContrastMatrix, Treatment


@dataclass(frozen=True)
class InOrder:
    """The first level is still the reference, so each coefficient keeps its name and meaning."""

    labels: tuple[str, ...]

    def code_with_intercept(self, levels: Sequence[Any]) -> ContrastMatrix:
        return self._sorted(Treatment().code_with_intercept(levels), levels)

    def code_without_intercept(self, levels: Sequence[Any]) -> ContrastMatrix:
        return self._sorted(Treatment().code_without_intercept(levels), levels[1:])

    def _sorted(self, coded: ContrastMatrix, levels: Sequence[Any]) -> ContrastMatrix:
        places = {label: place for place, label in enumerate(self.labels)}
        order = sorted(range(len(levels)), key=lambda k: places.get(str(levels[k]), len(places)))
        return ContrastMatrix(coded.matrix[:, order], [coded.column_suffixes[k] for k in order])
