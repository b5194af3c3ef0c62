"""The closed curve of an orbit, and the state at any time on it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.lanes import in_groups
from .._backend.tangents import hold_unless
from .._model.function import Field, Function
from .._model.precision import usual_promotion
from .flow import flow, loop, with_reversible_loops
from .mesh import Accuracy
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


def _march(curve: Curve, fractions: Array, bounded: bool) -> Array:
    """The states at rising `fractions` of the period, restarting from each node on the way."""
    starts = curve.times[:-1]
    accuracy = curve.accuracy._replace(tolerance=curve.accuracy.tolerance / 8)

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


@with_reversible_loops
def _states_within_period(_: None, arguments: tuple[Curve, Array], bounded: bool) -> Array:
    if bounded:
        return _march(*arguments, True)
    return in_groups(functools.partial(_march, bounded=False), vectorise=False)(*arguments)


@with_reversible_loops
def _apply_symmetry(_: None, arguments: tuple[Function, Array, Array], bounded: bool) -> Array:
    symmetry, x, turns = arguments

    def undo(image: Array) -> Array:
        # One Newton step is exact for an affine map; the others serve curved ones.
        newton = lambda _, x: x - jnp.linalg.solve(jax.jacfwd(symmetry)(x), symmetry(x) - image)
        return lax.fori_loop(0, 8, newton, image)

    def once(carry: tuple) -> tuple:
        x, left = carry
        return jnp.where(left > 0, symmetry(x), undo(x)), left - jnp.sign(left)

    x, left = loop(lambda carry: carry[1] != 0, once, (x, turns), bounded=bounded)
    return x * jnp.where(left == 0, 1, jnp.nan)


@jax.jit
@usual_promotion
def states_at(
    curve: Curve, found: Array, ts: Float[Array, " times"]
) -> Float[Array, "times state"]:
    curve, ts = hold_unless(found, (curve, ts))
    cycles = ts / curve.period
    known = jnp.isfinite(cycles)
    cycles = jnp.where(known, cycles, 0)
    turns = lax.stop_gradient(jnp.floor(cycles))
    order = jnp.argsort(cycles - turns)
    xs = _states_within_period(None, (curve, (cycles - turns)[order]))[jnp.argsort(order)]
    if curve.symmetry is not None:
        turn = lambda x, count: _apply_symmetry(None, (curve.symmetry, x, count))
        xs = jax.vmap(turn)(xs, turns.astype(jnp.int32))
    return jnp.where(known[:, None], xs, jnp.nan)


@jax.jit(static_argnums=2)
@usual_promotion
def equally_spaced(curve: Curve, found: Array, count: int) -> tuple[Array, Array]:
    fractions = jnp.arange(count, dtype=curve.nodes.dtype) / count
    curve = hold_unless(found, curve)
    return fractions * curve.period, _states_within_period(None, (curve, fractions))
