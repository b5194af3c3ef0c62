"""What is known of the right end of a spectrum, and which of it can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._backend.progress import heartbeat
from jaxorbit._linalg.decompositions import eigenvalues

# How many are given, or so many more than the unstable ones.
LEADING, SPARE = 8, 4
# A condition number up to this is that of an ordinary matrix, whose stiffness excuses any error.
CONDITION = 100
# Up to this size, LAPACK's own balancing will do, and no chain is long enough to do much harm.
SMALL_BLOCK = 8


class Rightmost(NamedTuple):
    """`values` are all the eigenvalues with a real part of `edge` or more, and perhaps others."""

    values: np.ndarray
    # The size of real part that is noise.
    margins: np.ndarray
    is_trusted: np.ndarray
    edge: float = -np.inf


def last_wanted(values: np.ndarray) -> float:
    """Its real part; or minus infinity if too few are known."""
    count = max(LEADING, int(np.sum(values.real > 0)) + SPARE)
    return np.sort(values.real)[-count] if len(values) >= count else -np.inf


def is_accurate(errors: Array, size: Array) -> Array:
    """Whether a third of the digits are left. A double eigenvalue keeps half of them."""
    return errors <= epsilon() ** (1 / 3) * size


def jolted(matrices: Array) -> Array:
    """Changed at random by several times their rounding."""
    size = matrices.shape[-1]
    # A product of two vectors moves an eigenvalue as far as a full array, and is a smaller constant.
    left, right = np.random.default_rng(0).normal(size=(2, size)).astype(matrices.dtype)
    norms = xp.max(xp.sum(abs(matrices), -1), -1)[..., None, None]
    return matrices + 4 * epsilon() / size**0.5 * norms * xp.asarray(left)[:, None] * right


def of_arrays(matrices: np.ndarray) -> Rightmost:
    """All eigenvalues of a stack of balanced matrices. A second computation gives their errors."""
    size = matrices.shape[-1]
    # Identical cells are done once.
    keys = (
        np.ascontiguousarray(matrices).reshape(-1, size**2).view(f"V{size**2 * matrices.itemsize}")
    )
    _, first, copies = np.unique(keys[:, 0], return_index=True, return_inverse=True)
    values = eigenvalues(matrices[first]) + 0j
    heartbeat()
    errors = abs(values[..., None] - eigenvalues(jolted(matrices[first]))[:, None]).min(-1)
    ordinary = CONDITION * epsilon() * abs(values).max(1, keepdims=True)
    leading = np.take_along_axis(abs(values), np.argsort(-values.real)[:, :LEADING], 1)
    sizes = np.maximum(abs(values), leading.max(1, keepdims=True))
    is_trusted = (errors <= 10 * ordinary) | is_accurate(errors, sizes) | (size <= SMALL_BLOCK)
    margins = by_precision(1e-11, 1e-5) * abs(values) + np.maximum(errors, ordinary)
    return Rightmost(*(part[copies].ravel() for part in (values, margins, is_trusted)))
