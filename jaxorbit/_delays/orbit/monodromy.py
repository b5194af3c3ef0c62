"""The operator that takes a small history to the one a period later, and its largest eigenvalues."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex

from jaxorbit._backend.precision import epsilon
from jaxorbit._delays.orbit.matrices import Blocks, Product, one_period
from jaxorbit._linalg.eigenvalues.arnoldi import Basis, Unsettled, largest_pairs
from jaxorbit._linalg.eigenvalues.rightmost import SPARE
from jaxorbit._linalg.krylov import BLOCK

# A long delay crowds many multipliers together. So many Krylov vectors may be needed, of so many numbers.
_MOST_VECTORS, _MOST_NUMBERS = 1600, 2**25
# The relative error of a product.
PRECISE = 1e-14


class Monodromy:
    """An `Operator` on the nodes before the period that any of its points read, each over its size."""

    def __init__(self, blocks: Blocks, least: int, tolerance: float) -> None:
        """It has at `least` so many rows."""
        self.tolerance, self._products, self.is_cheap = tolerance, 0, False
        count, self.width = blocks.sizes.shape
        length = max(-int(blocks.places.min()), -(-least // self.width))
        self.places = np.arange(-length, 0) % count
        self.sizes = blocks.sizes[self.places].reshape(-1, 1)
        self.size = len(self.sizes)
        self._past, self._solve = Product(blocks.within(-length, 0), length), one_period(blocks)

    def next_period(self, rows: np.ndarray) -> np.ndarray:
        """A column of its unknowns for each of these histories."""
        return self._solve(-self._past(rows.T * self.sizes), False)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self._products += len(rows)
        # Once a Krylov basis has grown this far, the whole matrix is the quicker way.
        self.is_cheap = 3 * self._products > self.size
        return (
            np.vstack([rows.T * self.sizes, self.next_period(rows)])[-self.size :] / self.sizes
        ).T

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class _Basis(Basis):
    """A product costs far less here than the eigenvalues of a projection, so it grows in longer strides."""

    def add(self, directions: np.ndarray) -> np.ndarray:
        for _ in range(1 + len(self.rows) // (3 * BLOCK)):
            if len(directions) and np.isfinite(directions).all():
                directions = super().add(directions)
        return directions


class Pairs(NamedTuple):
    """The nontrivial multipliers by falling modulus, NaN if they were not found."""

    values: Complex[Array, " count"]
    # What the iteration has left of the error of each, and how far the trivial one is from 1.
    errors: Array
    trivial_error: Array
    # Of each mode at the end of the period.
    ends: Complex[Array, "count width"]


def unknown_pairs(count: int, width: int) -> Pairs:
    blank = np.full(count, np.nan)
    return Pairs(blank + 0j, blank, np.asarray(np.inf), np.full((count, width), np.nan + 0j))


def largest_multipliers(
    blocks: Blocks,
    trivial: np.ndarray | None,
    count: int,
    *,
    reaches_circle: bool,
    tolerance: float,
) -> Pairs:
    """`count` of them; if it `reaches_circle`, more for as long as they lie outside. For the host."""
    blocks = Blocks(*(v if v.dtype.kind == "i" else v.astype(float) for v in blocks))
    if not blocks.is_finite or (trivial is not None and not np.isfinite(trivial).all()):
        return unknown_pairs(count, blocks.sizes.shape[1])
    operator = Monodromy(blocks, count + 2, tolerance)
    basis = _Basis(
        operator,
        None if trivial is None else trivial[operator.places].ravel() / operator.sizes[:, 0],
    )
    most = min(_MOST_VECTORS, _MOST_NUMBERS // operator.size)
    try:
        ritz = largest_pairs(basis, count, most, reaches_circle=reaches_circle)
    except Unsettled:
        ritz = None
    if ritz is None or (reaches_circle and abs(ritz.values[-1]) > 1):
        return unknown_pairs(count, operator.width)
    noise = ritz.residuals + 10 * epsilon() * max(abs(ritz.values[0]), 1)
    if tolerance > PRECISE:
        # Estimates of the next few come free, and stand in for those that a step may bring outside.
        ritz = basis.ritz(len(noise) + SPARE)
        noise = np.pad(noise, (0, len(ritz.values) - len(noise)))
    ends = (ritz.right * operator.sizes.T)[:, -operator.width :]
    return Pairs(ritz.values + 0j, noise, np.asarray(basis.trivial_error), ends + 0j)
