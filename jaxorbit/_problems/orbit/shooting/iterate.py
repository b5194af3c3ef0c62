"""One Levenberg-Marquardt iteration: evaluate a trial, take the step, and decide what follows."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, select, when
from jaxorbit._backend.native import decided
from jaxorbit._backend.progress import report_iteration
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting import contacts, decisions
from jaxorbit._problems.orbit.shooting import segments as _segments
from jaxorbit._problems.orbit.shooting.decisions import Convergence
from jaxorbit._problems.orbit.shooting.evaluation import Evaluation, evaluate, shoot_trial
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid
from jaxorbit._problems.orbit.shooting.retry import retried
from jaxorbit._problems.orbit.shooting.scaling import largest
from jaxorbit._problems.orbit.shooting.solve_state import Solution, Stage, State, with_tolerance
from jaxorbit._solve import levenberg_marquardt as lm


def iterate(problem: Problem, state: State, active: Array) -> State:
    return advance(problem, state, evaluate(problem, state, shoot_trial(problem, state, active)))


def _releases_phase(
    problem: Problem,
    state: State,
    grid: SegmentGrid,
    start: Array,
    now: Convergence,
    contact: contacts.Contact | None,
) -> Array:
    if not problem.has_phase_condition:
        return xp.asarray(False)
    before = xp.where(state.stage == Stage.iterate, state.solution.residual, np.inf)
    distance = xp.max(abs(start - problem.start) / grid.accuracy.scale)
    releases = decisions.releases_phase(now, before, distance)
    if contacts.may_lock(problem):
        assert contact is not None
        releases |= contact.lag != 0
    return (grid.phase_metric[0] > 0) & releases


def _aim(
    problem: Problem, state: State, found: Evaluation, now: Convergence
) -> tuple[Array, Array]:
    formulation, propagator = problem.formulation, problem.formulation.propagator
    applies = (
        formulation.period == "free" and problem.field.is_autonomous and propagator.steps is None
    )
    if not applies or problem.symmetry is not None or problem.planes is not None:
        return xp.asarray(False), xp.ones((), now.residual.dtype)
    has_resets, is_single = problem.field.has_resets, state.solution.grid.times[1] >= 1
    may_miss = (
        state.is_first
        & is_single
        & (decisions.is_stiff(found.steps) | propagator.is_implicit | has_resets)
    )
    if has_resets:
        assert found.contact is not None
        # A reset near the end has been brought forward, and its derivative leads the way.
        may_miss &= found.contact.lag == 0
    return decisions.aim(
        may_miss, state.overshoots, now.residual, found.return_time, has_resets=has_resets
    )


def _cut_segments(
    problem: Problem, grid: SegmentGrid, nodes: Array, growth: Array, allowed: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Whether any segment is cut; and the times, the nodes, and which of those are new."""
    uncut = grid.times, nodes, xp.zeros(len(nodes), bool)
    if not problem.formulation.splits_segments or len(nodes) == 1:
        return xp.asarray(False), uncut
    cuts = allowed & _segments.wants_cuts(growth, grid.in_use)
    steps = problem.formulation.propagator.steps
    cut = lambda: _segments.split(
        grid.times, nodes, _segments.pieces_wanted(growth, grid.in_use), steps
    )
    return cuts, when(cuts, cut, uncut)


def advance(problem: Problem, state: State, found: Evaluation) -> State:
    """The state after the trial that gave `found`."""
    solution, restart = state.solution, state.stage == Stage.restart
    is_fitted, iterations = problem.formulation.propagator.steps is None, solution.iterations + 1
    memory = lm.step(state.memory, restart, found.unknowns, found.model)
    point, residual = memory.point, memory.model.size
    improved = decisions.beats_record(residual, state.record)
    record_iteration = select(improved, iterations, state.record_iteration)
    now = Convergence(
        residual=residual,
        step=largest(memory.change),
        last_step=state.last_step,
        rejections=memory.rejections,
        iterations_since_record=iterations - record_iteration,
        steps=select(memory.rejections == 0, found.steps, state.steps),
        mesh_tolerance=found.grid.accuracy.tolerance,
        fine_tolerance=state.fine_tolerance,
        tol=problem.tol,
        most_noise=found.most_noise,
    )
    accepted = now.accepted
    grid = found.grid._replace(times=select(accepted, found.grid.times, solution.grid.times))

    contact: contacts.Contact | None = None
    if found.contact is not None:
        assert state.contact is not None
        kept = state.contact._replace(trouble=found.contact.trouble)
        contact = select(accepted, found.contact, kept)
    overshoots, stretch = _aim(problem, state, found, now)
    aims = state.overshoots | (stretch != 1)
    cuts, (times, nodes, chained) = _cut_segments(
        problem, grid, point.nodes, found.instability, accepted & ~aims
    )
    releases = _releases_phase(problem, state, grid, point.nodes[0], now, contact)
    outgrown = decisions.has_outgrown(found.scale, grid.accuracy.scale) | ~found.choices_suit
    stalled = decisions.has_stalled(now)
    to_polish = decisions.leaves_coarse_mesh(now, stalled)
    growth = xp.where(cuts, found.instability[0], 0)
    spares_guess = state.is_first & ~aims & decisions.may_close_already(now, growth)
    spares_guess &= cuts | ~to_polish
    restarts = aims | cuts | releases | (accepted & outgrown) | spares_guess
    if contacts.may_cross_over(problem):
        assert contact is not None
        is_done = (to_polish | ~now.is_coarse & (now.step < decisions.POLISH_STEP)) & (
            not contacts.may_lock(problem)
        )
        crosses = (
            accepted
            & ~aims
            & (contact.has_overrun | (is_done & contacts.is_early(contact.lag, grid)))
        )
        nodes = xp.where(crosses & (np.arange(len(nodes)) == 0)[:, None], contact.true_end, nodes)
        restarts |= crosses

    to_verify = decisions.is_ready_to_verify(now, stalled, is_fitted=is_fitted)
    leaves = ~restarts & (to_polish | to_verify)
    period = problem.resolve(point.scalars)[2]
    runs_away = decisions.runs_away(now, xp.max(found.scale / grid.accuracy.scale), state.steps)
    result = decisions.failure(
        too_many_steps=(found.steps > problem.max_steps) & is_fitted,
        share_of_guessed_period=xp.where(state.is_first, 1, period / problem.period),
        at_rest=accepted & found.finished & found.at_rest,
        blew_up=restart & ~xp.isfinite(residual),
        stuck=(stalled & ~restarts & ~leaves) | runs_away,
        exhausted=(iterations >= problem.max_iterations) & ~leaves,
    )
    if problem.formulation.stops_at_cuts:
        lacks_room = accepted & ~aims & _segments.is_too_unstable(found.instability, grid.in_use)
        result = select(lacks_room, np.int32(RESULTS.max_iterations_reached), result)
    stage = first_of(
        (result != RESULTS.successful, Stage.done),
        (restarts, Stage.restart),
        (to_polish, Stage.polish),
        (to_verify, Stage.verify),
        otherwise=Stage.iterate,
    )

    takes_step = leaves & accepted & ~stalled & (to_verify | decisions.step_is_real(now))
    result, stage, takes_step, spares_guess, releases, begins_anew = decided(
        result, stage, takes_step, spares_guess, releases, restarts | leaves
    )
    failed = result != RESULTS.successful
    unknowns = select(takes_step, memory.proposal, point._replace(nodes=nodes))
    if contacts.may_lock(problem):
        assert contact is not None
        unknowns = select(
            takes_step, contacts.onto_reset(problem, point, unknowns, contact), unknowns
        )
    is_period = np.arange(len(unknowns.scalars)) == 0
    unknowns = unknowns._replace(scalars=unknowns.scalars * xp.where(is_period, stretch, 1))
    unknowns, times = select(failed, (point, grid.times), (unknowns, times))
    fine = select(
        spares_guess & found.keeps_volume, decisions.mesh_for_family(now), state.fine_tolerance
    )
    tolerance = select(spares_guess, fine, grid.accuracy.tolerance)
    metric = xp.where(releases, 0, grid.phase_metric)
    grid = SegmentGrid(times, with_tolerance(grid.accuracy, tolerance), metric, grid.weights)
    if xp.on_host:
        report_iteration(residual)
    state = state._replace(
        solution=Solution(unknowns, grid, residual, solution.error, iterations, result),
        stage=stage,
        chained=select(spares_guess & ~cuts, state.chained, chained),
        memory=memory,
        fine_tolerance=fine,
        first_scale=select(state.is_first, grid.accuracy.scale, state.first_scale),
        scale_floor=found.scale_floor,
        overshoots=overshoots,
        steps=now.steps,
        last_step=xp.where(accepted & (stage == Stage.iterate), now.step, 0),
        staleness=decisions.staleness(now),
        record=xp.where(begins_anew, np.inf, select(improved, residual, state.record)),
        record_iteration=record_iteration,
        contact=contact,
        is_first=xp.asarray(False),
        first_end=select(state.is_first, found.first_end, state.first_end),
    )
    return retried(problem, state)
