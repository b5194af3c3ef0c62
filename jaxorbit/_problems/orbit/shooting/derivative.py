"""Derivatives of a solved orbit, by the implicit function theorem."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.tangents import (
    perturbed_jvp,
)
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting import solve as _solve
from jaxorbit._problems.orbit.shooting.condense import condense, correct, pseudoinverse
from jaxorbit._problems.orbit.shooting.conservation import with_moving_weights
from jaxorbit._problems.orbit.shooting.contacts import may_lock
from jaxorbit._problems.orbit.shooting.linearised_segments import (
    Shooting,
    linearised_segments,
    segment_ends,
)
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import (
    Jacobian,
    Residual,
    inputs_by_scalars,
    linearise,
    residual,
)
from jaxorbit._problems.orbit.shooting.scaling import choose_scaling
from jaxorbit._problems.orbit.shooting.solve_queued import solve_queued
from jaxorbit._problems.orbit.shooting.solve_state import Guess, Solution
from jaxorbit._propagation.shot import Path
from jaxorbit._solve.implicit import as_solution, moving_places

# Up to this many parameters ride along as tangents of the shot. More go through a flow that
# reverse mode can transpose, at a cost that does not grow with their number.
_FEW_PARAMETERS = 8


def solve(problem: Problem, guess: Guess) -> Solution:
    """The solve, with its derivative."""
    if xp.on_host:
        return _solve.solve(problem, guess)
    return with_derivative(problem, _traced_solve(*stop_gradient((problem, guess))))


def with_derivative(problem: Problem, solution: Solution) -> Solution:
    return solution._replace(unknowns=as_solution(problem, OrbitRoot(solution)))


def _traced_solve(problem: Problem, guess: Guess) -> Solution:
    if problem.formulation.is_queued:
        return solve_queued(problem, guess)
    vectorise = problem.formulation.propagator.vectorises(problem.field)
    return in_groups(_solve.solve, vectorise=vectorise, alone=_solve.solve_alone)(problem, guess)


class ForwardParameters(NamedTuple):
    """The parameters whose tangents ride along with the shot; `are_all` that are differentiated."""

    slots: tuple[Slot, ...]
    are_all: bool

    @classmethod
    def of(cls, problem: Problem, moving: Sequence[int]) -> "ForwardParameters":
        """`moving` are the places of the differentiated leaves of the problem's field."""
        leaves, slots = jax.tree.leaves(problem.field), problem.formulation.free_system
        # The host wants a whole matrix, and would need a reverse pass for each of its rows.
        most = max(_FEW_PARAMETERS, 4 * problem.field.size * xp.on_host)
        few = sum(leaves[index].size for index in moving) <= most
        if not few or any(leaves[index].dtype.kind != "f" for index in moving):
            return cls(slots, False)
        return cls(slots + tuple(Slot(i) for i in moving if Slot(i) not in slots), True)


def shooting_for(problem: Problem, forward: ForwardParameters) -> Shooting:
    return Shooting(problem.formulation.propagator, forward.slots, may_lock(problem))


def at_moved_problem(
    forward: ForwardParameters,
    solution: Solution,
    path: Path,
    segments: tuple[Array, Array],
    moved: Problem,
) -> tuple[Unknowns, tuple[Residual, Array]]:
    """The solution's unknowns as `moved` pins them, and its residual there, to first order.

    The residual comes with the delay of the reset that the orbit starts on, if it may have one.
    """
    (ends, jacobians), grid = segments, stop_gradient(solution.grid)
    pinned = moved.pin(solution.unknowns)
    nodes, inputs = jax.tree.map(jnp.subtract, moved.path(pinned, forward.slots), path)
    shift = jnp.concatenate([nodes, jnp.broadcast_to(inputs, (len(nodes), len(inputs)))], 1)
    if not forward.are_all:
        found = solution.result == RESULTS.successful
        ends = segment_ends(shooting_for(moved, forward), moved.field, path, grid, found)
    ends, size = ends + matmul(jacobians, shift[..., None])[..., 0], moved.field.size
    grid = with_moving_weights(moved, grid)
    return pinned, (residual(moved, grid, pinned, ends[:, :size]), jnp.sum(ends[:, size:]))


class OrbitRoot(NamedTuple):
    """The `Root` of a `Problem`."""

    solution: Solution

    @property
    def unknowns(self) -> Unknowns:
        return self.solution.unknowns

    @property
    def found(self) -> Array:
        return self.solution.result == RESULTS.successful

    def change(self, problem: Problem, unknowns: Unknowns, tangent: Problem) -> Unknowns:
        _solve.require_possible(problem)
        solution, grid = self.solution._replace(unknowns=unknowns), self.solution.grid
        forward = ForwardParameters.of(problem, moving_places(tangent.field))
        path, static = problem.path(unknowns, forward.slots), shooting_for(problem, forward)
        segments = linearised_segments(static, problem.field, path, grid, self.found)
        moved = functools.partial(at_moved_problem, forward, solution, path, segments)
        direct, forcing = perturbed_jvp(moved, problem, tangent)[1]
        grid = with_moving_weights(problem, grid)
        return direct.plus(response(problem, grid, unknowns, *segments, forward.slots)(*forcing))


def response(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    slots: tuple[Slot, ...],
) -> Callable[..., Unknowns]:
    """The linear map from a change of the residual to the smallest change that cancels it.

    If the segments are timed, it takes the change of their reset's delay too, and keeps the start
    on that reset.
    """
    size = problem.field.size
    ends, jacobians, delays = ends[:, :size], jacobians[:, :size], jacobians[:, size:]
    _, jacobian = linearise(problem, grid, unknowns, ends, jacobians, slots)
    still = stop_gradient((unknowns, ends, jacobian))
    scaling = stop_gradient(choose_scaling(problem, grid, *still))
    jacobian = scaling.of_jacobian(jacobian)
    is_fixed = problem.is_fixed

    def factorise(jacobian: Jacobian, in_use: Array) -> tuple:
        condensed = condense(jacobian, in_use, is_fixed)
        return condensed, pseudoinverse(condensed)

    vectorise = problem.formulation.propagator.vectorises(problem.field)
    condensed, inverse = in_groups(factorise, vectorise=vectorise)(
        stop_gradient(jacobian), grid.in_use
    )
    cancel = lambda value: correct(condensed, inverse, value, transposable=True)[0]

    def smallest(forcing: Residual) -> Unknowns:
        if xp.on_host:
            return scaling.to_unknowns(cancel(scaling.of_residual(forcing)))
        # With P the inverse held constant, J P is the identity here but not nearby. Solving with
        # it changes no value, and gives every higher derivative.
        flat, unravel = ravel_pytree(scaling.of_residual(forcing))
        restored = lambda rows: -ravel_pytree(jacobian.times(grid, cancel(unravel(rows))))[0]
        same = lambda _, rows: rows
        return scaling.to_unknowns(
            cancel(unravel(lax.custom_linear_solve(restored, flat, same, same)))
        )

    def respond(forcing: Residual, delay: Array | float = 0.0) -> Unknowns:
        change = smallest(forcing)
        if not delays.size:
            return change
        inputs = matmul(inputs_by_scalars(problem, unknowns.scalars, slots), change.scalars)
        delay += xp.sum(delays[:, 0, :size] * change.nodes) + xp.sum(delays[:, 0, size:] * inputs)
        velocities = rates(problem.resolve(unknowns.scalars)[0], 0, unknowns.nodes)
        return change._replace(nodes=change.nodes + delay * velocities)

    return respond
