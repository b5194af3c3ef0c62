"""Pseudo-arclength continuation in one direction: step control, and when to stop."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ._arc import Arc, NotFound
from ._corrector import Corrector, Point
from ._events import Changes, Event, margin
from ._guess import stack_orbits
from ._identity import distinct
from ._options import max_segments
from ._precision import by_precision

_FIRST_STEP = 0.003
_LARGEST_TURN = 0.4
# Below this step, events that are still tangled are taken as they come.
_UNTANGLED_STEP = 1e-5
_MOST_SEGMENTS = 256
_LARGEST_GROWTH = 1e4


@dataclasses.dataclass
class Limits:
    bounds: tuple[float, float]
    max_step: float
    max_points: int
    max_period: float
    adds_segments: bool


def _half_period_difference(nodes: np.ndarray) -> np.ndarray:
    return nodes[len(nodes) // 2 :] - nodes[: len(nodes) // 2]


def _watched(changes: Changes) -> np.ndarray:
    """What changes sign at a bifurcation, at both ends of an arc.

    The moduli show nothing of a conservative pair while it moves along the unit circle.
    """
    moduli = [point.logs.real for point in (changes.arc.start, changes.arc.end)]
    return np.hstack([moduli, changes.test_values()])


class Follower:
    """After `run`, `points` holds the branch beyond `start` and `events` its bifurcations."""

    def __init__(self, corrector: Corrector, start: Point, sign: int, limits: Limits) -> None:
        self.corrector, self.start, self.limits = corrector, start, limits
        self.points: list[Point] = []
        self.events: list[Event] = []
        self.point, self.sign = start, sign
        self.direction = sign * start.outcome.direction
        # Each component's largest share of the orbit's size so far, so one can pass through zero.
        self.shape = start.scale / start.scale.max()
        self.step = min(_FIRST_STEP, limits.max_step)
        self.slopes: np.ndarray | None = None

    @property
    def scale(self) -> np.ndarray:
        return self.shape * self.point.scale.max()

    def run(self, report: Callable[[Point], None]) -> str:
        """Follow the branch to its end, and say why it ends."""
        while len(self.points) < self.limits.max_points:
            weights = self.corrector.weights(self.point.vector, self.scale)
            self.direction = self.direction / np.sqrt(weights @ self.direction**2)
            if reason := self._reason_to_stop():
                return reason
            changes = self._next_step(weights)
            if changes is None:
                if self._add_segments():
                    continue
                return (
                    "period_exploded"
                    if self._lingers(0.1) and self._has_grown()
                    else "step_too_small"
                )
            closes = self._closing_arc(changes.arc)
            self._accept(Changes(closes) if closes else changes)
            report(self.point)
            if closes:
                return "closed_loop"
            if self.point.outcome.growth > _LARGEST_GROWTH:
                self._add_segments()
        return "max_points"

    def _reason_to_stop(self) -> str | None:
        point, corrector = self.point, self.corrector
        slope = self.direction[corrector.index]
        low, high = self.limits.bounds
        if (point.value <= low and slope < 0) or (point.value >= high and slope > 0):
            return "bound"
        if point.period > self.limits.max_period or self._nears_homoclinic():
            return "period_exploded"
        if self._is_vanishing():
            return "hopf_point" if point.has_trivial else "equilibrium"
        size, rate = self._doubling()
        return "period_halved" if rate < 0 and size < by_precision(1e-3, 1e-2) else None

    def _node_rates(self) -> np.ndarray:
        return self.direction[: self.point.nodes.size].reshape(self.point.nodes.shape)

    def _is_vanishing(self) -> bool:
        """Whether the orbit is shrinking onto a point, with nothing else left to change."""
        centred = lambda values: (values - values.mean(0)) / self.scale
        shape, rates = centred(self.point.nodes), centred(self._node_rates())
        shrinkage = -np.sum(shape * rates) / max(np.sum(shape**2), 1e-30)
        if shrinkage < 0.5:
            return False
        size = self.point.scale.max()
        drift = abs(self.direction[self.corrector.index]) / min(
            self.corrector.span, 1 + abs(self.point.value)
        )
        largest = max(point.scale.max() for point in (self.start, *self.points))
        is_smooth = np.linalg.norm(rates + shrinkage * shape) < 0.02 * np.linalg.norm(rates)
        settled = drift < by_precision(1e-4, 1e-2) * shrinkage and is_smooth and size < largest / 2
        return bool(settled or size < by_precision(1e-6, 1e-2) * largest)

    def _doubling(self) -> tuple[float, float]:
        """How much the orbit's two halves differ, and how fast that changes."""
        if len(self.point.nodes) % 2 or self.corrector.problem.symmetry is not None:
            return np.inf, 0.0
        difference = _half_period_difference(self.point.nodes / self.scale)
        rates = _half_period_difference(self._node_rates() / self.scale)
        size = np.sqrt(np.mean(difference**2))
        # An orbit that is one loop traversed twice has no difference to lose.
        if size < by_precision(1e-7, 1e-4):
            return np.inf, 0.0
        return size, np.mean(difference * rates) / size

    def _lingers(self, slowness: float) -> bool:
        speeds = np.max(abs(self.point.outcome.rates) / self.point.scale, 1) * self.point.period
        return self.point.has_trivial and bool(speeds.min() < slowness)

    def _has_grown(self) -> bool:
        return self.point.period > min(p.period for p in (self.start, *self.points)) * 1.25

    def _nears_homoclinic(self) -> bool:
        """Whether the period has grown by a quarter at an all but constant parameter."""
        if not self._lingers(1e-2) or not self._has_grown():
            return False
        for earlier in reversed([self.start, *self.points]):
            if (
                abs(earlier.value - self.point.value)
                > by_precision(1e-5, 1e-3) * self.corrector.span
            ):
                return False
            if earlier.period * 1.25 < self.point.period:
                return True
        return False

    def _next_step(self, weights: np.ndarray) -> Changes | None:
        size, rate = self._doubling()
        # Beyond the point where the halves agree, the branch would retrace itself.
        longest = 0.4 * size / -rate if rate < 0 else np.inf
        while self.step > by_precision(1e-8, 1e-4):
            self.step = min(self.step, longest)
            if changes := self._try_step(weights):
                return changes
            self.step /= 2
        return None

    def _try_step(self, weights: np.ndarray) -> Changes | None:
        corrector, start, normal = self.corrector, self.point, weights * self.direction
        predicted = start.vector + self.step * self.direction
        bound = float(np.clip(predicted[corrector.index], *self.limits.bounds))
        if bound != predicted[corrector.index]:
            reach = (bound - start.value) / self.direction[corrector.index]
            predicted = start.vector + reach * self.direction
            end, self.step = corrector.solve_at(predicted, bound, self.scale), reach
        else:
            end = corrector.solve(predicted, normal, self.scale)
        if not end.found:
            return None
        arc = Arc(corrector, start, end, normal, self.scale)
        distance = lambda change: np.sqrt(weights @ change**2)
        turn = distance(arc.direction(end) - self.direction)
        miss = distance(end.vector - predicted) - 100 * float(end.outcome.columns["error"])
        if not (turn < _LARGEST_TURN and miss < _LARGEST_TURN * self.step / 2 and arc.length > 0):
            return None
        bound = float(np.clip(end.value, *self.limits.bounds))
        if bound != end.value:
            try:
                arc = Arc(corrector, start, arc.at_value(bound), normal, self.scale)
            except NotFound:
                return None
        changes = Changes(arc)
        if self.step > _UNTANGLED_STEP and (
            self._may_hide_events(changes) or not changes.are_simple
        ):
            return None
        wanted = self.step * min(4, 0.5 * _LARGEST_TURN / max(turn, 1e-9))
        self.step = min(max(wanted, self.step / 2), self.limits.max_step)
        return changes

    def _may_hide_events(self, changes: Changes) -> bool:
        """Whether something was heading across zero, yet ends on the same side."""
        if self.slopes is None:
            return False
        before, after = _watched(changes)
        expected = before + self.slopes * changes.arc.length
        clear = np.minimum(abs(before), abs(after)) > 100 * margin(changes.arc.end)
        return bool(np.any(clear & (before * after > 0) & (before * expected < 0)))

    def _closing_arc(self, arc: Arc) -> Arc | None:
        """`arc` cut short at the first point of the branch, if it passes through that again."""
        value = self.start.value
        if not self.sign * (arc.start.value - value) < 0 <= self.sign * (arc.end.value - value):
            return None
        try:
            point = arc.at_value(value)
        except NotFound:
            return None
        if abs(point.period / self.start.period - 1) > by_precision(1e-6, 1e-3):
            return None
        if point.has_trivial and self.corrector.problem.symmetry is None:
            pair = stack_orbits([self.corrector.orbit(p) for p in (self.start, point)])
            same = len(distinct(pair).period) == 1
        else:
            same = (
                point.has_trivial
                or np.max(abs(point.nodes[0] - self.start.nodes[0]) / self.scale) < 1e-3
            )
        return Arc(self.corrector, arc.start, point, arc.normal, arc.scale) if same else None

    def _accept(self, changes: Changes) -> None:
        arc, events = changes.arc, changes.locate()
        self.events += events
        self.points += [e.point for e in events if 0 < e.position < arc.length] + [arc.end]
        self.slopes = np.diff(_watched(changes), axis=0)[0] / arc.length
        self.point, self.direction = arc.end, arc.direction(arc.end)
        self.shape = np.maximum(self.shape, arc.end.scale / arc.end.scale.max())

    def _add_segments(self) -> bool:
        """Go on with four times the nodes, if single segments have become very unstable."""
        old, corrector = self.point, self.corrector
        count = 4 * len(old.nodes)
        room = count <= min(_MOST_SEGMENTS, max_segments(len(old.scale)))
        if not (self.limits.adds_segments and room and old.outcome.growth > 100):
            return False
        vector = corrector.vector_of(corrector.orbit(old)._curve, count)
        # The old nodes are every fourth of the new ones, so the old plane still serves.
        normal = corrector.weights(old.vector, self.scale) * self.direction
        on_nodes = np.zeros((count, len(old.scale)))
        on_nodes[::4] = normal[: old.nodes.size].reshape(old.nodes.shape)
        point = corrector.solve(vector, np.append(on_nodes, normal[old.nodes.size :]), self.scale)
        if point.found:
            self.point, self.direction, self.step = (
                point,
                point.outcome.direction,
                max(self.step, 1e-4),
            )
        return point.found
