"""The end of a solve: cheap Newton steps on the fine mesh, the error estimate, the verdict.

The error is the Newton correction that the mesh of half steps would make, so it covers the
discretisation, the conditioning and what is left of the iteration alike.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.lanes import select
from .._flow.mesh import max_steps
from .._flow.shot import Plan, shoot
from .._model.precision import epsilon
from .._model.results import RESULTS
from .condense import correct, damped_inverse, unexplained_size
from .levenberg_marquardt import Model
from .problem import Problem, Unknowns, repetition_defect, residual, with_parameters
from .scaling import largest
from .solve_state import Solution, Stage, State, code, first_of, measure, with_tolerance

_MAX_VERIFICATIONS = 8
# An old Jacobian serves if each step with it gains at least this factor.
_CONTRACTION = 30
# With `steps` given, an orbit less accurate than this is an artefact of the mesh.
_ARTEFACT = 0.1


def _relative_size(
    model: Model, unknowns: Unknowns, scale: Array, change: Unknowns, unexplained: Array
) -> Array:
    # The path may have shrunk since the model's units were chosen.
    shrinkage = jnp.maximum(jnp.max(model.scaling.state / scale), 1)
    units = jnp.maximum(model.scaling.scalars / shrinkage, abs(unknowns.scalars))
    change = model.scaling.to_unknowns(change)
    relative = largest(Unknowns(change.nodes / scale, change.scalars / units))
    size = jnp.maximum(relative, shrinkage * unexplained_size(model.condensed, unexplained))
    return jnp.where(jnp.isnan(size), jnp.inf, size)


def _repeats(problem: Problem, unknowns: Unknowns, scale: Array) -> Array:
    if problem.symmetry is None and problem.field.is_autonomous:
        return jnp.array(True)
    defect = jnp.max(abs(repetition_defect(problem, unknowns, scale)))
    return defect <= jnp.minimum(100 * jnp.maximum(problem.tol, 1e3 * epsilon()), 1e-2)


def refine(problem: Problem, state: State, active: Array) -> State:
    """One pass without tangents, which polishes or verifies according to the stage."""
    solution, model, formulation = state.solution, state.memory.model, problem.formulation
    unknowns, verifies, is_fitted = (
        solution.unknowns,
        state.stage == Stage.verify,
        formulation.method.steps is None,
    )
    inverse = damped_inverse(model.condensed, jnp.zeros((), unknowns.nodes.dtype))
    contraction = jnp.sqrt(jnp.sum(inverse**2)) * state.staleness
    trusted = contraction < 1 / _CONTRACTION
    grid = solution.grid._replace(
        accuracy=with_tolerance(solution.grid.accuracy, state.fine_tolerance)
    )
    limit = jnp.int32(4 * max_steps(problem.field.size) if is_fitted else 2**30)
    plan = Plan(grid.times, state.chained, grid.accuracy, limit, active & (verifies | trusted))
    path, rate = (
        problem.path(unknowns, formulation.free_system),
        with_parameters(formulation.free_system),
    )
    shot = shoot(rate, problem.field, formulation.method, path, plan, halved=verifies)
    scale, at_rest = measure(problem, state, unknowns, shot)

    ends = jnp.where(shot.finished, jnp.where(verifies, shot.extra, shot.ends), jnp.nan)
    value = model.scaling.of_residual(residual(problem, grid, unknowns, ends))
    change, unexplained = correct(model.condensed, inverse, value)
    distance = _relative_size(model, unknowns, scale, change, unexplained)
    # Halving the steps removes most of the error, but only half of it where the field jumps.
    error = distance * (2 if is_fitted else 1 / (1 - 2.0**-formulation.method.order))
    error = jnp.maximum(error, epsilon() * jnp.max(abs(unknowns.nodes[0]) / scale + 1))
    mesh_gap = jnp.max(jnp.where(grid.in_use[:, None], abs(shot.extra - shot.ends) / scale, 0))
    verifications = state.verifications + verifies

    if is_fitted:
        size = largest(value)
        # The check means nothing unless the finer mesh is itself good to `tol`.
        passed = (error <= problem.tol) & (mesh_gap <= 100 * problem.tol)
        closes = size < jnp.maximum(100 * problem.tol, 1e4 * epsilon())
        hopeless = (verifications > 4) & (error > solution.error / 2)
        goes_on = ~verifies | (~passed & ~hopeless & (verifications < _MAX_VERIFICATIONS))
    else:
        # No residual vanishes on a mesh that breaks a conservation law.
        size, goes_on = solution.residual, jnp.array(False)
        closes = size < jnp.maximum(100 * problem.tol, 4 * mesh_gap)
        passed = closes & (error < _ARTEFACT)
    contracts = (state.last_step == 0) | (distance * _CONTRACTION < state.last_step)
    contracts |= verifies & (verifications < 3)
    takes_step = trusted & contracts & (distance < 1e-2)
    exhausted = solution.iterations >= problem.max_iterations
    goes_on &= takes_step | ~exhausted
    repeats = _repeats(problem, unknowns, scale)
    result = first_of(
        (shot.finished & at_rest, RESULTS.equilibrium),
        (closes & ~repeats, RESULTS.not_periodic),
        (goes_on | (verifies & passed & repeats), RESULTS.successful),
        (verifies & closes, RESULTS.inaccurate),
        (exhausted, RESULTS.max_iterations_reached),
        otherwise=code(RESULTS.stalled),
    )
    goes_on &= result == RESULTS.successful
    stage = first_of(
        (~goes_on, Stage.done),
        (~takes_step, Stage.restart),
        (verifies | (distance * contraction < problem.tol), Stage.verify),
        otherwise=code(Stage.polish),
    )
    # The next check must be finer than this one, whose mesh the step is about to fit.
    factor = jnp.clip(problem.tol / (8 * error), 0.01, 0.2)
    factor = jnp.minimum(factor, jnp.maximum(10 * problem.tol / mesh_gap, 0.01))
    tolerance = jnp.where(verifies & goes_on, state.fine_tolerance * factor, state.fine_tolerance)
    tolerance = jnp.fmax(tolerance, epsilon())
    # An orbit that passes takes its correction too: it is free, and gains a digit or two.
    moved = jax.tree.map(jnp.add, unknowns, model.scaling.to_unknowns(change))
    return state._replace(
        solution=Solution(
            select(jnp.where(goes_on, takes_step, passed & trusted & is_fitted), moved, unknowns),
            grid._replace(accuracy=with_tolerance(grid.accuracy, tolerance)),
            size,
            jnp.where(verifies, error, solution.error),
            solution.iterations,
            result,
        ),
        stage=stage,
        fine_tolerance=tolerance,
        last_step=jnp.where(takes_step, distance, 0),
        verifications=verifications,
    )
