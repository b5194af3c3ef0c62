"""Plain iteration, and finding a cycle from a bare point by it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import angle_periods, on_circles, whole_turns
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.minimal_period import traversed_once
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.period_guess import concrete, solve_by_simulating
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.task import OrbitTask, first_states

_STEPS, _MOST_ATTEMPTS = 4096, 12
# Gaps relative to the points' size: for a loop that is worth a try, and in 64 and 32 bits for a
# motion that has settled.
_NEAR, _SETTLED = 1e-3, (1e-7, 1e-4)


@functools.partial(Kernel, loops=True)
def _iterated(steps: Static, field: MapDynamics, starts: Array) -> Array:
    def step(x: Array, _: None) -> tuple[Array, Array]:
        after = field.image(x)
        return after - (whole_turns(after, field.turns(x)) if field.angles else 0), x

    return jax.vmap(lambda x: lax.scan(step, x, length=steps.value)[1])(starts)


def iterates(
    field: Dynamics, starts: np.ndarray, steps: int
) -> Float[np.ndarray, "starts steps state"]:
    """Each begins with its start. Angles stay within a turn."""
    with on_host():
        return _iterated(Static(steps), field, real(starts))


def _returns(points: np.ndarray, longest: int) -> Iterator[tuple[int, int]]:
    """Places and periods at which the `points` nearly repeat, the most promising first."""
    gaps = [abs(points[lag:] - points[:-lag]).max(1) for lag in range(1, longest + 1)]
    for largest, place in itertools.product((by_precision(*_SETTLED), _NEAR), (0, -1)):
        for lag in np.flatnonzero([gap[place] < largest for gap in gaps])[:1]:
            yield range(len(gaps[lag]))[place], int(lag) + 1
    for lag in np.argsort([gap.min() * 2**lag for lag, gap in enumerate(gaps)]):
        yield int(gaps[lag].argmin()), int(lag) + 1


@solve_by_simulating.register(MapDynamics)
def _solve_by_iterating(task: OrbitTask, structure: UserStructure, *_: object) -> Orbit:
    still = concrete(task)
    guess = first_states(still.source)
    path = iterates(still.field, guess[None], _STEPS)[0]
    solve = lambda task, x, period: run(
        dataclasses.replace(task.started_at(x), period=real(period)), structure
    )
    if not np.isfinite(path).all():
        # The guess may still be near a fixed point. If not, the escape says the most.
        orbit = solve(task, guess, 1)
        is_near = np.allclose(without_derivatives(orbit._state), guess, rtol=10 * _NEAR)
        code = np.int32(RESULTS.nonfinite)
        return orbit if is_near else dataclasses.replace(orbit, _result=code)

    turns = np.asarray(angle_periods(still.field, guess))
    points = on_circles(path, turns)
    points = points / np.maximum(abs(points).max(0), np.finfo(points.dtype).tiny)
    for place, period in itertools.islice(_returns(points, task.capacity), _MOST_ATTEMPTS):
        x = path[place] - whole_turns(path[place] - guess, turns)
        if (orbit := solve(still, x, period)).success:
            break
    return traversed_once(solve(task, x, period) if is_traced(task) else orbit)
