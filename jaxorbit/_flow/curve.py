"""The closed curve of an orbit, and the state at any time on it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from .._backend.control import stop_gradient
from .._backend.host import Kernel, in_pieces
from .._backend.lanes import in_groups
from .._backend.tangents import hold_unless
from .._backend.tiers import tiered
from .._model.arrays import xp
from .._model.function import Field, Function
from .._model.precision import epsilon, real
from .._model.survey import survey
from .._sparse.jacobian import DENSE_LIMIT
from .bundle import WithParameters
from .events import leaving_rate
from .flow import flow, loop, with_reversible_loops
from .mesh import Accuracy, max_steps
from .pointwise import angle_periods, image, rate
from .shot import Path, Plan, Shot, shoot
from .stepper import Method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curve:
    """Node k lies at `times[k] * period`. Nodes whose time is 1 are spare."""

    field: Field
    symmetry: Function | None
    nodes: Float[Array, "segments state"]
    times: Float[Array, " segments+1"]
    period: Array
    accuracy: Accuracy
    method: Method = dataclasses.field(metadata={"static": True})


_leaving_rate = Kernel(leaving_rate)


def first_rate(curve: Curve) -> Array:
    """The rate at which the curve leaves its start."""
    x, accuracy = curve.nodes[0], stop_gradient(curve.accuracy)
    if not (curve.field.is_autonomous and survey(curve.field).has_events):
        return rate(curve.field, x)
    return _leaving_rate(curve.field, x, curve.period, accuracy.scale, accuracy.tolerance)


def _march(curve: Curve, fractions: Array, bounded: bool) -> Array:
    """The states at rising `fractions` of the period, restarting from each node on the way."""
    starts, accuracy = curve.times[:-1], curve.accuracy

    def reach(carry: tuple, fraction: Array) -> tuple[tuple, Array]:
        segment, time, x = carry
        wanted = jnp.sum((starts <= fraction) & (starts < 1), dtype=jnp.int32) - 1
        at = lambda array: lax.dynamic_index_in_dim(array, wanted, keepdims=False)
        time = jnp.where(wanted == segment, time, at(starts))
        x = jnp.where(wanted == segment, x, at(curve.nodes))
        span = time * curve.period, (fraction - time) * curve.period
        x = flow(curve.method, curve.field, x, *span, curve.period, accuracy, bounded=bounded)
        return (wanted, fraction, x), x

    return lax.scan(reach, (jnp.int32(0), starts[0], curve.nodes[0]), fractions)[1]


def shoot_through(curve: Curve, fractions: Array) -> Array:
    """`_march` by the hot loop: each time starts a segment, chained to the node before it."""
    nodes, times = len(curve.nodes), xp.append(curve.times[:-1], fractions)
    order = xp.argsort(times)
    unreached = xp.full((len(fractions), curve.field.size), np.nan, curve.nodes.dtype)
    path = Path(xp.concatenate([curve.nodes, unreached])[order], curve.period[None])
    shot = _shot(curve, path, xp.append(times[order], 1), order >= nodes)
    return shot.starts[xp.argsort(order)[nodes:]]


def _shot(curve: Curve, path: Path, times: Array, chained: Array) -> Shot:
    most = 8 * max(max_steps(curve.field.size), curve.method.steps or 0) + len(times)
    plan = Plan(times, chained, curve.accuracy, np.int32(min(most, 2**30)), np.True_)
    return shoot(WithParameters(), curve.field, curve.method, path, plan)


def plain_shot(curve: Curve) -> Shot:
    path = Path(curve.nodes, curve.period[None])
    return _shot(curve, path, curve.times, np.zeros(len(curve.nodes), bool))


@tiered()
def clearance(curve: Curve) -> Array:
    """How near the curve comes to a grazing contact; see `Mode`."""
    watch = plain_shot(curve).watch
    return real(np.inf) if watch is None or watch.mode is None else watch.mode.clearance


def _finer(curve: Curve) -> Curve:
    """The nodes were corrected to a mesh of half steps, which the states between should match."""
    accuracy = curve.accuracy._replace(tolerance=curve.accuracy.tolerance / 8)
    return dataclasses.replace(curve, accuracy=accuracy)


@with_reversible_loops
def _states_within_period(_: None, arguments: tuple[Curve, Array], bounded: bool) -> Array:
    arguments = _finer(arguments[0]), arguments[1]
    if xp.on_host:
        # The solve has compiled this kernel already.
        return shoot_through(*arguments)
    if bounded:
        return _march(*arguments, True)
    return in_groups(functools.partial(_march, bounded=False), vectorise=False)(*arguments)


def _undone(symmetry: Function, x: Array, change: Array) -> Array:
    """The change of `x` that moves its image by `change`."""
    if len(x) <= DENSE_LIMIT:
        return jnp.linalg.solve(jax.jacfwd(symmetry)(x), change)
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


@tiered()
def winding(curve: Curve) -> Array:
    """For each component, the whole turns that it makes in a period."""
    curve = stop_gradient(curve)
    x, end = curve.nodes[0], _states_within_period(None, (curve, real([1 - 1e-9])))[0]
    periods = angle_periods(curve.field, x)
    turns = xp.round((end - image(curve.symmetry, x)) / periods)
    return xp.where(xp.isfinite(turns), turns, 0).astype(np.int32)


@tiered()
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
    xs = _states_within_period(None, (curve, fractions[order]))[xp.argsort(order)]
    if curve.field.angles and curve.symmetry is None:
        xs += turns[:, None] * winding(curve) * angle_periods(curve.field, curve.nodes[0])
    if curve.symmetry is not None:
        xs = _turned(curve.symmetry, xs, turns.astype(np.int32))
    return xp.where(known[:, None], xs, np.nan)


def equally_spaced(curve: Curve, found: Array, count: int) -> tuple[Array, Array]:
    return _at_fractions(curve, found, real(np.arange(count) / count))


@tiered()
def _at_fractions(curve: Curve, found: Array, fractions: Array) -> tuple[Array, Array]:
    curve = hold_unless(found, curve)
    return fractions * curve.period, _states_within_period(None, (curve, fractions))
