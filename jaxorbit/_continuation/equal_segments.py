"""Orbits whose nodes are at equal times, so that a run of steps can be compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.packing import bind
from .._backend.tiers import Account, account_of, in_working_precision
from .._model.precision import integer, real
from .._shooting.problem import Problem
from .._stability.periodic_qr import step_tolerance
from . import orbit_steps
from .large_point import LargePoint, fine_tolerance
from .multipliers import rough_tolerance
from .orbit_corrector import OrbitCorrector
from .point import Point
from .stride import Position, Stride, stride

# Compiling the steps takes as long as a few dozen small branches on the host.
_PRICE = 6.0
# A large step that needs more has overshot a fold, and half of it is cheaper than going on.
_LARGE_STEP_ITERATIONS = 8
# After a multiplier this near the unit circle, as in a conservative family, rough ones would be in vain.
_NEAR_CIRCLE = 1e-3


class EqualCorrector(OrbitCorrector):
    _is_near_circle = False

    @property
    def terrain(self) -> Any:
        return self.orbit_terrain

    def march(self, position: Position, count: int) -> list[Stride]:
        strides = self._strides(position, count)
        return self.march(position, count) if self.adapts_to(strides[-1].outcome) else strides

    def _strides(self, position: Position, count: int) -> list[Stride]:
        tolerance = self._multiplier_tolerance(is_step=count > 0)
        if self.is_large or not self._account.repays(_PRICE):
            problem = self.problem
            if self.is_large and count:
                problem = dataclasses.replace(
                    problem, max_iterations=integer(_LARGE_STEP_ITERATIONS)
                )
            terrain = orbit_steps.OrbitTerrain(problem, self.settings, tolerance)
            with self._account.charged():
                taken = stride(terrain, jax.tree.map(real, position), np.bool_(count == 0))
            return [in_working_precision(taken)]
        vectors = real([position.vector, position.direction, position.bend])
        numbers = position.step, position.mesh_tolerance, tolerance, count, *self.settings
        return self._march(vectors, real([*position.scale, *numbers]))

    def _multiplier_tolerance(self, *, is_step: bool) -> float | None:
        if not self.needs_multipliers:
            return None if self.is_large else rough_tolerance()
        if self.is_large:
            return rough_tolerance() if is_step else fine_tolerance()
        return rough_tolerance() if is_step and not self._is_near_circle else step_tolerance()

    def stand_at(self, point: Point) -> None:
        self._is_near_circle = any(abs(log.real) < _NEAR_CIRCLE for log in point.logs)

    def use(self, problem: Problem) -> None:
        super().use(problem)
        for name in ("_account", "_march"):
            vars(self).pop(name, None)

    @functools.cached_property
    def _account(self) -> Account:
        return account_of((orbit_steps.march, jax.tree.structure(self.problem)))

    @functools.cached_property
    def _march(self) -> Callable:
        return bind(orbit_steps.march, self.problem)

    def point(self, stride: Stride) -> Point:
        value = float(stride.outcome.vector[self.index])
        facts = stride.outcome, value, self.problem.field.is_autonomous
        return Point(*facts) if stride.outcome.request is None else LargePoint(*facts, self.problem)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        position = Position(vector, normal, np.zeros_like(vector), scale, 0.0, mesh_tolerance)
        return self.point(*self.march(position, 0))
