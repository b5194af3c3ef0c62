"""The one continuation loop: which steps to keep, and what happens on them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.progress import is_shown, progress_bar
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import Changes, Corrector, Event, Trend
from jaxorbit._continuation.runs import LONGEST_RUN, Leap
from jaxorbit._continuation.step import (
    FIRST_STEP,
    Position,
    Stride,
    position_at,
    retreated,
    shortest_step,
)
from jaxorbit._continuation.trail import Trail

# Below this step, events that are still tangled are taken as they come.
_UNTANGLED_STEP = 1e-5
# At the limit of rounding, a short step succeeds now and then, and the branch would creep on.
_MOST_FAILURES = 60
# From one point of a branch to a place short of the next.
_MOST_STEPS_BETWEEN = 30


class Limits(NamedTuple):
    """How far to go, and whom to tell."""

    low: float
    high: float
    max_step: float = 0.2
    max_points: int = 2000
    progress: bool | None = None
    # By `time.monotonic`.
    deadline: float = math.inf
    # Called with the new points, in place of a bar of the branch's own.
    report: Callable[[Sequence], None] | None = None

    @property
    def span(self) -> float:
        return self.high - self.low

    def impose_on(self, corrector: Corrector) -> None:
        own = {"low": self.low, "high": self.high, "max_step": self.max_step}
        corrector.settings = corrector.settings._replace(**own)

    def require_within(self, what: str, parameter: str, value: float) -> None:
        if not self.low <= value <= self.high:
            raise ValueError(
                f"The {what} has {parameter} = {value:.10g}, outside the bounds ({self.low:g}, "
                f"{self.high:g}). Widen them to include it."
            )


def checked_limits(
    bounds: Any, max_step: float = 0.2, max_points: int = 2000, progress: bool | None = None
) -> Limits:
    try:
        low, high = sorted(float(real(float(bound))) for bound in bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"`bounds` must be two different finite numbers, not {bounds!r}.")
    if not 0 < max_step < math.inf:
        raise ValueError("`max_step` must be positive.")
    return Limits(low, high, float(max_step), positive_count("max_points", max_points), progress)


class _Step(NamedTuple):
    stride: Stride
    changes: Changes
    events: list[Event]
    # Whether it was cut short at the first point of the branch.
    closes: bool


class Follower:
    """After `run`, `points` holds the branch from `start` on, and `events` what happens on it."""

    def __init__(self, corrector: Corrector, start: Any, sign: int, limits: Limits) -> None:
        self.corrector, self.start, self.sign, self.limits = corrector, start, sign, limits
        self.point, self.points = start, Trail([start])
        self.events: list[Event] = []
        self.trend: Trend | None = None
        # Strides that are computed but not yet looked at, and how many to compute next.
        self.ahead: list[Stride | Leap] = []
        self.run_length = LONGEST_RUN

    def _stand_at(self, point: Any, direction: np.ndarray, scale: np.ndarray, step: float) -> None:
        with on_host():
            self.position = position_at(self.corrector.terrain, point, direction, scale, step)
        self.point = point
        self.corrector.stand_at(point)
        self.ahead = []
        # Solves that have failed, and the arclength covered meanwhile.
        self.failures, self.progress = 0, 0.0

    def run(self, report: Callable[[Sequence], None], ahead: Sequence = ()) -> str:
        """Follow the branch to its end, and say why it ends. Its first steps may lie `ahead`."""
        start, first_step = self.start, min(FIRST_STEP, self.limits.max_step)
        if self._leaves_bounds(start.vector, self.sign * start.direction):
            return "bound"
        self.corrector.set_out(start)
        self._stand_at(start, self.sign * start.direction, start.scale, first_step)
        self.ahead = list(ahead)
        while self._room > 0:
            if reason := self._reason_to_stop():
                return reason
            step = self._next_step()
            if step is None:
                if self._is_overdue() or self._refine(is_stuck=True):
                    continue
                return self.corrector.reason_for_failure(self.points, self.position)
            if isinstance(step, Leap):
                passed, self.trend = step.points, step.trend
                if len(passed) > self._room:
                    passed = passed[: self._room]
                self._move_on(passed, step.after, step.length)
            elif reason := self._accept(step):
                return reason
            else:
                passed = [self.point]
            report(passed)
            self._refine(is_stuck=False)
        return "max_points"

    @property
    def _room(self) -> int:
        return self.limits.max_points + 1 - len(self.points)

    def _is_overdue(self) -> bool:
        return time.monotonic() > self.limits.deadline

    def _leaves_bounds(self, vector: np.ndarray, direction: np.ndarray) -> bool:
        for index, low, high in self.corrector.bounds:
            value, slope = vector[index], direction[index]
            # A start that was solved for again can be off its bound by a rounding error.
            slack = 16 * epsilon() * (high - low) if high < math.inf else 0
            if (value <= low + slack and slope < 0) or (value >= high - slack and slope > 0):
                return True
        return False

    def _reason_to_stop(self) -> str | None:
        if self._leaves_bounds(*self.position[:2]):
            return "bound"
        reason = self.corrector.reason_to_stop(self.points, self.position)
        return reason or ("max_seconds" if self._is_overdue() else None)

    def _next_step(self) -> _Step | Leap | None:
        while self.position.step > shortest_step() and self.failures < _MOST_FAILURES:
            if self._is_overdue():
                break
            if not self.ahead:
                self.ahead = self.corrector.march(self.position, min(self.run_length, self._room))
                self.run_length = min(2 * self.run_length, LONGEST_RUN)
            stride = self.ahead.pop(0)
            if isinstance(stride, Leap):
                return stride
            if stride.fits:
                if step := self._vet(stride):
                    return step
                self.ahead, self.run_length = [], 1
            elif not stride.outcome.found:
                self.failures += self.corrector.cost_of_failure(stride)
            self.position = retreated(self.position, stride.length)
        return None

    def _vet(self, stride: Stride) -> _Step | None:
        """What happens in this stride, unless it is too long to tell."""
        corrector = self.corrector
        arc_to = lambda end: Arc(corrector, self.point, end, stride.normal, self.position.scale)
        arc = arc_to(corrector.point(stride))
        arc.learn_from(stride)
        for index, low, high in corrector.bounds:
            bound = min(max(arc.end.vector[index], low), high)
            if bound != arc.end.vector[index]:
                try:
                    arc = arc_to(arc.at_value(bound, index))
                except NotFound:
                    return None
        closing = corrector.return_to(self.start, self.sign, arc) if arc.length > 0 else None
        arc = arc if closing is None else arc_to(closing)
        if not arc.length > 0:
            return None
        changes, may_refuse = corrector.changes(arc), stride.length > _UNTANGLED_STEP
        hides = self.trend is not None and changes.trend.may_hide_events(self.trend)
        if hides or not changes.are_simple:
            if may_refuse:
                return None
            # Tangles that outlast the shortest steps are noise, in which the branch would creep.
            self.failures += 1
        events = changes.locate()
        if may_refuse and arc.is_broken():
            return None
        return _Step(stride, changes, events, closing is not None)

    def _accept(self, step: _Step) -> str | None:
        """Move on by `step`; the reason if the branch ends there."""
        (stride, changes, events, closes), arc = step, step.changes.arc
        for event in events:
            self.events.append(event)
            if event.position > 0 and (event.position < arc.length or event.is_final):
                self.points.extend([event.point])
            if event.is_final:
                return event.kind
        self.trend = changes.trend
        self._move_on([arc.end], stride.after, arc.length)
        if arc.end.vector is not stride.outcome.vector:
            self._stand_at(arc.end, arc.direction(arc.end), stride.after.scale, stride.after.step)
        return "closed_loop" if closes else None

    def _move_on(self, points: Sequence, after: Position, length: float) -> None:
        self.points.extend(points)
        self.point, self.position = points[-1], after
        self.corrector.stand_at(self.point)
        self.progress += length
        if self.progress > self.limits.max_step / 4:
            self.failures, self.progress = 0, 0.0

    def _refine(self, *, is_stuck: bool) -> bool:
        refined = self.corrector.refined(self.point, self.position, is_stuck=is_stuck)
        if refined is not None:
            (self.corrector, point), step = refined, max(self.position.step, 1e-4)
            self._stand_at(point, point.direction, self.position.scale, step)
        return refined is not None


def walk(corrector: Corrector, start: Any, value: float) -> Any:
    """The point at `value`, a few steps from `start`, or None."""
    if not start.found:
        return None
    low, high = sorted((start.value, value))
    limits = Limits(low, high, max_points=_MOST_STEPS_BETWEEN)
    limits.impose_on(corrector)
    follower = Follower(corrector, start, 1 if value > start.value else -1, limits)
    follower.run(lambda points: None)
    return follower.point if follower.point.value == real(value) else None


class Followed(NamedTuple):
    """A whole branch, in order along it."""

    points: Trail
    events: list[Event]
    stop_reasons: tuple[str, str]


@contextlib.contextmanager
def _reporter(limits: Limits, parameter: str, unit: str) -> Iterator[Callable[[Sequence], None]]:
    if limits.report or not is_shown(limits.progress):
        # Even a hidden bar takes as long to make as ten steps of equilibria.
        yield limits.report or (lambda points: None)
        return
    with progress_bar(limits.progress, None, unit) as bar:

        def show(points: Sequence) -> None:
            bar.set_postfix_str(f"{parameter} = {points[-1].value:.6g}", refresh=False)
            bar.update(len(points))

        yield show


def follow(
    corrector: Corrector,
    start: Any,
    limits: Limits,
    parameter: str,
    unit: str,
    ahead: Sequence = (),
) -> Followed:
    """Follow a branch both ways from `start`. Ctrl-C returns what there is so far.

    `ahead` are the first steps upwards, if they have been taken.
    """
    limits.impose_on(corrector)
    down, up = (Follower(corrector, start, sign, limits) for sign in (-1, 1))
    reasons = {down: "interrupted", up: "interrupted"}
    with _reporter(limits, parameter, unit) as report:
        try:
            reasons[up] = up.run(report, ahead)
            reasons[down] = "closed_loop" if reasons[up] == "closed_loop" else down.run(report)
        except KeyboardInterrupt:
            pass
    # An event at the start itself can be seen from both sides.
    seen = {event.kind for event in down.events if event.point is start}
    onward = [e for e in up.events if not (e.point is start and e.kind in seen)]
    points = down.points.reversed_into(up.points)
    return Followed(points, [*down.events[::-1], *onward], (reasons[down], reasons[up]))
