"""Orbits whose nodes are at equal times, so that a run of steps can be compiled."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.tiers import SharedTier, in_working_precision
from jaxorbit._continuation.runs import Leap, compiled_run
from jaxorbit._continuation.step import Position, Stride, stride
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.large_point import LargePoint, fine_tolerance
from jaxorbit._problems.orbit.branch.multipliers import rough_tolerance
from jaxorbit._problems.orbit.branch.orbit_track import OrbitTrack
from jaxorbit._problems.orbit.branch.point import Outcome, Point
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.stability.laps import step_tolerance
from jaxorbit._propagation.curve import Curve, sampled_by_shot

# Compiling the steps takes as long as a few dozen small branches on the host.
_PRICE = 6.0
# A large step that needs more has overshot a fold, and half of it is cheaper than going on.
_LARGE_STEP_ITERATIONS = 8
# After a multiplier this near the unit circle, as in a conservative family, rough ones would be in vain.
_NEAR_CIRCLE = 1e-3


def _equal_nodes(curve: Curve, count: Static) -> Any:
    return sampled_by_shot(curve, real(np.arange(count.value) / count.value))


class EqualCorrector(OrbitCorrector):
    _is_near_circle, _first_value = False, math.nan

    @property
    def terrain(self) -> Any:
        return self.orbit_terrain

    def march(self, position: Position, count: int) -> list:
        steps = self._steps(position, count)
        if isinstance(steps[-1], Stride) and self.adapts_to(steps[-1].outcome):
            return self.march(position, count)
        return [
            one._replace(points=list(map(self._point, one.points)))
            if isinstance(one, Leap)
            else one
            for one in steps
        ]

    def _steps(self, position: Position, count: int) -> list:
        problem, tolerance = self.problem, self._multiplier_tolerance(is_step=count > 0)
        if self.is_large and count:
            problem = dataclasses.replace(problem, max_iterations=integer(_LARGE_STEP_ITERATIONS))
        terrain = OrbitTrack(problem, self.settings, tolerance, self.max_period, self._first_value)
        position = Position._make(map(real, position))
        if self._tier.is_compiled:
            return compiled_run(terrain, position, count)
        taken = self._tier.on_host(stride, terrain, position, np.bool_(count == 0))
        return [in_working_precision(taken)]

    def _multiplier_tolerance(self, *, is_step: bool) -> float | None:
        if not self.needs_multipliers:
            return None if self.is_large else rough_tolerance()
        if self.is_large:
            return rough_tolerance() if is_step else fine_tolerance()
        return rough_tolerance() if is_step and not self._is_near_circle else step_tolerance()

    def nodes_of(self, curve: Curve, count: int) -> np.ndarray:
        if self._tier.is_compiled and len(curve.nodes) != count:
            return self._tier(_equal_nodes, curve, Static(count))
        return super().nodes_of(curve, count)

    def set_out(self, start: Point) -> None:
        self._first_value = start.value

    def stand_at(self, point: Point) -> None:
        self._is_near_circle = bool((abs(point.logs.real) < _NEAR_CIRCLE).any())

    def use(self, problem: Problem) -> None:
        super().use(problem)
        vars(self).pop("_tier", None)

    @functools.cached_property
    def _tier(self) -> SharedTier:
        return SharedTier(jax.tree.structure(self.problem), math.inf if self.is_large else _PRICE)

    def point(self, stride: Stride) -> Point:
        return self._point(stride.outcome)

    def _point(self, outcome: Outcome) -> Point:
        facts = outcome, float(outcome.vector[self.index]), self.problem.field.is_autonomous
        return Point(*facts) if outcome.request is None else LargePoint(*facts, self.problem)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        position = Position(vector, normal, np.zeros_like(vector), scale, 0.0, mesh_tolerance)
        return self.point(*self.march(position, 0))
