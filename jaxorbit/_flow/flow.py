"""Integration that JAX can differentiate in either mode, to any order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from .._backend.control import any_lane, select
from .._backend.tangents import lanes_first, perturbed_jvp
from .._model.arrays import xp
from .._model.function import Field
from .._model.precision import usual_promotion
from . import mesh as _mesh
from .stepper import Method

# Reverse mode needs loops of fixed length. Nesting them bounds the memory by the sum of these
# numbers, and the steps by their product.
_LEVELS = (64, 64, 64)
_FIRST_STEPS = 192
# A field with more parameters than this is worth the longer compilation.
_COSTLY_FIELD = 256


def loop(
    unfinished: Callable, advance: Callable, carry: PyTree, *, bounded: bool, costly: bool = False
) -> PyTree:
    """A while loop. If `bounded` it can be reversed, and may stop while still `unfinished`.

    Reversing recomputes each step once per level. `costly` spares the first steps that, at the
    price of compiling `advance` twice.
    """
    if not bounded:
        return lax.while_loop(unfinished, advance, carry)

    def repeat(body: Callable, times: int, policy: Any = None) -> Callable:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
        def attempt(carry: PyTree, _: None) -> tuple[PyTree, None]:
            return lax.cond(any_lane(unfinished(carry)), body, lambda c: c, carry), None

        return lambda carry: lax.scan(attempt, carry, length=times)[0]

    guarded = lambda carry: select(unfinished(carry), advance(carry), carry)
    nested = functools.reduce(repeat, _LEVELS, guarded)
    if not costly:
        return nested(carry)
    keep_mesh = jax.checkpoint_policies.save_only_these_names("mesh")
    return repeat(nested, 1)(repeat(guarded, _FIRST_STEPS, keep_mesh)(carry))


def with_reversible_loops(function: Callable) -> Callable:
    """From `function(static, dynamic, bounded)`, one that is bounded only when differentiated."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def wrapped(static: Any, dynamic: PyTree) -> PyTree:
        return lanes_first(function(static, dynamic, False))

    @usual_promotion
    def rule(static: Any, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        return perturbed_jvp(lambda d: lanes_first(function(static, d, True)), *primals, *tangents)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return lambda *args: function(*args, False) if xp.on_host else wrapped(*args)


def flow(
    method: Method,
    field: Field,
    x: Array,
    start: Array,
    duration: Array,
    period: Array,
    accuracy: _mesh.Accuracy,
    *,
    bounded: bool,
) -> Array:
    """The state `duration` after `start`; NaN if it cannot be reached."""

    def rate(field: Field, start: Array, duration: Array) -> Callable:
        return lambda time, x: duration * field(start + duration * time, x)

    still_field, still_start, still_duration, accuracy, share = lax.stop_gradient(
        (field, start, duration, accuracy, abs(duration / period))
    )

    def fit_step(time: Array, step: Array, x: Array, probe: Array) -> tuple:
        def attempt(carry: tuple) -> tuple:
            target = _mesh.step_towards(time, carry[1], 1.0)
            still_rate = rate(still_field, still_start, still_duration)
            advance = lambda x: method.step(still_rate, time, target - time, x, accuracy.scale)
            (after, error), pushed = jax.jvp(advance, (x,), (probe,))
            ratio = _mesh.error_ratio(accuracy, (target - time) * share, x, after, error, pushed)
            unit_probe = pushed[0] / (jnp.max(abs(pushed[0]) / accuracy.scale) + 1e-30)
            step = _mesh.next_step(target - time, ratio, method.order)
            return ratio <= 1, step, target, after, unit_probe

        retry = lambda carry: ~carry[0] & ~_mesh.has_collapsed(time, carry[1]) & (time < 1)
        return lax.while_loop(retry, attempt, (jnp.array(False), step, time, x, probe))

    def advance(carry: tuple) -> tuple:
        time, step, x, probe, steps = carry
        if method.steps is None:
            accepted, step, target, after, probe = fit_step(time, step, lax.stop_gradient(x), probe)
            accepted, target = (
                checkpoint_name(accepted | (time >= 1), "mesh"),
                checkpoint_name(target, "mesh"),
            )
        else:
            accepted, target = True, jnp.where(time + 1.5 * step > 1, 1, time + step)
        if bounded or method.steps is not None:
            moving_rate = rate(field, start, duration)
            after = method.step(moving_rate, time, target - time, x, accuracy.scale)[0]
        return jnp.where(accepted, target, jnp.inf), step, after, probe, steps + 1

    if method.steps is None:
        step = jnp.minimum(_mesh.FIRST_STEP / share, 1)
    else:
        step = 1 / jnp.maximum(jnp.ceil(share * method.steps - 1e-6), 1)
    probe = _mesh.generic_direction(len(x)).astype(x.dtype) * accuracy.scale
    unfinished = lambda carry: (carry[0] < 1) & (carry[4] < 8 * _mesh.max_steps(len(x)))
    first = jnp.zeros((), x.dtype), step, x, probe, jnp.int32(0)
    costly = sum(leaf.size for leaf in jax.tree.leaves(field)) > _COSTLY_FIELD
    time, _, x, _, _ = loop(unfinished, advance, first, bounded=bounded, costly=costly)
    # A product, so that the derivative of an unfinished flow is NaN as well.
    return x * jnp.where(time == 1, 1, jnp.nan)
