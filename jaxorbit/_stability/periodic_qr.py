"""The monodromy matrix in periodic Schur form, without ever forming it.

An orthonormal frame is carried round the orbit and straightened after every step, so each step
leaves a triangular factor. Repeated laps sort the frame by growth. The factors are multiplied
with one logarithmic scale per row, which keeps rows of 1e+300 and 1e-300000 equally accurate.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.dense import matmul, orthonormalise
from .._backend.lanes import any_lane, in_groups, select
from .._flow import mesh as _mesh
from .._flow.bundle import BundleStepper, with_tangents
from .._flow.curve import Curve
from .._flow.flow import loop, with_reversible_loops
from .._flow.stepper import DEFAULT_METHOD, Method
from .._model.precision import by_precision
from .._shooting.problem import with_parameters
from .._shooting.troughs import unit_for

_MAX_LAPS = 6
# Multipliers within this logarithmic range of each other are left to a dense eigensolver.
_BLOCK_RANGE = 9.0
# An implicit solver stops resolving a direction once it has shrunk below exp(UNRESOLVED).
UNRESOLVED = -700.0
ROUGHNESS = 4


class Lap(NamedTuple):
    """In scaled coordinates, monodromy = `last` @ diag(exp(`row_logs`)) @ `rows` @ `first`.T."""

    first: Float[Array, "state state"]
    last: Float[Array, "state state"]
    rows: Float[Array, "state state"]
    row_logs: Float[Array, " state"]
    diagonal_logs: Float[Array, " state"]


def step_tolerance() -> float:
    return by_precision(1e-11, 1e-5)


def _method(curve: Curve) -> Method:
    """The multipliers belong to the ODE, so they never use a mesh or order chosen by the user."""
    return Method(curve.method.solver, None) if curve.method.is_implicit else DEFAULT_METHOD


def _absorb(curve: Curve, lap: Lap, x: Array, frame: Array) -> Lap:
    """Straighten `frame`, the image of `lap.last`, and multiply its factor in."""
    aligned = frame
    if curve.field.is_autonomous:
        # The flow's direction is known, and would otherwise drift towards any unstable one.
        along = curve.field(0, x) / curve.accuracy.scale
        aligned = jnp.concatenate([along[:, None], frame[:, 1:]], 1)
    last = orthonormalise(aligned)
    upper = np.triu(np.ones(frame.shape, bool))
    factor = jnp.where(upper, matmul(last.T, frame), 0)
    logs = jnp.where(upper, lap.row_logs, -jnp.inf)
    top = jnp.max(logs, 1)
    rows = matmul(factor * jnp.exp(logs - top[:, None]), lap.rows)
    tiny = np.finfo(x.dtype).tiny
    lengths = lax.stop_gradient(jnp.max(abs(rows), 1)) + tiny
    diagonal = jnp.sum(factor * np.eye(len(x), dtype=x.dtype), 1)
    return Lap(
        lap.first,
        last,
        rows / lengths[:, None],
        top + jnp.log(lengths),
        lap.diagonal_logs + lax.stop_gradient(jnp.log(abs(diagonal) + tiny)),
    )


def _lap(curve: Curve, frame: Array, tolerance: Array, active: Array, bounded: bool) -> Lap:
    method, size = _method(curve), len(frame)
    still = lax.stop_gradient(curve)
    accuracy = still.accuracy._replace(tolerance=tolerance / 10, probe_tolerance=tolerance)
    scale = accuracy.scale[:, None]
    inputs, no_seeds = still.period[None], np.zeros((1, 1 + size))
    stepper = BundleStepper(with_parameters(()), still.field, None, method, size)

    def differentiable_step(curve: Curve, time: Array, h: Array, bundle: Array) -> tuple:
        field = lambda time, x: curve.period * curve.field(curve.period * time, x)
        advance = lambda x, _: method.step(field, time, h, x, accuracy.scale)
        return with_tangents(advance, bundle, inputs, no_seeds)

    def advance(carry: tuple, end: Array) -> tuple:
        time, step, x, lap, steps = carry
        target = _mesh.step_towards(time, step, end)
        h, bundle = target - time, jnp.concatenate([x[:, None], lap.last * scale], 1)
        before = lax.stop_gradient(bundle)
        if bounded:
            after, error = differentiable_step(still, time, h, before)
        else:
            after, error = stepper.step(time, h, before, inputs, no_seeds, accuracy.scale)
        resolved = (lap.diagonal_logs > UNRESOLVED) | (not method.is_implicit)
        worst = jnp.max(jnp.where(resolved, abs(error[:, 1:]), 0), 1)
        probe = accuracy.scale, worst
        ratio = _mesh.error_ratio(accuracy, h, before[:, 0], after[:, 0], error[:, 0], probe)
        accepted = ratio <= 1
        if bounded:
            after = differentiable_step(curve, time, jnp.where(accepted, h, 0), bundle)[0]
        moved = target, after[:, 0], _absorb(curve, lap, after[:, 0], after[:, 1:] / scale)
        time, x, lap = select(accepted, moved, (time, x, lap))
        proposed = jnp.minimum(_mesh.next_step(h, ratio, method.order), _mesh.LONGEST_STEP)
        step = jnp.where(accepted & (target == end), jnp.maximum(step, proposed), proposed)
        return time, step, x, lap, steps + 1

    def segment(carry: tuple, item: tuple) -> tuple[tuple, None]:
        (time, step, _, lap, steps), (node, end) = carry, item

        def unfinished(carry: tuple) -> Array:
            within_limit = carry[4] < 8 * _mesh.max_steps(size)
            return active & (carry[0] < end) & ~_mesh.has_collapsed(*carry[:2]) & within_limit

        first = time, step, node, lap, steps
        run = lambda: loop(unfinished, lambda c: advance(c, end), first, bounded=bounded)
        return lax.cond(any_lane(unfinished(first)), run, lambda: first), None

    zeros = jnp.zeros(size, frame.dtype)
    lap = Lap(frame, frame, jnp.eye(size, dtype=frame.dtype), zeros, zeros)
    first = zeros[0], zeros[0] + _mesh.FIRST_STEP, curve.nodes[0], lap, jnp.int32(0)
    (time, _, _, lap, _), _ = lax.scan(segment, first, (curve.nodes, still.times[1:]))
    returned = lap.last * jnp.where(time == 1, 1, jnp.nan)
    if curve.symmetry is not None:
        turn = jax.jacfwd(curve.symmetry)(curve.nodes[0]) * scale.T / scale
        returned = jnp.linalg.solve(turn, returned)
    return _absorb(curve, lap, curve.nodes[0], returned)


def blocks(lap: Lap, has_trivial: bool) -> tuple[Array, Array]:
    """For each column of the frame its diagonal block, and the coupling that this neglects."""
    lap = lax.stop_gradient(lap)
    index = np.arange(len(lap.first))
    ahead = index[:, None] > index  # [cut, column]: the column comes before the cut
    turn = abs(matmul(lap.first.T, lap.last))
    from_ahead = jnp.max(jnp.where(ahead[:, None, :], turn, 0), 2)
    coupling = jnp.max(jnp.where(ahead, 0, from_ahead), 1)
    weakest = jnp.min(jnp.where(ahead & (index >= has_trivial), lap.diagonal_logs, jnp.inf), 1)
    gap = weakest - jnp.max(jnp.where(ahead, -jnp.inf, lap.diagonal_logs), 1)
    is_cut = ((coupling < by_precision(1e-9, 1e-4)) & (gap > 3)) | (index <= has_trivial)
    block = jnp.sum(is_cut & (index[:, None] >= index), 1)
    return block, jnp.max(jnp.where(is_cut, coupling, 0))


def _laps(
    curve: Curve, active: Array, orbit_error: Array, *, least: float, bounded: bool
) -> tuple[Lap, Lap]:
    size, has_trivial = curve.field.size, curve.field.is_autonomous
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    frame, zeros = jnp.asarray(generic, curve.nodes.dtype), jnp.zeros(size, curve.nodes.dtype)
    seed = _absorb(curve, Lap(frame, frame, frame, zeros, zeros), curve.nodes[0], frame)
    directions = _mesh.generic_direction(curve.nodes.size).reshape(curve.nodes.shape)
    scale = curve.accuracy.scale
    units = jnp.where(curve.accuracy.keeps_sign, unit_for(abs(curve.nodes), scale), scale)
    nudge = lax.stop_gradient(jnp.minimum(ROUGHNESS * orbit_error, 1e-2) * units)

    def again(carry: tuple) -> tuple:
        settled, _, sorting, pending, count = carry
        nodes = curve.nodes + jnp.where(sorting, 0, nudge * jnp.tanh(directions))
        lap = _lap(
            dataclasses.replace(curve, nodes=nodes.astype(zeros.dtype)),
            jnp.where(sorting, settled.last, settled.first),
            jnp.where(sorting, 1, 3 * ROUGHNESS) * (zeros[0] + step_tolerance()),
            pending,
            bounded,
        )
        block, _ = blocks(lap, has_trivial)
        logs = jnp.maximum(
            lap.diagonal_logs, max(least, UNRESOLVED) if curve.method.is_implicit else least
        )
        spread = jnp.max(jnp.where(block[:, None] == block, logs[:, None] - logs, 0))
        unsorted = sorting & (spread > _BLOCK_RANGE) & (count < _MAX_LAPS)
        return select(
            pending, (select(sorting, lap, settled), lap, unsorted, sorting, count + 1), carry
        )

    maybe = lambda carry, _: (lax.cond(any_lane(carry[3]), again, lambda c: c, carry), None)
    first = seed, seed, active, active, jnp.int32(1)
    settled, rough, *_ = lax.scan(maybe, first, length=_MAX_LAPS + 1)[0]
    return settled, lax.stop_gradient(rough)


@with_reversible_loops
def laps(least: float, arguments: tuple[Curve, Array, Array], bounded: bool) -> tuple[Lap, Lap]:
    """For `(curve, active, orbit_error)`: a lap whose frame has settled, and a rough twin of it.

    The twin starts from nodes that are off by a multiple of the orbit's error, and takes longer
    steps. How much the multipliers differ measures their error. Multipliers below exp(`least`)
    get only absolute accuracy, which takes fewer laps.
    """
    if bounded:
        return _laps(*arguments, least=least, bounded=True)
    return in_groups(functools.partial(_laps, least=least, bounded=False), vectorise=False)(
        *arguments
    )
