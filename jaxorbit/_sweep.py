"""The hot loop: every segment of an orbit, with its forward-mode tangents, on a mesh.

Nothing here can be differentiated; `_flow` is the general, slower counterpart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from . import _mesh
from ._bundle import BundleStepper
from ._kernel import fused
from ._lanes import lanes_last, select
from ._stepper import Method


class Path(NamedTuple):
    """Where each segment starts, and the numbers other than the state that the field takes."""

    nodes: Float[Array, "segments state"]
    inputs: Float[Array, " inputs"]


class Plan(NamedTuple):
    """Segment k runs from `times[k]` to `times[k + 1]`; those of no length are skipped."""

    times: Float[Array, " segments+1"]
    # A chained segment ignores its node, and starts where the one before it ended.
    chained: Bool[Array, " segments"]
    reference: Path
    accuracy: _mesh.Accuracy
    step_limit: Array
    active: Array


class Sweep(NamedTuple):
    starts: Float[Array, "segments state"]
    ends: Float[Array, "segments state"]
    # By the segment's start, then by the inputs.
    jacobians: Float[Array, "segments state columns"]
    low: Float[Array, " state"]
    high: Float[Array, " state"]
    steps: Array
    finished: Array


def sweep(
    field: Callable, shared: PyTree, method: Method, path: Path, plan: Plan, *, check: bool = False
) -> Sweep:
    """Integrate x' = field(shared, time, x, inputs).

    With `check`, each step of the mesh is halved and no tangents are carried.
    """

    def run(lane_axes: Any, shared: PyTree, arrays: tuple[Path, Plan]) -> Sweep:
        stepper = BundleStepper(field, shared, lane_axes, method, arrays[0].nodes.shape[1])
        return _integrate(stepper, *arrays, check)

    return lanes_last(run)(shared, (path, plan))


class _Progress(NamedTuple):
    time: Array
    step: Array
    bundle: PyTree
    guide: PyTree  # the reference path and its probe
    low: Array
    high: Array
    steps: Array
    alive: Array


def _integrate(stepper: BundleStepper, path: Path, plan: Plan, check: bool) -> Sweep:
    method = stepper.method
    capacity, size, *lanes = path.nodes.shape
    dtype, inputs = path.nodes.dtype, len(path.inputs)
    columns = 0 if check else size + inputs
    seeds = np.eye(inputs, 1 + columns, 1 + size, dtype)
    unit = (1,) * len(lanes)
    identity = jnp.broadcast_to(
        np.eye(size, columns, dtype=dtype).reshape(size, columns, *unit), (size, columns, *lanes)
    )

    def fitted_step(now: _Progress, end: Array) -> tuple[Array, Array, PyTree, Array]:
        target = _mesh.step_towards(now.time, now.step, end)
        h = target - now.time
        scale = jnp.maximum(plan.accuracy.scale, now.high - now.low)
        keeps_sign = plan.accuracy.keeps_sign & ((now.low > 0) | (now.high < 0))
        guide, error = stepper.step(
            now.time, h, now.guide, plan.reference.inputs, np.zeros((inputs, 2), dtype), scale
        )
        after = stepper.column(guide, 0)
        ratio, probe = _mesh.error_ratio(
            plan.accuracy._replace(scale=scale, keeps_sign=keeps_sign),
            h,
            stepper.column(now.guide, 0),
            after,
            stepper.column(error, 0),
            stepper.column(guide, 1),
            stepper.column(error, 1),
        )
        accepted = ratio <= 1
        step = _mesh.next_step(h, ratio, method.order)
        # A step cut short by the segment's end says little about the next one.
        step = jnp.where(accepted & (target == end), jnp.maximum(step, now.step), step)
        guide = stepper.pack(jnp.stack([after, probe], 1))
        return target, accepted, guide, jnp.minimum(step, _mesh.LONGEST_STEP)

    def advance(now: _Progress, end: Array) -> _Progress:
        running = now.alive & (now.time < end)
        if method.steps is None:
            target, accepted, guide, step = fitted_step(now, end)
        else:
            target = (jnp.round(now.time * method.steps) + 1) / method.steps
            target = jnp.where(target > end - 0.5 / method.steps, end, target)
            accepted, guide, step = jnp.ones_like(running), now.guide, now.step
        h = target - now.time

        def substep(time: Array, h: Array, bundle: PyTree) -> PyTree:
            return stepper.step(time, h, bundle, path.inputs, seeds, plan.accuracy.scale)[0]

        if check:
            halve = lambda i, bundle: substep(now.time + i * h / 2, h / 2, bundle)
            bundle = lax.fori_loop(0, 2, halve, now.bundle)
        else:
            bundle = substep(now.time, h, now.bundle)
        x = stepper.column(bundle, 0)
        moved = (target, bundle, guide, jnp.minimum(now.low, x), jnp.maximum(now.high, x))
        stayed = (now.time, now.bundle, now.guide, now.low, now.high)
        time, bundle, guide, low, high = select(running & accepted, moved, stayed)
        failed = _mesh.has_collapsed(time, step) | (now.steps >= plan.step_limit)
        failed |= accepted & ~jnp.all(jnp.isfinite(x), 0)
        step = jnp.where(running, step, now.step)
        alive = now.alive & ~(running & failed)
        return _Progress(time, step, bundle, guide, low, high, now.steps + running, alive)

    def segment(carry: tuple) -> tuple:
        k, now, starts, bundles = carry
        at = lambda array, k: lax.dynamic_index_in_dim(array, k, keepdims=False)
        begin, end, chained = at(plan.times, k), at(plan.times, k + 1), at(plan.chained, k)
        x = jnp.where(chained, stepper.column(now.bundle, 0), at(path.nodes, k))
        guide = jnp.where(chained, stepper.column(now.guide, 0), at(plan.reference.nodes, k))
        used = begin < end
        now = now._replace(
            time=begin,
            bundle=stepper.pack(jnp.concatenate([x[:, None], identity], 1)),
            guide=stepper.pack(jnp.stack([guide, stepper.column(now.guide, 1)], 1)),
            low=jnp.where(used, jnp.minimum(now.low, x), now.low),
            high=jnp.where(used, jnp.maximum(now.high, x), now.high),
        )
        unfinished = lambda now: jnp.any(now.alive & (now.time < end))
        now = fused(lambda now: lax.while_loop(unfinished, lambda n: advance(n, end), now))(now)
        put = lambda array, value: lax.dynamic_update_index_in_dim(array, value, k, 0)
        return k + 1, now, put(starts, x), put(bundles, stepper.unpack(now.bundle))

    def segments_remain(carry: tuple) -> Array:
        k, now = carry[:2]
        return jnp.any(now.alive & (lax.dynamic_index_in_dim(plan.times, k, keepdims=False) < 1))

    x = path.nodes[0]
    probe = _mesh.generic_direction(size).astype(dtype).reshape(size, *unit) * plan.accuracy.scale
    first = _Progress(
        time=plan.times[0],
        step=jnp.full(lanes, _mesh.FIRST_STEP, dtype),
        bundle=stepper.pack(jnp.concatenate([x[:, None], identity], 1)),
        guide=stepper.pack(jnp.stack([x, probe], 1)),
        low=x,
        high=x,
        steps=jnp.zeros(lanes, jnp.int32),
        alive=plan.active,
    )
    bundles = jnp.zeros((capacity, size, 1 + columns, *lanes), dtype)
    _, last, starts, bundles = lax.while_loop(
        segments_remain, segment, (jnp.int32(0), first, path.nodes, bundles)
    )
    ends, jacobians = bundles[:, :, 0], bundles[:, :, 1:]
    return Sweep(starts, ends, jacobians, last.low, last.high, last.steps, last.alive)
