"""Where the switches of a field change sides on an orbit. Each such *break* is an edge of the mesh.

On each interval the switches are held, so that the field is smooth there. The edges are then
unknowns: one at a break stays on it, and the others keep their places between those.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import fold_rows
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._delays.mesh import Profile
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import Terms

# So many times in a period are looked at.
_SAMPLES = 4096
_BISECTIONS = 40, 16
# At a break, a switch is nearer to its bound than this share of its distance in mid-interval.
_ON_BOUND = 1e-3, 3e-2


class Modes(NamedTuple):
    """How the switches are held on a mesh."""

    edges: Float[Array, " intervals+1"]
    marks: Float[Array, "intervals switches"]
    # For the end of each interval: the switches that reach a bound there, those bounds, and the
    # switch that the edge follows, or -1.
    are_reached: Array
    bounds: Float[Array, "intervals switches"]
    leaders: Int[Array, " intervals"]
    # The bounds of the side that each switch is on.
    sides: Float[Array, "intervals 2 switches"]

    @property
    def are_held(self) -> bool:
        return self.marks.shape[1] > 0

    def halved(self, edges: Array) -> "Modes":
        between = lambda blank, rows: xp.stack([xp.full_like(rows, blank), rows], 1).reshape(
            2 * len(rows), *rows.shape[1:]
        )
        return Modes(
            edges,
            xp.repeat(self.marks, 2, 0),
            between(False, self.are_reached),
            between(0, self.bounds),
            between(-1, self.leaders),
            xp.repeat(self.sides, 2, 0),
        )


def modes_of(field: DelayDynamics, profile: Profile, period: Array) -> Modes:
    edges, count = profile.edges, profile.count
    if not field.features.has_events:
        none = real(np.zeros((count, 0)))
        return Modes(
            edges, none, none > 0, none, np.full(count, -1, np.int32), xp.stack([none] * 2, 1)
        )
    middles = (edges[:-1] + edges[1:]) / 2
    inside = Terms.along(field, profile, period, xp.append(middles, middles[:1] + 1)).sides()
    marks, sides = inside[:-1, 0], inside[:-1, 1:]
    ends = Terms.along(field, profile, period, edges[1:], marks).sides()[:, 0]
    bounds = xp.where(abs(ends - sides[:, 0]) < abs(ends - sides[:, 1]), sides[:, 0], sides[:, 1])
    # One switch may set another off by a jump, which then is not near its bound.
    distances = abs(ends - bounds) / abs(marks - bounds)
    are_reached = xp.any(sides != inside[1:, 1:], 1) & (distances < by_precision(*_ON_BOUND))
    leaders = xp.argmin(xp.where(are_reached, distances, np.inf), 1).astype(np.int32)
    leaders = xp.where(xp.any(are_reached, 1), leaders, -1)
    return Modes(edges, marks, are_reached, xp.where(are_reached, bounds, 0), leaders, sides)


def find_breaks(field: DelayDynamics, profile: Profile, period: Array) -> Array:
    """Their times in periods. A trace has room for one in each interval, and fills up with NaN."""
    widths = xp.diff(profile.edges)[:, None]
    inset = xp.minimum(epsilon() ** 0.45, widths / 4)
    shares = real(np.linspace(0, 1, max(_SAMPLES // profile.count, 16))[None])
    times = (profile.edges[:-1, None] + inset + (widths - 2 * inset) * shares).ravel()
    times = xp.append(times, times[:1] + 1)
    sides_at = lambda times: Terms.along(field, profile, period, times).sides()[:, 1:]
    sides = sides_at(times)
    changes = xp.any(sides[:-1] != sides[1:], (1, 2))
    if xp.on_host and not changes.any():
        return real([])
    found = np.flatnonzero(changes) if xp.on_host else jnp.flatnonzero(changes, size=profile.count)

    def halve(ends: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_before = xp.all(sides_at(middle) == sides[found], (1, 2))
        return xp.where(is_before, middle, ends[0]), xp.where(is_before, ends[1], middle)

    rounds = np.arange(by_precision(*_BISECTIONS))
    breaks = fold_rows(halve, (times[found], times[found + 1]), rounds)[1]
    return xp.where(np.arange(len(found)) < xp.sum(changes), breaks, np.nan)


def still_hold(modes: Modes, now: Modes, breaks: Array) -> Array:
    """Whether a solution that was found in these `modes` has them, and no other `breaks`."""
    offsets = breaks[:, None] - xp.where(now.leaders >= 0, now.edges[1:], np.inf)[None]
    is_edge = xp.any(abs(offsets - xp.round(offsets)) < epsilon() ** 0.45, 1)
    are_same = xp.all(modes.sides == now.sides) & xp.all((modes.leaders < 0) == (now.leaders < 0))
    return are_same & xp.all(is_edge | xp.isnan(breaks))
