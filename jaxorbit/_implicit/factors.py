"""Solves, within a traced program, with a matrix that has the entries of a mass matrix."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array

from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._implicit.splitting import Splitting
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.sparse.pencil import determinant_sign, factorised


class Factors(NamedTuple):
    """None of these can be differentiated. The solves are not finite if the matrix is singular."""

    solve: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    # That of the determinant.
    sign: Callable[[], Array]


def row_sizes(matrix: Array) -> Array:
    """To divide by. The rows of a circuit are in amperes and in coulombs."""
    sizes = jnp.max(abs(matrix), -1)
    return jnp.where(sizes > 0, sizes, 1)


def _dense(matrix: Array) -> Factors:
    sizes = row_sizes(matrix)
    factors = linalg.lu_factor(matrix / sizes[:, None])
    return Factors(
        lambda rows: linalg.lu_solve(factors, rows / sizes),
        lambda rows: linalg.lu_solve(factors, rows, 1) / sizes,
        lambda: jnp.linalg.slogdet(matrix / sizes[:, None])[0],
    )


def _on_host(splitting: Splitting, transposed: bool, values: Array, rows: Array) -> np.ndarray:
    """Under `vmap` both have leading axes, which have the length 1 where they do not vary."""
    values, rows = np.asarray(values, float), np.asarray(rows)
    shape = np.broadcast_shapes(values.shape[:-1], rows.shape[:-1])
    owners = np.broadcast_to(np.arange(values[..., 0].size).reshape(values.shape[:-1]), shape)
    rows = np.array(np.broadcast_to(rows, (*shape, splitting.size)))
    for index, own in enumerate(values.reshape(-1, values.shape[-1])):
        solve = factorised(*splitting.pattern[:2], own, splitting.size).solve
        rows[owners == index] = solve(rows[owners == index].astype(float), transposed)
    return rows


def _sparse(times: Callable[[Array], Array], splitting: Splitting, like: Array) -> Factors:
    rows, columns, colours = splitting.pattern
    probes = np.arange(colours.max() + 1)[:, None] == colours
    values = jax.vmap(times)(jnp.asarray(probes, like.dtype))[colours[columns], rows]
    # The pattern was found elsewhere.
    probe = generic_direction(len(like)).astype(like.dtype)
    summed = lambda terms: jnp.zeros_like(like).at[rows].add(terms)
    miss = abs(summed(terms := values * probe[columns]) - times(jnp.asarray(probe)))
    values = jnp.where(jnp.all(miss <= epsilon() ** 0.5 * summed(abs(terms))), values, np.nan)

    def solve(transposed: bool, rows: Array) -> Array:
        on_host = functools.partial(_on_host, splitting, transposed)
        return jax.pure_callback(on_host, jax.typeof(like), values, rows, vmap_method="expand_dims")

    def sign() -> Array:
        on_host = lambda v: like.dtype.type(
            determinant_sign(rows, columns, np.asarray(v, float), len(like))
        )
        return jax.pure_callback(on_host, jax.typeof(like[0]), values, vmap_method="sequential")

    return Factors(functools.partial(solve, False), functools.partial(solve, True), sign)


def factors_of(times: Callable[[Array], Array], splitting: Splitting, like: Array) -> Factors:
    """Of the linear function `times`, which must carry no derivative."""
    like = lax.stop_gradient(like)
    if splitting.size > DENSE_LIMIT:
        return _sparse(times, splitting, like)
    return _dense(jax.vmap(times, 0, 1)(jnp.eye(len(like), dtype=like.dtype)))
