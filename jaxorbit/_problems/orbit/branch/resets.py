"""Orbits with resets as a problem of the continuation loop.

A node jumps when a reset passes it, and a branch must be smooth in its nodes. So there are few
nodes, kept clear of the resets; a forced system, whose nodes keep their times, hops them across.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.corrector import Position
from jaxorbit._continuation.follow import walk
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.equal_segments import EqualCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import EVENT_CAPACITY
from jaxorbit._propagation.curve import Curve, states_at
from jaxorbit._propagation.events.times import event_times

# Two, so that a doubled orbit can tell when its halves agree.
SEGMENTS = 2
# More only for a segment that magnifies a change so much, since each node is in the resets' way.
_MOST_SEGMENTS, _LARGEST_GROWTH = 32, 1e4
_SHIFTS = 128
# Nodes move once they have less than this share of the most room that they could have.
_CRAMPED, _TOO_CRAMPED = 0.5, 0.1
# The steps tried for taking a reset past a node. No bifurcation is seen in one, so the shortest wins.
_HOPS = (1e-4, 1e-3, 1e-2, 1e-1)


def _hop_length() -> float:
    """As a share of the period."""
    return by_precision(1e-4, 1e-2)


def _event_shares(curve: Curve) -> np.ndarray:
    times = np.asarray(event_times(curve, Static(EVENT_CAPACITY))[0])
    return times[np.isfinite(times)] / float(curve.period)


def _offsets(events: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """From each of `shares` to its nearest event, round the orbit."""
    if not len(events):
        return np.full(shares.shape, 0.5)
    gaps = (events - shares[..., None] + 0.5) % 1 - 0.5
    return np.take_along_axis(gaps, abs(gaps).argmin(-1)[..., None], -1)[..., 0]


def _states(curve: Curve, shares: np.ndarray) -> np.ndarray:
    return np.asarray(states_at(curve, np.True_, real(shares * float(curve.period))))


def _roomiest(curve: Curve, count: int) -> tuple[np.ndarray, float]:
    """The equally spaced shares furthest from any event; and the part of that room at no shift."""
    shares = (np.arange(count) + np.arange(_SHIFTS)[:, None] / _SHIFTS) / count
    rooms = abs(_offsets(_event_shares(curve), shares)).min(1)
    return shares[rooms.argmax()], rooms[0] / rooms.max()


class _Room:
    """Listing the events costs a lap, so it waits until the room could be half used up."""

    def __init__(self) -> None:
        self.room, self.travelled, self.reach = np.nan, 0.0, 0.0

    def is_due(self, step: float) -> bool:
        """Before a step of this length."""
        self.travelled += step
        return not self.travelled < self.reach

    def measured(self, room: float, step: float) -> None:
        lasts = (room - _CRAMPED) / max(abs(room - self.room), 1e-9)
        self.reach = np.minimum(lasts / 2, 4) * (self.travelled - step)
        self.room, self.travelled = room if room >= _CRAMPED else np.nan, step


class ResetCorrector(EqualCorrector):
    @functools.cached_property
    def _room(self) -> _Room:
        return _Room()

    @property
    def _shifts_nodes(self) -> bool:
        return self.holds_phase and self.problem.constraints is None

    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        vector = super().vector_of(curve, count)
        if self._shifts_nodes:
            shares, room = _roomiest(curve, count)
            if room < _TOO_CRAMPED:
                vector[: count * curve.field.size] = _states(curve, shares).ravel()
        return vector

    def refined(self, point: OrbitPoint, position: Position, *, is_stuck: bool) -> tuple | None:
        for vector in self._better_vectors(point, position, is_stuck):
            # Only the scalars mean the same for both sets of nodes.
            count, normal = self.problem.scalar_count, np.zeros_like(vector)
            normal[-count:] = (self.weights(point.vector, position.scale) * position.direction)[
                -count:
            ]
            moved = self.solve(vector, normal, position.scale, point.mesh_tolerance)
            if moved.found:
                return self, moved
        return None

    def after_misfit(self, point: OrbitPoint, position: Position, length: float) -> int:
        # Shorter steps close in on the place where a reset reaches a node.
        return int(not point.found)

    def _better_vectors(self, point: OrbitPoint, position: Position, is_stuck: bool) -> Iterator:
        (count, size), step = point.nodes.shape, float(position.step)
        entries, curve = point.nodes.size, lambda: self.orbit(point)._curve
        has_space = self.adds_segments and 4 * count <= min(_MOST_SEGMENTS, max_segments(size))
        if self._shifts_nodes and has_space and point.outcome.growth.max() > _LARGEST_GROWTH:
            nodes = _states(curve(), _roomiest(curve(), 4 * count)[0])
            yield np.append(nodes, point.vector[entries:])
        if self._shifts_nodes and (self._room.is_due(step) or is_stuck):
            shares, room = _roomiest(curve(), count)
            self._room.measured(room, step)
            if room < _CRAMPED:
                yield np.append(_states(curve(), shares), point.vector[entries:])
                return
        if is_stuck and (hopped := self._hopped_nodes(curve(), point.nodes)) is not None:
            for hop in _HOPS:
                yield np.append(hopped, (point.vector + hop * position.direction)[entries:])

    def _hopped_nodes(self, curve: Curve, nodes: np.ndarray) -> np.ndarray | None:
        """`nodes`, with those that a reset has reached taken from its other side."""
        shares = np.arange(len(nodes)) / len(nodes)
        offsets = _offsets(_event_shares(curve), shares)
        is_reached = abs(offsets) < 10 * _hop_length()
        if not is_reached.any():
            return None
        sides = [_states(curve, (shares + offsets + way * _hop_length()) % 1) for way in (-1, 1)]
        before, after = (abs((side - nodes) / curve.accuracy.scale).max(1) for side in sides)
        other = np.where((before > after)[:, None], *sides)
        return np.where(is_reached[:, None], other, nodes)


def stepped_to(corrector: OrbitCorrector, curve: Curve, value: float) -> OrbitPoint | None:
    """The orbit at `value`, by steps from `curve`, since the next point may have other nodes."""
    vector, accuracy = corrector.vector_of(curve, len(curve.nodes)), to_host(curve.accuracy)
    start = corrector.solve_at(vector, vector[corrector.index], accuracy.scale, accuracy.tolerance)
    return walk(corrector, start, value)
