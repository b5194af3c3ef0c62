"""Noticing and locating the special points on an arc of a curve of bifurcations."""

from typing import Any, NamedTuple

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._continuation.arc import Arc, Chord, NotFound
from jaxorbit._continuation.corrector import Changes, Event, Trend
from jaxorbit._continuation.zeros import turning
from jaxorbit._problems.equilibrium.branch.eigenvalue_signs import Eigenvalues
from jaxorbit._problems.equilibrium.branch.events import located

# The signs of the tests are tied to the null vectors, which so must not turn far in one step.
_LEAST_OVERLAP = 0.7
# A test has a pole at some other points, and is read this share of the arc away from them.
_CLEARANCE = 1e-3
# A test that reaches its noise in one step from this multiple of it has not merely faded.
_CLEAR = 100
# A test that is smaller at either end of a step shows no trend.
_NOISE = 1e-6


class Reading(NamedTuple):
    """A test whose zero is a special point."""

    value: Any
    # Smaller values count as zero.
    noise: Any
    # Whether the curve ends there.
    is_final: bool = False

    @property
    def sign(self) -> Any:
        return 1 * (self.value > self.noise) - 1 * (self.value < -self.noise)

    def passes_zero(self, after: "Reading", is_last: bool) -> bool:
        """On the way to `after`. Fading into the noise does not count, but ending on zero does."""
        if self.sign and after.sign:
            return self.sign != after.sign
        is_clear = max(abs(one.value) - _CLEAR * one.noise for one in (self, after)) > 0
        arrives = bool(self.sign) and (is_last or after.value == 0)
        return is_clear and (arrives or self.value * after.value < 0)


class Facts(NamedTuple):
    """What is known at a point of a curve."""

    null: Any
    # Unit vectors along those of `null`.
    axes: tuple[np.ndarray, np.ndarray]
    readings: dict[str, Reading]
    # Of an equilibrium: the eigenvalues that are not critical. Of an orbit: its verifying solve.
    others: Any


class CurveSigns:
    """What the tests show at the ends of an arc. It is written against `xp`."""

    def __init__(self, arc: Chord, kind: str) -> None:
        self.arc: Any = arc
        self.kind, self.ends = kind, (arc.start, arc.end)
        first, last = (point.facts for point in self.ends)
        self.pairs = {
            name: (first.readings[name], last.readings[name]) for name in sorted(first.readings)
        }
        watched = xp.asarray([[one.value for one in pair] for pair in self.pairs.values()])
        self.unstable = [0, 0]
        if isinstance(first.others, Eigenvalues):
            growths = xp.asarray([facts.others.values.real for facts in (first, last)])
            watched = xp.concatenate([watched, growths.T])
            self.unstable = [facts.others.unstable for facts in (first, last)]
        self.trend = Trend(watched, _NOISE, arc.length)

    @property
    def is_bent(self) -> Any:
        """Whether the parameter or a null vector turns so much that an event could be hidden."""
        overlaps = [xp.sum(a * b) for a, b in zip(*(point.facts.axes for point in self.ends))]
        swings = (xp.minimum(*overlaps) < _LEAST_OVERLAP) & (self.kind not in ("hopf", "torus"))
        return turning(self.arc)[1] | swings

    @property
    def are_quiet(self) -> Any:
        keep_signs = xp.asarray([one.sign == other.sign for one, other in self.pairs.values()])
        return xp.all(keep_signs) & (self.unstable[0] == self.unstable[1]) & ~self.is_bent


class CurveChanges(CurveSigns, Changes):
    def __init__(self, arc: Arc, kind: str) -> None:
        super().__init__(arc, kind)
        is_last = any(arc.end.vector[index] in ends for index, *ends in arc.corrector.bounds)
        self.crossed = [
            name for name, (one, other) in self.pairs.items() if one.passes_zero(other, is_last)
        ]
        self.ranks = range(*sorted(self.unstable))

    @property
    def are_simple(self) -> bool:
        if self.is_bent:
            return False
        if "bogdanov_takens" in self.crossed:
            return len(self.ranks) <= (self.kind != "hopf")
        return True

    def locate(self) -> list[Event]:
        names = [name for name in self.crossed if name != "bautin" and not self._jumps(name)]
        events = [self._zero(self.arc, name) for name in names]
        if "bogdanov_takens" not in self.crossed:
            events += self._crossings()
        events.sort(key=lambda event: event.position)
        if self.kind == "hopf":
            events += self._bautin_points([e for e in events if e.kind != "double_hopf"])
        return sorted(events, key=lambda event: event.position)

    def _jumps(self, name: str) -> bool:
        """Whether a test is zero all along the arc but for one end, where another curve crosses."""
        if all(point.facts.readings[name].sign for point in self.ends):
            return False
        try:
            return not self.arc.at(self.arc.length / 2).facts.readings[name].sign
        except NotFound:
            return False

    def _zero(self, arc: Arc, name: str) -> Event:
        before, reading = (point.facts.readings[name] for point in (arc.start, arc.end))
        if before.value * reading.value < 0:
            event = located(arc, name, lambda point: point.facts.readings[name].value)
        else:
            event = Event(name, arc.length, arc.end, arc.direction(arc.end))
        return event._replace(is_final=reading.is_final)

    def _crossings(self) -> list[Event]:
        """Where a further eigenvalue or pair passes the imaginary axis."""
        events: list[Event] = []
        for rank in self.ranks:
            growth = lambda point, rank=rank: point.facts.others.values[rank].real
            at_ends = [growth(point) for point in self.ends]
            is_new = all(abs(growth(e.point)) > 1e-4 * max(at_ends) for e in events)
            if is_new and min(at_ends) < -self.ends[np.argmin(at_ends)].facts.others.margins[rank]:
                event = located(self.arc, "special point", growth)
                spirals = event.point.facts.others.spirals(rank)
                spirals &= abs(event.point.facts.others.values[rank]) > 1e-4 * max(at_ends)
                pairs = int(spirals) + (self.kind == "hopf")
                events.append(event._replace(kind=("", "zero_hopf", "double_hopf")[pairs]))
        return [event for event in events if event.kind]

    def _bautin_points(self, poles: list[Event]) -> list[Event]:
        """The Lyapunov coefficient also changes sign through a pole, at a zero eigenvalue."""
        arc = self.arc
        if not poles:
            return [self._zero(arc, "bautin")] if "bautin" in self.crossed else []
        gap, events, start = _CLEARANCE * arc.length, [], 0.0
        stops = [*((e.position - gap, e.is_final) for e in poles), (arc.length, True)]
        for stop, is_last in stops:
            try:
                ends = [arc.at(start), arc.at(stop)] if start < stop else []
            except NotFound:
                ends = []
            if ends and np.prod([point.facts.readings["bautin"].sign for point in ends]) < 0:
                piece = Arc(arc.corrector, ends[0], ends[1], arc.normal, arc.scale)
                event = self._zero(piece, "bautin")
                events.append(event._replace(position=start + event.position))
            if is_last:
                break
            start = stop + 2 * gap
        return events
