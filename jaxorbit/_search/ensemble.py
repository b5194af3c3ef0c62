"""Many trajectories on one attractor, simulated a window at a time."""

import dataclasses

import numpy as np

from .._backend.blocks import Price, block_size, map_entries
from .._flow.bundle import vectorises
from .._flow.pointwise import angle_periods, forcing_period, linearised, on_circles, whole_turns
from .._flow.stepper import Method
from .._model.function import Field
from .._model.precision import by_precision
from .._model.results import RESULTS
from .._orbit.simulate import (
    Window,
    count_turns,
    is_at_rest,
    simulate,
    spread,
    time_scale,
)

_SAMPLES_PER_TURN = 16
_INTERVALS = 2048
_STEPS_PER_INTERVAL = 400
_MAX_SETTLING_WINDOWS = 40
# The counts must not depend on the machine, so that the result does not.
_FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES = 16, 256
_PRICE = Price(entries=_MOST_TRAJECTORIES, seconds=4)


class NoAttractor(Exception):
    """The motion ends in an "equilibrium" or an "escape", is "too_stiff" to follow, or meets an
    event that it cannot pass, by its name in `RESULTS`."""


@dataclasses.dataclass(frozen=True)
class _Simulation:
    method: Method
    intervals: int

    def __call__(self, arguments: tuple) -> Window:
        x, (field, duration) = arguments
        limit = _STEPS_PER_INTERVAL * self.intervals
        window = simulate(field, x, duration, limit, method=self.method, intervals=self.intervals)
        # Only the host gives this, and a window may be made partly there and partly compiled.
        return window._replace(last=None)


class Ensemble:
    """After `settle`, each `advance` gives states [trajectory, time, component], `interval` apart.

    A forced system's windows start at a whole number of cycles, each of `stride` intervals.
    """

    def __init__(
        self, field: Field, method: Method, x0: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.field, self.method, self.rng = field, method, rng
        self.block = block_size(vectorises(field, method), 8 * _INTERVALS * field.size)
        self.block = min(self.block, 128)
        size = abs(x0) + 1e-3 * abs(x0).max() + 1e-9
        nudges = by_precision(1e-6, 1e-4) * size * rng.normal(size=(_FEWEST_TRAJECTORIES, len(x0)))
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
        if count < min(wanted, _MOST_TRAJECTORIES) and vectorises(self.field, self.method):
            self.states = np.concatenate([self.states, self._neighbours(self.states, count)])

    def advance(self) -> np.ndarray:
        duration = np.asarray(self.interval * self.intervals, self.states.dtype)
        run = _Simulation(self.method, self.intervals)
        window = map_entries(run, self.states, self.block, _PRICE, (self.field, duration))
        alive = window.finished & (abs(window.states[:, -1]).max(1) < by_precision(1e100, 1e15))
        if not alive.any() and window.trouble.any():
            raise NoAttractor(RESULTS(window.trouble.max()).name)
        if not alive.any():
            grew = abs(window.states).max() > 1e3 * abs(self.states).max()
            raise NoAttractor("escape" if window.blew_up.any() or grew else "too_stiff")
        # A trajectory that is lost is replaced by a neighbour of one that is not.
        ends = window.states[:, -1].copy()
        ends[~alive] = self._neighbours(ends[alive], np.count_nonzero(~alive))
        self.states = ends - whole_turns(ends, self.periods)
        self.steps_per_interval = float(np.median(window.steps[alive])) / self.intervals
        return window.states[alive]

    def settle(self, longest_period: float) -> np.ndarray:
        """Run until the transient is over and the sampling suits the motion; the last window."""
        if self.field.is_autonomous and not linearised(self.field, self.x0)[0].any():
            raise NoAttractor("equilibrium")
        first_spread, last_spread, steady = None, None, 0
        for _ in range(_MAX_SETTLING_WINDOWS):
            states = on_circles(self.advance(), self.periods)
            late = states[:16, self.intervals // 2 :]
            first_spread = spread(states[0]) if first_spread is None else first_spread
            duration = self.interval * self.intervals
            waited = self.cycle is not None or duration > 100 * time_scale(
                self.field, self.states[0]
            )
            if waited and all(is_at_rest(one, first_spread) for one in late):
                raise NoAttractor("equilibrium")
            turns = 2 * float(np.median([count_turns(one) for one in late]))
            change = np.clip(self.intervals / _SAMPLES_PER_TURN / max(turns, 1), 0.1, 4)
            extent = spread(late.reshape(-1, late.shape[-1]))
            sampled_well = 0.7 < change < 1.4 or self.cycle is not None
            same_size = last_spread is not None and abs(np.log(extent / last_spread)).max() < 0.5
            steady, last_spread = steady + 1 if sampled_well and same_size else 0, extent
            if steady == 2:
                break
            if not 0.7 < change < 1.4:
                self._set_interval(self.interval * change)
        else:
            if first_spread is not None and extent.max() > 1e3 * first_spread.max():
                raise NoAttractor("escape")
        while self.intervals * self.interval < 3 * longest_period:
            self.intervals *= 4
        return self.advance()

    @property
    def turn_time(self) -> float:
        return _SAMPLES_PER_TURN * self.interval
