"""One Levenberg-Marquardt iteration, and the decision on what follows it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.lanes import any_lane, select
from .._flow.shot import Plan, Shot, shoot_with_tangents
from .._model.precision import by_precision, epsilon
from .._model.results import RESULTS
from . import levenberg_marquardt as lm
from . import scaling as _scaling
from . import segments as _segments
from .condense import condense
from .problem import Jacobian, Problem, SegmentGrid, Unknowns, linearise, with_parameters
from .scaling import largest
from .solve_state import Solution, Stage, State, code, first_of, measure

_MAX_REJECTIONS = 8
# The residual must fall by a tenth within this many iterations.
_PATIENCE = 12
# Steps this short leave the coarse mesh.
_POLISH_FROM = 3e-4
_STIFF_STEPS = 500
_UNIT_DRIFT = 30


def build_model(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    scaling: _scaling.Scaling | None,
    restart: Array | bool,
) -> tuple[lm.Model, Jacobian, Array]:
    """The scaled problem, its Jacobian, and whether the units kept from `scaling` still suit."""
    value, jacobian, is_arbitrary = linearise(
        problem, grid, unknowns, ends, jacobians, problem.formulation.free_system
    )
    fresh = _scaling.choose_scaling(problem, grid, unknowns, ends, jacobian, is_arbitrary)
    scaling = fresh if scaling is None else select(restart, fresh, scaling)
    drift = fresh.nodes / scaling.nodes
    suits = ~jnp.any((drift > _UNIT_DRIFT) | (drift < 1 / _UNIT_DRIFT))
    jacobian = scaling.of_jacobian(jacobian)
    condensed = condense(jacobian, grid.in_use, problem.is_fixed)
    return lm.Model(scaling.of_residual(value), condensed, scaling), jacobian, suits


def _trial(problem: Problem, state: State) -> tuple[Array, Unknowns]:
    """The node times and the unknowns to evaluate next."""
    (point, grid), proposal = state.solution[:2], state.memory.proposal
    times, nodes = grid.times, proposal.nodes
    slides = problem.field.is_autonomous and problem.planes is None and len(nodes) > 1
    if slides and problem.formulation.method.steps is None:
        field, _, period = problem.resolve(proposal.scalars)
        velocities = period * jax.vmap(field, (None, 0))(0, point.nodes)
        times, nodes = _segments.slide(times, point.nodes, nodes, velocities, grid.accuracy.scale)
    moved = times, proposal._replace(nodes=nodes)
    return select(state.stage == Stage.restart, (grid.times, point), moved)


def _shoot(problem: Problem, state: State, times: Array, trial: Unknowns, active: Array) -> Shot:
    formulation, grid = problem.formulation, state.solution.grid
    # A trial that needs far more steps than the point it came from is not worth finishing.
    limit = jnp.where(state.stage == Stage.restart, 2**30, 3 * state.steps + 64)
    limit = (
        jnp.minimum(limit, problem.max_steps)
        if formulation.method.steps is None
        else jnp.int32(2**30)
    )
    plan = Plan(times, state.chained, grid.accuracy, limit, active)
    rate, path = (
        with_parameters(formulation.free_system),
        problem.path(trial, formulation.free_system),
    )
    return shoot_with_tangents(rate, problem.field, formulation.method, path, plan)


def _refitted(state: State, shot: Shot, scale: Array) -> SegmentGrid:
    """The grid, which on a restart takes its units from the path just shot."""
    grid, is_first = state.solution.grid, state.solution.iterations == 0
    # A component that stays far below its scale is felt by nothing.
    is_felt = jnp.maximum(shot.high, -shot.low) > 1e-3 * scale
    keeps_sign = is_felt & ((shot.low > 0) | (shot.high < 0))
    fitted = grid.accuracy._replace(scale=scale, keeps_sign=keeps_sign)
    # Powers of two, so that the phase depends smoothly on the parameters.
    metric = jnp.where(is_first, jnp.exp2(-jnp.round(jnp.log2(scale))), grid.phase_metric)
    return SegmentGrid(
        grid.times, select(state.stage == Stage.restart, fitted, grid.accuracy), metric
    )


def _releases_phase(problem: Problem, state: State, grid: SegmentGrid, memory: lm.Memory) -> Array:
    """The plane through the guess may miss the orbit, or contradict a constraint."""
    if not problem.has_phase_condition:
        return jnp.array(False)
    size = largest(memory.model.residual)
    slow = (memory.rejections == 0) & (state.stage == Stage.iterate)
    slow = (slow & (size > state.solution.residual / 2)) | (memory.rejections > 1)
    slow &= size > 1e3 * grid.accuracy.tolerance
    far = jnp.max(abs(memory.point.nodes[0] - problem.start) / grid.accuracy.scale) > 0.25
    return (grid.phase_metric[0] > 0) & (far | slow)


def _cut_unstable_segments(
    problem: Problem, grid: SegmentGrid, nodes: Array, growth: Array, accepted: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Whether any segment is cut; and the times, the nodes, and which of those are new."""
    uncut = grid.times, nodes, jnp.zeros(len(nodes), bool)
    if not problem.formulation.splits_segments or len(nodes) == 1:
        return jnp.array(False), uncut
    pieces = _segments.pieces_wanted(growth, grid.in_use)
    cuts = accepted & jnp.any(pieces > 1) & ~grid.in_use[-1]
    steps = problem.formulation.method.steps
    cut = lambda: select(cuts, _segments.split(grid.times, nodes, pieces, steps), uncut)
    return cuts, lax.cond(any_lane(cuts), cut, lambda: uncut)


def _aim(problem: Problem, state: State, shot: Shot, size: Array) -> tuple[Array, Array]:
    """Whether the next iteration overshoots the period, and the factor to apply to it now.

    If a stiff orbit starts near a jump, a period that is right to five digits can end on the
    wrong side of it, where no derivative points the way. So look for the nearest return instead.
    """
    formulation = problem.formulation
    applies = (
        formulation.period == "free"
        and problem.field.is_autonomous
        and formulation.method.steps is None
    )
    if not applies or problem.symmetry is not None or problem.planes is not None:
        return jnp.array(False), jnp.ones_like(size)
    is_stiff = (shot.steps > _STIFF_STEPS) | formulation.method.is_implicit
    is_single = state.solution.grid.times[1] >= 1
    may_miss = (state.solution.iterations == 0) & is_single & is_stiff
    overshoots = may_miss & (size > 0.01)
    has_passed = state.overshoots | (may_miss & (shot.return_time < 0.999))
    return overshoots, jnp.where(overshoots, 1.05, jnp.where(has_passed, shot.return_time, 1))


def iterate(problem: Problem, state: State, active: Array) -> State:
    solution, formulation = state.solution, problem.formulation
    restart, is_first = state.stage == Stage.restart, solution.iterations == 0
    trial_times, trial = _trial(problem, state)
    shot = _shoot(problem, state, trial_times, trial, active)
    trial = select(shot.finished, trial._replace(nodes=shot.starts), trial)
    scale, at_rest = measure(problem, state, trial, shot)
    first_floor = lambda: _scaling.scale_floor(
        problem.field, trial.nodes[0], scale, shot.extra, solution.grid.accuracy
    )
    floor = lax.cond(any_lane(is_first), first_floor, lambda: state.scale_floor)
    floor, scale = select(is_first, (floor, jnp.maximum(scale, floor)), (state.scale_floor, scale))
    grid = _refitted(state, shot, scale)._replace(times=trial_times)
    ends = jnp.where(shot.finished, shot.ends, jnp.nan)
    model, jacobian, units_suit = build_model(
        problem, grid, trial, ends, shot.extra, state.memory.model.scaling, restart
    )
    # Optimistix rejects a NaN residual; a NaN Jacobian must not be accepted either.
    usable = jnp.isfinite(jnp.sum(model.condensed.matrix))
    value = jax.tree.map(lambda rows: jnp.where(usable, rows, jnp.nan), model.residual)
    memory = lm.step(state.memory, restart, trial, model._replace(residual=value), jacobian, grid)

    accepted, iterations = memory.rejections == 0, solution.iterations + 1
    grid = grid._replace(times=jnp.where(accepted, trial_times, solution.grid.times))
    size, tolerance = largest(memory.model.residual), grid.accuracy.tolerance
    change = jax.tree.map(jnp.subtract, memory.proposal, memory.point)
    step = largest(memory.model.scaling.of_unknowns(change))
    improved = size < 0.9 * state.record
    record_iteration = jnp.where(improved, iterations, state.record_iteration)
    stalled = (memory.rejections >= _MAX_REJECTIONS) | (iterations - record_iteration >= _PATIENCE)
    if formulation.method.steps is None:
        # The step about to be taken leaves an error that the last two steps predict.
        rate = jnp.where(state.last_step > 0, (step / state.last_step) ** 2, 1)
        settled = step * jnp.where(accepted, jnp.clip(rate, step, 1), 1) < problem.tol / 20
    else:
        settled = step < problem.tol
    # Steps also shrink at a minimum that is no solution.
    nearly_closed = size < by_precision(1e-4, 1e-2)
    stalled |= (step < problem.tol) & ~nearly_closed
    stalled |= size < 20 * epsilon()
    is_coarse = tolerance > state.fine_tolerance
    # In a soft direction, the coarse mesh's own error would ask for a long step.
    chases_mesh = (step > 5 * size) & (size < tolerance * jnp.minimum(10 * step / size, 500))
    to_polish = is_coarse & (size < 1e-2) & ((step < _POLISH_FROM) | stalled | chases_mesh)
    to_verify = ~is_coarse & (settled | stalled) & nearly_closed
    # A step that only chases the error of a coarse mesh could drift along a family.
    is_real = (step < 5 * size) & ((size > 10 * tolerance) | (state.last_step > 0))
    takes_step = accepted & ~stalled & (to_verify | (to_polish & is_real))

    overshoots, stretch = _aim(problem, state, shot, size)
    aims = state.overshoots | (stretch != 1)
    cuts, (times, nodes, chained) = _cut_unstable_segments(
        problem, grid, memory.point.nodes, model.scaling.growth(jacobian), accepted & ~aims
    )
    releases = _releases_phase(problem, state, grid, memory)
    outgrown = jnp.any(scale > 8 * grid.accuracy.scale) | ~units_suit
    restarts = aims | cuts | releases | (accepted & outgrown)
    leaves = ~restarts & (to_polish | to_verify)
    period = problem.resolve(memory.point.scalars)[2]
    result = first_of(
        (
            (shot.steps > problem.max_steps) & (formulation.method.steps is None),
            RESULTS.max_steps_reached,
        ),
        ((period < 1e-3 * problem.period) & ~is_first, RESULTS.period_collapsed),
        (accepted & shot.finished & at_rest, RESULTS.equilibrium),
        (restart & ~jnp.isfinite(size), RESULTS.nonfinite),
        (stalled & ~restarts & ~leaves, RESULTS.stalled),
        ((iterations >= problem.max_iterations) & ~leaves, RESULTS.max_iterations_reached),
        otherwise=code(RESULTS.successful),
    )
    failed = result != RESULTS.successful
    stage = first_of(
        (failed, Stage.done),
        (restarts, Stage.restart),
        (to_polish, Stage.polish),
        (to_verify, Stage.verify),
        otherwise=code(Stage.iterate),
    )
    unknowns = select(leaves & takes_step, memory.proposal, memory.point._replace(nodes=nodes))
    is_period = np.arange(len(unknowns.scalars)) == 0
    unknowns = unknowns._replace(scalars=unknowns.scalars * jnp.where(is_period, stretch, 1))
    unknowns, times = select(failed, (memory.point, grid.times), (unknowns, times))
    grid = SegmentGrid(times, grid.accuracy, jnp.where(releases, 0, grid.phase_metric))
    return state._replace(
        solution=Solution(unknowns, grid, size, solution.error, iterations, result),
        stage=stage,
        chained=chained,
        memory=memory,
        first_scale=jnp.where(is_first, grid.accuracy.scale, state.first_scale),
        scale_floor=floor,
        overshoots=overshoots,
        steps=jnp.where(accepted, shot.steps, state.steps),
        last_step=jnp.where(accepted & (stage == Stage.iterate), step, 0),
        staleness=jnp.maximum(jnp.maximum(step, size), 3 * tolerance),
        record=jnp.where(restarts | leaves, jnp.inf, jnp.where(improved, size, state.record)),
        record_iteration=record_iteration,
    )
