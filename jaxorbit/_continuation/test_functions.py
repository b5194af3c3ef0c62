"""Numbers whose zeros along a branch are its events."""

import abc
import dataclasses
import warnings
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import P
from jaxorbit._continuation.zeros import bracket, zero

# Of the place of a regular event, by arclength, in 64 and 32 bits.
_TOLERANCE = 1e-12, 1e-5


class Event(NamedTuple, Generic[P]):
    kind: str
    position: float
    point: P
    direction: np.ndarray
    # Whether the branch means nothing beyond it.
    is_final: bool = False
    # The place in the point's spectrum of what crosses, if the kind does not tell.
    rank: int = 0


@dataclasses.dataclass
class TestFunction(abc.ABC, Generic[P]):
    """On one arc: a number that changes sign, and how to confirm and name its zero."""

    arc: Arc[P]
    kind: ClassVar[str]
    tolerance: ClassVar[tuple[float, float]] = _TOLERANCE

    @abc.abstractmethod
    def __call__(self, point: P) -> float: ...

    @property
    def changes_sign(self) -> bool:
        return bool(self(self.arc.start) * self(self.arc.end) < 0)

    def locate(self) -> Event[P]:
        """The zero, if it `changes_sign`. Where no solve gets there, the nearest point, with a warning."""
        try:
            return self.solved()
        except NotFound:
            return self.bracketed()

    def name(self, point: P) -> str:
        """The kind of the event at `point`."""
        return self.kind

    def solved(self) -> Event[P]:
        """Raises `NotFound` if a solve fails. One whose zero is a singular point has its own."""
        return self.at(zero(self.arc, self, by_precision(*self.tolerance)))

    def at(self, s: float) -> Event[P]:
        point = self.arc.at(s)
        return Event(self.name(point), s, point, self.arc.direction(point))

    def bracketed(self) -> Event[P]:
        points, ends = self.arc.points, bracket(self.arc, self)
        event = self.at(min(ends, key=lambda s: abs(self(points[s]))))
        low, high = sorted(points[s].value for s in ends)
        warnings.warn(
            f"A {event.kind} lies between {low:.10g} and {high:.10g}, but nothing could be solved "
            "for nearer to it. Pass a larger `tol`, or for orbits more `segments`.",
            stacklevel=3,
        )
        return event


@dataclasses.dataclass
class Bound(TestFunction[P]):
    """The entry of the vector at `index` leaves its bounds."""

    index: int
    low: float
    high: float
    kind: ClassVar[str] = "bound"

    def __call__(self, point: P) -> float:
        value = point.vector[self.index]
        return min(value - self.low, self.high - value)

    @property
    def changes_sign(self) -> bool:
        return self(self.arc.end) < 0

    def solved(self) -> Event[P]:
        bound = min(max(self.arc.end.vector[self.index], self.low), self.high)
        point = self.arc.at_value(bound, self.index)
        position = self.arc.along(point.vector - self.arc.start.vector)
        return Event(self.kind, position, point, point.direction, is_final=True)


class Turn(TestFunction[P]):
    """The parameter turns back."""

    kind = "fold"

    def __call__(self, point: P) -> float:
        return self.arc.slope(point)


@dataclasses.dataclass
class Crossing(TestFunction[P]):
    """The value of this `rank` in the spectrum passes this `level` of real part."""

    rank: int
    level: float = 0.0

    def __call__(self, point: P) -> float:
        return point.spectrum.values[self.rank].real - self.level

    def locate(self) -> Event[P]:
        return super().locate()._replace(rank=self.rank)


class Trend(NamedTuple):
    """One row for each test, with its values at both ends of an arc."""

    values: np.ndarray
    # Smaller ones are noise.
    noise: float
    length: float

    def may_hide_events(self, previous: "Trend") -> bool:
        """Whether something was heading across zero in the step before, yet ends on the same side."""
        count = min(len(self.values), len(previous.values))
        (first, last), (before, after) = previous.values[:count].T, self.values[:count].T
        stays = (abs(before) > self.noise) & (abs(after) > self.noise) & (before * after > 0)
        foreseen = before + self.length / previous.length * (last - first)
        return bool((stays & (before * foreseen < 0)).any())


class Changes(abc.ABC, Generic[P]):
    """All of a problem's tests on one arc."""

    arc: Arc[P]
    trend: Trend | None = None

    @property
    @abc.abstractmethod
    def are_simple(self) -> bool:
        """Whether at most one kind of thing happens, so that nothing hides anything else."""

    @abc.abstractmethod
    def locate(self) -> list[Event[P]]:
        """The events, in order along the arc."""
