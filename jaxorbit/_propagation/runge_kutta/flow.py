"""Integration that JAX can differentiate in either mode, to any order."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import any_lane, select
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tangents import lanes_first, perturbed_jvp
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.events.held import NONE, Held, Mode
from jaxorbit._propagation.events.modes import (
    cross,
    instant,
    jump,
    margin,
    settle,
)
from jaxorbit._propagation.runge_kutta.monitor import Monitor, check_step
from jaxorbit._propagation.runge_kutta.scheme import Scheme, stepped

# Reverse mode needs loops of fixed length. Nesting them bounds the memory by the sum of these
# numbers, and the steps by their product.
_LEVELS = (64, 64, 64)
_FIRST_STEPS = 192
# A field with more parameters than this is worth the longer compilation.
_COSTLY_FIELD = 256


def loop(
    unfinished: Callable, advance: Callable, carry: PyTree, *, bounded: bool, costly: bool = False
) -> PyTree:
    """A while loop. If `bounded` it can be reversed, and may stop while still `unfinished`.

    Reversing recomputes each step once per level. `costly` spares the first steps that, at the
    price of compiling `advance` twice.
    """
    if not bounded:
        return lax.while_loop(unfinished, advance, carry)

    def repeat(body: Callable, times: int, policy: "Callable | None" = None) -> Callable:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
        def attempt(carry: PyTree, _: None) -> tuple[PyTree, None]:
            return lax.cond(any_lane(unfinished(carry)), body, lambda c: c, carry), None

        return lambda carry: lax.scan(attempt, carry, length=times)[0]

    guarded = lambda carry: select(unfinished(carry), advance(carry), carry)
    nested = functools.reduce(repeat, _LEVELS, guarded)
    if not costly:
        return nested(carry)
    keep_mesh = jax.checkpoint_policies.save_only_these_names("mesh")
    return repeat(nested, 1)(repeat(guarded, _FIRST_STEPS, keep_mesh)(carry))


def with_value(value: PyTree, moving: PyTree) -> PyTree:
    """`value`, with the derivative of `moving`, which is the same but for rounding.

    Reverse mode takes the steps again, in code that XLA rounds differently. A last digit can change
    the mesh, and the steps taken again would then cover another span of time. So the value comes
    from a loop that is not differentiated, and is compiled alike each time.
    """
    return jax.tree.map(
        lambda v, m: lax.stop_gradient(v) + (m - lax.stop_gradient(m)), value, moving
    )


def with_reversible_loops(function: Callable) -> Callable:
    """From `function(static, dynamic, bounded)`, one that is bounded only when differentiated."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def wrapped(static: Hashable, dynamic: PyTree) -> PyTree:
        return lanes_first(function(static, dynamic, False))

    @usual_promotion
    def rule(static: Hashable, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        return perturbed_jvp(lambda d: lanes_first(function(static, d, True)), *primals, *tangents)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return lambda *args: function(*args, False) if xp.on_host else wrapped(*args)


class EventLog(NamedTuple):
    """The times of the events so far; once it is full, each new one takes the last place."""

    times: Array
    filled: Array

    def noted(self, time: Array, counts: Array, moment: Array) -> "EventLog":
        """Events within a `moment` of each other take one place."""
        places = np.arange(len(self.times))
        is_same = jnp.any((places == self.filled - 1) & (abs(self.times - time) < moment))
        filled = self.filled + (counts & ~is_same)
        is_next = (places == jnp.minimum(filled, len(self.times)) - 1) & counts
        return EventLog(jnp.where(is_next, time, self.times), filled)


class _Progress(NamedTuple):
    time: Array
    step: Array
    x: Array
    probe: Array
    steps: Array
    monitor: Monitor | None
    log: EventLog | None


def flow(
    scheme: Scheme,
    field: Dynamics,
    x: Array,
    start: Array,
    duration: Array,
    period: Array,
    accuracy: _mesh.Accuracy,
    *,
    bounded: bool,
    log: EventLog | None = None,
    most_steps: Array | None = None,
) -> Array | tuple[Array, EventLog]:
    """The state `duration` after `start`, or NaN; with a `log`, that with the events added."""

    def step_by(field: Dynamics, monitor: "Monitor | None", *step: Array) -> tuple[Array, Array]:
        return stepped(
            field if monitor is None else monitor.held(field), scheme, *step, accuracy.scale
        )

    still_field, still_start, still_duration, still_period, accuracy = lax.stop_gradient(
        (field, start, duration, abs(period), accuracy)
    )
    share, is_fitted = abs(still_duration / still_period), scheme.steps is None

    def uniform_target(time: Array, step: Array) -> Array:
        return jnp.where(time + 1.5 * step > 1, 1, time + step)

    def fit_step(now: _Progress) -> tuple:
        time, x = now.time, lax.stop_gradient(now.x)

        def attempt(carry: tuple) -> tuple:
            step, monitor = carry[1], carry[5]
            target = (
                _mesh.step_towards(time, step, 1.0) if is_fitted else uniform_target(time, step)
            )
            is_cut_short = monitor is not None and time + monitor.reach < target
            target = target if monitor is None else jnp.minimum(target, time + monitor.reach)
            h = target - time
            advance = lambda x: step_by(
                still_field, monitor, still_start, still_duration, time, h, x
            )
            (after, error), pushed = jax.jvp(advance, (x,), (now.probe,))
            unit_probe = pushed[0] / (jnp.max(abs(pushed[0]) / accuracy.scale) + 1e-30)
            accepted = jnp.array(True)
            if is_fitted:
                errors = scheme.allowed(accuracy), h * share, x, after, error
                ratio = _mesh.error_ratio(*errors, pushed)
                if monitor is not None:
                    # The solve has refused any jump, so here it is enough to resolve the edges.
                    wary = monitor.against_jumps(ratio, *errors)[1]
                    ratio = jnp.where(_mesh.is_instant(h * share), ratio, wary)
                accepted, proposed = ratio <= 1, _mesh.next_step(h, ratio, scheme.order)
                step = jnp.where(accepted & is_cut_short, step, proposed)
            if monitor is not None:
                span = still_start + still_duration * time, still_duration * h
                reach = (target == 1) * margin(accuracy.tolerance)
                check = check_step(monitor.held(still_field), *span, x, after, still_period, reach)
                monitor, accepted = monitor.after(check, h, accepted)
                step = jnp.minimum(step, accuracy.longest_step / share) if is_fitted else step
                moved, stayed = (target, after, unit_probe), (time, x, now.probe)
                target, after, unit_probe = select(check.is_stopped, stayed, moved)
                accepted |= check.is_stopped
            return accepted, step, target, after, unit_probe, monitor

        retry = lambda carry: ~carry[0] & ~_mesh.has_collapsed(time, carry[1]) & (time < 1)
        return lax.while_loop(
            retry, attempt, (jnp.array(False), now.step, time, x, now.probe, now.monitor)
        )

    def take_step(now: _Progress) -> _Progress:
        time, step, x, probe, steps, monitor, log = now
        if is_fitted or monitor is not None:
            accepted, step, target, after, probe, monitor = fit_step(now)
            accepted = checkpoint_name(accepted | (time >= 1), "mesh")
            target = checkpoint_name(target, "mesh")
        else:
            accepted, target = True, uniform_target(time, step)
        if bounded or not is_fitted:
            moved = step_by(field, now.monitor, start, duration, time, target - time, x)[0]
            after = with_value(after, moved) if is_fitted else moved
        return _Progress(
            jnp.where(accepted, target, jnp.inf), step, after, probe, steps + 1, monitor, log
        )

    def take_event(now: _Progress) -> _Progress:
        assert now.monitor is not None and now.monitor.mode is not None
        t = start + duration * now.time
        still = lax.stop_gradient((t, now.x, still_period))

        def apply(held: Held, carry: tuple) -> tuple[Mode, tuple]:
            crossing = cross(held, *still, accuracy)
            x, delay = jump(field, crossing, t, now.x, exact=bounded)
            # To come onto a sliding surface at the very start is only to be on it.
            slack = margin(accuracy.tolerance) * still_period * (crossing.after.surface != NONE)
            counts = crossing.is_visible & (t - start > slack)
            log = now.log and now.log.noted(t + delay, counts, 8 * instant() * still_period)
            return crossing.after, (x, log)

        mode, (x, log) = settle(
            field, now.monitor.mode, *still, accuracy.tolerance, apply, (now.x, now.log)
        )
        return now._replace(
            x=x, steps=now.steps + 1, monitor=now.monitor._replace(mode=mode), log=log
        )

    def advance(now: _Progress) -> _Progress:
        if not field.features.has_events:
            return take_step(now)
        assert now.monitor is not None
        return lax.cond(now.monitor.is_due, take_event, take_step, now)

    def is_sound(now: _Progress) -> Array:
        return now.monitor is None or now.monitor.trouble == RESULTS.successful

    def unfinished(now: _Progress) -> Array:
        is_within = (now.time < 1) | (now.monitor is not None and now.monitor.is_due)
        is_within &= most_steps is None or now.steps < most_steps
        return is_within & is_sound(now) & (now.steps < 8 * _mesh.max_steps(len(x)))

    if is_fitted:
        step = jnp.minimum(jnp.minimum(_mesh.FIRST_STEP, accuracy.longest_step) / share, 1)
    else:
        step = 1 / jnp.maximum(jnp.ceil(share * scheme.steps - 1e-6), 1)
    probe = generic_direction(len(x)).astype(x.dtype) * accuracy.scale
    first = _Progress(
        jnp.zeros((), x.dtype), step, x, probe, jnp.int32(0), Monitor.first(field, x.dtype), log
    )
    costly = sum(leaf.size for leaf in jax.tree.leaves(field)) > _COSTLY_FIELD
    last = loop(unfinished, advance, first, bounded=bounded, costly=costly)
    # A product, so that the derivative of an unfinished flow is NaN as well.
    x = last.x * jnp.where((last.time == 1) & ~unfinished(last) & is_sound(last), 1, jnp.nan)
    return x if log is None else (x, last.log)
