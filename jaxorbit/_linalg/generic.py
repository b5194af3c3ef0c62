"""Fixed vectors and frames that lie in no special direction."""

import functools

import numpy as np


def generic_direction(size: int) -> np.ndarray:
    """A vector unlikely to lie in any invariant subspace."""
    return 0.5 + np.cos(2.4 * np.arange(size) + 0.3) + 0.1 * np.sqrt(np.arange(size))


def nudged(rows: np.ndarray, share: float) -> np.ndarray:
    """Each entry moved by up to this `share` of the largest in its column."""
    moves = np.random.default_rng(0).uniform(-share, share, rows.shape)
    return (rows + moves * abs(rows).max(0)).astype(rows.dtype)


@functools.lru_cache(maxsize=16)
def generic_frame(size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
