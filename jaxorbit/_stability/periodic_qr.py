"""The monodromy matrix in periodic Schur form, without ever forming it.

An orthonormal frame is carried round the orbit and straightened after every step, so each step
leaves a triangular factor. Repeated laps sort the frame by growth. The factors are multiplied
with one logarithmic scale per row, which keeps rows of 1e+300 and 1e-300000 equally accurate.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import repeat_while, select, stop_gradient
from .._backend.dense import matmul, orthonormalise, solve_linear
from .._backend.host import Kernel, count_operations, padded, steps_between_pauses
from .._backend.lanes import in_groups
from .._backend.native import fused
from .._flow import mesh as _mesh
from .._flow.bundle import BundleStepper, WithParameters, step_cost, with_tangents
from .._flow.curve import Curve
from .._flow.flow import loop, with_reversible_loops
from .._flow.pointwise import linearised_map, rate
from .._flow.stepper import DEFAULT_METHOD, Method
from .._model.arrays import xp
from .._model.precision import by_precision, integer, real
from .._shooting.troughs import unit_for

_MAX_LAPS = 6
_FEWEST_NODES = 64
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
        along = rate(curve.field, x) / curve.accuracy.scale
        aligned = xp.concatenate([along[:, None], frame[:, 1:]], 1)
    last = orthonormalise(aligned)
    upper = np.triu(np.ones(frame.shape, bool))
    factor = xp.where(upper, matmul(last.T, frame), 0)
    logs = xp.where(upper, lap.row_logs, -np.inf)
    top = xp.max(logs, 1)
    rows = matmul(factor * xp.exp(logs - top[:, None]), lap.rows)
    tiny = np.finfo(x.dtype).tiny
    lengths = stop_gradient(xp.max(abs(rows), 1)) + tiny
    diagonal = xp.sum(factor * np.eye(len(x), dtype=x.dtype), 1)
    return Lap(
        lap.first,
        last,
        rows / lengths[:, None],
        top + xp.log(lengths),
        lap.diagonal_logs + stop_gradient(xp.log(abs(diagonal) + tiny)),
    )


class _Progress(NamedTuple):
    """`x` is the state at `time`, within this `segment`."""

    segment: Array
    time: Array
    step: Array
    x: Array
    lap: Lap
    steps: Array


def _is_under_way(now: _Progress) -> Array:
    within_limit = now.steps < 8 * _mesh.max_steps(len(now.x))
    return (now.time < 1) & ~_mesh.has_collapsed(now.time, now.step) & within_limit


def _carry_frame(
    curve: Curve, tolerance: Array, first: _Progress, pause: Array, bounded: bool = False
) -> _Progress:
    """Step on to the end of the period, or until the count of steps is `pause`."""
    method, size = curve.method, len(first.x)
    still = lax.stop_gradient(curve)
    accuracy = still.accuracy._replace(tolerance=tolerance / 10, probe_tolerance=tolerance)
    scale = accuracy.scale[:, None]
    inputs, no_seeds = still.period[None], np.zeros((1, 1 + size))
    stepper = BundleStepper(WithParameters(), still.field, None, method, size, compact=True)
    at = lambda array, k: lax.dynamic_index_in_dim(array, k, keepdims=False)

    def differentiable_step(curve: Curve, time: Array, h: Array, bundle: Array) -> tuple:
        field = lambda time, x: curve.period * curve.field(curve.period * time, x)
        advance = lambda x, _: method.step(field, time, h, x, accuracy.scale)
        return with_tangents(advance, bundle, inputs, no_seeds)

    def advance(now: _Progress) -> _Progress:
        segment, time, step, x, lap, steps = now
        end = at(still.times, segment + 1)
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
        arrives = accepted & (target == end)
        step = jnp.where(arrives, jnp.maximum(step, proposed), proposed)
        segment += arrives
        x = jnp.where(arrives, at(curve.nodes, segment), x)
        return _Progress(segment, time, step, x, lap, steps + 1)

    return loop(
        lambda now: _is_under_way(now) & (now.steps < pause), advance, first, bounded=bounded
    )


_carry_frame_compiled = Kernel(lambda *arguments: fused(_carry_frame)(*arguments), loops=True)


def _carry_frame_on_host(curve: Curve, tolerance: Any, now: _Progress) -> _Progress:
    # Only a few counts of nodes, so that orbits share the kernel.
    count = int(_FEWEST_NODES ** np.ceil(np.log(max(len(curve.nodes), 2)) / np.log(_FEWEST_NODES)))
    nodes, times = padded(curve.nodes, count), padded(curve.times, count + 1, 1)
    curve = dataclasses.replace(curve, nodes=nodes, times=times)
    size = curve.field.size
    cost = step_cost(curve.field, curve.method, size, 1 + size) + 4 * size**3
    while _is_under_way(now):
        now = _carry_frame_compiled(
            curve, real(tolerance), now, now.steps + steps_between_pauses(cost)
        )
    count_operations(int(now.steps) * cost)
    return now


def _lap(curve: Curve, frame: Array, tolerance: Array, active: Array, bounded: bool) -> Lap:
    zeros, none = xp.zeros(len(frame), frame.dtype), integer(0)
    lap = Lap(frame, frame, xp.eye(len(frame), dtype=frame.dtype), zeros, zeros)
    first = _Progress(none, real(0), real(_mesh.FIRST_STEP), curve.nodes[0], lap, none)
    plain = dataclasses.replace(curve, symmetry=None, method=_method(curve))
    if xp.on_host:
        last = _carry_frame_on_host(plain, tolerance, first)
    else:
        last = _carry_frame(plain, tolerance, first, xp.where(active, 2**30, 0), bounded)
    returned = last.lap.last * xp.where(last.time == 1, 1, np.nan)
    if curve.symmetry is not None:
        scale = stop_gradient(curve.accuracy.scale)[:, None]
        turn = linearised_map(curve.symmetry, curve.nodes[0])[1] * scale.T / scale
        returned = solve_linear(turn, returned)
    return _absorb(curve, last.lap, curve.nodes[0], returned)


def blocks(lap: Lap, has_trivial: bool) -> tuple[Array, Array]:
    """For each column of the frame its diagonal block, and the coupling that this neglects."""
    lap = stop_gradient(lap)
    index = np.arange(len(lap.first))
    ahead = index[:, None] > index  # [cut, column]: the column comes before the cut
    turn = abs(matmul(lap.first.T, lap.last))
    from_ahead = xp.max(xp.where(ahead[:, None, :], turn, 0), 2)
    coupling = xp.max(xp.where(ahead, 0, from_ahead), 1)
    weakest = xp.min(xp.where(ahead & (index >= has_trivial), lap.diagonal_logs, np.inf), 1)
    gap = weakest - xp.max(xp.where(ahead, -np.inf, lap.diagonal_logs), 1)
    is_cut = ((coupling < by_precision(1e-9, 1e-4)) & (gap > 3)) | (index <= has_trivial)
    block = xp.sum(is_cut & (index[:, None] >= index), 1)
    return block, xp.max(xp.where(is_cut, coupling, 0))


@functools.lru_cache(maxsize=16)
def _generic_frame(size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]


def _laps(
    curve: Curve, active: Array, orbit_error: Array, *, least: float, bounded: bool
) -> tuple[Lap, Lap]:
    size, has_trivial = curve.field.size, curve.field.is_autonomous
    frame, zeros = (
        xp.asarray(_generic_frame(size), curve.nodes.dtype),
        xp.zeros(size, curve.nodes.dtype),
    )
    seed = _absorb(curve, Lap(frame, frame, frame, zeros, zeros), curve.nodes[0], frame)
    directions = _mesh.generic_direction(curve.nodes.size).reshape(curve.nodes.shape)
    scale = curve.accuracy.scale
    units = xp.where(curve.accuracy.keeps_sign, unit_for(abs(curve.nodes), scale), scale)
    nudge = stop_gradient(xp.minimum(ROUGHNESS * orbit_error, 1e-2) * units)

    def again(carry: tuple) -> tuple:
        settled, _, sorting, pending, count = carry
        nodes = curve.nodes + xp.where(sorting, 0, nudge * xp.tanh(directions))
        lap = _lap(
            dataclasses.replace(curve, nodes=nodes.astype(zeros.dtype)),
            xp.where(sorting, settled.last, settled.first),
            xp.where(sorting, 1, 3 * ROUGHNESS) * (zeros[0] + step_tolerance()),
            pending,
            bounded,
        )
        block, _ = blocks(lap, has_trivial)
        logs = xp.maximum(
            lap.diagonal_logs, max(least, UNRESOLVED) if curve.method.is_implicit else least
        )
        spread = xp.max(xp.where(block[:, None] == block, logs[:, None] - logs, 0))
        unsorted = sorting & (spread > _BLOCK_RANGE) & (count < _MAX_LAPS)
        return select(sorting, lap, settled), lap, unsorted, sorting, count + 1

    first = seed, seed, active, active, np.int32(1)
    settled, rough, *_ = repeat_while(lambda carry: carry[3], again, first, _MAX_LAPS + 1)
    return settled, stop_gradient(rough)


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
