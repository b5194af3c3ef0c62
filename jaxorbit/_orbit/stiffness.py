"""Noticing that a system is stiff, and handing it to the implicit scheme."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend.tiers import is_staged, to_host, without_derivatives
from .._flow.bundle import WithParameters, step_cost
from .._flow.course import Path, Plan
from .._flow.large_shot import SMALL_STIFF_STATE, is_large
from .._flow.mesh import Accuracy
from .._flow.pointwise import linearised
from .._flow.shot import shoot
from .._flow.stepper import DEFAULT_METHOD, STIFF_METHOD, Method
from .._model.arrays import on_host
from .._model.function import Field
from .._model.precision import by_precision, integer, real
from .._model.results import RESULTS
from .._model.state import is_traced
from .._shooting.scaling import guessed_scale
from .._sparse.jacobian import fastest_rate
from .._sparse.products import Products
from .orbit import Orbit, UserStructure
from .run import COMPILED_STEPS, run
from .task import OrbitTask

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

# Gives a task as it would be with another method.
WithMethod = Callable[[OrbitTask, Method], OrbitTask]


def explicit_steps(field: Field, columns: int | None = None) -> int:
    """The most steps for which the explicit scheme is quicker, with so many tangents."""
    columns = field.size if columns is None else columns
    steps = _WORTHWHILE_OPERATIONS / step_cost(field, DEFAULT_METHOD, field.size, 1 + columns)
    return int(min(max(steps, _FEWEST_STEPS), COMPILED_STEPS))


def fastest_decay(field: Field, x: np.ndarray) -> float:
    """The rate at `x` that would hold an explicit scheme back. For the host."""
    if field.size > _LARGEST_SPECTRUM:
        return fastest_rate(Products(field), 0.0, x)
    jacobian = linearised(field, x)[1]
    rates = np.linalg.eigvals(jacobian).real if np.isfinite(jacobian).all() else np.zeros(1)
    return float(-rates.min()) if -rates.min() > _ONE_SIDED * rates.max() else 0.0


def is_stiff_at(field: Field, states: Any, duration: Any, steps: int) -> bool:
    """Whether at any of the concrete `states`, `duration` would take more explicit `steps`."""
    with on_host():
        field, states = to_host((field, states))
        return any(fastest_decay(field, x) * duration > _STABLE_STEP * steps for x in states)


def is_stiff_from(field: Field, x: Any, duration: Any, steps: int) -> bool:
    """The same along the motion from `x`, as far as that many steps go."""
    with on_host():
        field, x, duration = to_host((field, x, real(duration)))
        tolerance, scale = real(by_precision(1e-6, 1e-4)), guessed_scale(field, duration, x[None])
        accuracy = Accuracy(tolerance, tolerance, scale, np.zeros(len(x), bool))
        times, chained = real(np.linspace(0, 1, _INTERVALS + 1)), np.arange(_INTERVALS) > 0
        plan = Plan(times, chained, accuracy, integer(min(steps, COMPILED_STEPS)), np.True_)
        path = Path(np.tile(x, (_INTERVALS, 1)), duration[None])
        ends = shoot(WithParameters(), field, DEFAULT_METHOD, path, plan).ends
    # The solve's own steps are shorter, and so it is held back a little sooner.
    return is_stiff_at(field, [x, *ends[ends.any(1)]], duration, steps // 4)


def run_suitably(
    task: OrbitTask, structure: UserStructure, with_method: WithMethod | None
) -> Orbit:
    """`run`. Given `with_method`, a stiff task goes implicit, unless under `jit` or `vmap`."""
    if with_method is None or task.formulation.method.is_implicit or is_staged():
        return run(task, structure)
    still = without_derivatives(task) if is_traced(task) else task
    if still is not task and is_traced(still):
        return run(task, structure)
    field, steps = still.field, explicit_steps(task.field)

    def start_and_period() -> tuple:
        with on_host():
            problem = to_host(still).pose()[0]
        return problem.start, problem.period

    if field.size > SMALL_STIFF_STATE and is_large(field, STIFF_METHOD):
        start, period = start_and_period()
        if is_stiff_at(field, [start], period, steps):
            return run(with_method(task, STIFF_METHOD), structure)
    # Tangents are few where the explicit scheme is matrix-free too.
    limit = integer(
        min(steps if not is_large(field, DEFAULT_METHOD) else 16 * steps, task.max_steps)
    )
    orbit = run(dataclasses.replace(task, max_steps=limit), structure)
    if np.asarray(without_derivatives(orbit._result)) != RESULTS.max_steps_reached:
        return orbit
    is_stiff = is_stiff_from(field, *start_and_period(), int(limit))
    return run(with_method(task, STIFF_METHOD) if is_stiff else task, structure)
