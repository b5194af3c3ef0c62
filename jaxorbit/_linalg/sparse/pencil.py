"""Sparse pencils (J, M), whose eigenvalues are those of M⁻¹J. Nothing dense is formed."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxorbit._linalg.sparse.matrices import Band, Factors, SparseJacobian
from jaxorbit._linalg.sparse.pattern import Pattern

_POWER_STEPS = 12


@functools.lru_cache(maxsize=16)
def _structure(places: bytes, size: int) -> tuple[Pattern, Band, np.ndarray]:
    """The distinct entries with the whole diagonal, and which of them each of the `places` is."""
    given = np.frombuffer(places, np.intp)
    keys, owners = np.unique(np.append(given, np.arange(size) * (size + 1)), return_inverse=True)
    pattern = Pattern(*np.divmod(keys, size), np.arange(size))
    return pattern, Band.of(pattern), owners[: len(given)]


def _summed(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> SparseJacobian:
    pattern, band, owners = _structure((rows.astype(np.intp) * size + columns).tobytes(), size)
    total = lambda part: np.bincount(owners, part, len(pattern.rows))
    summed = (
        total(values.real) + 1j * total(values.imag) if np.iscomplexobj(values) else total(values)
    )
    return SparseJacobian(pattern, band, summed)


def factorised(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> Factors:
    """Of the matrix with these entries, which add up. Its rows may be in any units."""
    sizes = np.bincount(rows, abs(values), size)
    sizes = np.where(sizes > 0, sizes, 1)
    solve, used = _summed(rows, columns, -values / sizes[rows], size).shifted(values.dtype.type(0))
    scaled = lambda b, transposed: solve(b, True) / sizes if transposed else solve(b / sizes, False)
    return Factors(scaled, used)


def _parity(permutation: np.ndarray) -> int:
    size = len(permutation)
    graph = sparse.csr_array((np.ones(size), (np.arange(size), permutation)))
    return (-1) ** (size - csgraph.connected_components(graph, False)[0])


def determinant_sign(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> float:
    """Zero if the matrix with these entries is singular, or not finite."""
    try:
        factors = linalg.splu(sparse.csc_array((values, (rows, columns)), (size, size)))
    except RuntimeError:
        return 0.0
    sign = (
        np.prod(np.sign(factors.U.diagonal())) * _parity(factors.perm_r) * _parity(factors.perm_c)
    )
    return float(np.nan_to_num(sign))


class Pencil:
    def __init__(self, jacobian: sparse.sparray, mass: sparse.sparray) -> None:
        self.jacobian, self.mass = jacobian.tocoo(), mass.tocoo()

    def shifted(self, shift: complex) -> Factors:
        """Of `shift` M - J."""
        jacobian, mass = self.jacobian, self.mass
        rows, columns = (np.append(*pair) for pair in zip(mass.coords, jacobian.coords))
        return factorised(
            rows, columns, np.append(shift * mass.data, -jacobian.data), mass.shape[0]
        )


class Quotient(SparseJacobian):
    """Solves as M⁻¹J does, for a regular M. Its entries are those with each row of M lumped."""

    def __init__(self, pencil: Pencil) -> None:
        jacobian, size = pencil.jacobian, pencil.mass.shape[0]
        self.pencil, self.mass = pencil, pencil.mass.tocsr()
        self.lumps = abs(self.mass).sum(1) * np.where(self.mass.diagonal() < 0, -1, 1)
        lumped = _summed(jacobian.row, jacobian.col, jacobian.data / self.lumps[jacobian.row], size)
        super().__init__(lumped.pattern, lumped.band, lumped.values)

    @functools.cached_property
    def _of_mass(self) -> Factors:
        mass = self.pencil.mass
        return factorised(mass.row, mass.col, mass.data, len(self.lumps))

    def whole_times(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return self._of_mass.solve(rows, True) @ self.pencil.jacobian
        return self._of_mass.solve(rows @ self.pencil.jacobian.T, False)

    def shifted(self, shift: complex) -> Factors:
        solve, used = self.pencil.shifted(shift)

        def whole(rows: np.ndarray, transposed: bool) -> np.ndarray:
            return solve(rows, True) @ self.mass if transposed else solve(rows @ self.mass.T, False)

        return Factors(whole, used)

    def stretched(self) -> tuple[sparse.csc_array, float] | None:
        """A matrix, and a factor by which its field of values may be stretched to hold every
        eigenvalue. None unless M is symmetric and positive definite, as in finite elements."""
        mass, roots = self.mass, np.sqrt(abs(self.lumps))
        if abs(mass - mass.T).max() > 1e-12 * abs(mass).max():
            return None
        pivots = linalg.splu(mass.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
        if np.any(pivots.U.diagonal() <= 0) or np.any(pivots.perm_r != pivots.perm_c):
            return None
        row = np.random.default_rng(0).normal(size=(1, len(roots)))
        for _ in range(_POWER_STEPS):
            row = roots * self._of_mass.solve(roots * row / np.linalg.norm(row), False)
        units = sparse.diags_array(1 / roots)
        # The power method comes from below.
        return (units @ self.pencil.jacobian @ units).tocsc(), 1.5 * float(np.linalg.norm(row))
