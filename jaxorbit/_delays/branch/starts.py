"""The forms in which an orbit starts a branch: as it was found, doubled, or at a Hopf point."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import to_host
from jaxorbit._delays.orbit.curves import curve_of, profile_of, with_profile
from jaxorbit._delays.orbit.guess import constant_profile, constrained_intervals, repeated
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._problems.bifurcation.orbit_switching import twice_round
from jaxorbit._problems.bifurcation.small_orbits import curve_at_birth
from jaxorbit._problems.orbit.branch.setup import for_constraints, segments_for
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import Curve, has_moving_nodes, node_count
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for

_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 1024
# The harmonics beyond half of those that are kept hold no more than this share of an orbit's variance.
_LEFT_OUT = 0.02


@node_count.register(DelayDynamics)
def _sample_count(curve: Curve) -> int:
    with on_host():
        profile = profile_of(to_host(curve)).without_spares()
        times = real(np.linspace(0, 1, max(8 * profile.count, 256), endpoint=False))
        states = profile.at(times) - times[:, None] * profile.lift
    powers = np.sum(abs(np.fft.rfft(states / np.asarray(curve.accuracy.scale), axis=0)) ** 2, 1)
    # Rounding is all that a state of rest holds.
    allowed, count = _LEFT_OUT * powers[1:].sum() + 1e-6 * len(times) ** 2, _FEWEST_SAMPLES
    while count < _MOST_SAMPLES and powers[count // 4 + 1 :].sum() > allowed:
        count *= 2
    return count


has_moving_nodes.register(DelayDynamics, lambda curve: False)


@segments_for.register(DelayDynamics)
def _segments_for(orbit: Orbit, segments: int | None) -> int:
    if segments is not None:
        raise ValueError(
            "A DelaySystem is solved by collocation, and takes no `segments`. Leave that out."
        )
    return node_count(orbit._curve)


@for_constraints.register(DelayDynamics)
def _for_constraints(orbit: Orbit, segments: int | None) -> Curve:
    curve = to_host(orbit._curve)
    with on_host():
        profile = profile_of(curve).without_spares()
        room = constrained_intervals(curve.field, profile.count)
        return with_profile(curve, profile.with_spares(room), curve.period)


@twice_round.register(DelayDynamics)
def _twice_round(curve: Curve) -> Curve:
    with on_host():
        curve = to_host(curve)
        return with_profile(
            curve, repeated(profile_of(curve).without_spares(), 2), 2 * curve.period
        )


@curve_at_birth.register(DelayDynamics)
def _curve_at_birth(
    field: DelayDynamics, x: Array, period: Array, accuracy: Accuracy, solver: None
) -> Curve:
    propagator_for(field, solver)
    with on_host():
        return curve_of(field, constant_profile(x), period, accuracy.tolerance, accuracy.scale)
