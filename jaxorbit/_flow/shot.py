"""The hot loop: every segment of an orbit, with its forward-mode tangents, on a mesh.

Nothing here can be differentiated; `_flow` is the general, slower counterpart.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.control import select
from .._backend.host import Kernel, Static, count_operations, padded, steps_between_pauses
from .._backend.lanes import lanes_last
from .._backend.native import fused
from .._backend.progress import heartbeat
from .._model.arrays import xp
from .._model.function import Field
from .._model.parameters import Slot, count
from .._model.precision import integer, real
from .._model.results import RESULTS
from .._model.survey import survey
from .._sparse.products import Products
from . import mesh as _mesh
from .bundle import BundleStepper, WithParameters, field_in, step_cost, takes_lanes
from .course import LATE, LATE_WITH_RESETS, Path, Plan, Shot
from .events import margin
from .large_shot import is_large, shoot_large
from .large_steps import Motion
from .lookout import Watch
from .sentry import Closing, Sentry
from .stepper import Method

# The mode carries on past a sample, so its margin need only cover the error of an event's time.
_SAMPLE_MARGIN = 1 / 16
# The host integrates as many segments in one call as have this many numbers in their bundles.
_PIECE_NUMBERS = 2048


class _Scheme(NamedTuple):
    """What is integrated: x' = field(shared, t, x, parameters), with or without its tangents."""

    field: Callable
    method: Method
    has_tangents: bool
    by_period: bool = True

    def input_columns(self, path: Path) -> int:
        return len(path.inputs) - (not self.by_period)


def shoot_with_tangents(
    field: Callable,
    shared: PyTree,
    method: Method,
    path: Path,
    plan: Plan,
    *,
    by_period: bool = True,
) -> Shot:
    """Integrate one period of x' = field(shared, t, x, parameters), with its Jacobians.

    Only a small smooth field can leave out the column `by_period`.
    """
    scheme = _Scheme(field, method, True, by_period)
    return _shoot(scheme, shared, path, plan, None)


def shoot(
    field: Callable,
    shared: PyTree,
    method: Method,
    path: Path,
    plan: Plan,
    *,
    halved: Array | None = None,
) -> Shot:
    """Integrate without tangents. Where `halved` holds, do so on the mesh of half steps too."""
    shot = _shoot(_Scheme(field, method, False), shared, path, plan, halved)
    return shot if halved is None else shot._replace(extra=shot.extra[:, :, 0])


def _shoot(scheme: _Scheme, shared: PyTree, path: Path, plan: Plan, halved: Any) -> Shot:
    is_plain = isinstance(scheme.field, WithParameters)
    if xp.on_host and is_plain and is_large(shared, scheme.method):
        return _shoot_large(scheme, shared, path, plan, halved)
    if xp.on_host:
        return _shoot_in_pieces(scheme, shared, path, plan, halved)

    def run(lane_axes: Any, shared: PyTree, arrays: tuple[Path, Plan, Array | None]) -> Shot:
        path, plan, halved = arrays
        # Unrolled, one orbit's tangents would run 4% faster and take a tenth longer to compile.
        size, compact = path.nodes.shape[1], scheme.has_tangents and lane_axes is None
        stepper = BundleStepper(
            scheme.field, shared, lane_axes, scheme.method, size, compact=compact
        )
        first = _first_progress(scheme, shared, path, plan, halved)
        first = first._replace(bundle=stepper.pack(first.bundle, scheme.has_tangents))
        return _finished(*_integrate(scheme, stepper, path, plan, halved, path.nodes[0], first)[1:])

    if not takes_lanes(field_in(shared)):
        return run(None, shared, (path, plan, halved))
    return lanes_last(run)(shared, (path, plan, halved))


def _shoot_large(scheme: Any, field: Field, path: Path, plan: Plan, halved: Any) -> Shot:
    motion, records = Motion(field, scheme.field.slots, path.inputs), scheme.has_tangents
    options = {"records": records, "probes": records, "halved": bool(halved)}
    shot = shoot_large(motion, scheme.method, path.nodes, plan, **options)
    if not records:
        return shot
    return shot._replace(extra=shot.extra.jacobians(len(path.nodes), len(path.inputs)))


class _Progress(NamedTuple):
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


def _bundle_at(scheme: _Scheme, x: Array, inputs: int, halved: Any) -> Array:
    """The bundle with which a segment starts."""
    if not scheme.has_tangents:
        return x[:, None] if halved is None else xp.stack([x, x], 1)
    size, lanes = len(x), x.shape[1:]
    identity = np.eye(size, size + inputs, dtype=x.dtype).reshape(size, -1, *[1] * len(lanes))
    return xp.concatenate([x[:, None], xp.broadcast_to(identity, (size, size + inputs, *lanes))], 1)


def _first_progress(
    scheme: _Scheme, shared: PyTree, path: Path, plan: Plan, halved: Any
) -> _Progress:
    x, time, lanes = path.nodes[0], plan.times[0], path.nodes.shape[2:]
    step, far = (xp.full(lanes, value, x.dtype) for value in (_mesh.FIRST_STEP, np.inf))
    bundle, steps = (
        _bundle_at(scheme, x, scheme.input_columns(path), halved),
        xp.zeros(lanes, np.int32),
    )
    field = field_in(shared)
    watch, closing = (
        Watch.first(field, x.dtype, lanes),
        Closing.first(bundle) if field.has_resets else None,
    )
    return _Progress(time, step, bundle, x, x, steps, plan.active, far, time + 1, watch, closing)


def _finished(last: _Progress, starts: Any, bundles: Any) -> Shot:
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


def _step_with_tangents(
    stepper: BundleStepper, path: Path, plan: Plan, scheme: _Scheme
) -> Callable:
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
    now: _Progress,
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


def _integrate(
    scheme: _Scheme,
    stepper: BundleStepper,
    path: Path,
    plan: Plan,
    halved: Any,
    origin: Array,
    first: _Progress,
    pause: Array | None = None,
) -> tuple[Array, _Progress, Array, Array]:
    """How many segments were finished, the progress, and each one's start and last bundle.

    With `pause`, it stops at that count of steps, and `first` may be within the first segment.
    """
    method, field = scheme.method, field_in(stepper.shared)
    sentry = Sentry(stepper, path.inputs, plan.accuracy, plan.goal, scheme.has_tangents)

    def is_awake(now: _Progress) -> Array:
        if pause is None:
            return now.alive
        # A pause at an event would look like the start of a segment.
        mode = now.watch and now.watch.mode
        return now.alive & ((now.steps < pause) | (mode is not None and mode.is_new | mode.is_due))

    def is_within(now: _Progress, end: Array) -> Array:
        return (now.time < end) | (now.watch is not None and now.watch.is_due)

    def take_step(now: _Progress, end: Array, end_margin: Array) -> _Progress:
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
            accepted, proposed = ratio <= 1, _mesh.next_step(h, ratio, method.order)
            proposed = jnp.where(accepted & is_cut_short, jnp.maximum(proposed, now.step), proposed)
            proposed = jnp.where(running, jnp.minimum(proposed, _mesh.LONGEST_STEP), now.step)
            failed = _mesh.has_collapsed(now.time, proposed)
        else:
            accepted, proposed = jnp.all(jnp.isfinite(x), 0), now.step
            failed = ~accepted
        if watch is not None:
            outlook = sentry.look(held, now.time, h, before, x, scale, (target == end) * end_margin)
            watch, accepted = watch.after(outlook, h, accepted & running)
            failed |= watch.trouble != RESULTS.successful
            if closing is not None:
                watch, closing = sentry.after_step(watch, closing, outlook, accepted, target)
        moved = target, bundle, jnp.minimum(now.low, x), jnp.maximum(now.high, x)
        stayed = now.time, now.bundle, now.low, now.high
        time, bundle, low, high = select(running & accepted, moved, stayed)
        alive = now.alive & ~(running & (failed | (now.steps >= plan.step_limit)))
        nearest = now.return_distance, now.return_time
        if scheme.has_tangents:
            counts = running & accepted
            nearest = _nearest_return(now, field, origin, (before, x), target, scale, counts)
        return _Progress(
            time, proposed, bundle, low, high, now.steps + running, alive, *nearest, watch, closing
        )

    def take_event(now: _Progress) -> _Progress:
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        watch, bundle, closing = sentry.settle(now.watch, now.time, now.bundle, now.closing, scale)
        x, alive = (
            bundle[:, 0],
            (watch.trouble == RESULTS.successful) & (now.steps < plan.step_limit),
        )
        extent = {"low": jnp.minimum(now.low, x), "high": jnp.maximum(now.high, x)}
        changes = {"bundle": bundle, "alive": alive, "watch": watch, "closing": closing}
        return now._replace(steps=now.steps + 1, **extent, **changes)

    def advance(now: _Progress, end: Array, end_margin: Array) -> _Progress:
        if not survey(field).has_events:
            return take_step(now, end, end_margin)
        return lax.cond(now.watch.is_due, take_event, lambda n: take_step(n, end, end_margin), now)

    at = lambda array, k: lax.dynamic_index_in_dim(array, k, keepdims=False)
    put = lambda array, value, k: lax.dynamic_update_index_in_dim(array, value, k, 0)

    def segment(carry: tuple) -> tuple:
        k, now, starts, bundles = carry
        time, end = at(plan.times, k), at(plan.times, k + 1)
        arrived, chained, node = (
            stepper.column(now.bundle, 0),
            at(plan.chained, k),
            at(path.nodes, k),
        )
        is_fresh = (time > 0) & (now.time <= time)
        if now.closing is not None:
            chained |= is_fresh & now.closing.is_near(time)
        if field.angles:
            node += jnp.where(is_fresh, sentry.whole_turns(arrived - node, node), 0)
        x = jnp.where(chained, arrived, node)
        watch, end_margin = now.watch, 0.0
        if survey(field).has_events:
            watch = watch._replace(
                mode=watch.mode._replace(is_unread=watch.mode.is_unread | ~chained)
            )
            is_sample = at(plan.chained, k + 1) & (end < 1)
            end_margin = margin(plan.accuracy.tolerance) * jnp.where(is_sample, _SAMPLE_MARGIN, 1)
        begun = now._replace(
            time=time,
            watch=watch,
            bundle=stepper.pack(
                _bundle_at(scheme, x, scheme.input_columns(path), halved), scheme.has_tangents
            ),
            low=jnp.where(time < end, jnp.minimum(now.low, x), now.low),
            high=jnp.where(time < end, jnp.maximum(now.high, x), now.high),
        )
        now = begun if pause is None else select(now.time > time, now, begun)
        unfinished = lambda now: jnp.any(is_awake(now) & is_within(now, end))
        now = fused(
            lambda now: lax.while_loop(unfinished, lambda n: advance(n, end, end_margin), now)
        )(now)
        following = k + 1 if pause is None else k + ~is_within(now, end)
        return following, now, put(starts, x, k), put(bundles, stepper.unpack(now.bundle), k)

    def has_segments(carry: tuple) -> Array:
        k, now = carry[:2]
        return jnp.any(is_awake(now) & (at(plan.times, k) < 1)) & (k < len(path.nodes))

    bundles = jnp.zeros((len(path.nodes), *stepper.unpack(first.bundle).shape), path.nodes.dtype)
    return lax.while_loop(has_segments, segment, (jnp.uint32(0), first, path.nodes, bundles))


@functools.partial(Kernel, loops=True)
def _piece(static: Static, shared: PyTree, path: Path, plan: Plan, *rest: Any) -> tuple:
    scheme, size = static.value, path.nodes.shape[1]
    stepper = BundleStepper(scheme.field, shared, None, scheme.method, size, compact=True)
    return fused(functools.partial(_integrate, scheme, stepper))(path, plan, *rest)


def _piece_arguments(
    scheme: _Scheme, shared: PyTree, path: Path, plan: Plan, halved: Any, now: _Progress, k: int
) -> tuple:
    """For the segments from `k` on. Their number is fixed, so that one kernel serves any path."""
    size, columns = now.bundle.shape
    count = max(_PIECE_NUMBERS // (size * columns), 1)
    # NaN is as good as no goal, and needs no kernel of its own.
    goal = (
        plan.goal
        if plan.goal is not None or not field_in(shared).has_resets
        else np.nan * path.nodes[0]
    )
    nodes, chained = (padded(v[k : k + count], count) for v in (path.nodes, plan.chained))
    plan = Plan(
        padded(plan.times[k : k + count + 1], count + 1, 1),
        chained,
        plan.accuracy,
        np.int32(plan.step_limit),
        plan.active,
        real(plan.turns),
        goal,
    )
    pause = now.steps + steps_between_pauses(step_cost(shared, scheme.method, size, columns))
    return Static(scheme), shared, Path(nodes, path.inputs), plan, halved, path.nodes[0], now, pause


def _shoot_in_pieces(scheme: _Scheme, shared: PyTree, path: Path, plan: Plan, halved: Any) -> Shot:
    halved = None if scheme.has_tangents else np.bool_(bool(halved))
    now: Any = _first_progress(scheme, shared, path, plan, halved)
    starts, chained = np.array(path.nodes), np.array(plan.chained)
    bundles = np.zeros((len(starts), *now.bundle.shape), starts.dtype)
    path, plan, k = Path(starts, path.inputs), plan._replace(chained=chained), 0
    while now.alive and plan.times[k] < 1 and k < len(starts):
        done, now, begun, ended = _piece(
            *_piece_arguments(scheme, shared, path, plan, halved, now, k)
        )
        # A segment in which it paused keeps its start.
        count = int(done) + bool(now.time > plan.times[k + int(done)])
        starts[k : k + count], chained[k : k + count] = begun[:count], False
        bundles[k : k + count] = ended[:count]
        k += int(done)
        heartbeat()
    count_operations(int(now.steps) * step_cost(shared, scheme.method, *now.bundle.shape))
    return _finished(now, starts, bundles)


def prepare_shot(field: Field, method: Method, slots: tuple[Slot, ...], *, tangents: bool) -> None:
    """Start compiling the host's kernel for this shot, so that several compile side by side."""
    if is_large(field, method):
        return Products(field).prepare()
    scheme, halved = (
        _Scheme(WithParameters(slots), method, tangents),
        None if tangents else np.False_,
    )
    x, one = real(np.zeros(field.size)), real(1)
    path = Path(x[None], real(np.zeros(1 + count(field, slots))))
    accuracy = _mesh.Accuracy(one, one, x, x > 0)
    plan = Plan(real([0, 1]), np.zeros(1, bool), accuracy, integer(0), np.True_)
    now = _first_progress(scheme, field, path, plan, halved)
    _piece.prepare(*_piece_arguments(scheme, field, path, plan, halved, now, 0))
