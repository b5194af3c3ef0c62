"""Motion through switches and resets: which side of each it is on, and how it gets to the next.

A guard is a number that stays positive for as long as the mode holds: first each switch's
distance from its lower bound, then from its upper one, then the two reasons to go on sliding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import observe
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.reading import Switch
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.scheme import Butcher5, Scheme

NONE = np.int32(-1)
# Times below are shares of the period. A contact is a graze if the guard would have turned back
# within this time, which is to within about 1e-9 of its range.
GRAZE = 1e-5
# So many events in a row, each this soon after the last, are taken to go on for ever.
_CHATTER_COUNT, _CHATTER_TIME = 12, 1e-7
# A state that is further from its surface was never located there, and is switched as it is.
_LONGEST_SHIFT = 1e-3
# A guard, and its change over a period, are uncertain by so many rounding errors.
_GUARD_NOISE, _RATE_NOISE = 64, 1e3
# An event that changes the field and its slope by less than this share is not one.
_VISIBLE = 1e-6
# Each round gives one more order of derivative through an event.
_NEWTON_ROUNDS = 4

_T = TypeVar("_T")


def instant() -> float:
    """Events are located to within this time, and are simultaneous if they are closer."""
    return by_precision(1e-11, 2e-6)


def margin(tolerance: Array) -> Array:
    """An event this soon after a node counts as before it, in the segments on both sides.

    It exceeds the gaps between segments, so that one right on a node is counted exactly once.
    """
    return xp.clip(100 * tolerance, by_precision(1e-8, 3e-5), 3e-5)


class Mode(NamedTuple):
    marks: Array
    # While sliding: the marks on the other side, and the guard of `marks` that is the surface.
    other_marks: Array
    surface: Array
    # The guard that has just been reached, and is still to be crossed.
    pending: Array
    # Whether the marks are still to be read off the state, and whether no step has followed.
    is_unread: Array
    is_new: Array
    last_time: Array
    repeats: Array
    # The least time by which a contact was clear of being a graze; and why the motion cannot go on.
    clearance: Array
    trouble: Array

    @property
    def is_due(self) -> Array:
        """Whether something has to happen before the next step."""
        return self.is_unread | (self.pending != NONE)


def unread_mode(field: Dynamics, dtype: np.dtype) -> Mode:
    """In NumPy, for the host and for traces alike."""
    marks, infinity = (
        np.full(len(field.features.is_jump), np.nan, dtype),
        np.asarray(np.inf, dtype),
    )
    zero: Array = np.int32(0)
    return Mode(marks, marks, NONE, NONE, np.True_, np.True_, -infinity, zero, infinity, zero)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Held(ODE):
    """A field in one mode, in which it is smooth."""

    mode: Mode

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        return self.flow(t, x)[0]

    def along(self, marks: Array, t: ArrayLike, x: Array, rate: Array) -> tuple[Array, Array]:
        """The guards of the switches, and how fast they change at this `rate` of the state."""

        def guards(t: Array, x: Array) -> Array:
            value, _, lower, upper, _ = observe(self, marks, t, x).switches
            return jnp.concatenate([value - lower, upper - value])

        t = jnp.asarray(t, x.dtype)
        return jax.jvp(guards, (t, x), (jnp.ones_like(t), rate))

    def towards(self, marks: Array, guard: Array, t: ArrayLike, x: Array, rate: Array) -> Array:
        return -pick(self.along(marks, t, x, rate)[1], guard)

    def flow(self, t: ArrayLike, x: Array) -> tuple[Array, Array]:
        """The rate; and how fast the two sides of a sliding surface push onto it."""
        mode, rate = self.mode, observe(self, self.mode.marks, t, x).rate
        free = lambda: (rate, jnp.full(2, np.inf, x.dtype))
        if not self.features.may_slide:
            return free()

        def sliding() -> tuple[Array, Array]:
            # Filippov's field: the mixture of the two sides that stays on the surface.
            rates = jnp.stack([rate, observe(self, mode.other_marks, t, x).rate])
            own, other = jax.vmap(functools.partial(self.towards, mode.marks, mode.surface, t, x))(
                rates
            )
            share = own / jnp.where(own == other, 1, own - other)
            return rate + share * (rates[1] - rate), jnp.stack([own, -other])

        return lax.cond(mode.surface != NONE, sliding, free)

    def guards(self, t: ArrayLike, x: Array) -> Array:
        """All of them. One that cannot be reached in this mode is infinite."""
        value, _, lower, upper, _ = observe(self, self.mode.marks, t, x).switches
        guards = jnp.concatenate([value - lower, upper - value])
        if not self.features.may_slide:
            return guards
        is_surface = jnp.tile(self.mode.marks != self.mode.other_marks, 2)
        return jnp.append(jnp.where(is_surface, np.inf, guards), self.flow(t, x)[1])

    def noise(self, t: ArrayLike, x: Array) -> Array:
        """One rounding error of each guard."""
        t, nudge = jnp.asarray(t, x.dtype), generic_direction(len(x)).astype(x.dtype) * abs(x)
        switches, moved = jax.jvp(
            lambda t, x: observe(self, self.mode.marks, t, x).switches, (t, x), (0.3 * t, nudge)
        )
        noise = jnp.tile(epsilon() * (switches.size + abs(moved.value)), 2)
        noise = jnp.where(jnp.isfinite(noise), noise, 0)
        return jnp.append(noise, jnp.zeros(2, x.dtype)) if self.features.may_slide else noise

    def guard_noise(self, t: ArrayLike, x: Array, period: Array) -> tuple[Array, Array]:
        """Below these, a guard and its rate of change cannot be told from zero."""
        noise = self.noise(t, x)
        return _GUARD_NOISE * noise, _RATE_NOISE * noise / period

    def acting(self, t: ArrayLike, x: Array) -> Array:
        """For each guard of the switches, whether reaching it sets off a reset."""
        directions = np.array(self.features.reset_directions)
        provided = jnp.array([flag for _, _, flag in self.resets(t, x)], bool)
        others = np.zeros(len(self.mode.marks) - len(directions), bool)
        falling, rising = provided & (directions <= 0), provided & (directions >= 0)
        return jnp.concatenate([others, falling, others, rising])

    def after_resets(self, fired: Array, t: ArrayLike, x: Array) -> Array:
        """The state after the resets whose guards have `fired`, in the order listed."""
        count = len(self.features.reset_directions)
        for number, has_fired in enumerate(_by_switch(fired)[len(self.mode.marks) - count :]):
            x = jnp.where(has_fired, self.reset(number, t, x), x)
        return x

    def moved(self, **changes: Array) -> "Held":
        return dataclasses.replace(self, mode=self.mode._replace(**changes))


def hold(field: Dynamics, mode: Mode) -> Held:
    return Held(field.leaves, field.captured, field.program, mode)


def pick(values: Array, index: Array) -> Array:
    """`values[index]`, or zero for `NONE`, with no NaN from the other entries."""
    return jnp.sum(jnp.where(np.arange(len(values)) == index, values, 0))


def _by_switch(flags: Array) -> Array:
    """Whether either of each switch's two guards has the flag."""
    return jnp.any(flags.reshape(2, -1), 0)


def _first_listed(flags: Array) -> Array:
    """Of the guards with the flag, the one whose switch comes first; or `NONE`."""
    ranks = np.tile(np.arange(len(flags) // 2), 2)
    first = jnp.argmin(jnp.where(flags, ranks, len(flags))).astype(jnp.int32)
    return jnp.where(jnp.any(flags), first, NONE)


def _marks_at(held: Held, given: Array, t: ArrayLike, x: Array) -> Array:
    return _middles(observe(held, given, t, x).switches)


def _middles(switches: Switch) -> Array:
    """Marks in the middle of their bounds, so that those of one side are equal."""
    _, marks, lower, upper, _ = switches
    middle = jnp.where(jnp.isinf(lower), -1, jnp.where(jnp.isinf(upper), 1, (lower + upper) / 2))
    # A switch in a branch that is not taken has no bounds.
    return jnp.where(jnp.isinf(lower) & jnp.isinf(upper), 0 * marks, middle)


def _beyond(held: Held, marks: Array, crossed: Array, t: ArrayLike, x: Array) -> Array:
    """Marks just past each guard that is `crossed`, and NaN for the other switches."""
    _, _, lower, upper, _ = observe(held, marks, t, x).switches
    below, above = crossed[: len(marks)], crossed[len(marks) : 2 * len(marks)]
    return jnp.where(below, lower - 0.25, jnp.where(above, upper + 0.25, np.nan))


def _either(first: Array, second: Array) -> Array:
    return jnp.where(jnp.isnan(first), second, first)


def _read_mode(held: Held, t: Array, x: Array, period: Array, lookahead: Array) -> Mode:
    """The mode in which the motion leaves `x`."""
    free, step = jnp.full_like(held.mode.marks, np.nan), lookahead * period
    marks = _marks_at(held, free, t + step, x + step * observe(held, free, t, x).rate)
    held = held.moved(marks=marks, other_marks=marks, surface=NONE)
    kinds = held.features
    if not kinds.may_slide:
        return held.mode._replace(pending=NONE)
    # The side that was read may lead straight back, as on a sliding surface.
    guards, slopes = held.along(marks, t, x, observe(held, marks, t, x).rate)
    noise, slope_noise = (v[: len(guards)] for v in held.guard_noise(t, x, period))
    is_near = np.tile(kinds.is_jump & kinds.reads_state, 2) & (
        abs(guards) <= 2 * step * abs(slopes) + noise
    )
    guard = jnp.where(jnp.any(is_near), jnp.argmax(is_near).astype(jnp.int32), NONE)
    returns = pick(slopes, guard) < -pick(slope_noise, guard)
    # Or the state may rest on the edge of a band in which it sticks, and then belongs inside.
    across = _marks_at(held, _beyond(held, marks, np.arange(len(guards)) == guard, t, x), t, x)
    inside = observe(held, across, t, x).rate
    drift = held.towards(marks, guard, t, x, inside)
    sticks = (
        (guard != NONE) & jnp.any(inside != 0) & ~returns & (abs(drift) <= pick(slope_noise, guard))
    )
    marks = jnp.where(sticks & (pick(slopes, guard) > pick(slope_noise, guard)), across, marks)
    return held.mode._replace(
        marks=marks, other_marks=marks, pending=jnp.where(returns, guard, NONE)
    )


def _leaving(held: Held, marks: Array, t: Array, x: Array, period: Array) -> Array:
    """`marks`, moved past any bound that the state rests on and is just beginning to leave."""
    step = 4 * instant() * period
    t, x = t + step, x + step * observe(held, marks, t, x).rate
    guards, slopes = held.along(marks, t, x, observe(held, marks, t, x).rate)
    noise, slope_noise = (
        v[: len(guards)] for v in held.moved(marks=marks).guard_noise(t, x, period)
    )
    leaves = (abs(guards) <= noise) & (slopes < -slope_noise) & np.tile(held.features.is_jump, 2)
    given = _either(_beyond(held, marks, leaves, t, x), jnp.where(jnp.any(leaves), np.nan, marks))
    rests = _by_switch(abs(guards) <= noise)
    return _marks_at(held, _either(given, jnp.where(rests, marks, np.nan)), t, x)


class _Arrival(NamedTuple):
    """At the pending guard. The flags are for each guard of the switches."""

    # The guard that is taken now, of those that are reached together.
    guard: Array
    fired: Array
    # These are due as well, and are taken next, each at a time of its own.
    waiting: Array
    landing: Array


def _arrive(held: Held, t: Array, x: Array, period: Array, scale: Array) -> _Arrival:
    mode, kinds, count = held.mode, held.features, len(held.mode.marks)
    index, resets = np.arange(2 * count), len(kinds.reset_directions)
    is_state_jump = np.tile(kinds.is_jump & kinds.reads_state, 2)
    fired = waiting = jnp.zeros(2 * count, bool)
    if count == 1 or not (resets or is_state_jump.sum() > 2):
        fired = (index == mode.pending) & held.acting(t, x) if resets else fired
        return _Arrival(mode.pending, fired, waiting, held.after_resets(fired, t, x))
    noise, step = held.guard_noise(t, x, period)[0][: 2 * count], 8 * instant() * period

    def reached(x: Array, rate: Array) -> tuple[Array, Array]:
        guards, slopes = held.along(mode.marks, t, x, rate)
        return (slopes < 0) & (abs(guards) <= noise - step * slopes), slopes

    rate, guard = held(t, x), mode.pending
    is_due, slopes = reached(x, rate)
    if is_state_jump.sum() > 2:
        # Jumps on one surface are one event. On two, a change of the state parts their times.
        nudge = generic_direction(len(x)).astype(x.dtype) * scale / period
        delays = held.along(mode.marks, t, x, rate + nudge)[1] / slopes
        own = pick(delays, guard)
        waiting = is_due & is_state_jump & (abs(delays - own) > _VISIBLE * (abs(own) + 1))
    if not resets:
        return _Arrival(guard, fired, waiting, x)
    acting = (is_due | (index == guard)) & held.acting(t, x)
    is_at_reset = (guard < 2 * count) & (guard % count >= count - resets)
    guard = jnp.where(is_at_reset & jnp.any(acting), _first_listed(acting), guard)
    fired, others = acting & (index == guard), acting & (index != guard)
    landing = held.after_resets(fired, t, x)
    if resets > 1:
        # One that the first would keep from firing must share its time.
        remain = reached(landing, observe(held, None, t, landing).rate)[0] & held.acting(t, landing)
        are_one = jnp.any(fired) & jnp.any(others & ~remain)
        landing = jnp.where(are_one, held.after_resets(acting, t, x), landing)
        fired, others = jnp.where(are_one, acting, fired), others & ~are_one
    return _Arrival(guard, fired, others | (waiting & ~jnp.any(fired)), landing)


def _next_mode(held: Held, t: Array, x: Array, arrival: _Arrival, period: Array) -> Mode:
    """The mode beyond the pending guard, which is reached at `x`."""
    mode, kinds, count = held.mode, held.features, len(held.mode.marks)
    guard, step, rate = mode.pending, 4 * instant() * period, held(t, x)
    landing, is_reset = arrival.landing, jnp.any(arrival.fired)
    guards, slopes = held.along(mode.marks, t, x, rate)
    noise, slope_noise = (v[: 2 * count] for v in held.guard_noise(t, x, period))
    crossed = _beyond(held, mode.marks, np.arange(2 * count) == guard, t, x)
    rests = (abs(guards) <= noise) & (abs(slopes) <= slope_noise)
    given = _either(crossed, jnp.where(_by_switch(rests), mode.marks, np.nan))
    if kinds.reset_directions:
        given = jnp.where(is_reset, np.nan, given)
        rate = jnp.where(is_reset, observe(held, None, t, landing).rate, rate)
    given = jnp.where(_by_switch(arrival.waiting), mode.marks, given)
    ahead = t + step, landing + step * rate
    if count > 1:
        # Another switch may have moved this one back: at the wrap of a remainder, or past a band
        # that is over already, as in `v / maximum(abs(v), 1e-12)`.
        is_own, before = ~jnp.isnan(crossed) & ~is_reset, observe(held, mode.marks, t, x).switches
        free = observe(held, jnp.where(is_own, np.nan, given), *ahead).switches
        inside = jnp.concatenate([free.value - before.lower, before.upper - free.value])
        is_back = pick(inside - noise, guard) > 0
        is_back &= jnp.any((_middles(free) != mode.marks) & ~is_own)
        given = jnp.where(is_own & is_back, np.nan, given)
    if not kinds.may_slide:
        marks = _marks_at(held, given, *ahead)
        return mode._replace(marks=marks, other_marks=marks)

    slides, ends = (mode.surface != NONE) & ~is_reset, guard >= 2 * count
    differs = slides & (mode.marks != mode.other_marks)
    sides = [
        _marks_at(held, jnp.where(differs, side, given), *ahead)
        for side in (mode.marks, mode.other_marks)
    ]
    own, other = jnp.where(slides, sides[0], mode.marks), sides[1]
    surface = jnp.where(slides, mode.surface, guard)
    pushes = [
        held.towards(own, surface, t, landing, observe(held, side, t, landing).rate)
        for side in (own, other)
    ]
    can_slide = np.tile(kinds.is_jump & kinds.reads_state, 2).astype(x.dtype)
    pushed_back = (
        (pushes[1] < -pick(slope_noise, surface)) & (pick(can_slide, surface) > 0) & ~is_reset
    )
    keeps_sliding = pushed_back & ~ends & (~slides | (pushes[0] > 0))
    returns = jnp.where(ends, guard == 2 * count, pushed_back)
    alone = jnp.where(
        ends,
        jnp.where(returns, own, other),
        _leaving(held, jnp.where(returns, own, other), t, landing, period),
    )
    after = mode._replace(
        marks=jnp.where(keeps_sliding, own, alone),
        other_marks=jnp.where(keeps_sliding, other, alone),
        surface=jnp.where(keeps_sliding, surface, NONE),
    )
    second = held.towards(mode.marks, guard, t, landing, hold(held, after)(t, landing))
    is_double = (
        slides & keeps_sliding & (pick(can_slide, guard) > 0) & (second < -pick(slope_noise, guard))
    )
    return after._replace(
        trouble=jnp.where(is_double, np.int32(RESULTS.sliding_on_two_surfaces), mode.trouble)
    )


def _approach(held: Held, t: ArrayLike, x: Array) -> tuple[Array, Array, Array]:
    """The rate, the pending guard, and how fast that changes."""
    t, rate = jnp.asarray(t, x.dtype), held(t, x)
    guard = lambda t, x: pick(held.guards(t, x), held.mode.pending)
    return rate, *jax.jvp(guard, (t, x), (jnp.ones_like(t), rate))


class Crossing(NamedTuple):
    before: Mode
    after: Mode
    # The guards whose resets it applies.
    fired: Array
    # Whether it changes the state, the field or the field's slope; and whether its time has a
    # derivative.
    is_visible: Array
    is_timed: Array
    is_located: Array
    # The state at the event, and right after it; and how long after `t` that is.
    takeoff: Array
    landing: Array
    delay: Array

    @property
    def is_reset(self) -> Array:
        return jnp.any(self.fired)


def _differ(a: Array, b: Array, floor: Array) -> Array:
    return jnp.any(abs(a - b) > _VISIBLE * (abs(a) + abs(b) + floor))


def _next_event(held: Held, t: Array, x: Array, rate: Array, among: Array, within: Array) -> Array:
    """The first of the guards `among` that is reached `within` this time; or `NONE`."""
    guards, slopes = held.along(held.mode.marks, t, x, rate)
    delays = jnp.where(among & (slopes < 0), guards / -slopes, np.inf)
    is_soon = abs(delays) < within[0]
    soonest = jnp.min(jnp.where(is_soon, delays, np.inf))
    return _first_listed(is_soon & (delays <= soonest + within[1]))


def cross(
    held: Held, t: Array, x: Array, period: Array, accuracy: Accuracy, reach: Array | float = 0.0
) -> Crossing:
    """What happens at the pending guard, at most `reach` away. Nothing here is differentiated."""
    scale, kinds = accuracy.scale[: len(x)], held.features
    rate, guard, slope = _approach(held, t, x)
    delay = -guard / slope
    is_located = abs(delay) <= jnp.maximum(reach, _LONGEST_SHIFT) * period
    delay = jnp.where(is_located, delay, 0)
    t, x = t + delay, x + delay * rate
    arrival = _arrive(held, t, x, period, scale)
    held, landing = held.moved(pending=arrival.guard), arrival.landing
    mode, is_reset = held.mode, jnp.any(arrival.fired)
    after = _next_mode(held, t, x, arrival, period)

    def moving(mode: Mode, x: Array) -> tuple:
        """The rate and its own rate; and the slope and the bend of the guard that was reached."""
        own = hold(held, mode)

        def slopes(t: Array, x: Array) -> tuple[Array, Array]:
            return (rate := own(t, x)), held.towards(held.mode.marks, held.mode.pending, t, x, rate)

        return jax.jvp(slopes, (t, x), (jnp.ones_like(t), own(t, x)))

    both = jax.tree.map(lambda *pair: jnp.stack(pair), (mode, x), (after, landing))
    (rates, speeds), (changes, bends) = lax.map(lambda pair: moving(*pair), both)
    jumps = is_reset | _differ(rates[0], rates[1], scale / period)
    is_visible = (
        jumps | _differ(changes[0], changes[1], scale / period**2) | (after.surface != mode.surface)
    )
    clearances = abs(speeds) / (abs(bends) * period)
    reads_state = pick(np.tile(held.features.reads_state, 2).astype(x.dtype), mode.pending) > 0
    counts = jumps & reads_state & (after.surface == NONE) & ~mode.is_new
    # One that speeds up on its way, like a spike, is no graze however brief.
    counts &= speeds[0] * bends[0] <= 0
    repeats = jnp.where(t - mode.last_time < _CHATTER_TIME * period, mode.repeats + 1, 0)
    # A reset that leaves the state at rest on its surface, pressed against it, is due again at once.
    left = pick(held.along(mode.marks, t, landing, rate)[0], mode.pending)
    is_stuck = is_reset & (abs(left) <= abs(bends[1]) * (_CHATTER_TIME * period) ** 2)
    is_stuck &= (bends[1] > 0) & (clearances[1] < _CHATTER_TIME)
    is_stuck &= jnp.any(arrival.fired & (acting := held.acting(t, landing)))
    # Each switch may well have its turn at the same time.
    chatters = is_stuck | (repeats >= _CHATTER_COUNT + len(mode.marks) - 1)
    pending = NONE
    if len(mode.marks) > 1 and (kinds.reset_directions or kinds.may_slide):
        # At the end of a segment there is no further step in which to come upon it.
        among = (acting | arrival.waiting) & ~jnp.tile(_by_switch(arrival.fired), 2)
        within = jnp.maximum(margin(accuracy.tolerance), reach / 2), instant()
        pending = _next_event(
            hold(held, after), t, landing, rates[1], among, period * jnp.array(within)
        )
    after = after._replace(
        pending=pending,
        is_new=np.True_,
        last_time=t,
        repeats=repeats,
        clearance=jnp.fmin(mode.clearance, jnp.where(counts, clearances[0], np.inf)),
        trouble=jnp.where(chatters, np.int32(RESULTS.chattering), after.trouble),
    )
    is_timed = (slope < 0) & (
        jumps | (clearances[0] > GRAZE) | (mode.pending >= 2 * len(mode.marks))
    )
    return Crossing(mode, after, arrival.fired, is_visible, is_timed, is_located, x, landing, delay)


def jump(
    field: Dynamics, crossing: Crossing, t: ArrayLike, x: Array, *, exact: bool = False
) -> tuple[Array, Array]:
    """The state in the new mode at the same time `t`, and how long after `t` the event is.

    It goes on to the event, through any reset, and back along the new field. So its derivative is
    the saltation matrix. Only if `exact` are its higher derivatives right as well.
    """
    before, after = hold(field, crossing.before), hold(field, crossing.after)
    rate, guard, slope = _approach(before, t, x)
    slope = jnp.where(crossing.is_timed, slope, -1)

    def nearer(guard: Array) -> Array:
        guard = jnp.where(crossing.is_located, guard, guard - lax.stop_gradient(guard))
        return jnp.where(crossing.is_timed, guard / -slope, 0)

    if exact:
        flow = lambda held, t, x, h: Scheme(Butcher5(), None).step(held, t, h, x, x)[0]

        def improve(delay: Array, _: None) -> tuple[Array, Array]:
            reached = flow(before, t, x, delay)
            return delay + nearer(pick(before.guards(t + delay, reached), before.mode.pending)), (
                delay,
                reached,
            )

        delays, states = lax.scan(improve, jnp.zeros((), x.dtype), length=_NEWTON_ROUNDS + 1)[1]
        delay, reached = delays[-1], states[-1]
    else:
        flow, delay = lambda held, t, x, h: x + h * held(t, x), nearer(guard)
        reached = x + delay * rate
    reached = before.after_resets(crossing.fired, t + delay, reached)
    return flow(after, t + delay, reached, -delay), delay


def settle(
    field: Dynamics,
    mode: Mode,
    t: Array,
    x: Array,
    period: Array,
    tolerance: Array,
    apply: Callable,
    carry: _T,
) -> tuple[Mode, _T]:
    """Do the one thing that `mode.is_due`: read the mode, or `apply(held, carry)` a crossing.

    `apply` returns the new mode and carry.
    """
    held = hold(lax.stop_gradient(field), mode)
    read = lambda: (
        _read_mode(held, t, x, period, margin(tolerance))._replace(
            is_unread=np.False_, is_new=np.True_
        ),
        carry,
    )
    return lax.cond(mode.is_unread, read, lambda: apply(held, carry))


def leaving_rate(field: Dynamics, x: Array, period: Array, accuracy: Accuracy) -> Array:
    """The rate at which the motion leaves `x` at t = 0, which may lie on a surface."""
    still, t = lax.stop_gradient((x, period)), jnp.zeros((), x.dtype)
    held = hold(lax.stop_gradient(field), unread_mode(field, x.dtype))
    mode = _read_mode(held, t, *still, margin(accuracy.tolerance))
    if field.features.may_slide:
        crossed = cross(hold(held, mode), t, *still, accuracy).after
        mode = select(mode.pending != NONE, crossed, mode)
    return hold(field, mode)(t, x)
