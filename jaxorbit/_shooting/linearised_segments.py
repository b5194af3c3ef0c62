"""The ends of an orbit's segments and their Jacobians, in a form that can be differentiated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.control import any_lane
from .._backend.lanes import in_groups
from .._backend.tangents import (
    lanes_first,
    perturbed_jvp,
)
from .._flow import mesh as _mesh
from .._flow.bundle import WithParameters, vectorises
from .._flow.events import margin
from .._flow.flow import EventLog, flow
from .._flow.shot import Path, Plan, shoot_with_tangents
from .._flow.stepper import Method
from .._model import parameters as _parameters
from .._model.arrays import xp
from .._model.function import Field
from .._model.parameters import Slot
from .._model.precision import integer, usual_promotion
from .._model.survey import require_second_derivatives
from .problem import SegmentGrid


class Shooting(NamedTuple):
    """How the segments are integrated, and the parameters that their Jacobians are taken by."""

    method: Method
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


def _segment_end(shooting: Shooting, field: Field, grid: SegmentGrid, *segment: Array) -> Array:
    inputs, node, start, length = segment
    field, period = _parameters.write(field, shooting.slots, inputs[1:]), inputs[0]
    span, accuracy = (start * period, length * period, period), _for_derivatives(grid.accuracy)
    if not shooting.is_timed:
        return flow(shooting.method, field, node, *span, accuracy, bounded=True)
    log = EventLog(jnp.zeros(1, node.dtype), jnp.int32(0))
    end, log = flow(shooting.method, field, node, *span, accuracy, bounded=True, log=log)
    delay = log.times - period
    return jnp.append(end, jnp.where(abs(delay) < margin(accuracy.tolerance) * period, delay, 0))


def segment_ends(
    shooting: Shooting, field: Field, path: Path, grid: SegmentGrid, active: Array
) -> Array:
    end = functools.partial(_segment_end, shooting, field, grid, path.inputs)
    return _over_segments(end, path, grid, active)


def shot_for_derivatives(
    shooting: tuple,
    field: Field,
    path: Path,
    grid: SegmentGrid,
    active: Array,
) -> tuple[Array, Array]:
    """The ends of the segments, and their Jacobians to the accuracy of the orbit itself."""
    method, slots, is_timed = Shooting(*shooting)

    def run(field: Field, path: Path, grid: SegmentGrid, active: Array) -> tuple[Array, Array]:
        limit = integer(4 * (method.steps or _mesh.max_steps(field.size)) + len(path.nodes))
        chained = xp.zeros(len(path.nodes), bool)
        plan = Plan(grid.times, chained, _for_derivatives(grid.accuracy), limit, active)
        shot = shoot_with_tangents(WithParameters(slots), field, method, path, plan)
        ends, jacobians = shot.ends, shot.extra
        if is_timed:
            is_locked = grid.is_last & (abs(shot.closing.lag) < margin(grid.accuracy.tolerance))
            delays = xp.where(is_locked[:, None], shot.closing.delays, 0)
            ends = xp.concatenate([ends, delays[:, :1]], 1)
            jacobians = xp.concatenate([jacobians, delays[:, None, 1:]], 1)
        return ends, xp.where(shot.finished, jacobians, np.nan)

    return in_groups(run, vectorise=vectorises(field, method))(field, path, grid, active)


# The same, which can be differentiated.
linearised_segments = jax.custom_jvp(shot_for_derivatives, nondiff_argnums=(0,))


@usual_promotion
def _linearised_segments_jvp(static: tuple, primals: tuple, tangents: tuple) -> tuple:
    shooting, (grid, active) = Shooting(*static), primals[2:]
    require_second_derivatives(primals[0])

    def by_flow(moving: tuple[Field, Path]) -> tuple[Array, Array]:
        field, path = moving

        def linearised(node: Array, *span: Array) -> tuple[Array, Array]:
            twice = lambda x, z: (_segment_end(shooting, field, grid, z, x, *span),) * 2
            blocks, end = jax.jacfwd(twice, (0, 1), has_aux=True)(node, path.inputs)
            return end, jnp.concatenate(blocks, 1)

        return lanes_first(_over_segments(linearised, path, grid, active))

    return perturbed_jvp(by_flow, primals[:2], tangents[:2])


linearised_segments.defjvp(_linearised_segments_jvp, symbolic_zeros=True)
