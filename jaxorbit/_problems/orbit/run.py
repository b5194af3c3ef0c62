"""Solving a task: on the host, in one compiled program, or under the caller's transformation."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host_maps import apply_on_host
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tangents import perturbed_jvp
from jaxorbit._backend.tiers import (
    Account,
    in_working_precision,
    is_staged,
    tiered,
    to_host,
    without_derivatives,
)
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting import derivative
from jaxorbit._problems.orbit.shooting.adjoint import Derivative
from jaxorbit._problems.orbit.shooting.derivative import OrbitRoot
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.shooting.problem import Problem, Unknowns
from jaxorbit._problems.orbit.shooting.sensitivity import sensitivity
from jaxorbit._problems.orbit.shooting.solve_state import Solution, curve_of
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._solve.implicit import as_solution, moving_leaves, moving_places, times_tangents

# A compiled solve cannot be interrupted, and holds up the lanes beside it. So one that needs more
# steps than this is left to the host.
COMPILED_STEPS = 2**14
# The most entries of a derivative that the host forms as a matrix.
_LARGEST_SENSITIVITY = 2**24


def _solution(task: OrbitTask) -> Solution:
    return derivative.solve(*task.pose())


def _orbit_fields(task: OrbitTask, solution: Solution) -> tuple:
    """The fields of an `Orbit`, up to its curve."""
    start = solution.unknowns.nodes[0]
    verdict = solution.residual, solution.error, solution.iterations, solution.result
    return task.layout.unflatten(start), *verdict, curve_of(task.problem(start), solution)


# A hundred solves or more. A compiled one is ten times quicker, so a long loop gains by waiting less.
@tiered(price=0.75)
def solve_task(task: OrbitTask) -> tuple:
    return _orbit_fields(task, _solution(task))


def _solve_concrete(task: OrbitTask, treedef: PyTreeDef) -> tuple:
    account = solve_task.account_for(treedef)
    if account is None:
        fields = solve_task.compiled(limited := task.within(COMPILED_STEPS))
        if limited is task or np.asarray(fields[4]) != RESULTS.max_steps_reached.value:
            return fields
    return solve_task.on_host(account or Account(), task)


def _problem(task: OrbitTask) -> Problem:
    return task.pose()[0]


@always_jit
@usual_promotion
def _traced_unknowns(task: OrbitTask, solution: Solution) -> Unknowns:
    return derivative.with_derivative(_problem(task), solution).unknowns


_traced_orbit_fields = always_jit(usual_promotion(_orbit_fields))


class _HostRoot(OrbitRoot):
    """The root of a task. The host takes its first derivative, which compiles next to nothing."""

    def change(self, task: OrbitTask, unknowns: Unknowns, tangent: OrbitTask) -> Unknowns:  # type: ignore[override]
        moving, leaves = moving_places(tangent), moving_leaves(tangent)
        size = unknowns.nodes.size + unknowns.scalars.size
        if not is_traced(task) and all(leaf.dtype.kind == "f" for leaf in leaves):
            with (solve_task.account((task,)) or Account()).charged():
                given = _problem, to_host(task), moving, to_host(self.solution)
                linear = Derivative(*given) if is_matrix_free(task.problem(task.tol)) else None
                is_small = size * sum(leaf.size for leaf in leaves) <= _LARGEST_SENSITIVITY
                matrix = sensitivity(*given) if linear is None and is_small else None
            if linear is not None:
                flat = apply_on_host(linear, linear.transposed, size, ravel_pytree(leaves)[0])
                return ravel_pytree(unknowns)[1](flat)
            if matrix is not None:
                return times_tangents(in_working_precision(matrix), leaves, unknowns)
        return perturbed_jvp(lambda task: _traced_unknowns(task, self.solution), task, tangent)[1]


def _fields(task: OrbitTask) -> tuple:
    if xp.on_host or is_staged():
        return solve_task(task)
    leaves, treedef = jax.tree_util.tree_flatten((task,))
    if not is_traced(leaves):
        return _solve_concrete(task, treedef)
    if (account := solve_task.account((still := without_derivatives(task),))) is None:
        return solve_task.compiled(task)
    with account.charged():
        solution = in_working_precision(_solution(to_host(still)))
    unknowns = as_solution(task, _HostRoot(solution))
    return _traced_orbit_fields(task, solution._replace(unknowns=unknowns))


@by_kind("field")
def run(task: OrbitTask, structure: UserStructure) -> Orbit:
    x0, residual, error, iterations, result, curve = _fields(task)
    return Orbit(x0, residual, error, iterations, result, curve, task.design(), structure)
