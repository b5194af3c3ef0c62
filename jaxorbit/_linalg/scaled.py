"""Linear solves that do not depend on the units of the rows and columns."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._linalg.dense import (
    matmul,
    repays_sharing,
    solve_both_ways,
    solve_by_pivots,
    solve_linear,
)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition, of a matrix whose entries count as zero unless they are finite."""
    finite = xp.where(xp.isfinite(matrix), matrix, 0)
    left, values, right = (singular_triplets if xp.on_host else jnp.linalg.svd)(finite, False)
    return left, values, right


def _peaks(matrix: Array, axis: int) -> Array:
    peaks = xp.max(abs(matrix), axis)
    return xp.where((peaks > 0) & (peaks < np.inf), peaks, 1)


def equilibrated(matrix: Array, units: Array) -> tuple[Array, Array, Array]:
    """`matrix * columns / rows[:, None]` with entries up to 1, and those `rows` and `columns`."""
    rows = _peaks(matrix * units, 1)
    columns = units / _peaks(matrix * units / rows[:, None], 0)
    return matrix * columns / rows[:, None], rows, columns


def solve_scaled(
    matrix: Array, right: Array, units: Array, solve: Callable = solve_linear
) -> Array:
    """For a matrix on the `right`; `units` are the sizes of the unknowns."""
    scaled = matrix * units
    rows = stop_gradient(_peaks(scaled, 1))[:, None]
    return units[:, None] * solve(scaled / rows, right / rows)


def solve_scaled_both_ways(
    matrix: Array, right: Array, left: Array, units: Array, *, is_differentiable: bool
) -> tuple[Array, Array]:
    """`solve_scaled` for `right`, and with the transposed matrix for `left`."""
    if is_differentiable or not repays_sharing(matrix):
        solve = solve_linear if is_differentiable else solve_by_pivots
        forward = solve_scaled(matrix, right, units, solve)
        return forward, solve_scaled(matrix.T, left, 1 / units, solve)
    columns, rows = units[:, None], _peaks(matrix * units, 1)[:, None]
    forward, backward = solve_both_ways(matrix * units / rows, right / rows, left * columns)
    return forward * columns, backward / rows


def scaled_inverse(matrix: Array, units: Array) -> Array:
    """The pseudoinverse, blind only to directions that rounding cannot tell from free ones."""
    scaled, rows, columns = equilibrated(matrix, units)
    left, values, right = svd(scaled)
    kept = values > 4 * len(values) * epsilon() * values[0]
    inverse = matmul(right.T * xp.where(kept, 1 / xp.where(kept, values, 1), 0), left.T)
    return columns[:, None] * inverse / rows


def solve_above_rounding(
    matrix: np.ndarray, right: np.ndarray, units: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """For residuals on the `right` that were computed from unknowns of these `sizes`, or of `units`.

    The part of each that its rounding errors could account for is left unsolved. For the host.
    """
    scaled, rows, columns = equilibrated(matrix, units)
    left, values, across = svd(scaled)
    terms = abs(matrix) @ np.maximum(abs(sizes), units[:, None]) / rows[:, None]
    parts = left.T @ (right / rows[:, None])
    parts = np.where(abs(parts) > 2 * epsilon() * abs(left.T) @ terms, parts / values[:, None], 0)
    return columns[:, None] * (across.T @ parts)
