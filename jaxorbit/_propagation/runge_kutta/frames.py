"""Carrying a frame of tangents round an orbit, and straightening it after every step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.blas import one_blas_thread
from jaxorbit._backend.control import at, row_at, select, stop_gradient
from jaxorbit._backend.effort import Loop, is_long
from jaxorbit._backend.host import Static, count_operations, padded, steps_between_pauses
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import LARGEST_WRITTEN_OUT, matmul
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap, absorb
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.events import on_host
from jaxorbit._propagation.events.held import Held, Mode, hold
from jaxorbit._propagation.events.modes import cross, jump, margin, settle
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.bundle import (
    BundleStepper,
    WithParameters,
    step_cost,
    with_tangents,
)
from jaxorbit._propagation.runge_kutta.flow import loop
from jaxorbit._propagation.runge_kutta.monitor import Monitor, check_step
from jaxorbit._propagation.runge_kutta.scheme import Scheme, stepped


def for_frames(accuracy: Accuracy, tolerance: Array) -> Accuracy:
    """`tolerance` is for the tangents, which inherit the path's error as well."""
    return accuracy._replace(tolerance=tolerance / 10, probe_tolerance=tolerance)


_FEWEST_NODES = 64


def flattest(*, differentiated: bool) -> float:
    """The least share of a direction that an event leaves. A derivative divides by it."""
    return epsilon() ** 0.5 if differentiated else by_precision(1e-14, 1e-6)


def without_noise(
    curve: Curve, lap: Lap, x: Array, error: Array | float, along: Array, carried: Array
) -> Array:
    """The rate `along`, with the `carried` direction wherever it cannot tell the two apart.

    A fast rate magnifies the relative `error` of `x`, and the steps would have to resolve that noise.
    """
    scale = stop_gradient(curve.accuracy.scale)
    slopes = abs(linearised(*stop_gradient((curve.field, x)))[1])
    noise = (lap.tolerance + error) * matmul(slopes, scale)
    floor = lap.tolerance * scale * stop_gradient(xp.max(abs(along) / scale))
    weights = 1 / (noise + floor) ** 2
    carried = carried * xp.sum(weights * along * carried) / xp.sum(weights * carried**2)
    return xp.where(abs(along - carried) <= noise, carried, along)


class _Progress(NamedTuple):
    """`x` is the state at `time`, within this `segment`."""

    segment: Array
    time: Array
    step: Array
    x: Array
    lap: Lap
    steps: Array
    monitor: Monitor | None


def _is_under_way(now: _Progress) -> Array:
    within_limit = now.steps < 8 * _mesh.max_steps(len(now.x))
    if now.monitor is not None:
        within_limit &= now.monitor.trouble == RESULTS.successful
    is_within = (now.time < 1) | (now.monitor is not None and now.monitor.is_due)
    return is_within & ~_mesh.has_collapsed(now.time, now.step) & within_limit


def _at_node(curve: Curve, now: _Progress) -> _Progress:
    """`now`, moved on to the next node if it has finished its segment."""
    arrives = (now.time == row_at(stop_gradient(curve.times), now.segment + 1)) & (now.time < 1)
    if now.monitor is not None:
        arrives &= ~xp.asarray(now.monitor.is_due)
    segment = now.segment + arrives
    return now._replace(segment=segment, x=xp.where(arrives, row_at(curve.nodes, segment), now.x))


def _take_event(curve: Curve, bounded: bool, now: _Progress) -> _Progress:
    assert now.monitor is not None and now.monitor.mode is not None
    t, accuracy, size = curve.period * now.time, stop_gradient(curve.accuracy), len(now.x)
    place: tuple[Array, Array, Array] = stop_gradient((t, now.x, curve.period))
    scale = accuracy.scale[:, None]

    def apply(held: Held, carry: tuple) -> tuple[Mode, tuple]:
        crossing, inputs, frame = (
            cross(held, *place, accuracy),
            place[2][None],
            now.lap.last * scale,
        )
        if xp.on_host:
            x, jacobian = on_host.linearised_jump(
                curve.field, (), crossing, now.time, now.x, inputs
            )
            x, frame = x[:size], jacobian[:size, :size] @ frame
        else:
            through = lambda x, _: jump(curve.field, crossing, t, x, exact=bounded)[0]
            bundle = jnp.concatenate([now.x[:, None], frame], 1)
            bundle = with_tangents(through, bundle, inputs, np.zeros((1, 1 + size)))
            x, frame = bundle[:, 0], bundle[:, 1:]
        frame = frame / scale + flattest(differentiated=bounded) * now.lap.last
        along = hold(curve.field, crossing.after)(xp.zeros((), x.dtype), x)
        return crossing.after, (x, absorb_along(curve, now.lap, along, frame))

    mode, (x, lap) = settle(
        curve.field, now.monitor.mode, *place, accuracy.tolerance, apply, (now.x, now.lap)
    )
    return now._replace(x=x, lap=lap, steps=now.steps + 1, monitor=now.monitor._replace(mode=mode))


def _carry_frame(
    curve: Curve,
    tolerance: Array,
    first: _Progress,
    pause: Array,
    bounded: bool = False,
    *,
    leaves_events: bool = False,
) -> _Progress:
    """Step on to the end of the period, or until the count of steps is `pause`."""
    scheme, size = cast(Scheme, curve.propagator), len(first.x)
    still = lax.stop_gradient(curve)
    accuracy = scheme.allowed(for_frames(still.accuracy, tolerance))
    scale = accuracy.scale[:, None]
    inputs, no_seeds = still.period[None], np.zeros((1, 1 + size))
    stepper = BundleStepper(WithParameters(), still.field, None, scheme, size, compact=True)
    node_margin, longest = margin(still.accuracy.tolerance), still.accuracy.longest_step
    # A library's factorisation keeps the loop from being one native function, but not these parts.
    calls_library = scheme.is_implicit or size > LARGEST_WRITTEN_OUT
    fuses = calls_library and not bounded and is_long(curve.field.program.scalar_length)
    apart: Callable[[Callable], Callable] = fused if fuses else lambda function: function

    def differentiable_step(
        curve: Curve, monitor: "Monitor | None", time: Array, h: Array, bundle: Array
    ) -> tuple:
        held = curve.field if monitor is None else monitor.held(curve.field)
        advance = lambda x, _: stepped(
            held, scheme, real(0), curve.period, time, h, x, accuracy.scale
        )
        return with_tangents(advance, bundle, inputs, no_seeds)

    def take_step(now: _Progress) -> _Progress:
        segment, time, step, x, lap, steps, monitor = now
        end = at(still.times, segment + 1)
        target = _mesh.step_towards(time, step, end)
        is_cut_short, held = target == end, stepper
        if monitor is not None:
            is_cut_short |= time + monitor.reach < target
            target, held = (
                jnp.minimum(target, time + monitor.reach),
                stepper.on(monitor.held(still.field)),
            )
        h, bundle = target - time, jnp.concatenate([x[:, None], lap.last * scale], 1)
        before = lax.stop_gradient(bundle)
        if bounded:
            after, error = differentiable_step(still, monitor, time, h, before)
        else:
            one_step = lambda time, h, y: held.step(time, h, y, inputs, no_seeds, accuracy.scale)
            after, error = (one_step if scheme.is_implicit else apart(one_step))(time, h, before)
        resolved = (lap.diagonal_logs > lap.least_log) | (not scheme.is_implicit)
        worst = jnp.max(jnp.where(resolved, abs(error[:, 1:]), 0), 1)
        probe = accuracy.scale, worst
        ratio = _mesh.error_ratio(accuracy, h, before[:, 0], after[:, 0], error[:, 0], probe)
        if monitor is not None:
            errors = accuracy, h, before[:, 0], after[:, 0], error[:, 0]
            monitor, ratio = monitor.against_jumps(ratio, *errors)
        accepted = ratio <= 1
        proposed = jnp.minimum(_mesh.next_step(h, ratio, scheme.order), longest)
        step = jnp.where(accepted & is_cut_short, jnp.maximum(step, proposed), proposed)
        along = None
        if monitor is not None:
            span, reach = (still.period * time, still.period * h), (target == end) * node_margin
            ends = before[:, 0], after[:, 0]
            check = apart(check_step)(held.shared, *span, *ends, still.period, reach)
            (monitor, accepted), along = monitor.after(check, h, accepted), check.rate
        if bounded:
            after = differentiable_step(
                curve, now.monitor, time, jnp.where(accepted, h, 0), bundle
            )[0]
        if bounded or along is None:
            field = curve.field if now.monitor is None else now.monitor.held(curve.field)
            along = apart(lambda x: field(0, x))(after[:, 0])
        if (
            scheme.is_implicit
            and curve.field.is_autonomous
            and not curve.field.features.needs_monitor
        ):
            cleaned = lambda x, *rates: without_noise(curve, lap, x, 0, *rates)
            along = apart(cleaned)(after[:, 0], along, after[:, 1])
        moved = target, after[:, 0], absorb_along(curve, lap, along, after[:, 1:] / scale)
        time, x, lap = select(accepted, moved, (time, x, lap))
        return _Progress(segment, time, step, x, lap, steps + 1, monitor)

    def advance(now: _Progress) -> _Progress:
        if not curve.field.features.has_events or leaves_events:
            return _at_node(curve, take_step(now))
        assert now.monitor is not None
        take_event = functools.partial(_take_event, curve, bounded)
        return _at_node(curve, lax.cond(now.monitor.is_due, take_event, take_step, now))

    def unfinished(now: _Progress) -> Array:
        goes_on = _is_under_way(now) & (now.steps < pause)
        return goes_on & ~now.monitor.is_due if leaves_events and now.monitor else goes_on

    return loop(unfinished, advance, first, bounded=bounded)


@functools.partial(Loop, is_fused=True)
def _carry_frame_compiled(leaves_events: Static, *arguments: PyTree) -> _Progress:
    return fused(functools.partial(_carry_frame, leaves_events=leaves_events.value))(*arguments)


@one_blas_thread()
def _carry_frame_on_host(curve: Curve, tolerance: Array, now: _Progress) -> _Progress:
    # Only a few counts of nodes, so that orbits share the kernel.
    count = int(_FEWEST_NODES ** np.ceil(np.log(max(len(curve.nodes), 2)) / np.log(_FEWEST_NODES)))
    nodes, times = padded(curve.nodes, count), padded(curve.times, count + 1, 1)
    curve = dataclasses.replace(curve, field=curve.field.compact(), nodes=nodes, times=times)
    size = curve.field.size
    cost = step_cost(curve.field, cast(Scheme, curve.propagator), size, 1 + size) + 4 * size**3
    work = (curve.propagator, curve.field.program), curve.field.program.scalar_length
    # Such a step is mostly work on its matrices, of which a single lap repays optimising.
    is_heavy = curve.propagator.is_implicit and size > LARGEST_WRITTEN_OUT
    while _is_under_way(now):
        leaves_events = on_host.takes_events(curve.field)
        if leaves_events and now.monitor and now.monitor.is_due:
            take = lambda now: _at_node(curve, _take_event(curve, False, now))
            now = on_host.after_event(curve.field, take, now)
        else:
            steps, pause = int(now.steps), now.steps + steps_between_pauses(cost)
            kernel = _carry_frame_compiled.kernel(*work, is_heavy=is_heavy)
            now = kernel(Static(leaves_events), curve, real(tolerance), now, pause)
            _carry_frame_compiled.charge(*work, (int(now.steps) - steps) * cost)
    count_operations(int(now.steps) * cost)
    return now


def step_by_step(curve: Curve, tolerance: Array, active: Array, bounded: bool, lap: Lap) -> Lap:
    """`lap` at the end of the period, with a last frame of NaN if that is not reached."""
    none, monitor = integer(0), Monitor.first(curve.field, lap.first.dtype)
    step = xp.minimum(_mesh.FIRST_STEP, curve.accuracy.longest_step).astype(lap.first.dtype)
    first = _Progress(none, real(0), step, curve.nodes[0], lap, none, monitor)
    if xp.on_host:
        last = _carry_frame_on_host(curve, tolerance, first)
    else:
        last = _carry_frame(curve, tolerance, first, xp.where(active, 2**30, 0), bounded)
    arrived = (last.time == 1) & (
        last.monitor is None or last.monitor.trouble == RESULTS.successful
    )
    return last.lap._replace(last=last.lap.last * xp.where(arrived, 1, np.nan))


def absorb_along(curve: Curve, lap: Lap, along: Array, frame: Array) -> Lap:
    """`absorb`, where the rate is `along`."""
    first = along / curve.accuracy.scale if curve.field.is_autonomous else None
    return absorb(
        lap, frame, first, may_be_flat=curve.field.features.has_events, rank=curve.field.dimension
    )
