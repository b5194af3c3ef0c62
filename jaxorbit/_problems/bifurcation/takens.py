"""Equilibria near a Bogdanov-Takens point, by the sum and product of their two slowest eigenvalues.

Those two numbers are smooth where the eigenvalues are not, and unfold the point. For the host.
"""

from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._linalg.decompositions import eigenvalues, inverse, sorted_schur
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._solve.newton import Correction, undamped

# A parameter near zero is measured against this share of its span.
_NEAR_ZERO = 0.01


def _plane(jacobian: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right and left bases of the two eigenvalues nearest zero, whose product is the identity."""
    matrix = jacobian[:, : len(sizes)] * sizes / sizes[:, None]
    between = np.append(np.sort(abs(eigenvalues(matrix))), np.inf)[1:3].mean()
    is_slow = lambda value: abs(value) < between
    right, left = (sorted_schur(one, is_slow)[1][:, :2] for one in (matrix, matrix.T))
    return right * sizes[:, None], inverse(left.T @ right) @ left.T / sizes


def pair_equations(
    steady: Steady, point: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field, the sum and the product; and their Jacobian by the state and two parameters."""
    value, jacobian = steady.linearised(point := real(point))
    right, left = _plane(jacobian, sizes)
    (a, b), (c, d) = left @ jacobian[:, : steady.size] @ right
    (by_a, by_c), (by_b, by_d) = (left @ steady.bent(point, real(v))[0] for v in right.T)
    rows = by_a + by_d, d * by_a + a * by_d - b * by_c - c * by_b
    return np.append(value, [a + d, a * d - b * c]), np.vstack([jacobian, *rows])


def units_of(point: np.ndarray, sizes: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.maximum(abs(point), np.append(sizes, _NEAR_ZERO * spans))


class _Pair(NamedTuple):
    steady: Steady
    units: np.ndarray
    wanted: np.ndarray

    def linearised(self, point: np.ndarray, last: Correction | None) -> Correction:
        value, jacobian = pair_equations(self.steady, point, self.units[:-2])
        change = solve_scaled(jacobian, (self.wanted - value)[:, None], self.units)[:, 0]
        return Correction(
            change, self.units, np.max(abs(change) / self.units) <= default_tolerance()
        )


def with_pair(
    steady: Steady, start: np.ndarray, sizes: np.ndarray, spans: np.ndarray, *pair: float
) -> np.ndarray | None:
    """The equilibrium and the two parameters near `start` at which it has this sum and product."""
    equations = _Pair(steady, units_of(start, sizes, spans), np.append(0 * sizes, pair))
    found = undamped(equations, start)
    return real(found.unknowns) if found.last.is_last else None


def normal_form(
    steady: Steady, point: np.ndarray, sizes: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """a and b of w'' = aw² + bww' (Kuznetsov, 1999), and the axes of w and w' as rows."""
    jacobian = steady.linearised(point)[1][:, : steady.size]
    right, left = _plane(jacobian, sizes)
    nilpotent = left @ jacobian @ right
    second = np.eye(2)[np.linalg.norm(nilpotent, axis=0).argmax()]
    chain = np.column_stack([nilpotent @ second, second])
    axes, duals = (right @ chain).T, inverse(chain) @ left
    form = duals @ steady.bent_by_state(point, real(axes[0]))[0] @ axes.T
    return form[1, 0] / 2, form[0, 0] + form[1, 1], axes
