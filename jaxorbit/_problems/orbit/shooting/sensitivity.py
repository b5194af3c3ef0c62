"""The first derivative of one concrete solve as a matrix, by the theorem of `derivative`, on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxorbit._backend.host import Kernel, Static
from jaxorbit._dynamics.parameters import Slot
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
from jaxorbit._propagation.shot import Path
from jaxorbit._solve.implicit import as_vector


@Kernel
def _forcing(
    static: Static, owner: PyTree, solution: Solution, path: Path, segments: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The derivatives of the pinned unknowns and of the residual with its delay, each flattened."""
    pose, moving, forward = static.value
    numbers, owner_at = as_vector(owner, moving)

    def moved(numbers: Array) -> tuple[Array, Array]:
        problem = pose(owner_at(numbers))
        pinned, (value, delay) = at_moved_problem(forward, solution, path, segments, problem)
        return jnp.append(*pinned), jnp.append(jnp.append(*value), delay)

    return (jax.jacfwd if forward.are_all else jax.jacrev)(moved)(numbers)


def sensitivity(
    pose: Callable[[PyTree], Problem], owner: PyTree, moving: tuple[int, ...], solution: Solution
) -> Float[np.ndarray, "unknowns numbers"]:
    """By the leaves of `owner` at the places `moving`. Its first leaves are those of the field."""
    problem, (unknowns, grid) = pose(owner), solution[:2]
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
