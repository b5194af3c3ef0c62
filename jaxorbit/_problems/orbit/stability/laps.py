"""The laps of the periodic QR iteration round an orbit, until its frame has settled."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import repeat_while, select, stop_gradient
from jaxorbit._backend.effort import is_long, is_single
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.dynamics import require_second_derivatives
from jaxorbit._dynamics.pointwise import linearised, linearised_map
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._linalg.dense import matmul, orthonormalise, solve_linear
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap, blocks
from jaxorbit._linalg.generic import generic_direction, generic_frame
from jaxorbit._problems.orbit.shooting.troughs import unit_for
from jaxorbit._problems.orbit.stability.fitted_pieces import carried, cut_at, fitted_pieces
from jaxorbit._problems.orbit.stability.pieces import Pieces, cut, widest_range
from jaxorbit._problems.orbit.stiffness import is_stiff_at
from jaxorbit._propagation.curve import Curve, equally_spaced, first_rate, plain_shot
from jaxorbit._propagation.ode import propagator_for, stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.bundle import SMALL_STATE, step_cost
from jaxorbit._propagation.runge_kutta.flow import with_reversible_loops
from jaxorbit._propagation.runge_kutta.frames import absorb_along, without_noise
from jaxorbit._propagation.runge_kutta.scheme import DEFAULT_SCHEME

_MAX_LAPS, _PRESORTING_LAPS = 6, 3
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


def step_tolerance() -> float:
    return by_precision(1e-11, 1e-5)


def _is_slow_to_resolve(curve: Curve) -> bool:
    """Whether explicit steps would take longer over the fast decays than compiling implicit ones."""
    size, steps = curve.field.size, int(plain_shot(curve).steps)
    cost = step_cost(curve.field, DEFAULT_SCHEME, size, 1 + size) + 4 * size**3
    if RESOLVING * steps * cost < _COMPILING_OPERATIONS:
        return False
    return is_stiff_at(curve.field, equally_spaced(curve, np.True_, 8)[1], curve.period, steps // 2)


def _own_propagator(curve: Curve, found: Array) -> Propagator:
    """The multipliers belong to the ODE, so they never use a mesh or order chosen by the user."""
    may_switch = xp.on_host and found and curve.propagator.steps is None
    may_switch = may_switch and curve.propagator.may_be_held_back
    is_stiff = curve.propagator.is_implicit or (may_switch and _is_slow_to_resolve(curve))
    return stiff_propagator(curve.field) if is_stiff else propagator_for(curve.field)


def _has_dear_laps(curve: Curve) -> bool:
    """Whether they are, or their kernel is, and the solve's own shots can stand in for them."""
    field, propagator = curve.field, curve.propagator
    is_plain_shot = propagator.steps is None and not propagator.is_matrix_free
    is_dear = is_long(field.program.scalar_length) and (field.size > SMALL_STATE or is_single())
    # No cutting narrows the Jacobian of a jump, and the flow has two directions there.
    has_jumps = field.features.has_events
    return is_dear and is_plain_shot and curve.symmetry is None and not has_jumps


def _least_resolved(curve: Curve, propagator: Propagator, found: Array) -> Array:
    """The logarithm below which a multiplier counts as zero."""
    if not propagator.is_implicit:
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


def _piece_by_piece(curve: Curve, pieces: Pieces, lap: Lap) -> Lap:
    """The same, and also NaN if a piece is too long."""

    def take(lap: Lap, piece: Pieces) -> tuple[Lap, None]:
        after = absorb_along(curve, lap, piece.final_rates, matmul(piece.jacobians, lap.last))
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
    turn = lambda _, last: absorb_along(curve, seed, along, matmul(product, last)).last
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
        curve.propagator.is_implicit
        and curve.field.is_autonomous
        and not curve.field.features.needs_monitor
    ):
        came = returned[:, 0] * curve.accuracy.scale
        along = without_noise(curve, lap, curve.nodes[0], error, along, came)
    return absorb_along(curve, lap, along, returned)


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
    propagator = _own_propagator(curve, active)
    least_log = _least_resolved(curve, propagator, active)
    seed = absorb_along(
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
        return dataclasses.replace(curve, nodes=nodes, propagator=propagator), own_tolerance

    fitted = None
    if pieces:
        both = lax.map(lambda flag: cut(*posed(flag), pieces, active), np.array([True, False]))
        seed = _presorted(curve, jax.tree.map(lambda pair: pair[0], both), along, seed)
    elif xp.on_host and active and _has_dear_laps(curve):
        # An explicit solve has shown that its scheme can afford a shot.
        shooter = propagator if curve.propagator.is_implicit else propagator_for(curve.field)
        shot = lambda curve: dataclasses.replace(curve, propagator=shooter)
        if fitted := fitted_pieces(shot(curve), seed):
            twin, loose = posed(np.False_)
            both = fitted.pieces, cut_at(shot(twin), loose, fitted.fractions, fitted.seed)[0]
            seed = absorb_along(curve, seed, along, fitted.seed.last)

    def again(carry: tuple) -> tuple:
        settled, _, sorting, pending, count, was_sorted = carry
        own, own_tolerance = posed(sorting)
        if pieces:
            chosen = jax.tree.map(lambda pair: jnp.where(sorting, *pair), both)
            way = functools.partial(_piece_by_piece, own, chosen)
        elif fitted:
            way = functools.partial(carried, own, both[not sorting])
        else:
            plain = dataclasses.replace(own, symmetry=None)
            way = functools.partial(propagator.carry_frame, plain, own_tolerance, pending, bounded)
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
