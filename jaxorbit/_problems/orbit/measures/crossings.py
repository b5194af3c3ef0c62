"""When the switches of a user's function, such as an `abs` or a comparison, change sides."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real
from jaxorbit._linalg.chebyshev import GRID, NEWTON_STEPS, Polynomials
from jaxorbit._problems.orbit.measures.panels import Resolved
from jaxorbit._problems.orbit.measures.quantity import Quantity
from jaxorbit._propagation.curve import Curve, states_at

# Under a trace, and on the host. Any others are left to the refinement of the panels.
TRACED_CROSSINGS, _HOST_CROSSINGS = 64, 1024
# Each chord step makes one more derivative right.
_ORDERS = 3


class Crossings(NamedTuple):
    # Of the period; NaN in a spare place.
    fractions: Array
    # Which switch passes which level there, and how fast, per period.
    switches: Array
    levels: Array
    slopes: Array


def _places(flags: Array) -> tuple[Array, ...]:
    """The indices of the first that hold, and last whether each is one and not spare."""
    if xp.on_host:
        places = [index[:_HOST_CROSSINGS] for index in np.nonzero(flags)]
        return *places, np.ones(len(places[0]), bool)
    return *jnp.nonzero(flags, size=TRACED_CROSSINGS), np.arange(TRACED_CROSSINGS) < jnp.sum(flags)


def find_crossings(resolved: Resolved, lower: Array, upper: Array) -> Crossings:
    """From the resolved values of the switches, and the bounds of their sides at any one time."""
    panels, values = resolved.panels, resolved.values
    # A little beyond the edges, so that no crossing falls between two panels.
    low, high = (
        (end + 3 * (end - np.sign(way)))[:, None] for end, way in zip(panels.reach, (-1, 1))
    )
    curves = Polynomials(values)
    # The extremes show a brief excursion.
    peaks = [Polynomials(sign * values).peaks(low, high) for sign in (-1, 1)]
    inner = xp.broadcast_to(real(GRID[1:-1])[:, None, None], (len(GRID) - 2, *values.shape[1:]))
    ends = xp.stack([xp.broadcast_to(end, values.shape[1:]) for end in (low, high)])
    points = xp.concatenate([inner, ends, *peaks])
    points = xp.take_along_axis(points, (np if xp.on_host else jnp).argsort(points, 0), 0)
    # A rounding has a level at every whole step from its bound, and any other switch one at zero.
    rounds = xp.isfinite(upper - lower) & (upper > lower)
    base = xp.where(rounds, lower, 0)
    heights = curves.at(points)[0] - base
    sides = xp.floor(xp.where(rounds, heights, xp.where(heights > 0, 0, -1)))
    is_clear = panels.in_use[:, None] & (xp.ptp(values, 0) > resolved.noise)
    point, panel, switch, is_used = _places(is_clear & (abs(xp.diff(sides, axis=0)) > 0))
    if not len(point):
        return Crossings(real([]), switch.astype(np.int32), real([]), real([]))
    before, after = ((point + step, panel, switch) for step in (0, 1))
    levels = base[switch] + xp.maximum(sides[before], sides[after])
    chosen, (left, right) = Polynomials(values[:, panel, switch]), (points[before], points[after])
    root = (left + right)[None] / 2
    for _ in range(2 * NEWTON_STEPS):
        height, slope, _ = chosen.at(root)
        root = xp.clip(root - xp.where(slope != 0, (height - levels) / slope, 0), left, right)
    first, last = panels.times(real([[-1], [1]]))[:, panel]
    fractions = xp.where(is_used, first + (last - first) * (root[0] + 1) / 2, np.nan)
    return Crossings(fractions, switch.astype(np.int32), levels, 2 * slope[0] / (last - first))


def moving_crossings(curve: Curve, found: Array, quantity: Quantity, known: Crossings) -> Array:
    """Their fractions, with derivatives. A spare one stays where it is put."""
    is_used = jnp.isfinite(known.fractions) & (abs(known.slopes) > 0)
    first = jnp.where(is_used, known.fractions, 0.5)
    slopes = jnp.where(is_used, known.slopes, np.inf)

    def nearer(fractions: Array, _: None) -> tuple[Array, None]:
        ts = fractions * curve.period
        values = quantity.switches(ts, states_at(curve, found, ts))[..., 0]
        step = jnp.take_along_axis(values, known.switches[:, None], 1)[:, 0] / slopes
        return fractions - (step - lax.stop_gradient(step)), None

    return lax.scan(nearer, first, length=_ORDERS)[0]
