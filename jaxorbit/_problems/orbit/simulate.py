"""Plain simulation, sampled at equal times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, epsilon, integer
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.products import Products
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT, fastest_rate
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._problems.orbit.shooting.scaling import guessed_scale
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.shot import Path, Plan


class Window(NamedTuple):
    """`states[k]` is the state after k equal intervals; the last one ends the window."""

    states: Array
    steps: Array
    finished: Array
    blew_up: Array
    # A member of `RESULTS`, if an event has stopped it.
    trouble: Array
    # On the host, the state at which it stopped.
    last: np.ndarray | None = None


def _tolerance() -> float:
    return by_precision(1e-6, 1e-4)


def simulate(
    field: Dynamics,
    x: Array,
    duration: Array,
    step_limit: int | Array,
    *,
    propagator: Propagator,
    intervals: int,
) -> Window:
    """Integrate from t = 0 for `duration`, to about six digits a step."""

    def run(field: Dynamics, x: Array, duration: Array, step_limit: Array) -> Window:
        path = Path(xp.broadcast_to(x, (intervals, len(x))), duration[None])
        tolerance = xp.full((), _tolerance(), x.dtype)
        scale = guessed_scale(field, duration / intervals, x[None], propagator.is_implicit)
        accuracy = Accuracy(tolerance, 1e4 * tolerance, scale, xp.ones(len(x), bool))
        times = xp.linspace(0, 1, intervals + 1, dtype=x.dtype)
        limit = xp.minimum(step_limit, 4 * max_steps(len(x))).astype(np.int32)
        plan = Plan(times, xp.arange(intervals) > 0, accuracy, limit, xp.asarray(True), turns=16)
        shot = propagator.shoot(field, path, plan)
        states = xp.concatenate([shot.starts, shot.ends[-1:]])
        trouble = xp.zeros_like(shot.steps) if shot.monitor is None else shot.monitor.trouble
        last = shot.ends[np.flatnonzero(shot.ends.any(1)).max(initial=0)] if xp.on_host else None
        blew_up = ~shot.finished & (shot.steps <= limit)
        return Window(states, shot.steps, shot.finished, blew_up, trouble, last)

    return in_groups(run, vectorise=propagator.vectorises(field))(
        field, x, duration, integer(step_limit)
    )


def time_scale(field: Dynamics, x: np.ndarray) -> float:
    """A first idea of how long one oscillation takes, from the field's Jacobian at `x`."""
    return time_scales(field, x)[0]


def time_scales(field: Dynamics, x: np.ndarray) -> tuple[float, float]:
    """The shortest and the longest; for a large system, the shortest twice."""
    if field.size > DENSE_LIMIT:
        with on_host():
            rates = np.array([fastest_rate(Products(field), 0.0, x)])
    else:
        jacobian = np.asarray(linearised(field, x)[1])
        rates = np.nan_to_num(abs(eigenvalues(jacobian)))
    rates = rates[rates > 4 * epsilon() * rates.max()]
    return (
        (float(2 * np.pi / rates.max()), float(2 * np.pi / rates.min()))
        if len(rates)
        else (1.0, 1.0)
    )


def spread(states: np.ndarray) -> np.ndarray:
    """The range of each component; one that barely moves is not blown up to the others' size."""
    extent = np.ptp(states, axis=0)
    floor = np.minimum(1e-4 * abs(states).max(0), extent.max())
    extent = np.maximum(extent, floor)
    return np.where(extent > 1e-30 * extent.max(), extent, extent.max() or 1)


def jitter(states: np.ndarray) -> np.ndarray:
    """For each component, the most that a simulation's own errors can make it change."""
    sizes = abs(states).max(0)
    return 100 * _tolerance() * np.maximum(sizes, 1e-3 * sizes.max())


def count_turns(states: np.ndarray, noise: np.ndarray | float = 0) -> int:
    """How many peaks a typical component has, of those that move by more than `noise`."""
    extents, counts = np.ptp(states, axis=0), []
    moving = extents > np.maximum(1e3 * np.finfo(states.dtype).eps * abs(states).max(0), noise)
    for changes, extent in zip(np.diff(states, axis=0).T[moving], extents[moving]):
        # An explicit solver jitters on a stiff system's slow stretches.
        rises = changes[abs(changes) > 1e-4 * extent] > 0
        counts.append(np.count_nonzero(rises[:-1] & ~rises[1:]))
    return int(np.median(counts)) if counts else 0


def is_at_rest(states: np.ndarray, first_spread: np.ndarray) -> bool:
    extent = np.ptp(states, axis=0)
    # An explicit solver keeps jittering at the level of its tolerance.
    return bool(
        np.all(
            extent <= by_precision(1e-6, 1e-3) * np.maximum(first_spread, 1e-3 * abs(states[-1]))
        )
    )


def has_ended(field: Dynamics, late: np.ndarray, first_spread: np.ndarray, duration: float) -> bool:
    """Whether the motion has come to rest, and is not just slow beside its fastest rate."""
    if not is_at_rest(late, first_spread):
        return False
    shortest, longest = time_scales(field, late[-1])
    return duration > max(100 * shortest, longest / 1000)
