"""Block Arnoldi for the inverse of a large Jacobian less a shift. For the host."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxorbit._backend.precision import by_precision
from jaxorbit._backend.progress import heartbeat
from jaxorbit._linalg.decompositions import eigenpairs, inverse
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix, by_parts, generic_rows

_MOST_VECTORS = 200


def settled() -> float:
    """The relative residual of a Ritz pair that has converged, which is that of the solves."""
    return by_precision(1e-11, 1e-5)


class Ritz(NamedTuple):
    """By falling modulus."""

    values: np.ndarray
    # Relative to the values.
    residuals: np.ndarray
    conditions: np.ndarray
    # The vectors in the basis, as rows.
    coordinates: np.ndarray


class ShiftInvert:
    """From a block of `starts` random vectors, each of which finds one copy of an eigenvalue."""

    def __init__(self, matrix: LargeMatrix, centre: complex, starts: int) -> None:
        self.solve, self.starts = matrix.solver(centre), starts
        # So many rows of the basis have their images, and so many are there.
        self.filled, self.known = 0, starts
        most, dtype = _MOST_VECTORS + starts, np.result_type(centre, float)
        self.basis = np.empty((most, len(matrix)), dtype)
        self.projection = np.zeros((most, most), dtype)
        self.basis[:starts] = np.linalg.qr(generic_rows(starts, len(matrix)).T)[0].T

    @property
    def has_more(self) -> bool:
        """If not, the basis is invariant, and so holds every distinct eigenvalue."""
        return self.filled < self.known

    def _step(self) -> None:
        first, known = self.filled, self.known
        images, basis = self.solve(self.basis[first:known]), self.basis[:known]
        outside = lambda rows: rows - (rows.conj() @ basis.T).conj() @ basis
        new, triangle, _ = linalg.qr(
            outside(images).T, mode="economic", pivoting=True, check_finite=False
        )
        # Few distinct eigenvalues leave nothing new but the solves' noise.
        is_new = abs(triangle.diagonal()) > settled() * np.linalg.norm(images, axis=1).min()
        self.filled, self.known = known, known + int(is_new.sum())
        self.basis[known : self.known] = np.linalg.qr(outside(new.T[is_new]).T)[0].T
        overlaps = (self.basis[: self.known] @ images.conj().T).conj()
        self.projection[: self.known, first:known] = overlaps
        heartbeat()

    def ritz(self, steps: int) -> Ritz:
        """After so many steps. All is NaN if a solve has failed."""
        most = min(steps * self.starts, _MOST_VECTORS - self.starts)
        while self.filled < most and self.has_more:
            self._step()
        projection = self.projection[: self.known, : self.filled]
        values, vectors = eigenpairs(projection[: self.filled])
        residuals = np.linalg.norm(projection[self.filled :] @ vectors, axis=0) / abs(values)
        # The basis does not hold the left vectors, but it knows their products with the random
        # starts, and those tell their lengths (Kenney and Laub, 1994).
        products = inverse(vectors)[:, : self.starts]
        conditions = np.sqrt(self.basis.shape[1] * np.mean(abs(products) ** 2, 1))
        order = np.argsort(-abs(values))
        return Ritz(values[order], residuals[order], conditions[order], vectors.T[order])

    def true_residuals(self, values: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """By new solves, since the recurrence does not see its own rounding."""
        if not len(values):
            return np.zeros(0)
        vectors = coordinates @ self.basis[: self.filled]
        if np.iscomplexobj(self.basis):
            images = self.solve(vectors)
        else:
            images = by_parts(self.solve, vectors if vectors.imag.any() else vectors.real)
        return np.linalg.norm(images / values[:, None] - vectors, axis=1)
