"""The mode of a Hopf point, and its first Lyapunov coefficient.

The coefficient is that of the normal form on the centre manifold (Yu. A. Kuznetsov), with the
derivatives of the field by automatic differentiation.
"""

from typing import Any

from .._backend.control import first_that
from .._backend.dense import matmul
from .._backend.scaled import Numbers
from .._flow.mesh import generic_direction
from .._model.arrays import xp
from .._model.precision import by_precision, epsilon, real
from .jacobians import by_state, solve_shifted
from .large_matrix import LargeMatrix
from .steady import Steady


def eigenvector(matrix: Numbers, value: Any, units: Numbers) -> Any:
    """By inverse iteration, which stays accurate beside much faster rates."""
    if isinstance(matrix, LargeMatrix):
        # Far enough off for an iterative solve, which takes a further sweep.
        return matrix.solver(value * (1 + by_precision(1e-6, 1e-3))).softest()

    def attempt(offset: Any) -> tuple:
        vector = _iterated(matrix, value + offset, units)
        return xp.all(xp.isfinite(vector)), vector

    # Slightly off, so that the matrix is not exactly singular; further, if that is lost in the
    # rounding of a fast rate.
    sizes = 100 * abs(value), xp.max(abs(matrix.diagonal()))
    return first_that(attempt, 10 * epsilon() * xp.stack(sizes))


def _iterated(matrix: Numbers, shift: Any, units: Numbers) -> Any:
    vector = units * generic_direction(len(units)).astype(units.dtype) + 0j
    for _ in range(2):
        vector = solve_shifted(matrix, shift, vector, units)
        vector = vector / vector[xp.argmax(abs(vector) / units)]
        vector = vector / xp.max(abs(vector) / units)
    return vector


def lyapunov_coefficient(
    steady: Steady, vector: Numbers, jacobian: Numbers, frequency: Any, units: Numbers
) -> tuple[Numbers, Numbers]:
    """For a mode of length 1 in `units`; and the size of the terms that it is the sum of."""
    along = units * generic_direction(len(units)).astype(units.dtype)
    along = xp.append(along, 0 * vector[len(units) :])

    def attempt(share: Any) -> tuple:
        moved = (vector + share * along).astype(vector.dtype)
        found = _coefficient(steady, moved, jacobian, frequency, units)
        return found[1] > 0, found

    # Right at zero, the derivatives of `abs(z) ** 2` come out as zero; just beside it they do not.
    return first_that(attempt, real([0, by_precision(1e-7, 1e-3)]))


def _coefficient(
    steady: Steady, vector: Numbers, jacobian: Numbers, frequency: Any, units: Numbers
) -> tuple[Numbers, Numbers]:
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


def criticality(coefficient: Any, terms: Any) -> bool | None:
    """Whether the point is supercritical; None if the coefficient vanishes, as at a centre."""
    return bool(coefficient < 0) if abs(coefficient) > degeneracy() * terms else None
