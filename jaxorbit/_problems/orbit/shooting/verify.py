"""The end of a solve: cheap Newton steps on the fine mesh, and the error estimate.

The error is the Newton correction that the mesh of half steps would make, so it covers the
discretisation, the conditioning and what is left of the iteration alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, select
from jaxorbit._backend.native import decided
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting import contacts, verdict
from jaxorbit._problems.orbit.shooting.condense import correct, is_blind, undamped_inverse
from jaxorbit._problems.orbit.shooting.evaluation import measure
from jaxorbit._problems.orbit.shooting.model import Model
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.repetition import repeats
from jaxorbit._problems.orbit.shooting.residual import Residual, residual
from jaxorbit._problems.orbit.shooting.retry import retried
from jaxorbit._problems.orbit.shooting.scaling import largest
from jaxorbit._problems.orbit.shooting.solve_state import (
    NO_STEP_LIMIT,
    Solution,
    Stage,
    State,
    with_tolerance,
)
from jaxorbit._problems.orbit.shooting.verdict import Check
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.runge_kutta.monitor import Monitor
from jaxorbit._propagation.shot import Aim, Path, Plan, Shot

_TROUGH_SHARE = 100
# Of a last digit: too little for a whole number of them to cancel.
_HIDDEN_SHARE = 0.3


def _relative_size(
    model: Model, unknowns: Unknowns, scale: Array, change: Unknowns, unexplained: Array
) -> Array:
    # The path may have shrunk since the model's units were chosen.
    shrinkage = xp.maximum(xp.max(model.scaling.state / scale), 1)
    change = model.scaling.to_unknowns(change)
    # In a trough, a node's unit is ten times its own size.
    in_trough = model.scaling.nodes < model.scaling.state
    node_units = xp.where(in_trough, xp.minimum(model.scaling.nodes / 10, scale), scale)
    # A parameter that acts only down there is far smaller than its unit.
    units = model.scaling.scalars / (shrinkage * xp.where(xp.any(in_trough), _TROUGH_SHARE, 1))
    units = xp.maximum(units, abs(unknowns.scalars))
    relative = largest(Unknowns(change.nodes / node_units, change.scalars / units))
    size = xp.maximum(relative, shrinkage * xp.max(abs(unexplained)))
    return xp.where(xp.isnan(size), np.inf, size)


class Pass(NamedTuple):
    """A shot without tangents on the fine mesh, and the old Jacobian that is to correct it."""

    shot: Shot
    inverse: Array
    # The share of an error that a step with it leaves.
    contraction: Array


def _fine_grid(state: State, tolerance: Array) -> SegmentGrid:
    grid = state.solution.grid
    return grid._replace(accuracy=with_tolerance(grid.accuracy, tolerance))


def aim_pass(problem: Problem, state: State, active: Array) -> Aim:
    """Its notes are the rest of a `Pass`."""
    inverse = undamped_inverse(state.memory.model.condensed)
    contraction = xp.sqrt(xp.sum(inverse**2)) * state.staleness
    unknowns, grid = state.solution.unknowns, _fine_grid(state, state.fine_tolerance)
    propagator, verifies = problem.formulation.propagator, state.stage == Stage.verify
    limit = (
        integer(4 * max_steps(problem.field.size)) if propagator.steps is None else NO_STEP_LIMIT
    )
    period = problem.resolve(unknowns.scalars)[2]
    active = active & (verifies | verdict.trusts_jacobian(contraction))
    plan = Plan(
        grid.times, state.chained, grid.accuracy, limit, active, 1, contacts.goal(problem, unknowns)
    )
    return Aim(Path(unknowns.nodes, period[None]), plan, verifies, (inverse, contraction))


def shoot_pass(problem: Problem, state: State, active: Array) -> Pass:
    path, plan, halved, notes = aim_pass(problem, state, active)
    field, propagator = (
        problem.resolve(state.solution.unknowns.scalars)[0],
        problem.formulation.propagator,
    )
    return Pass(propagator.shoot(field, path, plan, halved=halved), *notes)


def _corrected(state: State, inverse: Array, value: Residual) -> tuple[Unknowns, Array, Array]:
    """The Newton change, what it leaves of `value`, and whether it may miss a large error."""
    condensed, projection = state.memory.model.condensed, state.memory.model.projection
    if projection is None:
        return *correct(condensed, inverse, value), is_blind(condensed, inverse, state.staleness)
    found = projection.correct(value)
    blind = is_blind(found.condensed, found.inverse, state.staleness) | (not found.has_converged)
    return found.change, found.unexplained, blind


def _unseen_gaps(nodes: Array, scale: Array) -> Array:
    """What rounding may hide. The gaps of a small orbit far from zero are a few last digits, and
    often none, however much a multiplier near 1 would magnify them."""
    signs = np.sign(np.cos(2.4 * np.arange(nodes.size))).reshape(nodes.shape).astype(nodes.dtype)
    return signs * _HIDDEN_SHARE * epsilon() * xp.maximum(abs(nodes) - scale, 0)


def _check(problem: Problem, state: State, made: Pass) -> tuple[Check, Unknowns, Array, Array]:
    """What a pass shows; the corrected unknowns; whether it is at rest; and its scale."""
    (shot, inverse, _), model = made, state.memory.model
    unknowns, grid = state.solution.unknowns, _fine_grid(state, state.fine_tolerance)
    if problem.field.has_resets:
        # The shot chains the nodes that are near one.
        unknowns = select(shot.finished, unknowns._replace(nodes=shot.starts), unknowns)
    propagator = problem.formulation.propagator
    verifies, is_fitted = state.stage == Stage.verify, propagator.steps is None
    scale, at_rest, keeps_volume, noise, sizes = measure(problem, state, unknowns, shot)
    ends = xp.where(shot.finished, select(verifies, shot.extra, shot.ends), np.nan)
    value = residual(problem, grid, unknowns, ends)
    unseen = xp.where(verifies & grid.in_use[:, None], _unseen_gaps(unknowns.nodes, scale), 0)
    value = model.scaling.of_residual(value._replace(gaps=value.gaps + unseen))
    change, unexplained, blind = _corrected(state, inverse, value)
    correction = _relative_size(model, unknowns, scale, change, unexplained)
    corrected, contact = (
        unknowns.plus(model.scaling.to_unknowns(change)),
        contacts.contact_of(shot, grid),
    )
    if contact is not None and contacts.may_lock(problem):
        assert state.contact is not None
        correction = xp.maximum(correction, abs(contact.lag))
        contact = contact._replace(lag_slopes=state.contact.lag_slopes)
        corrected = contacts.onto_reset(problem, unknowns, corrected, contact)
    elif contact is not None:
        correction = xp.maximum(correction, contact.lag * contacts.is_early(contact.lag, grid))
    correction = xp.maximum(correction, (verifies & blind).astype(correction.dtype))
    error = verdict.estimated_error(correction, is_fitted=is_fitted, order=propagator.order)
    rounding = epsilon() * xp.max(abs(unknowns.nodes[0]) / scale + 1)
    gaps = xp.where(grid.in_use[:, None], abs(shot.extra - shot.ends), 0)
    if shot.monitor is not None and not is_fitted:
        error = xp.maximum(error, shot.monitor.missed)
    check = Check(
        residual=largest(value) if is_fitted else state.solution.residual,
        correction=correction,
        error=xp.maximum(error, rounding),
        mesh_gap=xp.max(gaps / scale),
        tol=problem.tol,
        keeps_volume=keeps_volume,
        most_noise=noise,
        gap_in_roundings=xp.max(gaps / xp.maximum(epsilon() * sizes, np.finfo(gaps.dtype).tiny)),
    )
    return check, corrected, shot.finished & at_rest, scale


def refine(problem: Problem, state: State, active: Array) -> State:
    """One pass without tangents, which polishes or verifies according to the stage."""
    return conclude(problem, state, shoot_pass(problem, state, active))


def conclude(problem: Problem, state: State, made: Pass) -> State:
    """The state after the pass that was `made`."""
    solution, verifies = state.solution, state.stage == Stage.verify
    is_fitted = problem.formulation.propagator.steps is None
    trusted = verdict.trusts_jacobian(made.contraction)
    check, corrected, at_rest, scale = _check(problem, state, made)
    contact, verifications = (
        contacts.contact_of(made.shot, solution.grid),
        state.verifications + verifies,
    )
    if contact is not None:
        assert state.contact is not None
        contact = contact._replace(lag_slopes=state.contact.lag_slopes)
    closes, passed = verdict.judge(check, is_fitted=is_fitted)
    in_rounding = verifies & verdict.has_met_rounding(verifications, check, state.mesh_gap)
    # Rounding may excuse an orbit that has not passed.
    is_excused = in_rounding & ~passed & verdict.is_member_of_family(check) & is_fitted
    error = select(is_excused, check.residual, check.error)
    # After checks that rounding has spoiled, one may pass by luck, and says little of the error.
    error = select(passed & in_rounding & verdict.is_noisy(check) & is_fitted, check.tol, error)
    is_final = passed | is_excused
    is_hopeful = verdict.is_worth_another_check(verifications, check, solution.error, in_rounding)
    if problem.formulation.propagator.is_implicit and is_fitted:
        yields = problem.formulation.yields_to_rounding
        is_noise = verdict.is_field_noise(check, solution.error)
        is_noise |= (
            yields & closes & ~is_hopeful & verdict.is_magnified_rounding(check, solution.error)
        )
        is_noise &= verifies & ~is_final
        error = select(is_noise, verdict.noisy_error(check, solution.error), error)
        closes, is_final = closes | is_noise, is_final | is_noise
        is_excused |= is_noise & yields
    checks_again = ~is_final & is_hopeful
    blames_mesh = verifies & verdict.blames_mesh(check)
    serves = verdict.old_jacobian_serves(check, state.last_step, verifications * blames_mesh)
    takes_step, exhausted = trusted & serves, solution.iterations >= problem.max_iterations
    goes_on = (~verifies | checks_again) & (takes_step | ~exhausted) & is_fitted
    result = verdict.verdict(
        at_rest=at_rest,
        closes=closes,
        repeats=repeats(problem, solution.unknowns, made.shot, scale, verifies & ~goes_on),
        verified=verifies,
        passed=passed | is_excused,
        goes_on=goes_on,
        exhausted=exhausted,
    )
    goes_on &= result == RESULTS.successful
    stage = first_of(
        (~goes_on, Stage.done),
        (~takes_step, Stage.restart),
        (verifies | (check.correction * made.contraction < problem.tol), Stage.verify),
        otherwise=Stage.polish,
    )
    # An orbit that passes takes its correction too: it is free, and gains a digit or two.
    moves = select(goes_on, takes_step, passed & trusted & is_fitted)
    result, stage, moves, takes_step, tightens = decided(
        result, stage, moves, takes_step, verifies & goes_on
    )
    tightened = verdict.next_mesh(state.fine_tolerance, check, in_rounding)
    tolerance = select(tightens, tightened, state.fine_tolerance)
    state = state._replace(
        solution=Solution(
            select(moves, corrected, solution.unknowns),
            _fine_grid(state, tolerance),
            check.residual,
            select(verifies, error, solution.error),
            solution.iterations,
            result,
        ),
        stage=stage,
        fine_tolerance=tolerance,
        last_step=xp.where(takes_step, check.correction, 0),
        verifications=verifications,
        contact=contact and select(verifies | trusted, contact, state.contact),
        mesh_gap=select(blames_mesh, xp.minimum(check.mesh_gap, state.mesh_gap), state.mesh_gap),
    )
    if made.shot.monitor is not None and is_fitted:
        state = _refined_for_features(problem, state, made.shot.monitor, check)
    return retried(problem, state)


def _refined_for_features(problem: Problem, state: State, monitor: Monitor, check: Check) -> State:
    """`state`; or if steps can pass over a narrow feature, a new start with shorter ones."""
    solution = state.solution
    refinements = solution.grid.accuracy.refinements
    is_missed = verdict.has_missed_feature(monitor.missed, check)
    # Steps stumble at each kink of a network, and no shorter ones would help.
    if not problem.field.features.has_kinked_layer:
        is_missed |= monitor.has_stumbled & (refinements == 0)
    accuracy = solution.grid.accuracy._replace(refinements=refinements + 1)
    result = first_of(
        (refinements >= verdict.MOST_REFINEMENTS, RESULTS.hidden_jump),
        (solution.iterations >= problem.max_iterations, RESULTS.max_iterations_reached),
        otherwise=RESULTS.successful,
    )
    grid = solution.grid._replace(accuracy=accuracy)
    again = state._replace(
        solution=solution._replace(grid=grid, error=real(np.inf), result=result),
        stage=first_of((result == RESULTS.successful, Stage.restart), otherwise=Stage.done),
        verifications=integer(0),
        mesh_gap=real(np.inf),
    )
    return select(is_missed, again, state)
