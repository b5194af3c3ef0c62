"""Candidates made of known orbits, joined where they pass close.

The motion comes near an orbit about as seldom as the orbit is unstable, so close returns find the
last ones very late. But nearly every long orbit shadows two shorter ones in turn, or a shorter one
with one of its loops repeated.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._search.close_returns import (
    Loops,
    Signer,
    interpolate,
    peaks,
    running_integral,
    value_at,
)

# How close two orbits must pass, relative to the attractor's size.
_REACH = 0.1
# Joins closer than this nearly always give a new orbit. The others are dear, and often end on a
# longer orbit that a close join would give, so they wait for the close ones of the next band.
_CLOSE, _BANDS_WAITED = 0.02, 1.5
# Bounds on memory: the pairs of marks from one query, and the numbers in all the samples.
_MOST_PAIRS, _MOST_NUMBERS = 2**22, 2**26
_MOST_BANDS = 32


class Joins(NamedTuple):
    """Once round the orbit `first` from `start`, then along `second` from `entry` for `length`.

    Times are in sampling intervals, as for `Returns`.
    """

    first: np.ndarray
    start: np.ndarray
    second: np.ndarray
    entry: np.ndarray
    length: np.ndarray
    gap: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Joins":
        return Joins(*(column[index] for column in self))


class _Marks(NamedTuple):
    """Where the orbits cross one section, in order. `following` leads round each orbit."""

    orbit: np.ndarray
    time: np.ndarray
    point: np.ndarray
    following: np.ndarray
    preceding: np.ndarray

    def gaps(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return abs(self.point.take(one, 0) - self.point.take(other, 0)).max(1)

    def closest_of_runs(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """Successive marks that pass close together give the same orbit; the closest will do."""
        gap = self.gaps(one, other)
        for neighbour in (self.following, self.preceding):
            kept = gap <= self.gaps(neighbour[one], neighbour[other])
            one, other, gap = one[kept], other[kept], gap[kept]
        return one, other, gap


class Stock:
    """Samples of the known orbits that are short enough to be part of another."""

    def __init__(
        self, in_units: Callable, signer: Signer, longest: float, section: np.ndarray | int
    ) -> None:
        """`section` is a direction whose peaks are marked, or the length of a forcing cycle."""
        self.in_units, self.signer, self.longest, self.section = in_units, signer, longest, section
        self.states, self.lengths = np.empty((0, 0, 0), np.float32), np.empty(0)
        self.arrivals: list[tuple[np.ndarray, np.ndarray]] = []
        self.marks: _Marks
        self.numbers = 0
        bands = int(np.clip(longest / signer.turn, 1, _MOST_BANDS))
        self.edges = np.linspace(0, longest, bands + 1)
        # For each band of total length and range of gaps, in the order that they are given out:
        # how many of the orbits have been joined into it.
        close = {band: (band, (-1.0, _CLOSE)) for band in range(bands)}
        far = {band + _BANDS_WAITED: (band, (_CLOSE, _REACH)) for band in range(bands)}
        self.joined = {part: 0 for _, part in sorted([*close.items(), *far.items()])}

    def add(self, states: np.ndarray, lengths: np.ndarray) -> None:
        """From equally spaced states on each orbit."""
        # As room runs out, it is kept for the shorter orbits, which are part of the most.
        room = min(2 * (1 - self.numbers / _MOST_NUMBERS), 1)
        kept = lengths < room * (self.longest - self.signer.turn / 2)
        if kept.any():
            self.arrivals.append((states[kept].astype(np.float32), lengths[kept]))
            self.numbers += self.arrivals[-1][0].size

    def _take_in(self) -> None:
        for states, lengths in self.arrivals:
            count = len(self.lengths)
            marks = self._marks(states, lengths)
            if count:
                offsets = count, 0, 0, len(self.marks.orbit), len(self.marks.orbit)
                joined = zip(self.marks, marks, offsets)
                marks = _Marks(*(np.concatenate([old, new + by]) for old, new, by in joined))
            if count + len(states) > len(self.states):
                # Rows that are never written take no memory.
                old, self.states = (
                    self.states,
                    np.empty((2 * count + len(states), *states.shape[1:]), np.float32),
                )
                self.states[:count] = old[:count] if count else 0
            self.states[count : count + len(states)] = states
            self.marks, self.lengths = marks, np.append(self.lengths, lengths)
        self.arrivals = []

    def _marks(self, states: np.ndarray, lengths: np.ndarray) -> _Marks:
        count = states.shape[1]
        wrapped = self.in_units(states[:, np.arange(-1, count + 2) % count])
        if isinstance(self.section, int):
            cycles = np.round(lengths / self.section)
            orbit, cycle = np.nonzero(np.arange(cycles.max()) < cycles[:, None])
            place = 1 + cycle / cycles[orbit] * count
        else:
            orbit, place = peaks(wrapped[:, :-1], self.section)
        index = np.arange(len(orbit))
        first, end = (np.searchsorted(orbit, orbit, side) for side in ("left", "right"))  # type: ignore[call-overload]
        neighbours = (first + (index - first + by) % (end - first) for by in (1, -1))
        point = interpolate(wrapped, orbit, place).astype(np.float32)
        return _Marks(orbit, (place - 1) / count * lengths[orbit], point, *neighbours)

    def next_joins(self) -> Joins | None:
        """The joins not yet given out in the first band that has any, closest first."""
        self._take_in()
        for (band, gaps), known in self.joined.items():
            self.joined[band, gaps], (low, high) = len(self.lengths), self.edges[band : band + 2]
            if (self.lengths[known:] < high).any():
                repeats = self._with_loop_repeated(known, low, high)
                parts = *self._of_two(known, low, high, gaps[1]), repeats
                joins = Joins(*map(np.concatenate, zip(*parts)))
                joins = joins.take(np.flatnonzero((joins.gap > gaps[0]) & (joins.gap <= gaps[1])))
                if len(joins.gap):
                    return joins.take(np.argsort(joins.gap, kind="stable"))
        return None

    def _of_two(self, known: int, low: float, high: float, reach: float) -> Iterator[Joins]:
        """Pairs whose lengths add up to between `low` and `high`, not both among the first `known`."""
        orbit, time, point = self.marks[:3]
        length, is_new = self.lengths[orbit], orbit >= known
        for least, most in zip(self.edges[self.edges < high / 2], self.edges[1:]):
            is_short = (length >= least) & (length < most)
            is_long = (length >= max(low - most, least)) & (length < high - least)
            for sides in ((is_short & is_new, is_long), (is_short & ~is_new, is_long & is_new)):
                short, long = map(np.flatnonzero, sides)
                if not (len(short) and len(long)):
                    continue
                one, other = _close_pairs(point[short], point[long], reach)
                one, other = short[one], long[other]
                total, excess = length[one] + length[other], length[other] - length[one]
                kept = (
                    (total > low) & (total <= high) & np.where(excess == 0, one < other, excess > 0)
                )
                one, other, gap = self.marks.closest_of_runs(one[kept], other[kept])
                yield Joins(orbit[one], time[one], orbit[other], time[other], length[other], gap)

    def _with_loop_repeated(self, known: int, low: float, high: float) -> Joins:
        orbit, time, _, following, _ = self.marks
        length = self.lengths[orbit]
        one = np.flatnonzero((orbit >= known) & (length > low / 2) & (length < high))
        other, pairs = following[one], [(one[:0], one[:0])]
        while len(one):
            total = length[one] + (time[other] - time[one]) % length[one]
            kept = (other != one) & (total <= high)
            one, other = one[kept], other[kept]
            is_close = (total[kept] > low) & (self.marks.gaps(one, other) < _REACH)
            pairs.append((one[is_close], other[is_close]))
            other = following[other]
        one, other, gap = self.marks.closest_of_runs(*map(np.concatenate, zip(*pairs)))
        loop = (time[other] - time[one]) % length[one]
        return Joins(orbit[one], time[one], orbit[one], time[one], loop, gap)

    def total_lengths(self, joins: Joins) -> np.ndarray:
        return self.lengths[joins.first] + joins.length

    def _places(self, joins: Joins, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these fractions of each join: whether it is on the second orbit, and the laps there."""
        column = lambda values: values.astype(np.float32)[:, None]
        first, second = column(self.lengths[joins.first]), column(self.lengths[joins.second])
        time = column(self.total_lengths(joins)) * fractions.astype(np.float32)
        is_second = time >= first
        laps = (column(joins.start) + time) / first, (column(joins.entry) + time - first) / second
        return is_second, np.where(is_second, laps[1], laps[0])

    def loops(self, joins: Joins, count: int) -> Loops:
        """With so many nodes, on the samples that are nearest to equal spacing."""
        is_second, laps = self._places(joins, np.arange(count) / count)
        orbit = np.where(is_second, joins.second[:, None], joins.first[:, None])
        samples, length = self.states.shape[1], self.total_lengths(joins)
        nearest = np.round(laps * samples)
        times = length[:, None] * np.arange(count) / count
        times += (nearest / samples - laps) * self.lengths[orbit]
        return Loops(
            self.states[orbit, nearest.astype(int) % samples], times - times[:, :1], length
        )

    def signatures(self, joins: Joins) -> np.ndarray:
        count = self.states.shape[1]
        used, rows = np.unique([joins.first, joins.second], return_inverse=True)
        first, second = rows.reshape(2, -1, 1)
        values = self.signer.projected(self.in_units(self.states[used]))
        values *= (self.lengths[used] / count).astype(np.float32)[:, None, None]
        running = running_integral(np.concatenate([values, values[:, :1]], 1))
        whole = running[:, -1] - running[:, 0]

        def integral(row: np.ndarray, laps: np.ndarray) -> np.ndarray:
            done = np.floor(laps)
            return value_at(running, row, (laps - done) * count) + done[..., None] * whole.take(
                row, 0
            )

        is_second, laps = self._places(joins, np.linspace(0, 1, self.signer.bins + 1))
        entry = (joins.entry / self.lengths[joins.second]).astype(np.float32)[:, None]
        step = integral(first, laps[:, :1] + 1) - integral(second, entry)
        edges = integral(np.where(is_second, second, first), laps) + is_second[..., None] * step
        return self.signer.of_bins(np.diff(edges, axis=1), self.total_lengths(joins))


def _close_pairs(some: np.ndarray, others: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    tree, other_tree = (KDTree(v, balanced_tree=False, compact_nodes=False) for v in (some, others))
    if len(some) * len(others) > _MOST_PAIRS:
        reaches = reach / 2.0 ** np.arange(40)
        reach = next(
            (r for r in reaches if tree.count_neighbors(other_tree, r, np.inf) <= _MOST_PAIRS), 0
        )
    pairs = tree.sparse_distance_matrix(other_tree, reach, np.inf, "ndarray")
    return pairs["i"], pairs["j"]
