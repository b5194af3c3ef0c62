"""The arc between two neighbours of a finished branch, whose nodes need not correspond."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.refinement import rolled
from jaxorbit._problems.orbit.branch.relaxation import RelaxationCorrector
from jaxorbit._problems.orbit.branch.setup import settle_phase
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import Curve, has_moving_nodes, node_count

# The middle of a step is nearer to its chord than this share of the length.
_BULGE = 0.25


def step_lengths(curves: Curve, values: np.ndarray, span: float) -> np.ndarray:
    """Between the neighbours of a batch, from what hardly depends on their phases."""
    nodes, shares = np.asarray(curves.nodes), np.diff(curves.times)[..., None]
    means = np.sum(np.where(shares > 0, shares * nodes, 0), 1)
    swings = np.sqrt(np.sum(np.where(shares > 0, shares * (nodes - means[:, None]) ** 2, 0), 1))
    scale = np.maximum(curves.accuracy.scale[1:], curves.accuracy.scale[:-1])
    squares = sum(np.mean((np.diff(v, axis=0) / scale) ** 2, 1) for v in (means, swings))
    moves = np.diff(values) / (PARAMETER_UNIT * span), np.diff(np.log(curves.period))
    return np.sqrt(squares + moves[0] ** 2 + moves[1] ** 2)


def chord(
    corrector: OrbitCorrector, ends: Sequence[Orbit]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Of two orbits with equal segments: their vectors, and a scale and a mesh tolerance for both."""
    count = max(node_count(orbit._curve) for orbit in ends)
    start, end = (corrector.vector_of(orbit._curve, count) for orbit in ends)
    scale = np.max([orbit._curve.accuracy.scale for orbit in ends], 0)
    settle_phase(corrector, start, scale)
    if corrector.moves_start:
        # The branch may have moved its first node between the two.
        turns = [rolled(start, shift, (count, len(scale))) for shift in range(count)]
        start = min(turns, key=lambda v: corrector.weights(end, scale) @ (v - end) ** 2)
    return start, end, scale, min(float(orbit._curve.accuracy.tolerance) for orbit in ends)


def _unit_normal(weights: np.ndarray, change: np.ndarray) -> np.ndarray:
    return weights * change / np.sqrt(weights @ change**2)


def _along_chord(corrector: OrbitCorrector, ends: Sequence[Orbit]) -> Arc[OrbitPoint]:
    """It solves in the middle only, since an end may be a branch point."""
    start, end, scale, tolerance = chord(corrector, ends)
    weights, guess = corrector.weights(start, scale), (start + end) / 2
    middle = corrector.solve(guess, normal := _unit_normal(weights, end - start), scale, tolerance)
    bulge, length = middle.vector - guess, normal @ (end - start)
    if not (middle.found and np.sqrt(weights @ bulge**2) < _BULGE * length + 100 * middle.error):
        raise NotFound

    def at_end(vector: np.ndarray, side: int) -> OrbitPoint:
        point = corrector.moved_to(middle, vector)
        outcome = point.outcome._replace(direction=end - start - 4 * side * bulge)
        return dataclasses.replace(point, outcome=outcome)

    arc = Arc(corrector, at_end(start, -1), at_end(end, 1), normal, scale)
    arc.points[arc.length / 2] = middle
    return arc


def _by_step(
    corrector: OrbitCorrector, ends: Sequence[Orbit], values: np.ndarray, side: int
) -> Arc[OrbitPoint]:
    """One step from the end on this `side` to the other, on its own nodes."""
    own, other = ends[side]._curve, ends[1 - side]._curve
    scale = np.asarray(own.accuracy.scale)
    if not has_moving_nodes(own):
        vector = corrector.vector_of(own, node_count(own))
    else:
        problem = dataclasses.replace(corrector.problem, field=own.field, period=own.period)
        vector = np.concatenate([own.times[1:-1], own.nodes.ravel(), problem.first_scalars()])
        corrector = RelaxationCorrector.like(corrector)
    targets = {corrector.index: float(values[1 - side])}
    if corrector.problem.formulation.period == "free":
        targets[-corrector.scalar_count] = float(other.period)
    weights, tolerance = corrector.weights(vector, scale), float(own.accuracy.tolerance)
    misses = lambda vector: {k: weights[k] ** 0.5 * abs(v - vector[k]) for k, v in targets.items()}
    # At a fold or on a canard, only the period tells the points apart.
    index = max(targets, key=misses(vector).__getitem__)
    first = corrector.solve_at(vector, vector[index], scale, tolerance, index)
    if not first.found:
        raise NotFound
    distance = (targets[index] - first.vector[index]) / first.direction[index]
    guess = first.vector + distance * first.direction
    last = corrector.solve_at(guess, targets[index], scale, tolerance, index)
    if not (last.found and max(misses(last.vector).values()) < by_precision(1e-6, 1e-2)):
        raise NotFound
    start, end = (last, first) if side else (first, last)
    return Arc(corrector, start, end, _unit_normal(weights, end.vector - start.vector), scale)


def arc_between(
    corrector_at: Callable[[Orbit], tuple[OrbitCorrector, Orbit]],
    ends: Sequence[Orbit],
    values: np.ndarray,
) -> Arc[OrbitPoint]:
    """Of two orbits with these `values` of the parameter. Raises `NotFound`."""
    field, is_equal = (
        ends[0]._curve.field,
        not any(has_moving_nodes(orbit._curve) for orbit in ends),
    )
    # None stands for the chord.
    sides: list[int | None] = [None] * is_equal
    if field.has_resets or not is_equal:
        # Nodes that keep clear of the resets may have shifted between the two.
        sides = [0, 1, *sides] if field.is_autonomous else [*sides, 0, 1]
    for side in sides:
        corrector = corrector_at(ends[side or 0])[0]
        with contextlib.suppress(NotFound):
            if side is None:
                return _along_chord(corrector, ends)
            return _by_step(corrector, ends, values, side)
    raise NotFound
