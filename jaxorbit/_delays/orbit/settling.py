"""Guesses from a constant history: its motion is followed until it nearly repeats. For the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._delays.equilibrium.roots import rightmost
from jaxorbit._delays.equilibrium.stability import linear_at
from jaxorbit._delays.mesh import DEGREE, Profile, points_of
from jaxorbit._delays.orbit.collocation import keeps_sign
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.trajectory.motion import Constant, Motion
from jaxorbit._delays.trajectory.steps import Steps, stretches
from jaxorbit._dynamics.pointwise import angle_periods, on_circles, whole_turns
from jaxorbit._dynamics.results import RESULTS

_TOLERANCE = 1e-5, 1e-4
# Where the damping is weak, the errors of the steps keep up a motion of so many times that.
_NOISE = 100
# Each step of the simulation becomes so many intervals, which is about what the default `tol` takes.
_INTERVALS_PER_STEP = 3
# Gaps relative to the motion's size: for a settled one, for one worth a try, and for a given period.
_SETTLED, _NEAR, _FAR = 1e-3, 3e-2, 0.5
# The steps before the first look at the motion, and the most: in any case, and times the components.
_FIRST_STEPS, _MOST_STEPS = 48, (30_000, 400_000)
_MOST_FORCED_CYCLES = 64
_MOST_CROSSINGS = 64
# A longer loop is costly to solve from, and is tried only once it has settled.
_FEW_LAPS = 8
# Where two histories are compared, as shares of their length.
_LOOKS = (np.arange(32) * (5**0.5 - 1) / 2) % 1
# A given period may be off by this factor.
_OFF = 1.3
_NEVER = 1e30


class Loop(NamedTuple):
    steps: Steps
    start: float
    period: float
    gap: float
    laps: int = 1
    # The longest delay so far.
    reach: float = 0.0

    @property
    def has_long_delay(self) -> bool:
        """Its multipliers then crowd the unit circle, and cost far more than simulating on."""
        return self.reach > _FEW_LAPS * self.period

    @property
    def reads_itself(self) -> bool:
        """Until a delay has passed, the motion is an ODE's, which may repeat with another period."""
        return self.start >= self.reach

    @property
    def has_settled(self) -> bool:
        # Motion on a torus comes back ever closer, after ever more laps.
        return self.reads_itself and self.gap < _SETTLED * min(1, _FEW_LAPS / self.laps)

    def profile(self, turns: np.ndarray) -> Profile:
        """`turns` are the periods of the angles."""
        inner = (self.steps.edges - self.start) / self.period
        edges = np.concatenate([[0], inner[(inner > 0) & (inner < 1)], [1]])
        # The slivers in which a simulation passes a jump would serve no purpose.
        edges = edges[np.append(True, np.diff(edges) > 1e-3 / len(edges))]
        edges = np.append(edges[:-1], 1)
        at = lambda points: self.steps.at(self.start + points * self.period)
        lift = whole_turns(np.diff(at(np.array([0.0, 1.0])), axis=0)[0], turns)
        return Profile.of(at, real(edges), lift).cut(by_precision(_INTERVALS_PER_STEP, 1))


def _crossings(ts: np.ndarray, xs: np.ndarray, is_moving: np.ndarray) -> np.ndarray:
    """The times at which the component that does so least often rises through the middle of its range."""
    heights = (xs - (xs.max(0) + xs.min(0)) / 2)[:, is_moving]
    rises = (heights[:-1] < 0) & (heights[1:] >= 0)
    counts = rises.sum(0)
    chosen = np.argmin(np.where(counts > 2, counts, np.inf))
    found, height = np.flatnonzero(rises[:, chosen]), heights[:, chosen]
    share = height[found] / (height[found] - height[found + 1])
    return ts[found] + share * (ts[found + 1] - ts[found])


def _gaps(
    steps: Steps, ends: np.ndarray, length: float, turns: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Between each two of the histories of this `length` that end at these times."""
    times = np.maximum(ends[:, None] - length * _LOOKS, 0)
    histories = (on_circles(steps.at(times), turns) / scale).reshape(len(ends), -1)
    return np.array([abs(histories - one).max(1) for one in histories])


class _Watch:
    """Looks at the later half of the motion so far."""

    def __init__(self, field: DelayDynamics, x: np.ndarray, period: float | None) -> None:
        self.field, self.period, self.turns = field, period, np.asarray(angle_periods(field, x))
        self.extent = 0 * on_circles(x, self.turns)

    def _late(self, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its times and states, and which components still move."""
        ts, xs = points_of(steps.edges), on_circles(steps.nodes, self.turns)
        self.extent = np.maximum(self.extent, np.ptp(xs, axis=0))
        first = min(np.searchsorted(ts, ts[-1] / 2), len(ts) - 2 * DEGREE)
        ts, xs = ts[first:], xs[first:]
        # A simulation leaves some of its tolerance behind.
        noise = by_precision(1e-7, 1e-4) * self.extent + epsilon() ** 0.6 * abs(xs).max(0)
        return ts, xs, np.ptp(xs, axis=0) > noise

    def _is_stable(self, steps: Steps) -> bool:
        linear = linear_at(self.field, real(steps.nodes[-1]))
        return bool(rightmost(linear.matrices, linear.delays, 2, 2).is_stable)

    def _may_recover(self, steps: Steps, xs: np.ndarray) -> bool:
        """Whether what looks like rest is a deep trough, beside an unstable equilibrium."""
        is_changing = keeps_sign(xs) & (np.ptp(xs, axis=0) > abs(xs).min(0))
        return bool(is_changing.any()) and not self._is_stable(steps)

    def _has_sunk(self, steps: Steps, swings: np.ndarray) -> bool:
        """Whether no more than the simulation's own errors keep it from a stable equilibrium."""
        if np.any(swings > _NOISE * by_precision(*_TOLERANCE) * self.extent):
            return False
        return self._is_stable(steps)

    def loops(self, steps: Steps, reach: float) -> list[Loop] | None:
        """By rising period. None if it has come to rest."""
        ts, xs, is_moving = self._late(steps)
        if (
            self.field.is_autonomous
            and ts[-1] - ts[0] > reach
            and self._has_sunk(steps, np.ptp(xs, axis=0))
        ):
            return None
        if not is_moving.any():
            if not self.field.is_autonomous:
                return self._cycles(steps, reach, self.extent + 1)
            return None if ts[-1] - ts[0] > reach and not self._may_recover(steps, xs) else []
        # What is dying away need not repeat.
        scale = np.where(
            is_moving,
            np.maximum(
                np.ptp(xs, axis=0),
                1e-2 * self.extent * np.max(np.ptp(xs, axis=0)[is_moving] / self.extent[is_moving]),
            ),
            np.inf,
        )
        if not self.field.is_autonomous:
            return self._cycles(steps, reach, scale)
        ends = _crossings(ts, xs, is_moving)[-_MOST_CROSSINGS:]
        if len(ends) < 2:
            return []
        gaps = _gaps(steps, ends, max(reach, np.diff(ends).max()), self.turns, scale)
        # Of those with each number of crossings: the last, and the one that closes best.
        picks = (
            (laps, len(ends) - laps - 1, np.argmin(gaps.diagonal(laps)))
            for laps in range(1, len(ends))
        )
        return [
            Loop(
                steps,
                ends[k],
                ends[k + laps] - ends[k],
                gaps[k, k + laps] if k == last else max(gaps[k, k + laps], _SETTLED),
                laps,
                reach,
            )
            for laps, last, best in picks
            for k in {last, int(best)}
        ]

    def _cycles(self, steps: Steps, reach: float, scale: np.ndarray) -> list[Loop]:
        assert self.period is not None
        if (cycles := int(steps.edges[-1] / self.period + 1e-6)) < 1:
            return []
        ends = self.period * np.array([cycles - 1.0, cycles])
        gap = _gaps(steps, ends, max(reach, self.period), self.turns, scale)[0, 1]
        return [Loop(steps, ends[0], self.period, gap, reach=reach)]

    def is_wanted(self, loop: Loop) -> bool:
        if self.period is None:
            is_near = loop.reads_itself and loop.gap < _NEAR and loop.laps <= _FEW_LAPS
            return loop.has_settled or is_near
        return not self.field.is_autonomous or (
            loop.gap < _FAR and 1 / _OFF < loop.period / self.period < _OFF
        )


def loops_from(
    field: DelayDynamics, x: np.ndarray, period: float | None
) -> Iterator[Loop | RESULTS]:
    """Nearly closed loops as they come up; last of all, why there are no more."""
    watch, most = _Watch(field, x, period), min(_MOST_STEPS[0], _MOST_STEPS[1] // field.size)
    motion, due, best = (
        Motion(field, Constant(x), real(0)),
        float(_FIRST_STEPS),
        _NEAR if period is None else np.inf,
    )
    end, cycle = (_NEVER, _NEVER) if field.is_autonomous or period is None else (_NEVER, period)
    is_sought = period is not None and field.is_autonomous
    parts: list[Steps] = []
    wanted: list[Loop] = []
    for part, run in stretches(
        motion, real(end), real(by_precision(*_TOLERANCE)), real(cycle), _FIRST_STEPS // 2
    ):
        parts = [part] if part.edges[0] == 0 else [*parts, part]
        count, trouble = sum(len(one.edges) - 1 for one in parts), RESULTS(int(run.result))
        is_over = bool(trouble or count >= most or run.t >= end)
        is_over |= run.t > _MOST_FORCED_CYCLES * max(cycle, run.reach)
        if (count >= due or is_over) and count > 2 and trouble is not RESULTS.negative_delay:
            due, loops = 1.3 * count, watch.loops(Steps.joined(parts), float(run.reach))
            if loops is None:
                yield RESULTS.equilibrium
                return
            wanted = [*filter(watch.is_wanted, loops)] or wanted
            if settled := [loop for loop in wanted if loop.has_settled]:
                yield settled[0]
                due = 2 * count
            elif wanted and (is_sought or count > 8 * _FIRST_STEPS):
                # A short one has the better chance.
                loop = min(wanted, key=lambda loop: loop.gap * loop.period**2)
                if loop.gap < best / 2:
                    best = loop.gap
                    yield loop
        if is_over:
            break
    yield from sorted(wanted, key=lambda loop: loop.gap * loop.period**3)[:4]
    # Only at rest do the steps grow enough to reach the end.
    yield trouble or (RESULTS.equilibrium if run.t >= end else RESULTS.stalled)
