"""The closed curve of an orbit, and the state at any time on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel, in_pieces
from jaxorbit._backend.host_maps import apply_on_host
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, epsilon, real, usual_promotion
from jaxorbit._backend.tangents import hold_unless, is_perturbed, perturbed_jvp
from jaxorbit._backend.tiers import Account, is_staged, tiered, to_host
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.parameters import Slot, read
from jaxorbit._dynamics.pointwise import angle_periods, image, rate, rates
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.dense import solve_linear
from jaxorbit._propagation.events.modes import leaving_rate
from jaxorbit._propagation.matrix_free.samples import SampleDerivative
from jaxorbit._propagation.matrix_free.steps import Motion
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.flow import loop, with_reversible_loops
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Path, Plan, Shot

_STEPS_OF_FAILURE = 2**14


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curve:
    """Node k lies at `times[k] * period`. Nodes whose time is 1 are spare."""

    field: Dynamics
    symmetry: Function | None
    nodes: Float[Array, "segments state"]
    times: Float[Array, " segments+1"]
    period: Array
    accuracy: Accuracy
    propagator: Propagator = dataclasses.field(metadata={"static": True})
    # The steps that sampling may take, if that is limited; see `limited_unless`.
    most_steps: Array | None = None

    def limited_unless(self, closes: Array) -> "Curve":
        """A path that has not closed may be escaping, and is followed only so far."""
        most = namespace(closes).where(closes, np.int32(2**30), np.int32(_STEPS_OF_FAILURE))
        return dataclasses.replace(self, most_steps=most)


@by_kind("field")
def first_state(curve: Curve) -> Array:
    """That at t = 0."""
    return curve.nodes[0]


def first_rate(curve: Curve) -> Array:
    """The rate at which the curve leaves its start."""
    x, accuracy = curve.nodes[0], stop_gradient(curve.accuracy)
    if not (curve.field.is_autonomous and curve.field.features.has_events):
        return rate(curve.field, x)
    return leaving_rate(curve.field, x, curve.period, accuracy)


def _march(curve: Curve, fractions: Array, bounded: bool) -> Array:
    """The states at rising `fractions` of the period, restarting from each node on the way."""
    starts, accuracy, most = curve.times[:-1], curve.accuracy, curve.most_steps
    if most is not None:
        # Each sample gets several times its share.
        most = most // max(len(fractions) // 8, 1) + (curve.propagator.steps or 64)

    def reach(carry: tuple, fraction: Array) -> tuple[tuple, Array]:
        segment, time, x = carry
        wanted = jnp.sum((starts <= fraction) & (starts < 1), dtype=jnp.int32) - 1
        at = lambda array: lax.dynamic_index_in_dim(array, wanted, keepdims=False)
        time = jnp.where(wanted == segment, time, at(starts))
        x = jnp.where(wanted == segment, x, at(curve.nodes))
        span = time * curve.period, (fraction - time) * curve.period, curve.period
        x = curve.propagator.advance(
            curve.field, x, span, accuracy, bounded=bounded, most_steps=most
        )
        return (wanted, fraction, x), x

    return lax.scan(reach, (jnp.int32(0), starts[0], curve.nodes[0]), fractions)[1]


def through(curve: Curve, fractions: Array) -> tuple[Array, Plan, Array]:
    """Each time starts a segment, chained to the node before it. The starts, the plan, and the
    segment of each node and then of each time."""
    nodes, times = len(curve.nodes), xp.append(curve.times[:-1], fractions)
    order = xp.argsort(times)
    unreached = xp.full((len(fractions), curve.field.size), np.nan, curve.nodes.dtype)
    plan = _plan(curve, xp.append(times[order], 1), order >= nodes)
    return xp.concatenate([curve.nodes, unreached])[order], plan, xp.argsort(order)


def shoot_through(curve: Curve, fractions: Array) -> Array:
    """`_march` by the hot loop."""
    starts, plan, places = through(curve, fractions)
    return _shot(curve, starts, plan).starts[places[len(curve.nodes) :]]


def _plan(curve: Curve, times: Array, chained: Array) -> Plan:
    most = np.int32(min(8 * max(max_steps(curve.field.size), curve.propagator.steps or 0), 2**30))
    if curve.most_steps is not None and curve.propagator.steps is None:
        most = xp.minimum(most, curve.most_steps)
    return Plan(times, chained, curve.accuracy, most + np.int32(len(times)), np.True_)


def _shot(curve: Curve, starts: Array, plan: Plan) -> Shot:
    path = Path(starts, curve.period[None])
    return curve.propagator.shoot(curve.field, path, plan)


def plain_shot(curve: Curve) -> Shot:
    return _shot(curve, curve.nodes, _plan(curve, curve.times, np.zeros(len(curve.nodes), bool)))


@tiered()
def clearance(curve: Curve) -> Array:
    """How near the curve comes to a grazing contact; see `Mode`."""
    monitor = plain_shot(curve).monitor
    return real(np.inf) if monitor is None or monitor.mode is None else monitor.mode.clearance


def sampled_by_shot(curve: Curve, fractions: Array) -> Array:
    """The states at rising `fractions` of the period. Not differentiable."""
    return shoot_through(curve.propagator.for_sampling(curve), fractions)


@with_reversible_loops
def _states_within_period(_: None, arguments: tuple[Curve, Array], bounded: bool) -> Array:
    if xp.on_host:
        # The solve has compiled this kernel already.
        return sampled_by_shot(*arguments)
    arguments = arguments[0].propagator.for_sampling(arguments[0]), arguments[1]
    if bounded:
        return _march(*arguments, True)
    return in_groups(functools.partial(_march, bounded=False), vectorise=False)(*arguments)


_tiered_states = tiered()(lambda arguments: _states_within_period(None, arguments))
_taped_states = jax.custom_jvp(lambda arguments: jnp.asarray(_tiered_states(arguments)))


@functools.partial(_taped_states.defjvp, symbolic_zeros=True)
def _taped_states_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if is_traced(primals):
        return perturbed_jvp(_tiered_states, *primals, *tangents)
    moves = jax.tree.leaves(tangents[0][0].field)
    slots = tuple(Slot(index) for index, tangent in enumerate(moves) if is_perturbed(tangent))
    curve, fractions = to_host(primals[0])
    with Account().charged():
        states = real(_states_within_period(None, (curve, fractions)))
        motion = Motion(curve.field, slots, np.append(curve.period, read(curve.field, slots)))
        derivative = SampleDerivative(
            motion,
            cast(Scheme, curve.propagator),
            *through(curve.propagator.for_sampling(curve), fractions),
        )
        speeds = curve.period * rates(curve.field, fractions * curve.period, states)

    def direct(moved: tuple[Curve, Array]) -> tuple[Array, Array]:
        parts = moved[0].nodes.ravel(), moved[0].period[None], read(moved[0].field, slots)
        return jnp.concatenate(parts), moved[1][:, None] * speeds

    change, slide = perturbed_jvp(direct, *primals, *tangents)[1]
    carried = apply_on_host(derivative, derivative.transposed, states.size, change)
    return jnp.asarray(states), slide + carried.reshape(states.shape)


def _is_taped(curve: Curve, *others: Array) -> bool:
    """Whether a derivative is being taken that the host had better take, with sparse matrices."""
    is_sparse = curve.propagator.is_implicit and curve.propagator.is_matrix_free
    return is_sparse and is_traced((curve, others)) and not is_staged()


@by_kind("field")
def within_period(curve: Curve, fractions: Array) -> Array:
    """The states at rising `fractions` of the period."""
    if _is_taped(curve, fractions):
        return _taped_states((curve, fractions))
    return _states_within_period(None, (curve, fractions))


def _sampler(function: Callable) -> Callable:
    """`tiered`, but a taped derivative runs one operation at a time."""
    whole, eager = tiered()(function), usual_promotion(function)
    return lambda *arguments: (eager if _is_taped(*arguments) else whole)(*arguments)


def _undone(symmetry: Function, x: Array, change: Array) -> Array:
    """The change of `x` that moves its image by `change`."""
    if len(x) <= DENSE_LIMIT:
        return solve_linear(jax.jacfwd(symmetry)(x), change)
    linear = jax.linearize(symmetry, x)[1]
    transposed = lambda v: jax.linear_transpose(linear, x)(v)[0]
    return cg(lambda v: transposed(linear(v)), transposed(change), tol=epsilon() ** 0.5)[0]


@with_reversible_loops
def _apply_symmetry(_: None, arguments: tuple[Function, Array, Array], bounded: bool) -> Array:
    symmetry, x, turns = arguments

    def undo(image: Array) -> Array:
        # One Newton step is exact for an affine map; the others serve curved ones.
        newton = lambda _, x: x - _undone(symmetry, x, symmetry(x) - image)
        return lax.fori_loop(0, 8, newton, image)

    def once(carry: tuple) -> tuple:
        x, left = carry
        return jnp.where(left > 0, symmetry(x), undo(x)), left - jnp.sign(left)

    x, left = loop(lambda carry: carry[1] != 0, once, (x, turns), bounded=bounded)
    return x * jnp.where(left == 0, 1, jnp.nan)


@Kernel
def _turn_each(symmetry: Function, xs: Array, turns: Array) -> Array:
    return jax.vmap(lambda x, count: _apply_symmetry(None, (symmetry, x, count)))(xs, turns)


def _turned(symmetry: Function, xs: Array, turns: Array) -> Array:
    if not xp.on_host:
        return _turn_each(symmetry, xs, turns)
    return in_pieces(functools.partial(_turn_each, symmetry), xs, turns) if turns.any() else xs


@by_kind()
def counted_turns(field: Dynamics, x: Array, turns: Array) -> Array:
    """Those that count, of the `turns` between the end of an orbit and its start `x`."""
    return turns


@tiered()
def winding(curve: Curve) -> Array:
    """For each component, the whole turns that it makes in a period."""
    curve = stop_gradient(curve)
    # In 32 bits the first would round to 1, which is the start again.
    last = real([by_precision(1 - 1e-9, 1 - 1e-6)])
    x, end = curve.nodes[0], within_period(curve, last)[0]
    periods = angle_periods(curve.field, x)
    turns = counted_turns(curve.field, x, xp.round((end - image(curve.symmetry, x)) / periods))
    return xp.where(xp.isfinite(turns), turns, 0).astype(np.int32)


@_sampler
def states_at(curve: Curve, found: Array, ts: Array) -> Float[Array, "times state"]:
    curve, ts = hold_unless(found, (curve, ts))
    cycles = ts / curve.period
    known = xp.isfinite(cycles)
    cycles = xp.where(known, cycles, 0)
    turns = stop_gradient(xp.floor(cycles))
    # Just below a whole number of turns, the difference rounds to 1.
    turns = xp.where(cycles - turns < 1, turns, turns + 1)
    fractions = xp.where(cycles < turns, 0, cycles - turns)
    order = xp.argsort(fractions)
    xs = within_period(curve, fractions[order])[xp.argsort(order)]
    if curve.field.angles and curve.symmetry is None:
        xs += turns[:, None] * winding(curve) * angle_periods(curve.field, curve.nodes[0])
    if curve.symmetry is not None:
        xs = _turned(curve.symmetry, xs, turns.astype(np.int32))
    return xp.where(known[:, None], xs, np.nan)


def equally_spaced(curve: Curve, found: Array, count: int) -> tuple[Array, Array]:
    return at_fractions(curve, found, real(np.arange(count) / count))


@by_kind("field")
def node_count(curve: Curve) -> int:
    """How many states stand for it in a vector of a branch. For concrete curves."""
    return len(curve.nodes)


@by_kind("field")
def has_moving_nodes(curve: Curve) -> bool:
    """Whether those are at times of their own, and not at equal ones."""
    return not has_equal_times(curve)


def has_equal_times(curve: Curve) -> bool:
    times = np.asarray(curve.times)
    return bool(abs(times - np.arange(len(times)) / (len(times) - 1)).max() < 1e-6)


def equal_nodes(curve: Curve, count: int) -> Array:
    """So many nodes at equal times, which may be those that it has."""
    has_them = len(curve.nodes) == count and not is_traced(curve.times) and has_equal_times(curve)
    return curve.nodes if has_them else equally_spaced(curve, np.True_, count)[1]


@_sampler
def at_fractions(curve: Curve, found: Array, fractions: Array) -> tuple[Array, Array]:
    curve = hold_unless(found, curve)
    return fractions * curve.period, within_period(curve, fractions)
