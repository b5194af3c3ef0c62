"""From a point, a trajectory or an orbit to one node for each step of a cycle."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.precision import real, real_dtype
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.laws import sizes_of
from jaxorbit._dynamics.pointwise import angle_periods, image, rate, whole_turns
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.orbit.drift import advice_on_angles
from jaxorbit._problems.orbit.guess import (
    BareState,
    Samples,
    Source,
    capacity_for,
    first_segments,
    implied_period,
)
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._problems.orbit.shooting.solve_state import Guess
from jaxorbit._propagation.curve import Curve

# The longest period that is looked for when none is given.
LONGEST_UNKNOWN = 64


def _require_plain(formulation: Formulation, segments: int | None) -> None:
    unsuited = {
        "`segments`": segments is not None,
        "`closure_points`": formulation.closure_points > 1,
        '"period" in `free`': formulation.period == "free",
    }
    for option in (option for option, is_used in unsuited.items() if is_used):
        raise ValueError(
            f"A Map takes no {option}: its period is a whole number of steps, and each step is a "
            "segment. Leave that out."
        )


def _longest(period: Array) -> int:
    if is_traced(period := without_derivatives(period)):
        raise ValueError(
            "The period of a Map sets the shapes of its arrays, so it cannot be traced. Pass a "
            "Python integer, or an Orbit as the guess. For several periods, use `find_orbits`."
        )
    periods = np.ravel(period)
    if np.any(wrong := ~((periods >= 1) & (periods == np.round(periods)) & (periods < np.inf))):
        raise ValueError(
            f"The period of a Map must be a positive integer, not {periods[wrong][0]:g}. Pass the "
            "number of steps after which the state returns, or None to find it by iterating."
        )
    return int(periods.max(initial=1))


@capacity_for.register(MapDynamics)
def _capacity(
    field: Dynamics,
    source: Source,
    period: Array | None,
    formulation: Formulation,
    segments: int | None,
) -> int:
    _require_plain(formulation, segments)
    if isinstance(source, Curve) and not isinstance(source.field, MapDynamics):
        raise ValueError("The guess is an orbit of a flow. For a Map, pass a state and a period.")
    if isinstance(source, Samples) and not is_traced(source.ts) and np.any(np.diff(source.ts) != 1):
        raise ValueError(
            "The Trajectory of a Map must hold successive steps. Pass `Trajectory(np.arange(n), xs)`."
        )
    most = max_segments(field.size)
    if period is None and isinstance(source, BareState):
        return min(LONGEST_UNKNOWN, most)
    if period is not None:
        count = _longest(period)
    else:
        count = (source.nodes if isinstance(source, Curve) else source[-1]).shape[-2]
    if count > most:
        raise ValueError(
            f"A period of {count} is too long for a Map of {field.size} components; the limit is "
            f"{most}. Write several steps as one Map."
        )
    return count


@implied_period.register(MapDynamics)
def _implied_period(field: Dynamics, source: Source, symmetry: Function | None) -> Array:
    if not isinstance(source, Samples):
        return source.period if isinstance(source, Curve) else real(1)
    # The last point may close the loop, or stop one step short of it as `Orbit.sample` does.
    xs, turns = stop_gradient(source.xs), angle_periods(field, source.xs[0])
    misses = xp.stack([xs[-1], xs[-1] + rate(field, xs[-1])]) - image(symmetry, xs[0])
    misses = abs(misses - whole_turns(misses, turns)) / sizes_of(xp.max(abs(xs), 0))
    return real(len(xs)) - (xp.max(misses[0]) <= xp.max(misses[1])).astype(xs.dtype)


@first_segments.register(MapDynamics)
def _first_segments(
    field: Dynamics, source: Source, period: Array, capacity: int, *_: object
) -> Guess:
    """An orbit is gone round again if the period is longer. Any other guess is iterated on."""
    steps = np.arange(capacity + 1, dtype=real_dtype())
    times, steps = xp.minimum(steps / period, 1), steps[:-1]
    if isinstance(source, Curve):
        places = (steps % source.period).astype(np.int32)
        is_new = (steps >= source.period) & (source.symmetry is not None)
        return Guess(xp.asarray(source.nodes)[places], times, is_new & (steps < period))
    xs = xp.asarray(source.x[None] if isinstance(source, BareState) else source.xs)
    nodes = xs[np.minimum(np.arange(capacity), len(xs) - 1)]
    return Guess(nodes, times, (steps >= len(xs)) & (steps < period))


# A map that turns its state has no flow that could be followed to see that.
advice_on_angles.register(MapDynamics, lambda field, x: "")
