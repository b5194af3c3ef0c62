"""Finding an orbit from a bare point, by simulating until the motion nearly repeats."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.tiers import to_host, without_derivatives
from .._flow.pointwise import angle_periods, image, on_circles, whole_turns
from .._model.arrays import on_host
from .._model.function import Field
from .._model.precision import real
from .._model.results import RESULTS
from .._model.state import is_traced, namespace
from .._shooting.solve import prepare_kernels
from .guess import BareState
from .minimal_period import traversed_once
from .orbit import Orbit, UserStructure
from .run import run
from .simulate import count_turns, is_at_rest, simulate, simulation_method, spread, time_scale
from .task import OrbitTask

_INTERVALS = 4096
_TURNS = 24
_MAX_WINDOWS = 60
_MAX_ATTEMPTS = 12
# Gaps relative to the loop's size: for a settled motion, and for one worth a try otherwise.
_SETTLED, _NEAR = 1e-3, 3e-2


class _Loop(NamedTuple):
    states: np.ndarray
    period: float
    gap: float
    # Whether the path came near its start before, so that it may go round more than once.
    may_repeat: bool


def _first_return(
    path: np.ndarray, periods: np.ndarray, interval: float, target: np.ndarray, threshold: float
) -> _Loop | None:
    states, target = on_circles(path, periods), on_circles(target, periods)
    offsets = (states - target) / spread(states)
    reach = np.maximum.accumulate(np.linalg.norm((states - states[0]) / spread(states), axis=1))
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


def _loops(
    field: Field, task: OrbitTask, x: np.ndarray, image: Callable
) -> Iterator[_Loop | RESULTS]:
    """Nearly closed loops, the most promising first; last of all, why there are no more."""
    method = simulation_method(task.formulation.method)
    duration, first_spread = 4 * time_scale(field, x), None
    periods = np.asarray(angle_periods(field, real(x)))
    fallbacks: list[_Loop] = []
    at_guess, ending = True, RESULTS.stalled
    for _ in range(_MAX_WINDOWS):
        with on_host():
            window = simulate(
                field, real(x), real(duration), 2**30, method=method, intervals=_INTERVALS
            )
        if window.trouble != RESULTS.successful:
            ending = RESULTS(int(window.trouble))
            break
        if not window.finished:
            ending = RESULTS.nonfinite if window.blew_up else RESULTS.max_steps_reached
            if first_spread is not None or not window.blew_up:
                break
            duration /= 8
            continue
        states, interval = np.asarray(window.states), duration / _INTERVALS
        late = states[_INTERVALS // 2 :]
        first_spread = spread(states) if first_spread is None else first_spread
        if is_at_rest(late, first_spread) and duration > 100 * time_scale(field, states[-1]):
            ending = RESULTS.equilibrium
            break
        if at_guess and (loop := _first_return(states, periods, interval, image(x), _NEAR)):
            at_guess = False
            yield loop
        turns = 2 * count_turns(on_circles(late, periods))
        # The straightest stretch is where a chord between samples is most accurate.
        bends = np.linalg.norm(np.diff(late[: _INTERVALS // 8] / spread(late), 2, axis=0), axis=1)
        strides = np.linalg.norm(np.diff(late[: _INTERVALS // 8] / spread(late), axis=0), axis=1)
        anchor = int(np.argmin(bends / (strides[1:] + 1e-30) ** 0.5 + (strides[1:] == 0)))
        if loop := _first_return(late[anchor:], periods, interval, image(late[anchor]), _SETTLED):
            yield loop
        for anchor in range(0, _INTERVALS * 3 // 4, 128) if turns >= _TURNS // 2 else ():
            loop = _first_return(states[anchor:], periods, interval, image(states[anchor]), _NEAR)
            fallbacks += [loop] if loop else []
        if turns >= _TURNS // 2 or not at_guess:
            x, at_guess = states[-1] - whole_turns(states[-1] - x, periods), False
        duration *= float(np.clip(_TURNS / max(turns, 1), 0.25, 4))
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


def solve_by_simulating(task: OrbitTask, structure: UserStructure) -> Orbit:
    if not task.field.is_autonomous:
        raise ValueError(
            "The system depends on t and declares no `forcing_period`, so the period is unknown. "
            "Pass `period`, or give the system a `forcing_period`."
        )
    if task.formulation.period != "free":
        raise ValueError('`fix` holds "period", but no period was given. Pass `period`.')
    still = without_derivatives(task)
    if is_traced(still):
        raise ValueError(
            "Estimating the period by simulation needs concrete values, but this call is under "
            "`jit` or `vmap`. Pass `period`, or find one orbit outside and pass it as the guess."
        )
    still = to_host(still)
    assert isinstance(task.source, BareState)
    guess = still.source.x
    with on_host():
        periods = angle_periods(still.field, guess)
    target = lambda x: np.asarray(image(still.symmetry, real(x)))

    def from_start(task: OrbitTask, x: Any, period: float) -> OrbitTask:
        return dataclasses.replace(
            task, source=BareState(x if is_traced(x) else real(x)), period=real(period)
        )

    with on_host():
        prepare_kernels(from_start(still, guess, 1).pose()[0])
    with jax.core.eval_context():
        x, period, may_repeat, ending = guess, time_scale(still.field, guess), False, None
        for attempt, loop in enumerate(_loops(still.field, still, guess, target), 1):
            if isinstance(loop, RESULTS):
                ending = loop if attempt == 1 or loop != RESULTS.stalled else None
                break
            x, period, may_repeat = (
                _start_on(loop, guess, task.formulation.fixed, periods),
                *loop[1::2],
            )
            if run(from_start(still, x, period), structure).success or attempt == _MAX_ATTEMPTS:
                break
    is_fixed = np.isin(np.arange(len(x)), task.formulation.fixed)
    start = namespace(task.source).where(is_fixed, task.source.x, x)
    orbit = run(from_start(task, start, period), structure)
    if ending is not None:
        # What the simulation ran into says more than the last solve from a poor start.
        code = namespace(orbit._result).where(orbit.success, orbit._result, np.int32(ending))
        return dataclasses.replace(orbit, _result=code)
    return traversed_once(orbit) if may_repeat else orbit
