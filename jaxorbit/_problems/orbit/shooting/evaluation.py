"""The evaluations of a solve: a shot, and what the residual and its units are along it."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, select, traced_once, when
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.pointwise import rates, slopes
from jaxorbit._dynamics.totals import count_of
from jaxorbit._problems.orbit.shooting import contacts
from jaxorbit._problems.orbit.shooting import scaling as _scaling
from jaxorbit._problems.orbit.shooting import segments as _segments
from jaxorbit._problems.orbit.shooting.condense import condense
from jaxorbit._problems.orbit.shooting.conservation import kept_weights
from jaxorbit._problems.orbit.shooting.contacts import Contact
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.shooting.large_model import build_large_model
from jaxorbit._problems.orbit.shooting.model import Model, make_model
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import flow_direction, linearise
from jaxorbit._problems.orbit.shooting.solve_state import NO_STEP_LIMIT, Stage, State
from jaxorbit._problems.orbit.shooting.verdict import LARGEST_NOISE
from jaxorbit._propagation.runge_kutta.bundle import WithParameters
from jaxorbit._propagation.runge_kutta.dense import shoot_by
from jaxorbit._propagation.runge_kutta.integrator import Integrand
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Aim, Plan, Shot

# A trial is not worth finishing if it needs this many times the steps of the point that it came
# from, and these few more.
_STEP_GROWTH, _SPARE_STEPS = 3, 64
# A second attempt may take this many times that. It starts further on, where a path may have escaped.
_RETRY_GROWTH = 128
# Units are chosen again once those that suit the nodes differ from them by this factor.
_UNIT_DRIFT = 30
# A component that stays below this share of its scale is felt by nothing.
_UNFELT = 1e-3
# With a gap this small, the Jacobian of a single segment is close to the monodromy matrix.
_CLOSED = 0.1
_USUAL_SIZES = 100


class Trial(NamedTuple):
    """The next unknowns, at these node times, with the shot from them."""

    times: Array
    unknowns: Unknowns
    shot: Shot


class Evaluation(NamedTuple):
    unknowns: Unknowns
    grid: SegmentGrid
    model: Model
    # How much each segment magnifies a change, where cutting it would help.
    instability: Array
    # Whether the units and the totals that were chosen at the last restart suit this path.
    choices_suit: Array
    scale: Array
    scale_floor: Array
    at_rest: Array
    keeps_volume: Array
    most_noise: Array
    # These come from the shot.
    steps: Array
    finished: Array
    return_time: Array
    first_end: Array
    contact: Contact | None


@traced_once
def build_model(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    scaling: _scaling.Scaling,
    restart: Array,
) -> tuple[Model, Array, Array]:
    """The scaled problem, its segments' growth, and whether the units kept from `scaling` suit."""
    slots = problem.formulation.free_system
    value, jacobian = linearise(problem, grid, unknowns, ends, jacobians, slots)
    fresh = _scaling.choose_scaling(problem, grid, unknowns, ends, jacobian)
    scaling = select(restart, fresh, scaling)
    drift = fresh.nodes / scaling.nodes
    suits = ~xp.any((drift > _UNIT_DRIFT) | (drift < 1 / _UNIT_DRIFT))
    jacobian = scaling.of_jacobian(jacobian)
    condensed = condense(jacobian, grid.in_use, problem.is_fixed)
    model = make_model(scaling.of_residual(value), condensed, scaling)
    growth = scaling.growth(jacobian)
    return model, _instability(problem, grid, model, growth, jacobian.end_by_node), suits


def _instability(
    problem: Problem, grid: SegmentGrid, model: Model, growth: Array, blocks: Array
) -> Array:
    if not problem.formulation.splits_segments or problem.symmetry is not None:
        return growth
    is_whole = (grid.times[1] >= 1) & (model.size < _CLOSED)
    return select(is_whole, _segments.without_shear(growth, blocks[0]), growth)


def _build_large_model(problem: Problem, grid: SegmentGrid, *rest: Any) -> tuple:
    model, blocks = build_large_model(problem, grid, *rest)
    growth = np.max(abs(blocks), (1, 2))
    return model, _instability(problem, grid, model, growth, blocks), np.True_


def is_at_rest(extent: Array, first_scale: Array, rounding: Array) -> Array:
    """Whether a path has shrunk to nothing beside the first one, or to rounding errors."""
    shrunk = by_precision(1e-8, 1e-4) * first_scale
    return xp.all(extent <= xp.maximum(shrunk, by_precision(1e3, 30) * epsilon() * rounding))


class Measures(NamedTuple):
    """Of one path."""

    scale: Array
    at_rest: Array
    keeps_volume: Array
    # The most that rounding in a stiff field may add to a residual.
    most_noise: Array
    # For each component, the size of the numbers whose rounding errors reach it.
    rounding: Array


def measure(problem: Problem, state: State, unknowns: Unknowns, shot: Shot) -> Measures:
    field, _, period = problem.resolve(unknowns.scalars)
    x = unknowns.nodes[0]
    extent = problem.formulation.propagator.extent(field, shot, problem.start, problem.known_scale)
    if problem.may_rest is not None:
        extent = xp.maximum(extent, problem.may_rest * xp.maximum(abs(x), problem.known_scale))
    near = slopes(field, x)
    # A stiff component is at its extremes too briefly to pass much of their rounding on.
    usual = (
        xp.minimum(extent, _USUAL_SIZES * abs(x))
        if problem.formulation.propagator.is_implicit
        else extent
    )
    rounding = _scaling.rounding_size(near, period, x, usual)
    at_rest = is_at_rest(extent, state.first_scale, rounding)
    if field.is_autonomous:
        # An unstable equilibrium can turn rounding errors into a path of any size.
        at_rest |= xp.all(abs(near.rate) <= 4 * epsilon() * near.reach(abs(x)))
    growth = near.diagonal
    keeps_volume = abs(xp.sum(growth)) <= len(x) * epsilon() * xp.sum(abs(growth))
    keeps_volume &= not field.features.has_events
    amounts = _scaling.are_amounts(shot.low, problem.formulation.is_network)
    scale = _scaling.state_scale(extent, rounding, state.scale_floor, amounts)
    if problem.formulation.is_network:
        noise = _scaling.above_noise(rounding)
        scale = xp.maximum(scale, _scaling.slow_size(near, period, x, noise))
    most_noise = real(0)
    if problem.formulation.propagator.is_implicit:
        summed = epsilon() * abs(period) * near.reach(xp.maximum(shot.high, -shot.low)) / scale
        most_noise = xp.minimum(xp.max(summed), by_precision(*LARGEST_NOISE))
    return Measures(scale, at_rest, keeps_volume, most_noise, rounding)


def _next_unknowns(problem: Problem, state: State) -> tuple[Array, Unknowns]:
    (point, grid), proposal = state.solution[:2], state.memory.proposal
    times, nodes = grid.times, proposal.nodes
    slides = (
        not problem.field.features.has_events
        and problem.field.is_autonomous
        and problem.planes is None
        and len(nodes) > 1
    )
    # On the host, it pays to see that there is no inner node.
    slides = slides and not (xp.on_host and times[1] >= 1)
    if slides and problem.formulation.propagator.steps is None:
        field, _, period = problem.resolve(proposal.scalars)
        if problem.formulation.propagator.is_implicit:
            # Or a node that is off a slow manifold would get a delay in place of its way back.
            velocities = period * for_rows(lambda x: flow_direction(problem, field, x), point.nodes)
        else:
            velocities = period * rates(field, 0, point.nodes)
        times, nodes = _segments.slide(times, point.nodes, nodes, velocities, grid.accuracy.scale)
    moved = times, proposal._replace(nodes=nodes)
    times, unknowns = select(restart := state.stage == Stage.restart, (grid.times, point), moved)
    if contacts.may_lock(problem):
        assert state.contact is not None
        # A restart may have changed the period, and with it the lag.
        contact = state.contact._replace(lag=xp.where(restart, 0, state.contact.lag))
        unknowns = contacts.onto_reset(problem, point, unknowns, contact)
    return times, unknowns


def _knows_period_column(problem: Problem) -> bool:
    """Whether the ends' derivative by the period is their rate, or is not needed.

    The host integrates it anyway, so that one kernel also serves for derivatives.
    """
    field, formulation = problem.field, problem.formulation
    if xp.on_host or not formulation.propagator.vectorises(field):
        return False
    if field.is_autonomous and formulation.propagator.steps is None:
        return True
    return formulation.period != "free" and not formulation.free_system


def aim_trial(problem: Problem, state: State, active: Array) -> Aim:
    """Its notes are the next unknowns."""
    formulation, grid = problem.formulation, state.solution.grid
    times, unknowns = _next_unknowns(problem, state)
    limit = NO_STEP_LIMIT
    if formulation.propagator.steps is None:
        worthwhile = _STEP_GROWTH * state.steps + _SPARE_STEPS
        anew = select(state.retries > 0, _RETRY_GROWTH * worthwhile, limit)
        limit = xp.minimum(
            select(state.stage == Stage.restart, anew, worthwhile), problem.max_steps
        )
    plan = Plan(
        times, state.chained, grid.accuracy, limit, active, 1, contacts.goal(problem, unknowns)
    )
    return Aim(problem.path(unknowns, formulation.free_system), plan, None, unknowns)


def trial_integrand(problem: Problem) -> Integrand:
    rate = WithParameters(problem.formulation.free_system)
    return Integrand(
        rate, cast(Scheme, problem.formulation.propagator), True, not _knows_period_column(problem)
    )


def trial_after(problem: Problem, aim: Aim, shot: Shot) -> Trial:
    unknowns, times, size = aim.notes, aim.plan.times, problem.field.size
    if _knows_period_column(problem):
        column = xp.diff(times)[:, None] * rates(problem.resolve(unknowns.scalars)[0], 0, shot.ends)
        parts = shot.extra[..., :size], column[..., None], shot.extra[..., size:]
        shot = shot._replace(extra=xp.concatenate(parts, -1))
    return Trial(times, select(shot.finished, unknowns._replace(nodes=shot.starts), unknowns), shot)


def shoot_trial(problem: Problem, state: State, active: Array) -> Trial:
    path, plan, *_ = aim = aim_trial(problem, state, active)
    propagator, slots = problem.formulation.propagator, problem.formulation.free_system
    if is_matrix_free(problem):
        shot = propagator.record(problem.field, slots, path, plan)
    elif _knows_period_column(problem):
        shot = shoot_by(trial_integrand(problem), problem.field, path, plan)
    else:
        shot = propagator.linearise(problem.field, slots, path, plan)
    return trial_after(problem, aim, shot)


def _refitted(state: State, trial: Trial, scale: Array) -> SegmentGrid:
    """The grid, which on a restart takes its units from the trial's path."""
    grid, shot = state.solution.grid, trial.shot
    is_felt = xp.maximum(shot.high, -shot.low) > _UNFELT * scale
    keeps_sign = is_felt & ((shot.low > 0) | (shot.high < 0))
    fitted = grid.accuracy._replace(scale=scale, keeps_sign=keeps_sign)
    # Powers of two, so that the phase depends smoothly on the parameters.
    metric = select(
        state.solution.iterations == 0, xp.exp2(-xp.round(xp.log2(scale))), grid.phase_metric
    )
    accuracy = select(state.stage == Stage.restart, fitted, grid.accuracy)
    return SegmentGrid(trial.times, accuracy, metric, grid.weights)


def _first_floor(problem: Problem, state: State, trial: Trial, scale: Array) -> Array:
    x, mesh = trial.unknowns.nodes[0], state.solution.grid.accuracy
    if is_matrix_free(problem):
        return _scaling.large_scale_floor(slopes(problem.field, x), problem.period, scale)
    floor = _scaling.scale_floor(problem.field, x, scale, trial.shot.extra, mesh)
    amounts = _scaling.are_amounts(trial.shot.low, problem.formulation.is_network)
    return floor if amounts is False else xp.where(amounts, _scaling.own_floor(scale), floor)


def _units_with_drift(problem: Problem, trial: Trial, scale: Array) -> Array:
    """In units of its drift, the step that settles a slow component would be damped away."""
    field, _, period = problem.resolve(trial.unknowns.scalars)
    x, last = trial.unknowns.nodes[0], xp.sum(trial.times[:-1] < 1) - 1
    drift = trial.shot.ends[last] - x
    return xp.maximum(scale, _scaling.slow_size(slopes(field, x), period, x, drift))


def evaluate(problem: Problem, state: State, trial: Trial) -> Evaluation:
    _, unknowns, shot = trial
    scale, at_rest, keeps_volume, noise, _ = measure(problem, state, unknowns, shot)
    floor = when(
        state.is_first, lambda: _first_floor(problem, state, trial, scale), state.scale_floor
    )
    scale = select(state.is_first, xp.maximum(scale, floor), scale)
    units = _units_with_drift(problem, trial, scale) if problem.formulation.is_network else scale
    grid, restart = _refitted(state, trial, units), state.stage == Stage.restart
    contact = contacts.contact_of(shot, grid)
    if contact is not None and contacts.may_lock(problem):
        # The reset sets the phase.
        is_locked = restart & (contact.lag != 0)
        grid = grid._replace(phase_metric=xp.where(is_locked, 0, grid.phase_metric))
    ends, laws_suit = xp.where(shot.finished, shot.ends, np.nan), np.True_
    if grid.weights is not None:
        weights = when(shot.finished, lambda: kept_weights(problem, grid, shot.extra), grid.weights)
        laws_suit = restart | (count_of(weights) == count_of(grid.weights))
        grid = grid._replace(weights=select(restart, weights, grid.weights))
    build = _build_large_model if is_matrix_free(problem) else build_model
    model, instability, units_suit = build(
        problem, grid, unknowns, ends, shot.extra, state.memory.model.scaling, restart
    )
    return Evaluation(
        unknowns,
        grid,
        model,
        instability,
        units_suit & laws_suit,
        scale,
        floor,
        at_rest,
        keeps_volume,
        noise,
        shot.steps,
        shot.finished,
        shot.return_time,
        shot.ends[0],
        contact,
    )
