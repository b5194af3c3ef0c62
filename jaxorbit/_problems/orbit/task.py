"""One call's worth of work, from the user's arguments to the arrays of an orbit."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import diffrax
import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import integer, real
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.total_search import conserved_totals
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit import guess as _guess
from jaxorbit._problems.orbit import options as _options
from jaxorbit._problems.orbit.options import Fix, Free
from jaxorbit._problems.orbit.orbit import DesignConditions
from jaxorbit._problems.orbit.shooting.problem import Formulation, Problem
from jaxorbit._problems.orbit.shooting.solve_state import Guess
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import max_steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OrbitTask:
    """Holds no Python function of the user's, so that equal problems share compiled code."""

    field: Dynamics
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

    def problem(self, start: Array) -> Problem:
        period = self.period
        if period is None:
            period = _guess.implied_period(self.field, self.source, self.symmetry)
        limits = self.tol, self.max_iterations, self.max_steps
        functions = self.field, self.symmetry, self.constraints
        may_settle = isinstance(self.source, _guess.BareState) and not self.field.is_autonomous
        problem = Problem(
            *functions, start, period, *limits, self.formulation, may_settle=may_settle
        )
        if not isinstance(self.source, Curve):
            return problem
        mesh = self.source.accuracy
        return dataclasses.replace(problem, refinements=mesh.refinements, known_scale=mesh.scale)

    def pose(self) -> tuple[Problem, Guess]:
        problem, steps = self.problem(self.tol), self.formulation.propagator.steps
        count: int | Literal["any"] = "any" if self.formulation.splits_segments else self.capacity
        guess = _guess.first_segments(
            self.field, self.source, problem.period, self.capacity, count, steps
        )
        given = guess.nodes[0]
        if (
            not isinstance(self.source, Curve)
            and (start := admissible_start(problem, given)) is not given
        ):
            guess = guess._replace(nodes=xp.concatenate([start[None], guess.nodes[1:]]))
        return dataclasses.replace(problem, start=guess.nodes[0]), guess

    def within(self, steps: int) -> "OrbitTask":
        """With at most so many steps in a period."""
        if int(self.max_steps) <= steps:
            return self
        # `dataclasses.replace` takes five times as long, and each call of the library comes by here.
        return OrbitTask(**vars(self) | {"max_steps": integer(steps)})

    def started_at(self, x: np.ndarray) -> "OrbitTask":
        """From another bare state, which takes the guess's fixed components and totals."""
        guess, fixed, totals = self.source[0], self.formulation.fixed, self.formulation.totals  # type: ignore[index]
        is_fixed = np.isin(np.arange(len(x)), fixed)
        start = namespace(guess).where(is_fixed, guess, real(x))
        if totals is not None:
            start += totals.restoring(np.asarray(without_derivatives(guess)), x, fixed) @ (
                guess - start
            )
        return dataclasses.replace(self, source=_guess.BareState(start))

    def design(self) -> DesignConditions | None:
        is_design = (
            self.constraints is not None
            or self.formulation.free_system
            or self.formulation.free_symmetry
        )
        return DesignConditions(self.constraints, self.formulation) if is_design else None


@by_kind("field")
def admissible_start(problem: Problem, x: Array) -> Array:
    """The guess `x`, or a state near it that the system can be in."""
    return x


def first_states(source: _guess.Source, axes: int = 0) -> Array:
    """The state that each guess begins with; they lie along so many leading `axes`."""
    states = source.nodes if isinstance(source, Curve) else source[-1]
    states = states if is_traced(states) else np.asarray(states)
    return states if states.ndim == axes + 1 else states[..., 0, :]


def keeps_totals(formulation: Formulation, field: Dynamics, *others: object) -> bool:
    """False if the options pick among their values already; `others` are constraints and symmetry."""
    picks = len(formulation.fixed) > field.is_autonomous or bool(formulation.free_system)
    picks |= field.is_autonomous and formulation.period != "free"
    return not picks and all(other is None for other in others)


def make_task(
    system: Callable,
    layout: Layout,
    source: _guess.Source,
    period: Array | None,
    is_single: bool = True,
    /,
    *,
    fix: Fix = (),
    free: Free = (),
    constraints: Callable | None = None,
    symmetry: Callable | None = None,
    segments: int | None = None,
    steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    closure_points: int = 1,
    tol: float | None = None,
    max_iterations: int = 200,
) -> tuple[OrbitTask, UserStructure]:
    """Unless it `is_single`, `source` has an axis of entries, and the totals are still to be found."""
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
    if is_single and keeps_totals(formulation, field, constraints, mapping):
        totals = conserved_totals(field, first_states(source))
        formulation = dataclasses.replace(formulation, totals=totals) if totals else formulation
    if tol is None and formulation.propagator.is_implicit:
        formulation = dataclasses.replace(formulation, yields_to_rounding=True)
    capacity = _guess.capacity_for(field, source, period, formulation, segments)
    task = OrbitTask(
        field,
        mapping,
        _options.trace_constraints(
            constraints, field, mapping, structure, formulation.propagator, capacity
        ),
        source,
        period,
        tolerance(tol),
        _options.iteration_limit(max_iterations),
        integer(max_steps(layout.size)),
        formulation,
        layout,
        capacity,
    )
    return task, structure
