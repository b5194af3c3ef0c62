"""The ends of an orbit's segments and their Jacobians, in a form that can be differentiated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import any_lane
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import integer, usual_promotion
from jaxorbit._backend.tangents import lanes_first, perturbed_jvp
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics, require_second_derivatives
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._problems.orbit.shooting.problem import SegmentGrid
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.flow import EventLog
from jaxorbit._propagation.shot import Path, Plan


class Shooting(NamedTuple):
    """How the segments are integrated, and the parameters that their Jacobians are taken by."""

    propagator: Propagator
    slots: tuple[Slot, ...]
    # Whether each end has one more entry: the delay of a reset at the end of the period, or zero.
    is_timed: bool = False


def _for_derivatives(accuracy: _mesh.Accuracy) -> _mesh.Accuracy:
    return accuracy._replace(probe_tolerance=10 * accuracy.tolerance)


def _over_segments(function: Callable, path: Path, grid: SegmentGrid, active: Array) -> PyTree:
    """`function(node, start, length)` for each segment in use, and zeros for the others."""
    lengths = jnp.where(active, jnp.diff(grid.times), 0)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, path.nodes[0], lengths[0], lengths[0])
    zeros = lambda *_: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    each = lambda item: lax.cond(any_lane(item[0]), function, zeros, *item[1:])
    return lax.map(each, (grid.in_use & active, path.nodes, grid.times[:-1], lengths))


def _segment_end(shooting: Shooting, field: Dynamics, grid: SegmentGrid, *segment: Array) -> Array:
    inputs, node, start, length = segment
    field, period = _parameters.write(field, shooting.slots, inputs[1:]), inputs[0]
    span, accuracy = (start * period, length * period, period), _for_derivatives(grid.accuracy)
    if not shooting.is_timed:
        return shooting.propagator.advance(field, node, span, accuracy, bounded=True)
    log = EventLog(jnp.zeros(1, node.dtype), jnp.int32(0))
    end, log = shooting.propagator.advance(field, node, span, accuracy, bounded=True, log=log)
    delay = log.times - period
    return jnp.append(end, jnp.where(abs(delay) < margin(accuracy.tolerance) * period, delay, 0))


def segment_ends(
    shooting: Shooting, field: Dynamics, path: Path, grid: SegmentGrid, active: Array
) -> Array:
    end = functools.partial(_segment_end, shooting, field, grid, path.inputs)
    return _over_segments(end, path, grid, active)


def shot_for_derivatives(
    shooting: tuple,
    field: Dynamics,
    path: Path,
    grid: SegmentGrid,
    active: Array,
) -> tuple[Array, Array]:
    """The ends of the segments, and their Jacobians to the accuracy of the orbit itself."""
    propagator, slots, is_timed = Shooting(*shooting)

    def run(field: Dynamics, path: Path, grid: SegmentGrid, active: Array) -> tuple[Array, Array]:
        limit = integer(4 * (propagator.steps or _mesh.max_steps(field.size)) + len(path.nodes))
        chained = xp.zeros(len(path.nodes), bool)
        plan = Plan(grid.times, chained, _for_derivatives(grid.accuracy), limit, active)
        shot = propagator.linearise(field, slots, path, plan)
        ends, jacobians = shot.ends, shot.extra
        if is_timed:
            is_locked = grid.is_last & (abs(shot.closing.lag) < margin(grid.accuracy.tolerance))
            delays = xp.where(is_locked[:, None], shot.closing.delays, 0)
            ends = xp.concatenate([ends, delays[:, :1]], 1)
            jacobians = xp.concatenate([jacobians, delays[:, None, 1:]], 1)
        return ends, xp.where(shot.finished, jacobians, np.nan)

    return in_groups(run, vectorise=propagator.vectorises(field))(field, path, grid, active)


# The same, which can be differentiated.
linearised_segments = jax.custom_jvp(shot_for_derivatives, nondiff_argnums=(0,))


@usual_promotion
def _linearised_segments_jvp(static: tuple, primals: tuple, tangents: tuple) -> tuple:
    shooting, (grid, active) = Shooting(*static), primals[2:]
    require_second_derivatives(primals[0])

    def by_flow(moving: tuple[Dynamics, Path]) -> tuple[Array, Array]:
        field, path = moving

        def linearised(node: Array, *span: Array) -> tuple[Array, Array]:
            twice = lambda x, z: (_segment_end(shooting, field, grid, z, x, *span),) * 2
            blocks, end = jax.jacfwd(twice, (0, 1), has_aux=True)(node, path.inputs)
            return end, jnp.concatenate(blocks, 1)

        return lanes_first(_over_segments(linearised, path, grid, active))

    return perturbed_jvp(by_flow, primals[:2], tangents[:2])


linearised_segments.defjvp(_linearised_segments_jvp, symbolic_zeros=True)
