"""A shot: every segment of an orbit, with or without its tangents, on a mesh.

Nothing here can be differentiated; `flow` is the general, slower counterpart.
"""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.blas import one_blas_thread
from jaxorbit._backend.effort import Loop
from jaxorbit._backend.host import Static, count_operations, padded, steps_between_pauses
from jaxorbit._backend.lanes import lanes_last
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.progress import heartbeat
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot, count
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.events import on_host
from jaxorbit._propagation.runge_kutta.bundle import (
    BundleStepper,
    WithParameters,
    compacted,
    field_in,
    step_cost,
    takes_lanes,
)
from jaxorbit._propagation.runge_kutta.integrator import (
    Integrand,
    Integrator,
    Progress,
    first_progress,
    probe_of,
    shot_from,
)
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Path, Plan, Shot

# The host integrates as many segments in one call as have this many numbers in their bundles.
_PIECE_NUMBERS = 2048
# Unoptimised, an implicit step loses this much more than an explicit one, in building its matrices.
_IMPLICIT_LOSS = 4


def shoot(
    field: Callable,
    shared: PyTree,
    scheme: Scheme,
    path: Path,
    plan: Plan,
    *,
    halved: Array | None = None,
) -> Shot:
    """Integrate x' = field(shared, t, x, parameters), for any function `field`."""
    return shoot_by(Integrand(field, scheme, False), shared, path, plan, halved)


def shoot_by(
    integrand: Integrand, shared: PyTree, path: Path, plan: Plan, halved: Array | None = None
) -> Shot:
    if xp.on_host:
        with one_blas_thread() if integrand.scheme.is_implicit else contextlib.nullcontext():
            return with_halves(_shoot_in_pieces(integrand, shared, path, plan, halved), halved)

    def run(
        lane_axes: "tuple | None", shared: PyTree, arrays: tuple[Path, Plan, Array | None]
    ) -> Shot:
        path, plan, halved = arrays
        # Unrolled, one orbit's tangents would run 4% faster and take a tenth longer to compile.
        size, compact = path.nodes.shape[1], integrand.has_tangents and lane_axes is None
        stepper = BundleStepper(
            integrand.field, shared, lane_axes, integrand.scheme, size, compact=compact
        )
        first = first_progress(integrand, shared, path, plan, halved)
        first = first._replace(bundle=stepper.pack(first.bundle, integrand.has_tangents))
        return shot_from(
            *Integrator(integrand, stepper, path, plan, halved, path.nodes[0]).run(first)[2:]
        )

    if not takes_lanes(field_in(shared)):
        return with_halves(run(None, shared, (path, plan, halved)), halved)
    return with_halves(lanes_last(run)(shared, (path, plan, halved)), halved)


def with_halves(shot: Shot, halved: Array | None) -> Shot:
    """`shot`, whose `extra` is the ends on the mesh of half steps if those were asked for."""
    return shot if halved is None else shot._replace(extra=shot.extra[:, :, 0])


def _stepper(integrand: Integrand, shared: PyTree, path: Path) -> BundleStepper:
    size = path.nodes.shape[1]
    return BundleStepper(integrand.field, shared, None, integrand.scheme, size, compact=True)


@functools.partial(Loop, is_fused=True)
def _piece(static: Static, shared: PyTree, path: Path, plan: Plan, *rest: PyTree) -> tuple:
    integrand, stepper = static.value, _stepper(static.value, shared, path)
    run = lambda *given: Integrator(integrand, stepper, *given[:-3]).run(*given[-3:])
    return fused(run)(path, plan, *rest)


def _piece_arguments(
    integrand: Integrand,
    shared: PyTree,
    path: Path,
    plan: Plan,
    halved: Array | None,
    now: Progress,
    k: int,
    is_begun: Array,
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
        padded(plan.times[k : k + count + 1], count + 1, plan.times[-1]),
        chained,
        plan.accuracy,
        np.int32(plan.step_limit),
        plan.active,
        real(plan.turns),
        goal,
        probe=probe_of(plan) if integrand.has_tangents else None,
    )
    pause = now.steps + steps_between_pauses(step_cost(shared, integrand.scheme, size, columns))
    return (
        Static(integrand._replace(leaves_events=on_host.takes_events(field_in(shared)))),
        shared,
        Path(nodes, path.inputs),
        plan,
        halved,
        path.nodes[0],
        now,
        pause,
        is_begun,
    )


def _shoot_in_pieces(
    integrand: Integrand, shared: PyTree, path: Path, plan: Plan, halved: Array | None
) -> Shot:
    halved = None if integrand.has_tangents else np.bool_(bool(halved))
    now = first_progress(integrand, shared, path, plan, halved)
    starts, shared, k, is_begun = np.array(path.nodes), compacted(shared), 0, np.False_
    bundles = np.zeros((len(starts), *now.bundle.shape), starts.dtype)
    path, program = Path(starts, path.inputs), field_in(shared).program
    work = (integrand, program), program.scalar_length
    cost = step_cost(shared, integrand.scheme, *now.bundle.shape)
    loss = _IMPLICIT_LOSS if integrand.scheme.is_implicit else 1
    while now.alive and k < len(starts) and plan.times[k] < 1:
        if (
            is_begun
            and now.monitor
            and now.monitor.is_due
            and on_host.takes_events(field_in(shared))
        ):
            stepper = _stepper(integrand, shared, path)
            take = Integrator(integrand, stepper, path, plan, halved, starts[0]).take_event
            now = on_host.after_event(field_in(shared), take, now)
            continue
        # A segment in which it paused keeps its start.
        kept, given = int(is_begun), (integrand, shared, path, plan, halved, now, k, is_begun)
        steps = int(now.steps)
        done, is_begun, now, begun, ended = _piece.kernel(*work)(*_piece_arguments(*given))
        _piece.charge(*work, (int(now.steps) - steps) * cost * loss)
        count = min(int(done) + int(is_begun), len(starts) - k)
        starts[k + kept : k + count], bundles[k : k + count] = begun[kept:count], ended[:count]
        k += int(done)
        heartbeat()
    count_operations(int(now.steps) * cost)
    return shot_from(now, starts, bundles)


def prepare_shot(
    field: Dynamics, scheme: Scheme, slots: tuple[Slot, ...], *, tangents: bool
) -> None:
    """Start compiling the host's kernel for this shot, so that several compile side by side."""
    integrand, halved = (
        Integrand(WithParameters(slots), scheme, tangents),
        None if tangents else np.False_,
    )
    x, one = real(np.zeros(field.size)), real(1)
    path = Path(x[None], real(np.zeros(1 + count(field, slots))))
    accuracy = _mesh.Accuracy(one, one, x, x > 0)
    plan = Plan(real([0, 1]), np.zeros(1, bool), accuracy, integer(0), np.True_)
    now = first_progress(integrand, field, path, plan, halved)
    given = integrand, field.compact(), path, plan, halved, now
    kernel = _piece.kernel((integrand, field.program), field.program.scalar_length)
    kernel.prepare(*_piece_arguments(*given, 0, np.False_))
