"""What happens on an arc of equilibria: which tests to locate, and whether their zeros are true."""

import functools
import itertools

import numpy as np

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, Disproved
from jaxorbit._continuation.equation_corrector import Zero
from jaxorbit._continuation.resolution import may_hide_zeros
from jaxorbit._continuation.test_functions import Changes, Event
from jaxorbit._continuation.zeros import turning
from jaxorbit._problems.equilibrium.branch.test_functions import (
    BranchPoint,
    EigenvalueCrossing,
    Fold,
    PairCrossing,
    Vertex,
    corrector_on,
    pair_ranks,
    unsolved,
)

# On an arc as short as this, in 64 and 32 bits, the cubic through its ends is as good as a solve.
_SHORT = 3e-3, 3e-2
# A modulus has vanished at this share of its size at the ends. In a Jordan block it is a square root.
_VANISHED = 3e-2
# An eigenvalue of up to so many margins is all but lost in rounding.
_FAINT = 1e3


def _touches_zero(point: Zero, margins: float = 1.0) -> bool:
    values = abs(point.spectrum.values)
    return bool(np.any(values <= margins * point.spectrum.margins))


class EigenvalueChanges(Changes[Zero]):
    def __init__(self, arc: Arc[Zero]) -> None:
        self.arc, self.corrector, self.branch_point = arc, corrector_on(arc), BranchPoint(arc)
        self.unstable = [point.spectrum.unstable for point in arc.ends]
        self.touches_zero = any(map(_touches_zero, arc.ends))
        # The determinant of a singular matrix has any sign.
        self.branches = self.branch_point.changes_sign and (
            not self.touches_zero or all(map(self.corrector.is_regular, arc.ends))
        )
        self.turns, self.turns_twice = turning(arc)
        # However slight, a turn is no noise if a real eigenvalue crosses too.
        if sum(self.unstable) % 2:
            self.turns = Fold(arc).changes_sign
        # A real eigenvalue that crosses one way could hide a pair that crosses the other.
        self.pairs, self.unstable_pairs = [0, 0], [0, 0]
        if self.turns or self.branches:
            for side, point in enumerate(arc.ends):
                ranks = pair_ranks(point)
                self.pairs[side] = len(ranks)
                self.unstable_pairs[side] = sum(rank < self.unstable[side] for rank in ranks)
        self.pairs_change = self.unstable_pairs[1] - self.unstable_pairs[0]
        self.other_change = abs(self.unstable[1] - self.unstable[0] - 2 * self.pairs_change)

    def _lands_on_axis(self) -> bool:
        """Whether the arc ends by chance right on a zero eigenvalue, where signs are noise."""
        arc = self.arc
        first, last = (abs(point.spectrum.values).min() for point in arc.ends)
        is_inside = arc.settings.low < arc.end.value < arc.settings.high
        return is_inside and last < by_precision(1e-6, 1e-3) * first

    def _skips_a_bend(self) -> bool:
        """Whether the chord misses what the tangents foretell, as it does past a narrow hysteresis."""
        arc, (first, last) = self.arc, map(self.arc.direction, self.arc.ends)
        weights = self.corrector.weights(arc.start.vector, arc.scale)
        chord = (arc.end.vector - arc.start.vector) / arc.length
        miss, turn = np.sqrt(np.square([chord - (first + last) / 2, last - first]) @ weights)
        noise = 1e3 * self.corrector.tol / arc.length
        return bool(miss > turn / 4 + 1e-3 + noise)

    @functools.cached_property
    def growths(self) -> tuple[np.ndarray, np.ndarray]:
        """At both ends: the real parts, and their slopes times the arc's length."""
        arc, slopes = self.arc, self.corrector.eigenvalue_slopes
        rises = [slopes(end).real * arc.length / arc.along(end.direction) for end in arc.ends]
        return np.array([end.spectrum.values.real for end in arc.ends]), np.array(rises)

    @functools.cached_property
    def doubtful(self) -> np.ndarray:
        """The ranks of the eigenvalues that may cross the axis more often than the ends show."""
        noise = 10 * np.maximum(*(end.spectrum.margins for end in self.arc.ends))
        with np.errstate(all="ignore"):
            return np.flatnonzero(may_hide_zeros(*self.growths, noise))

    @functools.cached_property
    def junction(self) -> Event[Zero] | None:
        """A point at which all the doubtful eigenvalues vanish together, as a symmetry makes them."""
        values, rises = (part[:, self.doubtful] for part in self.growths)
        touching = np.sum((values.prod(0) > 0) & (rises.prod(0) < 0))
        if self.turns and (self.branches or touching or not self.other_change):
            is_simple = self.branches and len(self.doubtful) <= 1
            event = (self.branch_point if is_simple else Vertex(self.arc)).locate()
            if not self.touches_zero and abs(self.branch_point(event.point)) > _VANISHED:
                # A fold that a Hopf point happens to lie on.
                return None
        elif len(self.doubtful) and self.arc.length < by_precision(*_SHORT):
            event = self._zero_from_one_side()
        else:
            return None
        is_common = event and all(self.is_explained(rank, [event]) for rank in self.doubtful)
        return event if event and is_common and self._is_confirmed(event) else None

    def _zero_from_one_side(self) -> Event[Zero] | None:
        """Where two eigenvalues cross opposite ways, the one of each rank comes to zero and turns back."""
        arc, rank = self.arc, int(self.doubtful[0])
        values, rises = (part[:, rank] for part in self.growths)
        side = int(np.argmax(abs(values)))
        s, value, slope = side * arc.length, values[side], rises[side] / arc.length
        for share in (0.98, 0.98, 0.98, 1.0):
            if not (slope and 0 < (further := s - share * value / slope) < arc.length):
                return None
            point = unsolved(arc, further)
            now = point.spectrum.values[rank].real
            s, value, slope = further, now, (now - value) / (further - s or np.inf)
        size = max(abs(end.spectrum.values[rank]) for end in arc.ends)
        is_pair = abs(point.spectrum.values[rank]) > _VANISHED * size
        return Event("hopf" if is_pair else "branch_point", s, point, point.direction, rank=rank)

    @property
    def are_simple(self) -> bool:
        # Of a large system, only the leading eigenvalues are known.
        crossing = (point.spectrum.values[: max(self.unstable)] for point in self.arc.ends)
        if self._lands_on_axis() or not all(np.isfinite(values).all() for values in crossing):
            return False
        if self.turns_twice or self._skips_a_bend():
            return False
        if self.pairs_change and self.pairs[0] != self.pairs[1]:
            return False
        if self.junction:
            return True
        if self.turns or self.branches:
            expected = self.other_change == 1 or (self.branches and self.other_change % 2)
            if (self.turns and self.branches) or not (expected or self.touches_zero):
                return False
        return not len(self.doubtful)

    def _candidates(self) -> list[Event[Zero]]:
        arc, events = self.arc, []
        if self.junction:
            events.append(self.junction)
        elif self.branches and self.other_change <= 1:
            events.append(self.branch_point.locate())
        elif self.turns and not (self.unstable[0] == self.unstable[1] and self.touches_zero):
            # A fold right on an end belongs to the arc on which the count changes.
            events.append(Fold(arc).locate())
        if self.pairs[0] == self.pairs[1]:
            events += [PairCrossing(arc, k).locate() for k in range(*sorted(self.unstable_pairs))]
        for rank in range(*sorted(self.unstable)):
            if not self.is_explained(rank, events):
                events.append(EigenvalueCrossing(arc, rank).locate())
        return events

    def locate(self) -> list[Event[Zero]]:
        events: list[Event[Zero]] = []
        for event in sorted(self._candidates(), key=lambda event: event.position):
            is_again = lambda old, new=event: (
                (old.kind == "hopf") == (new.kind == "hopf")
                and (new.position - old.position < by_precision(1e-8, 1e-4))
            )
            if self._is_confirmed(event) and not any(map(is_again, events)):
                if event.kind == "branch_point" and not self.corrector.meets(event.point, self.arc):
                    raise Disproved
                events.append(event)
        self.has_lost_one = (self.turns or self.branches) and not (events or self.touches_zero)
        return events

    def _is_confirmed(self, event: Event[Zero]) -> bool:
        """Whether an eigenvalue is zero there; or for a Hopf point, a pair is on the axis."""
        spectrum = event.point.spectrum
        if event.kind == "hopf":
            return bool(spectrum.are_complex[event.rank]) and self.is_explained(event.rank, [event])
        moduli = [np.sort(abs(point.spectrum.values)) for point in (event.point, *self.arc.ends)]
        has_vanished = (moduli[0] < _VANISHED * np.maximum(*moduli[1:])) & np.isfinite(sum(moduli))
        return bool(has_vanished.any()) or _touches_zero(event.point, 10)

    def is_explained(self, rank: int, events: list[Event[Zero]]) -> bool:
        # In a conservative system a value leaves the axis as a square root, and so does its error.
        inner, outer = sorted(
            (end.spectrum for end in self.arc.ends), key=lambda s: s.values[rank].real
        )
        if abs(inner.values[rank].real) <= inner.margins[rank]:
            allowed = _VANISHED * abs(outer.values[rank])
            if any(abs(event.point.spectrum.values[rank].real) <= allowed for event in events):
                return True
        return super().is_explained(rank, events)

    def are_explained_by(self, events: list[Event[Zero]]) -> bool:
        return not self.has_lost_one and super().are_explained_by(events)


def without_fading(points: list[Zero], events: list[Event[Zero]]) -> list[Event[Zero]]:
    """Less those at which an eigenvalue only sinks into rounding, or rises from it.

    Beside the branch point of a ring of n cells, one is as small as the distance to the power n - 2.
    """
    dropped: set[int] = set()
    faint = itertools.groupby(range(len(points)), lambda i: _touches_zero(points[i], _FAINT))
    for run in (list(run) for is_faint, run in faint if is_faint):
        inside = {id(points[i]) for i in run}
        own = [e for e in events if id(e.point) in inside and e.kind == "branch_point"]
        # Those that were solved for lie between two steps, and so have a point of their own.
        fading = [event for event in own if event.point.facts.slopes is not None]
        ends = points[max(run[0] - 1, 0)], points[min(run[-1] + 1, len(points) - 1)]
        cancel = len(fading) > 1 and ends[0].spectrum.unstable == ends[1].spectrum.unstable
        if len(run) > 2 and (cancel or len(fading) < len(own)):
            dropped |= set(map(id, fading))
    return [event for event in events if id(event) not in dropped]
