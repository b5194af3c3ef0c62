"""Problems of the continuation loop whose terrain is `Equations`."""

import dataclasses
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._backend.tiers import SharedTier
from jaxorbit._continuation.arc import Arc, NotFound, moves_parameter
from jaxorbit._continuation.corrector import Corrector
from jaxorbit._continuation.equations import Equations, Root
from jaxorbit._continuation.runs import compiled_run
from jaxorbit._continuation.step import BranchSettings, Position, Stride, stride
from jaxorbit._continuation.trail import Trail

# An entry is on its way to infinity if it has twice grown by such a factor, and the second time the
# parameter moved by less than before and than such a share of its bounds.
_POLE, _LOGARITHM = (10, 1e-4), (1.3, 1e-7)


def stacked(points: Trail) -> tuple[np.ndarray, ...]:
    """Their vectors, directions and scales."""
    columns = (points.column(attrgetter(name)) for name in ("vector", "direction", "scale"))
    return tuple(column.astype(float, copy=False) for column in columns)


def short_of_singular(steps: list) -> list:
    """Those of a compiled run, which leaves a singular matrix to the host."""
    is_singular = isinstance(steps[-1], Stride) and not steps[-1].outcome.error < np.inf
    return steps[:-1] if is_singular else steps


class EquationCorrector(Corrector):
    """A subclass gives its tests as `changes`. It is followed `on_host`."""

    def __init__(self, equations: Equations, tier: SharedTier) -> None:
        self.equations: Any = equations
        self.tier, self.tol = tier, equations.tol
        self._footing: Root | None = None

    @property
    def settings(self) -> BranchSettings:
        return self.equations.settings

    @settings.setter
    def settings(self, settings: BranchSettings) -> None:
        self.equations = dataclasses.replace(self.equations, settings=settings)

    @property
    def terrain(self) -> Any:
        return self.equations

    def stand_at(self, point: Root) -> None:
        self._footing = point

    def footed(self) -> Any:
        """The equations for a solve. Within a run of steps, most points start none."""
        if self._footing is not None:
            with on_host():
                self.equations, self._footing = self.equations.standing_at(self._footing), None
        return self.equations

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        with on_host():
            return self.equations.weights(vector, scale)

    def set_out(self, start: Root) -> None:
        first = {"origin": start.vector, "heading": start.direction}
        self.equations = dataclasses.replace(self.equations, **first)

    @property
    def is_compiled(self) -> bool:
        return self.tier.is_compiled

    def compiled_steps(self, position: Position, count: int) -> list:
        return compiled_run(self.footed(), position, count)

    def march(self, position: Position, count: int) -> list:
        steps = short_of_singular(self.compiled_steps(position, count)) if self.is_compiled else []
        return steps or [self.tier.on_host(stride, self.footed(), position, count == 0)]

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Root:
        position = Position(vector, normal, 0 * vector, scale, 0.0, mesh_tolerance)
        return self.march(position, 0)[0].outcome

    def interpolated(self, vector: np.ndarray, direction: np.ndarray, beside: Root) -> Root:
        with on_host():
            return self.footed().interpolated(vector, direction, beside)

    def return_to(self, start: Root, sign: int, arc: Arc) -> Root | None:
        before, after = self.equations.heights(arc)
        if not sign * before < 0 <= sign * after:
            return None
        weights = self.equations.identifying(self.weights(arc.start.vector, arc.scale))
        normal = sign * weights * start.direction
        height = lambda s: np.sum(normal * (arc.interpolate(s) - start.vector))
        distance = lambda vector: np.sqrt(weights @ (vector - start.vector) ** 2)
        guess = arc.interpolate(brentq(height, 0, arc.length))
        if distance(guess) > arc.length / 4:
            return None
        point = self.solve(guess, normal, arc.scale)
        return point if point.found and distance(point.vector) < by_precision(1e-6, 1e-2) else None

    def has_run_away(self, points: Trail) -> bool:
        """Whether the solution grows without end at an all but constant parameter."""
        first, last, span = points[0], points[-1], self.settings.span
        if len(points) < 2 or moves_parameter(self.settings, points[-2], last):
            return False
        growth = abs(last.vector) / self.equations.units(first.vector, first.scale)
        entry = int(np.argmax(growth))

        def before(size: float) -> float:
            """The parameter when the entry was last below this size."""
            point = points.latest(lambda point: abs(point.vector.T[entry]) < size)
            return np.nan if point is None else point.value

        for factor, drift in (_POLE, _LOGARITHM):
            if growth[entry] > factor**2:
                size = abs(last.vector[entry])
                middle = before(size / factor)
                moved = abs(last.value - middle)
                # A branch at a constant parameter gets the longer run, to show that it goes on.
                noise = self.tol * span * (factor == _POLE[0])
                is_slight = moved < max(drift, epsilon()) * span
                if is_slight and moved < abs(middle - before(size / factor**2)) / 2 + noise:
                    return True
        return False

    def reason_to_stop(self, points: Trail, position: Position) -> str | None:
        return "unbounded" if self.has_run_away(points) else None

    def between(self, start: Root, end: Root, value: float) -> Root:
        """The point at this value of the parameter, between two neighbours on a branch."""
        scale = np.maximum(start.scale, end.scale)
        chord = end.vector - start.vector
        normal = self.weights(start.vector, scale) * chord
        arc = Arc(self, start, end, normal / np.sqrt(normal @ chord), scale)
        self.stand_at(start)
        try:
            point = arc.at_value(value)
            if point.direction @ arc.normal * (end.value - start.value) > 0:
                return point
        except NotFound:
            pass
        # Searching along the arc keeps to this side of a nearby fold.
        point = arc.at(brentq(lambda s: arc.at(s).value - value, 0, arc.length, xtol=1e-14))
        vector = np.where(self.parameter_axis(len(chord)) > 0, value, point.vector)
        return self.interpolated(vector, point.direction, point)
