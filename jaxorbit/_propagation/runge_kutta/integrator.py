"""The hot loop: the steps and segments of an orbit, with its forward-mode tangents."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import at, select
from jaxorbit._backend.native import fused
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import folded
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.events.handler import Closing, EventHandler
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.runge_kutta.bundle import BundleStepper, field_in
from jaxorbit._propagation.runge_kutta.defect import Defect, grid_points
from jaxorbit._propagation.runge_kutta.escape import Escape
from jaxorbit._propagation.runge_kutta.monitor import Monitor
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import LATE, LATE_WITH_RESETS, Path, Plan, Shot

# The mode carries on past a sample, so its margin need only cover the error of an event's time.
_SAMPLE_MARGIN = 1 / 16
# In ranges of the path per period.
_CALM_SPEED = 1e3


class Integrand(NamedTuple):
    """What is integrated: x' = field(shared, t, x, parameters), with or without its tangents."""

    field: Callable
    scheme: Scheme
    has_tangents: bool
    # Only a field that `vectorises` can go without the period's column.
    by_period: bool = True
    finds_return: bool = True
    # If so, the loop comes back whenever one is due.
    leaves_events: bool = False

    def input_columns(self, path: Path) -> int:
        return len(path.inputs) - (not self.by_period)


class Progress(NamedTuple):
    time: Array
    step: Array
    bundle: PyTree
    low: Array
    high: Array
    steps: Array
    alive: Array
    return_distance: Array
    return_time: Array
    monitor: Monitor | None
    closing: Closing | None
    escape: Escape | None


def _bundle_at(integrand: Integrand, x: Array, inputs: int, halved: Array | None) -> Array:
    """The bundle with which a segment starts."""
    if not integrand.has_tangents:
        return x[:, None] if halved is None else xp.stack([x, x], 1)
    size, lanes = len(x), x.shape[1:]
    identity = np.eye(size, size + inputs, dtype=x.dtype).reshape(size, -1, *[1] * len(lanes))
    return xp.concatenate([x[:, None], xp.broadcast_to(identity, (size, size + inputs, *lanes))], 1)


def first_progress(
    integrand: Integrand, shared: PyTree, path: Path, plan: Plan, halved: Array | None
) -> Progress:
    x, time, lanes = path.nodes[0], plan.times[0], path.nodes.shape[2:]
    step, far = (xp.full(lanes, value, x.dtype) for value in (_mesh.FIRST_STEP, np.inf))
    if not (field := field_in(shared)).features.is_plain:
        step = xp.minimum(step, plan.accuracy.longest_step).astype(x.dtype)
    bundle, steps = (
        _bundle_at(integrand, x, integrand.input_columns(path), halved),
        xp.zeros(lanes, np.int32),
    )
    monitor, closing = (
        Monitor.first(field, x.dtype, lanes),
        Closing.first(bundle) if field.has_resets else None,
    )
    if monitor is not None and plan.mode is not None:
        monitor = monitor._replace(mode=plan.mode)
    is_judged = integrand.has_tangents and integrand.scheme.steps is None
    watched = monitor, closing, Escape.first(step) if is_judged else None
    return Progress(time, step, bundle, x, x, steps, plan.active, far, time + 1, *watched)


def shot_from(last: Progress, starts: Array, bundles: Array) -> Shot:
    ends, extra = bundles[:, :, 0], bundles[:, :, 1:]
    return Shot(
        starts,
        ends,
        extra,
        last.low,
        last.high,
        last.steps,
        last.alive,
        last.return_time,
        last.monitor,
        last.closing,
    )


def probe_of(plan: Plan) -> Array:
    if plan.probe is not None:
        return plan.probe
    scale = plan.accuracy.scale
    direction = generic_direction(len(scale)).astype(scale.dtype)
    return direction.reshape(-1, *[1] * (scale.ndim - 1)) * scale


def _step_with_tangents(
    stepper: BundleStepper, path: Path, plan: Plan, integrand: Integrand
) -> Callable:
    size, dtype, inputs = path.nodes.shape[1], path.nodes.dtype, integrand.input_columns(path)
    seeds = np.eye(len(path.inputs), 1 + size + inputs, size + integrand.by_period, dtype)
    seeds[0] *= integrand.by_period
    mix = probe_of(plan)

    def step(time: Array, h: Array, bundle: PyTree, scale: Array) -> tuple:
        after, error = stepper.step(time, h, bundle, path.inputs, seeds, scale)
        error = stepper.apart(error)
        probe = stepper.mix(after, mix), stepper.mix(error, mix)
        return after, stepper.column(error, 0), probe

    return step


def _step_without_tangents(
    stepper: BundleStepper, path: Path, plan: Plan, halved: Array | None
) -> Callable:
    seeds = np.zeros((len(path.inputs), 1), path.nodes.dtype)
    alone = lambda time, h, x, scale: stepper.step(time, h, x, path.inputs, seeds, scale)

    def single(*arguments: PyTree) -> tuple:
        after, error = alone(*arguments)
        return after, stepper.column(error, 0), None

    def double(time: Array, h: Array, bundle: PyTree, scale: Array) -> tuple:
        whole, halves = stepper.slice(bundle, 0), stepper.slice(bundle, 1)

        # One loop takes the two halves and then the whole step, so the stages compile once.
        def take(index: Array, carry: tuple) -> tuple:
            is_whole, start = index == 2, jnp.where(index == 1, time + h / 2, time)
            x = select(is_whole, whole, carry[0])
            return *alone(start, jnp.where(is_whole, h, h / 2), x, scale), carry[0]

        first = jnp.where(jnp.any(halved & plan.active), 0, 2)
        after, error, before = lax.fori_loop(first, 3, take, (halves, halves, halves))
        return stepper.join(after, before), stepper.column(error, 0), None

    return single if halved is None else double


def _nearest_return(
    now: Progress,
    field: Dynamics,
    origin: Array,
    ends: tuple,
    time: Array,
    scale: Array,
    counts: Array,
) -> tuple[Array, Array]:
    """The least distance from `origin` so far, squared, and its time, after a step to `time`."""
    offset, late = (ends[1] - origin) / scale, LATE
    if field.has_resets:
        # Here the return sets the period, so it is looked for along the step, and for longer.
        chord, late = (ends[1] - ends[0]) / scale, LATE_WITH_RESETS
        back = jnp.clip(jnp.sum(offset * chord) / (jnp.sum(chord**2) + 1e-30), 0, 1)
        offset, time = offset - back * chord, time - back * (time - now.time)
    distance = jnp.sum(offset**2, 0)
    nearer = counts & (time > late) & (distance < now.return_distance)
    return select(nearer, (distance, time), (now.return_distance, now.return_time))


class Integrator(NamedTuple):
    """For the path that begins at `origin`. Its arrays have a last axis if the stepper has lanes."""

    integrand: Integrand
    stepper: BundleStepper
    path: Path
    plan: Plan
    halved: Array | None
    origin: Array

    @property
    def _field(self) -> Dynamics:
        return field_in(self.stepper.shared)

    @property
    def _handler(self) -> EventHandler:
        accuracy, goal = self.plan.accuracy, self.plan.goal
        return EventHandler(
            self.stepper, self.path.inputs, accuracy, goal, self.integrand.has_tangents
        )

    def _take_step(self, now: Progress, end: Array, end_margin: Array) -> Progress:
        integrand, stepper, path, plan, halved, origin = self
        scheme, field, handler = integrand.scheme, self._field, self._handler
        running, monitor, closing = now.alive & (now.time < end), now.monitor, now.closing
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        target = _mesh.next_time(now.time, now.step, end, scheme.steps)
        # A step cut short, by the segment's end or by the monitor, says little about the next one.
        is_cut_short = target == end
        if monitor is not None:
            is_cut_short |= now.time + monitor.reach < target
            target = jnp.minimum(target, now.time + monitor.reach)
        h, held = target - now.time, stepper if monitor is None else stepper.on(monitor.held(field))
        if integrand.has_tangents:
            step = _step_with_tangents(held, path, plan, integrand)
        else:
            step = _step_without_tangents(held, path, plan, halved)
        bundle, error, probe = step(now.time, h, now.bundle, scale)
        before, x = stepper.column(now.bundle, 0), stepper.column(bundle, 0)
        if scheme.steps is None:
            keeps_sign = plan.accuracy.keeps_sign & ((now.low > 0) | (now.high < 0))
            accuracy = scheme.allowed(plan.accuracy._replace(scale=scale, keeps_sign=keeps_sign))
            ratio = _mesh.error_ratio(accuracy, h * plan.turns, before, x, error, probe)
            longest = _mesh.LONGEST_STEP
            if monitor is not None:
                # A mode is read a little ahead of a node, and may be singular right on it.
                is_on_node = monitor.mode is not None and jnp.any(plan.times == now.time)
                wary = monitor.against_jumps(ratio, accuracy, h, before, x, error)
                monitor, ratio = select(is_on_node, (monitor, ratio), wary)
                longest = accuracy.longest_step
            ratio = stepper.apart(ratio)
            accepted, proposed = ratio <= 1, _mesh.next_step(h, ratio, scheme.order)
            proposed = jnp.where(accepted & is_cut_short, jnp.maximum(proposed, now.step), proposed)
            proposed = jnp.where(running, jnp.minimum(proposed, longest), now.step)
            failed = _mesh.has_collapsed(now.time, proposed)
            if monitor is not None:
                # Where the state hardly moves, it is no blow-up that the steps collapse at.
                is_calm = jnp.all(abs(x - before) <= _CALM_SPEED * h * scale, 0)
                monitor = monitor._replace(
                    has_jumped=monitor.has_jumped | (running & failed & is_calm)
                )
        else:
            accepted, proposed = jnp.all(jnp.isfinite(x), 0), now.step
            failed = ~accepted
        if monitor is not None:
            check = handler.look(held, now.time, h, before, x, (target == end) * end_margin)
            is_seen = running & (accepted | field.features.is_opaque) & (check.share >= 1)
            monitor, accepted = monitor.after(check, h, accepted & running)
            if halved is not None:
                defect = self._defect(held, is_seen, now.time, h, before, x, scale)
                monitor = monitor.noting(defect, accepted, jnp.max(abs(error) / scale, 0))
                # A mesh that is given cannot close in on a jump.
                is_jump = defect.is_abrupt & (scheme.steps is not None)
                monitor = monitor._replace(has_jumped=monitor.has_jumped | is_jump)
            failed |= monitor.trouble != RESULTS.successful
            if closing is not None:
                monitor, closing = handler.after_step(monitor, closing, check, accepted, target)
        moved = target, bundle, jnp.minimum(now.low, x), jnp.maximum(now.high, x)
        stayed = now.time, now.bundle, now.low, now.high
        time, bundle, low, high = select(running & accepted, moved, stayed)
        alive = now.alive & ~(running & (failed | (now.steps >= plan.step_limit)))
        nearest = now.return_distance, now.return_time
        if integrand.has_tangents and integrand.finds_return:
            counts = running & accepted
            nearest = _nearest_return(now, field, origin, (before, x), target, scale, counts)
        steps, escape = now.steps + running, now.escape
        if escape is not None:
            size = folded(jnp.maximum, scale / plan.accuracy.scale, 0)
            escape = escape.after(steps, time, size)
            # It counts as having taken them all.
            steps = jnp.where(escape.is_certain, plan.step_limit + 1, steps)
            alive &= ~escape.is_certain
        return Progress(
            time, proposed, bundle, low, high, steps, alive, *nearest, monitor, closing, escape
        )

    def _defect(self, held: BundleStepper, is_wanted: Array, *step: Array) -> Defect:
        """Only a pass that verifies takes it."""
        is_fitted = self.integrand.scheme.steps is None
        points = grid_points(self._field, self.plan.accuracy, step[1], is_fitted=is_fitted)
        return self._handler.defect(held, *step, jnp.where(is_wanted & self.halved, points, 0))

    def take_event(self, now: Progress) -> Progress:
        assert now.monitor is not None
        plan, handler = self.plan, self._handler
        scale = xp.maximum(plan.accuracy.scale, now.high - now.low)
        monitor, bundle, closing = handler.settle(
            now.monitor, now.time, now.bundle, now.closing, scale
        )
        x, alive = (
            bundle[:, 0],
            (monitor.trouble == RESULTS.successful) & (now.steps < plan.step_limit),
        )
        now = now._replace(low=xp.minimum(now.low, x), high=xp.maximum(now.high, x))
        now = now._replace(steps=now.steps + 1, alive=alive)
        return now._replace(bundle=bundle, monitor=monitor, closing=closing)

    def advance(self, now: Progress, end: Array, end_margin: Array | float = 0.0) -> Progress:
        """One step towards the time `end`, or one event."""
        step = lambda now: self._take_step(now, end, end_margin)
        if not self._field.features.has_events or self.integrand.leaves_events:
            return step(now)
        assert now.monitor is not None
        return lax.cond(now.monitor.is_due, self.take_event, step, now)

    def begin(self, now: Progress, k: Array) -> tuple[Array, Progress]:
        """Where segment `k` starts, and the progress there."""
        integrand, stepper, path, plan, halved, _ = self
        time, end = at(plan.times, k), at(plan.times, k + 1)
        arrived, chained, node = (
            stepper.column(now.bundle, 0),
            at(plan.chained, k),
            at(path.nodes, k),
        )
        is_fresh = (time > 0) & (now.time <= time)
        if now.closing is not None:
            chained |= is_fresh & now.closing.is_near(time)
        if self._field.angles:
            node += jnp.where(is_fresh, self._handler.whole_turns(arrived - node, node), 0)
        x, monitor = jnp.where(chained, arrived, node), now.monitor
        if self._field.features.has_events:
            assert monitor is not None and monitor.mode is not None
            mode = monitor.mode._replace(is_unread=monitor.mode.is_unread | ~chained)
            monitor = monitor._replace(mode=mode)
        bundle = _bundle_at(integrand, x, integrand.input_columns(path), halved)
        return x, now._replace(
            time=time,
            monitor=monitor,
            bundle=stepper.pack(bundle, integrand.has_tangents),
            low=jnp.where(time < end, jnp.minimum(now.low, x), now.low),
            high=jnp.where(time < end, jnp.maximum(now.high, x), now.high),
        )

    def _end_margin(self, k: Array) -> Array | float:
        if not self._field.features.has_events:
            return 0.0
        is_sample = at(self.plan.chained, k + 1) & (at(self.plan.times, k + 1) < 1)
        return margin(self.plan.accuracy.tolerance) * jnp.where(is_sample, _SAMPLE_MARGIN, 1)

    def run(
        self, first: Progress, pause: Array | None = None, is_begun: Array | None = None
    ) -> tuple[Array, Array | None, Progress, Array, Array]:
        """How many segments were finished, whether the next is begun, the progress, and each one's
        start and last bundle.

        With `pause`, it stops at that count of steps, and its first segment `is_begun` or not.
        """
        stepper, nodes, times = self.stepper, self.path.nodes, self.plan.times
        put = lambda array, value, k: lax.dynamic_update_index_in_dim(array, value, k, 0)
        is_due = lambda now: now.monitor is not None and now.monitor.is_due

        def is_awake(now: Progress, is_begun: Array | None) -> Array:
            if pause is None or is_begun is None:
                return now.alive
            awake = now.alive & (now.steps < pause)
            return awake & ~(is_begun & is_due(now)) if self.integrand.leaves_events else awake

        def segment(carry: tuple) -> tuple:
            k, is_begun, now, starts, bundles = carry
            (x, begun), end, end_margin = self.begin(now, k), at(times, k + 1), self._end_margin(k)
            now = begun if pause is None else select(is_begun, now, begun)
            is_within = lambda now: (now.time < end) | is_due(now)
            unfinished = lambda now: jnp.any(is_awake(now, np.True_) & is_within(now))
            advance = lambda now: self.advance(now, end, end_margin)
            now = fused(lambda now: lax.while_loop(unfinished, advance, now))(now)
            place = (k + 1, None) if pause is None else (k + ~is_within(now), is_within(now))
            return *place, now, put(starts, x, k), put(bundles, stepper.unpack(now.bundle), k)

        def has_segments(carry: tuple) -> Array:
            k, is_begun, now = carry[:3]
            return jnp.any(is_awake(now, is_begun) & (at(times, k) < 1)) & (k < len(nodes))

        bundles = jnp.zeros((len(nodes), *stepper.unpack(first.bundle).shape), nodes.dtype)
        start = jnp.uint32(0), is_begun, first, nodes, bundles
        return lax.while_loop(has_segments, segment, start)
