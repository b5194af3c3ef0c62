"""Stepping off a state of rest under forcing, which has no size to measure the step by."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._problems.bifurcation.orbit_switching import DISTANCES, OrbitFork
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._propagation.curve import Curve

# The first orbit is as large as it can be with its field this close to linear, over a period.
_NONLINEARITY = 1e-2, 5e-2
# The sizes that are tried, as powers of two.
_SMALLEST, _LARGEST = (-32, -10), 32


class RestFork(OrbitFork):
    def __init__(self, bifurcation: Bifurcation) -> None:
        super().__init__(bifurcation)
        self.resting = self.corrector
        problem = dataclasses.replace(self.resting.problem, may_rest=None)
        self.moving = dataclasses.replace(self.resting, problem=problem)
        if self.nulls:
            self.scale = self.scale * self._linear_reach(self.nulls[0]) / DISTANCES[0]
            self.weights = self.resting.weights(self.vector, self.scale)

    @property
    def is_multiple(self) -> bool:
        """An orbit ends where it comes to rest, so each side of a branch point has its own branch."""
        return True

    def _sizes(self, curve: Curve) -> np.ndarray:
        return np.asarray(curve.accuracy.scale)

    def _linear_reach(self, null: np.ndarray) -> float:
        """How far along `null`, by arclength, the field stays all but linear."""
        problem, entries = self.resting.problem, len(self.vector) - self.resting.scalar_count
        nodes, mode = (v[:entries].reshape(-1, len(self.scale)) for v in (self.vector, null))
        mode, ts = mode / np.sqrt(self.weights @ null**2), np.arange(len(nodes)) / len(nodes)
        with on_host():
            slope = lambda size: (
                rates(problem.field, real(ts * problem.period), real(nodes + size * mode)) / size
            )
            for size in 2.0 ** np.arange(by_precision(*_SMALLEST), _LARGEST):
                bend = abs(slope(2 * size) - slope(size)) * problem.period / self.scale
                if not bend.mean(0).max() < by_precision(*_NONLINEARITY):
                    return float(size)
        return 1.0

    def _along(self, null: np.ndarray, distances: tuple[float, ...]) -> OrbitPoint | None:
        """Another state of rest may branch off as well as an orbit."""
        for corrector in (self.moving, self.resting):
            self.corrector = corrector
            if found := super()._along(null, distances):
                return found
        return None

    def _on_single_mode(self, null: np.ndarray) -> Iterator[OrbitPoint | None]:
        sides = (1, -1) if self.bifurcation.kind == "branch_point" else (1,)
        return (self._along(null, tuple(side * d for d in DISTANCES)) for side in sides)
