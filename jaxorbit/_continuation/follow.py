"""The one continuation loop: which steps to keep, and what happens on them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple

import numpy as np

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.progress import is_shown, progress_bar
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import BranchSettings, Corrector, P, Position
from jaxorbit._continuation.step import (
    FIRST_STEP,
    Step,
    position_at,
    retreated,
    shortest_step,
    take_step,
)
from jaxorbit._continuation.test_functions import Bound, Changes, Event, Trend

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
    # Called with the parameter at each new point, in place of a bar of the branch's own.
    report: Callable[[float], None] | None = None

    @property
    def span(self) -> float:
        return self.high - self.low

    def impose_on(self, corrector: Corrector) -> None:
        corrector.settings = BranchSettings(*corrector.settings[:2], *self[:3])

    def require_within(self, what: str, parameter: str, value: float) -> None:
        if not self.low <= value <= self.high:
            raise ValueError(
                f"The {what} has {parameter} = {value:.10g}, outside the bounds ({self.low:g}, "
                f"{self.high:g}). Widen them to include it."
            )


def checked_limits(
    bounds: tuple[float, float],
    max_step: float = 0.2,
    max_points: int = 2000,
    progress: bool | None = None,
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


class _Vetted(NamedTuple, Generic[P]):
    """A step, with what happens in it."""

    step: Step[P]
    after: Position
    changes: Changes[P]
    events: list[Event[P]]
    # Whether it was cut short at the first point of the branch.
    closes: bool


class Follower(Generic[P]):
    """After `run`, `points` holds the branch from `start` on, and `events` what happens on it."""

    def __init__(self, corrector: Corrector[P], start: P, sign: int, limits: Limits) -> None:
        self.corrector, self.start, self.sign, self.limits = corrector, start, sign, limits
        self.point, self.points = start, [start]
        self.events: list[Event[P]] = []
        self.trend: Trend | None = None

    def _stand_at(self, point: P, direction: np.ndarray, scale: np.ndarray, step: float) -> None:
        self.position = position_at(self.corrector, point, direction, scale, step)
        self.point = point
        self.corrector.stand_at(point)
        # Solves that have failed, and the arclength covered meanwhile.
        self.failures, self.progress = 0, 0.0

    def run(self, report: Callable[[float], None]) -> str:
        """Follow the branch to its end, and say why it ends."""
        start, first_step = self.start, min(FIRST_STEP, self.limits.max_step)
        if self._leaves_bounds(start.vector, self.sign * start.direction):
            return "bound"
        self.corrector.set_out(start)
        self._stand_at(start, self.sign * start.direction, start.scale, first_step)
        while len(self.points) <= self.limits.max_points:
            if reason := self._reason_to_stop():
                return reason
            step = self._next_step()
            if step is None:
                if self._is_overdue() or self._refine(is_stuck=True):
                    continue
                return self.corrector.reason_for_failure(self.points, self.position)
            if reason := self._accept(step):
                return reason
            report(self.point.value)
            self._refine(is_stuck=False)
        return "max_points"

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

    def _next_step(self) -> _Vetted[P] | None:
        while self.position.step > shortest_step() and self.failures < _MOST_FAILURES:
            if self._is_overdue():
                break
            step = take_step(self.corrector, self.position)
            if step.after is None:
                self.failures += self.corrector.after_misfit(step.point, self.position, step.length)
            elif vetted := self._vet(step, step.after):
                return vetted
            self.position = retreated(self.position, step.length)
        return None

    def _vet(self, step: Step[P], after: Position) -> _Vetted[P] | None:
        """What happens in this step, unless it is too long to tell."""
        corrector = self.corrector
        arc_to = lambda end: Arc(corrector, self.point, end, step.normal, self.position.scale)
        arc = arc_to(step.point)
        for limits in corrector.bounds:
            if (bound := Bound(arc, *limits)).changes_sign:
                try:
                    arc = arc_to(bound.solved().point)
                except NotFound:
                    return None
        closing = corrector.return_to(self.start, self.sign, arc) if arc.length > 0 else None
        arc = arc if closing is None else arc_to(closing)
        if not arc.length > 0:
            return None
        changes, may_refuse = corrector.changes(arc), step.length > _UNTANGLED_STEP
        hides = self.trend and changes.trend and changes.trend.may_hide_events(self.trend)
        if hides or not changes.are_simple:
            if may_refuse:
                return None
            # Tangles that outlast the shortest steps are noise, in which the branch would creep.
            self.failures += 1
        events = changes.locate()
        if may_refuse and arc.is_broken():
            return None
        return _Vetted(step, after, changes, events, closing is not None)

    def _accept(self, vetted: _Vetted[P]) -> str | None:
        """Move on by that step; the reason if the branch ends there."""
        (step, after, changes, events, closes), arc = vetted, vetted.changes.arc
        for event in events:
            self.events.append(event)
            if event.position > 0 and (event.position < arc.length or event.is_final):
                self.points.append(event.point)
            if event.is_final:
                return event.kind
        self.points.append(arc.end)
        self.point, self.position, self.trend = arc.end, after, changes.trend
        self.corrector.stand_at(self.point)
        self.progress += arc.length
        if self.progress > self.limits.max_step / 4:
            self.failures, self.progress = 0, 0.0
        if arc.end is not step.point:
            self._stand_at(arc.end, arc.direction(arc.end), after.scale, after.step)
        return "closed_loop" if closes else None

    def _refine(self, *, is_stuck: bool) -> bool:
        refined = self.corrector.refined(self.point, self.position, is_stuck=is_stuck)
        if refined is not None:
            (self.corrector, point), step = refined, max(self.position.step, 1e-4)
            self._stand_at(point, point.direction, self.position.scale, step)
        return refined is not None


def walk(corrector: Corrector[P], start: P, value: float) -> P | None:
    """The point at `value`, a few steps from `start`, or None."""
    if not start.found:
        return None
    low, high = sorted((start.value, value))
    limits = Limits(low, high, max_points=_MOST_STEPS_BETWEEN)
    limits.impose_on(corrector)
    follower = Follower(corrector, start, 1 if value > start.value else -1, limits)
    follower.run(lambda value: None)
    return follower.point if follower.point.value == real(value) else None


class Followed(NamedTuple, Generic[P]):
    """A whole branch, in order along it."""

    points: list[P]
    events: list[Event[P]]
    stop_reasons: tuple[str, str]


@contextlib.contextmanager
def _reporter(limits: Limits, parameter: str, unit: str) -> Iterator[Callable[[float], None]]:
    if limits.report or not is_shown(limits.progress):
        # Even a hidden bar takes as long to make as ten steps of equilibria.
        yield limits.report or (lambda value: None)
        return
    with progress_bar(limits.progress, None, unit) as bar:

        def show(value: float) -> None:
            bar.set_postfix_str(f"{parameter} = {value:.6g}", refresh=False)
            bar.update()

        yield show


def follow(
    corrector: Corrector[P], start: P, limits: Limits, parameter: str, unit: str
) -> Followed[P]:
    """Follow a branch both ways from `start`. Ctrl-C returns what there is so far."""
    limits.impose_on(corrector)
    down, up = (Follower(corrector, start, sign, limits) for sign in (-1, 1))
    reasons = {down: "interrupted", up: "interrupted"}
    with _reporter(limits, parameter, unit) as report:
        try:
            reasons[up] = up.run(report)
            reasons[down] = "closed_loop" if reasons[up] == "closed_loop" else down.run(report)
        except KeyboardInterrupt:
            pass
    # An event at the start itself can be seen from both sides.
    seen = {event.kind for event in down.events if event.point is start}
    onward = [e for e in up.events if not (e.point is start and e.kind in seen)]
    points = [*down.points[:0:-1], *up.points]
    return Followed(points, [*down.events[::-1], *onward], (reasons[down], reasons[up]))
