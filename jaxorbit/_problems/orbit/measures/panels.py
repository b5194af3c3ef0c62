"""A period cut into panels, on each of which the motion is a polynomial to within its error.

Times are fractions of the period. A *break* is one at which something may jump. Samples keep clear of
it, and the polynomials on both sides give the limits there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import blank_result, traced_once, while_loop
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._linalg import chebyshev
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation.curve import Curve, through
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.shot import Path

# In insets. In a narrower panel, a polynomial would have to reach too far beyond its samples.
NARROW = 16
# In rounding errors, of a time and of a value.
_ROUNDING = 16
_QUARTERS = np.array([0.25, 0.5, 0.75])
# For refinement: under a trace, so many panels; on the host so many, or as hold so many numbers.
_TRACED_ROOM, _HOST_ROOM, _HOST_NUMBERS = 512, 2**15, 2**24
# The share of its range by which a resolved component may pass its samples.
_BETWEEN_SAMPLES = 0.1
# As in the mesh, a component that keeps its sign is measured against this multiple of itself.
_IN_TROUGH = 100

# From times and states to rows of values.
Reading = Callable[[Array, Array], Array]


def clearance(curve: Curve) -> Array:
    """The inset at a break. An event that is nearer to a sample may count as before it."""
    return 2 * margin(curve.accuracy.tolerance)


class Panels(NamedTuple):
    # Rising from 0. Those after the first 1 are spare.
    edges: Float[Array, " panels+1"]
    # How far the samples keep from each.
    insets: Float[Array, " panels+1"]

    @property
    def in_use(self) -> Array:
        return self.edges[:-1] < 1

    @property
    def is_narrow(self) -> Array:
        """All the samples of such a one are at its middle."""
        return xp.diff(self.edges) <= NARROW * xp.maximum(self.insets[:-1], self.insets[1:])

    def _parts(self) -> tuple[Array, Array, Array]:
        """The lengths before, among and after the samples."""
        widths, is_narrow = xp.diff(self.edges), self.is_narrow
        before, after = (
            xp.where(is_narrow, widths / 2, v) for v in (self.insets[:-1], self.insets[1:])
        )
        return before, xp.where(is_narrow, 0, widths - before - after), after

    def times(self, points: Array) -> Array:
        """Of `points` of the polynomials, whose last axis is that of the panels."""
        before, inner, _ = self._parts()
        return self.edges[:-1] + before + inner * (points + 1) / 2

    @property
    def fractions(self) -> Float[Array, "points panels"]:
        return self.times(real(chebyshev.POINTS)[:, None])

    @property
    def weights(self) -> Float[Array, "points panels"]:
        before, inner, after = self._parts()
        first, last = real(np.eye(chebyshev.DEGREE + 1)[[0, -1], :, None])
        return real(chebyshev.WEIGHTS)[:, None] * inner + first * before + last * after

    @property
    def reach(self) -> tuple[Array, Array]:
        """The edges, as points of the polynomials."""
        before, inner, after = self._parts()
        inner = xp.where(self.is_narrow, 1, inner)
        return -1 - 2 * before / inner, 1 + 2 * after / inner


class Resolved(NamedTuple):
    panels: Panels
    # In a spare panel, they are those of the first sample.
    states: Float[Array, "points panels state"]
    values: Float[Array, "points panels values"]
    # The error that each of the values was allowed.
    noise: Float[Array, "panels values"]
    # The lowest and highest state at the ends of the integrator's steps.
    stepped: Float[Array, "2 state"]
    # The panels that became narrow by refinement, round something too abrupt to resolve.
    is_abrupt: Array
    # False if there was no room for all the panels.
    is_complete: Array


def _rising(edges: Array, room: int) -> tuple[Array, Array]:
    """As many of the `edges` as make so many panels, and whether those are all that are below 1."""
    count, edges = xp.sum(edges < 1), edges[xp.argsort(edges)]
    kept = edges[: min(count, room) if xp.on_host else room]
    return real(np.append(kept, 1)) if xp.on_host else xp.append(kept, 1), count <= room


def is_on(edges: Array, breaks: Array) -> Array:
    """For each edge and each break, whether they are one. A break at 0 is also one at 1."""
    return (edges[:, None] == breaks) | (edges[:, None] == breaks + 1)


@by_kind("field")
def joints(curve: Curve) -> Array:
    """The times in (0, 1] at which its pieces meet."""
    return curve.times[1:-1]


@by_kind("field")
def states_on(curve: Curve, panels: Panels) -> tuple[Array, Array, Array]:
    """The states; the lowest and highest on the way; and those that have been looked at."""
    curve, fractions = curve.propagator.for_sampling(curve), panels.fractions
    starts, plan, places = through(curve, fractions.ravel())
    shot = curve.propagator.shoot(curve.field, Path(starts, curve.period[None]), plan)
    states = xp.where(shot.finished, shot.starts[places[len(curve.nodes) :]], np.nan)
    states = states.reshape(*fractions.shape, -1)
    is_shot = xp.tile(plan.times[:-1] < 1, 2)[:, None]
    seen = xp.where(is_shot, xp.concatenate([shot.starts, shot.ends]), shot.starts[0])
    return (
        xp.where(panels.in_use[:, None], states, states[0, 0]),
        xp.stack([shot.low, shot.high]),
        seen,
    )


def _misfits(values: Array, noise: Array, widths: Array, tolerance: Array) -> Array:
    """For each panel, whether a polynomial fails to stand for any of the `values` there."""
    sizes = abs(chebyshev.series(values))
    # The rounding of the times shows where the values change fast.
    jitter = xp.minimum(_ROUNDING * epsilon() / widths, 1e-3)[:, None] * xp.ptp(values, 0)
    noise = noise + jitter + _ROUNDING * epsilon() * xp.max(abs(values), 0)
    tail = xp.max(sizes[-3:], 0)
    excess = xp.where(tail > 0, tail / noise, 0)
    # Noise does not decay along the series and, unlike a kink, is in the next panel too.
    is_flat = 10 * tail > xp.max(sizes[chebyshev.DEGREE // 2 : -3], 0)
    is_shared = 10 * xp.maximum(xp.roll(excess, 1, 0), xp.roll(excess, -1, 0)) > excess
    return xp.any(excess > xp.where(is_flat & is_shared, tolerance**-0.25, 1), 1)


def _read(reading: Reading, ts: Array, states: Array, errors: Array, tolerance: Array) -> tuple:
    """The values; and for each panel their noise, which is mostly what the `errors` make of them."""
    nudge = errors * real(np.tanh(generic_direction(states.shape[-1])))
    nudged = xp.stack([states, states + nudge, states - nudge])
    values, *beside = reading(xp.stack([ts] * 3), nudged)
    # A jump is on one side only.
    moved = xp.nan_to_num(xp.fmin(*(abs(side - values) for side in beside)), posinf=0)
    return values, xp.max(moved + tolerance * abs(values), 0)


def resolve(
    curve: Curve, found: Array, tolerance: Array, breaks: Array, reading: Reading | None, least: int
) -> Resolved:
    """At `least` so many panels that resolve the state, and any `reading` of it.

    `breaks` are in [0, 1), or NaN.
    """
    inset, scale = clearance(curve), curve.accuracy.scale
    # No panel spans the gap at a node.
    edges = xp.append(real(np.arange(1, least) / least), joints(curve))
    edges = edges[xp.argsort(edges)]
    is_crowded = xp.any(abs(edges[:, None] - breaks) < 2 * NARROW * inset, 1)
    is_crowded |= edges - xp.append(real(0), edges[:-1]) < 2 * NARROW * _ROUNDING * epsilon()
    edges = xp.append(xp.where(is_crowded, 1, edges), xp.where(breaks > 0, breaks, 1))
    edges = xp.append(real(0), edges)
    if xp.on_host:
        room = len(edges) + min(_HOST_ROOM, _HOST_NUMBERS // (chebyshev.DEGREE * len(scale)))
    else:
        room = len(edges := xp.append(edges, xp.ones(_TRACED_ROOM, edges.dtype)))
    first = _rising(edges, room)[0]

    def attempt(edges: Array) -> tuple[Resolved, Array]:
        """With the panels that are to be cut."""
        is_break = xp.any(is_on(edges, breaks), 1)
        panels = Panels(edges, xp.where(is_break, inset, real(_ROUNDING * epsilon())))
        states, stepped, seen = states_on(curve, panels)
        low, high = xp.min(seen, 0), xp.max(seen, 0)
        keeps_sign = curve.accuracy.keeps_sign & (low * high > 0)
        in_trough = xp.minimum(_IN_TROUGH * abs(states), scale)
        errors = tolerance * xp.where(keeps_sign, in_trough, scale)
        values, noise, widths = states, xp.min(errors, 0), xp.diff(edges)
        misfits = _misfits(values, noise, widths, tolerance)
        if reading is not None:
            ts = xp.where(panels.in_use, panels.fractions, panels.fractions[0, 0]) * curve.period
            values, noise = _read(reading, ts, states, errors, tolerance)
            misfits |= _misfits(values, noise, widths, tolerance)
        is_given = xp.any(edges[:, None] == first, 1) if len(breaks) else edges < 0
        is_abrupt = panels.in_use & panels.is_narrow & ~(is_given[:-1] & is_given[1:])
        # The steps do not pass over a spike, as all the samples may.
        slack = _BETWEEN_SAMPLES * (high - low) + tolerance**0.5 * scale
        is_missed = xp.any((stepped[0] < low - slack) | (stepped[1] > high + slack))
        is_missed &= ~xp.any(misfits | is_abrupt)
        resolved = Resolved(panels, states, values, noise, stepped, is_abrupt, xp.asarray(True))
        return resolved, found & (misfits | is_missed) & ~panels.is_narrow

    attempt = attempt if xp.on_host else traced_once(attempt)

    def refine(carry: tuple) -> tuple:
        edges = carry[0]
        resolved, cuts = attempt(edges)
        new = edges[:-1, None] + xp.diff(edges)[:, None] * real(_QUARTERS)
        edges, fits = _rising(xp.append(edges, xp.where(cuts[:, None], new, 1)), room)
        return edges, xp.any(cuts) & fits, resolved._replace(is_complete=fits)

    start = first, xp.asarray(True), blank_result(lambda edges: attempt(edges)[0], first)
    return while_loop(lambda carry: carry[1], refine, start)[2]
