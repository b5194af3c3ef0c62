"""Problems of the continuation loop that are plain equations, solved by Newton's method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._backend.control import select, while_loop
from .._backend.scaled import Numbers, scaled_inverse, solve_scaled
from .._model.arrays import on_host, xp
from .._model.precision import by_precision, epsilon, integer, real
from .arc import Arc, NotFound
from .corrector import Corrector
from .stride import BranchSettings, Position

_MOST_ITERATIONS = 10
# In a zigzag, the second step may be this many times the first.
_SECOND_STEP = 4
# In units of the solution's size. A guess further off could send an integration anywhere.
_LONGEST_CORRECTION = 2.0
# An entry is on its way to infinity if it has twice grown by such a factor, and the second time the
# parameter moved by less than before and than such a share of its bounds.
_POLE, _LOGARITHM = (10, 1e-4), (1.3, 1e-7)


def newton(
    step: Callable, vector: Numbers, units: Numbers, tol: Any, longest: float, zigzags: bool
) -> tuple[Numbers, Numbers]:
    """The solution, and the last change in `units`; `step(vector)` gives a change.

    It gives up as soon as a step is not much shorter than the one before, or the first than
    `longest`, so that it cannot wander off to another solution. If it `zigzags`, a step need only be
    shorter than either of the last two.
    """

    def advance(carry: tuple) -> tuple:
        vector, last, before, _, count = carry
        change = step(vector)
        relative = xp.where(xp.isfinite(change), change / units, np.inf)
        size = xp.max(abs(relative))
        goes_on = (size > tol) & (size < 0.7 * before) & (count < _MOST_ITERATIONS)
        bar = size
        if zigzags:
            bar = xp.where(count == 1, _SECOND_STEP * size, xp.maximum(size, xp.max(abs(last))))
        return select(size < np.inf, vector + change, vector), relative, bar, goes_on, count + 1

    first = vector, vector, real(longest), xp.asarray(True), integer(1)
    return while_loop(lambda carry: carry[3], advance, first)[:2]


@dataclasses.dataclass
class Root:
    """A point of such a problem."""

    vector: np.ndarray
    # Its product with the normal of the plane that it was solved on is 1.
    direction: np.ndarray
    value: float
    error: float
    found: Any
    scale: np.ndarray
    jacobian: Any
    # What else the problem knows about it.
    facts: Any
    mesh_tolerance: float = 1.0


class EquationCorrector(Corrector):
    """A subclass gives its residual as `linearised`, and its tests as `examined` and `changes`."""

    def __init__(self, settings: BranchSettings, tol: float, scalar_count: int) -> None:
        self.settings, self.tol, self.scalar_count = settings, tol, scalar_count

    @abc.abstractmethod
    def linearised(self, vector: np.ndarray) -> tuple[Any, Any, Any]:
        """The residual, with one row fewer than `vector`; its Jacobian; and any by-products."""

    @abc.abstractmethod
    def examined(self, root: Root) -> Root:
        """`root`, whose facts were those by-products, with the facts that the tests read."""

    @abc.abstractmethod
    def units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The size of each entry, against which its error is measured."""

    def begin(self, origin: np.ndarray, scale: np.ndarray) -> None:  # noqa: B027
        """A solve is about to start from `origin`."""

    def identifying(self, vector: np.ndarray) -> slice:
        """The entries that are the same whenever the solution is."""
        return slice(None)

    @property
    def zigzags(self) -> bool:
        """See `newton`."""
        return False

    @property
    def terrain(self) -> Any:
        return self

    def allowed_step(self, position: Position) -> Any:
        return position.step

    def outcome(self, origin: Any, normal: Any, position: Position) -> Root:
        return self.solve(origin, normal, position.scale)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Root:
        origin, units = vector, self.units(vector, scale)
        last: list = []
        right = np.zeros((len(vector), 2))
        right[-1, 1] = 1

        def step(vector: Any) -> np.ndarray:
            value, jacobian, extra = self.linearised(vector)
            right[:-1, 0], right[-1, 0] = -value, normal @ (origin - vector)
            both = self.solve_bordered(jacobian, normal, right, units)
            last[:] = both[:, 1], jacobian, extra
            return both[:, 0]

        with on_host():
            self.begin(origin, scale)
            vector, change = newton(
                step, origin, units, self.tol, _LONGEST_CORRECTION, self.zigzags
            )
            # A plane that holds one entry holds it exactly, so that a branch can end on a bound.
            if np.count_nonzero(normal) == 1:
                vector = np.where(normal != 0, origin, vector)
            found, value = self.has_settled(change, last[0] / units), float(vector[self.index])
            root = Root(vector, last[0], value, float(abs(change).max()), found, scale, *last[1:])
            return self.examined(root) if found else root

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> np.bool_:
        """Whether a solve has succeeded that ended with this `change`. Both are in its units."""
        return abs(change).max() <= self.tol

    def solve_bordered(
        self, jacobian: Any, normal: np.ndarray, right: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """For the Jacobian with `normal` as its last row; the first column is the Newton step."""
        matrix = np.concatenate([jacobian, normal[None]])
        both = solve_scaled(matrix, right, units)
        if np.isfinite(both[:, 0]).all() or not np.isfinite(matrix).all():
            return both
        # Exactly on a branch point, as when a bound is one.
        both = scaled_inverse(matrix, units) @ right
        unmet = abs(matrix @ both[:, 0] - right[:, 0]) > self.tol * (abs(matrix) @ units)
        return both * [np.nan if unmet.any() else 1, 1]

    def interpolated(self, vector: np.ndarray, direction: np.ndarray, near: Root) -> Root:
        """The point at `vector`, which lies on the branch but where no solve is well posed."""
        with on_host():
            self.begin(vector, near.scale)
            _, jacobian, extra = self.linearised(vector)
            place = vector, direction, float(vector[self.index])
            return self.examined(Root(*place, near.error, near.found, near.scale, jacobian, extra))

    def return_to(self, start: Root, sign: int, arc: Arc) -> Root | None:
        own = self.identifying(arc.start.vector)
        weights = self.weights(arc.start.vector, arc.scale)[own]
        target, across = start.vector[own], sign * weights * start.direction[own]
        height = lambda vector: across @ (vector[own] - target)
        distance = lambda vector: np.sqrt(weights @ (vector[own] - target) ** 2)
        if not height(arc.start.vector) < 0 <= height(arc.end.vector):
            return None
        guess = arc.interpolate(brentq(lambda s: height(arc.interpolate(s)), 0, arc.length))
        if distance(guess) > arc.length / 4:
            return None
        normal = np.zeros(len(guess))
        normal[own] = across
        point = self.solve(guess, normal, arc.scale)
        return point if point.found and distance(point.vector) < by_precision(1e-6, 1e-2) else None

    def has_run_away(self, points: list[Root]) -> bool:
        """Whether the solution grows without end at an all but constant parameter."""
        first, last = points[0], points[-1]
        growth = abs(last.vector) / self.units(first.vector, first.scale)
        entry, span = int(np.argmax(growth)), self.settings.span

        def before(size: float) -> float:
            """The parameter when the entry was last below this size."""
            return next((p.value for p in reversed(points) if abs(p.vector[entry]) < size), np.nan)

        for factor, drift in (_POLE, _LOGARITHM):
            if growth[entry] > factor**2:
                middle, early = (before(abs(last.vector[entry]) / factor**k) for k in (1, 2))
                # A branch at a constant parameter gets the longer run, to show that it goes on.
                noise = self.tol * span * (factor == _POLE[0])
                moved = abs(last.value - middle)
                if moved < min(abs(middle - early) / 2 + noise, max(drift, epsilon()) * span):
                    return True
        return False

    def reason_to_stop(self, points: list[Root], position: Position) -> str | None:
        return "unbounded" if self.has_run_away(points) else None

    def across(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The normal of the plane that crosses the branch at `vector` at right angles."""
        weights = self.weights(vector, scale)
        with on_host():
            self.begin(vector, scale)
            scaled = self.linearised(vector)[1] / np.sqrt(weights)
            scaled = np.nan_to_num(scaled / abs(scaled).max(1, keepdims=True), posinf=0, neginf=0)
        direction = np.linalg.svd(scaled)[2][-1]
        return np.copysign(1, direction[self.index]) * direction * np.sqrt(weights)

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
