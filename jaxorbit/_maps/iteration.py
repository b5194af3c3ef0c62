"""The propagator of a map. Each segment is one step, so a solve holds all the points of a cycle."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import fold_rows, row_at, select, stop_gradient, while_loop, with_row
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import sizes_of
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.products import in_blocks
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap, absorb
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._maps.map import MapDynamics, whole_steps
from jaxorbit._propagation.curve import Curve, counted_turns
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.shot import Path, Plan, Shot
from jaxorbit._propagation.tape import Tape, TapedStep

# A lift that moves by more turns in a step expands, and would lose its digits if it were followed.
_MOST_TURNS = 8
# Added to a Jacobian, in rounding errors of its size, so that a multiplier of 0 has a logarithm.
_FLATTEST = 8


def _start(field: MapDynamics, path: Path, arrived: Array, node: Array, is_chained: Array) -> Array:
    """That of a segment. A node keeps its own turns, or it would jump along a branch."""
    if field.angles:
        turns, offset = field.turns(node), arrived - path.nodes[0]
        is_far = abs(offset) > _MOST_TURNS * path.inputs[0] * turns
        arrived -= jnp.where(is_far, whole_turns(offset, turns), 0)
    return jnp.where(is_chained, arrived, node)


def _checked_image(field: MapDynamics, x: Array, accuracy: Accuracy) -> Array:
    """The image again, from both sides of `x`. It shows the map's rounding, and any jump there."""
    nudge = (
        accuracy.tolerance * accuracy.scale * jnp.tanh(generic_direction(len(x))).astype(x.dtype)
    )
    here, *sides = jax.vmap(field.image)(jnp.stack([x, x + nudge, x - nudge]))
    bend = sum(side - here for side in sides)
    bend -= whole_turns(bend, field.turns(x)) if field.angles else 0
    # Beyond the edge of its domain, it says nothing.
    return here + jnp.where(jnp.isfinite(bend), bend, 0)


def _image_by(slots: tuple[Slot, ...], field: MapDynamics, x: Array, inputs: Array) -> Array:
    return write(field, slots, inputs[1:]).image(x)


@Kernel
def _segment(
    options: Static, field: MapDynamics, path: Path, accuracy: Accuracy, *place: Array
) -> tuple[Array, Array, Array]:
    """Its start, its end, and its row of a shot's `extra`. `path` need only hold the first node."""
    (slots, has_tangents), (*ends, moves) = options.value, place
    moved = write(field, slots, path.inputs[1:])
    x = _start(moved, path, *ends)
    step = lambda x, inputs: jnp.where(moves, _image_by(slots, field, x, inputs), x)
    if has_tangents:
        extra = jnp.concatenate(jax.jacfwd(step, (0, 1))(x, path.inputs), 1)
    else:
        extra = jnp.where(moves, _checked_image(moved, x, accuracy), x)
    return x, step(x, path.inputs), extra


def _shot(field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan, tangents: bool) -> Shot:
    nodes, in_use = path.nodes, plan.times[:-1] < 1
    moves = xp.diff(whole_steps(plan.times * path.inputs[0])) > 0
    given = Static((slots, tangents)), field, Path(nodes[:1], path.inputs), plan.accuracy

    def take(carry: tuple) -> tuple:
        k, arrived, tables = carry
        row = _segment(*given, arrived, *(row_at(v, k) for v in (nodes, plan.chained, moves)))
        return k + 1, row[1], tuple(with_row(table, k, v) for table, v in zip(tables, row))

    columns = (nodes.shape[1] + len(path.inputs),) * tangents
    blank = nodes + 0, xp.zeros_like(nodes), xp.zeros((*nodes.shape, *columns), nodes.dtype)
    count = (xp.sum(in_use) * plan.active).astype(np.int32)
    first = np.int32(0), nodes[0], blank
    starts, ends, extra = while_loop(lambda carry: carry[0] < count, take, first)[2]
    points = xp.where(in_use[:, None], starts, starts[0])
    finished = plan.active & xp.all(xp.isfinite(ends))
    return Shot(starts, ends, extra, xp.min(points, 0), xp.max(points, 0), count, finished, real(1))


@Kernel
def _pushed(slots: Static, field: MapDynamics, *arrays: Array) -> Array:
    image = functools.partial(_image_by, slots.value, field)
    return jax.vmap(lambda *change: jax.jvp(image, arrays[1::-1], change)[1])(*arrays[2:])


@Kernel
def _pulled(slots: Static, field: MapDynamics, inputs: Array, x: Array, rows: Array) -> Array:
    pull = jax.vjp(functools.partial(_image_by, slots.value, field), x, inputs)[1]
    return jnp.concatenate(jax.vmap(pull)(rows), 1)


class _TapedStep(NamedTuple):
    pushed: Callable
    pulled: Callable
    inputs: int
    x: np.ndarray

    def push(self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
        by = np.zeros((len(rows), self.inputs)) if by is None else by
        return in_blocks(functools.partial(self.pushed, self.x), rows, by)

    def pull(self, rows: np.ndarray, scale: np.ndarray, *, credits: bool) -> tuple:
        both = in_blocks(functools.partial(self.pulled, self.x), rows)
        return both[:, : len(self.x)], both[:, len(self.x) :] if credits else 0.0


@Kernel
def _jacobian(field: MapDynamics, x: Array) -> Array:
    return jax.jacfwd(field.image)(x)


@Kernel
def _next_start(field: MapDynamics, path: Path, x: Array) -> Array:
    return _start(field, path, field.image(x), x, np.True_)


@Kernel
def _wraps(field: MapDynamics, x: Array) -> Array:
    """For each angle, whether the map takes it back into one turn."""
    turns = field.turns(x)
    gains = lambda shift: jnp.diagonal(
        jax.vmap(field.image)(x + 0.11 * turns + shift * jnp.diag(turns))
    )
    return abs(gains(1) - gains(0)) < turns / 2


@counted_turns.register(MapDynamics)
def _counted_turns(field: Dynamics, x: Array, turns: Array) -> Array:
    """A map that wraps its angles does not say how they got there."""
    return xp.where(_wraps(field, x), 0, turns)


@dataclasses.dataclass(frozen=True)
class Iteration(Propagator):
    is_matrix_free: bool
    solver = steps = None
    may_cut = False

    def shoot(self, field: Dynamics, path: Path, plan: Plan, halved: Array | None = None) -> Shot:
        return _shot(field, (), path, plan, tangents=False)

    def linearise(self, field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan) -> Shot:
        return _shot(field, slots, path, plan, tangents=True)

    def record(
        self,
        field: Dynamics,
        slots: tuple[Slot, ...],
        path: Path,
        plan: Plan,
        *,
        probes: bool = False,
    ) -> Shot:
        shot = _shot(field, slots, path, plan, tangents=False)
        pushed, pulled = (
            one.bound(Static(slots), field, path.inputs) for one in (_pushed, _pulled)
        )
        step_from = functools.partial(_TapedStep, pushed, pulled, len(path.inputs))
        segments: list[list[TapedStep]] = [[step_from(x)] for x in shot.starts[: shot.steps]]
        return shot._replace(extra=Tape(segments, plan.accuracy.scale))

    def advance(
        self,
        field: Dynamics,
        x: Array,
        span: tuple[Array, Array, Array],
        accuracy: Accuracy,
        **options: object,
    ) -> Array:
        start, duration, _ = stop_gradient(span)
        moves = whole_steps(start + duration) > whole_steps(start)
        return jnp.where(moves, cast(MapDynamics, field).image(x), x)

    def carry_frame(
        self, curve: Curve, tolerance: Array, active: Array, bounded: bool, lap: Lap
    ) -> Lap:
        scale = stop_gradient(curve.accuracy.scale)

        def take(lap: Lap, x: Array, in_use: Array) -> Lap:
            factor = _jacobian(curve.field, x) * scale / scale[:, None]
            size = stop_gradient(xp.max(abs(factor)))
            least = _FLATTEST * epsilon() * xp.where(size > 0, size, epsilon())
            frame = matmul(factor, lap.last) + least * lap.last
            return select(in_use, absorb(lap, frame, may_be_flat=True), lap)

        return fold_rows(take, lap, curve.nodes, curve.times[:-1] < 1)

    def for_sampling(self, curve: Curve) -> Curve:
        """With the turns of its angles as the map itself gives them."""
        if not curve.field.angles:
            return curve
        field, nodes, period = stop_gradient((curve.field, curve.nodes, curve.period))
        path, turns = Path(nodes[:1], period[None]), angle_periods(field, nodes[0])

        def take(carry: tuple, k: Array, node: Array) -> tuple:
            arrived, shifts = carry
            shift = whole_turns(arrived - node, turns)
            return _next_start(field, path, node + shift), with_row(shifts, k, shift)

        first, places = (nodes[0], xp.zeros_like(nodes)), np.arange(len(nodes))
        return dataclasses.replace(
            curve, nodes=curve.nodes + fold_rows(take, first, places, nodes)[1]
        )

    def extent(self, field: Dynamics, shot: Shot, guess: Array, known: Array | None) -> Array:
        """A fixed point does not move, so the points' own size counts. One at zero keeps some of
        the size of its guess."""
        least = by_precision(1e-2, 0.1) * sizes_of(guess) if known is None else known
        turns = angle_periods(field, guess)
        return xp.where(turns > 0, turns, xp.maximum(xp.maximum(shot.high, -shot.low), least))

    def carried_scale(self, scale: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.maximum(scale, own)

    def segments(self, curve: Curve, usual: int) -> int:
        period = without_derivatives(curve.period)
        if is_traced(period) or not np.all(np.asarray(period) >= 1):
            return curve.nodes.shape[-2]
        return round(np.max(np.asarray(period)).item())


@propagator_for.register(MapDynamics)
def _iteration(field: Dynamics, solver: object = None, steps: int | None = None) -> Iteration:
    if solver is not None or steps is not None:
        raise ValueError("A Map is not integrated, so leave `solver` and `steps` out.")
    return Iteration(is_matrix_free=field.size > DENSE_LIMIT)
