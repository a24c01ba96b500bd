"""Values that remember how they depend on the sampling weights: the backward pass's bookkeeping.

Each step of an estimate states its own slopes, and `propagate` chains them. A *bar* is the
derivative of k results in a value, so its shape is (k, *value.shape).
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np

from mrci.arrays import FloatArray

Bars = Iterable[tuple["Traced", FloatArray]]
# From a value's bar to its inputs' bars. To save memory it may overwrite the array that it gets.
Pull = Callable[[FloatArray], Bars]

_serial = count()


class Traced:
    """A number, or one per row. Without a `pull` it is a constant, and remembers nothing."""

    __slots__ = ("pull", "serial", "value")
    __array_ufunc__ = None

    def __init__(self, value: Any, pull: Pull | None = None) -> None:
        self.value, self.pull, self.serial = value, pull, next(_serial)

    @property
    def live(self) -> bool:
        return self.pull is not None

    def __hash__(self) -> int:
        return self.serial

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and other.serial == self.serial

    def bare(self) -> Traced:
        """The same node, for a pull that should not keep its value in memory."""
        twin = Traced(None, self.pull)
        twin.serial = self.serial
        return twin

    def __add__(self, other: Any) -> Traced:
        other = _lifted(other)
        return pointwise(self.value + other.value, (self, 1.0), (other, 1.0))

    def __sub__(self, other: Any) -> Traced:
        other = _lifted(other)
        return pointwise(self.value - other.value, (self, 1.0), (other, -1.0))

    def __mul__(self, other: Any) -> Traced:
        other = _lifted(other)
        return pointwise(self.value * other.value, (self, other.value), (other, self.value))

    def __truediv__(self, other: Any) -> Traced:
        other = _lifted(other)
        ratio = self.value / other.value
        return pointwise(
            ratio, (self, lambda: 1 / other.value), (other, lambda: -ratio / other.value)
        )

    def __getitem__(self, position: int) -> Traced:
        def pull(bar: FloatArray) -> Bars:
            whole = np.zeros((len(bar), *self.value.shape))
            whole[:, position] = bar
            yield self, whole

        return derived(self.value[position], [self], pull)

    def log(self) -> Traced:
        return pointwise(np.log(self.value), (self, lambda: 1 / self.value))

    def exp(self) -> Traced:
        raised = np.exp(self.value)
        return pointwise(raised, (self, raised))

    def sqrt(self) -> Traced:
        root = np.sqrt(self.value)
        return pointwise(root, (self, lambda: 0.5 / root))

    def clip(self, low: float, high: float) -> Traced:
        clipped = np.clip(self.value, low, high)
        return pointwise(clipped, (self, lambda: clipped == self.value))

    def dot(self, other: Any) -> Traced:
        """The sum over rows of the product."""
        other = _lifted(other)

        def pull(bar: FloatArray) -> Bars:
            for one, another in ((self, other), (other, self)):
                if one.live:
                    yield one, np.multiply.outer(bar, another.value)

        return derived(self.value @ other.value, [self, other], pull)

    def take(self, rows: np.ndarray) -> Traced:
        """These positions of a vector, which may repeat."""

        def pull(bar: FloatArray) -> Bars:
            yield self, np.array([np.bincount(rows, each, len(self.value)) for each in bar], float)

        return derived(self.value[rows], [self], pull)

    def mapped(self, matrix: FloatArray) -> Traced:
        """A constant `matrix` times this vector."""
        return derived(matrix @ self.value, [self], lambda bar: [(self, bar @ matrix)])

    def tile(self, copies: int) -> Traced:
        if copies == 1 or not np.ndim(self.value):
            return self
        return derived(
            np.tile(self.value, copies),
            [self],
            lambda bar: [(self, bar.reshape(len(bar), copies, -1).sum(axis=1))],
        )

    def ravel(self) -> Traced:
        shape = self.value.shape
        return derived(self.value.ravel(), [self], lambda bar: [(self, bar.reshape(-1, *shape))])


def _lifted(value: Any) -> Traced:
    return value if isinstance(value, Traced) else Traced(value)


def source(value: FloatArray) -> Traced:
    """A value to take derivatives in."""
    return Traced(value, lambda bar: ())


def derived(value: Any, inputs: Iterable[Any], pull: Pull) -> Traced:
    """A constant, unless one of the `inputs` is live."""
    return Traced(value, pull if any(each.live for each in inputs) else None)


def deferred(value: Any, inputs: Iterable[Any], trace: Callable[[], Pull]) -> Traced:
    """`trace` runs at the first pull, so a value that no result depends on costs nothing more."""
    if not any(each.live for each in inputs):
        return Traced(value)
    waiting, traced = [trace], list[Pull]()

    def pull(bar: FloatArray) -> Bars:
        if not traced:
            traced.append(waiting[0]())
            waiting.clear()  # Frees what only the tracing needed.
        return traced[0](bar)

    return Traced(value, pull)


def pointwise(value: Any, *slopes: tuple[Traced, Any]) -> Traced:
    """`value`, with its slope in each input. A slope that takes work is given as a function."""
    shape = np.shape(value)
    live = [
        (each.bare(), np.ndim(each.value) < len(shape), slope)
        for each, slope in slopes
        if each.live
    ]

    def pull(bar: FloatArray) -> Iterator[tuple[Traced, FloatArray]]:
        for position, (each, is_shared, slope) in enumerate(live):
            if callable(slope):
                slope = slope()
                live[position] = each, is_shared, slope
            if is_shared:  # One number for all rows.
                yield each, bar @ np.broadcast_to(slope, shape)
            elif position < len(live) - 1:
                yield each, bar * slope
            else:  # The last input may have the array itself.
                is_one = isinstance(slope, float) and slope == 1
                yield each, bar if is_one else np.multiply(bar, slope, out=bar)

    return Traced(value, pull if live else None)


def propagate(seeds: Bars, wanted: Collection[Traced]) -> dict[Traced, FloatArray]:
    """The bars of the `wanted` values, from those of values that were derived from them."""
    bars: dict[Traced, FloatArray] = {}
    waiting: list[tuple[int, Traced]] = []

    def receive(arrivals: Bars) -> None:
        for node, bar in arrivals:
            if node in bars:
                bars[node] += bar
            elif node.live:
                bars[node] = bar
                if node not in wanted:
                    heapq.heappush(waiting, (-node.serial, node))

    receive(seeds)
    while waiting:
        _, node = heapq.heappop(waiting)
        assert node.pull is not None
        receive(node.pull(bars.pop(node)))
    return bars
