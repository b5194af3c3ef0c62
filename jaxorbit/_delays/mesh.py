"""Piecewise polynomials, each given by its values at the start of its interval and at Radau's points.

Collocation at those points is L-stable, so a stiff mode gets a multiplier near zero on any mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev, legendre

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.precision import real
from jaxorbit._linalg.decompositions import inverse
from jaxorbit._linalg.dense import matmul
from jaxorbit._propagation.runge_kutta.radau import slope_matrix

DEGREE = 8


def _radau() -> tuple[np.ndarray, np.ndarray]:
    """The points in [0, 1], and the matrix from values there to slopes."""
    polynomial = legendre.Legendre.basis(DEGREE) - legendre.Legendre.basis(DEGREE - 1)
    roots = polynomial.roots().real
    roots -= polynomial(roots) / polynomial.deriv()(roots)
    points = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
    return points, slope_matrix(points[1:])


POINTS, DERIVATIVE = _radau()
# From slopes at Radau's points to the changes since the start.
INTEGRAL = inverse(DERIVATIVE[1:, 1:])
# From values to Chebyshev's coefficients.
SERIES = inverse(chebyshev.chebvander(2 * POINTS - 1, DEGREE))


def _indices(values: Array) -> Array:
    return xp.asarray(values).astype(np.int32)


def weights_at(shares: Array) -> Float[Array, "... degree+1"]:
    """Those of an interval's values, at these shares of its width."""
    twice = 4 * shares - 2
    terms = [xp.full_like(shares, 1), twice / 2]
    while len(terms) <= DEGREE:
        terms.append(twice * terms[-1] - terms[-2])
    return matmul(xp.stack(terms, -1).reshape(-1, DEGREE + 1), real(SERIES)).reshape(
        *shares.shape, DEGREE + 1
    )


def combined(weights: Array, values: Array) -> Array:
    """The change since the interval's start. From differences, so that no level adds its rounding."""
    return matmul(weights[..., None, :], values - values[..., :1, :])[..., 0, :]


def points_of(edges: Array) -> Array:
    """The times of all the nodes."""
    inner = edges[:-1, None] + xp.diff(edges)[:, None] * real(POINTS[None, :-1])
    return xp.append(inner, edges[-1:])


def node_indices(intervals: Array) -> Int[Array, "... degree+1"]:
    steps = np.arange(DEGREE + 1, dtype=np.int32).reshape(*[1] * intervals.ndim, -1)
    return DEGREE * intervals[..., None] + steps


class Stencil(NamedTuple):
    """How some times are read from the nodes."""

    nodes: Int[Array, "... degree+1"]
    weights: Float[Array, "... degree+1"]
    widths: Array
    # The whole periods between each time and the one that is read.
    laps: Array


def stencil_on(edges: Array, times: Array, bias: float = 0.0) -> Stencil:
    """A time up to `bias` past an edge is read from the interval before it."""
    edges = xp.asarray(edges)
    last = _indices(xp.maximum(xp.sum(xp.diff(edges) > 0) - 1, 0))
    intervals = _indices(xp.clip(xp.searchsorted(edges, times - bias, "right") - 1, 0, last))
    widths = edges[intervals + 1] - edges[intervals]
    weights = weights_at((times - edges[intervals]) / widths)
    return Stencil(node_indices(intervals), weights, widths, xp.zeros_like(times))


class Profile(NamedTuple):
    """One period, as a function of the time in periods. Trailing intervals of no width are spare.

    The last node is the first again, but for the whole turns of any angles.
    """

    edges: Float[Array, " intervals+1"]
    nodes: Float[Array, "intervals*degree+1 state"]

    @classmethod
    def of(cls, function: Callable[[Array], Array], edges: Array, lift: Array) -> "Profile":
        nodes = function(points_of(edges)[1:])
        return cls(edges, xp.concatenate([nodes[-1:] - lift[None], nodes]))

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.edges) - 1

    @property
    def lift(self) -> Array:
        return self.nodes[-1] - self.nodes[0]

    @property
    def points(self) -> Array:
        """Those at which the equations are collocated."""
        return points_of(self.edges)[1:]

    @property
    def widths(self) -> Array:
        """That of the interval of each of the `points`."""
        return xp.repeat(xp.diff(self.edges), DEGREE)

    @property
    def quadrature(self) -> Array:
        return (xp.diff(self.edges)[:, None] * real(INTEGRAL[-1:])).ravel()

    @property
    def pieces(self) -> Float[Array, "intervals degree+1 state"]:
        return self.nodes[node_indices(np.arange(self.count, dtype=np.int32))]

    @property
    def rises(self) -> Array:
        """The slope at each of the `points`, times the width of its interval."""
        pieces = self.pieces
        rises = matmul(real(DERIVATIVE[None, 1:]), pieces - pieces[:, :1])
        return rises.reshape(-1, self.nodes.shape[1])

    @property
    def point_slopes(self) -> Array:
        return self.rises / self.widths[:, None]

    def stencil(self, times: Array, bias: float = 0.0) -> Stencil:
        laps = stop_gradient(xp.floor(times - self.edges[0] - bias))
        return stencil_on(self.edges, times - laps, bias)._replace(laps=laps)

    def read(self, stencil: Stencil) -> Array:
        values, lift = self.nodes[stencil.nodes], self.lift.reshape(*[1] * stencil.laps.ndim, -1)
        change = combined(stencil.weights, values) + stencil.laps[..., None] * lift
        return values[..., 0, :] + change

    def slopes(self, stencil: Stencil) -> Array:
        weights = matmul(stencil.weights.reshape(-1, DEGREE + 1), real(DERIVATIVE))
        rises = combined(weights.reshape(stencil.weights.shape), self.nodes[stencil.nodes])
        return rises / stencil.widths[..., None]

    def at(self, times: Array) -> Array:
        return self.read(self.stencil(times))

    def on(self, edges: Array) -> "Profile":
        return Profile.of(self.at, edges, self.lift)

    def cut(self, pieces: int) -> "Profile":
        """With each interval cut into so many equal ones."""
        shares = real(np.arange(pieces)[None] / pieces)
        edges = xp.append(
            self.edges[:-1, None] + xp.diff(self.edges)[:, None] * shares, self.edges[-1:]
        )
        weights = weights_at(real((np.arange(pieces)[:, None] + POINTS[1:]).ravel() / pieces))
        old = self.pieces
        nodes = (old[:, :1] + matmul(weights[None], old - old[:, :1])).reshape(-1, old.shape[2])
        return Profile(edges, xp.concatenate([self.nodes[:1], nodes[:-1], self.nodes[-1:]]))

    def cut_unevenly(self, pieces: np.ndarray) -> "Profile":
        """Each into its own number. For the host."""
        if np.all(pieces == 1):
            return self
        total = np.append(0, np.cumsum(pieces))
        return self.on(real(np.interp(np.arange(total[-1] + 1), total, self.edges)))

    def without_spares(self) -> "Profile":
        """The host drops them. A trace cannot, and cuts other intervals to use them."""
        used = _indices(xp.maximum(xp.sum(xp.diff(self.edges) > 0), 1))
        if xp.on_host:
            return Profile(self.edges[: used + 1], self.nodes[: DEGREE * used + 1])
        new = np.arange(count := self.count, dtype=np.int32)
        old = ((new + 1) * used - 1) // count
        first, last = count * old // used, count * (old + 1) // used
        shares = (new - first).astype(self.edges.dtype) / (last - first).astype(self.edges.dtype)
        edges = self.edges[old] + shares * (self.edges[old + 1] - self.edges[old])
        return self.on(xp.append(edges, self.edges[-1:]))

    def with_spares(self, count: int) -> "Profile":
        """So that it has `count` intervals."""
        edges, nodes = (
            xp.concatenate([rows, xp.repeat(rows[-1:], each * (count - self.count), 0)])
            for rows, each in zip(self, (1, DEGREE))
        )
        return Profile(edges, nodes)


def equal_edges(count: int) -> np.ndarray:
    return real(np.linspace(0, 1, count + 1))
