"""Dense linear algebra. Small matrices avoid LAPACK, whose calls cost more than they do."""

import functools
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float
from scipy.linalg import blas, lapack

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import at, when
from jaxorbit._backend.lanes import lanes_last
from jaxorbit._backend.native import fused, stored
from jaxorbit._backend.platforms import by_platform
from jaxorbit._backend.precision import by_precision, epsilon, usual_promotion
from jaxorbit._linalg.decompositions import eigenpairs
from jaxorbit._linalg.schur import small_eigen

_SMALL, _SHORT, _TINY = 16, 8, 4
LARGEST_WRITTEN_OUT = _SMALL


class _Ufunc(Protocol):
    def __call__(self, left: Array, right: Array, /) -> Array: ...

    @property
    def reduce(self) -> Callable: ...


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, for a vector or a stack of matrices on the right."""
    if xp.on_host:
        return left @ right
    if right.ndim == 1 and left.ndim > 2:
        return folded(jnp.add, left * right)
    if right.ndim == 1:
        return matmul(left, right[:, None])[..., 0]
    if left.shape[-1] > 2 * _SMALL:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], -2)


def folded(combine: _Ufunc, array: Array, axis: int = -1) -> Array:
    """`combine.reduce`, written out if the axis is short and there are others.

    In lanes, such a reduction would not vectorise, or would go to a library that is slower still.
    """
    if xp.on_host or array.ndim == 1 or not 0 < array.shape[axis] <= _SHORT:
        return combine.reduce(array, axis)
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


def eliminate(
    matrix: Float[Array, "rows columns"], others: Float[Array, "rows more"]
) -> Float[Array, "rows more"]:
    """`T @ others`, where `T @ matrix` is the identity on top of zeros.

    The top rows of `T` are the pseudoinverse of `matrix`, which must have full column rank,
    and the others are orthonormal. Not differentiable.
    """
    columns = matrix.shape[1]
    if xp.on_host:
        return _eliminate_on_host(matrix, others)
    if columns <= _SMALL:
        plain = functools.partial(_householder, columns=columns)
        reduce = lanes_last(lambda lanes, _, both: (plain if lanes is None else fused(plain))(both))
        return reduce((), jnp.concatenate([matrix, others], 1))[:, columns:]
    q, r = jnp.linalg.qr(matrix, mode="complete")
    rotated = matmul(q.T, others)
    top = jax.scipy.linalg.solve_triangular(r[:columns], rotated[:columns])
    return jnp.concatenate([top, rotated[columns:]])


def _eliminate_on_host(matrix: np.ndarray, others: np.ndarray) -> np.ndarray:
    # NumPy's own routines raise on NaN, and take five times as long on small matrices.
    columns = matrix.shape[1]
    reflectors, factors, _, _ = lapack.dgeqrf(matrix)
    rotated = lapack.dormqr("L", "T", reflectors, factors, others, 64 * others.shape[1])[0]
    # Not LAPACK's triangular solve, which wakes threads for any size, and crawls on a busy machine.
    rotated[:columns] = blas.dtrsm(1.0, reflectors[:columns], rotated[:columns])
    return rotated


def solve_linear(matrix: Array, right: Array) -> Array:
    """Not finite if `matrix` is singular."""
    if not xp.on_host:
        if matrix.ndim > 2 or len(matrix) > _SHORT:
            return jnp.linalg.solve(matrix, right)
        return _solve_small(matrix, right)
    try:
        return np.linalg.solve(matrix, right)  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return right * np.nan


def _solve_small(matrix: Array, right: Array) -> Array:
    """Without LAPACK, which lanes must not call all at once; see `_eigen`."""
    dtype = jnp.result_type(matrix, right)
    matrix, right = jnp.asarray(matrix, dtype), jnp.asarray(right, dtype)

    def by(matrix: Array) -> Callable[[Callable, Array], Array]:
        still = lax.stop_gradient(matrix)
        return lambda _, rows: solve_by_pivots(still, rows.reshape(len(rows), -1)).reshape(
            rows.shape
        )

    return lax.custom_linear_solve(
        functools.partial(matmul, matrix), right, by(matrix), by(matrix.T)
    )


def _gauss_jordan(joined: Array) -> tuple[Array, Array]:
    """With its square part made the identity; and the pivots, with the signs of the row swaps."""
    index = jnp.arange(len(joined))

    def clear_column(j: Array, carry: tuple) -> tuple:
        work, pivots = carry
        column = lax.dynamic_index_in_dim(work, j, 1, keepdims=False)
        best = jnp.argmax(jnp.where(index >= j, abs(column), -1))
        pivot, row = at(column, best), at(work, best) / at(column, best)
        work = jnp.where(index[:, None] == best, at(work, j), work)
        cleared = work - lax.dynamic_index_in_dim(work, j, 1) * row
        pivots = jnp.where(index == j, jnp.where(best == j, pivot, -pivot), pivots)
        return jnp.where(index[:, None] == j, row, cleared), pivots

    return lax.fori_loop(0, len(joined), clear_column, (joined, joined[:, 0]))


def solve_by_pivots(matrix: Array, right: Array) -> Array:
    """`solve_linear` for a matrix on the `right`, which is quicker but not differentiable."""
    if xp.on_host:
        return solve_linear(matrix, right)
    if len(matrix) <= _SMALL:
        return _gauss_jordan(jnp.concatenate([matrix, right], 1))[0][:, len(matrix) :]
    return solve_by_factors(matrix, right)


def solve_by_factors(matrix: Array, right: Array) -> Array:
    """The same by LAPACK at any size, which is as quick in a program that is not optimised."""
    # JAX's own solve permutes `right` in a loop, which takes nearly as long as the factors.
    size, factors = len(matrix), lax.linalg.lu(jnp.concatenate([matrix, right], 1))[0]
    return jax.scipy.linalg.solve_triangular(factors[:, :size], factors[:, size:])


def repays_sharing(matrix: Array) -> bool:
    """Whether `solve_both_ways` suits `matrix`, and is quicker than two solves by pivots."""
    return not xp.on_host and len(matrix) > _SMALL


def solve_both_ways(matrix: Array, right: Array, left: Array) -> tuple[Array, Array]:
    """`matrix⁻¹ right` and `matrix⁻ᵀ left` from the same factors. Not differentiable."""
    size = len(matrix)
    factors, swaps, _ = lax.linalg.lu(jnp.concatenate([matrix, right], 1))
    solve = functools.partial(jax.scipy.linalg.solve_triangular, factors[:, :size])
    swapped = solve(solve(left, trans=1), trans=1, lower=True, unit_diagonal=True)
    return solve(factors[:, size:]), fused(_unswapped)(swapped, swaps)


def _unswapped(rows: Array, swaps: Array) -> Array:
    def swap(count: Array, rows: Array) -> Array:
        one = len(rows) - 1 - count
        other = at(swaps, one).astype(one.dtype)
        put = functools.partial(lax.dynamic_update_index_in_dim, axis=0)
        return put(put(rows, at(rows, other), one), at(rows, one), other)

    return lax.fori_loop(0, len(rows), swap, rows)


def ordering(*keys: Array) -> Array:
    """The places that sort by the first key, and ties by the next. A short list is counted instead."""
    index = np.arange(len(keys[0]))
    if xp.on_host or len(index) > _SMALL:
        return xp.lexsort(keys[::-1])
    precedes = index[:, None] < index
    for key in keys[::-1]:
        precedes = (key[:, None] < key) | (precedes & ~(key[:, None] > key))
    return jnp.sum((jnp.sum(precedes, 0) == index[:, None]) * index, 1)


def join_complex(real: Array, imaginary: Array) -> Array:
    """`real + 1j * imaginary`, in which an infinite part leaves the other alone."""
    if not xp.on_host:
        return lax.complex(real, imaginary)
    return np.stack([real, imaginary], -1, dtype=float).view(complex)[..., 0]


def _householder(joined: Array, columns: int) -> Array:
    index = jnp.arange(len(joined), dtype=jnp.uint32).reshape(-1, *[1] * (joined.ndim - 2))

    def clear_column(j: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, keepdims=False)
        lower = jnp.where(index >= j, column, 0)
        diagonal = jnp.where(pivot > 0, -1, 1) * jnp.sqrt(jnp.sum(lower**2, 0))
        normal = jnp.where(index == j, pivot - diagonal, lower)
        overlap = jnp.sum(normal[:, None] * work, 0) / (diagonal * (pivot - diagonal))
        row = lax.dynamic_index_in_dim(work, j, keepdims=False) + (pivot - diagonal) * overlap
        row /= diagonal
        above = jnp.where(index < j, column, 0)
        if work.ndim > 2:
            # Merged into what follows, they would keep the lanes from vectorising.
            normal, overlap, above, row = stored((normal, overlap, above, row))
        cleared = work + normal[:, None] * overlap - above[:, None] * row
        return jnp.where(index[:, None] == j, row, cleared)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(columns), clear_column, joined)


def orthonormalise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Q of a QR factorisation whose R has a positive diagonal. Differentiable."""
    if xp.on_host or len(matrix) > _SMALL:
        q, r = (np if xp.on_host else jnp).linalg.qr(matrix)
        return q * xp.where(r.diagonal() < 0, -1, 1)
    if len(matrix) <= _TINY:
        # Written out, since a loop takes longer than so few operations.
        done, rest = [], list(jnp.unstack(matrix, axis=1))
        while rest:
            column = rest.pop(0)
            done.append(column / jnp.sqrt(jnp.sum(column**2)))
            rest = [other - done[-1] * jnp.sum(done[-1] * other) for other in rest]
        return jnp.stack(done, 1)
    index = jnp.arange(len(matrix))

    def straighten(j: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, 1)
        column /= jnp.sqrt(jnp.sum(column**2))
        rest = work - column * jnp.where(index > j, jnp.sum(column * work, 0), 0)
        return jnp.where(index == j, column, rest)

    return lax.fori_loop(0, len(matrix), straighten, matrix)


def eigen(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors. Simple ones can be differentiated to any order."""
    if not xp.on_host:
        return _eigen(matrix)
    parts = eigenpairs(matrix)
    return parts[0].astype(complex), parts[1].astype(complex)


@jax.custom_jvp
def _eigen(matrix: Array) -> tuple[Array, Array]:
    def library(matrix: Array) -> tuple:
        # Multipliers that lie far apart come as a diagonal matrix, and a call takes microseconds.
        identity = jnp.eye(len(matrix), dtype=jnp.result_type(matrix, 1j))
        is_mixed = jnp.any((matrix != 0) & (identity == 0))
        diagonal = jnp.diagonal(matrix).astype(identity.dtype), identity
        # jaxlib 0.10 hands a stack of matrices to XLA's threads and waits, though it runs on one of
        # them. With a block of lanes on every core, that never ends.
        one_by_one = sequential_vmap(lambda matrix: tuple(jnp.linalg.eig(matrix)))
        return when(is_mixed, lambda: one_by_one(matrix), diagonal)

    is_small = len(matrix) <= _SMALL and matrix.dtype.kind == "f"
    return by_platform(library, small_eigen)(matrix) if is_small else library(matrix)


@_eigen.defjvp
@usual_promotion
def _eigen_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = _eigen(*primals)
    change = jnp.linalg.solve(vectors, matmul(tangents[0].astype(vectors.dtype), vectors))
    # JAX's own rule would let one repeated eigenvalue turn every derivative into NaN.
    gaps = values - values[:, None]
    distinct = abs(gaps) > epsilon() ** 0.5 * abs(values)
    mixing = jnp.where(distinct, change / jnp.where(distinct, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, mixing))


def damped_inverse(
    matrix: Array, floor: Array, damping: Array | float
) -> Float[Array, "head rows"]:
    """The Levenberg-Marquardt inverse of `matrix`, blind to directions softer than `floor`."""
    rows, columns = matrix.shape
    ridge = xp.sqrt(damping + floor) * np.eye(columns, dtype=matrix.dtype)
    identity = np.eye(rows + columns, rows, dtype=matrix.dtype)
    inverse = eliminate(xp.concatenate([matrix, ridge]), identity)[:columns]
    # Filtering twice makes the cut at the smallest damping sharp.
    sharp = matmul(matmul(inverse, matrix), inverse)
    return xp.where(damping < by_precision(1e5, 1) * floor, sharp, inverse)
