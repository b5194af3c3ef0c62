"""The first derivative of a large solve, as a linear map and its transpose.

Each is one Krylov solve, so the cost of a gradient does not depend on the number of parameters.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._linalg.krylov import MOST_VECTORS
from jaxorbit._problems.orbit.shooting.conservation import with_moving_weights
from jaxorbit._problems.orbit.shooting.large_jacobian import reversed_in_time
from jaxorbit._problems.orbit.shooting.problem import Problem, Unknowns
from jaxorbit._problems.orbit.shooting.projection import Projection
from jaxorbit._problems.orbit.shooting.residual import Residual, residual
from jaxorbit._problems.orbit.shooting.solve_state import Solution, with_tolerance
from jaxorbit._problems.orbit.shooting.subspace import KrylovSolution, Subspace
from jaxorbit._propagation.shot import Plan
from jaxorbit._solve.implicit import as_vector


def _at_numbers(static: Static, owner: PyTree, solution: Solution) -> tuple[Callable, Array]:
    """From the moving numbers to all that they change directly; and those numbers."""
    pose, moving, slots = static.value
    numbers, owner_at = as_vector(owner, moving)

    def moved(numbers: Array) -> tuple[Unknowns, Residual, Array]:
        problem = pose(owner_at(numbers))
        pinned, ends = problem.pin(solution.unknowns), solution.unknowns.nodes
        inputs = problem.path(pinned, slots).inputs
        grid = with_moving_weights(problem, solution.grid)
        return pinned, residual(problem, grid, pinned, ends), inputs

    return moved, numbers


@Kernel
def _direct_change(static: Static, owner: PyTree, solution: Solution, change: Array) -> tuple:
    moved, numbers = _at_numbers(static, owner, solution)
    return jax.jvp(moved, (numbers,), (change,))[1]


@Kernel
def _direct_credit(static: Static, owner: PyTree, solution: Solution, credit: tuple) -> Array:
    return jax.vjp(*_at_numbers(static, owner, solution))[1](credit)[0]


def _change_of(found: KrylovSolution) -> Unknowns:
    if not found.has_converged:
        raise ValueError(
            f"The derivative of this orbit needs over {MOST_VECTORS} Krylov vectors: too many of its "
            "multipliers are near 1. Use finite differences, or a model with fewer components."
        )
    return found.change


class Derivative:
    """Of the flattened unknowns, by the leaves of `owner` at the places `moving`.

    The first leaves of `owner` are those of the field.
    """

    def __init__(
        self, pose: Callable, owner: PyTree, moving: tuple[int, ...], solution: Solution
    ) -> None:
        problem: Problem = pose(owner)
        self.solution = solution
        self.numbers = sum(jax.tree.leaves(owner)[index].size for index in moving)
        own = [Slot(i) for i in moving if i < len(jax.tree.leaves(problem.field))]
        slots = tuple(dict.fromkeys([*problem.formulation.free_system, *own]))
        self.given = Static((pose, moving, slots)), owner, solution
        unknowns, grid = solution.unknowns, solution.grid
        self.share = max(float(problem.tol), by_precision(1e-9, 1e-4))
        accuracy = with_tolerance(
            grid.accuracy, max(grid.accuracy.tolerance, real(self.share / 10))
        )
        plan = Plan(grid.times, np.zeros_like(grid.in_use), accuracy, 2 * problem.max_steps, True)
        path, propagator = problem.path(unknowns, slots), problem.formulation.propagator
        shot = propagator.record(problem.field, slots, path, plan, probes=True)
        if not shot.finished:
            raise ValueError(
                "The derivative of this orbit needs more steps than the limit allows, since it has "
                "fast modes that are barely damped. Use finite differences."
            )
        self.tape, self.inputs = shot.extra, len(path.inputs)
        self.projection = Projection(problem, grid, unknowns, self.tape, slots)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        pinned, value, inputs = _direct_change(*self.given, change)
        gaps, scaling = np.array(value.gaps), self.projection.scaling
        for k in range(self.projection.count):
            gaps[k] += self.tape.push(k, pinned.nodes[k, None], inputs[None])[0]
        found = self.projection.correct(scaling.of_residual(value._replace(gaps=gaps)), self.share)
        return np.append(*pinned.plus(scaling.to_unknowns(_change_of(found))))

    def transposed(self, credit: np.ndarray) -> np.ndarray:
        if not credit.any():
            return np.zeros(self.numbers)
        like, projection = self.solution.unknowns, self.projection
        on = Unknowns(
            credit[: like.nodes.size].reshape(like.nodes.shape), credit[like.nodes.size :]
        )
        scaled, count = projection.scaling.to_unknowns(on), projection.count
        scaled = scaled._replace(nodes=scaled.nodes[:count] * projection.weight)
        subspace = Subspace(projection.jacobian.holding(projection.fixed).transposed())
        rows = reversed_in_time(_change_of(subspace.correct(reversed_in_time(scaled), self.share)))
        gaps, conditions = np.zeros_like(like.nodes), len(projection.scaling.conditions)
        gaps[:count] = rows.gaps / projection.weight
        value = projection.scaling.of_residual(Residual(gaps, rows.conditions[:conditions]))
        nodes, inputs = np.array(on.nodes), np.zeros(self.inputs)
        for k in range(count):
            by_node, by_inputs = self.tape.pull(k, value.gaps[k, None], credits=True)
            nodes[k], inputs = nodes[k] + by_node[0], inputs + np.ravel(by_inputs)
        return _direct_credit(*self.given, (on._replace(nodes=nodes), value, inputs))
