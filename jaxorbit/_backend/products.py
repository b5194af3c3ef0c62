"""Tiny matrix products as sums of products, since a call to a library costs far more than they do."""

import math
from collections.abc import Callable

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.primitives import type_of

_MOST_TERMS = 100


def as_call(eqn: core.JaxprEqn, function: Callable) -> core.JaxprEqn:
    """An equation that gets the outputs of `eqn` from its inputs by `function`."""
    shapes = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(type_of, eqn.invars))
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).jaxpr.eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _plain(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if eqn.primitive.name != "dot_general":
        return eqn
    summed, batches = eqn.params["dimension_numbers"]
    avals = left, _, result = [type_of(atom) for atom in (*eqn.invars, *eqn.outvars)]
    terms = math.prod(left.shape[axis] for axis in summed[0])
    is_uniform = len({aval.dtype for aval in avals}) == 1 and result.dtype.kind == "f"
    if any(batches) or not (is_uniform and result.ndim and 0 < terms * result.size <= _MOST_TERMS):
        return eqn

    def product(*factors: Array) -> Array:
        first, second = (
            jnp.moveaxis(factor, axes, range(len(axes))).reshape(terms, -1)
            for factor, axes in zip(factors, summed)
        )
        return lax.reshape(jnp.sum(first[:, :, None] * second[:, None], 0), result.shape)

    return as_call(eqn, product)


def with_plain_products(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return jaxpr.replace(eqns=list(map(_plain, jaxpr.eqns)))
