"""Orbits with resets as a problem of the continuation loop.

A node jumps when a reset passes it, and a branch must be smooth in its nodes. So there are few
nodes, kept clear of the resets; a forced system, whose nodes keep their times, hops them across.
"""

from collections.abc import Iterator

import numpy as np

from .._backend.host import Static
from .._backend.tiers import to_host
from .._flow.curve import Curve, states_at
from .._flow.event_times import event_times
from .._model.precision import by_precision, real
from .._orbit.orbit import EVENT_CAPACITY
from .follow import walk
from .orbit_corrector import OrbitCorrector
from .point import Point
from .stride import Position, Stride

# Two, so that a doubled orbit can tell when its halves agree.
SEGMENTS = 2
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


class ResetCorrector(OrbitCorrector):
    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        vector = super().vector_of(curve, count)
        if (nodes := self._roomier_nodes(curve, count, _TOO_CRAMPED)) is not None:
            vector[: nodes.size] = nodes.ravel()
        return vector

    def refined(self, point: Point, position: Position, *, is_stuck: bool) -> tuple | None:
        for vector in self._better_vectors(point, position, is_stuck):
            # Only the scalars mean the same for both sets of nodes.
            normal = self.weights(vector, position.scale) * position.direction
            normal[: point.nodes.size] = 0
            moved = self.solve(vector, normal, position.scale, point.mesh_tolerance)
            if moved.found:
                return self, moved
        return None

    def cost_of_failure(self, stride: Stride) -> int:
        # Shorter steps close in on the place where a reset reaches a node.
        return 1

    def _better_vectors(self, point: Point, position: Position, is_stuck: bool) -> Iterator:
        curve, entries = self.orbit(point)._curve, point.nodes.size
        if (nodes := self._roomier_nodes(curve, len(point.nodes), _CRAMPED)) is not None:
            yield np.append(nodes, point.vector[entries:])
        elif is_stuck and (nodes := self._hopped_nodes(curve, point.nodes)) is not None:
            for step in _HOPS:
                yield np.append(nodes, (point.vector + step * position.direction)[entries:])

    def _roomier_nodes(self, curve: Curve, count: int, cramped: float) -> np.ndarray | None:
        if not (self.settings.holds_phase and self.problem.constraints is None):
            return None
        shares = (np.arange(count) + np.arange(_SHIFTS)[:, None] / _SHIFTS) / count
        rooms = abs(_offsets(_event_shares(curve), shares)).min(1)
        return _states(curve, shares[rooms.argmax()]) if rooms[0] < cramped * rooms.max() else None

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


def stepped_to(corrector: OrbitCorrector, curve: Curve, value: float) -> Point | None:
    """The orbit at `value`, by steps from `curve`, since the next point may have other nodes."""
    vector, accuracy = corrector.vector_of(curve, len(curve.nodes)), to_host(curve.accuracy)
    start = corrector.solve_at(vector, vector[corrector.index], accuracy.scale, accuracy.tolerance)
    return walk(corrector, start, value)
