"""A matrix with the same eigenvalues as a given one, which rounding moves as little as may be.

Entries that lie on no cycle of the matrix's graph change no eigenvalue, and are dropped: they make a
one-way chain a Jordan block. The rest are put in the units that minimise the sum of their sizes
(Osborne, 1960). Convection needs units that grow by a small factor from each point to the next, which
the usual sweeps over the rows never find. Newton's method does, since that sum is convex in their logarithms.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select, while_loop
from jaxorbit._backend.precision import by_precision, epsilon, integer
from jaxorbit._linalg.dense import solve_linear
from jaxorbit._linalg.sparse.matrices import SparseJacobian

# Each step shrinks an entry that is out of balance by a factor of e or more.
_MOST_STEPS = 40


def _grounding() -> float:
    """The share of its diagonal that makes a graph's Laplacian regular, well above rounding."""
    return by_precision(1e3, 1e2) * epsilon()


class _DenseGraph:
    """Numbers on the entries are square arrays. It can be traced."""

    def mirrored(self, numbers: Array) -> Array:
        return numbers.T

    def rises(self, logs: Array) -> Array:
        return logs[None] - logs[:, None]

    def potential(self, weights: Array, flows: Array) -> Array:
        """Solves with the Laplacian of the `weights`, for each row's `flows` less its column's."""
        weights = weights + weights.T
        degrees = xp.sum(weights, 1)
        degrees = xp.where(degrees > 0, degrees, 1)
        identity = xp.eye(len(weights), dtype=weights.dtype)
        laplacian = (1 + _grounding()) * identity - weights / degrees[:, None]
        return solve_linear(laplacian, xp.sum(flows - flows.T, 1) / degrees)


class _SparseGraph:
    """As `_DenseGraph`, with a number for each entry of a pattern that is symmetric."""

    def __init__(self, jacobian: SparseJacobian) -> None:
        self.jacobian, (self.rows, self.columns) = jacobian, jacobian.pattern[:2]
        self.size = len(jacobian.band.order)
        self.mirror = np.empty(len(self.rows), int)
        self.mirror[np.lexsort((self.rows, self.columns))] = np.lexsort((self.columns, self.rows))

    def mirrored(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[self.mirror]

    def rises(self, logs: np.ndarray) -> np.ndarray:
        return logs[self.columns] - logs[self.rows]

    def potential(self, weights: np.ndarray, flows: np.ndarray) -> np.ndarray:
        weights = weights + self.mirrored(weights)
        degrees = np.bincount(self.rows, weights, self.size)
        degrees = np.where(degrees > 0, degrees, 1)
        right = np.bincount(self.rows, flows - self.mirrored(flows), self.size) / degrees
        if not right.any():
            return right
        walk = self.jacobian.with_values(weights / degrees[self.rows])
        return walk.shifted(1 + _grounding()).solve(right[None], False)[0]


class _Newton(NamedTuple):
    logs: Array
    # How far the last step would have changed the ratio of two units, as a logarithm.
    change: Array
    count: Array


def _log_units(graph: _DenseGraph | _SparseGraph, sizes: Array) -> Array:
    """For the `sizes` of the entries off the diagonal. The units themselves could overflow."""
    own = xp.log(sizes)
    scaled = lambda logs: xp.exp(own + graph.rises(logs))
    # The sum cannot tell whether much smaller entries have gained.
    is_no_worse = lambda logs, now: xp.sum(scaled(logs)) <= (1 + _grounding()) * xp.sum(now)

    def step(now: _Newton) -> _Newton:
        weights = scaled(now.logs)
        full = graph.potential(weights, weights)
        full = xp.where(xp.all(xp.isfinite(full)), full, 0)
        overshoots = lambda move: (
            (xp.ptp(move) > epsilon()) & ~is_no_worse(now.logs + move, weights)
        )
        move = while_loop(overshoots, lambda move: move / 4, full)
        return _Newton(now.logs + move, xp.ptp(full), now.count + 1)

    # Making each entry as large as its mirror image is the answer already, if that can be done.
    mutual = xp.exp((own + graph.mirrored(own)) / 2)
    excess = xp.where(mutual > 0, own - graph.mirrored(own), 0) / 2
    logs = graph.potential(mutual, mutual * excess)
    logs = select(is_no_worse(logs, sizes), logs, xp.zeros_like(logs))
    unfinished = lambda now: (now.change > 1) & (now.count < _MOST_STEPS)
    return while_loop(unfinished, step, step(_Newton(logs, xp.ptp(logs), integer(0)))).logs


def _rescaled(values: Array, rises: Array) -> Array:
    half = xp.exp(xp.where(values == 0, 0, rises) / 2)
    return values * half * half


def blocks_of(matrix: sparse.sparray | np.ndarray) -> np.ndarray:
    """For each component, the number of its diagonal block in the block triangular form."""
    return csgraph.connected_components(sparse.csr_array(matrix != 0), connection="strong")[1]


def _on_cycles(matrix: Array) -> Array:
    if xp.on_host:
        blocks = blocks_of(matrix)
        return blocks[:, None] == blocks
    reaches = (matrix != 0) | np.eye(len(matrix), dtype=bool)

    def doubled(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = carry[0].astype(np.float32)
        return paths @ paths > 0, carry[1] + 1

    unfinished = lambda carry: (carry[1] < math.log2(len(matrix))) & ~xp.all(carry[0])
    reaches = while_loop(unfinished, doubled, (reaches, integer(0)))[0]
    return reaches & reaches.T


def balanced(matrix: Array) -> Array:
    """Of a square array, which stays as it is unless it is finite. Not differentiable."""
    is_finite, graph = xp.all(xp.isfinite(matrix)), _DenseGraph()
    kept = xp.where(_on_cycles(matrix) & is_finite, matrix, 0)
    logs = _log_units(graph, xp.where(np.eye(len(matrix), dtype=bool), 0, abs(kept)))
    return xp.where(is_finite, _rescaled(kept, graph.rises(logs)), matrix)


def balanced_blocks(jacobian: SparseJacobian) -> tuple[SparseJacobian, np.ndarray, np.ndarray]:
    """The same of a sparse matrix; its `blocks_of`; and the logarithms of its units. For the host."""
    blocks, jacobian = blocks_of(jacobian.matrix), jacobian.with_symmetric_pattern()
    graph = _SparseGraph(jacobian)
    kept = np.where(blocks[graph.rows] == blocks[graph.columns], jacobian.values, 0)
    logs = _log_units(graph, np.where(graph.rows == graph.columns, 0, abs(kept)))
    return jacobian.with_values(_rescaled(kept, graph.rises(logs))), blocks, logs
