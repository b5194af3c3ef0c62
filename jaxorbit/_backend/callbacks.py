"""Work that only SciPy can do, as a step of a traced program."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.tiers import to_host


def hosted(function: Callable, like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)`, without derivatives. Under a trace its result is shaped `like` this.

    It must call no kernel: XLA's threads may all be waiting for it.
    """
    if xp.on_host:
        return function(*args)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def call(*values: PyTree) -> PyTree:
        with on_host():
            result = function(*to_host(values))
            return jax.tree.map(lambda leaf, shape: np.asarray(leaf, shape.dtype), result, shapes)

    return jax.pure_callback(call, shapes, *jax.lax.stop_gradient(args), vmap_method="sequential")
