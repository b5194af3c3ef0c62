"""The eigenvalues of an equilibrium, and how far rounding may have moved them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import lapack

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import when
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._linalg.dense import ordering, solve_by_pivots
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.eigenvalues.leading import leading_spectrum
from jaxorbit._linalg.eigenvalues.rightmost import (
    CONDITION,
    LEADING,
    SMALL_BLOCK,
    is_accurate,
    jolted,
)
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._linalg.sparse.balancing import balanced

# Beyond this ratio of the fastest rate to the slowest, the slow ones come from the inverse matrix.
_STIFFNESS = 1e4
# In rows. With less, LAPACK does not work in blocks, and a few hundred components take twice as long.
_WORKSPACE = 128


def by_modulus(matrix: Array) -> Array:
    """The eigenvalues by rising modulus; NaN if the matrix is not finite."""
    is_finite = xp.all(xp.isfinite(matrix))
    if not xp.on_host:
        values = jnp.linalg.eigvals(jnp.where(is_finite, matrix, 0))
        return jnp.where(is_finite, values[ordering(abs(values))], np.nan)
    if not is_finite:
        return np.full(len(matrix), np.nan, complex)
    # NumPy's own routine takes three times as long on a small matrix.
    real, imaginary, *_, failed = lapack.dgeev(matrix, 0, 0, _WORKSPACE * len(matrix))
    values = real + 1j * imaginary + (np.nan if failed else 0)
    return values[abs(values).argsort(kind="stable")]


def spectrum(jacobian: Array | LargeMatrix) -> Spectrum:
    """Of a large matrix, only the leading part."""
    if isinstance(jacobian, LargeMatrix):
        return leading_spectrum(jacobian)
    return _of_balanced(_balanced(jacobian))


def _balanced(jacobian: Array) -> Array:
    return balanced(jacobian) if len(jacobian) > SMALL_BLOCK else jacobian


def _of_balanced(jacobian: Array) -> Spectrum:
    values = by_modulus(jacobian)
    slowest, fastest = abs(values[0]), abs(values[-1])
    errors = xp.full(len(values), epsilon(), jacobian.dtype) * fastest

    def with_inverse() -> tuple:
        identity = xp.eye(len(values), dtype=jacobian.dtype)
        inverse = solve_scaled(
            jacobian, identity, xp.ones(len(values), jacobian.dtype), solve_by_pivots
        )
        others = 1 / by_modulus(inverse)[::-1]
        other_errors = epsilon() * abs(others) ** 2 / abs(others[0])
        # The two lists must agree on which are the slow ones, or one would appear twice.
        is_slow = (4 * other_errors < errors) & (
            abs(values) ** 2 < 4 * fastest * abs(others[0]) + errors**2 * CONDITION
        )
        return xp.where(is_slow, others, values), xp.where(is_slow, other_errors, errors)

    # In single precision, the rounding of the state itself would outweigh what that gains.
    is_stiff = fastest > by_precision(_STIFFNESS, np.inf) * slowest
    values, errors = when(is_stiff, with_inverse, (values, errors))
    margins = by_precision(1e-11, 1e-5) * abs(values) + by_precision(CONDITION, 4) * errors
    order = ordering(-values.real, -values.imag)
    return Spectrum(values[order], margins[order])


def _checked_spectrum(jacobian: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, whether they are stable, and whether a second computation shows that one grows.

    They are NaN if rounding alone may have made them look unstable. It scatters sensitive ones
    around the true ones, and so does not hide one that grows.
    """
    matrix = _balanced(jacobian)
    found = _of_balanced(matrix)
    values, stable = found.values, found.is_stable
    if len(matrix) <= SMALL_BLOCK:
        return values, stable, np.False_

    def confirmed() -> tuple[Array, Array]:
        errors = xp.min(abs(values[:, None] - by_modulus(jolted(matrix))[None]), 1)
        ordinary = by_precision(CONDITION, 4) * epsilon() * xp.max(abs(values))
        # The scatter of a Jordan block is as many times wider than its change as it has rows.
        grows = xp.any(values.real > xp.maximum(len(values) * errors, 10 * ordinary))
        is_sure = (errors <= 10 * ordinary) | is_accurate(errors, xp.max(abs(values[:LEADING])))
        # A few that are sensitive have merely met, as at a Bogdanov-Takens point.
        is_known = grows | is_sure[0] | (xp.sum(~is_sure) <= SMALL_BLOCK)
        return xp.where(is_known, values, np.nan), grows

    values, grows = when(~stable, confirmed, (values, np.False_))
    return values, stable, grows


def stability(
    plain: Array | LargeMatrix, lawful: Array | LargeMatrix | None
) -> tuple[Array, Array]:
    """The eigenvalues of the Jacobian `plain`; and whether it is stable under its laws, if any."""
    if isinstance(plain, LargeMatrix):
        matrix = plain if lawful is None else lawful
        found = leading_spectrum(matrix, needs_first=True)
        every = np.append(found.values, np.zeros(len(matrix.totals)))
        return every[np.argsort(-every.real, kind="stable")], found.is_stable
    values, stable, grows = _checked_spectrum(plain)
    if lawful is None:
        return values, stable
    stable_under_laws = spectrum(lawful).is_stable
    if len(plain) <= SMALL_BLOCK:
        return values, stable_under_laws
    # The laws fill the matrix in, so that no units balance it. All that they may excuse is a zero.
    return values, (stable | stable_under_laws) & ~grows & xp.all(xp.isfinite(values))
