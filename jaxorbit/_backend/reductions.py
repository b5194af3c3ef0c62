"""Short reductions as plain operations.

On a CPU, each call of a program allocates a few buffers for every reduction in it, even for one
that it never reaches. A run of steps has hundreds, which then take longer than the rest of its call.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxorbit._backend import hints
from jaxorbit._backend.products import as_call

# Longer ones slow compiling down, and their systems' steps outweigh the call anyway.
_MOST_TERMS = 6
_COMBINERS: dict[str, Callable] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# The parameters in which calls, loops and branches keep their programs.
_BODIES = frozenset(["jaxpr", "body_jaxpr", "cond_jaxpr", "branches", "traced", "call"])


def _folded(combine: Callable, axes: tuple, array: Array) -> Array:
    for axis in sorted(axes, reverse=True):
        array = functools.reduce(combine, jnp.unstack(array, axis=axis))
    return array


def _place_of_largest(axis: int, dtype: Any, array: Array) -> Array:
    """The first of equals, or the first NaN."""
    best, *others = jnp.unstack(array, axis=axis)
    found = lax.full_like(best, 0, dtype)
    for place, term in enumerate(others, 1):
        wins = ~(term <= best) & (best == best)
        best = lax.select(wins, term, best)
        found = lax.select(wins, lax.full_like(found, place), found)
    return found


@functools.cache
def _written_out(name: str, axes: tuple, dtype: Any) -> Callable:
    if name == "argmax":
        return functools.partial(_place_of_largest, axes[0], dtype)
    return functools.partial(_folded, _COMBINERS[name], axes)


def _is_short_reduction(eqn: Any) -> bool:
    if eqn.primitive.name not in (*_COMBINERS, "argmax"):
        return False
    lengths = [eqn.invars[0].aval.shape[axis] for axis in eqn.params["axes"]]
    return bool(lengths) and 0 < math.prod(lengths) <= _MOST_TERMS


def without_short_reductions(function: Callable) -> Callable:
    """`function`, which takes arrays."""
    if not hints.ENABLED:
        return function

    def call(*arrays: Array) -> Any:
        # A body that several equations share stays shared, and so is lowered once.
        known: dict[int, Any] = {}

        def body(old: Any) -> Any:
            if type(old) is tuple:
                return tuple(map(body, old))
            if id(old) not in known:
                jaxpr = getattr(old, "jaxpr", old)
                new = jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)))
                known[id(old)] = new if jaxpr is old else old.replace(jaxpr=new)
            return known[id(old)]

        def equation(eqn: Any) -> Any:
            if _is_short_reduction(eqn):
                axes, dtype = tuple(eqn.params["axes"]), eqn.outvars[0].aval.dtype
                return as_call(eqn, _written_out(eqn.primitive.name, axes, dtype))
            bodies = {key: body(eqn.params[key]) for key in _BODIES & eqn.params.keys()}
            return eqn.replace(params=eqn.params | bodies) if bodies else eqn

        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        outputs = jax.core.eval_jaxpr(body(closed).jaxpr, closed.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call
