"""Where a test function changes sign on an arc."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import P
from jaxorbit._linalg.decompositions import polynomial_roots

# A singular point is interpolated from points at these multiples of a spacing.
STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_ZOOM, _MOST_ZOOMS = 8, 2
_NEWTON_STEPS = 3


def _dips(first: float, last: float, mean: float, depth: float) -> bool:
    """Whether the parabola with these ends and this mean passes zero by `depth` and comes back."""

    def from_above(first: float, last: float, mean: float) -> bool:
        curvature = 3 * (first + last) - 6 * mean
        is_deep = 4 * curvature * (first + depth) < (curvature + first - last) ** 2
        return (first >= 0) & (last > 0) & (curvature > abs(last - first)) & is_deep

    return from_above(first, last, mean) | from_above(-first, -last, -mean)


def turning(arc: Arc[P]) -> tuple[bool, bool]:
    """Whether the parameter turns back on `arc`, and whether it seems to do so twice."""
    first, last = arc.slope(arc.start), arc.slope(arc.end)
    least = by_precision(1e-7, 1e-3) * arc.settings.span
    mean = (arc.end.value - arc.start.value) / arc.length
    is_clear = (abs(first) > least) | (abs(last) > least)
    return (first * last < 0) & is_clear, _dips(first, last, mean, least)


def nearest(arc: Arc[P], s: float) -> float:
    return min(arc.points, key=lambda position: abs(position - s))


def zero(arc: Arc[P], test: Callable[[P], float], tolerance: float) -> float:
    """Brent's method, less the last solves, which would only close the bracket."""

    def value(s: float) -> float:
        near = nearest(arc, s)
        here, there = test(arc.at(s)), test(arc.points[near])
        is_linear = abs(s - near) < 1e-3 * arc.length
        is_zero = is_linear and abs(here * (s - near)) < tolerance * abs(here - there)
        return 0.0 if is_zero else here

    return brentq(value, *bracket(arc, test), xtol=tolerance)


def _cubic_zero(length: float, first: float, last: float, leaving: float, arriving: float) -> float:
    """Newton's estimate of where Hermite's cubic changes sign."""
    linear, rise = length * leaving, last - first
    cubic = linear + length * arriving - 2 * rise
    square, u = rise - linear - cubic, -first / rise
    for _ in range(_NEWTON_STEPS):
        value = first + u * (linear + u * (square + u * cubic))
        u = u - value / (linear + u * (2 * square + 3 * u * cubic))
    return u * length


def zero_by_slopes(
    arc: Arc[P], test: Callable[[P], float], slope: Callable[[P], float], tolerance: float
) -> tuple | None:
    """Newton's method, from Hermite's cubic on the ends: a position that has been solved for, and
    the rest of the way, which is short enough to take along a straight line. None if it strays."""
    length, ends = arc.length, (arc.start, arc.end)
    values, slopes = ([part(end) for end in ends] for part in (test, slope))
    s = float(_cubic_zero(length, *values, *slopes))
    if not (values[0] * values[1] < 0 and 0 < s < length):
        return None
    for _ in range(_NEWTON_STEPS):
        here, steepness = float(test(arc.at(s))), float(slope(arc.at(s)))
        if not steepness or not 0 < s - here / steepness < length:
            break
        rest, bend = -here / steepness, max(abs(one / steepness - 1) for one in slopes) / length
        if rest**2 * max(bend, 1 / length) < tolerance:
            return s, rest
        s += rest
    return None


def bracket(arc: Arc[P], test: Callable[[P], float]) -> tuple[float, float]:
    positions = sorted(s for s in arc.points if 0 <= s <= arc.length)
    pairs = zip(positions, positions[1:])
    return next((a, b) for a, b in pairs if test(arc.points[a]) * test(arc.points[b]) <= 0)


def approach(arc: Arc[P], test: Callable[[P], float], spacing: float) -> float:
    """The zero to within about `spacing`, found without solving right on it."""
    for attempt in range(40):
        low, high = bracket(arc, test)
        at_low, at_high = test(arc.points[low]), test(arc.points[high])
        s = low + (high - low) * at_low / (at_low - at_high)
        if high - low <= 3 * spacing:
            break
        # Step past the estimate towards the further end, so that both ends close in.
        past = s + spacing * (1 if high - s > s - low else -1)
        try:
            arc.at((low + high) / 2 if attempt % 4 == 3 else past)
        except NotFound:
            arc.at(0.6 * low + 0.4 * high)
    return s


def stencil_spacing(arc: Arc[P]) -> float:
    return min(by_precision(2e-3, 2e-2), arc.length / 10)


class Stencil(NamedTuple, Generic[P]):
    """Four points round a zero, which lies `root` spacings from their `centre`."""

    points: list[P]
    centre: float
    spacing: float
    root: float
    # The coefficients of the branch through them.
    cubic: np.ndarray

    @classmethod
    def through(
        cls, points: list, test: Callable[[P], float], centre: float, spacing: float
    ) -> "Stencil":
        roots = polynomial_roots(np.polyfit(STENCIL, [test(point) for point in points], 3))
        root = float(roots[np.argmin(abs(roots))].real) if len(roots) else 0.0
        cubic = np.polyfit(STENCIL, np.array([point.vector for point in points], float), 3)
        return cls(points, centre, spacing, root, cubic)

    def branch(self, offset: float) -> np.ndarray:
        return offset ** np.arange(3.0, -1, -1) @ self.cubic

    @property
    def position(self) -> float:
        return self.centre + self.spacing * self.root

    @property
    def vector(self) -> np.ndarray:
        return self.branch(self.root)

    @property
    def direction(self) -> np.ndarray:
        return [3 * self.root**2, 2 * self.root, 1] @ self.cubic[:3] / self.spacing

    @property
    def nearest(self) -> P:
        return self.points[1 if self.root < 0 else 2]


def stencil_at(arc: Arc[P], test: Callable[[P], float], s: float, spacing: float) -> Stencil:
    return Stencil.through([arc.at(s + spacing * offset) for offset in STENCIL], test, s, spacing)


def zoomed(arc: Arc[P], test: Callable[[P], float], stencil: Stencil) -> Stencil:
    """`stencil` drawn closer round its zero, as far as solves succeed there."""
    for _ in range(_MOST_ZOOMS):
        closer = [arc.solve(stencil.branch(stencil.root + offset / _ZOOM)) for offset in STENCIL]
        if not all(point.found for point in closer):
            break
        stencil = Stencil.through(closer, test, stencil.position, stencil.spacing / _ZOOM)
        # Each zoom gains a factor of _ZOOM**4 on this shift.
        if abs(stencil.spacing * stencil.root) < by_precision(1e-8, 1e-3):
            break
    return stencil


def interpolated_zero(arc: Arc[P], test: Callable[[P], float]) -> Stencil:
    """The zero of a smooth `test`, at which the equations may be singular."""
    spacing = stencil_spacing(arc)
    return zoomed(arc, test, stencil_at(arc, test, approach(arc, test, spacing), spacing))
