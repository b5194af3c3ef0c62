"""`simulate` for a delay system."""

import inspect
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import epsilon, integer, real, usual_promotion
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tangents import zero_tangent
from jaxorbit._backend.tiers import is_staged, tiered, to_host, without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._delays.mesh import DEGREE, DERIVATIVE, combined, weights_at
from jaxorbit._delays.orbit.curves import profile_of
from jaxorbit._delays.orbit.guess import profile_like
from jaxorbit._delays.system import DelayDynamics, DelaySystem
from jaxorbit._delays.trajectory.motion import Constant, History, Motion, Periodic, Sampled, Varied
from jaxorbit._delays.trajectory.steps import Run, advanced, first_run, stretches
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.state import Layout
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.guess import BareState, Samples, check_values, read_guess
from jaxorbit._problems.orbit.orbit import Orbit, require_orbit
from jaxorbit._problems.trajectory.failures import explanation, failure
from jaxorbit._problems.trajectory.simulate import STEP_SHARE, read_start, states_at_times
from jaxorbit._propagation.ode import propagator_for
from jaxorbit._solve.implicit import as_vector, moving_leaves, moving_places, times_tangents

# Under a trace, the steps that are kept hold about so many numbers, and are so few to so many.
_TRACED_NUMBERS, _TRACED_ROOM = 2**17, (512, 8192)
_TOO_SHORT = (
    "The history must cover the times from the longest delay before `ts[0]` up to `ts[0]`. Pass a longer "
    "Trajectory, or start `ts` at its last time."
)
_NO_ROOM = (
    "The simulation stopped (max_steps_reached): a delay spans more steps than are kept under a JAX "
    "transformation, or there are too many in all. Pass a larger `tol`, or end `ts` sooner."
)


@read_start.register(DelaySystem)
def _read_history(system: DelaySystem, x0: PyTree) -> tuple[Layout, History]:
    if isinstance(x0, Orbit):
        require_orbit(x0, "simulate")
    if inspect.isroutine(x0):
        raise TypeError(
            "A history cannot be a function. Pass its samples, as "
            "`jaxorbit.Trajectory(times, states)`, from the longest delay before `ts[0]` up to `ts[0]`."
        )
    layout, source = read_guess(x0)
    check_values(source, None)
    if isinstance(source, BareState):
        return layout, Constant(source.x)
    if isinstance(source, Samples):
        return layout, Sampled(*source)
    if source.symmetry is not None or not source.propagator.may_cut:
        raise ValueError(
            "This orbit is a cycle of a Map, or has a `symmetry`. Pass a Trajectory as the history."
        )
    if isinstance(source.field, DelayDynamics):
        return layout, Periodic(profile_of(source), source.period)
    return layout, Periodic(_profile_like(source), source.period)


_profile_like = tiered()(profile_like)
_start = Kernel(Motion.start)


def _cycle(motion: Motion, end: Array) -> Array:
    return abs(motion.field.declared_forcing_period()) if motion.field.is_forced else end


_cycle_on_host = Kernel(_cycle)


def _on_host(motion: Motion, ts: np.ndarray, tol: np.ndarray) -> np.ndarray:
    first = motion.history.x if isinstance(motion.history, Constant) else _start(motion)
    states, end = np.tile(first, (len(ts), 1)), real(ts[-1])
    cycle = _cycle_on_host(motion, end) if motion.field.is_forced else end
    for steps, run in stretches(motion, end, tol, cycle):
        if run.result == RESULTS.invalid_guess:
            raise ValueError(_TOO_SHORT)
        if run.result:
            # The first step is only an instant.
            elapsed = run.t if run.t > epsilon() ** 2 else 0
            raise failure(RESULTS(int(run.result)), float(motion.origin + elapsed))
        within = slice(*np.searchsorted(ts, steps.edges[[0, -1]], "right"))
        states[within] = steps.at(ts[within])
    return states


def _traced(motion: Motion | Varied, ts: Array, tol: Array) -> tuple[Array, Array, Array]:
    """The states, their slopes, and a member of `RESULTS`."""
    x, end = motion.start(), ts[-1]
    room = 2 * int(np.clip(_TRACED_NUMBERS // (DEGREE * len(x)), *_TRACED_ROOM) // 2)

    def stretch(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        before, states, slopes = carry
        run = advanced(
            motion, before.with_room(), end, tol, _cycle(motion.own, end), integer(2**29)
        )
        starts, widths, values = run.polynomials(ts)
        weights, is_new = (
            weights_at((ts - starts) / widths),
            ((ts > before.t) & (ts <= run.t))[:, None],
        )
        states = jnp.where(is_new, values[:, 0] + combined(weights, values), states)
        slopes = jnp.where(
            is_new, combined(matmul(weights, real(DERIVATIVE)), values) / widths[:, None], slopes
        )
        return run, states, slopes

    held = jnp.tile(x, (len(ts), 1))
    first: tuple[Run, Array, Array] = jax.tree.map(
        jnp.asarray, (first_run(motion.own.field, len(x), room), held, 0 * held)
    )
    run, states, slopes = lax.while_loop(
        lambda carry: (carry[0].t < end) & (carry[0].result == 0), stretch, first
    )
    return states, slopes, run.result


@jax.custom_jvp
def _states(motion: Motion, ts: Array, tol: Array) -> tuple[Array, Array]:
    return _traced(motion, ts, tol)[::2]


@jax.custom_jvp
def _derivatives(
    motion: Motion, ts: Array, tol: Array, moving: Static
) -> tuple[Array, Array, Array]:
    """The slopes, the Jacobian by the leaves at the places `moving`, and a member of `RESULTS`."""
    numbers, rebuilt = as_vector(motion, moving.value)
    along = lambda change: _traced(Varied(rebuilt, numbers, change), ts, tol)
    states, slopes, results = lax.map(along, jnp.eye(len(numbers), dtype=numbers.dtype))
    size = motion.field.size
    return slopes[0, :, :size], states[..., size:].reshape(len(numbers), -1).T, jnp.max(results)


@_derivatives.defjvp
def _refuse_second(primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(
        "A simulation of a DelaySystem has only first derivatives: the kink at its start makes the second "
        "ones jump. Take differences of the first."
    )


@usual_promotion
def _states_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (motion, ts, tol), (states, result) = primals, _states(*primals)
    if motion.field.has_jumps:
        raise ValueError(
            "A simulation of a DelaySystem cannot be differentiated through a jump of its field. Smooth "
            "it, as with `tanh(x / width)` for `sign(x)`; the orbits of `find_orbit` need no such thing."
        )
    # The origin stands in if only the times move.
    moving, leaves = moving_places(tangents[0]), moving_leaves(tangents[0])
    places = moving or (len(jax.tree.leaves(motion)) - 1,)
    if any(leaf.dtype.kind != "f" for leaf in leaves):
        raise TypeError("A simulation of a DelaySystem has derivatives by real parameters only.")
    slopes, matrix, trouble = _derivatives(motion, ts, tol, Static(places))
    jumps = jnp.any(motion.before(jnp.zeros(1, ts.dtype))[0] != motion.start()) & isinstance(
        motion.history, Constant
    )
    slopes, matrix = branched_error_if(
        (slopes, matrix),
        (trouble != 0) | jumps,
        jumps.astype(np.int32),
        [
            _NO_ROOM,
            "A simulation cannot be differentiated if its history jumps at the start. Pass a Trajectory.",
        ],
    )
    change = times_tangents(matrix, leaves, states) if moving else jnp.zeros_like(states)
    for shift in moving_leaves(tangents[1]):
        change += slopes * shift[:, None]
    return (states, result), (change, zero_tangent(result))


_states.defjvp(_states_jvp, symbolic_zeros=True)
_compiled_states = always_jit(usual_promotion(_states))


@states_at_times.register(DelayDynamics)
def _states_at_times(
    field: DelayDynamics, history: History, ts: Array, tol: Array, solver: object, _: bool
) -> Array:
    propagator_for(field, solver)  # type: ignore[arg-type]
    tol = namespace(tol).maximum(STEP_SHARE * tol, real(16 * epsilon()))
    given = Motion(field, history, ts[0]), ts - ts[0], tol
    is_late = isinstance(history, Sampled) and ts[0] > history.ts[-1] + epsilon() ** 0.25 * (
        history.ts[-1] - history.ts[-2]
    )
    if not (is_staged() or is_traced(still := without_derivatives(given))):
        if is_late:
            raise ValueError(_TOO_SHORT)
        with on_host(), without_collections():
            states = real(_on_host(*to_host(still)))
        if not is_traced(given):
            return states
    states, result = _compiled_states(*given)
    result = jnp.where(is_late, np.int32(RESULTS.invalid_guess), result)
    own = {RESULTS.invalid_guess: _TOO_SHORT, RESULTS.max_steps_reached: _NO_ROOM}
    return branched_error_if(
        states, result != 0, result, [own.get(one) or explanation(one) for one in RESULTS]
    )
