"""One pseudo-arclength step of any problem: predict, correct, and size the next step.

It judges a step by the branch's shape alone. `follow` reads the problem's tests, and may discard it.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.corrector import Corrector, P, Position

_LARGEST_TURN = 0.4
FIRST_STEP = 0.003
# A start on a branch point is moved by this share of the bounds.
STEP_ASIDE = 1e-4


class Step(NamedTuple, Generic[P]):
    """One attempt, with the normal of the plane that it ended on."""

    point: P
    normal: np.ndarray
    length: float
    # Where the next one starts. None unless this one continues the branch smoothly.
    after: Position | None


def shortest_step() -> float:
    return by_precision(1e-8, 1e-4)


def corner_reach() -> float:
    """By arclength, how far from a corner the points on either side of it are."""
    return by_precision(1e-6, 3e-3)


def position_at(
    corrector: Corrector[P], point: P, direction: np.ndarray, scale: np.ndarray, step: float
) -> Position:
    """For a step from `point` that has no step before it to tell the bend."""
    position = Position(point.vector, direction, 0 * direction, scale, step, point.mesh_tolerance)
    return _normalised(corrector, position)


@np.errstate(all="ignore")
def _normalised(corrector: Corrector, position: Position) -> Position:
    """`position` with a direction of unit length."""
    length = np.sqrt(corrector.weights(position.vector, position.scale) @ position.direction**2)
    return position._replace(direction=position.direction / length, bend=position.bend / length**2)


def _predicted(
    corrector: Corrector, position: Position, metric: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The step's length, and the origin and normal of the plane to correct on."""
    (vector, direction, bend), settings = position[:3], corrector.settings
    step, index = corrector.allowed_step(position), corrector.index
    value = vector[index] + step * direction[index]
    bound = np.clip(value, settings.low, settings.high)
    if bound != value:
        step = (bound - vector[index]) / direction[index]
    bend = step**2 * (bend - direction * (metric @ (direction * bend)))
    # Past a sharp fold, a parabola would lead back to the sheet that the branch came from.
    on_solution = lambda change: np.sum((metric * change**2)[: -corrector.scalar_count])
    is_gentle = 4 * on_solution(bend) < on_solution(step * direction)
    predicted = vector + step * direction + (bend if is_gentle else 0)
    if bound == value:
        return step, predicted, metric * direction
    predicted[index] = bound
    return step, predicted, corrector.parameter_axis(len(vector))


@np.errstate(all="ignore")
def take_step(corrector: Corrector[P], position: Position) -> Step[P]:
    metric = corrector.weights(position.vector, position.scale)
    step, predicted, across = _predicted(corrector, position, metric)
    return step_to(corrector, position, corrector.correct(predicted, across, position), step)


@np.errstate(all="ignore")
def step_to(
    corrector: Corrector[P], position: Position, point: P, step: float | None = None
) -> Step[P]:
    """The step that has ended on `point`, and was meant to be `step` long."""
    (vector, direction), metric = position[:2], corrector.weights(position.vector, position.scale)
    normal = metric * direction
    step = normal @ (point.vector - vector) if step is None else step
    distance = lambda change: np.sqrt(metric @ change**2)
    chord, onward = point.vector - vector, point.direction / (normal @ point.direction)
    length, turn = normal @ chord, distance(onward - direction)
    miss = distance(chord - step * direction) - 100 * point.error
    if not (
        point.found and turn < _LARGEST_TURN and miss < _LARGEST_TURN * step / 2 and length > 0
    ):
        return Step(point, normal, step, None)

    scale, mesh_tolerance = corrector.units_after(position, point)
    factor = np.clip(0.5 * _LARGEST_TURN / max(turn, 1e-9), 0.5, 4)
    # From the directions alone: the chord would feed a drift of the phase back into itself.
    bend = (onward - direction) / (2 * length)
    next_step = min(factor * step, corrector.settings.max_step)
    after = Position(point.vector, onward, bend, scale, next_step, mesh_tolerance)
    return Step(point, normal, step, _normalised(corrector, after))


def retreated(position: Position, length: float) -> Position:
    """`position` after a step of this length has failed."""
    return position._replace(step=length / 2, bend=0 * position.bend)
