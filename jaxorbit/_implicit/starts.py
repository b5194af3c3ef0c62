"""The first state of a solve or a simulation, made consistent; and another if that fails."""

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import always_jit, stop_gradient
from jaxorbit._backend.precision import real, usual_promotion
from jaxorbit._backend.tiers import Account, tiered, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._implicit.consistent import Transition, consistent_state, with_derivatives
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._implicit.equilibria import operating_point
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.task import OrbitTask, admissible_start
from jaxorbit._problems.trajectory.failures import failure
from jaxorbit._problems.trajectory.simulate import raising, states_at_times

_ORDERS = 3

consistent_at = tiered()(lambda field, t, x: consistent_state(field, Transition(t, x)))


@admissible_start.register(ImplicitDynamics)
def _admissible_start(problem: Problem, x: Array) -> Array:
    """The phase condition reads the rate there. Each shot finds consistent nodes for itself."""
    if not (problem.field.dimension < problem.field.size and problem.field.is_autonomous):
        return x
    change = consistent_at(*stop_gradient((problem.field, real(0), x))) - stop_gradient(x)
    return x + xp.where(xp.isfinite(change) & ~problem.is_fixed, change, 0)


@run.register(ImplicitDynamics)
def _run(task: OrbitTask, structure: UserStructure) -> Orbit:
    """A forced guess that fails is tried again from the operating point, where SPICE starts.

    A bias may take thousands of periods to build up, and a transistor that is still cut off gives
    no derivative that leads there.
    """
    orbit, still = run.of_kind(ODE)(task, structure), without_derivatives(task)
    error = without_derivatives(orbit.error)
    if is_traced((still, error)) or np.isfinite(error):
        return orbit
    may_move = isinstance(task.source, BareState) and not task.field.is_autonomous
    if not may_move or task.field.size > DENSE_LIMIT:
        return orbit
    with Account().charged():
        problem = to_host(still).pose()[0]
        start, result, _ = operating_point(problem.field, problem.start, problem.tol)
    if result != RESULTS.successful or np.array_equal(start, problem.start):
        return orbit
    again = run.of_kind(ODE)(task.started_at(real(start)), structure)
    return again if np.isfinite(without_derivatives(again.error)) else orbit


@always_jit
@usual_promotion
def _differentiable(field: ImplicitDynamics, t: Array, x: Array, found: Array) -> Array:
    result = jnp.where(jnp.all(jnp.isfinite(found)), 0, np.int32(RESULTS.singular))
    return raising(
        with_derivatives(field, Transition(t, x), lax.stop_gradient(found), _ORDERS), result
    )


@states_at_times.register(ImplicitDynamics)
def _states_at_times(
    field: ImplicitDynamics,
    x: Array,
    ts: Array,
    tol: Array,
    solver: diffrax.AbstractSolver | None,
    resets_first: bool,
) -> Array:
    if field.splitting.algebraic:
        given = field, ts[0], x
        x = consistent_at(*without_derivatives(given))
        if not is_traced(x) and not np.isfinite(x).all():
            raise failure(RESULTS.singular, float(without_derivatives(ts)[0]))
        x = _differentiable(*given, x) if is_traced((given, x)) else x
    return states_at_times.of_kind(ODE)(field, x, ts, tol, solver, resets_first)
