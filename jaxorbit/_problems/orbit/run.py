"""Solving a task: on the host, in one compiled program, or under the caller's transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host_maps import apply_on_host
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tangents import is_perturbed, perturbed_jvp, zero_tangent
from jaxorbit._backend.tiers import (
    Account,
    in_working_precision,
    is_staged,
    tiered,
    to_host,
    without_derivatives,
)
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting import derivative as implicit
from jaxorbit._problems.orbit.shooting.adjoint import Derivative
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.shooting.problem import Problem, Unknowns
from jaxorbit._problems.orbit.shooting.sensitivity import sensitivity
from jaxorbit._problems.orbit.shooting.solve_state import Solution, curve_of
from jaxorbit._problems.orbit.task import OrbitTask

# A compiled solve cannot be interrupted, and holds up the lanes beside it. So one that needs more
# steps than this is left to the host.
COMPILED_STEPS = 2**14
# The most entries of a derivative that the host forms as a matrix.
_LARGEST_SENSITIVITY = 2**24


def _solution(task: OrbitTask) -> Solution:
    return implicit.solve(*task.pose())


def _orbit_fields(task: OrbitTask, solution: Solution) -> tuple:
    """The fields of an `Orbit`, up to its curve."""
    start = solution.unknowns.nodes[0]
    verdict = solution.residual, solution.error, solution.iterations, solution.result
    return task.layout.unflatten(start), *verdict, curve_of(task.problem(start), solution)


# A hundred solves or more. A compiled one is ten times quicker, so a long loop gains by waiting less.
@tiered(price=0.75)
def solve_task(task: OrbitTask) -> tuple:
    return _orbit_fields(task, _solution(task))


def _solve_concrete(task: OrbitTask, treedef: Any) -> tuple:
    account = solve_task.account_for(treedef)
    if account is None:
        fields = solve_task.compiled(limited := task.within(COMPILED_STEPS))
        if limited is task or np.asarray(fields[4]) != RESULTS.max_steps_reached.value:
            return fields
    return solve_task.on_host(account or Account(), task)


def _problem(task: OrbitTask) -> Problem:
    return task.pose()[0]


_traced_solution = always_jit(usual_promotion(_solution))
_traced_orbit_fields = always_jit(usual_promotion(_orbit_fields))


@jax.custom_jvp
def _differentiable_solution(task: OrbitTask) -> Solution:
    return _traced_solution(task)


@jax.jit
@usual_promotion
def _apply(matrix: Array, tangents: list[Array], like: Unknowns) -> Unknowns:
    return _shaped(jnp.matmul(matrix, ravel_pytree(tangents)[0], precision="highest"), like)


def _shaped(change: Array, like: Unknowns) -> Unknowns:
    return Unknowns(change[: like.nodes.size].reshape(like.nodes.shape), change[like.nodes.size :])


def _is_matrix_free(task: OrbitTask) -> bool:
    with on_host():
        return is_matrix_free(task.problem(task.tol))


def _first_derivative_on_host(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    task, leaves = primals[0], jax.tree.leaves(tangents[0])
    moving = tuple(index for index, leaf in enumerate(leaves) if is_perturbed(leaf))
    numbers = sum(leaves[index].size for index in moving)
    is_small = numbers * task.capacity * task.layout.size <= _LARGEST_SENSITIVITY
    account = solve_task.account((task,))
    stays = account is not None and all(leaves[index].dtype.kind == "f" for index in moving)
    if stays and _is_matrix_free(task):
        with account.charged():  # type: ignore[union-attr]
            solution = in_working_precision(_solution(task := to_host(task)))
            derivative = Derivative(_problem, task, moving, solution)
        like, vector = solution.unknowns, ravel_pytree([leaves[index] for index in moving])[0]
        size = like.nodes.size + like.scalars.size
        change = _shaped(apply_on_host(derivative, derivative.transposed, size, vector), like)
    elif account is None or not (stays and is_small):
        solution, tangent = perturbed_jvp(_traced_solution, task, tangents[0])
        change = tangent.unknowns
    else:
        with account.charged():
            task = to_host(task)
            solution = in_working_precision(_solution(task))
            matrix = in_working_precision(sensitivity(_problem, task, moving, solution))
        change = _apply(matrix, [leaves[index] for index in moving], solution.unknowns)
    return solution, jax.tree.map(zero_tangent, solution)._replace(unknowns=change)


_differentiable_solution.defjvp(_first_derivative_on_host, symbolic_zeros=True)


def _fields(task: OrbitTask) -> Any:
    if xp.on_host or is_staged():
        return solve_task(task)
    leaves, treedef = jax.tree_util.tree_flatten((task,))
    if not is_traced(leaves):
        return _solve_concrete(task, treedef)
    if solve_task.account((without_derivatives(task),)) is None:
        return solve_task.compiled(task)
    return _traced_orbit_fields(task, _differentiable_solution(task))


def run(task: OrbitTask, structure: UserStructure) -> Orbit:
    x0, residual, error, iterations, result, curve = _fields(task)
    return Orbit(x0, residual, error, iterations, result, curve, task.design(), structure)
