"""The tests on an arc of a curve of bifurcations, whose zeros are its special points."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.equation_corrector import Zero, interpolated_event
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.test_functions import Changes, Crossing, Event, TestFunction
from jaxorbit._continuation.zeros import turning
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.bifurcation.critical import NullSpace
from jaxorbit._problems.orbit.shooting.solve_state import Solution

# The signs of the tests are tied to the null vectors, which so must not turn far in one step.
_LEAST_OVERLAP = 0.7
# A test has a pole at some other points, and is read this share of the arc away from them.
_CLEARANCE = 1e-3
# A test that reaches its noise in one step from this multiple of it has not merely faded.
# Only such values show a trend.
_CLEAR = 100


class TestValue(NamedTuple):
    """That of a test at one point."""

    value: float
    # Smaller values count as zero.
    noise: float
    # Whether the curve ends there.
    is_final: bool = False

    @property
    def sign(self) -> int:
        return 1 * (self.value > self.noise) - 1 * (self.value < -self.noise)

    def passes_zero(self, after: "TestValue", is_last: bool) -> bool:
        """On the way to `after`. Fading into the noise does not count, but ending on zero does."""
        if self.sign and after.sign:
            return self.sign != after.sign
        is_clear = max(abs(one.value) - _CLEAR * one.noise for one in (self, after)) > 0
        arrives = bool(self.sign) and (is_last or after.value == 0)
        return is_clear and (arrives or self.value * after.value < 0)


class CurveFacts(NamedTuple):
    """What is known at a point of a curve."""

    null: NullSpace
    # Unit vectors along those of `null`.
    axes: tuple[np.ndarray, np.ndarray]
    tests: dict[str, TestValue]
    # Of an equilibrium, the eigenvalues that are not critical. An orbit's is empty.
    spectrum: Spectrum
    # The solve that has verified an orbit.
    solution: Solution | None = None

    @property
    def verified(self) -> Solution:
        assert self.solution is not None
        return self.solution


CurvePoint = Zero[CurveFacts]


@dataclasses.dataclass
class Degeneracy(TestFunction[CurvePoint]):
    """One of the `tests` of a point, by its name."""

    condition: str

    def __call__(self, point: CurvePoint) -> float:
        return point.facts.tests[self.condition].value

    def name(self, point: CurvePoint) -> str:
        return self.condition

    def solved(self) -> Event[CurvePoint]:
        return interpolated_event(self) if self.changes_sign else self.at(self.arc.length)

    def locate(self) -> Event[CurvePoint]:
        return super().locate()._replace(is_final=self.arc.end.facts.tests[self.condition].is_final)


class SecondCrossing(Crossing[CurvePoint]):
    """A further eigenvalue or pair passes the imaginary axis."""

    kind = "special point"

    def solved(self) -> Event[CurvePoint]:
        return interpolated_event(self)


class CurveChanges(Changes[CurvePoint]):
    def __init__(self, arc: Arc[CurvePoint], kind: str) -> None:
        self.arc, self.kind = arc, kind
        first, last = (point.facts.tests for point in arc.ends)
        is_last = any(arc.end.vector[index] in ends for index, *ends in arc.corrector.bounds)
        self.crossed = [
            name for name in sorted(first) if first[name].passes_zero(last[name], is_last)
        ]
        self.ranks = range(*sorted(point.spectrum.unstable for point in arc.ends))
        values = np.reshape(
            [[first[name].value, last[name].value] for name in sorted(first)], (-1, 2)
        )
        growths = np.column_stack([point.spectrum.values.real for point in arc.ends])
        noise = [*(last[name].noise for name in sorted(first)), *arc.end.spectrum.margins]
        self.trend = Trend(np.vstack([values, growths]).T, _CLEAR * np.array(noise), arc.length)

    @property
    def are_simple(self) -> bool:
        overlap = min(a @ b for a, b in zip(self.arc.start.facts.axes, self.arc.end.facts.axes))
        swings = overlap < _LEAST_OVERLAP and self.kind not in ("hopf", "torus")
        if swings or turning(self.arc)[1]:
            return False
        return "bogdanov_takens" not in self.crossed or len(self.ranks) <= (self.kind != "hopf")

    def locate(self) -> list[Event]:
        names = [name for name in self.crossed if name != "bautin" and not self._jumps(name)]
        events = [Degeneracy(self.arc, name).locate() for name in names]
        if "bogdanov_takens" not in self.crossed:
            events += self._crossings()
        events.sort(key=lambda event: event.position)
        if self.kind == "hopf":
            events += self._bautin_points([e for e in events if e.kind != "double_hopf"])
        return sorted(events, key=lambda event: event.position)

    def is_explained(self, rank: int, events: list[Event[CurvePoint]]) -> bool:
        # At a Bogdanov-Takens point the critical value and its neighbour cannot be told apart.
        inner = min((end.spectrum for end in self.arc.ends), key=lambda s: s.values[rank].real)
        is_on_axis = inner.values[rank].real >= -inner.margins[rank]
        return is_on_axis or "bogdanov_takens" in self.crossed or super().is_explained(rank, events)

    def _jumps(self, name: str) -> bool:
        """Whether a test is zero all along the arc but for one end, where another curve crosses."""
        if all(point.facts.tests[name].sign for point in self.arc.ends):
            return False
        try:
            return not self.arc.at(self.arc.length / 2).facts.tests[name].sign
        except NotFound:
            return False

    def _crossings(self) -> list[Event[CurvePoint]]:
        events: list[Event[CurvePoint]] = []
        for rank in self.ranks:
            growth = SecondCrossing(self.arc, rank)
            inner, outer = sorted(self.arc.ends, key=growth)
            noise = 1e-4 * growth(outer)
            is_new = all(abs(growth(event.point)) > noise for event in events)
            if is_new and growth(inner) < -inner.spectrum.margins[rank]:
                spectrum = (event := growth.locate()).point.spectrum
                spirals = spectrum.are_complex[rank] and abs(spectrum.values[rank]) > noise
                pairs = int(spirals) + (self.kind == "hopf")
                events.append(event._replace(kind=("", "zero_hopf", "double_hopf")[pairs]))
        return [event for event in events if event.kind]

    def _bautin_points(self, poles: list[Event]) -> list[Event]:
        """The Lyapunov coefficient also changes sign through a pole, at a zero eigenvalue."""
        arc = self.arc
        if not poles:
            return [Degeneracy(arc, "bautin").locate()] if "bautin" in self.crossed else []
        gap, events, start = _CLEARANCE * arc.length, [], 0.0
        stops = [*((e.position - gap, e.is_final) for e in poles), (arc.length, True)]
        for stop, is_last in stops:
            try:
                ends = [arc.at(start), arc.at(stop)] if start < stop else []
            except NotFound:
                ends = []
            if ends and np.prod([point.facts.tests["bautin"].sign for point in ends]) < 0:
                piece = Arc(arc.corrector, ends[0], ends[1], arc.normal, arc.scale)
                event = Degeneracy(piece, "bautin").locate()
                events.append(event._replace(position=start + event.position))
            if is_last:
                break
            start = stop + 2 * gap
        return events
