"""A simulation on the host, as a row of shots. Each has its own length, scale and scheme."""

from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._problems.trajectory.failures import failure, outcome
from jaxorbit._problems.trajectory.start import FIRST_SHARE, after_first_resets, shifted
from jaxorbit._propagation.events.modes import Mode, margin
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.shot import Path, Plan, Shot

# The steps that a window may take, in a kernel and in Python; and how many such a simulation may.
_STEPS, _LARGE_STEPS, _MOST_FULL_WINDOWS = 2**15, 2**11, 2**11
# A window is at most this share of the whole time, and so many times as long as the last.
_LONGEST, _GROWTH = 1 / 8, 8
# It is meant to end before an oscillation has decayed by this factor.
_DECAY = 100
# A failure is believed once its window is this share of the time that has passed.
_SHORTEST = 1e-3
# Where in a window the sizes of the components are read: late, and at no round time.
_LATE = 1 - 0.0618034 * np.arange(1, 5)
# Rounding in a field may swamp a small component. Errors are then measured against each one's
# largest size so far, or failing that, at least these shares of the largest component.
_FLOORS = (0, 1e-10, 1e-6, 1e-2)
# Only rounding makes a looser scale quicker by this factor.
_NOISE_GAIN = 64


class _Window(NamedTuple):
    shot: Shot
    result: RESULTS
    # Apart from those that only end on a sample.
    steps: int
    # Where the samples were asked for, at the places `_LATE`, and at the end.
    samples: np.ndarray
    late: np.ndarray


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.maximum(sizes, by_precision(1e-60, 1e-15) * sizes.max()) if sizes.any() else sizes + 1


class Simulation:
    """If it `chooses`, its `propagator` goes implicit once the motion is stiff."""

    def __init__(
        self,
        field: Dynamics,
        propagator: Propagator,
        x: np.ndarray,
        ts: np.ndarray,
        tolerance: np.ndarray,
        *,
        chooses: bool,
    ) -> None:
        self.field, self.propagator, self.tolerance = field, propagator, tolerance
        self.chooses = chooses and not (field.features.has_events and field.size > DENSE_LIMIT)
        self.start, self.offsets = float(ts[0]), ts.astype(float) - float(ts[0])
        self.time, self.span, self.x = 0.0, float(self.offsets[-1]), x
        self.mode: Mode | None = None
        self.largest, self.recent = abs(x), _positive(np.maximum(abs(x), 1e-3 * abs(x).max()))
        # How many of `_FLOORS` have been resorted to.
        self.level = 0

    @property
    def _limit(self) -> int:
        return _LARGE_STEPS if self.propagator.is_matrix_free else _STEPS

    @property
    def _field(self) -> Dynamics:
        return shifted(self.field, real(self.start + self.time))

    def _scale(self, level: int) -> np.ndarray:
        if not level:
            return self.recent
        sizes = np.maximum(self.largest, self.recent)
        return np.maximum(sizes, _FLOORS[level - 1] * sizes.max())

    def _shoot(self, length: float, samples: np.ndarray, level: int, limit: int) -> _Window:
        wanted = real(np.concatenate([samples / length, _LATE, [1]]))
        times = np.union1d(real([0]), wanted)
        signs = np.full(len(self.x), level == 0)
        accuracy = Accuracy(self.tolerance, self.tolerance, real(self._scale(level)), signs)
        chained = np.arange(len(times) - 1) >= (self.mode is None)
        # With these turns, relative errors alone take at most a quarter of the steps.
        turns, most = self._limit / _STEPS, integer(limit + 2 * len(times))
        plan = Plan(times, chained, accuracy, most, np.True_, turns, mode=self.mode)
        path = Path(np.broadcast_to(self.x, (len(chained), len(self.x))), real([length]))
        checks = np.bool_(not self.field.features.is_plain)
        shot = self.propagator.shoot(self._field, path, plan, checks)
        states = np.concatenate([self.x[None], shot.ends])[np.searchsorted(times, wanted)]
        result, steps = RESULTS(int(outcome(shot, plan))), max(int(shot.steps) - len(times), 1)
        return _Window(shot, result, steps, *np.split(states, [len(samples)]))

    def _goes_implicit(self, window: _Window, length: float) -> bool:
        """If fast decays hold the steps back, and there would be many of them."""
        if not (self.chooses and self.propagator.may_be_held_back):
            return False
        is_over = window.result == RESULTS.successful
        steps, x = (window.steps, window.late[-1]) if is_over else (self._limit, self.x)
        ahead = steps * (self.span - self.time) / length
        if steps < 32 or ahead < 4 * explicit_steps(self.field, 0):
            return False
        if not is_stiff_at(self._field, [x], length, steps // 4):
            return False
        self.propagator = stiff_propagator(self.field)
        return True

    def _loosens(self, window: _Window, length: float) -> bool:
        """If it is rounding that holds the steps back."""
        has_ended = window.result not in (RESULTS.successful, RESULTS.max_steps_reached)
        if not has_ended and window.steps < self._limit // 8:
            return False
        limit = self._limit if has_ended else window.steps // _NOISE_GAIN
        for level in range(self.level + 1, len(_FLOORS) + 1):
            if level > 1 and np.array_equal(self._scale(level), self._scale(level - 1)):
                continue
            if self._shoot(length, np.zeros(0), level, limit).result == RESULTS.successful:
                self.level = level
                return True
        return False

    def _accept(self, window: _Window, length: float) -> float:
        """Move on to its end. Returns how much longer the next may be."""
        shot, late = window.shot, abs(window.late).max(0)
        peak = np.maximum(-shot.low, shot.high)
        self.x, self.largest = window.late[-1], np.maximum(self.largest, peak)
        self.recent = _positive(np.where(late > 0, late, self.recent))
        if shot.monitor is not None and (mode := shot.monitor.mode) is not None:
            self.mode = mode._replace(last_time=real(mode.last_time - length))
        # The loop itself follows a component down that keeps its sign.
        swings = (shot.low < 0) & (shot.high > 0) & (late >= self.recent) & (self.level == 0)
        decay = np.log(peak[swings] / late[swings]).max(initial=epsilon())
        return min(_GROWTH, max(np.log(_DECAY) / decay, 1), self._limit / 2 / window.steps)

    def run(self, resets_first: bool) -> np.ndarray:
        """The state at each of the times. Raises `OrbitError` if they are not all reached."""
        later = self.offsets[self.offsets > 0]
        length = min(FIRST_SHARE * self.span, later[0]) if len(later) else FIRST_SHARE
        if resets_first and self.field.has_resets:
            moment = real(margin(self.tolerance) * length)
            self.x = after_first_resets(self.field, real(self.start), self.x, moment)
        parts, spent = [np.tile(self.x, (len(self.offsets) - len(later), 1))], 0.0
        is_rescaled = False
        while self.time < self.span:
            end = self.time + min(length, _LONGEST * self.span)
            end = self.span if self.span - end < (end - self.time) / 4 else end
            length, inside = end - self.time, slice(*later.searchsorted([self.time, end], "right"))
            window = self._shoot(length, later[inside] - self.time, self.level, self._limit)
            if (spent := spent + window.steps / self._limit) > _MOST_FULL_WINDOWS:
                raise failure(RESULTS.max_steps_reached, self.start + self.time)
            if self._goes_implicit(window, length) or self._loosens(window, length):
                continue
            if window.result != RESULTS.successful:
                is_busy = window.result == RESULTS.max_steps_reached
                shortest = (_SHORTEST**2 if is_busy else _SHORTEST) * self.time
                if length < max(shortest, epsilon() * min(self.span, later[0])):
                    raise failure(window.result, self.start + self.time)
                length /= _GROWTH
                continue
            # Only now is it known how large a component gets that started at zero.
            peak = np.maximum(-window.shot.low, window.shot.high)
            sizes = _positive(np.where(peak > 0, np.minimum(peak, self.recent), self.recent))
            if not is_rescaled and np.any(self.recent > _DECAY * sizes):
                self.recent, is_rescaled = sizes, True
                continue
            parts.append(window.samples)
            self.time, length, is_rescaled = end, length * self._accept(window, length), False
        return np.concatenate(parts)
