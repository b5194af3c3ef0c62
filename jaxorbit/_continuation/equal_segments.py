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
from . import orbit_steps
from .large_point import LargePoint, fine_tolerance, rough_tolerance
from .orbit_corrector import OrbitCorrector
from .point import Point
from .stride import Position, Stride, stride

# Compiling the steps takes as long as a few dozen small branches on the host.
_PRICE = 6.0
# A large step that needs more has overshot a fold, and half of it is cheaper than going on.
_LARGE_STEP_ITERATIONS = 8


class EqualCorrector(OrbitCorrector):
    @property
    def terrain(self) -> Any:
        return self.orbit_terrain

    def march(self, position: Position, count: int) -> list[Stride]:
        strides = self._strides(position, count)
        return self.march(position, count) if self.adapts_to(strides[-1].outcome) else strides

    def _strides(self, position: Position, count: int) -> list[Stride]:
        if (is_large := self.is_large) or not self._account.repays(_PRICE):
            terrain = self._large_terrain(is_step=count > 0) if is_large else self.orbit_terrain
            with self._account.charged():
                taken = stride(terrain, jax.tree.map(real, position), np.bool_(count == 0))
            return [in_working_precision(taken)]
        vectors = real([position.vector, position.direction, position.bend])
        numbers = real(
            [*position.scale, position.step, position.mesh_tolerance, count, *self.settings]
        )
        return self._march(vectors, numbers)

    def _large_terrain(self, *, is_step: bool) -> orbit_steps.OrbitTerrain:
        problem, tolerance = self.problem, rough_tolerance() if is_step else fine_tolerance()
        if is_step:
            problem = dataclasses.replace(problem, max_iterations=integer(_LARGE_STEP_ITERATIONS))
        return orbit_steps.OrbitTerrain(
            problem, self.settings, tolerance if self.needs_multipliers else None
        )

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
