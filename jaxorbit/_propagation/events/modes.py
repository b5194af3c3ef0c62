"""Motion through switches and resets: which side of each it is on, and how it gets to the next."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import either, select, stop_gradient
from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.reading import Switch
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation.events.held import (
    NONE,
    Held,
    Mode,
    by_switch,
    flow_along,
    hold,
    pick,
    speed_and_bend,
    unread_mode,
)
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.scheme import Butcher5, Scheme

# Times below are shares of the period. A contact is a graze if the guard would have turned back
# within this time, which is to within about 1e-9 of its range.
GRAZE = 1e-5
# So many events in a row, each this soon after the last, are taken to go on for ever.
_CHATTER_COUNT, _CHATTER_TIME = 12, 1e-7
# A state that is further from its surface was never located there, and is switched as it is.
_LONGEST_SHIFT = 1e-3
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


def _first_listed(flags: Array) -> Array:
    """Of the guards with the flag, the one whose switch comes first; or `NONE`."""
    ranks = np.tile(np.arange(len(flags) // 2), 2)
    first = xp.argmin(xp.where(flags, ranks, len(flags))).astype(np.int32)
    return xp.where(xp.any(flags), first, NONE)


def _marks_at(held: Held, given: Array, t: ArrayLike, x: Array) -> Array:
    return _middles(held.switches(given, t, x))


def _middles(switches: Switch) -> Array:
    """Marks in the middle of their bounds, so that those of one side are equal."""
    _, marks, lower, upper, _ = switches
    middle = xp.where(xp.isinf(lower), -1, xp.where(xp.isinf(upper), 1, (lower + upper) / 2))
    # A switch in a branch that is not taken has no bounds.
    return xp.where(xp.isinf(lower) & xp.isinf(upper), 0 * marks, middle)


def _beyond(held: Held, marks: Array, crossed: Array, t: ArrayLike, x: Array) -> Array:
    """Marks just past each guard that is `crossed`, and NaN for the other switches."""
    _, _, lower, upper, _ = held.switches(marks, t, x)
    below, above = crossed[: len(marks)], crossed[len(marks) : 2 * len(marks)]
    return xp.where(below, lower - 0.25, xp.where(above, upper + 0.25, np.nan))


def _filled(first: Array, second: Array) -> Array:
    return xp.where(xp.isnan(first), second, first)


def _read_mode(held: Held, t: Array, x: Array, period: Array, lookahead: Array) -> Mode:
    """The mode in which the motion leaves `x`."""
    free, step = xp.full_like(held.mode.marks, np.nan), lookahead * period
    marks = _marks_at(held, free, t + step, x + step * held.rate(free, t, x))
    held = held.moved(marks=marks, other_marks=marks, surface=NONE)
    kinds = held.features
    if not kinds.may_slide:
        return held.mode._replace(pending=NONE)
    # The side that was read may lead straight back, as on a sliding surface.
    guards, slopes = held.along(marks, t, x, held.rate(marks, t, x))
    noise, slope_noise = (v[: len(guards)] for v in held.guard_noise(t, x, period))
    is_near = np.tile(kinds.is_jump & kinds.reads_state, 2) & (
        abs(guards) <= 2 * step * abs(slopes) + noise
    )
    guard = xp.where(xp.any(is_near), xp.argmax(is_near).astype(np.int32), NONE)
    returns = pick(slopes, guard) < -pick(slope_noise, guard)
    # Or the state may rest on the edge of a band in which it sticks, and then belongs inside.
    across = _marks_at(held, _beyond(held, marks, np.arange(len(guards)) == guard, t, x), t, x)
    inside = held.rate(across, t, x)
    drift = held.towards(marks, guard, t, x, inside)
    sticks = (
        (guard != NONE) & xp.any(inside != 0) & ~returns & (abs(drift) <= pick(slope_noise, guard))
    )
    marks = xp.where(sticks & (pick(slopes, guard) > pick(slope_noise, guard)), across, marks)
    return held.mode._replace(
        marks=marks, other_marks=marks, pending=xp.where(returns, guard, NONE)
    )


def _leaving(held: Held, marks: Array, t: Array, x: Array, period: Array) -> Array:
    """`marks`, moved past any bound that the state rests on and is just beginning to leave."""
    step = 4 * instant() * period
    t, x = t + step, x + step * held.rate(marks, t, x)
    guards, slopes = held.along(marks, t, x, held.rate(marks, t, x))
    noise, slope_noise = (
        v[: len(guards)] for v in held.moved(marks=marks).guard_noise(t, x, period)
    )
    leaves = (abs(guards) <= noise) & (slopes < -slope_noise) & np.tile(held.features.is_jump, 2)
    given = _filled(_beyond(held, marks, leaves, t, x), xp.where(xp.any(leaves), np.nan, marks))
    rests = by_switch(abs(guards) <= noise)
    return _marks_at(held, _filled(given, xp.where(rests, marks, np.nan)), t, x)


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
    fired = waiting = xp.zeros(2 * count, bool)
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
    guard = xp.where(is_at_reset & xp.any(acting), _first_listed(acting), guard)
    fired, others = acting & (index == guard), acting & (index != guard)
    landing = held.after_resets(fired, t, x)
    if resets > 1:
        # One that the first would keep from firing must share its time.
        remain = reached(landing, held.rate(None, t, landing))[0] & held.acting(t, landing)
        are_one = xp.any(fired) & xp.any(others & ~remain)
        landing = xp.where(are_one, held.after_resets(acting, t, x), landing)
        fired, others = xp.where(are_one, acting, fired), others & ~are_one
    return _Arrival(guard, fired, others | (waiting & ~xp.any(fired)), landing)


def _next_mode(held: Held, t: Array, x: Array, arrival: _Arrival, period: Array) -> Mode:
    """The mode beyond the pending guard, which is reached at `x`."""
    mode, kinds, count = held.mode, held.features, len(held.mode.marks)
    guard, step, rate = mode.pending, 4 * instant() * period, held(t, x)
    is_reset = xp.any(arrival.fired)
    guards, slopes = held.along(mode.marks, t, x, rate)
    noise, slope_noise = (v[: 2 * count] for v in held.guard_noise(t, x, period))
    crossed = _beyond(held, mode.marks, np.arange(2 * count) == guard, t, x)
    landing = held.landed(xp.where(is_reset, np.nan, crossed), is_reset, t + step, arrival.landing)
    rests = (abs(guards) <= noise) & (abs(slopes) <= slope_noise)
    given = _filled(crossed, xp.where(by_switch(rests), mode.marks, np.nan))
    if kinds.reset_directions:
        given = xp.where(is_reset, np.nan, given)
        rate = xp.where(is_reset, held.rate(None, t, landing), rate)
    given = xp.where(by_switch(arrival.waiting), mode.marks, given)
    ahead = t + step, landing + step * rate
    if count > 1:
        # Another switch may have moved this one back: at the wrap of a remainder, or past a band
        # that is over already, as in `v / maximum(abs(v), 1e-12)`.
        is_own, before = ~xp.isnan(crossed) & ~is_reset, held.switches(mode.marks, t, x)
        free = held.switches(xp.where(is_own, np.nan, given), *ahead)
        inside = xp.concatenate([free.value - before.lower, before.upper - free.value])
        is_back = pick(inside - noise, guard) > 0
        is_back &= xp.any((_middles(free) != mode.marks) & ~is_own)
        given = xp.where(is_own & is_back, np.nan, given)
    if not kinds.may_slide:
        marks = _marks_at(held, given, *ahead)
        return mode._replace(marks=marks, other_marks=marks)

    slides, ends = (mode.surface != NONE) & ~is_reset, guard >= 2 * count
    differs = slides & (mode.marks != mode.other_marks)
    sides = [
        _marks_at(held, xp.where(differs, side, given), *ahead)
        for side in (mode.marks, mode.other_marks)
    ]
    own, other = xp.where(slides, sides[0], mode.marks), sides[1]
    surface = xp.where(slides, mode.surface, guard)
    pushes = [
        held.towards(own, surface, t, landing, held.rate(side, t, landing)) for side in (own, other)
    ]
    can_slide = np.tile(kinds.is_jump & kinds.reads_state, 2).astype(x.dtype)
    pushed_back = (
        (pushes[1] < -pick(slope_noise, surface)) & (pick(can_slide, surface) > 0) & ~is_reset
    )
    keeps_sliding = pushed_back & ~ends & (~slides | (pushes[0] > 0))
    returns = xp.where(ends, guard == 2 * count, pushed_back)
    alone = xp.where(
        ends,
        xp.where(returns, own, other),
        _leaving(held, xp.where(returns, own, other), t, landing, period),
    )
    after = mode._replace(
        marks=xp.where(keeps_sliding, own, alone),
        other_marks=xp.where(keeps_sliding, other, alone),
        surface=xp.where(keeps_sliding, surface, NONE),
    )
    second = held.towards(mode.marks, guard, t, landing, hold(held, after)(t, landing))
    is_double = (
        slides & keeps_sliding & (pick(can_slide, guard) > 0) & (second < -pick(slope_noise, guard))
    )
    return after._replace(
        trouble=xp.where(is_double, np.int32(RESULTS.sliding_on_two_surfaces), mode.trouble)
    )


def _approach(held: Held, t: ArrayLike, x: Array) -> tuple[Array, Array, Array]:
    """The rate, the pending guard, and how fast that changes."""
    t, rate = xp.asarray(t, x.dtype), held(t, x)
    guards = held.guards_along(t, x, xp.ones((), x.dtype), rate)
    return rate, pick(guards[0], held.mode.pending), pick(guards[1], held.mode.pending)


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
        return xp.any(self.fired)


def _differ(a: Array, b: Array, floor: Array) -> Array:
    return xp.any(abs(a - b) > _VISIBLE * (abs(a) + abs(b) + floor))


def _next_event(held: Held, t: Array, x: Array, rate: Array, among: Array, within: tuple) -> Array:
    """The first of the guards `among` that is reached `within` this time; or `NONE`."""
    guards, slopes = held.along(held.mode.marks, t, x, rate)
    delays = xp.where(among & (slopes < 0), guards / -slopes, np.inf)
    is_soon = abs(delays) < within[0]
    soonest = xp.min(xp.where(is_soon, delays, np.inf))
    return _first_listed(is_soon & (delays <= soonest + within[1]))


def cross(
    held: Held, t: Array, x: Array, period: Array, accuracy: Accuracy, reach: Array | float = 0.0
) -> Crossing:
    """What happens at the pending guard, at most `reach` away. Nothing here is differentiated."""
    scale, kinds = accuracy.scale[: len(x)], held.features
    rate, guard, slope = _approach(held, t, x)
    delay = -guard / slope
    is_located = abs(delay) <= xp.maximum(reach, _LONGEST_SHIFT) * period
    delay = xp.where(is_located, delay, 0)
    t, x = t + delay, x + delay * rate
    arrival = _arrive(held, t, x, period, scale)
    held = held.moved(pending=arrival.guard)
    mode, is_reset = held.mode, xp.any(arrival.fired)
    after = _next_mode(held, t, x, arrival, period)
    after, landing = held.entered(after, is_reset, t, arrival.landing, scale)

    def moving(mode: Mode, x: Array) -> tuple:
        """The rate and its own rate; and the slope and the bend of the guard that was reached."""
        own = hold(held, mode)
        rate = own(t, x)
        change = flow_along(own, t, x, xp.ones((), x.dtype), rate)[1][0]
        return rate, change, *speed_and_bend(held, t, x, rate, change)

    sides = (mode, x), (after, landing)
    if xp.on_host:
        rates, changes, speeds, bends = map(np.stack, zip(*(moving(*side) for side in sides)))
    else:
        both = jax.tree.map(lambda *pair: jnp.stack(pair), *sides)
        rates, changes, speeds, bends = lax.map(lambda side: moving(*side), both)
    jumps = is_reset | _differ(rates[0], rates[1], scale / period)
    jumps |= landing is not x and _differ(x, landing, scale)
    is_visible = (
        jumps | _differ(changes[0], changes[1], scale / period**2) | (after.surface != mode.surface)
    )
    clearances = abs(speeds) / (abs(bends) * period)
    reads_state = pick(np.tile(held.features.reads_state, 2).astype(x.dtype), mode.pending) > 0
    counts = jumps & reads_state & (after.surface == NONE) & ~mode.is_new
    # One that speeds up on its way, like a spike, is no graze however brief.
    counts &= speeds[0] * bends[0] <= 0
    repeats = xp.where(t - mode.last_time < _CHATTER_TIME * period, mode.repeats + 1, 0)
    # A reset that leaves the state at rest on its surface, pressed against it, is due again at once.
    left = pick(held.along(mode.marks, t, landing, rate)[0], mode.pending)
    is_stuck = is_reset & (abs(left) <= abs(bends[1]) * (_CHATTER_TIME * period) ** 2)
    is_stuck &= (bends[1] > 0) & (clearances[1] < _CHATTER_TIME)
    is_stuck &= xp.any(arrival.fired & (acting := held.acting(t, landing)))
    # Each switch may well have its turn at the same time.
    chatters = is_stuck | (repeats >= _CHATTER_COUNT + len(mode.marks) - 1)
    pending = NONE
    if len(mode.marks) > 1 and (kinds.reset_directions or kinds.may_slide):
        # At the end of a segment there is no further step in which to come upon it.
        among = (acting | arrival.waiting) & ~xp.tile(by_switch(arrival.fired), 2)
        within = xp.maximum(margin(accuracy.tolerance), reach / 2) * period, instant() * period
        pending = _next_event(hold(held, after), t, landing, rates[1], among, within)
    after = after._replace(
        pending=pending,
        is_new=np.True_,
        last_time=t,
        repeats=repeats,
        clearance=xp.fmin(mode.clearance, xp.where(counts, clearances[0], np.inf)),
        trouble=xp.where(chatters, np.int32(RESULTS.chattering), after.trouble),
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
            guards = before.guards_along(t + delay, reached, 0.0, 0 * x)[0]
            return delay + nearer(pick(guards, before.mode.pending)), (delay, reached)

        delays, states = lax.scan(improve, jnp.zeros((), x.dtype), length=_NEWTON_ROUNDS + 1)[1]
        delay, reached = delays[-1], states[-1]
    else:
        flow, delay = lambda held, t, x, h: x + h * held(t, x), nearer(guard)
        reached = x + delay * rate
    reached = before.after_resets(crossing.fired, t + delay, reached)
    place, order = (t + delay, reached, crossing.landing), _NEWTON_ROUNDS if exact else 1
    reached = before.entering(crossing.after, crossing.is_reset, *place, order)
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
    held = hold(stop_gradient(field), mode)
    read = lambda: (
        _read_mode(held, t, x, period, margin(tolerance))._replace(
            is_unread=np.False_, is_new=np.True_
        ),
        carry,
    )
    return either(mode.is_unread, read, lambda: apply(held, carry))


def leaving_rate(field: Dynamics, x: Array, period: Array, accuracy: Accuracy) -> Array:
    """The rate at which the motion leaves `x` at t = 0, which may lie on a surface."""
    (y, span), t = stop_gradient((x, period)), xp.zeros((), x.dtype)
    held = hold(stop_gradient(field), unread_mode(field, x.dtype))
    mode = _read_mode(held, t, y, span, margin(accuracy.tolerance))
    if field.features.may_slide and (not xp.on_host or mode.pending != NONE):
        crossed = cross(hold(held, mode), t, y, span, accuracy).after
        mode = select(mode.pending != NONE, crossed, mode)
    return hold(field, mode)(t, x)
