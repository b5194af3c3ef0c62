"""Curves of a user's events, such as a backbone. They have no special points."""

import numpy as np

from jaxorbit._backend.precision import real
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.bifurcation.curve_events import CurveFacts, CurvePoint
from jaxorbit._problems.bifurcation.equilibrium_curves import EquilibriumCurve
from jaxorbit._problems.bifurcation.orbit_curves import OrbitCurve


class EquilibriumConditionCurve(EquilibriumCurve):
    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        return point.found and self.steady.admits(real(point.vector), real(self.origin)), facts

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> bool:
        return self.critical.has_settled(change, self.tol)

    def is_stable(self, point: CurvePoint) -> bool:
        return bool(self.solution(point).stable)


class OrbitConditionCurve(OrbitCurve):
    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        solution = self.base.verified(self.own(point.vector))
        is_true = (solution.result == RESULTS.successful) & (solution.error <= 10 * self.tol)
        return is_true, facts._replace(solution=solution)
