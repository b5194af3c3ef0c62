"""A field with its switches held in one mode. The host reaches it through a few small kernels.

A guard is a number that stays positive for as long as the mode holds: first each switch's
distance from its lower bound, then from its upper one, then the two reasons to go on sliding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.features import switches_at
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.reading import Switch
from jaxorbit._linalg.generic import generic_direction

NONE = np.int32(-1)
# A guard, and its change over a period, are uncertain by so many rounding errors.
_GUARD_NOISE, _RATE_NOISE = 64, 1e3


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

    def rate(self, marks: Array | None, t: ArrayLike, x: Array) -> Array:
        """With other `marks`, and no sliding. Where they are NaN or None, switches fall freely."""
        marks = xp.full_like(self.mode.marks, np.nan) if marks is None else marks
        if xp.on_host:
            return self.moved(marks=marks, other_marks=marks, surface=NONE)(t, x)
        return self.held_rate(marks, t, x)

    def switches(self, marks: Array, t: ArrayLike, x: Array) -> Switch:
        if xp.on_host:
            return _switches_along(self, marks, t, x, t, x)[0]
        return switches_at(self, marks, t, x)

    def along(self, marks: Array, t: ArrayLike, x: Array, rate: Array) -> tuple[Array, Array]:
        """The guards of the switches, and how fast they change at this `rate` of the state."""
        return _guards(*_switches_along(self, marks, t, x, x.dtype.type(1), rate))

    def towards(self, marks: Array, guard: Array, t: ArrayLike, x: Array, rate: Array) -> Array:
        return -pick(self.along(marks, t, x, rate)[1], guard)

    def flow(self, t: ArrayLike, x: Array) -> tuple[Array, Array]:
        """The rate; and how fast the two sides of a sliding surface push onto it."""
        if xp.on_host:
            return flow_along(self, t, x, t, x)[0]
        mode, no_pushes = self.mode, jnp.full(2, np.inf, x.dtype)
        if not self.features.may_slide:
            return self.held_rate(mode.marks, t, x), no_pushes
        # The two sides share all that comes before the switches, and one copy of the rest.
        sides = jnp.stack([mode.marks, mode.other_marks])
        rates = jax.vmap(lambda marks: self.held_rate(marks, t, x))(sides)

        def sliding() -> tuple[Array, Array]:
            # Filippov's field: the mixture of the two sides that stays on the surface.
            push = functools.partial(self.towards, mode.marks, mode.surface, t, x)
            own, other = jax.vmap(push)(rates)
            share = own / jnp.where(own == other, 1, own - other)
            return rates[0] + share * (rates[1] - rates[0]), jnp.stack([own, -other])

        return lax.cond(mode.surface != NONE, sliding, lambda: (rates[0], no_pushes))

    def guards_along(self, t: ArrayLike, x: Array, *change: Array) -> tuple[Array, Array]:
        """All the guards, and how they change with the time and the state. One that cannot be
        reached in this mode is infinite."""
        mode = self.mode
        guards, slopes = _guards(*_switches_along(self, mode.marks, t, x, *change))
        if not self.features.may_slide:
            return guards, slopes
        is_surface = xp.tile(mode.marks != mode.other_marks, 2)
        (_, pushes), (_, push_slopes) = flow_along(self, t, x, *change)
        return (
            xp.append(xp.where(is_surface, np.inf, guards), pushes),
            xp.append(xp.where(is_surface, 0, slopes), stop_gradient(push_slopes)),
        )

    def guard_noise(self, t: ArrayLike, x: Array, period: Array) -> tuple[Array, Array]:
        """Below these, a guard and its rate of change cannot be told from zero."""
        t, nudge = xp.asarray(t, x.dtype), generic_direction(len(x)).astype(x.dtype) * abs(x)
        switches, moved = _switches_along(self, self.mode.marks, t, x, 0.3 * t, nudge)
        noise = xp.tile(epsilon() * (switches.size + abs(moved.value)), 2)
        noise = xp.where(xp.isfinite(noise), noise, 0)
        noise = xp.append(noise, xp.zeros(2, x.dtype)) if self.features.may_slide else noise
        return _GUARD_NOISE * noise, _RATE_NOISE * noise / period

    def acting(self, t: ArrayLike, x: Array) -> Array:
        """For each guard of the switches, whether reaching it sets off a reset."""
        directions = np.array(self.features.reset_directions)
        provided = _provided(self, t, x) if self.has_resets else np.zeros(0, bool)
        others = np.zeros(len(self.mode.marks) - len(directions), bool)
        falling, rising = provided & (directions <= 0), provided & (directions >= 0)
        return xp.concatenate([others, falling, others, rising])

    def after_resets(self, fired: Array, t: ArrayLike, x: Array) -> Array:
        """The state after the resets whose guards have `fired`, in the order listed."""
        return _after_resets(self, fired, t, x) if self.has_resets else x

    def landed(self, marks: Array, is_reset: Array, t: Array, x: Array) -> Array:
        """The state that `x` becomes when the switches take these `marks`. Not differentiable."""
        return x

    def entered(
        self, after: Mode, is_reset: Array, t: Array, x: Array, scale: Array
    ) -> tuple[Mode, Array]:
        """The same for a whole mode, which is given back with any trouble that this shows."""
        return after, x

    def entering(
        self, after: Mode, is_reset: Array, t: Array, x: Array, landing: Array, order: int
    ) -> Array:
        """The `landing` that `entered` gave, with its derivatives up to that `order`."""
        return x

    def moved(self, **changes: Array) -> "Held":
        return dataclasses.replace(self, mode=self.mode._replace(**changes))


@by_kind()
def hold(field: Dynamics, mode: Mode) -> Held:
    return Held(field.leaves, field.captured, field.program, mode)


def pick(values: Array, index: Array) -> Array:
    """`values[index]`, or zero for `NONE`, with no NaN from the other entries."""
    return xp.sum(xp.where(np.arange(len(values)) == index, values, 0))


def by_switch(flags: Array) -> Array:
    """Whether either of each switch's two guards has the flag."""
    return xp.any(flags.reshape(2, -1), 0)


def _guards(switches: Switch, slopes: Switch) -> tuple[Array, Array]:
    value, _, lower, upper, _ = switches
    guards = xp.concatenate([value - lower, upper - value])
    return guards, xp.concatenate([slopes.value, -slopes.value])


def _pushed(function: Callable, t: ArrayLike, x: Array, dt: ArrayLike, dx: Array) -> tuple:
    return jax.jvp(function, (jnp.asarray(t, x.dtype), x), (jnp.asarray(dt, x.dtype), dx))


@Kernel
def flow_along(held: Held, *place_and_change: Array) -> tuple:
    """`held.flow` at a time and a state, and how it changes with a change of each."""
    return _pushed(held.flow, *place_and_change)


@Kernel
def _switches_along(held: Held, marks: Array, *place_and_change: Array) -> tuple[Switch, Switch]:
    return _pushed(functools.partial(switches_at, held, marks), *place_and_change)


@Kernel
def speed_and_bend(held: Held, t: Array, x: Array, rate: Array, change: Array) -> tuple:
    """How fast a motion with this `rate` nears the pending guard; and the rate of that, if the
    rate's own is `change`."""
    speed = functools.partial(held.towards, held.mode.marks, held.mode.pending)
    return jax.jvp(speed, (t, x, rate), (jnp.ones_like(t), rate, change))


@Kernel
def _provided(held: Held, t: ArrayLike, x: Array) -> Array:
    return jnp.array([flag for _, _, flag in held.resets(t, x)], bool)


@Kernel
def _after_resets(held: Held, fired: Array, t: ArrayLike, x: Array) -> Array:
    count = len(held.features.reset_directions)
    for number, has_fired in enumerate(by_switch(fired)[len(held.mode.marks) - count :]):
        x = jnp.where(has_fired, held.reset(number, t, x), x)
    return x
