"""How code written for one orbit runs on many. Each entry of a `vmap` is a lane."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.native import fused
from jaxorbit._backend.platforms import by_platform
from jaxorbit._backend.precision import usual_promotion

# LLVM unrolls shorter loops instead of vectorising them; longer ones outgrow the L1 cache.
GROUP = 64
# For work that is nearly all steps with tangents, whose stages take four times the room.
SMALL_GROUP = 32


def lanes_last(function: Callable) -> Callable:
    """Batch `function(lane_axes, shared, arrays)` by giving each array a trailing lane axis.

    `vmap` would put that axis first, where loops do not vectorise over it. `shared` is left
    as it comes, and `lane_axes` is its `in_axes`; it is None when there are no lanes.
    """

    @custom_vmap
    def single(shared: PyTree, arrays: PyTree) -> PyTree:
        return function(None, shared, arrays)

    @single.def_vmap
    @usual_promotion
    def batched(size: int, flags: PyTree, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        def to_last(array: Array, flag: bool) -> Array:
            if flag:
                return jnp.moveaxis(array, 0, -1)
            return jnp.broadcast_to(jnp.expand_dims(array, -1), (*jnp.shape(array), size))

        lane_axes = (jax.tree.map(lambda flag: 0 if flag else None, flags[0]),)
        output = function(lane_axes, shared, jax.tree.map(to_last, arrays, flags[1]))
        output = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), output)
        return output, jax.tree.map(lambda _: True, output)

    return single


def in_groups(
    function: Callable, *, vectorise: bool, alone: Callable | None = None, group: int = GROUP
) -> Callable:
    """`function`, fused, and such that any nest of `vmap`s runs it a group of lanes at a time.

    On a CPU, groups stay in cache, and a slow lane delays only its own group. Without
    `vectorise` a group is one lane. The result cannot be differentiated. `alone` is an
    equivalent to use on a CPU outside any `vmap`. Any other device takes all lanes at once.
    """
    if xp.on_host:
        return function

    def call(*args: PyTree) -> PyTree:
        leaves, treedef = jax.tree.flatten(args)
        flat = jax.jit(
            usual_promotion(lambda *values: function(*jax.tree.unflatten(treedef, values)))
        )

        @custom_vmap
        def single(*values: Array) -> PyTree:
            if alone is None:
                return fused(flat)(*values)
            return by_platform(lambda *v: alone(*jax.tree.unflatten(treedef, v)), flat)(*values)

        @single.def_vmap
        def batched(size: int, flags: Sequence[bool], *values: Array) -> tuple[PyTree, PyTree]:
            output = _over_lanes(flat, size, flags, group if vectorise else 1)(*values)
            return output, jax.tree.map(lambda _: True, output)

        return single(*leaves)

    return call


def _over_lanes(function: Callable, size: int, flags: Sequence[bool], group: int) -> Callable:
    together = jax.vmap(function, [0 if flag else None for flag in flags])

    def grouped(*values: Array) -> PyTree:
        def with_lanes(lanes: Sequence[Array]) -> list[Array]:
            rest = iter(lanes)
            return [next(rest) if flag else value for value, flag in zip(values, flags)]

        lanes = [value for value, flag in zip(values, flags) if flag]
        if group == 1 or size < group // 2:
            return lax.map(lambda lane: fused(function)(*with_lanes(lane)), lanes)
        padding, count = -size % group, -(-size // group)
        groups = [
            jnp.concatenate([v, jnp.repeat(v[-1:], padding, 0)]).reshape(count, group, *v.shape[1:])
            for v in lanes
        ]
        output = lax.map(lambda one: together(*with_lanes(one)), groups)
        return jax.tree.map(lambda v: v.reshape(size + padding, *v.shape[2:])[:size], output)

    many = custom_vmap(by_platform(grouped, together))

    @many.def_vmap
    def nested(outer: int, outer_flags: Sequence[bool], *values: Array) -> tuple[PyTree, PyTree]:
        def merge(value: Array, in_outer: bool, in_inner: bool) -> Array:
            if not (in_outer or in_inner):
                return value
            value = value if in_outer else value[None]
            value = value if in_inner else value[:, None]
            shape = value.shape[2:]
            return jnp.broadcast_to(value, (outer, size, *shape)).reshape(outer * size, *shape)

        either = [a or b for a, b in zip(outer_flags, flags)]
        merged = map(merge, values, outer_flags, flags)
        output = _over_lanes(function, outer * size, either, group)(*merged)
        output = jax.tree.map(lambda v: v.reshape(outer, size, *v.shape[1:]), output)
        return output, jax.tree.map(lambda _: True, output)

    return many
