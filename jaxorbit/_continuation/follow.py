"""Following a branch in one direction: which steps to keep, and what happens on them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._batch.identity import distinct
from .._model.precision import by_precision
from .._model.results import RESULTS
from .._orbit.guess import stack_orbits
from .._orbit.options import max_segments
from .arc import Arc, NotFound
from .corrector import Corrector
from .endings import reason_for_failure, reason_to_stop
from .events import Changes, Event
from .point import Point
from .stride import MOST_STRIDES, Position, Stride, normalised, retreated, shortest_step

_FIRST_STEP = 0.003
# Below this step, events that are still tangled are taken as they come.
_UNTANGLED_STEP = 1e-5
# At the limit of rounding, a short step succeeds now and then, and the branch would creep on.
_MOST_FAILURES = 60
_MOST_SEGMENTS = 256
_LARGEST_GROWTH = 1e4


@dataclasses.dataclass
class Limits:
    max_points: int
    max_period: float
    adds_segments: bool


class _Step(NamedTuple):
    stride: Stride
    changes: Changes
    events: list[Event]
    # Whether it was cut short at the first point of the branch.
    closes: bool


class Follower:
    """After `run`, `points` holds the branch from `start` on, and `events` its bifurcations."""

    def __init__(self, corrector: Corrector, start: Point, sign: int, limits: Limits) -> None:
        self.corrector, self.start, self.sign, self.limits = corrector, start, sign, limits
        self.points = [start]
        self.events: list[Event] = []
        self.last: Changes | None = None
        # Strides that are computed but not yet looked at, and how many to compute next.
        self.ahead: list[Stride] = []
        self.run_length = MOST_STRIDES
        step = min(_FIRST_STEP, corrector.settings.max_step)
        self._stand_at(start, sign * start.outcome.direction, start.scale, step)

    def _stand_at(
        self, point: Point, direction: np.ndarray, scale: np.ndarray, step: float
    ) -> None:
        position = Position(
            point.vector, direction, np.zeros_like(direction), scale, step, point.mesh_tolerance
        )
        self.point = point
        self.position = normalised(self.corrector.problem, self.corrector.settings, position)
        self.ahead = []
        # Solves that have failed, and the arclength covered meanwhile.
        self.failures, self.progress = 0, 0.0

    def run(self, report: Callable[[Point], None]) -> str:
        """Follow the branch to its end, and say why it ends."""
        limits = self.limits
        while len(self.points) <= limits.max_points:
            if reason := reason_to_stop(
                self.corrector, self.points, self.position, limits.max_period
            ):
                return reason
            step = self._next_step()
            if step is None:
                if self._add_segments():
                    continue
                return reason_for_failure(self.corrector, self.points, self.position)
            self._accept(step)
            report(self.point)
            if step.closes:
                return "closed_loop"
            if self.point.outcome.growth > _LARGEST_GROWTH:
                self._add_segments()
        return "max_points"

    def _next_step(self) -> _Step | None:
        while self.position.step > shortest_step() and self.failures < _MOST_FAILURES:
            if not self.ahead:
                self.ahead = self.corrector.march(self.position, self.run_length)
                self.run_length = min(2 * self.run_length, MOST_STRIDES)
            stride = self.ahead.pop(0)
            if stride.fits:
                if step := self._vet(stride):
                    return step
                self.ahead, self.run_length = [], 1
            elif not stride.outcome.found:
                # A shorter step seldom helps an orbit that closed but could not be verified.
                closed = self.corrector.point(stride).result is RESULTS.inaccurate
                self.failures += 5 if closed else 1
            self.position = retreated(self.position, stride.length)
        return None

    def _vet(self, stride: Stride) -> _Step | None:
        """What happens in this stride, unless it is too long to tell."""
        corrector, settings = self.corrector, self.corrector.settings
        arc_to = lambda end: Arc(corrector, self.point, end, stride.normal, self.position.scale)
        arc = arc_to(corrector.point(stride))
        bound = min(max(arc.end.value, settings.low), settings.high)
        if bound != arc.end.value:
            try:
                arc = arc_to(arc.at_value(bound))
            except NotFound:
                return None
        closing = self._closing_arc(arc)
        arc = closing or arc
        if not arc.length > 0:
            return None
        changes, may_refuse = Changes(arc), stride.length > _UNTANGLED_STEP
        hides = self.last is not None and changes.may_hide_events(self.last)
        if may_refuse and (hides or not changes.are_simple):
            return None
        events = changes.locate()
        if may_refuse and arc.is_broken():
            return None
        return _Step(stride, changes, events, closing is not None)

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
                or np.max(abs(point.nodes[0] - self.start.nodes[0]) / arc.scale) < 1e-3
            )
        return Arc(self.corrector, arc.start, point, arc.normal, arc.scale) if same else None

    def _accept(self, step: _Step) -> None:
        (stride, changes, events, _), arc = step, step.changes.arc
        self.events += events
        self.points += [e.point for e in events if 0 < e.position < arc.length] + [arc.end]
        self.last, self.point, self.position = changes, arc.end, stride.after
        self.progress += arc.length
        if self.progress > self.corrector.settings.max_step / 4:
            self.failures, self.progress = 0, 0.0
        if arc.end.outcome is not stride.outcome:
            self._stand_at(arc.end, arc.direction(arc.end), stride.after.scale, stride.after.step)

    def _add_segments(self) -> bool:
        """Go on with four times the nodes, if single segments have become very unstable."""
        old, corrector, scale = self.point, self.corrector, self.position.scale
        count = 4 * len(old.nodes)
        room = count <= min(_MOST_SEGMENTS, max_segments(len(old.scale)))
        if not (self.limits.adds_segments and room and old.outcome.growth > 100):
            return False
        vector = corrector.vector_of(corrector.orbit(old)._curve, count)
        # The old nodes are every fourth of the new ones, so the old plane still serves.
        normal = corrector.weights(old.vector, scale) * self.position.direction
        on_nodes = np.zeros((count, len(old.scale)))
        on_nodes[::4] = normal[: old.nodes.size].reshape(old.nodes.shape)
        point = corrector.solve(
            vector, np.append(on_nodes, normal[old.nodes.size :]), scale, old.mesh_tolerance
        )
        if point.found:
            self._stand_at(point, point.outcome.direction, scale, max(self.position.step, 1e-4))
        return point.found
