"""Recognising the end of a branch. `points` is the branch so far; `position` is at its last."""

import numpy as np

from ._corrector import Corrector
from ._point import Point
from ._precision import by_precision
from ._problem import Problem
from ._stride import Position, halves_gap


def reason_to_stop(
    corrector: Corrector, points: list[Point], position: Position, max_period: float
) -> str | None:
    point, course = points[-1], corrector.course
    slope = position.direction[course.index]
    if (point.value <= course.low and slope < 0) or (point.value >= course.high and slope > 0):
        return "bound"
    if point.period > max_period or _nears_homoclinic(points, course.span):
        return "period_exploded"
    drift = abs(slope) / min(course.span, 1 + abs(point.value))
    if _is_vanishing(corrector.problem, points, position, drift):
        return "hopf_point" if point.has_trivial else "equilibrium"
    gap, rate = halves_gap(corrector.problem, position)
    return "period_halved" if rate < 0 and gap < by_precision(1e-3, 1e-2) else None


def reason_for_failure(points: list[Point]) -> str:
    """Why no step succeeds."""
    exploded = _lingers(points[-1], 0.1) and _has_grown(points)
    return "period_exploded" if exploded else "step_too_small"


def _is_vanishing(problem: Problem, points: list[Point], position: Position, drift: float) -> bool:
    """Whether the orbit is shrinking onto a point, with nothing else left to change."""
    nodes = position.vector[: -problem.scalar_count].reshape(-1, problem.field.size)
    centred = lambda values: (values - values.sum(0) / len(values)).ravel()
    shape = centred(nodes / position.scale)
    rates = centred(position.direction[: nodes.size].reshape(nodes.shape) / position.scale)
    shrinkage = -(shape @ rates) / max(shape @ shape, 1e-30)
    if shrinkage < 0.5:
        return False
    size, largest = points[-1].scale.max(), max(point.scale.max() for point in points)
    is_smooth = np.linalg.norm(rates + shrinkage * shape) < 0.02 * np.linalg.norm(rates)
    settled = drift < by_precision(1e-4, 1e-2) * shrinkage and is_smooth and size < largest / 2
    return bool(settled or size < by_precision(1e-6, 1e-2) * largest)


def _lingers(point: Point, slowness: float) -> bool:
    speeds = (abs(point.outcome.rates) / point.scale).max(1)
    return point.has_trivial and bool(speeds.min() * point.period < slowness)


def _has_grown(points: list[Point]) -> bool:
    return points[-1].period > min(point.period for point in points) * 1.25


def _nears_homoclinic(points: list[Point], span: float) -> bool:
    """Whether the period has grown by a quarter at an all but constant parameter."""
    point = points[-1]
    for earlier in reversed(points):
        if abs(earlier.value - point.value) > by_precision(1e-5, 1e-3) * span:
            return False
        if earlier.period * 1.25 < point.period:
            return _lingers(point, 1e-2)
    return False
