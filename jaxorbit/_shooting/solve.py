"""The one solve: iterate on a coarse mesh, polish on a fine one, verify on half its steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.kernel import fused, is_small, keeping_loop_apart
from .._backend.lanes import any_lane, select
from .._backend.packing import Packed, pack
from .._flow.mesh import Accuracy
from .._model.precision import epsilon, usual_promotion
from .._model.results import RESULTS
from . import levenberg_marquardt as lm
from .iterate import build_model, iterate
from .problem import Problem, SegmentGrid, Unknowns
from .scaling import guessed_scale
from .solve_state import Guess, Solution, Stage, State, coarse_tolerance, code, with_tolerance
from .verify import refine


@jax.jit
@usual_promotion
def _start(problem: Problem, guess: Guess) -> State:
    unknowns = Unknowns(guess.nodes, problem.first_scalars())
    field, _, period = problem.resolve(unknowns.scalars)
    scale = guessed_scale(field, period, guess.nodes)
    zero, infinity = jnp.zeros((), scale.dtype), jnp.full((), jnp.inf, scale.dtype)
    fine = jnp.clip(problem.tol, 4 * epsilon(), coarse_tolerance(problem))
    first = zero + coarse_tolerance(problem) if problem.formulation.method.steps is None else fine
    if guess.tolerance is not None:
        needed = jnp.clip(guess.tolerance, epsilon(), fine)
        first, fine = first * (needed / fine), needed
    accuracy = with_tolerance(Accuracy(zero, zero, scale, jnp.ones(len(scale), bool)), first)
    grid = SegmentGrid(guess.times, accuracy, 1 / scale)
    valid = jnp.all(jnp.isfinite(guess.nodes)) & jnp.all(guess.times[1:] >= guess.times[:-1])
    valid &= (problem.period > 0) & jnp.isfinite(problem.period)
    result = jnp.where(valid, code(RESULTS.successful), code(RESULTS.invalid_guess))

    def blank_memory() -> lm.Memory:
        inputs = problem.path(unknowns, problem.formulation.free_system).inputs
        jacobians = jnp.zeros((*guess.nodes.shape, len(scale) + len(inputs)))
        model, jacobian, _ = build_model(
            problem, grid, unknowns, guess.nodes, jacobians, None, True
        )
        return lm.step(None, jnp.array(True), unknowns, model, jacobian, grid)

    return State(
        solution=Solution(unknowns, grid, infinity, infinity, jnp.int32(0), result),
        stage=jnp.where(valid, code(Stage.restart), code(Stage.done)),
        chained=guess.chained,
        memory=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(blank_memory)),
        fine_tolerance=fine,
        first_scale=jnp.zeros_like(scale),
        scale_floor=jnp.zeros_like(scale),
        steps=jnp.int32(0),
        last_step=zero,
        staleness=zero,
        record=infinity,
        record_iteration=jnp.int32(0),
        verifications=jnp.int32(0),
        overshoots=jnp.array(False),
    )


def _without_memory(state: State) -> State:
    """Refining only reads the solver's memory, so its loop need not carry and copy it."""
    return state._replace(memory=None)  # type: ignore[arg-type]


def _is_iterating(state: State) -> Array:
    return state.stage < Stage.polish


@jax.jit
@usual_promotion
def _iterated(problem: Problem, state: State) -> State:
    return lax.while_loop(_is_iterating, lambda s: iterate(problem, s, _is_iterating(s)), state)


@jax.jit
@usual_promotion
def _refined(problem: Problem, state: State) -> State:
    refining = lambda state: (state.stage == Stage.polish) | (state.stage == Stage.verify)
    memory = state.memory

    def refine_due(state: State) -> State:
        polishing = state.stage == Stage.polish
        due = jnp.where(any_lane(polishing), polishing, refining(state))
        refined = refine(problem, state._replace(memory=memory), due)
        return select(due, _without_memory(refined), state)

    state = lax.while_loop(lambda s: any_lane(refining(s)), refine_due, _without_memory(state))
    return state._replace(memory=memory)


def _finished(state: State) -> Solution:
    solution = state.solution
    verified = (solution.result == RESULTS.successful) | (solution.result == RESULTS.inaccurate)
    return solution._replace(error=jnp.where(verified, solution.error, jnp.inf))


def solve(problem: Problem, guess: Guess) -> Solution:
    """Not differentiable; see `_implicit`.

    Under `vmap` the lanes go through the stages together, so that none pays for a dearer stage
    while it is still in a cheap one.
    """
    attempt = lambda state: _refined(problem, _iterated(problem, state))
    unfinished = lambda state: any_lane(_is_iterating(state))
    return _finished(lax.while_loop(unfinished, attempt, _start(problem, guess)))


def solve_alone(problem: Problem, guess: Guess) -> Solution:
    """`fused(solve)`, with each stage a native function of its own, which compiles faster."""
    if not is_small((problem, _start.eval_shape(problem, guess))):
        return fused(solve)(problem, guess)

    def advanced(stage: Callable, carry: Packed) -> Packed:
        run = lambda problem, state: pack((problem, stage(problem, state)))
        return fused(lambda carry: run(*carry.unpack()))(carry)

    first = fused(lambda problem, guess: pack((problem, _start(problem, guess))))(problem, guess)
    attempt = lambda carry: advanced(_refined, advanced(_iterated, carry))
    unfinished = lambda carry: keeping_loop_apart(_is_iterating(carry.unpack()[1]))
    last = lax.while_loop(unfinished, attempt, first)
    return fused(lambda carry: _finished(carry.unpack()[1]))(last)
