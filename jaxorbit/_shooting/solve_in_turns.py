"""The stages of the solve, arranged for a `vmap` over uneven work on a CPU.

Side by side, every entry would wait for the slowest in each iteration and each segment. Here the
entries take turns at their algebra, and only their shots share lanes, through a queue.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.control import any_lane, while_loop
from .._backend.packing import Packed, pack
from .._backend.turns import in_turns
from .._flow.bundle import WithParameters
from .._flow.course import Aim, Shot
from .._flow.integrator import Scheme
from .._flow.shot_queue import shoot_in_queue
from .evaluation import aim_trial, evaluate, trial_after, trial_scheme
from .iterate import advance
from .problem import Problem
from .solve import finished, first_state, is_due_for_pass, is_iterating, is_refining
from .solve_state import Guess, Solution, State
from .verify import Pass, aim_pass, conclude


def _after_trial(problem: Problem, state: State, aim: Aim, shot: Shot) -> State:
    return advance(problem, state, evaluate(problem, state, trial_after(problem, aim, shot)))


def _after_pass(problem: Problem, state: State, aim: Aim, shot: Shot) -> State:
    return conclude(problem, state, Pass(shot, *aim.notes))


def _round(
    problem: Problem, scheme: Scheme, is_due: Callable, aim_at: Callable, after: Callable
) -> Callable[[Packed], Packed]:
    """One shot for each entry that `is_due`, with what goes before and after it."""

    @jax.jit
    def aimed(problem: Problem, state: Packed) -> Packed:
        return pack(jax.tree.map(jnp.asarray, aim_at(problem, state.unpack(), np.True_)))

    def concluded(state: Packed, problem: Problem, aim: Packed, shot: Shot) -> Packed:
        return pack(after(problem, state.unpack(), aim.unpack(), shot))

    aim_each, conclude_each = in_turns(lambda _, *given: aimed(*given)), in_turns(concluded)

    def run(packed: Packed) -> Packed:
        state = packed.unpack()
        # A blank aim is not active.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(aimed, problem, packed))
        aim = aim_each(due := is_due(state), blank, problem, packed)
        # A trial takes the freed parameters as inputs.
        field = (
            problem.field
            if scheme.has_tangents
            else problem.resolve(state.solution.unknowns.scalars)[0]
        )
        return conclude_each(
            due, packed, problem, aim, shoot_in_queue(scheme, field, *aim.unpack()[:3])
        )

    return run


def solve_in_turns(problem: Problem, guess: Guess) -> Solution:
    """Like `solve`, for a field that `vectorises`."""
    plain = Scheme(WithParameters(), problem.formulation.method, False)
    iteration = _round(problem, trial_scheme(problem), is_iterating, aim_trial, _after_trial)
    refinement = _round(problem, plain, is_due_for_pass, aim_pass, _after_pass)

    def repeated(goes_on: Callable[[State], Array], take: Callable, state: Packed) -> Packed:
        return while_loop(lambda state: any_lane(goes_on(state.unpack())), take, state)

    def attempt(state: Packed) -> Packed:
        return repeated(is_refining, refinement, repeated(is_iterating, iteration, state))

    return finished(repeated(is_iterating, attempt, pack(first_state(problem, guess))).unpack())
