"""A simulation that JAX can compile, batch and differentiate."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.host import Static
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.native import jit
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.trajectory.failures import outcome
from jaxorbit._problems.trajectory.start import FIRST_SHARE, after_first_resets, shifted
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.flow import with_reversible_loops
from jaxorbit._propagation.shot import Path, Plan

# No round number, so that no event is likely to lie just after the first part.
_FIRST_PART = 0.618034
_FEWEST_STEPS = 2**18


def _accuracy(field: Dynamics, tolerance: Array, sizes: Array) -> Accuracy:
    """Relative errors, down to a floor that the `sizes` so far set."""
    scale = jnp.where(jnp.any(sizes > 0), jnp.maximum(sizes, 1e-3 * sizes.max()), 1)
    refinements = np.int32(field.features.is_opaque)
    return Accuracy(tolerance, 100 * tolerance, scale, np.ones(len(sizes), bool), refinements)


def _march(
    propagator: Propagator,
    resets_first: bool,
    field: Dynamics,
    x: Array,
    ts: Array,
    tolerance: Array,
    *,
    bounded: bool,
) -> Array:
    offsets = lax.stop_gradient(ts - ts[0])
    span = jnp.where(offsets[-1] > 0, offsets[-1], 1)
    first = jnp.min(jnp.where(offsets > 0, offsets, np.inf), initial=np.inf)
    first = _FIRST_PART * jnp.minimum(first, FIRST_SHARE * span)
    if resets_first and field.has_resets:
        x = after_first_resets(field, ts[0], x, margin(tolerance) * first)
    ends = jnp.where(offsets > 0, ts, ts[0] + first * (offsets[-1] > 0))
    periods = jnp.where(offsets > 0, span, first)

    def reach(carry: tuple, goal: tuple) -> tuple[tuple, Array]:
        (t, x, sizes), (end, period) = carry, goal
        accuracy = _accuracy(field, tolerance, sizes)
        x = propagator.advance(field, x, (t, end - t, period), accuracy, bounded=bounded)
        return (end, x, jnp.maximum(sizes, lax.stop_gradient(abs(x)))), x

    states = lax.scan(reach, (ts[0], x, lax.stop_gradient(abs(x))), (ends, periods))[1]
    return jnp.where(offsets[:, None] > 0, states, x)


@with_reversible_loops
def _states(options: tuple[Propagator, bool], arguments: tuple, bounded: bool) -> Array:
    march = functools.partial(_march, *options, bounded=bounded)
    return (march if bounded else in_groups(march, vectorise=False))(*arguments)


def _checked(
    propagator: Propagator, field: Dynamics, xs: Array, ts: Array, tolerance: Array
) -> Array:
    """The outcome of the loop that the host runs, which alone sees hidden jumps and features."""
    sizes = jnp.max(jnp.where(jnp.isfinite(xs), abs(xs), 0), 0)
    accuracy = _accuracy(field, tolerance, sizes)._replace(keeps_sign=np.zeros(len(sizes), bool))
    limit = np.int32(max(8 * max_steps(len(sizes)), _FEWEST_STEPS))
    plan = Plan(jnp.arange(2, dtype=ts.dtype), jnp.zeros(1, bool), accuracy, limit, ts[-1] > ts[0])
    path = Path(xs[:1], ts[-1:] - ts[0])
    shot = propagator.shoot(shifted(field, ts[0]), path, plan, jnp.array(True))
    return jnp.where(plan.active, outcome(shot, plan), np.int32(RESULTS.successful))


@jit
@usual_promotion
def traced_states(
    options: Static[tuple[Propagator, bool, bool]],
    field: Dynamics,
    x: Array,
    ts: Array,
    tolerance: Array,
) -> tuple[Array, Array]:
    """The states, and a member of `RESULTS`. The last flag says that the host checked nothing."""
    propagator, resets_first, checks = options.value
    xs = _states((propagator, resets_first), (field, x, ts, lax.stop_gradient(tolerance)))
    result = jnp.where(jnp.all(jnp.isfinite(xs)), 0, np.int32(RESULTS.nonfinite))
    if checks and not field.features.is_plain:
        check = in_groups(functools.partial(_checked, propagator), vectorise=False)
        seen = check(*lax.stop_gradient((field, xs, ts, tolerance)))
        result = jnp.where(seen != RESULTS.successful.value, seen, result)
    return xs, result
