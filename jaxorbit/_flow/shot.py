"""The hot loop: every segment of an orbit, with its forward-mode tangents, on a mesh.

Nothing here can be differentiated; `_flow` is the general, slower counterpart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._backend.kernel import fused
from .._backend.lanes import lanes_last, select
from . import mesh as _mesh
from .bundle import BundleStepper
from .stepper import Method

_LATE = 0.9


class Path(NamedTuple):
    """Where each segment starts, and the inputs: the period, then the parameters."""

    nodes: Float[Array, "segments state"]
    inputs: Float[Array, " inputs"]


class Plan(NamedTuple):
    """Segment k runs from `times[k]` to `times[k + 1]`; those of no length are skipped."""

    times: Float[Array, " segments+1"]
    # A chained segment ignores its node, and starts where the one before it ended.
    chained: Bool[Array, " segments"]
    accuracy: _mesh.Accuracy
    step_limit: Array
    active: Array
    # About how many periods pass between times 0 and 1.
    turns: int = 1


class Shot(NamedTuple):
    starts: Float[Array, "segments state"]
    ends: Float[Array, "segments state"]
    # With tangents: [segments, state, columns], by the segment's start and then by the inputs.
    # Without: the ends on the mesh of half steps, if they were asked for.
    extra: Array
    low: Float[Array, " state"]
    high: Float[Array, " state"]
    steps: Array
    finished: Array
    # When, late in the period, the path comes nearest to its start.
    return_time: Array


def shoot_with_tangents(
    field: Callable, shared: PyTree, method: Method, path: Path, plan: Plan
) -> Shot:
    """Integrate one period of x' = field(shared, t, x, parameters), with its Jacobians."""

    def run(lane_axes: Any, shared: PyTree, arrays: tuple[Path, Plan]) -> Shot:
        (path, plan), dtype = arrays, arrays[0].nodes.dtype
        size, inputs, unit = path.nodes.shape[1], len(path.inputs), [1] * (path.nodes.ndim - 2)
        stepper = BundleStepper(field, shared, lane_axes, method, size)
        seeds = np.eye(inputs, 1 + size + inputs, 1 + size, dtype)
        identity = np.eye(size, size + inputs, dtype=dtype).reshape(size, -1, *unit)
        mix = _mesh.generic_direction(size).astype(dtype).reshape(-1, *unit) * plan.accuracy.scale

        def step(time: Array, h: Array, bundle: PyTree, scale: Array) -> tuple:
            after, error = stepper.step(time, h, bundle, path.inputs, seeds, scale)
            probe = stepper.mix(after, mix), stepper.mix(error, mix)
            return after, stepper.column(error, 0), probe

        def begin(x: Array) -> Array:
            tangents = jnp.broadcast_to(identity, (size, size + inputs, *x.shape[1:]))
            return jnp.concatenate([x[:, None], tangents], 1)

        return _integrate(stepper, step, begin, path, plan)

    return lanes_last(run)(shared, (path, plan))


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

    def run(lane_axes: Any, shared: PyTree, arrays: tuple[Path, Plan, Array | None]) -> Shot:
        path, plan, halved = arrays
        stepper = BundleStepper(field, shared, lane_axes, method, path.nodes.shape[1])
        seeds = np.zeros((len(path.inputs), 1), path.nodes.dtype)
        alone = lambda time, h, x, scale: stepper.step(time, h, x, path.inputs, seeds, scale)
        if halved is None:

            def single(*arguments: Any) -> tuple:
                after, error = alone(*arguments)
                return after, stepper.column(error, 0), None

            return _integrate(stepper, single, lambda x: x[:, None], path, plan)

        def double(time: Array, h: Array, bundle: PyTree, scale: Array) -> tuple:
            # One loop takes the whole step and the two halves, so the stages compile once.
            def take(index: Array, carry: tuple) -> tuple:
                whole, error, halves = carry
                is_whole, start = index == 0, jnp.where(index == 2, time + h / 2, time)
                x = select(is_whole, whole, halves)
                after, new_error = alone(start, jnp.where(is_whole, h, h / 2), x, scale)
                return select(is_whole, (after, new_error, halves), (whole, error, after))

            whole, halves = stepper.slice(bundle, 0), stepper.slice(bundle, 1)
            count = jnp.where(jnp.any(halved & plan.active), 3, 1)
            whole, error, halves = lax.fori_loop(0, count, take, (whole, whole, halves))
            return stepper.join(whole, halves), stepper.column(error, 0), None

        shot = _integrate(stepper, double, lambda x: jnp.stack([x, x], 1), path, plan)
        return shot._replace(extra=shot.extra[:, :, 0])

    return lanes_last(run)(shared, (path, plan, halved))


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


def _integrate(
    stepper: BundleStepper, step: Callable, begin: Callable, path: Path, plan: Plan
) -> Shot:
    """`step` gives the next bundle, its state's error and a probe; `begin` makes a bundle."""
    method, lanes = stepper.method, path.nodes.shape[2:]

    def advance(now: _Progress, end: Array) -> _Progress:
        running = now.alive & (now.time < end)
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        if method.steps is None:
            target = _mesh.step_towards(now.time, now.step, end)
        else:
            target = (jnp.round(now.time * method.steps) + 1) / method.steps
            target = jnp.where(target > end - 0.5 / method.steps, end, target)
        h = target - now.time
        bundle, error, probe = step(now.time, h, now.bundle, scale)
        before, x = stepper.column(now.bundle, 0), stepper.column(bundle, 0)
        if method.steps is None:
            keeps_sign = plan.accuracy.keeps_sign & ((now.low > 0) | (now.high < 0))
            accuracy = plan.accuracy._replace(scale=scale, keeps_sign=keeps_sign)
            ratio = _mesh.error_ratio(accuracy, h * plan.turns, before, x, error, probe)
            accepted, proposed = ratio <= 1, _mesh.next_step(h, ratio, method.order)
            # A step cut short by the segment's end says little about the next one.
            proposed = jnp.where(
                accepted & (target == end), jnp.maximum(proposed, now.step), proposed
            )
            proposed = jnp.where(running, jnp.minimum(proposed, _mesh.LONGEST_STEP), now.step)
            failed = _mesh.has_collapsed(now.time, proposed)
        else:
            accepted, proposed = jnp.all(jnp.isfinite(x), 0), now.step
            failed = ~accepted
        moved = target, bundle, jnp.minimum(now.low, x), jnp.maximum(now.high, x)
        stayed = now.time, now.bundle, now.low, now.high
        time, bundle, low, high = select(running & accepted, moved, stayed)
        alive = now.alive & ~(running & (failed | (now.steps >= plan.step_limit)))
        distance = jnp.sum(((x - path.nodes[0]) / scale) ** 2, 0)
        nearer = running & accepted & (target > _LATE) & (distance < now.return_distance)
        nearest = select(nearer, (distance, target), (now.return_distance, now.return_time))
        return _Progress(time, proposed, bundle, low, high, now.steps + running, alive, *nearest)

    at = lambda array, k: lax.dynamic_index_in_dim(array, k, keepdims=False)
    put = lambda array, value, k: lax.dynamic_update_index_in_dim(array, value, k, 0)

    def segment(carry: tuple) -> tuple:
        k, now, starts, bundles = carry
        time, end = at(plan.times, k), at(plan.times, k + 1)
        x = jnp.where(at(plan.chained, k), stepper.column(now.bundle, 0), at(path.nodes, k))
        now = now._replace(
            time=time,
            bundle=stepper.pack(begin(x)),
            low=jnp.where(time < end, jnp.minimum(now.low, x), now.low),
            high=jnp.where(time < end, jnp.maximum(now.high, x), now.high),
        )
        unfinished = lambda now: jnp.any(now.alive & (now.time < end))
        now = fused(lambda now: lax.while_loop(unfinished, lambda n: advance(n, end), now))(now)
        return k + 1, now, put(starts, x, k), put(bundles, stepper.unpack(now.bundle), k)

    x = path.nodes[0]
    first_step, steps = jnp.full(lanes, _mesh.FIRST_STEP, x.dtype), jnp.zeros(lanes, jnp.int32)
    far, time, bundle = jnp.full(lanes, jnp.inf, x.dtype), plan.times[0], stepper.pack(begin(x))
    first = _Progress(time, first_step, bundle, x, x, steps, plan.active, far, time + 1)
    bundles = jnp.zeros((len(path.nodes), *begin(x).shape), x.dtype)
    _, last, starts, bundles = lax.while_loop(
        lambda carry: jnp.any(carry[1].alive & (at(plan.times, carry[0]) < 1)),
        segment,
        (jnp.uint32(0), first, path.nodes, bundles),
    )
    ends, extra = bundles[:, :, 0], bundles[:, :, 1:]
    return Shot(starts, ends, extra, last.low, last.high, last.steps, last.alive, last.return_time)
