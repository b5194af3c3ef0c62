"""Many shots of unlike length. A lane that finishes a segment takes on the next one that waits."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxorbit._backend.control import at, select
from jaxorbit._backend.lanes import SMALL_GROUP
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.serial import all_batched, entry_of, for_each_set, next_set, with_entry
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._propagation.runge_kutta.bundle import BundleStepper
from jaxorbit._propagation.runge_kutta.dense import shoot_by, with_halves
from jaxorbit._propagation.runge_kutta.integrator import (
    Integrand,
    Integrator,
    Progress,
    first_progress,
    shot_from,
)
from jaxorbit._propagation.shot import Path, Plan, Shot


def shoot_in_queue(
    integrand: Integrand, field: Dynamics, path: Path, plan: Plan, halved: Any
) -> Shot:
    """`shoot_by` for a field that `vectorises`. Under `vmap`, a plan that is not active costs nothing."""

    @custom_vmap
    def single(field: Dynamics, *course: PyTree) -> Shot:
        return shoot_by(integrand, field, *course)

    @single.def_vmap
    @usual_promotion
    def batched(size: int, flags: Any, field: Dynamics, *course: PyTree) -> tuple[Shot, PyTree]:
        course = all_batched(course, tuple(flags[1:]), size)
        tables = fused(lambda *given: _Queue(integrand, flags[0], *given).run())(field, *course)
        shots = jax.vmap(lambda *rows: with_halves(shot_from(*rows), halved))(*tables)
        return shots, jax.tree.map(lambda _: True, shots)

    return single(field, path, plan, halved)


class _Lane(NamedTuple):
    """An `entry` past the last stands for none."""

    entry: Array
    segment: Array
    end: Array
    now: Progress
    # The leaves of the field that differ between entries.
    leaves: list[Array]
    # These hold only what a step reads.
    path: Path
    plan: Plan
    halved: Any


class _Results(NamedTuple):
    """By entry, and then by segment. A last row takes what idle lanes write."""

    lasts: Progress
    starts: Array
    bundles: Array


class _Carry(NamedTuple):
    lanes: _Lane
    # The entry that is next in the queue.
    waiting: Array
    results: _Results


def _put(table: Array, value: Array, entry: Array, segment: Array) -> Array:
    corner = entry, segment, *[jnp.zeros_like(entry)] * value.ndim
    return lax.dynamic_update_slice(table, value[None, None], corner)


class _Queue(NamedTuple):
    integrand: Integrand
    are_batched: Dynamics
    field: Dynamics
    paths: Path
    plans: Plan
    halved: Any

    @property
    def _count(self) -> int:
        return len(self.plans.active)

    def _stepper(self, field: Dynamics, *, in_lanes: bool) -> BundleStepper:
        axes = jax.tree.map(lambda flag: 0 if flag else None, self.are_batched)
        integrand, lane_axes = self.integrand, (axes,) if in_lanes else None
        return BundleStepper(
            integrand.field, field, lane_axes, integrand.scheme, field.size, compact=not in_lanes
        )

    def _begun(self, entry: Array, segment: Array, before: Progress | None) -> tuple[Array, _Lane]:
        """Where that segment starts, and a lane that is about to take it."""
        integrand, field = self.integrand, entry_of(self.field, self.are_batched, entry)
        own = functools.partial(at, index=entry)
        path, plan, halved = jax.tree.map(own, (self.paths, self.plans, self.halved))
        plan = plan._replace(active=plan.active & (entry < self._count))
        now = first_progress(integrand, field, path, plan, halved)
        now = now if before is None else select(segment > 0, before, now)
        stepper = self._stepper(field, in_lanes=False)
        x, now = Integrator(integrand, stepper, path, plan, halved, path.nodes[0]).begin(
            now, segment
        )
        bundle = self._stepper(field, in_lanes=True).pack(now.bundle, integrand.has_tangents)
        pairs = zip(jax.tree.leaves(field), jax.tree.leaves(self.are_batched))
        leaves, unread = [leaf for leaf, flag in pairs if flag], dict.fromkeys(("times", "chained"))
        course = Path(path.nodes[:1], path.inputs), plan._replace(**unread), halved
        end = at(plan.times, segment + 1)
        return x, _Lane(entry, segment, end, now._replace(bundle=bundle), leaves, *course)

    def _stepped(self, lanes: _Lane) -> _Lane:
        own = (jnp.moveaxis(leaf, -1, 0) for leaf in lanes.leaves)
        field = jax.tree.map(lambda v, flag: next(own) if flag else v, self.field, self.are_batched)
        stepper, (path, plan, halved) = self._stepper(field, in_lanes=True), lanes[-3:]
        integrator = Integrator(self.integrand, stepper, path, plan, halved, path.nodes[0])
        return lanes._replace(now=integrator.advance(lanes.now, lanes.end))

    def _served(self, index: Array, carry: _Carry) -> _Carry:
        """Note how the segment in this lane has ended, and give it another."""
        lanes, waiting, (lasts, starts, bundles) = carry
        column = lambda leaf: lax.dynamic_index_in_dim(leaf, index, leaf.ndim - 1, keepdims=False)
        entry, segment, end, now = jax.tree.map(column, lanes[:4])
        now = now._replace(bundle=self._stepper(self.field, in_lanes=True).unpack(now.bundle))
        lasts = with_entry(lasts, now._replace(bundle=None), entry)
        bundles = _put(bundles, now.bundle, entry, segment)

        goes_on = now.alive & (end < 1) & (segment + 1 < starts.shape[1])
        entry, segment = select(goes_on, (entry, segment + 1), (waiting, jnp.uint32(0)))
        x, lane = self._begun(entry, segment, now)
        results = _Results(lasts, _put(starts, x, entry, segment), bundles)
        waiting = next_set(self.plans.active, waiting + ~goes_on)
        return _Carry(with_entry(lanes, lane, index, -1), waiting, results)

    def _first(self) -> _Carry:
        nodes, zero = self.paths.nodes, jnp.uint32(0)
        idle = self._begun(zero + self._count, zero, None)[1]
        spread = lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, SMALL_GROUP))
        table = lambda leaf: jnp.zeros((self._count + 1, *leaf.shape), leaf.dtype)
        results = _Results(
            jax.tree.map(table, idle.now._replace(bundle=None)),
            jnp.concatenate([nodes, nodes[:1]]),
            table(jnp.zeros((*nodes.shape[1:], len(idle.now.bundle[0])), nodes.dtype)),
        )
        return _Carry(jax.tree.map(spread, idle), next_set(self.plans.active, zero), results)

    def run(self) -> _Results:
        has_work = lambda carry: (carry.lanes.entry < self._count) | (carry.waiting < self._count)

        def advance(carry: _Carry) -> _Carry:
            is_running = carry.lanes.now.alive & (carry.lanes.now.time < carry.lanes.end)
            carry = for_each_set(has_work(carry) & ~is_running, self._served, carry)
            return carry._replace(lanes=self._stepped(carry.lanes))

        last = lax.while_loop(lambda carry: jnp.any(has_work(carry)), advance, self._first())
        return jax.tree.map(lambda table: table[:-1], last.results)
