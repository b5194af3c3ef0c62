"""Dense linear algebra. Small matrices avoid LAPACK, whose calls cost more than they do."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from .._model.precision import epsilon, usual_promotion
from .lanes import lanes_last

_SMALL = 16


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, for a vector or a stack of matrices on the right."""
    if right.ndim == 1:
        return matmul(left, right[:, None])[..., 0]
    if left.shape[-1] > 2 * _SMALL:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], -2)


def eliminate(
    matrix: Float[Array, "rows columns"], others: Float[Array, "rows more"]
) -> Float[Array, "rows more"]:
    """`T @ others`, where `T @ matrix` is the identity on top of zeros.

    The top rows of `T` are the pseudoinverse of `matrix`, which must have full column rank,
    and the others are orthonormal. Not differentiable.
    """
    rows, columns = matrix.shape
    if columns <= _SMALL:
        reduce = lanes_last(lambda _, __, joined: _householder(joined, columns))
        return reduce((), jnp.concatenate([matrix, others], 1))[:, columns:]
    q, r = jnp.linalg.qr(matrix, mode="complete")
    rotated = matmul(q.T, others)
    top = jax.scipy.linalg.solve_triangular(r[:columns], rotated[:columns])
    return jnp.concatenate([top, rotated[columns:]])


def _householder(joined: Array, columns: int) -> Array:
    index = jnp.arange(len(joined), dtype=jnp.uint32).reshape(-1, *[1] * (joined.ndim - 2))

    def clear_column(j: Any, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, keepdims=False)
        lower = jnp.where(index >= j, column, 0)
        diagonal = jnp.where(pivot > 0, -1, 1) * jnp.sqrt(jnp.sum(lower**2, 0))
        normal = jnp.where(index == j, pivot - diagonal, lower)
        overlap = jnp.sum(normal[:, None] * work, 0) / (diagonal * (pivot - diagonal))
        row = lax.dynamic_index_in_dim(work, j, keepdims=False) + (pivot - diagonal) * overlap
        row /= diagonal
        above = jnp.where(index < j, column, 0)
        cleared = work + normal[:, None] * overlap - above[:, None] * row
        return jnp.where(index[:, None] == j, row, cleared)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(columns), clear_column, joined)


def orthonormalise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Q of a QR factorisation whose R has a positive diagonal. Differentiable."""
    if len(matrix) > _SMALL:
        q, r = jnp.linalg.qr(matrix)
        return q * jnp.where(jnp.diagonal(r) < 0, -1, 1)
    index = jnp.arange(len(matrix))

    def straighten(j: Any, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, 1)
        column /= jnp.sqrt(jnp.sum(column**2))
        rest = work - column * jnp.where(index > j, jnp.sum(column * work, 0), 0)
        return jnp.where(index == j, column, rest)

    return lax.fori_loop(0, len(matrix), straighten, matrix)


@jax.custom_jvp
def eigen(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors. Simple ones can be differentiated to any order."""
    values, vectors = jnp.linalg.eig(matrix)
    return values, vectors


@eigen.defjvp
@usual_promotion
def _eigen_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = eigen(*primals)
    change = jnp.linalg.solve(vectors, matmul(tangents[0].astype(vectors.dtype), vectors))
    # JAX's own rule would let one repeated eigenvalue turn every derivative into NaN.
    gaps = values - values[:, None]
    distinct = abs(gaps) > epsilon() ** 0.5 * abs(values)
    mixing = jnp.where(distinct, change / jnp.where(distinct, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, mixing))
