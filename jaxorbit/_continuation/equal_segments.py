"""Orbits whose nodes are at equal times, so that a run of steps can be compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.packing import bind
from .._backend.tiers import Account, account_of, in_working_precision
from .._model.precision import real
from . import orbit_steps
from .orbit_corrector import OrbitCorrector
from .point import Point
from .stride import Position, Stride, stride

# Compiling the steps takes as long as a dozen small branches on the host.
_PRICE = 6.0


class EqualCorrector(OrbitCorrector):
    @property
    def terrain(self) -> Any:
        return self.orbit_terrain

    def march(self, position: Position, count: int) -> list[Stride]:
        if not self._account.repays(_PRICE):
            with self._account.charged():
                arrays = jax.tree.map(real, position)
                taken = stride(self.terrain, arrays, np.bool_(count == 0))
            return [in_working_precision(taken)]
        vectors = real([position.vector, position.direction, position.bend])
        numbers = real(
            [*position.scale, position.step, position.mesh_tolerance, count, *self.settings]
        )
        return self._march(vectors, numbers)

    @functools.cached_property
    def _account(self) -> Account:
        return account_of((orbit_steps.march, jax.tree.structure(self.problem)))

    @functools.cached_property
    def _march(self) -> Callable:
        return bind(orbit_steps.march, self.problem)

    def point(self, stride: Stride) -> Point:
        value = float(stride.outcome.vector[self.index])
        return Point(stride.outcome, value, self.problem.field.is_autonomous)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        position = Position(vector, normal, np.zeros_like(vector), scale, 0.0, mesh_tolerance)
        return self.point(*self.march(position, 0))
