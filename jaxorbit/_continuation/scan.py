"""The zeros and extrema of a user's function along a branch that has been followed.

A place on the branch is its distance from the first point. The function is known at the points, and
more are solved for wherever a zero or an extremum could hide between them.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import P
from jaxorbit._continuation.resolution import may_hide_zeros
from jaxorbit._continuation.test_functions import Event
from jaxorbit._continuation.user_functions import Readings, UserZero

# Of the usual step: the finest spacing of the samples, and that of the two beside the ends.
_FINEST, _BESIDE_END = 1e-4, 1e-2
_FEWEST_SAMPLES = 9
# The most that are added: for each point of the branch, and in any case.
_MOST_ADDED = 4, 200
# A sign changes at a zero, and not at a jump or a pole, if the function comes down to this share.
_VANISHED = 1e-3
_MOST_LISTED = 8


class Course(NamedTuple, Generic[P]):
    """What is needed of the branch."""

    parameter: np.ndarray
    # From each point to the next, in any smooth measure in which a step is of order 1.
    lengths: np.ndarray
    # The arc from the point with this index to the next. It may raise `NotFound`.
    arc: Callable[[int], Arc[P]]
    tol: float


def _hiding(places: np.ndarray, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each two neighbours, whether the zeros between them may not be those that their signs show."""
    pairs = lambda rows: np.stack([rows[:-1], rows[1:]])
    with np.errstate(all="ignore"):
        rises = pairs(np.gradient(values, places, edge_order=2)) * np.diff(places)
        return may_hide_zeros(pairs(values), rises, pairs(noise).max(0))


class Scan(Generic[P]):
    def __init__(
        self,
        branch: Course[P],
        function: Callable[[PyTree], float],
        values: np.ndarray,
        least_noise: float,
        *,
        is_closed: bool,
    ) -> None:
        """`values` are those of the `function` at the branch's points."""
        self.is_closed, self.least_noise = is_closed, least_noise
        self.branch, self.readings = branch, Readings[P](function)
        self.step = float(np.median(branch.lengths)) or 1.0
        self.lengths = np.maximum(branch.lengths, branch.tol * self.step)
        self.starts = np.append(0, np.cumsum(self.lengths))
        self.samples = dict(zip(self.starts.tolist(), values.tolist()))
        self._arcs: dict[int, Arc[P]] = {}
        self._last: Arc[P] | None = None
        # The places at which something was seen, but nothing could be solved for.
        self._lost: list[float] = []

    def _arc_at(self, place: float) -> tuple[Arc[P], Callable[[float], float]]:
        """With the function from places to positions on it."""
        index = int(
            np.clip(np.searchsorted(self.starts, place, "right") - 1, 0, len(self.lengths) - 1)
        )
        if index not in self._arcs:
            self._arcs[index] = self.branch.arc(index)
        if (arc := self._arcs[index]) is not self._last:
            arc.corrector.stand_at(arc.start)
        self._last, (start, end) = arc, self.starts[index : index + 2]
        return arc, lambda place: float((place - start) / (end - start) * arc.length)

    def _add(self, place: float) -> None:
        self.samples[place] = np.nan
        with contextlib.suppress(NotFound):
            arc, position = self._arc_at(place)
            self.samples[place] = self.readings(arc.corrector, arc.at(position(place)))

    def _sorted(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """The places and values of the samples that have one, at least so far apart."""
        kept: list[tuple[float, float]] = []
        for place, value in sorted(self.samples.items()):
            if np.isfinite(value) and (not kept or place - kept[-1][0] >= spacing):
                kept.append((place, value))
        places, values = np.reshape(kept, (-1, 2)).T
        return places, values

    def _resolve(self, order: int) -> None:
        """Halve the gaps in which a zero could hide: of the function, or with `order` 1 of its slope."""
        most, finest = max(_MOST_ADDED[0] * len(self.starts), _MOST_ADDED[1]), _FINEST * self.step
        seen = None
        while len(self.samples) < len(self.starts) + most:
            places, values = self._sorted(finest)
            gaps = np.diff(places)
            is_halved = gaps > 2 * finest
            if len(places) >= _FEWEST_SAMPLES:
                flags = self._doubtful(places, values, order)
                count = np.count_nonzero(np.diff(np.diff(values, order) > 0))
                seen = count if seen is None else seen
                # Where steps have hidden more than a pair, it may also swing in time with them.
                if not (is_halved & flags).any() and count > seen + 2:
                    flags, seen = gaps > gaps.max() / 2, count
                is_halved &= flags
            new = set((places[:-1] + gaps / 2)[is_halved].tolist()) - set(self.samples)
            if not new:
                return
            for place in sorted(new):
                self._add(place)
        warnings.warn(
            "`g` varies too fast along this branch to be resolved, so some points may be missing. "
            "Follow the branch with a smaller `max_step`, and check that `g` is more than noise.",
            stacklevel=5,
        )

    def _noise(self, values: np.ndarray) -> np.ndarray:
        return 10 * (self.branch.tol * abs(values) + self.least_noise)

    def _doubtful(self, places: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
        if not order:
            return _hiding(places, values, self._noise(values))
        gaps = np.diff(places)
        noise = self._noise(values[1:]) / gaps
        flags = _hiding(places[:-1] + gaps / 2, np.diff(values) / gaps, noise)
        return np.append(flags, False) | np.append(False, flags)

    def zeros(self) -> Iterator[tuple[Arc[P], Event[P]]]:
        self._resolve(0)
        places, values = self._sorted(0.0)
        if len(places) < 2:
            return
        # Within `tol` of a sample, the sign is noise. Such a zero may well be an end of the branch.
        apart, heights = self._sorted(_FINEST * self.step)
        slopes = np.interp(places, apart, np.gradient(heights, apart)) if len(apart) > 1 else values
        signs = np.sign(values) * (abs(values) > self._noise(slopes))
        for k, place in enumerate(places.tolist()):
            if not signs[k]:
                # Where it stays at zero, it has no zero to locate.
                run = places[k : k + np.argmax(np.append(signs[k:], 1) != 0)]
                is_start = self.is_closed and run[-1] == places[-1] and not signs[0]
                if (k == 0 or signs[k - 1]) and np.ptp(run) < _FINEST * self.step and not is_start:
                    yield from self._located(self._zero_at, place)
            elif k + 1 < len(places) and signs[k] * signs[k + 1] < 0:
                yield from self._located(self._zero_between, place, places[k + 1])
        self._warn_of_losses("zero")

    def _zero_at(self, place: float) -> tuple[Arc[P], Event[P]]:
        arc, position = self._arc_at(place)
        return arc, UserZero(arc, self.readings).at(position(place))

    def _zero_between(self, low: float, high: float) -> tuple[Arc[P], Event[P]] | None:
        if np.any((low < self.starts) & (self.starts < high)):
            # It has no value at a point between them.
            return None
        whole, position = self._arc_at((low + high) / 2)
        start, end = whole.at(position(low)), whole.at(position(high))
        arc = Arc(whole.corrector, start, end, whole.normal, whole.scale)
        test = UserZero(arc, self.readings)
        nearest = 0.0 if abs(test(start)) < abs(test(end)) else arc.length
        event = test.locate() if test.changes_sign else test.at(nearest)
        size = max(abs(self.samples[low]), abs(self.samples[high]))
        return (arc, event) if event.bracket or abs(test(event.point)) <= _VANISHED * size else None

    def extrema(self) -> Iterator[tuple[Arc[P], Event[P]]]:
        # These show the slopes at the ends.
        self._add(_BESIDE_END * min(self.lengths[0], self.step))
        self._add(self.starts[-1] - _BESIDE_END * min(self.lengths[-1], self.step))
        self._resolve(1)
        places, values = self._sorted(_FINEST * self.step)
        moves = np.flatnonzero(abs(np.diff(values)) > self._noise(values[1:]))
        signs = np.sign(np.diff(values))[moves]
        for k in np.flatnonzero(signs[:-1] != signs[1:]).tolist():
            top = moves[k] + 1 + np.argmax(signs[k] * values[moves[k] + 1 : moves[k + 1] + 1])
            yield from self._located(self._peak, places[top], *places[[top - 1, top + 1]], signs[k])
        if self.is_closed and len(signs) and signs[-1] != signs[0]:
            # Where the loop began is no end.
            yield from self._located(self._peak_at_start, 0.0, places[moves[0] + 1], signs[-1])
        self._warn_of_losses("extremum")

    def _peak(self, place: float, low: float, high: float, sign: float) -> tuple[Arc[P], Event[P]]:
        # The longer arc has the better prediction for the other side.
        other = low if place - low > high - place else high
        arc, position = self._arc_at(place + _FINEST * (other - place))
        rise, fall = ((self.samples[place] - self.samples[v]) / abs(place - v) for v in (low, high))
        vertex = (low + place + rise / (rise + fall) * (high - low)) / 2
        test, radius = UserZero(arc, self.readings), abs(position(other) - position(place)) / 4
        try:
            return arc, test.peak(sign, position(vertex), radius, self.branch.tol)
        except NotFound:
            # No plane leads round a corner of the branch, which has points close on both sides.
            if len(corner := self.starts[abs(self.starts - place) < _FINEST * self.step]) < 2:
                raise
        arc, event = self._zero_at(max(corner.tolist(), key=lambda v: sign * self.samples[v]))
        return arc, event._replace(kind="extremum")

    def _peak_at_start(self, place: float, high: float, sign: float) -> tuple[Arc[P], Event[P]]:
        arc, position = self._arc_at(place)
        return arc, UserZero(arc, self.readings).peak(sign, 0.0, position(high), self.branch.tol)

    def _located(
        self, locate: Callable, place: float, *rest: float
    ) -> Iterator[tuple[Arc[P], Event[P]]]:
        try:
            found = locate(place, *rest)
        except NotFound:
            self._lost.append(place)
        else:
            yield from filter(None, [found])

    def _warn_of_losses(self, kind: str) -> None:
        if self._lost:
            lost = np.interp(self._lost, self.starts, self.branch.parameter)
            values = ", ".join(f"{v:.6g}" for v in lost[:_MOST_LISTED])
            values += f" and {len(lost) - _MOST_LISTED} more" * (len(lost) > _MOST_LISTED)
            warnings.warn(
                f"No {kind} of `g` could be located near {values}, where its values suggest one. Unless "
                "`g` has a jump or a pole there, follow the branch with a smaller `max_step`.",
                stacklevel=5,
            )
