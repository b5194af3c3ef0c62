"""The forms in which a Jacobian J is held. Each can factorise `shift - J`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csgraph, linalg

from jaxorbit._linalg.sparse.pattern import Pattern

# Beyond this half-width, SuperLU is quicker than LAPACK's banded solver.
_WIDEST_BAND = 12
# A matrix with this share of entries is factorised as a dense one.
_DENSE_SHARE = 0.2


class Factors(NamedTuple):
    """`solve(rows, transposed)` solves for each row. It gives NaN if the matrix is singular."""

    solve: Callable[[np.ndarray, bool], np.ndarray]
    bytes: int


_SINGULAR = Factors(lambda rows, transposed: rows * np.nan, 0)


class Band(NamedTuple):
    """An order of the components, in which all entries lie within `width` of the diagonal."""

    order: np.ndarray
    places: np.ndarray
    width: int

    @classmethod
    def of(cls, pattern: Pattern) -> "Band":
        rows, columns, size = *pattern[:2], len(pattern.colours)
        graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        order = csgraph.reverse_cuthill_mckee(graph).astype(np.intp)
        places = np.argsort(order)
        return cls(order, places, int(abs(places[rows] - places[columns]).max()))


class SparseJacobian:
    """The Jacobian itself, or its strong entries."""

    def __init__(self, pattern: Pattern, band: Band, values: np.ndarray) -> None:
        self.pattern, self.band, self.values = pattern, band, values

    @functools.cached_property
    def matrix(self) -> sparse.csc_array:
        return sparse.csc_array((self.values, self.pattern[:2]), (len(self.band.order),) * 2)

    def with_values(self, values: np.ndarray) -> "SparseJacobian":
        return SparseJacobian(self.pattern, self.band, values)

    def with_symmetric_pattern(self) -> "SparseJacobian":
        """With a zero for each mirror image that it lacks, which the colours do not allow for."""
        (rows, columns, colours), size = self.pattern, len(self.band.order)
        keys, places = np.unique(
            [rows * size + columns, columns * size + rows], return_inverse=True
        )
        values = np.bincount(places[0], self.values, len(keys))
        return SparseJacobian(Pattern(keys // size, keys % size, colours), self.band, values)

    def restricted(self, chosen: np.ndarray) -> "SparseJacobian":
        """The rows and columns where `chosen` is true."""
        if chosen.all():
            return self
        (rows, columns, colours), places = self.pattern, np.cumsum(chosen) - 1
        kept = chosen[rows] & chosen[columns]
        pattern = Pattern(places[rows[kept]], places[columns[kept]], colours[chosen])
        return SparseJacobian(pattern, Band.of(pattern), self.values[kept])

    def times(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return ((self.matrix.T if transposed else self.matrix) @ rows.T).T

    def shifted(self, shift: complex) -> Factors:
        size = len(self.band.order)
        if self.band.width <= _WIDEST_BAND:
            return self._banded(shift)
        if len(self.values) > _DENSE_SHARE * size**2:
            return _dense(shift * np.eye(size) - self.matrix.toarray())
        matrix = shift * sparse.eye_array(size, format="csc") - self.matrix
        try:
            factors = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:
            return _SINGULAR
        solve = lambda rows, transposed: factors.solve(rows.T, "T" if transposed else "N").T
        # SuperLU holds on to its workspace.
        return Factors(solve, 3 * factors.nnz * matrix.dtype.itemsize)

    def _banded(self, shift: complex) -> Factors:
        order, places, width = self.band
        rows, columns = places[self.pattern.rows], places[self.pattern.columns]
        packed = np.zeros((3 * width + 1, len(order)), np.result_type(shift, float), "F")
        packed[2 * width + rows - columns, columns] = -self.values
        packed[2 * width] += shift
        factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (packed,))
        packed, pivots, _ = factorise(packed, width, width, overwrite_ab=True)

        def solve(rows: np.ndarray, transposed: bool) -> np.ndarray:
            ordered = rows.take(order, 1).T
            solved = substitute(packed, width, width, ordered, pivots, transposed, overwrite_b=True)
            return solved[0].T.take(places, 1)

        return Factors(solve, packed.nbytes)


def _dense(matrix: np.ndarray) -> Factors:
    factorise, substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    packed, pivots, _ = factorise(matrix)
    solve = lambda rows, transposed: substitute(packed, pivots, rows.T, transposed)[0].T
    return Factors(solve, packed.nbytes)


class Fourier(NamedTuple):
    """The discrete Fourier transform of a state that is several grids of this shape, or none."""

    grid: tuple[int, ...] = ()

    def __call__(self, rows: np.ndarray, *, inverse: bool = False) -> np.ndarray:
        if not self.grid:
            return rows
        transform = fft.ifftn if inverse else fft.fftn
        axes = tuple(range(-len(self.grid), 0))
        return transform(rows.reshape(-1, *self.grid), axes=axes).reshape(rows.shape)


class DiagonalPart(NamedTuple):
    """Stands in for a dense Jacobian whose stiff part is diagonal in some `basis`."""

    basis: Fourier
    values: np.ndarray

    @property
    def matrix(self) -> sparse.csc_array:
        values = (
            np.full(len(self.values), self.values.mean().real) if self.basis.grid else self.values
        )
        return sparse.diags_array(values, format="csc")

    def times(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        values = self.values.conj() if transposed else self.values
        return self.basis(self.basis(rows) * values, inverse=True).real

    def shifted(self, shift: complex) -> Factors:
        def solve(rows: np.ndarray, transposed: bool) -> np.ndarray:
            values = self.values.conj() if transposed else self.values
            solved = self.basis(self.basis(rows) / (shift - values), inverse=True)
            return solved if np.iscomplexobj(rows) else solved.real

        return Factors(solve, 0)


Jacobian = SparseJacobian | DiagonalPart
