"""Recognising the end of a branch of orbits.

`points` is the branch so far; `position` is at its last.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._continuation.corrector import BranchSettings, Position
from jaxorbit._problems.orbit.branch.halving import halves_close_in
from jaxorbit._problems.orbit.branch.point import OrbitPoint

if TYPE_CHECKING:
    from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector

# By arclength, the least rate at which an orbit counts as shrinking.
_SHRINKING = 0.5
# A branch ends this share of its bounds short of an infinite period; at the latest, that one.
_SHORT_OF_POLE = 2e-2, 1e-4


def reason_to_stop(
    corrector: "OrbitCorrector", points: Sequence[OrbitPoint], position: Position
) -> str | None:
    point, settings = points[-1], corrector.settings
    if point.period > corrector.max_period or _nears_homoclinic(points, settings.span):
        return "period_exploded"
    if _nears_pole(points, settings):
        return "period_exploded"
    if _has_vanished(corrector, points, position):
        return _vanished(point)
    # Deep in a cascade the halves are close all along the branch, but only at its end is a
    # multiplier near 1.
    has_halved = _is_halving(corrector, position, 1e-3 if _is_neutral(point) else 1e-6)
    return "period_halved" if has_halved else None


def reason_for_failure(
    corrector: "OrbitCorrector", points: Sequence[OrbitPoint], position: Position
) -> str:
    """Why no step succeeds."""
    if _lingers(points[-1], 0.1) and _has_grown(points):
        return "period_exploded"
    if _is_halving(corrector, position, 2e-2 if _is_neutral(points[-1]) else 1e-3):
        return "period_halved"
    # Rounding can end the verification of a small orbit before the parameter has settled.
    shrinkage, is_uniform = _shrinkage(corrector, position)
    is_close = _drift(corrector, position) < by_precision(1e-2, 1e-1) * shrinkage
    # Components of second order shrink faster than the rest, but a multiplier still nears 1.
    is_linear = is_uniform or _is_neutral(points[-1])
    return _vanished(points[-1]) if is_close and is_linear else "step_too_small"


def is_lost_in_rounding(corrector: "OrbitCorrector", position: Position) -> bool:
    """Whether the orbit is shrinking, and already needs a mesh that rounding errors dominate."""
    return position.mesh_tolerance < 100 * epsilon() and _shrinkage(corrector, position)[0] > 0


def _is_halving(corrector: "OrbitCorrector", position: Position, within: float = 1e-3) -> bool:
    return halves_close_in(corrector.problem, position, by_precision(within, max(within, 1e-2)))


def _is_neutral(point: OrbitPoint) -> bool:
    return any(abs(log) < 0.05 for log in point.logs)


def _vanished(point: OrbitPoint) -> str:
    return "hopf_point" if point.has_trivial else "equilibrium"


def _shapes(corrector: "OrbitCorrector", position: Position) -> tuple:
    """The nodes about their mean, how those change along the branch, and how fast they shrink."""
    entries = len(position.vector) - corrector.problem.scalar_count
    both = np.asarray([position.vector[:entries], position.direction[:entries]])
    both = both.reshape(2, -1, len(position.scale)) / position.scale
    shape, rates = (both - both.sum(1, keepdims=True) / both.shape[1]).reshape(2, -1)
    return shape, rates, -(shape * rates).sum() / np.maximum((shape**2).sum(), 1e-30)


def _share_of_shape(corrector: "OrbitCorrector", position: Position) -> float:
    """Of the arclength. On the way to rest under forcing, an orbit's level moves as fast as its swing."""
    if not corrector.problem.field.is_forced:
        return 1.0
    entries = len(position.vector) - corrector.problem.scalar_count
    level = position.direction[:entries].reshape(-1, len(position.scale)).mean(0) / position.scale
    return float(np.sqrt(max(1 - 2 * np.mean(level**2), 0)))


def _shrinkage(corrector: "OrbitCorrector", position: Position) -> tuple[float, bool]:
    """The rate at which the orbit shrinks, or 0 if that is slow; and whether it keeps its shape."""
    shape, rates, shrinkage = _shapes(corrector, position)
    if shrinkage <= _SHRINKING * _share_of_shape(corrector, position):
        return 0.0, False
    return shrinkage, bool(np.linalg.norm(rates + shrinkage * shape) < 0.02 * np.linalg.norm(rates))


def _drift(corrector: "OrbitCorrector", position: Position) -> float:
    """The relative rate at which the parameter changes."""
    value, slope = (
        position.vector[corrector.index],
        position.direction[corrector.index],
    )
    return abs(slope) / min(corrector.settings.span, 1 + abs(value))


def _has_vanished(
    corrector: "OrbitCorrector", points: Sequence[OrbitPoint], position: Position
) -> bool:
    """Whether the orbit is shrinking onto a point, with nothing else left to change."""
    share = points[-1].size / max(point.size for point in points)
    if share >= 0.5:
        return False
    shrinkage, is_uniform = _shrinkage(corrector, position)
    settled = is_uniform and _drift(corrector, position) < by_precision(1e-4, 1e-2) * shrinkage
    return bool(settled or (shrinkage and share < by_precision(1e-6, 1e-2)))


def _least_speed(point: OrbitPoint) -> float:
    """In sizes of the orbit per period."""
    return float((abs(point.outcome.rates) / point.scale).max(1).min() * point.period)


def _lingers(point: OrbitPoint, slowness: float) -> bool:
    return point.has_trivial and _least_speed(point) < slowness


def _has_grown(points: Sequence[OrbitPoint]) -> bool:
    return points[-1].period > min(point.period for point in points) * 1.25


def _nears_homoclinic(points: Sequence[OrbitPoint], span: float) -> bool:
    """Whether the period has grown by a quarter at an all but constant parameter."""
    point = points[-1]
    for earlier in reversed(points):
        if abs(earlier.value - point.value) > by_precision(1e-5, 1e-3) * span:
            return False
        if earlier.period * 1.25 < point.period:
            return _lingers(point, 1e-2)
    return False


def _nears_pole(points: Sequence[OrbitPoint], settings: BranchSettings) -> bool:
    """Whether the period grows as a power of the distance to a value within the bounds.

    That is so towards a frequency or a rate of zero, where each point costs more than the last.
    """
    if len(points) < 3 or not points[-2].period < points[-1].period:
        return False
    last, moved = points[-1], points[-1].value - points[-2].value
    by_frequency = last.value + moved / (last.period / points[-2].period - 1)
    for pole in (0.0, settings.high if moved > 0 else settings.low, by_frequency):
        share = (pole - last.value) * np.sign(moved) / settings.span
        if not (0 < share < _SHORT_OF_POLE[0] and settings.low <= pole <= settings.high):
            continue
        chosen = [last]
        for point in reversed(points):
            if len(chosen) < 3 and (point.value - pole) / (chosen[-1].value - pole) > 2:
                chosen.append(point)
        # Towards a saddle-node only a part of the orbit slows down, and that costs no more.
        if len(chosen) < 3 or _lingers(last, 0.7 * _least_speed(chosen[-1])):
            continue
        distances, periods = np.log([[abs(p.value - pole), p.period] for p in chosen]).T
        power, before = -np.diff(periods) / np.diff(distances)
        # It would be falling if the pole lay beyond.
        is_steady = abs(power - before) < by_precision(1e-6, 1e-3)
        at_zero = pole == 0 and (power > min(before, 1) or share < _SHORT_OF_POLE[1])
        if min(power, before) > 0.4 and (is_steady or at_zero):
            return True
    return False
