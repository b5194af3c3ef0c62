"""One pseudo-arclength step of any problem: predict, solve, and size the next step.

It judges a step by the branch's shape alone; `follow` looks at the problem's tests, and may
discard it. It is written against `xp`, so that `runs` can compile several steps in a row.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import by_precision

# A step of length 1 changes the solution by about its own size, or the parameter by this share of
# its bounds.
PARAMETER_UNIT = 0.2
_LARGEST_TURN = 0.4
FIRST_STEP = 0.003


class BranchSettings(NamedTuple):
    """What holds along a whole branch."""

    # The continued parameter's place in a vector, counted from the end, and its bounds' width.
    index: Any
    span: Any
    holds_phase: Any = False
    low: Any = -np.inf
    high: Any = np.inf
    max_step: Any = np.inf


class Position(NamedTuple):
    """Where a step starts."""

    vector: Any
    direction: Any
    # The branch is about `vector + s * direction + s**2 * bend`.
    bend: Any
    # The units in which the problem measures a change.
    scale: Any
    step: Any
    mesh_tolerance: Any


class Stride(NamedTuple):
    """One attempt at a step, with the plane that it ended on."""

    outcome: Any
    normal: Any
    length: Any
    # Whether it found a solution that continues the branch smoothly.
    fits: Any
    after: Position
    # What the problem's tests show on it, if a compiled run has read them.
    signs: Any = None
    # And the outcome of a solve between its ends, if that run has foreseen the need for one.
    within: Any = None


class Terrain(Protocol):
    """What a step needs of a problem. A vector holds the solution, and then some scalars."""

    @property
    def settings(self) -> BranchSettings: ...

    @property
    def scalar_count(self) -> int: ...

    def weights(self, vector: Any, scale: Any) -> Any:
        """The diagonal of the inner product in which arclength is measured near `vector`."""

    def allowed_step(self, position: Position) -> Any: ...

    def outcome(self, origin: Any, normal: Any, position: Position) -> Any:
        """The solve on a plane: its `vector`, `direction`, `error`, and whether it was `found`."""

    def units_after(self, position: Position, outcome: Any) -> tuple[Any, Any]:
        """The scale and the mesh tolerance for the next step."""


def shortest_step() -> float:
    return by_precision(1e-8, 1e-4)


def position_at(terrain: Terrain, point: Any, direction: Any, scale: Any, step: Any) -> Position:
    """For a step from `point` that has no step before it to tell the bend."""
    bend = xp.zeros_like(direction)
    position = Position(point.vector, direction, bend, scale, step, point.mesh_tolerance)
    return _normalised(terrain, position)


def _normalised(terrain: Terrain, position: Position) -> Position:
    """`position` with a direction of unit length."""
    metric = terrain.weights(position.vector, position.scale)
    length = (metric * position.direction**2).sum() ** 0.5
    return position._replace(direction=position.direction / length, bend=position.bend / length**2)


def _plan(terrain: Terrain, position: Position, metric: Array) -> tuple[Array, Array, Array]:
    """The step's length, the prediction, and whether that was cut short at a bound."""
    (vector, direction, bend), settings = position[:3], terrain.settings
    step = terrain.allowed_step(position)
    value = vector[settings.index] + step * direction[settings.index]
    bound = xp.clip(value, settings.low, settings.high)
    step = xp.where(
        bound != value, (bound - vector[settings.index]) / direction[settings.index], step
    )
    bend = step**2 * (bend - direction * xp.sum(metric * direction * bend))
    # Past a sharp fold, a parabola would lead back to the sheet that the branch came from.
    on_nodes = lambda change: xp.sum((metric * change**2)[: -terrain.scalar_count])
    is_gentle = 4 * on_nodes(bend) < on_nodes(step * direction)
    predicted = vector + step * direction + xp.where(is_gentle, bend, 0)
    on_bound = (np.arange(-len(vector), 0) == settings.index) & (bound != value)
    return step, xp.where(on_bound, bound, predicted), on_bound


def _aim(terrain: Terrain, position: Position, is_plain: Any) -> tuple:
    """The metric, the step's length, and the origin and normal of the plane to solve on."""
    vector, direction = position[:2]
    metric = terrain.weights(vector, position.scale)
    step, predicted, on_bound = _plan(terrain, position, metric)
    plane = predicted, xp.where(xp.any(on_bound), on_bound, metric * direction)
    return metric, step, select(is_plain, (vector, direction), plane)


def stride(terrain: Terrain, position: Position, is_plain: Any) -> Stride:
    """If `is_plain`, only solve on the plane through the position, across its direction."""
    metric, step, (origin, across) = fused(_aim)(terrain, position, is_plain)
    outcome = terrain.outcome(origin, across, position)
    return fused(_judged)(terrain, position, metric, step, outcome)


def _judged(terrain: Terrain, position: Position, metric: Array, step: Any, outcome: Any) -> Stride:
    (vector, direction), normal = position[:2], metric * position.direction
    distance = lambda change: xp.sqrt(xp.sum(metric * change**2))
    chord = outcome.vector - vector
    length = xp.sum(normal * chord)
    onward = outcome.direction / xp.sum(normal * outcome.direction)
    turn = distance(onward - direction)
    miss = distance(chord - step * direction) - 100 * outcome.error
    fits = outcome.found & (turn < _LARGEST_TURN) & (miss < _LARGEST_TURN * step / 2) & (length > 0)

    scale, mesh_tolerance = terrain.units_after(position, outcome)
    factor = xp.clip(0.5 * _LARGEST_TURN / xp.maximum(turn, 1e-9), 0.5, 4)
    # From the directions alone: the chord would feed a drift of the phase back into itself.
    bend = (onward - direction) / (2 * length)
    next_step = xp.minimum(factor * step, terrain.settings.max_step)
    moved = Position(outcome.vector, onward, bend, scale, next_step, mesh_tolerance)
    after = select(fits, _normalised(terrain, moved), retreated(position, step))
    return Stride(outcome, normal, step, fits, after)


def retreated(position: Position, step: Any) -> Position:
    """`position` after a step of this length has failed."""
    return position._replace(step=step / 2, bend=0 * position.bend)
