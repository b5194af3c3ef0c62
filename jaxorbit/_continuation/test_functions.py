"""Numbers whose zeros along a branch are its events."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import P
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.zeros import bracket, zero

# Of the place of a regular event, by arclength, in 64 and 32 bits.
_TOLERANCE = 1e-12, 1e-5
# A value is zero at an event if it is no more than this share of what it is at the ends of the arc.
ON_AXIS = 1e-4, 1e-2


class Event(NamedTuple, Generic[P]):
    kind: str
    position: float
    point: P
    direction: np.ndarray
    # Whether the branch means nothing beyond it.
    is_final: bool = False
    # The place in the point's spectrum of what crosses, if the kind does not tell.
    rank: int = 0
    # If no solve got to it: the values of the parameter between which it lies.
    bracket: tuple[float, float] | None = None

    @property
    def doubt(self) -> str:
        """A warning about its `bracket`."""
        return (
            "A {} lies between {:.10g} and {:.10g}, but nothing could be solved for nearer to it. "
            "Pass a larger `tol`, or for orbits more `segments`.".format(
                self.kind, *self.bracket or ()
            )
        )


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
        """The zero, if it `changes_sign`. Where no solve gets there, the nearest point."""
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
        return event._replace(bracket=(low, high))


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

    def are_explained_by(self, events: list[Event[P]]) -> bool:
        """Whether those account for every change in the number of unstable values on the arc."""
        points = self.arc.points
        inside = sorted(s for s in points if 0 <= s <= self.arc.length)
        first, last = (point.spectrum.unstable for point in self.arc.ends)
        if any(points[s].spectrum.strays(*sorted((first, last))) for s in inside):
            return False
        ranks = range(*sorted((first, last)))
        return all(self.is_explained(rank, events) for rank in ranks)

    def is_explained(self, rank: int, events: list[Event[P]]) -> bool:
        """Whether the value of this rank is on the axis at one of the events."""
        size = max(abs(end.spectrum.values[rank].real) for end in self.arc.ends)
        spectra = (event.point.spectrum for event in events)
        allowed = by_precision(*ON_AXIS) * size
        return any(abs(s.values[rank].real) <= allowed + 10 * s.margins[rank] for s in spectra)
