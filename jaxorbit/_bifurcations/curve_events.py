"""Noticing and locating the special points on an arc of a curve of bifurcations."""

from typing import Any, NamedTuple

import numpy as np

from .._continuation.arc import Arc, NotFound
from .._continuation.corrector import Changes, Event
from .._continuation.eigenvalue_events import located
from .._continuation.zeros import turning

# The signs of the tests are tied to the null vectors, which so must not turn far in one step.
_LEAST_OVERLAP = 0.7
# A test has a pole at some other points, and is read this share of the arc away from them.
_CLEARANCE = 1e-3
# A test that reaches its noise in one step from this multiple of it has not merely faded.
_CLEAR = 100


class Reading(NamedTuple):
    """A test whose zero is a special point."""

    value: Any
    # Smaller values count as zero.
    noise: Any
    # Whether the curve ends there.
    is_final: bool = False

    @property
    def sign(self) -> float:
        return float(np.sign(self.value)) if abs(self.value) > self.noise else 0.0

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


class CurveChanges(Changes):
    noise = 1e-6

    def __init__(self, arc: Arc, kind: str, *, has_eigenvalues: bool) -> None:
        self.arc, self.kind, self.ends = arc, kind, (arc.start, arc.end)
        first, last = (point.facts for point in self.ends)
        is_last = any(arc.end.vector[index] in ends for index, *ends in arc.corrector.bounds)
        self.crossed = [
            name
            for name, before in first.readings.items()
            if before.passes_zero(last.readings[name], is_last)
        ]
        self.watched = [
            (one.value, last.readings[name].value) for name, one in first.readings.items()
        ]
        self.ranks = range(0)
        if has_eigenvalues:
            self.watched += list(zip(first.others.values.real, last.others.values.real))
            self.ranks = range(*sorted(facts.others.unstable for facts in (first, last)))

    @property
    def are_simple(self) -> bool:
        overlaps = [a @ b for a, b in zip(*(point.facts.axes for point in self.ends))]
        is_pair = self.kind in ("hopf", "torus")
        if turning(self.arc)[1] or (min(overlaps) < _LEAST_OVERLAP and not is_pair):
            return False
        if "bogdanov_takens" in self.crossed:
            return len(self.ranks) <= (not is_pair)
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
