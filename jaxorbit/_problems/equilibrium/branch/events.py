"""Noticing and locating the bifurcations on an arc of equilibria, from its eigenvalues."""

import dataclasses
import math
import warnings
from typing import Any, cast

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import Changes, Event
from jaxorbit._continuation.equations import Root
from jaxorbit._continuation.zeros import Test, bracket, interpolated_zero, zero, zero_by_slopes
from jaxorbit._problems.equilibrium.branch.eigenvalue_signs import eigenvalue_signs, is_complex


def _tolerance() -> float:
    """Of the place of a regular event, by arclength."""
    return by_precision(1e-12, 1e-5)


def _pair_ranks(point: Root) -> list[int]:
    """The places in the spectrum of the complex pairs' upper halves."""
    values, margins = point.facts[:2]
    return np.flatnonzero(is_complex(values, margins) & (values.imag > 0)).tolist()


class EigenvalueChanges(Changes):
    def __init__(self, arc: Arc) -> None:
        self.arc, self.ends = arc, (arc.start, arc.end)
        self.equations = cast(Any, arc.corrector.terrain)
        self.signs = arc.signs or eigenvalue_signs(self.equations, arc)
        self.turns, self.branches = self.signs.turns, self.signs.branches
        self.unstable = [point.facts.unstable for point in self.ends]
        # However slight, a turn is no noise if a real eigenvalue crosses too.
        if sum(self.unstable) % 2:
            self.turns = arc.slope(arc.start) * arc.slope(arc.end) < 0
        # A real eigenvalue that crosses one way could hide a pair that crosses the other.
        self.pairs, self.unstable_pairs = [0, 0], [0, 0]
        if self.turns or self.branches:
            for side, point in enumerate(self.ends):
                ranks = _pair_ranks(point)
                self.pairs[side] = len(ranks)
                self.unstable_pairs[side] = sum(rank < self.unstable[side] for rank in ranks)

    def _branch_test(self) -> Test:
        determinant = self.equations.determinant_on(self.arc)
        log_size = max(determinant(point)[1] for point in self.ends)

        def test(point: Root) -> float:
            sign, log = determinant(point)
            return sign * math.exp(min(log - log_size, 100))

        return test

    def _touches_zero(self) -> bool:
        return any(np.any(abs(p.facts.values) <= p.facts.margins) for p in self.ends)

    @property
    def are_simple(self) -> bool:
        # Of a large system, only the leading eigenvalues are known.
        crossing = (point.facts.values[: max(self.unstable)] for point in self.ends)
        if self.signs.lands_on_zero or not all(np.isfinite(values).all() for values in crossing):
            return False
        pairs_change = self.unstable_pairs[1] - self.unstable_pairs[0]
        if pairs_change and self.pairs[0] != self.pairs[1]:
            return False
        change = abs(self.unstable[1] - self.unstable[0] - 2 * pairs_change)
        if self.signs.turns_twice or (change > 1 and (self.turns or self.branches)):
            return False
        if self.branches and self.turns:
            # The side branch of a pitchfork, on which an eigenvalue only touches zero.
            return change == 0
        if (self.branches or self.turns) and change == 0:
            return self._touches_zero()
        return bool(pairs_change or not self.signs.heads_across)

    def locate(self) -> list[Event]:
        events = []
        if self.branches:
            events.append(self._singular(self._branch_test()))
        elif self.turns and not (self.unstable[0] == self.unstable[1] and self._touches_zero()):
            # A fold right on an end belongs to the arc on which the count changes.
            events.append(self._regular("fold", self.arc.slope))
        if self.pairs[0] == self.pairs[1]:
            events += map(self._pair_crossing, range(*sorted(self.unstable_pairs)))
        if self.unstable_pairs[0] == self.unstable_pairs[1]:
            for rank in range(*sorted(self.unstable)):
                if not any(self._explains(event, rank) for event in events):
                    events.append(self._crossing(rank))
        return sorted(events, key=lambda event: event.position)

    def _explains(self, event: Event, rank: int) -> bool:
        """Whether the eigenvalue of this rank is on the axis at `event`."""
        at_ends = max(abs(point.facts.values[rank].real) for point in self.ends)
        return abs(event.point.facts.values[rank].real) <= by_precision(1e-4, 1e-2) * at_ends

    def _pair_crossing(self, order: int) -> Event:
        """Where the pair in this place by real part crosses, on an arc where a real value does."""
        rank_at = lambda point: (_pair_ranks(point)[order:] or [0])[0]
        growth = lambda point: point.facts.values[rank_at(point)].real
        # An end may be on the axis within its margin, and so on either side.
        level = max(min(map(growth, self.ends)), 0)
        event = located(self.arc, "hopf", lambda point: growth(point) - level)
        return event._replace(rank=rank_at(event.point))

    def _crossing(self, rank: int) -> Event:
        """Where the eigenvalue of this rank by real part leaves the imaginary axis."""
        arc, growth = self.arc, lambda point: point.facts.values[rank].real
        inner = min(self.ends, key=growth)
        test: Test = growth
        if growth(inner) >= -inner.facts.margins[rank]:
            s = 0.0 if inner is arc.start else arc.length
            beside = arc.interpolate(s + (arc.length - 2 * s) / 100)
            facts = arc.corrector.interpolated(beside, inner.direction, inner).facts
            if facts.unstable > rank or not inner.facts.spirals(rank):
                return Event(self._kind(inner, rank), s, inner, arc.direction(inner), rank=rank)
            # In a conservative system it comes from along the axis, not from the left. Two
            # pairs collide there, so rounding errors and the real part both grow as a square root.
            size = by_precision(1e-6, 1e-2) * abs(inner.facts.values[rank])
            level = min(size, sum(map(growth, self.ends)) / 2)
            test = lambda point: growth(point) - level
        spirals = any(end.facts.spirals(rank) for end in self.ends)
        event = self._by_slopes(rank) if spirals and test is growth else None
        event = event or (self._regular("hopf", test) if spirals else self._singular(test))
        return event._replace(kind=self._kind(event.point, rank), rank=rank)

    def _by_slopes(self, rank: int) -> Event | None:
        """A Hopf point in a solve or two, if its pair crosses smoothly."""
        arc, growth = self.arc, lambda point: point.facts.values[rank].real
        slopes = lambda point: self.equations.eigenvalue_slopes(point) / arc.along(point.direction)
        try:
            found = zero_by_slopes(
                arc, growth, lambda point: slopes(point)[rank].real, _tolerance()
            )
        except NotFound:
            return None
        if found is None:
            return None
        (s, rest), near = found, arc.at(found[0])
        vector = near.vector + rest * arc.direction(near)
        facts = near.facts._replace(values=near.facts.values + rest * slopes(near))
        point = dataclasses.replace(near, vector=vector, value=vector[-1], facts=facts)
        return Event("hopf", s + rest, point, arc.direction(near))

    def _kind(self, point: Root, rank: int) -> str:
        size = max(abs(end.facts.values[rank]) for end in self.ends)
        if point.facts.spirals(rank) and abs(point.facts.values[rank]) > 1e-4 * size:
            return "hopf"
        # A real eigenvalue at zero, on an end of the arc or together with another.
        slopes = [abs(self.arc.slope(one)) for one in (point, *self.ends)]
        return "fold" if slopes[0] < 1e-4 * max(slopes) else "branch_point"

    def _regular(self, kind: str, test: Test) -> Event:
        try:
            s = zero(self.arc, test, _tolerance())
        except NotFound:
            return located(self.arc, kind, test)
        return Event(kind, s, self.arc.at(s), self.arc.direction(self.arc.at(s)))

    def _singular(self, test: Test) -> Event:
        return located(self.arc, "branch_point", test)


def located(arc: Arc, kind: str, test: Test) -> Event:
    """The zero of `test` on an arc of `Root`s, without a solve right on it."""
    corrector: Any = arc.corrector
    try:
        stencil = interpolated_zero(arc, test)
        point = corrector.interpolated(stencil.vector, stencil.direction, stencil.nearest)
        if point.found:
            return Event(
                kind,
                float(np.clip(stencil.position, 1e-9 * arc.length, arc.length)),
                point,
                point.direction,
            )
    except NotFound:
        pass
    ends = bracket(arc, test)
    s, values = (
        min(ends, key=lambda s: abs(test(arc.points[s]))),
        sorted(arc.points[s].value for s in ends),
    )
    warnings.warn(
        f"A {kind} lies between {values[0]:.10g} and {values[1]:.10g}, but nothing could be solved "
        "for nearer to it. Pass a larger `tol`.",
        stacklevel=2,
    )
    return Event(kind, s, arc.points[s], arc.direction(arc.points[s]))
