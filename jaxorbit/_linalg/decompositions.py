"""NumPy's decompositions, which here give NaN where they would raise, as JAX's do. For the host.

A matrix that is singular or not finite is an everyday event in a solve, and ends as a failure by name.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg


def _or_nan(routine: Callable, matrix: ArrayLike) -> tuple[np.ndarray, ...]:
    """The arrays that `routine` gives for a matrix or a stack of them."""
    matrix = np.asarray(matrix)
    # Given an infinity, LAPACK may print, or never return.
    if np.isfinite(matrix).all():
        with contextlib.suppress(np.linalg.LinAlgError):
            return tuple(routine(matrix))
    harmless = np.zeros_like(matrix) + np.eye(*matrix.shape[-2:], dtype=matrix.dtype)
    return tuple(np.full_like(part, np.nan) for part in routine(harmless))


def eigenvalues(matrix: ArrayLike) -> np.ndarray:
    return _or_nan(lambda matrix: [np.linalg.eigvals(matrix)], matrix)[0]


def eigenpairs(matrix: ArrayLike) -> tuple[np.ndarray, ...]:
    """The values, and the vectors as columns of length 1."""
    return _or_nan(np.linalg.eig, matrix)


def two_sided_eigen(matrix: ArrayLike) -> tuple[np.ndarray, ...]:
    """The values, the left vectors and the right ones, as SciPy gives them."""
    return _or_nan(lambda matrix: linalg.eig(matrix, left=True), matrix)


def sorted_schur(matrix: ArrayLike, is_first: Callable[[complex], bool]) -> tuple[np.ndarray, ...]:
    """The real Schur form and its basis, which begin with the eigenvalues that are to be first."""
    sort = lambda real, imaginary: is_first(complex(real, imaginary))
    return _or_nan(lambda matrix: linalg.schur(matrix, sort=sort)[:2], matrix)


def singular_values(matrix: ArrayLike) -> np.ndarray:
    return _or_nan(lambda matrix: [np.linalg.svdvals(matrix)], matrix)[0]


def singular_triplets(matrix: ArrayLike, full: bool = True) -> tuple[np.ndarray, ...]:
    """The left vectors as columns, the values, and the right vectors as rows."""
    return _or_nan(lambda matrix: np.linalg.svd(matrix, full), matrix)


def inverse(matrix: ArrayLike) -> np.ndarray:
    return _or_nan(lambda matrix: [np.linalg.inv(matrix)], matrix)[0]


def least_squares(matrix: ArrayLike, right: np.ndarray) -> np.ndarray:
    return _or_nan(lambda matrix: [np.linalg.pinv(matrix)], matrix)[0] @ right


def polynomial_roots(coefficients: np.ndarray) -> np.ndarray:
    """The highest power comes first. There are none unless the coefficients are finite."""
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        return np.roots(coefficients)
    return np.zeros(0)
