"""Telling concrete values from traced ones."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def is_traced(tree: PyTree) -> bool:
    # Each call of the library asks this many times, and there are far fewer types than leaves.
    return any(map(_is_tracer, set(map(type, jax.tree_util.tree_leaves(tree)))))


def require_concrete(tree: PyTree, caller: str) -> None:
    if is_traced(tree):
        raise ValueError(
            f"`{caller}` needs concrete values. Call it outside `jit`, `vmap` and `grad`."
        )


def is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def namespace(tree: PyTree) -> ModuleType:
    """NumPy for concrete values, where it is far cheaper than eager JAX."""
    return jnp if is_traced(tree) else np
