"""The propagators of an implicit system. Each segment starts from a consistent state."""

import functools
from collections.abc import Callable
from typing import cast

import diffrax
import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._implicit.consistent import Transition, consistent_state
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE
from jaxorbit._propagation.ode import MatrixFree, RungeKutta, for_ode, propagator_for
from jaxorbit._propagation.runge_kutta.radau import Radau9
from jaxorbit._propagation.runge_kutta.scheme import STIFF_SCHEME, Scheme
from jaxorbit._propagation.shot import Path, Plan, Shot

# A path that ends within so many of its sizes has not blown up.
_BOUNDED = 1e4


def _consistent_nodes(field: ImplicitDynamics, path: Path, plan: Plan) -> Array:
    """The steps' derivatives need no change, since they depend on a node only through its charges."""
    if not field.splitting.algebraic:
        return path.nodes
    # A switch right after a node counts as before it.
    ahead = margin(plan.accuracy.tolerance) * field.features.has_events
    ts = ((plan.times[:-1] + ahead) * path.inputs[0]).astype(path.nodes.dtype)
    is_start = (plan.times[:-1] < 1) & ~plan.chained & plan.active
    at = lambda t, x: consistent_state(field, Transition(t, x))
    if xp.on_host:
        return np.stack(
            [at(np.asarray(t), x) if flag else x for t, x, flag in zip(ts, path.nodes, is_start)]
        )
    one = lambda item: jax.lax.cond(item[2], at, lambda _, x: x, *item[:2])
    return jax.lax.map(one, (ts, path.nodes, is_start))


def _from_consistent(
    shoot: Callable[[Path], Shot], field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan
) -> Shot:
    """The shot, whose monitor names a singular point if that is where it stopped."""
    nodes = _consistent_nodes(
        cast(ImplicitDynamics, write(field, slots, path.inputs[1:])), path, plan
    )
    shot = shoot(path._replace(nodes=nodes))
    assert (monitor := shot.monitor) is not None
    sizes = _BOUNDED * (plan.accuracy.scale + abs(path.nodes[0]))
    has_blown_up = xp.any(xp.maximum(shot.high, -shot.low) > xp.max(sizes))
    is_explained = (
        has_blown_up | (shot.steps > plan.step_limit) | ~xp.all(xp.isfinite(path.nodes[0]))
    )
    is_explained |= monitor.has_jumped & field.features.is_opaque
    is_explained |= monitor.mode is not None and monitor.mode.trouble != RESULTS.successful
    is_singular = plan.active & ~shot.finished & ~is_explained
    monitor = monitor._replace(
        fault=xp.where(is_singular, np.int32(RESULTS.singular), monitor.fault)
    )
    starts = xp.where(plan.chained[:, None], shot.starts, path.nodes)
    return shot._replace(starts=starts, monitor=monitor)


class Collocation(RungeKutta):
    def shoot(self, field: Dynamics, path: Path, plan: Plan, halved: Array | None = None) -> Shot:
        shoot = functools.partial(super().shoot, field, plan=plan, halved=halved)
        return _from_consistent(shoot, field, (), path, plan)

    def linearise(self, field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan) -> Shot:
        shoot = functools.partial(super().linearise, field, slots, plan=plan)
        return _from_consistent(shoot, field, slots, path, plan)

    def record(
        self,
        field: Dynamics,
        slots: tuple[Slot, ...],
        path: Path,
        plan: Plan,
        *,
        probes: bool = False,
    ) -> Shot:
        shoot = functools.partial(super().record, field, slots, plan=plan, probes=probes)
        return _from_consistent(shoot, field, slots, path, plan)


class SparseCollocation(Collocation, MatrixFree):
    def prepare(self, field: Dynamics, slots: tuple[Slot, ...]) -> None:
        super().prepare(cast(ImplicitDynamics, field).right_side(), slots)


@functools.lru_cache(maxsize=64)
def _made(kind: type[Collocation], steps: int | None) -> Collocation:
    return kind(STIFF_SCHEME.solver, steps)


@for_ode.register(ImplicitDynamics)
def _for_any_scheme(field: ImplicitDynamics, scheme: Scheme) -> Collocation:
    is_sparse = field.size > SMALL_STIFF_STATE and not (
        field.features.has_events or field.splitting.moves
    )
    return _made(SparseCollocation if is_sparse else Collocation, scheme.steps)


@propagator_for.register(ImplicitDynamics)
def _collocation(
    field: ImplicitDynamics, solver: diffrax.AbstractSolver | None = None, steps: int | None = None
) -> Collocation:
    if solver is not None and type(solver) is not Radau9:
        raise ValueError(
            "An ImplicitSystem is integrated by `Radau9`, the one solver here that takes a mass "
            "matrix. Leave `solver` out."
        )
    return cast(Collocation, for_ode(field, Scheme(STIFF_SCHEME.solver, steps)))
