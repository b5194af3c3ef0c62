"""Control flow that is plain Python on the host, and JAX's own under a trace."""

import enum
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.deadline import check_time
from jaxorbit._backend.precision import usual_promotion, without_debugging


@custom_vmap
def largest_in_lanes(value: Array) -> Array:
    """`value`, or under `vmap` its maximum. A loop or `cond` on this can still skip work."""
    return value


@largest_in_lanes.def_vmap
def _largest_in_lanes_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_in_lanes(jnp.max(value, initial=value.dtype.type(0))), False


def any_lane(flag: Array) -> Array:
    return flag if xp.on_host else largest_in_lanes(flag)


def select(flag: Array | bool, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """One of two pytrees of equal shapes. `flag` is one value for each lane."""
    if xp.on_host:
        return chosen if flag else otherwise
    # Tracing a solve takes seconds, and comes by here all the while.
    check_time()
    return jax.tree.map(functools.partial(_select_leaf, flag), chosen, otherwise)


def _select_leaf(flag: Array | bool, chosen: Array, otherwise: Array) -> Array:
    if chosen is otherwise:
        return chosen
    test, first, second = map(jax.typeof, (flag, chosen, otherwise))
    # `where` is a call that XLA must inline, and a solve has hundreds.
    is_plain = test.shape == () and test.dtype == bool and first == second
    return (lax.select if is_plain else jnp.where)(flag, chosen, otherwise)


def when(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`select(flag, compute(), otherwise)`, which skips the work if no lane wants it."""
    if xp.on_host:
        return compute() if flag else otherwise
    return lax.cond(any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def either(flag: Array, chosen: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
    if xp.on_host:
        return chosen() if flag else otherwise()
    return lax.cond(flag, chosen, otherwise)


def while_loop(unfinished: Callable, advance: Callable, carry: PyTree) -> PyTree:
    if not xp.on_host:
        return lax.while_loop(unfinished, advance, carry)
    while unfinished(carry):
        carry = advance(carry)
    return carry


def repeat_while(unfinished: Callable, advance: Callable, carry: PyTree, most: int) -> PyTree:
    """A while loop of at most so many rounds, which reverse mode can go through."""
    if xp.on_host:
        return while_loop(unfinished, advance, carry)
    maybe = lambda carry, _: (when(unfinished(carry), lambda: advance(carry), carry), None)
    return lax.scan(maybe, carry, length=most)[0]


def for_rows(function: Callable, *arrays: Array, at_once: int | None = None) -> Array:
    """`function` of each row of the `arrays`, stacked; `at_once` bounds the memory."""
    if xp.on_host:
        return np.stack([function(*rows) for rows in zip(*arrays)])
    if at_once is None:
        return jax.vmap(function)(*arrays)
    return lax.map(lambda rows: function(*rows), arrays, batch_size=at_once)


def at(array: Array, index: Array) -> Array:
    """`array[index]` for a traced index that is not negative. It needs no gather."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def stop_gradient(tree: PyTree) -> PyTree:
    return tree if xp.on_host else lax.stop_gradient(tree)


def blank_result(function: Callable, *args: PyTree) -> PyTree:
    """Zeros like `function(*args)`, for a loop or a branch to start from. The host needs none."""
    if xp.on_host:
        return None
    return jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(function, *args))


def first_that(attempt: Callable, choices: Array) -> PyTree:
    """`attempt(choice)` gives whether its result will do, and that. The first that will, or the last."""
    attempt = attempt if xp.on_host else traced_once(attempt)
    pick = lambda count: choices[count] if xp.on_host else at(choices, count)
    first = np.int32(0), np.False_, blank_result(lambda choice: attempt(choice)[1], choices[0])
    unfinished = lambda carry: ~carry[1] & (carry[0] < len(choices))
    return while_loop(unfinished, lambda carry: (carry[0] + 1, *attempt(pick(carry[0]))), first)[2]


def always_jit(function: Callable) -> Callable:
    """`jax.jit`, even under `jax.disable_jit`, where each loop inside would compile on every call."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        with without_debugging():
            return jitted(*args)

    return call


def traced_once(function: Callable) -> Callable:
    """`function`, which JAX traces only the first time that it meets these shapes."""
    jitted = jax.jit(usual_promotion(function))
    return functools.wraps(function)(lambda *args: (function if xp.on_host else jitted)(*args))


def first_of(*cases: tuple[Array, enum.IntEnum], otherwise: enum.IntEnum) -> Array:
    """The number of the first member whose condition holds."""
    code: Array = np.int32(otherwise)
    for condition, member in reversed(cases):
        code = select(condition, np.int32(member), code)
    return code


def row_at(table: Array, index: Array) -> Array:
    return table[index] if xp.on_host else at(jnp.asarray(table), index)


def with_row(table: Array, index: Array, row: Array) -> Array:
    """The host writes into `table` itself."""
    if not xp.on_host:
        return lax.dynamic_update_index_in_dim(table, row, index, 0)
    table[index] = row
    return table


def fold_rows(function: Callable, carry: PyTree, *arrays: Array) -> PyTree:
    """`carry = function(carry, *rows)` for each row of the `arrays`. It can be differentiated."""
    if xp.on_host:
        return functools.reduce(lambda carry, rows: function(carry, *rows), zip(*arrays), carry)
    return lax.scan(lambda carry, rows: (function(carry, *rows), None), carry, arrays)[0]
