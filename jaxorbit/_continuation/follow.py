"""The one continuation loop: which steps to keep, and what happens on them."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.progress import is_shown, progress_bar
from jaxorbit._continuation.arc import Arc, Disproved, NotFound
from jaxorbit._continuation.corrector import BranchSettings, Corner, Corrector, P, Position
from jaxorbit._continuation.resolution import Trend
from jaxorbit._continuation.step import (
    FIRST_STEP,
    Step,
    position_at,
    retreated,
    shortest_step,
    step_to,
    take_step,
)
from jaxorbit._continuation.test_functions import Bound, Changes, Event
from jaxorbit._continuation.user_functions import Until

# Below this step, events that are still tangled are taken as they come.
_UNTANGLED_STEP = 1e-5, 1e-3
# At the limit of rounding, a short step succeeds now and then, and the branch would creep on.
_MOST_FAILURES = 60
# So would one whose steps all succeed but stay tiny. Each counts as this share of a failure.
_WEAR = 0.2
# From one point of a branch to a place short of the next.
_MOST_STEPS_BETWEEN = 30


class Limits(NamedTuple):
    """How far to go, and whom to tell."""

    low: float
    high: float
    max_step: float = 0.2
    max_points: int = 2000
    progress: bool | None = None
    # When to pause, by `time.monotonic`. It is asked again whenever the branch is taken up.
    deadline: Callable[[], float] = lambda: math.inf
    # Called with the parameter at each new point, in place of a bar of the branch's own.
    report: Callable[[float], None] | None = None
    # Whether a vector lies on a branch that has been followed, so that a fork need not lead there.
    is_known: Callable[[np.ndarray], bool] = lambda vector: False
    # The vectors of the known points at which many branches meet.
    junctions: Callable[[], Sequence[np.ndarray]] = tuple
    # The branch ends where this function of a corrector's `solution` changes sign.
    until: Callable[[PyTree], float] | None = None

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
    is_explained: bool
    # Why the branch ends with it, if it was cut short for that.
    ending: str | None


class Follower(Generic[P]):
    """After `run`, `points` holds the branch from `start` on, and `events` what happens on it."""

    def __init__(self, corrector: Corrector[P], start: P, sign: int, limits: Limits) -> None:
        self.corrector, self.start, self.sign, self.limits = corrector, start, sign, limits
        self.point, self.points = start, [start]
        self.events: list[Event[P]] = []
        # Ranges of the parameter in which the stability changes by more than the events explain.
        self.unresolved: list[tuple[float, float]] = []
        self.trends: list[Trend] = []
        self.reason = "interrupted"
        self.until = None if limits.until is None else Until(limits.until, start)
        self.first_weights = corrector.weights(start.vector, start.scale)
        self._stand_at(start, sign * start.direction, start.scale, min(FIRST_STEP, limits.max_step))

    def _stand_at(self, point: P, direction: np.ndarray, scale: np.ndarray, step: float) -> None:
        self.position = position_at(self.corrector, point, direction, scale, step)
        self.point = point
        self.corrector.stand_at(point)
        # Solves that have failed, and the arclength covered meanwhile.
        self.failures, self.progress = 0.0, 0.0

    def run(self, report: Callable[[float], None], deadline: float = math.inf) -> str:
        """Follow the branch to its end, and say why it ends. After `max_seconds` it can go on."""
        self.deadline = deadline
        self.corrector.stand_at(self.point)
        while len(self.points) <= self.limits.max_points:
            if reason := self._reason_to_stop():
                return reason
            step = self._next_step()
            if step is None:
                if self._is_overdue() or self._refine(is_stuck=True):
                    continue
                return self.corrector.reason_for_failure(self.points, self.position)
            if reason := self._turn(step) if isinstance(step, Corner) else self._accept(step):
                return reason
            report(self.point.value)
            self._refine(is_stuck=False)
        return "max_points"

    def _is_overdue(self) -> bool:
        return time.monotonic() > self.deadline

    def _leaves_bounds(self, vector: np.ndarray, direction: np.ndarray) -> bool:
        for index, low, high in self.corrector.bounds:
            value, slope = vector[index], direction[index]
            # A start that was solved for again can be off its bound by a rounding error.
            slack = (
                16 * epsilon() * (high - low) if high < math.inf and len(self.points) == 1 else 0
            )
            if (value <= low + slack and slope < 0) or (value >= high - slack and slope > 0):
                return True
        return False

    def _reason_to_stop(self) -> str | None:
        if self._leaves_bounds(*self.position[:2]):
            return "bound"
        if end := self.corrector.junction_ahead(self.point, self.position, self.limits.junctions):
            self.points.append(end)
            self.events.append(Event("branch_point", 0.0, end, self.position.direction))
            return "branch_point"
        reason = self.corrector.reason_to_stop(self.points, self.position)
        return reason or ("max_seconds" if self._is_overdue() else None)

    def _next_step(self) -> _Vetted[P] | Corner[P] | None:
        while self.position.step > shortest_step() and self.failures < _MOST_FAILURES:
            if self._is_overdue():
                break
            step = take_step(self.corrector, self.position)
            if step.after is None:
                self.failures += self.corrector.after_misfit(step.point, self.position, step.length)
            elif vetted := self._vet(step, step.after):
                return vetted
            if way := self._to_corner(step.length):
                return way
            self.position = retreated(self.position, step.length)
        return None

    def _to_corner(self, length: float) -> _Vetted[P] | Corner[P] | None:
        ahead = self.corrector.corner_ahead(self.point, self.position, length)
        if ahead is None or isinstance(ahead, Corner):
            return ahead
        step = step_to(self.corrector, self.position, ahead)
        return step.after and self._vet(step, step.after._replace(step=length))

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
        ending = None if closing is None else "closed_loop"
        may_refuse = step.length > by_precision(*_UNTANGLED_STEP)
        try:
            if self.until and (end := self.until.end_of(arc, may_refuse=may_refuse)) is not None:
                arc, ending = arc_to(end), "until"
        except NotFound:
            return None
        if not arc.length > 0:
            return None
        changes = corrector.changes(arc)
        hides = changes.trend is not None and changes.trend.may_hide_events(self.trends)
        if hides or not changes.are_simple:
            if may_refuse:
                return None
            # Tangles that outlast the shortest steps are noise, in which the branch would creep.
            self.failures += 1
        try:
            events = changes.locate()
        except Disproved:
            self.failures += 1
            return None
        is_explained = changes.are_explained_by(events)
        if may_refuse and (arc.is_broken() or not is_explained):
            return None
        return _Vetted(step, after, changes, events, is_explained, ending)

    def _accept(self, vetted: _Vetted[P]) -> str | None:
        """Move on by that step; the reason if the branch ends there."""
        (step, after, changes, events, is_explained, ending), arc = vetted, vetted.changes.arc
        if not is_explained:
            self.unresolved.append((arc.start.value, arc.end.value))
        for event in events:
            self.events.append(event)
            is_new = event.position > 0 and event.point is not self.points[-1]
            if is_new and (event.position < arc.length or event.is_final):
                self.points.append(event.point)
            if event.is_final:
                return event.kind
        self.points.append(arc.end)
        self.point, self.position = arc.end, after
        self.trends = [*self.trends[-1:], changes.trend] if changes.trend else []
        self.corrector.stand_at(self.point)
        self.failures, self.progress = self.failures + _WEAR, self.progress + arc.length
        if self.progress > self.limits.max_step / 4:
            self.failures, self.progress = 0.0, 0.0
        if arc.end is not step.point:
            self._stand_at(arc.end, arc.direction(arc.end), after.scale, after.step)
        if self.until:
            self.until.passed(arc)
        return ending

    def _turn(self, corner: Corner[P]) -> str | None:
        """Go round it; the reason if the branch ends there."""
        point, after = corner[:2]
        self.points.append(point)
        if not self.limits.low <= after.value <= self.limits.high:
            return "bound"
        if self.until and self.until.ends_between(self.corrector, self.point, after):
            return "until"
        if corner.kind:
            self.events.append(Event(corner.kind, 0.0, point, self.position.direction))
        if corner.is_fork and self.limits.is_known(after.vector):
            return "branch_point"
        self.points.append(after)
        failures, progress = self.failures, self.progress
        self._stand_at(after, after.direction, self.position.scale, self.position.step)
        self.failures, self.progress, self.trends = failures + _WEAR, progress, []
        return None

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
    corrector.set_out(start)
    follower = Follower(corrector, start, 1 if value > start.value else -1, limits)
    follower.run(lambda value: None)
    return follower.point if follower.point.value == real(value) else None


class Followed(NamedTuple, Generic[P]):
    """A whole branch, in order along it."""

    points: list[P]
    events: list[Event[P]]
    stop_reasons: tuple[str, str]
    unresolved: tuple[tuple[float, float], ...]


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


def _joined(down: Follower[P], up: Follower[P]) -> Followed[P]:
    # An event at the start itself can be seen from both sides.
    start, before, onward = up.start, down.events, up.events
    weights = up.first_weights
    offset = lambda event, end=start: (
        np.sqrt(weights @ (event.point.vector - end.vector) ** 2)
        if len(event.point.vector) == len(end.vector) == len(weights)
        else np.inf
    )
    if up.reason == "closed_loop" and len(found := before or onward) > 1:
        offsets = offset(found[0]), offset(found[-1], (down if before else up).point)
        if found[0].kind == found[-1].kind and max(offsets) < by_precision(*_UNTANGLED_STEP):
            before, onward = before[:-1], onward[:-1]
    if before and onward and before[0].kind == onward[0].kind:
        offsets = offset(before[0]), offset(onward[0])
        if max(offsets) < by_precision(*_UNTANGLED_STEP):
            before, onward = (
                (before, onward[1:]) if offsets[0] <= offsets[1] else (before[1:], onward)
            )
    points, events = [*down.points[:0:-1], *up.points], [*before[::-1], *onward]
    ranges = [sorted(map(float, ends)) for ends in (*down.unresolved[::-1], *up.unresolved)]
    unresolved = tuple((low, high) for low, high in ranges)
    return Followed(points, events, (down.reason, up.reason), unresolved)


def _warn_of_doubts(followed: Followed, parameter: str) -> None:
    for event in followed.events:
        if event.bracket:
            warnings.warn(event.doubt, stacklevel=5)
    if followed.unresolved:
        warnings.warn(describe_unresolved(followed.unresolved, parameter), stacklevel=5)


def describe_unresolved(ranges: Sequence[tuple[float, float]], parameter: str) -> str:
    places = ", ".join(dict.fromkeys(f"{(low + high) / 2:.6g}" for low, high in ranges))
    return places and (
        f"Unresolved: near {parameter} = {places}, the stability changes by more than the "
        "bifurcations that were found explain. One may be missing there."
    )


def follow(
    corrector: Corrector[P], start: P, limits: Limits, parameter: str, unit: str
) -> Iterator[Followed[P]]:
    """Follow a branch both ways from `start`. Ctrl-C gives what there is so far.

    So does the deadline, and then the next item goes on from there.
    """
    limits.impose_on(corrector)
    corrector.set_out(start)
    down, up = (Follower(corrector, start, sign, limits) for sign in (-1, 1))
    left = [up, down]
    while left:
        deadline = limits.deadline()
        with _reporter(limits, parameter, unit) as report, contextlib.suppress(KeyboardInterrupt):
            for side in left:
                now, side.reason = time.monotonic(), "interrupted"
                share = 1 if side is left[-1] else 2
                side.reason = side.run(report, now + (deadline - now) / share)
                if side.reason == "closed_loop":
                    other = Follower(corrector, start, -side.sign, limits)
                    other.reason = side.reason
                    down, up = (other, side) if side is up else (side, other)
                    break
        left = [side for side in (up, down) if side.reason == "max_seconds"]
        _warn_of_doubts(followed := _joined(down, up), parameter)
        yield followed
