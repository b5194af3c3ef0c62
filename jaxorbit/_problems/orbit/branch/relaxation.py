"""Orbits with moving nodes as a problem of the continuation loop.

A vector holds the times of the inner nodes, and then what that of any other orbit holds. Only the
predictor moves the times; each solve is the usual one, at the times that it is given.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._continuation.corrector import Position
from jaxorbit._continuation.follow import walk
from jaxorbit._problems.orbit.branch import moving_nodes
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint, Request, solve_point
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._propagation.curve import Curve

_MOST_SEGMENTS = 1024
# No step changes the length of a segment by more than this share.
_MOST_STRETCH = 0.5


@dataclasses.dataclass
class MovingPoint(OrbitPoint):
    """Its `outcome` is for nodes that keep their times."""

    timed_vector: np.ndarray
    timed_direction: np.ndarray

    @property
    def vector(self) -> np.ndarray:
        return self.timed_vector

    @property
    def direction(self) -> np.ndarray:
        return self.timed_direction


class RelaxationCorrector(OrbitCorrector):
    anchor: OrbitPoint
    was_stuck_at: tuple[float, float] | None = None

    @classmethod
    def like(cls, other: OrbitCorrector) -> "RelaxationCorrector":
        fields = {field.name: getattr(other, field.name) for field in dataclasses.fields(other)}
        fields["parent"] = other
        return cls(**fields)

    def _inner_count(self, vector: np.ndarray) -> int:
        return (len(vector) - self.scalar_count + 1) // (self.problem.field.size + 1) - 1

    def _plain(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._inner_count(vector) :]

    def _times(self, vector: np.ndarray, last: float = 1) -> np.ndarray:
        return np.concatenate([[0], vector[: self._inner_count(vector)], [last]])

    def _of_orbit(self, position: Position) -> Position:
        return position._replace(
            vector=self._plain(position.vector), direction=self._plain(position.direction)
        )

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        plain = super().weights(self._plain(vector), scale)
        return np.append(np.zeros(self._inner_count(vector)), plain)

    def allowed_step(self, position: Position) -> float:
        stretch = np.diff(self._times(position.direction, 0)) / np.diff(
            self._times(position.vector)
        )
        return np.minimum(position.step, _MOST_STRETCH / abs(stretch).max())

    def stand_at(self, point: OrbitPoint) -> None:
        self.anchor = point

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> MovingPoint:
        plain, across = self._plain(vector), self._plain(normal)
        if np.count_nonzero(normal) > 1:
            # Across the branch as the solve sees it, which holds the jumps where they were foreseen.
            across = super().weights(plain, scale) * self.anchor.outcome.direction
        point = self.solve_timed(self._times(vector), plain, across, scale, mesh_tolerance)
        with on_host():
            length = normal @ point.direction
            point.timed_direction = point.direction / length
            point.outcome = point.outcome._replace(direction=point.outcome.direction / length)
        return point

    def solve_timed(
        self,
        times: np.ndarray,
        vector: np.ndarray,
        normal: np.ndarray,
        scale: np.ndarray,
        tolerance: Array | float,
    ) -> MovingPoint:
        """The orbit on a plane, for nodes at these `times`."""
        request = Request(*map(real, (vector, normal, scale, 1, tolerance, times)))
        with on_host():
            outcome = in_working_precision(solve_point(self.problem, request))
            if self.adapts_to(outcome):
                return self.solve_timed(times, vector, normal, scale, tolerance)
            direction = np.append(0 * times[1:-1], outcome.direction)
            if outcome.found:
                velocities, entries = outcome.rates * outcome.columns["period"], outcome.rates.size
                changes = outcome.direction[:entries].reshape(velocities.shape)
                delays = moving_nodes.delays(times, velocities / scale, changes / scale)
                changes = (changes + delays[:, None] * velocities).ravel()
                direction = np.concatenate(
                    [delays[1:] - delays[0], changes, outcome.direction[entries:]]
                )
        value = float(outcome.vector[self.index])
        return MovingPoint(outcome, value, True, np.append(times[1:-1], outcome.vector), direction)

    def moved_to(self, point: OrbitPoint, vector: np.ndarray) -> OrbitPoint:
        times = real(self._times(vector))
        outcome = point.outcome._replace(columns=point.outcome.columns | {"node_times": times})
        return super().moved_to(OrbitPoint(outcome, point.value, True), self._plain(vector))

    def refined(self, point: OrbitPoint, position: Position, *, is_stuck: bool) -> tuple | None:
        is_sound = moving_nodes.are_well_placed(self.orbit(point)._curve, point.outcome.growth)
        if is_stuck:
            # Once for each place, or the branch would never end.
            place = round(math.log(point.period), 2), round(point.value / self.settings.span, 3)
            is_sound, self.was_stuck_at = place == self.was_stuck_at, place
            if is_sound:
                return None
        elif is_sound and not point.most_sensitive_node:
            return None
        moving = self.placed_anew(point, self.heading(point, position), position.scale)
        return None if moving is None else (self, moving)

    def placed_anew(self, point: OrbitPoint, sign: float, scale: np.ndarray) -> MovingPoint | None:
        """`point` on nodes that suit it, heading this way along its own direction."""
        plain, outcome = OrbitPoint(point.outcome, point.value, True), point.outcome
        entries, curve = point.nodes.size, self.orbit(point)._curve
        shares = moving_nodes.placed(curve, outcome.growth, point.most_sensitive_node)
        if len(shares) > min(_MOST_SEGMENTS, max_segments(len(scale))):
            return None
        # The direction at the new nodes, from an orbit a very short way along the branch.
        speed = np.max(abs(outcome.direction[:entries].reshape(-1, len(scale))) / scale)
        step = sign * by_precision(1e-6, 1e-3) / speed
        ahead = OrbitCorrector.moved_to(self, plain, outcome.vector + step * outcome.direction)
        here, there = (
            np.append(
                moving_nodes.at_shares(self.orbit(one)._curve, shares[:-1]), one.vector[entries:]
            )
            for one in (plain, ahead)
        )
        normal = super().weights(here, scale) * (there - here) / abs(step)
        times = np.append(shares[:-1] - shares[0], 1)
        moving = self.solve_timed(times, here, normal, scale, point.mesh_tolerance)
        return moving if moving.found else None


def walked_to(corrector: OrbitCorrector, curve: Curve, value: float) -> OrbitPoint | None:
    """The orbit at `value`, by steps from `curve`, whose nodes move too much for a chord."""
    relaxation, accuracy = RelaxationCorrector.like(corrector), curve.accuracy
    with on_host():
        vector = np.append(curve.nodes, corrector.problem.first_scalars())
    axis, scale = corrector.parameter_axis(len(vector)), np.asarray(accuracy.scale)
    start = relaxation.solve_timed(np.asarray(curve.times), vector, axis, scale, accuracy.tolerance)
    return walk(relaxation, start, value)
