"""Helpers for derivative rules that receive symbolic zeros."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp


def is_perturbed(tangent: Array | SymbolicZero) -> bool:
    symbolic = isinstance(tangent, SymbolicZero)
    return not symbolic and tangent.dtype != jax.dtypes.float0


def zero_tangent(value: Array) -> SymbolicZero:
    return jax.custom_derivatives.zero_from_primal(value, symbolic_zeros=True)


def perturbed_jvp(function: Callable, primal: PyTree, tangent: PyTree) -> tuple[PyTree, PyTree]:
    """`jax.jvp` that holds fixed the leaves whose tangent is a symbolic zero."""
    leaves, treedef = jax.tree.flatten(primal)
    tangents = jax.tree.leaves(tangent)
    moving = [index for index, t in enumerate(tangents) if is_perturbed(t)]

    def of_moving(*values: Array) -> PyTree:
        changed = dict(zip(moving, values))
        return function(
            jax.tree.unflatten(treedef, [changed.get(i, v) for i, v in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])


def lanes_first(tree: PyTree) -> PyTree:
    """`tree`, with the axis of an enclosing `vmap` moved to the front, as a reshape does.

    JAX assumes, and does not check, that a function and its derivative rule agree on that axis.
    """
    return jax.tree.map(lambda leaf: leaf.reshape(1, -1, 1).reshape(leaf.shape), tree)


def hold_unless(flag: Array, tree: PyTree) -> PyTree:
    """`tree`, with its derivative cut where `flag` is off, even if that derivative is NaN."""
    if xp.on_host:
        return tree
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, jax.lax.stop_gradient(leaf)), tree)


def zero_unless(flag: Array, tangent: PyTree) -> PyTree:
    return jax.tree.map(lambda t: jnp.where(flag, t, 0) if is_perturbed(t) else t, tangent)
