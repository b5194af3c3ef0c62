"""Steps of Radau's collocation. Each is a polynomial, which is also the past of the later ones.

A delay may be shorter than a step, which then reads its own polynomial as that is iterated.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, select
from jaxorbit._backend.host import Kernel, steps_between_pauses
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._backend.progress import heartbeat
from jaxorbit._delays.mesh import (
    DEGREE,
    DERIVATIVE,
    INTEGRAL,
    POINTS,
    combined,
    stencil_on,
    weights_at,
)
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.trajectory.motion import Constant, Motion, Rate, Varied
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import eigenpairs, inverse
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.generic import generic_direction

# The host first keeps so many steps, and starts again with more if a delay reaches beyond them.
_FIRST_ROOM, _MOST_NUMBERS = 256, 2**25
_MOST_ATTEMPTS = 2**22
_MOST_ITERATIONS = 12
# The error within a step is this share of the step times the jump of the slope at its start.
_OF_DEFECT = 0.03
# Where the field could hide a pulse, so many steps at the least cross a cycle of it.
_STEPS_IN_CYCLE = 128
# Steps that had to be forced through are counted, and forgotten at this rate.
_FADING, _MOST_STRAIN = 0.99, 20


def _splitting() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`INTEGRAL` by its eigenvalues, of which one stands for each pair."""
    values, right = eigenpairs(INTEGRAL)
    kept = values.imag > 0
    return values[kept], 2 * right[:, kept], inverse(right)[kept]


_VALUES, _RIGHT, _LEFT = _splitting()


class Steps(NamedTuple):
    """Some in a row. For the host."""

    edges: np.ndarray
    nodes: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        return cls(
            *(
                np.concatenate([first[:1], *(v[1:] for v in (first, *rest))])
                for first, *rest in zip(*parts)
            )
        )

    def at(self, ts: np.ndarray) -> np.ndarray:
        stencil = stencil_on(self.edges, ts)
        values = self.nodes[stencil.nodes]
        return values[..., 0, :] + combined(stencil.weights, values)


class Run(NamedTuple):
    t: Array
    x: Array
    slope: Array
    arguments: Array
    sides: Array
    # The next step, the longest so far, and the longest delay so far.
    step: Array
    longest: Array
    reach: Array
    low: Array
    high: Array
    strain: Array
    was_refused: Array
    attempts: Array
    result: Array
    # The steps that are kept. Edges that are not in use are infinite.
    count: Array
    edges: Float[Array, " room+1"]
    values: Float[Array, "room degree+1 state"]

    def polynomials(self, ts: Array) -> tuple[Array, Array, Array]:
        """The start, the width and the values of the step that holds each time."""
        method = "compare_all" if len(self.edges) <= _FIRST_ROOM + 1 else "scan_unrolled"
        places = jnp.searchsorted(self.edges, ts, method=method) - 1
        places = jnp.clip(places, 0, jnp.maximum(self.count - 1, 0))
        starts = self.edges[places]
        return (
            starts,
            jnp.where(self.count > 0, self.edges[places + 1] - starts, 1),
            self.values[places],
        )

    def with_room(self) -> "Run":
        """Without the older half of its steps, if it is full."""
        half = len(self.values) // 2
        edges = xp.append(self.edges[half:], xp.full(half, np.inf, self.edges.dtype))
        emptied = self._replace(
            count=self.count - half, edges=edges, values=xp.roll(self.values, -half, 0)
        )
        return select(self.count == len(self.values), emptied, self)


def first_run(field: DelayDynamics, size: int, room: int) -> Run:
    """Its state is set by the first call of `advanced`."""
    zeros, zero = lambda *shape: real(np.zeros(shape)), real(0)
    sides, arguments = (
        zeros(2, int(field.features.is_jump.sum())),
        zeros((1 + field.delay_count) * field.size),
    )
    counts, edges = (integer(0),) * 3, real(np.append(0, np.full(room, np.inf)))
    return Run(
        zero,
        zeros(size),
        zeros(size),
        arguments,
        sides,
        zero,
        zero,
        zero,
        zeros(size),
        zeros(size),
        zero,
        np.False_,
        *counts,
        edges,
        zeros(room, DEGREE + 1, size),
    )


def _rates(motion: Motion | Varied, run: Run, step: Array, changes: Array) -> Rate:
    """At Radau's points of a step whose states differ from its first by these `changes`."""
    own = run.x + jnp.concatenate([0 * changes[:1], changes])

    def past(ts: Array) -> Array:
        (starts, widths, values), is_own = run.polynomials(ts), ts > run.t
        shares = jnp.where(is_own, (ts - run.t) / step, (ts - starts) / widths)
        values, is_early = jnp.where(is_own[:, None, None], own, values), ts <= 0
        states = values[:, 0] + combined(weights_at(jnp.where(is_early, 0, shares)), values)
        return jnp.where(is_early[:, None], motion.before(jnp.where(is_early, ts, 0)), states)

    return jax.vmap(lambda t, x: motion.rate(t, x, past))(run.t + step * real(POINTS[1:]), own[1:])


def _stiffness(motion: Motion, run: Run) -> tuple[Array, Array, Array]:
    """The Jacobian by the present state, the size of the terms that each rate is the sum of, and
    whether each rate is mostly a multiple of its own component."""
    field, z = motion.field, run.arguments
    directions = jnp.concatenate(
        [jnp.eye(field.size, len(z), dtype=z.dtype), (z * real(generic_direction(len(z))))[None]]
    )
    slope = lambda change: jax.jvp(lambda z: field(motion.origin + run.t, z), (z,), (change,))[1]
    slopes = jnp.nan_to_num(jax.vmap(slope)(directions), posinf=0, neginf=0)
    terms = abs(slopes[-1]) + matmul(abs(slopes[:-1].T), abs(z[: field.size]))
    own = slopes[:-1].diagonal() * z[: field.size]
    return slopes[:-1].T, terms, abs(field(motion.origin + run.t, z) - own) <= abs(own) / 2


def _allowed(run: Run, states: Array, tol: Array, noise: Array, is_unfed: Array) -> Array:
    """The error of each component. One that has kept its sign is measured against itself."""
    level = jnp.maximum(jnp.max(abs(states), 0), abs(run.x))
    low, high = jnp.minimum(run.low, jnp.min(states, 0)), jnp.maximum(run.high, jnp.max(states, 0))
    sizes = jnp.minimum(level, jnp.maximum(high - low, 1e-3 * level))
    # Before this step, or one that wrongly crosses zero would excuse its own error.
    has_kept_sign = (run.low > 0) | (run.high < 0)
    sizes = jnp.where(has_kept_sign, sizes, jnp.maximum(sizes, 1e-2 * (high - low)))
    peaks, size = jnp.maximum(abs(low), abs(high)), len(noise)
    least = np.finfo(level.dtype).tiny / epsilon()
    floor = epsilon() ** 2 * jnp.max(peaks[:size]) + least
    allowed = (tol * sizes + 16 * epsilon() * level)[:size] + 16 * epsilon() * noise
    # A population recovers from any trough, but what others feed takes on their rounding.
    allowed += jnp.where(has_kept_sign[:size] & is_unfed, least, floor)
    if len(sizes) == size:
        return allowed
    # A change is measured against the largest, each relative to its own component.
    share = jnp.max(
        jnp.where(peaks[:size] > 0, peaks[size:] / jnp.where(peaks[:size] > 0, peaks[:size], 1), 0)
    )
    floor += epsilon() * jnp.max(peaks[size:])
    return jnp.append(
        allowed,
        (100 * tol + 100 * epsilon())
        * (sizes[size:] + 1e-3 * jnp.minimum(share * peaks[:size], jnp.max(peaks[size:])))
        + floor,
    )


def _collocated(
    motion: Motion | Varied, run: Run, step: Array, tol: Array
) -> tuple[Array, Rate, Array, Array]:
    """The changes at Radau's points, the rates there, the allowed error, and the iterations it took."""
    (jacobian, terms, is_unfed), size = _stiffness(motion.own, run), motion.own.field.size
    noise = step * terms / (1 + step * abs(jacobian.diagonal()))
    values, right, left = (jnp.asarray(v) for v in (_VALUES, _RIGHT, _LEFT))
    matrices = jnp.eye(size, dtype=step.dtype) - step * values[:, None, None] * jacobian
    inverses = 1 / matrices if size == 1 else jnp.linalg.inv(matrices)

    def iterate(carry: tuple) -> tuple:
        changes, *_, excess, count = carry
        rates = _rates(motion, run, step, changes)
        misses = matmul(left, step * matmul(real(INTEGRAL), rates.value) - changes)
        solved = matmul(misses.reshape(len(values), -1, size), inverses.mT)
        correction = matmul(right, solved.reshape(len(values), -1)).real
        allowed = _allowed(run, run.x + changes + correction, tol, noise, is_unfed)
        now = jnp.max(abs(correction) / allowed)
        now = jnp.where((count > 2) & (now > jnp.maximum(excess, 1)), np.nan, now)
        return changes + correction, rates, allowed, now, count + 1

    guess = step * real(POINTS[1:, None]) * run.slope
    blank = Rate(
        guess,
        jnp.tile(run.arguments, (DEGREE, 1)),
        jnp.zeros((DEGREE, motion.own.field.delay_count), step.dtype),
    )
    first = guess, blank, run.x, real(np.inf), integer(0)
    goes_on = lambda carry: (carry[3] > 0.3) & (carry[4] < _MOST_ITERATIONS)
    changes, rates, allowed, excess, count = lax.while_loop(goes_on, iterate, first)
    return changes, rates, allowed, jnp.where(excess <= 1, count, _MOST_ITERATIONS + 1)


def _attempted(motion: Motion | Varied, run: Run, end: Array, tol: Array, cycle: Array) -> Run:
    """After one more step, or a refusal of one. The first is only an instant, which gives the slope."""
    own, is_first = motion.own, run.t == 0
    features, least = own.field.features, 8 * epsilon() * jnp.maximum(run.t, run.longest)
    step = jnp.maximum(run.step, least)
    if not features.is_plain_in_time:
        step = jnp.minimum(step, cycle / _STEPS_IN_CYCLE)
    after = jnp.where(is_first, jnp.minimum(epsilon() ** 2, end), jnp.minimum(run.t + step, end))
    step = after - run.t
    changes, rates, allowed, iterations = _collocated(motion, run, step, tol)
    slopes = matmul(real(DERIVATIVE[[0, -1], 1:]), changes) / step
    ratio = _OF_DEFECT * step * jnp.max(abs(slopes[0] - run.slope) / allowed)
    sides = jax.vmap(own.sides)(run.t + step * real(POINTS[1:]), rates.arguments)
    switches, is_finite = jnp.any(sides != run.sides), jnp.all(jnp.isfinite(changes))
    # Only a very short step may cross a jump, so that no pulse is passed over.
    is_short = step <= 2 * jnp.maximum(least, tol * run.longest)
    is_good = (iterations <= _MOST_ITERATIONS) & (ratio <= 1) & ~switches
    is_forced = ~is_good & is_finite & ((step <= 2 * least) | (switches & is_short))
    accepts = is_finite & (is_good | is_forced | is_first)

    factor = jnp.clip(0.85 * ratio ** (-1 / (DEGREE + 1)), 0.1, jnp.where(run.was_refused, 1, 5))
    factor = jnp.where(iterations >= _MOST_ITERATIONS - 2, jnp.minimum(factor, 1), factor)
    factor = jnp.where((iterations > _MOST_ITERATIONS) | switches, jnp.fmin(factor, 0.4), factor)
    reach = jnp.maximum(run.reach, jnp.max(rates.delays))
    opening = 1e-2 * jnp.where(reach > 0, jnp.minimum(reach, end), jnp.minimum(end, 1))
    strain = _FADING * run.strain + (is_forced & ~is_first).astype(step.dtype)
    times = run.t + step * real(POINTS[1:, None]) - rates.delays
    earliest, latest = jnp.min(times), jnp.max(jnp.where(times < run.edges[0], times, 0))
    has_blown_up = ~is_finite & (is_first | (step <= 2 * least))
    result = first_of(
        # A step that has been forgotten reads as an extrapolation, which may overflow.
        (has_blown_up & (latest > 0), RESULTS.max_steps_reached),
        (has_blown_up, RESULTS.nonfinite),
        (
            accepts & (jnp.min(rates.delays) < -jnp.maximum(least, tol * reach)),
            RESULTS.negative_delay,
        ),
        (accepts & (earliest < own.history.first_time(own.origin)), RESULTS.invalid_guess),
        (accepts & (latest > 0), RESULTS.max_steps_reached),
        (accepts & (strain > _MOST_STRAIN) & switches, RESULTS.chattering),
        (accepts & (strain > 2 * _MOST_STRAIN), RESULTS.nonfinite),
        (run.attempts >= _MOST_ATTEMPTS, RESULTS.max_steps_reached),
        otherwise=RESULTS.successful,
    )
    states = run.x + jnp.concatenate([0 * changes[:1], changes])
    moved = (after, states[-1], slopes[1], rates.arguments[-1], sides[-1])
    ranges = jnp.minimum(run.low, jnp.min(states, 0)), jnp.maximum(run.high, jnp.max(states, 0))
    kept = select(
        accepts,
        (*moved, jnp.maximum(run.longest, step), reach, *ranges, strain),
        (*run[:5], *run[6:11]),
    )
    return Run._make(
        (
            *kept[:5],
            jnp.where(is_first, opening, factor * step),
            *kept[5:],
            ~accepts,
            run.attempts + 1,
            result,
            run.count + accepts.astype(np.int32),
            lax.dynamic_update_index_in_dim(
                run.edges, jnp.where(accepts, after, np.inf), run.count + 1, 0
            ),
            lax.dynamic_update_index_in_dim(
                run.values, jnp.where(accepts, states, 0), run.count, 0
            ),
        )
    )


def advanced(
    motion: Motion | Varied, run: Run, end: Array, tol: Array, cycle: Array, attempts: Array
) -> Run:
    """Until the `end`, a failure, or so many more `attempts`; or until it has no more room.

    A forcing changes in about a `cycle`.
    """
    x, field = motion.start(), motion.own.field
    start = run._replace(x=x, low=x, high=x, arguments=field.constant(x[: field.size]))
    run, last = select(run.attempts == 0, start, run), run.attempts + attempts
    goes_on = lambda run: (
        (run.t < end) & (run.result == 0) & (run.count < len(run.values)) & (run.attempts < last)
    )
    return lax.while_loop(goes_on, lambda run: _attempted(motion, run, end, tol, cycle), run)


_advanced = Kernel(advanced, loops=True)


def prepare_steps(field: DelayDynamics) -> None:
    """Start compiling for a constant history."""
    motion, zero = Motion(field.compact(), Constant(real(np.zeros(field.size))), real(0)), real(0)
    _advanced.prepare(
        motion, first_run(field, field.size, _FIRST_ROOM), zero, zero, zero, integer(0)
    )


def stretches(
    motion: Motion, end: Array, tol: Array, cycle: Array, attempts: int = _FIRST_ROOM
) -> Iterator[tuple[Steps, Run]]:
    """The new steps after so many `attempts`, and then after ever more. For the host.

    It starts again from zero if it has forgotten a step that is needed.
    """
    field, room = motion.field, _FIRST_ROOM
    most = steps_between_pauses(100 * DEGREE * (field.program.cost + field.size**2 + 8))
    motion, run = motion._replace(field=field.compact()), first_run(field, field.size, room)
    while run.t < end and not run.result:
        heartbeat()
        first = int((run := run.with_room()).count)
        run = _advanced(
            motion, run, end, tol, cycle, integer(min(max(attempts, run.attempts // 4), most))
        )
        has_forgotten = run.result == RESULTS.max_steps_reached and run.attempts < _MOST_ATTEMPTS
        if has_forgotten and 8 * run.values.size <= _MOST_NUMBERS:
            run = first_run(field, field.size, room := 8 * room)
        elif run.count > first or run.result:
            nodes = run.values[first : run.count, :-1].reshape(-1, field.size)
            yield Steps(run.edges[first : run.count + 1], np.vstack([nodes, run.x])), run
