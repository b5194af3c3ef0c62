"""The tests on an arc of equilibria, which read its eigenvalues and its Jacobian."""

import contextlib
import dataclasses
import math
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.equation_corrector import Zero, interpolated_event
from jaxorbit._continuation.test_functions import Changes, Crossing, Event, TestFunction, Turn
from jaxorbit._continuation.zeros import turning, zero_by_slopes

if TYPE_CHECKING:
    from jaxorbit._problems.equilibrium.branch.corrector import EquilibriumCorrector


def _pair_ranks(point: Zero) -> list[int]:
    """The places in the spectrum of the complex pairs' upper halves."""
    return np.flatnonzero(point.spectrum.are_complex & (point.spectrum.values.imag > 0)).tolist()


def _corrector(arc: Arc[Zero]) -> "EquilibriumCorrector":
    return cast("EquilibriumCorrector", arc.corrector)


class Fold(Turn[Zero]):
    def solved(self) -> Event[Zero]:
        try:
            return super().solved()
        except NotFound:
            return interpolated_event(self)


class BranchPoint(TestFunction[Zero]):
    """The determinant of the bordered Jacobian, which keeps its sign at a fold."""

    kind = "branch_point"

    def __init__(self, arc: Arc[Zero]) -> None:
        self.arc, self.determinant = arc, _corrector(arc).determinant_on(arc)
        self.signs, self.logs = zip(*map(self.determinant, arc.ends))

    def __call__(self, point: Zero) -> float:
        sign, log = self.determinant(point)
        return sign * math.exp(min(log - max(self.logs), 100))

    @property
    def changes_sign(self) -> bool:
        return math.prod(self.signs) < 0

    def solved(self) -> Event[Zero]:
        return interpolated_event(self)


class PairCrossing(TestFunction[Zero]):
    """The pair in this place by real part crosses, on an arc where a real value does too."""

    kind = "hopf"

    def __init__(self, arc: Arc[Zero], order: int) -> None:
        self.arc, self.order, self.level = arc, order, 0.0
        # An end may be on the axis within its margin, and so on either side.
        self.level = max(min(map(self, arc.ends)), 0)

    def _rank(self, point: Zero) -> int:
        return (_pair_ranks(point)[self.order :] or [0])[0]

    def __call__(self, point: Zero) -> float:
        return point.spectrum.values[self._rank(point)].real - self.level

    def solved(self) -> Event[Zero]:
        return interpolated_event(self)

    def locate(self) -> Event[Zero]:
        event = super().locate()
        return event._replace(rank=self._rank(event.point))


class EigenvalueCrossing(Crossing[Zero]):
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
            beside = _corrector(arc).interpolated(vector, inner.direction, inner)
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
        arc, corrector = self.arc, _corrector(self.arc)
        slopes = lambda point: corrector.eigenvalue_slopes(point) / arc.along(point.direction)
        slope = lambda point: slopes(point)[self.rank].real
        if (found := zero_by_slopes(arc, self, slope, by_precision(*self.tolerance))) is None:
            return None
        (s, rest), near = found, arc.at(found[0])
        vector, values = near.vector + rest * arc.direction(near), near.spectrum.values
        moved = near.spectrum._replace(values=values + rest * slopes(near))
        facts = dataclasses.replace(near.facts, spectrum=moved)
        point = dataclasses.replace(near, vector=vector, value=vector[-1], known=facts)
        return Event(self.name(point), s + rest, point, arc.direction(near))


class EigenvalueChanges(Changes[Zero]):
    def __init__(self, arc: Arc[Zero]) -> None:
        self.arc, self.branch_point = arc, BranchPoint(arc)
        self.branches = self.branch_point.changes_sign
        self.turns, self.turns_twice = turning(arc)
        self.unstable = [point.spectrum.unstable for point in arc.ends]
        # However slight, a turn is no noise if a real eigenvalue crosses too.
        if sum(self.unstable) % 2:
            self.turns = Fold(arc).changes_sign
        # A real eigenvalue that crosses one way could hide a pair that crosses the other.
        self.pairs, self.unstable_pairs = [0, 0], [0, 0]
        if self.turns or self.branches:
            for side, point in enumerate(arc.ends):
                ranks = _pair_ranks(point)
                self.pairs[side] = len(ranks)
                self.unstable_pairs[side] = sum(rank < self.unstable[side] for rank in ranks)

    def _touches_zero(self) -> bool:
        return any(np.any(abs(p.spectrum.values) <= p.spectrum.margins) for p in self.arc.ends)

    def _lands_on_zero(self) -> bool:
        """Whether the arc ends by chance right on a zero eigenvalue, where signs are noise."""
        arc = self.arc
        first, last = (abs(point.spectrum.values).min() for point in arc.ends)
        is_inside = arc.settings.low < arc.end.value < arc.settings.high
        return is_inside and last < by_precision(1e-6, 1e-3) * first

    def _heads_across(self) -> bool:
        """Whether a real part that keeps its sign would lose it along its tangent at either end."""
        arc = self.arc

        def would_cross(point: Zero, reach: float) -> np.ndarray:
            here, slopes = point.spectrum.values.real, _corrector(arc).eigenvalue_slopes(point).real
            return here * (here + reach / arc.along(point.direction) * slopes) < 0

        first, last = (point.spectrum.values.real for point in arc.ends)
        clear = 10 * np.maximum(arc.start.spectrum.margins, arc.end.spectrum.margins)
        keeps = (first * last > 0) & (np.minimum(abs(first), abs(last)) > clear)
        heads = would_cross(arc.start, arc.length) | would_cross(arc.end, -arc.length)
        return bool(np.any(keeps & heads))

    @property
    def are_simple(self) -> bool:
        # Of a large system, only the leading eigenvalues are known.
        crossing = (point.spectrum.values[: max(self.unstable)] for point in self.arc.ends)
        if self._lands_on_zero() or not all(np.isfinite(values).all() for values in crossing):
            return False
        pairs_change = self.unstable_pairs[1] - self.unstable_pairs[0]
        if pairs_change and self.pairs[0] != self.pairs[1]:
            return False
        change = abs(self.unstable[1] - self.unstable[0] - 2 * pairs_change)
        if self.turns_twice or (change > 1 and (self.turns or self.branches)):
            return False
        if self.branches and self.turns:
            # The side branch of a pitchfork, on which an eigenvalue only touches zero.
            return change == 0
        if (self.branches or self.turns) and change == 0:
            return self._touches_zero()
        return bool(pairs_change or not self._heads_across())

    def locate(self) -> list[Event[Zero]]:
        arc, events = self.arc, []
        if self.branches:
            events.append(self.branch_point.locate())
        elif self.turns and not (self.unstable[0] == self.unstable[1] and self._touches_zero()):
            # A fold right on an end belongs to the arc on which the count changes.
            events.append(Fold(arc).locate())
        if self.pairs[0] == self.pairs[1]:
            events += [PairCrossing(arc, k).locate() for k in range(*sorted(self.unstable_pairs))]
        if self.unstable_pairs[0] == self.unstable_pairs[1]:
            for rank in range(*sorted(self.unstable)):
                if not any(self._explains(event, rank) for event in events):
                    events.append(EigenvalueCrossing(arc, rank).locate())
        return sorted(events, key=lambda event: event.position)

    def _explains(self, event: Event[Zero], rank: int) -> bool:
        """Whether the eigenvalue of this rank is on the axis at `event`."""
        growth = lambda point: abs(point.spectrum.values[rank].real)
        return growth(event.point) <= by_precision(1e-4, 1e-2) * max(map(growth, self.arc.ends))
