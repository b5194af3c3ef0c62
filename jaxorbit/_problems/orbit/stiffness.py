"""Noticing that a system is stiff, and handing it to the implicit scheme."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import is_staged, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.products import Products
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import fastest_rate
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.run import COMPILED_STEPS, run
from jaxorbit._problems.orbit.shooting.solve import require_possible
from jaxorbit._problems.orbit.simulate import simulate, spread
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.ode import explicit_propagator, stiff_propagator
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.bundle import step_cost
from jaxorbit._propagation.runge_kutta.scheme import DEFAULT_SCHEME

# An explicit step is stable for about this many of the fastest time constants.
_STABLE_STEP = 5
# The implicit scheme takes over where an explicit shot would take more operations than its own
# overhead does, and more than these few steps.
_WORTHWHILE_OPERATIONS, _FEWEST_STEPS = 2e9, 128
# Beyond this size, all the eigenvalues would take longer than a shot.
_LARGEST_SPECTRUM = 128
# A rate of decay that a rate of growth matches to this factor belongs to a close approach.
_ONE_SIDED = 10
_INTERVALS = 16
LOST = RESULTS.stalled, RESULTS.inaccurate, RESULTS.max_iterations_reached

# Gives a task as it would be with another method.
WithPropagator = Callable[[OrbitTask, Propagator], OrbitTask]


def explicit_steps(field: Dynamics, columns: int | None = None) -> int:
    """The most steps for which the explicit scheme is quicker, with so many tangents."""
    columns = field.size if columns is None else columns
    steps = _WORTHWHILE_OPERATIONS / step_cost(field, DEFAULT_SCHEME, field.size, 1 + columns)
    return int(min(max(steps, _FEWEST_STEPS), COMPILED_STEPS))


def fastest_decay(field: Dynamics, x: np.ndarray) -> float:
    """The rate at `x` that would hold an explicit scheme back. For the host."""
    if field.size > _LARGEST_SPECTRUM:
        return fastest_rate(Products(field), 0.0, x)
    jacobian = linearised(field, x)[1]
    rates = np.nan_to_num(eigenvalues(jacobian).real)
    return float(-rates.min()) if -rates.min() > _ONE_SIDED * rates.max() else 0.0


def is_stiff_at(
    field: Dynamics, states: Array | Sequence[Array], duration: Array | float, steps: int
) -> bool:
    """Whether at any of the concrete `states`, `duration` would take more explicit `steps`."""
    with on_host():
        field, states = to_host((field, states))
        return any(fastest_decay(field, x) * duration > _STABLE_STEP * steps for x in states)


def is_stiff_from(field: Dynamics, x: Array, duration: Array | float, steps: int) -> bool:
    """The same along the motion from `x`, as far as that many steps go."""
    with on_host():
        field, x, duration = to_host((field, x, real(duration)))
        limit = min(steps, COMPILED_STEPS)
        window = simulate(
            field, x, duration, limit, propagator=explicit_propagator(field), intervals=_INTERVALS
        )
    # The solve's own steps are shorter, and so it is held back a little sooner.
    return is_stiff_at(
        field, [*np.unique(window.states[:-1], axis=0), window.last], duration, steps // 4
    )


def _from_elsewhere(orbit: Orbit, task: OrbitTask, structure: UserStructure) -> Orbit:
    """`orbit`; or if it was lost at a bad phase, a second try from a better one.

    Right after a stiff jump, a period that is right to six digits ends on the other side of it, so
    the motion should be slow. Where a block sticks, the least push may free it, so it should be fast.
    """
    propagator = task.formulation.propagator
    may_move = isinstance(task.source, BareState) and task.constraints is None
    sticks = task.field.features.may_slide and not propagator.is_implicit
    if not (may_move and (sticks or propagator.is_implicit) and _result(orbit) in LOST):
        return orbit
    with on_host():
        problem = to_host(without_derivatives(task)).pose()[0]
        if not problem.has_phase_condition or problem.symmetry is not None:
            return orbit
        given = problem.field, problem.start, 2 * problem.period, problem.max_steps
        propagator = (explicit_propagator if sticks else stiff_propagator)(task.field)
        window = simulate(*given, propagator=propagator, intervals=4 * _INTERVALS)
    if not window.finished:
        return orbit
    late = window.states[2 * _INTERVALS - 2 :]
    strides = np.linalg.norm(np.diff(late, axis=0) / spread(late), axis=1)
    place = (np.argmax if sticks else np.argmin)(np.convolve(strides, np.ones(4), "valid")) + 2
    again = run(task.started_at(late[place]), structure)
    return again if _result(again) == RESULTS.successful else orbit


def _from_calm(task: OrbitTask, structure: UserStructure) -> Orbit:
    return _from_elsewhere(run(task, structure), task, structure)


def _result(orbit: Orbit) -> int:
    return int(np.asarray(without_derivatives(orbit._result)))


def run_suitably(
    task: OrbitTask, structure: UserStructure, with_propagator: WithPropagator | None
) -> Orbit:
    """`run`. Given `with_propagator`, a stiff task goes implicit, unless under `jit` or `vmap`."""
    if (
        with_propagator is None
        or is_staged()
        or (is_traced(task) and is_traced(without_derivatives(task)))
    ):
        return run(task, structure)
    if task.formulation.propagator.is_implicit:
        return _from_calm(task, structure)
    if not task.formulation.propagator.may_be_held_back:
        return run(task, structure)
    steps = explicit_steps(task.field)
    if stiff_propagator(task.field).is_matrix_free:
        with on_host():
            require_possible(problem := to_host(without_derivatives(task)).pose()[0])
        if is_stiff_at(problem.field, [problem.start], problem.period, steps):
            return _from_calm(with_propagator(task, stiff_propagator(task.field)), structure)
    # Tangents are few where the explicit scheme is matrix-free too.
    brief = task.within(16 * steps if explicit_propagator(task.field).is_matrix_free else steps)
    orbit = run(brief, structure)
    if _result(orbit) != RESULTS.max_steps_reached:
        return _from_elsewhere(orbit, brief, structure)
    curve = without_derivatives(orbit._curve)
    if is_stiff_from(curve.field, np.asarray(curve.nodes)[0], curve.period, int(brief.max_steps)):
        return _from_calm(with_propagator(task, stiff_propagator(task.field)), structure)
    return run(task, structure)
