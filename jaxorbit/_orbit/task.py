"""One call's worth of work, from the user's arguments to the arrays of an orbit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .._backend.kernel import jit
from .._flow.curve import Curve
from .._flow.mesh import max_steps
from .._model.function import Field, Function
from .._model.precision import integer, usual_promotion
from .._model.state import Layout
from .._shooting import implicit as _implicit
from .._shooting.problem import Formulation, Problem
from .._shooting.solve_state import Guess, Solution
from . import guess as _guess
from . import options as _options
from .orbit import DesignConditions, Orbit, UserStructure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OrbitTask:
    """Holds no Python function of the user's, so that equal problems share compiled code."""

    field: Field
    symmetry: Function | None
    constraints: Function | None
    source: _guess.Source
    period: Array | None
    tol: Array
    max_iterations: Array
    max_steps: Array
    formulation: Formulation = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})

    def pose(self) -> tuple[Problem, Guess]:
        period = self.period
        if period is None:
            period = _guess.implied_period(self.source, self.field, self.symmetry)
        count: Any = "any" if self.formulation.splits_segments else self.capacity
        guess = _guess.first_segments(
            self.source, self.field, period, self.capacity, count, self.formulation.method.steps
        )
        problem = Problem(
            self.field,
            self.symmetry,
            self.constraints,
            guess.nodes[0],
            period,
            self.tol,
            self.max_iterations,
            self.max_steps,
            self.formulation,
        )
        return problem, guess

    def design(self) -> DesignConditions | None:
        is_design = (
            self.constraints is not None
            or self.formulation.free_system
            or self.formulation.free_symmetry
        )
        return DesignConditions(self.constraints, self.formulation) if is_design else None


def make_task(
    system: Any,
    layout: Layout,
    source: _guess.Source,
    period: Array | None,
    *,
    fix: Any = (),
    free: Any = (),
    constraints: Callable | None = None,
    symmetry: Callable | None = None,
    segments: int | None = None,
    steps: int | None = None,
    solver: Any = None,
    closure_points: int = 1,
    tol: float | None = None,
    max_iterations: int = 200,
) -> tuple[OrbitTask, UserStructure]:
    field, mapping, structure, formulation = _options.prepare(
        system,
        layout,
        fix=fix,
        free=free,
        symmetry=symmetry,
        segments=segments,
        steps=steps,
        solver=solver,
        closure_points=closure_points,
    )
    capacity = _guess.capacity_for(source, layout.size, segments)
    task = OrbitTask(
        field,
        mapping,
        _options.trace_constraints(
            constraints, field, mapping, structure, formulation.method, capacity
        ),
        source,
        period,
        _options.tolerance(tol),
        _options.iteration_limit(max_iterations),
        integer(max_steps(layout.size)),
        formulation,
        layout,
        capacity,
    )
    return task, structure


def curve_of(problem: Problem, solution: Solution) -> Curve:
    (nodes, scalars), grid = solution.unknowns, solution.grid
    field, symmetry, period = problem.resolve(scalars)
    return Curve(
        field, symmetry, nodes, grid.times, period, grid.accuracy, problem.formulation.method
    )


@jit
@usual_promotion
def solve_task(task: OrbitTask) -> tuple:
    """The fields of an `Orbit`, up to its curve."""
    problem, guess = task.pose()
    solution = _implicit.solve(problem, guess)
    x0 = task.layout.unflatten(solution.unknowns.nodes[0])
    verdict = solution.residual, solution.error, solution.iterations, solution.result
    return x0, *verdict, curve_of(problem, solution)


def run(task: OrbitTask, structure: UserStructure) -> Orbit:
    x0, residual, error, iterations, result, curve = solve_task(task)
    return Orbit(x0, residual, error, iterations, result, curve, task.design(), structure)
