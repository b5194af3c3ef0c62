"""Polynomials on [-1, 1], from their values at Chebyshev points.

The points, or the coefficients, lie along the first axis. Any other axes hold more polynomials.
"""

import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import fold_rows, stop_gradient
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._linalg.dense import matmul

DEGREE = 16
POINTS = chebyshev.chebpts2(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(POINTS, DEGREE))
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly(row), (0, DEGREE - k)) for k, row in enumerate(np.eye(DEGREE + 1))]
)
# Those of Clenshaw and Curtis, for the mean.
WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k**2) for k in range(DEGREE + 1)]) @ _TO_SERIES
# From any of these, Newton's method comes to a peak or a root beside it in a few steps.
GRID = np.linspace(-1, 1, 4 * DEGREE)
_GRID_POWERS = np.vander(GRID, DEGREE + 1, increasing=True)
_SLOPE = np.diag(np.arange(1.0, DEGREE + 1), 1)
_DERIVATIVES = np.stack([np.eye(DEGREE + 1), _SLOPE, _SLOPE @ _SLOPE], 1)
NEWTON_STEPS = 4


def _applied(matrix: np.ndarray, rows: Array) -> Array:
    product = matmul(real(matrix).reshape(-1, len(rows)), rows.reshape(len(rows), -1))
    return product.reshape(*matrix.shape[:-1], *rows.shape[1:])


def series(values: Array) -> Array:
    """The Chebyshev coefficients of what they differ by from the first."""
    return _applied(_TO_SERIES, values - values[0])


def _horner(powers: Array, points: Array) -> Array:
    zeros = 0 * (powers[0][:, None] + stop_gradient(points))
    return fold_rows(
        lambda total, row: total * points + row[:, None], stop_gradient(zeros), powers[::-1]
    )


class Polynomials:
    """Powers lose no digits here, since the series that they come from has decayed."""

    def __init__(self, values: Array) -> None:
        self.first = values[0]
        self.powers = _applied(_DERIVATIVES, _applied(_TO_POWERS, series(values)))

    def at(self, points: Array) -> tuple[Array, Array, Array]:
        """The values and two derivatives. `points` has one more axis, in front."""
        values, slopes, bends = _horner(self.powers, points)
        return self.first + values, slopes, bends

    def peaks(self, low: Array, high: Array) -> Array:
        """Where each is highest, in either half of the range from `low` to `high`.

        That range may reach a little beyond the points.
        """
        still, *ends = stop_gradient((self.powers, low, high))
        heights = _applied(_GRID_POWERS, still[:, 0])
        best = xp.argmax(heights.reshape(2, -1, *heights.shape[1:]), 1)
        best += (np.arange(2) * len(GRID) // 2).reshape(2, *[1] * self.first.ndim)
        points, spacing = xp.asarray(real(GRID))[best], float(GRID[1] - GRID[0])
        flat = -1e3 * epsilon() * abs(stop_gradient(self.first))

        def nearer(points: Array, _: Array) -> Array:
            _, slope, bend = _horner(still, points)
            step = xp.where(bend < flat, -slope / bend, 0)
            return xp.clip(points + xp.clip(step, -spacing, spacing), *ends)

        def following(points: Array, _: Array) -> Array:
            """It changes no value, but gives a peak the derivatives of its place."""
            _, slope, bend = _horner(self.powers, points)
            is_peak = (bend < flat) & (abs(slope) < -(epsilon() ** (1 / 3)) * bend)
            return points - xp.where(is_peak, slope / xp.where(is_peak, bend, 1), 0)

        points = xp.where(points == -1, ends[0], xp.where(points == 1, ends[1], points))
        points = fold_rows(nearer, points, np.arange(NEWTON_STEPS))
        points = xp.where(points == ends[0], low, xp.where(points == ends[1], high, points))
        return points if xp.on_host else fold_rows(following, points, np.arange(2))
