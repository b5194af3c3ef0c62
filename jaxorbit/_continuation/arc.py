"""The piece of a branch between two neighbouring points, as a function of arclength."""

import itertools
from typing import Generic

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.corrector import Corrector, P


class NotFound(Exception):
    """A solve within an arc failed."""


class Disproved(Exception):
    """What a test has found does not meet its equations, so the arc's ends lie on two branches."""


def hermite(u: float, length: float, *ends_and_slopes: np.ndarray) -> np.ndarray:
    """The cubic with these values and slopes at its ends, at the share `u` of its length."""
    first, last, leaving, arriving = ends_and_slopes
    ends = (1 + 2 * u) * (1 - u) ** 2 * first + u**2 * (3 - 2 * u) * last
    return ends + length * u * (1 - u) ** 2 * leaving - length * u**2 * (1 - u) * arriving


class Arc(Generic[P]):
    """Position s is the plane `normal · (vector - start) = s`; the ends are at 0 and `length`."""

    def __init__(
        self, corrector: Corrector[P], start: P, end: P, normal: np.ndarray, scale: np.ndarray
    ) -> None:
        self.corrector, self.settings = corrector, corrector.settings
        self.start, self.end, self.normal, self.scale = start, end, normal, scale
        self.length = self.along(end.vector - start.vector)
        self.mesh_tolerance = min(start.mesh_tolerance, end.mesh_tolerance)
        self.points = {0.0: start, self.length: end}

    @property
    def ends(self) -> tuple[P, P]:
        return self.start, self.end

    def along(self, change: np.ndarray) -> float:
        return float(self.normal.dot(change))

    def direction(self, point: P) -> np.ndarray:
        return point.direction / self.along(point.direction)

    def slope(self, point: P) -> float:
        """How fast the parameter changes at `point`."""
        return point.direction[self.corrector.index] / self.along(point.direction)

    def interpolate(self, s: float) -> np.ndarray:
        """Hermite's cubic on the ends, whose directions are sound even if a singularity is near."""
        slopes = map(self.direction, self.ends)
        return hermite(s / self.length, self.length, self.start.vector, self.end.vector, *slopes)

    def solve(self, guess: np.ndarray) -> P:
        return self.corrector.solve(guess, self.normal, self.scale, self.mesh_tolerance)

    def at(self, s: float) -> P:
        if s not in self.points:
            point = self.solve(self.interpolate(s))
            if not point.found:
                raise NotFound
            self.points[s] = point
        return self.points[s]

    def is_broken(self) -> bool:
        """Whether two of its points are too far apart for their planes: its ends lie on two branches."""
        positions = sorted(self.points)
        if len(positions) == 2:
            return False
        weights = self.corrector.weights(self.start.vector, self.scale)
        noise = 1e3 * max(point.error for point in self.points.values()) + by_precision(1e-7, 1e-3)
        return any(
            weights.dot((self.points[b].vector - self.points[a].vector) ** 2)
            > (10 * (b - a) + noise) ** 2
            for a, b in itertools.pairwise(positions)
        )

    def at_value(self, value: float, index: int | None = None) -> P:
        """The point whose parameter, or entry at `index`, is `value`, between those of the ends."""
        index = self.corrector.index if index is None else index
        s = brentq(lambda s: self.interpolate(s)[index] - value, 0, self.length)
        point = self.corrector.solve_at(
            self.interpolate(s), value, self.scale, self.mesh_tolerance, index
        )
        if (
            not point.found
            or abs(self.normal @ (point.vector - self.start.vector) - s) > self.length / 4
        ):
            raise NotFound
        return point
