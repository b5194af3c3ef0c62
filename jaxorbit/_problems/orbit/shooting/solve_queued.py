"""The stages of the solve, arranged for a `vmap` over uneven work on a CPU.

Side by side, every entry would wait for the slowest in each iteration and each segment. Here the
entries do their algebra one after another, and only their shots share lanes, through a queue.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.control import any_lane, select, while_loop
from jaxorbit._backend.packing import Packed, pack
from jaxorbit._backend.precision import integer
from jaxorbit._backend.serial import serially
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting.evaluation import (
    aim_trial,
    evaluate,
    trial_after,
    trial_integrand,
)
from jaxorbit._problems.orbit.shooting.iterate import advance
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.shooting.solve import (
    finished,
    first_state,
    is_due_for_pass,
    is_iterating,
    is_refining,
)
from jaxorbit._problems.orbit.shooting.solve_state import (
    NO_STEP_LIMIT,
    Guess,
    Solution,
    Stage,
    State,
)
from jaxorbit._problems.orbit.shooting.verify import Pass, aim_pass, conclude
from jaxorbit._propagation.runge_kutta.bundle import WithParameters
from jaxorbit._propagation.runge_kutta.integrator import Integrand
from jaxorbit._propagation.runge_kutta.queue import shoot_in_queue
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import Aim, Shot

# One long shot would keep all the lanes running. So an entry ends as `max_steps_reached` once a
# trial needs this many times the steps of its first, though never below the second number.
_STEP_GROWTH, _FEW_STEPS = 4, 1024
# A pass may take this many times as many, since its mesh is finer.
_FINER = 4


class _Entry(NamedTuple):
    state: State
    # For a trial; zero before the first.
    most_steps: Array


def _after_trial(problem: Problem, state: State, aim: Aim, shot: Shot) -> State:
    return advance(problem, state, evaluate(problem, state, trial_after(problem, aim, shot)))


def _after_pass(problem: Problem, state: State, aim: Aim, shot: Shot) -> State:
    return conclude(problem, state, Pass(shot, *aim.notes))


def _step_limit(integrand: Integrand, entry: _Entry) -> Array:
    limit = entry.most_steps * (1 if integrand.has_tangents else _FINER)
    return jnp.where(entry.most_steps > 0, limit, NO_STEP_LIMIT)


def _moved_on(integrand: Integrand, entry: _Entry, state: State, shot: Shot) -> _Entry:
    is_long = shot.steps > _step_limit(integrand, entry)
    result = select(is_long, integer(RESULTS.max_steps_reached), state.solution.result)
    stage = select(is_long, integer(Stage.done), state.stage)
    first = jnp.maximum(_STEP_GROWTH * shot.steps, _FEW_STEPS)
    most_steps = jnp.where(entry.most_steps > 0, entry.most_steps, first)
    return _Entry(
        state._replace(solution=state.solution._replace(result=result), stage=stage), most_steps
    )


def _round(
    problem: Problem, integrand: Integrand, is_due: Callable, aim_at: Callable, after: Callable
) -> Callable[[Packed], Packed]:
    """One shot for each entry that `is_due`, with what goes before and after it."""

    @jax.jit
    def aimed(problem: Problem, packed: Packed) -> Packed:
        aim = aim_at(problem, (entry := packed.unpack()).state, np.True_)
        limit = jnp.minimum(aim.plan.step_limit, _step_limit(integrand, entry))
        return pack(
            jax.tree.map(jnp.asarray, aim._replace(plan=aim.plan._replace(step_limit=limit)))
        )

    def concluded(packed: Packed, problem: Problem, aim: Packed, shot: Shot) -> Packed:
        state = after(problem, (entry := packed.unpack()).state, aim.unpack(), shot)
        return pack(_moved_on(integrand, entry, state, shot))

    aim_each, conclude_each = serially(lambda _, *given: aimed(*given)), serially(concluded)

    def run(packed: Packed) -> Packed:
        state, field = packed.unpack().state, problem.field
        # A blank aim is not active.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(aimed, problem, packed))
        aim = aim_each(due := is_due(state), blank, problem, packed)
        if not integrand.has_tangents:
            # Only a trial takes the freed parameters as inputs.
            field = problem.resolve(state.solution.unknowns.scalars)[0]
        shot = shoot_in_queue(integrand, field, *aim.unpack()[:3])
        return conclude_each(due, packed, problem, aim, shot)

    return run


def solve_queued(problem: Problem, guess: Guess) -> Solution:
    """Like `solve`, for a field that `vectorises`. The caller is to solve again what ends as
    `max_steps_reached`."""
    plain = Integrand(WithParameters(), cast(Scheme, problem.formulation.propagator), False)
    iteration = _round(problem, trial_integrand(problem), is_iterating, aim_trial, _after_trial)
    refinement = _round(problem, plain, is_due_for_pass, aim_pass, _after_pass)

    def repeated(goes_on: Callable[[State], Array], take: Callable, packed: Packed) -> Packed:
        return while_loop(lambda packed: any_lane(goes_on(packed.unpack().state)), take, packed)

    def attempt(packed: Packed) -> Packed:
        return repeated(is_refining, refinement, repeated(is_iterating, iteration, packed))

    first = pack(_Entry(first_state(problem, guess), integer(0)))
    return finished(repeated(is_iterating, attempt, first).unpack().state)
