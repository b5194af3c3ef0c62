"""Recognising the end of a branch of orbits.

`points` is the branch so far; `position` is at its last.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._backend.values import namespace
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.step import Position
from jaxorbit._problems.orbit.branch.orbit_steps import OrbitTerrain, halves_close_in
from jaxorbit._problems.orbit.branch.point import Point

# By arclength, the least rate at which an orbit counts as shrinking.
_SHRINKING = 0.5


def reason_to_stop(
    terrain: OrbitTerrain, points: Sequence[Point], position: Position, max_period: float
) -> str | None:
    point, settings = points[-1], terrain.settings
    if point.period > max_period or _nears_homoclinic(points, settings.span):
        return "period_exploded"
    if _has_vanished(terrain, points, position):
        return _vanished(point)
    # Deep in a cascade the halves are close all along the branch, but only at its end is a
    # multiplier near 1.
    has_halved = _is_halving(terrain, position, 1e-3 if _is_neutral(point) else 1e-6)
    return "period_halved" if has_halved else None


def may_end(terrain: OrbitTerrain, arc: Chord, position: Position, max_period: Any) -> Any:
    """False only if there is no `reason_to_stop` at the end of `arc`. It can be traced."""
    grows = (arc.end.outcome.columns["period"] > max_period) | ~arc.moves_parameter
    return grows | (_shapes(terrain, position)[2] >= _SHRINKING) | _is_halving(terrain, position)


def reason_for_failure(terrain: OrbitTerrain, points: Sequence[Point], position: Position) -> str:
    """Why no step succeeds."""
    if _lingers(points[-1], 0.1) and _has_grown(points):
        return "period_exploded"
    if _is_halving(terrain, position):
        return "period_halved"
    # Rounding can end the verification of a small orbit before the parameter has settled.
    shrinkage, is_uniform = _shrinkage(terrain, position)
    is_close = _drift(terrain, position) < by_precision(1e-2, 1e-1) * shrinkage
    # Components of second order shrink faster than the rest, but a multiplier still nears 1.
    is_linear = is_uniform or _is_neutral(points[-1])
    return _vanished(points[-1]) if is_close and is_linear else "step_too_small"


def is_lost_in_rounding(terrain: OrbitTerrain, position: Position) -> bool:
    """Whether the orbit is shrinking, and already needs a mesh that rounding errors dominate."""
    return position.mesh_tolerance < 100 * epsilon() and _shrinkage(terrain, position)[0] > 0


def _is_halving(terrain: OrbitTerrain, position: Position, within: float = 1e-3) -> Any:
    return halves_close_in(terrain.problem, position, by_precision(within, 1e-2))


def _is_neutral(point: Point) -> bool:
    return any(abs(log) < 0.05 for log in point.logs)


def _vanished(point: Point) -> str:
    return "hopf_point" if point.has_trivial else "equilibrium"


def _shapes(terrain: OrbitTerrain, position: Position) -> tuple:
    """The nodes about their mean, how those change along the branch, and how fast they shrink."""
    xp, entries = namespace(position.vector), len(position.vector) - terrain.problem.scalar_count
    both = xp.asarray([position.vector[:entries], position.direction[:entries]])
    both = both.reshape(2, -1, len(position.scale)) / position.scale
    shape, rates = (both - both.sum(1, keepdims=True) / both.shape[1]).reshape(2, -1)
    return shape, rates, -(shape * rates).sum() / xp.maximum((shape**2).sum(), 1e-30)


def _shrinkage(terrain: OrbitTerrain, position: Position) -> tuple[float, bool]:
    """The rate at which the orbit shrinks, or 0 if that is slow; and whether it keeps its shape."""
    shape, rates, shrinkage = _shapes(terrain, position)
    if shrinkage < _SHRINKING:
        return 0.0, False
    return shrinkage, bool(np.linalg.norm(rates + shrinkage * shape) < 0.02 * np.linalg.norm(rates))


def _drift(terrain: OrbitTerrain, position: Position) -> float:
    """The relative rate at which the parameter changes."""
    value, slope = (
        position.vector[terrain.settings.index],
        position.direction[terrain.settings.index],
    )
    return abs(slope) / min(terrain.settings.span, 1 + abs(value))


def _has_vanished(terrain: OrbitTerrain, points: Sequence[Point], position: Position) -> bool:
    """Whether the orbit is shrinking onto a point, with nothing else left to change."""
    share = points[-1].size / max(point.size for point in points)
    if share >= 0.5:
        return False
    shrinkage, is_uniform = _shrinkage(terrain, position)
    settled = is_uniform and _drift(terrain, position) < by_precision(1e-4, 1e-2) * shrinkage
    return bool(settled or (shrinkage and share < by_precision(1e-6, 1e-2)))


def _lingers(point: Point, slowness: float) -> bool:
    speeds = (abs(point.outcome.rates) / point.scale).max(1)
    return point.has_trivial and bool(speeds.min() * point.period < slowness)


def _has_grown(points: Sequence[Point]) -> bool:
    return points[-1].period > min(point.period for point in points) * 1.25


def _nears_homoclinic(points: Sequence[Point], span: float) -> bool:
    """Whether the period has grown by a quarter at an all but constant parameter."""
    point = points[-1]
    for earlier in reversed(points):
        if abs(earlier.value - point.value) > by_precision(1e-5, 1e-3) * span:
            return False
        if earlier.period * 1.25 < point.period:
            return _lingers(point, 1e-2)
    return False
