"""The first derivative of one concrete solve as a matrix, by the theorem of `implicit`, on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxorbit._backend.host import Kernel, Static
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting.derivative import (
    ForwardParameters,
    at_moved_problem,
    response,
    shooting_for,
)
from jaxorbit._problems.orbit.shooting.linearised_segments import shot_for_derivatives
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.solve_state import Solution


@Kernel
def _forcing(
    static: Static, owner: PyTree, solution: Solution, path: Any, segments: Any
) -> tuple[Array, Array]:
    """The derivatives of the pinned unknowns and of the residual with its delay, each flattened."""
    pose, moving, forward = static.value
    leaves, treedef = jax.tree.flatten(owner)
    numbers, unravel = ravel_pytree([leaves[index] for index in moving])

    def moved(numbers: Array) -> tuple[Array, Array]:
        changed = dict(zip(moving, unravel(numbers)))
        problem = pose(
            jax.tree.unflatten(treedef, [changed.get(i, v) for i, v in enumerate(leaves)])
        )
        pinned, (value, delay) = at_moved_problem(forward, solution, path, segments, problem)
        return jnp.append(*pinned), jnp.append(jnp.append(*value), delay)

    return (jax.jacfwd if forward.are_all else jax.jacrev)(moved)(numbers)


def sensitivity(
    pose: Callable[[PyTree], Problem], owner: PyTree, moving: tuple[int, ...], solution: Solution
) -> Float[np.ndarray, "unknowns numbers"]:
    """By the leaves of `owner` at the places `moving`. Its first leaves are those of the field."""
    problem, (unknowns, grid) = pose(owner), solution[:2]
    if solution.result != RESULTS.successful:
        leaves = jax.tree.leaves(owner)
        return np.zeros((np.append(*unknowns).size, sum(leaves[index].size for index in moving)))
    forward = ForwardParameters.of(
        problem, [i for i in moving if i < len(jax.tree.leaves(problem.field))]
    )
    slots: tuple[Slot, ...] = forward.slots
    path, static = problem.path(unknowns, slots), shooting_for(problem, forward)
    segments = shot_for_derivatives(static, problem.field, path, grid, np.True_)
    direct, forcing = _forcing(Static((pose, moving, forward)), owner, solution, path, segments)
    respond, gaps = response(problem, grid, unknowns, *segments, slots), unknowns.nodes

    def responses(columns: np.ndarray) -> np.ndarray:
        as_residual = lambda v: Residual(v[: gaps.size].reshape(gaps.shape), v[gaps.size : -1])
        return np.column_stack([np.append(*respond(as_residual(v), v[-1])) for v in columns.T])

    rows, numbers = forcing.shape
    return direct + (responses(forcing) if numbers <= rows else responses(np.eye(rows)) @ forcing)
