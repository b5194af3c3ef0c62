"""The shooting problem: its unknowns, its residual and the residual's Jacobian."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.dense import matmul
from .._flow.mesh import Accuracy
from .._flow.shot import Path
from .._flow.stepper import Method
from .._model import parameters as _parameters
from .._model.function import Field, Function
from .._model.parameters import Slot

# The spacing of the paper's closure points, where `steps` does not set one.
_CLOSURE_SPACING = 1 / 1024
# Fractions of the period at which the field is compared with itself one period later.
PROBE_TIMES = (0.1319, 0.4142, 0.7548)
# Beyond this many unknowns, reverse mode keeps the cost of constraints linear in the segments.
_FORWARD_MODE_UNKNOWNS = 256


class Unknowns(NamedTuple):
    nodes: Float[Array, "segments state"]
    # The period if it is free, then the freed parameters of the system and of the symmetry.
    scalars: Float[Array, " scalars"]


class Residual(NamedTuple):
    gaps: Float[Array, "segments state"]
    conditions: Float[Array, " conditions"]


class SegmentGrid(NamedTuple):
    """What the residual depends on besides the problem and the unknowns."""

    times: Float[Array, " segments+1"]
    accuracy: Accuracy
    # The inner product of the phase condition; zero lets the phase drift.
    phase_metric: Float[Array, " state"]

    @property
    def in_use(self) -> Array:
        return self.times[:-1] < 1

    @property
    def is_last(self) -> Array:
        return self.in_use & (self.times[1:] >= 1)


class Planes(NamedTuple):
    """Linear conditions on the flattened unknowns. They stand in for the phase condition."""

    normals: Float[Array, "planes unknowns"]
    origin: Float[Array, " unknowns"]


@dataclasses.dataclass(frozen=True)
class Formulation:
    """The static part of a problem."""

    method: Method
    fixed: tuple[int, ...]
    # "forced": the period is a set multiple of the system's forcing period.
    period: Literal["free", "given", "forced"]
    free_system: tuple[Slot, ...]
    free_symmetry: tuple[Slot, ...]
    closure_points: int
    splits_segments: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    field: Field
    symmetry: Function | None
    constraints: Function | None
    # The guess: it holds the fixed components, and anchors the phase condition.
    start: Float[Array, " state"]
    period: Array
    tol: Array
    max_iterations: Array
    max_steps: Array
    formulation: Formulation = dataclasses.field(metadata={"static": True})
    planes: Planes | None = None

    @property
    def is_fixed(self) -> np.ndarray:
        return np.isin(np.arange(self.field.size), self.formulation.fixed)

    @property
    def has_phase_condition(self) -> bool:
        return self.field.is_autonomous and not self.formulation.fixed and self.planes is None

    @property
    def scalar_count(self) -> int:
        count = (self.formulation.period == "free") + _parameters.count(
            self.field, self.formulation.free_system
        )
        if self.symmetry is not None:
            count += _parameters.count(self.symmetry, self.formulation.free_symmetry)
        return count

    def first_scalars(self) -> Array:
        parts = [self.period[None]] if self.formulation.period == "free" else []
        parts.append(_parameters.read(self.field, self.formulation.free_system))
        if self.symmetry is not None:
            parts.append(_parameters.read(self.symmetry, self.formulation.free_symmetry))
        return jnp.concatenate(parts)

    def resolve(self, scalars: Array) -> tuple[Field, Function | None, Array]:
        """The system, symmetry and period that `scalars` stand for."""
        period, symmetry = self.period, self.symmetry
        if self.formulation.period == "free":
            period, scalars = scalars[0], scalars[1:]
        field = _parameters.write(self.field, self.formulation.free_system, scalars)
        if symmetry is not None:
            used = _parameters.count(field, self.formulation.free_system)
            symmetry = _parameters.write(symmetry, self.formulation.free_symmetry, scalars[used:])
        if self.formulation.period == "forced":
            # A symmetry can undo half a cycle of the forcing.
            parts = 1 if symmetry is None else 2
            cycles = lax.stop_gradient(jnp.round(parts * period / abs(self.field.forcing_period)))
            period = jnp.maximum(cycles, 1) / parts * abs(field.forcing_period)
        return field, symmetry, period

    def pin(self, unknowns: Unknowns) -> Unknowns:
        """`unknowns` with the fixed components as guessed."""
        pinned = (np.arange(len(unknowns.nodes)) == 0)[:, None] & self.is_fixed
        return unknowns._replace(nodes=jnp.where(pinned, self.start, unknowns.nodes))

    def path(self, unknowns: Unknowns, slots: tuple[Slot, ...]) -> Path:
        """What a shot starts from. Its inputs are the period and the parameters in `slots`."""
        field, _, period = self.resolve(unknowns.scalars)
        return Path(unknowns.nodes, jnp.append(period, _parameters.read(field, slots)))

    def target(self, x: Array, scalars: Array) -> Array:
        """Where the orbit that starts at `x` must end."""
        symmetry = self.resolve(scalars)[1]
        return x if symmetry is None else symmetry(x)


def with_parameters(slots: tuple[Slot, ...]) -> Callable:
    """The field in the form that a shot takes."""
    return lambda field, t, x, values: _parameters.write(field, slots, values)(t, x)


def repetition_defect(problem: Problem, unknowns: Unknowns, scale: Array) -> Array:
    """How far the field one period on, seen through the symmetry, is from the field now."""
    field, _, period = problem.resolve(unknowns.scalars)
    x = unknowns.nodes[0]
    defects = []
    for fraction in PROBE_TIMES[:1] if field.is_autonomous else PROBE_TIMES:
        now = field(fraction * period, x)
        image, expected = jax.jvp(lambda x: problem.target(x, unknowns.scalars), (x,), (now,))
        later = field((1 + fraction) * period, image)
        defects.append((later - expected) / lax.stop_gradient(scale / period + abs(now)))
    return jnp.concatenate(defects)


def _closure_gaps(problem: Problem, unknowns: Unknowns, end: Array, scale: Array) -> Array:
    """The paper's further blocks: the gap one, two, ... steps past the end of the period."""
    field, _, period = problem.resolve(unknowns.scalars)
    method = problem.formulation.method
    h = period * (_CLOSURE_SPACING if method.steps is None else 1 / method.steps)

    def further(pair: Array, index: Array) -> tuple[Array, Array]:
        step = lambda t, x: method.step(field, t, h, x, scale)[0]
        pair = jax.vmap(step)(jnp.stack([index * h, period + index * h]), pair)
        return pair, (pair[1] - problem.target(pair[0], unknowns.scalars)) / scale

    first = jnp.stack([unknowns.nodes[0], end])
    return lax.scan(further, first, jnp.arange(problem.formulation.closure_points - 1))[1].ravel()


def _conditions(
    problem: Problem, grid: SegmentGrid, unknowns: Unknowns, end: Array
) -> tuple[Array, np.ndarray]:
    """The rows beyond the gaps, and which of them are in arbitrary units."""
    scale = grid.accuracy.scale
    relative, arbitrary = [jnp.zeros(0)], [jnp.zeros(0)]
    if problem.formulation.closure_points > 1:
        relative.append(_closure_gaps(problem, unknowns, end, scale))
    if problem.formulation.period == "free" and not problem.field.is_autonomous:
        # Closure alone holds for a whole curve of periods.
        relative.append(repetition_defect(problem, unknowns, scale))
    if problem.has_phase_condition:
        normal = problem.field(0, problem.start) * grid.phase_metric * grid.phase_metric
        arbitrary.append(jnp.sum(normal * (unknowns.nodes[0] - problem.start))[None])
    if problem.constraints is not None:
        field, symmetry, period = problem.resolve(unknowns.scalars)
        arbitrary.append(
            problem.constraints(field, symmetry, unknowns.nodes, grid.times, period, grid.accuracy)
        )
    if problem.planes is not None:
        offset = jnp.append(unknowns.nodes, unknowns.scalars) - problem.planes.origin
        arbitrary.append(jnp.sum(problem.planes.normals * offset, 1))
    rows = jnp.concatenate(relative + arbitrary)
    return rows, np.arange(len(rows)) >= sum(map(len, relative))


def at_last(grid: SegmentGrid, blocks: Array) -> Array:
    return jnp.sum(jnp.where(grid.is_last.reshape(-1, *[1] * (blocks.ndim - 1)), blocks, 0), 0)


def gaps_between(grid: SegmentGrid, ends: Array, nodes: Array, target: Array) -> Array:
    following = jnp.where(grid.is_last[:, None], target, jnp.roll(nodes, -1, 0))
    return jnp.where(grid.in_use[:, None], ends - following, 0)


def residual(problem: Problem, grid: SegmentGrid, unknowns: Unknowns, ends: Array) -> Residual:
    """The residual, given where the segments end."""
    target = problem.target(unknowns.nodes[0], unknowns.scalars)
    return Residual(
        gaps_between(grid, ends, unknowns.nodes, target),
        _conditions(problem, grid, unknowns, at_last(grid, ends))[0],
    )


class Jacobian(NamedTuple):
    """The residual's Jacobian by blocks. The head is the first node, then the scalars."""

    end_by_node: Float[Array, "segments state state"]
    end_by_scalars: Float[Array, "segments state scalars"]
    target_by_head: Float[Array, "state head"]
    # By every node, or by the first alone if no condition reads the others.
    conditions_by_nodes: Float[Array, "conditions nodes state"]
    conditions_by_scalars: Float[Array, "conditions scalars"]

    def times(self, grid: SegmentGrid, change: Unknowns) -> Residual:
        nodes, scalars = change
        ends = matmul(self.end_by_node, nodes[..., None])[..., 0]
        ends += matmul(self.end_by_scalars, scalars)
        target = matmul(self.target_by_head, jnp.concatenate([nodes[0], scalars]))
        return Residual(gaps_between(grid, ends, nodes, target), self.conditions_times(change))

    def conditions_times(self, change: Unknowns) -> Array:
        read = change.nodes[: self.conditions_by_nodes.shape[1]]
        by_nodes = jnp.sum(self.conditions_by_nodes * read, (1, 2))
        return by_nodes + matmul(self.conditions_by_scalars, change.scalars)


def linearise(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    slots: tuple[Slot, ...],
) -> tuple[Residual, Jacobian, np.ndarray]:
    """The residual, its Jacobian, and which conditions are in arbitrary units.

    `ends` and `jacobians` come from a shot of `problem.path(unknowns, slots)`.
    """
    nodes, scalars = unknowns
    size = nodes.shape[1]
    inputs_by_scalars = jax.jacfwd(lambda s: problem.path(Unknowns(nodes, s), slots).inputs)
    by_node = jacobians[..., :size]
    by_scalars = matmul(jacobians[..., size:], inputs_by_scalars(scalars))
    target_by_head = jnp.concatenate(jax.jacfwd(problem.target, (0, 1))(nodes[0], scalars), 1)

    reads_all = problem.constraints is not None or problem.formulation.closure_points > 1
    reads_all |= problem.planes is not None
    read = nodes if reads_all else nodes[:1]
    is_arbitrary = []

    def conditions(moved: Array, moved_scalars: Array) -> tuple[Array, Array]:
        moved_ends = ends + matmul(by_node, (moved - read)[..., None])[..., 0]
        moved_ends += matmul(by_scalars, moved_scalars - scalars)
        rows, arbitrary = _conditions(
            problem, grid, Unknowns(moved, moved_scalars), at_last(grid, moved_ends)
        )
        is_arbitrary.append(arbitrary)
        return rows, rows

    many = read.size > _FORWARD_MODE_UNKNOWNS or (reads_all and problem.constraints is None)
    differentiate = jax.jacrev if many and problem.formulation.closure_points == 1 else jax.jacfwd
    blocks, rows = differentiate(conditions, (0, 1), has_aux=True)(read, scalars)
    gaps = gaps_between(grid, ends, nodes, problem.target(nodes[0], scalars))
    jacobian = Jacobian(by_node, by_scalars, target_by_head, *blocks)
    return Residual(gaps, rows), jacobian, is_arbitrary[0]
