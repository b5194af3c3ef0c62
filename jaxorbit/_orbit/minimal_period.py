"""Reducing an orbit that is traversed several times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.kernel import jit
from .._flow.curve import Curve, equally_spaced, states_at
from .._model.precision import by_precision, usual_promotion
from .._shooting.problem import PROBE_TIMES
from .orbit import Orbit, for_each, require_orbit

_MAX_REPEATS = 256
_PHASES = 32


def minimal_period(orbit: Orbit) -> Orbit:
    """The same orbit, traversed once. It may have been traversed up to 256 times.

    The period is divided by the largest k for which x(t + T/k) = x(t) to within the orbit's
    accuracy, so an orbit just past a period doubling is left alone. A forced orbit keeps a
    whole number of forcing cycles.
    """
    require_orbit(orbit, "minimal_period")
    return for_each(traversed_once, orbit)


def traversed_once(orbit: Orbit) -> Orbit:
    return dataclasses.replace(orbit, _curve=_once(orbit._curve, orbit.success, orbit.error))


@jit
@usual_promotion
def _once(curve: Curve, found: Array, error: Array) -> Curve:
    repeats = jnp.where(found, _count_repeats(*lax.stop_gradient((curve, found, error))), 1)
    times = curve.times * repeats
    times = jnp.where(times < 1 - 1e-6, times, 1)
    return dataclasses.replace(curve, times=times, period=curve.period / repeats)


def _count_repeats(curve: Curve, found: Array, error: Array) -> Array:
    scale, period, field = curve.accuracy.scale, curve.period, curve.field
    image = (lambda x: x) if curve.symmetry is None else curve.symmetry
    ts, xs = equally_spaced(curve, found, _PHASES)
    # Where the motion is slow, a state is still close to itself after a short time.
    speeds = jnp.max(abs(jax.vmap(field)(ts, xs)) / scale, 1)
    fastest = jnp.argmax(speeds)
    t, x = ts[fastest], xs[fastest]
    repeats = np.arange(1, _MAX_REPEATS + 1)
    shifts = period / repeats
    distances = jnp.max(abs(states_at(curve, found, t + shifts) - image(x)) / scale, 1)
    noise = jnp.maximum(by_precision(1e3, 30) * error, by_precision(1e-8, 1e-3))
    noise = jnp.maximum(jnp.minimum(noise, 1e-2), 10 * error * period * speeds[fastest])
    returns = distances < jnp.minimum(noise, 0.1 * speeds[fastest] * shifts)
    if not field.is_autonomous:
        for phase in (t + fraction * period for fraction in PROBE_TIMES[:2]):
            moved, expected = jax.jvp(image, (x,), (field(phase, x),))
            later = jax.vmap(field, (0, None))(phase + shifts, moved)
            returns &= jnp.max(abs(later - expected) / (scale / period + abs(expected)), 1) < noise
    return jnp.max(jnp.where(returns, repeats, 1))
