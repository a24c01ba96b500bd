"""An outcome model: the joint law of a row's incomplete columns, and expectations under it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.laws import Finite, Known, KnownCount, Law
from mrci.core.nodes import quasi_random_levels
from mrci.models.base import Fitted, WorkingModel
from mrci.models.sample import Sample
from mrci.models.seeds import Seeds

# Rows times nodes: in one block, and the most that are kept from one pass to the next.
_BLOCK = 2**15
_KEPT = 2**18


@dataclass(frozen=True)
class OutcomeModel:
    """A model for each incomplete column, each of which may use the earlier ones."""

    links: tuple[WorkingModel, ...]

    def fit(self, sample: Sample, start: FittedOutcome | None = None) -> FittedOutcome:
        starts = start.links if start else [None] * len(self.links)
        pairs = zip(self.links, starts, strict=True)
        return FittedOutcome(tuple(link.fit(sample, first) for link, first in pairs))


@dataclass(frozen=True)
class FittedOutcome:
    links: tuple[Fitted, ...]

    @property
    def ends_with_response(self) -> bool:
        """Then the response needs no nodes: given the rest, its law is exact."""
        return self.links[-1].model.target.is_response

    def needs_law(self, link: Fitted, loss_needs_law: bool) -> bool:
        """Whether expectations depend on more of this link than its mean."""
        return loss_needs_law or not (link is self.links[-1] and self.ends_with_response)


@dataclass(frozen=True)
class Draws:
    count: int
    seeds: Seeds


@dataclass(frozen=True)
class Nodes:
    """A block of rows, each repeated once per node with its incomplete columns filled in."""

    sample: Sample
    weights: FloatArray | float  # Each row's nodes sum to 1.
    law: Law  # Of the response.
    n_rows: int

    def average(self, values: FloatArray) -> FloatArray:
        """From values (nodes * rows, ...) to each row's expectation."""
        if len(values) == self.n_rows:
            return values
        weighted = values.T * self.weights
        return weighted.reshape(*weighted.shape[:-1], -1, self.n_rows).sum(axis=-2).T


class Imputation:
    """The nodes of a sample under an outcome model, a block at a time to bound the memory."""

    def __init__(self, outcome: FittedOutcome, sample: Sample, draws: Draws | None = None) -> None:
        self._outcome, self._sample, self._draws = outcome, sample, draws
        exact_response = outcome.ends_with_response and draws is None
        self._integrated = outcome.links[:-1] if exact_response else outcome.links
        supports = [link.model.target.support for link in self._integrated]
        self._levels = quasi_random_levels(sum(support is None for support in supports))
        per_row = self._levels.shape[1] * prod(len(s) for s in supports if s is not None)
        per_row = draws.count if draws else per_row
        self._block_rows = max(_BLOCK // per_row, 1) if self._integrated else max(len(sample), 1)
        small = not self._integrated or per_row * len(sample) <= _KEPT
        self._kept = list(self._blocks()) if small else None

    def __iter__(self) -> Iterator[Nodes]:
        return self._blocks() if self._kept is None else iter(self._kept)

    def expect(self, function: Callable[[Nodes], FloatArray]) -> FloatArray:
        """Each row's expectation of a function of the nodes."""
        blocks = [nodes.average(function(nodes)) for nodes in self]
        return blocks[0] if len(blocks) == 1 else np.concatenate([b.T for b in blocks], axis=-1).T

    def _blocks(self) -> Iterator[Nodes]:
        n = len(self._sample)
        for start in range(0, n, self._block_rows):
            whole = n <= self._block_rows
            rows = np.arange(start, min(start + self._block_rows, n))
            yield self._nodes(self._sample if whole else self._sample.take(rows), start)

    def _nodes(self, rows: Sample, start: int) -> Nodes:
        n = len(rows)
        if self._draws:
            shape = (len(self._integrated), self._draws.count * n)
            levels = self._draws.seeds.stream("draws", start).uniform(1e-16, 1, shape)
        else:
            levels = np.repeat(self._levels, n, axis=1)
        copies = levels.shape[1] // n
        sample, unused = _repeated(rows, copies), iter(levels)
        weights: FloatArray | float = 1 / copies
        for link in self._integrated:
            law, target = link.law(sample), link.model.target
            if target.support is not None and not self._draws:
                assert isinstance(law, Finite)
                values, weights = (
                    np.repeat(law.values, len(sample)),
                    (law.chances * weights).ravel(),
                )
                sample = _repeated(sample, len(law.values))
            else:
                values = law.quantile(np.resize(next(unused), len(sample)))
            sample = sample.fill(target.column, values, target.is_response, link.model.label)
        if len(self._integrated) < len(self._outcome.links):
            return Nodes(sample, weights, self._outcome.links[-1].law(sample), n)
        # Draws of the response must give the same moments as the law that they stand in for.
        known = KnownCount if self._outcome.ends_with_response and law.on_integers else Known
        return Nodes(sample, weights, known(sample.y), n)


def _repeated(sample: Sample, copies: int) -> Sample:
    return sample if copies == 1 else sample.take(np.tile(np.arange(len(sample)), copies))
