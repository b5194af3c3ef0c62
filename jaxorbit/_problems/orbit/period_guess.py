"""Finding an orbit from a bare point, by simulating until the motion nearly repeats."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy import interpolate

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.effort import is_long
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import to_host, without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.pointwise import angle_periods, image, on_circles, whole_turns
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.minimal_period import traversed_once
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.solve import prepare_kernels, require_possible
from jaxorbit._problems.orbit.simulate import (
    Window,
    count_turns,
    has_ended,
    jitter,
    simulate,
    spread,
    time_scale,
)
from jaxorbit._problems.orbit.stiffness import (
    WithPropagator,
    explicit_steps,
    is_stiff_at,
    is_stiff_from,
    run_suitably,
)
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.ode import stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.bundle import SMALL_STATE

# A window has so many intervals and aims at so many turns; for a large system, whose every
# interval is a step in Python, a share of those.
_INTERVALS, _TURNS, _LARGE_SHARE = 4096, 24, 8
# Until the motion turns at all, an implicit scheme or a long field takes this few intervals.
_SCOUTING_INTERVALS = 64
_THINNING = 4
_MAX_WINDOWS = 60
_MAX_ATTEMPTS = 12
# Gaps relative to the loop's size: for a settled motion, and for one worth a try otherwise.
_SETTLED, _NEAR = 1e-3, 3e-2
_WIDE = 1e-4


class _Loop(NamedTuple):
    states: np.ndarray
    period: float
    gap: float
    # Whether the path came near its start before, so that it may go round more than once.
    may_repeat: bool


def _by_decades(states: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With logarithms for the amounts that span many decades, which all look alike when small."""
    peaks = states.max(0)
    is_wide = (states.min(0) > 0) & (states.min(0) < _WIDE * peaks)
    compress = lambda v: np.where(is_wide, np.log(abs(v) + _WIDE**2 * abs(peaks) + ~is_wide), v)
    return compress(states), compress(target)


def _only_drifts(states: np.ndarray) -> np.ndarray:
    """Which components mostly move one way. The solve settles those sooner than waiting would."""
    line = np.linspace(states[0], states[-1], len(states))
    return np.ptp(states - line, axis=0) < abs(states[-1] - states[0]) / 2


def _first_return(
    path: np.ndarray,
    periods: np.ndarray,
    interval: float,
    target: np.ndarray,
    threshold: float,
    counts: np.ndarray | bool = True,
) -> _Loop | None:
    states, target = _by_decades(on_circles(path, periods), on_circles(target, periods))
    weights = counts / spread(states)
    offsets = (states - target) * weights
    reach = np.maximum.accumulate(np.linalg.norm((states - states[0]) * weights, axis=1))
    chords = np.diff(offsets, axis=0)
    along = -np.sum(offsets[:-1] * chords, 1) / np.maximum(np.sum(chords**2, 1), 1e-30)
    along = np.clip(along, 0, 1)
    gaps = np.linalg.norm(offsets[:-1] + along[:, None] * chords, axis=1)
    gaps /= np.maximum(reach[1:], 1e-30)
    lowest = np.flatnonzero((gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] < gaps[2:])) + 1
    lowest = lowest[(lowest >= 8) & (reach[lowest] > 1e-3)]
    close = lowest[gaps[lowest] < threshold]
    if not close.size:
        return None
    end = close[0]
    may_repeat = bool(np.any(gaps[lowest[lowest < end]] < 0.3))
    return _Loop(path[: end + 2], (end + along[end]) * interval, gaps[end], may_repeat)


class _Simulation:
    """Gives windows of the motion. If it `chooses`, it goes implicit once the motion is stiff."""

    def __init__(self, field: Dynamics, propagator: Propagator, chooses: bool) -> None:
        self.field, self.propagator, self.chooses = field, propagator.fitted(field), chooses

    @property
    def share(self) -> int:
        return _LARGE_SHARE if self.propagator.is_matrix_free else 1

    def _window(self, x: np.ndarray, duration: float, steps: int, intervals: int) -> Window:
        # Each interval takes a step, and an implicit one of this size outweighs the rest of a solve.
        is_dear = self.propagator.is_implicit and self.field.size > SMALL_STATE
        taken = intervals // _THINNING if is_dear and intervals == _INTERVALS else intervals
        with on_host():
            given = self.field, real(x), real(duration), steps + taken
            window = simulate(*given, propagator=self.propagator, intervals=taken)
        if taken == intervals or not window.finished:
            return window
        # This interpolant adds no turns of its own.
        between = interpolate.PchipInterpolator(np.linspace(0, 1, taken + 1), window.states)
        return window._replace(states=real(between(np.linspace(0, 1, intervals + 1))))

    def _scouted(self, x: np.ndarray, duration: float) -> float:
        """The duration, raised until the motion turns: a stiff one starts many decades short."""
        for _ in range(_MAX_WINDOWS // 4):
            window = self._window(x, duration, 4 * _SCOUTING_INTERVALS, _SCOUTING_INTERVALS)
            late = window.states[_SCOUTING_INTERVALS // 2 :]
            is_busy = not window.finished or window.steps > 4 * _SCOUTING_INTERVALS
            if (
                is_busy
                or count_turns(late)
                or has_ended(self.field, late, spread(window.states), duration)
            ):
                break
            duration *= 4
        return duration

    def _only_jitters(self, window: Window, duration: float) -> bool:
        """Whether all that turns is the noise of explicit steps at their limit of stability."""
        states = np.asarray(window.states)
        late = states[len(states) // 2 :]
        if not is_stiff_at(self.field, late[-1:], duration, len(states) // 2):
            return False
        return not count_turns(late, jitter(states)) and not has_ended(
            self.field, late, spread(states), duration
        )

    def __call__(self, x: np.ndarray, duration: float, is_first: bool) -> tuple[Window, float]:
        """The window from `x`, and its duration."""
        steps = explicit_steps(self.field, None if self.share > 1 else 0)
        limit = _TURNS * steps if self.chooses else 2**30
        is_dear = is_long(self.field.program.scalar_length)
        if is_first and is_dear and not self.propagator.is_implicit:
            duration = self._scouted(x, duration)
        while not self.propagator.is_implicit:
            window = self._window(x, duration, limit, _INTERVALS // self.share)
            if window.finished and self._only_jitters(window, duration):
                is_stiff, duration = self.chooses and window.steps > 2 * steps, 4 * duration
            elif (
                window.finished
                or window.blew_up
                or window.trouble != RESULTS.successful
                or limit == 2**30
            ):
                return window, duration
            else:
                is_stiff, limit = is_stiff_from(self.field, x, duration, limit), 2**30
            if is_stiff:
                self.propagator, is_first = stiff_propagator(self.field), True
        if is_first:
            duration = self._scouted(x, duration)
        return self._window(x, duration, 2**30, _INTERVALS // self.share), duration


def _loops(
    field: Dynamics, simulation: _Simulation, x: np.ndarray, image: Callable
) -> Iterator[_Loop | RESULTS]:
    """Nearly closed loops, the most promising first; last of all, why there are no more."""
    duration, first_spread = 4 * time_scale(field, x), None
    periods = np.asarray(angle_periods(field, real(x)))
    fallbacks: list[_Loop] = []
    at_guess, ending = True, RESULTS.stalled
    for count in range(_MAX_WINDOWS):
        window, duration = simulation(x, duration, count == 0)
        if window.trouble != RESULTS.successful:
            ending = RESULTS(int(window.trouble))
            break
        if not window.finished:
            ending = RESULTS.nonfinite if window.blew_up else RESULTS.max_steps_reached
            if first_spread is not None or not window.blew_up:
                break
            duration /= 8
            continue
        states, intervals = np.asarray(window.states), len(window.states) - 1
        interval, late = duration / intervals, states[intervals // 2 :]
        wanted = max(_TURNS // simulation.share, 6)
        first_spread = spread(states) if first_spread is None else first_spread
        if has_ended(field, late, first_spread, duration):
            ending = RESULTS.equilibrium
            break
        if at_guess and (loop := _first_return(states, periods, interval, image(x), _NEAR)):
            at_guess = False
            yield loop
        turns = 2 * count_turns(on_circles(late, periods))
        # The straightest stretch is where a chord between samples is most accurate.
        bends = np.linalg.norm(np.diff(late[: intervals // 8] / spread(late), 2, axis=0), axis=1)
        strides = np.linalg.norm(np.diff(late[: intervals // 8] / spread(late), axis=0), axis=1)
        anchor = int(np.argmin(bends / (strides[1:] + 1e-30) ** 0.5 + (strides[1:] == 0)))
        drifts = _only_drifts(on_circles(late, periods))
        counts = ~(drifts & simulation.propagator.is_implicit & (turns >= wanted // 2))
        target = image(late[anchor])
        if loop := _first_return(late[anchor:], periods, interval, target, _SETTLED, counts):
            yield loop
        for anchor in range(0, intervals * 3 // 4, intervals // 32) if turns >= wanted // 2 else ():
            loop = _first_return(states[anchor:], periods, interval, image(states[anchor]), _NEAR)
            fallbacks += [loop] if loop else []
        if turns >= wanted // 2 or not at_guess:
            x, at_guess = states[-1] - whole_turns(states[-1] - x, periods), False
        duration *= float(np.clip(wanted / max(turns, 1), 0.25, 4))
    if ending != RESULTS.equilibrium:
        yield from sorted(fallbacks, key=lambda loop: loop.gap * len(loop.states) ** 3)
    yield ending


def _start_on(
    loop: _Loop, guess: np.ndarray, fixed: tuple[int, ...], periods: np.ndarray
) -> np.ndarray:
    """The loop's start; with fixed components, its point nearest the guess that has them."""
    states = loop.states - whole_turns(loop.states - guess, periods)
    if not fixed:
        return states[0]
    offsets = (states - guess) / spread(states)
    cost = 100 * np.sum(offsets[:, fixed] ** 2, 1) + 1e-2 * np.sum(offsets**2, 1)
    return np.where(np.isin(np.arange(len(guess)), fixed), guess, states[np.argmin(cost)])


def require_free_period(task: OrbitTask) -> None:
    """For one that is to come from a simulation."""
    if not task.field.is_autonomous:
        raise ValueError(
            "The system depends on t and declares no `forcing_period`, so the period is unknown. "
            "Pass `period`, or give the system a `forcing_period`."
        )
    if task.formulation.period != "free":
        raise ValueError('`fix` holds "period", but no period was given. Pass `period`.')


@by_kind("field")
def solve_by_simulating(
    task: OrbitTask, structure: UserStructure, with_propagator: WithPropagator | None = None
) -> Orbit:
    """The arguments are those of `run_suitably`."""
    solve = lambda task: run_suitably(task, structure, with_propagator)
    require_free_period(task)
    still = concrete(task)
    assert isinstance(still.source, BareState)
    guess = still.source.x
    with on_host():
        periods = angle_periods(still.field, guess)
    target = lambda x: np.asarray(image(still.symmetry, real(x)))

    def from_start(task: OrbitTask, x: Array, period: float) -> OrbitTask:
        return dataclasses.replace(task.started_at(x), period=real(period))

    with on_host():
        require_possible(problem := from_start(still, guess, 1).pose()[0])
        prepare_kernels(problem)
    simulation = _Simulation(still.field, task.formulation.propagator, with_propagator is not None)
    with jax.core.eval_context():
        tried = None
        x, period, may_repeat, ending = guess, time_scale(still.field, guess), False, None
        for attempt, loop in enumerate(_loops(still.field, simulation, guess, target), 1):
            if isinstance(loop, RESULTS):
                ending = loop if attempt == 1 or loop != RESULTS.stalled else None
                break
            x, period, may_repeat = (
                _start_on(loop, guess, task.formulation.fixed, periods),
                *loop[1::2],
            )
            tried = solve(from_start(still, x, period))
            if tried.success or attempt == _MAX_ATTEMPTS:
                break
    orbit = tried if tried and not is_traced(task) else solve(from_start(task, x, period))
    if ending is not None:
        # What the simulation ran into says more than the last solve from a poor start.
        code = namespace(orbit._result).where(orbit.success, orbit._result, np.int32(ending))
        return dataclasses.replace(orbit, _result=code)
    return traversed_once(orbit) if may_repeat else orbit


def concrete(task: OrbitTask) -> OrbitTask:
    """In NumPy's arrays, to simulate with."""
    still = without_derivatives(task)
    if is_traced(still):
        raise ValueError(
            "Estimating the period by simulation needs concrete values, but this call is under "
            "`jit` or `vmap`. Pass `period`, or find one orbit outside and pass it as the guess."
        )
    return to_host(still)
