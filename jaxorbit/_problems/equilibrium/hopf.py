"""The mode of a Hopf point, and its first Lyapunov coefficient.

The coefficient is that of the normal form on the centre manifold (Yu. A. Kuznetsov), with the
derivatives of the field by automatic differentiation.
"""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_that, for_rows
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.equilibrium.jacobians import by_state, solve_shifted
from jaxorbit._problems.equilibrium.steady import Steady


def eigenvector(matrix: Array | LargeMatrix, value: Array, units: Array, seed: int = 0) -> Array:
    """By inverse iteration, which stays accurate beside much faster rates.

    Of several with this value, a `seed` picks a random mixture.
    """
    start = generic_direction(len(units)) + 0j
    if seed:
        start = [1, 1j] @ np.random.default_rng(seed).normal(size=(2, len(units)))
    if isinstance(matrix, LargeMatrix):
        # Far enough off for an iterative solve, which takes a further sweep.
        return matrix.solver(value * (1 + by_precision(1e-6, 1e-3))).softest(start)

    def attempt(offset: Array) -> tuple:
        vector = _iterated(
            matrix, value + offset, units, start.astype(np.result_type(units.dtype, 1j))
        )
        return xp.all(xp.isfinite(vector)), vector

    # Slightly off, so that the matrix is not exactly singular; further, if that is lost in the
    # rounding of a fast rate.
    sizes = 100 * abs(value), xp.max(abs(matrix.diagonal()))
    return first_that(attempt, 10 * epsilon() * xp.stack(sizes))


def _iterated(matrix: Array, shift: Array, units: Array, start: Array) -> Array:
    vector = (units + 0j) * start
    for _ in range(2):
        vector = solve_shifted(matrix, shift, vector, units)
        vector = vector / vector[xp.argmax(abs(vector) / units)]
        vector = vector / xp.max(abs(vector) / units)
    return vector


@by_kind("field")
def lyapunov_coefficient(
    steady: Steady, vector: Array, jacobian: Array | LargeMatrix, frequency: Array, units: Array
) -> tuple[Array, Array]:
    """For a mode of length 1 in `units`; and the size of the terms that it is the sum of.

    That size is infinite where the field lacks three derivatives, and so has no such coefficient.
    """
    if is_analytic(steady.field.program):
        return _coefficient(steady, vector, jacobian, frequency, units)
    along = units * generic_direction(len(units)).astype(units.dtype)
    moved = lambda share: (vector + share * xp.append(along, 0 * vector[len(units) :])).astype(
        vector.dtype
    )

    def derivatives(share: Array) -> Array:
        forms = (
            by_state(steady.linearised(moved(share))[1]),
            *steady.bent_by_state(moved(share), along),
        )
        return xp.stack([matmul(form, along).real for form in forms])

    shares = real(by_precision(1e-5, 1e-2) * np.array([1, -1, 0.1, -0.1, 0.01, -0.01, 0]))
    found = for_rows(derivatives, shares, at_once=1)
    # Those of a smooth field draw together as the points do.
    far, near = xp.ptp(found[:4], 0), xp.ptp(found[2:6], 0)
    noise = by_precision(1e-7, 1e-2) * xp.sum(xp.max(abs(found[:2]), 0), 0)
    is_smooth = xp.all(near <= far / 2 + noise)
    # Right at zero, the derivatives of `abs(z) ** 2` come out wrong; just beside it they do not.
    is_exact = xp.all(abs(found[6] - found[5]) <= near + noise)
    share = xp.where(is_exact, 0, shares[4])
    value, terms = _coefficient(steady, moved(share), jacobian, frequency, units)
    terms *= 1 + 10 * share / degeneracy()
    return xp.where(is_smooth, value, 0), xp.where(is_smooth, terms, np.inf)


def _coefficient(
    steady: Steady, vector: Array, jacobian: Array | LargeMatrix, frequency: Array, units: Array
) -> tuple[Array, Array]:
    matrix, value = by_state(jacobian), 1j * frequency
    right, left = eigenvector(matrix, value, units), eigenvector(matrix.T, value, 1 / units)
    right = right / xp.sqrt(xp.sum(abs(right / units) ** 2))
    left = left / xp.sum(left * right)
    (by_real, twice_real), (by_imag, twice_imag) = (
        steady.bent_by_state(vector, along) for along in (right.real, right.imag)
    )
    with_mode = by_real + 1j * by_imag
    mean = solve_shifted(matrix, 0 * value, matmul(with_mode, right.conj()), units)
    harmonic = -solve_shifted(matrix, 2 * value, matmul(with_mode, right), units)
    cubic = (1 + 0j) * (twice_real + twice_imag)
    pairs = (cubic, right), (-2 * with_mode, mean), (by_real - 1j * by_imag, harmonic)
    total = sum(xp.sum(left * matmul(form, along)) for form, along in pairs)
    if isinstance(matrix, LargeMatrix):
        parts = [abs(form @ along) for form, along in pairs]
    else:
        parts = [matmul(abs(form), abs(along)) for form, along in pairs]
    terms = xp.sum(abs(left) * sum(parts))
    return total.real / (2 * frequency), terms / (2 * frequency)


def degeneracy() -> float:
    """The share of its terms below which the coefficient counts as zero."""
    return by_precision(1e-10, 1e-4)


def criticality(coefficient: Array, terms: Array) -> bool | None:
    """Whether the point is supercritical; None if the coefficient vanishes, as at a centre."""
    return bool(coefficient < 0) if abs(coefficient) > degeneracy() * terms else None
