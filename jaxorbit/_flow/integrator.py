"""The hot loop: the steps and segments of an orbit, with its forward-mode tangents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.control import at, select
from .._backend.dense import folded
from .._backend.native import fused
from .._model.arrays import xp
from .._model.function import Field
from .._model.results import RESULTS
from .._model.survey import survey
from . import mesh as _mesh
from .bundle import BundleStepper, field_in
from .course import LATE, LATE_WITH_RESETS, Path, Plan, Shot
from .defect import Defect, grid_points
from .escape import Escape
from .events import margin
from .lookout import Watch
from .sentry import Closing, Sentry
from .stepper import Method

# The mode carries on past a sample, so its margin need only cover the error of an event's time.
_SAMPLE_MARGIN = 1 / 16
# In ranges of the path per period.
_CALM_SPEED = 1e3


class Scheme(NamedTuple):
    """What is integrated: x' = field(shared, t, x, parameters), with or without its tangents."""

    field: Callable
    method: Method
    has_tangents: bool
    # Only a field that `vectorises` can go without the period's column.
    by_period: bool = True
    finds_return: bool = True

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
    watch: Any
    closing: Any
    escape: Escape | None


def _bundle_at(scheme: Scheme, x: Array, inputs: int, halved: Any) -> Array:
    """The bundle with which a segment starts."""
    if not scheme.has_tangents:
        return x[:, None] if halved is None else xp.stack([x, x], 1)
    size, lanes = len(x), x.shape[1:]
    identity = np.eye(size, size + inputs, dtype=x.dtype).reshape(size, -1, *[1] * len(lanes))
    return xp.concatenate([x[:, None], xp.broadcast_to(identity, (size, size + inputs, *lanes))], 1)


def first_progress(scheme: Scheme, shared: PyTree, path: Path, plan: Plan, halved: Any) -> Progress:
    x, time, lanes = path.nodes[0], plan.times[0], path.nodes.shape[2:]
    step, far = (xp.full(lanes, value, x.dtype) for value in (_mesh.FIRST_STEP, np.inf))
    if not survey(field := field_in(shared)).is_plain:
        step = xp.minimum(step, plan.accuracy.longest_step).astype(x.dtype)
    bundle, steps = (
        _bundle_at(scheme, x, scheme.input_columns(path), halved),
        xp.zeros(lanes, np.int32),
    )
    watch, closing = (
        Watch.first(field, x.dtype, lanes),
        Closing.first(bundle) if field.has_resets else None,
    )
    is_judged = scheme.has_tangents and scheme.method.steps is None
    watched = watch, closing, Escape.first(step) if is_judged else None
    return Progress(time, step, bundle, x, x, steps, plan.active, far, time + 1, *watched)


def shot_from(last: Progress, starts: Any, bundles: Any) -> Shot:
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
        last.watch,
        last.closing,
    )


def _step_with_tangents(stepper: BundleStepper, path: Path, plan: Plan, scheme: Scheme) -> Callable:
    (_, size, *lanes), dtype, inputs = (
        path.nodes.shape,
        path.nodes.dtype,
        scheme.input_columns(path),
    )
    seeds = np.eye(len(path.inputs), 1 + size + inputs, size + scheme.by_period, dtype)
    seeds[0] *= scheme.by_period
    direction = _mesh.generic_direction(size).astype(dtype).reshape(-1, *[1] * len(lanes))
    mix = direction * plan.accuracy.scale

    def step(time: Array, h: Array, bundle: PyTree, scale: Array) -> tuple:
        after, error = stepper.step(time, h, bundle, path.inputs, seeds, scale)
        error = stepper.apart(error)
        probe = stepper.mix(after, mix), stepper.mix(error, mix)
        return after, stepper.column(error, 0), probe

    return step


def _step_without_tangents(stepper: BundleStepper, path: Path, plan: Plan, halved: Any) -> Callable:
    seeds = np.zeros((len(path.inputs), 1), path.nodes.dtype)
    alone = lambda time, h, x, scale: stepper.step(time, h, x, path.inputs, seeds, scale)

    def single(*arguments: Any) -> tuple:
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
    field: Field,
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

    scheme: Scheme
    stepper: BundleStepper
    path: Path
    plan: Plan
    halved: Any
    origin: Array

    @property
    def _field(self) -> Field:
        return field_in(self.stepper.shared)

    @property
    def _sentry(self) -> Sentry:
        accuracy, goal = self.plan.accuracy, self.plan.goal
        return Sentry(self.stepper, self.path.inputs, accuracy, goal, self.scheme.has_tangents)

    def _take_step(self, now: Progress, end: Array, end_margin: Array) -> Progress:
        scheme, stepper, path, plan, halved, origin = self
        method, field, sentry = scheme.method, self._field, self._sentry
        running, watch, closing = now.alive & (now.time < end), now.watch, now.closing
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        target = _mesh.next_time(now.time, now.step, end, method.steps)
        # A step cut short, by the segment's end or by the watch, says little about the next one.
        is_cut_short = target == end
        if watch is not None:
            is_cut_short |= now.time + watch.reach < target
            target = jnp.minimum(target, now.time + watch.reach)
        h, held = target - now.time, stepper if watch is None else stepper.on(watch.held(field))
        if scheme.has_tangents:
            step = _step_with_tangents(held, path, plan, scheme)
        else:
            step = _step_without_tangents(held, path, plan, halved)
        bundle, error, probe = step(now.time, h, now.bundle, scale)
        before, x = stepper.column(now.bundle, 0), stepper.column(bundle, 0)
        if method.steps is None:
            keeps_sign = plan.accuracy.keeps_sign & ((now.low > 0) | (now.high < 0))
            accuracy = method.allowed(plan.accuracy._replace(scale=scale, keeps_sign=keeps_sign))
            ratio = _mesh.error_ratio(accuracy, h * plan.turns, before, x, error, probe)
            longest = _mesh.LONGEST_STEP
            if watch is not None:
                # A mode is read a little ahead of a node, and may be singular right on it.
                is_on_node = watch.mode is not None and jnp.any(plan.times == now.time)
                wary = watch.against_jumps(ratio, accuracy, h, before, x, error)
                watch, ratio = select(is_on_node, (watch, ratio), wary)
                longest = accuracy.longest_step
            ratio = stepper.apart(ratio)
            accepted, proposed = ratio <= 1, _mesh.next_step(h, ratio, method.order)
            proposed = jnp.where(accepted & is_cut_short, jnp.maximum(proposed, now.step), proposed)
            proposed = jnp.where(running, jnp.minimum(proposed, longest), now.step)
            failed = _mesh.has_collapsed(now.time, proposed)
            if watch is not None:
                # Where the state hardly moves, it is no blow-up that the steps collapse at.
                is_calm = jnp.all(abs(x - before) <= _CALM_SPEED * h * scale, 0)
                watch = watch._replace(has_jumped=watch.has_jumped | (running & failed & is_calm))
        else:
            accepted, proposed = jnp.all(jnp.isfinite(x), 0), now.step
            failed = ~accepted
        if watch is not None:
            outlook = sentry.look(held, now.time, h, before, x, (target == end) * end_margin)
            is_seen = running & (accepted | survey(field).is_opaque) & (outlook.share >= 1)
            watch, accepted = watch.after(outlook, h, accepted & running)
            if halved is not None:
                defect = self._defect(held, is_seen, now.time, h, before, x, scale)
                watch = watch.noting(defect, accepted, jnp.max(abs(error) / scale, 0))
                # A mesh that is given cannot close in on a jump.
                is_jump = defect.is_abrupt & (method.steps is not None)
                watch = watch._replace(has_jumped=watch.has_jumped | is_jump)
            failed |= watch.trouble != RESULTS.successful
            if closing is not None:
                watch, closing = sentry.after_step(watch, closing, outlook, accepted, target)
        moved = target, bundle, jnp.minimum(now.low, x), jnp.maximum(now.high, x)
        stayed = now.time, now.bundle, now.low, now.high
        time, bundle, low, high = select(running & accepted, moved, stayed)
        alive = now.alive & ~(running & (failed | (now.steps >= plan.step_limit)))
        nearest = now.return_distance, now.return_time
        if scheme.has_tangents and scheme.finds_return:
            counts = running & accepted
            nearest = _nearest_return(now, field, origin, (before, x), target, scale, counts)
        steps, escape = now.steps + running, now.escape
        if escape is not None:
            size = folded(jnp.maximum, scale / plan.accuracy.scale, 0)
            escape = escape.after(steps, time, size)
            # It counts as having taken them all.
            steps = jnp.where(escape.is_certain, plan.step_limit + 1, steps)
            alive &= ~escape.is_certain
        watched = watch, closing, escape
        return Progress(time, proposed, bundle, low, high, steps, alive, *nearest, *watched)

    def _defect(self, held: BundleStepper, is_wanted: Array, *step: Array) -> Defect:
        """Only a pass that verifies takes it."""
        is_fitted = self.scheme.method.steps is None
        points = grid_points(self._field, self.plan.accuracy, step[1], is_fitted=is_fitted)
        return self._sentry.defect(held, *step, jnp.where(is_wanted & self.halved, points, 0))

    def _take_event(self, now: Progress) -> Progress:
        plan, sentry = self.plan, self._sentry
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        watch, bundle, closing = sentry.settle(now.watch, now.time, now.bundle, now.closing, scale)
        x, alive = (
            bundle[:, 0],
            (watch.trouble == RESULTS.successful) & (now.steps < plan.step_limit),
        )
        now = now._replace(low=jnp.minimum(now.low, x), high=jnp.maximum(now.high, x))
        now = now._replace(steps=now.steps + 1, alive=alive)
        return now._replace(bundle=bundle, watch=watch, closing=closing)

    def advance(self, now: Progress, end: Array, end_margin: Any = 0.0) -> Progress:
        """One step towards the time `end`, or one event."""
        step = lambda now: self._take_step(now, end, end_margin)
        if not survey(self._field).has_events:
            return step(now)
        return lax.cond(now.watch.is_due, self._take_event, step, now)

    def begin(self, now: Progress, k: Array) -> tuple[Array, Progress]:
        """Where segment `k` starts, and the progress there."""
        scheme, stepper, path, plan, halved, _ = self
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
            node += jnp.where(is_fresh, self._sentry.whole_turns(arrived - node, node), 0)
        x, watch = jnp.where(chained, arrived, node), now.watch
        if survey(self._field).has_events:
            mode = watch.mode._replace(is_unread=watch.mode.is_unread | ~chained)
            watch = watch._replace(mode=mode)
        bundle = _bundle_at(scheme, x, scheme.input_columns(path), halved)
        return x, now._replace(
            time=time,
            watch=watch,
            bundle=stepper.pack(bundle, scheme.has_tangents),
            low=jnp.where(time < end, jnp.minimum(now.low, x), now.low),
            high=jnp.where(time < end, jnp.maximum(now.high, x), now.high),
        )

    def _end_margin(self, k: Array) -> Any:
        if not survey(self._field).has_events:
            return 0.0
        is_sample = at(self.plan.chained, k + 1) & (at(self.plan.times, k + 1) < 1)
        return margin(self.plan.accuracy.tolerance) * jnp.where(is_sample, _SAMPLE_MARGIN, 1)

    def run(
        self, first: Progress, pause: Array | None = None
    ) -> tuple[Array, Progress, Array, Array]:
        """How many segments were finished, the progress, and each one's start and last bundle.

        With `pause`, it stops at that count of steps, and `first` may be within the first segment.
        """
        stepper, nodes, times = self.stepper, self.path.nodes, self.plan.times
        put = lambda array, value, k: lax.dynamic_update_index_in_dim(array, value, k, 0)

        def is_awake(now: Progress) -> Array:
            if pause is None:
                return now.alive
            # A pause at an event would look like the start of a segment.
            mode = now.watch and now.watch.mode
            return now.alive & (
                (now.steps < pause) | (mode is not None and mode.is_new | mode.is_due)
            )

        def is_within(now: Progress, end: Array) -> Array:
            return (now.time < end) | (now.watch is not None and now.watch.is_due)

        def segment(carry: tuple) -> tuple:
            k, now, starts, bundles = carry
            (x, begun), end, end_margin = self.begin(now, k), at(times, k + 1), self._end_margin(k)
            now = begun if pause is None else select(now.time > begun.time, now, begun)
            unfinished = lambda now: jnp.any(is_awake(now) & is_within(now, end))
            advance = lambda now: self.advance(now, end, end_margin)
            now = fused(lambda now: lax.while_loop(unfinished, advance, now))(now)
            following = k + 1 if pause is None else k + ~is_within(now, end)
            return following, now, put(starts, x, k), put(bundles, stepper.unpack(now.bundle), k)

        def has_segments(carry: tuple) -> Array:
            k, now = carry[:2]
            return jnp.any(is_awake(now) & (at(times, k) < 1)) & (k < len(nodes))

        bundles = jnp.zeros((len(nodes), *stepper.unpack(first.bundle).shape), nodes.dtype)
        return lax.while_loop(has_segments, segment, (jnp.uint32(0), first, nodes, bundles))
