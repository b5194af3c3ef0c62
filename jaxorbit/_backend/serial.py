"""The entries of a `vmap` one after another, so that those with nothing to do cost nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxorbit._backend.control import at
from jaxorbit._backend.native import fused, stored
from jaxorbit._backend.precision import usual_promotion


def entry_of(tree: PyTree, are_batched: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf, flag: at(leaf, index) if flag else leaf, tree, are_batched)


def with_entry(tree: PyTree, entry: PyTree, index: Array, axis: int = 0) -> PyTree:
    put = lambda leaf, value: lax.dynamic_update_index_in_dim(leaf, value, index, axis % leaf.ndim)
    return jax.tree.map(put, tree, entry)


def all_batched(tree: PyTree, are_batched: PyTree, size: int) -> PyTree:
    spread = lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
    return jax.tree.map(spread, tree, are_batched)


def next_set(flags: Array, index: Array) -> Array:
    """The first place from `index` on where a flag is set, or their number."""
    is_clear = lambda i: (i < len(flags)) & ~at(flags, i)
    return lax.while_loop(is_clear, lambda i: i + 1, jnp.minimum(index, len(flags)))


def for_each_set(flags: Array, function: Callable, carry: PyTree) -> PyTree:
    """`carry = function(index, carry)` for each flag that is set."""
    advance = lambda both: (next_set(flags, both[0] + 1), function(*both))
    first = next_set(flags, jnp.uint32(0)), carry
    return lax.while_loop(lambda both: both[0] < len(flags), advance, first)[1]


def serially(function: Callable) -> Callable:
    """`(active, value, *args)` to `function(value, *args)` if `active`, and otherwise `value`."""
    function = jax.jit(usual_promotion(function))

    @custom_vmap
    def single(active: Array, value: PyTree, *args: PyTree) -> PyTree:
        return lax.cond(active, lambda: function(value, *args), lambda: value)

    @single.def_vmap
    def batched(size: int, flags: Any, active: Array, value: PyTree, *args: PyTree) -> tuple:
        every = jax.tree.map(lambda _: True, value)

        def run(active: Array, table: PyTree, args: tuple) -> PyTree:
            def run_entry(index: Array, table: PyTree) -> PyTree:
                # If each user of the row read it from the table, XLA would copy that whole.
                row = stored(entry_of(table, every, index))
                return with_entry(
                    table, function(row, *entry_of(args, tuple(flags[2:]), index)), index
                )

            return for_each_set(active, run_entry, table)

        return fused(run)(*all_batched((active, value), tuple(flags[:2]), size), args), every

    return single
