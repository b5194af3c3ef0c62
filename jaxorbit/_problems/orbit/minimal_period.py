"""Reducing an orbit that is traversed several times."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.precision import by_precision
from jaxorbit._backend.tiers import tiered, to_device
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.pointwise import angle_periods, image, image_change, rates, whole_turns
from jaxorbit._problems.orbit.orbit import Orbit, for_each, require_orbit
from jaxorbit._problems.orbit.shooting.residual import PROBE_TIMES
from jaxorbit._propagation.curve import Curve, equally_spaced, states_at

_MAX_REPEATS = 256
_PHASES = 32


def minimal_period(orbit: Orbit) -> Orbit:
    """The same orbit, traversed once. It may have been traversed up to 256 times.

    The period is divided by the largest k for which x(t + T/k) = x(t) to within the orbit's
    accuracy, so an orbit just past a period doubling is left alone. A forced orbit keeps a
    whole number of forcing cycles.

    Args:
        orbit: One that was found, of an ODE or of a `Map`.

    Returns:
        An orbit with the same `x0` and the shortest period.

    Raises:
        TypeError: If `orbit` is not an `Orbit`.
        ValueError: If it was not found.

    Example:
        >>> twice = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 13.3)
        >>> print(f"{twice.period:.4f} {jo.minimal_period(twice).period:.4f}")
        13.3266 6.6633
    """
    require_orbit(orbit, "minimal_period")
    return to_device(for_each(lambda one: traversed_once(one)._trimmed(), orbit))


def traversed_once(orbit: Orbit) -> Orbit:
    return dataclasses.replace(orbit, _curve=first_lap(orbit._curve, orbit.success, orbit.error))


@tiered()
def first_lap(curve: Curve, found: Array, error: Array) -> Curve:
    repeats = xp.where(found, count_repeats(*stop_gradient((curve, found, error))), 1)
    return shortened(curve, repeats)


@by_kind("field")
def shortened(curve: Curve, repeats: Array) -> Curve:
    """The first of so many equal parts."""
    times = curve.times * repeats
    times = xp.where(times < 1 - 1e-6, times, 1)
    return dataclasses.replace(curve, times=times, period=curve.period / repeats)


@by_kind("field")
def count_repeats(curve: Curve, found: Array, error: Array) -> Array:
    scale, period, field = curve.accuracy.scale, curve.period, curve.field
    ts, xs = equally_spaced(curve, found, _PHASES)
    # Where the motion is slow, a state is still close to itself after a short time.
    speeds = xp.max(abs(rates(field, ts, xs)) / scale, 1)
    fastest = xp.argmax(speeds)
    t, x = ts[fastest], xs[fastest]
    repeats = np.arange(1, _MAX_REPEATS + 1, dtype=xs.dtype)
    moved = image(curve.symmetry, x)
    shifts = period / repeats
    gaps = states_at(curve, found, t + shifts) - moved
    if field.angles:
        gaps -= whole_turns(gaps, angle_periods(field, x))
    distances = xp.max(abs(gaps) / scale, 1)
    noise = xp.maximum(by_precision(1e3, 30) * error, by_precision(1e-8, 1e-3))
    noise = xp.maximum(xp.minimum(noise, 1e-2), 10 * error * period * speeds[fastest])
    returns = distances < xp.minimum(noise, 0.1 * speeds[fastest] * shifts)
    if not field.is_autonomous:
        for phase in (t + fraction * period for fraction in PROBE_TIMES[:2]):
            expected = rates(field, phase, x[None])[0]
            if curve.symmetry is not None:
                expected = image_change(curve.symmetry, x, expected)
            later = rates(field, phase + shifts, xp.broadcast_to(moved, (len(shifts), len(x))))
            returns &= xp.max(abs(later - expected) / (scale / period + abs(expected)), 1) < noise
    return xp.max(xp.where(returns, repeats, 1))
