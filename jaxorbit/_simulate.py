"""Plain simulation, sampled at equal times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._bundle import vectorises
from ._function import Field
from ._lanes import in_groups
from ._mesh import Accuracy, max_steps
from ._precision import by_precision, usual_promotion
from ._problem import with_parameters
from ._scaling import guessed_scale
from ._stepper import DEFAULT_METHOD, Method
from ._sweep import Path, Plan, sweep


class Window(NamedTuple):
    """`states[k]` is the state after k equal intervals; the last one ends the window."""

    states: Array
    steps: Array
    finished: Array
    blew_up: Array


def simulation_method(method: Method) -> Method:
    return Method(method.solver, None) if method.is_adaptive else DEFAULT_METHOD


@jax.jit(static_argnames=("method", "intervals"))
@usual_promotion
def simulate(
    field: Field, x: Array, duration: Array, step_limit: Array, *, method: Method, intervals: int
) -> Window:
    """Integrate from t = 0 for `duration`, to about six digits a step."""

    def run(field: Field, x: Array, duration: Array, step_limit: Array) -> Window:
        path = Path(jnp.broadcast_to(x, (intervals, len(x))), duration[None])
        tolerance = jnp.full((), by_precision(1e-6, 1e-4), x.dtype)
        scale = guessed_scale(field, duration / intervals, x[None])
        accuracy = Accuracy(tolerance, 1e4 * tolerance, scale, jnp.ones(len(x), bool))
        times = jnp.linspace(0, 1, intervals + 1, dtype=x.dtype)
        limit = jnp.minimum(step_limit, 4 * max_steps(len(x))).astype(jnp.int32)
        plan = Plan(times, jnp.arange(intervals) > 0, accuracy, limit, jnp.array(True))
        swept = sweep(with_parameters(()), field, method, path, plan)
        states = jnp.concatenate([swept.starts, swept.ends[-1:]])
        return Window(states, swept.steps, swept.finished, ~swept.finished & (swept.steps <= limit))

    return in_groups(run, vectorise=vectorises(field, method))(field, x, duration, step_limit)


def time_scale(field: Field, x: np.ndarray) -> float:
    """A first idea of how long one oscillation takes, from the field's Jacobian at `x`."""
    jacobian = np.asarray(_jacobian(field, x))
    rates = abs(np.linalg.eigvals(jacobian)) if np.isfinite(jacobian).all() else np.zeros(1)
    return float(2 * np.pi / rates.max()) if rates.max() > 0 else 1.0


_jacobian = jax.jit(usual_promotion(jax.jacfwd(lambda field, x: field(0, x), 1)))


def spread(states: np.ndarray) -> np.ndarray:
    """The range of each component; one that barely moves is not blown up to the others' size."""
    extent = np.ptp(states, axis=0)
    floor = np.minimum(1e-4 * abs(states).max(0), extent.max())
    extent = np.maximum(extent, floor)
    return np.where(extent > 1e-30 * extent.max(), extent, extent.max() or 1)


def count_turns(states: np.ndarray) -> int:
    """How often a typical moving component swings through the middle of its range."""
    middle = (states.min(0) + states.max(0)) / 2
    swings = np.count_nonzero(np.diff(states > middle, axis=0), axis=0)
    moving = np.ptp(states, axis=0) > 1e3 * np.finfo(states.dtype).eps * abs(middle)
    return int(np.median(swings[moving])) // 2 if moving.any() else 0


def is_at_rest(states: np.ndarray, first_spread: np.ndarray) -> bool:
    extent = np.ptp(states, axis=0)
    # An explicit solver keeps jittering at the level of its tolerance.
    return bool(
        np.all(
            extent <= by_precision(1e-6, 1e-3) * np.maximum(first_spread, 1e-3 * abs(states[-1]))
        )
    )
