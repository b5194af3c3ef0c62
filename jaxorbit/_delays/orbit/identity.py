"""Telling whether an orbit repeats itself, and whether two are the same."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._delays.mesh import Profile
from jaxorbit._delays.orbit.curves import profile_of, with_profile
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import angle_periods, forcing_period, on_circles, whole_turns
from jaxorbit._problems.orbit.minimal_period import count_repeats, shortened, traversed_once
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.identity import (
    distinct,
    first_of_each,
    parameter_columns,
    radius,
)
from jaxorbit._propagation.curve import Curve

_MOST_REPEATS = 256
# So many generic functions are averaged over an orbit.
_WAVES = 6


def repeats_of(
    field: Dynamics, profile: Profile, period: Array, scale: Array, error: Array
) -> Array:
    """Each component is looked at where it is highest and lowest, which no other time resembles."""
    points = xp.append(profile.edges[:1], profile.points)
    # The edge of a narrow spike tells more than its top.
    speeds = xp.max(abs(profile.rises) / scale[None], 1) / xp.where(
        profile.widths > 0, profile.widths, 1
    )
    times = xp.append(
        real([0.137, 0.618]),
        xp.stack([points[1 + xp.argmax(speeds)], points[xp.argmax(profile.nodes[:, 0])]]),
    )
    repeats = real(np.arange(1, _MOST_REPEATS + 1))
    gaps = profile.at(times[None] + 1 / repeats[:, None]) - profile.at(times)[None]
    gaps -= whole_turns(gaps, angle_periods(field, profile.nodes[0])[None, None])
    noise = xp.minimum(xp.maximum(by_precision(1e3, 30) * error, by_precision(1e-8, 1e-3)), 1e-2)
    returns = xp.max(abs(gaps) / scale[None, None], (1, 2)) < noise
    if not field.is_autonomous:
        cycles = xp.round(period / forcing_period(field)) if field.is_forced else real(1)
        returns &= cycles % repeats == 0
    return xp.max(xp.where(returns, repeats, 1))


def once_round(profile: Profile, repeats: Array) -> Profile:
    edges = profile.edges * repeats
    edges = xp.where(edges < 1 - 1e-6, edges, 1)
    return Profile.of(lambda points: profile.at(points / repeats), edges, profile.lift / repeats)


@count_repeats.register(DelayDynamics)
def _count_repeats(curve: Curve, found: Array, error: Array) -> Array:
    return repeats_of(curve.field, profile_of(curve), curve.period, curve.accuracy.scale, error)


@shortened.register(DelayDynamics)
def _shortened(curve: Curve, repeats: Array) -> Curve:
    if xp.on_host and repeats == 1:
        return curve
    return with_profile(curve, once_round(profile_of(curve), repeats), curve.period / repeats)


def _fingerprint(curve: Curve, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Means of waves through the state, now and a little later. They do not depend on the phase."""
    profile, turns = profile_of(curve).without_spares(), angle_periods(curve.field, curve.nodes[0])
    # The later state has its kinks elsewhere.
    profile = profile.on(np.union1d(profile.edges, (profile.edges - 0.137) % 1)).cut(2)
    states = (profile.at(profile.points + lag) for lag in (0, 0.137))
    seen = np.hstack(
        [on_circles(np.where(turns > 0, xs, (xs - centre) / scale), turns) for xs in states]
    )
    waves = np.random.default_rng(1).normal(size=(seen.shape[1], _WAVES)) * 3 / seen.shape[1] ** 0.5
    return np.append(
        np.log(curve.period), profile.quadrature @ np.sin(seen @ waves + np.arange(_WAVES))
    )


@distinct.register(DelayDynamics)
def _distinct(orbits: Orbit) -> Orbit:
    whole = orbits._curve
    view = np.median(whole.nodes[:, 0], 0), np.max(whole.accuracy.scale, 0)
    with on_host():
        curves = [traversed_once(take(orbits, k))._curve for k in range(len(orbits.error))]
        points = np.column_stack(
            [[_fingerprint(one, *view) for one in curves], *parameter_columns(whole)]
        )
    columns = {
        name: real([getattr(one, name) for one in curves]) for name in ("nodes", "times", "period")
    }
    orbits = dataclasses.replace(orbits, _curve=dataclasses.replace(whole, **columns))
    return take(orbits, first_of_each(points, radius(orbits)))
