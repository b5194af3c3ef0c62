"""Orthonormal bases that grow by a vector at a time."""

import numpy as np

from jaxorbit._backend.precision import epsilon

# A direction with less than this share outside a basis is in it already.
_NEW_SHARE = 1e-9
# The most vectors in a basis; and how many make a block, for which kernels are compiled too.
MOST_VECTORS, BLOCK = 400, 4


def extended(basis: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The orthonormal rows `basis` and one more, which is zero if `direction` has nothing new."""
    rest = direction - (basis @ direction) @ basis
    rest -= (basis @ rest) @ basis
    length = np.linalg.norm(rest)
    is_new = length > max(_NEW_SHARE, 100 * epsilon()) * np.linalg.norm(direction)
    return np.vstack([basis, rest / length if is_new else np.zeros_like(rest)])
