"""Pseudo-arclength steps in compiled code: predict, solve, and size the next step.

A call costs as much as the solve of a small system, so one call takes several steps. It judges
them by the branch's shape alone; `_follow` looks at the multipliers, and may discard some.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.control import select, traced_once
from .._backend.packing import Records
from .._flow.bundle import vectorises
from .._model.arrays import xp
from .._model.precision import by_precision, usual_promotion
from .._model.state import namespace
from .._shooting.problem import Problem
from .point import Outcome, Request, solve_point

MOST_STRIDES = 16
# A step of length 1 changes the orbit by about its own size, or the parameter by this share of
# its bounds.
_PARAMETER_UNIT = 0.2
_LARGEST_TURN = 0.4


class BranchSettings(NamedTuple):
    """What holds along a whole branch."""

    # The continued parameter's place in a vector, counted from the end, and its bounds' width.
    index: Any
    span: Any
    holds_phase: Any
    low: Any = -np.inf
    high: Any = np.inf
    max_step: Any = np.inf


class Position(NamedTuple):
    """Where a step starts."""

    vector: Any
    direction: Any
    # The branch is about `vector + s * direction + s**2 * bend`.
    bend: Any
    # The orbit's size times each component's largest share of it so far, so that a component
    # can pass through zero.
    scale: Any
    step: Any
    mesh_tolerance: Any


class Stride(NamedTuple):
    """One attempt at a step, with the plane that it ended on."""

    outcome: Outcome
    normal: Any
    length: Any
    # Whether it found an orbit that continues the branch smoothly.
    fits: Any
    after: Position


def shortest_step() -> float:
    return by_precision(1e-8, 1e-4)


def weights(problem: Problem, settings: BranchSettings, vector: Any, scale: Any) -> Any:
    """The diagonal of the inner product in which arclength is measured near `vector`."""
    xp, count = namespace(vector), problem.scalar_count
    entries, places = len(vector) - count, np.arange(-count, 0)
    scalars = xp.where(places == settings.index, (_PARAMETER_UNIT * settings.span) ** -2.0, 0)
    if problem.formulation.period == "free":
        scalars = xp.maximum(scalars, xp.where(places == -count, vector[-count] ** -2.0, 0))
    return xp.append(xp.tile(2 / (entries * scale**2), entries // len(scale)), scalars)


def halves_gap(problem: Problem, position: Position) -> tuple[Any, Any]:
    """How much the orbit's two halves differ, and how fast that changes along the branch."""
    xp, size = namespace(position.vector), problem.field.size
    entries = len(position.vector) - problem.scalar_count
    if entries % (2 * size) or problem.symmetry is not None:
        return np.inf, 0.0
    gaps, rates = (
        (v[entries // 2 : entries] - v[: entries // 2]).reshape(-1, size) / position.scale
        for v in (position.vector, position.direction)
    )
    gap = xp.sqrt((gaps**2).sum() / gaps.size)
    # An orbit that is one loop traversed twice has no difference to lose.
    is_real = gap > by_precision(1e-7, 1e-4)
    return gap, is_real * (gaps * rates).sum() / gaps.size / (gap + ~is_real)


def normalised(problem: Problem, settings: BranchSettings, position: Position) -> Position:
    """`position` with a direction of unit length."""
    metric = weights(problem, settings, position.vector, position.scale)
    length = (metric * position.direction**2).sum() ** 0.5
    return position._replace(direction=position.direction / length, bend=position.bend / length**2)


def _plan(
    problem: Problem, settings: BranchSettings, position: Position
) -> tuple[Array, Array, Array]:
    """The step's length, the prediction, and whether that was cut short at a bound."""
    vector, direction, bend, scale, step, _ = position
    gap, rate = halves_gap(problem, position)
    # Beyond the point where the halves agree, the branch would retrace itself.
    step = xp.where(rate < 0, xp.minimum(step, 0.4 * gap / abs(rate)), step)
    value = vector[settings.index] + step * direction[settings.index]
    bound = xp.clip(value, settings.low, settings.high)
    step = xp.where(
        bound != value, (bound - vector[settings.index]) / direction[settings.index], step
    )
    metric = weights(problem, settings, vector, scale)
    bend = step**2 * (bend - direction * xp.sum(metric * direction * bend))
    # Past a sharp fold, a parabola would lead back to the sheet that the branch came from.
    on_nodes = lambda change: xp.sum((metric * change**2)[: -problem.scalar_count])
    is_gentle = 4 * on_nodes(bend) < on_nodes(step * direction)
    predicted = vector + step * direction + xp.where(is_gentle, bend, 0)
    on_bound = (np.arange(-len(vector), 0) == settings.index) & (bound != value)
    return step, xp.where(on_bound, bound, predicted), on_bound


def stride(
    problem: Problem, settings: BranchSettings, position: Position, is_plain: Array
) -> Stride:
    """If `is_plain`, only solve on the plane through the position, across its direction."""
    vector, direction, _, scale, _, tolerance = position
    metric = weights(problem, settings, vector, scale)
    step, predicted, on_bound = _plan(problem, settings, position)
    normal = metric * direction
    plane = predicted, xp.where(xp.any(on_bound), on_bound, normal)
    phase_weights = settings.holds_phase * (scale.max() / scale) / scale
    origin, across = select(is_plain, (vector, direction), plane)
    outcome = solve_point(problem, Request(origin, across, phase_weights, tolerance))

    distance = lambda change: xp.sqrt(xp.sum(metric * change**2))
    chord = outcome.vector - vector
    length = xp.sum(normal * chord)
    onward = outcome.direction / xp.sum(normal * outcome.direction)
    turn = distance(onward - direction)
    error = outcome.columns["error"]
    miss = distance(chord - step * direction) - 100 * error
    fits = outcome.found & (turn < _LARGEST_TURN) & (miss < _LARGEST_TURN * step / 2) & (length > 0)

    own = outcome.columns["mesh_scale"]
    factor = xp.clip(0.5 * _LARGEST_TURN / xp.maximum(turn, 1e-9), 0.5, 4)
    moved = Position(
        outcome.vector,
        onward,
        # From the directions alone: the chord would feed a drift of the phase back into itself.
        (onward - direction) / (2 * length),
        xp.maximum(scale * (own.max() / scale.max()), own),
        xp.minimum(factor * step, settings.max_step),
        outcome.columns["mesh_tolerance"] * xp.clip(problem.tol / (4 * error), 0.5, 4),
    )
    after = select(fits, normalised(problem, settings, moved), retreated(position, step))
    return Stride(outcome, normal, step, fits, after)


def retreated(position: Position, step: Any) -> Position:
    """`position` after a step of this length has failed."""
    return position._replace(step=step / 2, bend=0 * position.bend)


@usual_promotion
def march(problem: Problem, vectors: Array, numbers: Array) -> Records:
    """The strides from a position; the arguments are laid out by `Corrector.march`.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    size = problem.field.size
    step, tolerance, count, index, *rest = numbers[size:]
    settings = BranchSettings(index.astype(int), *rest)
    first = Position(vectors[0], vectors[1], vectors[2], numbers[:size], step, tolerance)
    take = traced_once(stride)
    # A large system gains nothing from a run, and would lose much with a discarded one.
    capacity = MOST_STRIDES if vectorises(problem.field, problem.formulation.method) else 1

    def advance(carry: tuple[Position, Records, Array]) -> tuple[Position, Records, Array]:
        taken = take(problem, settings, carry[0], count == 0)
        position, records = taken.after, carry[1].appended(taken)
        value = position.vector[settings.index]
        goes_on = (
            (settings.low < value) & (value < settings.high) & (position.step > shortest_step())
        )
        # A solve that fails is dear, so whether to try again is left to the caller.
        goes_on &= taken.outcome.found & (records.filled < jnp.minimum(count, capacity))
        return position, records, goes_on

    records = Records.empty(jax.eval_shape(take, problem, settings, first, count == 0), capacity)
    return lax.while_loop(lambda carry: carry[2], advance, (first, records, jnp.array(True)))[1]
