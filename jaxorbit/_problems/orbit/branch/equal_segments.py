"""Orbits whose nodes are at equal times."""

import dataclasses

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.tiers import Account, Tiered, in_working_precision, to_host
from jaxorbit._continuation.corrector import Position
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.large_point import (
    LargePoint,
    fine_tolerance,
    solve_large_point,
)
from jaxorbit._problems.orbit.branch.multipliers import rough_tolerance
from jaxorbit._problems.orbit.branch.point import OrbitPoint, Request, solve_point
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.stability.laps import step_tolerance

# A large step that needs more has overshot a fold, and half of it is cheaper than going on.
_LARGE_STEP_ITERATIONS = 8
# After a multiplier this near the unit circle, as in a conservative family, rough ones would be in vain.
_NEAR_CIRCLE = 1e-3

# Compiling takes about as long as a thousand small points on the host.
_solve_point = Tiered(solve_point, price=6.0)


class EqualCorrector(OrbitCorrector):
    _is_near_circle = False

    def stand_at(self, point: OrbitPoint) -> None:
        self._is_near_circle = bool((abs(point.logs.real) < _NEAR_CIRCLE).any())

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> OrbitPoint:
        return self._solved(vector, normal, scale, mesh_tolerance, is_step=False)

    def correct(self, predicted: np.ndarray, normal: np.ndarray, position: Position) -> OrbitPoint:
        return self._solved(
            predicted, normal, position.scale, position.mesh_tolerance, is_step=True
        )

    def _solved(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh: float, is_step: bool
    ) -> OrbitPoint:
        request = Request(*map(real, (vector, normal, scale, self.holds_phase, mesh)))
        with on_host():
            solve = self._large_point if is_matrix_free(self.problem) else self._point
        point = solve(request, is_step)
        if self.adapts_to(point.outcome):
            return self._solved(vector, normal, scale, mesh, is_step)
        return point

    def _point(self, request: Request, is_step: bool) -> OrbitPoint:
        is_rough = not self.needs_multipliers or (is_step and not self._is_near_circle)
        given = self.problem, request, real(rough_tolerance() if is_rough else step_tolerance())
        outcome = to_host(
            _solve_point.on_host(Account(), *given) if self.is_large else _solve_point(*given)
        )
        return OrbitPoint(
            outcome, float(outcome.vector[self.index]), self.problem.field.is_autonomous
        )

    def _large_point(self, request: Request, is_step: bool) -> LargePoint:
        problem, tolerance = self.problem, fine_tolerance()
        if is_step:
            problem = dataclasses.replace(problem, max_iterations=integer(_LARGE_STEP_ITERATIONS))
            tolerance = rough_tolerance()
        with Account().charged():
            outcome = solve_large_point(
                problem, request, tolerance if self.needs_multipliers else None
            )
        outcome, has_trivial = in_working_precision(outcome), problem.field.is_autonomous
        return LargePoint(
            outcome, float(outcome.vector[self.index]), has_trivial, self.problem, request
        )
