"""The one residual, and its Jacobian by blocks.

Its rows are the gaps between segments, then the conditions: first those that call the user's
functions, and last the linear ones.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, stop_gradient
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import (
    angle_periods,
    image,
    image_change,
    linearised_map,
    rate,
    rates,
    slow_rate,
    whole_turns,
)
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting.conservation import total_changes
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._propagation.runge_kutta.scheme import Scheme

# The spacing of the paper's closure points, where `steps` does not set one.
_CLOSURE_SPACING = 1 / 1024
# Fractions of the period at which the field is compared with itself one period later.
PROBE_TIMES = (0.1319, 0.4142, 0.7548)
# Beyond this many unknowns, reverse mode keeps the cost of constraints linear in the segments.
_FORWARD_MODE_UNKNOWNS = 256
# What is over within this share of the period has no say in the phase.
_INSTANT = 1e-3


class Residual(NamedTuple):
    gaps: Float[Array, "segments state"]
    conditions: Float[Array, " conditions"]


class Jacobian(NamedTuple):
    """The residual's Jacobian by blocks. The head is the first node, then the scalars."""

    end_by_node: Float[Array, "segments state state"]
    end_by_scalars: Float[Array, "segments state scalars"]
    target_by_head: Float[Array, "state head"]
    # By every node, or by the first alone if no condition reads the others.
    conditions_by_nodes: Float[Array, "conditions nodes state"]
    conditions_by_scalars: Float[Array, "conditions scalars"]

    @property
    def target_by_scalars(self) -> Array:
        return self.target_by_head[:, len(self.target_by_head) :]

    def times(self, grid: SegmentGrid, change: Unknowns) -> Residual:
        nodes, scalars = change
        ends = matmul(self.end_by_node, nodes[..., None])[..., 0]
        ends += matmul(self.end_by_scalars, scalars)
        target = matmul(self.target_by_head, xp.concatenate([nodes[0], scalars]))
        read = nodes[: self.conditions_by_nodes.shape[1]]
        conditions = xp.sum(self.conditions_by_nodes * read, (1, 2))
        conditions += matmul(self.conditions_by_scalars, scalars)
        return Residual(_gaps(grid, ends, nodes, target), conditions)


def at_last(grid: SegmentGrid, blocks: Array) -> Array:
    return xp.sum(xp.where(grid.is_last.reshape(-1, *[1] * (blocks.ndim - 1)), blocks, 0), 0)


def _gaps(grid: SegmentGrid, ends: Array, nodes: Array, target: Array) -> Array:
    following = xp.concatenate([nodes[1:], nodes[:1]])
    following = xp.where(grid.times[1:, None] >= 1, target, following)
    return xp.where(grid.in_use[:, None], ends - following, 0)


def _gaps_of_states(
    problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array, closing: Array
) -> Array:
    """The gaps, in which a whole turn of an angle counts for nothing."""
    gaps = _gaps(grid, ends, unknowns.nodes, closing)
    if not problem.field.angles:
        return gaps
    return gaps - whole_turns(
        gaps, angle_periods(problem.resolve(unknowns.scalars)[0], unknowns.nodes[0])
    )


def target(problem: Problem, x: Array, scalars: Array) -> Array:
    """Where the orbit that starts at `x` must end."""
    return x if problem.symmetry is None else image(problem.resolve(scalars)[1], x)


def repetition_defect(problem: Problem, unknowns: Unknowns, scale: Array) -> Array:
    """How far the field one period on, seen through the symmetry, is from the field now."""
    field, symmetry, period = problem.resolve(unknowns.scalars)
    x = unknowns.nodes[0]
    ts = np.array(PROBE_TIMES[:1] if field.is_autonomous else PROBE_TIMES, x.dtype) * period
    at = lambda ts, x: rates(field, ts, xp.broadcast_to(x, (len(ts), len(x))))
    now = expected = at(ts, x)
    if symmetry is not None:
        expected = for_rows(lambda rate: image_change(symmetry, unknowns.nodes[0], rate), now)
        x = image(symmetry, x)
    return ((at(ts + period, x) - expected) / stop_gradient(scale / period + abs(now))).ravel()


def _closure_gaps(problem: Problem, unknowns: Unknowns, end: Array, scale: Array) -> Array:
    """The paper's further blocks: the gap one, two, ... steps past the end of the period."""
    field, _, period = problem.resolve(unknowns.scalars)
    propagator = cast(Scheme, problem.formulation.propagator)
    h = period * (_CLOSURE_SPACING if propagator.steps is None else 1 / propagator.steps)

    def further(pair: Array, index: Array) -> tuple[Array, Array]:
        step = lambda t, x: propagator.step(field, t, h, x, scale)[0]
        pair = jax.vmap(step)(jnp.stack([index * h, period + index * h]), pair)
        return pair, (pair[1] - target(problem, pair[0], unknowns.scalars)) / scale

    first = jnp.stack([unknowns.nodes[0], end])
    return lax.scan(further, first, jnp.arange(problem.formulation.closure_points - 1))[1].ravel()


def demands_repetition(problem: Problem) -> bool:
    """With a free period and a forcing, closure alone holds for a whole curve of periods."""
    return problem.formulation.period == "free" and not problem.field.is_autonomous


def _row_counts(problem: Problem) -> tuple[int, int, int]:
    """How many conditions are relative to the state, are constraints, and are linear."""
    blocks = problem.formulation.closure_points - 1 + len(PROBE_TIMES) * demands_repetition(problem)
    constraints = 0 if problem.constraints is None else problem.constraints.output_size
    linear = problem.has_phase_condition if problem.planes is None else len(problem.planes.normals)
    linear += 0 if problem.formulation.totals is None else len(problem.formulation.totals.rows)
    return blocks * problem.field.size, constraints, int(linear)


def has_arbitrary_units(problem: Problem) -> np.ndarray:
    """One flag for each condition."""
    counts = _row_counts(problem)
    return np.arange(sum(counts)) >= counts[0]


@Kernel
def _nonlinear_rows(problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array) -> Array:
    rows, scale = [], grid.accuracy.scale
    if problem.formulation.closure_points > 1:
        rows.append(_closure_gaps(problem, unknowns, at_last(grid, ends), scale))
    if demands_repetition(problem):
        rows.append(repetition_defect(problem, unknowns, scale))
    if problem.constraints is not None:
        field, symmetry, period = problem.resolve(unknowns.scalars)
        rows.append(
            problem.constraints(field, symmetry, unknowns.nodes, grid.times, period, grid.accuracy)
        )
    return jnp.concatenate(rows)


def _nodes_read(problem: Problem, unknowns: Unknowns) -> Array:
    reads_all = problem.constraints is not None or problem.formulation.closure_points > 1
    return unknowns.nodes if reads_all or problem.planes is not None else unknowns.nodes[:1]


@Kernel
def _linearised_nonlinear_rows(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    blocks: tuple[Array, Array] | None,
) -> tuple[Array, Array, Array]:
    read, scalars = _nodes_read(problem, unknowns), unknowns.scalars

    def rows_at(moved: Array, moved_scalars: Array) -> tuple[Array, Array]:
        moved_ends = ends
        if blocks is not None:
            moved_ends += matmul(blocks[0], (moved - read)[..., None])[..., 0]
            moved_ends += matmul(blocks[1], moved_scalars - scalars)
        return (_nonlinear_rows(problem, grid, Unknowns(moved, moved_scalars), moved_ends),) * 2

    reverses = read.size > _FORWARD_MODE_UNKNOWNS and problem.formulation.closure_points == 1
    differentiate = jax.jacrev if reverses else jax.jacfwd
    derivatives, rows = differentiate(rows_at, (0, 1), has_aux=True)(read, scalars)
    return rows, *derivatives


def _linear_rows(problem: Problem, grid: SegmentGrid, unknowns: Unknowns) -> tuple:
    """The totals and the planes or the phase condition, with derivatives by the nodes and scalars."""
    rows, totals = _plane_rows(problem, grid, unknowns), problem.formulation.totals
    if totals is None:
        return rows
    weights = real(totals.rows) if grid.weights is None else grid.weights
    changes, slopes = total_changes(problem.field, weights, problem.start, unknowns.nodes[0])
    by_nodes = xp.where(np.arange(rows[1].shape[1])[:, None] == 0, slopes[:, None], 0)
    by_scalars = np.zeros((len(weights), len(unknowns.scalars)), weights.dtype)
    own = changes, by_nodes, by_scalars
    return tuple(map(xp.concatenate, zip(own, rows)))


def flow_direction(problem: Problem, field: Dynamics, x: Array) -> Array:
    """The rate at `x`, which for a stiff system is without its fast transients."""
    propagator = problem.formulation.propagator
    if not propagator.is_implicit or field.features.has_events or propagator.is_matrix_free:
        return rate(field, x)
    return slow_rate(field, x, _INSTANT * problem.period)


def _phase_normal(problem: Problem, grid: SegmentGrid) -> Array:
    along = flow_direction(problem, problem.field, problem.start)
    return along * grid.phase_metric * grid.phase_metric


def _plane_rows(problem: Problem, grid: SegmentGrid, unknowns: Unknowns) -> tuple:
    read, scalars = _nodes_read(problem, unknowns), unknowns.scalars
    if problem.planes is not None:
        normals, origin = problem.planes
        rows = xp.sum(normals * (xp.append(read, scalars) - origin), 1)
        return rows, normals[:, : read.size].reshape(-1, *read.shape), normals[:, read.size :]
    count = int(problem.has_phase_condition)
    by_scalars = np.zeros((count, len(scalars)), read.dtype)
    if not count:
        return np.zeros(0, read.dtype), np.zeros((0, *read.shape), read.dtype), by_scalars
    normal = _phase_normal(problem, grid)
    by_nodes = xp.where(np.arange(len(read))[:, None] == 0, normal, 0)
    return xp.sum(normal * (read[0] - problem.start))[None], by_nodes[None], by_scalars


def linearised_conditions(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    blocks: tuple[Array, Array] | None = None,
) -> tuple[Array, Array, Array]:
    """The conditions, and their derivatives by the nodes and by the scalars.

    Only closure points need the `ends`, and their derivatives by those two in `blocks`.
    """
    rows = _linear_rows(problem, grid, unknowns)
    if not any(_row_counts(problem)[:2]):
        return rows
    nonlinear = _linearised_nonlinear_rows(problem, grid, unknowns, ends, blocks)
    return tuple(map(xp.concatenate, zip(nonlinear, rows)))


def residual(problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array) -> Residual:
    """The residual, given where the segments end."""
    rows = _linear_rows(problem, grid, unknowns)[0]
    if any(_row_counts(problem)[:2]):
        rows = xp.concatenate([_nonlinear_rows(problem, grid, unknowns, ends), rows])
    closing = target(problem, unknowns.nodes[0], unknowns.scalars)
    return Residual(_gaps_of_states(problem, grid, unknowns, ends, closing), rows)


@Kernel
def _forced_period_by_scalars(problem: Problem, scalars: Array) -> Array:
    return jax.jacfwd(lambda scalars: problem.resolve(scalars)[2])(scalars)


@Kernel
def _target_by_scalars(problem: Problem, x: Array, scalars: Array) -> Array:
    return jax.jacfwd(target, 2)(problem, x, scalars)


def target_by_scalars(problem: Problem, x: Array, scalars: Array) -> Array:
    if problem.formulation.free_symmetry:
        return _target_by_scalars(problem, x, scalars)
    return np.zeros((len(x), len(scalars)), x.dtype)


def inputs_by_scalars(problem: Problem, scalars: Array, slots: tuple[Slot, ...]) -> Array:
    """The derivative of `problem.path(unknowns, slots).inputs`."""
    formulation = problem.formulation
    picks = _parameters.selection(problem.field, slots, formulation.free_system)
    matrix = np.zeros((1 + len(picks), len(scalars)), picks.dtype)
    first = int(formulation.period == "free")
    matrix[0, :first], matrix[1:, first : first + picks.shape[1]] = 1, picks
    if formulation.period == "forced" and formulation.free_system:
        return xp.concatenate([_forced_period_by_scalars(problem, scalars)[None], matrix[1:]])
    return matrix  # type: ignore[return-value]


def _linearised_target(problem: Problem, x: Array, scalars: Array) -> tuple[Array, Array]:
    if problem.symmetry is None:
        return x, xp.asarray(np.eye(len(x), len(x) + len(scalars), dtype=x.dtype))
    closing, by_node = linearised_map(problem.resolve(scalars)[1], x)
    return closing, xp.concatenate([by_node, target_by_scalars(problem, x, scalars)], 1)


def linearise(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    slots: tuple[Slot, ...],
) -> tuple[Residual, Jacobian]:
    """`ends` and `jacobians` come from a shot along `problem.path(unknowns, slots)`."""
    nodes, scalars = unknowns
    size = nodes.shape[1]
    by_node, by_scalars = jacobians[..., :size], jacobians[..., size:]
    formulation = problem.formulation
    are_inputs = formulation.period == "free" and not formulation.free_symmetry
    if not (are_inputs and slots == formulation.free_system):
        by_scalars = matmul(by_scalars, inputs_by_scalars(problem, scalars, slots))
    closing, target_by_head = _linearised_target(problem, nodes[0], scalars)
    rows = linearised_conditions(problem, grid, unknowns, ends, (by_node, by_scalars))
    jacobian = Jacobian(by_node, by_scalars, target_by_head, *rows[1:])
    return Residual(_gaps_of_states(problem, grid, unknowns, ends, closing), rows[0]), jacobian
