"""The one solve: iterate on a coarse mesh, polish on a fine one, verify on half its steps."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import any_lane, first_of, select, traced_once, while_loop
from jaxorbit._backend.host import Recent
from jaxorbit._backend.native import fused, is_small, keeping_loop_apart
from jaxorbit._backend.packing import Packed, pack
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._dynamics.parameters import count
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.orbit.shooting.contacts import Contact, explained
from jaxorbit._problems.orbit.shooting.evaluation import build_model, evaluate, shoot_trial
from jaxorbit._problems.orbit.shooting.iterate import advance, iterate
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free, what_needs_matrices
from jaxorbit._problems.orbit.shooting.model import Model
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.repetition import prepare_walk
from jaxorbit._problems.orbit.shooting.residual import has_arbitrary_units
from jaxorbit._problems.orbit.shooting.scaling import Scaling, guessed_scale
from jaxorbit._problems.orbit.shooting.solve_state import (
    Guess,
    Solution,
    Stage,
    State,
    coarse_tolerance,
    with_tolerance,
)
from jaxorbit._problems.orbit.shooting.verify import conclude, refine, shoot_pass
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._solve import levenberg_marquardt as lm

_prepared = Recent(256)


def prepare_kernels(problem: Problem) -> None:
    """The host needs these in turn, so all start compiling at once."""
    field, formulation = problem.field, problem.formulation
    if (key := (field.program, formulation)) in _prepared:
        return
    _prepared[key] = True
    formulation.propagator.prepare(field, formulation.free_system)
    size = 0 if is_matrix_free(problem) else field.size
    lm.prepare_step(size + len(has_arbitrary_units(problem)), size + problem.scalar_count)
    prepare_walk(problem)


def _blank_model(problem: Problem, grid: SegmentGrid, unknowns: Unknowns) -> Model:
    scaling = Scaling.blank(problem, unknowns)
    if xp.on_host:
        return Model._make((None, None, None, None, scaling, None))
    nodes = unknowns.nodes
    columns = nodes.shape[1] + 1 + count(problem.field, problem.formulation.free_system)
    jacobians, restart = xp.zeros((*nodes.shape, columns), nodes.dtype), np.True_
    shapes = jax.eval_shape(
        build_model, problem, grid, unknowns, nodes, jacobians, scaling, restart
    )
    return jax.tree.map(lambda s: xp.zeros(s.shape, s.dtype), shapes[0])


@traced_once
def first_state(problem: Problem, guess: Guess) -> State:
    unknowns = Unknowns(guess.nodes, problem.first_scalars())
    field, _, period = problem.resolve(unknowns.scalars)
    scale = guessed_scale(field, period, guess.nodes, problem.formulation.is_network)
    zero, infinity, none = real(0), real(np.inf), integer(0)
    fine = xp.clip(problem.tol, 4 * epsilon(), coarse_tolerance(problem))
    first = (
        real(coarse_tolerance(problem)) if problem.formulation.propagator.steps is None else fine
    )
    if guess.tolerance is not None:
        needed = xp.clip(guess.tolerance, epsilon(), fine)
        first, fine = first * (needed / fine), needed
    # One is enough to start with, and a feature that has gone is then not paid for in full.
    refinements = xp.minimum(problem.refinements, 1)
    accuracy = Accuracy(zero, zero, scale, xp.ones(len(scale), bool), refinements)
    accuracy = with_tolerance(accuracy, first)
    totals = problem.formulation.totals
    weights = None if totals is None or totals.are_certain else xp.asarray(real(totals.rows))
    grid = SegmentGrid(guess.times, accuracy, 1 / scale, weights)
    valid = xp.all(xp.isfinite(guess.nodes)) & xp.all(guess.times[1:] >= guess.times[:-1])
    valid &= (problem.period > 0) & xp.isfinite(problem.period)
    result = first_of((valid, RESULTS.successful), otherwise=RESULTS.invalid_guess)
    coordinates = 1 + field.size + len(unknowns.scalars)
    return State(
        solution=Solution(unknowns, grid, infinity, infinity, none, result),
        stage=first_of((valid, Stage.restart), otherwise=Stage.done),
        chained=guess.chained,
        memory=lm.first_memory(unknowns, _blank_model(problem, grid, unknowns), coordinates),
        fine_tolerance=fine,
        first_scale=xp.zeros_like(scale),
        scale_floor=xp.zeros_like(scale),
        steps=none,
        last_step=zero,
        staleness=zero,
        record=infinity,
        record_iteration=none,
        verifications=none,
        mesh_gap=infinity,
        overshoots=xp.asarray(False),
        is_first=xp.asarray(True),
        retries=none,
        first_end=guess.nodes[0],
        contact=Contact.blank(problem),
    )


def _without_memory(state: State) -> State:
    """Refining only reads the solver's memory, so its loop need not carry and copy it."""
    return state._replace(memory=None)  # type: ignore[arg-type]


def is_iterating(state: State) -> Array:
    return state.stage < Stage.polish


def is_refining(state: State) -> Array:
    return (state.stage == Stage.polish) | (state.stage == Stage.verify)


def is_due_for_pass(state: State) -> Array:
    """Lanes that verify wait for those that polish, which would otherwise pay for the half steps."""
    polishing = state.stage == Stage.polish
    return xp.where(any_lane(polishing), polishing, is_refining(state))


@traced_once
def _iterated(problem: Problem, state: State) -> State:
    return while_loop(is_iterating, lambda s: iterate(problem, s, is_iterating(s)), state)


@traced_once
def _refined(problem: Problem, state: State) -> State:
    memory = state.memory

    def refine_due(state: State) -> State:
        due = is_due_for_pass(state)
        refined = refine(problem, state._replace(memory=memory), due)
        return select(due, _without_memory(refined), state)

    state = while_loop(lambda s: any_lane(is_refining(s)), refine_due, _without_memory(state))
    return state._replace(memory=memory)


def finished(state: State) -> Solution:
    solution = state.solution._replace(result=explained(state.solution.result, state.contact))
    verified = (solution.result == RESULTS.successful) | (solution.result == RESULTS.inaccurate)
    return solution._replace(error=xp.where(verified, solution.error, np.inf))


def require_possible(problem: Problem) -> None:
    """Refuse what would need a dense Jacobian that is too large."""
    if problem.field.size <= DENSE_LIMIT:
        return
    lacking = what_needs_matrices(problem)
    if problem.field.features.has_events:
        lacking = "switches or resets (a `where`, `abs` or `maximum` of the state or time is one)"
    if lacking is not None:
        remedy = f"Leave that out, or use a model of at most {DENSE_LIMIT} components."
    elif not xp.on_host:
        lacking = "`jit`, `vmap` or second derivatives"
        remedy = "Call it on concrete values, in a Python loop; `grad` and `jacfwd` do work there."
    else:
        return
    raise ValueError(
        f"The state has {problem.field.size} components. Above {DENSE_LIMIT}, the solve is matrix-free, "
        f"and cannot work with {lacking}. {remedy}"
    )


def solve(problem: Problem, guess: Guess) -> Solution:
    """Not differentiable; see `derivative`.

    Under `vmap` the lanes go through the stages together, so that none pays for a dearer stage
    while it is still in a cheap one.
    """
    require_possible(problem)
    if xp.on_host:
        prepare_kernels(problem)
    attempt = lambda state: _refined(problem, _iterated(problem, state))
    unfinished = lambda state: any_lane(is_iterating(state))
    return finished(while_loop(unfinished, attempt, first_state(problem, guess)))


def _native(function: Callable) -> Callable[..., Packed]:
    """`function` as a native function of its own, from packed values to a packed one."""
    return fused(lambda *packed: pack(function(*(value.unpack() for value in packed))))


def solve_alone(problem: Problem, guess: Guess) -> Solution:
    """`fused(solve)` in several native functions. The time to compile one grows faster than its
    length, and they compile side by side."""
    require_possible(problem)
    if xp.on_host or not is_small((problem, jax.eval_shape(first_state, problem, guess))):
        return fused(solve)(problem, guess)
    given, first = fused(lambda *args: (pack(args[0]), pack(first_state(*args))))(problem, guess)

    def repeated(is_due: Callable, advance: Callable, state: Packed) -> Packed:
        return while_loop(lambda state: keeping_loop_apart(is_due(state.unpack())), advance, state)

    def iteration(state: Packed) -> Packed:
        trial = _native(functools.partial(shoot_trial, active=np.True_))(given, state)
        return _native(advance)(given, state, _native(evaluate)(given, state, trial))

    def refinement(state: Packed) -> Packed:
        made = _native(functools.partial(shoot_pass, active=np.True_))(given, state)
        return _native(conclude)(given, state, made)

    def attempt(state: Packed) -> Packed:
        return repeated(is_refining, refinement, repeated(is_iterating, iteration, state))

    return fused(lambda state: finished(state.unpack()))(repeated(is_iterating, attempt, first))
