"""The tests on an arc of equilibria, which read its eigenvalues and its Jacobian."""

import contextlib
import dataclasses
import math
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.equation_corrector import Zero, interpolated_event
from jaxorbit._continuation.test_functions import Crossing, Event, TestFunction, Turn
from jaxorbit._continuation.zeros import bracket, zero_by_slopes

if TYPE_CHECKING:
    from jaxorbit._problems.equilibrium.branch.corrector import EquilibriumCorrector


def pair_ranks(point: Zero) -> list[int]:
    """The places in the spectrum of the complex pairs' upper halves."""
    return np.flatnonzero(point.spectrum.are_complex & (point.spectrum.values.imag > 0)).tolist()


def corrector_on(arc: Arc[Zero]) -> "EquilibriumCorrector":
    return cast("EquilibriumCorrector", arc.corrector)


def unsolved(arc: Arc[Zero], s: float) -> Zero:
    """The point of the arc's cubic, which on a short arc is as good as a solve."""
    direction = arc.direction(arc.start) * (1 - s / arc.length)
    direction += arc.direction(arc.end) * s / arc.length
    return corrector_on(arc).interpolated(arc.interpolate(s), direction, arc.start)


class _EquilibriumTest(TestFunction[Zero]):
    def bracketed(self) -> Event[Zero]:
        """From the nearest points that were solved for. It is confirmed like any other."""
        arc, (low, high) = self.arc, bracket(self.arc, self)
        piece = Arc(arc.corrector, arc.points[low], arc.points[high], arc.normal, arc.scale)
        known = dict(zip((0, piece.length), piece.ends))
        test = lambda s: np.nan_to_num(self(known.get(s) or unsolved(piece, s)))
        s = brentq(test, 0, piece.length, xtol=1e-9 * piece.length, disp=False)
        point = unsolved(piece, s)
        return Event(self.name(point), low + s, point, point.direction)


class Fold(_EquilibriumTest, Turn[Zero]):
    def solved(self) -> Event[Zero]:
        try:
            return super().solved()
        except NotFound:
            return interpolated_event(self)


class Vertex(_EquilibriumTest, Turn[Zero]):
    """The parameter turns at a branch point, as on the side branch of a pitchfork."""

    kind = "branch_point"

    def solved(self) -> Event[Zero]:
        return interpolated_event(self)


class BranchPoint(_EquilibriumTest):
    """The determinant of the bordered Jacobian, which keeps its sign at a fold."""

    kind = "branch_point"

    def __init__(self, arc: Arc[Zero]) -> None:
        self.arc, self.determinant = arc, corrector_on(arc).determinant_on(arc)
        self.signs, self.logs = zip(*map(self.determinant, arc.ends))

    def __call__(self, point: Zero) -> float:
        sign, log = self.determinant(point)
        return sign * math.exp(min(log - max(self.logs), 100))

    @property
    def changes_sign(self) -> bool:
        return math.prod(self.signs) < 0

    def solved(self) -> Event[Zero]:
        return interpolated_event(self)


class PairCrossing(_EquilibriumTest):
    """The pair in this place by real part crosses, on an arc where a real value does too."""

    kind = "hopf"

    def __init__(self, arc: Arc[Zero], order: int) -> None:
        self.arc, self.order, self.level = arc, order, 0.0
        # An end may be on the axis within its margin, and so on either side.
        self.level = max(min(map(self, arc.ends)), 0)

    def _rank(self, point: Zero) -> int:
        return (pair_ranks(point)[self.order :] or [0])[0]

    def __call__(self, point: Zero) -> float:
        return point.spectrum.values[self._rank(point)].real - self.level

    def solved(self) -> Event[Zero]:
        return interpolated_event(self)

    def locate(self) -> Event[Zero]:
        event = super().locate()
        return event._replace(rank=self._rank(event.point))


class EigenvalueCrossing(_EquilibriumTest, Crossing[Zero]):
    def name(self, point: Zero) -> str:
        arc, rank = self.arc, self.rank
        size = max(abs(end.spectrum.values[rank]) for end in arc.ends)
        if point.spectrum.are_complex[rank] and abs(point.spectrum.values[rank]) > 1e-4 * size:
            return "hopf"
        # A real eigenvalue at zero, on an end of the arc or together with another.
        slopes = [abs(arc.slope(one)) for one in (point, *arc.ends)]
        return "fold" if slopes[0] < 1e-4 * max(slopes) else "branch_point"

    def solved(self) -> Event[Zero]:
        arc, rank, inner = self.arc, self.rank, min(self.arc.ends, key=self)
        is_on_axis = self(inner) >= -inner.spectrum.margins[rank]
        if is_on_axis:
            s = 0.0 if inner is arc.start else arc.length
            vector = arc.interpolate(s + (arc.length - 2 * s) / 100)
            beside = corrector_on(arc).interpolated(vector, inner.direction, inner)
            if beside.spectrum.unstable > rank or not inner.spectrum.are_complex[rank]:
                return self.at(s)
            # In a conservative system it comes from along the axis, not from the left. Two
            # pairs collide there, so rounding errors and the real part both grow as a square root.
            size = by_precision(1e-6, 1e-2) * abs(inner.spectrum.values[rank])
            self.level = min(size, sum(map(self, arc.ends)) / 2)
        if any(end.spectrum.are_complex[rank] for end in arc.ends):
            with contextlib.suppress(NotFound):
                if not is_on_axis and (event := self._by_slopes()):
                    return event
            with contextlib.suppress(NotFound):
                return super().solved()
        return interpolated_event(self)

    def _by_slopes(self) -> Event[Zero] | None:
        """A Hopf point in a solve or two, if its pair crosses smoothly."""
        arc, corrector = self.arc, corrector_on(self.arc)
        slopes = lambda point: corrector.eigenvalue_slopes(point) / arc.along(point.direction)
        slope = lambda point: slopes(point)[self.rank].real
        if (found := zero_by_slopes(arc, self, slope, by_precision(*self.tolerance))) is None:
            return None
        (s, rest), near = found, arc.at(found[0])
        vector, values = near.vector + rest * arc.direction(near), near.spectrum.values
        moved = near.spectrum._replace(values=values + rest * slopes(near))
        facts = dataclasses.replace(near.facts, spectrum=moved, slopes=None)
        point = dataclasses.replace(near, vector=vector, value=vector[-1], known=facts)
        return Event(self.name(point), s + rest, point, arc.direction(near))
