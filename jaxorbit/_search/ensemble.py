"""Many trajectories on one attractor, simulated a window at a time."""

import collections
import dataclasses
from typing import cast

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import NEVER, Price, block_size, map_entries
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import (
    angle_periods,
    forcing_period,
    linearised,
    on_circles,
    whole_turns,
)
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.simulate import (
    Window,
    count_turns,
    has_ended,
    is_at_rest,
    jitter,
    simulate,
    spread,
    time_scale,
)
from jaxorbit._problems.orbit.stiffness import is_stiff_at
from jaxorbit._propagation.ode import stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.bundle import step_cost
from jaxorbit._propagation.runge_kutta.scheme import Scheme

_SAMPLES_PER_TURN = 16
_INTERVALS, _SCOUTING_INTERVALS = 2048, 128
_STEPS_PER_INTERVAL = 400
# Past this many explicit steps in an interval, the implicit scheme solves orbits sooner.
_STIFF_STEPS = 64
_MAX_SETTLING_WINDOWS = 40
# The counts must not depend on the machine, so that the result does not.
_FEWEST_TRAJECTORIES, _FIRST_TRAJECTORIES, _MOST_TRAJECTORIES = 2, 16, 256
# There are fewer at first if a window of them all would take more operations than this.
_WINDOW_OPERATIONS = 2e8
_PRICE = Price(entries=_MOST_TRAJECTORIES, seconds=4, entries_for_lanes=1024)


class NoAttractor(Exception):
    """The motion ends in an "equilibrium" or an "escape", is "too_stiff" to follow, or meets an
    event that it cannot pass, by its name in `RESULTS`."""


@dataclasses.dataclass(frozen=True)
class _Simulation:
    propagator: Propagator
    intervals: int

    def __call__(self, arguments: tuple) -> Window:
        x, (field, duration) = arguments
        limit = _STEPS_PER_INTERVAL * self.intervals
        window = simulate(
            field, x, duration, limit, propagator=self.propagator, intervals=self.intervals
        )
        # Only the host gives this, and a window may be made partly there and partly compiled.
        return window._replace(last=None)


class Ensemble:
    """After `settle`, each `advance` gives states [trajectory, time, component], `interval` apart.

    A forced system's windows start at a whole number of cycles, each of `stride` intervals.
    If it `chooses`, `propagator` becomes the implicit scheme once the motion shows itself stiff.
    """

    def __init__(
        self,
        field: Dynamics,
        propagator: Propagator,
        x0: np.ndarray,
        rng: np.random.Generator,
        chooses: bool,
    ) -> None:
        self.field, self.propagator, self.rng = field, propagator, rng
        self.chooses, self.ahead = chooses, collections.deque[np.ndarray]()
        size = abs(x0) + 1e-3 * abs(x0).max() + 1e-9
        nudges = by_precision(1e-6, 1e-4) * size * rng.normal(size=(_FIRST_TRAJECTORIES, len(x0)))
        self.x0, self.states = x0, (x0 + nudges).astype(x0.dtype)
        self.cycle = float(forcing_period(field)) if field.is_forced else None
        self.periods = np.asarray(angle_periods(field, x0))
        self.intervals, self.stride = _INTERVALS, 1
        self._set_interval((self.cycle or time_scale(field, x0)) / _SAMPLES_PER_TURN)

    def _set_interval(self, interval: float) -> None:
        if self.cycle is not None:
            self.stride = int(2 ** np.clip(np.round(np.log2(self.cycle / interval)), 3, 8))
            interval = self.cycle / self.stride
        self.interval = interval

    def _neighbours(self, states: np.ndarray, count: int) -> np.ndarray:
        twins = self.rng.choice(states, count)
        return (twins * (1 + 1e-4 * self.rng.normal(size=twins.shape))).astype(states.dtype)

    def grow(self, wanted: int) -> None:
        """Double the trajectories if there are fewer than `wanted`, and lanes make them cheap."""
        count = len(self.states)
        if count < min(wanted, _MOST_TRAJECTORIES) and self.propagator.vectorises(self.field):
            added = self._neighbours(self.states, min(count, _MOST_TRAJECTORIES - count))
            self.states = np.concatenate([self.states, added])

    def _goes_implicit(self, states: np.ndarray, steps_per_interval: float) -> bool:
        """Change the method if the steps are many, and fast decay at `states` is why."""
        if not self.chooses or self.propagator.is_implicit or steps_per_interval < _STIFF_STEPS:
            return False
        states = np.unique(states, axis=0)
        if not is_stiff_at(
            self.field, states[:: 1 + len(states) // 32], self.interval, _STIFF_STEPS
        ):
            return False
        self.propagator = stiff_propagator(self.field)
        return True

    def run_ahead(self, windows: int) -> None:
        self.ahead.extend(self._simulate() for _ in range(windows))

    def advance(self) -> np.ndarray:
        return self.ahead.popleft() if self.ahead else self._simulate()

    def _simulate(self) -> np.ndarray:
        duration = np.asarray(self.interval * self.intervals, self.states.dtype)
        run = _Simulation(self.propagator, self.intervals)
        block = block_size(self.propagator.vectorises(self.field), 8 * _INTERVALS * self.field.size)
        price = NEVER if self.propagator.is_matrix_free else _PRICE
        window = map_entries(run, self.states, min(block, 128), price, (self.field, duration))
        alive = window.finished & (abs(window.states[:, -1]).max(1) < by_precision(1e100, 1e15))
        if not alive.any() and window.trouble.any():
            raise NoAttractor(RESULTS(window.trouble.max()).name)
        if not alive.any():
            grew = abs(window.states).max() > 1e3 * abs(self.states).max()
            if not window.blew_up.any() and self._goes_implicit(window.states[0], np.inf):
                return self._simulate()
            raise NoAttractor("escape" if window.blew_up.any() or grew else "too_stiff")
        # A trajectory that is lost is replaced by a neighbour of one that is not.
        ends = window.states[:, -1].copy()
        ends[~alive] = self._neighbours(ends[alive], int(np.sum(~alive)))
        self.states = ends - whole_turns(ends, self.periods)
        self.steps_per_interval = float(np.median(window.steps[alive])) / self.intervals
        return window.states[alive]

    def _scout(self) -> None:
        """Fit the interval, the method and the count to short runs of one trajectory.

        A stiff motion turns many decades more slowly than its Jacobian suggests.
        """
        x, steps = self.states[0], 1.0
        for _ in range(_MAX_SETTLING_WINDOWS // 2):
            duration, limit = (
                self.interval * _SCOUTING_INTERVALS,
                _STEPS_PER_INTERVAL * _SCOUTING_INTERVALS,
            )
            with on_host():
                given = to_host(self.field), x, real(duration), limit
                window = simulate(*given, propagator=self.propagator, intervals=_SCOUTING_INTERVALS)
            late = window.states[_SCOUTING_INTERVALS // 2 :]
            assert window.last is not None
            seen = late if window.finished else window.last[None]
            if not window.blew_up and self._goes_implicit(seen, window.steps / _SCOUTING_INTERVALS):
                continue
            if not window.finished:
                break
            steps = window.steps / _SCOUTING_INTERVALS
            turns = count_turns(
                on_circles(late, self.periods), jitter(on_circles(late, self.periods))
            )
            if (
                self.cycle
                or turns > 1
                or has_ended(self.field, late, spread(window.states), duration)
            ):
                break
            x, self.interval = late[-1], self.interval * (2 if turns else 4)
        self._thin(steps)

    def _thin(self, steps_per_interval: float) -> None:
        work = (
            self.intervals
            * steps_per_interval
            * step_cost(self.field, cast(Scheme, self.propagator), len(self.x0), 1)
        )
        self.states = self.states[: max(int(_WINDOW_OPERATIONS / work), _FEWEST_TRAJECTORIES)]

    def settle(self, longest_period: float) -> np.ndarray:
        """Run until the transient is over and the sampling suits the motion; the last window."""
        if self.field.is_autonomous and not linearised(self.field, self.x0)[0].any():
            raise NoAttractor("equilibrium")
        self._scout()
        first_spread, last_spread, steady = None, None, 0
        for _ in range(_MAX_SETTLING_WINDOWS):
            window = self.advance()
            states, seen = on_circles(window, self.periods), window[0, self.intervals // 2 :]
            late = states[:16, self.intervals // 2 :]
            if first_spread is None:
                first_spread = spread(window[0])
            duration = self.interval * self.intervals
            if all(is_at_rest(one, first_spread) for one in window[:, self.intervals // 2 :]) and (
                self.cycle is not None or has_ended(self.field, seen, first_spread, duration)
            ):
                raise NoAttractor("equilibrium")
            turns = 2 * float(np.median([count_turns(one, jitter(one)) for one in late]))
            change = np.clip(self.intervals / _SAMPLES_PER_TURN / max(turns, 1), 0.1, 4)
            extent = spread(late.reshape(-1, late.shape[-1]))
            sampled_well = 0.7 < change < 1.4 or self.cycle is not None
            same_size = last_spread is not None and abs(np.log(extent / last_spread)).max() < 0.5
            steady, last_spread = steady + 1 if sampled_well and same_size else 0, extent
            if steady == 2:
                break
            if not 0.7 < change < 1.4:
                self._set_interval(self.interval * change)
            self._goes_implicit(
                seen, self.steps_per_interval * self.interval * self.intervals / duration
            )
            self._thin(self.steps_per_interval)
        else:
            if first_spread is not None and extent.max() > 1e3 * first_spread.max():
                raise NoAttractor("escape")
        while self.intervals * self.interval < 3 * longest_period:
            self.intervals *= 4
        return self.advance()

    @property
    def turn_time(self) -> float:
        return _SAMPLES_PER_TURN * self.interval
