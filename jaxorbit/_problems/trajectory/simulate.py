"""`simulate`."""

import functools
from collections.abc import Callable, Sequence

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.effort import single_solve
from jaxorbit._backend.garbage import without_collections
from jaxorbit._backend.host import Static
from jaxorbit._backend.platforms import beside
from jaxorbit._backend.precision import epsilon, real, real_dtype, usual_promotion
from jaxorbit._backend.raising import branched_error_if
from jaxorbit._backend.tiers import is_staged, to_device, to_host, without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.declarations import check_angles
from jaxorbit._dynamics.described import Described
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import split
from jaxorbit._dynamics.named import NamedSystem
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Layout, Trajectory, read_state
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.orbit.options import check_sizes
from jaxorbit._problems.trajectory.failures import explanation
from jaxorbit._problems.trajectory.traced import traced_states
from jaxorbit._problems.trajectory.windows import Simulation
from jaxorbit._propagation.ode import propagator_for

# The errors of many steps add up, so each gets this share of `tol`.
STEP_SHARE = 0.01
_BAD_TIMES = "The times `ts` must be finite, and must not fall. Sort them."


@usual_promotion
def simulate(
    system: Callable,
    x0: PyTree,
    ts: ArrayLike | Sequence[float],
    *,
    tol: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Trajectory:
    """Follow a system from the state `x0` at the time `ts[0]`, through switches and resets.

    It works under `jit`, `vmap` and `grad`. Under `jit` and `vmap`, stiffness is not noticed.

    Args:
        system: A `System`, a `Map`, any Equinox module, or a function `f(t, x)`.
        x0: The first state: an array, a list of numbers, or a pytree of arrays. For a `DelaySystem`
            that is a constant history, and a `Trajectory` or an `Orbit` is a history too.
        ts: The times at which the state is wanted. They may repeat, but not fall. For a `Map`
            they are whole numbers of steps.
        tol: The relative error to aim at: 1e-10 if None, or 1e-4 in float32. Each step is held to
            a hundredth of it. Over many turns, and in chaos, the errors add up to more.
        solver: A Diffrax solver; if None, `Dopri8`, or an implicit scheme where the system is stiff.

    Returns:
        A `Trajectory` with one state for each time. At the time of a reset, that is the state
        after it.

    Raises:
        ValueError: If `ts` is not a row of finite times in order, or `x0` is not finite.
        OrbitError: If the solution blows up, chatters or takes too many steps. The message says
            at what time.

    Example:
        >>> ts, xs = jo.simulate(lambda t, x: -t * x, 1.0, [0, 1, 2])
        >>> print(jnp.log(xs).round(9))
        [ 0.  -0.5 -2. ]
    """
    if isinstance(system, NamedSystem) and not system.state_names and not np.size(x0):
        # A model may consist of formulas in the time alone.
        times = namespace(ts).asarray(ts, real_dtype())
        return to_device(Trajectory(times, np.zeros((len(times), 0), real_dtype())))
    if isinstance(system, NamedSystem) and isinstance(x0, dict):
        raise TypeError("A model's state is a flat array. Change a copy of its `initial_state`.")
    layout, x = read_start(system, x0)
    check_sizes(layout.size, None)
    # A file says itself what happens at the start, and `initial_state` has that.
    resets_first = not isinstance(system, Described)
    system = system._with_stimulus() if isinstance(system, Described) else system
    field = trace_system(*split(system), layout)
    check_angles(system, layout, bool(field.angles))
    times = _checked(field, ts)
    with beside((system, x0)), single_solve():
        xs = states_at_times(field, x, times, tolerance(tol), solver, resets_first)
        return to_device(Trajectory(field.shown_times(times), layout.unflatten(xs)))


@functools.singledispatch
def read_start(system: object, x0: PyTree) -> tuple[Layout, PyTree]:
    """What `states_at_times` starts from. A kind of system may register its own base class."""
    layout, x = read_state(x0)
    if not is_traced(x) and not np.isfinite(x).all():
        raise ValueError("`x0` contains NaN or infinity. Pass finite numbers.")
    return layout, x


def _checked(field: Dynamics, ts: ArrayLike | Sequence[float]) -> Array:
    times = namespace(ts).asarray(ts)
    if times.ndim != 1 or not len(times) or times.dtype.kind not in "iuf":
        raise ValueError(
            f"`ts` must be a row of one or more real times, but has shape {times.shape} and type "
            f"{times.dtype}. Pass `[0, end]`, or `numpy.linspace(0, end, count)`."
        )
    if is_traced(times):
        times = field.checked_times(times)
        is_bad = ~jnp.all(jnp.isfinite(times)) | jnp.any(jnp.diff(times) < 0)
        return branched_error_if(times, is_bad, 0, [_BAD_TIMES])
    times = np.asarray(times)
    if not np.isfinite(times).all() or np.any(times[1:] < times[:-1]):
        raise ValueError(_BAD_TIMES)
    return field.checked_times(times)


def raising(xs: Array, result: Array) -> Array:
    """Traced states, whose use raises unless `result` is a success."""
    return branched_error_if(xs, result != 0, result, [explanation(one) for one in RESULTS])


@by_kind()
def states_at_times(
    field: Dynamics,
    x: Array,
    ts: Array,
    tol: Array,
    solver: diffrax.AbstractSolver | None,
    resets_first: bool,
) -> Array:
    """Flat states, one for each of the times. With `resets_first`, one that is due at `x` fires."""
    is_solver = isinstance(solver, diffrax.AbstractSolver)
    if is_solver and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            "This `solver` has no error estimate to fit its steps with. Pass another, or None."
        )
    propagator = propagator_for(field, solver)
    given = field, x, ts, namespace(tol).maximum(STEP_SHARE * tol, real(4 * epsilon()))
    is_concrete = not (is_staged() or is_traced(still := without_derivatives(given)))
    if is_concrete:
        with on_host(), without_collections():
            own, *arrays = to_host(still)
            simulation = Simulation(own, propagator, *arrays, chooses=solver is None)
            xs, propagator = simulation.run(resets_first), simulation.propagator
        if not is_traced(given):
            return xs
    if propagator.is_implicit and field.size > DENSE_LIMIT:
        raise ValueError(
            f"A stiff system of over {DENSE_LIMIT} components is integrated with SciPy's sparse "
            "solvers, which JAX cannot trace. Call `simulate` outside `jit`, `vmap` and `grad`."
        )
    return raising(*traced_states(Static((propagator, resets_first, not is_concrete)), *given))
