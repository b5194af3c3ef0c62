"""The monodromy matrix in periodic Schur form, without ever forming it.

An orthonormal frame is carried round the orbit and straightened after every step, so each step
leaves a triangular factor. Repeated laps sort the frame by growth. The factors are multiplied
with one logarithmic scale per row, which keeps rows of 1e+300 and 1e-300000 equally accurate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import at, repeat_while, select, stop_gradient
from jaxorbit._backend.host import Kernel, count_operations, padded, steps_between_pauses
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._dynamics.features import features_of, require_second_derivatives
from jaxorbit._dynamics.pointwise import linearised, linearised_map
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._linalg.dense import matmul, orthonormalise, solve_linear
from jaxorbit._linalg.generic import generic_direction, generic_frame
from jaxorbit._problems.orbit.shooting.troughs import unit_for
from jaxorbit._problems.orbit.stability.pieces import Pieces, cut, for_frames, widest_range
from jaxorbit._problems.orbit.stiffness import is_stiff_at
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.curve import Curve, equally_spaced, first_rate, plain_shot
from jaxorbit._propagation.events.modes import Held, Mode, cross, hold, jump, margin, settle
from jaxorbit._propagation.runge_kutta.bundle import (
    BundleStepper,
    WithParameters,
    step_cost,
    with_tangents,
)
from jaxorbit._propagation.runge_kutta.flow import loop, with_reversible_loops
from jaxorbit._propagation.runge_kutta.monitor import Monitor, check_step
from jaxorbit._propagation.runge_kutta.scheme import DEFAULT_METHOD, STIFF_METHOD, Method

_MAX_LAPS, _PRESORTING_LAPS = 6, 3
_FEWEST_NODES = 64
# Multipliers within this logarithmic range of each other are left to a dense eigensolver.
_BLOCK_RANGE = 9.0
# In tolerances of a step, the coupling that is lost among the other errors of a lap.
_NEGLIGIBLE = 10
# An implicit solver stops resolving a direction that has shrunk by this many e-folds, which is
# beyond rounding; or, where it is not known how much it may grow again, by the second.
_DEPTH, _BLIND_DEPTH = 50.0, 700.0
_GROWTH_SAMPLES = 32
# Resolving every decay takes about this many times the steps that stability alone asks for, in all.
RESOLVING = 32
_COMPILING_OPERATIONS = 5e8
ROUGHNESS = 4


class Lap(NamedTuple):
    """In scaled coordinates, monodromy = `last` @ diag(exp(`row_logs`)) @ `rows` @ `first`.T."""

    first: Float[Array, "state state"]
    last: Float[Array, "state state"]
    rows: Float[Array, "state state"]
    row_logs: Float[Array, " state"]
    diagonal_logs: Float[Array, " state"]
    # A column whose entry there is below this is no longer resolved.
    least_log: Array
    # That of the steps. A rough twin's are longer than it says.
    tolerance: Array


def step_tolerance() -> float:
    return by_precision(1e-11, 1e-5)


def flattest(*, differentiated: bool) -> float:
    """The least share of a direction that an event leaves. A derivative divides by it."""
    return epsilon() ** 0.5 if differentiated else by_precision(1e-14, 1e-6)


def _is_slow_to_resolve(curve: Curve) -> bool:
    """Whether explicit steps would take longer over the fast decays than compiling implicit ones."""
    size, steps = curve.field.size, int(plain_shot(curve).steps)
    cost = step_cost(curve.field, DEFAULT_METHOD, size, 1 + size) + 4 * size**3
    if RESOLVING * steps * cost < _COMPILING_OPERATIONS:
        return False
    return is_stiff_at(curve.field, equally_spaced(curve, np.True_, 8)[1], curve.period, steps // 2)


def _method(curve: Curve, found: Array) -> Method:
    """The multipliers belong to the ODE, so they never use a mesh or order chosen by the user."""
    may_switch = xp.on_host and found and curve.method.steps is None
    is_stiff = curve.method.is_implicit or (may_switch and _is_slow_to_resolve(curve))
    return STIFF_METHOD if is_stiff else DEFAULT_METHOD


def _least_resolved(curve: Curve, method: Method, found: Array) -> Array:
    """The logarithm below which a multiplier counts as zero."""
    if not method.is_implicit:
        return real(-np.inf)
    if not (xp.on_host and found):
        return real(-_BLIND_DEPTH)
    samples = equally_spaced(curve, found, _GROWTH_SAMPLES)[1]
    rates, jacobians = zip(*(linearised(curve.field, x) for x in samples))
    fastest = np.nan_to_num(eigenvalues(np.nan_to_num(jacobians, posinf=0, neginf=0)).real.max(1))
    # A sample in a jump stands only for as long as the jump lasts.
    speeds = np.max(np.abs(rates) / curve.accuracy.scale, 1)
    durations = 1 / np.fmax(_GROWTH_SAMPLES / curve.period, speeds)
    # Along a canard, what has shrunk to nothing comes back.
    return real(-_DEPTH - 2 * durations @ np.maximum(fastest, 0))


def _without_noise(
    curve: Curve, lap: Lap, x: Array, error: Any, along: Array, carried: Array
) -> Array:
    """The rate `along`, with the `carried` direction wherever it cannot tell the two apart.

    A fast rate magnifies the relative `error` of `x`, and the steps would have to resolve that noise.
    """
    scale = stop_gradient(curve.accuracy.scale)
    slopes = abs(linearised(*stop_gradient((curve.field, x)))[1])
    noise = (lap.tolerance + error) * matmul(slopes, scale)
    floor = lap.tolerance * scale * stop_gradient(xp.max(abs(along) / scale))
    weights = 1 / (noise + floor) ** 2
    carried = carried * xp.sum(weights * along * carried) / xp.sum(weights * carried**2)
    return xp.where(abs(along - carried) <= noise, carried, along)


def _absorb(curve: Curve, lap: Lap, along: Any, frame: Array) -> Lap:
    """Straighten `frame`, the image of `lap.last`, and multiply its factor in. `along` is the rate."""
    aligned = frame
    if curve.field.is_autonomous:
        # The flow's direction is known, and would otherwise drift towards any unstable one.
        aligned = xp.concatenate([(along / curve.accuracy.scale)[:, None], frame[:, 1:]], 1)
    last = orthonormalise(aligned)
    if features_of(curve.field).has_events:
        # An event can flatten the frame, and then one pass leaves it askew.
        last = orthonormalise(last)
    upper = np.triu(np.ones(frame.shape, bool))
    factor = xp.where(upper, matmul(last.T, frame), 0)
    logs = xp.where(upper, lap.row_logs, -np.inf)
    top = xp.max(logs, 1)
    rows = matmul(factor * xp.exp(logs - top[:, None]), lap.rows)
    tiny = np.finfo(frame.dtype).tiny
    lengths = stop_gradient(xp.max(abs(rows), 1)) + tiny
    diagonal = xp.sum(factor * np.eye(len(frame), dtype=frame.dtype), 1)
    return lap._replace(
        last=last,
        rows=rows / lengths[:, None],
        row_logs=top + xp.log(lengths),
        diagonal_logs=lap.diagonal_logs + stop_gradient(xp.log(abs(diagonal) + tiny)),
    )


class _Progress(NamedTuple):
    """`x` is the state at `time`, within this `segment`."""

    segment: Array
    time: Array
    step: Array
    x: Array
    lap: Lap
    steps: Array
    monitor: Any


def _is_under_way(now: _Progress) -> Array:
    within_limit = now.steps < 8 * _mesh.max_steps(len(now.x))
    if now.monitor is not None:
        within_limit &= now.monitor.trouble == RESULTS.successful
    is_within = (now.time < 1) | (now.monitor is not None and now.monitor.is_due)
    return is_within & ~_mesh.has_collapsed(now.time, now.step) & within_limit


def _carry_frame(
    curve: Curve, tolerance: Array, first: _Progress, pause: Array, bounded: bool = False
) -> _Progress:
    """Step on to the end of the period, or until the count of steps is `pause`."""
    method, size = curve.method, len(first.x)
    still = lax.stop_gradient(curve)
    accuracy = method.allowed(for_frames(still.accuracy, tolerance))
    scale = accuracy.scale[:, None]
    inputs, no_seeds = still.period[None], np.zeros((1, 1 + size))
    stepper = BundleStepper(WithParameters(), still.field, None, method, size, compact=True)
    node_margin, longest = margin(still.accuracy.tolerance), still.accuracy.longest_step

    def differentiable_step(
        curve: Curve, monitor: Any, time: Array, h: Array, bundle: Array
    ) -> tuple:
        held = curve.field if monitor is None else monitor.held(curve.field)
        field = lambda time, x: curve.period * held(curve.period * time, x)
        advance = lambda x, _: method.step(field, time, h, x, accuracy.scale)
        return with_tangents(advance, bundle, inputs, no_seeds)

    def at_node(now: _Progress) -> _Progress:
        """`now`, moved on to the next node if it has finished its segment."""
        arrives = (now.time == at(still.times, now.segment + 1)) & (now.time < 1)
        if now.monitor is not None:
            arrives &= ~jnp.asarray(now.monitor.is_due)
        segment = now.segment + arrives
        return now._replace(segment=segment, x=jnp.where(arrives, at(curve.nodes, segment), now.x))

    def take_step(now: _Progress) -> _Progress:
        segment, time, step, x, lap, steps, monitor = now
        end = at(still.times, segment + 1)
        target = _mesh.step_towards(time, step, end)
        is_cut_short, held = target == end, stepper
        if monitor is not None:
            is_cut_short |= time + monitor.reach < target
            target, held = (
                jnp.minimum(target, time + monitor.reach),
                stepper.on(monitor.held(still.field)),
            )
        h, bundle = target - time, jnp.concatenate([x[:, None], lap.last * scale], 1)
        before = lax.stop_gradient(bundle)
        if bounded:
            after, error = differentiable_step(still, monitor, time, h, before)
        else:
            after, error = held.step(time, h, before, inputs, no_seeds, accuracy.scale)
        resolved = (lap.diagonal_logs > lap.least_log) | (not method.is_implicit)
        worst = jnp.max(jnp.where(resolved, abs(error[:, 1:]), 0), 1)
        probe = accuracy.scale, worst
        ratio = _mesh.error_ratio(accuracy, h, before[:, 0], after[:, 0], error[:, 0], probe)
        if monitor is not None:
            errors = accuracy, h, before[:, 0], after[:, 0], error[:, 0]
            monitor, ratio = monitor.against_jumps(ratio, *errors)
        accepted = ratio <= 1
        proposed = jnp.minimum(_mesh.next_step(h, ratio, method.order), longest)
        step = jnp.where(accepted & is_cut_short, jnp.maximum(step, proposed), proposed)
        if monitor is not None:
            span, reach = (still.period * time, still.period * h), (target == end) * node_margin
            check = check_step(held.shared, *span, before[:, 0], after[:, 0], still.period, reach)
            monitor, accepted = monitor.after(check, h, accepted)
        if bounded:
            after = differentiable_step(
                curve, now.monitor, time, jnp.where(accepted, h, 0), bundle
            )[0]
        along = (curve.field if monitor is None else now.monitor.held(curve.field))(0, after[:, 0])
        if (
            method.is_implicit
            and curve.field.is_autonomous
            and not features_of(curve.field).needs_monitor
        ):
            along = _without_noise(curve, lap, after[:, 0], 0, along, after[:, 1])
        moved = target, after[:, 0], _absorb(curve, lap, along, after[:, 1:] / scale)
        time, x, lap = select(accepted, moved, (time, x, lap))
        return _Progress(segment, time, step, x, lap, steps + 1, monitor)

    def take_event(now: _Progress) -> _Progress:
        t = curve.period * now.time
        place = lax.stop_gradient((t, now.x, curve.period))

        def apply(held: Held, carry: tuple) -> tuple[Mode, tuple]:
            crossing = cross(held, *place, still.accuracy)
            bundle = jnp.concatenate([now.x[:, None], now.lap.last * scale], 1)
            through = lambda x, _: jump(curve.field, crossing, t, x, exact=bounded)[0]
            bundle = with_tangents(through, bundle, inputs, no_seeds)
            frame = bundle[:, 1:] / scale + flattest(differentiated=bounded) * now.lap.last
            along = hold(curve.field, crossing.after)(0, bundle[:, 0])
            return crossing.after, (bundle[:, 0], _absorb(curve, now.lap, along, frame))

        mode, (x, lap) = settle(
            curve.field, now.monitor.mode, *place, still.accuracy.tolerance, apply, (now.x, now.lap)
        )
        return now._replace(
            x=x, lap=lap, steps=now.steps + 1, monitor=now.monitor._replace(mode=mode)
        )

    def advance(now: _Progress) -> _Progress:
        if not features_of(curve.field).has_events:
            return at_node(take_step(now))
        return at_node(lax.cond(now.monitor.is_due, take_event, take_step, now))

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


def _step_by_step(curve: Curve, tolerance: Array, active: Array, bounded: bool, lap: Lap) -> Lap:
    """`lap` at the end of the period, with a last frame of NaN if that is not reached."""
    none, monitor = integer(0), Monitor.first(curve.field, lap.first.dtype)
    step = xp.minimum(_mesh.FIRST_STEP, curve.accuracy.longest_step).astype(lap.first.dtype)
    first = _Progress(none, real(0), step, curve.nodes[0], lap, none, monitor)
    if xp.on_host:
        last = _carry_frame_on_host(curve, tolerance, first)
    else:
        last = _carry_frame(curve, tolerance, first, xp.where(active, 2**30, 0), bounded)
    arrived = (last.time == 1) & (
        last.monitor is None or last.monitor.trouble == RESULTS.successful
    )
    return last.lap._replace(last=last.lap.last * xp.where(arrived, 1, np.nan))


def _piece_by_piece(curve: Curve, pieces: Pieces, lap: Lap) -> Lap:
    """The same, and also NaN if a piece is too long."""

    def take(lap: Lap, piece: Pieces) -> tuple[Lap, None]:
        after = _absorb(curve, lap, piece.final_rates, matmul(piece.jacobians, lap.last))
        least = jnp.min(after.diagonal_logs - lap.diagonal_logs)
        is_resolved = jnp.log(jnp.max(abs(piece.jacobians))) - least < widest_range()
        after = after._replace(last=jnp.where(is_resolved, after.last, np.nan))
        return select(piece.in_use, after, lap), None

    return lax.scan(take, lap, pieces)[0]


def _presorted(curve: Curve, pieces: Pieces, along: Array, seed: Lap) -> Lap:
    """`seed` after laps with the plain product of the pieces, which is far cheaper. It sorts only
    the directions that rounding leaves in that product."""

    def multiply(product: Array, piece: Pieces) -> tuple[Array, None]:
        after = matmul(piece.jacobians, product)
        return jnp.where(piece.in_use, after / jnp.max(abs(after)), product), None

    product = lax.scan(multiply, jnp.eye(len(along), dtype=along.dtype), pieces)[0]
    turn = lambda _, last: _absorb(curve, seed, along, matmul(product, last)).last
    last = orthonormalise(lax.fori_loop(0, _PRESORTING_LAPS, turn, seed.last))
    is_frame = jnp.max(abs(matmul(last.T, last) - np.eye(len(last)))) < 1e3 * epsilon()
    return seed._replace(last=jnp.where(is_frame, last, seed.last))


def _lap(curve: Curve, error: Array, along: Array, lap: Lap, carry: Callable[[Lap], Lap]) -> Lap:
    """The lap that starts from the frame `lap.first`."""
    frame = lap.first
    zeros = xp.zeros(len(frame), frame.dtype)
    identity = xp.eye(len(frame), dtype=frame.dtype)
    lap = carry(lap._replace(last=frame, rows=identity, row_logs=zeros, diagonal_logs=zeros))
    returned = lap.last
    if curve.symmetry is not None:
        scale = stop_gradient(curve.accuracy.scale)[:, None]
        turn = linearised_map(curve.symmetry, curve.nodes[0])[1] * scale.T / scale
        returned = solve_linear(turn, returned)
    if (
        curve.method.is_implicit
        and curve.field.is_autonomous
        and not features_of(curve.field).needs_monitor
    ):
        carried = returned[:, 0] * curve.accuracy.scale
        along = _without_noise(curve, lap, curve.nodes[0], error, along, carried)
    return _absorb(curve, lap, along, returned)


def blocks(lap: Lap, has_trivial: bool) -> tuple[Array, Array]:
    """For each column of the frame its diagonal block, and the error from the coupling between them."""
    lap = stop_gradient(lap)
    index = np.arange(len(lap.first))
    ahead = index[:, None] > index  # [cut, column]: the column comes before the cut
    turn = abs(matmul(lap.first.T, lap.last))
    from_ahead = xp.max(xp.where(ahead[:, None, :], turn, 0), 2)
    coupling = xp.max(xp.where(ahead, 0, from_ahead), 1)
    weakest = xp.min(xp.where(ahead & (index >= has_trivial), lap.diagonal_logs, np.inf), 1)
    gap = weakest - xp.max(xp.where(ahead, -np.inf, lap.diagonal_logs), 1)
    is_cut = (coupling < by_precision(100, 10) * lap.tolerance) & (gap > 3)
    is_cut |= index <= has_trivial
    block = xp.sum(is_cut & (index[:, None] >= index), 1)
    # A frame that is slightly askew matters by as much as the monodromy shears its columns. This is
    # twice the term of first order.
    units = lap.row_logs - xp.maximum(lap.diagonal_logs, 0)
    shear = abs(lap.rows) * xp.exp(xp.minimum(units, by_precision(700, 80)))[:, None]
    is_neglected = (block[:, None] < block) & (index[:, None] >= has_trivial)
    sheared = 2 * xp.max(xp.sum(xp.where(is_neglected, shear * turn.T, 0), 1))
    return block, xp.maximum(xp.max(xp.where(is_cut, coupling, 0)), sheared)


def _laps(
    curve: Curve,
    active: Array,
    orbit_error: Array,
    tolerance: Array,
    *,
    least: float,
    pieces: int,
    bounded: bool,
) -> tuple[Lap, Lap]:
    size, has_trivial = curve.field.size, curve.field.is_autonomous
    frame, zeros = (
        xp.asarray(generic_frame(size), curve.nodes.dtype),
        xp.zeros(size, curve.nodes.dtype),
    )
    along = first_rate(curve)
    method = _method(curve, active)
    least_log = _least_resolved(curve, method, active)
    seed = _absorb(
        curve, Lap(frame, frame, frame, zeros, zeros, least_log, tolerance), along, frame
    )
    directions = generic_direction(curve.nodes.size).reshape(curve.nodes.shape)
    scale = curve.accuracy.scale
    units = xp.where(curve.accuracy.keeps_sign, unit_for(abs(curve.nodes), scale), scale)
    nudge = stop_gradient(xp.minimum(ROUGHNESS * orbit_error, 1e-2) * units)

    def posed(sorting: Array) -> tuple[Curve, Array]:
        """The curve and the tolerance for a lap, or else for its rough twin."""
        nodes = (curve.nodes + xp.where(sorting, 0, nudge * xp.tanh(directions))).astype(
            zeros.dtype
        )
        own_tolerance = xp.where(sorting, tolerance, 3 * ROUGHNESS * tolerance)
        return dataclasses.replace(curve, nodes=nodes, method=method), own_tolerance

    if pieces:
        both = lax.map(lambda flag: cut(*posed(flag), pieces, active), np.array([True, False]))
        seed = _presorted(curve, jax.tree.map(lambda pair: pair[0], both), along, seed)

    def again(carry: tuple) -> tuple:
        settled, _, sorting, pending, count, was_sorted = carry
        own, own_tolerance = posed(sorting)
        if pieces:
            chosen = jax.tree.map(lambda pair: jnp.where(sorting, *pair), both)
            way = functools.partial(_piece_by_piece, own, chosen)
        else:
            plain = dataclasses.replace(own, symmetry=None)
            way = functools.partial(_step_by_step, plain, own_tolerance, pending, bounded)
        frame = xp.where(sorting, settled.last, settled.first)
        lap = _lap(own, orbit_error, along, settled._replace(first=frame), way)
        block, neglected = blocks(lap, has_trivial)
        logs = xp.maximum(lap.diagonal_logs, xp.maximum(lap.least_log, least))
        spread = xp.max(xp.where(block[:, None] == block, logs[:, None] - logs, 0))
        is_sorted = ~(spread > _BLOCK_RANGE)
        # One more lap shrinks the coupling by the gap. What is left then is the steps' own error.
        is_askew = (neglected > _NEGLIGIBLE * tolerance) & ~was_sorted
        goes_on = sorting & (~is_sorted | is_askew) & (count < _MAX_LAPS)
        return select(sorting, lap, settled), lap, goes_on, sorting, count + 1, is_sorted

    first = seed, seed, active, active, np.int32(1), np.False_
    settled, rough, *_ = repeat_while(lambda carry: carry[3], again, first, _MAX_LAPS + 1)
    return settled, stop_gradient(rough)


@with_reversible_loops
def laps(
    options: tuple[float, int], arguments: tuple[Curve, Array, Array, Array], bounded: bool
) -> tuple[Lap, Lap]:
    """For `(curve, active, orbit_error, tolerance)`: a lap whose frame has settled, and a rough twin.

    The twin starts from nodes that are off by a multiple of the orbit's error, and takes longer
    steps. How much the multipliers differ measures their error. The `options` are `(least, pieces)`.
    Multipliers below exp(`least`) get only absolute accuracy, which takes fewer laps. With so many
    `pieces`, lanes run side by side.
    """
    if bounded:
        require_second_derivatives(arguments[0].field)
    least, pieces = options
    run = functools.partial(_laps, least=least, pieces=pieces, bounded=bounded)
    return (run if bounded else in_groups(run, vectorise=pieces > 0))(*arguments)
