"""An outcome model's chance that each unit's interval holds its response, at each selection."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core.glm import Linear
from mrci.core.intervals import Nested
from mrci.core.laws import Law, Normal, PointMass
from mrci.core.linalg import solve
from mrci.core.tracing import Traced
from mrci.intervals.curves import Curve, LinearCurve
from mrci.intervals.held_out import HeldOut
from mrci.intervals.scores import Band
from mrci.models.fitter import Fitter
from mrci.models.sample import Sample, Subset, stand_in
from mrci.models.targets import OFFSET
from mrci.outcomes.joint_nodes import Draws, Imputation, JointLaw, Nodes
from mrci.outcomes.sequential_path import (
    Expectation,
    average,
    expectations,
    from_here_on,
    revelations,
)
from mrci.selection.selection import Branch, Outcome, SequentialRegressions

Reach = FloatArray | float  # q: one for all units, or one for each.
Chance = Callable[[Reach], FloatArray]
_Piece = tuple[IntArray, Chance]  # Some units, and their chances.

_KEPT_NODES = 2**24


def chances(
    held_out: HeldOut, outcome: Outcome, branch: Branch, draws: Draws | None = None
) -> dict[Subset, Chance]:
    """By the units that each selection keeps."""
    if isinstance(outcome, JointLaw):
        return {branch.path[0].kept: _joint(held_out, outcome, draws)}
    return _stepwise(held_out, outcome, branch)


def _joined(n: int, pieces: Callable[[], Iterator[_Piece]], q: Reach) -> FloatArray:
    found = np.zeros(n)
    for positions, chance in pieces():
        found[positions] = chance(q if np.ndim(q) == 0 else np.asarray(q)[positions])
    return found


def over_nodes(
    held_out: HeldOut, law: JointLaw, draws: Draws | None
) -> Iterator[tuple[IntArray, Nodes, Band]]:
    for positions, part, band in held_out.parts():
        for nodes in Imputation(law, held_out.problem.fitter(part, held_out.fits), part, draws):
            yield positions[nodes.rows], nodes, band


def _joint(held_out: HeldOut, law: JointLaw, draws: Draws | None) -> Chance:
    """The search for q_k asks many times, so the nodes' intervals are kept if they fit."""
    kept: list[_Piece] = []
    n, fits = len(held_out.sample), True

    def pieces() -> Iterator[_Piece]:
        nonlocal fits
        if kept:
            yield from kept
            return
        count, found = 0, list[_Piece]()
        for positions, nodes, band in over_nodes(held_out, law, draws):
            nested, y, weights = band.nested(nodes.sample), nodes.y.law, nodes.weights.value
            own = (
                partial(np.less_equal, nested.score(y.mean))
                if isinstance(y, PointMass)
                else partial(nested.chance, y)
            )
            piece = positions, partial(_averaged, own, weights, len(positions), len(nodes.sample))
            count += len(nodes.sample)
            fits = fits and count <= _KEPT_NODES
            found = [*found, piece] if fits else []
            yield piece
        kept.extend(found)

    return partial(_joined, n, pieces)


def _averaged(chance: Chance, weights: Reach, n_rows: int, n_nodes: int, q: Reach) -> FloatArray:
    own = chance(q if np.ndim(q) == 0 else np.tile(q, n_nodes // n_rows))
    if np.ndim(weights) == 0:
        kind = np.int32 if own.dtype == bool else float  # The default for bool is slower.
        return own.reshape(-1, n_rows).sum(axis=0, dtype=kind) * weights
    return (own * weights).reshape(-1, n_rows).sum(axis=0)


def _stepwise(
    held_out: HeldOut, outcome: SequentialRegressions, branch: Branch
) -> dict[Subset, Chance]:
    """Unless only the response is unknown, the residual is taken as normal around its fit."""
    problem, path = held_out.problem, outcome.expected[branch]
    trainer = problem.fitter(held_out.training, held_out.fits)
    trained = expectations(path, branch, problem.predictors, trainer)
    pieces: list[list[_Piece]] = [[] for _ in path]
    for positions, part, band in held_out.parts():
        fitter, guess = problem.fitter(part, held_out.fits), _Guess(band, branch, held_out)
        own = expectations(path, branch, problem.predictors, fitter)
        spreads: list[float] = []
        for stage, (expected, each) in enumerate(zip(path, own, strict=False)):
            law: Law = each.y.law
            if not expected.has_law:
                spreads = spreads or _spreads(trained, guess, trainer)
                law = Normal(each.y.mean.value, spreads[stage])
            pieces[stage].append((positions, partial(guess.nested(each, part).chance, law)))
    return {
        expected.selection.kept: partial(_joined, len(held_out.sample), own_pieces.__iter__)
        for expected, own_pieces in zip(path, pieces, strict=True)
    }


def _spreads(path: Sequence[Expectation], guess: _Guess, trainer: Fitter) -> list[float]:
    """At each selection, the root of the residual's variances from there on."""
    residuals = [each.y.mean.value - guess.nested(each, trainer.units).middle for each in path]
    changes = (Traced((after - before) ** 2) for before, after in pairwise(residuals))
    pairs = zip(changes, revelations(path, trainer), strict=True)
    variances = from_here_on([average(change, kept, trainer) for change, (_, _, kept) in pairs])
    floor = 1e-8 * residuals[-1].std() + 1e-100
    return [max(float(np.sqrt(each.value)), floor) for each in variances]


class _Guess:
    """A band at the expected design."""

    def __init__(self, band: Band, branch: Branch, held_out: HeldOut) -> None:
        self._band, self._branch, self._predictors = band, branch, held_out.problem.predictors
        self._training = held_out.training

    def nested(self, each: Expectation, sample: Sample) -> Nested:
        return self._band.from_values(partial(self._value, each, sample), len(sample))

    def _value(self, each: Expectation, sample: Sample, curve: Curve) -> FloatArray:
        design, rows = self._predictors.design, sample.view(self._branch.view)
        if isinstance(curve, LinearCurve) and curve.predictors is self._predictors:
            return curve.loss.fitted(each.design.eta(curve.coef))
        positions = each.expected.columns if each.expected else ()
        sources = (design.offset_sources if j == OFFSET else design.sources[j] for j in positions)
        if all(used.isdisjoint(curve.predictors.columns) for used in sources):
            known = rows.has(curve.predictors.columns)
            values: FloatArray = np.ones(len(rows))
            if known.any():
                values[known] = curve(rows.where(known))
            return stand_in(values, known)
        # Any other curve is stood in for by its linear projection on the formula's terms.
        cases, is_scale = self._branch.rows(self._training), curve is self._band.scale
        x, values = cases.linear(self._predictors).x, curve(cases)
        coef = solve(x.T @ x, (np.log(values) if is_scale else values) @ x)
        projected = Linear(each.design.x).eta(coef)
        return np.exp(projected) if is_scale else projected
