"""Orbits without resets, whose nodes grow in number and move as the branch needs."""

import math

import numpy as np

from jaxorbit._continuation.corrector import Position
from jaxorbit._problems.orbit.branch.equal_segments import EqualCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.relaxation import RelaxationCorrector
from jaxorbit._problems.orbit.options import max_segments

_MOST_SEGMENTS, _MOST_LARGE_SEGMENTS = 256, 16
# A segment that magnifies a change by more than the first is cut; if no step succeeds, by the second.
_LARGEST_GROWTH, _SUSPECT_GROWTH = 1e4, 100
# Equal segments give way to moving ones when this many are no longer enough.
_MOST_EQUAL_SEGMENTS = 64


def rolled(vector: np.ndarray, shift: int, shape: tuple[int, ...]) -> np.ndarray:
    """`vector` with the node at `shift` as the first of its nodes, which have this `shape`."""
    entries = math.prod(shape)
    return np.append(np.roll(vector[:entries], -shift * shape[1]), vector[entries:])


class SmoothCorrector(EqualCorrector):
    def refined(self, point: OrbitPoint, position: Position, *, is_stuck: bool) -> tuple | None:
        better, limit = None, _SUSPECT_GROWTH if is_stuck else _LARGEST_GROWTH
        if self.adds_segments and point.outcome.growth.max() > limit:
            if self.moves_start and not self.is_large and len(point.nodes) >= _MOST_EQUAL_SEGMENTS:
                relaxation, heading = RelaxationCorrector.like(self), self.heading(point, position)
                if moving := relaxation.placed_anew(point, heading, position.scale):
                    return relaxation, moving
            better = self._with_more_nodes(point, position)
        if better is None and self.moves_start and (shift := point.most_sensitive_node):
            better = self._restarted(point, position, shift)
        return None if better is None else (self, better)

    def _restarted(self, point: OrbitPoint, position: Position, shift: int) -> OrbitPoint | None:
        """`point` with the node at `shift` as its first."""
        normal = self.weights(point.vector, position.scale) * position.direction
        vector, normal = (rolled(v, shift, point.nodes.shape) for v in (point.vector, normal))
        moved = self.solve(vector, normal, position.scale, point.mesh_tolerance)
        return moved if moved.found else None

    def _with_more_nodes(self, point: OrbitPoint, position: Position) -> OrbitPoint | None:
        """`point` with four times the nodes, if there is room for them."""
        count, size = 4 * len(point.nodes), len(point.scale)
        if count > min(
            _MOST_LARGE_SEGMENTS if self.is_large else _MOST_SEGMENTS, max_segments(size)
        ):
            return None
        vector = self.vector_of(self.orbit(point)._curve, count)
        # The old nodes are every fourth of the new ones, so the old plane still serves.
        normal = self.weights(point.vector, position.scale) * position.direction
        on_nodes = np.zeros((count, size))
        on_nodes[::4] = normal[: point.nodes.size].reshape(point.nodes.shape)
        normal = np.append(on_nodes, normal[point.nodes.size :])
        finer = self.solve(vector, normal, position.scale, point.mesh_tolerance)
        return finer if finer.found else None
