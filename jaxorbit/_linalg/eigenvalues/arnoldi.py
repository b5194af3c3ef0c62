"""The largest eigenvalues of a matrix that is known by its products, by block Arnoldi. For the host."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.decompositions import two_sided_eigen
from jaxorbit._linalg.eigenvalues.rightmost import CONDITION, LEADING
from jaxorbit._linalg.krylov import BLOCK, MOST_VECTORS, extended


class Operator(Protocol):
    """It acts on rows."""

    size: int
    # The relative error of a product.
    tolerance: float
    # Whether as many products as it has rows take less time than its eigenvalues then do.
    is_cheap: bool

    def __call__(self, rows: np.ndarray) -> np.ndarray: ...

    def transposed(self, rows: np.ndarray) -> np.ndarray: ...


# The most that can be asked for.
MOST_LEADING = MOST_VECTORS // 4
# Multipliers this close count as copies of one. Each start vector finds one copy.
_SAME = 1e-6
# All the eigenvalues of such a matrix take some twenty seconds.
_LARGEST_FORMED = 2048


class RitzPairs(NamedTuple):
    """The nontrivial eigenvalues of a projection, by falling modulus, with vectors as rows."""

    values: np.ndarray
    # Each left vector has a product of 1 with its right one.
    left: np.ndarray
    right: np.ndarray
    residuals: np.ndarray
    conditions: np.ndarray


class Basis:
    """Orthonormal rows, and their images. Any `trivial` eigenvector, for the value 1, is the first."""

    def __init__(self, operator: Operator, trivial: np.ndarray | None) -> None:
        self.operator, self.random = operator, np.random.default_rng(0)
        self.rows = self.images = np.zeros((0, operator.size))
        self.trivial, self.trivial_error = int(trivial is not None), 0.0
        # The size of the last projection, and its eigenvalues and vectors.
        self._decomposed: tuple[int, tuple[np.ndarray, ...]] = 0, ()
        if trivial is None:
            return
        # A product clears it of the noise that fast modes put into it, but feeds unstable ones.
        along, tried = trivial[None], []
        for _ in range(2):
            along = along / np.linalg.norm(along)
            tried.append((along, along := operator(along)))
        self.rows, self.images = min(tried, key=lambda pair: np.linalg.norm(pair[0] - pair[1]))
        self.trivial_error = float(abs(np.vdot(self.rows, self.images) - 1))

    def generic(self, count: int) -> np.ndarray:
        return self.random.normal(size=(count, self.rows.shape[1]))

    def add(self, directions: np.ndarray) -> np.ndarray:
        """The images of the new rows. A direction that is in the basis gives way to a generic one."""
        before, size = self.rows.shape
        for direction in directions[: size - before]:
            rows = extended(self.rows, direction)
            self.rows = rows if rows[-1].any() else extended(self.rows, self.generic(1)[0])
        if before < size:
            self.images = np.vstack([self.images, self.operator(self.rows[before:])])
        return self.images[before:]

    def complete(self) -> None:
        """Add all the other directions."""
        others = np.linalg.qr(self.rows.T, "complete")[0].T[len(self.rows) :]
        self.rows = np.vstack([self.rows, others])
        self.images = np.vstack([self.images, self.operator(others)])

    def ritz(self, count: int) -> RitzPairs:
        first, matrix = self.trivial, self.rows @ self.images.T
        if len(matrix) != self._decomposed[0]:
            self._decomposed = len(matrix), two_sided_eigen(matrix[first:, first:])
        values, left, right = self._decomposed[1]
        order = np.lexsort((-values.imag, -abs(values)))[:count]
        values, left, right = values[order], left[:, order].conj().T, right[:, order].T
        images = right @ self.images[first:]
        residuals = np.linalg.norm(images - (images @ self.rows.T) @ self.rows, axis=1)
        left = left / np.sum(left * right, 1)[:, None]
        conditions = np.linalg.norm(left, axis=1)
        if len(self.rows) < self.rows.shape[1]:
            # The basis holds only a part of each left vector. Its products with the random starts
            # tell the length of the whole (Kenney and Laub, 1994).
            products = np.mean(abs(left[:, :BLOCK]) ** 2, 1)
            conditions = np.maximum(conditions, np.sqrt(self.rows.shape[1] * products))
        gaps = np.where(values == 1, self.operator.tolerance, values - 1)[:, None]
        along = right @ matrix[:first, first:].T / gaps
        right = np.hstack([along, right]) @ self.rows
        return RitzPairs(values, left @ self.rows[first:], right, residuals, conditions)


class Unsettled(ValueError):
    """The multipliers have not converged in the vectors that were allowed."""


def _is_sensitive(basis: Basis, ritz: RitzPairs, residuals: np.ndarray) -> np.ndarray:
    """Whether these residuals cost more than two thirds of the digits, and more than they should."""
    allowed = max(epsilon() ** (1 / 3), CONDITION * 100 * basis.operator.tolerance)
    moduli = abs(ritz.values)
    return np.minimum(ritz.conditions * residuals, moduli) > allowed * np.maximum(moduli, 1)


def _have_converged(basis: Basis, ritz: RitzPairs) -> np.ndarray:
    least = basis.operator.tolerance * np.maximum(abs(ritz.values), 1)
    # A sensitive one goes on for as long as the products are accurate.
    is_sensitive = _is_sensitive(basis, ritz, ritz.residuals)
    return ritz.residuals <= least * np.where(is_sensitive, 1 / 100, 100)


def largest_pairs(
    basis: Basis, count: int, most: float, *, reaches_circle: bool
) -> RitzPairs | None:
    """Block Arnoldi, for `count` nontrivial multipliers; None if the products fail."""
    size, block, due = basis.rows.shape[1], basis.generic(BLOCK), 0.0
    while np.isfinite(block := basis.add(block)).all() and np.isfinite(basis.images).all():
        # The values of a lattice lie too close together for a Krylov basis to part them.
        if basis.operator.is_cheap and MOST_LEADING < len(basis.rows) < size <= _LARGEST_FORMED:
            basis.complete()
        is_whole = len(basis.rows) == size
        if len(basis.rows) - basis.trivial <= max(count, due) and not is_whole:
            continue
        # A large projection's eigenvalues take longer than a block of products.
        ritz, due = (
            basis.ritz(count),
            min(len(basis.rows) * (1 + len(basis.rows) / 2000), most) - BLOCK,
        )
        has_converged = _have_converged(basis, ritz)
        matter = ritz.values[abs(ritz.values) > _SAME]
        copies = np.sum(abs(matter[:, None] - matter) < _SAME * abs(matter), 1).max(initial=0)
        if is_whole or has_converged.all():
            if reaches_circle and abs(ritz.values[-1]) > 1 and count < min(size - 1, MOST_LEADING):
                count += LEADING
            elif len(block) <= copies < count and not is_whole:
                block = np.vstack([block, basis.generic(BLOCK)])
            else:
                return ritz
        if len(basis.rows) >= most and not is_whole:
            raise Unsettled(
                f"Only the first {int(np.argmin(has_converged))} nontrivial multipliers of this orbit "
                f"have settled in {MOST_VECTORS} Krylov vectors: the others lie too close together, "
                "or its monodromy matrix is far from normal, as along a one-way chain. "
                "Pass a smaller `count`, or use a model with fewer components."
            )
    return None


def whole_matrix(basis: Basis) -> np.ndarray:
    """The matrix, from its range, which is small if most multipliers are zero to rounding."""
    operator, size = basis.operator, basis.rows.shape[1]
    span, fresh = basis.rows, np.inf
    while fresh > operator.tolerance / 100 and len(span) < size:
        images, known = operator(basis.generic(4 * BLOCK)), len(span)
        rows, triangle = np.linalg.qr(np.vstack([span, images]).T)
        span, fresh = rows.T, abs(triangle.diagonal()[-1]) / max(abs(triangle).max(), 1)
        fresh = fresh if len(span) > known else 0
    matrix = span.T @ operator.transposed(span)
    rows = np.linalg.qr(np.vstack([basis.rows, span]).T, "complete")[0].T
    basis.rows, basis.images = rows, rows @ matrix.T
    return matrix


def ritz_errors(basis: Basis, rough: Operator, ritz: RitzPairs) -> tuple[np.ndarray, np.ndarray]:
    """Those of the leading ones, and which are sensitive. `rough` shows what the steps have cost."""
    ritz = RitzPairs(*(part[:LEADING] for part in ritz))
    values, left, right, residuals, conditions = ritz
    # The vector of a second multiplier at 1 is nearly all along the flow, where no error counts.
    flow = basis.rows[: basis.trivial]
    right = right - right @ flow.T @ flow
    # Two real vectors stand for a pair.
    real_parts = np.vstack([right.real[values.imag >= 0], right.imag[values.imag > 0]])
    parts = np.linalg.qr(real_parts.T)[0].T
    moved = np.sum(left * (right @ parts.T @ rough(parts)), 1)
    residuals = residuals + np.finfo(float).eps * np.linalg.norm(basis.images, axis=1).max()
    if conditions[0] > CONDITION:
        # The basis does not see the noise of its own products.
        noise = basis.operator(parts) - parts @ basis.rows.T @ basis.images
        residuals = residuals + np.linalg.norm(right @ parts.T @ noise, axis=1)
    errors, is_sensitive = residuals * conditions, _is_sensitive(basis, ritz, residuals)
    # Rounding scatters a Jordan block as many times further than that as it has rows.
    errors = np.where(is_sensitive, errors * len(basis.rows), errors) + abs(moved - values)
    # A cluster near zero is badly conditioned, but stays there.
    bounds = np.where(is_sensitive, 2 * abs(values), np.where(abs(values) < _SAME, _SAME, np.inf))
    return np.minimum(errors, bounds) / np.maximum(abs(values), 1), is_sensitive
