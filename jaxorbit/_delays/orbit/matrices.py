"""The sparse matrices of collocation, and their solves. For the host.

With a few components they are factorised. With more, the delays would fill the factors in, so one
period is stepped through interval by interval, and GMRES does the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse import linalg

from jaxorbit._backend.progress import heartbeat
from jaxorbit._delays.mesh import DEGREE
from jaxorbit._linalg.decompositions import inverse

# Up to so many unknowns a matrix is dense. It is factorised up to so many, or so many components.
_LARGEST_DENSE, _LARGEST_FACTORISED, _FEW_COMPONENTS = 256, 1200, 4
# Or up to so many, if GMRES has failed.
_LARGEST_RESORT = 12_000
_KRYLOV_VECTORS = 400
# Of a solve: for a derivative, and for a step of Newton's method.
PRECISE, ROUGH = 1e-11, 1e-5

# From columns on the right, and whether the matrix is to be transposed.
Solve = Callable[[np.ndarray, bool], np.ndarray]


class Blocks(NamedTuple):
    """Each point's rows are its `coefficients` times a few reads, each a weighted sum of nodes."""

    coefficients: Float[Array, "points width reads width"]
    # Counted from the first point. Those outside the period belong to other laps.
    places: Int[Array, "points reads degree+1"]
    weights: Float[Array, "points reads degree+1"]
    # How large each unknown is.
    sizes: Float[Array, "points width"]

    @property
    def is_small(self) -> bool:
        return self.sizes.size <= _LARGEST_FACTORISED or self.sizes.shape[1] <= _FEW_COMPONENTS

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part.sum()) for part in self)

    def periodic(self, exponent: complex = 0) -> "Blocks":
        """For unknowns that are multiplied by exp(`exponent`) in each period."""
        laps, places = np.divmod(self.places, len(self.places))
        weights = self.weights * np.exp(exponent * laps) if exponent else self.weights
        return self._replace(places=places, weights=weights)

    def within(self, start: int, stop: int) -> "Blocks":
        """Only the part that reads these places, which are then counted from `start`."""
        is_in = (self.places >= start) & (self.places < stop)
        return self._replace(places=is_in * (self.places - start), weights=is_in * self.weights)

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of its entries, which may repeat."""
        count, width = self.sizes.shape
        row, read, column = np.nonzero(self.coefficients.any(0))
        values = self.coefficients[:, row, read, column, None] * self.weights[:, read]
        columns = self.places[:, read] * width + column[:, None]
        rows = np.repeat(np.arange(count)[:, None] * width + row, DEGREE + 1)
        kept = np.flatnonzero(values)
        return rows[kept], columns.ravel()[kept], values.ravel()[kept]


class Product:
    """Of `Blocks` that read `length` nodes, without forming them."""

    def __init__(self, blocks: Blocks, length: int) -> None:
        count, self.width, reads, _ = blocks.coefficients.shape
        self.coefficients = blocks.coefficients.reshape(count, self.width, -1)
        starts = np.arange(count * reads + 1) * (DEGREE + 1)
        entries = blocks.weights.ravel(), blocks.places.ravel(), starts
        self.reads = sparse.csr_array(entries, (count * reads, length))

    def __call__(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        count, columns = len(self.coefficients), vectors.shape[1]
        if transposed:
            reads = _times(self.coefficients.mT, vectors.reshape(count, self.width, columns))
            return (self.reads.T @ reads.reshape(self.reads.shape[0], -1)).reshape(-1, columns)
        reads = self.reads @ vectors.reshape(self.reads.shape[1], -1)
        return _times(self.coefficients, reads.reshape(count, -1, columns)).reshape(-1, columns)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A real `matrix` is not copied to meet complex `vectors`."""
    if np.iscomplexobj(vectors):
        return (matrix @ np.ascontiguousarray(vectors, complex).view(float)).view(complex)
    return matrix @ vectors


def _unknown(right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return np.nan * right


def _factorised(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    *,
    is_causal: bool = False,
) -> Solve:
    """One that `is_causal` is triangular but for small blocks, and so in its best order already."""
    size, values = len(units), values * units[columns]
    # By its sum, so that a full row is the last to be taken as a pivot.
    norms = np.bincount(rows, abs(values), size)
    values, units, norms = values / norms[rows], units[:, None], norms[:, None]
    if not (np.isfinite(values).all() and norms.all()):
        return _unknown
    if size <= _LARGEST_DENSE and values.dtype.kind == "f":
        matrix = np.bincount(columns * size + rows, values, size**2).reshape(size, size).T
        factor, apply = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        factors = factor(matrix, overwrite_a=True)[:2]
        solve = lambda right, transposed: apply(*factors, right, trans=int(transposed))[0]
    else:
        matrix = sparse.csc_array(
            (values, (rows, columns)), (size, size), np.result_type(values, 1.0)
        )
        try:
            lu = linalg.splu(matrix, "NATURAL", 0.1) if is_causal else linalg.splu(matrix)
        except RuntimeError:
            return _unknown
        solve = lambda right, transposed: lu.solve(right.astype(matrix.dtype), "NT"[transposed])

    def solved(right: np.ndarray, transposed: bool) -> np.ndarray:
        if np.iscomplexobj(right) and values.dtype.kind == "f":
            return solved(right.real, transposed) + 1j * solved(right.imag, transposed)
        return (
            solve(right * units, True) / norms
            if transposed
            else solve(right / norms, False) * units
        )

    return solved


class _Sweep:
    """Solves for each interval in turn, from what the earlier ones of this period hold."""

    def __init__(self, blocks: Blocks) -> None:
        count, width = blocks.sizes.shape
        self.size, self.steps = DEGREE * width, []
        for start in range(0, count, DEGREE):
            part = Blocks(*(v[start : start + DEGREE] for v in blocks))
            own = part.within(start, start + DEGREE)
            weights = np.einsum(
                "prl,prlq->prq", own.weights, own.places[..., None] == np.arange(DEGREE)
            )
            matrix = (own.coefficients.transpose(0, 1, 3, 2) @ weights[:, None]).mT
            units = part.sizes.ravel().astype(float)
            matrix = matrix.reshape(self.size, -1) * units / units[:, None]
            solver = inverse(matrix) * units[:, None] / units
            self.steps.append((solver, Product(part.within(0, start), max(start, 1))))

    def __call__(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        heartbeat()
        result = right.astype(np.result_type(right, float))
        for index, (solver, earlier) in list(enumerate(self.steps))[:: -1 if transposed else 1]:
            before, own = result[: index * self.size], result[index * self.size :][: self.size]
            if index and not transposed:
                own -= earlier(before)
            own[:] = _times(solver.T if transposed else solver, own)
            if index and transposed:
                before -= earlier(own, True)
        return result


def one_period(blocks: Blocks) -> Solve:
    """For the unknowns of one period, if those before it are zero."""
    if not blocks.is_finite:
        return _unknown
    if not blocks.is_small:
        return _Sweep(blocks)
    return _factorised(
        *blocks.within(0, len(blocks.places)).triplets(), blocks.sizes.ravel(), is_causal=True
    )


class Bordered:
    """The periodic matrix, with a few more full `columns`, and as many full `rows`."""

    def __init__(
        self,
        blocks: Blocks,
        columns: np.ndarray,
        rows: np.ndarray,
        units: np.ndarray,
        exponent: complex = 0,
    ) -> None:
        """`units` are those of the unknowns of the `columns`."""
        self.blocks, self.columns, self.rows = blocks, columns, rows
        self.periodic = blocks.periodic(exponent)
        self.units = np.append(blocks.sizes, units).astype(float)
        self.is_finite = self.periodic.is_finite and np.isfinite(columns.sum() + rows.sum())

    @functools.cached_property
    def _factors(self) -> Solve:
        size, (below, across), (down, beside) = (
            len(self.columns),
            *map(np.nonzero, (self.rows, self.columns)),
        )
        parts = (
            self.periodic.triplets(),
            (size + below, across, self.rows[below, across]),
            (down, size + beside, self.columns[down, beside]),
        )
        rows, columns, values = map(np.concatenate, zip(*parts))
        return _factorised(rows, columns, values, self.units)

    @functools.cached_property
    def _operators(self) -> tuple[Product, Solve]:
        return Product(self.periodic, len(self.blocks.places)), _Sweep(self.blocks)

    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        own, rest = np.split(vector, [len(self.columns)])
        product = self._operators[0](own[:, None], transposed)[:, 0]
        if transposed:
            return np.append(product, own @ self.columns) + rest @ self.rows
        return np.append(product + self.columns @ rest, self.rows @ vector)

    def _preconditioned(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        own, rest = np.split(vector, [len(self.columns)])
        factors = self.units[len(own) :] / np.linalg.norm(self.rows * self.units, axis=1)
        return np.append(self._operators[1](own[:, None], transposed), rest * factors)

    def _iterated(self, right: np.ndarray, transposed: bool, precision: float) -> np.ndarray:
        units, product, sweep = self.units, self._product, self._preconditioned
        if transposed:
            operator, target = (
                lambda v: units * product(sweep(v / units, True), True),
                units * right,
            )
        else:
            operator = lambda v: sweep(product(units * v, False), False) / units
            target = sweep(right, False) / units
        if not np.isfinite(target).all():
            return _unknown(right)
        dtype = np.result_type(target, self.periodic.weights, self.rows)
        matrix = linalg.LinearOperator((len(units),) * 2, operator, dtype=dtype)
        solved = linalg.gmres(matrix, target, rtol=precision, restart=_KRYLOV_VECTORS, maxiter=2)[0]
        # Rounding may keep it from that precision, where a factorisation would do no better.
        if np.linalg.norm(operator(solved) - target) <= 1e3 * precision * np.linalg.norm(target):
            return sweep(solved / units, True) if transposed else units * solved
        resort = self._factors if len(units) <= _LARGEST_RESORT else _unknown
        return resort(right[:, None], transposed)[:, 0]

    def solve(
        self, right: np.ndarray, transposed: bool = False, precision: float = PRECISE
    ) -> np.ndarray:
        """For a vector on the `right`. It is not finite if the matrix is singular."""
        if not (self.is_finite and np.isfinite(right).all()):
            return _unknown(right)
        if not right.any():
            return 0 * right
        if self.blocks.is_small or "_factors" in vars(self):
            return self._factors(right[:, None], transposed)[:, 0]
        return self._iterated(right, transposed, precision)
