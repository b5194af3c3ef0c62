"""A linear map that only the host can apply, as an operation that JAX can transpose and batch."""

from collections.abc import Callable

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching
from jaxtyping import Array

from jaxorbit._backend.tiers import Account

_map = core.Primitive("jaxorbit_host_map")


def apply_on_host(forward: Callable, transposed: Callable, size: int, vector: Array) -> Array:
    """`forward(vector)`, of this `size`. It works under `jvp`, `grad` and `vmap`, but not `jit`."""
    return _map.bind(vector, forward=forward, transposed=transposed, size=size)


def _apply(vector: Array, *, forward: Callable, **_: object) -> Array:
    with Account().charged():
        image = forward(np.asarray(vector))
    return jnp.asarray(image, vector.dtype)


def _transpose(
    credit: Array | ad.Zero,
    vector: ad.UndefinedPrimal,
    *,
    forward: Callable,
    transposed: Callable,
    **_: object,
) -> list:
    return [apply_on_host(transposed, forward, vector.aval.size, ad.instantiate_zeros(credit))]


def _each(vectors: tuple, axes: tuple, **params: object) -> tuple[Array, int]:
    return jnp.stack([_map.bind(v, **params) for v in jnp.moveaxis(vectors[0], axes[0], 0)]), 0


_map.def_impl(_apply)
_map.def_abstract_eval(lambda vector, *, size, **_: jax.core.ShapedArray((size,), vector.dtype))
ad.deflinear2(_map, _transpose)
batching.primitive_batchers[_map] = _each
