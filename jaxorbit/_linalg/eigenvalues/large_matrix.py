"""The Jacobian at a large equilibrium, which is known by its products and solves. For the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._linalg.decompositions import inverse
from jaxorbit._linalg.sparse.matrices import DiagonalPart

# The factors are for a shift of this many rounding errors of the fastest rate, so never singular.
_ASIDE = 500
_KRYLOV_VECTORS, _RESTARTS = 100, 3
# An iteration that leaves this share of its solution in doubt has failed.
_UNSOLVED = 1e-3


def generic_rows(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(count).normal(size=(count, size))


def by_parts(product: Callable, rows: np.ndarray) -> np.ndarray:
    return product(rows.real) + 1j * product(rows.imag) if np.iscomplexobj(rows) else product(rows)


class Source(Protocol):
    """The function that a matrix is the Jacobian of."""

    @property
    def is_exact(self) -> bool:
        """Whether the matrix's `form` is all of it, and not only a part to precondition with."""

    def times(self, x: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """The products of its Jacobian at `x`, or of the transpose, with each of the `rows`."""


@dataclasses.dataclass(frozen=True)
class LargeMatrix:
    """J - pull totalsᵀ totals, and then some dense `columns`. Its functions map rows to rows."""

    source: Source
    x: np.ndarray
    form: Any
    columns: np.ndarray
    totals: np.ndarray
    pull: float = 0.0
    is_transposed: bool = False

    def __len__(self) -> int:
        return len(self.x)

    @property
    def T(self) -> "LargeMatrix":
        return dataclasses.replace(self.by_state, is_transposed=not self.is_transposed)

    @property
    def by_state(self) -> "LargeMatrix":
        return dataclasses.replace(self, columns=self.columns[:, :0])

    @functools.cached_property
    def fastest(self) -> float:
        """About the largest modulus of an eigenvalue, whatever the units of the components."""
        if isinstance(self.form, DiagonalPart):
            return float(abs(self.form.values).max()) or 1.0
        entries = abs(self.form.matrix)
        return float(np.sqrt((entries * entries.T).sum(1).max())) or 1.0

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.form.values).all() and np.isfinite(self.columns).all())

    def of_field(self, rows: np.ndarray) -> np.ndarray:
        """The products with J alone."""
        if self.source.is_exact:
            return self.form.times(rows, self.is_transposed)
        return by_parts(lambda rows: self.source.times(self.x, rows, self.is_transposed), rows)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        own, rest = np.split(vector, [len(self)])
        pulled = self.pull * (self.totals @ own) @ self.totals
        return self.of_field(own[None])[0] - pulled + self.columns @ rest

    def __abs__(self) -> sparse.sparray:
        """The sizes of J's entries; for a dense field, of its stiff part."""
        if not isinstance(self.form, DiagonalPart):
            return abs(self.form.matrix)
        values = abs(self.form.values)
        return sparse.diags_array(
            np.full(len(self), values.max()) if self.form.basis.grid else values
        )

    def solver(self, shift: complex, border: np.ndarray | None = None) -> "Solver":
        """For this matrix less `shift`, with a row of `border` for each of its `columns`."""
        return Solver(self, shift, np.zeros((0, len(self))) if border is None else border)


class Solver:
    """Eliminates the dense rows and columns. GMRES makes up for factors that are not exact.

    The change of each total is a further unknown, which keeps the sparse part sparse.
    """

    def __init__(self, matrix: LargeMatrix, shift: complex, border: np.ndarray) -> None:
        size, totals = len(matrix), matrix.totals
        self.matrix, self.shift, self.width = matrix, shift, size + len(border)
        self.is_direct = matrix.source.is_exact and shift != 0
        # A law makes J singular everywhere, and eliminating it cancels all that the factors magnify.
        aside = epsilon() ** 0.5 if len(totals) else _ASIDE * epsilon()
        self.factors = matrix.form.shifted(shift or aside * matrix.fastest)
        self.columns = np.vstack([matrix.columns.T, -matrix.pull * totals])
        self.rows = np.vstack([border[:, :size], totals])
        self.corner = -np.eye(len(self.rows))
        self.corner[: len(border), : len(border)] = border[:, size:]
        self.by_columns = self._factored(self.columns) if len(self.rows) else self.columns
        self.schur = inverse(self.corner - self.rows @ self.by_columns.T)

    def _factored(self, rows: np.ndarray) -> np.ndarray:
        rows = np.array(rows, np.result_type(rows, self.shift))
        return -self.factors.solve(rows, self.matrix.is_transposed)

    def _eliminated(self, rows: np.ndarray) -> np.ndarray:
        own, rest = np.split(rows, [len(self.matrix)], 1)
        own = self._factored(own)
        rest = (rest - own @ self.rows.T) @ self.schur.T
        return np.hstack([own - rest @ self.by_columns, rest])

    def _product(self, rows: np.ndarray) -> np.ndarray:
        own, rest = np.split(rows, [len(self.matrix)], 1)
        top = self.matrix.of_field(own) - self.shift * own + rest @ self.columns
        return np.hstack([top, own @ self.rows.T + rest @ self.corner.T])

    def _iterated(self, first: np.ndarray, *, must_settle: bool) -> np.ndarray:
        if not (np.isfinite(first).all() and first.any()):
            return first
        product = lambda vector: self._eliminated(self._product(vector[None]))[0]
        operator = linalg.LinearOperator((len(first),) * 2, product, dtype=first.dtype)
        limits = {"restart": _KRYLOV_VECTORS, "maxiter": _RESTARTS}
        found = linalg.gmres(operator, first, first, rtol=by_precision(1e-11, 1e-5), **limits)[0]
        left = np.linalg.norm(product(found) - first) / np.linalg.norm(first)
        return found * np.nan if must_settle and not left < _UNSOLVED else found

    def __call__(self, rows: np.ndarray, *, must_settle: bool = True) -> np.ndarray:
        """The solution for each row; NaN if it `must_settle` and does not."""
        solved = self._eliminated(np.pad(rows, ((0, 0), (0, len(self.matrix.totals)))))
        if not self.is_direct:
            solved = np.stack([self._iterated(row, must_settle=must_settle) for row in solved])
        return solved[:, : self.width]

    def softest(self, start: np.ndarray | None = None) -> np.ndarray:
        """By inverse iteration, the direction in which the matrix is all but singular."""
        vector = generic_rows(1, self.width) if start is None else start[None]
        for _ in range(3):
            vector = self(vector / abs(vector).max(), must_settle=False)
        return vector[0] / vector[0, np.argmax(abs(vector))]


class LargeInverse:
    """Of `matrix - shift`. With no shift it is blind where rounding cannot tell it from singular."""

    def __init__(self, matrix: LargeMatrix, shift: float = 0.0) -> None:
        self.aside = 0.0 if shift else _ASIDE * epsilon() * matrix.fastest
        self.solve = matrix.solver(float(shift) + self.aside)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if not vector.any():
            # Far from normal, a pivot can underflow, and 0 / 0 would spoil an exact solution.
            return vector
        solved = self.solve(vector[None])
        return real((solved + self.aside * self.solve(solved) if self.aside else solved)[0])

    def spread(self, sizes: np.ndarray) -> np.ndarray:
        """About how far errors of these `sizes` can move the solution."""
        scattered = self @ (sizes * generic_rows(1, len(sizes))[0])
        moved = np.maximum(abs(self @ sizes), abs(scattered).max())
        # Along a chain that amplifies, the solution overflows.
        return np.where(np.isnan(moved), np.inf, moved)
