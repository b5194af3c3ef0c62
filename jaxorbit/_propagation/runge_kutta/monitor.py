"""Looking over a step that was just tried, for what its stages could have missed.

From its two ends, and the slopes there, come the share of it that may be kept, and the guard that
it has reached. Times are the system's own.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import peaks_of, watched_at
from jaxorbit._dynamics.reading import Watched
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._propagation.events.held import NONE, Held, Mode, hold, unread_mode
from jaxorbit._propagation.events.modes import instant
from jaxorbit._propagation.mesh import Accuracy, is_instant, jump_ratio
from jaxorbit._propagation.runge_kutta.defect import Defect

# A sine that feeds a switch or a peak may turn by this many radians in a step, and so has at most
# one extremum there.
_LARGEST_TURN = 1.5
# A step ends on a peak whose logarithm, by its slopes, rises this much from both ends.
_PEAK_HEIGHT, _CLOSING_IN = 0.5, 0.3
# It ends in the middle of a sigmoid whose argument is beyond this at both ends.
_SATURATED = 3.0
# It ends on a guard's minimum if the guard falls by this share of itself from both ends.
_DIP = 0.25
_ROOT_GRID, _ROOT_ROUNDS = 8, 3
# A step stops this much short of the middle of a sigmoid. Right on one that is too steep for any
# step, all the stages could fall on one side.
_SHORT_OF_EDGE = 0.999
# Of a rejected step's error, the defect is about 1e-3 at a narrow feature, and else next to nothing.
_ROUGH_SHARE = 1e-5


class _End(NamedTuple):
    """The rate at one end of a step; and the values and slopes, per step, of all that is watched."""

    rate: Array
    guards: tuple[Array, Array]
    watched: tuple[Watched, Watched]


def _ends(field: Dynamics, t: Array, h: Array, before: Array, after: Array) -> list[_End]:
    marks = field.mode.marks if isinstance(field, Held) else None

    def at(place: tuple[Array, Array]) -> _End:
        rate = field(*place)
        change = h, h * rate
        guards = field.guards_along(*place, *change) if isinstance(field, Held) else (rate[:0],) * 2
        watched = jax.jvp(functools.partial(watched_at, field, marks), place, change)
        return _End(rate, guards, watched)

    # A loop, so that the field is compiled once.
    both = lax.map(at, (jnp.stack([t, t + h]), jnp.stack([before, after])))
    return [jax.tree.map(operator.itemgetter(index), both) for index in range(2)]


def _least(shares: Array, wanted: Array | bool = True) -> Array:
    return jnp.min(jnp.where(wanted & (shares > 0), shares, 1), initial=1)


def _before_features(start: _End, end: _End) -> Array:
    """The share of the step that ends on its first peak or sigmoid. The error estimate sees one
    there, though not between two stages."""
    turn = jnp.maximum(abs(start.watched[1].phases), abs(end.watched[1].phases))
    share = _least(0.8 * _LARGEST_TURN / turn, turn > _LARGEST_TURN)
    pushed = lambda value, slope: jax.jvp(peaks_of, (value,), (slope,))
    (first, rise), (last, fall) = (pushed(*one.watched) for one in (start, end))
    top = rise.value / (rise.value - fall.value)
    # That is right for a Gaussian. Under a power it may be far off, so there the step closes in.
    top = jnp.where(first.log == first.value, top, jnp.clip(top, _CLOSING_IN, 1 - _CLOSING_IN))
    height = 1 / (1 / rise.log - 1 / fall.log)
    is_pole = (first.value * last.value < 0) & (first.log != first.value)
    is_peak = (rise.log > 0) & (fall.log < 0) & (height > _PEAK_HEIGHT) & ~is_pole
    values = start.watched[0], end.watched[0]
    before, after = (jnp.concatenate([one.exponents, one.sigmoids]) for one in values)
    is_step = (before * after < 0) & (jnp.minimum(abs(before), abs(after)) > _SATURATED)
    edge = _least(_SHORT_OF_EDGE * before / (before - after), is_step)
    return jnp.minimum(share, jnp.minimum(_least(top, is_peak), edge))


def _first_roots(first: Array, rise: Array, last: Array, fall: Array) -> Array:
    """Of Hermite's cubics, each of which starts at zero or above and ends below."""
    square, cube = 3 * (last - first) - 2 * rise - fall, 2 * (first - last) + rise + fall
    value = lambda s: first + s * (rise + s * (square + s * cube))
    grid = (np.arange(1, _ROOT_GRID + 1) / _ROOT_GRID).astype(first.dtype)[:, None]
    high = jnp.min(jnp.where(value(grid) < 0, grid, 1), 0)
    low = high - 1 / _ROOT_GRID
    root = low + value(low) / (value(low) - value(high)) / _ROOT_GRID
    for _ in range(_ROOT_ROUNDS):
        slope = rise + root * (2 * square + 3 * root * cube)
        root = jnp.clip(jnp.where(slope < 0, root - value(root) / slope, root), low, high)
    # A guard that is not falling at the start may rise first, more briefly than the grid shows.
    is_hidden = (low == 0) & (rise > 0.1 * (value(high) - first))
    return jnp.where(is_hidden | jnp.isnan(root), high / 2, root)


class Monitor(NamedTuple):
    """What a loop carries from step to step, for a field that is not plain."""

    # The longest that the next step may be, in the loop's own units.
    reach: Array
    # Whether the field has jumped, with no switch to say so.
    has_jumped: Array
    # The largest change of the state, relative to its scale, that a step may have passed over.
    missed: Array
    # Whether a step was rejected for a narrow feature, which another mesh could pass over.
    has_stumbled: Array
    mode: Mode | None
    # A member of `RESULTS`, if the propagator knows better why the steps have failed.
    fault: Array

    @classmethod
    def first(cls, field: Dynamics, dtype: np.dtype, lanes: tuple = ()) -> "Monitor | None":
        """None for a field that needs none."""
        if field.features.is_plain:
            return None
        mode = unread_mode(field, dtype) if field.features.has_events else None
        zeros, no = np.zeros(lanes, dtype), np.zeros(lanes, bool)
        return cls(np.full(lanes, np.inf, dtype), no, zeros, no, mode, np.zeros(lanes, np.int32))

    @property
    def trouble(self) -> Array:
        """A member of `RESULTS`; `successful` for as long as the motion can be followed."""
        own = np.int32(RESULTS.successful) if self.mode is None else self.mode.trouble
        own = xp.where(self.has_jumped, np.int32(RESULTS.hidden_jump), own)
        return xp.where(self.fault != 0, self.fault, own)

    @property
    def is_due(self) -> Array | bool:
        return self.mode is not None and self.mode.is_due

    def held(self, field: Dynamics) -> Dynamics:
        return field if self.mode is None else hold(field, self.mode)

    def after(self, check: "StepCheck", h: Array, is_accurate: Array) -> tuple["Monitor", Array]:
        """The monitor after a step of length `h` was tried, and whether that is kept."""
        is_kept = is_accurate & (check.share >= 1) & ~check.is_stopped
        reach = jnp.where((check.share < 1) & ~check.is_stopped, check.share * h, np.inf)
        mode = select(is_kept | check.is_stopped, check.mode, self.mode)
        return self._replace(reach=reach, mode=mode), is_kept

    def against_jumps(
        self, ratio: Array, accuracy: Accuracy, h: Array, *step: Array
    ) -> tuple["Monitor", Array]:
        """The monitor after a step with this error `ratio` was tried; and the ratio, raised if the
        step crossed a jump. `step` is the states before and after, and the error."""
        per_unit = jump_ratio(accuracy, h, *step)
        has_jumped = self.has_jumped | (is_instant(h) & (per_unit > 1) & (ratio <= 1))
        return self._replace(has_jumped=has_jumped), xp.maximum(ratio, per_unit)

    def noting(self, defect: Defect, is_kept: Array, error: Array) -> "Monitor":
        """With the defect of a step that was tried, whose relative `error` was this."""
        missed = xp.maximum(self.missed, xp.where(is_kept, defect.area, 0))
        stumbles = ~is_kept & (defect.area > _ROUGH_SHARE * error)
        return self._replace(missed=missed, has_stumbled=self.has_stumbled | stumbles)


class StepCheck(NamedTuple):
    """`mode` holds if the whole step is kept. If `share` is below 1 it is not, and the next try
    ends there; or, if `is_stopped`, a guard of `mode` is pending where the step began."""

    share: Array
    is_stopped: Array
    mode: Mode | None
    # At the step's end, if it was needed here.
    rate: Array | None = None
    # The reset that comes first after the step, and how soon, as a share of the period.
    next_reset: Array | None = None
    reset_delay: Array | None = None


def check_step(
    field: Dynamics,
    t: Array,
    h: Array,
    before: Array,
    after: Array,
    period: Array,
    reach: Array,
) -> StepCheck:
    """A guard within `reach` of the step's end, as a share of the period, is pending there."""
    if not field.features.needs_monitor:
        return StepCheck(jnp.ones_like(h), jnp.array(False), None)
    start, end = _ends(field, t, h, before, after)
    share = _before_features(start, end)
    share = jnp.where(share * h > instant() * period, share, 1)
    if not isinstance(field, Held):
        return StepCheck(share, jnp.array(False), None, end.rate)

    mode, moment = field.mode, instant() * period / h
    (first, rise), (last, fall) = start.guards, end.guards
    noise, slope_noise = field.guard_noise(t + h, after, period)
    # One that starts a little negative, by the error of earlier steps, counts from there.
    level = jnp.minimum(first, 0)
    first, last, is_finite = first - level, last - level, jnp.isfinite(first + last + rise + fall)
    delay = jnp.where(is_finite & (fall < -slope_noise * h), last / -fall, np.inf)
    crosses = is_finite & (last < -noise) & ~(abs(delay) < moment)
    roots = jnp.where(crosses, _first_roots(first, rise, last, fall), np.inf)
    is_stopped = jnp.min(roots) < moment

    bottom = rise / (rise - fall)
    has_bottom = is_finite & (rise < 0) & (fall > 0) & ~crosses
    drop = jnp.minimum(-rise * bottom, fall * (1 - bottom)) / 2
    dips = has_bottom & (drop > _DIP * jnp.minimum(first, last) + noise) & (bottom > moment)
    share = jnp.minimum(jnp.minimum(share, jnp.min(roots)), _least(bottom, dips))

    acts = field.acting(t + h, after)
    acts = jnp.pad(acts, (0, len(first) - len(acts)))
    depth = jnp.maximum(first + rise * bottom / 2, 0)
    misses = jnp.sqrt(2 * depth / (fall - rise)) * h / period
    clearance = jnp.min(jnp.where(has_bottom & acts & ~mode.is_new, misses, np.inf))
    delay = jnp.where(delay > -moment, delay * h / period, np.inf)
    reached = jnp.where(jnp.min(delay) < jnp.maximum(reach, instant()), jnp.argmin(delay), NONE)
    kept = mode._replace(is_new=np.False_, clearance=jnp.fmin(mode.clearance, clearance))
    pending = jnp.where(is_stopped, jnp.argmin(roots), reached).astype(jnp.int32)
    mode = select(is_stopped, mode, kept)._replace(pending=pending)
    resets = jnp.where(acts, delay, np.inf)
    next_reset = jnp.argmin(resets).astype(jnp.int32)
    return StepCheck(share, is_stopped, mode, end.rate, next_reset, jnp.min(resets))
