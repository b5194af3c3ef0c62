"""The check that the field and the resets are the same one period later.

Three times are enough for a field that is plain in time. Any other may hold a pulse that they miss, so time is
walked through at a few fixed states, from each switch or peak to the next, beside its own image one
period on. If the switches themselves repeat, one period settles it. If not, a pulse may yet come.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, when
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import Observation, peaks_of, switches_at, watched_at
from jaxorbit._dynamics.function import Function
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.orbit.shooting import verdict
from jaxorbit._problems.orbit.shooting.problem import Problem, Unknowns
from jaxorbit._problems.orbit.shooting.residual import repetition_defect
from jaxorbit._propagation.events.modes import instant
from jaxorbit._propagation.shot import Shot

_MOST_PERIODS, _MOST_STEPS = 64, 2**15
# In periods. The start is no time at which a switch is likely to lie.
_START, _LONGEST, _LONGEST_IF_OPAQUE = 0.0137, 1 / 16, 1 / 1024
# A step goes this share of the way to a switch, since its slope may change, until it is this near.
_APPROACH, _NEAR = 0.95, 1e-3
# In radians, for a sine.
_LARGEST_TURN = 0.75


class _Sight(NamedTuple):
    """At one time. The leading axes are now and one period on, and then the states."""

    rates: Float[Array, "2 states size"]
    # For each reset: its `when`, and the change that it would make.
    levels: Float[Array, "2 states resets"]
    kicks: Float[Array, "2 states resets size"]
    # The time to the next switch or peak, and whether those are alike one period on.
    clearance: Array
    is_alike: Array


def _clearance(seen: Observation, slopes: Observation) -> tuple[Array, Array]:
    """The time to the next switch or peak; and numbers that are equal where those repeat."""
    (value, _, lower, upper, _), speed = seen.switches, slopes.switches.value
    to_switch = (jnp.where(speed > 0, upper, lower) - value) / speed
    (peak, log), (rise, log_rise) = jax.jvp(peaks_of, (seen.watched,), (slopes.watched,))
    # That is right for a Gaussian. Under a power, the base must not change by much on the way.
    to_peak = jnp.where(peak == log, -log, jnp.minimum(-log, abs(log_rise * peak / rise) / 2))
    to_peak = jnp.fmax(to_peak, 1) / log_rise
    times = jnp.concatenate([to_switch, to_peak, _LARGEST_TURN / abs(slopes.watched.phases)])
    marks = jnp.append(jnp.minimum(value - lower, upper - value), peak)
    moves = jnp.append(speed, rise) != 0
    return jnp.min(jnp.where(times > 0, times, np.inf), initial=np.inf), jnp.where(moves, marks, 0)


def _sight(
    field: Dynamics, symmetry: Function | None, period: Array, xs: Array, t: Array
) -> _Sight:
    readers: tuple[Callable, ...] = type(field).held_rate, switches_at, watched_at

    def at(t: Array, x: Array) -> tuple:
        parts = lambda t: [part(field, None, t, x) for part in readers]
        seen, slopes = jax.jvp(lambda t: Observation(*parts(t)), (t,), (period,))
        resets = field.resets(t, x)
        levels = jnp.array([level for level, _, _ in resets], x.dtype)
        ends = jnp.array([jnp.where(provided, to, x) for _, to, provided in resets], x.dtype)
        return seen.rate, levels, ends.reshape(-1, len(x)), *_clearance(seen, slopes)

    images = xs if symmetry is None else jax.vmap(symmetry)(xs)
    both = jax.vmap(jax.vmap(at, (None, 0)))(
        jnp.stack([t, t + 1]) * period, jnp.stack([xs, images])
    )
    rates, levels, ends, clearances, marks = both
    if symmetry is not None:
        pushed = jax.vmap(lambda x, rate: jax.jvp(symmetry, (x,), (rate,))[1])(xs, rates[0])
        rates = jnp.stack([pushed, rates[1]])
        ends = jnp.stack([jax.vmap(jax.vmap(symmetry))(ends[0]), ends[1]])
    allowed = epsilon() ** 0.5 * (1 + abs(marks[0]))
    is_alike = ~jnp.any(abs(marks[1] - marks[0]) > allowed)
    return _Sight(rates, levels, ends - images[:, None], jnp.min(clearances), is_alike)


class _Walk(NamedTuple):
    time: Array
    steps: Array
    levels: Array
    # What the resets have done so far, less what they do one period on.
    imbalance: Array
    defect: Array
    is_alike: Array


def _states_within(x: Array, low: Array, high: Array) -> Array:
    """Spread over the box that the orbit fills. Outside it, the field may have poles."""
    shares = (1 + np.cos(generic_direction(3 * len(x))[2 * len(x) :] * 40).astype(x.dtype)) / 2
    return xp.stack(
        [0.9 * x + 0.1 * (low + shares * (high - low)), low, high, high - shares * (high - low)]
    )


@Kernel
def _walked(
    field: Dynamics, symmetry: Function | None, period: Array, xs: Array, scale: Array
) -> Array:
    """The largest change that the difference between two periods makes in a step, over `scale`."""
    x, kinds = xs[0], field.features
    directions = np.array(kinds.reset_directions, x.dtype)
    by_state = kinds.reads_state[len(kinds.is_jump) - len(directions) :]
    longest = _LONGEST_IF_OPAQUE if kinds.has_opaque_forcing else _LONGEST
    finite = lambda values: jnp.where(jnp.isfinite(values), values, 0)

    def advance(now: _Walk) -> _Walk:
        sight = _sight(field, symmetry, period, xs, now.time)
        step = sight.clearance * jnp.where(sight.clearance > _NEAR, _APPROACH, 1)
        step = jnp.minimum(step, longest) + jnp.maximum(100 * instant(), 8 * epsilon() * now.time)
        fires = (now.levels * sight.levels < 0) & (sight.levels * directions >= 0)
        kicks = jnp.sum(jnp.where(fires[..., None], finite(sight.kicks), 0), 2)
        imbalance, changes = now.imbalance + kicks[0] - kicks[1], step * period * sight.rates
        defects = (abs(changes[1] - changes[0]) + step * abs(imbalance)) / (scale + abs(changes[0]))
        # One that the state sets off may fire at any time; at first it may well be barred.
        changed = abs(sight.kicks[1] - sight.kicks[0]) / scale
        defects += jnp.sum(jnp.where(by_state[:, None] & (now.time > 1), finite(changed), 0), 1)
        return _Walk(
            now.time + step,
            now.steps + 1,
            sight.levels,
            imbalance,
            jnp.maximum(now.defect, jnp.max(finite(defects))),
            now.is_alike & sight.is_alike,
        )

    def goes_on(now: _Walk) -> Array:
        end = _START + jnp.where(now.is_alike, 1 + longest, _MOST_PERIODS)
        return (now.time < end) & (now.steps < _MOST_STEPS)

    zero, levels = jnp.zeros((), x.dtype), jnp.zeros((2, len(xs), len(directions)), x.dtype)
    # The switches in what a reset does are not watched, so one period settles nothing.
    is_alike = jnp.array(kinds.has_plain_resets)
    first = _Walk(zero + _START, jnp.int32(0), levels, 0 * xs, zero, is_alike)
    return lax.while_loop(goes_on, advance, first).defect


def prepare_walk(problem: Problem) -> None:
    """Start compiling it, for the host."""
    if not (field := problem.field).features.is_plain_in_time:
        x = problem.start
        _walked.prepare(field, problem.symmetry, real(1), _states_within(x, x, x), x)


def repeats(
    problem: Problem, unknowns: Unknowns, shot: Shot, scale: Array, is_final: Array
) -> Array:
    """Whether the motion goes on as it did. The walk is left until the orbit `is_final`."""
    field, symmetry, period = problem.resolve(unknowns.scalars)
    if symmetry is None and field.is_autonomous:
        return xp.asarray(True)
    defect = xp.max(abs(repetition_defect(problem, unknowns, scale)))
    states = lambda: _states_within(unknowns.nodes[0], shot.low, shot.high)
    if not field.features.is_plain_in_time:
        walk = lambda: _walked(field, symmetry, period, states(), scale)
        defect = xp.maximum(defect, when(is_final, walk, real(0)))
    elif not (field.is_autonomous or field.features.is_plain):
        # The forcing may act only in a part of the state space.
        at = lambda x: repetition_defect(problem, unknowns._replace(nodes=x[None]), scale)
        sizes = lambda: abs(for_rows(at, states()))
        largest = lambda: xp.max(xp.nan_to_num(sizes(), posinf=0))
        defect = xp.maximum(defect, when(is_final, largest, real(0)))
    return verdict.field_repeats(defect, problem.tol)
