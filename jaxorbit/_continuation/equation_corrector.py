"""A corrector for plain equations, by Newton's method. It runs `on_host`."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np
from jaxtyping import Array, PyTree
from scipy.optimize import brentq

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import BranchSettings, Corrector, Position
from jaxorbit._continuation.test_functions import Event, TestFunction
from jaxorbit._continuation.unbounded import has_run_away
from jaxorbit._continuation.zeros import interpolated_zero
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.scaled import scaled_inverse, solve_scaled, svd
from jaxorbit._solve.newton import Correction, undamped

# In units of the solution's size. A guess further off could send an integration anywhere.
_LONGEST_CORRECTION = 2.0
_MOST_WANDERINGS = 30


class Facts(Protocol):
    """What a problem's tests read at a point."""

    @property
    def spectrum(self) -> Spectrum: ...


F = TypeVar("F", bound=Facts)


@dataclasses.dataclass
class Zero(Generic[F]):
    """A `Point` at which such equations vanish."""

    vector: np.ndarray
    direction: np.ndarray
    value: float
    error: float
    found: bool
    scale: np.ndarray
    # None after a failure, and for a point that comes from a result.
    known: F | None = None
    mesh_tolerance: float = 1.0

    @property
    def facts(self) -> F:
        assert self.known is not None
        return self.known

    @property
    def spectrum(self) -> Spectrum:
        return self.facts.spectrum


def stacked(points: Sequence[Zero]) -> tuple[np.ndarray, ...]:
    """Their vectors, directions and scales. Shorter vectors, with fewer nodes, get NaN in front."""
    width = max(len(point.vector) for point in points)
    widened = lambda row: np.append(np.full(width - len(row), np.nan), row)
    rows = ((widened(p.vector), widened(p.direction), p.scale) for p in points)
    return tuple(np.array(column, float) for column in zip(*rows))


def unstacked(*columns: np.ndarray) -> list[Zero]:
    """Points without facts, from those three and the values of the parameter."""
    return [
        Zero(vector, way, value, 0.0, True, scale) for vector, way, scale, value in zip(*columns)
    ]


class _OnPlane(NamedTuple):
    """The `Equations` of one solve. A correction's extra is the tangent, the Jacobian and the rest."""

    corrector: "EquationCorrector"
    origin: np.ndarray
    normal: np.ndarray
    units: np.ndarray

    def linearised(self, vector: np.ndarray, last: Correction | None) -> Correction:
        corrector, origin, normal, units = self
        value, jacobian, rest = corrector.linearised(vector)
        misses = np.append(-value, normal @ (origin - vector))
        right = np.column_stack([misses, np.arange(len(origin)) == len(origin) - 1])
        change, direction = corrector.solve_bordered(jacobian, normal, right, units).T
        is_last = np.max(abs(change) / units) <= corrector.tol
        return Correction(change, units, is_last, (direction, jacobian, rest))


class EquationCorrector(Corrector[Zero[F]]):
    """A subclass gives its residual as `linearised`, and what its tests read as `examined`."""

    def __init__(self, settings: BranchSettings, vector: np.ndarray, tol: float) -> None:
        self.settings, self.tol = settings, tol
        # The vector with which the branch set out.
        self.origin = vector

    @abc.abstractmethod
    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, Array, PyTree]:
        """The residual, with one row fewer than `vector`; its Jacobian; and any by-products."""

    @abc.abstractmethod
    def examined(self, point: Zero[F], jacobian: Array, rest: PyTree) -> tuple[bool, F]:
        """Whether `point` is a true solution, and its facts, given what was last `linearised`."""

    @abc.abstractmethod
    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The size of each entry, against which its error is measured."""

    @property
    def zigzags(self) -> bool:
        """See `undamped`."""
        return False

    def move_to(self, origin: np.ndarray, scale: np.ndarray) -> None:
        """The next solve starts from `origin`."""

    def identifying(self, weights: np.ndarray) -> np.ndarray:
        """`weights`, for only the entries that are the same whenever the solution is."""
        return weights

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> bool:
        """Whether a solve has succeeded that ended with this `change`. Both are in its units."""
        return np.max(abs(change)) <= self.tol

    def set_out(self, start: Zero[F]) -> None:
        self.origin = start.vector

    def solve_bordered(
        self, jacobian: Array, normal: np.ndarray, right: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """For the Jacobian with `normal` as its last row; the first column is the Newton step."""
        matrix = np.vstack([jacobian, normal])
        both = solve_scaled(matrix, right, units)
        if np.isfinite(both[:, 0]).all() or not np.isfinite(matrix).all():
            return both
        # Exactly on a branch point, as when a bound is one.
        both = scaled_inverse(matrix, units) @ right
        unmet = abs(matrix @ both[:, 0] - right[:, 0]) > self.tol * (abs(matrix) @ units)
        return both * [np.nan if unmet.any() else 1, 1]

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Zero[F]:
        self.move_to(vector, scale)
        plane = _OnPlane(self, vector, normal, self.units(vector, scale))
        solved, change, last = undamped(plane, vector, _LONGEST_CORRECTION, self.zigzags)
        if np.count_nonzero(normal) == 1:
            # A plane that holds one entry holds it exactly, so that a branch can end on a bound.
            solved = np.where(normal != 0, vector, solved)
        direction, *rest = last.extra
        found = self.has_settled(change, direction / plane.units)
        point = Zero[F](solved, direction, solved[self.index], np.max(abs(change)), found, scale)
        if found:
            point.found, point.known = self.examined(point, *rest)
        return point

    def searched(self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray) -> Zero[F] | None:
        """Any point on that plane. Newton's method may wander on the way, as `solve` must not."""
        plane = _OnPlane(self, vector, normal, self.units(vector, scale))
        for _ in range(_MOST_WANDERINGS):
            correction = plane.linearised(vector, None)
            if not np.max(abs(correction.value) / plane.units) < _LONGEST_CORRECTION:
                break
            vector = vector + correction.value
            if correction.is_last:
                point = self.solve(vector, normal, scale)
                return point if point.found else None
        return None

    def interpolated(self, vector: np.ndarray, direction: np.ndarray, beside: Zero[F]) -> Zero[F]:
        """The point at `vector`, which lies on the branch but where no solve is well posed."""
        self.move_to(vector, beside.scale)
        point = dataclasses.replace(
            beside, vector=vector, direction=direction, value=vector[self.index]
        )
        point.found, point.known = self.examined(point, *self.linearised(vector)[1:])
        return point

    def across(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The normal of the plane that crosses the branch at `vector` at right angles."""
        self.move_to(vector, scale)
        roots = np.sqrt(self.weights(vector, scale))
        scaled = self.linearised(vector)[1] / roots
        direction = svd(np.vstack([scaled / abs(scaled).max(1)[:, None], 0 * roots]))[2][-1]
        return (-direction if direction[self.index] < 0 else direction) * roots

    def return_to(self, start: Zero[F], sign: int, arc: Arc[Zero[F]]) -> Zero[F] | None:
        weights = self.identifying(self.weights(arc.start.vector, arc.scale))
        normal = sign * weights * start.direction
        height = lambda vector: np.sum(normal * (vector - start.vector))
        if not height(arc.start.vector) < 0 <= height(arc.end.vector):
            return None
        distance = lambda vector: np.sqrt(weights @ (vector - start.vector) ** 2)
        guess = arc.interpolate(brentq(lambda s: height(arc.interpolate(s)), 0, arc.length))
        if distance(guess) > arc.length / 4:
            return None
        point = self.solve(guess, normal, arc.scale)
        return point if point.found and distance(point.vector) < by_precision(1e-6, 1e-2) else None

    def reason_to_stop(self, points: Sequence[Zero[F]], position: Position) -> str | None:
        return "unbounded" if self.runs_away(points) else None

    def runs_away(self, points: Sequence[Zero[F]], patience: float = 1.0) -> bool:
        units = self.units(points[0].vector, points[0].scale)
        return has_run_away(points, units, self.settings.span, self.tol, patience)

    def arc_between(self, start: Zero[F], end: Zero[F]) -> Arc[Zero[F]]:
        """Of two neighbours on a branch."""
        scale, chord = np.maximum(start.scale, end.scale), end.vector - start.vector
        weights = self.weights(start.vector, scale)
        normal = weights * chord / np.sqrt(weights @ chord**2)
        # At a corner, the direction is that of only one side.
        is_along = lambda p: (normal @ p.direction) ** 2 > weights @ p.direction**2 / 2
        ends = (p if is_along(p) else dataclasses.replace(p, direction=chord) for p in (start, end))
        return Arc(self, next(ends), next(ends), normal, scale)

    def arcs_along(
        self, points: Sequence[Zero[F]]
    ) -> tuple[np.ndarray, Callable[[int], Arc[Zero[F]]]]:
        """The length of each step of a branch, and a function from its index to its arc."""
        squares = (
            self.weights(a.vector, np.maximum(a.scale, b.scale)) @ (b.vector - a.vector) ** 2
            for a, b in itertools.pairwise(points)
        )
        return np.sqrt([*squares]), lambda index: self.arc_between(*points[index : index + 2])

    def between(self, start: Zero[F], end: Zero[F], value: float) -> Zero[F]:
        """The point at this value of the parameter, between two neighbours on a branch."""
        arc = self.arc_between(start, end)
        self.stand_at(start)
        try:
            point = arc.at_value(value)
            if point.direction @ arc.normal * (end.value - start.value) > 0:
                return point
        except NotFound:
            pass
        # Searching along the arc keeps to this side of a nearby fold.
        point = arc.at(brentq(lambda s: arc.at(s).value - value, 0, arc.length, xtol=1e-14))
        vector = np.where(self.parameter_axis(len(start.vector)) > 0, value, point.vector)
        return self.interpolated(vector, point.direction, point)


def interpolated_event(test: TestFunction[Zero[F]]) -> Event[Zero[F]]:
    """The zero of `test` without a solve right on it, where the equations may be singular."""
    arc, stencil = test.arc, interpolated_zero(test.arc, test)
    corrector = cast(EquationCorrector[F], arc.corrector)
    point = corrector.interpolated(stencil.vector, stencil.direction, stencil.nearest)
    if not point.found:
        raise NotFound
    position = float(np.clip(stencil.position, 1e-9 * arc.length, arc.length))
    return Event(test.name(point), position, point, point.direction)
