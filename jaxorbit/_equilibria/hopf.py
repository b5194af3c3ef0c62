"""The mode of a Hopf point, and its first Lyapunov coefficient.

The coefficient is that of the normal form on the centre manifold (Yu. A. Kuznetsov), with the
derivatives of the field by automatic differentiation.
"""

from typing import Any

import numpy as np

from .._backend.dense import join_complex, matmul
from .._backend.scaled import Numbers, solve_scaled
from .._flow.mesh import generic_direction
from .._model.arrays import xp
from .._model.precision import by_precision, epsilon
from .steady import Steady


def _solve_shifted(matrix: Numbers, shift: Any, right: Any, units: Numbers) -> Any:
    """`(matrix - shift)⁻¹ right`, for a complex `shift` and `right`, in real arithmetic."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    same, cross = matrix - shift.real * identity, shift.imag * identity
    both = xp.concatenate([xp.concatenate([same, cross], 1), xp.concatenate([-cross, same], 1)])
    parts = solve_scaled(both, xp.append(right.real, right.imag)[:, None], xp.tile(units, 2))
    return join_complex(*parts.reshape(2, -1))


def eigenvector(matrix: Numbers, value: Any, units: Numbers) -> Any:
    """By inverse iteration, which stays accurate beside much faster rates."""
    # Slightly off, so that the matrix is not exactly singular.
    shift = value + 1e3 * epsilon() * abs(value)
    vector = units * generic_direction(len(units)).astype(units.dtype) + 0j
    for _ in range(2):
        vector = _solve_shifted(matrix, shift, vector, units)
        vector = vector / vector[xp.argmax(abs(vector) / units)]
        vector = vector / xp.max(abs(vector) / units)
    return vector


def lyapunov_coefficient(
    steady: Steady, vector: Numbers, jacobian: Numbers, frequency: Any, units: Numbers
) -> tuple[Numbers, Numbers]:
    """For a mode of length 1 in `units`; and the size of the terms that it is the sum of."""
    value, terms = _coefficient(steady, vector, jacobian, frequency, units)
    if xp.on_host and not terms > 0:
        # Right at zero, the derivatives of `abs(z) ** 2` come out as zero; just beside it they do not.
        aside = xp.append(
            by_precision(1e-7, 1e-3) * units * generic_direction(len(units)),
            0 * vector[len(units) :],
        )
        return _coefficient(
            steady, (vector + aside).astype(vector.dtype), jacobian, frequency, units
        )
    return value, terms


def _coefficient(
    steady: Steady, vector: Numbers, jacobian: Numbers, frequency: Any, units: Numbers
) -> tuple[Numbers, Numbers]:
    size = steady.size
    matrix, value = jacobian[:, :size], 1j * frequency
    right, left = eigenvector(matrix, value, units), eigenvector(matrix.T, value, 1 / units)
    right = right / xp.sqrt(xp.sum(abs(right / units) ** 2))
    left = left / xp.sum(left * right)
    (by_real, twice_real), (by_imag, twice_imag) = (
        (part[:, :size] for part in steady.bent(vector, along))
        for along in (right.real, right.imag)
    )
    with_mode = join_complex(by_real, by_imag)
    mean = _solve_shifted(matrix, 0 * value, matmul(with_mode, right.conj()), units)
    harmonic = -_solve_shifted(matrix, 2 * value, matmul(with_mode, right), units)
    cubic = (twice_real + twice_imag) + 0j
    pairs = (cubic, right), (-2 * with_mode, mean), (with_mode.conj(), harmonic)
    total = sum(xp.sum(left * matmul(form, along)) for form, along in pairs)
    terms = sum(xp.sum(abs(left) * matmul(abs(form), abs(along))) for form, along in pairs)
    return total.real / (2 * frequency), terms / (2 * frequency)


def degeneracy() -> float:
    """The share of its terms below which the coefficient counts as zero."""
    return by_precision(1e-10, 1e-4)


def criticality(coefficient: Any, terms: Any) -> bool | None:
    """Whether the point is supercritical; None if the coefficient vanishes, as at a centre."""
    return bool(coefficient < 0) if abs(coefficient) > degeneracy() * terms else None
