"""The state that satisfies the algebraic equations, and has the charges of a given one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select, stop_gradient, while_loop
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.factors import factors_of
from jaxorbit._linalg.generic import generic_direction

# From a diode that is far too open, each of Newton's steps closes it by one e-fold.
_MOST_TRIALS = 800
# Where so short a step does not help, a kink or a jump is in the way, and a whole step crosses it.
_SHORTEST = 2.0**-16
# A component at zero is measured against this share of the largest.
_NEAR_ZERO = 1e-3


class Transition(NamedTuple):
    """From the state `x` at the time `t`. For a field with switches, the marks on both sides."""

    t: Array
    x: Array
    before: Array | None = None
    after: Array | None = None


def _residual(field: ImplicitDynamics, transition: Transition) -> Callable[[Array], Array]:
    t, x, *marks = transition
    before, after = (field.sides if one is None else field.held_sides(one) for one in marks)
    borders = field.borders(after, t, x)

    def residual(y: Array) -> Array:
        drive, weigh, mix = field.split(after, borders, t, y)
        if not field.has_charge:
            return jnp.where(field.splitting.is_algebraic, drive, weigh(y - x))
        gained = after(t, y)[1]["charge"] - before(t, x)[1]["charge"]
        return jnp.where(field.splitting.is_algebraic, drive, mix(gained))

    return residual


class _Trial(NamedTuple):
    y: Array
    residual: Array
    change: Array
    # Of the residual: how much a step of that size could move each row.
    units: Array


@Kernel
def _trial(field: ImplicitDynamics, transition: Transition, y: Array) -> _Trial:
    value, times = jax.linearize(_residual(field, transition), y)
    change = -factors_of(times, field.splitting, y).solve(value)
    sizes = (abs(change) + epsilon() ** 0.5 * abs(y)) * generic_direction(len(y)).astype(y.dtype)
    return _Trial(y, value, change, abs(value) + abs(times(sizes)) + np.finfo(y.dtype).tiny)


def _has_converged(now: _Trial) -> Array:
    sizes = abs(now.y) + _NEAR_ZERO * xp.max(abs(now.y))
    return xp.all(abs(now.change) <= epsilon() ** 0.55 * sizes)


def consistent_state(field: ImplicitDynamics, transition: Transition) -> Array:
    """By Newton's method with a line search; NaN if that fails. It has no derivative."""
    field, transition = stop_gradient((field, transition))
    field = field.compact() if xp.on_host else field

    def advance(carry: tuple) -> tuple:
        now, share, count = carry
        is_forced = share < _SHORTEST
        new = _trial(field, transition, now.y + xp.where(is_forced, 1, share) * now.change)
        level = lambda one: xp.max(abs(one.residual) / now.units)
        is_finite = xp.all(xp.isfinite(new.change + new.units))
        is_taken = is_finite & (is_forced | (level(new) < level(now)))
        share = xp.where(is_taken, xp.where(is_forced, 1, xp.minimum(4 * share, 1)), share / 2)
        count = xp.where(is_forced & ~is_finite, _MOST_TRIALS, count + 1).astype(np.int32)
        return select(is_taken, new, now), share, count

    def unfinished(carry: tuple) -> Array:
        now, _, count = carry
        return (count < _MOST_TRIALS) & ((count == 0) | ~_has_converged(now))

    zeros = xp.zeros_like(transition.x)
    first = _Trial(transition.x, zeros, zeros, zeros + 1), real(0), integer(0)
    last, _, count = while_loop(unfinished, advance, first)
    return xp.where(count < _MOST_TRIALS, last.y + last.change, np.nan)


def with_derivatives(
    field: ImplicitDynamics, transition: Transition, y: Array, order: int
) -> Array:
    """`y`, which is the consistent state to rounding, with its derivatives up to that `order`."""
    y = lax.stop_gradient(y)
    times = jax.linearize(_residual(*lax.stop_gradient((field, transition))), y)[1]
    solve = factors_of(times, field.splitting, y)
    residual = _residual(field, transition)
    solves = (lambda _, rows: solve.solve(rows)), (lambda _, rows: solve.transposed(rows))
    inverse = functools.partial(lax.custom_linear_solve, times)
    improve = lambda y, _: (y - inverse(residual(y), *solves), None)
    return lax.scan(improve, y, length=order)[0]
