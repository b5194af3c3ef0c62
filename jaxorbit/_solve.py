"""The one solve: iterate on a coarse mesh, then on a fine one, then verify on half its steps."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import _levenberg_marquardt as lm
from . import _mesh, _scaling, _segments
from ._condense import condense, correct, damped_inverse
from ._lanes import any_lane, select
from ._precision import by_precision, epsilon
from ._problem import (
    Frame,
    Problem,
    Unknowns,
    linearise,
    on_unit_time,
    repetition_defect,
    residual,
)
from ._results import RESULTS
from ._scaling import largest
from ._sweep import Path, Plan, Sweep, sweep

_MAX_CHECKS = 6
_MAX_REJECTIONS = 8
# The residual must fall by a tenth within this many iterations.
_PATIENCE = 12
# With `steps` given, an orbit less accurate than this is an artefact of the mesh.
_ARTEFACT = 0.1


class Guess(NamedTuple):
    """Segments to start from. A chained one begins where the one before it ends."""

    nodes: Array
    times: Array
    chained: Array


class Solution(NamedTuple):
    unknowns: Unknowns
    frame: Frame
    residual: Array
    error: Array
    iterations: Array
    result: Array


class Stage(enum.IntEnum):
    # Evaluate `unknowns` afresh: the mesh, the units or the equations have changed.
    restart = 0
    iterate = 1
    check = 2
    done = 3


class State(NamedTuple):
    """Everything that a solve needs to go on. `solution` is valid once it is done."""

    solution: Solution
    stage: Array
    chained: Array
    memory: lm.Memory
    reference: Path
    frozen: Array
    fine_tolerance: Array
    first_scale: Array
    steps: Array
    last_step: Array
    # The residual to beat, and the iteration at which it was reached.
    record: Array
    record_iteration: Array
    checks: Array


def _coarse_tolerance() -> float:
    return by_precision(1e-6, 1e-4)


def _with_tolerance(accuracy: _mesh.Accuracy, tolerance: Array) -> _mesh.Accuracy:
    return accuracy._replace(
        tolerance=tolerance, probe_tolerance=jnp.minimum(1e3 * tolerance, 1e-3)
    )


def _code(member: enum.IntEnum) -> Array:
    return jnp.int32(member.value)


def _first_of(*cases: tuple[Array, enum.IntEnum], otherwise: Array) -> Array:
    for condition, member in reversed(cases):
        otherwise = jnp.where(condition, _code(member), otherwise)
    return otherwise


def start(problem: Problem, guess: Guess) -> State:
    unknowns = Unknowns(guess.nodes, problem.first_scalars())
    field, _, period = problem.resolve(unknowns.scalars)
    scale = _scaling.guessed_scale(field, period, guess.nodes)
    zero, infinity = jnp.zeros((), scale.dtype), jnp.full((), jnp.inf, scale.dtype)
    fine = jnp.clip(problem.tol / 4, 4 * epsilon(), _coarse_tolerance())
    first = zero + _coarse_tolerance() if problem.spec.method.steps is None else fine
    accuracy = _with_tolerance(_mesh.Accuracy(zero, zero, scale, jnp.ones(len(scale), bool)), first)
    frame = Frame(guess.times, accuracy, 1 / scale)
    valid = jnp.all(jnp.isfinite(guess.nodes)) & jnp.all(guess.times[1:] >= guess.times[:-1])
    valid &= (problem.period > 0) & jnp.isfinite(problem.period)
    result = jnp.where(valid, _code(RESULTS.successful), _code(RESULTS.invalid_guess))
    reference = problem.path(unknowns, problem.spec.free_system)

    def blank_memory() -> lm.Memory:
        size = len(scale)
        jacobians = jnp.zeros((*guess.nodes.shape, size + len(reference.inputs)))
        model, jacobian = _model(problem, frame, unknowns, guess.nodes, jacobians, None, True)
        return lm.step(None, jnp.array(True), unknowns, model, jacobian, frame)

    return State(
        solution=Solution(unknowns, frame, infinity, infinity, jnp.int32(0), result),
        stage=jnp.where(valid, _code(Stage.restart), _code(Stage.done)),
        chained=guess.chained,
        memory=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(blank_memory)),
        reference=reference,
        frozen=jnp.array(False),
        fine_tolerance=fine,
        first_scale=jnp.zeros_like(scale),
        steps=jnp.int32(0),
        last_step=zero,
        record=infinity,
        record_iteration=jnp.int32(0),
        checks=jnp.int32(0),
    )


def _model(
    problem: Problem,
    frame: Frame,
    unknowns: Unknowns,
    ends: Array,
    jacobians: Array,
    scaling: _scaling.Scaling | None,
    restart: Array | bool,
) -> tuple:
    value, jacobian, is_arbitrary = linearise(
        problem, frame, unknowns, ends, jacobians, problem.spec.free_system
    )
    fresh = _scaling.choose_scaling(problem, frame, unknowns.scalars, jacobian, is_arbitrary)
    scaling = fresh if scaling is None else select(restart, fresh, scaling)
    jacobian = scaling.of_jacobian(jacobian)
    condensed = condense(jacobian, frame.in_use, problem.is_fixed)
    return lm.Model(scaling.of_residual(value), condensed, scaling), jacobian


def _sweep(problem: Problem, path: Path, plan: Plan, *, check: bool = False) -> Sweep:
    rate = on_unit_time(problem.spec.free_system)
    return sweep(rate, problem.field, problem.spec.method, path, plan, check=check)


def _measure(
    problem: Problem, state: State, unknowns: Unknowns, swept: Sweep
) -> tuple[Array, Array, Array]:
    """The scale of the swept path, the size of its rounding errors, and whether it is at rest."""
    field, _, period = problem.resolve(unknowns.scalars)
    extent = swept.high - swept.low
    rounding = _scaling.rounding_size(field, period, unknowns.nodes[0], extent)
    shrunk = by_precision(1e-8, 1e-4) * state.first_scale
    at_rest = jnp.all(extent <= jnp.maximum(shrunk, by_precision(1e3, 30) * epsilon() * rounding))
    if field.is_autonomous:
        # An unstable equilibrium can turn rounding errors into a path of any size.
        x = unknowns.nodes[0]
        noise = jnp.sum(abs(jax.jacfwd(lambda x: field(0, x))(x) * x), 1)
        at_rest |= jnp.all(abs(field(0, x)) <= 4 * epsilon() * noise)
    return _scaling.state_scale(extent, rounding, state.first_scale), rounding, at_rest


def _iterate(problem: Problem, state: State, active: Array) -> State:
    """Evaluate one point with its Jacobian, and decide what comes next."""
    solution, spec = state.solution, problem.spec
    frame, restart = solution.frame, state.stage == Stage.restart
    is_first = solution.iterations == 0
    trial = select(restart, solution.unknowns, state.memory.proposal)
    path = problem.path(trial, spec.free_system)
    reference = select(state.frozen, state.reference, path)
    # A trial that needs far more steps than the point it came from is not worth finishing.
    limit = jnp.minimum(jnp.where(restart, 2**30, 3 * state.steps + 64), problem.max_steps)
    if spec.method.steps is not None:
        limit = jnp.int32(spec.method.steps + len(trial.nodes))
    swept = _sweep(
        problem, path, Plan(frame.times, state.chained, reference, frame.accuracy, limit, active)
    )
    trial = select(swept.finished, trial._replace(nodes=swept.starts), trial)
    reference = select(state.frozen, reference, reference._replace(nodes=trial.nodes))

    scale, _, at_rest = _measure(problem, state, trial, swept)
    lifted = _scaling.lift_idle_components(problem.field, trial.nodes[0], scale, swept.jacobians[0])
    scale = jnp.where(is_first, lifted, scale)
    keeps_sign = (swept.low > 0) | (swept.high < 0)
    accuracy = select(
        restart, frame.accuracy._replace(scale=scale, keeps_sign=keeps_sign), frame.accuracy
    )
    # Powers of two, so that the phase depends smoothly on the parameters.
    metric = jnp.where(is_first, jnp.exp2(-jnp.round(jnp.log2(scale))), frame.phase_metric)
    frame = Frame(frame.times, accuracy, metric)
    ends = jnp.where(swept.finished, swept.ends, jnp.nan)
    model, jacobian = _model(
        problem, frame, trial, ends, swept.jacobians, state.memory.model.scaling, restart
    )
    # Optimistix's test rejects a NaN residual; a NaN Jacobian must not be accepted either.
    usable = jnp.isfinite(jnp.sum(model.condensed.matrix))
    model = model._replace(
        residual=jax.tree.map(lambda r: jnp.where(usable, r, jnp.nan), model.residual)
    )
    memory = lm.step(state.memory, restart, trial, model, jacobian, frame)
    accepted = memory.rejections == 0
    size = largest(memory.model.residual)
    change = jax.tree.map(jnp.subtract, memory.proposal, memory.point)
    step = largest(memory.model.scaling.of_unknowns(change))
    iterations = solution.iterations + 1

    improved = size < 0.9 * state.record
    record_iteration = jnp.where(improved, iterations, state.record_iteration)
    stalled = (memory.rejections >= _MAX_REJECTIONS) | (iterations - record_iteration >= _PATIENCE)
    is_coarse = accuracy.tolerance > state.fine_tolerance
    is_near = size < 1e-2
    if spec.method.steps is None:
        # The step about to be taken leaves an error that the last two steps predict.
        rate = jnp.where(state.last_step > 0, (step / state.last_step) ** 2, 1)
        settled = step * jnp.where(accepted, jnp.clip(rate, step, 1), 1) < problem.tol / 20
    else:
        settled = step < problem.tol
    # Steps also shrink at a minimum that is no solution.
    stalled |= settled & (size > by_precision(1e-4, 1e-2))
    to_fine = is_coarse & is_near & ((accepted & (step < 3e-3)) | stalled)
    to_check = ~is_coarse & (settled | stalled) & (size < by_precision(1e-4, 1e-2))
    # A step that only chases the error of a coarse mesh could drift along a family.
    is_real = (size > 1e3 * accuracy.tolerance) | (
        (step < 5 * size) & ((size > 1e2 * accuracy.tolerance) | (state.last_step > 0))
    )
    takes_step = accepted & ~stalled & (to_check | (to_fine & is_real))

    pieces = _segments.pieces_wanted(jacobian.end_by_node, frame.in_use)
    splits = accepted & jnp.any(pieces > 1) & ~frame.in_use[-1] & spec.splits_segments
    outgrown = accepted & jnp.any(scale > 8 * accuracy.scale)
    releases = jnp.array(False)
    if problem.has_phase_condition:
        # The plane through the guess may miss the orbit, or contradict a constraint.
        slow = (accepted & ~restart & (size > solution.residual / 2)) | (memory.rejections > 1)
        far = jnp.max(abs(memory.point.nodes[0] - problem.start) / accuracy.scale) > 0.25
        releases = (metric[0] > 0) & (far | (slow & (size > 1e3 * accuracy.tolerance)))
    changes = splits | outgrown | releases
    unknowns = select(takes_step & ~changes, memory.proposal, memory.point)
    times, chained = frame.times, jnp.zeros_like(state.chained)
    if spec.splits_segments and len(chained) > 1:
        unsplit = times, unknowns.nodes, chained
        cut = lambda: select(
            splits, _segments.split(times, unknowns.nodes, pieces, spec.method.steps), unsplit
        )
        times, nodes, chained = lax.cond(any_lane(splits), cut, lambda: unsplit)
        unknowns = unknowns._replace(nodes=nodes)

    broken = restart & ~jnp.isfinite(size)
    collapsed = accepted & (path.inputs[0] < 1e-3 * problem.period) & (spec.period != "given")
    continues = changes | to_fine | to_check
    result = _first_of(
        (
            (swept.steps > problem.max_steps) & (spec.method.steps is None),
            RESULTS.max_steps_reached,
        ),
        (collapsed & ~is_first, RESULTS.period_collapsed),
        (accepted & swept.finished & at_rest, RESULTS.equilibrium),
        (broken, RESULTS.nonfinite),
        (stalled & ~continues, RESULTS.stalled),
        (
            (iterations >= problem.max_iterations) & (changes | ~to_check),
            RESULTS.max_iterations_reached,
        ),
        otherwise=_code(RESULTS.successful),
    )
    stage = _first_of(
        (result != RESULTS.successful, Stage.done),
        (changes | to_fine, Stage.restart),
        (to_check, Stage.check),
        otherwise=_code(Stage.iterate),
    )
    ended, restarts = stage == Stage.done, stage == Stage.restart
    tolerance = jnp.where(to_fine & ~changes, state.fine_tolerance, accuracy.tolerance)
    frame = Frame(
        jnp.where(ended, frame.times, times),
        _with_tolerance(accuracy, tolerance),
        jnp.where(releases, 0, metric),
    )
    unknowns = select(ended, memory.point, unknowns)
    return state._replace(
        solution=Solution(unknowns, frame, size, solution.error, iterations, result),
        stage=stage,
        chained=chained,
        memory=memory,
        reference=reference,
        frozen=~restarts & ~is_coarse & (step < by_precision(1e-7, 1e-3)),
        first_scale=jnp.where(is_first, scale, state.first_scale),
        steps=jnp.where(accepted, swept.steps, state.steps),
        last_step=jnp.where(accepted & ~changes & (takes_step | ~restarts), step, 0),
        record=jnp.where(restarts, jnp.inf, jnp.where(improved, size, state.record)),
        record_iteration=record_iteration,
    )


def _check(problem: Problem, state: State, active: Array) -> State:
    """Estimate the true error: the Newton correction that a mesh of half steps would make."""
    solution, model, method = state.solution, state.memory.model, problem.spec.method
    unknowns, frame = solution.unknowns, solution.frame
    path = problem.path(unknowns, problem.spec.free_system)
    limit = jnp.int32(2 * (method.steps or _mesh.max_steps(problem.field.size)) + len(path.nodes))
    plan = Plan(frame.times, state.chained, path, frame.accuracy, limit, active)
    swept = _sweep(problem, path, plan, check=True)
    ends = jnp.where(swept.finished, swept.ends, jnp.nan)
    value = model.scaling.of_residual(residual(problem, frame, unknowns, ends))
    inverse = damped_inverse(model.condensed, jnp.zeros((), ends.dtype))
    change, unexplained = correct(model.condensed, inverse, value)

    scale, rounding, at_rest = _measure(problem, state, unknowns, swept)
    # The path may have shrunk since its units were chosen.
    shrinkage = jnp.maximum(jnp.max(model.scaling.state / scale), 1)
    units = jnp.maximum(model.scaling.scalars / shrinkage, abs(unknowns.scalars))
    relative = Unknowns(
        change.nodes * model.scaling.state / scale, change.scalars * model.scaling.scalars / units
    )
    error = jnp.maximum(largest(relative), shrinkage * jnp.max(abs(unexplained)))
    # Halving the steps removes most of the error, but only half of it where the field jumps.
    error *= 2 if method.steps is None else 1 / (1 - 2.0**-method.order)
    error = jnp.maximum(error, epsilon() * jnp.max(abs(unknowns.nodes[0]) / scale + 1))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    checks = state.checks + 1

    if method.steps is None:
        size, passed = largest(value), error <= problem.tol
        closes = size < jnp.maximum(100 * problem.tol, 1e4 * epsilon())
        hopeless = (checks > 2) & (error > solution.error / 2)
        retries = ~passed & ~hopeless & (checks < _MAX_CHECKS)
        retries &= solution.iterations < problem.max_iterations
    else:
        # No residual vanishes on a mesh that breaks a conservation law; its error allows that.
        size, retries = solution.residual, jnp.array(False)
        closes = size < jnp.maximum(
            100 * problem.tol, 4 * largest(jax.tree.map(jnp.subtract, value, model.residual))
        )
        passed = closes & (error < _ARTEFACT)
    repeats = jnp.array(True)
    if problem.symmetry is not None or not problem.field.is_autonomous:
        defect = jnp.max(abs(repetition_defect(problem, unknowns, scale)))
        repeats = defect <= 100 * jnp.maximum(problem.tol, 1e3 * epsilon())
    result = _first_of(
        (swept.finished & at_rest, RESULTS.equilibrium),
        (closes & ~repeats, RESULTS.not_periodic),
        ((passed & repeats) | retries, RESULTS.successful),
        (closes, RESULTS.inaccurate),
        (solution.iterations >= problem.max_iterations, RESULTS.max_iterations_reached),
        otherwise=_code(RESULTS.stalled),
    )
    retries &= result == RESULTS.successful
    tighter = state.fine_tolerance * jnp.clip(problem.tol / (8 * error), 1e-2, 0.2)
    tolerance = jnp.where(retries, jnp.maximum(tighter, epsilon()), state.fine_tolerance)
    frame = frame._replace(accuracy=_with_tolerance(frame.accuracy, tolerance))
    return state._replace(
        solution=Solution(unknowns, frame, size, error, solution.iterations, result),
        stage=jnp.where(retries, _code(Stage.restart), _code(Stage.done)),
        frozen=jnp.array(False),
        fine_tolerance=tolerance,
        last_step=jnp.zeros_like(error),
        record=jnp.full_like(error, jnp.inf),
        checks=checks,
    )


def solve(problem: Problem, guess: Guess) -> Solution:
    """Solve to the end. Not differentiable; see `_implicit`."""
    iterating = lambda state: state.stage < Stage.check

    def attempt(state: State) -> State:
        state = lax.while_loop(iterating, lambda s: _iterate(problem, s, iterating(s)), state)
        due = state.stage == Stage.check
        checked = lambda: select(due, _check(problem, state, due), state)
        return lax.cond(any_lane(due), checked, lambda: state)

    solution = lax.while_loop(iterating, attempt, start(problem, guess)).solution
    was_checked = (solution.result == RESULTS.successful) | (solution.result == RESULTS.inaccurate)
    return solution._replace(error=jnp.where(was_checked, solution.error, jnp.inf))
