"""Eigenvalues of a small real matrix by the shifted QR iteration, in plain array operations.

On a GPU, JAX's own routine takes the matrices of a batch one by one, and may copy them to the host.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Two or three steps find an eigenvalue; a defective one takes some tens.
_STEPS_PER_EIGENVALUE = 60
# A shift out of the ordinary, this often, breaks the cycles that a symmetric spectrum can cause.
_ODD_SHIFT_EVERY = 10
# An imaginary part of this many rounding errors is noise.
_ROUNDING_ERRORS = 64


def _times(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right, 1)


def _shift(matrix: Array, last: Array, step: Array) -> Array:
    """Wilkinson's: the eigenvalue of the trailing 2 by 2 block that is nearer its corner."""
    (a, b), (c, d) = lax.dynamic_slice(matrix, (last - 1, last - 1), (2, 2))
    half = (a - d) / 2
    root = jnp.sqrt(half**2 + b * c)
    far = half + jnp.where((half.conj() * root).real < 0, -root, root)
    odd = (step % _ODD_SHIFT_EVERY == _ODD_SHIFT_EVERY - 1) * (0.4 + 0.3j) * jnp.max(abs(matrix))
    return d - b * c / jnp.where(far == 0, 1, far) + odd


def _unitary_factor(matrix: Array, last: Array) -> Array:
    """The Q of the rows and columns up to `last`, by Householder's reflections."""
    index = jnp.arange(len(matrix))

    def reflect(j: Array, carry: tuple) -> tuple:
        r, q = carry
        column = jnp.where((index >= j) & (index <= last) & (j < last), r[:, j], 0)
        phase = jnp.where(column[j] == 0, 1, jnp.sign(column[j]))
        normal = column + (index == j) * phase * jnp.sqrt(jnp.sum(abs(column) ** 2))
        length = jnp.sum(abs(normal) ** 2)
        dual = 2 * normal.conj() / jnp.where(length == 0, 1, length)
        r -= normal[:, None] * jnp.sum(dual[:, None] * r, 0)
        return r, q - jnp.sum(q * normal, 1, keepdims=True) * dual

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.fori_loop(0, len(matrix) - 1, reflect, (matrix, identity))[1]


def _schur(matrix: Array) -> tuple[Array, Array]:
    """A triangular matrix, and the unitary basis in which `matrix` is that; NaN on failure."""
    size, index = len(matrix), jnp.arange(len(matrix))
    identity, noise = jnp.eye(size, dtype=matrix.dtype), jnp.finfo(matrix.dtype).eps

    def improve(carry: tuple) -> tuple:
        upper, basis, last, step = carry
        is_split = jnp.max(jnp.where(index < last, abs(upper[last]), 0)) <= noise
        turn = _unitary_factor(upper - _shift(upper, last, step) * identity, last)
        turn = jnp.where(is_split, identity, turn)
        upper = _times(turn.conj().T, _times(upper, turn))
        return upper, _times(basis, turn), last - is_split, step + 1

    limit = jnp.where(jnp.all(jnp.isfinite(matrix)), _STEPS_PER_EIGENVALUE * size, 0)
    unfinished = lambda carry: (carry[2] > 0) & (carry[3] < limit)
    upper, basis, last, _ = lax.while_loop(unfinished, improve, (matrix, identity, size - 1, 0))
    return jnp.where(last > 0, jnp.nan, jnp.triu(upper)), basis


def _triangular_vectors(upper: Array) -> Array:
    values, index = jnp.diagonal(upper), jnp.arange(len(upper))
    noise = jnp.finfo(upper.dtype).eps

    def substitute(count: Array, vectors: Array) -> Array:
        row = len(upper) - 2 - count
        gaps = values - values[row]
        entries = jnp.sum(upper[row][:, None] * vectors, 0) / jnp.where(
            abs(gaps) < noise, noise, gaps
        )
        vectors = jnp.where((index[:, None] == row) & (index > row), entries, vectors)
        return vectors / jnp.max(abs(vectors), 0)

    return lax.fori_loop(0, len(upper) - 1, substitute, jnp.eye(len(upper), dtype=upper.dtype))


def small_eigen(matrix: Array) -> tuple[Array, Array]:
    """Like `jnp.linalg.eig`: eigenvalues are exactly real, or in exactly conjugate pairs."""
    if len(matrix) == 1:
        return matrix[0] + 0j, jnp.ones_like(matrix) + 0j
    size = jnp.max(abs(matrix))
    upper, basis = _schur(matrix / jnp.where(size == 0, 1, size) + 0j)
    values, vectors = jnp.diagonal(upper), _times(basis, _triangular_vectors(upper))
    partner = jnp.argmin(abs(values[:, None] - values.conj()), 1)
    values = (values + values[partner].conj()) / 2
    is_real = abs(values.imag) < _ROUNDING_ERRORS * jnp.finfo(matrix.dtype).eps
    vectors /= jnp.take_along_axis(vectors, jnp.argmax(abs(vectors), 0)[None], 0)
    vectors = jnp.where(is_real, vectors.real, vectors)
    lengths = jnp.sqrt(jnp.sum(abs(vectors) ** 2, 0))
    return size * jnp.where(is_real, values.real, values), vectors / lengths
