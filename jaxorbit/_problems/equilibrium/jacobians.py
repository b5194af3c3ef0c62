"""What is asked of the Jacobian at an equilibrium, whether that is an array or a `LargeMatrix`."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.products import Products
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT, large_jacobian
from jaxorbit._linalg.dense import join_complex, matmul, solve_by_pivots
from jaxorbit._linalg.eigenvalues.large_matrix import LargeInverse, LargeMatrix
from jaxorbit._linalg.scaled import scaled_inverse, solve_scaled


def linearised_at(field: Dynamics, x: Array) -> tuple[Array, Array | LargeMatrix]:
    """The field and its Jacobian."""
    if field.size <= DENSE_LIMIT:
        return linearised(field, x)
    return Products(field).rate(0.0, x), large_jacobian(field, x)


@by_kind()
def finite_part(field: Dynamics, x: Array, jacobian: Array | LargeMatrix) -> Array | LargeMatrix:
    """A matrix with the eigenvalues of the equilibrium `x`, where the rate has this `jacobian`."""
    return jacobian


def by_state(jacobian: Array | LargeMatrix) -> Array | LargeMatrix:
    """Without the columns of the parameters."""
    return jacobian.by_state if isinstance(jacobian, LargeMatrix) else jacobian[:, : len(jacobian)]


def is_finite(matrix: Array | LargeMatrix) -> Array | bool:
    return matrix.is_finite if isinstance(matrix, LargeMatrix) else xp.all(xp.isfinite(matrix))


def solve_shifted(matrix: Array | LargeMatrix, shift: Array, right: Array, units: Array) -> Array:
    """`(matrix - shift)⁻¹ right`, for a complex `shift` and `right`. Not differentiable."""
    if isinstance(matrix, LargeMatrix) and shift:
        return matrix.solver(complex(shift))(right[None])[0]
    if isinstance(matrix, LargeMatrix):
        return join_complex(*matrix.solver(0.0)(np.stack([right.real, right.imag])))
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    same, cross = matrix - shift.real * identity, shift.imag * identity
    both = xp.concatenate([xp.concatenate([same, cross], 1), xp.concatenate([-cross, same], 1)])
    stacked = xp.append(right.real, right.imag)[:, None]
    parts = solve_scaled(both, stacked, xp.tile(units, 2), solve_by_pivots)
    return join_complex(*parts.reshape(2, -1))


def inverse_of(
    matrix: Array | LargeMatrix, units: Array, shift: Array | float | None = None
) -> Array | LargeInverse:
    """That of `matrix - shift`, blind only to directions that rounding cannot tell from free ones."""
    if isinstance(matrix, LargeMatrix):
        return LargeInverse(matrix, shift or 0.0)
    if shift is not None:
        matrix = matrix - shift * np.eye(len(matrix), dtype=matrix.dtype)
    return scaled_inverse(matrix, units)


def spread(inverse: Array | LargeInverse, sizes: Array) -> Array:
    """How far errors of these `sizes` can move the product with `inverse`."""
    if isinstance(inverse, LargeInverse):
        return inverse.spread(sizes)
    return matmul(abs(inverse), sizes)
