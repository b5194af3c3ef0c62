"""The piece of a branch between two neighbouring points, as a function of arclength."""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.corrector import Corrector
from jaxorbit._continuation.step import BranchSettings, Stride


class NotFound(Exception):
    """A solve within an arc failed."""


def hermite(u: float, length: float, first: Any, last: Any, leaving: Any, arriving: Any) -> Any:
    """The cubic with these values and slopes at its ends, at the share `u` of its length."""
    ends = (1 + 2 * u) * (1 - u) ** 2 * first + u**2 * (3 - 2 * u) * last
    return ends + length * u * (1 - u) ** 2 * leaving - length * u**2 * (1 - u) * arriving


def moves_parameter(settings: BranchSettings, before: Any, after: Any) -> Any:
    """Whether a step changes it by too much for a solution or a period to be running off."""
    return abs(after.value - before.value) > by_precision(1e-4, 1e-3) * settings.span


class Chord:
    """The ends of an arc, which may be traced."""

    def __init__(
        self, settings: BranchSettings, start: Any, end: Any, normal: Any, scale: Any
    ) -> None:
        self.settings, self.normal, self.scale = settings, normal, scale
        self.start, self.end = start, end
        self.length = self.along(end.vector - start.vector)

    def along(self, change: Any) -> Any:
        return (self.normal * change).sum()

    def direction(self, point: Any) -> Any:
        return point.direction / self.along(point.direction)

    def interpolate(self, s: Any) -> Any:
        """Hermite's cubic on the ends, whose directions are sound even if a singularity is near."""
        slopes = self.direction(self.start), self.direction(self.end)
        return hermite(s / self.length, self.length, self.start.vector, self.end.vector, *slopes)

    def slope(self, point: Any) -> Any:
        """How fast the parameter changes at `point`."""
        return point.direction[self.settings.index] / self.along(point.direction)

    @property
    def moves_parameter(self) -> Any:
        return moves_parameter(self.settings, self.start, self.end)


class Arc(Chord):
    """Position s is the plane `normal · (vector - start) = s`; the ends are at 0 and `length`."""

    # Those of its stride, if it is a whole one.
    signs: Any = None

    def __init__(
        self, corrector: Corrector, start: Any, end: Any, normal: np.ndarray, scale: np.ndarray
    ) -> None:
        super().__init__(corrector.settings, start, end, normal, scale)
        self.corrector = corrector
        self.mesh_tolerance = min(start.mesh_tolerance, end.mesh_tolerance)
        self.points = {0.0: start, self.length: end}

    def along(self, change: Any) -> float:
        return float(self.normal.dot(change))

    def learn_from(self, stride: Stride) -> None:
        """Take what a compiled run has found on `stride`, all of which is this arc."""
        self.signs, point = stride.signs, stride.within
        if point is not None and point.found:
            s = self.along(point.vector - self.start.vector)
            if 0 < s < self.length:
                self.points[s] = point

    def solve(self, guess: np.ndarray) -> Any:
        return self.corrector.solve(guess, self.normal, self.scale, self.mesh_tolerance)

    def at(self, s: float) -> Any:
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

    def at_value(self, value: float, index: int | None = None) -> Any:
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
