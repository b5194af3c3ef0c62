"""The tests on an arc of orbits, which read its Floquet multipliers."""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, Disproved, NotFound
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.test_functions import (
    ON_AXIS,
    Changes,
    Crossing,
    Event,
    TestFunction,
    Turn,
)
from jaxorbit._continuation.zeros import (
    STENCIL,
    approach,
    bracket,
    nearest,
    stencil_at,
    stencil_spacing,
    turning,
    zoomed,
)
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._linalg.decompositions import least_squares
from jaxorbit._problems.orbit.branch.point import OrbitPoint

if TYPE_CHECKING:
    from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector

_WIDENINGS = (1, 4, 16)
# Of the place of an event, by arclength, in 64 and 32 bits.
_TOLERANCE = 1e-10, 1e-5


class _MultiplierTest(TestFunction[OrbitPoint]):
    tolerance = _TOLERANCE

    def locate(self) -> Event[OrbitPoint]:
        """Where the orbit meets a kink, the multipliers jump, and a test passes zero without one."""
        event, points = super().locate(), self.arc.points
        if is_analytic(cast("OrbitCorrector", self.arc.corrector).problem.field.program):
            return event
        low, high = bracket(self.arc, self)
        is_narrow = high - low < 10 * by_precision(*self.tolerance)
        # No multiplier is then on the unit circle, on either side.
        is_clear = all(
            abs(points[s].logs.real).min(initial=1) > 10 * points[s].margin for s in (low, high)
        )
        return event._replace(kind="border_collision") if is_narrow and is_clear else event


class PeriodDoubling(_MultiplierTest):
    kind = "period_doubling"

    def __call__(self, point: OrbitPoint) -> float:
        return (1 + point.tamed).prod().real


class _MayBranch(_MultiplierTest):
    """A test whose zero is a branch point, and not a fold, if the Jacobian is singular there."""

    kind = "fold"

    def solved(self) -> Event[OrbitPoint]:
        arc = self.arc
        # Beside a branch point, solves may fail for some way.
        for widening in _WIDENINGS:
            spacing = widening * stencil_spacing(arc)
            try:
                s = approach(arc, self, spacing)
                is_real = self.name(arc.points[nearest(arc, s)]) == "fold"
                event = _branch_point(arc, self, s, spacing) if is_real else None
            except NotFound:
                continue
            return event or super().solved()
        raise NotFound


class OrbitTurn(_MayBranch, Turn[OrbitPoint]):
    pass


@dataclasses.dataclass
class UnitMultiplier(_MayBranch):
    """The product of 1 - multiplier, less the `neutral` factors that are zero along the whole branch.

    Taken as a coefficient of a polynomial, it is smooth even while multipliers collide at 1.
    """

    neutral: int

    def __call__(self, point: OrbitPoint) -> float:
        coefficients = [1 + 0j] + [0j] * self.neutral
        for multiplier in point.tamed:
            pairs = zip(coefficients, [0, *coefficients])
            coefficients = [own * (1 - multiplier) + lower for own, lower in pairs]
        return coefficients[-1].real


class MultiplierCrossing(_MayBranch, Crossing[OrbitPoint]):
    def name(self, point: OrbitPoint) -> str:
        angle = abs(point.logs[self.rank].imag)
        return "fold" if angle < 1e-4 else "period_doubling" if angle > np.pi - 1e-4 else "torus"


class MultiplierChanges(Changes[OrbitPoint]):
    def __init__(self, arc: Arc[OrbitPoint], *, is_design: bool) -> None:
        self.arc, self.is_design = arc, is_design
        self.margin = max(point.margin for point in arc.ends)
        at_one = [int(np.sum(abs(point.logs) < 10 * self.margin)) for point in arc.ends]
        # A multiplier that only fades into the margin, as near a Hopf point, has not crossed.
        self.fades, self.neutral = at_one[0] != at_one[1], min(at_one)
        self.unstable = [point.spectrum.unstable for point in arc.ends]
        self.tests = PeriodDoubling(arc), UnitMultiplier(arc, self.neutral)
        values = np.array([[test(point) for point in arc.ends] for test in self.tests])
        self.doubles, self.passes_one = (values.prod(1) < 0).tolist()
        self.turns, self.turns_twice = turning(arc)
        # The moduli alone show nothing of a conservative pair while it moves along the unit circle.
        known = min(len(point.logs) for point in arc.ends)
        moduli = np.column_stack([point.logs.real[:known] for point in arc.ends])
        tests = np.vstack([values, moduli]).T
        noise = arc.end.margin * np.repeat([100, 3], [len(values), known])
        self.trend = Trend(tests, noise, arc.length)

    @property
    def are_simple(self) -> bool:
        change = abs(self.unstable[1] - self.unstable[0])
        if self.turns_twice:
            return False
        if not self.doubles and not self.passes_one:
            return True
        same_spirals = _unstable_spirals(self.arc.start) == _unstable_spirals(self.arc.end)
        return self.doubles != self.passes_one and (change % 2 == 1 or self.fades) and same_spirals

    def locate(self) -> list[Event[OrbitPoint]]:
        fewest, most = sorted(self.unstable)
        # Where three multipliers cross together, their product has a triple zero.
        events = [test.locate() for test in self.tests if test.changes_sign and most - fewest < 3]
        if self.turns and not any(event.kind == "fold" for event in events):
            turn = OrbitTurn(self.arc).locate()
            # In a canard the slope is noise. Only a design problem turns with no multiplier at 1.
            if self.is_design or any(abs(log) < 0.1 for log in turn.point.logs):
                events.append(turn._replace(kind="branch_point") if self._touches(turn) else turn)
        if most - fewest > sum(map(int, (self.doubles, self.passes_one, self.fades))):
            for rank in range(fewest, most):
                if not self._is_critical(rank, events):
                    events.append(self._locate_crossing(rank))
        events.sort(key=lambda event: event.position)
        apart = lambda a, b: a.kind != b.kind or b.position - a.position > 1e-3 * self.arc.length
        return events[:1] + [b for a, b in zip(events, events[1:]) if apart(a, b)]

    def _touches(self, turn: Event[OrbitPoint]) -> bool:
        """Whether a multiplier comes to 1 and goes back, as at a pitchfork. At a fold it would pass."""
        sizes = [
            np.sort(abs(point.logs))[self.neutral :][:1] for point in (turn.point, *self.arc.ends)
        ]
        is_level = self.unstable[0] == self.unstable[1] and not (self.fades or self.passes_one)
        return is_level and bool(np.any(sizes[0] < ON_AXIS[1] * np.maximum(*sizes[1:])))

    def _is_critical(self, rank: int, events: list[Event[OrbitPoint]]) -> bool:
        return any(abs(event.point.logs[rank].real) < 1e2 * self.margin for event in events)

    def are_explained_by(self, events: list[Event[OrbitPoint]]) -> bool:
        """Near a homoclinic orbit, a multiplier enters the circle at 1 and leaves at -1 in no time."""
        passes_through = self.doubles and self.passes_one and self.unstable[0] == self.unstable[1]
        return passes_through or super().are_explained_by(events)

    def is_explained(self, rank: int, events: list[Event[OrbitPoint]]) -> bool:
        """A product that changes sign shows that one has crossed, even if that is too sensitive to see."""
        count = abs(self.unstable[1] - self.unstable[0])
        return count <= len(events) + self.fades or self._is_critical(rank, events)

    def _locate_crossing(self, rank: int) -> Event:
        """Where the multiplier of this rank by modulus leaves the unit circle."""
        # In a conservative system it comes from on the circle, not from inside.
        inner = min(self.arc.start, self.arc.end, key=lambda point: point.logs[rank].real)
        outer = self.arc.end if inner is self.arc.start else self.arc.start
        is_on_circle = inner.logs[rank].real > -inner.margin
        level = min(self.margin, outer.logs[rank].real) if is_on_circle else 0.0
        return MultiplierCrossing(self.arc, rank, level).locate()


def _unstable_spirals(point: OrbitPoint) -> int:
    return np.sum((point.logs.real > point.margin) & (abs(np.sin(point.logs.imag)) > 1e-6))


def _is_singular(points: list[OrbitPoint], root: float) -> bool:
    """Whether some singular value of the Jacobian is proportional to the distance from `root`."""
    singular_values = np.array([point.singular_values for point in points])
    kept = singular_values.max(0) > by_precision(1e-8, 1e-4)
    distances = np.log(abs(STENCIL - root) + 1e-9)
    # On a short arc it can be as small as one that is only noise, but it follows a power law.
    logs = np.log(singular_values + np.finfo(float).tiny)
    for power in (1, 2):
        kept |= np.ptp(logs - power * distances[:, None], axis=0) < 0.1
    volumes, shape = logs[:, kept].sum(1), np.column_stack([distances, STENCIL, np.ones(4)])
    return bool(least_squares(shape, volumes)[0] >= 0.5)


def _branch_point(arc: Arc, test: TestFunction, s: float, spacing: float) -> Event | None:
    """The branch point near `s`, if the Jacobian is singular there."""
    stencil = stencil_at(arc, test, s, spacing)
    if not _is_singular(stencil.points, stencil.root):
        return None
    stencil = zoomed(arc, test, stencil)
    # The solve checks the interpolation, but at a singularity it cannot improve on it.
    vector = stencil.vector
    check = arc.solve(vector)
    moved = np.sqrt(arc.corrector.weights(vector, arc.scale) @ (check.vector - vector) ** 2)
    error = max(moved, float(check.outcome.columns["error"]))
    if not error < by_precision(1e-4, 1e-2):
        raise Disproved
    near = stencil.nearest
    columns = near.outcome.columns | {"error": np.asarray(error, near.vector.dtype)}
    near = dataclasses.replace(near, outcome=near.outcome._replace(columns=columns))
    corrector = cast("OrbitCorrector", arc.corrector)
    return Event(
        "branch_point", stencil.position, corrector.moved_to(near, vector), stencil.direction
    )
