"""A function of tiny arrays, rewritten as arithmetic on their elements.

Lanes vectorise over such arithmetic. They do not over a `roll` or a product with a 3 by 3 matrix.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxorbit._backend.native import ARITHMETIC
from jaxorbit._backend.primitives import equations

# With more operations on elements than this, compiling them would take longer than it saves.
_MOST_OPERATIONS = 256
_MOVES = frozenset(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack".split()  # noqa: SIM905
)
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_ELEMENTWISE = {name for name in ARITHMETIC if not name.startswith(("reduce", "arg"))}

# A NumPy array of objects, each a JAX scalar.
Elements = np.ndarray


def _holding(scalars: Any, shape: tuple[int, ...]) -> Elements:
    return np.fromiter(scalars, object).reshape(shape)


def _split(array: Any) -> Elements:
    return _holding(jnp.unstack(jnp.ravel(array)) if jnp.ndim(array) else [array], jnp.shape(array))


def _moved(eqn: Any, inputs: list[Elements]) -> list[Elements]:
    """Found by moving the elements' numbers."""
    pool, starts = (
        np.concatenate([v.ravel() for v in inputs]),
        np.cumsum([0, *map(np.size, inputs)]),
    )
    numbers = [
        np.arange(s, s + v.size, dtype=np.int32).reshape(v.shape) for s, v in zip(starts, inputs)
    ]
    with jax.core.eval_context():
        places = jax.tree.leaves(eqn.primitive.bind(*numbers, **eqn.params))
    return [pool[np.ravel(np.asarray(place))].reshape(place.shape) for place in places]


def _applied(eqn: Any, inputs: list[Elements]) -> list[Elements]:
    name, params = eqn.primitive.name, eqn.params
    shape = eqn.outvars[0].aval.shape
    if name in _MOVES:
        return _moved(eqn, inputs)
    if name == "jit":
        return _run(params["jaxpr"], inputs)
    if name in _ELEMENTWISE:
        rows = zip(*(np.broadcast_to(v, shape).flat for v in inputs))
        return [_holding((eqn.primitive.bind(*row, **params) for row in rows), shape)]
    if name in _FOLDS:
        kept = [axis for axis in range(inputs[0].ndim) if axis not in params["axes"]]
        table = inputs[0].transpose(*kept, *params["axes"]).reshape(math.prod(shape), -1)
        return [_holding((functools.reduce(_FOLDS[name], row) for row in table), shape)]
    return [np.tensordot(*inputs, params["dimension_numbers"][0])]  # type: ignore[call-overload]


def _run(closed: Any, inputs: list[Elements]) -> list[Elements]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_split, closed.consts), *inputs]))
    read = lambda atom: _split(atom.val) if isinstance(atom, core.Literal) else known[atom]
    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _applied(eqn, [read(atom) for atom in eqn.invars])))
    return [read(atom) for atom in jaxpr.outvars]


def _operations(eqn: Any) -> float:
    """On elements; infinity for what cannot be rewritten."""
    name, sizes = (
        eqn.primitive.name,
        [getattr(v.aval, "size", 0) for v in (*eqn.invars, *eqn.outvars)],
    )
    if not sizes or max(sizes) > _MOST_OPERATIONS:
        return math.inf
    if name in _MOVES or name == "jit":
        return 0
    if name == "dot_general":
        (summed, _), batches = eqn.params["dimension_numbers"]
        is_plain = (
            not any(batches) and len({v.aval.dtype for v in (*eqn.invars, *eqn.outvars)}) == 1
        )
        terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
        return 2 * terms * sizes[-1] if is_plain and terms else math.inf
    return max(sizes) if name in _ELEMENTWISE or (name in _FOLDS and min(sizes)) else math.inf


def by_elements(function: Callable) -> Callable:
    """`function`, which returns scalars. It is left as it is unless it computes with tiny arrays."""

    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        counts, leaves = list(map(_operations, equations(closed.jaxpr))), jax.tree.leaves(args)
        is_tiny = max(map(np.size, leaves)) <= _MOST_OPERATIONS
        if is_tiny and max(counts) > 1 and sum(counts) <= _MOST_OPERATIONS:
            outputs = [value[()] for value in _run(closed, list(map(_split, leaves)))]
        else:
            outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call
