"""Derivatives of a solved orbit, by the implicit function theorem."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._backend.control import any_lane, stop_gradient
from .._backend.dense import matmul
from .._backend.lanes import in_groups
from .._backend.tangents import (
    hold_unless,
    is_perturbed,
    lanes_first,
    perturbed_jvp,
    zero_tangent,
    zero_unless,
)
from .._flow import mesh as _mesh
from .._flow.bundle import WithParameters, vectorises
from .._flow.flow import flow
from .._flow.shot import Path, Plan, shoot_with_tangents
from .._flow.stepper import Method
from .._model import parameters as _parameters
from .._model.arrays import xp
from .._model.function import Field
from .._model.parameters import Slot
from .._model.precision import integer, usual_promotion
from .._model.results import RESULTS
from . import solve as _solve
from .condense import condense, correct, pseudoinverse
from .problem import Problem, SegmentGrid, Unknowns
from .residual import Residual, linearise, residual
from .scaling import choose_scaling
from .solve_state import Guess, Solution

# Up to this many parameters ride along as tangents of the shot. More go through a flow that
# reverse mode can transpose, at a cost that does not grow with their number.
_FEW_PARAMETERS = 8


def solve(problem: Problem, guess: Guess) -> Solution:
    """The one solve, with its derivative."""
    return _solve.solve(problem, guess) if xp.on_host else _traced_solve(problem, guess)


@jax.custom_jvp
def _traced_solve(problem: Problem, guess: Guess) -> Solution:
    vectorise = vectorises(problem.field, problem.formulation.method)
    return in_groups(_solve.solve, vectorise=vectorise, alone=_solve.solve_alone)(problem, guess)


class Riders(NamedTuple):
    """The parameters whose tangents ride along with the shot; `are_all` that are differentiated."""

    slots: tuple[Slot, ...]
    are_all: bool

    @classmethod
    def of(cls, problem: Problem, moving: Sequence[int]) -> "Riders":
        """`moving` are the places of the differentiated leaves of the problem's field."""
        leaves, slots = jax.tree.leaves(problem.field), problem.formulation.free_system
        few = sum(leaves[index].size for index in moving) <= _FEW_PARAMETERS
        if not few or any(leaves[index].dtype.kind != "f" for index in moving):
            return cls(slots, False)
        return cls(slots + tuple(Slot(i) for i in moving if Slot(i) not in slots), True)


def at_moved_problem(
    riders: Riders, solution: Solution, path: Path, segments: tuple[Array, Array], moved: Problem
) -> tuple[Unknowns, Residual]:
    """The solution's unknowns as `moved` pins them, and its residual there, to first order."""
    (ends, jacobians), grid = segments, stop_gradient(solution.grid)
    pinned = moved.pin(solution.unknowns)
    nodes, inputs = jax.tree.map(jnp.subtract, moved.path(pinned, riders.slots), path)
    shift = jnp.concatenate([nodes, jnp.broadcast_to(inputs, (len(nodes), len(inputs)))], 1)
    if not riders.are_all:
        found, method = solution.result == RESULTS.successful, moved.formulation.method
        ends = _segment_ends(method, riders.slots, moved.field, path, grid, found)
    return pinned, residual(moved, grid, pinned, ends + matmul(jacobians, shift[..., None])[..., 0])


@usual_promotion
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, tangent = primals[0], tangents[0]
    solution = _traced_solve(problem, lax.stop_gradient(primals[1]))
    found = solution.result == RESULTS.successful
    # Gating what goes in and what comes out keeps a failed lane's NaN from the other lanes.
    problem = hold_unless(found, problem)
    tangent = zero_unless(found, tangent)
    grid, unknowns = lax.stop_gradient(solution.grid), solution.unknowns

    moving = [i for i, t in enumerate(jax.tree.leaves(tangent.field)) if is_perturbed(t)]
    riders = Riders.of(problem, moving)
    path, static = problem.path(unknowns, riders.slots), (problem.formulation.method, riders.slots)
    segments = linearised_segments(static, problem.field, path, grid, found)
    moved = functools.partial(at_moved_problem, riders, solution, path, segments)
    direct, forcing = perturbed_jvp(moved, problem, tangent)[1]
    respond = response(problem, grid, unknowns, *segments, riders.slots)
    change = jax.tree.map(lambda a, b: jnp.where(found, a + b, 0), direct, respond(forcing))
    return solution, jax.tree.map(zero_tangent, solution)._replace(unknowns=change)


_traced_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def response(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    slots: tuple[Slot, ...],
) -> Callable[[Residual], Unknowns]:
    """The linear map from a change of the residual to the smallest change that cancels it."""
    _, jacobian = linearise(problem, grid, unknowns, ends, jacobians, slots)
    still = stop_gradient((unknowns, ends, jacobian))
    scaling = stop_gradient(choose_scaling(problem, grid, *still))
    jacobian = scaling.of_jacobian(jacobian)
    is_fixed = problem.is_fixed

    def factorise(jacobian: Any, in_use: Array) -> tuple:
        condensed = condense(jacobian, in_use, is_fixed)
        return condensed, pseudoinverse(condensed)

    vectorise = vectorises(problem.field, problem.formulation.method)
    condensed, inverse = in_groups(factorise, vectorise=vectorise)(
        stop_gradient(jacobian), grid.in_use
    )
    cancel = lambda value: correct(condensed, inverse, value, transposable=True)[0]

    def respond(forcing: Residual) -> Unknowns:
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

    return respond


def _for_derivatives(accuracy: _mesh.Accuracy) -> _mesh.Accuracy:
    return accuracy._replace(probe_tolerance=10 * accuracy.tolerance)


def _over_segments(function: Callable, path: Path, grid: SegmentGrid, active: Array) -> PyTree:
    """`function(node, start, length)` for each segment in use, and zeros for the others."""
    lengths = jnp.where(active, jnp.diff(grid.times), 0)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, path.nodes[0], lengths[0], lengths[0])
    zeros = lambda *_: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    each = lambda item: lax.cond(any_lane(item[0]), function, zeros, *item[1:])
    return lax.map(each, (grid.in_use & active, path.nodes, grid.times[:-1], lengths))


def _segment_end(
    method: Method, slots: tuple[Slot, ...], field: Field, grid: SegmentGrid, *segment: Array
) -> Array:
    inputs, node, start, length = segment
    field, period = _parameters.write(field, slots, inputs[1:]), inputs[0]
    accuracy = _for_derivatives(grid.accuracy)
    return flow(
        method, field, node, start * period, length * period, period, accuracy, bounded=True
    )


def _segment_ends(
    method: Method,
    slots: tuple[Slot, ...],
    field: Field,
    path: Path,
    grid: SegmentGrid,
    active: Array,
) -> Array:
    end = functools.partial(_segment_end, method, slots, field, grid, path.inputs)
    return _over_segments(end, path, grid, active)


def shot_for_derivatives(
    static: tuple[Method, tuple[Slot, ...]],
    field: Field,
    path: Path,
    grid: SegmentGrid,
    active: Array,
) -> tuple[Array, Array]:
    """The ends of the segments, and their Jacobians to the accuracy of the orbit itself."""
    method, slots = static

    def run(field: Field, path: Path, grid: SegmentGrid, active: Array) -> tuple[Array, Array]:
        limit = integer(4 * (method.steps or _mesh.max_steps(field.size)) + len(path.nodes))
        chained = xp.zeros(len(path.nodes), bool)
        plan = Plan(grid.times, chained, _for_derivatives(grid.accuracy), limit, active)
        shot = shoot_with_tangents(WithParameters(slots), field, method, path, plan)
        return shot.ends, xp.where(shot.finished, shot.extra, np.nan)

    return in_groups(run, vectorise=vectorises(field, method))(field, path, grid, active)


# The same, which can be differentiated.
linearised_segments = jax.custom_jvp(shot_for_derivatives, nondiff_argnums=(0,))


@usual_promotion
def _linearised_segments_jvp(static: tuple, primals: tuple, tangents: tuple) -> tuple:
    (method, slots), (grid, active) = static, primals[2:]

    def by_flow(moving: tuple[Field, Path]) -> tuple[Array, Array]:
        field, path = moving

        def linearised(node: Array, *span: Array) -> tuple[Array, Array]:
            twice = lambda x, z: (_segment_end(method, slots, field, grid, z, x, *span),) * 2
            blocks, end = jax.jacfwd(twice, (0, 1), has_aux=True)(node, path.inputs)
            return end, jnp.concatenate(blocks, 1)

        return lanes_first(_over_segments(linearised, path, grid, active))

    return perturbed_jvp(by_flow, primals[:2], tangents[:2])


linearised_segments.defjvp(_linearised_segments_jvp, symbolic_zeros=True)
